"""Telling lost samples from late ones as they arrive, by their timestamps.

As in `io.timeline`: a sample's residual is its timestamp less the time at which it is due. That
wanders within the jitter, and rises for a while when a buffer is late. Only lost samples raise it
for good. Here the future is not known, so the samples after a jump are held until it is clear.
"""

from collections import deque
from statistics import median
from typing import NamedTuple

import numpy as np

from cortiscope.io.timeline import MAX_STALL_SECONDS, StampTiming, estimate_timing
from features.arrays import Array
from features.errors import InputError

# A late buffer must go on catching up within so many seconds of timestamps, and so many packets.
_CATCH_UP_SECONDS = 0.25
_CATCH_UP_PACKETS = 4
_MAX_PACKET_SECONDS = 0.25
# Drift and jitter are measured in stretches of this length, and the median of the last is used.
_STRETCH_SECONDS = 1.0
_STRETCHES_KEPT = 30
_EXACT_PERIODS = 0.1
"""Timestamps that stray by less than this share of a period have no jitter."""


class Run(NamedTuple):
    """Samples with no loss between them."""

    samples: Array
    stamp: float
    """The timestamp of the first sample, without its jitter."""
    jump: float
    """The seconds lost before it; below 0 if the clock was set back; 0 if there is no break."""


def first_pace(stamps: Array) -> StampTiming | None:
    """Return the period and jitter of a stream's first timestamps, or None if they are irregular.

    In so few, frequent losses would pass for jitter, unless every step is whole periods.
    """
    if (period := float(np.median(np.diff(stamps)))) > 0:
        steps = np.diff(stamps) / period
        whole = np.round(steps)
        if whole.min() >= 1 and np.abs(steps - whole).max() < _EXACT_PERIODS / 10:
            period = float(stamps[-1] - stamps[0]) / whole.sum()
            return StampTiming(period, 0.0, 1, set((np.flatnonzero(whole > 1) + 1).tolist()))
    try:
        return estimate_timing(stamps, "", ())
    except InputError:
        return None


