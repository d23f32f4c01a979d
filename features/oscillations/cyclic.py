"""Cyclic homogeneous oscillation detection, CHO (Cho et al. 2024; US 2024/0074687).

An oscillation meets the three criteria of the patent's figure 17: its power exceeds the 1/f noise,
it lasts two cycles or more, and the signal's autocorrelation has the same frequency.

Method: Cyclic oscillation detector
-----------------------------------
1. **The map** is the power of 7-cycle Morlet wavelets, 8 to an octave, over at least four octaves
   that end a little above the band. A long signal is taken a minute at a time.
2. **The background** is a robust line through each frequency's median power. It is raised where the
   spectrum stands above it for well over an octave, as at a knee.
3. **Boxes** enclose what exceeds the background. Each follows its ridge, so neighbouring rhythms
   part.
4. **A harmonic is dropped**: a box whose phase is locked to that of a rhythm at a half to a sixth
   of its frequency.
5. **The autocorrelation** of the signal, less the other rhythms, must have regular peaks at the
   box's frequency.
6. **Two cycles** must be there, by a sinusoid fitted to the signal.
7. **Overlapping boxes** within 25% in frequency are merged.

A short burst of noise that spans only an octave or two often passes for a rhythm. So can the corner
of a steep filter: give unfiltered data, or keep `--band` well inside the pass band.

The patent gives its three criteria and no numbers, so the default threshold, agreement and
regularity are those of the authors' code. `--preset paper` has the three criteria alone. It boxes
each contiguous region that stands 2 SDs of the log power above a 1/f line, keeps the boxes of two
cycles, and asks that the raw signal's autocorrelation agree within 1 Hz. It shares the default's
wavelets, parts and merging. It rejects harmonics as well as the default does, so that credit is the
patent's. The default adds:

- **A lower threshold, with an excess.** Finds weak bursts, and keeps noise out. A box must also
  stand above the power half an octave to either side. Where all frequencies are raised, as by
  muscle, it is weighed against that level.
- **A background that follows a knee.** Gives a tenth of the false events there.
- **A moving mean is taken away before the autocorrelation.** Finds spindles, whose autocorrelation
  would show only the slow wave that they ride on.
- **Harmonics are told by their phase.** Finds beta beside a stronger alpha, which the raw
  autocorrelation rejects.
- **Cycles are fitted in the signal.** Rejects transients, at which a wavelet rings for several
  cycles.
- **Each gain has its own background.** A quiet stretch does not lower the threshold of the rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from features import quality
from features.arrays import Array
from features.compiled import in_parallel
from features.detection import (
    SearchedPart,
    Stretch,
    even_edges,
    padded_parts,
    valid_samples,
    whole_blocks,
)
from features.inputs import (
    Band,
    check_at_least,
)
from features.oscillations import boxes, gain, neighbours, nesting, periodicity, table
from features.oscillations.merging import (
    merge_overlapping,
    split_finished,
    without_harmonics_by_size,
)
from features.oscillations.method import OscillationMethod
from features.oscillations.spectrogram import BackgroundFit, Spectrogram, spectrogram

_VALUES_AT_ONCE = 2**22
_PART_SECONDS = 60
_PART_CYCLES = 30
_MARGIN_CYCLES = 5
_FITTED_OCTAVES = 4
_MAX_OCTAVES_ABOVE = 0.75
"""A band that a rate supports leaves about this much room, so the map is the same at any rate."""
_LOWEST_FUNDAMENTAL_HZ = 1.0
_FEW_COLUMNS = 400
"""In the background's medians, without `fixed_map`. Which they are depends on the rate."""
_BATCH_SAMPLES = 2**16

# The patent has none of the next three. Noise has twice the chances in each higher octave, so a box
# needs more excess there. It must also stand above the power half an octave to either side, and
# have no clear rhythm at half its frequency.
_EXCESS_PER_OCTAVE = 1.0
_MIN_PROMINENCE = 3.0
_MAX_SUBHARMONIC = 6.0
_MIN_AUTOCORRELATION = 0.3
_MAX_ABRUPT_CYCLES = 3.25
"""A longer burst waxes and wanes beyond its fitted edges, so it keeps those of its box."""
_HUM_SHARE = 0.03
"""What lies this near to a mains line that was removed is left over from it."""


