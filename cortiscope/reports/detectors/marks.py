"""The sections of a detector's page on experts' marks: the scores, the threshold and the errors."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import signal

from cortiscope.detection.scoring import MarkScores, remarks, threshold_curve
from cortiscope.detection.stages import stages_at
from cortiscope.io.colours import COLOURS
from cortiscope.io.wording import score
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    MODEL,
    as_picture,
    figure,
    grid_figure,
    log_axis,
    negative_up,
    shorten,
)
from cortiscope.reports.parts.page import Section
from features.arrays import Array, evenly
from features.matching import MatchCounts

_MAX_TRACES = 6
_ACROSS = 3
_INSTANT_SECONDS = 0.4
"""The length for which an instant's trace is framed."""
_MIN_MARGIN_SECONDS = 0.1
_MARK, _EVENT = COLOURS[2], COLOURS[1]
_HEADER = ["Precision", "Recall", "F1 score", "Found", "Missed", "False positives"]


class _Excerpt(NamedTuple):
    title: str
    unit: str
    times: Array
    raw: Array
    filtered: Array | None
    marks: Array
    events: Array
    """(n, 2), like `marks`: those on this signal that are in view."""


def mark_sections(scores: MarkScores) -> list[Section]:
    return [_scores(scores), _curve(scores), *_misses(scores), *_false_finds(scores)]


def _scores(scores: MarkScores) -> Section:
    rule = scores.rule
    text = "Events and marks are matched one to one, "
    if scores.detection.settings.instant:
        text += f"if the event's peak lies in the mark, or within {rule.tolerance:g} s of it. "
    else:
        text += (
            f"if they overlap by at least {rule.min_overlap:.0%} of the time that they span "
            "together (Warby et al. 2014). "
        )
        if any(mark.start == mark.end for mark in scores.union.marks):
            text += f"A mark with no duration matches within {rule.tolerance:g} s. "
    if any(mark.rows for mark in scores.marks.marks):
        text += "A mark that names a channel must be found there. "
    if not scores.marks.by_channel:
        text += "An event that is seen on several channels counts once."
    rows = {"The union of the experts" if scores.by_expert else "All marks": scores.counts}
    if scores.unsearched.any():
        rows["Only where the signal was searched"] = scores.where_searched
    rows |= {f"Expert {expert}": counts for expert, counts in scores.by_expert.items()}
    rows |= {
        f"No detector: expert {first} against expert {second}": counts
        for (first, second), counts in scores.agreement.items()
    }
    return Section(
        "How well do the events agree with the marks?",
        " ".join([text.strip(), *remarks(scores)]),
        header=["Against", *_HEADER],
        rows=[[name, *_cells(counts)] for name, counts in rows.items()],
    )


def _cells(counts: MatchCounts) -> list[str]:
    shares = map(score, (counts.precision, counts.recall, counts.f1))
    return [*shares, *(f"{count:,}" for count in (counts.hits, counts.misses, counts.false_finds))]


def _curve(scores: MarkScores) -> Section:
    curve, used = threshold_curve(scores), scores.detection.threshold
    best = max(curve, key=lambda threshold: (curve[threshold].f1, threshold == used))
    text = (
        "Each point is a whole search with that --threshold. Of these, "
        f"{'the one used' if best == used else f'{best:g}'} has the highest F1 score. A threshold "
        "that is chosen on these marks scores optimistically on them: check it on other people's "
        "before you use it or report its score."
    )
    rows = [
        [f"{threshold:g} (used)" if threshold == used else f"{threshold:g}", *_cells(counts)]
        for threshold, counts in curve.items()
    ]
    pictures = [_scores_by_threshold(curve, used)]
    return Section(
        "Would another threshold do better?", text, pictures, ["Threshold", *_HEADER], rows
    )


def _misses(scores: MarkScores) -> list[Section]:
    """Misses in searched signal come first, since they show what the detector overlooks."""
    missed = np.flatnonzero(~scores.union.found & ~scores.unsearched)
    unsearched = np.flatnonzero(scores.unsearched)
    shown = missed[evenly(len(missed), _MAX_TRACES)].tolist()
    shown += unsearched[: _MAX_TRACES - len(shown)].tolist()
    traces = []
    for index in shown:
        start, end, rows, _ = scores.union.marks[index]
        remark = ", not searched" if scores.unsearched[index] else ""
        every_row = range(len(scores.detection.signals.names))
        traces.append(_trace(scores, start, end, rows or every_row, remark))
    text = (
        "A mark that fits several channels is drawn on the one where it is largest. A detected "
        "event beside it overlaps it too little, or matches another mark."
    )
    return _gallery("Which marks were missed?", text, traces, scores.counts.misses)


def _false_finds(scores: MarkScores) -> list[Section]:
    events, false_finds = scores.events, scores.union.false_finds
    traces = [
        _trace(scores, events.times[index, 0], events.times[index, 1], [int(events.rows[index])])
        for index in false_finds[evenly(len(false_finds), _MAX_TRACES)]
    ]
    text = (
        "These events match no mark, or overlap one too little. Experts overlook real events too."
    )
    return _gallery("Which are the false positives?", text, traces, len(false_finds))


