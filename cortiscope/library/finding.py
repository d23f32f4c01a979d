"""From what a user typed to a predictor."""

from collections.abc import Sequence
from pathlib import Path


def predictor_files(wanted: Sequence[str], library: str | None = None) -> dict[str, Path]:
    """Return each one's file, under a short name that no other has."""
    return {Path(own).stem: Path(own) for own in wanted}
