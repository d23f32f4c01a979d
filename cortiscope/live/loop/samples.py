"""The stream as a protocol's rules get it: cut at each tick, filtered, and checked for faults."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

from cortiscope.io.recording import Recording, refuse_bad_channels
from cortiscope.io.wording import listed
from cortiscope.live.blocks import Block
from cortiscope.studies.montage import scalp_electrodes
from decoders.preprocessing import DEFAULT_DESIGN
from features import quality
from features.arrays import Array
from features.errors import InputError
from features.excursions import ExcursionGuard

TICK_SECONDS = 0.1
"""The seconds between checks that look back over a window. They are counted in samples from the
last break, so it does not matter how the samples arrive."""
ROUNDING_SECONDS = 2e-6
"""Times may have been rounded to the microsecond."""
HIGHPASS_HZ = 0.5
_QUALITY_WINDOW_SECONDS = 0.5


class Status(IntEnum):
    """Why a rule is silent at a sample, or `READY` if it may fire. Of several, the lowest counts.

    reports/loop/page.py has a phrase for each.
    """

    MISSING = 0
    FLAT = 1
    CLIPPED = 2
    MARKED = 3
    ARTEFACT = 4
    SETTLING = 5
    UNFITTED = 6
    UNPREDICTED = 7
    UNMET = 8
    UNHELD = 9
    GATED = 10
    LATE = 11
    REFRACTORY = 12
    CAPPED = 13
    READY = 14


class Chunk(NamedTuple):
    """Samples within one tick and one block of the experiment."""

    samples: Array
    times: Array
    ages: Array
    """How old each sample was by the time that it was taken up."""
    marked: Array
    after_break: bool
    """Whether it starts an unbroken run."""
    ends_tick: bool
    """Whether its last sample completes a period of `TICK_SECONDS`."""
    baseline: str | None = None
    """The name of the protocol's block that it lies in, if that is a baseline."""
    predictions: Mapping[str, pd.DataFrame] = {}
    """By predictor, the windows that the same block of the stream completed."""


class Measurement(NamedTuple):
    """A measure at each sample of a chunk."""

    values: Array
    status: Array
    """`READY` where it can be trusted."""


class RunLength:
    """Counts for how many samples in a row a condition has held, along the last axis."""

    def __init__(self) -> None:
        self._before: Array | int = 0

    def __call__(self, condition: Array, after_break: bool) -> Array:
        indices = np.arange(condition.shape[-1])
        before = 0 if after_break else self._before
        counts = indices - np.maximum.accumulate(np.where(condition, -1 - before, indices), axis=-1)
        self._before = counts[..., -1:]
        return np.asarray(counts)


