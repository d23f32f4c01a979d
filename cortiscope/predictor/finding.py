"""From what a user typed to a predictor: a file, `NAME`, `NAME@VERSION` or `NAME@PERSON`."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from cortiscope.io.paths import user_path
from cortiscope.io.wording import listed
from cortiscope.predictor.library import PREDICTOR, Entry, Library, entry_in, is_name, same
from features.errors import InputError

if TYPE_CHECKING:
    from cortiscope.predictor.predictor import Predictor

Place = str | os.PathLike[str]


def load(path: Place, *, library: Place | None = None) -> "Predictor":
    """Open a `predictor.zip`, the one in a run's folder, or one that the library holds by name.

    No code in it is run, and it can read no other file.
    """
    from cortiscope.predictor import archive

    return archive.load(_file(path, library))


def predictor_files(wanted: Sequence[str], library: Place | None = None) -> dict[str, Path]:
    """Return each one's file, under a short name that no other has."""
    if twice := [word for word, count in Counter(wanted).items() if count > 1]:
        raise InputError(f"The predictor {twice[0]} is given twice. Leave one out.")
    short = [_short(word) for word in wanted]
    return {
        own if short.count(own) == 1 else word: _file(word, library)
        for own, word in zip(short, wanted, strict=True)
    }


def file_at(place: Place) -> Path:
    """Return the path, or if it is a run's folder, the predictor in it."""
    path = user_path(place)
    return path / PREDICTOR if (path / PREDICTOR).is_file() else path


def find(library: Library, wanted: str) -> Entry:
    """A bare name never means a version that was adapted to someone."""
    name, _, which = wanted.partition("@")
    for folder in reversed(folders_of(library, wanted)):
        entry = entry_in(folder)
        if entry.removed and folder.name == which:
            raise InputError(f"{entry} was removed on {entry.removed[:10]}. Use another version.")
        if not entry.removed and (folder.name == which or same(entry.person, which)):
            return entry
    there = [f"{own} (for {own.person})" if own.person else own for own in library.entries(name)]
    if not there:
        raise InputError(f"Every version of {name} was removed from {library.home}. Add it again.")
    lacks = f"no {wanted}" if which else f"only versions of {name} that are adapted to one person"
    raise InputError(f"The library {library.home} has {lacks}. Use one of: {listed(there)}.")


def folders_of(library: Library, wanted: str) -> list[Path]:
    """Return the one version that a number names, or else all those of the name."""
    name, _, which = wanted.partition("@")
    if not (folders := library.folders(name) if is_name(name) else []):
        names = library.names()
        has = f"It has: {listed(names)}." if names else "Add one with cortiscope library add."
        raise InputError(f"The library {library.home} has no predictor {name}. {has}")
    return [own for own in folders if own.name == which] or folders


def verified(entry: Entry) -> Path:
    if not entry.intact:
        raise InputError(
            f"{entry.path} is missing or does not match its checksum, so {entry} is not what was "
            "added. Restore it from a backup, or add the predictor again."
        )
    return entry.path


def _file(wanted: Place, library: Place | None) -> Path:
    if _is_path(wanted):
        return file_at(wanted)
    shelves, word = Library(library), str(wanted)
    if not shelves.folders(word.partition("@")[0]):
        if Path(word).is_dir():
            return file_at(word)
        names = shelves.names()
        raise InputError(
            f"{word} does not exist, as a file or in the library {shelves.home}. Give the "
            f"predictor.zip that training wrote{f', or one of: {listed(names)}' * bool(names)}."
        )
    return verified(find(shelves, word))


def _is_path(wanted: Place) -> bool:
    if not isinstance(wanted, str) or wanted.lower().endswith(".zip"):
        return True
    return not is_name(wanted.partition("@")[0]) or user_path(wanted).is_file()


def _short(word: str) -> str:
    """Every run calls its file `predictor.zip`, so that goes by its folder."""
    if not _is_path(word):
        return word
    path = Path(word).absolute()
    return path.parent.name if path.stem == "predictor" and path.parent.name else path.stem
