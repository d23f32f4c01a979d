"""The blocks that have arrived, and wait for the work to get to them."""

import threading
import time
from collections import deque

from cortiscope.live.blocks import joined, part
from cortiscope.live.contract import Block

STALE_SECONDS = 10.0
_MOST_VALUES, _MOST_BLOCKS = 2**25, 2**17


class Backlog:
    """If it overflows, its oldest blocks are dropped, which the work meets as a gap."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq, self._values = sfreq, 0
        self._waiting = deque[tuple[Block, float]]()
        self._changed = threading.Condition()

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def put(self, block: Block) -> None:
        with self._changed:
            self._waiting.append((block, time.monotonic()))
            self._values += block.samples.size
            while len(self._waiting) > 1 and (
                self._values > _MOST_VALUES or len(self._waiting) > _MOST_BLOCKS
            ):
                self._values -= self._waiting.popleft()[0].samples.size
                oldest, since = self._waiting[0]
                self._waiting[0] = oldest._replace(after_break=True), since
            self._changed.notify()

    def take(self, seconds: float, timeout: float) -> Block | None:
        """Return up to so many `seconds` of unbroken signal in one block."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._waiting, timeout):
                return None
            blocks, room, now = (
                list[Block](),
                max(round(seconds * self._sfreq), 1),
                time.monotonic(),
            )
            while room and self._waiting and not (blocks and self._waiting[0][0].after_break):
                block, since = self._waiting.popleft()
                if (length := block.samples.shape[1]) > room:
                    self._waiting.appendleft((part(block, room, length, self._sfreq), since))
                    block = part(block, 0, room, self._sfreq)
                blocks.append(block._replace(late=block.late + now - since))
                room -= block.samples.shape[1]
                self._values -= block.samples.size
        return joined(blocks)._replace(stale=now - since > STALE_SECONDS)
