"""Replacing the files that cortiscope wrote in a folder, and no others: all of them, or none.

A hidden list of checksums tells which files are cortiscope's. New files are written aside first, so
that what is left to do is renames. Those are listed in a journal, from which they are undone after
a failure or a kill.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from filelock import FileLock

from cortiscope.io.outputs import copy_permissions, json_bytes, write_atomically
from cortiscope.io.paths import file_checksum
from cortiscope.io.wording import joined
from features.errors import InputError

LOCK = ".cortiscope.lock"
_WORKSPACE = ".cortiscope-swap"
_JOURNAL = "journal.json"


@dataclass(frozen=True)
class Inventory:
    folder: Path
    name: str
    """The name of the hidden file that holds the checksums."""
    recognise: Callable[[Path], list[str]]
    """Names the files by their content, in a folder that has no checksums."""

    def intact(self) -> dict[str, str]:
        """Return the checksum of each file that is still as cortiscope wrote it."""
        try:
            written = dict(json.loads((self.folder / self.name).read_bytes())["sha256"])
        except (OSError, ValueError, KeyError, TypeError):
            return {name: checksum(self.folder / name) for name in self.recognise(self.folder)}
        return {
            name: digest
            for name, digest in written.items()
            if lies_within(name) and digest and checksum(self.folder / name) == digest
        }

    def files(self) -> list[str]:
        """Name the intact files, and the one that lists them."""
        return [*self.intact(), *self._listing()]

    def in_the_way(self, names: Iterable[str]) -> list[Path]:
        """Return what keeps these names from being written: anything but an intact file."""
        return obstacles(self.folder, names, self.intact())

    def write(self, files: Mapping[str, bytes | Path], kept: Iterable[str] | None = None) -> None:
        """Put `files` in place together, the last one last. The folder must be `locked`.

        Of the other intact files, those that `kept` does not name are removed. By default all
        are kept.
        """
        intact = self.intact()
        refuse_to_replace(obstacles(self.folder, files, intact))
        staying = [name for name in (intact if kept is None else kept) if name not in files]
        sums = {name: intact.get(name) or checksum(self.folder / name) for name in staying}
        sums |= {name: checksum(content) for name, content in files.items()}
        # The last file to come is the first to go, since it marks the others as whole.
        removed = [name for name in reversed(intact) if name not in staying]
        listing = {self.name: json_bytes({"sha256": sums})}
        swap(self.folder, [*removed, *self._listing()], {**listing, **files})

    def record(self, names: Iterable[str]) -> None:
        """List files that were just written in a new folder."""
        sums = {name: checksum(self.folder / name) for name in names}
        write_atomically(self.folder / self.name, json_bytes({"sha256": sums}))

    def _listing(self) -> list[str]:
        return [self.name] if (self.folder / self.name).is_file() else []


def checksum(content: bytes | Path) -> str:
    """Return the SHA-256, or nothing if there is no such file to read."""
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    return file_checksum(content) if content.is_file() and os.access(content, os.R_OK) else ""


def obstacles(folder: Path, names: Iterable[str], replaceable: Iterable[str]) -> list[Path]:
    """Return what lies under these names, and the files that lie where their folders should."""
    in_the_way: list[Path] = []
    for name in sorted(set(names).difference(replaceable)):
        parents = [folder / parent for parent in Path(name).parents[:-1]]
        paths = [folder / name, *(parent for parent in parents if not parent.is_dir())]
        in_the_way += filter(os.path.lexists, paths)
    return list(dict.fromkeys(in_the_way))


def refuse_to_replace(paths: list[Path]) -> None:
    if paths:
        them = "it" if len(paths) == 1 else "them"
        raise InputError(
            f"The results would take the place of {joined(paths, most=4)}, which cortiscope did "
            f"not write, or which changed since. Choose another out, or move {them} away."
        )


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


def swap(folder: Path, removed: list[str], added: Mapping[str, bytes | Path]) -> None:
    """Remove files and add others, each in the order given. The folder must be `locked`.

    An added file is its content, or a file within the folder, which is moved. One that takes the
    name of a removed file also takes its permissions.
    """
    workspace = folder / _WORKSPACE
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
