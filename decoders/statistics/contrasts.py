"""Many measures compared between classes, under one correction, with covariates and litters."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import orth

from decoders.folds import has_one_label
from decoders.statistics.permutation import PERMUTATIONS, stepped_down
from features.arrays import Array, standardised
from features.statistics import p_value

_ZERO = 1e-9
"""A sum of squares of standardised values that is nothing but rounding."""
_MAX_LOG_RATIO = 4.0
_MIN_IN_A_CLASS = 2
_MIN_FOR_JACKKNIFE = 3


class Term(NamedTuple):
    """One question that is put to every measure: how a class differs from the reference."""

    label: int
    moderator: int | None
    """For an interaction, the column of the moderators by which that difference changes."""
    rows: Array
    """The units of the two classes."""
    column: Array
    """The regressor that is tested."""
    nuisance: Array
    """(rows, columns): all that is allowed for."""

    @property
    def independent_share(self) -> float:
        """The share of the regressor's variance that the nuisance leaves. At 0 there is no test."""
        spread = np.square(self.column - self.column.mean()).sum()
        return float(np.square(_residuals(self.column, self.nuisance)).sum() / max(spread, _ZERO))

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.rows) - orth(self.nuisance).shape[1] - 1


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Each array is (terms, measures), with NaN where a measure could not be tested."""

    terms: list[Term]
    difference: Array
    """The class less the reference, adjusted, in the measure's unit."""
    margin: Array
    """Half of its 95% interval."""
    hedges_g: Array
    g_margin: Array
    t: Array
    freedom: Array
    """Welch's statistic, and its degrees of freedom."""
    p: Array
    corrected: Array
    """The family-wise p over all terms and measures."""
    least_p: float
    """The share of the shuffles that leave the classes as they are."""


def terms_of(
    labels: Array,
    blocks: Array,
    reference: int,
    covariates: Array | None = None,
    moderators: Array | None = None,
) -> list[Term]:
    """Set each class against the reference, and then its interaction with each moderator.

    `covariates` and `moderators` are (units, columns), and both are allowed for. A block, such as
    a litter, that holds both classes has a mean of its own, so they are compared within it.
    """
    covariates, moderators = (
        np.empty((len(labels), 0)) if columns is None else columns
        for columns in (covariates, moderators)
    )
    terms = []
    for label in np.setdiff1d(labels, [reference]).tolist():
        rows = np.flatnonzero(np.isin(labels, [label, reference]))
        member = (labels[rows] == label).astype(float)
        mixed = np.unique(blocks[rows][~has_one_label(blocks[rows], labels[rows])])
        adjusted = standardised(np.hstack([covariates, moderators])[rows])
        nuisance = np.column_stack([np.ones(len(rows)), blocks[rows, None] == mixed, adjusted])
        terms.append(Term(label, None, rows, member, nuisance))
        products = member[:, None] * (moderators[rows] - moderators[rows[:1]])
        for number, product in enumerate(products.T):
            others = standardised(np.delete(products, number, axis=1))
            terms.append(
                Term(label, number, rows, product, np.column_stack([nuisance, member, others]))
            )
    return terms


