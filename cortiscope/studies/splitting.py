"""A run's cross-validation folds and set-aside subjects, and designs that cannot be scored.

Method: Folds
-------------
With `split.protocol=new_subjects`, what a fold holds out depends on the study:

- **With [relatives](methods.md#relatives):** Whole litters or families.
- **Several subjects:** Whole subjects, with the classes spread over the folds.
- **One subject, each class or the target in two sessions or more:** Whole sessions.
- **Otherwise:** Contiguous blocks of each class's time. Training windows that overlap a held-out
  one are purged.

Every part of a model is fitted anew in each fold, on its training part alone, and so are its tuning
and early stopping. The choice of channels, reference and rate is made once for the study, and uses
no labels.

Where people have one label each, every fold trains on equally many people of each class, and leaves
any surplus out. Otherwise a model that is tested on a patient would have met one patient fewer, and
noise would score far below chance. The predictor is trained on everyone.

A class that only one subject has cannot be both learnt and tested on a new person. It is refused,
since it is often a misspelt label. The exception is a sleep stage, which a short recording may well
lack, if the other subjects have two stages. That subject and their relatives are then trained on in
every fold, and never scored. The predictor learns the stage, and to give it for anyone else counts
as an error, but how well it is found stays unknown. The report and the card say so, and
`trained_only` in `metrics.json` names the subjects. Such a stage cannot be `positive`. Outside
`model=auto`, a head that tunes itself on inner folds then keeps its default settings.

No fold can tell a state from what always comes with it, such as the order of the conditions.

Method: Repeated folds
----------------------
With few people, a score owes much to who shares a fold. `split.seed` deals the folds and changes
nothing else, and `split.repeats=3` cross-validates with that seed and the next two.

- Scores are then means over the repeats. The report, and `repeats` in `metrics.json`, give each
  one's and their SD.
- Repeats add no people. An interval is that of the mean, with all repeats resampled by the same
  draws of people, and the [test against chance](methods.md#test-against-chance) averages the
  repeats' normal scores.
- `predictions.csv` and `subject_predictions.csv` hold every repeat, with a column `repeat`.
  Figures, `confusion`, explanations, `permutations` and the sliding scores of words are of the
  first.
- Folds that each hold out one person, session or block of time are the same in every repeat, and a
  warning says so.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from cortiscope.io.hypnograms import class_stages
from cortiscope.io.wording import counted, joined, listed
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.study import Study
from cortiscope.studies.subjects import subject_groups
from decoders.folds import (
    Split,
    SplitError,
    can_be_learnt,
    has_one_label,
    number_split,
    scoring_split,
    sole_sources,
    with_fewer_subjects,
)
from features.arrays import Array
from features.errors import InputError, warn
from features.sleep.hypnogram import UNSCORED

DEFAULT_FOLDS = 6
_FEW_SECONDS = 60
_SET_ASIDE = "split.set_aside"


class SplitSettings(Protocol):
    set_aside: Any
    """The subjects' names, their number, or their share."""
    group: str | None


def check_labels(name: str, cohort: Cohort) -> None:
    """Refuse a class that has no usable window, and a target that never moves."""
    examples, table = cohort.examples, cohort.table
    if examples.continuous:
        if constant := np.array(examples.classes)[np.ptp(examples.labels, axis=0) == 0].tolist():
            raise InputError(
                f"In {name}, the target {listed(constant)} is constant, so there is nothing to "
                "learn. Check that the target names the right channel, and that it was recorded."
            )
        subjects = examples.metadata.subject
        moves = [np.ptp(examples.labels[subjects == code], axis=0) > 0 for code in set(subjects)]
        if still := np.array(examples.classes)[~np.any(moves, axis=0)].tolist():
            raise InputError(
                f"In {name}, the target {listed(still)} never varies within a subject, and a "
                "target is scored within each. Check its channel, or put each subject's number in "
                "a column, and name that in data.target."
            )
    elif lost := sorted(set(examples.classes) - set(table["label"])):
        raise InputError(
            f"{name} gives no usable window of the class {joined(map(repr, lost), 'or')}. "
            "Add usable recordings of it, or remove it."
        )


