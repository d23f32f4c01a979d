"""The page after a closed-loop experiment, or a rehearsal of one."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.io.colours import COLOURS
from cortiscope.io.wording import UNDEFINED, counted, joined, listed, number
from cortiscope.live.loop.experiment import Experiment, RunningRule
from cortiscope.live.loop.measures import StateProbability
from cortiscope.live.loop.peak_rule import PeakTrigger
from cortiscope.live.loop.protocol import ProtocolStage
from cortiscope.live.loop.rhythm import Rhythm
from cortiscope.live.loop.rules import PhaseTrigger, RegimenSelector
from cortiscope.live.loop.samples import Status
from cortiscope.reports.loop import results, statistics
from cortiscope.reports.loop.results import RuleResult
from cortiscope.reports.parts.drawing import (
    CHANCE,
    FLAGGED,
    MODEL,
    as_picture,
    figure,
    shade_unusable,
    shorten,
    time_panels,
    time_unit,
)
from cortiscope.reports.parts.page import Section, configuration, render, without_folder
from features.arrays import Array, evenly
from features.rhythm.hindsight import AnalyticSignal

Rules = Mapping[str, RunningRule]

_MAX_PANELS = 8
_MAX_MARKERS = 500
_MAX_FINDINGS = 2
_RATE_SMOOTHING_TICKS = 100
_STATUS_PHRASES = {
    Status.MISSING: "Bad signal: missing samples",
    Status.FLAT: "Bad signal: flat",
    Status.CLIPPED: "Bad signal: clipped",
    Status.MARKED: "Bad signal: marked in the file",
    Status.ARTEFACT: "Bad signal: too large",
    Status.SETTLING: "Settling after bad signal or a break",
    Status.UNFITTED: "The baseline failed",
    Status.UNPREDICTED: "No current prediction",
    Status.UNMET: "Not past the threshold",
    Status.UNHELD: "Not yet past it for long enough",
    Status.GATED: "No oscillation detected",
    Status.LATE: "Samples came too late",
    Status.REFRACTORY: "Refractory",
    Status.CAPPED: "At the rate cap",
    Status.READY: "Free to fire",
}
_TIME_BINS = 600
_MAX_TICKS = 1500
_BLOCK_COLOUR = "#EEF4F9"


class _Track(NamedTuple):
    """What one rule followed, and when it fired."""

    title: str
    unit: str
    times: Array
    values: Array
    """NaN on bad signal."""
    threshold: float | None
    onsets: Sequence[Array]
    """The onsets of each kind of marker, of which there are one or two."""


def loop_report(experiment: Experiment, notes: Sequence[str]) -> str:
    protocol, recording = experiment.protocol, experiment.recording
    rules = experiment.rules
    notes = list(dict.fromkeys(without_folder([*experiment.notes, *notes], recording.name)))
    title = f"{protocol.settings.name or protocol.path.stem} on {Path(recording.name).name}"
    badges = _badges(experiment)
    source = configuration(protocol.text, "The protocol, as it was read.")
    if experiment.origin is None:
        return render(title, "No signal arrived.", badges, notes, [source])
    caveat, rhythms = ", ".join(badges), experiment.rhythms
    stages = statistics.reached_stages(protocol.stages, experiment.origin, experiment.seconds)
    courses = {name: rhythm.hindsight.course() for name, rhythm in rhythms.items()}
    achieved = list(_results(rules, courses, stages, caveat))
    sections = [
        _session(rules, courses, stages, caveat),
        *(result.section for result in achieved),
        *(
            results.bursts(name, rhythms[name], course, stages, caveat)
            for name, course in courses.items()
            if np.isfinite(course.values).any()
        ),
        _silences(rules, recording.sfreq),
        _markers(rules),
        *([_signal_paths(rhythms)] if rhythms else []),
        source,
    ]
    count = sum(len(rule.limiter.markers) for rule in rules.values())
    findings = [result.finding for result in achieved if result.finding][:_MAX_FINDINGS]
    opening = f"The rules gave {counted(count, 'marker')} in {experiment.seconds:,.0f} s."
    if np.isfinite(end := protocol.stages[-1].stop) and not experiment.finished:
        early = f"The session ended after {experiment.seconds:,.0f} of the protocol's {end:,.0f} s."
        notes.insert(0, early)
    return render(title, " ".join([opening, *findings]), badges, notes, sections)


def _badges(experiment: Experiment) -> list[str]:
    rules, measures = experiment.protocol.settings.rules.values(), experiment.measures
    applies = {
        "Rehearsal on a file": bool(experiment.recording.files),
        "Trained on simulated data": any(
            isinstance(measure, StateProbability) and measure.simulated for measure in measures
        ),
        "Alerts are unvalidated": any(rule.type == "alert" for rule in rules),
        "Regimens are unvalidated": any(rule.type == "ripples" for rule in rules),
    }
    return [badge for badge, applies_here in applies.items() if applies_here]


def _results(
    rules: Rules,
    courses: Mapping[str, AnalyticSignal],
    stages: Sequence[ProtocolStage],
    caveat: str,
) -> Iterator[RuleResult]:
    for name, rule in rules.items():
        if isinstance(rule, RegimenSelector):
            yield results.regimen_choices(name, rule)
            continue
        if isinstance(rule, PeakTrigger):
            yield results.marked_oscillations(name, rule)
            continue
        course = courses.get(rule.settings.signal or "")
        if not np.isfinite(rule.values).any():
            continue
        if rule.settings.type == "alert":
            yield results.alerts(name, rule)
        elif rule.settings.type == "feedback":
            yield results.learning(rule, course, stages, caveat)
        elif isinstance(rule, PhaseTrigger) and course:
            yield results.phase_accuracy(rule, course, caveat)
        elif rule.settings.type == "trigger" and isinstance(rule.measure, Rhythm) and course:
            yield results.envelope_accuracy(rule, rule.measure, course)


def _session(
    rules: Rules,
    courses: Mapping[str, AnalyticSignal],
    stages: Sequence[ProtocolStage],
    caveat: str,
) -> Section:
    tracks = [_track(name, rule, courses) for name, rule in rules.items()][:_MAX_PANELS]
    return Section(
        "What happened, and when?",
        "Ticks are markers, and the dotted line is the threshold. Light blue marks the blocks "
        "with rules, and grey bad signal. The curves are averaged over time, and envelopes are "
        "computed with hindsight, so the threshold crossings that a rule saw live may differ. "
        "Markers say when to act: nothing here records that a stimulus was given.",
        [_session_figure(tracks, stages, caveat)],
    )


def _track(name: str, rule: RunningRule, courses: Mapping[str, AnalyticSignal]) -> _Track:
    times, values = np.array(rule.times), np.array(rule.values)
    onsets = statistics.marker_onsets(rule)
    if isinstance(rule, RegimenSelector):
        pathological = np.array([marker.value > 0.5 for marker in rule.limiter.markers], dtype=bool)
        upper, lower = rule.settings.pathological, rule.settings.physiological
        title = f"{name}: {upper} (upper ticks) and {lower} (lower ticks)"
        return _Track(
            title,
            "Ripples a minute",
            times,
            _smoothed(values),
            None,
            [onsets[pathological], onsets[~pathological]],
        )
    if isinstance(rule, PeakTrigger):
        title = "{}: oscillations of {:g} to {:g} Hz".format(name, *rule.settings.band)
        return _Track(title, "Events a minute", times, _smoothed(values), None, [onsets])
    unit, signal = rule.measure.unit, rule.settings.signal
    if signal:
        times, values = courses[signal].times, np.abs(courses[signal].values)
    quantity = "envelope" if signal else "probability" if rule.settings.state else "rate"
    title = f"{name}: the {quantity} of {next(filter(None, rule.settings.sources.values()))}"
    return _Track(title, unit, times, values, rule.threshold, [onsets])


def _smoothed(rates: Array) -> Array:
    means = pd.Series(rates).rolling(_RATE_SMOOTHING_TICKS, 1, center=True).mean().to_numpy()
    return np.where(np.isnan(rates), np.nan, means)


def _silences(rules: Rules, sfreq: float) -> Section:
    counts = np.array([rule.limiter.status_counts for rule in rules.values()])
    rows = [
        ["Markers", *(f"{len(rule.limiter.markers):,}" for rule in rules.values())],
        ["Time in the rule's blocks", *(number(samples.sum() / sfreq, "s") for samples in counts)],
    ]
    for status, reason in _STATUS_PHRASES.items():
        if counts[:, status].any():
            cells = (
                f"{samples[status] / sfreq:,.1f} s ({samples[status] / samples.sum():.0%})"
                if samples[status]
                else UNDEFINED
                for samples in counts
            )
            rows.append([reason, *cells])
    faulty = dict.fromkeys(
        name for rule in rules.values() for name, _ in rule.electrodes.faults.most_common()
    )
    text = (
        "Each moment counts under the first reason that applied. A rule that is free to fire may "
        "still wait for its phase or for an event. Gaps in the stream are not counted."
    )
    if faulty:
        text += f" During the session, faults were on {joined(faulty, most=8)}."
    return Section("Why were the rules silent?", text, header=["", *rules], rows=rows)


def _markers(rules: Rules) -> Section:
    markers = sorted(marker for rule in rules.values() for marker in rule.limiter.markers)
    rows = [
        (f"{marker.onset:.3f}", marker.rule, marker.label, number(marker.value))
        for marker in markers[:_MAX_MARKERS]
    ]
    text = "" if markers else "There are none."
    if len(markers) > len(rows):
        text = f"The first {len(rows)} of {len(markers):,}. --markers writes them all."
    header = ("Onset (s)", "Rule", "Label", "Value")
    return Section("The markers", text, header=header, rows=rows, folded=True)


def _signal_paths(rhythms: Mapping[str, Rhythm]) -> Section:
    rows = []
    for name, rhythm in rhythms.items():
        settings, order = rhythm.settings, np.argsort(-np.abs(rhythm.weights), kind="stable")
        weights = listed(
            (f"{rhythm.channels[row]} {rhythm.weights[row]:+.2g}" for row in order), 12
        )
        rows.append(
            (
                name,
                weights if rhythm.ready else "Not fitted",
                f"{settings.band[0]:g} to {settings.band[1]:g} Hz, by {settings.method}",
                number(rhythm.frequency if rhythm.percentiles is not None else np.nan, "Hz"),
                f"{rhythm.highpass:g} Hz",
            )
        )
    header = ("Signal", "Spatial weights", "Band", "Baseline's frequency", "High-pass")
    return Section("The signal paths", header=header, rows=rows, folded=True)


@as_picture("What each rule followed over time, with its markers")
def _session_figure(
    tracks: Sequence[_Track], stages: Sequence[ProtocolStage], caveat: str
) -> Figure:
    fig, start, stop = figure(0.7 + 1.7 * len(tracks), caveat), stages[0].start, stages[-1].stop
    seconds, unit = time_unit(stop)
    panels = time_panels(fig, len(tracks))
    edges = np.linspace(start, stop, int(np.clip((stop - start) / 0.2, 1, _TIME_BINS)) + 1)
    for axes, track in zip(panels, tracks, strict=True):
        transform = axes.get_xaxis_transform()
        for stage in (stage for stage in stages if stage.rules):
            axes.axvspan(
                stage.start / seconds, stage.stop / seconds, color=_BLOCK_COLOUR, linewidth=0
            )
        finite = np.isfinite(track.values)
        counts = np.histogram(track.times[finite], edges)[0]
        values = track.values[finite].astype(float)
        sums = np.histogram(track.times[finite], edges, weights=values)[0]
        poor = np.histogram(track.times[~finite], edges)[0] > counts
        shade_unusable(axes, edges / seconds, poor, linewidth=0)
        means = sums / np.where(counts, counts, np.nan)
        axes.plot((edges[1:] + edges[:-1]) / 2 / seconds, means, color=MODEL, linewidth=1)
        if track.threshold is not None:
            axes.axhline(track.threshold, linestyle=":", color=CHANCE)
        for row, onsets in enumerate(track.onsets):
            shown = onsets[evenly(len(onsets), _MAX_TICKS)] / seconds
            style: dict[str, Any] = {"color": (FLAGGED, COLOURS[2])[row], "transform": transform}
            axes.plot(shown, np.full(len(shown), 0.95 - 0.1 * row), "|", **style)
        top = max(np.nan_to_num(means).max(), track.threshold or 0) or 1
        axes.set(title=shorten(track.title, 100), ylabel=shorten(track.unit), ylim=(0, 1.2 * top))
    panels[-1].set(xlabel=f"Time ({unit})", xlim=(start / seconds, stop / seconds))
    return fig
