"""The look of every figure, how one gets into a page, and the panels that figures share."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine, PlaceHolderLayoutEngine
from matplotlib.patches import Patch
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from cortiscope.io.colours import COLOURS, class_colours
from cortiscope.io.wording import printable
from cortiscope.reports.parts.figure_tables import figure_table, name_places, tabulate
from cortiscope.reports.parts.page import Picture
from cortiscope.reports.parts.titles import wrap_titles
from features.arrays import Array, evenly

P = ParamSpec("P")

# Colours by role, so that each means the same on every page.
MODEL = COLOURS[0]
BASELINE = "#7A8591"
CHANCE = "#1C2530"
UNUSABLE = "#D5D9DE"
FLAGGED = COLOURS[5]
CAUTION = "#8A5A00"
SEQUENTIAL_CMAP = "Blues"  # the colour map of values from zero up
DIVERGING_CMAP = "RdBu_r"  # the colour map of values on both sides of zero
MARKERS = "os^Dv"
WIDTH = 9.6  # inches
LEGEND_COLUMNS = 6
MAX_COLUMNS = 1200
"""How many steps of time a figure can tell apart."""
_MAX_SUBJECT_NAMES = 50
_MAX_LETTERS_ACROSS = 80

_STYLE: Any = {
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "sans-serif"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # or each title is measured against the ticks, again and again
    "figure.dpi": 150,  # of the parts that are rasterised
    "legend.frameon": False,
    "text.parse_math": False,  # a label such as $x$ is the user's text
    "svg.fonttype": "none",  # the browser sets the text, so every script shows
    "svg.hashsalt": "cortiscope",
}


def as_picture(
    description: str, name: str = ""
) -> Callable[[Callable[P, Figure]], Callable[P, Picture]]:
    """Turn a function that makes a figure into one that gives a picture in the common style.

    `name` is the stem of its files in `figures/`, by default the function's name.
    """

    def decorate(draw: Callable[P, Figure]) -> Callable[P, Picture]:
        @wraps(draw)
        def picture(*args: P.args, **kwargs: P.kwargs) -> Picture:
            drawn = cache(lambda: draw(*args, **kwargs))
            uri = f"data:image/svg+xml;base64,{base64.b64encode(_svg(drawn)).decode()}"
            return Picture(uri, description, name or draw.__name__, lambda: figure_table(drawn()))

        return picture

    return decorate


def _svg(draw: Callable[[], Figure]) -> bytes:
    buffer = io.BytesIO()
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        # `savefig` would draw everything twice.
        FigureCanvasSVG(draw()).print_svg(buffer, metadata={"Date": None})
    return buffer.getvalue()


class _ConstrainedLayout(ConstrainedLayoutEngine):
    """Matplotlib's constrained layout, which by itself ignores how wide titles are."""

    def execute(self, fig: Figure) -> None:
        super().execute(fig)
        if wrap_titles(fig):
            super().execute(fig)


class _FixedLayout(PlaceHolderLayoutEngine):
    """Leave the axes where they were put, and only wrap their titles."""

    def execute(self, fig: Figure) -> None:
        wrap_titles(fig)


def figure(height: float, caveat: str = "", laid_out: bool = True) -> Figure:
    """Start a figure. It carries its caveat, so that a copy of it cannot lose it.

    One that is not `laid_out` places its own axes: with many, that is far quicker.
    """
    fig = Figure(figsize=(WIDTH, height + 0.25 if caveat else height))
    fig.set_layout_engine(_ConstrainedLayout() if laid_out else _FixedLayout(True, True))
    if caveat:
        fig.suptitle(caveat, x=0.995, ha="right", fontsize=9, color=CAUTION)
    return fig


