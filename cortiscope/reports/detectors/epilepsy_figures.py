"""The figures of the rates and phases of ripples or spikes."""

from collections.abc import Mapping

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cortiscope.io.colours import COLOURS
from cortiscope.reports.parts.drawing import (
    CHANCE,
    FLAGGED,
    MODEL,
    SEQUENTIAL_CMAP,
    UNUSABLE,
    as_picture,
    figure,
    shorten,
    time_unit,
)
from features.arrays import Array
from features.epilepsy.coupling import PEAK_TROUGH, TROUGH_PEAK, transitions
from features.epilepsy.rates import Census

_MAX_CHANNELS = 12


def leaders(census: Census, limit: int = _MAX_CHANNELS) -> list[int]:
    rates = census.rates()
    order = np.argsort(-rates.rate, kind="stable").tolist()
    return [row for row in order if rates.count[row]][:limit]


@as_picture("For each kind of event, the channels with the highest rates, with 95% intervals")
def ranking(kinds: Mapping[str, Census], zone: Array | None) -> Figure:
    columns = 2 if len(kinds) == 4 else min(len(kinds), 3)
    sizes = [len(leaders(census)) for census in kinds.values()]
    longest = [max(*sizes[first : first + columns], 3) for first in range(0, len(sizes), columns)]
    fig = figure(1.1 * len(longest) + 0.2 * sum(longest))
    grid = fig.add_gridspec(len(longest), columns, height_ratios=longest)
    for index, (kind, census) in enumerate(kinds.items()):
        axes, rates, top = fig.add_subplot(grid[index]), census.rates(), leaders(census)
        for place, row in enumerate(top):
            inside = zone is not None and zone[row]
            colour, marker = (FLAGGED, "s") if inside else (MODEL, "o")
            axes.plot([rates.low[row], rates.high[row]], [place, place], color=colour)
            axes.plot(rates.rate[row], place, marker, color=colour)
        axes.axvline(np.nanmedian(rates.rate), color=CHANCE, ls=":", lw=1, clip_on=False)
        axes.set_yticks(range(len(top)), [shorten(census.names[row], 16) for row in top])
        axes.set(title=f"{kind.capitalize()} ({len(census.events):,})", xlabel="Events a minute")
        axes.set(xlim=(0, None), ylim=(longest[index // columns] - 0.5, -0.7))
    return fig


@as_picture("The channels with the most activity in the ripple band, beside the median channel")
def ripple_band(band: pd.DataFrame) -> Figure:
    top = band[:_MAX_CHANNELS].sort_values("rms", ascending=False)
    fig = figure(1.1 + 0.2 * len(top))
    axes = fig.add_subplot()
    colours = [FLAGGED if continuous else MODEL for continuous in top["continuous"]]
    axes.barh(range(len(top)), top["rms"], color=colours)
    axes.axvline(band["rms"].median(), color=CHANCE, ls=":", lw=1)
    axes.set_yticks(range(len(top)), [shorten(name, 16) for name in top["channel"]])
    axes.set(xlabel="RMS at 80 to 250 Hz (µV)", ylim=(len(top) - 0.5, -0.5))
    axes.set_title("Orange: continuous ripple-band activity. Dotted: the median channel")
    return fig


@as_picture("The rate of the leading channels in each period of the recording")
def over_time(census: Census, title: str) -> Figure:
    top, (scale, unit) = leaders(census), time_unit(census.edges[-1])
    fig = figure(1.2 + 0.22 * len(top))
    axes = fig.add_subplot()
    colours = mpl.colormaps[SEQUENTIAL_CMAP].with_extremes(bad=UNUSABLE)
    places = np.arange(len(top) + 1) - 0.5
    rates = census.over_time[top]
    mesh = axes.pcolormesh(
        census.edges / scale, places, rates, cmap=colours, vmin=0, rasterized=True
    )
    axes.set_yticks(range(len(top)), [shorten(census.names[row], 16) for row in top])
    axes.set(title=title, xlabel=f"Time ({unit})", ylim=(len(top) - 0.5, -0.5))
    fig.colorbar(mesh, label="Events a minute", pad=0.02)
    return fig


@as_picture("For each slower wave, how many ripples fall at each phase")
def phases(waves: Mapping[str, Array]) -> Figure:
    fig = figure(2.9)
    edges = np.linspace(0, 360, 19)
    colours = {PEAK_TROUGH: COLOURS[4], TROUGH_PEAK: COLOURS[5]}
    for index, (wave, degrees) in enumerate(waves.items()):
        axes, names = fig.add_subplot(1, len(waves), index + 1), transitions(degrees)
        parts = [degrees[names == name] for name in colours]
        axes.hist(parts, edges.tolist(), stacked=True, color=list(colours.values()))
        axes.axhline(len(degrees) / 18, color=CHANCE, ls=":", lw=1)
        axes.set_xticks([0, 180, 360], ["0\npeak", "180\ntrough", "360\npeak"])
        axes.locator_params("y", integer=True)
        axes.set(title=f"On {wave} waves ({len(degrees):,})", xlabel="Phase (°)", xlim=(0, 360))
        axes.set_ylabel("Ripples" if index == 0 else "")
    handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    fig.legend(handles=handles, loc="outside lower center", ncols=2)
    return fig
