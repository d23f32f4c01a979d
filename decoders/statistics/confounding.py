"""Whether covariates go with the label, and whether a model's outputs rest on one.

A covariate is given as a design of (units, columns), with NaN where it is unknown. Labels are
(units, columns) too: a column for each class, or the ranks of a number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.stats import rankdata

from decoders.statistics.permutation import PERMUTATIONS, labelings_of, shuffled_numbers
from features.arrays import Array, standardised
from features.statistics import p_value

_ROUNDING = 1e-9
_MIN_PEOPLE_TO_FLIP = 12
_MAX_UNITS_TO_SHUFFLE = 1000
CONDITIONAL_SHUFFLES = 1999
_UNITS_PER_STRATUM = 5
_STRATA = (4, 10)


class Association(NamedTuple):
    strength: float
    """The multiple correlation with the class that the covariate tells best, from 0 to 1."""
    statistics: Array
    """That of the true labels, and then that of each shuffle."""


def between_people(
    designs: Sequence[Array], labels: Array, families: Array, seed: int
) -> list[Association]:
    """Test each design against the labels. Each unit is a person.

    Labels move between relatives, and between whole `families` that have only one.
    """
    if labels.shape[1] == 1:
        shuffles = shuffled_numbers(labels, families, PERMUTATIONS, np.random.default_rng(seed))
        columns = iter([np.vstack([labels.T, shuffles[..., 0]])])
    else:
        kinds, codes = np.unique(labels, axis=0, return_inverse=True)
        labelings = labelings_of(codes, families, seed)
        columns = (column[labelings] for column in kinds.T)
    everyone = np.zeros(len(labels), dtype=int)
    bases = [_basis(centred(design, everyone)) for design in designs]
    statistics = np.zeros((len(designs), PERMUTATIONS + 1))
    for column in columns:
        shuffled = standardised(column.T)
        statistics += [np.square(basis.T @ shuffled).sum(axis=0) for basis in bases]
    strengths = [_strength(design, labels, everyone) for design in designs]
    return list(map(Association, strengths, statistics / len(labels)))


def within_people(
    designs: Sequence[Array], labels: Array, people: Array, seed: int, exchangeable: bool = True
) -> list[Association]:
    """Test each design against the labels, with each person's mean taken from both.

    Each person's part of the covariance has its sign flipped, which asks whether the covariate
    goes the same way in all of them. A few people allow too few flips, so their units are
    shuffled instead, if those are `exchangeable`: recordings are, and windows are not.
    """
    rng = np.random.default_rng(seed)
    people = np.unique(people, return_inverse=True)[1]
    bases = [_basis(centred(x, people)) for x in designs]
    departures = centred(labels, people)
    few = people.max() + 1 < _MIN_PEOPLE_TO_FLIP and len(people) <= _MAX_UNITS_TO_SHUFFLE
    if exchangeable and few:
        orders = _orders_within(people, PERMUTATIONS, rng)
        statistics = np.zeros((len(designs), len(orders)))
        for shuffled in (column[orders] for column in departures.T):
            statistics += [np.square(shuffled @ basis).sum(axis=1) for basis in bases]
    else:
        signs = _signs(people.max() + 1, PERMUTATIONS, rng)
        products = (_products(basis, departures, people) for basis in bases)
        statistics = np.array([np.square(signs @ each).sum(axis=1) for each in products])
    strengths = [_strength(design, labels, people) for design in designs]
    return list(map(Association, strengths, statistics / np.square(departures).sum()))


def family_wise(associations: Sequence[Association]) -> tuple[Array, Array]:
    """Return each test's p, and its p corrected for all by Westfall and Young's step-down of the
    least p. A test that could never be significant, as of a balanced design, costs nothing."""
    statistics = np.array([association.statistics for association in associations])
    p = rankdata(-statistics.round(9), "max", axis=1) / statistics.shape[1]
    order = np.argsort(p[:, 0], kind="stable")
    least = np.minimum.accumulate(p[order[::-1]], axis=0)[::-1]
    corrected = np.empty(len(p))
    corrected[order] = np.maximum.accumulate((least <= p[order, :1]).mean(axis=1))
    return p[:, 0], corrected


def conditional_p(
    outputs: Array,
    tested: Array,
    given: Array,
    strata: Array,
    groups: Array,
    seed: int,
    directed: bool = False,
) -> float:
    """Test whether `outputs` depend on `tested` once `given` is known. All are (units, columns).

    With the covariate tested and the label given, this is the partial confounder test of Spisak
    (2022), and the other way round it is his full one. For categories, his conditional
    permutation is a shuffle within `strata`. For amounts he fits a density; here both sides are
    regressed on `given`, and the residuals are shuffled within strata of neighbours.

    Units that share one of the `groups`, such as a litter or a person, are not exchangeable. The
    signs of whole groups are then flipped. If `directed`, each column of the outputs must rise
    with the same column of `tested`. Return NaN if `given` leaves nothing of `tested`.
    """
    outputs, tested = residuals(outputs, given), residuals(tested, given)
    if not (basis := _basis(tested)).size:
        return np.nan
    rng = np.random.default_rng(seed)
    groups = np.unique(groups, return_inverse=True)[1]
    if groups.max() + 1 == len(groups):
        orders = _orders_within(strata, CONDITIONAL_SHUFFLES, rng)
        shuffled = (column[orders] for column in outputs.T)
        if directed:
            statistics = np.sum(list(map(np.matmul, shuffled, tested.T)), axis=0)
        else:
            statistics = np.square([each @ basis for each in shuffled]).sum(axis=(0, 2))
    else:
        signs = _signs(groups.max() + 1, CONDITIONAL_SHUFFLES, rng)
        if directed:
            statistics = signs @ np.bincount(groups, (outputs * tested).sum(axis=1))
        else:
            statistics = np.square(signs @ _products(basis, outputs, groups)).sum(axis=1)
    return float(p_value(statistics[0], statistics[1:]))


def strata_of(amounts: Array) -> Array:
    """Number runs of neighbouring amounts from 0, with about as many distinct ones in each."""
    distinct, places = np.unique(amounts, return_inverse=True)
    count = min(np.clip(len(distinct) // _UNITS_PER_STRATUM, *_STRATA), len(distinct))
    return places * count // len(distinct)


def curve_of(amounts: Array) -> Array:
    """Return (units, 3): a design for any smooth dependence on the amounts."""
    return np.vander(standardised(rankdata(amounts)), 4)[:, :-1]


def stratified_auc(labels: Array, probabilities: Array, strata: Array) -> float:
    """Return the AUC over pairs from one stratum, or NaN if some class is in no such pair."""
    ranks = pd.DataFrame(probabilities).groupby(strata).rank().to_numpy()
    sizes, aucs = np.bincount(strata), []
    for label in np.unique(labels):
        members = labels == label
        counts = np.bincount(strata[members], minlength=len(sizes))
        wins = ranks[members, label].sum() - (counts * (counts + 1) / 2).sum()
        pairs = counts @ (sizes - counts)
        aucs.append(wins / pairs if pairs else np.nan)
    return float(np.mean(aucs))


def partial_correlation(numbers: Array, estimates: Array, given: Array) -> float:
    """Return the mean correlation of the columns, once `given` is regressed out of both."""
    left = (residuals(standardised(values), given).round(9) for values in (numbers, estimates))
    return float(np.multiply(*map(standardised, left)).mean())


def residuals(values: Array, given: Array) -> Array:
    """Regress a constant and the columns of `given` out of (units, columns)."""
    basis = _basis(np.column_stack([np.ones(len(given)), given]))
    return values - basis @ (basis.T @ values)


def matched(labels: Array, strata: Array, amounts: Array) -> Array:
    """Return units of whom each stratum has as many in every class (coarsened exact matching).

    Of a class with too many, those are kept whose `amounts` are nearest to the rarest class's.
    """
    kept: list[int] = []
    for stratum in np.unique(strata):
        classes = [np.flatnonzero((strata == stratum) & (labels == k)) for k in np.unique(labels)]
        if len(rarest := min(classes, key=len)):
            for members in classes:
                distances = np.abs(amounts[members] - amounts[rarest].mean())
                kept += members[np.argsort(distances, kind="stable")[: len(rarest)]].tolist()
    return np.sort(np.array(kept, dtype=int))


def centred(values: Array, groups: Array) -> Array:
    """Take each group's mean from (units, columns). What is unknown becomes 0."""
    codes = np.unique(groups, return_inverse=True)[1]
    return np.nan_to_num(values.reshape(len(values), -1) - group_means(values, codes)[codes])


