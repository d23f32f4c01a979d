"""Each channel's rate of events with its confidence interval, and the check for a heartbeat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats

from features.arrays import Array
from features.epilepsy.backgrounds import QuietStretch

_HEARTBEAT_PERIODS_SECONDS = np.geomspace(0.45, 1.5, 120)[:, np.newaxis]
_INTERVALS_AT_ONCE = 40
_MAX_BEATS_IN_AN_INTERVAL = 4.5
_MIN_HEARTBEAT_Z = 3.8
_SIMULTANEOUS_SECONDS = 0.04


class Rates(NamedTuple):
    """Each channel's events a minute, with a 95% interval. One that was never searched has NaN."""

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
    """The edges of the periods, in seconds."""
    quiet: Sequence[QuietStretch] = ()
    ripple_band: pd.DataFrame | None = None
    """What `BackgroundLog.ripple_band` gives."""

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
        """Return the rates, with Poisson intervals that are widened for overdispersion."""
        counts = self.counts
        seconds = self.seconds.sum(axis=1)
        total = counts.sum(axis=1)
        minutes = np.where(seconds > 0, seconds / 60, np.nan)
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


def heartbeat_channels(census: Census) -> list[int]:
    """Return the channels whose events follow a heartbeat (ECG), and those that fire with them.

    A heartbeat and its T wave have a spike-and-wave's shape.
    """
    rows = census.rows
    peaks = census.events["peak_time"].to_numpy()
    times = {row: np.sort(peaks[rows == row]) for row in np.unique(rows).tolist()}
    leaders = [row for row, of_row in times.items() if _is_heartbeat(of_row)]
    beats = np.sort(peaks[np.isin(rows, leaders)])

    def share(peaks: Array) -> float:
        first, last = (
            np.searchsorted(beats, peaks + sign * _SIMULTANEOUS_SECONDS) for sign in (-1, 1)
        )
        return float(np.mean(last > first))

    return [row for row, peaks in times.items() if share(peaks) > 0.5]


def _is_heartbeat(times: Array) -> bool:
    """Beats are missed, so intervals are whole numbers of a period, which drifts over a night."""
    steady = []
    for intervals in np.array_split(np.diff(times), max(len(times) // _INTERVALS_AT_ONCE, 1)):
        beats = intervals / _HEARTBEAT_PERIODS_SECONDS
        informative = (beats > 0.5) & (beats < _MAX_BEATS_IN_AN_INTERVAL)
        fit = np.sum(np.cos(2 * np.pi * beats) * informative, axis=1)
        steady.append(
            (fit / np.sqrt(np.maximum(informative.sum(axis=1), 1) / 2)).max() > _MIN_HEARTBEAT_Z
        )
    return bool(np.mean(steady) >= 0.5)