class Chunker:
    """Cuts blocks of the stream at each tick."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._tick = max(round(TICK_SECONDS * sfreq), 1)
        self._samples_since_break = 0

    def __call__(self, block: Block, edges: Iterable[float] = ()) -> Iterator[Chunk]:
        """`edges` are further times at which to cut."""
        count = block.samples.shape[1]
        times = block.onset + np.arange(count) / self._sfreq
        # Where nothing waits on the clock, the size of a block says nothing of its samples' age.
        ages = block.late + times[-1] - times if block.late > 0 else np.zeros(count)
        marked = np.zeros(count, bool) if block.marked is None else block.marked.astype(bool)
        before = 0 if block.after_break else self._samples_since_break
        self._samples_since_break = before + count
        ticks = range(-before % self._tick, count, self._tick)
        cuts = {0, count, *ticks, *np.searchsorted(times + ROUNDING_SECONDS, list(edges)).tolist()}
        for first, stop in pairwise(sorted(cuts)):
            span = slice(first, stop)
            after_break = before + first == 0
            ends = (before + stop) % self._tick == 0
            yield Chunk(
                block.samples[:, span], times[span], ages[span], marked[span], after_break, ends
            )


class RecentSamples:
    """The latest samples of some rows."""

    def __init__(self, rows: int, length: int) -> None:
        self.length = length
        self._store = np.empty((rows, 2 * length))
        self._stop = 0

    def clear(self) -> None:
        self._stop = 0

    def add(self, chunk: Array) -> None:
        chunk = chunk[:, -self.length :]
        if self._stop + chunk.shape[1] > 2 * self.length:
            self._store[:, : self.length], self._stop = self.samples, self.length
        self._store[:, self._stop : self._stop + chunk.shape[1]] = chunk
        self._stop += chunk.shape[1]

    @property
    def samples(self) -> Array:
        return self._store[:, max(self._stop - self.length, 0) : self._stop]


_STATUS_OF_FAULT = np.array(
    [*(Status[name.upper()] for name in quality.VERDICT_NAMES[:-1]), Status.READY]
)


def brain_channels(recording: Recording) -> list[str]:
    if not (picks := recording.brain_channels()):
        names = listed(recording.channel_names)
        raise InputError(f"{recording.name} has no usable brain channel among {names}. Name some.")
    return [recording.channels[pick].name for pick in picks]


class FilteredChunk(NamedTuple):
    raw: Array
    """With the last value held over missing ones, and the usual level over excursions."""
    filtered: Array
    status: Array


class FilteredChannels:
    """Some channels of the stream, filtered, with the status of each sample."""

    def __init__(
        self,
        recording: Recording,
        names: Sequence[str],
        highpass: float = HIGHPASS_HZ,
        notch: Sequence[float] = (),
        mixture: Array | None = None,
    ) -> None:
        """`mixture` weighs `names` into a signal that is checked too, since two bridged electrodes
        each look normal alone."""
        self.names, sfreq = list(names), recording.sfreq
        self._picks, self.matrix = recording.derivation(self.names)
        stored = [recording.channels[pick] for pick in self._picks]
        self.units = [stored[row].unit for row in np.abs(self.matrix).argmax(axis=1)]
        pairs = np.flatnonzero(np.count_nonzero(self.matrix, axis=1) > 1)
        self._pairs, self._sfreq = self.matrix[pairs], sfreq
        self._checked_names = [channel.name for channel in stored] + [
            self.names[row] for row in pairs
        ]
        self._checked_units = [channel.unit for channel in stored]
        self._checked_units += [self.units[row] for row in pairs]
        if mixture is not None and (mixed := mixture @ self.matrix).min() < 0 < mixed.max():
            self._pairs = np.vstack([self._pairs, mixed / np.abs(mixed).max()])
            self._checked_names.append(f"{listed(self.names, 3)} together")
            self._checked_units.append(self.units[0])
        refuse_bad_channels(recording.pick(self._picks), "the protocol")
        self._on_scalp = scalp_electrodes(stored)
        self.sections = DEFAULT_DESIGN.sections(sfreq, highpass, notch)
        self.faults = Counter[str]()
        """For each channel, at how many ticks it was at fault."""
        self._steady_state = signal.sosfilt_zi(self.sections)[:, np.newaxis]
        self._state = self._steady_state
        self._recent = RecentSamples(
            len(self._checked_names), max(round(_QUALITY_WINDOW_SECONDS * sfreq), 32)
        )
        self._stuck = RunLength()
        self._stuck_samples = quality.LIMITS.stuck_run(sfreq)
        self._window_status = Status.READY
        self._held = np.full((len(stored), 1), np.nan)

    def take(self, chunk: Chunk) -> FilteredChunk:
        samples = chunk.samples[self._picks].astype(float)
        samples[np.isinf(samples)] = np.nan
        status = self._sample_status(samples, chunk)
        unstarted = chunk.after_break or bool(np.isnan(self._held).any())
        samples = self._hold_over_missing(samples, chunk.after_break)
        # The filters start from the first whole sample, as if it had always been there.
        first = int(np.isnan(samples).any(axis=0).sum()) if unstarted else 0
        if first < samples.shape[1]:
            if unstarted:
                self._guard = ExcursionGuard(self._on_scalp, self._sfreq, samples[:, [first]])
            samples[:, first:], replaced = self._guard.push(samples[:, first:])
            excursions = first + np.flatnonzero(replaced.any(axis=0))
            status[excursions] = np.minimum(status[excursions], Status.ARTEFACT)
        raw = self.matrix @ samples
        filtered = np.zeros(raw.shape)
        if first < raw.shape[1]:
            state = self._steady_state * raw[:, first, np.newaxis] if unstarted else self._state
            filtered[:, first:], self._state = signal.sosfilt(
                self.sections, raw[:, first:], zi=state
            )
        return FilteredChunk(raw, filtered, status)

    def _sample_status(self, samples: Array, chunk: Chunk) -> Array:
        """A fault of one sample counts at once, and one of a whole window from the next tick on."""
        if chunk.after_break:
            self._recent.clear()
            self._window_status = Status.READY
        checked = samples
        if len(self._pairs):
            checked = np.vstack([samples, self._pairs @ np.where(np.isnan(samples), 0, samples)])
        last = self._recent.samples[:, -1:]
        before = np.hstack([last if last.size else np.full((len(checked), 1), np.nan), checked])
        stuck = (
            self._stuck(checked == before[:, :-1], chunk.after_break).max(axis=0)
            >= self._stuck_samples
        )
        status = np.where(
            chunk.marked, min(Status.MARKED, self._window_status), self._window_status
        )
        status[stuck] = np.minimum(status[stuck], Status.FLAT)
        status[~np.isfinite(samples).all(axis=0)] = Status.MISSING
        self._recent.add(checked)
        if chunk.ends_tick and self._recent.samples.shape[1] == self._recent.length:
            faults = quality.channel_faults(self._recent.samples, self._sfreq, self._checked_units)
            self._window_status = _STATUS_OF_FAULT[faults.min()]
            self.faults.update(
                self._checked_names[row]
                for row in np.flatnonzero(_STATUS_OF_FAULT[faults] < Status.READY)
            )
        return status

    def _hold_over_missing(self, samples: Array, after_break: bool) -> Array:
        """Hold the last value over missing samples, which would stay in the filters for ever."""
        if after_break:
            self._held = np.full(self._held.shape, np.nan)
        if not (present := np.isfinite(samples)).all():
            latest = np.maximum.accumulate(present * np.arange(1, samples.shape[1] + 1), axis=1)
            samples = np.take_along_axis(np.hstack([self._held, samples]), latest, axis=1)
        self._held = samples[:, -1:].copy()
        return samples


class ArtefactRejector:
    """Rejects what is too large, and keeps silence for a while after any fault or break."""

    def __init__(self, sfreq: float, seconds: float, limits: Array | float | None) -> None:
        self.limits = np.inf if limits is None else limits
        self._length = round(seconds * sfreq)
        self._valid = RunLength()

    def __call__(self, filtered: Array, status: Array, after_break: bool) -> Array:
        large = (np.abs(filtered) > self.limits).any(axis=0)
        status = np.where(large, np.minimum(status, Status.ARTEFACT), status)
        valid = status == Status.READY
        status[valid & (self._valid(valid, after_break) <= self._length)] = Status.SETTLING
        return status
