"""The cyclic method, CHO: peaks over the 1/f noise that last two cycles, and truly repeat."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from features import quality
from features.arrays import Array
from features.compiled import in_parallel
from features.detection import Part, Stretch, even_edges, padded_parts
from features.oscillations import boxes, periodicity, table
from features.oscillations.inputs import Band, as_signals, check_least, given_settings, settled_band
from features.oscillations.spectrogram import Spectrogram, spectrogram

_DEFAULT_BAND = (1.0, 40.0)

_VALUES_AT_ONCE = 2**22
_PART_SECONDS = 60
_PART_CYCLES = 30
_MARGIN_CYCLES = 5
_FITTED_OCTAVES = 4
_BATCH_SAMPLES = 2**16
_PER_OCTAVE = 1.0
"""Noise has twice the chances in each higher octave, so a box needs this much more excess there."""
_SHARPNESS = 3.0
_PLAIN = 6.0
_CORRELATION = 0.3

_LIKE_FREQUENCY = 1.25
_LONGEST_BRIDGE = 0.5
"""In seconds. A fault parts two boxes by more."""


@dataclass(frozen=True)
class CyclicMethod(table.OscillationMethod):
    """The settings, which docs/oscillations.md explains."""

    SAMPLES_IN_A_CYCLE: ClassVar = 2.5
    CYCLES: ClassVar = 3

    sfreq: float
    band: Sequence[float]
    threshold: float = 2.0
    agreement: float = 1.0
    regularity: float = 0.3
    min_cycles: float = 2.0
    excess: float = 8.0

    def __post_init__(self) -> None:
        for name in ("threshold", "agreement", "regularity", "excess"):
            check_least(name, getattr(self, name), 0)
        check_least("min_cycles", self.min_cycles, 2)

    @classmethod
    def for_signal(cls, sfreq: float, seconds: float, band: Any = None, **settings: Any) -> Self:
        band = settled_band(band, _DEFAULT_BAND, sfreq, seconds, cls.SAMPLES_IN_A_CYCLE, cls.CYCLES)
        return cls(sfreq, band, **given_settings(cls, settings))

    def rows_at_once(self, rows: int) -> int:
        seconds = self._part_seconds + 2 * _MARGIN_CYCLES / self.band[0]
        return max(_VALUES_AT_ONCE // round(self.sfreq * seconds), 2)

    def part_edges(self, rows: int, samples: int) -> list[int]:
        count = -(-samples // round(self.sfreq * self._part_seconds))
        return even_edges(samples, count, self.sfreq)

    def in_parts(self, stretches: Sequence[Stretch], rows: int) -> Iterator[Part[list[Array]]]:
        """Yield each event as soon as nothing later can change it.

        Each part has its own background. Their margins overlap, and what two find is merged.
        """
        sfreq, block = self.sfreq, quality.block_length(self.sfreq)
        margin = int(np.ceil(_MARGIN_CYCLES / self.band[0] * sfreq / block)) * block
        for stretch in stretches:
            pending = [table.no_events()] * rows
            edges = self.part_edges(rows, stretch.samples)
            for part in padded_parts(stretch, edges, margin, sfreq):
                finished = []
                for row, events in enumerate(self._in_batches(part.x, part.verdicts, part.floors)):
                    events[:, table.ONSET] += part.first / sfreq
                    onsets = events[:, table.ONSET]
                    ends = onsets + events[:, table.DURATION]
                    inside = (ends > part.begin / sfreq) & (onsets < part.end / sfreq)
                    done = np.concatenate([pending[row], events[inside]])
                    if part.end < stretch.samples:
                        done, pending[row] = settled(done, (part.end - margin) / sfreq)
                    finished.append(_without_harmonics(merged(done)))
                    finished[-1][:, table.ONSET] += stretch.onset
                yield part.result(finished, stretch, sfreq)

    @property
    def _part_seconds(self) -> float:
        return max(_PART_SECONDS, _PART_CYCLES / self.band[0])

    def _in_batches(self, x: Array, verdicts: Array, floors: Array) -> list[Array]:
        size = max(_BATCH_SAMPLES // x.shape[1], 1)
        batches = [slice(first, first + size) for first in range(0, len(x), size)]
        parts = in_parallel(
            lambda batch: self._in_part(x[batch], verdicts[batch], floors[batch]), batches
        )
        return [events for part in parts for events in part]

    def _in_part(self, x: Array, verdicts: Array, floors: Array) -> list[Array]:
        block, seconds = quality.block_length(self.sfreq), x.shape[1] / self.sfreq
        if seconds * self.band[1] < self.CYCLES:  # a scrap between two gaps
            return [table.no_events() for _ in x]
        valid = verdicts == quality.VALID
        by_sample = None if valid.all() else np.repeat(valid, block, axis=1)[:, : x.shape[1]]
        whole = spectrogram(x, self.sfreq, *self._mapped(seconds), by_sample)
        # A fault may begin within the block before, and a box is to keep clear of it.
        valid[:, 1:] &= verdicts[:, :-1] == quality.VALID
        valid[:, :-1] &= verdicts[:, 1:] == quality.VALID
        blocks = (np.arange(whole.power.shape[2]) / whole.rate * self.sfreq // block).astype(int)
        usable = valid[:, np.minimum(blocks, valid.shape[1] - 1)]
        # The power of noise has an SD as large as its mean.
        candidates, rows, flat = boxes.find_boxes(whole, usable, least=1.0 + self.threshold)
        candidates[:, boxes.STOP] = np.minimum(candidates[:, boxes.STOP], seconds)
        searched = np.count_nonzero(usable, axis=1) / whole.rate
        kept = self._promising(candidates, searched[rows])
        candidates, rows = candidates[kept], rows[kept]
        candidates[:, boxes.STRENGTH] = boxes.strengths_amid(candidates, rows, flat, whole)
        kept = self._promising(candidates, searched[rows])
        events, rows = self._periodic(candidates[kept], rows[kept], whole, floors)
        return np.split(events, np.searchsorted(rows, np.arange(1, len(x))))

    def _mapped(self, seconds: float) -> Band:
        """Return the map's range. In a narrow band alone, a rhythm would pass for background."""
        low, high = self.band
        wider = 2 ** max((_FITTED_OCTAVES - np.log2(high / low)) / 2, 0.3)
        top = min(high * wider, 0.48 * self.sfreq)
        return max(min(low / wider, top / 2**_FITTED_OCTAVES), 2 / seconds), top

    def _promising(self, candidates: Array, seconds: Array) -> Array:
        """The first two criteria: a peak over the noise in time and frequency, for two cycles."""
        hz = candidates[:, boxes.CENTRE]
        least = self.excess + _PER_OCTAVE * np.log2(np.maximum(hz, 5) / 10)
        least *= 1 + 0.5 / np.maximum(seconds, 4)  # A short signal's background is uncertain.
        return (
            (self.band[0] <= hz)
            & (hz <= self.band[1])
            & (candidates[:, boxes.STRENGTH] >= least)
            # A plain rhythm at half the frequency, and of like size, is the fundamental.
            & ((candidates[:, boxes.BENEATH] < _PLAIN) | (candidates[:, boxes.BENEATH_SHARE] < 0.5))
            & (candidates[:, boxes.SHARPNESS] >= _SHARPNESS)
            & ((candidates[:, boxes.STOP] - candidates[:, boxes.START]) * hz >= self.min_cycles)
        )

    def _periodic(
        self, candidates: Array, rows: Array, whole: Spectrogram, floors: Array
    ) -> tuple[Array, Array]:
        """The third criterion: the signal itself repeats at the box's frequency.

        Return the events that meet it, and their rows.
        """
        summed = np.zeros((len(whole.traces), whole.traces.shape[1] + 1))
        np.cumsum(whole.traces, axis=1, dtype=float, out=summed[:, 1:])
        spans = candidates[:, [boxes.START, boxes.STOP, boxes.CENTRE]]
        cycles_found, sizes = periodicity.examined(summed, whole.trace_rate, rows, spans)
        (start, stop, cycles, spacing, strays, first, highest), hz = cycles_found.T, spans[:, 2]
        # 1 Hz would admit a harmonic of a slow rhythm, and ask too much of a fast one.
        allowed = self.agreement * np.minimum(np.maximum(1.0, 0.1 * hz), 0.2 * hz)
        kept = (
            (np.minimum(cycles + 0.2, (stop - start) * hz) >= self.min_cycles)
            & (first >= np.maximum(_CORRELATION, 0.75 * highest))
            & (hz * np.abs(1 - spacing) <= allowed * spacing)
            & (strays <= self.regularity)
        )
        places = np.column_stack(
            [start, stop - start, hz, candidates[:, [boxes.BOTTOM, boxes.TOP]]]
        )
        amplitude, *shape = periodicity.mean_cycles(sizes[kept])
        rows = rows[kept]
        return np.column_stack([places[kept], amplitude, amplitude / floors[rows], *shape]), rows


