"""A run's outer folds, and the designs that cannot be scored honestly."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from cortiscope.io.wording import listed
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.study import Study
from decoders.examples import Examples
from decoders.folds import Split, SplitError, has_one_label, scoring_split
from features.errors import InputError, warn

DEFAULT_FOLDS, _FEW_SECONDS = 6, 60


def outer_split(name: str, cohort: Cohort, count: int | None, seed: int) -> Split:
    examples, table = cohort.examples, cohort.table
    if examples.continuous:
        spans = zip(examples.classes, np.ptp(examples.labels, axis=0), strict=True)
        if constant := [target for target, span in spans if span == 0]:
            raise InputError(
                f"In {name}, the target {listed(constant)} is constant, so there is nothing to "
                "learn. Check that the target names the right channel, and that it was recorded."
            )
        subjects = examples.layout.subject
        moves = [np.ptp(examples.labels[subjects == code], axis=0) > 0 for code in set(subjects)]
        if still := np.array(examples.classes)[~np.any(moves, axis=0)].tolist():
            raise InputError(
                f"In {name}, the target {listed(still)} never moves within a subject, and a target "
                "is scored within each. Check its channel, or give the subjects classes as labels."
            )
    elif lost := sorted(set(examples.classes) - set(table["label"])):
        raise InputError(
            f"{name} gives no usable window of the class {listed(map(repr, lost))}. "
            "Add sound recordings of it, or remove it."
        )
    try:
        outer = scoring_split(examples.layout, examples.strata, count or DEFAULT_FOLDS, seed)
    except SplitError as error:
        label = examples.classes[error.label]
        if examples.continuous:
            raise InputError(
                f"{name} has too little signal to hold some out without overlap. Add recordings, "
                "or shorten data.window."
            ) from error
        if error.by == "time":
            raise InputError(
                f"{name} has one subject, and too little of {label!r} to hold some out without "
                "overlap. Add recordings, or shorten data.window."
            ) from error
        if error.by == "group":
            raise InputError(
                f"In {name}, one fold would hold all of {label!r}. Raise split.folds, or pass "
                "split.group=null."
            ) from error
        holders = table.loc[table["label"] == label, "subject"].unique()
        raise InputError(
            f"{name} has too few subjects: {label!r} comes only from {listed(holders)}, so it "
            "cannot be both learnt and tested on new people. Add subjects, or raise split.folds."
        ) from error
    if count and len(outer.folds) < count:
        unit = "block" if outer.by == "time" else outer.by
        raise InputError(
            f"{name} has too few {unit}s for split.folds={count}: only {len(outer.folds)}. "
            "Lower split.folds, or leave it out."
        )
    if examples.continuous and (seconds := _seconds(examples)) < _FEW_SECONDS:
        warn(
            f"{name} gives only {seconds:.0f} s of signal. Score and patterns then rest on a few "
            "movements, and may well be chance: permutations=20 shows how much."
        )
    if examples.continuous and (still := _still_in_a_fold(examples, outer)):
        warn(
            f"{listed(still)} moves only within one fold, whose model then has nothing to learn "
            "from, so the score says little. Add recordings in which it moves."
        )
    if outer.by == "time" and (examples.continuous or examples.course):
        warn(
            "With one subject and one session, the folds are blocks of time, and the score says "
            "nothing of another day."
        )
    elif outer.by == "time":
        warn(
            "With one subject, and no two sessions of each class, the folds are blocks of time. "
            "Slow drift can then pass for a state, and the score says nothing of another day."
        )
    return outer


def _still_in_a_fold(examples: Examples, outer: Split) -> list[str]:
    spans = np.min([np.ptp(examples.labels[train], axis=0) for train, _ in outer.folds], axis=0)
    return [name for name, span in zip(examples.classes, spans, strict=True) if span == 0]


def _seconds(examples: Examples) -> float:
    return examples.windows.signal.shape[1] / examples.sampling.sfreq


def without_single_states(study: Study) -> Study:
    """For calibration=subject, leave out the people whose one state the centring would erase."""
    labels: dict[str, set[str]] = defaultdict(set)
    for row in study.rows:
        labels[row.subject].update(event.label for event in row.events)
    single = [subject for subject, states in labels.items() if len(states) == 1]
    if study.targets or not single:
        return study
    if len(single) == len(labels):
        raise InputError(
            f"calibration=subject is refused: each person in {study.name} has only one label, so "
            "centring on their own data would erase the signal. Train with calibration=none."
        )
    warn(f"Left out, as calibration would erase the only state that they have: {listed(single)}.")
    return replace(study, rows=[row for row in study.rows if row.subject not in single])


def check_calibration(name: str, cohort: Cohort) -> None:
    """Refuse the people who have only one state left once their faulty windows are gone."""
    examples = cohort.examples
    if not examples.calibrated or examples.continuous:
        return
    single = has_one_label(examples.layout.subject, examples.labels)
    if names := list(cohort.table.loc[single, "subject"].unique()):
        raise InputError(
            f"In {name}, only one state of {listed(names, 6)} has usable windows, which "
            "calibration=subject would erase. Remove their rows, or use calibration=none."
        )
