"""The peak method on one channel: from its samples to waves at each level, and on to events."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from features import quality
from features.arrays import Array
from features.compiled import compiled
from features.oscillations import gain, nesting, table, trains, waves
from features.oscillations.resampling import LEAD, SplineResampler

_NOISE_FLOOR_SECONDS = 30.0
"""The paper z-scores the whole signal. A running floor lets a stream give what a file does."""
_MIN_SLOWEST_PERIOD = 8.5
"""In samples of the slowest level."""
_HISTORY_SAMPLES = 96
"""How far back an event's phase can be measured, in samples of the slowest level."""


class LevelSearch:
    """Searches the unbroken runs of one channel. An event's times are from its run's start."""

    def __init__(
        self,
        sfreq: float,
        band: Sequence[float],
        threshold: float,
        rules: trains.TrainCriteria,
        nested: bool,
        gain_steps: bool,
    ) -> None:
        """The levels cover `band`, but events of any frequency are returned."""
        self._sfreq, self._block = sfreq, quality.block_length(sfreq)
        self._threshold, self._rules, self._nested = float(threshold), rules, nested
        low, high = band
        if rules.fixed_levels:
            # Every level that can report a frequency in the band is there, at any rate.
            self._rate = float(2 ** np.floor(np.log2(trains.MAX_FIXED_INTERVAL * high)))
            self._first_level = 1
            self._levels = int(np.log2(self._rate / low / _MIN_SLOWEST_PERIOD)) + 2
        else:
            self._rate = float(sfreq)
            self._first_level = waves.level_of(1.15 * sfreq / high)
            self._levels = max(waves.level_of(sfreq / low), self._first_level) + 1
        self._slowest_stride = 1 << max(self._levels - 2, 0)
        self._lead = LEAD if rules.fixed_levels else 0
        self._floor = np.zeros(2)
        self._tracker = gain.GainTracker(sfreq) if gain_steps else None
        self._trains = trains.initial_state(self._levels)
        self._usual_heights = np.zeros((gain.GAINS_KEPT, self._levels, 2))
        self._couplings = [nesting.initial_sums(self._levels) for _ in range(gain.GAINS_KEPT)]
        self._gain = 0
        self._taken = 0
        """The run's samples so far. `_given` counts them at the levels' rate."""
        self._peaks = np.empty((0, waves.FIELDS))

    @property
    def periods(self) -> Array:
        """Those of the latest single peaks, in seconds, each from the one level that suits it."""
        periods = self._peaks[:, waves.PERIOD]
        suited = np.maximum(np.floor(np.log2(periods / 4)), 0) == self._peaks[:, waves.LEVEL]
        return np.asarray(periods[suited] / self._rate)

    def advance(self, signal: Array, sds: Array) -> Array:
        """Take whole blocks and their SDs, and return the events that are over."""
        if not self._taken:
            self._begin(float(signal[0]))
        if self._tracker:
            gains, floors, steady, new, _ = self._tracker(signal)
        else:
            memory = _NOISE_FLOOR_SECONDS * self._sfreq / self._block
            floors = waves.noise_floors(sds, memory, self._floor)
            gains, steady, new = np.zeros(len(sds), int), sds >= 0, sds < 0
        self._latest = signal[-1], floors[-1]
        ends = np.minimum(self._block * np.arange(1, len(floors) + 1), len(signal))
        peaks, order, ends = self._find_waves(signal, ends, floors)
        # Waves are grouped in stretches of one gain, and teach nothing while it is in doubt.
        edges = [0, *(np.flatnonzero(np.diff(gains) | np.diff(steady)) + 1).tolist(), len(ends)]
        cuts = [0, *np.searchsorted(peaks[order, waves.KNOWN], ends[np.array(edges[1:]) - 1])]
        ended = []
        for (first, stop), span in zip(pairwise(edges), pairwise(cuts), strict=True):
            if gains[first] != self._gain:
                self._change_gain(gains[first], new[first])
            now, learns = float(ends[stop - 1]), bool(steady[first])
            ended.append(self._group(order[slice(*span)], now, learns))
        return self._events(np.concatenate(ended), np.inf)

    def end(self) -> Array:
        """Hold the last sample for as long as the levels lag, and end all trains."""
        value, floor = self._latest
        ratio = self._sfreq / self._rate
        end = self._taken / ratio + self._lead
        lag = waves.confirmation_samples(self._rules.fixed_levels) * self._slowest_stride
        held = np.full(round(lag * ratio) + (self._resampler.lag if self._resampler else 0), value)
        peaks, order, _ = self._find_waves(held, np.array([len(held)]), np.array([floor]))
        real = peaks[:, waves.TIME] + peaks[:, waves.PERIOD] / 4 < end
        ended = self._group(order[real[order]], np.inf, learns=True)
        self._taken = 0
        return self._events(ended, end)

    def _begin(self, first_sample: float) -> None:
        self._offset, self._given = first_sample, 0
        self._resampler = (
            SplineResampler(self._sfreq, self._rate) if self._rules.fixed_levels else None
        )
        self._waves = waves.initial_state(self._levels)
        self._recent_waves = nesting.initial_state(self._levels)
        self._history = np.empty(0, dtype=np.float32)
        self._rhythms = np.empty((0, waves.FIELDS))
        trains.restart(self._trains)

    def _change_gain(self, number: int, new: bool) -> None:
        usual = trains.usual_heights(self._trains)
        self._usual_heights[self._gain] = usual
        usual[:] = 0 if new else self._usual_heights[number]
        self._gain = number
        if new:
            self._couplings[number] = nesting.initial_sums(self._levels)

    def _group(self, order: Array, now: float, learns: bool) -> Array:
        if self._nested:
            sums = self._couplings[self._gain]
            nesting.measure_depths(self._peaks, order, *self._recent_waves, sums)
        return trains.group_waves(self._peaks, order, now, self._rules, self._trains, learns)

    def _find_waves(self, signal: Array, ends: Array, floors: Array) -> tuple[Array, Array, Array]:
        """Return the waves, their order, and the blocks' `ends` as samples at the levels' rate."""
        ends = self._taken + ends
        # Without its first sample, the signal needs only single precision.
        x = (signal - self._offset).astype(np.float32)
        if self._resampler:
            x, ends = self._resampler(x), self._resampler.outputs_after(ends)
        peaks, order = waves.find_waves(
            x,
            self._given,
            ends,
            floors,
            self._threshold,
            self._first_level,
            self._rules.fixed_levels,
            *self._waves,
        )
        kept = self._history[-_HISTORY_SAMPLES * self._slowest_stride :]
        self._history = np.concatenate([kept, x])
        self._taken += len(signal)
        self._given += len(x)
        self._peaks = peaks
        return peaks, order, ends

    def _events(self, ended: Array, end: float) -> Array:
        """`end` is the sample at which the run ends, if it does."""
        peaks = self._peaks
        rhythms = np.concatenate([self._rhythms, peaks[peaks[:, waves.INTERVAL] > 0]])
        lapses = rhythms[:, waves.KNOWN] + nesting.CYCLES_HELD * rhythms[:, waves.INTERVAL]
        self._rhythms = rhythms[lapses >= self._given]
        if not len(ended):
            return table.no_events()
        ended[:, trains.OFFSET] = np.minimum(ended[:, trains.OFFSET], end)
        events = _measure_trains(ended, self._lead, self._rate)
        phases, periods = nesting.phases_in_slower_rhythms(
            ended,
            rhythms[np.lexsort(rhythms[:, [waves.LEVEL, waves.KNOWN]].T)],
            self._history,
            self._given - len(self._history),
            _HISTORY_SAMPLES * self._slowest_stride,
            end,
        )
        events[:, table.PHASE], events[:, table.SLOW_FREQUENCY] = phases, self._rate / periods
        return events[events[:, table.DURATION] * events[:, table.FREQUENCY] >= 1]


@compiled()
def _measure_trains(ended: Array, lead: int, rate: float) -> Array:
    events = np.empty((len(ended), table.SLOW_FREQUENCY + 1))
    for row in range(len(ended)):
        train, event = ended[row], events[row]
        members = train[trains.WAVES]
        interval = train[trains.SPACINGS] / train[trains.STEPS]
        onset = max(train[trains.ONSET], lead)
        event[table.ONSET] = (onset - lead) / rate
        event[table.DURATION] = (train[trains.OFFSET] - onset) / rate
        event[table.FREQUENCY] = rate / interval
        event[table.LOW] = min(rate / train[trains.LONGEST], rate / interval)
        event[table.HIGH] = max(rate / train[trains.SHORTEST], rate / interval)
        event[table.AMPLITUDE] = train[trains.HEIGHTS] / members / 2
        event[table.AMPLITUDE_Z] = train[trains.ZS] / members / 2
        event[table.RMS] = np.sqrt(train[trains.POWERS] / members)
        event[table.PEAK_TROUGH] = min(max(train[trains.PERIODS] / members / interval - 1, -1), 1)
        event[table.RISE_DECAY] = min(max(train[trains.SKEWS] / members, -1), 1)
    return events
