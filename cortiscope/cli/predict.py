"""`cortiscope predict`."""

import os
import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from itertools import combinations
from pathlib import Path

import pandas as pd

from cortiscope.cli.options import (
    Delivery,
    check_outputs,
    files_of,
    narrowed,
    open_calibration,
    open_recording,
)
from cortiscope.io.overwriting import PREDICTIONS
from cortiscope.io.recording import Recording
from cortiscope.predictor.library import predictor_files
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.several import (
    PredictorOptions,
    load_predictors,
    merge_by_onset,
    options_by_predictor,
)
from cortiscope.predictor.summary import Tally, summary, trust
from cortiscope.predictor.tables import transcript_of
from decoders.decisions import Spotter
from features.errors import InputError, collected_warnings, errors_about


def run(arguments: Namespace) -> None:
    _check_order([*arguments.predictor, arguments.recording])
    delivery = Delivery.of(arguments)
    with collected_warnings() as notes, delivery.together():
        files = predictor_files(arguments.predictor, arguments.library)
        predictors = load_predictors(files)
        recording = narrowed(open_recording(arguments.recording, arguments), arguments)
        calibrate = [open_calibration(path, arguments) for path in arguments.calibrate]
        reports = _reports(delivery.report, [*files])
        inputs = [*files.values(), *files_of([recording, *calibrate])]
        check_outputs([*filter(None, [delivery.out, *reports.values()])], inputs, [PREDICTIONS])
        passes = {
            name: _Pass(predictors[name], recording, share, name in reports)
            for name, share in options_by_predictor(
                predictors, calibrate, arguments.threshold
            ).items()
        }
        if len(passes) == 1:
            tables = next(iter(passes.values())).tables()
        else:
            tables = merge_by_onset({name: _named(name, passes[name].tables()) for name in passes})
        delivery.table(tables, ",")
        findings = []
        for name in passes:
            prefix = f"{name}: " if len(passes) > 1 else ""
            findings += [prefix + passes[name].finding, trust(predictors[name])]
        delivery.conclude("\n".join(findings), "Predictions")
        for name, path in reports.items():
            delivery.page(passes[name].page(notes), path)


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
        self, predictor: Predictor, recording: Recording, share: PredictorOptions, reported: bool
    ) -> None:
        self._predictor, self._recording = predictor, recording
        self._share, self._reported = share, reported

    def tables(self) -> Iterator[pd.DataFrame]:
        spotter = self._predictor.with_threshold(self._share.threshold).spotter
        yield from self._of_words(spotter) if spotter else self._of_windows()

    def _of_windows(self) -> Iterator[pd.DataFrame]:
        predictor, tally, course = self._predictor, Tally(self._predictor), None
        if self._reported:
            from cortiscope.reports.prediction import Course, recording_report

            course = Course(predictor, self._recording)
        observe = course.observe if course else None
        for table in predictor.tables(self._recording, self._share.calibrate, observe):
            tally.add(table)
            if course:
                course.add(table)
            yield table
        self.finding = str(tally)
        if course:
            self.page = lambda notes: recording_report(course, self.finding, notes)

    def _of_words(self, spotter: Spotter) -> Iterator[pd.DataFrame]:
        predictor, recording = self._predictor, self._recording
        windows = predictor.tables(recording, self._share.calibrate)
        words, opening = transcript_of(windows, predictor.classes, predictor.pipeline, spotter)
        yield words
        self.finding = summary(words, predictor)
        if self._reported:
            from cortiscope.reports.prediction import transcript_report as report

            self.page = lambda notes: report(predictor, spotter, recording, opening, words, notes)


def _named(name: str, tables: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    with errors_about(name):
        yield from tables


def _reports(path: Path | None, names: list[str]) -> dict[str, Path]:
    """With several predictors, each has a page named after it."""
    if path is None or len(names) == 1:
        return {name: path for name in names if path}
    safe = {name: re.sub(r"[^\w@-]+", "_", name) for name in names}
    return {name: path.parent / f"{path.stem}-{safe[name]}{path.suffix}" for name in names}
