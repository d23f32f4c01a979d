"""Cutting a study's rows into windows, and joining those into the study's one grid.

A row is preprocessed from its own start, so that nothing before it is read or leaks into it. The
sliding windows are preprocessed from the recording's start, as `predict` does it.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from cortiscope.io.recording import Recording, Segment
from cortiscope.studies.cache import Cache
from cortiscope.studies.cached_signal import CachedSignal, SignalRequest, StoredChunk, preprocess
from cortiscope.studies.montage import Montage
from cortiscope.studies.study import Row
from cortiscope.studies.windower import windows_for_members
from decoders.examples import Grid
from decoders.folds import WindowMetadata
from decoders.preprocessing import Pipeline, Sampling
from decoders.repair import Repair
from decoders.windows import SlidingWindows
from features.arrays import Array
from features.errors import silenced_warnings, warn
from features.quality import is_usable

_COLUMNS = ["segment", "row", "event", "onset", "usable", "quality"]
_ROUNDING = 1e-3


class RowSegment(NamedTuple):
    """An unbroken part of a row, from `onset` s: samples `first` to `stop` of a cohort's signal."""

    row: int
    onset: float
    first: int
    stop: int


@dataclass(frozen=True, eq=False)
class RowWindows:
    """The windows within the events of some rows, usable or faulty, and their signal."""

    rows: Sequence[Row]
    pipeline: Pipeline
    cache: Cache
    table: pd.DataFrame
    """For each window: its `segment`, `row`, `event`, `onset`, `quality` and `usable`."""
    losses: Array
    """The `Loss` of each window that is repaired, and None for the others."""
    repair: Repair | None
    """It has judged which losses can be repaired."""
    starts: Array
    """(windows, distinct samplings): each window's first sample in each signal."""
    chunks: Sequence[Sequence[StoredChunk]]
    """The chunks of each signal, in which the segments lie end to end."""
    segments: Sequence[RowSegment]
    qualities: dict[str, Counter[str]]
    """For each path, the number of windows of each quality."""
    faults: dict[str, Counter[str]]
    """For each path, the number of windows that each channel spoilt."""

    @classmethod
    def cut(
        cls, rows: Sequence[Row], pipeline: Pipeline, cache: Cache, repair: Repair | None
    ) -> Self:
        recordings = dict.fromkeys(row.recording for row in rows)
        montages = {
            recording: Montage(pipeline, recording, repair=repair) for recording in recordings
        }
        wanted: dict[Recording, list[tuple[Segment, Array]]] = defaultdict(list)
        stretches = []
        for number, row in enumerate(rows):
            picked = montages[row.recording].recording
            for source_segment in picked.between(row.start, row.stop):
                onsets, events = _onsets_in_events(row, source_segment, picked, pipeline)
                wanted[row.recording].append((source_segment, onsets))
                stretches.append((number, source_segment, events))
        requests = [
            SignalRequest(pipeline, recording, montage, wanted[recording])
            for recording, montage in montages.items()
        ]
        results = dict(zip(montages, preprocess(requests, cache), strict=True))

        paths = {row.recording: row.path for row in reversed(rows)}
        qualities: dict[str, Counter[str]] = defaultdict(Counter)
        chunks: list[list[StoredChunk]] = [[] for _ in pipeline.distinct_samplings]
        segments: list[RowSegment] = []
        columns, starts, losses = [], [], []
        lengths = np.zeros(len(chunks), int)
        for number, source_segment, events in stretches:
            recording = rows[number].recording
            stretch = next(results[recording].segments)
            count, first = len(stretch.onsets), int(lengths[0])
            places = np.full(count, len(segments)), np.full(count, number)
            usable = is_usable(stretch.quality)
            columns.append((*places, events[:count], stretch.onsets, usable, stretch.quality))
            losses.append(stretch.losses)
            starts.append(stretch.starts + lengths)
            qualities[paths[recording]].update(stretch.quality)
            for signal, more in enumerate(stretch.chunks):
                chunks[signal] += more
                lengths[signal] += _length(more)
            segments.append(RowSegment(number, source_segment.onset, first, int(lengths[0])))

        joined = map(np.concatenate, zip(*columns, strict=True))
        return cls(
            rows=rows,
            pipeline=pipeline,
            cache=cache,
            table=pd.DataFrame(dict(zip(_COLUMNS, joined, strict=True))),
            losses=np.concatenate(losses),
            repair=repair,
            starts=np.concatenate(starts),
            chunks=chunks,
            segments=segments,
            qualities=qualities,
            faults={paths[recording]: result.faults for recording, result in results.items()},
        )

    def at_sampling(self, sampling: Sampling) -> Self:
        """Return the same windows, as a model with just this sampling would read them."""
        pipeline, first = self.pipeline.with_sampling(sampling), self.pipeline.samplings[0]
        recordings = {row.recording for row in self.rows}
        slowest = min(
            recording.derived(pipeline.channels, missing_ok=True).sfreq for recording in recordings
        )
        if slowest < 2 * sampling.max_frequency * (1 - 1e-3):
            warn(
                f"The baseline reads up to {sampling.max_frequency:g} Hz, which a recording at "
                f"{slowest:g} Hz lacks. The comparison with the baseline is therefore unfair."
            )
            pipeline = replace(pipeline, max_frequency=slowest / 2)
        if first.gives_signal_of(sampling) and self.pipeline.distinct_samplings == [first]:
            return replace(self, pipeline=pipeline)
        # Whatever a reader warns of, it has warned of when these windows were cut.
        with silenced_warnings():
            other = self.cut(self.rows, pipeline, self.cache, self.repair)
        # Rounding at another rate can lose a segment's last window. The one before stands in.
        keys = ["segment", "event", "onset"]
        places = other.table[keys].assign(place=np.arange(len(other.table)))
        found = self.table[keys].merge(places, how="left")["place"].ffill().bfill()
        starts = other.starts[found.to_numpy(int)]
        return replace(other, table=self.table, losses=self.losses, starts=starts)

    def windows(self, index: Array) -> SlidingWindows:
        inputs = len(self.pipeline.inputs)
        distinct = []
        for sampling, chunks, starts in zip(
            self.pipeline.distinct_samplings, self.chunks, self.starts[index].T, strict=True
        ):
            signal = CachedSignal(self.cache, chunks, slice(0, inputs))
            auxiliary = replace(signal, rows=slice(inputs, None))
            distinct.append(
                SlidingWindows(
                    signal,
                    starts.copy(),
                    self.pipeline.samples_at(sampling.sfreq),
                    auxiliary if self.pipeline.auxiliary else None,
                )
            )
        windows = windows_for_members(distinct, self.pipeline.signal_numbers)
        return windows.with_losses(self.losses[index]) if any(self.losses[index]) else windows

    def metadata(
        self, index: Array, scored: Array, groups: Mapping[str, str] | None
    ) -> WindowMetadata:
        """Place the windows at `index`. The codes count from 0 over those that are `scored`.

        So the examples' codes are the grid's too. Only windows that are scored have a trial.
        """
        row, event, onset = (self.table[name].to_numpy() for name in ("row", "event", "onset"))
        scored_rows = np.unique(row[scored])
        trial = np.full(len(row), -1)
        trial[scored] = np.unique([row[scored], event[scored]], axis=1, return_inverse=True)[1]

        starts, stops = np.transpose([(each.start, each.stop) for each in self.rows])[:, row]
        inside = (onset > starts - _ROUNDING) & (onset + self.pipeline.window < stops + _ROUNDING)
        in_row = scored | inside

        def codes(keys: Sequence[Hashable], sort: bool = True) -> Array:
            first = [keys[number] for number in scored_rows]
            ranked = dict.fromkeys([*(sorted(first) if sort else first), *keys])  # type: ignore[type-var]
            numbers = {key: number for number, key in enumerate(ranked)}
            return np.array([numbers[key] for key in keys])[row[index]]

        return WindowMetadata(
            subject=codes([row.subject for row in self.rows]),
            session=codes([(row.subject, row.session) for row in self.rows]),
            recording=codes([row.recording.digest for row in self.rows], sort=False),
            trial=trial[index],
            start=onset[index] - self.pipeline.reach,
            stop=onset[index] + self.pipeline.window,
            group=codes([groups[row.subject] for row in self.rows]) if groups else None,
            row=np.where(in_row, row, -1)[index],
        )


