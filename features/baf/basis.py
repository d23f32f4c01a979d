"""The best basis (Coifman and Wickerhauser 1992): the nodes that tile a band at the least cost.

As in Intrator's patent (US 2016/0235351), the costs are averaged over a whole cohort.
"""

from collections.abc import Callable

import numpy as np

from features.arrays import Array, batches
from features.baf.packets import Node, levels
from features.errors import InputError

Costs = list[Array]
"""For each level of the tree, the cost of each of its nodes in order of frequency."""

Span = tuple[float, float]
"""A band, as fractions of the Nyquist frequency."""

WHOLE: Span = (0.0, 1.0)
_ROOT = Node(0, 0)

COSTS = ("entropy", "supervised", "hybrid")
_TINY = np.finfo(np.float32).tiny


def best_basis(costs: Costs, span: Span = WHOLE, count: int | None = None) -> list[Node]:
    """Return the cheapest tiling of `span`, in order of frequency; of `count` nodes if given.

    This is Coifman and Wickerhauser's search from the leaves up. To honour a count, each subtree
    keeps its cheapest tiling of every size.
    """
    depth = len(costs) - 1

    def tilings(node: Node) -> dict[int, tuple[float, list[Node]]]:
        by_count: dict[int, tuple[float, list[Node]]] = {}
        if _fits(node, span, depth):
            by_count[1] = (float(costs[node.level][node.position]), [node])
        if node.level == depth:
            return by_count or {0: (0.0, [])}
        lower, upper = map(tilings, node.children())
        for lower_count, (lower_cost, lower_nodes) in lower.items():
            for upper_count, (upper_cost, upper_nodes) in upper.items():
                size, cost = lower_count + upper_count, lower_cost + upper_cost
                if size not in by_count or cost < by_count[size][0]:
                    by_count[size] = cost, lower_nodes + upper_nodes
        if count is None:
            size = min(by_count, key=lambda size: (by_count[size][0], size))
            return {size: by_count[size]}
        return by_count

    best = tilings(_ROOT)
    if count is None:
        return next(iter(best.values()))[1]
    if count not in best:
        raise InputError(
            f"At depth {depth} this band holds {min(best)} to {max(best)} nodes, not {count}. "
            "Change n_nodes, the depth or the band."
        )
    return best[count][1]


def wavelet_basis(depth: int, span: Span = WHOLE) -> list[Node]:
    """Return the octaves of the plain wavelet transform, cut to `span`."""
    return _tiling(_ROOT, depth, span, lambda node: node.position > 0)


def uniform_basis(depth: int, span: Span = WHOLE) -> list[Node]:
    """Return the equal bands of the deepest level that lie in `span`."""
    return _tiling(_ROOT, depth, span, lambda node: False)


def _tiling(node: Node, depth: int, span: Span, is_leaf: Callable[[Node], bool]) -> list[Node]:
    if _fits(node, span, depth) and (node.level == depth or is_leaf(node)):
        return [node]
    if node.level == depth:
        return []
    return [leaf for child in node.children() for leaf in _tiling(child, depth, span, is_leaf)]


def _fits(node: Node, span: Span, depth: int) -> bool:
    """Tell whether a node lies in `span`, whose edges are rounded to the finest bands."""
    lo, hi = node.band(sfreq=2.0)
    half = 0.5 / 2**depth
    return span[0] <= lo + half and hi - half < span[1]


def entropy_costs(windows: Array, wavelet: str, depth: int) -> Costs:
    """Return the Shannon entropy of each node (Coifman and Wickerhauser 1992), averaged.

    Every window of every channel is scaled to unit energy, so that all weigh the same.
    """
    totals = [np.zeros(2**level) for level in range(depth + 1)]
    for batch in batches(windows):
        norms = np.sqrt(np.square(windows[batch]).sum(axis=-1, keepdims=True))
        unit = windows[batch] / np.maximum(norms, _TINY)
        for total, level in zip(totals, levels(unit, wavelet, depth), strict=True):
            share = np.square(level)
            total -= (share * np.log(share + _TINY)).sum(axis=(0, 1)).sum(axis=-1)
    return [total / (windows.shape[0] * windows.shape[1]) for total in totals]


def supervised_costs(windows: Array, labels: Array, wavelet: str, depth: int) -> Costs:
    """Return minus the Fisher ratio of each node's log energy, summed over channels.

    The patent names a supervised cost but gives none. Halving a band whose halves behave alike
    shares its ratio between them, so with the BIC penalty for each node, a band is split only
    where its parts tell the classes apart differently.
    """
    parts = [
        [np.square(level).mean(axis=-1) for level in levels(windows[batch], wavelet, depth)]
        for batch in batches(windows)
    ]
    classes = np.unique(labels)
    penalty = (len(classes) - 1) * np.log(len(windows)) / len(windows)
    costs = []
    for level in zip(*parts, strict=True):
        energy = np.log(np.concatenate(level) + _TINY)
        between = np.var([energy[labels == label].mean(axis=0) for label in classes], axis=0)
        within = np.mean([energy[labels == label].var(axis=0) for label in classes], axis=0)
        costs.append(-np.maximum(between / (within + 1e-12) - penalty, 0).sum(axis=0, dtype=float))
    return costs


def hybrid_costs(entropy: Costs, supervised: Costs, supervision: float) -> Costs:
    """Blend the two costs, each in units of its best basis's gain over the worst level."""

    def gain(costs: Costs) -> float:
        best = sum(costs[level][position] for level, position in best_basis(costs))
        return float(max(level.sum() for level in costs) - best) or 1.0

    first, second = (1 - supervision) / gain(entropy), supervision / gain(supervised)
    return [first * a + second * b for a, b in zip(entropy, supervised, strict=True)]