def detect_cyclic_oscillations(
    x: Any,
    sfreq: float,
    *,
    band: Band | None = None,
    channels: Sequence[Any] | None = None,
    threshold: float | None = None,
    agreement: float | None = None,
    regularity: float | None = None,
    min_cycles: float | None = None,
    excess: float | None = None,
) -> pd.DataFrame:
    """Return a row for each oscillation in (channels, samples), or in one channel.

    Parameters
    ----------
    band
        The lowest and highest frequency to report. By default 1 to 40 Hz.
    channels
        Names for the `channel` column, which otherwise holds the row, from 0.
    threshold
        A box encloses power this many SDs above the background. By default 2.
    agreement
        By how many Hz the autocorrelation may differ from the box. By default 1.
    regularity
        By what fraction the spacing of the autocorrelation's peaks may vary. By default 0.3.
    min_cycles
        By default 2.
    excess
        A box's least power above the background, summed over its time. By default 8, at 10 Hz.
    """
    signals, names = as_signals(x, sfreq, channels)
    seconds = signals.shape[1] / sfreq
    settings = {"threshold": threshold, "agreement": agreement, "regularity": regularity}
    method = CyclicMethod.for_signal(
        sfreq, seconds, band, min_cycles=min_cycles, excess=excess, **settings
    )
    return method.table(signals, names)


