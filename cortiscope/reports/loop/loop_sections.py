"""What a closed-loop experiment achieved: learning, bursts, and the aim of its triggers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cortiscope.io.wording import counted, number
from cortiscope.live.loop import review
from cortiscope.live.loop.levels import Level, PhaseTrigger
from cortiscope.live.loop.protocol import Stage
from cortiscope.live.loop.review import Estimate
from cortiscope.live.loop.rhythm import Rhythm
from cortiscope.reports.loop import loop_figures
from cortiscope.reports.loop.loop_figures import Curve
from cortiscope.reports.parts.page import Section
from features.rhythm.hindsight import Course

_KEY = "Circles are blocks with rules, the dotted line is the baseline, and bars are 95% intervals."


class Result(NamedTuple):
    finding: str
    section: Section


def span(stage: Stage) -> str:
    return f"{stage.start:,.0f} to {stage.stop:,.0f} s"


def learning(rule: Level, course: Course | None, stages: Sequence[Stage], caveat: str) -> Result:
    """`course` is that of the rule's signal, if it follows one."""
    own, name, unit = rule.settings, rule.limiter.name, rule.measure.unit
    times, values = np.array(rule.times), np.array(rule.values)
    beyond = (values >= (rule.threshold or np.nan)) == (own.direction == "up")
    beyond = np.where(np.isnan(values), np.nan, 100.0 * beyond)
    followed = (course.times, np.abs(course.values)) if course else (times, values)
    means = [review.mean_within(*followed, stage) for stage in stages]
    shares = [review.mean_within(times, beyond, stage) for stage in stages]
    counts = np.diff(np.searchsorted(review.onsets_of(rule), [(s.start, s.stop) for s in stages]))
    rates = [
        Estimate(60 * count / (stage.stop - stage.start) if name in stage.rules else np.nan)
        for stage, count in zip(stages, counts[:, 0], strict=True)
    ]
    what = f"the envelope of {own.signal}" if course else f"the probability of {own.state}"
    trained = [index for index, stage in enumerate(stages) if name in stage.rules]
    change = review.trend([stages[i] for i in trained], [means[i] for i in trained])
    finding = f"There is too little feedback to tell whether {what} changed."
    if change:
        verb = "rose" if change.low > 0 else "fell" if change.high < 0 else "did not clearly change"
        finding = (
            f"During feedback, {what} {verb}: {change.value:+z.2g} {unit}".strip()
            + f" (95% interval {change.low:z.2g} to {change.high:z.2g})."
        )
    panels = [
        Curve("Mean envelope" if course else "Mean probability", unit, means),
        Curve(f"Time {'above' if own.direction == 'up' else 'below'} the threshold", "%", shares),
        Curve("Rewards", "a minute", rates),
    ]
    text = (
        f"{finding} The aim was {'more' if own.direction == 'up' else 'less'}. The change is along "
        "a straight line from the first block with feedback to the last. Drowsiness and time move "
        f"rhythms too, so only a control group can show that feedback was the cause. {_KEY} "
        + _delay(rule, course)
    )
    picture = loop_figures.curves(panels, stages, name, caveat)
    return Result(finding, Section(f"Was there learning under {name}?", text, [picture]))


