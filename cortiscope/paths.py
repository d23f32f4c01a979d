"""A path as a user typed it."""

import os
from pathlib import Path

from features.errors import InputError


def user_path(typed: str | os.PathLike[str]) -> Path:
    """Expand `~`. As in a shell, `~night.edf` stays as it is unless a user has that name."""
    path = Path(os.path.expanduser(typed))  # noqa: PTH111
    try:
        path.exists()
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check the path.") from error
    return path
