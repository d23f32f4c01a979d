"""Preprocessed signal in the cache: storing a recording's, and reading its windows and features.

Method: Memory use
------------------
`predict` and `detect` read a recording a part at a time, and `train` and `evaluate` stream their
windows from the [cache](formats.md#cache). Nothing needs to be switched on. The
[benchmarks](../benchmarks.md#size) have the times and the memory.

In `predict` and `detect`, memory does not grow with the recording, with `--report` or without. The
table goes to a temporary file first, so a failure half-way writes nothing; `TMPDIR` says where. A
page's counts, rates, shares and histograms are of all events. Beyond 30,000 events, or 300 a
channel if that is more, its medians and typical examples come from a random sample, and it says so.

A predictor of words releases its windows only where no word is likely, so in speech with no pause
it keeps them all.

From Python, `predict` returns its whole table, and the detectors take and return whole arrays.

In training, networks draw their batches from the cache, out of all training windows. Every window
is scored.

A head holds its features in memory. If there are more than 10,000 training windows and 2²⁴ values,
it is fitted on as many windows as the larger of those allows, spread evenly over the cohort, with
an equal share for each class. For 19 channels of BAFs that is about 28,000 windows. The report's
feature maps and the review of a network's branches use such a sample too. A BAF's normalisation and
a subject's calibration use all their windows.

The table of windows and their predictions stays in memory. So does a study's audio, at 230 MB an
hour, for `experiment=words`.
"""

import json
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import accumulate, groupby
from typing import NamedTuple, Self

import numpy as np

from cortiscope.io.progress import track
from cortiscope.io.recording import Recording, Segment
from cortiscope.studies.cache import Cache, cache_key
from cortiscope.studies.cache_entry import Append, CacheEntry, NamedArrays
from cortiscope.studies.montage import Montage
from cortiscope.studies.windower import window_batches
from decoders.preprocessing import Pipeline
from decoders.windows import SlidingWindows
from features.arrays import Array, parts
from features.quality import OK, REASONS, REPAIRED
from features.stored import fingerprint

_VALUES_AT_ONCE = 2**24
_VALUES_PER_READ = 2**18
_QUALITIES = (OK, REPAIRED, *REASONS)
_PROBES = 3
_PROBE_SAMPLES = 256


class StoredChunk(NamedTuple):
    """Consecutive samples of a preprocessed signal, as rows of a cache entry."""

    entry: CacheEntry
    first: int
    length: int


