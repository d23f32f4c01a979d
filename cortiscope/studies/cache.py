"""The disk cache from which training streams its windows and features.

Format: Cache
-------------
`CORTISCOPE_CACHE` names the cache's folder, by default `~/.cache/cortiscope` or the system's
equivalent. Beyond `CORTISCOPE_CACHE_GB`, by default 20, the entries used longest ago make room for
new ones.

What running jobs use is never removed, so a cohort may exceed the limit. A run with BAFs needs
about twice its preprocessed signal, which takes 4 bytes for each channel and sample: 70 MB an hour
for 19 channels at 256 Hz. On a cluster, name a scratch folder that all nodes share and whose file
locks work between them. Without such locks, work may be done twice, and one job may remove what
another uses.

The cache holds people's signals, so only you can read its files, and each user needs a cache of
their own. The folder is made private too, unless it holds other things: those are never changed or
removed. If the folder cannot be written, a run warns and uses a temporary one. A full disk stops
the run with an error.

An entry is found again only if all that it depends on is the same:

- **A preprocessed recording, with each window's quality:** The files' content, the channels, units,
  rates, gaps and `BAD_` marks, the filters, and the windows' times.
- **The BAFs, band powers or descriptors of all of a cohort's windows:** The recordings, and the
  settings of the basis or the detector.
- **One fold's fitted basis, order and normalisation:** The recordings, exactly those training
  windows, the settings, and the labels if the cost reads them.
- **A head model's [projector](../methods/sources.md):** The whitened gain, the variant and the
  rank.

Names of files play no part. Every key includes a hash of cortiscope's source and the versions of
its numerical libraries, so an upgrade starts afresh. A result is the same, byte for byte, from an
empty cache and from a full one. Classifiers and networks are not cached, nor is anything made for
shuffled labels.

Parallel jobs share the recordings out between them, and wait for features that another is making.
An entry's two files, a `.npy` and an `.npz`, get their names only once they are whole, and a later
run removes what a killed one left. Before a run uses an entry it checks its CRC-32, and makes a
damaged one again.
"""

import hashlib
import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from cortiscope.io.installation import PACKAGES
from cortiscope.io.outputs import PRIVATE
from cortiscope.studies.cache_entry import CacheEntry, Compute, as_json
from cortiscope.studies.cache_folder import Claims, evict, location, size_limit
from features.errors import InputError, Note, warn

_LIBRARIES = ("numpy", "scipy", "numba", "PyWavelets", "mne")
_EVICTIONS_PER_LIMIT = 20
"""How often old entries are evicted while a job writes as many bytes as the limit."""
_model_code = ContextVar("model_code", default="")


class Cache:
    """One job's use of the cache. What it has asked for stays for as long as this object lives."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._limit = size_limit()
        self._entries: dict[str, CacheEntry] = {}
        self._bytes_until_eviction = 0.0

    @classmethod
    def open(cls) -> Self:
        """Return the user's cache, or else one that lasts for this run alone."""
        cache = cls(location())
        try:
            cache._claims  # noqa: B018
        except OSError as error:
            with cache._writing():
                scratch = Path(tempfile.mkdtemp(prefix="cortiscope-"))
            warn(
                f"The cache in {cache.path} cannot be written ({error.strerror}), so this run "
                "keeps a temporary one. Set CORTISCOPE_CACHE to a folder that you can write to.",
                gravity="minor",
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
            for stored in entry.arrays()["@warnings"]:  # as if it were computed now
                warn(Note(*stored.tolist()))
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
                        evict(self.path, self._limit)
                        self._bytes_until_eviction = self._limit / _EVICTIONS_PER_LIMIT
                    self._entries[key] = CacheEntry.save(self.path / f"{key}.npy", compute)
                    files = (self.path / f"{key}{suffix}" for suffix in (".npy", ".npz"))
                    self._bytes_until_eviction -= sum(file.stat().st_size for file in files)
        return True

    @cached_property
    def _claims(self) -> Claims:
        return Claims(self.path)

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

    `cache_folder._KEY` must list the `kind`, or the entry would never be evicted.
    """
    code = _model_code.get() if kind in ("features", "fit") else ""
    text = json.dumps([_CODE, code, *identity], default=as_json)
    return f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:40]}"


def _code_version() -> list[str]:
    """Hash the source itself, since a checkout changes while its version number stays."""
    source = hashlib.sha256()
    for package in PACKAGES:
        for path in sorted(Path(import_module(package).__path__[0]).rglob("[!.]*.py")):
            source.update(path.read_bytes())
    return [source.hexdigest(), *map(metadata.version, _LIBRARIES)]


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


# At import, so that it is the code that runs, even if the files are edited meanwhile.
_CODE = _code_version()
