"""What each rule of a closed-loop experiment achieved: learning, bursts, accuracy and alerts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cortiscope.io.wording import counted, joined, number
from cortiscope.live.loop.peak_rule import PeakTrigger
from cortiscope.live.loop.protocol import ProtocolStage
from cortiscope.live.loop.rhythm import Rhythm
from cortiscope.live.loop.rules import LevelMonitor, PhaseTrigger, RegimenSelector, RippleOutcome
from cortiscope.reports.loop import statistics
from cortiscope.reports.loop.statistics import IntervalEstimate
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    FLAGGED,
    MARKERS,
    MODEL,
    as_picture,
    figure,
    shorten,
)
from cortiscope.reports.parts.page import Section
from features.arrays import Array
from features.rhythm.hindsight import AnalyticSignal

_LEGEND_NOTE = (
    "Circles are blocks with rules, the dotted line is the baseline, and bars are 95% intervals."
)
_NO_TRIGGER = "The rule gave no trigger in usable signal, so this cannot be measured."
_MAX_NAMED = 16


class RuleResult(NamedTuple):
    finding: str
    section: Section


class _Curve(NamedTuple):
    title: str
    unit: str
    points: Sequence[IntervalEstimate]


def learning(
    rule: LevelMonitor, course: AnalyticSignal | None, stages: Sequence[ProtocolStage], caveat: str
) -> RuleResult:
    """`course` is that of the rule's signal, if it follows one."""
    settings, name, unit = rule.settings, rule.limiter.name, rule.measure.unit
    times, values = np.array(rule.times), np.array(rule.values)
    excess = values - (np.nan if rule.threshold is None else rule.threshold)
    beyond = (excess >= 0) == (settings.direction == "up")
    beyond = np.where(np.isnan(excess), np.nan, 100.0 * beyond)
    followed = (course.times, np.abs(course.values)) if course else (times, values)
    means = [statistics.mean_within(*followed, stage) for stage in stages]
    shares = [statistics.mean_within(times, beyond, stage) for stage in stages]
    counts = np.diff(
        np.searchsorted(
            statistics.marker_onsets(rule), [(stage.start, stage.stop) for stage in stages]
        )
    )
    rates = [
        IntervalEstimate(60 * count / (stage.stop - stage.start) if name in stage.rules else np.nan)
        for stage, count in zip(stages, counts[:, 0], strict=True)
    ]
    quantity = (
        f"the envelope of {settings.signal}" if course else f"the probability of {settings.state}"
    )
    trained = [index for index, stage in enumerate(stages) if name in stage.rules]
    change = statistics.trend(
        [stages[index] for index in trained], [means[index] for index in trained]
    )
    finding = f"There is too little feedback to tell whether {quantity} changed."
    if change:
        verb = "rose" if change.low > 0 else "fell" if change.high < 0 else "did not clearly change"
        finding = (
            f"During feedback, {quantity} {verb}: {change.value:+z.2g} {unit}".strip()
            + f" (95% interval {change.low:z.2g} to {change.high:z.2g})."
        )
    panels = [
        _Curve("Mean envelope" if course else "Mean probability", unit, means),
        _Curve(
            f"Time {'above' if settings.direction == 'up' else 'below'} the threshold", "%", shares
        ),
        _Curve("Rewards", "Per minute", rates),
    ]
    aim = "raise" if settings.direction == "up" else "lower"
    text = (
        f"{finding} The aim was to {aim} it. The change is along "
        "a straight line from the first block with feedback to the last. Drowsiness and time move "
        f"rhythms too, so only a control group can show that feedback was the cause. "
        f"{_LEGEND_NOTE} {_delay(rule, course)}"
    )
    picture = _curves(panels, stages, name, caveat)
    return RuleResult(
        finding, Section(f'Was there learning under the rule "{name}"?', text, [picture])
    )


def bursts(
    name: str, rhythm: Rhythm, course: AnalyticSignal, stages: Sequence[ProtocolStage], caveat: str
) -> Section:
    factor, unit = rhythm.settings.burst_threshold, rhythm.unit
    threshold = factor * statistics.true_percentile(rhythm, course, 50)
    summaries = statistics.burst_summaries(course, threshold, stages)
    panels = [
        _Curve("Rate", "Per minute", [summary.rate for summary in summaries]),
        _Curve("Duration", "Seconds", [summary.duration for summary in summaries]),
        _Curve("Amplitude", unit, [summary.amplitude for summary in summaries]),
    ]
    envelope = np.abs(course.values)
    rows = [
        (
            stage.name,
            _span(stage),
            number(summary.seconds, "s"),
            number(statistics.mean_within(course.times, envelope, stage).value, unit),
            number(summary.rate.value),
            number(summary.duration.value, "s"),
            number(summary.amplitude.value, unit),
        )
        for stage, summary in zip(stages, summaries, strict=True)
    ]
    source = "baseline" if np.isfinite(rhythm.hindsight_percentiles[0]) else "session"
    return Section(
        f"Did the bursts of {name} come more often, last longer or grow?",
        f"A burst is a cycle or more in which the envelope, computed with hindsight, is above "
        f"{number(threshold, unit)}: {factor:g} times the {source}'s median. Its amplitude is the "
        f"envelope's peak. {_LEGEND_NOTE}",
        [_curves(panels, stages, None, caveat)],
        ("Block", "Time", "Usable signal", "Envelope", "Bursts a minute", "Duration", "Amplitude"),
        rows,
    )