def outer_split(name: str, cohort: Cohort, count: int | None, seed: int) -> Split:
    """Return the folds of the cross-validation that scores a run. `name` is the study's."""
    check_labels(name, cohort)
    examples, table = cohort.examples, cohort.table
    metadata, strata = examples.metadata, examples.strata
    groups = metadata.subject
    if metadata.group is not None and np.ptp(metadata.group):
        groups = metadata.group
    trained_only = np.zeros(len(strata), dtype=bool)
    if not examples.continuous:
        trained_only = sole_sources_of_stages(metadata.subject, groups, strata, examples.classes)
    try:
        outer = scoring_split(
            metadata, strata, count or DEFAULT_FOLDS, seed, trained_only=trained_only
        )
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
        has_label = examples.strata == error.label
        with_label = listed(table.loc[table["label"] == label, "subject"].unique())
        if len(np.unique(groups[has_label])) > 1:  # Only then can other folds part them.
            raise InputError(
                f"In {name}, one fold would hold all of {label!r}, which comes from {with_label}. "
                "Raise split.folds, or add subjects who have it."
            ) from error
        if len(np.unique(examples.metadata.subject[has_label])) > 1:
            raise InputError(
                f"In {name}, {label!r} comes only from {with_label}, who are relatives and share "
                "a fold. Add others who have it, or separate them with split.group=null."
            ) from error
        raise InputError(
            f"In {name}, {label!r} comes only from {with_label}, so it cannot be both learnt and "
            "tested on new people. Add subjects who have it, or check its spelling. data.mapping "
            "can join it to another class, or leave it out by mapping it to null."
        ) from error
    _check_fold_count(name, outer, count)
    if trained_only.any():
        untested = [examples.classes[k] for k in np.setdiff1d(strata, strata[~trained_only])]
        warn_of_untested(untested, table["subject"][trained_only].unique())
    if examples.continuous:
        if (seconds := examples.windows.signal.shape[1] / examples.sampling.sfreq) < _FEW_SECONDS:
            warn(
                f"{name} gives only {seconds:.0f} s of signal. Score and patterns then rest on a "
                "few movements, and may well be chance: permutations=20 shows how much.",
                gravity="grave",
            )
        ranges = [np.ptp(examples.labels[train], axis=0) for train, _ in outer.folds]
        if still := np.array(examples.classes)[np.min(ranges, axis=0) == 0].tolist():
            warn(
                f"{listed(still)} varies only within one fold, whose model then has nothing to "
                "learn from, so the score says little. Add recordings in which it varies.",
                gravity="grave",
            )
    if outer.by == "time" and (examples.continuous or examples.speech):
        warn(
            "With one subject and one session, the folds are blocks of time, and the score says "
            "nothing of another day."
        )
    elif outer.by == "time":
        warn(
            "With one subject, and no two sessions of each class, the folds are blocks of time. "
            "Slow drift can then pass for a state, and the score says nothing of another day.",
            gravity="grave",
        )
    return outer


def sole_sources_of_stages(
    subjects: Array, groups: Array, labels: Array, classes: Sequence[str]
) -> Array:
    """Mark the windows of those who alone have some sleep stage. `labels` index the `classes`.

    None is marked if the classes are no stages, or if others have that stage under another name.
    """
    if (stages := class_stages(classes)) is None:
        return np.zeros(len(labels), dtype=bool)
    marks = sole_sources(subjects, groups, labels)
    tested = np.unique(labels[~marks])
    untested = {stages[classes[label]] for label in np.setdiff1d(labels, tested)}
    return marks & untested.isdisjoint([UNSCORED, *(stages[classes[label]] for label in tested)])


