"""The time-domain peak method, on whole signals or on streams.

It is that of Ma, Sands, Khodagholy and Gelinas, *Time domain-based oscillatory feature extraction
for high spatiotemporal resolution neurophysiologic data*, section III.A. `raw_peaks` has it as
published, and `levels` as it runs by default.

Method: Peak detector
---------------------
Each peak that stands above a fraction of the noise floor gets a period, which is twice its width at
half maximum. Lesser peaks within a wave are set aside. Neighbours of like period make an event,
until a gap longer than a period.

`--preset paper` takes the peaks of the raw signal, with their prominence as height, and groups
those whose periods differ by under 5%. The band limits single peaks' periods. Its one departure is
that the z-score is of all the signal so far, so that a stream gives what a file does. It gives no
phases. Real widths jitter, so it breaks plain theta into scraps, while pairs of peaks in noise meet
its rule all the time ([figures](../benchmarks.md#theta-and-gamma)). Nearly all that the default
finds is owed to these additions:

- **One level of smoothing for each octave.** Separates rhythms. On the raw signal, a ripple cuts a
  slow wave's width short, and the wave's flank hides the ripple. The levels lie at the same
  frequencies at any rate. They are a little more sensitive at some than at others, so weak events
  bunch an octave apart.
- **A looser tolerance, with regularity and excess.** Keeps a real rhythm whole, and most noise out.
- **The test for nesting.** Finds real gamma, which is otherwise no more frequent than in pink
  noise.
- **Heights within a factor of 2.5 of the event's mean.** Keeps the noise before and after a burst
  from lengthening it.
- **Frequency from the spacing of peaks.** Is not biased by their shape. The band selects whole
  events.
- **Peaks that only shape a stronger, slower event are mostly dropped.** Gives fewer harmonics.
- **A noise floor over about 30 s, for each gain.** Follows slow changes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np

from features import quality
from features.arrays import Array
from features.compiled import in_parallel
from features.detection import SearchedPart, Stretch, tally
from features.errors import InputError
from features.inputs import (
    Band,
    check_at_least,
)
from features.oscillations import table, trains
from features.oscillations.levels import LevelSearch
from features.oscillations.method import OscillationMethod
from features.oscillations.raw_peaks import RawPeakSearch

_VALUES_AT_ONCE = 2**22
_SAMPLES_AT_ONCE = 2**18

PERIOD_BINS = 2 ** (np.arange(-36, 121) / 6)
"""The edges, in Hz, by which single peaks are counted."""
_BATCH_SAMPLES = 2**16
_MIN_SAMPLES_FOR_THREADS = 2**12


@dataclass(frozen=True)
class PeakMethod(OscillationMethod):
    """The settings, which `detect_peak_oscillations` explains."""

    SAMPLES_IN_A_CYCLE: ClassVar = 4
    CYCLES: ClassVar = 6
    PAPER: ClassVar = {"threshold": 0.1, "tolerance": 0.05, "min_cycles": 2.0}
    NOT_IN_PAPER: ClassVar = ("regularity", "excess")
    SWITCHES: ClassVar = ("fixed_levels", "long_trains", "nesting", "gain_steps")

    threshold: float = 0.05
    # In noise, pairs of peaks meet the paper's 5% all the time, and real rhythms jitter by more. So
    # the default is looser in period, and asks for regularity and excess.
    tolerance: float = 0.4
    regularity: float = 0.25
    min_cycles: float = 3.0
    excess: float = 6.0
    published: bool = False
    """Run the paper's method alone."""
    fixed_levels: bool = True
    """Levels lie at the same frequencies at any rate, and hold next to nothing of slower waves."""
    long_trains: bool = True
    """A lasting rhythm is known by the length of its trains, and not by a faster level."""
    nesting: bool = True
    """Where heights follow a slower rhythm's phase, the background is that of its lowest phase."""
    gain_steps: bool = True
    """Each gain of a channel has its own background."""

    def __post_init__(self) -> None:
        for name in ("threshold", "tolerance", "regularity"):
            check_at_least(name, getattr(self, name), 0)
        check_at_least("min_cycles", self.min_cycles, 2)
        check_at_least("excess", self.excess, -np.inf)
        if self.tolerance >= 1:
            raise InputError(
                f"tolerance is a fraction, such as 0.4, and cannot be {self.tolerance}."
            )

    @staticmethod
    def default_band(sfreq: float) -> Band:
        """Search up to 7 samples a cycle, below which widths are coarse, but at least to 100 Hz."""
        return 1.0, min(max(sfreq / 7, 100.0), 300.0)

    def rows_at_once(self, rows: int) -> int:
        return rows

    def part_edges(self, rows: int, samples: int) -> list[int]:
        block = quality.block_length(self.sfreq)
        size = max(min(_VALUES_AT_ONCE // rows, _SAMPLES_AT_ONCE) // block, 1) * block
        return [*range(0, samples, size), samples]

    def in_parts(
        self, stretches: Sequence[Stretch], rows: int
    ) -> Iterator[SearchedPart[list[Array]]]:
        """One stream serves all stretches, so that what it has learned of a channel is kept."""
        stream = PeakStream(self, rows)
        taken = 0
        for stretch in stretches:
            for first, stop in pairwise(self.part_edges(rows, stretch.samples)):
                finished = stream.advance(*stretch.read(first, stop), last=stop == stretch.samples)
                for events in finished:
                    events[:, table.ONSET] += stretch.onset - taken / self.sfreq
                onset = stretch.onset + first / self.sfreq
                yield SearchedPart(finished, stream.latest_verdicts, onset, stop - first)
            taken += stretch.samples


class PeakStream:
    """Detects in whole blocks, counted from the first sample, so that chunking cannot matter."""

    def __init__(self, method: PeakMethod, rows: int, count_peaks: bool = False) -> None:
        self._sfreq = method.sfreq
        self._block = quality.block_length(method.sfreq)
        self._channels = [_Channel(method, count_peaks) for _ in range(rows)]
        self._held = np.empty((rows, 0))

    @property
    def tallies(self) -> Array:
        """(rows, verdicts): the samples so far."""
        return np.array([channel.tally for channel in self._channels])

    @property
    def latest_verdicts(self) -> Array:
        """(rows, blocks): the quality verdicts on the samples of the latest `advance`."""
        return np.array([np.concatenate(channel.verdicts) for channel in self._channels])

    @property
    def single_peaks(self) -> Array:
        """The number of single peaks in each of `PERIOD_BINS`, over all rows."""
        return np.sum([channel.single_peaks for channel in self._channels], axis=0)

    def advance(
        self, signals: Array, verdicts: Array | None = None, last: bool = False
    ) -> list[Array]:
        """Return each row's finished events. With `verdicts`, `signals` must be whole blocks."""
        if self._held.size:
            signals = np.hstack([self._held, signals])
        whole = signals.shape[1] if last else signals.shape[1] // self._block * self._block
        self._held = signals[:, whole:].copy()
        known_faults = (
            quality.silent_blocks(signals[:, :whole], self._sfreq) if verdicts is None else verdicts
        )

        def advance(row: int) -> Array:
            return self._channels[row].advance(signals[row, :whole], known_faults[row], last)

        rows = range(len(signals))
        if whole > _MIN_SAMPLES_FOR_THREADS:
            return in_parallel(advance, rows)
        return list(map(advance, rows))


class _Channel:
    def __init__(self, method: PeakMethod, count_peaks: bool) -> None:
        self._method = method
        self._block = quality.block_length(method.sfreq)
        self._check = quality.BlockCheck(method.sfreq)
        self._search = _search_for(method)
        self._began: int | None = None
        """The first sample of the run of valid blocks that is being searched."""
        self._taken = 0
        self.verdicts: list[Array] = []
        self.tally = np.zeros(quality.VALID + 1, dtype=int)
        self.single_peaks = np.zeros(len(PERIOD_BINS) - 1)
        self._count_peaks = count_peaks

    def advance(self, signal: Array, known_faults: Array, last: bool) -> Array:
        block = self._block
        finished = [table.no_events()]
        self.verdicts = []
        size = max(_BATCH_SAMPLES // block, 1) * block  # Memory does not grow with a chunk.
        for first in range(0, len(signal), size):
            batch = np.require(signal[first : first + size], float, ["C", "W"])
            verdicts, sds = self._check(batch)
            verdicts = np.minimum(verdicts, known_faults[first // block :][: len(verdicts)])
            self.verdicts.append(verdicts)
            self.tally += tally(verdicts, block, len(batch))
            valid = verdicts == quality.VALID
            changes = [] if valid.all() else (np.flatnonzero(np.diff(valid)) + 1).tolist()
            for begin, end in pairwise([0, *changes, len(valid)]):
                run = batch[begin * block : end * block]
                finished.append(
                    self._search_run(run, sds[begin:end]) if valid[begin] else self._end_run()
                )
                self._taken += len(run)
        if last:
            finished.append(self._end_run())
        return np.concatenate(finished)

    def _search_run(self, signal: Array, sds: Array) -> Array:
        self._began = self._taken if self._began is None else self._began
        return self._in_band(self._search.advance(signal, sds), self._began)

    def _end_run(self) -> Array:
        began, self._began = self._began, None
        return table.no_events() if began is None else self._in_band(self._search.end(), began)

    def _in_band(self, events: Array, began: int) -> Array:
        """Also count the single peaks, and put the events on the stream's clock."""
        if self._count_peaks:
            self.single_peaks += np.histogram(1 / self._search.periods, PERIOD_BINS)[0]
        events[:, table.ONSET] += began / self._method.sfreq
        (low, high), hz = self._method.band, events[:, table.FREQUENCY]
        return events[(low <= hz) & (hz <= high)]


def _search_for(method: PeakMethod) -> LevelSearch | RawPeakSearch:
    sfreq, threshold = method.sfreq, method.threshold
    if method.published:
        return RawPeakSearch(sfreq, method.band, threshold, method.tolerance, method.min_cycles)
    rules = trains.TrainCriteria(
        float(method.tolerance),
        float(method.regularity),
        float(method.min_cycles),
        float(method.excess),
        bool(method.fixed_levels),
        bool(method.long_trains),
    )
    # The default's levels are always searched, so that a band only selects among the events.
    (low, high), (slowest, fastest) = method.band, method.default_band(sfreq)
    fastest = min(fastest, sfreq / method.SAMPLES_IN_A_CYCLE) if method.fixed_levels else fastest
    band = min(low, slowest), max(high, fastest)
    return LevelSearch(sfreq, band, threshold, rules, method.nesting, method.gain_steps)
