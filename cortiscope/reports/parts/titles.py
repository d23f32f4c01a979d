"""Keep the titles and labels of panels from running into each other or off the figure."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox

from features.arrays import Array, evenly

LINE_POINTS = 11.0
"""From one line of names to the next."""
_MAX_LINES = 3
_GAP = 6.0  # points between two titles
_MIN_LETTERS = 8  # in a line of a wrapped title


def wrap_titles(fig: Figure) -> bool:
    """Wrap the titles and axis labels that are too long, and return whether there were any."""
    points = 72 / fig.dpi
    panels = {title: axes for axes in fig.axes for title in _titles(axes)}
    for axes in panels.values():
        axes.apply_aspect()  # A square panel is narrower than its place, and its title moves along.
    boxes = {title: Bbox(axes.bbox.get_points() * points) for title, axes in panels.items()}
    size, rooms = 72 * fig.get_size_inches(), dict[Text, float]()
    for title, box in boxes.items():
        beside = [other for other in boxes.values() if other.y0 < box.y1 and box.y0 < other.y1]
        rooms[title] = _room(title, box, beside, size[0])
    for axes in fig.axes:
        middle = axes.bbox.get_points().mean(axis=0) * points
        rooms[axes.xaxis.label], rooms[axes.yaxis.label] = 2 * np.minimum(middle, size - middle)
    before = [text.get_text() for text in rooms]
    for text, room in rooms.items():
        lines, font = text.get_text().split("\n"), text.get_fontproperties()
        text.set_text("\n".join(_wrapped(line, font, room) for line in lines))
    return before != [text.get_text() for text in rooms]


def name_stretches(axes: Axes, stretches: Sequence[tuple[float, float, str]]) -> None:
    """Write the name of each (start, stop, name) of the x axis above it.

    Names that would collide are moved apart, and some are left out if the axis cannot hold all.
    """
    font, (first, last) = FontProperties(size=9), axes.get_xlim()
    room = axes.bbox.width * 72 / axes.figure.dpi
    widths = np.array([_width(name, font) + _GAP for _, _, name in stretches])
    shown = evenly(len(widths), len(widths) if widths.sum() <= room else int(room / widths.max()))
    middles = np.array(
        [((start + stop) / 2 - first) / (last - first) for start, stop, _ in stretches]
    )
    for index, place in zip(shown, _apart(middles[shown], widths[shown] / room), strict=True):
        name = stretches[index][2]
        axes.text(place, 1.01, name, ha="center", va="bottom", font=font, transform=axes.transAxes)


def name_points(axes: Axes, points: Sequence[tuple[float, str]], height: float) -> int:
    """Write each (x, name) over that place, and return how many lines that takes.

    The first line is at `height`, as a share of the axes' height. A name that would collide goes a
    line higher, and is left out if none of `_MAX_LINES` has room.
    """
    font, (first, last) = FontProperties(size=9), axes.get_xlim()
    points_in_a_unit = axes.bbox.width * 72 / axes.figure.dpi / (last - first)
    ends = np.full(_MAX_LINES, -np.inf)
    for x, name in sorted(points):
        reach = (_width(name, font) + _GAP) / 2 / points_in_a_unit
        if len(free := np.flatnonzero(ends <= x - reach)):
            ends[free[0]] = x + reach
            offset = (0, 2 + LINE_POINTS * int(free[0]))
            where = axes.get_xaxis_transform(), "offset points"
            axes.annotate(name, (x, height), offset, *where, ha="center", va="bottom", font=font)
    return int(np.isfinite(ends).sum())


def _apart(middles: Array, widths: Array) -> Array:
    """Move rising `middles` so that spans of these `widths` lie from 0 to 1 with no overlap."""
    packed = np.cumsum(widths) - widths / 2
    return packed + np.maximum.accumulate(middles - packed).clip(0, 1 - widths.sum())


def _titles(axes: Axes) -> list[Text]:
    """Matplotlib has no public name for the title on the left, which is the usual one here."""
    texts = {axes.get_title("left"), axes.get_title("center")} - {""}
    return [
        child
        for child in axes.get_children()
        if isinstance(child, Text) and child.get_text() in texts and child not in axes.texts
    ]


def _room(title: Text, box: Bbox, beside: Sequence[Bbox], figure_width: float) -> float:
    """Return the points that a title may span. `beside` are the titled panels of its row."""
    if title.get_horizontalalignment() == "left":
        ends = [other.x0 - _GAP for other in beside if other.x0 > box.x0 + _GAP]
        return min([figure_width, *ends]) - box.x0
    middle = box.intervalx.mean()
    distances = [abs(other.intervalx.mean() - middle) - _GAP for other in beside]
    return float(
        min(2 * middle, 2 * (figure_width - middle), *(gap for gap in distances if gap > 0))
    )


def _wrapped(line: str, font: FontProperties, room: float) -> str:
    if len(line) * font.get_size_in_points() <= room:  # Measuring is slow, and no letter is wider.
        return line
    lines = [line]
    while max(_width(part, font) for part in lines) > room:
        if (letters := max(map(len, lines)) - 1) < _MIN_LETTERS:
            break
        # Lines break only at spaces, which a figure's table can put back.
        narrower = textwrap.wrap(line, letters, break_long_words=False, break_on_hyphens=False)
        if narrower == lines:
            break
        lines = narrower
    return "\n".join(lines)


def _width(text: str, font: FontProperties) -> float:
    return float(text_to_path.get_text_width_height_descent(text, font, ismath=False)[0])
