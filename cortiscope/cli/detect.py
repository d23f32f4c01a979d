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
from cortiscope.io.annotations import annotation_bytes
from cortiscope.io.hypnograms import hypnogram_for
from cortiscope.io.outputs import json_bytes
from cortiscope.io.overwriting import EVENTS, check_apart, has_content, is_annotations
from cortiscope.io.paths import user_path
from cortiscope.io.recording import Recording
from features.errors import InputError, collected_warnings

if TYPE_CHECKING:
    from cortiscope.detection.scoring import MarkScores
    from features.matching import MatchRule

MARK_OPTIONS = ("marked", "mark_label", "mark_overlap", "mark_tolerance")
_LISTS = ("channels", "stages", "onset_zone", "criteria")


def run(arguments: Namespace) -> None:
    _refuse_options_without_effect(arguments)
    writer = ResultWriter.from_arguments(arguments)
    settings = settings_from(arguments)
    annotations = _path(arguments, "annotations")
    saved_reference = _path(arguments, "save_reference")
    with collected_warnings() as notes:
        recording = open_recording(arguments.recording, arguments)
        inputs = [*recording.files, *settings.files]
        inputs += map(user_path, filter(None, [arguments.hypnogram, *arguments.marks]))
        outputs = writer.paths
        if saved_reference and not _extends_reference(arguments, saved_reference):
            outputs.append(saved_reference)
        if annotations:
            _check_annotations(annotations, [*inputs, *outputs])
        check_outputs(outputs, inputs, [EVENTS])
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
        if annotations:
            content = annotation_bytes(detection.annotations(), annotations, recording)
            writer.write_file("Annotations", annotations, content)
        if saved_reference:
            content = json_bytes(detection.details.extended_reference().stored())
            writer.write_file("Reference set", saved_reference, content)
        if arguments.report:
            from cortiscope.reports.detectors.page import detection_report

            writer.write_page(detection_report(detection, notes, scores))


def _refuse_options_without_effect(arguments: Namespace) -> None:
    refuse_study_options(arguments)
    if not arguments.hypnogram:
        refuse_options(arguments, ["stage_seconds", "column"], "there is no --hypnogram")
    if not arguments.marks:
        refuse_options(arguments, MARK_OPTIONS, "there are no --marks")
    if not (arguments.hypnogram or arguments.marks):
        refuse_options(arguments, ["offset"], "there is no --hypnogram and there are no --marks")
    if not arguments.report:
        refuse_options(arguments, ["stimuli"], "there is no --report to show them")
        refuse_options(arguments, ["min_slow_amplitude"], "only --report gives the coupling")


def _path(arguments: Namespace, option: str) -> Path | None:
    return user_path(typed) if (typed := vars(arguments).get(option)) else None


def _check_annotations(path: Path, in_use: list[Path]) -> None:
    if path.suffix.lower() not in (".edf", ".txt"):
        raise InputError(
            f"{path} is not a valid name for annotations. End it in .edf, or in .txt for MNE."
        )
    if has_content(path) and not is_annotations(path):
        raise InputError(
            f"{path} exists, and is not a file of annotations that this command wrote. Write "
            "elsewhere, or remove it yourself. To read stages from a file, use --hypnogram."
        )
    check_apart([path], in_use)


def _extends_reference(arguments: Namespace, saved: Path) -> bool:
    """Tell whether `--save-reference` names the set of `--reference`. It replaces no other file."""
    if not arguments.onset_zone:
        raise InputError("--save-reference needs labelled channels. Name them with --onset-zone.")
    if not saved.is_file():
        return False
    if not ((read := _path(arguments, "reference")) and read.exists() and read.samefile(saved)):
        raise InputError(
            f"{saved} exists. To add to it, pass it as --reference too; or write to another file."
        )
    check_apart([saved], [])
    return True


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
