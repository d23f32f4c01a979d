"""Ward's hierarchical clustering, and how many of its branches are states."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from features.arrays import Array

SURROGATES = 39
_ROUNDS, _FEWEST_INDEPENDENT = 10, 30
_LEAST_SHARE, _MOST_OF_ONE_PERSON = 0.02, 0.9


@dataclass(frozen=True, eq=False)
class Candidates:
    """The cuts of one tree. The arrays have a value for each of the `counts`."""

    tree: Array
    counts: Array
    gaps: Array
    """How much tighter the clusters are than those of a single cloud, as a log ratio."""
    chance: Array
    """The gap that a single cloud passes, at any count, one time in twenty."""
    shared: Array
    """Whether no cluster is tiny, or all but one person's."""

    @property
    def distinct(self) -> Array:
        return self.shared & (self.gaps > self.chance)

    @property
    def best(self) -> int:
        """With no distinct clusters, the fewest."""
        return int(self.counts[np.where(self.distinct, self.gaps, -np.inf).argmax()])


def tree_of(points: Array) -> Array:
    return linkage(points, "ward")


def cut_into(count: int, tree: Array, points: Array) -> Array:
    """Cut the tree, then move each point to the nearest centre: a merge is never undone."""
    labels = np.unique(fcluster(tree, count, "maxclust"), return_inverse=True)[1]
    for _ in range(_ROUNDS):
        moved = nearest(points, centres_of(points, labels))
        if (moved == labels).all() or len(np.unique(moved)) <= labels.max():
            break
        labels = moved
    return labels


def centres_of(points: Array, labels: Array) -> Array:
    members = np.eye(labels.max() + 1)[labels]
    return members.T @ points / np.maximum(members.sum(axis=0), 1)[:, np.newaxis]


def nearest(points: Array, centres: Array) -> Array:
    return cdist(points, centres, "sqeuclidean").argmin(axis=1)


def candidates(points: Array, subjects: Array, most: int, rng: np.random.Generator) -> Candidates:
    """Compare each cut with those of Gaussian clouds (Tibshirani et al. 2001; Liu et al. 2008).

    The `points` are in order of time, and the clouds wander as slowly as they do.
    """
    counts, tree = np.arange(2, most + 1), tree_of(points)
    cuts = [cut_into(count, tree, points) for count in counts]
    null = []
    for _ in range(SURROGATES):
        cloud = _cloud(points, rng)
        own = tree_of(cloud)
        null.append([_scatter(cloud, cut_into(count, own, cloud)) for count in counts])
    usual, spread = np.mean(null, axis=0), np.std(null, axis=0, ddof=1) + 1e-9
    extreme = np.quantile(((usual - null) / spread).max(axis=1), 0.95, method="higher")
    gaps = usual - [_scatter(points, own) for own in cuts]
    shared = [own.max() + 1 == k and _shared(own, subjects) for k, own in enumerate(cuts, 2)]
    return Candidates(tree, counts, gaps, extreme * spread, np.array(shared))


def _scatter(points: Array, labels: Array) -> float:
    """Return the log of the share of variance that lies within the clusters."""
    within = np.square(points - centres_of(points, labels)[labels]).mean(axis=0).sum()
    return float(np.log((within + 1e-12) / (points.var(axis=0).sum() + 1e-12)))


def _cloud(points: Array, rng: np.random.Generator) -> Array:
    """Return a first-order autoregression along each principal axis, of the same variance."""
    count, centred = len(points), points - points.mean(axis=0)
    x = centred @ np.linalg.eigh(centred.T @ centred)[1]
    # Any slower, and a cloud would itself be a few clumps, from which nothing could be told.
    slowest = max(count - _FEWEST_INDEPENDENT, 0) / (count + _FEWEST_INDEPENDENT)
    memory = ((x[1:] * x[:-1]).sum(axis=0) / (np.square(x).sum(axis=0) + 1e-12)).clip(0, slowest)
    noise = rng.standard_normal((x.shape[1], 2 * count))
    cloud = np.transpose(
        [lfilter([1], [1, -a], own)[count:] for a, own in zip(memory, noise, strict=True)]
    )
    return cloud * x.std(axis=0) / cloud.std(axis=0)


def _shared(labels: Array, subjects: Array) -> bool:
    people = np.unique(subjects, return_inverse=True)[1]
    table = np.eye(labels.max() + 1)[labels].T @ np.eye(people.max() + 1)[people]
    rates = table / table.sum(axis=0)
    personal = rates.max(axis=1) > _MOST_OF_ONE_PERSON * rates.sum(axis=1)
    tiny = table.sum(axis=1) < _LEAST_SHARE * len(labels)
    return not (tiny | personal & (people.max() > 0)).any()