def phase_accuracy(rule: PhaseTrigger, course: AnalyticSignal, caveat: str) -> RuleResult:
    name, latency, target = rule.limiter.name, rule.settings.latency, rule.settings.phase or 0.0
    title, ages = f'Which phase did the rule "{name}" really hit?', np.array(rule.limiter.ages)
    hit = {f"{1000 * latency:g} ms after the marker": statistics.phases_hit(rule, course, latency)}
    if not len(planned := next(iter(hit.values()))):
        return RuleResult("", Section(title, _NO_TRIGGER))
    if not latency:
        hit = {"At the marker": planned}
    text = "The true phase is from a filter that sees both sides of each trigger. "
    if np.any(ages > latency):
        if len(sent := statistics.phases_hit(rule, course, np.maximum(ages, latency))):
            hit["No earlier than it was sent"] = sent
        text += (
            f"Samples were a median of {1000 * np.median(ages):.0f} ms old when they were taken "
            "up, and no stimulus can come sooner: the rule's latency should cover that. "
        )
    text += "A positive error is late. A stimulus that disturbs the signal disturbs this estimate."
    errors = {when: statistics.phase_error(degrees, target) for when, degrees in hit.items()}
    rows = [
        (when, f"{len(hit[when]):,}", f"{mean:+z.0f}°", f"{sd:.0f}°", f"{near:.0%}")
        for when, (mean, sd, near) in errors.items()
    ]
    mean, sd, _ = list(errors.values())[-1]
    finding = (
        f'The rule "{name}" aimed at {target % 360:g}° and hit {round(target + mean) % 360}° '
        f"(SD {sd:.0f}°)."
    )
    header = ("Stimulus", "Triggers", "Mean error", "Circular SD", "Within 45° (chance: 25%)")
    picture = _phases(hit, target, caveat)
    return RuleResult(finding, Section(title, text, [picture], header, rows))


def envelope_accuracy(rule: LevelMonitor, rhythm: Rhythm, course: AnalyticSignal) -> RuleResult:
    name, settings = rule.limiter.name, rule.settings
    title = f'Was the envelope really past the threshold when the rule "{name}" fired?'
    if not len(correct := statistics.threshold_truly_passed(rule, rhythm, course)):
        return RuleResult("", Section(title, _NO_TRIGGER))
    level = f"percentile {settings.percentile:g}" if settings.percentile else "threshold"
    finding = (
        f"At {correct.mean():.0%} of {counted(len(correct), 'trigger')} of {name}, the true "
        f"envelope was {'above' if settings.direction == 'up' else 'below'} its {level}."
    )
    return RuleResult(finding, Section(title, f"{finding} {_delay(rule, course)}"))


def alerts(name: str, rule: LevelMonitor) -> RuleResult:
    onsets = [f"{marker.onset:,.0f} s" for marker in rule.limiter.markers]
    finding = f"The unvalidated alert {name} " + (
        f"was raised {counted(len(onsets), 'time')}." if onsets else "was never raised."
    )
    when = f"At {joined(onsets, most=12)}. " if onsets else ""
    text = (
        "Nobody has measured how often it is wrong, or what it misses. It is also silent on bad "
        "signal, so its silence does not mean that all was well."
    )
    return RuleResult(finding, Section(f"When was {name} raised?", f"{finding} {when}{text}"))


def regimen_choices(name: str, rule: RegimenSelector) -> RuleResult:
    settings = rule.settings
    columns = {
        RippleOutcome.PATHOLOGICAL: settings.pathological,
        RippleOutcome.PHYSIOLOGICAL: settings.physiological,
        RippleOutcome.RATE_LIMITED: "Held back",
        RippleOutcome.UNDETERMINED: "Undetermined",
        RippleOutcome.SHORT_HISTORY: "Too few before",
        RippleOutcome.MIXED_HISTORY: "Mixed history",
        RippleOutcome.FALSE_RIPPLE: "False ripple",
    }
    rows = [
        (
            channel,
            f"{outcomes.total():,}",
            f"{total / outcomes.total():.2f}",
            *(f"{outcomes[key]:,}" for key in columns),
        )
        for channel, outcomes, total in zip(
            rule.names, rule.outcomes, rule.probability_sums, strict=True
        )
        if outcomes
    ]
    suppressed, enhanced = (
        sum(outcomes[key] for outcomes in rule.outcomes) for key in list(columns)[:2]
    )
    origin = (
        f"the reference {settings.reference}"
        if settings.reference
        else "unvalidated default values"
    )
    text = (
        f"The probability of being pathological is from {origin}. An event calls for a regimen if "
        f"it is {settings.probability:.0%} sure itself, and not undetermined, and if it agrees "
        f"with its channel's last {settings.history:g} s. It is held back by the "
        "refractory time, the rate cap, lateness, or another event at the same moment."
    )
    return RuleResult(
        f'The rule "{name}" chose {settings.pathological} {counted(suppressed, "time")} and '
        f"{settings.physiological} {counted(enhanced, 'time')}.",
        Section(
            f'Which regimen did the rule "{name}" choose, and where?',
            text if rows else "The rule found no ripple.",
            header=("Channel", "Events", "Probability", *columns.values()),
            rows=rows,
        ),
    )


