"""`cortiscope cohort`."""

import sys
from argparse import Namespace
from pathlib import Path

from cortiscope.cli.options import check_outputs, items, renaming
from cortiscope.cohorts.agreement import Agreements, find_agreement
from cortiscope.cohorts.change import Changes, find_changes, find_trend
from cortiscope.cohorts.departure import Departures, find_departures
from cortiscope.cohorts.roster import Roster, read_roster
from cortiscope.library.finding import predictor_files
from cortiscope.notes import collected_warnings
from cortiscope.outputs import write_atomically, write_tables
from cortiscope.predictor.archive import load
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.trust import warn_of_card
from cortiscope.wording import listed
from features.errors import InputError

Answer = Agreements | Departures | Changes


def run(arguments: Namespace) -> None:
    with collected_warnings() as notes:
        (file,) = predictor_files([arguments.predictor], arguments.library).values()
        predictor = _checked(load(file), arguments)
        where, rename = [_condition(word) for word in arguments.where], renaming(arguments)
        named = [arguments.manifest, getattr(arguments, "reference", None)]
        columns = [getattr(arguments, "by", "label"), *items(getattr(arguments, "adjust", []))]
        rosters = [read_roster(Path(own), where, rename, columns) for own in named if own]
        outputs = [Path(own) for own in (arguments.out, arguments.report) if own]
        check_outputs(outputs, [file, *(path for own in rosters for path in own.files)])
        answer = _answer(predictor, rosters, arguments)

    separator = "\t" if (arguments.out or "").lower().endswith(".tsv") else ","
    write_tables(Path(arguments.out) if arguments.out else None, [answer.table], separator)
    told = sys.stdout if arguments.out else sys.stderr
    print(answer.finding, file=told)
    if arguments.out:
        print(f"Table: {arguments.out}")
    if arguments.report:
        from cortiscope.reports.cohort_report import cohort_report

        write_atomically(Path(arguments.report), cohort_report(predictor, answer, notes).encode())
        print(f"Report: {arguments.report}", file=told)


def _answer(predictor: Predictor, rosters: list[Roster], arguments: Namespace) -> Answer:
    if arguments.question == "agreement":
        return find_agreement(predictor, rosters[0], arguments.seed)
    subject = rosters[0].person(arguments.subject)
    if arguments.question == "departure":
        return find_departures(predictor, rosters[0], subject, rosters[-1], items(arguments.adjust))
    if arguments.question == "change":
        return find_changes(predictor, rosters[0], subject, arguments.by, arguments.baseline)
    return find_trend(predictor, rosters[0], subject, arguments.by)


def _checked(predictor: Predictor, arguments: Namespace) -> Predictor:
    if predictor.spotter or (predictor.targets and arguments.question == "agreement"):
        what = "decodes words" if predictor.spotter else f"estimates {listed(predictor.targets)}"
        raise InputError(f"{arguments.predictor} {what}. Give a predictor of states.")
    warn_of_card(predictor)
    return predictor


def _condition(word: str) -> tuple[str, str]:
    column, _, value = map(str.strip, word.partition("="))
    if not column or not value:
        raise InputError(f"--where takes COLUMN=VALUE, such as label=rest, and not {word!r}.")
    return column, value
