"""Ordering BAFs so that neighbours behave alike: the shortest wire (Intrator, US 2016/0235351)."""

import numpy as np
from scipy.spatial.distance import pdist, squareform

from features.arrays import Array

ORDERS = ("correlation", "difference", "frequency")


def distances(activity: Array, order: str) -> Array:
    """Return the wire between each two columns of standardised (observations, nodes)."""
    if order == "difference":
        return squareform(pdist(activity.T, "cityblock")) / len(activity)
    correlation = activity.T.astype(float) @ activity / len(activity)
    return np.maximum(1 - correlation, 0) * (1 - np.eye(len(correlation)))


def wire_length(distance: Array, path: Array) -> float:
    return float(distance[path[:-1], path[1:]].sum())


def shortest_wire(distance: Array) -> Array:
    """Return a short path through all nodes, never longer than the order they came in.

    The shortest is a travelling salesman's problem. This improves the given order, and greedy
    paths from several starts, by reversing stretches (2-opt), and keeps the best.
    """
    count = len(distance)
    starts = np.unique(np.linspace(0, count - 1, 8).astype(int))
    paths = [np.arange(count), *(_greedy(distance, start) for start in starts)]
    best = min(
        (_two_opt(distance, path) for path in paths), key=lambda path: wire_length(distance, path)
    )
    return best if best[0] <= best[-1] else best[::-1]


def wire_shares(distance: Array, path: Array) -> Array:
    """Return each node's share of the wire, by its mean distance to its neighbours on `path`."""
    links = distance[path[:-1], path[1:]]
    if not links.any():
        return np.full(len(path), 1 / len(path))
    lengths = np.empty(len(path))
    lengths[path] = np.r_[links[0], links] + np.r_[links, links[-1]]
    return lengths / lengths.sum()


def _greedy(distance: Array, start: int) -> Array:
    path = [start]
    remaining = distance.astype(float)
    for _ in range(len(distance) - 1):
        remaining[:, path[-1]] = np.inf
        path.append(int(remaining[path[-1]].argmin()))
    return np.array(path)


def _two_opt(distance: Array, path: Array) -> Array:
    # One more node, at no distance from any other, closes the path into a tour.
    padded = np.pad(distance, (0, 1))
    tour = np.r_[len(path), path]
    while True:
        following = np.roll(tour, -1)
        links = padded[tour, following]
        crossed = padded[np.ix_(tour, tour)] + padded[np.ix_(following, following)]
        saving = np.triu(links[:, np.newaxis] + links - crossed, 2)
        i, j = np.unravel_index(saving.argmax(), saving.shape)
        if saving[i, j] <= 1e-12:
            return tour[1:]
        tour[i + 1 : j + 1] = tour[j:i:-1].copy()
