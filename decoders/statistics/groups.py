"""Many measures compared between two groups of people, or two conditions of the same people."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from decoders.statistics.contrasts import contrasts, terms_of
from decoders.statistics.paired import PairedSample, mean_difference
from decoders.statistics.permutation import sign_flips, stepped_down
from features.arrays import Array
from features.statistics import p_value

_ROUNDING = 1e-12


class Differences(NamedTuple):
    """Each array has a value for each measure, which is NaN where it could not be tested."""

    difference: Array
    margin: Array
    """Half of its 95% interval."""
    effect: Array
    """Hedges' g: in SDs of the people, or if paired, of their changes."""
    effect_margin: Array
    p: Array
    corrected: Array
    """The family-wise p over all the measures."""
    least_p: float
    """What so many people would give if the groups lay wholly apart."""


def between_people(first: Array, second: Array, seed: int = 0) -> Differences:
    """Test `first` less `second`, which are (people, measures) with NaN where undefined."""
    labels = np.repeat([1, 0], [len(first), len(second)])
    people = np.arange(len(labels))
    found = contrasts(np.vstack([first, second]), labels, people, terms_of(labels, people, 0), seed)
    columns = found.difference, found.margin, found.hedges_g, found.g_margin, found.p
    difference, margin, effect, effect_margin, p = (column[0] for column in columns)
    corrected = found.corrected[0]
    return Differences(difference, margin, effect, effect_margin, p, corrected, found.least_p)


def within_people(changes: Array, seed: int = 0) -> Differences:
    """Test whether the mean of (people, measures) is zero. They have NaN where undefined.

    A flip of a person's sign holds for all their measures, so the step-down of the largest
    statistic allows for how those go together (Nichols and Holmes 2002).
    """
    people = np.arange(len(changes))
    known = np.isfinite(changes)
    filled, counts = np.where(known, changes, 0), known.sum(axis=0)
    tested = (counts > 1) & (np.abs(filled).max(axis=0, initial=0) > _ROUNDING)
    difference, margin, effect, reach, p, corrected = np.full((6, changes.shape[1]), np.nan)
    for measure in np.flatnonzero(tested):
        found = mean_difference([PairedSample(changes[:, measure], people)], seed)
        difference[measure], p[measure] = found.value, found.p
        margin[measure] = found.high - found.value
        count = found.units
        if count > 2 and (sd := np.nanstd(changes[:, measure], ddof=1)) > _ROUNDING:
            effect[measure] = found.value / sd * (1 - 3 / (4 * count - 5))
            error = np.sqrt(1 / count + effect[measure] ** 2 / (2 * count))
            reach[measure] = stats.t.ppf(0.975, count - 1) * error
    sums = np.abs(sign_flips(len(changes), seed) @ filled[:, tested])
    sums /= np.linalg.norm(filled[:, tested], axis=0)
    corrected[tested] = np.maximum(stepped_down(sums[0], sums[1:]), p[tested])
    return Differences(difference, margin, effect, reach, p, corrected, 0.5 ** (len(changes) - 1))


def spectral_distance(differences: Array, seed: int = 0) -> tuple[float, float]:
    """Return the two-dimensional Kolmogorov-Smirnov distance, and its p over people.

    `differences` is (people, rows, columns): each person's shares of events in a grid, on one side
    less those on the other. Every person counts alike, however many events they have.
    """
    rows, columns = differences.sum(axis=2).cumsum(axis=1), differences.sum(axis=1).cumsum(axis=1)
    corner = differences.cumsum(axis=1).cumsum(axis=2)
    left, below = rows[:, :, None] - corner, columns[:, None, :] - corner
    quadrants = np.stack([corner, left, below, -corner - left - below], axis=1)
    distinct = np.unique(quadrants.reshape(len(differences), -1), axis=1)
    distances = np.abs(_flipped_means(distinct, seed)).max(axis=1)
    return float(distances[0]), p_value(distances[0], distances[1:])


def phase_distance(differences: Array, seed: int = 0) -> tuple[float, float]:
    """Return Kuiper's V and its p, as `spectral_distance` does, for (people, bins of phase)."""
    distances = np.ptp(_flipped_means(differences.cumsum(axis=1), seed), axis=1)
    return float(distances[0]), p_value(distances[0], distances[1:])


def _flipped_means(values: Array, seed: int) -> Array:
    return np.asarray(sign_flips(len(values), seed) @ values / len(values))


def incidence_ratio(counts: Array, minutes: Array) -> tuple[float, float, float]:
    """Return the ratio of two rates within people, and its 95% interval.

    Both arrays are (people, 2). The ratio is Mantel and Haenszel's, so that a person with many
    events and much time on one side cannot make one. The interval is the jackknife's over people.
    """
    weighted = counts * minutes[:, ::-1] / minutes.sum(axis=1, keepdims=True)
    totals = weighted.sum(axis=0)
    people = len(counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, others = float(totals[0] / totals[1]), totals - weighted
        if people < 2 or not (others > _ROUNDING).all():
            return ratio, np.nan, np.nan
    error = np.sqrt((people - 1) * np.log(others[:, 0] / others[:, 1]).var())
    reach = float(np.exp(stats.t.ppf(0.975, people - 1) * error))
    return ratio, ratio / reach, ratio * reach
