"""Preprocessed signal in the cache: storing a recording's, and reading its windows and features."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import accumulate, groupby
from typing import Any, NamedTuple, Self

import numpy as np

from cortiscope.io.progress import track
from cortiscope.io.recording import Recording, Segment
from cortiscope.studies.cache.store import Cache, Entry, Notes, key_of
from cortiscope.studies.windower import Montage, batches
from decoders.preprocessing import Pipeline
from decoders.windows import SlidingWindows
from features.arrays import Array, parts
from features.quality import OK, REASONS

_VALUES_AT_ONCE = 2**24


_QUALITIES = (OK, *REASONS)
_PROBES = 3
_PROBE_SAMPLES = 256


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


class PreprocessedStretch(NamedTuple):
    """One segment. Its windows are the first of those asked for: the last may not be whole."""

    pieces: list[list[Piece]]
    """Those of the signal at each distinct sampling."""
    onsets: Array
    starts: Array
    """(windows, distinct samplings): each window's first sample in those pieces."""
    quality: Array


class Preprocessed(NamedTuple):
    stretches: Iterator[PreprocessedStretch]
    faults: Counter[str]
    """How many windows each channel spoilt."""


@dataclass(frozen=True, eq=False)
class SignalRequest:
    """Stretches of one recording, which are preprocessed and checked once, as one entry."""

    pipeline: Pipeline
    recording: Recording
    digest: str
    montage: Montage
    wanted: Sequence[tuple[Segment, Array]]
    """Unbroken stretches, and the onsets of the windows in each."""

    @cached_property
    def key(self) -> str:
        """The digest is of the files alone, so all that was made of them is added.

        A few of the samples themselves tell apart what else a reader may have chosen in a file.
        """
        narrow = self.montage.recording
        length = narrow.source.segments[-1].stop
        firsts = np.linspace(0, max(length - _PROBE_SAMPLES, 0), _PROBES).astype(int).tolist()
        return key_of(
            "signal",
            self.digest,
            [asdict(channel) for channel in self.recording.channels],
            narrow.sfreq,
            narrow.source.segments,
            [narrow.samples(first, min(first + _PROBE_SAMPLES, length)) for first in firsts],
            self.montage.bad_spans,
            asdict(self.pipeline),
            self.wanted,
        )

    def make(self, write: Callable[[Array], None]) -> Notes:
        """The recording is read once, so the signals' chunks are written in turn."""
        pipeline, faults = self.pipeline, Counter[str]()
        numbers = pipeline.signal_numbers
        members = [numbers.index(signal) for signal in range(max(numbers) + 1)]
        lengths: list[list[int]] = []
        onsets, qualities, counts = [np.empty(0)], [np.empty(0, "i1")], []
        starts = [np.empty((0, len(members)), dtype=int)]
        write(np.empty((0, len(pipeline.inputs) + len(pipeline.auxiliary)), dtype=np.float32))
        for segment, wanted in self.wanted:
            written, chunks, windows = np.zeros(len(members), dtype=int), 0, 0
            for batch in batches(pipeline, self.montage, segment, wanted.tolist()):
                for fresh in batch.fresh:
                    write(fresh.T)
                lengths.append([fresh.shape[1] for fresh in batch.fresh])
                written += lengths[-1]
                distinct = map(batch.windows.at_rate, members)
                from_end = [cut.starts - cut.signal.shape[1] for cut in distinct]
                starts.append(np.column_stack(from_end) + written)
                onsets.append(batch.onsets)
                qualities.append(np.array([*map(_QUALITIES.index, batch.quality)], "i1"))
                chunks, windows = chunks + 1, windows + len(batch.onsets)
                faults += batch.faults
            counts.append((chunks, windows))
        return {
            "lengths": np.array(lengths, dtype=int).reshape(-1, len(members)),
            "counts": np.array(counts, dtype=int).reshape(-1, 2),
            "onsets": np.concatenate(onsets),
            "starts": np.concatenate(starts),
            "quality": np.concatenate(qualities),
            "faulty": np.array([*faults], dtype=str),
            "faults": np.array([*faults.values()], dtype=int),
        }


def preprocessed(requests: Sequence[SignalRequest], cache: Cache) -> list[Preprocessed]:
    """A recording that another job is reading is left until last, so jobs share the work out."""
    cache.claim(request.key for request in requests)
    for request in track(requests, "Reading recordings", len(requests)):
        cache.prepare(request.key, request.make)
    return [_unpacked(cache.get(request.key, request.make)) for request in requests]


def _unpacked(entry: Entry) -> Preprocessed:
    notes = entry.notes()
    lengths = notes["lengths"]
    firsts = np.cumsum(lengths).reshape(lengths.shape) - lengths
    chunk_edges, window_edges = np.cumsum(notes["counts"], axis=0)[:-1].T
    spans = np.split(np.stack([firsts, lengths], axis=2), chunk_edges)
    pieces = (
        [[Piece(entry, *span) for span in signal] for signal in stretch.swapaxes(0, 1).tolist()]
        for stretch in spans
    )
    quality = np.array(_QUALITIES, dtype=object)[notes["quality"]]
    columns = (
        np.split(column, window_edges) for column in (notes["onsets"], notes["starts"], quality)
    )
    faults = dict(zip(notes["faulty"].tolist(), notes["faults"].tolist(), strict=True))
    return Preprocessed(map(PreprocessedStretch, pieces, *columns), Counter(faults))
