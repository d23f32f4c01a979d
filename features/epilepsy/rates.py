"""How often each channel has events, how sure that is, and whether they keep a pulse."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats

from features.arrays import Array

_PERIODS = np.geomspace(0.45, 1.5, 120)[:, np.newaxis]
_AT_ONCE = 40
_MOST_BEATS = 4.5
_STANDS_OUT = 3.8
_TOGETHER = 0.04


class Rates(NamedTuple):
    """For each channel, a minute. One that was never searched has NaN."""

    count: Array  # type: ignore[assignment]
    rate: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Census:
    """Events, and the time in which they were sought."""

    events: pd.DataFrame
    names: Sequence[str]
    seconds: Array
    """(channels, periods) that were searched."""
    edges: Array
    """Of the periods, in seconds."""

    def only(self, chosen: Array) -> Self:
        return replace(self, events=self.events[np.asarray(chosen, dtype=bool)])

    @property
    def rows(self) -> Array:
        return np.asarray(pd.Index(self.names).get_indexer(self.events["channel"]))

    @property
    def counts(self) -> Array:
        """(channels, periods)."""
        periods = np.searchsorted(self.edges[1:-1], self.events["onset"], "right")
        totals = np.zeros(self.seconds.shape)
        np.add.at(totals, (self.rows, periods), 1)
        return totals

    @property
    def over_time(self) -> Array:
        return 60 * self.counts / np.where(self.seconds > 0, self.seconds, np.nan)

    def rates(self) -> Rates:
        """The 95% interval is Poisson's, widened by as much as the periods scatter beyond that."""
        counts, seconds = self.counts, self.seconds.sum(axis=1)
        total, minutes = counts.sum(axis=1), np.where(seconds > 0, seconds / 60, np.nan)
        expected = np.nan_to_num(total / minutes)[:, np.newaxis] * self.seconds / 60
        pearson = ((counts - expected) ** 2 / np.where(expected > 0, expected, np.inf)).sum(axis=1)
        scatter = np.maximum(pearson / np.maximum((self.seconds > 0).sum(axis=1) - 1, 1), 1)
        low = np.nan_to_num(stats.gamma.ppf(0.025, total / scatter)) * scatter
        high = stats.gamma.ppf(0.975, total / scatter + 1) * scatter
        return Rates(total.astype(int), total / minutes, low / minutes, high / minutes)

    def halves_agree(self) -> float:
        """Return Spearman's correlation of the channels' rates in the first and second half."""
        middle = self.seconds.shape[1] // 2
        counts, seconds = (
            np.add.reduceat(table, [0, middle], 1) for table in (self.counts, self.seconds)
        )
        live = (seconds > 0).all(axis=1)
        rates = counts[live] / seconds[live]
        if not middle or len(rates) < 4 or not np.ptp(rates, axis=0).all():
            return np.nan
        return float(stats.spearmanr(*rates.T).statistic)

    def leading_share(self, leaders: int) -> Array:
        """Return the share of the periods with any event in which each channel was a leader."""
        rates = np.nan_to_num(self.over_time)
        ranks = stats.rankdata(-rates, "min", axis=0)
        return np.asarray(
            ((ranks <= leaders) & (rates > 0)).sum(axis=1) / max(rates.any(axis=0).sum(), 1)
        )


def pulsing(census: Census) -> list[int]:
    """Return the channels that keep a pulse, and those that mostly fire with them.

    A heartbeat and its T wave have a spike-and-wave's shape.
    """
    rows, peaks = census.rows, census.events["peak_time"].to_numpy()
    times = {row: np.sort(peaks[rows == row]) for row in np.unique(rows).tolist()}
    leaders = [row for row, peaks in times.items() if _keeps_a_pulse(peaks)]
    beats = np.sort(peaks[np.isin(rows, leaders)])

    def share(peaks: Array) -> float:
        first, last = (np.searchsorted(beats, peaks + sign * _TOGETHER) for sign in (-1, 1))
        return float(np.mean(last > first))

    return [row for row, peaks in times.items() if share(peaks) > 0.5]


def _keeps_a_pulse(times: Array) -> bool:
    """Beats are missed, so intervals are whole numbers of a period, which drifts over a night."""
    steady = []
    for intervals in np.array_split(np.diff(times), max(len(times) // _AT_ONCE, 1)):
        beats = intervals / _PERIODS
        telling = (beats > 0.5) & (beats < _MOST_BEATS)
        fit = np.sum(np.cos(2 * np.pi * beats) * telling, axis=1)
        steady.append((fit / np.sqrt(np.maximum(telling.sum(axis=1), 1) / 2)).max() > _STANDS_OUT)
    return bool(np.mean(steady) >= 0.5)
