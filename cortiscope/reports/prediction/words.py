"""The words that were found in a recording, over time and in a table."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortiscope.io.colours import class_colours
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.tables import Transcript
from cortiscope.reports.parts.drawing import (
    CHANCE,
    MODEL,
    as_picture,
    figure,
    shade_unusable,
    shorten,
    time_unit,
)
from cortiscope.reports.parts.page import Section
from cortiscope.reports.parts.titles import name_points
from cortiscope.reports.prediction.course import PredictionCourse
from cortiscope.reports.prediction.timeline import legend, panels_over_time
from decoders.decisions import Spotter
from features.arrays import Array

_EXCERPT_SECONDS = 20.0
_MAX_ROWS = 1000
_TOP = 1.3
"""Of the axis of probability, which leaves room for the names of the words."""


def word_sections(course: PredictionCourse, transcript: Transcript, caveat: str) -> list[Section]:
    """The first is the timeline."""
    predictor, spotter = course.predictor, course.predictor.spotter
    assert spotter is not None
    words = transcript.words.dropna(subset="prediction")
    text = "The predictor knows only its own words, and may take any other for one of them."
    timeline = _word_times(course, words, len(spotter.durations), caveat)
    sections = [Section("Which words, and when?", f"{text} {legend(course)}".strip(), [timeline])]
    rows = [
        [f"{word['onset']:.2f}", word["prediction"], f"{word['p_' + word['prediction']]:.2f}"]
        for word in words.head(_MAX_ROWS).to_dict("records")
    ]
    if rows:
        text = f"These are the first {_MAX_ROWS:,}." if len(words) > _MAX_ROWS else ""
        excerpt = _first_words(transcript.opening, words, predictor, spotter, caveat)
        header = ["Onset (s)", "Word", "Probability"]
        sections.append(Section("The words, in order", text, [excerpt], header, rows, folded=True))
    return sections


def draw_probabilities(
    axes: Axes,
    onsets: Array,
    probabilities: Array,
    words: pd.DataFrame,
    spotter: Spotter,
    hop: float,
) -> None:
    """Draw each word's probability at the time at which that word would begin."""
    count, times = len(spotter.durations), spotter.word_onsets(onsets, hop)
    smooth, colours = spotter.smoothed(probabilities, hop), class_colours(count)
    after_gap = np.diff(onsets, prepend=onsets[0]) > 1.5 * hop
    smooth[np.isnan(probabilities[:, 0]) | after_gap] = np.nan
    for word in range(count):
        axes.plot(times, smooth[:, word], color=colours[word], linewidth=1.2)
    axes.axhline(spotter.threshold, linestyle=":", color=CHANCE)
    axes.set(xlim=(times[0], times[-1] + hop), xlabel="Time (s)")
    axes.set(ylim=(0, _TOP), yticks=[0, 0.5, 1], ylabel="Probability (dotted: threshold)")
    found = words[words["onset"].between(times[0], times[-1])].to_dict("records")
    for row in found:
        place = (row["onset"], row[f"p_{row['prediction']}"])
        axes.plot(*place, "x" if np.isnan(row.get("true_onset", 0)) else ".", color=CHANCE)
    name_points(axes, [(row["onset"], shorten(row["prediction"], 10)) for row in found], 1 / _TOP)


@as_picture("When each word was found")
def _word_times(course: PredictionCourse, table: pd.DataFrame, count: int, caveat: str) -> Figure:
    words, seconds = course.predictor.classes[:count], time_unit(course.recording.duration)[0]
    fig, (axes,) = panels_over_time(course, [min(0.3 + 0.22 * count, 8)], caveat)
    times = [table["onset"][table["prediction"] == word].to_numpy() / seconds for word in words]
    axes.eventplot(times, linelengths=0.8, colors=MODEL)
    shade_unusable(axes, course.edges, np.isnan(course.outputs()[:, 0]), zorder=0.5)
    axes.set_yticks(range(count), [shorten(word, 16) for word in words])
    axes.set(title="When was each word found?", ylim=(count - 0.5, -0.5))
    return fig


@as_picture("Each word's probability, from shortly before the first word")
def _first_words(
    windows: pd.DataFrame, words: pd.DataFrame, predictor: Predictor, spotter: Spotter, caveat: str
) -> Figure:
    begin = words["onset"].iloc[0] - 2
    shown = windows[windows["onset"].between(begin, begin + _EXCERPT_SECONDS)]
    fig = figure(3.0, caveat)
    probabilities = shown[[f"p_{name}" for name in predictor.classes]].to_numpy()
    axes, onsets, hop = fig.subplots(), shown["onset"].to_numpy(), predictor.pipeline.hop
    draw_probabilities(axes, onsets, probabilities, words, spotter, hop)
    axes.set_title("How probable were the first words?")
    return fig
