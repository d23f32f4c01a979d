"""The list of a recording's episodes, and the traces of the strongest."""

import numpy as np
from matplotlib.figure import Figure

from cortiscope.io.colours import class_colours
from cortiscope.io.wording import UNDEFINED, duration, elapsed, joined, printable, time_of_day
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts.drawing import as_picture, figure, shorten
from cortiscope.reports.parts.page import Section
from cortiscope.reports.prediction.course import PredictionCourse
from cortiscope.reports.prediction.signal import MAX_ROWS, time_cells, time_headings
from cortiscope.reports.prediction.traces import (
    MARK_ROW,
    MAX_TRACES,
    Traces,
    draw_scale_bar,
    draw_traces,
    read_traces,
    spacings_of,
    traced_channels,
)

_MAX_TRACED = 5
_MAX_DESCRIBED_CLASSES = 5
_MAX_UNFOLDED_ROWS = 30
_CONTEXT_SECONDS = 5.0
_MAX_CONTEXT_SECONDS = 15.0
_HIGH_PASS = 0.5


def episode_sections(course: PredictionCourse, all_episodes: bool, caveat: str) -> list[Section]:
    """List the episodes that the finding counts, or `all_episodes`."""
    if (found := course.found) is None:
        return []
    predictor, episodes = course.predictor, found.episodes
    ranked = found.strongest()[: None if all_episodes else found.notable.sum()]
    if not len(ranked):
        return []
    listed = np.sort(ranked[:MAX_ROWS]).tolist()
    rows = [
        [
            str(place + 1),
            printable(predictor.classes[episodes.label[index]])
            + ("?" if episodes.guessed[index] else ""),
            *time_cells(course.recording, episodes.onset[index], episodes.duration[index]),
            UNDEFINED if episodes.guessed[index] else _probability(episodes.probability[index]),
            duration(episodes.unscored[index]) if episodes.unscored[index] else UNDEFINED,
        ]
        for place, index in enumerate(listed)
    ]
    header = [
        "No.",
        "Class",
        *time_headings(course.recording),
        "Probability",
        "Poor or unfamiliar signal",
    ]
    text = _describe_rule(predictor)
    if not (all_episodes or predictor.has_background):
        text += " Only those that stand out from the rest of this recording are listed."
    if episodes.guessed[listed].any():
        text += " A question mark shows a guess, in signal unlike all that the predictor knows."
    if len(ranked) > MAX_ROWS:
        text += f" Of {len(ranked):,}, the {MAX_ROWS} strongest are listed."
    pictures = [
        _trace(course, index, listed.index(index) + 1, caveat).about(listed.index(index) + 1)
        for index in ranked[:_MAX_TRACED].tolist()
    ]
    of_traces = (
        "The strongest come first: those whose probability times length is the greatest. The "
        f"signal is high-passed at {_HIGH_PASS:g} Hz, and negative is up. A bar marks the episode."
    )
    is_long = len(rows) > _MAX_UNFOLDED_ROWS
    table = Section("Episodes", text, [], header, rows, folded=is_long)
    return [table, Section("What do the strongest episodes look like?", of_traces, pictures)]


def _probability(value: float) -> str:
    return "over 0.99" if value > 0.99 else f"{value:.2f}"


def _describe_rule(predictor: Predictor) -> str:
    rule, window = predictor.episode_decision, duration(predictor.pipeline.window)
    text = "An episode is a run of windows that are predicted as one class."
    for label, least, gap in zip(rule.labels, rule.min_durations, rule.max_gaps, strict=True):
        clauses = [f"lasts at least {duration(least)}"] if least else []
        if gap:
            clauses.append(f"goes on across a pause of up to {duration(gap)}")
        if clauses and len(rule.labels) <= _MAX_DESCRIBED_CLASSES:
            text += f" An episode of {printable(predictor.classes[label])} {joined(clauses)}."
    if rule.max_blind:
        text += (
            f" Up to {duration(rule.max_blind)} of poor or unfamiliar signal do not end an episode."
        )
    return (
        f"{text} An episode's probability is the mean over its windows. Its onset and end may be "
        f"off by about a window ({window})."
    )


@as_picture("The recorded signal of an episode, with what came before and after", "episode_trace")
def _trace(course: PredictionCourse, index: int, number: int, caveat: str) -> Figure:
    """A short episode fits one panel. A longer one has one for its onset, and one for its end."""
    assert course.found is not None
    predictor, recording = course.predictor, course.recording
    onset, length, label, probability, _, guessed = (row[index] for row in course.found.episodes)
    end, context = onset + length, max(predictor.pipeline.window, _CONTEXT_SECONDS)
    context = min(context, _MAX_CONTEXT_SECONDS)
    spans = {"": (onset - context, end + context)}
    if length > 4 * context:
        spans = {"Its onset": (onset - context, onset + 2 * context)}
        spans["Its end"] = end - 2 * context, end + context
    shown = traced_channels(predictor, recording)
    panels = [
        read_traces(shown, max(start, 0.0), stop, _HIGH_PASS) for start, stop in spans.values()
    ]
    times, samples = np.hstack([each.times for each in panels]), [each.samples for each in panels]
    signals, inside = np.nan_to_num(np.hstack(samples)), (times >= onset) & (times <= end)
    # Of many channels, those that change most, or a focal seizure might not be seen.
    change = (signals * inside).std(axis=1) / ((signals * ~inside).std(axis=1) + 1e-12)
    rows = np.sort(np.argsort(-change, kind="stable")[:MAX_TRACES])
    shown = shown.pick(rows.tolist())
    spacings = spacings_of(shown, signals[rows])

    fig = figure(0.3 + len(panels) * (1.1 + 0.17 * max(len(rows), 6)), caveat)
    name, colour = predictor.classes[label], class_colours(len(predictor.classes))[label]
    clock = f" ({time_of_day(recording.clock + onset)} by the clock)" if recording.clock else ""
    strength = (
        "a guess in unfamiliar signal" if guessed else f"probability {_probability(probability)}"
    )
    title = (
        f"{number}. {shorten(name)}: {duration(length)} from {elapsed(onset)}{clock}, {strength}"
    )
    for place, (part, traces) in enumerate(zip(spans, panels, strict=True)):
        axes = fig.add_subplot(len(panels), 1, place + 1)
        draw_traces(axes, shown, Traces(traces.times, traces.samples[rows]), spacings, name)
        axes.hlines(MARK_ROW, onset, end, colour, linewidth=5)
        draw_scale_bar(axes, spacings)
        axes.set_title(part if place else f"{title}. {part}".removesuffix(". "))
    return fig
