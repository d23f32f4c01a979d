"""The cache's entries: naming one, finding it, or making it once however many jobs want it.

An entry is one file. Its rows are raw bytes, which are read a few at a time. Then come its notes,
as an `.npz` with no pickle, their place, and a checksum of the file's name and content.
"""

import hashlib
import io
import json
import os
import shutil
import struct
import tempfile
import uuid
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module, metadata
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
from filelock import FileLock, Timeout

from cortiscope.io.outputs import PRIVATE
from cortiscope.studies.cache import folder
from features.arrays import Array
from features.errors import InputError, collected_warnings, warn

_PACKAGES = ("cortiscope", "decoders", "features")
_LIBRARIES = ("numpy", "scipy", "numba", "PyWavelets", "mne")
_model_code = ContextVar("model_code", default="")


Notes = dict[str, Array]
Maker = Callable[[Callable[[Array], None]], Notes]
"""Hands its rows, some at a time, to the function that it is given, and returns its notes."""

_PLACE = struct.Struct("<QQ")
_CHECKSUM = struct.Struct("<I")
_BYTES_AT_ONCE = 2**20


_WARNINGS = "@warnings"
_PRUNINGS = 20
"""How often the folder is looked over while a job writes as much as the limit."""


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
            return {name: array for name, array in _notes(self.path).items() if name != "@empty"}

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
        rows = np.empty((len(index), *self.empty.shape[1:]), self.empty.dtype)
        firsts = np.flatnonzero(np.diff(index, prepend=-2) != 1).tolist()
        with self.reader() as read:
            for begin, end in pairwise([*firsts, len(index)]):
                read(int(index[begin]), rows[begin:end])
        return rows

    @contextmanager
    def _present(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"The cache in {self.path.parent} was removed or damaged during this run. Start it "
                "again. `cortiscope cache clear` is safe at any time."
            ) from error


class Cache:
    """One job's use of the cache. What it has asked for stays for as long as this object lives."""

    def __init__(self, path: Path) -> None:
        self.path, self._limit = path, folder.limit()
        self._known: dict[str, Entry] = {}
        self._until_pruning = 0.0

    @classmethod
    def opened(cls) -> Self:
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
        with self._writing():
            self._claims.add(keys)

    def find(self, key: str) -> Entry | None:
        if key not in self._known:
            self.claim([key])
            if (entry := Entry.at(self.path / f"{key}{folder.ENTRY}")) is None:
                return None
            with self._writing():
                os.utime(entry.path)
            for message in entry.notes()[_WARNINGS].tolist():  # as if it had been made now
                warn(message)
            self._known[key] = entry
        return self._known[key]

    def get(self, key: str, make: Maker) -> Entry:
        """Wait for a job that is making the same."""
        self.prepare(key, make, wait=True)
        return self._known[key]

    def prepare(self, key: str, make: Maker, wait: bool = False) -> bool:
        """Make an entry unless it is there. Return False if another job is at it."""

        def with_warnings(write: Callable[[Array], None]) -> Notes:
            with collected_warnings() as messages:
                notes = make(write)
            return notes | {_WARNINGS: np.array(messages, dtype=str)}

        if self.find(key):
            return True
        with self._writing():
            try:
                held = FileLock(self.path / f"{key}.lock", mode=PRIVATE).acquire(blocking=wait)
            except Timeout:
                return False
            with held:
                if not self.find(key):
                    self._make_room()
                    entry = Entry.written(self.path / f"{key}{folder.ENTRY}", with_warnings)
                    self._known[key] = entry
                    self._until_pruning -= entry.path.stat().st_size
        return True

    def _make_room(self) -> None:
        if not self._until_pruning > 0:
            folder.shrink(self.path, self._limit)
            self._until_pruning = self._limit / _PRUNINGS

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


def key_of(kind: str, *identity: object) -> str:
    """Name an entry by all that shapes it, which is what JSON can hold, and arrays.

    `folder` must know the `kind`, or it would never remove the entry.
    """
    code = _model_code.get() if kind in ("features", "fit") else ""
    text = json.dumps([_CODE, code, *identity], default=_plain)
    return f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:40]}"


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    raise TypeError(f"A {type(value).__name__} cannot be part of a key.")


def _code() -> list[str]:
    """Hash the source itself, since a checkout changes while its version number stays."""
    source = hashlib.sha256()
    for package in _PACKAGES:
        for path in sorted(Path(import_module(package).__path__[0]).rglob("[!.]*.py")):
            source.update(path.read_bytes())
    return [source.hexdigest(), *map(metadata.version, _LIBRARIES)]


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


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


# At import, so that it is the code that runs, even if the files are edited meanwhile.
_CODE = _code()