def grid_figure(
    count: int, columns: int, row_inches: float, other_inches: float, caveat: str = ""
) -> tuple[Figure, list[Axes]]:
    """Start a figure of `count` panels in rows. `other_inches` are for its legend and labels."""
    rows = -(-count // columns)
    fig = figure(rows * row_inches + other_inches, caveat)
    return fig, [fig.add_subplot(rows, columns, place + 1) for place in range(count)]


def negative_up(axes: Axes, unit: str) -> None:
    """Turn a trace of voltage as EEG readers expect it, and as the viewer does."""
    axes.yaxis.set_inverted(unit == "µV")


def shorten(name: str, limit: int = 24) -> str:
    """Fit a user's name on an axis, without the control characters that SVG forbids."""
    name = printable(name)
    return name if len(name) <= limit else f"{name[: limit // 2]}…{name[1 - limit // 2 :]}"


def draw_states(axes: Axes, states: Array, classes: int, span: Sequence[float]) -> None:
    """Draw (strips, columns) class indices, NaN where unknown. Strip i lies from i to i + 1."""
    axes.imshow(
        states,
        cmap=ListedColormap(class_colours(classes)).with_extremes(bad=UNUSABLE),
        vmin=-0.5,
        vmax=classes - 0.5,
        aspect="auto",
        interpolation="none",
        extent=(span[0], span[1], len(states), 0),
    )


def time_panels(fig: Figure, count: int) -> list[Axes]:
    """Return panels, one above the other, that share their x axis."""
    return list(fig.subplots(count, 1, sharex=True, squeeze=False)[:, 0])


def shade_unusable(axes: Axes, edges: Array, unusable: Array, **style: Any) -> None:
    """Grey out the columns of time that are `unusable`. There is one more edge than columns."""
    transform = axes.get_xaxis_transform()
    sides, where = np.repeat(edges, 2)[1:-1], np.repeat(unusable, 2).tolist()
    axes.fill_between(sides, 0, 1, where, color=UNUSABLE, transform=transform, **style)


def class_legend(fig: Figure, classes: Sequence[str], unusable: bool = False) -> None:
    colours, names = class_colours(len(classes)), [shorten(name) for name in classes]
    if unusable:
        colours.append(UNUSABLE)
        names.append("no usable signal")
    patches = [Patch(color=colour) for colour in colours]
    fig.legend(patches, names, loc="outside lower center", ncols=min(len(names), LEGEND_COLUMNS))


def draw_bafs(
    axes: Axes,
    values: Array,
    bands: Array,
    channels: Sequence[str],
    limit: float,
    names: int,
    quantity: str,
) -> Any:
    """Draw (channels, bands) values over frequency, and return what a colour bar needs.

    At most `names` of the channels are named. `quantity` heads the values in the figure's table.
    """
    low, high = np.tile(bands.T, len(channels))
    places = {"Channel": np.repeat(channels, len(bands)), "From (Hz)": low, "To (Hz)": high}
    tabulate(axes, places | {quantity: values.ravel()})
    edges = np.unique(bands)
    image = np.full((len(channels), len(edges) - 1), np.nan)
    image[:, np.searchsorted(edges, bands[:, 0])] = values
    name_rows(axes, channels, names, 0.5)
    axes.set(ylim=(len(channels), 0), xlabel="Frequency (Hz)")
    rows = np.arange(len(channels) + 1)
    return axes.pcolormesh(
        edges, rows, image, cmap=DIVERGING_CMAP, vmin=-limit, vmax=limit, rasterized=True
    )


def draw_confusion(
    axes: Axes,
    confusion: Array,
    classes: Sequence[str],
    rows: str = "True",
    columns: str = "Predicted",
) -> None:
    shares = confusion / np.maximum(confusion.sum(axis=1, keepdims=True), 1)
    cells = {rows: np.repeat(classes, len(classes)), columns: np.tile(classes, len(classes))}
    tabulate(axes, cells | {"Count": confusion.ravel(), "Share of the row": shares.ravel()})
    classes = [shorten(name, 16) for name in classes]
    axes.imshow(shares, cmap=SEQUENTIAL_CMAP, vmin=0, vmax=1, interpolation="none")
    many = len(classes) > 4
    size = 8 if many else 10
    for (row, column), share in np.ndenumerate(shares) if len(classes) <= 10 else []:
        text = f"{share:.0%}" if many else f"{share:.0%}\n{confusion[row, column]:,}"
        colour = "white" if share > 0.55 else CHANCE
        axes.text(column, row, text, ha="center", va="center", color=colour, size=size)
    axes.set_xticks(range(len(classes)), classes, rotation=90 if many else 0)
    axes.set_yticks(range(len(classes)), classes)
    axes.set(title="Which classes are confused?", xlabel=columns, ylabel=rows)


def name_rows(axes: Axes, names: Sequence[str], limit: int, offset: float = 0.0) -> None:
    """Name at most `limit` rows, evenly spaced. Row i is named at i + `offset` on the y axis."""
    rows = evenly(len(names), limit)
    axes.set_yticks(rows + offset, [shorten(names[row]) for row in rows], size=8)


def name_subjects(axes: Axes, names: Sequence[str]) -> None:
    """Name the places 0, 1, ... of the x axis, unless there are too many to read."""
    name_places(axes.xaxis, names)
    shown = [shorten(name, 16) for name in names] if len(names) <= _MAX_SUBJECT_NAMES else []
    upright = len(" ".join(shown)) > _MAX_LETTERS_ACROSS
    axes.set_xticks(range(len(shown)), shown, rotation=90 if upright else 0)


def log_axis(axes: Axes, label: str) -> None:
    """Make the x axis logarithmic, with plain numbers, unless it spans too little for that."""
    axes.set(xscale="log", xlabel=label)
    low, high = axes.get_xlim()
    if high > 4 * low:
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1,) if high > 200 * low else (1, 3) if high > 30 * low else (1, 2, 5))
        )
    else:
        axes.set_xscale("linear")
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def time_unit(seconds: float) -> tuple[float, str]:
    """Return the length in seconds, and the name, of a unit that suits so long an axis."""
    if seconds <= 300:
        return 1.0, "s"
    return (60.0, "min") if seconds <= 3 * 3600 else (3600.0, "h")
