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
from cortiscope.reports.parts.drawing import CHANCE, UNUSABLE, WIDTH, as_picture, figure, shorten
from cortiscope.reports.parts.figure_tables import tabulate
from cortiscope.sources.space import SourceSpace
from features.arrays import Array


class _Projection(NamedTuple):
    title: str
    across: Array
    up: Array
    side: int
    """The half of the head that it shows: -1 the left, 1 the right, 0 both."""
    ends: tuple[str, str]


_X, _Y, _Z = np.eye(3)
_VIEWS = (
    _Projection("Left half", -_Y, _Z, -1, ("front", "back")),
    _Projection("From above, front up", _X, _Y, 0, ("L", "R")),
    _Projection("From behind", _X, _Z, 0, ("L", "R")),
    _Projection("Right half", _Y, _Z, 1, ("back", "front")),
)
_ROW_HEIGHT_INCHES = 2.8
_ARROW_MM = 25.0
LABEL_BOX = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.85}
_COLOUR_MAP = mpl.colors.LinearSegmentedColormap.from_list(
    "cortex", [UNUSABLE, "#F6D58A", COLOURS[1], "#B8321A", "#4A0A28"]
)


class Cortex:
    """A row of four views in a figure or subfigure, to draw on. Axes are in mm."""

    def __init__(self, parent: Any, space: SourceSpace, title: str = "") -> None:
        self._parent, self._title = parent, title
        self._positions = 1e3 * space.positions
        self._middle = (self._positions.min(axis=0) + self._positions.max(axis=0)) / 2
        reach = np.ptp(self._positions, axis=0) / 2 + 12
        widths = [abs(view.across) @ reach for view in _VIEWS]
        self.axes: list[Axes] = list(parent.subplots(1, len(_VIEWS), width_ratios=widths))
        points_in_a_mm = 0.75 * 72 * WIDTH / (2 * sum(widths))
        self._size = float(np.clip(1.15e3 * space.spacing * points_in_a_mm, 2, 11)) ** 2
        if title:
            parent.suptitle(title, x=0.005, ha="left", fontsize=10.5)
        for axes, view in zip(self.axes, _VIEWS, strict=True):
            self._outline(axes, view, reach)

    def values(self, values: Array, label: str = "", limits: Sequence[float] | None = None) -> None:
        """Colour the sources. Where several overlap, the largest value shows."""
        low, high = limits or (min(np.nanmin(values), 0), np.nanmax(values))
        self._tabulate(self._positions, {label or "Value": values})
        order = np.argsort(np.nan_to_num(values, nan=-np.inf))
        style = {"cmap": _COLOUR_MAP, "vmin": low, "vmax": max(high, np.nextafter(low, np.inf))}
        for axes, view in zip(self.axes, _VIEWS, strict=True):
            shown = order[self._is_visible(view, self._positions[order])]
            x, y = _project(view, self._positions[shown])
            dots = axes.scatter(x, y, self._size, values[shown], lw=0, rasterized=True, **style)
        self._parent.colorbar(dots, ax=self.axes, label=label, shrink=0.7, pad=0.01, aspect=18)

    def marks(
        self, sources: Any, labels: Sequence[str] | None = None, colour: Any = CHANCE
    ) -> None:
        """Ring some sources. By default they are numbered from 1; an empty label writes nothing."""
        positions = self._positions[np.asarray(sources, int)]
        names = [str(index + 1) for index in range(len(positions))] if labels is None else labels
        self._tabulate(positions, {"Mark": [name or "ring" for name in names]})
        for position, name in zip(positions, names, strict=True):
            for axes, view in zip(self.axes, _VIEWS, strict=True):
                if self._is_visible(view, position):
                    point = _project(view, position)
                    axes.scatter(*point, 95, fc="none", ec="white", lw=3, zorder=4)
                    axes.scatter(*point, 95, fc="none", ec=colour, lw=1.4, zorder=4)
                    offset: Any = {"xytext": (6, 6), "textcoords": "offset points"}
                    axes.annotate(
                        shorten(name), point, **offset, fontsize=9, bbox=LABEL_BOX, zorder=5
                    )

    def links(self, pairs: Any, colour: Any, width: float) -> None:
        """Join (links, 2) sources. A side view shows the ends that lie in its half."""
        ends = self._positions[np.asarray(pairs, int).reshape(-1, 2)]
        for pair in ends:
            for axes, view in zip(self.axes, _VIEWS, strict=True):
                shown = pair[self._is_visible(view, pair)]
                axes.plot(
                    *_project(view, shown), "o-", color=colour, lw=width, ms=3 + width, zorder=3
                )

    def arrows(self, sources: Any, directions: Array, colour: Any = CHANCE) -> None:
        """Draw (arrows, 3) directions from sources. One of norm 1 is 25 mm long."""
        starts = self._positions[np.asarray(sources, int)]
        steps = _ARROW_MM * np.reshape(directions, (-1, 3))
        for start, step in zip(starts, steps, strict=True):
            style = {"arrowstyle": "-|>", "color": colour, "lw": 1.5, "shrinkA": 0, "shrinkB": 0}
            style["path_effects"] = [withStroke(linewidth=3.5, foreground="white")]
            for axes, view in zip(self.axes, _VIEWS, strict=True):
                if self._is_visible(view, start):
                    tip, tail = _project(view, start + step), _project(view, start)
                    axes.annotate("", tip, tail, arrowprops=style, annotation_clip=False, zorder=4)

    def _tabulate(self, positions: Array, columns: dict[str, Any]) -> None:
        place = dict(
            zip(("Right (mm)", "Anterior (mm)", "Superior (mm)"), positions.T, strict=True)
        )
        panel = {"Panel": self._title} if self._title else {}
        tabulate(self._parent.get_figure(root=True), panel | place | columns)

    def _is_visible(self, view: _Projection, positions: Array) -> Array:
        return view.side * positions[..., 0] >= 0

    def _outline(self, axes: Axes, view: _Projection, reach: Array) -> None:
        flat = np.column_stack(_project(view, self._positions))
        try:
            axes.fill(*flat[ConvexHull(flat).vertices].T, fc="#F4F5F7", ec=UNUSABLE, zorder=0)
        except QhullError:  # The sources lie in a line.
            axes.plot(*flat.T, color=UNUSABLE, zorder=0)
        shown = flat[self._is_visible(view, self._positions)]
        x, y = shown.T
        axes.scatter(x, y, self._size / 6, UNUSABLE, lw=0, rasterized=True, zorder=0.5)
        x, y = _project(view, self._middle)
        half_width = abs(view.across) @ reach
        half_height = reach[1:].max()
        axes.set(
            xlim=(x - half_width, x + half_width),
            ylim=(y - half_height, y + half_height),
            aspect="equal",
        )
        axes.set_axis_off()
        axes.set_title(view.title, loc="center", fontsize=9)
        for fraction, align, end in zip((0.08, 0.92), ("left", "right"), view.ends, strict=True):
            axes.text(fraction, 0, end, transform=axes.transAxes, ha=align, va="bottom", fontsize=9)


def cortex_figure(
    space: SourceSpace, titles: Sequence[str], caveat: str = ""
) -> tuple[Figure, list[Cortex]]:
    """Start a figure with a row of views for each title."""
    fig = figure(_ROW_HEIGHT_INCHES * len(titles), caveat)
    rows = fig.subfigures(len(titles), 1, squeeze=False)[:, 0]
    return fig, [Cortex(row, space, title) for row, title in zip(rows, titles, strict=True)]


@as_picture(
    "A value for each source, seen from the left, from above, from behind and from the right"
)
def source_map(space: SourceSpace, values: Array, title: str, label: str, peaks: Any) -> Figure:
    fig, (cortex,) = cortex_figure(space, [title])
    cortex.values(values, label)
    cortex.marks(peaks)
    return fig


def _project(view: _Projection, positions: Array) -> tuple[Any, Any]:
    return positions @ view.across, positions @ view.up
