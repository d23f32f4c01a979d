"""`cortiscope predict`."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from itertools import combinations
from pathlib import Path

import pandas as pd

from cortiscope.cli.earlier_outputs import PREDICTIONS
from cortiscope.cli.options import check_outputs, narrowed, open_calibration, open_recording
from cortiscope.io.outputs import write_atomically, write_tables, written_together
from cortiscope.io.paths import user_path
from cortiscope.io.recording import Recording, without_bad_marks
from cortiscope.predictor.finding import predictor_files
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.several import Share, dealt, in_order, loaded
from cortiscope.predictor.summary import Tally, summary
from cortiscope.predictor.trust import trust
from cortiscope.predictor.words import transcript_of
from decoders.decisions import Spotter
from features.errors import InputError, collected_warnings


def run(arguments: Namespace) -> None:
    _check_order([*arguments.predictor, arguments.recording])
    with collected_warnings() as notes, written_together():
        files = predictor_files(arguments.predictor, arguments.library)
        predictors, out = loaded(files), user_path(arguments.out) if arguments.out else None
        recording = narrowed(open_recording(arguments.recording, arguments), arguments)
        calibrate = [open_calibration(path, arguments) for path in arguments.calibrate]
        if arguments.use_bad_channels:
            recording, *calibrate = map(without_bad_marks, [recording, *calibrate])
        reports = _reports(arguments.report, [*files])
        inputs = [*files.values(), *(file for own in (recording, *calibrate) for file in own.files)]
        check_outputs([*filter(None, [out, *reports.values()])], inputs, [PREDICTIONS])
        passes = {
            name: _Pass(predictors[name], recording, share, name in reports)
            for name, share in dealt(predictors, calibrate, arguments.threshold).items()
        }
        if len(passes) == 1:
            write_tables(out, next(iter(passes.values())).tables())
        else:
            write_tables(out, in_order({n: _named(n, own.tables()) for n, own in passes.items()}))
        for name, path in reports.items():
            write_atomically(path, passes[name].page(notes).encode())
    if out:
        for name, own in passes.items():
            print(f"{name}: " * (len(passes) > 1) + own.finding, trust(predictors[name]), sep="\n")
        print(f"Predictions: {arguments.out}")
    for path in reports.values():
        print(f"Report: {path}", file=sys.stdout if out else sys.stderr)


def _check_order(words: list[str]) -> None:
    """Catch the two slips that would otherwise be blamed on the predictor."""
    if words[-1].lower().endswith(".zip"):
        raise InputError(f"{words[-1]} comes last, where the recording belongs. Put it first.")
    for first, stop in combinations(range(len(words) + 1), 2):
        parts = words[first:stop]
        if os.path.exists(whole := " ".join(parts)) and not os.path.exists(parts[-1]):  # noqa: PTH110
            raise InputError(f'A path with spaces needs quotation marks. Write "{whole}".')


class _Pass:
    """One predictor's way through the recording. Its finding and page follow its tables."""

    finding: str
    page: Callable[[list[str]], str]

    def __init__(
        self, predictor: Predictor, recording: Recording, share: Share, reported: bool
    ) -> None:
        self._predictor, self._recording = predictor, recording
        self._share, self._reported = share, reported

    def tables(self) -> Iterator[pd.DataFrame]:
        spotter = self._predictor._spotter(self._share.threshold)
        yield from self._of_words(spotter) if spotter else self._of_windows()

    def _of_windows(self) -> Iterator[pd.DataFrame]:
        predictor, tally, course = self._predictor, Tally(self._predictor), None
        if self._reported:
            from cortiscope.reports.predictions.recording_report import Course, recording_report

            course = Course(predictor, self._recording)
        observe = course.observe if course else None
        for table in predictor._tables(self._recording, self._share.calibrate, observe):
            tally.add(table)
            if course:
                course.add(table)
            yield table
        self.finding = str(tally)
        if course:
            self.page = lambda notes: recording_report(course, self.finding, notes)

    def _of_words(self, spotter: Spotter) -> Iterator[pd.DataFrame]:
        own, recording = self._predictor, self._recording
        windows = own._tables(recording, self._share.calibrate)
        words, opening = transcript_of(windows, own.classes, own.pipeline, spotter)
        yield words
        self.finding = summary(words, own)
        if self._reported:
            from cortiscope.reports.predictions.transcript_report import transcript_report as report

            self.page = lambda notes: report(own, spotter, recording, opening, words, notes)


def _named(name: str, tables: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    try:
        yield from tables
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _reports(wanted: str | None, names: list[str]) -> dict[str, Path]:
    """With several predictors, each has a page of its own."""
    if not wanted or len(names) == 1:
        return {name: user_path(wanted) for name in names if wanted}
    path, safe = user_path(wanted), {name: re.sub(r"[^\w@-]+", "_", name) for name in names}
    return {name: path.parent / f"{path.stem}-{own}{path.suffix}" for name, own in safe.items()}
