"""The cache's entries: naming one, finding it, or computing it once however many jobs want it.

An entry is two of NumPy's files. `KEY.npy` holds its rows, which are written and read a few at a
time. `KEY.npz` holds its smaller arrays and a checksum of both, and is put in place last.
"""

import hashlib
import json
import os
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module, metadata
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, Self
from uuid import uuid4
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock, Timeout
from numpy.lib import format as npy

from cortiscope.io.outputs import PRIVATE
from cortiscope.studies.cache import folder
from features.arrays import Array
from features.errors import InputError, collected_warnings, warn

_PACKAGES = ("cortiscope", "decoders", "features")
_LIBRARIES = ("numpy", "scipy", "numba", "PyWavelets", "mne")
_BYTES_AT_ONCE = 2**20
_EVICTIONS_PER_LIMIT = 20
"""How often old entries are evicted while a job writes as many bytes as the limit."""
_model_code = ContextVar("model_code", default="")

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
            arrays = arrays | {"@warnings": np.array(warnings, dtype=str)}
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


class Cache:
    """One job's use of the cache. What it has asked for stays for as long as this object lives."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._limit = folder.size_limit()
        self._entries: dict[str, CacheEntry] = {}
        self._bytes_until_eviction = 0.0

    @classmethod
    def open(cls) -> Self:
        """Return the user's cache, or else one that lasts for this run alone."""
        cache = cls(folder.location())
        try:
            cache._claims  # noqa: B018
        except OSError as error:
            with cache._writing():
                scratch = Path(tempfile.mkdtemp(prefix="cortiscope-"))
            warn(
                f"The cache in {cache.path} cannot be written ({error.strerror}), so this run "
                "keeps a temporary one. Set CORTISCOPE_CACHE to a folder that you can write to."
            )
            cache = cls(scratch)
            weakref.finalize(cache, _remove, scratch, os.getpid())
        return cache

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process makes its own claims."""
        return type(self), (self.path,)

    def claim(self, keys: Iterable[str]) -> None:
        """Protect these entries from eviction."""
        with self._writing():
            self._claims.add(keys)

    def find(self, key: str) -> CacheEntry | None:
        if key not in self._entries:
            self.claim([key])
            if (entry := CacheEntry.load(self.path / f"{key}.npy")) is None:
                return None
            with self._writing():
                os.utime(entry.path)
            for message in entry.arrays()["@warnings"].tolist():  # as if it were computed now
                warn(message)
            self._entries[key] = entry
        return self._entries[key]

    def get(self, key: str, compute: Compute) -> CacheEntry:
        """Return the entry, computing it or waiting for the job that does."""
        self.prepare(key, compute, wait=True)
        return self._entries[key]

    def prepare(self, key: str, compute: Compute, wait: bool = False) -> bool:
        """Compute an entry unless it is there. Return False if another job is computing it."""
        if self.find(key):
            return True
        with self._writing():
            try:
                lock = FileLock(self.path / f"{key}.lock", mode=PRIVATE).acquire(blocking=wait)
            except Timeout:
                return False
            with lock:
                if not self.find(key):
                    if not self._bytes_until_eviction > 0:
                        folder.evict(self.path, self._limit)
                        self._bytes_until_eviction = self._limit / _EVICTIONS_PER_LIMIT
                    self._entries[key] = CacheEntry.save(self.path / f"{key}.npy", compute)
                    files = (self.path / f"{key}{suffix}" for suffix in (".npy", ".npz"))
                    self._bytes_until_eviction -= sum(file.stat().st_size for file in files)
        return True

    @cached_property
    def _claims(self) -> folder.Claims:
        return folder.Claims(self.path)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"The cache in {self.path} cannot be written: {error.strerror}. Free some space, "
                "as with `cortiscope cache clear`, or set CORTISCOPE_CACHE to another folder."
            ) from error


@contextmanager
def for_model_code(digest: str) -> Iterator[None]:
    """Key features and fits by a user's code too, since it may override how they are computed."""
    token = _model_code.set(digest)
    try:
        yield
    finally:
        _model_code.reset(token)


def cache_key(kind: str, *identity: object) -> str:
    """Name an entry by a hash of all that its content depends on: JSON values and arrays.

    `folder` must know the `kind`, or it would never remove the entry.
    """
    code = _model_code.get() if kind in ("features", "fit") else ""
    text = json.dumps([_CODE, code, *identity], default=_as_json)
    return f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:40]}"


def _as_json(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    raise TypeError(f"A {type(value).__name__} cannot be part of a key.")


def _code_version() -> list[str]:
    """Hash the source itself, since a checkout changes while its version number stays."""
    source = hashlib.sha256()
    for package in _PACKAGES:
        for path in sorted(Path(import_module(package).__path__[0]).rglob("[!.]*.py")):
            source.update(path.read_bytes())
    return [source.hexdigest(), *map(metadata.version, _LIBRARIES)]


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
    digests = {name: _as_json(np.asarray(array)) for name, array in arrays.items()}
    checksum = zlib.crc32(json.dumps([key, digests]).encode())
    with rows.open("rb") as file:
        while block := file.read(_BYTES_AT_ONCE):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _load_arrays(path: Path) -> NamedArrays:
    with path.with_suffix(".npz").open("rb") as file:
        return dict(np.load(file))


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


# At import, so that it is the code that runs, even if the files are edited meanwhile.
_CODE = _code_version()
