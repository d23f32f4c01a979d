"""The page for one recording, from a predictor of words."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortiscope.io.colours import class_colours
from cortiscope.io.recording import Recording
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.summary import summary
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
from cortiscope.reports.parts.page import Section, render, without_folder
from decoders.decisions import Spotter
from features.arrays import Array

_EXCERPT, _MOST_ROWS = 20.0, 1000


def transcript_report(
    predictor: Predictor,
    spotter: Spotter,
    recording: Recording,
    windows: pd.DataFrame,
    table: pd.DataFrame,
    notes: Sequence[str],
) -> str:
    badges, notes = predictor_badges(predictor), without_folder(notes, recording.name)
    caveat, words = ", ".join(badges), table.dropna(subset="prediction")
    text = (
        "The predictor knows only its own words, and may take any other for one of them. Grey "
        "marks poor signal."
    )
    pictures = [
        _timeline(table, predictor.classes[: len(spotter.durations)], recording.duration, caveat),
        _opening(windows, words, predictor, spotter, caveat),
    ]
    rows = [
        [f"{own['onset']:.2f}", own["prediction"], f"{own['p_' + own['prediction']]:.2f}"]
        for own in words.head(_MOST_ROWS).to_dict("records")
    ]
    more = f"These are the first {_MOST_ROWS:,}." * (len(words) > _MOST_ROWS)
    header = ["Onset (s)", "Word", "Probability"]
    sections = [
        Section("Which words, and when?", text, pictures),
        *[Section("The words, in order", more, header=header, rows=rows, folded=True)] * bool(rows),
        card_section(predictor),
    ]
    title = f"Words in {Path(recording.name).name}"
    return render(title, summary(table, predictor), badges, notes, sections)


def draw_probabilities(
    axes: Axes,
    onsets: Array,
    probabilities: Array,
    found: pd.DataFrame,
    classes: Sequence[str],
    spotter: Spotter,
    hop: float,
) -> None:
    """Draw each word's probability at the time at which that word would begin."""
    count, times = len(spotter.durations), spotter.word_onsets(onsets, hop)
    smooth, colours = spotter.smoothed(probabilities, hop), class_colours(count)
    smooth[np.isnan(probabilities[:, 0]) | (np.diff(onsets, prepend=onsets[0]) > 1.5 * hop)] = (
        np.nan
    )
    for word in range(count):
        axes.plot(times, smooth[:, word], color=colours[word], linewidth=1.2)
    axes.axhline(spotter.threshold, linestyle=":", color=CHANCE)
    for own in found[found["onset"].between(times[0], times[-1])].to_dict("records"):
        place = (own["onset"], own[f"p_{own['prediction']}"])
        axes.plot(*place, "x" if np.isnan(own.get("true_onset", 0)) else ".", color=CHANCE)
        name = short(own["prediction"], 10)
        axes.annotate(name, place, (0, 5), textcoords="offset points", ha="center", size=9)
    axes.set(ylabel="Probability (dotted: threshold)", ylim=(0, 1.15), xlabel="Time (s)")
    axes.set_xlim(times[0], times[-1] + hop)


@drawn("When each word was found")
def _timeline(table: pd.DataFrame, words: list[str], duration: float, caveat: str) -> Figure:
    own, (seconds, unit) = figure(min(1.2 + 0.22 * len(words), 9), caveat), time_unit(duration)
    axes, poor = own.subplots(), table[table["prediction"].isna()]
    times = [table["onset"][table["prediction"] == word].to_numpy() / seconds for word in words]
    axes.eventplot(times, linelengths=0.8, colors=MODEL)
    spans = poor[["onset", "duration"]].to_numpy() / seconds
    axes.broken_barh(spans, (-0.5, len(words)), color=UNUSABLE, zorder=0)
    axes.set_yticks(range(len(words)), [short(word, 16) for word in words])
    axes.set(title="When was each word found?", xlabel=f"Time ({unit})")
    axes.set(xlim=(0, duration / seconds), ylim=(len(words) - 0.5, -0.5))
    return own


@drawn("Each word's probability, from shortly before the first word")
def _opening(
    windows: pd.DataFrame, words: pd.DataFrame, predictor: Predictor, spotter: Spotter, caveat: str
) -> Figure:
    begin = words["onset"].iloc[0] - 2 if len(words) else windows["onset"].iloc[0]
    shown, own = windows[windows["onset"].between(begin, begin + _EXCERPT)], figure(2.6, caveat)
    probabilities = shown[[f"p_{name}" for name in predictor.classes]].to_numpy()
    axes, onsets, hop = own.subplots(), shown["onset"].to_numpy(), predictor.pipeline.hop
    draw_probabilities(axes, onsets, probabilities, words, predictor.classes, spotter, hop)
    axes.set_title("How sure was it of the first words?")
    return own
