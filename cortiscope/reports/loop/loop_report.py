"""The page after a closed-loop experiment, or a rehearsal of one."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cortiscope.io.wording import counted, listed, number
from cortiscope.live.loop import regimens, review
from cortiscope.live.loop.levels import Level, PhaseTrigger
from cortiscope.live.loop.piece import Why
from cortiscope.live.loop.protocol import Stage
from cortiscope.live.loop.regimens import Regimens
from cortiscope.live.loop.rhythm import Rhythm
from cortiscope.live.loop.states import State
from cortiscope.reports.loop import loop_figures, loop_sections
from cortiscope.reports.loop.loop_figures import Track
from cortiscope.reports.loop.loop_sections import Result
from cortiscope.reports.parts.page import Section, configuration, render
from features.rhythm.hindsight import Course

if TYPE_CHECKING:
    from cortiscope.live.loop.experiment import Experiment

Rules = Mapping[str, Level | Regimens]

_MOST_PANELS, _MOST_MARKERS, _MOST_FINDINGS = 8, 500, 2
_RATE_TICKS = 100
_SILENCES = {
    Why.MISSING: "Bad signal: missing samples",
    Why.FLAT: "Bad signal: flat",
    Why.CLIPPED: "Bad signal: clipped",
    Why.MARKED: "Bad signal: marked in the file",
    Why.ARTEFACT: "Bad signal: too large",
    Why.SETTLING: "Settling after bad signal or a break",
    Why.UNFITTED: "The baseline failed",
    Why.UNPREDICTED: "No current prediction",
    Why.UNMET: "Not past the threshold",
    Why.UNHELD: "Not yet past it for long enough",
    Why.GATED: "No oscillation detected",
    Why.LATE: "Samples came too late",
    Why.REFRACTORY: "Refractory",
    Why.CAPPED: "At the rate cap",
    Why.READY: "Free to fire",
}


def loop_report(experiment: "Experiment", notes: Sequence[str]) -> str:
    protocol, recording, rules = (
        experiment.protocol,
        experiment.recording,
        experiment.apparatus.rules,
    )
    title = f"{protocol.settings.name or protocol.path.stem} on {Path(recording.name).name}"
    badges = _badges(experiment)
    source = configuration(protocol.text, "The protocol, as it was read.")
    if experiment.origin is None:
        return render(title, "No signal arrived.", badges, notes, [source])
    caveat, rhythms = ", ".join(badges), experiment.apparatus.rhythms
    stages = review.stretches(protocol.stages, experiment.origin, experiment.seconds)
    courses = {name: rhythm.hindsight.course() for name, rhythm in rhythms.items()}
    results = list(_results(rules, courses, stages, caveat))
    sections = [
        _session(rules, courses, stages, caveat),
        *(result.section for result in results),
        *(
            loop_sections.bursts(name, rhythms[name], course, stages, caveat)
            for name, course in courses.items()
            if np.isfinite(course.values).any()
        ),
        _silences(rules, recording.sfreq),
        _markers(rules),
        *([_signal_paths(rhythms)] if rhythms else []),
        source,
    ]
    count = sum(len(rule.limiter.markers) for rule in rules.values())
    findings = [result.finding for result in results if result.finding][:_MOST_FINDINGS]
    opening = f"The rules gave {counted(count, 'marker')} in {experiment.seconds:,.0f} s."
    if np.isfinite(end := protocol.stages[-1].stop) and not experiment.finished:
        notes = [
            f"It ended after {experiment.seconds:,.0f} of the protocol's {end:,.0f} s.",
            *notes,
        ]
    return render(title, " ".join([opening, *findings]), badges, notes, sections)


def _badges(experiment: "Experiment") -> list[str]:
    rules, measures = experiment.protocol.settings.rules.values(), experiment.apparatus.measures
    applies = {
        "Rehearsal on a file": bool(experiment.recording.files),
        "Trained on simulated data": any(isinstance(m, State) and m.simulated for m in measures),
        "Alerts are unvalidated": any(rule.type == "alert" for rule in rules),
        "Regimens are unvalidated": any(rule.type == "ripples" for rule in rules),
    }
    return [badge for badge, true in applies.items() if true]


def _results(
    rules: Rules, courses: Mapping[str, Course], stages: Sequence[Stage], caveat: str
) -> Iterator[Result]:
    for name, rule in rules.items():
        if isinstance(rule, Regimens):
            yield _regimens(name, rule)
            continue
        course = courses.get(rule.settings.signal or "")
        if not np.isfinite(rule.values).any():
            continue
        if rule.settings.type == "alert":
            yield _alerts(name, rule)
        elif rule.settings.type == "feedback":
            yield loop_sections.learning(rule, course, stages, caveat)
        elif isinstance(rule, PhaseTrigger) and course:
            yield loop_sections.phase_aim(rule, course, caveat)
        elif rule.settings.type == "trigger" and isinstance(rule.measure, Rhythm) and course:
            yield loop_sections.envelope_aim(rule, rule.measure, course)


def _session(
    rules: Rules, courses: Mapping[str, Course], stages: Sequence[Stage], caveat: str
) -> Section:
    tracks = [_track(name, rule, courses) for name, rule in rules.items()][:_MOST_PANELS]
    return Section(
        "What happened, and when?",
        "Ticks are markers and the dotted line is the threshold. Light blue marks the blocks with "
        "rules, and grey bad signal. The curves are averaged over time, and envelopes are "
        "computed with hindsight, so a rule saw other crossings. Markers say when to act: nothing "
        "here records that a stimulus was given.",
        [loop_figures.session(tracks, stages, caveat)],
    )


def _track(name: str, rule: Level | Regimens, courses: Mapping[str, Course]) -> Track:
    times, values = np.array(rule.times), np.array(rule.values)
    onsets = np.array([marker.onset for marker in rule.limiter.markers])
    if isinstance(rule, Regimens):
        own = rule.settings
        ill = np.array([marker.value > 0.5 for marker in rule.limiter.markers], dtype=bool)
        title = f"{name}: {own.pathological} (upper ticks) and {own.physiological} (lower ticks)"
        rates = pd.Series(values).rolling(_RATE_TICKS, 1, center=True).mean().to_numpy()
        rates = np.where(np.isnan(values), np.nan, rates)
        return Track(title, "Ripples a minute", times, rates, None, [onsets[ill], onsets[~ill]])
    unit, signal = rule.measure.unit, rule.settings.signal
    if signal:
        times, values = courses[signal].times, np.abs(courses[signal].values)
    what = "envelope" if signal else "probability" if rule.settings.state else "rate"
    title = f"{name}: the {what} of {next(filter(None, rule.settings.sources.values()))}"
    return Track(title, unit, times, values, rule.threshold, [onsets])


def _alerts(name: str, rule: Level) -> Result:
    onsets = [f"{marker.onset:,.0f} s" for marker in rule.limiter.markers]
    finding = f"The unvalidated alert {name} " + (
        f"was raised {counted(len(onsets), 'time')}." if onsets else "was never raised."
    )
    text = f"At {listed(onsets, 12)}. " * bool(onsets) + (
        "Nobody has measured how often it is wrong, or what it misses. It is also silent on bad "
        "signal, so its silence does not mean that all was well."
    )
    return Result(finding, Section(f"When was {name} raised?", f"{finding} {text}"))


def _regimens(name: str, rule: Regimens) -> Result:
    own = rule.settings
    columns = {
        regimens.PATHOLOGICAL: own.pathological,
        regimens.PHYSIOLOGICAL: own.physiological,
        regimens.HELD: "Held back",
        regimens.FEW: "Too few before",
        regimens.MIXED: "Mixed history",
        regimens.FALSE: "False ripple",
    }
    rows = [
        (
            channel,
            f"{fates.total():,}",
            f"{total / fates.total():.2f}",
            *(f"{fates[key]:,}" for key in columns),
        )
        for channel, fates, total in zip(rule.names, rule.fates, rule.sums, strict=True)
        if fates
    ]
    ill, well = (sum(fates[key] for fates in rule.fates) for key in list(columns)[:2])
    judge = f"the reference {own.reference}" if own.reference else "unvalidated default values"
    text = (
        f"The probability of being pathological is from {judge}. An event calls for a regimen if "
        f"it agrees with its channel's last {own.history:g} s. It is held back by the refractory "
        "time, the rate cap, lateness, or another event at the same moment."
    )
    return Result(
        f"The rule {name} chose {own.pathological} {counted(ill, 'time')} and {own.physiological} "
        f"{counted(well, 'time')}.",
        Section(
            f"Which regimen did {name} choose, and where?",
            text if rows else "It found no ripple.",
            header=("Channel", "Events", "Probability", *columns.values()),
            rows=rows,
        ),
    )


def _silences(rules: Rules, sfreq: float) -> Section:
    counts = np.array([rule.limiter.samples for rule in rules.values()])
    rows = [
        ["Markers", *(f"{len(rule.limiter.markers):,}" for rule in rules.values())],
        ["Time in its blocks", *(number(own.sum() / sfreq, "s") for own in counts)],
    ]
    for why, reason in _SILENCES.items():
        if counts[:, why].any():
            cells = (
                f"{own[why] / sfreq:,.1f} s ({own[why] / own.sum():.0%})" if own[why] else "–"
                for own in counts
            )
            rows.append([reason, *cells])
    faulty = dict.fromkeys(
        name for rule in rules.values() for name, _ in rule.electrodes.faults.most_common()
    )
    text = (
        "Each moment counts under the first reason that applied. A rule that is free to fire may "
        "still wait for its phase or for a ripple. Gaps in the stream are not counted."
        + f" During the session, faults were on {listed(faulty, 8)}."
        * bool(faulty)
    )
    return Section("Why were the rules silent?", text, header=["", *rules], rows=rows)


def _markers(rules: Rules) -> Section:
    markers = sorted(marker for rule in rules.values() for marker in rule.limiter.markers)
    rows = [
        (f"{own.onset:.3f}", own.rule, own.label, number(own.value))
        for own in markers[:_MOST_MARKERS]
    ]
    text = "" if markers else "There are none."
    if len(markers) > len(rows):
        text = f"The first {len(rows)} of {len(markers):,}. --markers writes them all."
    header = ("Onset (s)", "Rule", "Label", "Value")
    return Section("The markers", text, header=header, rows=rows, folded=True)


def _signal_paths(rhythms: Mapping[str, Rhythm]) -> Section:
    rows = []
    for name, rhythm in rhythms.items():
        own, order = rhythm.settings, np.argsort(-np.abs(rhythm.weights), kind="stable")
        weights = listed((f"{rhythm.channels[i]} {rhythm.weights[i]:+.2g}" for i in order), 12)
        rows.append(
            (
                name,
                weights if rhythm.ready else "Not fitted",
                f"{own.band[0]:g} to {own.band[1]:g} Hz, by {own.method}",
                number(rhythm.frequency if rhythm.percentiles is not None else np.nan, "Hz"),
                f"{rhythm.highpass:g} Hz",
            )
        )
    header = ("Signal", "Spatial weights", "Band", "Baseline's frequency", "High-pass")
    return Section("The signal paths", header=header, rows=rows, folded=True)
