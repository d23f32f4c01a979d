"""`cortiscope cohort`."""

from argparse import Namespace
from pathlib import Path

from cortiscope.cli.options import Delivery, check_outputs, items, renaming
from cortiscope.cohorts.agreement import Agreements, find_agreement
from cortiscope.cohorts.change import ChangeResults, find_changes, find_trend
from cortiscope.cohorts.departure import Departures, find_departures
from cortiscope.cohorts.measuring import Roster, read_roster
from cortiscope.io.overwriting import COHORT
from cortiscope.io.wording import listed
from cortiscope.predictor.archive import load
from cortiscope.predictor.library import predictor_files
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.summary import warn_of_card
from features.errors import InputError, collected_warnings

Answer = Agreements | Departures | ChangeResults


def run(arguments: Namespace) -> None:
    delivery = Delivery.of(arguments)
    with collected_warnings() as notes:
        (file,) = predictor_files([arguments.predictor], arguments.library).values()
        predictor = _checked(load(file), arguments)
        where, rename = [_condition(word) for word in arguments.where], renaming(arguments)
        named = [arguments.manifest, getattr(arguments, "reference", None)]
        columns = [getattr(arguments, "by", "label"), *items(getattr(arguments, "adjust", []))]
        use_bad = arguments.use_bad_channels
        rosters = [
            read_roster(Path(path), where, rename, columns, use_bad, arguments.encoding)
            for path in filter(None, named)
        ]
        check_outputs(
            delivery.paths, [file, *(path for roster in rosters for path in roster.files)], [COHORT]
        )
        answer = _answer(predictor, rosters, arguments)

    with delivery.together():
        delivery.table([answer.table], ",")
        delivery.conclude(answer.finding, "Table")
        if arguments.report:
            from cortiscope.reports.cohort import cohort_report

            delivery.page(cohort_report(predictor, answer, notes))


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
