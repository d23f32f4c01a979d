"""`cortiscope predict`."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from cortiscope.cli.options import check_outputs, open_recording, wanted_channels
from cortiscope.notes import collected_warnings
from cortiscope.outputs import write_atomically, write_tables
from cortiscope.predictor.archive import load
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.summary import Tally, summary
from cortiscope.predictor.words import transcript_of
from cortiscope.recordings.recording import Recording
from cortiscope.wording import listed
from decoders.speech.spotting import Spotter
from features.errors import warn


def run(arguments: Namespace) -> None:
    with collected_warnings() as notes:
        predictor = load(arguments.predictor)
        spotter = predictor._spotter(arguments.threshold)
        if predictor.card.simulated:
            warn("This predictor was trained on simulated data, and says nothing of real people.")
        if flags := predictor.card.flags:
            warn(
                f"This predictor may rely on artefacts ({listed(flags)}). See its training report."
            )
        opened = [_opened(path, arguments) for path in (arguments.recording, *arguments.calibrate)]
        inputs = [Path(arguments.predictor), *(file for own in opened for file in own.files)]
        check_outputs([Path(own) for own in (arguments.out, arguments.report) if own], inputs)
        if spotter:
            finding, page = _of_words(predictor, spotter, opened, arguments, notes)
        else:
            finding, page = _of_windows(predictor, opened, arguments, notes)
    if arguments.out:
        print(finding)
        print(f"Predictions: {arguments.out}")
    if page:
        write_atomically(Path(arguments.report), page.encode())
        print(f"Report: {arguments.report}", file=sys.stdout if arguments.out else sys.stderr)


def _of_windows(
    predictor: Predictor, opened: list[Recording], arguments: Namespace, notes: list[str]
) -> tuple[str, str | None]:
    """Write the table. Return its summary, and the page if one is wanted."""
    (recording, *calibrate), tally, course = opened, Tally(predictor), None
    if arguments.report:
        from cortiscope.reports.recording_report import Course, recording_report

        course = Course(predictor, recording)

    def tables() -> Iterator[pd.DataFrame]:
        for table in predictor._tables(recording, calibrate, course.observe if course else None):
            tally.add(table)
            if course:
                course.add(table)
            yield table

    write_tables(Path(arguments.out) if arguments.out else None, tables())
    return str(tally), recording_report(course, str(tally), notes) if course else None


def _of_words(
    predictor: Predictor,
    spotter: Spotter,
    opened: list[Recording],
    arguments: Namespace,
    notes: list[str],
) -> tuple[str, str | None]:
    windows, page = predictor._tables(opened[0], opened[1:]), None
    words, opening = transcript_of(windows, predictor.classes, predictor.pipeline, spotter)
    write_tables(Path(arguments.out) if arguments.out else None, [words])
    if arguments.report:
        from cortiscope.reports.transcript_report import transcript_report

        page = transcript_report(predictor, spotter, opened[0], opening, words, notes)
    return summary(words, predictor), page


def _opened(path: str, arguments: Namespace) -> Recording:
    recording, wanted = open_recording(path, arguments), wanted_channels(arguments)
    # The predictor derives its own pairs, and watches the quality of both their electrodes.
    return recording.pick(recording.derivation(wanted).picks) if wanted else recording
