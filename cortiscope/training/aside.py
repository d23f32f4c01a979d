"""Subjects who are set aside before any training, so that they can confirm a choice afterwards."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

from cortiscope.io.wording import counted, listed
from cortiscope.studies.study import Study
from cortiscope.studies.subjects import groups_of
from cortiscope.training.config import Folds
from features.errors import InputError

_KEY = "split.set_aside"


def without_set_aside(study: Study, split: Folds) -> Study:
    if not split.set_aside:
        return study
    aside = set(set_aside(study, split))
    return replace(study, rows=[row for row in study.rows if row.subject not in aside])


def only(study: Study, subjects: Sequence[str] | None) -> Study:
    if subjects is None:
        return study
    _check_known(study, subjects, "subjects")
    return replace(study, rows=[row for row in study.rows if row.subject in subjects])


def set_aside(study: Study, split: Folds) -> list[str]:
    """Name the subjects. Unless they are given, they follow from the names and classes alone."""
    study.refuse()
    labels: dict[str, set[str]] = defaultdict(set)
    for row in study.rows:
        labels[row.subject] |= {event.label for event in row.events}
    column, groups = groups_of(study, split.group)
    units = defaultdict(list)
    for subject in sorted(labels):
        units[groups.get(subject, subject)].append(subject)

    if isinstance(wanted := split.set_aside, list):
        _check_known(study, wanted, _KEY)
        aside = set(wanted)
    else:
        count = wanted if wanted >= 1 else max(round(wanted * len(labels)), 1)
        aside = _drawn(units.values(), labels, count)
    rest = labels.keys() - aside
    if len(rest) < 2:
        raise InputError(
            f"{study.name} has {counted(len(labels), 'subject')}, and {_KEY} leaves fewer than "
            "two to train and test on. Set fewer aside, or leave it out."
        )
    for name, members in units.items():
        if aside.intersection(members) and (others := sorted(rest.intersection(members))):
            raise InputError(f"{_KEY} parts the {column} {name}. Add {listed(others)} to it.")
    for side, whose, remedy in ((aside, "set aside", "more"), (rest, "left", "fewer")):
        if lost := set().union(*labels.values()).difference(*(labels[own] for own in side)):
            raise InputError(
                f"None of the subjects {whose} by {_KEY} has the class "
                f"{listed(map(repr, sorted(lost)))}. Set {remedy} aside, or name others."
            )
    return sorted(aside)


def _drawn(units: Collection[list[str]], labels: dict[str, set[str]], count: int) -> set[str]:
    """Take whole units, in proportion from each kind: those with the same classes are a kind."""
    kinds = defaultdict(list)
    for unit in sorted(units, key=lambda unit: hashlib.sha256(unit[0].encode()).digest()):
        kinds[frozenset().union(*(labels[subject] for subject in unit))].append(unit)
    turns = [(k / len(own), unit) for own in kinds.values() for k, unit in enumerate(own)]
    aside: set[str] = set()
    for _, unit in sorted(turns, key=lambda turn: turn[0]):
        if len(aside) < count:
            aside.update(unit)
    return aside


def _check_known(study: Study, subjects: Sequence[str], key: str) -> None:
    known = dict.fromkeys(row.subject for row in study.rows)
    if unknown := [name for name in subjects if name not in known]:
        study.refuse()  # Their rows may be the faulty ones.
        raise InputError(
            f"{key} names {listed(unknown, 8)}, but {study.name} has no such subject. It has: "
            f"{listed(known, 12)}."
        )
