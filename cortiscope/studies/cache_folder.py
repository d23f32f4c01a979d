"""The cache's folder: where it is, who may read it, and which entries are evicted.

A job lists the keys that it uses in a file of claims, whose lock it holds for as long as it lives.
What a living job has claimed is never evicted, which neither diskcache nor joblib can promise.
"""

import math
import os
import re
import stat
import weakref
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from cortiscope.io.outputs import PRIVATE
from cortiscope.io.paths import user_path
from features.errors import InputError

_KEY = r"(signal|features|fit|projector)-[0-9a-f]{40}"
_DEFAULT_GIGABYTES = 20.0
_GROUP_AND_OTHERS = stat.S_IRWXG | stat.S_IRWXO
# Earlier versions wrote `.bin`, which is never read, but is still removed.
_ENTRY_FILE = re.compile(rf"{_KEY}\.(npy|npz|bin|lock|[0-9a-f]{{32}}\.part)")
_CLAIMS_FILE = re.compile(r"job-[0-9a-f]{32}\.claims")
_CACHE_FILE = re.compile(rf"{_ENTRY_FILE.pattern}|(cortiscope|job-[0-9a-f]{{32}})\.(claims|lock)")


class Claims:
    """The keys that one job uses. They lapse when this object is dropped, or its process ends."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._path = folder / f"job-{uuid4().hex}.claims"
        self._keys: set[str] = set()
        with _folder_lock(folder):
            _make_private(folder)
            self._path.touch(PRIVATE)
            lock = FileLock(self._path.with_suffix(".lock"), mode=PRIVATE, thread_local=False)
            lock.acquire()
        weakref.finalize(self, _release, self._path, lock, os.getpid())

    def add(self, keys: Iterable[str]) -> None:
        if new := set(keys) - self._keys:
            with _folder_lock(self._path.parent), self._path.open("a") as file:
                file.writelines(f"{key}\n" for key in new)
            self._keys |= new


def location() -> Path:
    chosen = os.environ.get("CORTISCOPE_CACHE")
    return user_path(chosen).absolute() if chosen else user_cache_path("cortiscope", False)


def size_limit() -> float:
    """Return the bytes beyond which the entries that were used longest ago are removed."""
    text = os.environ.get("CORTISCOPE_CACHE_GB") or _DEFAULT_GIGABYTES
    with suppress(ValueError):
        if (gigabytes := float(text)) >= 0:
            return gigabytes * 1e9
    raise InputError(f"CORTISCOPE_CACHE_GB must be a number of gigabytes, not {text!r}.")


def files(folder: Path) -> dict[Path, os.stat_result]:
    """Return the entries' files with their locks and `.part`s, and none of the user's."""
    statuses = {}
    for path in folder.iterdir() if folder.is_dir() else ():
        with suppress(FileNotFoundError):  # It was renamed or removed meanwhile.
            if _ENTRY_FILE.fullmatch(path.name):
                statuses[path] = path.stat()
    return statuses


def evict(folder: Path, limit: float = -math.inf) -> int:
    """Remove what killed jobs left, and the least recently used entries beyond `limit` bytes.

    Return the bytes that were freed.
    """
    if not folder.is_dir():
        return 0
    with _folder_lock(folder):
        jobs = [path for path in folder.iterdir() if _CLAIMS_FILE.fullmatch(path.name)]
        claimed = set().union(*map(_living_claims, jobs))
        statuses = files(folder)
        unclaimed = {path for path in statuses if path.name.partition(".")[0] not in claimed}
        entries = [
            (path, path.with_suffix(".npz"))
            for path in sorted(unclaimed, key=lambda path: statuses[path].st_mtime)
            if path.suffix == ".npy" and path.with_suffix(".npz") in statuses
        ]
        removed = unclaimed.difference(*entries)
        size = sum(status.st_size for path, status in statuses.items() if path not in removed)
        for pair in entries:
            if size > limit:
                removed.update(pair)
                size -= sum(statuses[path].st_size for path in pair)
        for path in removed:
            path.unlink(missing_ok=True)
    return sum(statuses[path].st_size for path in removed)


def _folder_lock(folder: Path) -> FileLock:
    return FileLock(folder / "cortiscope.lock", mode=PRIVATE)


def _make_private(folder: Path) -> None:
    """The cache holds people's signals. A folder that holds other things too stays as it is."""
    paths = list(folder.iterdir())
    cached = [path for path in paths if _CACHE_FILE.fullmatch(path.name)]
    is_shared = len(cached) < len(paths) or folder.stat().st_mode & stat.S_ISVTX  # as /tmp is
    for path in cached if is_shared else [folder, *cached]:
        with suppress(OSError):  # It is another user's, or has just gone.
            mode = stat.S_IMODE(path.stat().st_mode)
            if mode & _GROUP_AND_OTHERS and (path == folder or not path.is_symlink()):
                path.chmod(mode & ~_GROUP_AND_OTHERS)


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