def merged(events: Array) -> Array:
    """Join the boxes of like frequency that overlap, or lie less than half a cycle apart."""
    if len(events) < 2:
        return events
    done: list[Array] = []
    running: list[Array] = []
    for event in events[np.argsort(events[:, table.ONSET], kind="stable")]:
        onset, hz = event[table.ONSET], event[table.FREQUENCY]
        going_on = []
        for other in running:
            if _end(other) + min(0.5 / other[table.FREQUENCY], _LONGEST_BRIDGE) < onset:
                done.append(other)
            elif 1 / _LIKE_FREQUENCY < other[table.FREQUENCY] / hz < _LIKE_FREQUENCY:
                event = _union(other, event)
            else:
                going_on.append(other)
        running = [*going_on, event]
    return np.reshape([*done, *running], (-1, events.shape[1]))


def settled(events: Array, horizon: float) -> tuple[Array, Array]:
    """Return the events that neither the rest nor any after `horizon` can reach, and the rest."""
    events = events[np.argsort(events[:, table.ONSET], kind="stable")]
    onsets = events[:, table.ONSET]
    reach = np.maximum.accumulate(onsets + events[:, table.DURATION]) + _LONGEST_BRIDGE
    cuts = np.flatnonzero(reach < np.minimum(np.r_[onsets[1:], np.inf], horizon)) + 1
    cut = cuts.max(initial=0)
    return events[:cut], events[cut:]


def _without_harmonics(events: Array) -> Array:
    """Drop what lies mostly within a stronger event, at a multiple of its frequency.

    Noise can hide the fundamental from a short box's autocorrelation.
    """
    if len(events) < 2:
        return events
    onsets, hz = events[:, table.ONSET], events[:, table.FREQUENCY]
    middles = onsets + events[:, table.DURATION] / 2
    order, kept = np.argsort(middles), np.ones(len(events), dtype=bool)
    spans = np.searchsorted(middles[order], [onsets, onsets + events[:, table.DURATION]])
    for host in np.flatnonzero(spans[1] - spans[0] > 1):
        within = order[spans[0, host] : spans[1, host]]
        ratio = hz[within] / hz[host]
        multiple = np.abs(ratio / np.clip(ratio.round(), 2, 6) - 1) < 0.1
        size = events[within, table.RMS] / events[host, table.RMS]
        # A long event's frequency wanders, and its first harmonics with it.
        faint = (ratio > 1.7) & (ratio < 3.4) & (size < 0.6)
        kept[within[multiple & (size < 1) | faint]] = False
    return events[kept]


def _end(event: Array) -> float:
    return event[table.ONSET] + event[table.DURATION]


def _union(a: Array, b: Array) -> Array:
    both = (a * a[table.DURATION] + b * b[table.DURATION]) / (a[table.DURATION] + b[table.DURATION])
    both[table.ONSET] = min(a[table.ONSET], b[table.ONSET])
    both[table.DURATION] = max(_end(a), _end(b)) - both[table.ONSET]
    both[table.LOW], both[table.HIGH] = (
        min(a[table.LOW], b[table.LOW]),
        max(a[table.HIGH], b[table.HIGH]),
    )
    return both
