"""Whether events differ inside and outside a named onset zone.

Events of one channel are not independent, so the channel is the unit of every test: where the
patent takes its p-values from tables, they come here from exchanging the channels' labels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from features.arrays import Array, evenly
from features.epilepsy.circular import kuiper
from features.epilepsy.rates import Census

_EXCHANGES, _MOST_EVENTS, _FEWEST_EVENTS = 499, 600, 5


class Contrast(NamedTuple):
    inside: float
    outside: float
    """Events a minute in a channel."""
    ratio: float
    interval: tuple[float, float]
    p_ratio: float
    auroc: float
    p_auroc: float


def contrast(census: Census, zone: Array) -> Contrast:
    """The ratio is that of a Poisson GEE with a cluster for each channel."""
    seconds = census.seconds.sum(axis=1)
    counts, minutes, zone = (
        own[seconds > 0] for own in (census.counts.sum(axis=1), seconds / 60, zone)
    )
    rates, variance = [], 0.0
    for side in (zone, ~zone):
        total = counts[side].sum()
        rates.append(total / minutes[side].sum())
        leverage = np.minimum(minutes[side] / minutes[side].sum(), 0.75)
        # Mancl and DeRouen's sandwich, as the plain one is too narrow for few channels.
        residuals = (counts[side] - rates[-1] * minutes[side]) / (1 - leverage)
        variance += max(residuals @ residuals, total) / total**2 if total else np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, freedom = np.divide(*rates), max(min(zone.sum(), (~zone).sum()) - 1, 1)
        reach = np.exp(stats.t.ppf(0.975, freedom) * np.sqrt(variance))
        p_ratio = 2 * stats.t.sf(abs(np.log(ratio)) / np.sqrt(variance), freedom)
        interval = ratio / reach, ratio * reach
    each, auroc, p_auroc = counts / minutes, np.nan, np.nan
    if np.ptp(each):
        # By shuffles: most channels tie at no event, and the normal approximation is too sure.
        ranks = stats.rankdata(each) - (len(each) + 1) / 2
        shuffled = np.random.default_rng(0).permuted(np.tile(zone, (1999, 1)), axis=1) @ ranks
        auroc = 0.5 + zone @ ranks / zone.sum() / (~zone).sum()
        p_auroc = (1 + np.sum(np.abs(shuffled) >= abs(zone @ ranks))) / (1 + len(shuffled))
    return Contrast(rates[0], rates[1], ratio, interval, p_ratio, auroc, p_auroc)


def spectral_difference(census: Census, zone: Array) -> tuple[float, float]:
    """The two-dimensional Kolmogorov-Smirnov test of frequency and power (Fasano, Franceschini)."""
    some = evenly(len(census.events), _MOST_EVENTS)
    x, y = (census.events[name].to_numpy()[some] for name in ("frequency", "power"))
    right, above = np.less.outer(x, x), np.less.outer(y, y)
    quadrants = np.array([a & b for a in (right, ~right) for b in (above, ~above)], np.float32)

    def distance(inside: Array) -> float:
        weights = np.where(inside, 1 / inside.sum(), -1 / (~inside).sum()).astype(np.float32)
        gaps = np.abs(quadrants @ weights).max(axis=0)
        return float(gaps[inside].max() + gaps[~inside].max()) / 2

    return _exchanged(distance, census.rows[some], zone)


def phase_difference(census: Census, zone: Array, wave: str) -> tuple[float, float]:
    """Kuiper's test of the phases on one wave."""
    own = census.only(census.events[f"{wave}_phase"].notna())
    some = evenly(len(own.events), 5 * _MOST_EVENTS)
    phases = own.events[f"{wave}_phase"].to_numpy()[some]
    return _exchanged(
        lambda inside: kuiper(phases[inside], phases[~inside])[0], own.rows[some], zone
    )


def better_marker(first: Census, second: Census, zone: Array) -> tuple[float, float]:
    """Return t and p for whether the first kind favours the zone more than the second.

    The patent pairs its patients. With one, the periods of the recording are paired.
    """

    def preference(census: Census) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            inside, outside = (
                census.counts[s].sum(0) / census.seconds[s].sum(0) for s in (zone, ~zone)
            )
            return np.asarray((inside - outside) / (inside + outside))

    differences = preference(first) - preference(second)
    differences = differences[np.isfinite(differences)]
    if len(differences) < 3 or np.ptp(differences) < 1e-12:
        return np.nan, np.nan
    test = stats.ttest_1samp(differences, 0)
    return float(test.statistic), float(test.pvalue)


def _exchanged(distance: Callable[[Array], float], rows: Array, zone: Array) -> tuple[float, float]:
    if min(zone[rows].sum(), (~zone[rows]).sum()) < _FEWEST_EVENTS:
        return np.nan, np.nan
    channels, owner = np.unique(rows, return_inverse=True)
    rng, found = np.random.default_rng(0), distance(zone[rows])
    chance = [distance(rng.permutation(zone[channels])[owner]) for _ in range(_EXCHANGES)]
    return found, (1 + sum(own >= found - 1e-6 for own in chance)) / (1 + _EXCHANGES)