@dataclass(frozen=True)
class CyclicMethod(OscillationMethod):
    """The settings, which `detect_cyclic_oscillations` explains."""

    SAMPLES_IN_A_CYCLE: ClassVar = 2.5
    CYCLES: ClassVar = 3
    NOT_IN_PAPER: ClassVar = ("excess",)
    SWITCHES: ClassVar = (
        "fixed_map",
        "phase_locking",
        "fitted_edges",
        "gain_steps",
        "hum_remnants",
    )

    threshold: float = 2.0
    agreement: float = 1.0
    regularity: float = 0.3
    min_cycles: float = 2.0
    excess: float = 8.0
    published: bool = False
    """Run the patent's method alone."""
    fixed_map: bool = True
    """The map reaches only a little above the band, so that neither rate nor low-pass matters."""
    phase_locking: bool = True
    """A harmonic is known by its phase, and an independent rhythm is judged without the others."""
    fitted_edges: bool = True
    """A short event's edges and cycles are those of a sinusoid fitted to the signal."""
    gain_steps: bool = True
    """Each gain of a channel has its own background."""
    hum_remnants: bool = True
    """What the removal of mains hum leaves, as at a signal's ends, is no event."""

    def __post_init__(self) -> None:
        for name in ("threshold", "agreement", "regularity", "excess"):
            check_at_least(name, getattr(self, name), 0)
        check_at_least("min_cycles", self.min_cycles, 2)

    @staticmethod
    def default_band(sfreq: float) -> Band:
        return 1.0, 40.0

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
        margin = whole_blocks(_MARGIN_CYCLES / self.band[0] * sfreq, sfreq)
        for stretch in stretches:
            pending = [table.no_events()] * rows
            edges = self.part_edges(rows, stretch.samples)
            for part in padded_parts(stretch, edges, margin, sfreq):
                finished = []
                by_row = self._in_batches(part.signals, part.verdicts, part.floors)
                for row, events in enumerate(by_row):
                    events[:, table.ONSET] += part.first / sfreq
                    onsets = events[:, table.ONSET]
                    ends = onsets + events[:, table.DURATION]
                    inside = (ends > part.begin / sfreq) & (onsets < part.end / sfreq)
                    done = np.concatenate([pending[row], events[inside]])
                    if part.end < stretch.samples:
                        done, pending[row] = split_finished(done, (part.end - margin) / sfreq)
                    done = merge_overlapping(done)
                    by_size = not (self.phase_locking or self.published)
                    finished.append(without_harmonics_by_size(done) if by_size else done)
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
        by_sample = None if valid.all() else valid_samples(verdicts, self.sfreq, signals.shape[1])
        tfr = spectrogram(
            signals, self.sfreq, *self._map_band(seconds), by_sample, not self.published
        )
        gains = [
            gain.stretches_of_one_gain(*row, self.sfreq)
            for row in zip(signals, valid, strict=True)
            if self.gain_steps
        ]
        # A fault may begin within the block before, and a box is to keep clear of it.
        valid[:, 1:] &= verdicts[:, :-1] == quality.VALID
        valid[:, :-1] &= verdicts[:, 1:] == quality.VALID
        blocks = (np.arange(tfr.power.shape[2]) / tfr.rate * self.sfreq // block).astype(int)
        blocks = np.minimum(blocks, valid.shape[1] - 1)
        usable = valid[:, blocks]
        owners = np.arange(len(signals))
        if any(len(floors_by_gain) > 1 for _, floors_by_gain in gains):
            # Each gain of a signal is searched as if it were another signal.
            masks = [
                (
                    row,
                    usable[row] & (numbers[blocks] == number),
                    floors[row] if len(by_gain) < 2 else floor,
                )
                for row, (numbers, by_gain) in enumerate(gains)
                for number, floor in enumerate(by_gain)
            ]
            owners, usable, floors = map(np.array, zip(*masks, strict=True))
            tfr = replace(
                tfr, power=tfr.power[owners], traces=tfr.traces[owners], hum=tfr.hum[owners]
            )
        search = self._published_events if self.published else self._events
        events, rows = search(tfr, usable, floors, seconds)
        by_signal = np.split(events, np.searchsorted(owners[rows], np.arange(1, len(signals))))
        return [
            nesting.with_phases(events, signal, self.sfreq)
            for events, signal in zip(by_signal, signals, strict=True)
        ]

    def _map_band(self, seconds: float) -> Band:
        """Return the map's range. In a narrow band alone, a rhythm would pass for background."""
        low, high = self.band
        wider = 2 ** max((_FITTED_OCTAVES - np.log2(high / low)) / 2, 0.3)
        above = min(wider, 2**_MAX_OCTAVES_ABOVE) if self.fixed_map else wider
        top = min(high * above, 0.48 * self.sfreq)
        bottom = min(low / wider, top / 2**_FITTED_OCTAVES)
        if self.phase_locking:
            bottom = min(bottom, max(low / neighbours.HIGHEST_HARMONIC, _LOWEST_FUNDAMENTAL_HZ))
        return max(bottom, 2 / seconds), top

    def _published_events(
        self, tfr: Spectrogram, usable: Array, floors: Array, seconds: float
    ) -> tuple[Array, Array]:
        """The patent's three criteria and nothing else. Return the events and their rows."""
        candidates, rows = boxes.contiguous_boxes(tfr, usable, self.threshold)
        candidates[:, boxes.STOP] = np.minimum(candidates[:, boxes.STOP], seconds)
        kept = self._in_band_and_long(candidates)
        candidates, rows, summed = candidates[kept], rows[kept], _running_sums(tfr)
        spans = candidates[:, [boxes.START, boxes.STOP, boxes.CENTRE]]
        repeats = [
            periodicity.raw_spacing(summed[row], tfr.trace_rate, *span)
            for row, span in zip(rows, spans, strict=True)
        ]
        spacing, irregularity, *_ = np.reshape(repeats, (-1, 4)).T
        kept = spans[:, 2] * np.abs(1 - spacing) <= self.agreement * spacing
        kept &= irregularity <= self.regularity
        rows, spans = rows[kept], spans[kept]
        _, harmonics = periodicity.measure_boxes(summed, tfr.trace_rate, rows, spans, None, 0)
        start, stop, hz = spans.T
        return _as_events(start, stop, hz, candidates[kept], harmonics, floors[rows]), rows

    def _events(
        self, tfr: Spectrogram, usable: Array, floors: Array, seconds: float
    ) -> tuple[Array, Array]:
        """Return the events and their rows."""
        fit = BackgroundFit(rhythms_apart=self.phase_locking)
        fit = fit if self.fixed_map else fit._replace(columns=_FEW_COLUMNS)
        # The power of noise has an SD as large as its mean.
        candidates, rows, flat, noise = boxes.find_boxes(tfr, usable, 1.0 + self.threshold, fit)
        candidates[:, boxes.STOP] = np.minimum(candidates[:, boxes.STOP], seconds)
        searched = np.count_nonzero(usable, axis=1) / tfr.rate
        kept = self._in_band_and_long(candidates) & self._has_excess(candidates, searched[rows])
        if self.hum_remnants:
            kept &= (np.abs(tfr.hum[rows] / candidates[:, [boxes.CENTRE]] - 1) > _HUM_SHARE).all(1)
        candidates, rows = candidates[kept], rows[kept]
        candidates[:, boxes.EXCESS] = boxes.excess_over_broadband(candidates, rows, flat, tfr)
        kept = self._has_excess(candidates, searched[rows])
        candidates, rows, summed = candidates[kept], rows[kept], _running_sums(tfr)
        kept = candidates[:, boxes.PROMINENCE] >= _MIN_PROMINENCE
        beside = np.zeros((len(rows), neighbours.MAX_NEIGHBOURS))
        if self.phase_locking:
            harmonic = np.zeros(len(rows), dtype=bool)
            for index, (box, row) in enumerate(zip(candidates, rows, strict=True)):
                harmonic[index], beside[index] = neighbours.examine(
                    box, flat[row], noise[row], tfr.freqs, tfr.rate, summed[row], tfr.trace_rate
                )
            octaves = np.log2(beside / candidates[:, [boxes.CENTRE]] + 1e-9)
            # An adjacent rhythm fills the half-octave that a box is to stand above.
            kept |= (np.abs(octaves) < neighbours.ADJACENT_OCTAVES).any(axis=1)
            kept &= ~harmonic
        else:
            # A clear rhythm at half the frequency, and of similar size, is the fundamental.
            kept &= (candidates[:, boxes.SUBHARMONIC] < _MAX_SUBHARMONIC) | (
                candidates[:, boxes.SUBHARMONIC_SHARE] < 0.5
            )
        candidates, rows = candidates[kept], rows[kept]
        if self.fitted_edges:
            edges = boxes.faint_edges(candidates, rows, flat, tfr, usable)
            candidates[:, [boxes.START, boxes.STOP]] = np.clip(edges, 0, seconds)
        return self._periodic_events(candidates, rows, summed, tfr.trace_rate, floors, beside[kept])

    def _in_band_and_long(self, candidates: Array) -> Array:
        """The second criterion: the box lasts for two cycles."""
        start, stop, hz = candidates[:, [boxes.START, boxes.STOP, boxes.CENTRE]].T
        in_band = (self.band[0] <= hz) & (hz <= self.band[1])
        return np.asarray(in_band & ((stop - start) * hz >= self.min_cycles))

    def _has_excess(self, candidates: Array, seconds: Array) -> Array:
        """The first criterion: a peak over the noise, in time and frequency."""
        hz = candidates[:, boxes.CENTRE]
        min_excess = self.excess + _EXCESS_PER_OCTAVE * np.log2(np.maximum(hz, 5) / 10)
        min_excess *= 1 + 0.5 / np.maximum(seconds, 4)  # A short signal's background is uncertain.
        return np.asarray(candidates[:, boxes.EXCESS] >= min_excess)

    def _periodic_events(
        self,
        candidates: Array,
        rows: Array,
        summed: Array,
        rate: float,
        floors: Array,
        beside: Array,
    ) -> tuple[Array, Array]:
        """The third criterion: the signal, less the rhythms `beside` it, repeats as the box does.

        Return the events that meet it, and their rows.
        """
        spans = candidates[:, [boxes.START, boxes.STOP, boxes.CENTRE]]
        measures, harmonics = periodicity.measure_boxes(
            summed, rate, rows, spans, beside, float(self.min_cycles if self.fitted_edges else 0)
        )
        start, stop, cycles, spacing, irregularity, first, highest, *fitted = measures.T
        hz = spans[:, 2]
        # 1 Hz would admit a harmonic of a slow rhythm, and ask too much of a fast one.
        allowed = self.agreement * np.minimum(np.maximum(1.0, 0.1 * hz), 0.2 * hz)
        kept = (
            (np.minimum(cycles + 0.2, (stop - start) * hz) >= self.min_cycles)
            & (first >= np.maximum(_MIN_AUTOCORRELATION, 0.75 * highest))
            & (hz * np.abs(1 - spacing) <= allowed * spacing)
            & (irregularity <= self.regularity)
        )
        start, stop, hz, enough = self._with_fitted_edges(start, stop, hz, *fitted)
        kept &= enough
        events = _as_events(start, stop, hz, candidates, harmonics, floors[rows])
        return events[kept], rows[kept]

    def _with_fitted_edges(
        self, start: Array, stop: Array, hz: Array, begin: Array, end: Array, fitted_hz: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the events' start, stop and frequency, and whether they have enough cycles.

        The fitted burst from `begin` to `end` is NaN where there is none, which changes nothing.
        """
        fitted = (end - begin) * fitted_hz
        short = fitted < max(_MAX_ABRUPT_CYCLES, self.min_cycles)
        hz = np.where(short, np.clip(fitted_hz, self.band[0], self.band[1]), hz)
        # What the fit's tolerance admits is reported with the cycles that it was taken to have.
        margin = np.maximum(self.min_cycles + 1e-6 - (end - begin) * hz, 0) / 2 / hz
        margin[~short] = np.inf
        return np.fmax(start, begin - margin), np.fmin(stop, end + margin), hz, fitted != 0


def _running_sums(tfr: Spectrogram) -> Array:
    summed = np.zeros((len(tfr.traces), tfr.traces.shape[1] + 1))
    np.cumsum(tfr.traces, axis=1, dtype=float, out=summed[:, 1:])
    return summed


def _as_events(
    start: Array, stop: Array, hz: Array, candidates: Array, harmonics: Array, floors: Array
) -> Array:
    amplitude, *shape = periodicity.mean_cycles(harmonics)
    low = np.minimum(candidates[:, boxes.BOTTOM], hz)
    high = np.maximum(candidates[:, boxes.TOP], hz)
    no_phases = np.full((len(hz), 2), np.nan)
    return np.column_stack(
        [start, stop - start, hz, low, high, amplitude, amplitude / floors, *shape, no_phases]
    )
