"""The cache's folder: where it is, who is using what in it, and removing the rest.

A job lists the keys that it uses in a file of claims, whose lock it holds for as long as it lives.
Nothing that a living job has claimed is removed.
"""

import math
import os
import re
import stat
import uuid
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from cortiscope.io.outputs import PRIVATE
from features.errors import InputError

ENTRY = ".bin"
_KEY = r"(signal|features|fit|projector)-[0-9a-f]{40}"
_DEFAULT_GIGABYTES = 20.0
_OF_OTHERS = stat.S_IRWXG | stat.S_IRWXO
_CLAIMS = re.compile(r"job-[0-9a-f]{32}\.claims")
_ENTRY_FILE = re.compile(rf"{_KEY}\.(bin|lock|[0-9a-f]{{32}}\.part)")
_BOOKKEEPING = re.compile(r"cortiscope\.lock|job-[0-9a-f]{32}\.(claims|lock)")


class File(NamedTuple):
    """An entry, its lock, or a draft of it."""

    used: float
    path: Path
    size: int
    claimed: bool


def location() -> Path:
    chosen = os.environ.get("CORTISCOPE_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else user_cache_path("cortiscope", False)


def limit() -> float:
    """Return the bytes beyond which the entries that were used longest ago are removed."""
    text = os.environ.get("CORTISCOPE_CACHE_GB") or _DEFAULT_GIGABYTES
    with suppress(ValueError):
        if (gigabytes := float(text)) >= 0:
            return gigabytes * 1e9
    raise InputError(f"CORTISCOPE_CACHE_GB must be a number of gigabytes, not {text!r}.")


class Claims:
    """What one job uses. They lapse when this object is dropped, or its process ends."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._path = folder / f"job-{uuid.uuid4().hex}.claims"
        self._keys: set[str] = set()
        with _alone(folder):
            _make_private(folder)
            self._path.touch(PRIVATE)
            lock = FileLock(self._path.with_suffix(".lock"), mode=PRIVATE, thread_local=False)
            lock.acquire()
        weakref.finalize(self, _release, self._path, lock, os.getpid())

    def add(self, keys: Iterable[str]) -> None:
        if new := set(keys) - self._keys:
            with _alone(self._path.parent), self._path.open("a") as file:
                file.writelines(f"{key}\n" for key in new)
            self._keys |= new


def contents(folder: Path) -> list[File]:
    if not folder.is_dir():
        return []
    with _alone(folder):
        return _files(folder)


def shrink(folder: Path, most: float = -math.inf) -> int:
    """Remove what killed jobs left, and the oldest entries beyond `most` bytes. Return bytes."""
    if not folder.is_dir():
        return 0
    with _alone(folder):
        files, freed = sorted(_files(folder)), 0
        excess = (
            sum(file.size for file in files if file.claimed or file.path.suffix == ENTRY) - most
        )
        for _, path, size, claimed in files:
            if not claimed and (path.suffix != ENTRY or excess > 0):
                path.unlink(missing_ok=True)
                freed += size
                excess -= size if path.suffix == ENTRY else 0
    return freed


@contextmanager
def _alone(folder: Path) -> Iterator[None]:
    with FileLock(folder / "cortiscope.lock", mode=PRIVATE):
        yield


def _make_private(folder: Path) -> None:
    """The cache holds people's signals. A folder that holds other things too stays as it is."""
    paths = list(folder.iterdir())
    cached = [p for p in paths if _ENTRY_FILE.fullmatch(p.name) or _BOOKKEEPING.fullmatch(p.name)]
    is_shared = len(cached) < len(paths) or folder.stat().st_mode & stat.S_ISVTX  # as /tmp is
    for path in cached if is_shared else [folder, *cached]:
        with suppress(OSError):  # It is another user's, or has just gone.
            if path == folder or not path.is_symlink():
                mode = stat.S_IMODE(path.stat().st_mode)
                if mode & _OF_OTHERS:
                    path.chmod(mode & ~_OF_OTHERS)


def _files(folder: Path) -> list[File]:
    """Only the cache's own, since the folder may be one that holds other things too."""
    paths, claimed, files = list(folder.iterdir()), set(), []
    for path in paths:
        if _CLAIMS.fullmatch(path.name):
            claimed |= _living_claims(path)
    for path in paths:
        if _ENTRY_FILE.fullmatch(path.name):
            key = path.name.partition(".")[0]
            with suppress(FileNotFoundError):  # A draft has become an entry.
                status = path.stat()
                files.append(File(status.st_mtime, path, status.st_size, key in claimed))
    return files


def _living_claims(path: Path) -> set[str]:
    lock = FileLock(path.with_suffix(".lock"), mode=PRIVATE)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        with suppress(FileNotFoundError):  # It is just ending.
            return set(path.read_text().split())
    else:
        _release(path, lock, os.getpid())
    return set()


def _release(path: Path, lock: FileLock, owner: int) -> None:
    if os.getpid() == owner:  # A forked child ends while its parent goes on.
        with suppress(OSError):
            lock.release()
            path.unlink(missing_ok=True)
            path.with_suffix(".lock").unlink(missing_ok=True)
