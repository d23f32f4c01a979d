"""Whether a run's probabilities mean what they say, and what its verdicts on people are worth."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortiscope.io.colours import class_colours
from cortiscope.io.wording import counted, duration, joined, number, percent, score, subject_noun
from cortiscope.predictor.verdicts import describe_scores, describe_zone, shown_class
from cortiscope.reports.parts.drawing import (
    CHANCE,
    MARKERS,
    MODEL,
    UNUSABLE,
    as_picture,
    figure,
    shorten,
)
from cortiscope.reports.parts.figure_tables import tabulate
from cortiscope.reports.parts.page import Section
from cortiscope.training.class_results import ClassResult
from cortiscope.training.person_results import RATES, PersonResults
from cortiscope.training.probability_results import ProbabilityScores
from cortiscope.training.results import RunResult
from decoders.statistics.reliability import Reliability
from decoders.verdicts import AGREEMENT, FittedRules

_MAX_CURVES = 6
_LEAST_SHARE = 0.01
"""Of the windows. A bin with fewer is in a figure's table, and is not drawn."""
_WITHHELD = {"too short": "had too little signal", "unfamiliar": "had unfamiliar signal"}


def probability_sections(run: RunResult, caveat: str) -> list[Section]:
    result, sections = run.scored, []
    if isinstance(result, ClassResult) and result.probabilities:
        sections.append(_reliability_section(result, result.probabilities, caveat))
    if run.people:
        sections.append(_verdict_section(run, run.people, caveat))
    return sections


def _reliability_section(result: ClassResult, scores: ProbabilityScores, caveat: str) -> Section:
    text = (
        "On the diagonal, a class with a probability of 0.8 is the true one in 80% of windows. "
        f"The calibration error is {score(scores.error)}"
    )
    if scores.error_before is not None:
        text += f", against {score(scores.error_before)} before calibration"
    text += f", and the Brier score is {score(scores.brier)}."
    if result.group_count > 1:
        text += (
            f" With this little data, even right probabilities would show an error of about "
            f"{score(scores.curve.noise)}. Bars are 95% intervals, from resampling by "
            f"{result.group_name}."
        )
    if result.cross_validated:
        text += f" Each {result.group_name}'s probabilities were calibrated on the others' alone."
    if scores.first.prevalence is None:
        text += (
            " The probabilities take the classes to be equally common, and the right panel weighs "
            "them so. Where a class is rarer than that, its probability is too high."
        )
    else:
        text += (
            " The probabilities allow for how common each class was in training. The prediction "
            "does not, so a rare class can be predicted at a low probability."
        )
    picture = _reliability(result, scores, caveat)
    return Section("Are the probabilities well calibrated?", text, [picture])


def _verdict_section(run: RunResult, people: PersonResults, caveat: str) -> Section:
    noun = subject_noun(run.scored.scored_by)
    title = f"When does the predictor give a verdict on one {noun}?"
    rule, outcomes = people.rule, people.outcomes
    if outcomes["not above chance"]:
        text = (
            "The predictor never gives a verdict, since its training did not show that it beats "
            "chance."
        )
        return Section(title, text)
    text = f"A verdict needs {duration(rule.seconds)} of usable signal. "
    text += describe_zone(run.predictor, rule)
    if not rule.people:
        text += " That is a cautious guess for an older predictor."
    if judged := int(people.first.judged.sum()):
        found = describe_scores(people.scores, [])
        if rule.limits:
            value, *interval = people.scores["inconclusive"]
            found = f"{score(value, interval, '.0%')} were inconclusive"
        text += f" Of {counted(judged, noun)}, {found}."
    if withheld := [f"{outcomes[key]} {why}" for key, why in _WITHHELD.items() if outcomes[key]]:
        text += f" These {noun}s got no verdict: {joined(withheld)}."
    if people.fitted:
        text += f" Each was judged by a rule that was fitted without that {run.scored.group_name}."
    rows = [
        [
            name,
            *(
                score(value, interval, ".0%")
                for value, *interval in (people.scores[f"{key} {label}"] for key in RATES)
            ),
        ]
        for label, name in enumerate(people.names)
        if f"{RATES[0]} {label}" in people.scores
    ]
    if len(rows) == len(people.names) == 2:  # The other row has the same rates, swapped.
        rows = [rows[shown_class(people.names, people.positive)]]
    header = ["Among those with a verdict", "Sensitivity", "Specificity"]
    drawn = people.fitted or (rule.limits and judged)
    return Section(title, text, [_verdicts(people, noun, caveat)] if drawn else [], header, rows)


