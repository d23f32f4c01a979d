"""Taking a signal through the peak method, a piece at a time, and around its faults."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Protocol

import numpy as np

from features.arrays import Array
from features.compiled import compiled, in_parallel
from features.oscillations import faults, table, trains, waves
from features.oscillations.inputs import Band

PERIOD_BINS = 2 ** (np.arange(-36, 121) / 6)
"""The edges, in Hz, by which single peaks are counted."""
_FLOOR_SECONDS, _PIECE, _WORTH_THREADS = 30.0, 2**16, 2**12


def default_band(sfreq: float) -> Band:
    """Widths are coarse with fewer than 7 samples in a cycle, but gamma is worth a try."""
    return 1.0, min(max(sfreq / 7, 100.0), 300.0)


class Settings(Protocol):
    """Those of `PeakMethod` that a stream needs, beside the fields of `trains.Rules`."""

    @property
    def sfreq(self) -> float: ...

    @property
    def band(self) -> Sequence[float]: ...

    @property
    def threshold(self) -> float: ...


class PeakStream:
    """Works in whole blocks, counted from the first sample, so that cuts cannot matter."""

    def __init__(self, method: Settings, rows: int, count_peaks: bool = False) -> None:
        self._block = faults.block_length(method.sfreq)
        self._channels = [_Channel(method, count_peaks) for _ in range(rows)]
        self._held = np.empty((rows, 0))

    @property
    def tallies(self) -> Array:
        """(rows, verdicts): the samples so far."""
        return np.array([own.tally for own in self._channels])

    @property
    def latest_verdicts(self) -> Array:
        """(rows, blocks): those on the samples of the latest `advance`."""
        return np.array([np.concatenate(channel.verdicts) for channel in self._channels])

    @property
    def single_peaks(self) -> Array:
        """Their number in each of `PERIOD_BINS`, over all rows."""
        return np.sum([own.single_peaks for own in self._channels], axis=0)

    def advance(self, x: Array, verdicts: Array | None = None, last: bool = False) -> list[Array]:
        """Return each row's events that are over. With `verdicts`, `x` must be whole blocks."""
        if self._held.size:
            x = np.hstack([self._held, x])
        whole = x.shape[1] if last else x.shape[1] // self._block * self._block
        self._held = x[:, whole:].copy()

        def advance(row: int) -> Array:
            own = None if verdicts is None else verdicts[row]
            return self._channels[row].advance(x[row, :whole], own, last)

        rows = range(len(x))
        return in_parallel(advance, rows) if whole > _WORTH_THREADS else list(map(advance, rows))


