"""Pairs of coupled sources, at any phase lag, from one cross-spectrum."""

from typing import Any, NamedTuple

import numpy as np

from features.arrays import Array
from features.errors import InputError
from features.sources.checks import check_count, checked_gain, checked_matrix
from features.sources.network_doubts import ranked
from features.sources.pair_scan import PairScan
from features.sources.sensors import seen_by, virtual_sensors

_SHARE, _MOST_SENSORS, _FEWEST_SENSORS = 0.9999, 50, 4


class Link(NamedTuple):
    i: int
    j: int
    score: float


def psiicos(gain: Any, cross_spectrum: Any, count: int = 5) -> list[Link]:
    """Return `count` pairs of coupled sources as (i, j, score) rows, best first, with i < j.

    `gain` is (channels, sources, orientations), and `cross_spectrum` is the (channels, channels)
    mean of x x^H in one band. Each pair is sought once those before it are projected away. The
    score, from 0 to 1, is how well the pair matches the cross-spectrum without its leakage,
    lowered if it looks like the remains of one source. Some pair is always best, even in noise:
    only trials can tell whether it is more than chance.
    """
    gain = checked_gain(gain)
    cross_spectrum = checked_matrix(cross_spectrum, len(gain), "cross_spectrum", True)
    check_count("count", count)
    sensors = sensors_for(gain, cross_spectrum)
    cross_spectrum = sensors @ cross_spectrum @ sensors.T
    if not np.trace(cross_spectrum).real > 0:
        raise InputError("cross_spectrum has no power where gain has any. Check the channels.")
    scan = PairScan(seen_by(sensors, gain), cross_spectrum)
    return [Link(*own.pair.sources, own.score) for own in ranked(scan, cross_spectrum, count)]


def sensors_for(gain: Array, cross_spectrum: Array | None, whitened: bool = False) -> Array:
    """Return the virtual sensors of a scan, or refuse too few."""
    sensors = virtual_sensors(gain, cross_spectrum, _SHARE, _MOST_SENSORS, whitened)
    if len(sensors) < _FEWEST_SENSORS:
        raise InputError(
            f"A scan of pairs needs at least {_FEWEST_SENSORS} independent channels, and these "
            f"have {len(sensors)}. Use more channels."
        )
    return sensors
