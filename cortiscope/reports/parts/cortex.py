"""Values, peaks, networks and arrows on a source space, as flat views of a transparent head."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from scipy.spatial import ConvexHull, QhullError

from cortiscope.io.colours import COLOURS
from cortiscope.reports.parts.drawing import CHANCE, UNUSABLE, WIDTH, drawn, figure, short
from cortiscope.sources.space import SourceSpace
from features.arrays import Array


class View(NamedTuple):
    title: str
    across: Array
    up: Array
    side: int
    """The half of the head that it shows: -1 the left, 1 the right, 0 both."""
    ends: tuple[str, str]


_X, _Y, _Z = np.eye(3)
VIEWS = (
    View("Left half", -_Y, _Z, -1, ("front", "back")),
    View("From above, front up", _X, _Y, 0, ("L", "R")),
    View("From behind", _X, _Z, 0, ("L", "R")),
    View("Right half", _Y, _Z, 1, ("back", "front")),
)
HEIGHT = 2.8
LABEL_BOX = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.85}
_MAP = mpl.colors.LinearSegmentedColormap.from_list(
    "cortex", [UNUSABLE, "#F6D58A", COLOURS[1], "#B8321A", "#4A0A28"]
)


class Cortex:
    """A row of four views in a figure or subfigure, to draw on. Axes are in mm."""

    def __init__(self, parent: Any, space: SourceSpace, title: str = "") -> None:
        self._parent, self._space = parent, space
        self._places = 1e3 * space.positions
        self._middle = (self._places.min(axis=0) + self._places.max(axis=0)) / 2
        reach = np.ptp(self._places, axis=0) / 2 + 12
        widths = [abs(view.across) @ reach for view in VIEWS]
        self.axes: list[Axes] = list(parent.subplots(1, len(VIEWS), width_ratios=widths))
        points_in_a_mm = 0.75 * 72 * WIDTH / (2 * sum(widths))
        self._size = float(np.clip(1.15e3 * space.spacing * points_in_a_mm, 2, 11)) ** 2
        if title:
            parent.suptitle(title, x=0.005, ha="left", fontsize=10.5)
        for axes, view in zip(self.axes, VIEWS, strict=True):
            self._outline(axes, view, reach)

    def values(self, values: Array, label: str = "", limits: Sequence[float] | None = None) -> None:
        """Colour the sources. Where several overlap, the largest value shows."""
        low, high = limits or (min(np.nanmin(values), 0), np.nanmax(values))
        order = np.argsort(np.nan_to_num(values, nan=-np.inf))
        style = {"cmap": _MAP, "vmin": low, "vmax": max(high, np.nextafter(low, np.inf))}
        for axes, view in zip(self.axes, VIEWS, strict=True):
            shown = order[self._shown(view, self._places[order])]
            x, y = _flat(view, self._places[shown])
            dots = axes.scatter(x, y, self._size, values[shown], lw=0, rasterized=True, **style)
        self._parent.colorbar(dots, ax=self.axes, label=label, shrink=0.7, pad=0.01, aspect=18)

    def marks(
        self, sources: Any, labels: Sequence[str] | None = None, colours: Any = CHANCE
    ) -> None:
        """Ring some sources. By default they are numbered from 1; an empty label writes nothing."""
        places = self._places[np.asarray(sources, int)]
        names = [str(n + 1) for n in range(len(places))] if labels is None else labels
        for place, name, colour in zip(
            places, names, _colour_list(colours, len(places)), strict=True
        ):
            for axes, view in zip(self.axes, VIEWS, strict=True):
                if self._shown(view, place):
                    at = _flat(view, place)
                    axes.scatter(*at, 95, fc="none", ec="white", lw=3, zorder=4)
                    axes.scatter(*at, 95, fc="none", ec=colour, lw=1.4, zorder=4)
                    offset: Any = {"xytext": (6, 6), "textcoords": "offset points"}
                    axes.annotate(short(name), at, **offset, fontsize=9, bbox=LABEL_BOX, zorder=5)

    def links(self, pairs: Any, colours: Any = COLOURS[0], widths: Any = 2.0) -> None:
        """Join (links, 2) sources. A side view shows the ends that lie in its half."""
        ends = self._places[np.asarray(pairs, int).reshape(-1, 2)]
        styles = zip(
            _colour_list(colours, len(ends)), np.broadcast_to(widths, len(ends)), strict=True
        )
        for pair, (colour, width) in zip(ends, styles, strict=True):
            for axes, view in zip(self.axes, VIEWS, strict=True):
                shown = pair[self._shown(view, pair)]
                axes.plot(*_flat(view, shown), "o-", color=colour, lw=width, ms=3 + width, zorder=3)

    def arrows(
        self, sources: Any, directions: Array, colours: Any = CHANCE, length: float = 25.0
    ) -> None:
        """Draw (arrows, 3) directions from sources. One of norm 1 is `length` mm long."""
        starts = self._places[np.asarray(sources, int)]
        steps = length * np.reshape(directions, (-1, 3))
        for start, step, colour in zip(
            starts, steps, _colour_list(colours, len(starts)), strict=True
        ):
            style = {"arrowstyle": "-|>", "color": colour, "lw": 1.5, "shrinkA": 0, "shrinkB": 0}
            style["path_effects"] = [withStroke(linewidth=3.5, foreground="white")]
            for axes, view in zip(self.axes, VIEWS, strict=True):
                if self._shown(view, start):
                    tip, tail = _flat(view, start + step), _flat(view, start)
                    axes.annotate("", tip, tail, arrowprops=style, annotation_clip=False, zorder=4)

    def _shown(self, view: View, places: Array) -> Array:
        return view.side * places[..., 0] >= 0

    def _outline(self, axes: Axes, view: View, reach: Array) -> None:
        flat = np.column_stack(_flat(view, self._places))
        try:
            axes.fill(*flat[ConvexHull(flat).vertices].T, fc="#F4F5F7", ec=UNUSABLE, zorder=0)
        except QhullError:  # The sources lie in a line.
            axes.plot(*flat.T, color=UNUSABLE, zorder=0)
        shown = flat[self._shown(view, self._places)]
        axes.scatter(
            shown[:, 0],
            shown[:, 1],
            s=self._size / 6,
            c=UNUSABLE,
            lw=0,
            rasterized=True,
            zorder=0.5,
        )
        (x, y), wide, high = _flat(view, self._middle), abs(view.across) @ reach, reach[1:].max()
        axes.set(xlim=(x - wide, x + wide), ylim=(y - high, y + high), aspect="equal")
        axes.set_axis_off()
        axes.set_title(view.title, loc="center", fontsize=9)
        for at, align, end in zip((0.08, 0.92), ("left", "right"), view.ends, strict=True):
            axes.text(at, 0, end, transform=axes.transAxes, ha=align, va="bottom", fontsize=9)


def cortices(
    space: SourceSpace, titles: Sequence[str], caveat: str = ""
) -> tuple[Figure, list[Cortex]]:
    """Start a figure with a row of views for each title."""
    fig = figure(HEIGHT * len(titles), caveat)
    rows = fig.subfigures(len(titles), 1, squeeze=False)[:, 0]
    return fig, [Cortex(row, space, title) for row, title in zip(rows, titles, strict=True)]


@drawn("A value for each source, seen from the left, from above, from behind and from the right")
def source_map(
    space: SourceSpace, values: Array, title: str, label: str, peaks: Any = (), caveat: str = ""
) -> Figure:
    fig, (cortex,) = cortices(space, [title], caveat)
    cortex.values(values, label)
    cortex.marks(peaks)
    return fig


def _flat(view: View, places: Array) -> tuple[Any, Any]:
    return places @ view.across, places @ view.up


def _colour_list(colours: Any, count: int) -> list[Any]:
    return [colours] * count if mpl.colors.is_color_like(colours) else list(colours)
