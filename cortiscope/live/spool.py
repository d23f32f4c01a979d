"""Writing as things come, in a thread, so that a slow disk or reader holds up nothing else."""

import os
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

from cortiscope.live.blocks import Stop
from cortiscope.live.incidents import Incidents
from features.errors import InputError

_MOST_BYTES, _PATIENT_BYTES = 2**28, 2**20
_SLOW_SECONDS, _SYNC_SECONDS, _GIVE_UP_SECONDS = 2.0, 2.0, 5.0
_PIECE = 2**16


class Spool:
    """Each piece reaches the system at once, so a kill leaves all that came before it."""

    def __init__(self, path: Path | None, incidents: Incidents, stop: Stop, live: bool) -> None:
        """With no `path`, to standard output. Unless the source is `live`, it is made to wait."""
        self.name = str(path or "Standard output")
        self.failure: BaseException | None = None
        self._incidents, self._stop, self._live = incidents, stop, live
        self._file, self._owned = _opened(path), path is not None
        self._on_disk = path is not None and path.is_file()
        self._waiting, self._size = deque[bytes](), 0
        self._changed = threading.Condition()
        self._closing = self._slow = False
        self._moved = time.monotonic()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def write(self, piece: bytes) -> None:
        with self._changed:
            while self._size > _PATIENT_BYTES and not (self._live or self._stop.asked):
                self._changed.wait(0.1)
            if self.failure:
                return
            if self._size > _MOST_BYTES:
                self._fail(self._error("it has taken nothing for too long"))
                return
            if not self._size:
                self._moved, self._slow = time.monotonic(), False
            elif not self._slow and time.monotonic() - self._moved > _SLOW_SECONDS:
                self._slow = True
                text = f"{self.name} is not keeping up. What it is owed is kept for it."
                self._incidents.add("slow output", text)
            self._waiting.append(piece)
            self._size += len(piece)
            self._changed.notify_all()

    def close(self) -> None:
        """Wait until all is written; but after Ctrl-C, not for a reader that takes nothing."""
        with self._changed:
            self._closing, self._moved = True, time.monotonic()
            self._changed.notify_all()
        while self._thread.is_alive():
            self._thread.join(0.1)
            stuck = time.monotonic() - self._moved > _GIVE_UP_SECONDS and not self._on_disk
            if stuck and (self._stop.asked or self.failure):
                self.failure = self.failure or self._error("nothing reads it")
                return

    def _work(self) -> None:
        whole, synced = 0, time.monotonic()
        try:
            while piece := self._next():
                self._put(piece)
                whole += len(piece)
                with self._changed:
                    self._size = max(self._size - len(piece), 0)
                    self._changed.notify_all()
                if self._on_disk and self._moved - synced > _SYNC_SECONDS:
                    os.fsync(self._file.fileno())
                    synced = time.monotonic()
            if self._on_disk:
                os.fsync(self._file.fileno())
        except OSError as error:
            if self._on_disk:
                with suppress(OSError):  # Half a row would be read as a wrong number.
                    self._file.truncate(whole)
            with self._changed:
                gone = isinstance(error, BrokenPipeError) and not self._owned
                self._fail(error if gone else self._error(error.strerror))
        finally:
            if self._owned:
                with suppress(OSError):
                    self._file.close()

    def _next(self) -> bytes:
        """Take all that waits, since a busy main thread gives this one few turns."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closing)
            pieces, size = [], 0
            while self._waiting and size < _PATIENT_BYTES:
                pieces.append(self._waiting.popleft())
                size += len(pieces[-1])
        return b"".join(pieces)

    def _put(self, piece: bytes) -> None:
        rest = memoryview(piece)
        while rest:
            # A pipe gets small parts, so that a slow reader can be told from a dead one.
            if (taken := self._file.write(rest if self._on_disk else rest[:_PIECE])) is None:
                time.sleep(0.01)
            else:
                rest, self._moved = rest[taken:], time.monotonic()

    def _fail(self, failure: BaseException) -> None:
        self.failure = self.failure or failure
        self._waiting.clear()
        self._size = 0
        cause = f"{self.name} was closed." if isinstance(failure, OSError) else str(failure)
        self._incidents.add("failed output", cause)

    def _error(self, cause: str | None) -> InputError:
        return InputError(
            f"{self.name} cannot be written any further: {cause}. What came before is kept. "
            "Free some space, or choose another place."
        )


def _opened(path: Path | None) -> Any:
    if path is None:
        sys.stdout.flush()
        return getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("wb", buffering=0)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. "
            "Close it in other programs, or choose another place."
        ) from error