def build_grid(
    cut: RowWindows, labelled: Array, sliding: Array | None, groups: Mapping[str, str] | None
) -> Grid:
    """Join the rows' windows, of which some are `labelled`, with the sliding ones.

    `sliding` marks those, if they have been cut with the others. A sliding window merges with a
    window of the rows if it has the very same samples. So the labelled and usable windows of the
    grid are exactly the examples, and its sliding windows exactly those that `predict` decodes.
    """
    count = len(labelled)
    whole = cut
    if sliding is None:
        whole = _with_sliding_windows(cut)
        sliding = np.arange(len(whole.table)) >= count
        labelled = np.r_[labelled, np.zeros(len(sliding) - count, dtype=bool)]

    segment, onset = whole.table["segment"].to_numpy(), whole.table["onset"].to_numpy()
    offset = whole.starts[:, 0] - np.array([segment.first for segment in whole.segments])[segment]
    keys = [_same_signal(whole, len(cut.segments))[segment], onset, offset]
    order = np.argsort(sliding, kind="stable")
    _, first, inverse = np.unique(
        np.array(keys)[:, order], axis=1, return_index=True, return_inverse=True
    )
    original = np.empty(len(order), dtype=int)
    original[order] = order[first[inverse]]
    kept = np.flatnonzero(~sliding | (original == np.arange(len(order))))
    at_hops = np.isin(np.arange(len(order)), original[sliding])

    usable = whole.table["usable"].to_numpy()
    metadata = whole.metadata(kept, labelled & usable, groups)
    order = np.lexsort([metadata.stop, metadata.recording])
    index = kept[order]
    if index.max() < count:  # All lie in the examples' signal, whose features are cached.
        windows = _sharing_cache(cut.windows(index), cut.windows(np.flatnonzero(labelled & usable)))
    else:
        windows = whole.windows(index)
    return Grid(
        windows=windows.without_cache_writes(),
        metadata=metadata.subset(order),
        labelled=labelled[index],
        usable=usable[index],
        sliding=at_hops[index],
        hop=cut.pipeline.hop,
    )