def contrasts(
    values: Array,
    labels: Array,
    blocks: Array,
    terms: list[Term],
    seed: int,
    permutations: int = PERMUTATIONS,
) -> Contrasts:
    """Test each of the `terms_of` a design in (units, measures), which have NaN where undefined.

    The statistic is Welch's t of a linear model in which each class has its own variance. What is
    shuffled is the part of the label that the covariates do not explain (Smith's method in Winkler
    et al. 2014, NeuroImage 92:381), as that needs no stand-in for an undefined value. With no
    covariates it is a plain shuffle of the labels, and exact. The correction is Westfall and
    Young's step-down of the largest statistic, made stricter where variances are unequal.
    """
    rng = np.random.default_rng(seed)
    scores = np.zeros((1 + permutations, len(terms), values.shape[1]))
    difference, margin, t, df, p, corrected, sd, count = np.full((8, *scores.shape[1:]), np.nan)
    least_p = 0.0
    for number, term in enumerate(terms):
        member, block = labels[term.rows] == term.label, blocks[term.rows]
        columns, members = _shuffles(term, member, block, permutations, rng)
        if term.moderator is None:
            alike = np.abs(standardised(columns.T).T @ columns[0])
            least_p = max(least_p, p_value(alike[0], alike[1:]))
        for known, measures in _alike_in_gaps(values[term.rows], member):
            y = values[np.ix_(term.rows[known], measures)]
            place = (number, measures)
            nuisance = term.nuisance[known]
            size = y.std(axis=0)
            fit = _welch(standardised(y), columns[:, known], members[:, known], nuisance)
            slopes, errors, shared_errors = fit
            if np.isnan(errors[0]).all():
                continue
            freedom, if_equal = _freedom(y, term.column[known], member[known], nuisance)
            ratios = np.abs(slopes / errors)
            t[place] = slopes[0] / errors[0]
            p[place] = p_value(ratios[0], ratios[1:])
            ratios = slopes / np.maximum(errors, shared_errors)
            scores[:, number, measures] = _normal_scores(ratios, freedom, if_equal)
            difference[place] = t[place] * errors[0] * size
            df[place] = freedom
            margin[place] = stats.t.ppf(0.975, freedom) * errors[0] * size
            if _has_whole_litters(member[known], block[known]):
                margin[place] = _jackknife(y, term.column[known], nuisance, block[known])
            sides = (member[known], ~member[known])
            squares = sum(side.sum() * y[side].var(axis=0) for side in sides)
            sd[place] = np.sqrt(squares / (len(y) - 2))
            count[place] = len(y)

    tested = np.isfinite(t)
    corrected[tested] = np.maximum(stepped_down(scores[0, tested], scores[1:, tested]), p[tested])
    p[~tested] = np.nan
    scale = (1 - 3 / (4 * count - 9)) / np.where(sd > 0, sd, np.nan)
    g = difference * scale
    g_margin = np.sqrt(np.square(margin * scale) + np.square(1.96 * g) / (2 * count))
    return Contrasts(terms, difference, margin, g, g_margin, t, df, p, corrected, least_p)


def _residuals(values: Array, nuisance: Array) -> Array:
    basis = orth(nuisance)
    return np.asarray(values - basis @ (basis.T @ values))


