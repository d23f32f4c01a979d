"""Which windows follow which. They are in order of time within each recording."""

import numpy as np

from decoders.folds import Layout
from features.arrays import Array


def unbroken(layout: Layout, hop: float) -> Array:
    """Return the lengths of the runs of windows that follow each other by one hop."""
    broken = (np.abs(np.diff(layout.stop) - hop) > hop / 2) | _parted(layout)
    return np.diff(np.flatnonzero(np.r_[True, broken, True]))


def chopped(lengths: Array, longest: int) -> Array:
    pieces = ([longest] * (length // longest) + [length % longest] for length in lengths.tolist())
    return np.array([piece for run in pieces for piece in run if piece])


def pairs_apart(layout: Layout, seconds: float) -> Array:
    """Return (2, pairs): windows, and the first in their recording to come `seconds` later."""
    passage = np.r_[0, np.cumsum(_parted(layout) | (np.diff(layout.stop) <= 0))]
    clock = layout.stop + passage * (np.ptp(layout.stop) + 2 * seconds)
    later = np.searchsorted(clock, clock + 0.99 * seconds)
    first = np.flatnonzero(later < len(clock))
    first = first[passage[later[first]] == passage[first]]
    return np.array([first, later[first]])


def _parted(layout: Layout) -> Array:
    return (np.diff(layout.recording) != 0) | (np.diff(layout.subject) != 0)


def by_recording(layout: Layout) -> list[Array]:
    """Return the windows of one recording after another."""
    return np.split(np.arange(len(layout.stop)), np.flatnonzero(_parted(layout)) + 1)
