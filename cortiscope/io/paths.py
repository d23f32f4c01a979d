"""A path as a user typed it, and whether two paths name one file."""

import os
import unicodedata
from contextlib import suppress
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


def same_file(first: Path, second: Path) -> bool:
    """Links are followed. Letter case is ignored on every disk, as folders move between disks."""
    if comparable_name(os.path.realpath(first)) == comparable_name(os.path.realpath(second)):
        return True
    with suppress(OSError):
        return first.samefile(second)
    return False


def comparable_name(name: str) -> str:
    """Return a name as macOS and Windows compare it."""
    return unicodedata.normalize("NFC", name).casefold()