def _shuffles(
    term: Term, member: Array, blocks: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the regressor and the class, each as (1 + count, units), with the true ones first.

    Units change places within their block, and the blocks of one class exchange their means.
    """
    _, first, codes, sizes = np.unique(
        blocks, return_index=True, return_inverse=True, return_counts=True
    )
    column = _residuals(term.column, term.nuisance)
    means = np.bincount(codes, column) / sizes
    single = has_one_label(codes, member)
    keys = np.vstack([np.zeros(len(codes)), rng.random((count, len(codes)))])
    places = np.argsort(codes + keys, axis=1, kind="stable")
    within = places[:, np.argsort(places[0])]
    donors = np.tile(np.arange(len(sizes)), (1 + count, 1))
    donors[1:, single[first]] = rng.permuted(donors[1:, single[first]], axis=1)
    columns = means[donors][:, codes] + (column - means[codes])[within]
    return columns, np.where(single, member[first][donors][:, codes], member[within])


def _alike_in_gaps(values: Array, member: Array) -> Iterator[tuple[Array, Array]]:
    """Yield which units are known, and the measures that are known in just those."""
    patterns, codes = np.unique(np.isfinite(values), axis=1, return_inverse=True)
    for code, known in enumerate(patterns.T):
        if min(member[known].sum(), (~member[known]).sum()) >= _MIN_IN_A_CLASS:
            yield known, np.flatnonzero(codes == code)


def _welch(y: Array, columns: Array, members: Array, nuisance: Array) -> tuple[Array, Array, Array]:
    """Regress (units, measures) on each of (shuffles, units) beside the nuisance.

    Return (shuffles, measures) of the slope, of Welch's standard error, and of the error if the
    classes' variances had the ratio that is typical of all the measures. A few animals can by
    chance make a variable class look steady in one measure, which the second error guards against.
    """
    basis = orth(nuisance)
    y, x = y - basis @ (basis.T @ y), columns - columns @ basis @ basis.T
    y[:, explained := np.square(y).sum(axis=0) < _ZERO] = np.nan
    norms = np.square(x).sum(axis=1, keepdims=True)
    norms = np.sqrt(np.where(norms > _ZERO * np.square(columns).max(), norms, np.nan))
    x = x / norms
    along = x @ y
    spare = 1 - np.square(basis).sum(axis=1) - x**2
    classes = []
    for side in (members, ~members):
        weight, freedom = ((side * part).sum(axis=1, keepdims=True) for part in (x**2, spare))
        squares = side.astype(float) @ y**2 - along * ((2 * side * x) @ y - along * weight)
        freedom = np.where(freedom > _ZERO, freedom, np.nan)
        classes.append((weight, freedom, np.maximum(squares, _ZERO) / freedom))
    (w1, f1, v1), (w0, f0, v0) = classes
    logs = np.log(v1 / v0)[:, ~explained].clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO)
    # The log of a variance with f degrees of freedom is too low by about 1 / f.
    ratio = np.exp(logs.sum(axis=1, keepdims=True) / max(logs.shape[1], 1) + 1 / f1 - 1 / f0)
    shared = (f1 / ratio * v1 + f0 * v0) * ((w1 * ratio + w0) / (f1 + f0))
    return along / norms, np.sqrt(w1 * v1 + w0 * v0) / norms, np.sqrt(shared) / norms


def _freedom(y: Array, column: Array, member: Array, nuisance: Array) -> tuple[Array, float]:
    """Return Satterthwaite's degrees of freedom of each t, and those with equal variances.

    Allowing for litters and covariates mixes the classes' residuals, so their variances are solved
    for (Rao's MINQUE). With no nuisance but the mean, this is Welch's formula.
    """
    x = _residuals(column, nuisance)
    sides = np.array([member, ~member], dtype=float)
    residual = _residuals(np.eye(len(x)), np.column_stack([nuisance, x / np.linalg.norm(x)]))
    mixing = np.linalg.pinv(sides @ residual**2 @ sides.T, rcond=_ZERO)
    variances = np.maximum(mixing @ sides @ np.square(residual @ standardised(y)), _ZERO)
    variances = np.column_stack([variances, np.ones(2)])
    form = residual * (sides @ x**2 / (sides @ np.diag(residual)) @ sides) @ residual
    spread = (variances * (sides @ form**2 @ sides.T @ variances)).sum(axis=0)
    freedom = np.maximum(np.square(sides @ np.diag(form) @ variances) / spread, 1)
    return freedom[:-1], float(freedom[-1])


def _normal_scores(t: Array, freedom: Array, if_equal: float) -> Array:
    """Put (1 + shuffles, measures) of t on one scale: squared normal scores, as by Wallace 1959.

    A shuffle evens out the classes' variances, and so its t has lighter tails than the true labels'
    has, and the largest of a hundred would be taken for a difference. So each shuffled t is moved
    out to its quantile under the measure's own degrees of freedom. That only ever raises a p.
    """
    freedom = np.minimum(freedom, if_equal)
    scores = (if_equal - 0.5) * np.log1p(np.nan_to_num(t) ** 2 / if_equal)
    widened = freedom * np.expm1(np.minimum(scores[1:] / (freedom - 0.5), 300))
    scores[1:] = (if_equal - 0.5) * np.log1p(widened / if_equal)
    return np.asarray(scores)


def _has_whole_litters(member: Array, blocks: Array) -> bool:
    single = blocks[has_one_label(blocks, member)]
    return len(np.unique(single)) < len(single)


def _jackknife(y: Array, column: Array, nuisance: Array, blocks: Array) -> Array:
    """Return half the slope's 95% interval, for units that are alike within their blocks."""
    slopes = []
    for block in np.unique(blocks):
        x = _residuals(column[kept := blocks != block], nuisance[kept])
        slopes.append(x @ y[kept] / (x @ x if x @ x > _ZERO else np.nan))
    if (count := len(slopes)) < _MIN_FOR_JACKKNIFE:
        return np.full(y.shape[1], np.nan)
    return np.asarray(stats.t.ppf(0.975, count - 1) * np.sqrt((count - 1) * np.var(slopes, axis=0)))


def principal_components(values: Array) -> tuple[Array, Array, Array]:
    """Return two components of the standardised measures: the units' scores, each measure's
    correlation with them, and their shares of the variance."""
    z = standardised(values)
    left, sizes, right = np.linalg.svd(z, full_matrices=False)
    signs = np.sign(right[[0, 1], np.abs(right[:2]).argmax(axis=1)]) * sizes[:2]
    return (
        left[:, :2] * signs,
        right[:2].T * signs / np.sqrt(len(z)),
        sizes[:2] ** 2 / (sizes**2).sum(),
    )
