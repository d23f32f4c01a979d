"""The figures of a study's page. A dot is always a person."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortiscope.cohorts.groups import GroupComparison
from cortiscope.io.colours import class_colours
from cortiscope.io.wording import capitalised
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    FLAGGED,
    MARKERS,
    MODEL,
    as_picture,
    figure,
    grid_figure,
    shorten,
)
from cortiscope.reports.parts.figure_tables import tabulate
from features.arrays import Array
from features.statistics import ALPHA

_PANELS_ACROSS = 3


def spread(count: int) -> Array:
    """Return offsets that keep dots apart, and have nothing to do with their order."""
    return np.asarray(((np.arange(count) * 0.618034 + 0.5) % 1 - 0.5) * 0.4)


@as_picture("Each person's value of the main measures, by group")
def people_by_group(comparison: GroupComparison, shown: Sequence[int], caveat: str) -> Figure:
    fig, panels = grid_figure(len(shown), min(max(len(shown), 2), _PANELS_ACROSS), 2.7, 0, caveat)
    for axes, index in zip(panels, shown, strict=True):
        _draw_people(axes, comparison, index)
    return fig


def _draw_people(axes: Axes, comparison: GroupComparison, index: int) -> None:
    measure = comparison.measures[index]
    dots = comparison.values[index].dropna().rename("value").reset_index()
    tabulate(axes, dots.assign(measure=measure.title, unit=measure.unit))
    groups = [
        *comparison.groups,
        *([""] if not dots["group"].isin(comparison.groups).all() else []),
    ]
    places = pd.Index(groups).get_indexer(dots["group"]) % max(len(groups), 1)
    codes, subjects = pd.factorize(dots["subject"])
    dots["x"] = places + spread(len(subjects))[codes]
    for _, of_one in dots.groupby("subject") if comparison.groups else ():
        if len(of_one) > 1:
            axes.plot("x", "value", data=of_one.sort_values("x"), color=BASELINE, lw=0.5, zorder=1)
    for place, colour in enumerate(class_colours(len(groups))):
        of_group = dots[places == place]
        untested = of_group["subject"].isin(comparison.untested)
        faces = ["none" if hollow else colour for hollow in untested]
        marker = MARKERS[place % len(MARKERS)]
        axes.scatter(of_group["x"], of_group["value"], 18, marker=marker, fc=faces, ec=colour)
        axes.hlines(of_group["value"][~untested].mean(), place - 0.3, place + 0.3, CHANCE)
    names = [shorten(name, 14) or ("no group" if len(groups) > 1 else "all") for name in groups]
    axes.set_xticks(range(len(groups)), names, rotation=30 if len(groups) > 3 else 0)
    title = shorten(capitalised(measure.title), 36)
    unit = "Events a minute" if measure.unit == "a minute" else shorten(measure.unit)
    axes.set(title=title, ylabel=unit, xlim=(-0.6, len(groups) - 0.4))


@as_picture("The size of each difference between the groups, with its 95% interval")
def effect_sizes(tests: pd.DataFrame, titles: Sequence[str], caveat: str) -> Figure:
    fig = figure(1.0 + 0.24 * len(tests), caveat)
    axes, rows = fig.subplots(), np.arange(len(tests))
    tabulate(axes, tests)
    passes = (tests["p_corrected"] < ALPHA).to_numpy()
    for chosen, colour, marker in ((passes, FLAGGED, "s"), (~passes, MODEL, "o")):
        part = tests[chosen]
        axes.hlines(rows[chosen], part["effect_low"], part["effect_high"], colour)
        axes.plot(part["effect"], rows[chosen], marker, color=colour)
    axes.axvline(0, color=CHANCE, ls="--", lw=1)
    axes.set_yticks(rows, [shorten(title, 60) for title in titles], size=9)
    pairs = {f"{shorten(a)} less {shorten(b)}" for a, b in tests[["group", "baseline"]].to_numpy()}
    axes.set(ylim=(len(tests) - 0.5, -0.5), title="How large are the differences?")
    axes.set_xlabel(f"Hedges' g, {pairs.pop()}" if len(pairs) == 1 else "Hedges' g")
    return fig
