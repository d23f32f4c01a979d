"""Measuring timestamps that may be rounded, jittered or late. They are only ever sliced.

Take from each stamp the time at which its sample is due. What remains wanders within the jitter,
and rises for a while when a buffer is late. Only lost samples raise it for good.
"""

from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from features.arrays import Array
from features.errors import InputError

_CHUNK = 2**18
HICCUP = 0.04
"""The seconds by which a computer that stamps samples may fall behind without losing any."""


class Pace(NamedTuple):
    period: float
    jitter: float
    width: int
    """How many neighbouring stamps outlast the rounding and the jitter."""
    steps: set[int]
    """The samples at which the stamps jump for good."""


def pace_of(stamps: Any, owner: object, breaks: Collection[int]) -> Pace | None:
    """Return None if the stamps never advance. `breaks` are samples known to follow a gap."""
    probe = _finite(stamps[:_CHUNK], owner)
    if np.ptp(probe) < 1e-9:
        return None
    if (period := rough_period(probe)) <= 0:
        raise InputError(f"{owner}: its times run backwards. Sort the samples by time.")
    per_stamp = len(probe) / (np.count_nonzero(np.diff(probe)) + 1)
    width = int(np.clip(min(max(1 / period, 4 * per_stamp), len(probe) / 4), 2, 2**14))
    for _ in range(2):  # The second round has the period without the gaps.
        jitter = _jitter(probe, period, width)
        least = HICCUP if jitter > period / 10 and not _only_rounded(probe, period) else 0.0
        steps = set(_steps(stamps, owner, period, max(jitter, period / 2, least), width))
        edges = sorted({0, len(stamps), *steps, *breaks})
        period = _fitted_period(stamps, edges, 2 * (jitter + period)) or period
    return Pace(period, jitter, width, steps)


def smoothed_stamp(stamps: Any, index: int, first: int, stop: int, period: float) -> float:
    """Return a sample's stamp without its jitter, from those of `first` up to `stop`."""
    return float(np.median(_rest(stamps, first, stop, period))) + index * period


def rough_period(stamps: Array) -> float:
    """Return the usual time per sample over stretches that outlast rounding, but not the gaps."""
    per_stamp = len(stamps) / (np.count_nonzero(np.diff(stamps)) + 1)
    lag = max(min(round(32 * per_stamp), len(stamps) // 8), min(round(per_stamp), len(stamps) - 1))
    spans = (stamps[lag:] - stamps[:-lag]) / lag
    return float(np.median(spans) or spans.mean())


def _finite(stamps: Any, owner: object) -> Array:
    stamps = np.asarray(stamps, dtype=float)
    if not (np.abs(stamps) < 1e30).all():
        raise InputError(f"{owner}: some of its times are missing. Fill them in, or export again.")
    return stamps


def _rest(stamps: Any, first: int, stop: int, period: float) -> Array:
    own = np.asarray(stamps[first:stop], dtype=float)
    return own - np.arange(first, first + len(own)) * period


def _jitter(stamps: Array, period: float, width: int) -> float:
    """Return the usual spread of the stamps about their due times, among `width` neighbours."""
    rest = _rest(stamps, 0, len(stamps) // width * width, period).reshape(-1, width)
    return float(np.percentile(np.ptp(rest, axis=1), 25))


def _only_rounded(stamps: Array, period: float) -> bool:
    """Rounding leaves two sizes of step."""
    _, counts = np.unique(np.round(np.diff(stamps) / period, 2), return_counts=True)
    return bool(np.sort(counts)[-2:].sum() > 0.98 * counts.sum())


def jumps(stamps: Any, period: float, tolerance: float) -> Iterator[tuple[int, float]]:
    """Yield each sample whose stamp is not `period` after the last, and by how much it is late."""
    for first in range(0, len(stamps) - 1, _CHUNK):
        late = np.diff(np.asarray(stamps[first : first + _CHUNK + 1], dtype=float)) - period
        for index in np.flatnonzero(~(np.abs(late) <= tolerance)).tolist():
            yield first + index + 1, float(late[index])


def _steps(
    stamps: Any, owner: object, period: float, tolerance: float, width: int
) -> Iterator[int]:
    """Yield the jumps that last. A stalled buffer catches up, and a misplaced stamp is alone."""
    last = 0
    for index, late in jumps(stamps, period, tolerance):
        _finite([late], owner)
        reach = int(min(1.5 * abs(late) / period, _CHUNK))
        if late > 0:
            before = _rest(stamps, max(index - width, last), index, period)
            # Only up to a reset of the clock, which would hide the gap.
            after = _rest(stamps, index, index + width + reach, period)
            resets = np.flatnonzero(np.diff(after) < -late - 2 * tolerance - period)
            after = after[: resets[0] + 1] if len(resets) else after
            lasting = after.min() - np.percentile(before, 10) > tolerance
        else:
            before = _rest(stamps, max(index - width - reach, last), index, period)
            after = _rest(stamps, index, index + width, period)
            lasting = late < -period - tolerance and np.median(after) < before.min() - tolerance
        if lasting:
            last = index
            yield index


def _fitted_period(stamps: Any, edges: list[int], spread: float) -> float:
    """Pool the time between the two ends of each segment. Averaging each end undoes rounding.

    Stamps beyond the usual `spread` are left out.
    """
    seconds = samples = 0.0
    for first, stop in pairwise(edges):
        if size := min((stop - first) // 2, 2**14):
            head, tail = (
                np.asarray(stamps[own : own + size], dtype=float) for own in (first, stop - size)
            )
            spans = tail - head
            usual = np.abs(spans - np.sort(spans)[size // 2]) <= spread
            seconds += size * float(np.mean(spans[usual]))
            samples += size * (stop - size - first)
    return max(seconds / samples, 0.0) if samples else 0.0
