"""Unpacking a predictor's files and arrays within a limit, whatever their headers claim."""

import io
import math
import zipfile
from typing import IO, Any, cast

import numpy as np

from features.arrays import Array

LARGEST = 10**9
"""The bytes of all that a predictor unpacks to."""
LARGEST_JSON = 32 * 10**6
_LARGEST_LISTING = 2**20


class TooLargeError(Exception):
    pass


class Members:
    """Each use of a member counts towards the limit, since each makes a copy."""

    def __init__(self, file: IO[bytes]) -> None:
        self._left = LARGEST
        self._files = _opened(file)
        self._arrays: zipfile.ZipFile | None = None

    def document(self) -> bytes:
        if self._files.getinfo("predictor.json").file_size > LARGEST_JSON:
            raise TooLargeError(f"its JSON unpacks to more than {LARGEST_JSON / 1e6:g} MB")
        return self.file("predictor.json")

    def file(self, name: str) -> bytes:
        return self._read(self._files, name)

    def array(self, name: str) -> Array:
        """Only plain numbers are read, so nothing is ever unpickled."""
        if self._arrays is None:
            self._arrays = _opened(io.BytesIO(self.file("arrays.npz")))
            self._left += self._files.getinfo("arrays.npz").file_size  # Its arrays count instead.
        file = io.BytesIO(content := self._read(self._arrays, f"{name}.npy"))
        if np.lib.format.read_magic(file) != (1, 0):
            raise ValueError(f"the array {name} is of another format")
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        size = math.prod(shape) * dtype.itemsize
        if dtype.kind not in "biuf" or size != len(content) - file.tell():
            raise ValueError(f"the array {name} does not hold the numbers that it should")
        if max(shape, default=0) > len(content):  # An empty array can claim any width.
            raise ValueError(f"the array {name} has an impossible shape")
        values = np.frombuffer(content, dtype, offset=file.tell())
        return values.reshape(shape, order="F" if fortran else "C")

    def _read(self, archive: zipfile.ZipFile, name: str) -> bytes:
        size = archive.getinfo(name).file_size
        self._left -= size
        _check_size(LARGEST - self._left)
        with archive.open(name) as member:
            # With no size, zipfile inflates all before it cuts that to what the header says.
            return member.read(size)


def _opened(file: IO[bytes]) -> zipfile.ZipFile:
    guarded = _Listing(file)
    archive = zipfile.ZipFile(cast(IO[bytes], guarded))
    guarded.listed = True
    _check_size(sum(own.file_size for own in archive.infolist()))
    # zipfile cannot bound what the other methods unpack in one step.
    if {own.compress_type for own in archive.infolist()} - {
        zipfile.ZIP_STORED,
        zipfile.ZIP_DEFLATED,
    }:
        raise ValueError("it is compressed by another method than deflate")
    return archive


def _check_size(size: int) -> None:
    if size > LARGEST:
        raise TooLargeError(f"it unpacks to more than {LARGEST / 1e9:g} GB")


class _Listing:
    """Keeps zipfile from reading a list of millions of members, as it would on opening."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.listed = file, False

    def read(self, size: int = -1) -> bytes:
        if size > _LARGEST_LISTING and not self.listed:
            raise TooLargeError("it lists many thousands of files")
        return self._file.read(size)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)
