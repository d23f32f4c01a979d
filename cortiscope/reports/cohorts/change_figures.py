"""Figures of one person across conditions, doses or scores."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cortiscope.cohorts.change import Changes
from cortiscope.io.colours import class_colours
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    MOST_COLUMNS,
    drawn,
    figure,
    short,
    time_unit,
)
from cortiscope.reports.parts.heat_map import Timeline
from features.baf.projection import Projection

_MOST_PANELS, _PANELS_IN_A_ROW, _MOST_PARTS = 12, 3, 12


@drawn("Each state's share of the time, or each estimate, by condition or amount")
def outputs_by_condition(answer: Changes, predictor: Predictor, caveat: str) -> Figure:
    names = predictor.classes or predictor.targets
    points = answer.bins.merged(answer.bins.occasion, answer.bins.x)
    shown = min(len(names), _MOST_PANELS)
    across = min(shown, _PANELS_IN_A_ROW)
    down = -(-shown // across)
    own, colours = figure(0.6 + 2.4 * down, caveat), class_colours(len(names))
    for k, name in enumerate(names[:shown]):
        axes, y = own.add_subplot(down, across, k + 1), points.values[:, k]
        (dots,) = axes.plot(points.x, y, "o", color=colours[k], alpha=0.7, clip_on=False, zorder=3)
        rows = [contrast.table.iloc[k] for contrast in answer.contrasts]
        if answer.conditions:
            base = y[points.x == 0].mean()
            axes.axhline(base, linestyle=":", color=CHANCE)
            for place, row in enumerate(rows, 1):
                ends = base + row[["change", "change_low", "change_high"]].to_numpy(float)
                axes.plot(place + 0.15, ends[0], "_", ms=10, color=CHANCE)
                fitted: Artist = axes.vlines(place + 0.15, *ends[1:], color=BASELINE, linewidth=2)
            labels = [short(each, 14) for each in answer.conditions]
            axes.set_xticks(range(len(labels)), labels, rotation=45 * (len(labels) > 3))
            axes.set_xlim(-0.5, len(labels) - 0.5)
        else:
            x = np.array([points.x.min(), points.x.mean(), points.x.max()])
            slopes = rows[0][["slope", "slope_low", "slope_high"]].to_numpy(float)
            line, low, high = y.mean() + np.outer(slopes, x - x[1])
            axes.plot(x, line, color=CHANCE)
            fitted = axes.fill_between(x, low, high, color=BASELINE, alpha=0.3, linewidth=0)
            axes.set_xlabel(short(answer.by, 40))
        if predictor.classes:
            axes.set(ylim=(0, 1), title=f"Time in {short(name)}")
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        else:
            axes.set(title=short(name), ylabel=short(predictor.target_units[k]))
    keys = [f"One {answer.occasion}", f"The {answer.effect}'s 95% interval"]
    own.legend([dots, fitted], keys, loc="outside lower center", ncols=2)
    return own


def timeline_of(answer: Changes, predictor: Predictor, projection: Projection) -> Timeline:
    """Lay the bins end to end, each as wide as it has windows."""
    bins, outputs = answer.bins, len(predictor.classes or predictor.targets)
    ends = np.cumsum(bins.windows)
    columns = min(int(ends[-1]), MOST_COLUMNS)
    index = np.searchsorted(ends, (np.arange(columns) + 0.5) * ends[-1] / columns)
    values = bins.values[index]
    seconds, unit = time_unit(ends[-1] * predictor.pipeline.hop)
    edges = np.r_[0, ends] * predictor.pipeline.hop / seconds

    runs = np.split(np.arange(len(ends)), np.flatnonzero(np.diff(bins.x)) + 1)
    names = [answer.conditions[int(x)] if answer.conditions else f"{x:g}" for x in bins.x]
    parts = [(edges[run[0]], edges[run[-1] + 1], short(names[run[0]], 12)) for run in runs]
    return Timeline(
        values[:, outputs:].reshape(columns, *projection.mean.shape),
        {"Decoded": values[:, :outputs].argmax(axis=1)},
        (0, edges[-1]),
        f"Usable time ({unit})",
        parts if len(parts) <= _MOST_PARTS else (),
    )
