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
from cortiscope.studies.windower import scalp_electrodes
from decoders.preprocessing import DEFAULT_DESIGN
from features import quality
from features.arrays import Array
from features.errors import InputError
from features.excursions import ExcursionGuard

TICK = 0.1
"""The seconds between checks that look back over a window. They are counted in samples from the
last break, so it does not matter how the samples arrive."""
SLACK = 2e-6
"""Times may have been rounded to the microsecond."""
HIGHPASS = 0.5
_CHECKED_SECONDS = 0.5


def tick_length(sfreq: float) -> int:
    return max(round(TICK * sfreq), 1)


class Status(IntEnum):
    """Why a rule is silent at a sample, or that it may fire. Of several, the lowest counts."""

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


class Piece(NamedTuple):
    """Samples within one tick and one block of the experiment."""

    samples: Array
    times: Array
    waits: Array
    """How old each sample was by the time that it was taken up."""
    marked: Array
    fresh: bool
    """Whether it starts an unbroken run."""
    ticks: bool
    """Whether it ends a tick."""
    baseline: str | None = None
    """The name of its block, if it is to be fitted on."""
    predictions: Mapping[str, pd.DataFrame] = {}
    """Those that came with the samples around it."""


class Reading(NamedTuple):
    """A measure at each sample of a piece."""

    values: Array
    status: Array
    """`READY` where it can be trusted."""


class Streak:
    """Counts for how many samples something has been so, along the last axis."""

    def __init__(self) -> None:
        self._before: Array | int = 0

    def __call__(self, holds: Array, fresh: bool) -> Array:
        places, before = np.arange(holds.shape[-1]), 0 if fresh else self._before
        counts = places - np.maximum.accumulate(np.where(holds, -1 - before, places), axis=-1)
        self._before = counts[..., -1:]
        return np.asarray(counts)