class GapDetector:
    """Splits arriving samples into unbroken runs, while it follows the sender's clock drift."""

    _min_residual: float
    _max_residual: float
    _followed: bool

    def __init__(self, pace: StampTiming, stamps: Array) -> None:
        """`pace` is that of the first `stamps`, which are yet to be pushed."""
        self.period = pace.period
        self._spreads = deque([pace.jitter] * 3, maxlen=_STRETCHES_KEPT)
        self._periods = deque([pace.period] * 3, maxlen=_STRETCHES_KEPT)
        uneven = np.count_nonzero(np.abs(np.diff(stamps) / self.period - 1) > _EXACT_PERIODS)
        self._packet_seconds = min(len(stamps) * self.period / (uneven + 1), _MAX_PACKET_SECONDS)
        """The seconds of samples that share one reading of the clock."""
        self._tolerance = self._early_tolerance = self._catch_up_seconds = 0.0
        self._update_tolerances()
        first = stamps[: min([pace.width, *pace.steps])]
        self._due = float(np.min(first - np.arange(len(first)) * self.period))
        """The earliest stamp that the next sample would have."""
        self._held: tuple[Array, Array] | None = None
        self._start_stretch()

    def push(self, samples: Array, stamps: Array) -> list[Run]:
        if self._held:
            samples, stamps = np.hstack([self._held[0], samples]), np.r_[self._held[1], stamps]
        return self._split_into_runs(samples, stamps, final=False)

    def flush(self) -> list[Run]:
        """Give up waiting: a jump that has not been caught up is a break."""
        return self._split_into_runs(*self._held, final=True) if self._held else []

    def _split_into_runs(self, samples: Array, stamps: Array, final: bool) -> list[Run]:
        runs = []
        jump = 0.0
        self._held = None
        while len(stamps):
            residuals = stamps - self._due - np.arange(len(stamps)) * self.period
            # A stretch at a time, since a long backlog would drift beyond the tolerance.
            count = max(round(_STRETCH_SECONDS / self.period) - self._stretch_samples, 1)
            on_time = (-self._early_tolerance <= residuals) & (residuals <= self._tolerance)
            if on_time[0] or jump:
                strays = np.flatnonzero(~on_time[1:count])
                count = int(strays[0]) + 1 if len(strays) else min(count, len(stamps))
            else:
                settled = self._settled_after(stamps, residuals)
                if on_time[:settled].any():
                    count = int(on_time.argmax())
                elif settled is None and not final:
                    self._held = samples, stamps
                    break
                else:
                    jump = self._jump_size(stamps[:settled], residuals[:settled])
                    self._due += jump
                    self._start_stretch()
                    continue
            runs.append(Run(samples[:, :count], self._due, jump))
            self._track_drift(residuals[:count], on_time[:count])
            samples, stamps = samples[:, count:], stamps[count:]
            jump = 0.0
        return runs

    def _settled_after(self, stamps: Array, residuals: Array) -> int | None:
        """Return after how many samples a jump has stopped shrinking, if it has."""
        steps = np.ceil(np.minimum.accumulate(np.abs(residuals)) / self._tolerance)
        indices = np.arange(len(residuals))
        last_gain = np.maximum.accumulate(indices * (np.diff(steps, prepend=np.inf) < 0))
        # Either measure of time may fail: stamps can freeze, and a second gap can follow.
        over = np.abs(stamps - stamps[last_gain]) > self._catch_up_seconds
        over |= (indices - last_gain) * self.period > 4 * self._catch_up_seconds
        return int(over.argmax()) if over.any() else None

    def _jump_size(self, stamps: Array, residuals: Array) -> float:
        """Return the size of a jump: the least that remains of it, before any further one."""
        further = np.flatnonzero(np.abs(np.diff(stamps) - self.period) > self._tolerance)
        back = further[np.diff(stamps)[further] < -abs(residuals[0]) - self._tolerance]
        level = float(residuals[: back[0] + 1 if len(back) else None].min())
        return level if abs(level) > self._tolerance else float(residuals[0])

    def _track_drift(self, residuals: Array, on_time: Array) -> None:
        """Follow the clock drift by the earliest timestamps of each stretch, which lag least."""
        self._due += len(residuals) * self.period
        self._stretch_samples += len(residuals)
        if on_time.any():
            self._min_residual = min(self._min_residual, float(residuals[on_time].min()))
            self._max_residual = max(self._max_residual, float(residuals[on_time].max()))
        if not on_time.all():
            self._max_residual = max(self._max_residual, 2 * self._tolerance)
        if self._stretch_samples * self.period < _STRETCH_SECONDS - self.period / 2:
            return
        if np.isfinite(self._min_residual):
            self._due += self._min_residual
            self._spreads.append(self._max_residual - self._min_residual)
            if self._followed:
                self._periods.append(
                    max(self.period + self._min_residual / self._stretch_samples, self.period / 2)
                )
            self.period = median(self._periods)
            self._update_tolerances()
        self._start_stretch(followed=True)

    def _start_stretch(self, followed: bool = False) -> None:
        """`followed` says that it comes straight after a whole stretch, with no jump."""
        self._stretch_samples = 0
        self._min_residual, self._max_residual = np.inf, -np.inf
        self._followed = followed

    def _update_tolerances(self) -> None:
        """Losses are mostly of whole packets, and an early timestamp is no sign of one."""
        self._tolerance = self._early_tolerance = self.period / 2
        self._catch_up_seconds = _CATCH_UP_SECONDS
        if (spread := median(self._spreads)) >= _EXACT_PERIODS * self.period:
            self._tolerance = max(
                self._tolerance, 1.5 * spread, MAX_STALL_SECONDS, self._packet_seconds / 2
            )
            self._early_tolerance = max(2 * self._tolerance, _CATCH_UP_SECONDS)
            self._catch_up_seconds = max(
                self._early_tolerance, _CATCH_UP_PACKETS * self._packet_seconds
            )
