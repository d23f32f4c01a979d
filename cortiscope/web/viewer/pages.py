"""One page of traces: the least and the greatest value in each column of pixels, and the faults.

Samples are read in parts, so memory depends on neither the recording's length nor the page's.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from cortiscope.io.recording import Recording, Segment
from cortiscope.web.viewer.display_filters import DisplayFilters, filtered, kernel
from cortiscope.web.viewer.montages import Trace, scale_of
from features.arrays import Array
from features.spans import merged

if TYPE_CHECKING:
    import pandas as pd

Key = TypeVar("Key")

_READ_VALUES = 2**20
_FILTER_VALUES = 2**22
_MIN_PART_SAMPLES = 2**16
_EMG_HIGH_PASS = 10.0
"""In Hz, as the AASM manual has it for the chin."""
_FEW_SAMPLES = 16
_TILE_BLOCKS = 20
_FAULT_COLUMNS = 300
"""Faults that are nearer than a page over this many are joined."""
_MAX_ANNOTATIONS = 1000


class Page(NamedTuple):
    start: float
    seconds: float

    @property
    def stop(self) -> float:
        return self.start + self.seconds


class Fault(NamedTuple):
    row: int
    onset: float
    stop: float
    name: str


def envelopes(
    recording: Recording,
    traces: Sequence[Trace],
    page: Page,
    columns: int,
    filters: DisplayFilters,
    checkpoint: Callable[[], None] = lambda: None,
) -> Array:
    """Return (traces, 2, columns): the least and greatest of each trace in each column, or NaN.

    A trace is the line through its samples, at the rate at which it was recorded. So no peak is
    lost in a column of many samples, and the columns between two samples join them.
    `checkpoint` is called before each part, and may raise to end the work.
    """
    result = np.full((len(traces), 2, columns), np.nan, np.float32)
    borders = page.start + page.seconds * np.arange(columns + 1) / columns
    groups = _grouped(recording, traces, lambda scale: _filters_for(scale, filters))
    for (sfreq, applied), rows in groups.items():
        margin = len(kernel(applied, sfreq)) // 2
        size = max(_MIN_PART_SAMPLES, 2 * margin)
        step = max(_FILTER_VALUES // (min(size, math.ceil(page.seconds * sfreq)) + 2 * margin), 1)
        for batch in (rows[first : first + step] for first in range(0, len(rows), step)):
            reader = _TraceReader(recording, [traces[row] for row in batch])
            for segment, begin, end in _spans(reader.electrodes, page):
                places = segment.first + (borders - segment.onset) * sfreq
                for first in range(begin, max(end - 1, begin + 1), size):
                    checkpoint()
                    # Parts share a sample, so that the line between them is drawn.
                    samples = reader.filtered(segment, first, min(first + size + 1, end), applied)
                    span, lows, highs = _extremes(samples, places - first)
                    result[batch, 0, span] = np.fmin(result[batch, 0, span], lows)
                    result[batch, 1, span] = np.fmax(result[batch, 1, span], highs)
    return result


def faults(
    recording: Recording,
    traces: Sequence[Trace],
    page: Page,
    checkpoint: Callable[[], None] = lambda: None,
) -> list[Fault]:
    """Return the stretches that `features.quality` finds missing, flat or clipped, as detectors do.

    It checks the unfiltered signal in fixed tiles, so a verdict is the same on any page.
    """
    from cortiscope.detection.signals import Signals  # The first traces do not wait for numba.
    from features import quality

    found: list[Fault] = []
    latest: dict[tuple[int, int], int] = {}
    unmarked = replace(recording, annotations=())
    for (sfreq, scale), rows in _grouped(recording, traces, str).items():
        if not scale:  # A trigger or an oximeter is flat when all is well.
            continue
        picks = sorted({channel for row in rows for channel in traces[row].channels})
        matrix = np.zeros((len(rows), len(picks)))
        for weights, channels in zip(matrix, (traces[row].channels for row in rows), strict=True):
            weights[np.searchsorted(picks, channels)] = (1, -1)[: len(channels)]
        signals = Signals(unmarked.pick(picks), matrix, [traces[row].name for row in rows])
        sfreq = signals.electrodes.sfreq
        block = quality.block_length(sfreq)
        tile = block * _TILE_BLOCKS
        for segment, begin, end in _spans(signals.electrodes, page):
            for first in range((begin - segment.first) // tile * tile, end - segment.first, tile):
                checkpoint()
                stop = min(first + tile, segment.stop - segment.first)
                samples, known = signals.read(segment, first, stop)
                verdicts = quality.block_faults(samples, sfreq, known)[0]
                times = segment.onset + np.append(np.arange(first, stop, block), stop) / sfreq
                for row, index in np.argwhere(verdicts != quality.VALID).tolist():
                    verdict = int(verdicts[row, index])
                    onset, until = times[index : index + 2].tolist()
                    last = latest.get((rows[row], verdict))
                    if last is None or onset - found[last].stop > page.seconds / _FAULT_COLUMNS:
                        latest[rows[row], verdict] = len(found)
                        found.append(Fault(rows[row], onset, until, quality.FAULTS[verdict]))
                    else:
                        found[last] = found[last]._replace(stop=until)
    return [fault for fault in found if fault.stop > page.start and fault.onset < page.stop]


def annotations(recording: Recording, page: Page) -> list[dict[str, Any]]:
    """Return the file's own annotations on the page. Of very many, an even sample is returned."""
    events = [
        event
        for event in recording.annotations
        if event.onset < page.stop and event.onset + event.duration >= page.start
    ]
    step = max(math.ceil(len(events) / _MAX_ANNOTATIONS), 1)
    return [
        {**event._asdict(), "bad": event.marks_bad_signal}
        for index, event in enumerate(sorted(events))
        if index % step == 0 or event.duration > page.seconds / _MAX_ANNOTATIONS
    ]


