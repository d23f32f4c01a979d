"""Hierarchical clustering (Ward 1963), and how many of its branches are states.

The count is chosen in the manner of the gap statistic (Tibshirani, Walther and Hastie 2001).
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist
from sklearn.metrics import silhouette_score

from decoders.statistics.agreement import table_of
from features.arrays import Array, grouped

SURROGATES = 39
_MAX_ITERATIONS = 10
_MIN_SHARE = 0.02
"""A cluster with a smaller share of the points is no state."""
_MIN_OVERLAP = 0.3
"""The Bhattacharyya coefficient between two clusters' people, below which they are not shared."""
_CLEAR_GAP_GAIN = 0.3
_SILHOUETTE_TIE = 0.03


@dataclass(frozen=True, eq=False)
class Candidates:
    """The cuts of one tree. The arrays have a value for each of the `counts`."""

    tree: Array
    counts: Array
    gaps: Array
    """How much tighter the clusters are than those of the surrogates, as a log ratio."""
    sds: Array
    """The SD of a gap among the surrogates."""
    chance: Array
    """The gap that chance passes 1 time in 20, allowing for all the counts that were tried."""
    shared: Array
    """Whether no cluster is tiny, and no two belong to different people."""
    silhouettes: Array

    @property
    def distinct(self) -> Array:
        """Whether a cut beats chance, or has a gap within one SD of a finer cut that does.

        Few clusters vary the most by chance, so in a short recording a finer cut can pass where a
        coarser one with as wide a gap fails. By Tibshirani's rule, its further clusters add
        nothing.
        """
        enough = np.where(self.shared & (self.gaps > self.chance), self.gaps - self.sds, np.inf)
        return self.shared & (self.gaps >= np.minimum.accumulate(enough[::-1])[::-1])

    @property
    def best(self) -> int:
        """The first distinct cut whose silhouette is about the widest, or else the first of all.

        Silhouettes overlook two states that lie close beside a far third, and the gap does not.
        """
        widths = np.where(self.distinct, self.silhouettes, -np.inf)
        best = int((widths >= widths.max() - _SILHOUETTE_TIE).argmax())
        for finer in np.flatnonzero(self.distinct):
            gain = self.gaps[finer] - self.gaps[best]
            if finer > best and gain > max(_CLEAR_GAP_GAIN, self.chance[finer]):
                best = int(finer)
        return int(self.counts[best])


@dataclass(frozen=True, eq=False)
class Clusters:
    labels: Array
    points: Array
    """Less each person's offset."""

    @property
    def centres(self) -> Array:
        return means_by(self.labels, self.points)

    @property
    def scatter(self) -> float:
        """The variance that is left within the clusters."""
        return float(np.square(self.points - self.centres[self.labels]).mean())


def ward_tree(points: Array) -> Array:
    return linkage(points, "ward")


def cut_into(count: int, tree: Array, points: Array, people: Array) -> Clusters:
    """Cut the tree, then move each point to the nearest centre, since no merge is ever undone.

    A person's mean also holds their own mix of states, so their offset is fitted anew.
    """
    labels = np.unique(fcluster(tree, count, "maxclust"), return_inverse=True)[1]
    clusters = Clusters(labels, points)
    for _ in range(_MAX_ITERATIONS):
        offsets = means_by(people, points - clusters.centres[clusters.labels])
        clusters = Clusters(clusters.labels, points - offsets[people])
        moved = nearest(clusters.points, clusters.centres)
        if (moved == clusters.labels).all() or len(np.unique(moved)) <= labels.max():
            break
        clusters = Clusters(moved, clusters.points)
    return clusters


def means_by(groups: Array, values: Array, weights: Array | None = None) -> Array:
    weights = np.ones(len(groups)) if weights is None else weights
    sums = [np.bincount(groups, weights * column) for column in values.T]
    return np.transpose(sums / np.bincount(groups, weights).clip(1e-12))


def nearest(points: Array, centres: Array) -> Array:
    return cdist(points, centres, "sqeuclidean").argmin(axis=1)


def candidates(
    points: Array, people: Array, most: int, surrogates: Iterable[tuple[Array, Array]]
) -> Candidates:
    """Compare each cut with those of the `surrogates`.

    Each surrogate is points and their people, sampled as these were from a series with no states.
    """
    counts = range(2, most + 1)
    tree, cuts, scatters = _cuts(points, people, counts)
    null = np.array([_cuts(*surrogate, counts)[2] for surrogate in surrogates])
    usual, spread = null.mean(axis=0), null.std(axis=0, ddof=1) + 1e-9
    # Of 39 surrogates, beating all but one is a p of 0.05.
    extreme = np.sort(((usual - null) / spread).max(axis=1))[-2]
    gaps = usual - scatters
    shared = np.array([_shared(cut.labels, count, people) for count, cut in enumerate(cuts, 2)])
    silhouettes = np.array([_silhouette(cut) for cut in cuts])
    return Candidates(tree, np.array(counts), gaps, spread, extreme * spread, shared, silhouettes)


def _cuts(points: Array, people: Array, counts: range) -> tuple[Array, list[Clusters], Array]:
    """Return the tree, its cuts, and the log of the share of the variance that each leaves."""
    tree = ward_tree(points)
    total = np.square(points - means_by(people, points)[people]).mean()
    cuts = [cut_into(count, tree, points, people) for count in counts]
    return tree, cuts, np.log([(cut.scatter + 1e-12) / (total + 1e-12) for cut in cuts])


def _silhouette(clusters: Clusters) -> float:
    defined = 0 < clusters.labels.max() < len(clusters.labels) - 1
    return float(silhouette_score(clusters.points, clusters.labels)) if defined else 0.0


def phase_randomised(series: Array, people: Array, rng: np.random.Generator) -> Array:
    """Return (windows, directions) with each person's spectra, but with random phases.

    All directions get the same phases, so they also keep their correlations at every lag. Those
    are all that the choice of slow directions went by, so it favours the true series no more than
    this one. What is lost is any dwelling at a few levels.
    """
    surrogate = np.empty_like(series)
    for rows in grouped(people):
        phases = np.exp(1j * np.angle(np.fft.rfft(rng.standard_normal((len(rows), 1)), axis=0)))
        phases[0] = 1  # The mean stays.
        surrogate[rows] = np.fft.irfft(
            np.fft.rfft(series[rows], axis=0) * phases, len(rows), axis=0
        )
    return surrogate


def _shared(labels: Array, count: int, people: Array) -> bool:
    """One state, if it is stronger in some people than in others, makes two clusters."""
    table = table_of(labels, people, (count, people.max() + 1))
    if table.sum(axis=1).min() < _MIN_SHARE * len(labels):
        return False
    rates = table / table.sum(axis=0).clip(1)
    roots = np.sqrt(rates / rates.sum(axis=1, keepdims=True))
    return bool((roots @ roots.T).min() >= _MIN_OVERLAP)
