"""`cortiscope detect`, for every detector of events."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cortiscope.cli.options import (
    ResultWriter,
    check_outputs,
    open_recording,
    refuse_options,
    refuse_study_options,
    split_commas,
)
from cortiscope.detection.detectors import detect, settings_class
from cortiscope.detection.results import Detection, Settings
from cortiscope.io.hypnograms import hypnogram_for
from cortiscope.io.overwriting import EVENTS
from cortiscope.io.recording import Recording
from features.errors import collected_warnings

if TYPE_CHECKING:
    from cortiscope.detection.scoring import MarkScores
    from features.matching import MatchRule

MARK_OPTIONS = ("marked", "mark_label", "mark_overlap", "mark_tolerance")
_LISTS = ("channels", "stages", "onset_zone", "criteria")


def run(arguments: Namespace) -> None:
    refuse_study_options(arguments)
    writer = ResultWriter.from_arguments(arguments)
    settings = settings_from(arguments)
    if not arguments.hypnogram:
        refuse_options(arguments, ["stage_seconds", "column"], "there is no --hypnogram")
    if not arguments.marks:
        refuse_options(arguments, MARK_OPTIONS, "there are no --marks")
    if not (arguments.hypnogram or arguments.marks):
        refuse_options(arguments, ["offset"], "there is no --hypnogram and there are no --marks")
    if not arguments.report:
        refuse_options(arguments, ["stimuli"], "there is no --report to show them")
        refuse_options(arguments, ["min_slow_amplitude"], "only --report gives the coupling")
    writes_more = any(getattr(arguments, name, None) for name in ("annotations", "save_reference"))
    with collected_warnings() as notes:
        recording = open_recording(arguments.recording, arguments)
        inputs = [*recording.files, *settings.files]
        inputs += map(Path, filter(None, [arguments.hypnogram, *arguments.marks]))
        if writes_more:
            from cortiscope.cli import epilepsy_files

            epilepsy_files.check_files(arguments, writer.paths, inputs)
        check_outputs(writer.paths, inputs, [EVENTS])
        hypnogram = None
        if arguments.hypnogram:
            hypnogram = hypnogram_for(
                arguments.hypnogram,
                recording,
                arguments.stage_seconds,
                arguments.encoding,
                arguments.offset,
                arguments.column,
            )
        score = _scorer(arguments, recording, settings) if arguments.marks else None
        detection = detect(recording, settings, hypnogram)
        scores = score(detection) if score else None

    with writer.together():
        writer.write_table(
            (table.round(6) for table in (scores or detection).tables()), "\t", "n/a"
        )
        lines = [detection.summary, *detection.density_lines(), *(scores.lines() if scores else [])]
        writer.add_summary("\n".join(lines), "Events")
        if writes_more:
            epilepsy_files.write_files(arguments, writer, detection.details)
        if arguments.report:
            from cortiscope.reports.detectors.page import detection_report

            writer.write_page(detection_report(detection, notes, scores))


def _scorer(
    arguments: Namespace, recording: Recording, settings: Settings
) -> "Callable[[Detection], MarkScores]":
    """Read the marks now, so that a fault in them is known before a long search."""
    from cortiscope.detection.marks import read_marks
    from cortiscope.detection.scoring import score_marks

    rule = match_rule(arguments, settings)
    options = {
        "encoding": arguments.encoding,
        "offset": arguments.offset,
        "marked": arguments.marked,
    }
    marks = read_marks(arguments.marks, recording, settings, arguments.mark_label, **options)
    return partial(score_marks, marks=marks, rule=rule)


def match_rule(arguments: Namespace, settings: Settings) -> "MatchRule":
    from features.matching import MIN_OVERLAP, MatchRule

    overlap, tolerance = arguments.mark_overlap, arguments.mark_tolerance
    if settings.instant:
        refuse_options(arguments, ["mark_overlap"], f"{settings.noun}s are matched as instants")
    return MatchRule(
        MIN_OVERLAP if overlap is None else overlap,
        settings.mark_tolerance if tolerance is None else tolerance,
    )


def settings_from(arguments: Namespace) -> Settings:
    """Return the settings of `arguments.detector`, from the options that have their names."""
    kind = settings_class(arguments.detector)
    options = {field.name: getattr(arguments, field.name, None) for field in fields(kind)}
    options |= {
        name: tuple(split_commas(options[name] or [])) for name in _LISTS if name in options
    }
    return kind(**{name: value for name, value in options.items() if value is not None})