def group_means(values: Array, groups: Array) -> Array:
    """Return (groups, columns): the mean of what is known, in the order of the groups' codes."""
    codes = np.unique(groups, return_inverse=True)[1]
    values = values.reshape(len(values), -1)
    with np.errstate(invalid="ignore"):
        return _sums(np.nan_to_num(values), codes) / _sums(np.isfinite(values), codes)


def _sums(values: Array, codes: Array) -> Array:
    sums = [np.bincount(codes, column) for column in values.T]
    return np.reshape(sums, (len(sums), codes.max() + 1)).T


def _strength(design: Array, labels: Array, groups: Array) -> float:
    """Many categories fit any labels, so what all but one column would fit by chance is removed."""
    known = np.isfinite(design).all(axis=1)
    basis, labels = (centred(values[known], groups[known]) for values in (design, labels))
    basis = _basis(basis)
    totals = np.square(labels).sum(axis=0)
    share = (np.square(basis.T @ labels).sum(axis=0) / np.maximum(totals, _ROUNDING)).max()
    spare = len(labels) - len(np.unique(groups[known])) - 1
    by_chance = max(basis.shape[1] - 1, 0) / max(spare, 1)
    return float(np.sqrt(np.clip((share - by_chance) / max(1 - by_chance, _ROUNDING), 0, 1)))


def _basis(design: Array) -> Array:
    design = design[:, np.abs(design).max(axis=0) > _ROUNDING]
    return orth(design, _ROUNDING) if design.size else design


def _products(basis: Array, values: Array, groups: Array) -> Array:
    """Return (groups, products): each group's part of `basis.T @ values`."""
    return np.hstack([_sums(basis * column[:, np.newaxis], groups) for column in values.T])


def _orders_within(strata: Array, count: int, rng: np.random.Generator) -> Array:
    """Return (1 + count, units): the units in order, and then shuffled within their strata."""
    orders = np.tile(np.arange(len(strata)), (count + 1, 1))
    for stratum in np.unique(strata):
        members = strata == stratum
        orders[1:, members] = rng.permuted(orders[1:, members], axis=1)
    return orders


def _signs(groups: int, count: int, rng: np.random.Generator) -> Array:
    return np.vstack([np.ones(groups), rng.choice([1.0, -1.0], (count, groups))])
