"""The panels that several figures share, so that they look the same in each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from cortiscope.reports.parts.drawing import AMOUNTS, CHANCE, SIGNED, UNUSABLE, class_colours, short
from features.arrays import Array, evenly

_MOST_SUBJECT_NAMES, _LETTERS_ACROSS = 50, 80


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


def class_legend(figure: Figure, classes: Sequence[str], unusable: bool = False) -> None:
    colours = [*class_colours(len(classes)), *[UNUSABLE] * unusable]
    names = [*map(short, classes), *["no usable signal"] * unusable]
    patches = [Patch(color=colour) for colour in colours]
    figure.legend(patches, names, loc="outside lower center", ncols=min(len(names), 6))


def draw_bafs(
    axes: Axes, values: Array, bands: Array, channels: Sequence[str], limit: float, names: int
) -> Any:
    """Draw (channels, bands) values over frequency, and return what a colour bar needs.

    At most `names` of the channels are named.
    """
    edges, named = np.unique(bands), evenly(len(channels), names)
    image = np.full((len(channels), len(edges) - 1), np.nan)
    image[:, np.searchsorted(edges, bands[:, 0])] = values
    axes.set_yticks(named + 0.5, [short(channels[index]) for index in named], size=8)
    axes.set(ylim=(len(channels), 0), xlabel="Frequency (Hz)")
    rows = np.arange(len(channels) + 1)
    return axes.pcolormesh(
        edges, rows, image, cmap=SIGNED, vmin=-limit, vmax=limit, rasterized=True
    )


def draw_confusion(axes: Axes, confusion: Array, classes: Sequence[str]) -> None:
    shares = confusion / np.maximum(confusion.sum(axis=1, keepdims=True), 1)
    axes.imshow(shares, cmap=AMOUNTS, vmin=0, vmax=1, interpolation="none")
    many = len(classes) > 4
    for (row, column), share in np.ndenumerate(shares) if len(classes) <= 10 else []:
        text = f"{share:.0%}" if many else f"{share:.0%}\n{confusion[row, column]:,}"
        colour = "white" if share > 0.55 else CHANCE
        axes.text(column, row, text, ha="center", va="center", color=colour, size=10 - 2 * many)
    axes.set_xticks(range(len(classes)), classes, rotation=90 * many)
    axes.set_yticks(range(len(classes)), classes)
    axes.set(title="What is each class taken for?", xlabel="Predicted", ylabel="True")


def name_subjects(axes: Axes, names: Sequence[str]) -> None:
    """Name the places 0, 1, ... of the x axis, unless there are too many to read."""
    shown = [short(name, 16) for name in names] if len(names) <= _MOST_SUBJECT_NAMES else []
    upright = len(" ".join(shown)) > _LETTERS_ACROSS
    axes.set_xticks(range(len(shown)), shown, rotation=90 * upright)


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
