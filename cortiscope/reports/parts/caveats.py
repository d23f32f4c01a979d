"""The warnings that a page wears as badges, and that each of its figures repeats."""

from collections.abc import Sequence
from pathlib import Path

RESEARCH_AID = "A research aid, not a diagnosis"


def badges_of(simulated: bool, calibrated: bool, applied: bool = False) -> list[str]:
    """A predictor that is `applied` may have been trained on simulated data, and be given real."""
    origin = "Trained on simulated data" if applied else "Simulated data"
    return [origin] * simulated + ["calibration=subject"] * calibrated


def caveat_of(simulated: bool, calibrated: bool) -> str:
    return ", ".join(badges_of(simulated, calibrated))


def without_folder(notes: Sequence[str], path: str) -> list[str]:
    """A page on one recording is passed on to others, who need not see where the file lay."""
    return [note.replace(path, Path(path).name) for note in notes]