class _Channel:
    def __init__(self, method: Settings, count_peaks: bool) -> None:
        self._method, self._block = method, faults.block_length(method.sfreq)
        self._rules = trains.Rules(*(float(getattr(method, name)) for name in trains.Rules._fields))
        # The default's levels are always searched, since they are each other's yardsticks.
        (low, high), (slowest, fastest) = method.band, default_band(method.sfreq)
        self._first_level = waves.level_of(1.15 * method.sfreq / max(high, fastest))
        self._levels = max(waves.level_of(method.sfreq / min(low, slowest)), self._first_level) + 1
        self._rails, self._floor = faults.no_rails(), np.zeros(2)
        self._trains = trains.fresh_state(self._levels)
        self._search: tuple[Array, Array] | None = None
        self._began, self._taken, self._offset = 0, 0, 0.0
        self._latest = 0.0, 0.0
        self.verdicts: list[Array] = []
        self.tally = np.zeros(faults.SOUND + 1, dtype=int)
        self.single_peaks = np.zeros((len(PERIOD_BINS) - 1) * count_peaks)

    def advance(self, x: Array, given: Array | None, last: bool) -> Array:
        block, found = self._block, [table.no_events()]
        self.verdicts = []
        size = max(_PIECE // block, 1) * block  # Memory does not grow with a chunk.
        for first in range(0, len(x), size):
            piece = np.require(x[first : first + size], float, ["C", "W"])
            verdicts, sds = faults.judge(piece, block, self._rails)
            if given is not None:
                verdicts = np.minimum(verdicts, given[first // block :][: len(verdicts)])
            self.verdicts.append(verdicts)
            self.tally += faults.tally(verdicts, block, len(piece))
            sound = verdicts == faults.SOUND
            changes = [] if sound.all() else (np.flatnonzero(np.diff(sound)) + 1).tolist()
            for begin, end in pairwise([0, *changes, len(sound)]):
                run = piece[begin * block : end * block]
                found.append(self._follow(run, sds[begin:end]) if sound[begin] else self._end())
                self._taken += len(run)
        if last:
            found.append(self._end())
        return np.concatenate(found)

    def _follow(self, x: Array, sds: Array) -> Array:
        if self._search is None:
            self._search = waves.fresh_state(self._levels)
            self._began, self._offset = self._taken, float(x[0])
            trains.restart(self._trains)
        memory, taken = _FLOOR_SECONDS * self._method.sfreq / self._block, self._taken - self._began
        floors = waves.noise_floors(sds, memory, self._floor)
        self._latest = x[-1], floors[-1]
        return self._grouped(*self._waves(x, taken, self._block, floors), taken + len(x))

    def _end(self) -> Array:
        """Hold the last sample for as long as the levels lag, and end all trains."""
        if self._search is None:
            return table.no_events()
        (value, floor), taken = self._latest, self._taken - self._began
        held = np.full(waves.LAG << max(self._levels - 2, 0), value)
        found, order = self._waves(held, taken, len(held), np.array([floor]))
        self._search, real = None, found[:, waves.TIME] + found[:, waves.PERIOD] / 4 < taken
        return self._grouped(found, order[real[order]], np.inf, taken)

    def _waves(self, x: Array, taken: int, block: int, floors: Array) -> tuple[Array, Array]:
        assert self._search is not None
        found, order = waves.find_waves(
            x,
            self._offset,
            taken,
            block,
            floors,
            float(self._method.threshold),
            self._first_level,
            *self._search,
        )
        if len(self.single_peaks):
            self._count(found)
        return found, order

    def _grouped(self, found: Array, order: Array, now: float, end: float = np.inf) -> Array:
        ended = trains.group(found, order, float(now), self._rules, self._trains)
        if not len(ended):
            return table.no_events()
        ended[:, trains.OFFSET] = np.minimum(ended[:, trains.OFFSET], end)
        return _measured(
            ended, self._began, float(self._method.sfreq), *map(float, self._method.band)
        )

    def _count(self, found: Array) -> None:
        """Count each peak at the one level that suits its width."""
        periods = found[:, waves.PERIOD]
        own = np.maximum(np.floor(np.log2(periods / 4)), 0) == found[:, waves.LEVEL]
        self.single_peaks += np.histogram(self._method.sfreq / periods[own], PERIOD_BINS)[0]


@compiled()
def _measured(ended: Array, began: int, sfreq: float, low: float, high: float) -> Array:
    events, count = np.empty((len(ended), table.RISE_DECAY + 1)), 0
    for train in ended:
        event, members = events[count], train[trains.WAVES]
        beat, onset = train[trains.SPACINGS] / train[trains.STEPS], max(train[trains.ONSET], 0)
        event[table.ONSET] = (began + onset) / sfreq
        event[table.DURATION] = (train[trains.OFFSET] - onset) / sfreq
        event[table.FREQUENCY] = sfreq / beat
        event[table.LOW] = min(sfreq / train[trains.LONGEST], sfreq / beat)
        event[table.HIGH] = max(sfreq / train[trains.SHORTEST], sfreq / beat)
        event[table.AMPLITUDE] = train[trains.HEIGHTS] / members / 2
        event[table.AMPLITUDE_Z] = train[trains.ZS] / members / 2
        event[table.RMS] = np.sqrt(train[trains.POWERS] / members)
        event[table.PEAK_TROUGH] = min(max(train[trains.PERIODS] / members / beat - 1, -1), 1)
        event[table.RISE_DECAY] = min(max(train[trains.SKEWS] / members, -1), 1)
        count += low <= sfreq / beat <= high and train[trains.OFFSET] - onset >= beat
    return events[:count]
