"""One file of the cache: rows that are read a few at a time, and then small named arrays.

The rows are raw bytes. The notes are an `.npz` with no pickle, and the file ends with their place
and a checksum of its name and content.
"""

import io
import os
import struct
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from cortiscope.io.outputs import PRIVATE
from features.arrays import Array
from features.errors import InputError

Notes = dict[str, Array]
Maker = Callable[[Callable[[Array], None]], Notes]
"""Hands its rows, some at a time, to the function that it is given, and returns its notes."""

_PLACE = struct.Struct("<QQ")
_CHECKSUM = struct.Struct("<I")
_BYTES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Entry:
    path: Path
    empty: Array
    """No rows, but of their type and shape."""

    @classmethod
    def at(cls, path: Path) -> Self | None:
        """Return None unless an entry is there just as it was written, and under that name."""
        try:
            return cls(path, _notes(path)["@empty"]) if _is_intact(path) else None
        except (OSError, ValueError, KeyError, EOFError, struct.error, zipfile.BadZipFile):
            return None

    @classmethod
    def written(cls, path: Path, make: Maker) -> Self:
        """The file gets its name only once it is whole, so a kill leaves at most a draft."""
        draft, empty = path.with_suffix(f".{uuid.uuid4().hex}.part"), np.empty(0)
        checksum = zlib.crc32(path.name.encode())

        def append(content: bytes) -> None:
            nonlocal checksum
            checksum = zlib.crc32(content, checksum)
            file.write(content)

        def write(rows: Array) -> None:
            nonlocal empty
            empty = rows[:0].copy()
            append(rows.tobytes())

        try:
            draft.touch(PRIVATE)
            with draft.open("wb") as file:
                notes: dict[str, Any] = make(write)
                np.savez(packed := io.BytesIO(), **notes, **{"@empty": empty})  # type: ignore[arg-type]
                append(packed.getvalue() + _PLACE.pack(file.tell(), len(packed.getvalue())))
                file.write(_CHECKSUM.pack(checksum))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        return cls(path, empty)

    def notes(self) -> Notes:
        with self._present():
            return {name: own for name, own in _notes(self.path).items() if name != "@empty"}

    @contextmanager
    def reader(self) -> Iterator[Callable[[int, Array], None]]:
        """Give a function that fills an array with the rows from a certain one on.

        The file is not mapped: its pages would count as the process's memory, and its loss would
        be a crash.
        """

        def read(first: int, into: Array) -> None:
            file.seek(first * into[:1].nbytes)
            if file.readinto(into.data) != into.nbytes:
                raise EOFError

        with self._present(), self.path.open("rb") as file:
            yield read

    def rows(self, index: Array) -> Array:
        found = np.empty((len(index), *self.empty.shape[1:]), self.empty.dtype)
        firsts = np.flatnonzero(np.diff(index, prepend=-2) != 1).tolist()
        with self.reader() as read:
            for begin, end in pairwise([*firsts, len(index)]):
                read(int(index[begin]), found[begin:end])
        return found

    @contextmanager
    def _present(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"The cache in {self.path.parent} was removed or damaged during this run. Start it "
                "again. `cortiscope cache clear` is safe at any time."
            ) from error


def _is_intact(path: Path) -> bool:
    checksum = zlib.crc32(path.name.encode())
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size - _CHECKSUM.size
        for first in range(0, size, _BYTES_AT_ONCE):
            checksum = zlib.crc32(file.read(min(_BYTES_AT_ONCE, size - first)), checksum)
        return file.read() == _CHECKSUM.pack(checksum)


def _notes(path: Path) -> Notes:
    with path.open("rb") as file:
        end = file.seek(-_PLACE.size - _CHECKSUM.size, os.SEEK_END)
        first, size = _PLACE.unpack(file.read(_PLACE.size))
        if first + size != end:
            raise EOFError
        file.seek(first)
        with np.load(io.BytesIO(file.read(size)), allow_pickle=False) as notes:
            return dict(notes)
