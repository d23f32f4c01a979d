"""A recording's states or estimates over time, above the quality of its signal.

What is marked differs in its place or its hatching, so that a print in grey loses nothing.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortiscope.io.colours import class_colours
from cortiscope.reports.parts import heat_map
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    FLAGGED,
    MODEL,
    as_picture,
    figure,
    shade_unusable,
    shorten,
    time_unit,
)
from cortiscope.reports.parts.heat_map import FeatureTimeline
from cortiscope.reports.parts.page import Section
from cortiscope.reports.prediction.course import POOR, PredictionCourse
from features.arrays import Array
from features.baf.projection import Projection
from features.quality import REPAIRED, UNFAMILIAR
from features.spans import true_runs

_MAX_PANELS = 8
_LANES = {
    UNFAMILIAR: ("Unfamiliar", FLAGGED),
    REPAIRED: ("Repaired", MODEL),
    POOR: ("Poor signal", BASELINE),
}
_LANE_INCHES = 0.2


def timeline_section(course: PredictionCourse, caveat: str) -> Section:
    predictor = course.predictor
    if predictor.targets:
        title, picture, text = "What is estimated, and when?", _estimates(course, caveat), ""
        if predictor.card.target_mean is not None:
            text = "Only the mean over a recording was tested. Single windows are noisier."
    else:
        title, picture = "Which state, and when?", _probabilities(course, caveat)
        text = (
            "The predictor knows only these states, and takes each to be equally likely beforehand."
        )
        if predictor.card.scored_by != "window" or predictor.verdict_rule:
            title = "How did the evidence vary over time?"
            text = "A single window gives no verdict: only a whole recording's result was tested."
        if predictor.decoder.prevalence is not None:
            text += " In the table of predictions, probabilities also allow for how common each is."
        if course.hindsight:
            text += " Each probability draws on earlier and later windows too."
        elif predictor.smoother:
            text += " Each probability draws on earlier windows too, so changes show a little late."
        if course.averaging and course.notable_spans():
            text += " The thin line is the highest probability within each column."
    return Section(title, " ".join([text, legend(course), course.averaging]).strip(), [picture])


def heat_map_sections(course: PredictionCourse, caveat: str) -> list[Section]:
    predictor, outputs, edges = course.predictor, course.outputs(), course.edges
    projection = predictor.decoder.extractor_of(Projection)
    if projection is None or predictor.targets or np.isnan(outputs).all():
        return []
    states = np.where(np.isnan(outputs[:, 0]), np.nan, outputs.argmax(axis=1))
    features, span = course.features(projection.mean.shape), (edges[0], edges[-1])
    timeline = FeatureTimeline(features, {"Decoded": states}, span, course.axis)
    sections = heat_map.heat_map_sections(predictor, projection, timeline, course.averaging, caveat)
    return [replace(section, folded=True) for section in sections]


def legend(course: PredictionCourse) -> str:
    marks = course.marks()
    sentences = ["Hatched stretches are unfamiliar."] if marks[UNFAMILIAR].any() else []
    if marks[POOR].any() or course.recording.gaps:
        sentences.append("Pale stretches have no usable signal.")
    return " ".join(sentences)


def panels_over_time(
    course: PredictionCourse, inches: Sequence[float], caveat: str
) -> tuple[Figure, list[Axes]]:
    """Return panels of these heights, above lanes for notable episodes and marked qualities."""
    edges, marks = course.edges, course.marks()
    classes = course.predictor.classes
    colours = class_colours(len(classes)) if classes else []
    lanes = [
        (shorten(classes[label], 16), colours[label], [*map(tuple, spans)])
        for label, spans in course.notable_spans().items()
    ][:_MAX_PANELS]
    lanes += [(*_LANES[name], _spans(edges, marks[name])) for name in _LANES if marks[name].any()]
    heights = [*inches, _LANE_INCHES * len(lanes)] if lanes else [*inches]
    fig = figure(0.55 + sum(heights) + 0.35 * len(inches), caveat)
    panels = [*fig.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]]
    for place, (label, colour, spans) in enumerate(lanes):
        # The edge keeps a second visible in a day.
        panels[-1].broken_barh(spans, (place - 0.35, 0.7), color=colour, linewidth=1.5, label=label)
    if lanes:
        panels[-1].set_yticks(range(len(lanes)), [label for label, *_ in lanes])
        panels[-1].set_ylim(len(lanes) - 0.5, -0.5)
    panels = panels[: len(inches)]
    for axes in panels if marks[UNFAMILIAR].any() else ():
        style = {"facecolor": "white", "edgecolor": FLAGGED, "hatch": "xxx", "linewidth": 0.6}
        spans, transform = _spans(edges, marks[UNFAMILIAR]), axes.get_xaxis_transform()
        axes.broken_barh(spans, (0, 1), transform=transform, zorder=0.8, **style)
    duration = course.recording.duration
    fig.axes[-1].set(
        xlabel=course.axis, xlim=(0, max(duration / time_unit(duration)[0], edges[-1]))
    )
    return fig, panels


def _spans(edges: Array, marked: Array) -> list[tuple[float, float]]:
    """Return the start and length of each run of marked columns."""
    return [(start, stop - start) for start, stop in edges[true_runs(marked)]]


@as_picture("Each estimate over time")
def _estimates(course: PredictionCourse, caveat: str) -> Figure:
    predictor, edges = course.predictor, course.edges
    names = predictor.targets[:_MAX_PANELS]
    fig, panels = panels_over_time(course, [1.1] * len(names), caveat)
    for axes, name, unit, values in zip(
        panels, names, predictor.target_units, course.outputs().T, strict=False
    ):
        shade_unusable(axes, edges, np.isnan(values), zorder=0.5)
        axes.plot((edges[1:] + edges[:-1]) / 2, values, ".-", markersize=1.5, color=MODEL)
        axes.set(title=shorten(name, 60), ylabel=shorten(unit))
        if (guess := predictor.card.target_mean) is not None and not np.isnan(values).all():
            axes.axhline(np.nanmean(values), linestyle="--", color=MODEL, label="This recording")
            axes.axhline(guess, linestyle=":", color=CHANCE, label="Mean in training")
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    return fig


@as_picture("The probability of each state over time")
def _probabilities(course: PredictionCourse, caveat: str) -> Figure:
    classes, positive = course.predictor.classes, course.predictor.card.positive
    probabilities, edges = course.outputs(), course.edges
    colours, chance = class_colours(len(classes)), 1 / len(classes)
    notable = np.isin(np.arange(len(classes)), [*course.notable_spans()])
    shown = np.sort(
        np.lexsort([-np.nansum(probabilities, axis=0), ~notable])[:_MAX_PANELS]
    ).tolist()
    if two := len(classes) == 2:
        shown = [classes.index(positive) if positive in classes else 0]
        if course.predictor.has_background:
            shown = course.predictor.episode_decision.labels
        elif notable.any():
            shown = [int(notable.argmax())]
    fig, panels = panels_over_time(course, [1.2 if two else 0.6] * len(shown), caveat)
    for axes, index in zip(panels, shown, strict=True):
        values, name = probabilities[:, index], classes[index]
        shade_unusable(axes, edges, np.isnan(values), zorder=0.5)
        if two:  # The one's probability is what the other's lacks.
            for side, colour in ((np.fmax, colours[index]), (np.fmin, colours[1 - index])):
                axes.stairs(side(values, chance), edges, baseline=chance, fill=True, color=colour)
            other = shorten(classes[1 - index])
            axes.set_yticks([0, chance, 1], [f"{other}  0", "0.5", f"{shorten(name)}  1"])
        else:
            axes.stairs(np.nan_to_num(values), edges, fill=True, color=colours[index])
        if course.averaging and notable[index]:
            line = {"color": colours[index], "linewidth": 0.8, "label": "Highest in the column"}
            axes.stairs(course.peaks()[:, index], edges, baseline=None, **line)
        axes.axhline(chance, linestyle=":", color=CHANCE)
        axes.set(title=f"Probability of {shorten(name, 60)} (dotted: chance)", ylim=(0, 1))
    return fig
