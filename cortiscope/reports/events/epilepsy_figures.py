"""The figures of the page on epileptic events."""

from collections.abc import Mapping, Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import stats

from cortiscope.io.colours import COLOURS
from cortiscope.reports.parts.drawing import (
    AMOUNTS,
    CHANCE,
    FLAGGED,
    MODEL,
    UNUSABLE,
    drawn,
    figure,
    short,
    time_unit,
)
from features.arrays import Array
from features.epilepsy.circular import PEAK_TROUGH, TROUGH_PEAK, transitions
from features.epilepsy.rates import Census

MOST_CHANNELS = 12


def leaders(census: Census, most: int = MOST_CHANNELS) -> list[int]:
    rates = census.rates()
    return [row for row in np.argsort(-rates.rate, kind="stable").tolist() if rates.count[row]][
        :most
    ]


@drawn("For each kind of event, the channels with the highest rates, with 95% intervals")
def ranking(kinds: Mapping[str, Census], zone: Array | None) -> Figure:
    columns = 2 if len(kinds) == 4 else min(len(kinds), 3)
    sizes = [len(leaders(own)) for own in kinds.values()]
    longest = [max(*sizes[first : first + columns], 3) for first in range(0, len(sizes), columns)]
    fig = figure(1.1 * len(longest) + 0.2 * sum(longest))
    grid = fig.add_gridspec(len(longest), columns, height_ratios=longest)
    for index, (kind, census) in enumerate(kinds.items()):
        ax, rates, top = fig.add_subplot(grid[index]), census.rates(), leaders(census)
        for place, row in enumerate(top):
            inside = zone is not None and zone[row]
            ax.plot(
                [rates.low[row], rates.high[row]], [place] * 2, color=FLAGGED if inside else MODEL
            )
            ax.plot(
                rates.rate[row], place, "s" if inside else "o", color=FLAGGED if inside else MODEL
            )
        ax.axvline(np.nanmedian(rates.rate), color=CHANCE, ls=":", lw=1, clip_on=False)
        ax.set_yticks(range(len(top)), [short(census.names[row], 16) for row in top])
        ax.set(title=f"{kind.capitalize()} ({len(census.events):,})", xlabel="Events a minute")
        ax.set(xlim=(0, None), ylim=(longest[index // columns] - 0.5, -0.7))
    return fig


@drawn("The rate of the leading channels in each period of the recording")
def over_time(census: Census, title: str) -> Figure:
    top, (scale, unit) = leaders(census), time_unit(census.edges[-1])
    fig = figure(1.2 + 0.22 * len(top))
    ax = fig.add_subplot()
    colours = mpl.colormaps[AMOUNTS].with_extremes(bad=UNUSABLE)
    places = np.arange(len(top) + 1) - 0.5
    rates = census.over_time[top]
    mesh = ax.pcolormesh(census.edges / scale, places, rates, cmap=colours, vmin=0, rasterized=True)
    ax.set_yticks(range(len(top)), [short(census.names[row], 16) for row in top])
    ax.set(title=title, xlabel=f"Time ({unit})", ylim=(len(top) - 0.5, -0.5))
    fig.colorbar(mesh, label="Events a minute", pad=0.02)
    return fig


@drawn("For each slower wave, how many ripples fall at each phase")
def phases(waves: Mapping[str, Array]) -> Figure:
    fig, edges = figure(2.9), np.linspace(0, 360, 19)
    colours = {PEAK_TROUGH: COLOURS[4], TROUGH_PEAK: COLOURS[5]}
    for index, (wave, own) in enumerate(waves.items()):
        ax, names = fig.add_subplot(1, len(waves), index + 1), transitions(own)
        parts = [own[names == name] for name in colours]
        ax.hist(parts, edges.tolist(), stacked=True, color=list(colours.values()))
        ax.axhline(len(own) / 18, color=CHANCE, ls=":", lw=1)
        ax.set_xticks([0, 180, 360], ["0\npeak", "180\ntrough", "360\npeak"])
        ax.locator_params("y", integer=True)
        ax.set(title=f"On {wave} waves ({len(own):,})", xlabel="Phase (°)", xlim=(0, 360))
        ax.set_ylabel("Ripples" * (not index))
    handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    fig.legend(handles=handles, loc="outside lower center", ncols=2)
    return fig


@drawn("How well each kind's rate picks out the onset zone, and the events' frequency and power")
def zone_curves(kinds: Mapping[str, Census], zone: Array, true: Census | None) -> Figure:
    fig = figure(3.9)
    ax = fig.add_subplot(1, 2, 1)
    styles: Sequence[str] = ("-", "--", "-.", ":", "-")
    for (kind, census), colour, style in zip(kinds.items(), COLOURS, styles, strict=False):
        rates = census.rates().rate
        live = np.isfinite(rates)
        ranks = stats.rankdata(-rates[live], "dense")
        x, y = (
            np.bincount(ranks, side).cumsum() / side.sum() for side in (~zone[live], zone[live])
        )
        ax.plot(x, y, style, color=colour, label=kind)
    ax.plot([0, 1], [0, 1], color=CHANCE, lw=0.8, label="chance")
    ax.set(xlabel="Share of other channels", ylabel="Share of the zone's channels")
    ax.set_title("Which are reached, going down the ranking?")
    ax.legend(loc="lower right", fontsize=9)
    if true is not None and len(true.events):
        ax, inside = fig.add_subplot(1, 2, 2), zone[true.rows]
        for side, colour, mark, name in (
            (~inside, MODEL, "o", "outside"),
            (inside, FLAGGED, "s", "inside"),
        ):
            x, y = (true.events[own][side] for own in ("frequency", "power"))
            ax.plot(x, y, mark, ms=3, alpha=0.5, color=colour, label=name, rasterized=True)
        ax.set(yscale="log", xlabel="Frequency (Hz)", ylabel="Power (µV²)")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
        ax.set_title("Are its true ripples faster or stronger?")
        ax.legend(fontsize=9)
    return fig
