"""One entry of the cache, which is two of NumPy's files.

`KEY.npy` holds its rows, which are written and read a few at a time. `KEY.npz` holds its smaller
arrays and a checksum of both, and is put in place last.
"""

import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, Self
from uuid import uuid4
from zipfile import BadZipFile

import numpy as np
from numpy.lib import format as npy

from cortiscope.io.outputs import PRIVATE
from features.arrays import Array
from features.errors import InputError, Note, collected_warnings

_BYTES_AT_ONCE = 2**20

NamedArrays = dict[str, Array]
Append = Callable[[Array], None]
Compute = Callable[[Append], NamedArrays]
"""Appends an entry's rows, some at a time, and returns its smaller arrays."""


@dataclass(frozen=True, eq=False)
class CacheEntry:
    path: Path
    """The `.npy` file."""
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    header_bytes: int

    @classmethod
    def load(cls, path: Path) -> Self | None:
        """Return None unless the entry is just as it was written, and under that name."""
        try:
            arrays = _load_arrays(path)
            if arrays.pop("@checksum") != _checksum(path.stem, path, arrays):
                return None
            with path.open("rb") as file:
                npy.read_magic(file)
                shape, _, dtype = npy.read_array_header_1_0(file)
                return cls(path, shape, dtype, file.tell())
        except Exception:  # Damage shows as any of a dozen exceptions of zipfile and NumPy.
            return None

    @classmethod
    def save(cls, path: Path, compute: Compute) -> Self:
        header: dict[str, Any] = {}

        def append(rows: Array) -> None:
            if not header:
                header.update(npy.header_data_from_array_1_0(rows[:0]))
                npy.write_array_header_1_0(file, header)
            header["shape"] = (header["shape"][0] + len(rows), *rows.shape[1:])
            file.write(rows.tobytes())

        with _temporary_until_whole(path) as file, collected_warnings() as warnings:
            arrays: dict[str, Any] = compute(append)
            if not header:
                append(np.empty(0))
            file.seek(0)
            npy.write_array_header_1_0(file, header)  # NumPy leaves room for the shape to grow.
            entry = cls(path, header["shape"], np.dtype(header["descr"]), file.tell())
            file.flush()
            graded = [(note, *Note.of(note).grade) for note in warnings]
            arrays = arrays | {"@warnings": np.array(graded, dtype=str)}
            arrays["@checksum"] = _checksum(path.stem, Path(file.name), arrays)
        with _temporary_until_whole(path.with_suffix(".npz")) as file:
            np.savez(file, **arrays)
        return entry

    def arrays(self) -> NamedArrays:
        with self._explain_loss():
            return _load_arrays(self.path)

    @contextmanager
    def reader(self) -> Iterator[Callable[[int, Array], None]]:
        """Give a function that fills an array with the rows from a certain one on.

        There is no memory map: its pages would count as the process's resident memory, and the
        loss of the file would be a crash.
        """

        def read(first: int, into: Array) -> None:
            file.seek(self.header_bytes + first * into[:1].nbytes)
            if file.readinto(into.data) != into.nbytes:
                raise EOFError

        with self._explain_loss(), self.path.open("rb") as file:
            yield read

    def rows(self, index: Array) -> Array:
        rows = np.empty((len(index), *self.shape[1:]), self.dtype)
        run_starts = np.flatnonzero(np.diff(index, prepend=-2) != 1).tolist()
        with self.reader() as read:
            for begin, end in pairwise([*run_starts, len(index)]):
                read(int(index[begin]), rows[begin:end])
        return rows

    @contextmanager
    def _explain_loss(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, BadZipFile) as error:
            raise InputError(
                f"The cache in {self.path.parent} was removed or damaged during this run. Start it "
                "again. `cortiscope cache clear` is safe at any time."
            ) from error


def as_json(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    raise TypeError(f"A {type(value).__name__} cannot be part of a key.")


@contextmanager
def _temporary_until_whole(path: Path) -> Iterator[IO[bytes]]:
    """Open a private file that gets its name only at the end, so a kill leaves just a `.part`."""
    temporary = path.with_suffix(f".{uuid4().hex}.part")
    try:
        temporary.touch(PRIVATE)
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _checksum(key: str, rows: Path, arrays: NamedArrays) -> int:
    digests = {name: as_json(np.asarray(array)) for name, array in arrays.items()}
    checksum = zlib.crc32(json.dumps([key, digests]).encode())
    with rows.open("rb") as file:
        while block := file.read(_BYTES_AT_ONCE):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _load_arrays(path: Path) -> NamedArrays:
    with path.with_suffix(".npz").open("rb") as file:
        return dict(np.load(file))
