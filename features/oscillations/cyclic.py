"""Cyclic homogeneous oscillation detection, CHO (Cho et al. 2024; US 2024/0074687).

An oscillation meets the three criteria of the patent's figure 17: its power exceeds the 1/f noise,
it lasts two cycles or more, and the signal's autocorrelation has the same frequency.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from features import quality
from features.arrays import Array
from features.compiled import in_parallel
from features.detection import SearchedPart, Stretch, even_edges, padded_parts
from features.oscillations import boxes, periodicity, table
from features.oscillations.inputs import (
    Band,
    as_signals,
    check_at_least,
    given_settings,
    supported_band,
)
from features.oscillations.spectrogram import Spectrogram, spectrogram

_DEFAULT_BAND_HZ = (1.0, 40.0)

_VALUES_AT_ONCE = 2**22
_PART_SECONDS = 60
_PART_CYCLES = 30
_MARGIN_CYCLES = 5
_FITTED_OCTAVES = 4
_BATCH_SAMPLES = 2**16

# The patent has none of the next three. Noise has twice the chances in each higher octave, so a box
# needs more excess there. It must also stand above the power half an octave to either side, and
# have no clear rhythm at half its frequency.
_EXCESS_PER_OCTAVE = 1.0
_MIN_PROMINENCE = 3.0
_MAX_SUBHARMONIC = 6.0
_MIN_AUTOCORRELATION = 0.3

_MAX_MERGED_FREQUENCY_RATIO = 1.25
_MAX_MERGED_GAP_SECONDS = 0.5
"""Two boxes with a fault between them are further apart than this."""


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
            check_at_least(name, getattr(self, name), 0)
        check_at_least("min_cycles", self.min_cycles, 2)

    @classmethod
    def for_signal(cls, sfreq: float, seconds: float, band: Any = None, **settings: Any) -> Self:
        band = supported_band(
            band, _DEFAULT_BAND_HZ, sfreq, seconds, cls.SAMPLES_IN_A_CYCLE, cls.CYCLES
        )
        return cls(sfreq, band, **given_settings(cls, settings))

    def rows_at_once(self, rows: int) -> int:
        seconds = self._part_seconds + 2 * _MARGIN_CYCLES / self.band[0]
        return max(_VALUES_AT_ONCE // round(self.sfreq * seconds), 2)

    def part_edges(self, rows: int, samples: int) -> list[int]:
        count = -(-samples // round(self.sfreq * self._part_seconds))
        return even_edges(samples, count, self.sfreq)

    def in_parts(
        self, stretches: Sequence[Stretch], rows: int
    ) -> Iterator[SearchedPart[list[Array]]]:
        """Yield each event as soon as nothing later can change it.

        Each part has its own background. Their margins overlap, so their events are merged.
        """
        sfreq = self.sfreq
        block = quality.block_length(self.sfreq)
        margin = int(np.ceil(_MARGIN_CYCLES / self.band[0] * sfreq / block)) * block
        for stretch in stretches:
            pending = [table.no_events()] * rows
            edges = self.part_edges(rows, stretch.samples)
            for part in padded_parts(stretch, edges, margin, sfreq):
                finished = []
                for row, events in enumerate(
                    self._in_batches(part.signals, part.verdicts, part.floors)
                ):
                    events[:, table.ONSET] += part.first / sfreq
                    onsets = events[:, table.ONSET]
                    ends = onsets + events[:, table.DURATION]
                    inside = (ends > part.begin / sfreq) & (onsets < part.end / sfreq)
                    done = np.concatenate([pending[row], events[inside]])
                    if part.end < stretch.samples:
                        done, pending[row] = split_finished(done, (part.end - margin) / sfreq)
                    finished.append(_without_harmonics(merge_overlapping(done)))
                    finished[-1][:, table.ONSET] += stretch.onset
                yield part.result(finished, stretch, sfreq)

    @property
    def _part_seconds(self) -> float:
        return max(_PART_SECONDS, _PART_CYCLES / self.band[0])

    def _in_batches(self, signals: Array, verdicts: Array, floors: Array) -> list[Array]:
        size = max(_BATCH_SAMPLES // signals.shape[1], 1)
        batches = [slice(first, first + size) for first in range(0, len(signals), size)]
        parts = in_parallel(
            lambda batch: self._in_part(signals[batch], verdicts[batch], floors[batch]), batches
        )
        return [events for part in parts for events in part]

    def _in_part(self, signals: Array, verdicts: Array, floors: Array) -> list[Array]:
        block = quality.block_length(self.sfreq)
        seconds = signals.shape[1] / self.sfreq
        if seconds * self.band[1] < self.CYCLES:  # a scrap between two gaps
            return [table.no_events() for _ in signals]
        valid = verdicts == quality.VALID
        by_sample = None if valid.all() else np.repeat(valid, block, axis=1)[:, : signals.shape[1]]
        tfr = spectrogram(signals, self.sfreq, *self._map_band(seconds), by_sample)
        # A fault may begin within the block before, and a box is to keep clear of it.
        valid[:, 1:] &= verdicts[:, :-1] == quality.VALID
        valid[:, :-1] &= verdicts[:, 1:] == quality.VALID
        blocks = (np.arange(tfr.power.shape[2]) / tfr.rate * self.sfreq // block).astype(int)
        usable = valid[:, np.minimum(blocks, valid.shape[1] - 1)]
        # The power of noise has an SD as large as its mean.
        candidates, rows, flat = boxes.find_boxes(tfr, usable, threshold=1.0 + self.threshold)
        candidates[:, boxes.STOP] = np.minimum(candidates[:, boxes.STOP], seconds)
        searched = np.count_nonzero(usable, axis=1) / tfr.rate
        kept = self._meets_power_and_cycles(candidates, searched[rows])
        candidates = candidates[kept]
        rows = rows[kept]
        candidates[:, boxes.EXCESS] = boxes.excess_over_broadband(candidates, rows, flat, tfr)
        kept = self._meets_power_and_cycles(candidates, searched[rows])
        events, rows = self._periodic_events(candidates[kept], rows[kept], tfr, floors)
        return np.split(events, np.searchsorted(rows, np.arange(1, len(signals))))

    def _map_band(self, seconds: float) -> Band:
        """Return the map's range. In a narrow band alone, a rhythm would pass for background."""
        low, high = self.band
        wider = 2 ** max((_FITTED_OCTAVES - np.log2(high / low)) / 2, 0.3)
        top = min(high * wider, 0.48 * self.sfreq)
        return max(min(low / wider, top / 2**_FITTED_OCTAVES), 2 / seconds), top

    def _meets_power_and_cycles(self, candidates: Array, seconds: Array) -> Array:
        """The first two criteria: a peak over the noise in time and frequency, for two cycles."""
        hz = candidates[:, boxes.CENTRE]
        min_excess = self.excess + _EXCESS_PER_OCTAVE * np.log2(np.maximum(hz, 5) / 10)
        min_excess *= 1 + 0.5 / np.maximum(seconds, 4)  # A short signal's background is uncertain.
        return (
            (self.band[0] <= hz)
            & (hz <= self.band[1])
            & (candidates[:, boxes.EXCESS] >= min_excess)
            # A clear rhythm at half the frequency, and of similar size, is the fundamental.
            & (
                (candidates[:, boxes.SUBHARMONIC] < _MAX_SUBHARMONIC)
                | (candidates[:, boxes.SUBHARMONIC_SHARE] < 0.5)
            )
            & (candidates[:, boxes.PROMINENCE] >= _MIN_PROMINENCE)
            & ((candidates[:, boxes.STOP] - candidates[:, boxes.START]) * hz >= self.min_cycles)
        )

    def _periodic_events(
        self, candidates: Array, rows: Array, tfr: Spectrogram, floors: Array
    ) -> tuple[Array, Array]:
        """The third criterion: the signal itself repeats at the box's frequency.

        Return the events that meet it, and their rows.
        """
        summed = np.zeros((len(tfr.traces), tfr.traces.shape[1] + 1))
        np.cumsum(tfr.traces, axis=1, dtype=float, out=summed[:, 1:])
        spans = candidates[:, [boxes.START, boxes.STOP, boxes.CENTRE]]
        periodicities, harmonics = periodicity.measure_boxes(summed, tfr.trace_rate, rows, spans)
        (start, stop, cycles, spacing, irregularity, first, highest) = periodicities.T
        hz = spans[:, 2]
        # 1 Hz would admit a harmonic of a slow rhythm, and ask too much of a fast one.
        allowed = self.agreement * np.minimum(np.maximum(1.0, 0.1 * hz), 0.2 * hz)
        kept = (
            (np.minimum(cycles + 0.2, (stop - start) * hz) >= self.min_cycles)
            & (first >= np.maximum(_MIN_AUTOCORRELATION, 0.75 * highest))
            & (hz * np.abs(1 - spacing) <= allowed * spacing)
            & (irregularity <= self.regularity)
        )
        places = np.column_stack(
            [start, stop - start, hz, candidates[:, [boxes.BOTTOM, boxes.TOP]]]
        )
        amplitude, *shape = periodicity.mean_cycles(harmonics[kept])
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
    x
        The signal, in any unit. NaN marks what is missing.
    sfreq
        The sampling rate in Hz.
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

    Examples
    --------
    >>> events = detect_cyclic_oscillations(raw.get_data(), raw.info["sfreq"], band=(4, 30))
    >>> events[["onset", "duration", "channel", "frequency"]]
    """
    signals, names = as_signals(x, sfreq, channels)
    seconds = signals.shape[1] / sfreq
    settings = {"threshold": threshold, "agreement": agreement, "regularity": regularity}
    method = CyclicMethod.for_signal(
        sfreq, seconds, band, min_cycles=min_cycles, excess=excess, **settings
    )
    return method.table(signals, names)


def merge_overlapping(events: Array) -> Array:
    """Join the boxes of similar frequency that overlap, or lie less than half a cycle apart."""
    if len(events) < 2:
        return events
    done: list[Array] = []
    running: list[Array] = []
    for event in events[np.argsort(events[:, table.ONSET], kind="stable")]:
        onset, hz = event[table.ONSET], event[table.FREQUENCY]
        going_on = []
        for earlier in running:
            if _end(earlier) + min(0.5 / earlier[table.FREQUENCY], _MAX_MERGED_GAP_SECONDS) < onset:
                done.append(earlier)
            elif (
                1 / _MAX_MERGED_FREQUENCY_RATIO
                < earlier[table.FREQUENCY] / hz
                < _MAX_MERGED_FREQUENCY_RATIO
            ):
                event = _union(earlier, event)
            else:
                going_on.append(earlier)
        running = [*going_on, event]
    return np.reshape([*done, *running], (-1, events.shape[1]))


def split_finished(events: Array, horizon: float) -> tuple[Array, Array]:
    """Split events into those that no event after `horizon` can be merged with, and the rest."""
    events = events[np.argsort(events[:, table.ONSET], kind="stable")]
    onsets = events[:, table.ONSET]
    reach = np.maximum.accumulate(onsets + events[:, table.DURATION]) + _MAX_MERGED_GAP_SECONDS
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
    order = np.argsort(middles)
    kept = np.ones(len(events), dtype=bool)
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


def _union(first: Array, second: Array) -> Array:
    union = (first * first[table.DURATION] + second * second[table.DURATION]) / (
        first[table.DURATION] + second[table.DURATION]
    )
    union[table.ONSET] = min(first[table.ONSET], second[table.ONSET])
    union[table.DURATION] = max(_end(first), _end(second)) - union[table.ONSET]
    union[table.LOW], union[table.HIGH] = (
        min(first[table.LOW], second[table.LOW]),
        max(first[table.HIGH], second[table.HIGH]),
    )
    return union
