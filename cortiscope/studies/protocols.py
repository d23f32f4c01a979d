"""The protocols that give each person a model of their own: who can have one, and their folds.

Method: A model for each person
-------------------------------
`split.protocol=within_subject` trains on the rest of one person's data, and tests on their held-out
sessions, or else blocks of time. `new_sessions` trains on all of one person's earlier sessions, and
tests on the next one.

Both serve classes, targets, words and a number for each row. Their scores say nothing of new
people, and the finding, the card and `protocol` in `metrics.json` name the protocol. Scores are
pooled over everyone's held-out windows, and `subjects` has each person's. The person stays the unit
of intervals and tests.

**The predictor** is refitted on all the data, as in any run. With several people it is therefore
one model of them all, which was never scored, and its card and `predict` say so. For one person's
own predictor, choose them with `data.subjects=[S01]`.

- A study in which each person has one label or number is refused. A person who lacks a class is
  left out with a warning, and under `new_sessions` so is one with a single session.
- `split.folds` is the most for each person. `split.group` plays no part, and `split.set_aside` is
  refused.
- Sessions are held out if the [manifest](formats.md#manifest) has a `session` and each class occurs
  in two. To hold out files or runs, name each as a session.
- Blocks of time keep each row or event whole, unless it is its class's only one, and training
  windows that overlap a held-out one are purged. A person who has under four stretches of some
  class counts for nothing in the test against chance, as any two stretches differ by drift.
"""

from collections.abc import Mapping, Sequence

from cortiscope.io.wording import counted, joined, listed
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.splitting import DEFAULT_FOLDS, check_labels
from cortiscope.studies.study import Study
from decoders.folds import (
    NEW_SESSIONS,
    NEW_SUBJECTS,
    Fold,
    Split,
    SplitError,
    can_be_learnt,
    forward_split,
    has_one_label,
    number_split,
    scoring_split,
)
from features.arrays import Array
from features.errors import InputError, warn


def with_personal_models(study: Study, protocol: str) -> Study:
    """Leave out the people who cannot have a model of their own, if the protocol asks for those."""
    if protocol == NEW_SUBJECTS:
        return study
    setting = f"split.protocol={protocol}"
    if study.number_column or not study.targets:
        study = _with_every_label(study, setting)
    if protocol != NEW_SESSIONS:
        return study
    sessions: dict[str, set[str]] = {subject: set() for subject in study.subjects}
    for row in study.rows:
        sessions[row.subject].add(row.session)
    single = [subject for subject, names in sessions.items() if len(names) == 1]
    if len(single) == len(sessions):
        raise InputError(
            f"{setting} needs two sessions of a person, and nobody in {study.name} has them. Add a "
            "column `session`, or use split.protocol=within_subject."
        )
    if single:
        warn(f"Left out, as {setting} needs two sessions, and they have one: {listed(single, 12)}.")
    return study.without_subjects(single)


