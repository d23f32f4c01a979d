"""A clinician's page for one recording: the timeline, the heat map and the predictor's card."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.io.colours import class_colours
from cortiscope.io.quality import OK
from cortiscope.io.recording import Recording
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts import heat_map
from cortiscope.reports.parts.card_section import card_section, predictor_badges
from cortiscope.reports.parts.drawing import (
    CHANCE,
    MODEL,
    UNUSABLE,
    drawn,
    figure,
    short,
    time_unit,
)
from cortiscope.reports.parts.heat_map import FeatureBins, Timeline
from cortiscope.reports.parts.page import Section, render, without_folder
from features.arrays import Array
from features.baf.projection import projection_of

_MOST_PANELS = 8


class Course:
    """A recording's outputs and features, averaged in columns of time as they pass."""

    def __init__(self, predictor: Predictor, recording: Recording) -> None:
        self.predictor, self.recording, self.columns = predictor, recording, 0
        self.outputs = FeatureBins(recording.duration, predictor.pipeline.hop)
        self.features = FeatureBins(recording.duration, predictor.pipeline.hop)

    def observe(self, onsets: Array, features: Array) -> None:
        if projection_of(self.predictor.decoder):
            self.features.add(onsets, features)

    def add(self, table: pd.DataFrame) -> None:
        onsets, usable = table["onset"].to_numpy(), (table["quality"] == OK).to_numpy()
        values = table.filter(regex="^prediction" if self.predictor.targets else "^p_").to_numpy()
        self.outputs.add(onsets[usable], values[usable])
        self.columns = max(self.columns, int(self.outputs.index(onsets).max()) + 1)


def recording_report(seen: Course, finding: str, notes: Sequence[str]) -> str:
    predictor, recording, bins, columns = (
        seen.predictor,
        seen.recording,
        seen.features,
        seen.columns,
    )
    badges, notes = predictor_badges(predictor), without_folder(notes, recording.name)
    caveat, classes = ", ".join(badges), predictor.classes
    values = seen.outputs.means(columns, (len(classes or predictor.targets),))

    # A state is drawn at its window's middle, and a target at the end.
    seconds, unit = time_unit(recording.duration)
    first = predictor.pipeline.window / (1 if predictor.targets else 2) - predictor.pipeline.hop / 2
    edges = (first + bins.width * np.arange(columns + 1)) / seconds
    axis = f"Time ({unit})"
    averaged = f"Each column averages {bins.width:g} s." * bool(bins.width > predictor.pipeline.hop)
    title = f"Predictions for {Path(recording.name).name}"
    if predictor.targets:
        picture = _estimates(values, edges, axis, predictor, caveat)
        course = Section(
            "What is estimated, and when?", f"Grey marks poor signal. {averaged}", [picture]
        )
        return render(title, finding, badges, notes, [course, card_section(predictor)])
    sections = [
        Section(
            "Which state, and when?",
            "The predictor must choose among the states that it was trained on, even where none "
            "applies, and takes each to be equally likely beforehand. Grey marks poor signal. "
            + "Each probability draws on earlier windows too, so changes show a little late. "
            * bool(predictor.smoother)
            + averaged,
            [_probabilities(values, edges, axis, classes, caveat)],
        )
    ]
    if (projection := projection_of(predictor.decoder)) is not None:
        states = np.where(np.isnan(values[:, 0]), np.nan, values.argmax(axis=1))
        features = bins.means(columns, projection.mean.shape)
        timeline = Timeline(features, {"Decoded": states}, (edges[0], edges[-1]), axis)
        sections += heat_map.heat_map_sections(predictor, projection, timeline, averaged, caveat)
    return render(title, finding, badges, notes, [*sections, card_section(predictor)])


@drawn("Each estimate over time")
def _estimates(values: Array, edges: Array, axis: str, predictor: Predictor, caveat: str) -> Figure:
    names = predictor.targets[:_MOST_PANELS]
    own = figure(1.0 + 1.3 * len(names), caveat)
    panels = own.subplots(len(names), 1, sharex=True, squeeze=False)[:, 0]
    for axes, name, unit, course in zip(
        panels, names, predictor.target_units, values.T, strict=False
    ):
        poor, whole = np.repeat(np.isnan(course), 2), axes.get_xaxis_transform()
        axes.fill_between(np.repeat(edges, 2)[1:-1], 0, 1, poor, color=UNUSABLE, transform=whole)
        axes.plot((edges[1:] + edges[:-1]) / 2, course, color=MODEL)
        axes.set(title=short(name, 60), ylabel=short(unit))
    panels[-1].set(xlabel=axis, xlim=(edges[0], edges[-1]))
    return own


@drawn("The probability of each state over time")
def _probabilities(
    probabilities: Array, edges: Array, axis: str, classes: Sequence[str], caveat: str
) -> Figure:
    shown = np.sort(np.argsort(-np.nansum(probabilities, axis=0))[:_MOST_PANELS])
    own, colours = figure(0.6 + 1.1 * len(shown), caveat), class_colours(len(classes))
    panels = own.subplots(len(shown), 1, sharex=True)
    for axes, k in zip(panels, shown, strict=True):
        axes.stairs(np.isnan(probabilities[:, k]).astype(float), edges, fill=True, color=UNUSABLE)
        axes.stairs(np.nan_to_num(probabilities[:, k]), edges, fill=True, color=colours[k])
        axes.axhline(1 / len(classes), linestyle=":", color=CHANCE)
        axes.set(title=f"Probability of {short(classes[k], 60)} (dotted: chance)", ylim=(0, 1))
    panels[-1].set(xlabel=axis, xlim=(edges[0], edges[-1]))
    return own
