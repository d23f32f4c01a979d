"""Where events lie: the channels that meet a user's criteria, and tests of a named onset zone.

Events of one channel are not independent, so the channel is the unit of every test: where Weiss et
al. (US 12,390,143) take p-values from tables, they come here from permuting the channels' labels.

Method: Sites of spikes and ripples
-----------------------------------
The report of `detect hfo` and `detect spikes` ranks the channels for each kind of event, follows
their rates over up to 24 periods, and draws the strongest, the middle and the weakest event of each
kind.

`--criteria` sets which sites are called putatively epileptogenic or memory-related. Its defaults
are unvalidated: `count=5`, `probability=0.6`, and `rate=1` a minute, or 5 for spikes. Ranges narrow
the events that count, as in `frequency=80:150 duration=0.02: slow_phase=180:360`; `amplitude` and
`power` take them too.

No channel is judged from less than `minutes=5` of usable signal, give or take a twentieth. That is
the length of the clips on which studies of ripples rank channels, as Fedele et al. (2017) did.
Rates are given at any length, with 95% intervals.

`--onset-zone` names contacts or pairs; a pair is inside if either of its contacts is. The page then
gives the AUROC and the rate ratio (a Poisson GEE) for each kind and phase cluster, and the patent's
tests: Kolmogorov-Smirnov in frequency and power, Kuiper in phase, and paired t between kinds. The
channel is their unit. `--study` gives them across patients.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from scipy import stats

from features.arrays import Array, evenly
from features.epilepsy.coupling import WAVES, kuiper
from features.epilepsy.kinds import MUSCLE, ON_WAVE, kinds_of
from features.epilepsy.rates import Census
from features.epilepsy.reference import MIN_PROBABILITY, PHYSIOLOGICAL
from features.errors import InputError
from features.statistics import p_value

RANGED = ("duration", "frequency", "amplitude")
HFO_RANGED = (*RANGED, "power", *(f"{wave}_phase" for wave in WAVES))

_PERMUTATIONS = 499
_RANK_PERMUTATIONS = 1999
_SINGLE_PRECISION = 1e-6
"""Distances that differ by less are a tie."""
_MAX_EVENTS = 600
_MIN_EVENTS = 5
_SEARCHED_SHARE = 0.95
"""A clip of just the least length may lose the rest to faults."""


@dataclass(frozen=True)
class Criteria:
    """What a channel needs to be named as a site. The defaults are unvalidated."""

    rate: float = 1.0
    """Events a minute."""
    count: float = 5
    probability: float = MIN_PROBABILITY
    minutes: float = 5.0
    """Of searched signal. Studies of ripples rank channels on clips of at least this length."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By column. A range of phases may pass through 0."""

    @classmethod
    def of(cls, settings: Sequence[str], columns: Sequence[str]) -> Self:
        """Parse settings such as `rate=2` and `frequency=80:150`. Only `columns` take ranges."""
        # Healthy EEG has a few sharp waves too.
        criteria = cls() if "power" in columns else cls(rate=5.0)
        plain = ["rate", "count", "minutes", *(["probability"] if "power" in columns else [])]
        for setting in settings:
            key, _, value = setting.partition("=")
            try:
                if key in plain and 0 <= float(value) <= (1 if key == "probability" else 1e9):
                    criteria = replace(criteria, **cast(Any, {key: float(value)}))
                    continue
                first, second = value.split(":")
                low, high = float(first or "-inf"), float(second or "inf")
                if key not in columns or not (
                    low < high or (key.endswith("_phase") and low > high)
                ):
                    raise ValueError
                criteria.ranges[key] = low, high
            except ValueError as error:
                raise InputError(
                    f"{setting!r} is not a criterion. Give the least {', '.join(plain)}, as in "
                    f"rate=2, or a range of {', '.join(columns)}, as in duration=0.02:0.1."
                ) from error
        return criteria

    def long_enough(self, census: Census) -> Array:
        """Mark the channels with enough signal for a verdict."""
        return np.asarray(census.seconds.sum(axis=1) >= _SEARCHED_SHARE * 60 * self.minutes)

    def met_by(self, events: pd.DataFrame) -> Array:
        met = kinds_of(events) != MUSCLE
        for column, (low, high) in self.ranges.items():
            above, below = events[column].to_numpy() >= low, events[column].to_numpy() <= high
            met &= above & below if low < high else above | below
        return np.asarray(met)


class Sites(NamedTuple):
    census: Census
    """The events that meet the criteria."""
    rows: list[int]
    """The channels that have enough of them, by falling rate."""


def epileptogenic(census: Census, criteria: Criteria) -> Sites:
    met = criteria.met_by(census.events)
    if "pathological" in census.events:
        met &= census.events["pathological"].to_numpy() >= criteria.probability
    return _frequent(census.only(met), criteria, [])


def memory_related(census: Census, criteria: Criteria) -> Sites:
    """Return the channels, epileptogenic ones aside, with physiological ripples on slow waves."""
    met = criteria.met_by(census.events) & (kinds_of(census.events) == ON_WAVE)
    met &= census.events["verdict"].to_numpy() == PHYSIOLOGICAL
    return _frequent(census.only(met), criteria, epileptogenic(census, criteria).rows)


