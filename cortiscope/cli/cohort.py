"""`cortiscope cohort`."""

from argparse import Namespace

from cortiscope.cli.options import (
    ResultWriter,
    check_outputs,
    parse_rename,
    parse_where,
    split_commas,
)
from cortiscope.cohorts.agreement import Agreements, find_agreement
from cortiscope.cohorts.change import ChangeResults, find_changes, find_trend
from cortiscope.cohorts.departure import Departures, find_departures
from cortiscope.cohorts.measuring import Roster, read_roster
from cortiscope.io.overwriting import COHORT
from cortiscope.io.paths import user_path
from cortiscope.io.wording import listed
from cortiscope.predictor.archive import load
from cortiscope.predictor.lookup import predictor_files
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.summary import warn_of_card
from features.errors import InputError, collected_warnings

CohortResult = Agreements | Departures | ChangeResults


def run(arguments: Namespace) -> None:
    writer = ResultWriter.from_arguments(arguments)
    with collected_warnings() as notes:
        (file,) = predictor_files([arguments.predictor], arguments.library).values()
        predictor = load(file)
        _check_predictor(predictor, arguments)
        where = [parse_where(word) for word in arguments.where]
        rename = parse_rename(arguments)
        manifests = [arguments.manifest, arguments.reference]
        columns = [arguments.by, *split_commas(arguments.adjust)]
        use_bad = arguments.use_bad_channels
        rosters = [
            read_roster(user_path(path), where, rename, columns, use_bad, arguments.encoding)
            for path in filter(None, manifests)
        ]
        check_outputs(
            writer.paths, [file, *(path for roster in rosters for path in roster.files)], [COHORT]
        )
        result = _analyse(predictor, rosters, arguments)

    with writer.together():
        writer.write_table([result.table], ",")
        writer.add_summary(result.finding, "Table")
        if arguments.report:
            from cortiscope.reports.cohort import cohort_report

            writer.write_page(cohort_report(predictor, result, notes))


def _analyse(predictor: Predictor, rosters: list[Roster], arguments: Namespace) -> CohortResult:
    if arguments.question == "agreement":
        return find_agreement(predictor, rosters[0], arguments.seed)
    subject = rosters[0].person(arguments.subject)
    if arguments.question == "departure":
        return find_departures(
            predictor, rosters[0], subject, rosters[-1], split_commas(arguments.adjust)
        )
    if arguments.question == "change":
        return find_changes(predictor, rosters[0], subject, arguments.by, arguments.baseline)
    return find_trend(predictor, rosters[0], subject, arguments.by)


def _check_predictor(predictor: Predictor, arguments: Namespace) -> None:
    if predictor.spotter or (predictor.targets and arguments.question == "agreement"):
        purpose = "decodes words" if predictor.spotter else f"estimates {listed(predictor.targets)}"
        raise InputError(f"{arguments.predictor} {purpose}. Give a predictor of states.")
    warn_of_card(predictor)
