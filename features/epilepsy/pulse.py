"""Channels whose spikes keep a pulse. A heartbeat and its T wave have a spike-and-wave's shape."""

import numpy as np

from features.arrays import Array
from features.epilepsy.rates import Census

_PERIODS = np.geomspace(0.45, 1.5, 120)[:, np.newaxis]
_AT_ONCE, _MOST_BEATS, _STANDS_OUT, _TOGETHER = 40, 4.5, 3.8, 0.04


def pulsing(census: Census) -> list[int]:
    """Return the channels that keep a pulse, and those that mostly fire with them."""
    rows, peaks = census.rows, census.events["peak_time"].to_numpy()
    times = {row: np.sort(peaks[rows == row]) for row in np.unique(rows).tolist()}
    leaders = [row for row, own in times.items() if _keeps_a_pulse(own)]
    beats = np.sort(peaks[np.isin(rows, leaders)])

    def share(own: Array) -> float:
        first, last = (np.searchsorted(beats, own + sign * _TOGETHER) for sign in (-1, 1))
        return float(np.mean(last > first))

    return [row for row, own in times.items() if share(own) > 0.5]


def _keeps_a_pulse(times: Array) -> bool:
    """Beats are missed, so intervals are whole numbers of a period, which drifts over a night."""
    steady = []
    for intervals in np.array_split(np.diff(times), max(len(times) // _AT_ONCE, 1)):
        beats = intervals / _PERIODS
        telling = (beats > 0.5) & (beats < _MOST_BEATS)
        fit = np.sum(np.cos(2 * np.pi * beats) * telling, axis=1)
        steady.append((fit / np.sqrt(np.maximum(telling.sum(axis=1), 1) / 2)).max() > _STANDS_OUT)
    return bool(np.mean(steady) >= 0.5)