def marked_oscillations(name: str, rule: PeakTrigger) -> RuleResult:
    finding = f'The rule "{name}" marked {rule.fired.sum():,} of '
    finding += counted(int(rule.found.sum()), "oscillation")
    text = (
        "An oscillation gives no marker if the rule is silent when it becomes known, if an "
        "artefact touches it, or if a taller one becomes known with it."
    )
    if rule.delays:
        finding += f", a median of {np.median(rule.delays):.2f} s after their end"
        text += f" Markers came {min(rule.delays):.2f} to {max(rule.delays):.2f} s after the end."
    rows = [
        (channel, f"{found:,}", f"{fired:,}")
        for channel, found, fired in zip(rule.names, rule.found, rule.fired, strict=True)
    ]
    title = f'Which oscillations did the rule "{name}" mark?'
    header = ("Channel", "Events", "Markers")
    return RuleResult(f"{finding}.", Section(title, text, header=header, rows=rows))


def _delay(rule: LevelMonitor, course: AnalyticSignal | None) -> str:
    if course is None or not isinstance(rule.measure, Rhythm):
        return ""
    settings = rule.measure.settings
    planned = settings.delay + settings.smoothing + settings.added_delay
    if (measured := statistics.measured_delay(rule, course, planned)) is None:
        return ""
    lag, correlation = measured
    return (
        f"The envelope that the rule saw lagged the true one by {1000 * lag:z.0f} ms "
        f"({1000 * planned:z.0f} ms were set), with a correlation of {correlation:.2f} at that "
        "lag. The amplifier and the display add their own delays."
    )


def _span(stage: ProtocolStage) -> str:
    return f"{stage.start:,.0f} to {stage.stop:,.0f} s"


@as_picture("Each measure from block to block, with 95% intervals")
def _curves(
    panels: Sequence[_Curve], stages: Sequence[ProtocolStage], rule: str | None, caveat: str
) -> Figure:
    """The blocks that run this `rule`, or with none any rule, are joined by a line."""
    fig = figure(3.2, caveat)
    places = np.arange(1, len(stages) + 1)
    running = np.array([rule in stage.rules if rule else bool(stage.rules) for stage in stages])
    for axes, curve in zip(fig.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        value, low, high = np.array(curve.points, dtype=float).T
        for chosen, colour, style in ((running, MODEL, "o-"), (~running, BASELINE, MARKERS[1])):
            axes.vlines(places[chosen], np.maximum(low[chosen], 0), high[chosen], color=colour)
            axes.plot(places[chosen], value[chosen], style, color=colour, markersize=5)
        before = value[np.array([stage.baseline for stage in stages]) & np.isfinite(value)]
        if len(before):
            axes.axhline(before.mean(), linestyle=":", color=CHANCE)
        if len(stages) <= _MAX_NAMED:
            names = [shorten(stage.name, 12) for stage in stages]
            axes.set_xticks(places, names, rotation=55, ha="right", rotation_mode="anchor")
        else:
            axes.set_xlabel("Block")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(title=curve.title, ylabel=shorten(curve.unit), xlim=(0.4, len(stages) + 0.6))
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    return fig


@as_picture("How often each phase of the rhythm was hit")
def _phases(hit: Mapping[str, Array], target: float, caveat: str) -> Figure:
    fig = figure(2.8, caveat)
    edges = target + np.linspace(-180, 180, 25)
    axes = fig.subplots()
    for (name, degrees), colour in zip(hit.items(), (MODEL, FLAGGED), strict=False):
        counts = np.histogram((degrees - edges[0]) % 360 + edges[0], edges)[0]
        shares = 100 * counts / max(counts.sum(), 1)
        axes.stairs(shares, edges, fill=colour == MODEL, color=colour, linewidth=2, label=name)
    top, fine = axes.get_ylim()[1], np.linspace(edges[0], edges[-1], 200)
    wave = top * (0.5 + 0.45 * np.cos(np.radians(fine)))
    axes.plot(fine, wave, color=BASELINE, linewidth=1, label="One cycle")
    axes.axvline(target, linestyle="--", color=CHANCE, label="Target")
    axes.axhline(100 / (len(edges) - 1), linestyle=":", color=CHANCE, label="Chance")
    ticks = 90 * np.arange(np.ceil(edges[0] / 90), edges[-1] // 90 + 1).astype(int)
    words = ("peak", "falling", "trough", "rising")
    axes.set_xticks(ticks, [f"{tick % 360}°\n{words[tick // 90 % 4]}" for tick in ticks])
    axes.set(xlim=edges[[0, -1]], ylabel="Triggers (%)", title="The true phase at the stimulus")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return fig
