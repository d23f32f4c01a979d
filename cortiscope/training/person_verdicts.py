"""Judging each person of a run, where each has one label or one number.

Method: Fitting the rule for verdicts
-------------------------------------
If each subject has one label or one number, whatever `score_by`, the run also fits the rule for a
[verdict](../clinicians/predicting.md). Each person is judged by a rule that was fitted without them
or their relatives.

The rule has these parts, each fitted to the held-out people:

- **The person's probability:** The mean of their windows', with a factor of its own, of at most 4.
  The threshold of two classes is 0.5.
- **The inconclusive zone:** A class needs a probability that at most 10% of the other classes'
  people reached, and at least 0.67.
- **A number's 95% interval:** Student's t times the RMS error.
- **The length needed:** The shortest, from 20 s, at which 90% of stretches come within 0.1 of their
  whole recording's probability, or within half the RMS error. At most 80% of the median length.

`subject_predictions.csv` gains `seconds`, `verdict` (the class, or else the outcome) and
`person_p_<class>`, or for a number `low` and `high`. `verdicts` in `metrics.json` has
`needed_seconds`, the `limits`, the share that is `inconclusive`, and the `sensitivity` and
`specificity` among the rest, with `intervals`; or the `margin` and its `coverage`. They are of the
first repeat.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.verdicts import beat_chance, rule_of
from cortiscope.training.class_results import ClassResult, class_results
from cortiscope.training.number_results import NumberResult
from cortiscope.training.person_results import RATES, PersonResults, Verdicts
from cortiscope.training.results import TaskResult
from cortiscope.training.unfamiliar import UnfamiliarWindows
from decoders.folds import NEW_SUBJECTS
from decoders.preprocessing import Pipeline
from decoders.statistics.class_scores import wilson_interval
from decoders.verdicts import VerdictRule, fit_rules, seconds_of
from features.arrays import Array

_Judged = ClassResult | NumberResult


def held_out_verdicts(
    scored: TaskResult, pipeline: Pipeline, unfamiliar: UnfamiliarWindows | None = None
) -> PersonResults | None:
    """Judge each person of a cross-validation by a rule that was fitted without them."""
    split = scored.split
    of_new_people = split.protocol == NEW_SUBJECTS and split.by in ("subject", "group")
    if not (of_new_people and scored.has_verdicts):
        return None
    assert isinstance(scored, _Judged)
    repeats, fits = [], []
    for number, repeat in enumerate(map(_by_subject, scored.repeats)):
        units = repeat.units
        outputs = [repeat.outputs[index] for index in _windows(repeat)]
        groups = repeat.split.groups[units.windows]
        fits.append(fit_rules(outputs, units.labels, groups, pipeline.window, pipeline.hop))
        marks = unfamiliar.repeats[number] != "" if unfamiliar else None
        above_chance = scored.verdict.above_chance
        repeats.append(_judged(repeat, fits[-1].held_out, pipeline, marks, above_chance))
    scores = _scores(repeats[0], scored)
    judged = max(int(repeats[0].judged.sum()), 1)
    rule = replace(fits[0].final, people=judged, scores=scores)
    return PersonResults(repeats, rule, scores, scored.names, scored.positive, fits[0])


def evaluated_verdicts(
    scored: TaskResult, predictor: Predictor, unfamiliar: UnfamiliarWindows | None = None
) -> PersonResults | None:
    """Judge each person of an evaluation just as `predict` would."""
    rule = rule_of(predictor)
    if not (rule and scored.has_verdicts):
        return None
    assert isinstance(scored, _Judged)
    rules = [rule] * len(scored.subject_windows)
    above_chance = beat_chance(predictor.card)
    marks = unfamiliar.marks if unfamiliar else None
    judged = _judged(_by_subject(scored), rules, predictor.pipeline, marks, above_chance)
    return PersonResults([judged], rule, _scores(judged, scored), scored.names, scored.positive)


def _judged(
    scored: _Judged,
    rules: Sequence[VerdictRule],
    pipeline: Pipeline,
    unfamiliar: Array | None,
    above_chance: bool,
) -> Verdicts:
    spacing = (pipeline.window, pipeline.hop)
    judgements = []
    seconds = []
    for rule, index in zip(rules, _windows(scored), strict=True):
        usable = index if unfamiliar is None else index[~unfamiliar[index]]
        mean = scored.outputs[usable].sum(axis=0) / max(len(usable), 1)
        counts = len(usable), len(index) - len(usable), rule.windows(*spacing)
        judgements.append(rule.judge(mean, *counts, above_chance))
        seconds.append(seconds_of(len(usable), *spacing))
    outcomes, values = map(np.array, zip(*judgements, strict=True))
    margins = np.array([rule.margin for rule in rules], dtype=float)
    table = scored.subject_predictions.assign(seconds=np.round(seconds, 3))
    return Verdicts(table, scored.units.labels, outcomes, values, margins)


def _scores(verdicts: Verdicts, scored: _Judged) -> dict[str, list[float | None]]:
    """Score the verdicts, as a rule stores that. A class's rates are among those who got one."""
    truth, given = verdicts.truth, verdicts.conclusive
    found = {}
    if scored.cohort.examples.continuous:
        held = np.abs(verdicts.values - truth)[:, 0] <= verdicts.margins
        found["coverage"] = _share(held[given & np.isfinite(verdicts.margins)])
    else:
        found["inconclusive"] = _share(~given[verdicts.judged])
        groups = scored.split.groups[[index[0] for index in _windows(scored)]][given]
        outputs = [verdicts.values[given]]
        rates = class_results(truth[given], outputs, groups, scored.seed) if given.any() else []
        for label, ((values, intervals), *_) in enumerate(rates):
            found |= {f"{key} {label}": [values[key], *intervals[key]] for key in RATES}
    return {
        key: [float(value) if np.isfinite(value) else None for value in values]
        for key, values in found.items()
    }


def _by_subject(scored: _Judged) -> _Judged:
    return replace(scored, scored_by="subject") if scored.scored_by == "window" else scored


def _windows(scored: _Judged) -> list[Array]:
    """Return each subject's windows in order of time. The subjects are in the order of `units`."""
    metadata = scored.cohort.examples.metadata
    order = np.lexsort([metadata.stop, metadata.recording, metadata.subject])
    return np.split(order, np.flatnonzero(np.diff(metadata.subject[order])) + 1)


def _share(marks: Array) -> list[float]:
    if not len(marks):
        return [np.nan] * 3
    return [marks.mean(), *wilson_interval(marks.sum(), len(marks))]
