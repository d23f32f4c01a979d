"""Figures of agreement among people, and of one person's BAFs."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cortiscope.cohorts.agreement import Showing
from cortiscope.io.colours import COLOURS
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    FLAGGED,
    MOST_COLUMNS,
    SIGNED,
    UNUSABLE,
    class_legend,
    draw_states,
    drawn,
    figure,
    short,
    time_unit,
)
from decoders.statistics.cohorts.departure import LEVEL
from features.arrays import Array, evenly

_MOST_NAMES = 32


@drawn("The share of people in the commonest state over time, and each person's states")
def agreement_course(showing: Showing, predictor: Predictor, caveat: str) -> Figure:
    found, pipeline, classes = showing.found, predictor.pipeline, predictor.classes
    people, moments = showing.states.shape
    strips = min(0.5 + 0.17 * people, 4.0)
    own = figure(3.4 + strips, caveat)
    above, below = own.subplots(2, 1, sharex=True, height_ratios=[2.4, strips])
    seconds, unit = time_unit(moments * pipeline.hop)
    times = (np.arange(moments) * pipeline.hop + pipeline.window / 2) / seconds
    half, marked = pipeline.hop / seconds / 2, found.corrected <= LEVEL
    dense = moments > MOST_COLUMNS

    band = {"color": COLOURS[4], "alpha": 0.25, "linewidth": 0, "rasterized": dense}
    above.fill_between(times, 0, found.ceiling, label="95% of shifts, at any one moment", **band)
    above.plot(times, found.chance, ":", color=CHANCE, label="Chance", rasterized=dense)
    above.plot(times, found.share, color=CHANCE, linewidth=1.2, label="Observed", rasterized=dense)
    above.plot(times[marked], found.share[marked], "o", ms=4, color=FLAGGED, label="Stands out")
    above.set(ylim=(0, 1.04), ylabel="In the same state")
    above.yaxis.set_major_formatter(PercentFormatter(1))
    above.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4)

    states = showing.states[:, evenly(moments, 2 * MOST_COLUMNS)]
    span = (times[0] - half, times[-1] + half)
    draw_states(below, np.where(states < 0, np.nan, states), len(classes), span)
    named = evenly(people, _MOST_NAMES)
    below.set_yticks(named + 0.5, [short(showing.subjects[index]) for index in named], size=8)
    below.set_xlabel(f"Time from the start, at the window's middle ({unit})")
    class_legend(own, classes, bool((showing.states < 0).any()))
    return own


@drawn("A value for each channel and band, with dots on those that stand out")
def baf_map(
    bafs: pd.DataFrame, values: pd.Series, marked: pd.Series, unit: str, caveat: str
) -> Figure:
    """`bafs` has the rows of a table of measures, channel by channel."""
    channels = list(bafs["channel"].unique())
    bands = bafs[["low_frequency", "high_frequency"]].to_numpy(float)[: len(bafs) // len(channels)]
    order = np.argsort(bands[:, 0])
    image, dots = (own.to_numpy().reshape(len(channels), -1)[:, order] for own in (values, marked))
    own = figure(1.7 + 0.2 * min(len(channels), _MOST_NAMES), caveat)
    axes, reach = own.subplots(), float(np.abs(image).max()) or 1.0
    shown = axes.imshow(
        image, cmap=SIGNED, vmin=-reach, vmax=reach, aspect="auto", interpolation="none"
    )
    rows, columns = np.nonzero(dots)
    size = 30 * min(1, _MOST_NAMES / max(image.shape)) ** 1.5
    axes.scatter(columns, rows, size, "white", edgecolors=CHANCE, linewidths=0.7)
    named = evenly(len(channels), _MOST_NAMES)
    axes.set_yticks(named, [short(channels[index]) for index in named], size=8)
    named = evenly(len(order), 48)
    labels = [f"{low:.4g}-{high:.4g}" for low, high in bands[order[named]]]
    axes.set_xticks(named, labels, size=8, rotation=90)
    axes.set_xlabel("Band (Hz)")
    own.colorbar(shown, ax=axes, label=short(unit, 44), pad=0.015)
    return own


@drawn("The person beside each of the reference, in the BAFs that lie farthest out")
def among_others(farthest: pd.DataFrame, values: Array, subject: str, caveat: str) -> Figure:
    """`values` is (people, measures), with the person first."""
    own = figure(1.2 + 0.26 * len(farthest), caveat)
    axes, places, shown = own.subplots(), np.arange(len(farthest)), values[:, farthest.index]
    ends = farthest["expected_low"], farthest["expected_high"]
    axes.hlines(places, *ends, color=UNUSABLE, linewidth=9, label="Expected of 95% of people")
    others = shown[1:].ravel(), np.tile(places, len(shown) - 1)
    axes.plot(*others, "|", color=BASELINE, label="The reference")
    (person,) = axes.plot(shown[0], places, "D", color=FLAGGED)
    axes.set_yticks(places, [short(name, 32) for name in farthest["measure"]], size=9)
    axes.set(xlabel="Activity (SDs of the training windows)", ylim=(len(places) - 0.5, -0.5))
    handles, names = axes.get_legend_handles_labels()
    own.legend([person, *handles], [short(subject), *names], loc="outside lower center", ncols=3)
    return own