def with_cached_features(grid: Grid) -> Grid:
    """Cache the features of the sliding windows too, for a run that decodes them many times."""
    read = grid.windows.subset(grid.sliding & grid.usable)
    return replace(grid, windows=_sharing_cache(grid.windows, read))


def _with_sliding_windows(cut: RowWindows) -> RowWindows:
    """Add each subject's recordings, cut from their start to the end of their last row."""
    numbers: dict[tuple[str, str], list[int]] = defaultdict(list)
    for number, row in sorted(enumerate(cut.rows), key=lambda pair: pair[1].start):
        numbers[row.recording.digest, row.subject].append(number)
    rows_in = [np.array(shared) for shared in numbers.values()]
    lasts = [max((cut.rows[row] for row in shared), key=lambda row: row.stop) for shared in rows_in]
    whole_rows = [replace(row, start=0.0).unlabelled() for row in lasts]
    # Whatever a reader warns of, it has warned of when the rows were cut.
    with silenced_warnings():
        more = RowWindows.cut(whole_rows, cut.pipeline, cut.cache, cut.repair)

    # A sliding window takes its session from the last row that has begun, or else from the first.
    row_numbers = np.empty(len(more.table), dtype=int)
    onsets = more.table["onset"].to_numpy()
    for number, index in more.table.groupby("row").indices.items():
        begins = [cut.rows[row].start for row in rows_in[number][1:]]
        row_numbers[index] = rows_in[number][np.searchsorted(begins, onsets[index], "right")]
    table = more.table.assign(row=row_numbers, segment=more.table["segment"] + len(cut.segments))
    lengths = [_length(chunks) for chunks in cut.chunks]
    segments = [
        RowSegment(int(rows_in[row][0]), onset, first + lengths[0], stop + lengths[0])
        for row, onset, first, stop in more.segments
    ]
    return replace(
        cut,
        table=pd.concat([cut.table, table], ignore_index=True),
        losses=np.concatenate([cut.losses, more.losses]),
        starts=np.vstack([cut.starts, more.starts + lengths]),
        chunks=[[*first, *second] for first, second in zip(cut.chunks, more.chunks, strict=True)],
        segments=[*cut.segments, *segments],
    )


def _same_signal(cut: RowWindows, n_of_rows: int) -> Array:
    """Number the segments so that those with the same samples share a number.

    One that was added after the first `n_of_rows` equals the earlier one that begins where it does,
    since the filters are causal.
    """
    numbers = np.arange(len(cut.segments))
    earlier: dict[tuple[str, str, float], int] = {}
    for number, segment in enumerate(cut.segments):
        row = cut.rows[segment.row]
        key = row.recording.digest, row.subject, segment.onset
        if number < n_of_rows:
            earlier.setdefault(key, number)
        else:
            numbers[number] = earlier.get(key, number)
    return numbers


def _sharing_cache(windows: SlidingWindows, scored: SlidingWindows) -> SlidingWindows:
    """Let the windows read the features that are cached for the `scored` ones in their signal."""
    pairs = zip(windows.other_rates, scored.other_rates, strict=True)
    other_rates = tuple(_sharing_cache(*pair) for pair in pairs)
    cached = scored.caching()
    return replace(
        windows, signal=cached.signal, repaired_cache=cached.repaired_cache, other_rates=other_rates
    )


def _onsets_in_events(
    row: Row, segment: Segment, recording: Recording, pipeline: Pipeline
) -> tuple[Array, Array]:
    """Return the onset of each window that lies within one event, and that event's index."""
    end = recording.end_of(segment)
    by_event = []
    for onset, duration, _ in row.events:
        first, last = max(onset, segment.onset), min(onset + (duration or pipeline.window), end)
        room = last - first - pipeline.window + 0.5 / recording.sfreq
        by_event.append(first + np.arange(int(room // pipeline.hop) + 1) * pipeline.hop)
    events = np.repeat(np.arange(len(by_event)), [len(onsets) for onsets in by_event])
    onsets = np.concatenate([np.empty(0), *by_event])
    order = np.argsort(onsets, kind="stable")
    return onsets[order], events[order]


def _length(chunks: Sequence[StoredChunk]) -> int:
    return sum(chunk.length for chunk in chunks)