def _gallery(title: str, text: str, traces: Sequence[_Excerpt], count: int) -> list[Section]:
    if not traces:
        return []
    if count > len(traces):
        text += f" Here are {len(traces)} of the {count:,}, from all through the recording."
    return [Section(title, text, [_traces(traces).about(title)])]


def _trace(
    scores: MarkScores, start: float, end: float, rows: Sequence[int], remark: str = ""
) -> _Excerpt:
    detection = scores.detection
    signals, band = detection.signals.pick(list(rows)), detection.findings.band
    recording = signals.electrodes
    margin = max(1.5 * (end - start or _INSTANT_SECONDS), _MIN_MARGIN_SECONDS)
    first, last = max(start - margin, 0), min(end + margin, recording.duration)
    times, raw = signals.traces(first, last)
    shape = np.nan_to_num(raw - np.nan_to_num(raw).mean(axis=1, keepdims=True))
    if band:
        edges = band[0], min(band[1], 0.49 * recording.sfreq)
        sections = signal.butter(3, edges, "bandpass", fs=recording.sfreq, output="sos")
        shape = signal.sosfiltfilt(sections, shape, padlen=len(times) - 1)
    near = (times > start - margin / 10) & (times < end + margin / 10)
    place = int(np.abs(shape * near).max(axis=1).argmax())
    row = rows[place]

    def in_view(spans: Array) -> Array:
        return spans[(spans[:, 1] >= first) & (spans[:, 0] <= last)]

    marks = [mark[:2] for mark in scores.union.marks if not mark.rows or row in mark.rows]
    title = shorten(signals.names[place], 16)
    if detection.hypnogram is not None:
        title += f", {stages_at(detection.hypnogram, np.array([start]))[0]}"
    return _Excerpt(
        title + remark,
        signals.unit_of(place),
        times,
        raw[place],
        shape[place] if band else None,
        in_view(np.reshape(marks, (-1, 2))),
        in_view(scores.events.times[scores.events.rows == row]),
    )


@as_picture("Precision, recall and F1 score at each threshold")
def _scores_by_threshold(curve: Mapping[float, MatchCounts], used: float) -> Figure:
    fig = figure(3.0)
    axes = fig.subplots()
    for name, label, colour, style in (
        ("precision", "Precision", COLOURS[1], "s--"),
        ("recall", "Recall", COLOURS[2], "^:"),
        ("f1", "F1 score", MODEL, "o-"),
    ):
        values = [getattr(counts, name) for counts in curve.values()]
        axes.plot(list(curve), values, style, color=colour, label=label, clip_on=False)
    axes.axvline(used, color=BASELINE, linewidth=1, label="The threshold used")
    axes.set(title="How do the scores go with the threshold?", ylim=(0, 1))
    axes.set(xlabel="--threshold", ylabel="Score by event")
    if 0 < 10 * min(curve) < max(curve):
        log_axis(axes, "--threshold")
    fig.legend(loc="outside right center")
    return fig


@as_picture("The signal around each error, with the marks and the events", "errors")
def _traces(traces: Sequence[_Excerpt]) -> Figure:
    fig, panels = grid_figure(len(traces), _ACROSS, 2.0, 0.5)
    for axes, (title, unit, times, raw, filtered, marks, events) in zip(
        panels, traces, strict=True
    ):
        for start, end in events:
            axes.axvspan(start, end, color=_EVENT, alpha=0.3, linewidth=6 * (start == end))
        for mark in marks:
            top = axes.get_xaxis_transform()
            axes.plot(mark, [0.97] * 2, "|-", color=_MARK, linewidth=3, mew=2, transform=top)
        axes.plot(times, raw, color=CHANCE, linewidth=0.7, label="Signal")
        negative_up(axes, unit)
        if filtered is not None and filtered.any() and np.isfinite(raw).any():
            span = np.nanmax(raw) - np.nanmin(raw)
            gain = float(f"{max(0.5 * span / np.ptp(filtered), 1):.1g}")
            if axes.yaxis_inverted():
                lowered = gain * (filtered - filtered.min()) + np.nanmax(raw)
            else:
                lowered = gain * (filtered - filtered.max()) + np.nanmin(raw)
            axes.plot(times, lowered, color=MODEL, linewidth=0.7, label="Filtered")
            axes.text(
                1, 0, f"×{gain:g}", color=MODEL, ha="right", va="bottom", transform=axes.transAxes
            )
        axes.margins(y=0.12)
        axes.set(title=title, xlabel="Time (s)", ylabel=shorten(unit), xlim=(times[0], times[-1]))
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(nbins=4)
    handles = [Line2D([], [], color=_MARK, linewidth=3), Patch(color=_EVENT, alpha=0.3)]
    labels = ["Mark", "Detected event"]
    if traces[0].filtered is not None:
        handles.append(Line2D([], [], color=MODEL))
        labels.append("The band searched, magnified and set lower")
    fig.legend(handles, labels, loc="outside lower center", ncols=len(labels))
    return fig
