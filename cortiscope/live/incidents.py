"""What went wrong while a stream ran. Any thread may add to it, and none waits for a terminal."""

import sys
import threading
import time
from collections import Counter, deque
from contextlib import suppress

from cortiscope.io.wording import counted

_ALWAYS_SHOWN, _SECONDS_BETWEEN, _KEPT = 5, 10.0, 50


class Incidents:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._counts = Counter[str]()
        self._last_shown: dict[str, float] = {}
        self._unshown = deque[str](maxlen=_KEPT)
        self._recent = deque[str](maxlen=_KEPT)

    def add(self, kind: str, text: str) -> None:
        """`kind` is a noun to count them by. A flood of one kind is shown only now and then."""
        with self._lock:
            self._counts[kind] += 1
            self._recent.append(text)
            count, now = self._counts[kind], time.monotonic()
            if count <= _ALWAYS_SHOWN or now - self._last_shown[kind] >= _SECONDS_BETWEEN:
                self._last_shown[kind] = now
                so_far = f" That makes {counted(count, kind)}." * (count > _ALWAYS_SHOWN)
                self._unshown.append(f"warning: {text}{so_far}")

    def note(self, text: str) -> None:
        """Say how one turned out."""
        with self._lock:
            self._recent.append(text)
            self._unshown.append(text)

    def show(self) -> None:
        while self._unshown:
            tell(self._unshown.popleft())

    def recent(self) -> list[str]:
        with self._lock:
            return list(self._recent)

    def summary(self) -> str:
        with self._lock:
            counts = ", ".join(counted(count, kind) for kind, count in self._counts.items())
        return counts and f"The stream had {counts}."


def tell(line: str) -> None:
    """Write to standard error. A terminal that was closed must not end a recording."""
    with suppress(OSError):
        print(line, file=sys.stderr, flush=True)
