"""The stream as the parts of an experiment get it, and why a rule may be silent."""

from collections.abc import Iterable, Iterator, Mapping
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from cortiscope.live.contract import Block
from features.arrays import Array

TICK = 0.1
"""The seconds between checks that look back over a window. They are counted in samples from the
last break, so it does not matter how the samples arrive."""
SLACK = 2e-6
"""Times may have been rounded to the microsecond."""


def tick_length(sfreq: float) -> int:
    return max(round(TICK * sfreq), 1)


class Why(IntEnum):
    """Where several apply, the first counts."""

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
    why: Array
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
            own, fresh = slice(first, stop), before + first == 0
            ends = (before + stop) % self._tick == 0
            yield Piece(block.samples[:, own], times[own], waits[own], marked[own], fresh, ends)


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