def _frequent(census: Census, criteria: Criteria, taken: list[int]) -> Sites:
    rates = census.rates()
    enough = (rates.rate >= criteria.rate) & (rates.count >= max(criteria.count, 1))
    enough &= criteria.long_enough(census)
    order = np.argsort(-rates.rate, kind="stable").tolist()
    return Sites(census, [row for row in order if enough[row] and row not in taken])


class ZoneContrast(NamedTuple):
    inside: float
    outside: float
    """Events a minute in a channel."""
    ratio: float
    interval: tuple[float, float]
    p_ratio: float
    auroc: float
    p_auroc: float


def contrast(census: Census, zone: Array) -> ZoneContrast:
    """Compare the rates in and outside a zone, by a Poisson GEE that clusters by channel."""
    seconds = census.seconds.sum(axis=1)
    counts, minutes, zone = (
        values[seconds > 0] for values in (census.counts.sum(axis=1), seconds / 60, zone)
    )
    rates = []
    variance = 0.0
    for side in (zone, ~zone):
        total = counts[side].sum()
        rates.append(total / minutes[side].sum())
        leverage = np.minimum(minutes[side] / minutes[side].sum(), 0.75)
        # Mancl and DeRouen's sandwich, as the plain one is too narrow for few channels.
        residuals = (counts[side] - rates[-1] * minutes[side]) / (1 - leverage)
        variance += max(residuals @ residuals, total) / total**2 if total else np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.divide(*rates)
        freedom = max(min(zone.sum(), (~zone).sum()) - 1, 1)
        reach = np.exp(stats.t.ppf(0.975, freedom) * np.sqrt(variance))
        p_ratio = 2 * stats.t.sf(abs(np.log(ratio)) / np.sqrt(variance), freedom)
        interval = ratio / reach, ratio * reach
    per_minute = counts / minutes
    auroc = p_auroc = np.nan
    if np.ptp(per_minute):
        # By shuffles: most channels tie at no event, and the normal approximation is too sure.
        ranks = stats.rankdata(per_minute) - (len(per_minute) + 1) / 2
        zones = np.tile(zone, (_RANK_PERMUTATIONS, 1))
        shuffled = np.random.default_rng(0).permuted(zones, axis=1) @ ranks
        auroc = 0.5 + zone @ ranks / zone.sum() / (~zone).sum()
        p_auroc = p_value(abs(zone @ ranks), np.abs(shuffled))
    return ZoneContrast(rates[0], rates[1], ratio, interval, p_ratio, auroc, p_auroc)


def spectral_difference(census: Census, zone: Array) -> tuple[float, float]:
    """The two-dimensional Kolmogorov-Smirnov test of frequency and power (Fasano, Franceschini)."""
    subset = evenly(len(census.events), _MAX_EVENTS)
    x, y = (census.events[name].to_numpy()[subset] for name in ("frequency", "power"))
    right, above = np.less.outer(x, x), np.less.outer(y, y)
    quadrants = np.array(
        [horizontal & vertical for horizontal in (right, ~right) for vertical in (above, ~above)],
        np.float32,
    )

    def distance(inside: Array) -> float:
        weights = np.where(inside, 1 / inside.sum(), -1 / (~inside).sum()).astype(np.float32)
        gaps = np.abs(quadrants @ weights).max(axis=0)
        return float(gaps[inside].max() + gaps[~inside].max()) / 2

    return _permutation_test(distance, census.rows[subset], zone)


def phase_difference(census: Census, zone: Array, wave: str) -> tuple[float, float]:
    """Kuiper's test of the phases on one wave."""
    phased = census.only(census.events[f"{wave}_phase"].notna())
    subset = evenly(len(phased.events), 5 * _MAX_EVENTS)
    phases = phased.events[f"{wave}_phase"].to_numpy()[subset]
    return _permutation_test(
        lambda inside: kuiper(phases[inside], phases[~inside])[0], phased.rows[subset], zone
    )


def better_marker(first: Census, second: Census, zone: Array) -> tuple[float, float]:
    """Return t and p for whether the first kind favours the zone more than the second.

    The patent pairs its patients. With one, the periods of the recording are paired.
    """

    def preference(census: Census) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            inside, outside = (
                census.counts[side].sum(0) / census.seconds[side].sum(0) for side in (zone, ~zone)
            )
            return np.asarray((inside - outside) / (inside + outside))

    differences = preference(first) - preference(second)
    differences = differences[np.isfinite(differences)]
    if len(differences) < 3 or np.ptp(differences) < 1e-12:
        return np.nan, np.nan
    test = stats.ttest_1samp(differences, 0)
    return float(test.statistic), float(test.pvalue)


def _permutation_test(
    distance: Callable[[Array], float], rows: Array, zone: Array
) -> tuple[float, float]:
    if min(zone[rows].sum(), (~zone[rows]).sum()) < _MIN_EVENTS:
        return np.nan, np.nan
    channels, owner = np.unique(rows, return_inverse=True)
    rng = np.random.default_rng(0)
    observed = distance(zone[rows])
    chance = [distance(rng.permutation(zone[channels])[owner]) for _ in range(_PERMUTATIONS)]
    return observed, p_value(observed - _SINGLE_PRECISION, chance)
