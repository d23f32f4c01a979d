"""A cohort's preprocessed signal, which stays on disk, and the features of its windows."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, groupby
from typing import Any, NamedTuple, Self

import numpy as np

from cortiscope.studies.cache.entries import Entry, Notes
from cortiscope.studies.cache.keys import key_of
from cortiscope.studies.cache.store import Cache
from decoders.windows import SlidingWindows
from features.arrays import Array, parts

_VALUES_AT_ONCE = 2**24


class Piece(NamedTuple):
    """Some of an entry's rows, which are samples."""

    entry: Entry
    first: int
    length: int


@dataclass(frozen=True, eq=False)
class CachedSignal:
    """Pieces laid end to end as (channels, samples). See `decoders.windows.StoredSignal`."""

    cache: Cache
    pieces: Sequence[Piece]
    rows: slice = field(default_factory=lambda: slice(None))
    """Which of the stored channels it consists of."""
    starts: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    samples: int = 0
    """With the ascending `starts`, the windows whose features are kept."""
    keeps: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        return len(range(self._stored_channels)[self.rows]), self._edges[-1]

    def windows(self, starts: Array, samples: int) -> Array:
        windows = np.empty((len(starts), self.shape[0], samples), dtype=np.float32)
        stored = np.empty((samples, self._stored_channels), dtype=np.float32)
        spans = (
            (window, *span)
            for window, start in zip(windows, starts.tolist(), strict=True)
            for span in self._spans(start, start + samples)
        )
        for entry, in_entry in groupby(spans, key=lambda span: span[1]):
            with entry.reader() as read:
                for window, _, first, place in in_entry:
                    read(first, stored[place])
                    window[:, place] = stored[place, self.rows].T
        return windows

    def __iter__(self) -> Iterator[Array]:
        size = max(_VALUES_AT_ONCE // self.shape[1], 1)
        for first in range(0, self.shape[0], size):
            yield from self._channels(slice(first, first + size))

    def copy(self) -> Array:
        return self._channels(slice(None))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.copy(), dtype)

    def rolled(self, shift: int) -> "CachedSignal":
        cut, end = -shift % self.shape[1], self.shape[1]
        spans = [*self._spans(cut, end), *self._spans(0, cut)]
        pieces = [Piece(entry, first, place.stop - place.start) for entry, first, place in spans]
        return CachedSignal(self.cache, pieces, self.rows, keeps=False)

    def caching(self, starts: Array, samples: int) -> Self:
        return replace(self, starts=np.unique(starts), samples=samples)

    def without_cache_writes(self) -> Self:
        return replace(self, keeps=False)

    def cached(
        self, function: Callable[[SlidingWindows], Array], key: str, starts: Array, samples: int
    ) -> Array:
        """All windows are done at once and in order, so no value depends on who asked first."""

        def make(write: Callable[[Array], None]) -> Notes:
            everything = SlidingWindows(self, self.starts, samples)
            for part in parts(everything):
                write(function(everything.subset(part)))
            return {}

        places = np.searchsorted(self.starts, starts).clip(max=len(self.starts) - 1)
        if samples == self.samples and np.array_equal(self.starts[places], starts):
            name = key_of("features", self._identity, key)
            if entry := self.cache.get(name, make) if self.keeps else self.cache.find(name):
                return entry.rows(places)
        return function(SlidingWindows(self, starts, samples))

    def cached_fit(self, fit: Callable[[], Notes], *identity: object) -> Notes:
        name = key_of("fit", self._identity, *identity)
        entry = self.cache.get(name, lambda _: fit()) if self.keeps else self.cache.find(name)
        return entry.notes() if entry else fit()

    @cached_property
    def _identity(self) -> str:
        pieces = [(entry.path.name, first, length) for entry, first, length in self.pieces]
        return key_of("signal", pieces, repr(self.rows), self.starts, self.samples)

    @property
    def _stored_channels(self) -> int:
        return int(self.pieces[0].entry.empty.shape[1])

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *accumulate(piece.length for piece in self.pieces)]

    def _spans(self, start: int, stop: int) -> Iterator[tuple[Entry, int, slice]]:
        """Yield where these samples lie: an entry, its first row, and their place among them."""
        if not 0 <= start <= stop <= self._edges[-1]:
            raise IndexError(f"The signal has no samples from {start} to {stop}.")
        at = start
        while at < stop:
            index = bisect_right(self._edges, at) - 1
            (entry, first, _), end = self.pieces[index], min(stop, self._edges[index + 1])
            yield entry, first + at - self._edges[index], slice(at - start, end - start)
            at = end

    def _channels(self, rows: slice) -> Array:
        channels, length = self.shape
        signal = np.empty((len(range(channels)[rows]), length), dtype=np.float32)
        size = max(2**18 // self._stored_channels, 1)
        for first in range(0, length, size):
            (part,) = self.windows(np.array([first]), min(size, length - first))
            signal[:, first : first + size] = part[rows]
        return signal