def bursts(
    name: str, rhythm: Rhythm, course: Course, stages: Sequence[Stage], caveat: str
) -> Section:
    factor, unit = rhythm.settings.burst_threshold, rhythm.unit
    threshold = factor * review.true_percentile(rhythm, course, 50)
    found = review.burst_summaries(course, threshold, stages)
    panels = [
        Curve("Rate", "a minute", [own.rate for own in found]),
        Curve("Duration", "s", [own.duration for own in found]),
        Curve("Amplitude", unit, [own.amplitude for own in found]),
    ]
    envelope = np.abs(course.values)
    rows = [
        (
            stage.name,
            span(stage),
            number(own.seconds, "s"),
            number(review.mean_within(course.times, envelope, stage).value, unit),
            number(own.rate.value),
            number(own.duration.value, "s"),
            number(own.amplitude.value, unit),
        )
        for stage, own in zip(stages, found, strict=True)
    ]
    source = "baseline" if np.isfinite(rhythm.usual[0]) else "session"
    return Section(
        f"Did the bursts of {name} come more often, last longer or grow?",
        f"A burst is a cycle or more in which the envelope, computed with hindsight, is above "
        f"{number(threshold, unit)}: {factor:g} times the {source}'s median. Its amplitude is the "
        f"envelope's peak. {_KEY}",
        [loop_figures.curves(panels, stages, None, caveat)],
        ("Block", "Time", "Sound signal", "Envelope", "Bursts a minute", "Duration", "Amplitude"),
        rows,
    )


def phase_aim(rule: PhaseTrigger, course: Course, caveat: str) -> Result:
    name, latency, target = rule.limiter.name, rule.settings.latency, rule.settings.phase or 0.0
    title, waits = f"Which phase did {name} really hit?", np.array(rule.limiter.waits)
    hit = {f"{1000 * latency:g} ms after the marker": review.phases_hit(rule, course, latency)}
    if not len(planned := next(iter(hit.values()))):
        return Result("", Section(title, "It has no trigger amid sound signal to judge by."))
    if not latency:
        hit = {"At the marker": planned}
    text = "The true phase is from a filter that sees both sides of each trigger. "
    if np.any(waits > latency):
        if len(sent := review.phases_hit(rule, course, np.maximum(waits, latency))):
            hit["No earlier than it was sent"] = sent
        text += (
            f"Samples were a median of {1000 * np.median(waits):.0f} ms old when they were taken "
            "up, and no stimulus can come sooner: the rule's latency should cover that. "
        )
    text += "A positive error is late. A stimulus that disturbs the signal disturbs this estimate."
    errors = {when: review.phase_error(degrees, target) for when, degrees in hit.items()}
    rows = [
        (when, f"{len(hit[when]):,}", f"{mean:+z.0f}°", f"{sd:.0f}°", f"{near:.0%}")
        for when, (mean, sd, near) in errors.items()
    ]
    mean, sd, _ = list(errors.values())[-1]
    finding = (
        f"The rule {name} aimed at {target % 360:g}° and hit {round(target + mean) % 360}° "
        f"(SD {sd:.0f}°)."
    )
    header = ("Stimulus", "Triggers", "Mean error", "Circular SD", "Within 45° (chance: 25%)")
    picture = loop_figures.phases(hit, target, caveat)
    return Result(finding, Section(title, text, [picture], header, rows))


def envelope_aim(rule: Level, rhythm: Rhythm, course: Course) -> Result:
    name, own = rule.limiter.name, rule.settings
    title = f"Was the envelope really past the threshold when {name} fired?"
    if not len(right := review.truly_beyond(rule, rhythm, course)):
        return Result("", Section(title, "It has no trigger amid sound signal to judge by."))
    level = f"percentile {own.percentile:g}" if own.percentile else "threshold"
    finding = (
        f"At {right.mean():.0%} of {counted(len(right), 'trigger')} of {name}, the true envelope "
        f"was {'above' if own.direction == 'up' else 'below'} its {level}."
    )
    return Result(finding, Section(title, f"{finding} {_delay(rule, course)}"))


def _delay(rule: Level, course: Course | None) -> str:
    if course is None or not isinstance(rule.measure, Rhythm):
        return ""
    own = rule.measure.settings
    planned = own.delay + own.smoothing + own.added_delay
    if (found := review.measured_delay(rule, course, planned)) is None:
        return ""
    return (
        f"The envelope that the rule saw lagged the true one by {1000 * found[0]:z.0f} ms "
        f"({1000 * planned:z.0f} ms were set), with a correlation of {found[1]:.2f} at that lag. "
        "The amplifier and the display add their own delays."
    )
