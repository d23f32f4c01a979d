"""`--study`, with which `detect` and `predict` run over a manifest or a BIDS folder."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from cortiscope.batch.driver import OUTPUTS, PEOPLE, RECORDINGS, REPORT, StudyJob, run_study
from cortiscope.batch.workers import default_jobs
from cortiscope.cli.options import (
    check_outputs,
    parse_rename,
    parse_where,
    refuse_options,
    split_commas,
)
from cortiscope.cohorts.study_results import episode_tables
from cortiscope.io.hypnograms import ANNOTATIONS
from cortiscope.io.labels import matching_label
from cortiscope.io.outputs import write_atomically, write_tables, written_together
from cortiscope.io.overwriting import STUDY_EPISODES
from cortiscope.io.paths import user_path
from cortiscope.io.wording import listed, printable
from cortiscope.studies.listing import Listing, Reading, list_study
from features.errors import InputError


def detect(arguments: Namespace) -> int:
    from cortiscope.batch.detecting import DetectionJob
    from cortiscope.cli.detect import MARK_OPTIONS, match_rule, settings_from

    refuse_options(
        arguments, ["annotations", "save_reference", "stimuli"], "it is for a single recording"
    )
    listing, settings = _listing(arguments), settings_from(arguments)
    if not (has_marks := any("marks" in row.cells for row in listing.rows)):
        refuse_options(arguments, MARK_OPTIONS, "no row has marks")
    job = DetectionJob(
        settings,
        _reading(arguments),
        arguments.mark_label,
        match_rule(arguments, settings) if has_marks else None,
        bool(arguments.pages),
        arguments.marked,
    )
    return _run(arguments, listing, job)


def predict(arguments: Namespace) -> int:
    from cortiscope.batch.predicting import PredictionJob
    from cortiscope.predictor.lookup import predictor_files

    if len(arguments.predictor) > 1 or arguments.recording:
        raise InputError("--study takes one predictor, and no recording. Run it once for each.")
    refuse_options(arguments, ["calibrate"], "each person is calibrated on their own rows")
    refuse_options(arguments, ["features", "spectrogram"], "it is for one recording")
    ((name, file),) = predictor_files(arguments.predictor, arguments.library).items()
    listing = _listing(arguments)
    names = ("use_bad_channels", "threshold", "guess", "hindsight")
    options = {name: getattr(arguments, name) for name in names}
    channels = split_commas(arguments.channels)
    job = PredictionJob(
        name,
        file,
        listing.rows,
        _reading(arguments),
        channels,
        pages=bool(arguments.pages),
        **options,
    )
    job.predictor.with_episode_threshold(job.threshold)  # Refuses a bad one before any row.
    episodes = user_path(arguments.episodes) if arguments.episodes else None
    if episodes:
        job.predictor.check_has_episodes()
        if episodes.suffix.lower() not in (".tsv", ".csv"):
            raise InputError(
                f"With --study, --episodes is one table for all recordings, and {episodes} is not "
                "a valid name for a table. End it in .tsv or .csv."
            )
    return _run(arguments, listing, job, episodes)


def _listing(arguments: Namespace) -> Listing:
    if arguments.recording:
        raise InputError(
            f"--study takes the place of a recording, and {arguments.recording} is given too. "
            "Leave one out."
        )
    if not arguments.out:
        raise InputError("--study writes several files. Name a folder for them with --out.")
    if arguments.jobs is not None and arguments.jobs < 1:
        raise InputError(f"--jobs must be 1 or more, and is {arguments.jobs}.")
    for name in ("hypnogram", "marks", "onset_zone"):
        if getattr(arguments, name, None) not in (ANNOTATIONS, [ANNOTATIONS]):
            refuse_options(arguments, [name], f"a study gives each row's in a column {name}")
    where = [*map(parse_where, arguments.where)]
    listing = list_study(user_path(arguments.study), arguments.by, where, arguments.encoding)
    for column in ("hypnogram", "marks"):
        listing = listing.with_annotations(column) if getattr(arguments, column, None) else listing
    columns = {column for row in listing.rows for column in row.cells}
    if not columns & {"hypnogram", "events"}:
        refuse_options(arguments, ["stage_seconds", "column"], "no row has a hypnogram")
        if "marks" not in columns:
            refuse_options(arguments, ["offset"], "no row has a hypnogram or marks")
    return listing


def _reading(arguments: Namespace) -> Reading:
    options = {field.name: getattr(arguments, field.name) for field in fields(Reading)}
    options["rename"] = parse_rename(arguments)
    return Reading(**options)


def _run(
    arguments: Namespace, listing: Listing, job: StudyJob, episodes: Path | None = None
) -> int:
    """Return 0, 2 if bad input left rows out, or 1 if anything else did."""
    out: Path = user_path(arguments.out)
    groups = [*dict.fromkeys(row.group for row in listing.rows if row.group)]
    baseline = None
    if arguments.baseline and not (baseline := matching_label(arguments.baseline, groups)):
        raise InputError(
            f"--baseline {arguments.baseline} is not a group of {listing.path}. It has: "
            f"{printable(listed(groups)) or 'none'}."
        )
    report = user_path(arguments.report) if arguments.report else None
    report = None if report and report.resolve() == (out / REPORT).resolve() else report
    others = [*filter(None, [report, episodes])]
    inputs = [*listing.files, *job.files, out, *(out / name for name in OUTPUTS)]
    check_outputs(others, inputs, [STUDY_EPISODES])
    study = run_study(listing, job, out, arguments.jobs or default_jobs(), baseline)
    with written_together():
        if report:
            write_atomically(report, (out / REPORT).read_bytes())
        if episodes:
            write_tables(episodes, episode_tables(study.rows, out), "\t")
    print(study.finding)
    if study.failed:
        print("Left out:", printable(listed((r.row.path or r.row.place for r in study.failed), 8)))
    print(
        f"Table: {out / PEOPLE}\nRecordings: {out / RECORDINGS}\nReport: {report or out / REPORT}"
    )
    if episodes:
        print(f"Episodes: {episodes}")
    if any(result.unexpected for result in study.failed):
        return 1
    return 2 if study.failed else 0
