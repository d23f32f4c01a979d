"""Replacing several files of a folder together: all of them, or none.

The new files are written aside first, so that what is left to do is renames. Those are listed in a
journal, from which they are undone after a failure or a kill.
"""

import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from filelock import FileLock

from cortiscope.io.outputs import copy_permissions
from features.errors import InputError

LOCK = ".cortiscope.lock"
_WORKSPACE, _JOURNAL = ".cortiscope-swap", "journal.json"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other writers out of the folder, and undo a swap in it that was cut short."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / LOCK):
            _undo(folder)
            yield
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written: {error.strerror}. What it held is unchanged. Close its "
            "files in other programs, free some space, or choose another out."
        ) from error


def recover(folder: Path) -> None:
    """Undo a swap that a kill cut short."""
    if (folder / _WORKSPACE).is_dir():
        with locked(folder):
            pass


def swap(folder: Path, removed: Iterable[str], added: Mapping[str, bytes | Path]) -> None:
    """Remove files and add others, each in the order given. The folder must be `locked`.

    An added file is its content, or a file within the folder, which is moved. One that takes the
    name of a removed file also takes its permissions.
    """
    workspace, removed = folder / _WORKSPACE, list(removed)
    moves = [(name, f"{_WORKSPACE}/old-{number}") for number, name in enumerate(removed)]
    try:
        workspace.mkdir(mode=0o700)
        for number, (name, content) in enumerate(added.items()):
            source = content if isinstance(content, Path) else workspace / f"new-{number}"
            if isinstance(content, bytes):
                _write(source, content)
            if name in removed:
                copy_permissions(folder / name, source)
            moves.append((source.relative_to(folder).as_posix(), name))
        _write(workspace / "draft", json.dumps(moves).encode())
        (workspace / "draft").replace(workspace / _JOURNAL)
        for origin, target in moves:
            (folder / target).parent.mkdir(parents=True, exist_ok=True)
            (folder / origin).replace(folder / target)
        (workspace / _JOURNAL).unlink()
    finally:
        _undo(folder)
    for name in (origin for origin, _ in moves):
        for parent in PurePosixPath(name).parents[:-1]:
            with suppress(OSError):  # It is removed only if that left it empty.
                (folder / parent).rmdir()


def lies_within(name: str) -> bool:
    """Tell whether a name that was read from a file stays inside its folder."""
    return not Path(name).anchor and ".." not in Path(name).parts


def _undo(folder: Path) -> None:
    workspace = folder / _WORKSPACE
    if (workspace / _JOURNAL).is_file():
        for move in reversed(json.loads((workspace / _JOURNAL).read_bytes())):
            origin, target = (folder / name for name in move)
            made = os.path.lexists(target) and not os.path.lexists(origin)
            if made and all(map(lies_within, move)):
                target.replace(origin)
        (workspace / _JOURNAL).unlink()
    if workspace.is_dir():
        shutil.rmtree(workspace)


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
