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

# The patent's values: 50 contour levels, of which the lowest fifth are removed, and 3 in a group.
CONTOUR_LEVELS = 50
FLOOR_SHARE = 0.2
MIN_LOOPS = 3


class ContourGroup(NamedTuple):
    """A closed-loop contour group, around the summit at this `row` and `column` of the map."""

    row: int
    column: int
    loops: int
    inside: Array
    """A mask of the map within the lowest closed contour, the patent's event boundary B."""


def contour_levels(height: Array) -> Array:
    """Return the levels that stand above the floor, of 50 in equal steps."""
    low = height.min()
    high = height.max()
    levels = np.linspace(low, high, CONTOUR_LEVELS + 2)[1:-1]
    return levels[levels >= low + FLOOR_SHARE * (high - low)]


def highest_group(height: Array, allowed: Array, min_heights: Array) -> ContourGroup | None:
    """Return the group with the highest summit among the `allowed` points.

    No contour counts below the `min_heights` of its summit's row.
    """
    levels = contour_levels(height)
    if len(levels) < MIN_LOOPS or levels[0] == levels[-1]:
        return None
    summits = allowed & (height > levels[MIN_LOOPS - 1])
    summits &= height == ndimage.maximum_filter(height, 3, mode="nearest")
    rows, columns = np.nonzero(summits)
    for index in np.argsort(-height[rows, columns]).tolist():
        row, column = int(rows[index]), int(columns[index])
        escape = _escape(height, row, column)
        closed = levels[(levels > max(escape, min_heights[row])) & (levels < height[row, column])]
        if len(closed) >= MIN_LOOPS:
            regions, _ = ndimage.label(height > closed[0])
            inside = ndimage.binary_fill_holes(regions == regions[row, column])
            return ContourGroup(row, column, len(closed), inside)
    return None


def is_open_above(height: Array) -> bool:
    """Tell whether a group of contours begins and ends on the upper edge alone."""
    levels = contour_levels(height)
    if len(levels) < MIN_LOOPS or (under := levels[levels < height[-1].max()]).size < MIN_LOOPS:
        return False
    regions, _ = ndimage.label(height > under[-MIN_LOOPS])
    region = regions == regions[-1, height[-1].argmax()]
    return not (region[0].any() or region[:, 0].any() or region[:, -1].any())


@compiled()
def _escape(height: Array, row: int, column: int) -> float:
    """Return the highest pass from a summit to an edge, or to a higher summit."""
    seen = np.zeros(height.shape, dtype=np.bool_)
    seen[row, column], summit = True, height[row, column]
    front = [(-summit, row, column)]
    lowest = summit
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
