"""Choosing the nodes that tile a band of frequencies."""

from collections.abc import Callable

from features.arrays import Array
from features.baf.packets import Node
from features.errors import InputError

Costs = list[Array]
"""For each level of the tree, the cost of each of its nodes in order of frequency."""

Span = tuple[float, float]
"""A band, as fractions of the Nyquist frequency."""

WHOLE: Span = (0.0, 1.0)
_ROOT = Node(0, 0)


def best_basis(costs: Costs, span: Span = WHOLE, count: int | None = None) -> list[Node]:
    """Return the cheapest tiling of `span`, in order of frequency; of `count` nodes if given.

    This is Coifman and Wickerhauser's search from the leaves up. To honour a count, each subtree
    keeps its cheapest tiling of every size.
    """
    depth = len(costs) - 1

    def tilings(node: Node) -> dict[int, tuple[float, list[Node]]]:
        found: dict[int, tuple[float, list[Node]]] = {}
        if _fits(node, span, depth):
            found[1] = (float(costs[node.level][node.position]), [node])
        if node.level == depth:
            return found or {0: (0.0, [])}
        lower, upper = map(tilings, node.children())
        for a, (cost_a, nodes_a) in lower.items():
            for b, (cost_b, nodes_b) in upper.items():
                if a + b not in found or cost_a + cost_b < found[a + b][0]:
                    found[a + b] = (cost_a + cost_b, nodes_a + nodes_b)
        if count is None:
            size = min(found, key=lambda size: (found[size][0], size))
            return {size: found[size]}
        return found

    found = tilings(_ROOT)
    if count is None:
        return next(iter(found.values()))[1]
    if count not in found:
        raise InputError(
            f"At depth {depth} this band holds {min(found)} to {max(found)} nodes, not {count}. "
            "Change n_nodes, the depth or the band."
        )
    return found[count][1]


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