@dataclass(frozen=True, eq=False)
class CachedSignal:
    """Chunks laid end to end, as (channels, samples). See `decoders.windows.StoredSignal`."""

    cache: Cache
    chunks: Sequence[StoredChunk]
    rows: slice = field(default_factory=lambda: slice(None))
    """Which of the stored channels it consists of."""
    starts: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    samples: int = 0
    """With the ascending `starts`, the windows whose features are cached."""
    writes: bool = True
    """If false, features and fits are read from the cache, but none are added to it."""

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
        """Yield one whole channel after another. As many are read at once as memory allows."""
        channels, length = self.shape
        at_once = max(_VALUES_AT_ONCE // length, 1)
        step = max(_VALUES_PER_READ // self._stored_channels, 1)
        for first in range(0, channels, at_once):
            signal = np.empty((min(at_once, channels - first), length), dtype=np.float32)
            for start in range(0, length, step):
                (part,) = self.windows(np.array([start]), min(step, length - start))
                signal[:, start : start + step] = part[first : first + at_once]
            yield from signal

    def rolled(self, shift: int) -> "CachedSignal":
        cut, end = -shift % self.shape[1], self.shape[1]
        spans = [*self._spans(cut, end), *self._spans(0, cut)]
        chunks = [
            StoredChunk(entry, first, place.stop - place.start) for entry, first, place in spans
        ]
        return CachedSignal(self.cache, chunks, self.rows, writes=False)

    def caching(self, starts: Array, samples: int) -> Self:
        return replace(self, starts=np.unique(starts), samples=samples, writes=True)

    def without_cache_writes(self) -> Self:
        return replace(self, writes=False)

    def cached(
        self, function: Callable[[SlidingWindows], Array], key: str, starts: Array, samples: int
    ) -> Array:
        """Return `function` of these windows, from the features that are cached for all windows.

        Those are computed together and in order, so no value depends on which fold asked first.
        """

        def compute(append: Append) -> NamedArrays:
            everything = SlidingWindows(self, self.starts, samples)
            for part in parts(everything):
                append(function(everything.subset(part)))
            return {}

        places = np.searchsorted(self.starts, starts).clip(max=len(self.starts) - 1)
        if samples == self.samples and np.array_equal(self.starts[places], starts):
            name = cache_key("features", self._identity, key)
            if entry := self.cache.get(name, compute) if self.writes else self.cache.find(name):
                return entry.rows(places)
        return function(SlidingWindows(self, starts, samples))

    def cached_fit(self, fit: Callable[[], NamedArrays], *identity: object) -> NamedArrays:
        name = cache_key("fit", self._identity, *identity)
        entry = self.cache.get(name, lambda _: fit()) if self.writes else self.cache.find(name)
        return entry.arrays() if entry else fit()

    @cached_property
    def _identity(self) -> str:
        chunks = [(entry.path.name, first, length) for entry, first, length in self.chunks]
        return cache_key("signal", chunks, repr(self.rows), self.starts, self.samples)

    @property
    def _stored_channels(self) -> int:
        return int(self.chunks[0].entry.shape[1])

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *accumulate(chunk.length for chunk in self.chunks)]

    def _spans(self, start: int, stop: int) -> Iterator[tuple[CacheEntry, int, slice]]:
        """Yield where these samples lie: an entry, its first row, and their place among them."""
        if not 0 <= start <= stop <= self._edges[-1]:
            raise IndexError(f"The signal has no samples from {start} to {stop}.")
        position = start
        while position < stop:
            index = bisect_right(self._edges, position) - 1
            (entry, first, _) = self.chunks[index]
            end = min(stop, self._edges[index + 1])
            yield entry, first + position - self._edges[index], slice(position - start, end - start)
            position = end


class PreprocessedSegment(NamedTuple):
    """One unbroken segment. It may lack its last windows, if the signal ends within them."""

    chunks: list[list[StoredChunk]]
    """The chunks of the signal at each distinct sampling."""
    onsets: Array
    starts: Array
    """(windows, distinct samplings): each window's first sample in those chunks."""
    quality: Array
    losses: Array
    """The `Loss` of each window that is repaired, and None for the others."""


class PreprocessedRecording(NamedTuple):
    segments: Iterator[PreprocessedSegment]
    faults: Counter[str]
    """How many windows each channel spoilt."""


@dataclass(frozen=True, eq=False)
class SignalRequest:
    """Stretches of one recording, which are preprocessed and checked once, as one entry."""

    pipeline: Pipeline
    recording: Recording
    montage: Montage
    segment_onsets: Sequence[tuple[Segment, Array]]
    """Unbroken stretches, and the onsets of the windows in each."""

    @cached_property
    def key(self) -> str:
        """Hash the files, how they are read, and how they are preprocessed.

        A few of the samples tell apart whatever else a reader may have chosen within a file.
        """
        picked = self.montage.recording
        length = picked.source.segments[-1].stop
        firsts = np.linspace(0, max(length - _PROBE_SAMPLES, 0), _PROBES).astype(int).tolist()
        return cache_key(
            "signal",
            self.recording.digest,
            [asdict(channel) for channel in self.recording.channels],
            picked.sfreq,
            picked.source.segments,
            [picked.samples(first, min(first + _PROBE_SAMPLES, length)) for first in firsts],
            self.montage.bad_spans,
            asdict(self.pipeline),
            fingerprint(self.montage.repair),
            self.segment_onsets,
        )

    def compute(self, append: Append) -> NamedArrays:
        """Read the recording once, and write the chunks of its distinct samplings in turn."""
        pipeline = self.pipeline
        faults = Counter[str]()
        numbers = pipeline.signal_numbers
        members = [numbers.index(signal) for signal in range(max(numbers) + 1)]
        lengths: list[list[int]] = []
        onsets = [np.empty(0)]
        qualities = [np.empty(0, "i1")]
        counts = []
        causes: dict[str, int] = {}
        losses: list[int] = []
        starts = [np.empty((0, len(members)), dtype=int)]
        append(np.empty((0, len(pipeline.inputs) + len(pipeline.auxiliary)), dtype=np.float32))
        for segment, wanted_onsets in self.segment_onsets:
            written = np.zeros(len(members), dtype=int)
            n_batches = n_windows = 0
            for batch in window_batches(pipeline, self.montage, segment, wanted_onsets.tolist()):
                for samples in batch.new_samples:
                    append(samples.T)
                lengths.append([samples.shape[1] for samples in batch.new_samples])
                written += lengths[-1]
                distinct = map(batch.windows.at_rate, members)
                from_end = [cut.starts - cut.signal.shape[1] for cut in distinct]
                starts.append(np.column_stack(from_end) + written)
                onsets.append(batch.onsets)
                qualities.append(np.array([*map(_QUALITIES.index, batch.quality)], "i1"))
                for place, quality in enumerate(batch.quality):
                    if quality == REPAIRED and batch.windows.losses is not None:
                        text = json.dumps(batch.windows.losses[place].causes)
                        losses.append(causes.setdefault(text, len(causes)))
                    else:
                        losses.append(-1)
                n_batches += 1
                n_windows += len(batch.onsets)
                faults += batch.faults
            counts.append((n_batches, n_windows))
        return {
            "lengths": np.array(lengths, dtype=int).reshape(-1, len(members)),
            "counts": np.array(counts, dtype=int).reshape(-1, 2),
            "onsets": np.concatenate(onsets),
            "starts": np.concatenate(starts),
            "quality": np.concatenate(qualities),
            "losses": np.array(losses, dtype=np.int32),
            "causes": np.array([*causes], dtype=str),
            "faulty": np.array([*faults], dtype=str),
            "faults": np.array([*faults.values()], dtype=int),
        }


def preprocess(requests: Sequence[SignalRequest], cache: Cache) -> list[PreprocessedRecording]:
    """Preprocess what is not cached. Recordings that another job has begun are waited for last."""
    cache.claim(request.key for request in requests)
    rate = f" at {requests[0].pipeline.sfreq:g} Hz" if requests else ""
    for request in track(requests, f"Reading recordings{rate}", len(requests)):
        cache.prepare(request.key, request.compute)
    return [
        _read_preprocessed(cache.get(request.key, request.compute), request.montage)
        for request in requests
    ]


def _read_preprocessed(entry: CacheEntry, montage: Montage) -> PreprocessedRecording:
    arrays = entry.arrays()
    lengths = arrays["lengths"]
    firsts = np.cumsum(lengths).reshape(lengths.shape) - lengths
    chunk_edges, window_edges = np.cumsum(arrays["counts"], axis=0)[:-1].T
    spans = np.split(np.stack([firsts, lengths], axis=2), chunk_edges)
    chunks = (
        [
            [StoredChunk(entry, *span) for span in signal]
            for signal in segment.swapaxes(0, 1).tolist()
        ]
        for segment in spans
    )
    quality = np.array(_QUALITIES, dtype=object)[arrays["quality"]]
    distinct = [montage.loss(map(tuple, json.loads(text))) for text in arrays["causes"].tolist()]
    losses = np.array([*distinct, None], dtype=object)[arrays["losses"]]
    columns = (
        np.split(column, window_edges)
        for column in (arrays["onsets"], arrays["starts"], quality, losses)
    )
    faults = dict(zip(arrays["faulty"].tolist(), arrays["faults"].tolist(), strict=True))
    return PreprocessedRecording(map(PreprocessedSegment, chunks, *columns), Counter(faults))
