"""Which windows follow which. They are in order of time within each recording."""

import numpy as np

from decoders.folds import WindowMetadata
from features.arrays import Array


def unbroken(metadata: WindowMetadata, hop: float) -> Array:
    """Return the lengths of the runs of windows that follow each other by one hop."""
    broken = (np.abs(np.diff(metadata.stop) - hop) > hop / 2) | _parted(metadata)
    return np.diff(np.flatnonzero(np.r_[True, broken, True]))


def chopped(lengths: Array, longest: int) -> Array:
    pieces = ([longest] * (length // longest) + [length % longest] for length in lengths.tolist())
    return np.array([piece for run in pieces for piece in run if piece])


def pairs_apart(metadata: WindowMetadata, seconds: float) -> Array:
    """Return (2, pairs): windows, and the first in their recording to come `seconds` later."""
    run = np.r_[0, np.cumsum(_parted(metadata) | (np.diff(metadata.stop) <= 0))]
    clock = metadata.stop + run * (np.ptp(metadata.stop) + 2 * seconds)
    later = np.searchsorted(clock, clock + 0.99 * seconds)
    first = np.flatnonzero(later < len(clock))
    first = first[run[later[first]] == run[first]]
    return np.array([first, later[first]])


def _parted(metadata: WindowMetadata) -> Array:
    return (np.diff(metadata.recording) != 0) | (np.diff(metadata.subject) != 0)


def by_recording(metadata: WindowMetadata) -> list[Array]:
    """Return the windows of one recording after another."""
    return np.split(np.arange(len(metadata.stop)), np.flatnonzero(_parted(metadata)) + 1)
