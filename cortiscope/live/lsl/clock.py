"""Telling lost samples from late ones as they arrive, by their timestamps.

As in `io.timeline`: take from each stamp the time at which its sample is due. What remains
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

_PATIENCE = 0.25
_PACKETS = 4
"""A late buffer must go on catching up within so many seconds of stamps, and so many packets."""
_LONGEST_PACKET = 0.25
_STRETCH = 1.0
_STRETCHES = 30
_EXACT = 0.1


class Run(NamedTuple):
    """Samples with no loss between them."""

    samples: Array
    stamp: float
    """Of the first, without its jitter."""
    jump: float
    """The seconds lost before it; below 0 if the clock was set back; 0 if there is no break."""


def first_pace(stamps: Array) -> StampTiming | None:
    """Return the pace of a stream's first stamps, if they have one.

    In so few, frequent losses would pass for jitter; but not if every step is whole periods.
    """
    if (period := float(np.median(np.diff(stamps)))) > 0:
        steps = np.diff(stamps) / period
        whole = np.round(steps)
        if whole.min() >= 1 and np.abs(steps - whole).max() < _EXACT / 10:
            period = float(stamps[-1] - stamps[0]) / whole.sum()
            return StampTiming(period, 0.0, 1, set((np.flatnonzero(whole > 1) + 1).tolist()))
    try:
        return estimate_timing(stamps, "", ())
    except InputError:
        return None


class Clock:
    def __init__(self, pace: StampTiming, stamps: Array) -> None:
        """`pace` is that of the first `stamps`, which are yet to be pushed."""
        self.period = pace.period
        self._spreads = deque([pace.jitter] * 3, maxlen=_STRETCHES)
        self._periods = deque([pace.period] * 3, maxlen=_STRETCHES)
        uneven = np.count_nonzero(np.abs(np.diff(stamps) / self.period - 1) > _EXACT)
        self._packet = min(len(stamps) * self.period / (uneven + 1), _LONGEST_PACKET)
        """The seconds of samples that share one reading of the clock."""
        self._tolerance = self._earliest = self._patience = 0.0
        self._tolerate()
        first = stamps[: min([pace.width, *pace.steps])]
        self._due = float(np.min(first - np.arange(len(first)) * self.period))
        """The earliest stamp that the next sample would have."""
        self._held: tuple[Array, Array] | None = None
        self._counted, self._least, self._most, self._followed = 0, np.inf, -np.inf, False

    def push(self, samples: Array, stamps: Array) -> list[Run]:
        if self._held:
            samples, stamps = np.hstack([self._held[0], samples]), np.r_[self._held[1], stamps]
        return self._sorted(samples, stamps, final=False)

    def flush(self) -> list[Run]:
        """Give up waiting: a jump that has not been caught up is a break."""
        return self._sorted(*self._held, final=True) if self._held else []

    def _sorted(self, samples: Array, stamps: Array, final: bool) -> list[Run]:
        runs, jump, self._held = [], 0.0, None
        while len(stamps):
            rest = stamps - self._due - np.arange(len(stamps)) * self.period
            # A stretch at a time, since a long backlog would drift beyond the tolerance.
            count = max(round(_STRETCH / self.period) - self._counted, 1)
            usual = (-self._earliest <= rest) & (rest <= self._tolerance)
            if usual[0] or jump:
                strays = np.flatnonzero(~usual[1:count])
                count = int(strays[0]) + 1 if len(strays) else min(count, len(stamps))
            else:
                watched = self._watched(stamps, rest)
                if usual[:watched].any():
                    count = int(usual.argmax())
                elif watched is None and not final:
                    self._held = samples, stamps
                    break
                else:
                    jump = self._level(stamps[:watched], rest[:watched])
                    self._due += jump
                    self._restart()
                    continue
            runs.append(Run(samples[:, :count], self._due, jump))
            self._follow(rest[:count], usual[:count])
            samples, stamps, jump = samples[:, count:], stamps[count:], 0.0
        return runs

    def _watched(self, stamps: Array, rest: Array) -> int | None:
        """Return after how many samples a jump has stopped shrinking, if it has."""
        steps = np.ceil(np.minimum.accumulate(np.abs(rest)) / self._tolerance)
        places = np.arange(len(rest))
        gained = np.maximum.accumulate(places * (np.diff(steps, prepend=np.inf) < 0))
        # Either measure of time may fail: stamps can freeze, and a second gap can follow.
        over = np.abs(stamps - stamps[gained]) > self._patience
        over |= (places - gained) * self.period > 4 * self._patience
        return int(over.argmax()) if over.any() else None

    def _level(self, stamps: Array, rest: Array) -> float:
        """Return the size of a jump: the least that remains of it, before any further one."""
        further = np.flatnonzero(np.abs(np.diff(stamps) - self.period) > self._tolerance)
        back = further[np.diff(stamps)[further] < -abs(rest[0]) - self._tolerance]
        level = float(rest[: back[0] + 1 if len(back) else None].min())
        return level if abs(level) > self._tolerance else float(rest[0])

    def _follow(self, rest: Array, usual: Array) -> None:
        """Go with the earliest stamps of each stretch, since two clocks never quite agree."""
        self._due += len(rest) * self.period
        self._counted += len(rest)
        if usual.any():
            self._least = min(self._least, float(rest[usual].min()))
            self._most = max(self._most, float(rest[usual].max()))
        if not usual.all():
            self._most = max(self._most, 2 * self._tolerance)
        if self._counted * self.period < _STRETCH - self.period / 2:
            return
        if np.isfinite(self._least):
            self._due += self._least
            self._spreads.append(self._most - self._least)
            if self._followed:
                self._periods.append(
                    max(self.period + self._least / self._counted, self.period / 2)
                )
            self.period = median(self._periods)
            self._tolerate()
        self._restart(followed=True)

    def _restart(self, followed: bool = False) -> None:
        self._counted, self._least, self._most, self._followed = 0, np.inf, -np.inf, followed

    def _tolerate(self) -> None:
        """What is lost is mostly whole packets, and an early stamp is no sign of a loss."""
        self._tolerance = self._earliest = self.period / 2
        self._patience = _PATIENCE
        if (spread := median(self._spreads)) >= _EXACT * self.period:
            self._tolerance = max(
                self._tolerance, 1.5 * spread, MAX_STALL_SECONDS, self._packet / 2
            )
            self._earliest = max(2 * self._tolerance, _PATIENCE)
            self._patience = max(self._earliest, _PACKETS * self._packet)