def personal_split(
    name: str,
    cohort: Cohort,
    protocol: str,
    session_order: Mapping[str, Sequence[str]],
    count: int | None,
    seed: int,
) -> Split:
    """Return folds that each train and test on one person. `name` is the study's."""
    examples = cohort.examples
    if examples.number_units is None:
        check_labels(name, cohort)
    people: dict[str, Array] = dict(cohort.table.groupby("subject").indices)
    splits = {}
    split: Split | None
    for subject, rows in people.items():
        if protocol == NEW_SESSIONS:
            split = _later_sessions(cohort, rows, session_order[subject], count or DEFAULT_FOLDS)
        else:
            split = _sessions_or_blocks(cohort, rows, count or DEFAULT_FOLDS, seed)
        if split and split.folds and can_be_learnt(examples.labels, rows):
            splits[subject] = split
    if unfit := [subject for subject in people if subject not in splits]:
        needed = "a target that varies" if examples.continuous else "every class"
        part = "before a later session" if protocol == NEW_SESSIONS else "once a part is held out"
        raise InputError(
            f"With split.protocol={protocol}, each person needs usable windows of {needed} to "
            f"train on {part}. In {name}, that fails for {joined(unfit, most=8)}. Add recordings, "
            "shorten data.window, or choose the others with data.subjects."
        )
    if count and count > (most := max(len(split.folds) for split in splits.values())):
        raise InputError(
            f"In {name}, nobody has enough sessions or trials for split.folds={count}: they give "
            f"at most {counted(most, 'fold')}. Lower split.folds, or leave it out."
        )
    if in_blocks := [subject for subject, split in splits.items() if split.by == "time"]:
        warn(
            f"With no sessions to hold out, the folds of {joined(in_blocks, most=6)} are blocks of "
            "time. Slow drift can then raise a score, which says nothing of another day.",
            gravity="grave",
        )
    if len(splits) == 1:
        return next(iter(splits.values()))._replace(protocol=protocol)
    folds = [
        Fold(people[subject][train], people[subject][test])
        for subject, split in splits.items()
        for train, test in split.folds
    ]
    by_time = cohort.table["subject"].isin(in_blocks).to_numpy()
    return Split("subject", examples.metadata.subject, folds, protocol, by_time)


def check_calibrated_sessions(name: str, cohort: Cohort, split: Split) -> None:
    """A later session is calibrated on itself, which would erase a state that it has alone."""
    examples = cohort.examples
    single = has_one_label(examples.metadata.session, examples.labels) & (split.assigned >= 0)
    if examples.calibrated and single.any():
        subject, session = cohort.table.loc[single, ["subject", "session"]].iloc[0]
        raise InputError(
            f"In {name}, the session {session} of {subject} has only one label, which "
            "calibration=subject would erase, as each new session is centred on itself. Use "
            "calibration=none."
        )


def _with_every_label(study: Study, setting: str) -> Study:
    """Keep the people who have every class, or several numbers."""
    labels = study.numbers_by_subject if study.number_column else study.labels_by_subject
    kinds = {subject: set[object](values) for subject, values in labels.items()}
    if all(len(values) < 2 for values in kinds.values()):
        raise InputError(
            f"{setting} trains a model for each person, but each person in {study.name} has only "
            f"one {study.number_column.name if study.number_column else 'label'}, so it would have "
            "nothing to learn. Use split.protocol=new_subjects."
        )
    if study.number_column:
        reason = f"a second {study.number_column.name}"
        lacking = [subject for subject, values in kinds.items() if len(values) < 2]
    else:
        classes = set[object]().union(*kinds.values())
        rare = {label for values in kinds.values() for label in classes - values}
        reason = f"one of the classes ({listed(sorted(map(repr, rare)), 8)})"
        lacking = [subject for subject, values in kinds.items() if values != classes]
    if len(lacking) == len(kinds):
        raise InputError(
            f"{setting} trains a model for each person, but each person in {study.name} lacks "
            f"{reason}. Leave some classes out with data.mapping, or choose one person with "
            "data.subjects."
        )
    if lacking:
        warn(f"Left out, as they lack {reason}, which {setting} needs: {listed(lacking, 12)}.")
    return study.without_subjects(lacking)


def _later_sessions(cohort: Cohort, rows: Array, order: Sequence[str], count: int) -> Split:
    examples = cohort.examples
    ranks = cohort.table["session"].iloc[rows].map(order.index).to_numpy()
    return forward_split(examples.metadata.subset(rows), examples.labels[rows], ranks, count)


def _sessions_or_blocks(cohort: Cohort, rows: Array, count: int, seed: int) -> Split | None:
    """Return None if some fold would have nothing to learn from."""
    examples = cohort.examples
    metadata, labels = examples.metadata.subset(rows), examples.labels[rows]
    try:
        if (units := examples.number_units) is None:
            return scoring_split(metadata, examples.strata[rows], count, seed, whole_trials=True)
        split = number_split(metadata, labels[:, 0], units[rows], count, seed)
    except SplitError:
        return None
    return split if all(can_be_learnt(labels, train) for train, _ in split.folds) else None