class Cutter:
    """Cuts blocks of the stream at each tick."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq, self._tick, self._taken = sfreq, tick_length(sfreq), 0

    def __call__(self, block: Block, edges: Iterable[float] = ()) -> Iterator[Piece]:
        """`edges` are further times at which to cut."""
        count = block.samples.shape[1]
        times = block.onset + np.arange(count) / self._sfreq
        # Where nothing waits on the clock, the size of a block says nothing of its samples' age.
        waits = block.late + times[-1] - times if block.late > 0 else np.zeros(count)
        marked = np.zeros(count, bool) if block.marked is None else block.marked.astype(bool)
        before = 0 if block.after_break else self._taken
        self._taken = before + count
        ticks = range(-before % self._tick, count, self._tick)
        cuts = {0, count, *ticks, *np.searchsorted(times + SLACK, list(edges)).tolist()}
        for first, stop in pairwise(sorted(cuts)):
            span, fresh = slice(first, stop), before + first == 0
            ends = (before + stop) % self._tick == 0
            yield Piece(block.samples[:, span], times[span], waits[span], marked[span], fresh, ends)


class Recent:
    """The latest samples of some rows."""

    def __init__(self, rows: int, length: int) -> None:
        self.length, self._store, self._stop = length, np.empty((rows, 2 * length)), 0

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
        raise InputError(f"{recording.name} has no sound brain channel among {names}. Name some.")
    return [recording.channels[pick].name for pick in picks]


class Filtered(NamedTuple):
    raw: Array
    """With the last value held over missing ones, and the usual level over excursions."""
    filtered: Array
    status: Array


class Electrodes:
    """Some channels of the stream, filtered, with the status of each sample."""

    def __init__(
        self,
        recording: Recording,
        names: Sequence[str],
        highpass: float = HIGHPASS,
        notch: Sequence[float] = (),
        mixture: Array | None = None,
    ) -> None:
        """A `mixture` of the names is watched too: bridged electrodes each look well alone."""
        self.names, sfreq = list(names), recording.sfreq
        self._picks, self.matrix = recording.derivation(self.names)
        stored = [recording.channels[pick] for pick in self._picks]
        self.units = [stored[row].unit for row in np.abs(self.matrix).argmax(axis=1)]
        pairs = np.flatnonzero(np.count_nonzero(self.matrix, axis=1) > 1)
        self._pairs, self._sfreq = self.matrix[pairs], sfreq
        self._watched = [channel.name for channel in stored] + [self.names[row] for row in pairs]
        self._watched_units = [channel.unit for channel in stored] + [
            self.units[row] for row in pairs
        ]
        if mixture is not None and (mixed := mixture @ self.matrix).min() < 0 < mixed.max():
            self._pairs = np.vstack([self._pairs, mixed / np.abs(mixed).max()])
            self._watched.append(f"{listed(self.names, 3)} together")
            self._watched_units.append(self.units[0])
        refuse_bad_channels(recording.pick(self._picks), "the protocol")
        self._on_scalp = scalp_electrodes(stored)
        self.sections = DEFAULT_DESIGN.sections(sfreq, highpass, notch)
        self.faults = Counter[str]()
        """For each channel, at how many ticks it was at fault."""
        self._steady = signal.sosfilt_zi(self.sections)[:, np.newaxis]
        self._state = self._steady
        self._recent = Recent(len(self._watched), max(round(_CHECKED_SECONDS * sfreq), 32))
        self._stuck, self._longest = Streak(), quality.LIMITS.stuck_run(sfreq)
        self._window_status, self._held = Status.READY, np.full((len(stored), 1), np.nan)

    def take(self, piece: Piece) -> Filtered:
        samples = piece.samples[self._picks].astype(float)
        samples[np.isinf(samples)] = np.nan
        status = self._status_of(samples, piece)
        unstarted = piece.fresh or bool(np.isnan(self._held).any())
        samples = self._bridged(samples, piece.fresh)
        # The filters start from the first whole sample, as if it had always been there.
        first = int(np.isnan(samples).any(axis=0).sum()) if unstarted else 0
        if first < samples.shape[1]:
            if unstarted:
                self._guard = ExcursionGuard(self._on_scalp, self._sfreq, samples[:, [first]])
            samples[:, first:], replaced = self._guard.push(samples[:, first:])
            spoilt = first + np.flatnonzero(replaced.any(axis=0))
            status[spoilt] = np.minimum(status[spoilt], Status.ARTEFACT)
        raw = self.matrix @ samples
        filtered = np.zeros(raw.shape)
        if first < raw.shape[1]:
            state = self._steady * raw[:, first, np.newaxis] if unstarted else self._state
            filtered[:, first:], self._state = signal.sosfilt(
                self.sections, raw[:, first:], zi=state
            )
        return Filtered(raw, filtered, status)

    def _status_of(self, samples: Array, piece: Piece) -> Array:
        """What one sample shows counts at once, and what takes a window from the next tick."""
        if piece.fresh:
            self._recent.clear()
            self._window_status = Status.READY
        watched = samples
        if len(self._pairs):
            watched = np.vstack([samples, self._pairs @ np.where(np.isnan(samples), 0, samples)])
        last = self._recent.samples[:, -1:]
        before = np.hstack([last if last.size else np.full((len(watched), 1), np.nan), watched])
        stuck = self._stuck(watched == before[:, :-1], piece.fresh).max(axis=0) >= self._longest
        status = np.where(
            piece.marked, min(Status.MARKED, self._window_status), self._window_status
        )
        status[stuck] = np.minimum(status[stuck], Status.FLAT)
        status[~np.isfinite(samples).all(axis=0)] = Status.MISSING
        self._recent.add(watched)
        if piece.ticks and self._recent.samples.shape[1] == self._recent.length:
            faults = quality.channel_faults(self._recent.samples, self._sfreq, self._watched_units)
            self._window_status = _STATUS_OF_FAULT[faults.min()]
            self.faults.update(
                self._watched[i] for i in np.flatnonzero(_STATUS_OF_FAULT[faults] < Status.READY)
            )
        return status

    def _bridged(self, samples: Array, fresh: bool) -> Array:
        """Hold the last value over missing samples, which would stay in the filters for ever."""
        if fresh:
            self._held = np.full(self._held.shape, np.nan)
        if not (present := np.isfinite(samples)).all():
            latest = np.maximum.accumulate(present * np.arange(1, samples.shape[1] + 1), axis=1)
            samples = np.take_along_axis(np.hstack([self._held, samples]), latest, axis=1)
        self._held = samples[:, -1:].copy()
        return samples


class Settling:
    """Rejects what is too large, and keeps silence for a while after any fault or break."""

    def __init__(self, sfreq: float, seconds: float, limits: Array | float | None) -> None:
        self.limits = np.inf if limits is None else limits
        self._length, self._valid = round(seconds * sfreq), Streak()

    def __call__(self, filtered: Array, status: Array, fresh: bool) -> Array:
        large = (np.abs(filtered) > self.limits).any(axis=0)
        status = np.where(large, np.minimum(status, Status.ARTEFACT), status)
        valid = status == Status.READY
        status[valid & (self._valid(valid, fresh) <= self._length)] = Status.SETTLING
        return status
