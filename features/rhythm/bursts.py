"""Bursts of a rhythm: the stretches in which its envelope stays above a threshold."""

from typing import NamedTuple

import numpy as np

from features.arrays import Array
from features.rhythm.hindsight import Course


class Bursts(NamedTuple):
    onsets: Array
    durations: Array
    amplitudes: Array
    """The envelope's peak in each."""


def find_bursts(course: Course, threshold: float) -> Bursts:
    """Return those of one cycle or more. One that bad signal or a break cuts short is left out."""
    envelope, times = np.abs(course.values).astype(float), course.times
    envelope[1:][np.diff(times) > 1.5 * course.step] = np.nan
    edges = np.diff(envelope > threshold, prepend=False, append=False)
    first, stop = np.flatnonzero(edges).reshape(-1, 2).T
    known = np.r_[False, np.isfinite(envelope), False]
    whole = known[first] & known[stop + 1]
    first, stop = first[whole], stop[whole]

    def crossing(after: Array) -> Array:
        share = (envelope[after] - threshold) / (envelope[after] - envelope[after - 1])
        return np.asarray(times[after] - share * course.step)

    onsets, durations = crossing(first), crossing(stop) - crossing(first)
    peaks = np.array([envelope[a:b].max() for a, b in zip(first, stop, strict=True)])
    lasting = durations * course.centre >= 1
    return Bursts(onsets[lasting], durations[lasting], peaks[lasting])
