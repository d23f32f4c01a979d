"""A detector's events, sorted by time on disk, so that they need not all fit in memory."""

import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from cortiscope.io.outputs import scratch_space
from features.arrays import Array
from features.events import event_table
from features.oscillations import table

_AT_ONCE = 2**14
_PAGE_SECONDS = 2048
"""Of all channels together."""
_COLUMNS = len(table.MEASURED) + 1


class EventStore:
    """Takes events in any order. Each pass over it yields them in order, as one table or more.

    An event that lasts an hour is known only an hour after its onset, so they cannot simply be
    written as they come.
    """

    def __init__(self, channels: Sequence[str]) -> None:
        self._channels, self._count = channels, 0
        self._held: list[Array] = []
        self._unwritten = 0
        self._pages: dict[int, list[tuple[int, int]]] = defaultdict(list)
        """For each stretch of time, the place and size of its parts in the file."""
        self._file = tempfile.SpooledTemporaryFile(2**22)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._count

    def add(self, row: int, events: Array) -> None:
        if len(events):
            self._held.append(np.column_stack([events, np.full(len(events), row)]))
            self._count += len(events)
            self._unwritten += len(events)
        if self._unwritten >= _AT_ONCE:
            self._write()

    def __iter__(self) -> Iterator[pd.DataFrame]:
        self._write()
        content, first = bytearray(), 0
        for left, page in reversed(list(enumerate(sorted(self._pages, reverse=True)))):
            for place, size in self._pages[page]:
                self._file.seek(place)
                content += self._file.read(size)
            if left and len(content) >= 8 * _COLUMNS * _AT_ONCE:
                yield (own := self._table(content, first))
                content, first = bytearray(), first + len(own)
        yield self._table(content, first)

    def _write(self) -> None:
        if not self._held:
            return
        events, self._held, self._unwritten = np.concatenate(self._held), [], 0
        pages = (events[:, table.ONSET] * len(self._channels) // _PAGE_SECONDS).astype(int)
        order = np.argsort(pages, kind="stable")
        numbers, firsts = np.unique(pages[order], return_index=True)
        with scratch_space():
            for page, own in zip(numbers, np.split(events[order], firsts[1:]), strict=True):
                self._pages[int(page)].append((self._file.seek(0, 2), own.nbytes))
                self._file.write(own.tobytes())
            self._file.flush()

    def _table(self, content: bytearray, first: int) -> pd.DataFrame:
        events = np.frombuffer(content).reshape(-1, _COLUMNS)
        measures, rows = table.measures_of(events[:, :-1]), events[:, -1].astype(int)
        found = event_table(measures, rows, self._channels, "oscillation")
        return found.set_axis(range(first, first + len(found)))