@as_picture("Reliability curves: how often each probability came true", "reliability")
def _reliability(result: ClassResult, scores: ProbabilityScores, caveat: str) -> Figure:
    picture, names = figure(4.5, caveat), result.names
    left, right = picture.subplots(1, 2)
    labels = np.unique(scores.labels)[:_MAX_CURVES].tolist()
    if len(names) == 2:
        labels = [shown_class(names, result.positive)]
    colours = class_colours(len(names))
    _draw_curves(left, {"Likeliest class": (scores.curve, MODEL)})
    _draw_curves(right, {names[k]: (scores.class_curve(k), colours[k]) for k in labels})
    left.set(title="How often is the likeliest class right?", ylabel="Share that was right")
    right.set(title="How often is this class the true one?", ylabel="Share that was of the class")
    return picture


def _draw_curves(axes: Axes, curves: dict[str, tuple[Reliability, str]]) -> None:
    lines = axes.plot([0, 1], [0, 1], ":", color=CHANCE)
    for place, (curve, colour) in enumerate(curves.values()):
        shown = curve.shares >= _LEAST_SHARE
        axes.vlines(curve.stated[shown], *curve.intervals[shown].T, color=colour, alpha=0.4)
        style = f"{MARKERS[place % len(MARKERS)]}-"
        lines += axes.plot(curve.stated[shown], curve.observed[shown], style, color=colour, ms=4)
    names = ["Perfect calibration", *map(shorten, curves)]
    axes.legend(lines, names, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    axes.set(xlabel="Probability", xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    found = [curve for curve, _ in curves.values()]
    low, high = np.concatenate([curve.intervals for curve in found]).T
    columns = {
        "Curve": np.repeat([*curves], [len(curve.stated) for curve in found]),
        "Probability": np.concatenate([curve.stated for curve in found]),
        "Share that came true": np.concatenate([curve.observed for curve in found]),
        "Low": low,
        "High": high,
        "Share of windows": np.concatenate([curve.shares for curve in found]),
    }
    tabulate(axes, columns)


@as_picture("Each one's probability and verdict, and the length that a verdict needs", "verdicts")
def _verdicts(people: PersonResults, noun: str, caveat: str) -> Figure:
    picture = figure(3.4, caveat)
    of_classes = bool(people.rule.limits and people.first.judged.any())
    panels = picture.subplots(1, of_classes + bool(people.fitted), squeeze=False)[0]
    if of_classes:
        _draw_people(panels[0], people, noun)
    if people.fitted:
        _draw_lengths(panels[-1], people.fitted)
    return picture


def _draw_people(axes: Axes, people: PersonResults, noun: str) -> None:
    verdicts, names, limits = people.first, people.names, people.rule.limits
    truth, judged = verdicts.truth, verdicts.judged
    if len(names) == 2:
        label = shown_class(names, people.positive)
        values, of_what = verdicts.values[:, label], shorten(names[label], 16)
        zone = 1 - limits[1 - label], limits[label]
        axes.axvspan(*zone, color=UNUSABLE, label="Inconclusive zone")
    else:
        values, of_what = verdicts.values[np.arange(len(truth)), truth], "the true class"
    heights = truth + 0.3 * np.sin(2.4 * np.arange(len(truth)))  # So that no dot hides another.
    for marks, fill, name in (
        (verdicts.conclusive, MODEL, "Verdict"),
        (judged & ~verdicts.conclusive, "white", "Inconclusive"),
    ):
        axes.plot(values[marks], heights[marks], "o", color=MODEL, mfc=fill, label=name)
    axes.axvline(1 / len(names), linestyle=":", color=CHANCE)
    axes.set_yticks(range(len(names)), [shorten(name, 16) for name in names])
    axes.set(xlabel=f"Probability of {of_what}", ylabel="True class", xlim=(-0.02, 1.02))
    axes.set(title=f"{verdicts.conclusive.sum()} of {counted(len(truth), noun)} get a verdict")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, columnspacing=0.8)
    table = verdicts.table(names)[["subject", "label", "verdict"]].rename(columns=str.capitalize)
    tabulate(axes, table.assign(**{f"Probability of {of_what}": values}))


def _draw_lengths(axes: Axes, fitted: FittedRules) -> None:
    lengths, shares = zip(*fitted.agreement.items(), strict=True)
    axes.plot(lengths, shares, "o-", color=MODEL, label="Held-out stretches")
    axes.axhline(AGREEMENT, linestyle=":", color=CHANCE, label=f"{percent(AGREEMENT)}")
    axes.axvline(fitted.final.seconds, linestyle="--", color=CHANCE, label="Needed")
    axes.set(title="How long must a recording be?", xlabel="Length (s)", ylim=(0, 1.04))
    axes.set(ylabel=f"Share within {number(fitted.tolerance)} of the final result", xlim=(0, None))
    axes.legend(loc="lower right")
