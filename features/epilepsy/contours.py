"""Groups of closed contours on a time-frequency map (Weiss et al., US 12,390,143).

No contour is traced. A closed loop around a summit is the rim of a region above its level that
touches no edge of the map, so one flood from the summit finds the whole group: every level above
the pass by which the flood escapes. Valleys, which the patent removes, thus never arise.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from features.arrays import Array
from features.compiled import compiled

LEVELS, FLOOR, FEWEST_LOOPS = 50, 0.2, 3


class Group(NamedTuple):
    row: int
    column: int
    """Of its summit."""
    loops: int
    escape: float
    """The level below which its contours are open."""
    boundary: float
    """The level of its lowest closed contour."""
    inside: Array
    """A mask of the map within that."""


def levels_of(height: Array) -> Array:
    """Return the levels that stand above the floor, of 50 in equal steps."""
    low, high = height.min(), height.max()
    levels = np.linspace(low, high, LEVELS + 2)[1:-1]
    return levels[levels >= low + FLOOR * (high - low)]


def highest_group(height: Array, allowed: Array, least: Array) -> Group | None:
    """Return the group with the highest summit among the `allowed` points.

    No contour counts below the `least` height of its summit's row.
    """
    levels = levels_of(height)
    if len(levels) < FEWEST_LOOPS or levels[0] == levels[-1]:
        return None
    summits = allowed & (height > levels[FEWEST_LOOPS - 1])
    summits &= height == ndimage.maximum_filter(height, 3, mode="nearest")
    rows, columns = np.nonzero(summits)
    for index in np.argsort(-height[rows, columns]).tolist():
        row, column = int(rows[index]), int(columns[index])
        escape = _escape(height, row, column)
        closed = levels[(levels > max(escape, least[row])) & (levels < height[row, column])]
        if len(closed) >= FEWEST_LOOPS:
            regions, _ = ndimage.label(height > closed[0])
            inside = ndimage.binary_fill_holes(regions == regions[row, column])
            return Group(row, column, len(closed), escape, float(closed[0]), inside)
    return None


def is_open_above(height: Array) -> bool:
    """Tell whether a group of contours begins and ends on the upper edge alone."""
    levels = levels_of(height)
    if (
        len(levels) < FEWEST_LOOPS
        or (under := levels[levels < height[-1].max()]).size < FEWEST_LOOPS
    ):
        return False
    regions, _ = ndimage.label(height > under[-FEWEST_LOOPS])
    own = regions == regions[-1, height[-1].argmax()]
    return not (own[0].any() or own[:, 0].any() or own[:, -1].any())


@compiled()
def _escape(height: Array, row: int, column: int) -> float:
    """Return the highest pass from a summit to an edge, or to a higher summit."""
    seen = np.zeros(height.shape, dtype=np.bool_)
    seen[row, column], summit = True, height[row, column]
    front, lowest = [(-summit, row, column)], summit
    while True:
        depth, row, column = heapq.heappop(front)
        lowest = min(lowest, -depth)
        at_edge = row in (0, height.shape[0] - 1) or column in (0, height.shape[1] - 1)
        if at_edge or -depth > summit:
            return lowest
        for i, j in ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)):
            if not seen[i, j]:
                seen[i, j] = True
                heapq.heappush(front, (-height[i, j], i, j))