def qualities(windows: "pd.DataFrame | None", page: Page) -> list[dict[str, Any]]:
    """Return the stretches in which a predictor's windows have a `quality` other than `ok`."""
    if windows is None or "quality" not in windows:
        return []
    stops = windows.onset + windows.duration
    shown = windows[(stops > page.start) & (windows.onset < page.stop)]
    return [
        {"onset": onset, "stop": stop, "name": name}
        for name, rows in shown[shown.quality != "ok"].groupby("quality", observed=True)
        for onset, stop in merged(np.c_[rows.onset, rows.onset + rows.duration], 2e-6).tolist()
    ]


class _TraceReader:
    """Reads traces of one rate, and only the channels that they are made of."""

    def __init__(self, recording: Recording, traces: Sequence[Trace]) -> None:
        picks = sorted({channel for trace in traces for channel in trace.plus + trace.minus})
        self.electrodes = recording.pick(picks)
        place = {channel: row for row, channel in enumerate(picks)}
        self._terms = [
            [tuple(place[channel] for channel in side) for side in (trace.plus, trace.minus)]
            for trace in traces
        ]

    def filtered(self, segment: Segment, first: int, stop: int, filters: DisplayFilters) -> Array:
        sfreq = self.electrodes.sfreq
        margin = len(kernel(filters, sfreq)) // 2
        begin, end = max(first - margin, segment.first), min(stop + margin, segment.stop)
        lacking = (begin - first + margin, stop + margin - end)
        return filtered(self._samples(begin, end), filters, sfreq, lacking)

    def _samples(self, begin: int, end: int) -> Array:
        samples = np.empty((len(self._terms), end - begin), np.float32)
        size = max(_READ_VALUES // len(self.electrodes.channels), 1)
        for first in range(begin, end, size):
            chunk = self.electrodes.samples(first, min(first + size, end))
            sides = {side: _mean(chunk, side) for side in {s for t in self._terms for s in t}}
            for row, (plus, minus) in zip(samples, self._terms, strict=True):
                row[first - begin :][:size] = sides[plus] - sides[minus] if minus else sides[plus]
        return samples


def _mean(chunk: Array, rows: tuple[int, ...]) -> Array | float:
    """Where one of an average's channels is missing, the others make it."""
    if len(rows) < 2:
        return chunk[rows[0]] if rows else 0.0
    members = chunk if len(rows) == len(chunk) else chunk[list(rows)]
    if np.isfinite(mean := members.mean(axis=0)).all():
        return np.asarray(mean)
    return np.ma.filled(np.ma.masked_invalid(members).mean(axis=0), np.nan)


def _filters_for(scale: str, filters: DisplayFilters) -> DisplayFilters:
    if scale == "EMG":
        return DisplayFilters(filters.high_pass and _EMG_HIGH_PASS, 0.0, filters.notch)
    return filters if scale else DisplayFilters()


def _grouped(
    recording: Recording, traces: Sequence[Trace], key_of_scale: Callable[[str], Key]
) -> dict[tuple[float, Key], list[int]]:
    """Return the rows that share a rate and a key."""
    rates, groups = recording.rates(), defaultdict(list)
    for row, trace in enumerate(traces):
        sfreq = max(rates[channel] for channel in trace.plus + trace.minus)
        groups[sfreq, key_of_scale(scale_of(recording.channels[trace.channels[0]]))].append(row)
    return groups


def _spans(recording: Recording, page: Page) -> Iterator[tuple[Segment, int, int]]:
    """Yield each segment on the page, with its samples there and one more on either side."""
    for segment in recording.source.segments:
        if segment.onset < page.stop and recording.end_of(segment) > page.start:
            first = (page.start - segment.onset) * recording.sfreq
            stop = first + page.seconds * recording.sfreq
            begin = segment.first + max(math.floor(first), 0)
            yield segment, begin, min(segment.first + math.ceil(stop) + 1, segment.stop)


def _extremes(samples: Array, borders: Array) -> tuple[slice, Array, Array]:
    """Return the columns that (rows, samples) reach, and their least and greatest in each.

    `borders` are those of the columns, counted in samples.
    """
    last = samples.shape[1] - 1
    begin = max(int(np.searchsorted(borders, 0, "right")) - 1, 0)
    end = max(min(int(np.searchsorted(borders, last, "right")), len(borders) - 1), begin)
    places = np.clip(borders[begin : end + 1], 0, last)
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    counts = np.diff(above)
    if has_few := counts.max(initial=0) <= _FEW_SAMPLES:
        # `reduceat` is slow over short runs. Taking all rows of one sample at a time is quick.
        samples = np.asfortranarray(samples)
    at_borders = samples[:, below]
    at_borders += (samples[:, above] - at_borders) * (places - below).astype(np.float32)
    lows = np.fmin(at_borders[:, :-1], at_borders[:, 1:])
    highs = np.fmax(at_borders[:, :-1], at_borders[:, 1:])
    for index in range(counts.max(initial=0) if has_few else 1):
        holding = np.flatnonzero(counts > index)
        firsts = above[holding] + index
        for extreme, values in ((np.fmin, lows), (np.fmax, highs)):
            inside = (
                samples[:, firsts]
                if has_few
                else extreme.reduceat(samples[:, : above[-1]], firsts, axis=1)
            )
            values[:, holding] = extreme(values[:, holding], inside)
    return slice(begin, end), lows, highs