def warn_of_untested(classes: Sequence[str], subjects: Collection[str]) -> None:
    warn(
        f"No fold holds out {joined(subjects, 'or', 8)}, as nobody else has "
        f"{joined(map(repr, classes), 'or', 8)}. Such a class is learnt, but never tested. To "
        "score everyone, add subjects who have it, or map it to null in data.mapping."
    )


def outer_number_split(
    name: str, cohort: Cohort, units: Array, count: int | None, seed: int
) -> Split:
    """Return the folds for a study in which each of the `units`, subjects or rows, has a number."""
    examples = cohort.examples
    numbers, (column,) = examples.labels[:, 0], examples.classes
    if not np.ptp(numbers):
        raise InputError(
            f"In {name}, the {column} is {numbers[0]:g} throughout, so there is nothing to learn. "
            "Check data.target."
        )
    try:
        outer = number_split(examples.metadata, numbers, units, count or DEFAULT_FOLDS, seed)
    except SplitError as error:
        raise InputError(
            f"{name} has one subject and one session, so nothing can be held out. Add others."
        ) from error
    if not all(np.ptp(numbers[train]) for train, _ in outer.folds):
        raise InputError(
            f"{name} has too few {outer.by}s who differ in {column}: with some held out, the rest "
            f"all have the same. Add {outer.by}s."
        )
    _check_fold_count(name, outer, count)
    return outer


def with_training_subjects(
    name: str, cohort: Cohort, outer: Split, count: int | None, seed: int
) -> Split:
    """Apply `split.training_subjects`. The folds hold out the same people as without it."""
    if count is None:
        return outer
    examples, subjects = cohort.examples, cohort.examples.metadata.subject
    if outer.by not in ("subject", "group"):
        raise InputError(f"{name} has one subject. Leave split.training_subjects out.")
    if count > (most := min(len(np.unique(subjects[train])) for train, _ in outer.folds)):
        raise InputError(
            f"In {name}, a fold has only {counted(most, 'subject')} to train on. Lower "
            f"split.training_subjects={count} to {most} or less, or raise split.folds."
        )
    fewer = with_fewer_subjects(outer, subjects, examples.strata, count, seed)
    if not all(can_be_learnt(examples.labels, train) for train, _ in fewer.folds):
        lack = "a target that never varies" if examples.continuous else "no example of some class"
        raise InputError(
            f"In {name}, split.training_subjects={count} leaves a fold {lack} to learn from. "
            "Raise it."
        )
    return fewer


def _check_fold_count(name: str, outer: Split, count: int | None) -> None:
    if count and len(outer.folds) < count:
        unit = "block" if outer.by == "time" else outer.by
        raise InputError(
            f"{name} has too few {unit}s for split.folds={count}: only {len(outer.folds)}. "
            "Lower split.folds, or leave it out."
        )


def without_single_states(study: Study) -> Study:
    """For calibration=subject, leave out the people whose one state the centring would erase."""
    labels: Mapping[str, Collection[object]] = study.labels_by_subject
    if column := study.number_column:
        labels = numbers = study.numbers_by_subject
        within = np.concatenate(
            [np.subtract(of_one, np.mean(of_one)) for of_one in numbers.values()]
        )
        if 2 * within.var() <= np.concatenate([*numbers.values()]).var():
            raise InputError(
                f"calibration=subject is refused: in {study.name} the {column.name} differs mainly "
                "between people, and centring on their own data would erase that. Train with "
                "calibration=none."
            )
    single = [subject for subject, states in labels.items() if len(set(states)) == 1]
    if (study.targets and not column) or not single:
        return study
    if len(single) == len(labels):
        raise InputError(
            f"calibration=subject is refused: each person in {study.name} has only one label, so "
            "centring on their own data would erase the signal. Train with calibration=none."
        )
    warn(f"Left out, as calibration would erase the only state that they have: {listed(single)}.")
    return study.without_subjects(single)


