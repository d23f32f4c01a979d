"""Finding an entry, or making it once however many jobs want it."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from filelock import FileLock, Timeout

from cortiscope.io.outputs import PRIVATE
from cortiscope.studies.cache import folder
from cortiscope.studies.cache.entries import Entry, Maker, Notes
from features.arrays import Array
from features.errors import InputError, collected_warnings, warn

_WARNINGS = "@warnings"
_PRUNINGS = 20
"""How often the folder is looked over while a job writes as much as the limit."""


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


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)