def check_calibration(name: str, cohort: Cohort) -> None:
    """Refuse the people who have only one state left once their faulty windows are gone."""
    examples = cohort.examples
    if not examples.calibrated or examples.continuous:
        return
    single = has_one_label(examples.metadata.subject, examples.labels)
    if names := list(cohort.table.loc[single, "subject"].unique()):
        raise InputError(
            f"In {name}, only one state of {joined(names, most=6)} has usable windows, which "
            "calibration=subject would erase. Remove their rows, or use calibration=none."
        )


def without_set_aside(study: Study, split: SplitSettings) -> Study:
    return study.without_subjects(set_aside(study, split)) if split.set_aside else study


def only_subjects(study: Study, subjects: Sequence[str] | None) -> Study:
    if subjects is None:
        return study
    _check_known(study, subjects, "subjects")
    return study.without_subjects(set(study.subjects) - set(subjects))


def set_aside(study: Study, split: SplitSettings) -> list[str]:
    """Name the subjects. Unless they are given, they follow from the names and classes alone."""
    study.refuse()
    labels = study.labels_by_subject
    column, groups = subject_groups(study, split.group)
    units = defaultdict(list)
    for subject in sorted(labels):
        units[groups.get(subject, subject)].append(subject)

    # Whoever alone has a class must be trained on, so that class is not asked of those set aside.
    counts = Counter(label for subject in labels for label in labels[subject])
    shared = {label for label, count in counts.items() if count > 1}
    if isinstance(wanted := split.set_aside, list):
        _check_known(study, wanted, _SET_ASIDE)
        aside = set(wanted)
    else:
        count = wanted if wanted >= 1 else max(round(wanted * len(labels)), 1)
        free = [unit for unit in units.values() if all(labels[name] <= shared for name in unit)]
        aside = _stratified(free or units.values(), labels, count)
    rest = labels.keys() - aside
    if len(rest) < 2:
        raise InputError(
            f"{study.name} has {counted(len(labels), 'subject')}, and {_SET_ASIDE} leaves fewer "
            "than two to train and test on. Set fewer aside, or leave it out."
        )
    for name, members in units.items():
        if aside.intersection(members) and (others := sorted(rest.intersection(members))):
            raise InputError(
                f"{_SET_ASIDE} splits the {column} {name}. Add {joined(others)} to it."
            )
    sides = (aside, shared, "set aside", "more"), (rest, set(counts), "left", "fewer")
    for side, needed, whose, remedy in sides:
        if lost := needed.difference(*(labels[subject] for subject in side)):
            raise InputError(
                f"None of the subjects {whose} by {_SET_ASIDE} has the class "
                f"{listed(map(repr, sorted(lost)))}. Set {remedy} aside, or name others."
            )
    return sorted(aside)


def _stratified(units: Collection[list[str]], labels: dict[str, set[str]], count: int) -> set[str]:
    """Draw whole groups of subjects, stratified by the classes that each group has."""
    strata = defaultdict(list)
    for unit in sorted(units, key=lambda unit: hashlib.sha256(unit[0].encode()).digest()):
        strata[frozenset().union(*(labels[subject] for subject in unit))].append(unit)
    turns = [
        (rank / len(alike), unit) for alike in strata.values() for rank, unit in enumerate(alike)
    ]
    aside: set[str] = set()
    for _, unit in sorted(turns, key=lambda turn: turn[0]):
        if len(aside) < count:
            aside.update(unit)
    return aside


def _check_known(study: Study, subjects: Sequence[str], key: str) -> None:
    known = study.subjects
    if unknown := [name for name in subjects if name not in known]:
        study.refuse()  # Their rows may be the faulty ones.
        raise InputError(
            f"{key} names {joined(unknown, most=8)}, but {study.name} has no such subject. It has: "
            f"{listed(known, 12)}."
        )
