"""`cortiscope predict`."""

import os
import re
from argparse import Namespace
from collections.abc import Mapping
from contextlib import ExitStack
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from cortiscope.cli.options import (
    ResultWriter,
    apply_channel_options,
    check_outputs,
    open_calibration,
    open_recording,
    recording_files,
    refuse_options,
    refuse_study_options,
)
from cortiscope.io import matrices
from cortiscope.io.hypnograms import class_stages, hypnogram_for
from cortiscope.io.overwriting import FEATURES, PREDICTIONS, SPECTROGRAM, check_apart
from cortiscope.io.paths import user_path
from cortiscope.io.recording import Recording
from cortiscope.predictor.archive import may_be_predictor
from cortiscope.predictor.episodes import check_episode_file, episode_bytes
from cortiscope.predictor.lookup import predictor_files, predictor_name
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.summary import load_predictors
from cortiscope.predictor.window_values import FeatureRows, SoundRows
from cortiscope.reports.parts.page import without_folder
from cortiscope.reports.prediction.passes import joined_tables, passes_over, summary_of
from decoders.networks.speech.target import sound_head_of
from features.errors import InputError, collected_warnings
from features.sleep.hypnogram import Hypnogram


class _Paths(NamedTuple):
    """The files of each kind, by the name of their predictor."""

    reports: dict[str, Path]
    features: dict[str, Path]
    sounds: dict[str, Path]
    episodes: dict[str, Path]


def run(arguments: Namespace) -> None:
    refuse_study_options(arguments)
    _check_order([*arguments.predictor, arguments.recording])
    writer = ResultWriter.from_arguments(arguments)
    with collected_warnings(), writer.together(), ExitStack() as spools:
        files = predictor_files(arguments.predictor, arguments.library)
        _check_one_recording([*files.values()], arguments.recording)
        predictors = load_predictors(files)
        with collected_warnings() as of_files:
            recording = open_recording(arguments.recording, arguments)
            recording = apply_channel_options(recording, arguments)
            calibrate = [open_calibration(path, arguments) for path in arguments.calibrate]
        inputs = [*files.values(), *recording_files([recording, *calibrate])]
        with collected_warnings() as of_hypnogram:
            scored = _scored_hypnogram(arguments, predictors, recording)
        if scored:
            inputs.append(user_path(arguments.hypnogram))
            of_files += without_folder(of_hypnogram, str(inputs[-1]))
        reports, features, sounds, episodes = _checked_paths(arguments, writer, predictors, inputs)
        passes = passes_over(
            predictors,
            recording,
            calibrate,
            arguments.threshold,
            bool(reports),
            arguments.guess,
            arguments.hindsight,
        )
        for one_pass in passes.values():
            one_pass.scored = scored
        spooled = {}
        for kind, paths in ((FeatureRows, features), (SoundRows, sounds)):
            for name, path in paths.items():
                rows = kind(predictors[name])
                spools.callback(rows.matrix.close)
                passes[name].observers.append(rows.add)
                spooled[path] = rows.matrix
        writer.write_table(joined_tables(passes), ",")
        writer.add_summary(summary_of(passes), "Predictions")
        for name, path in episodes.items():
            content = episode_bytes(passes[name].episodes(), path, recording)
            found = passes[name].found
            label = "Episodes"
            if found and found.episodes.guessed.any() and not arguments.guess:
                label += " (--guess would add those in unfamiliar signal)"
            writer.write_file(label, path, content)
        for path, matrix in spooled.items():
            matrix.write(path)
            writer.add_path(matrix.key.capitalize(), path)
        for name, path in reports.items():
            page = passes[name].page(predictor_name(name, files[name]), of_files, name in episodes)
            writer.write_page(page, path)


def _checked_paths(
    arguments: Namespace,
    writer: ResultWriter,
    predictors: Mapping[str, Predictor],
    inputs: list[Path],
) -> _Paths:
    """Return where each predictor's results go, unless writing there would lose anything."""
    names = [*predictors]
    speaking = [name for name in names if sound_head_of(predictors[name].decoder)]
    paths = _Paths(
        _path_for_each(writer.report, names),
        _path_for_each(_matrix_path(arguments, "features"), names),
        _path_for_each(_matrix_path(arguments, "spectrogram"), speaking or names),
        _episode_paths(arguments.episodes, predictors),
    )
    table = [writer.out] if writer.out else []
    check_apart([*table, *(path for of_kind in paths for path in of_kind.values())], inputs)
    check_outputs([*table, *paths.reports.values()], inputs, [PREDICTIONS])
    check_outputs([*paths.features.values()], inputs, [FEATURES])
    check_outputs([*paths.sounds.values()], inputs, [SPECTROGRAM])
    for path in paths.episodes.values():
        check_episode_file(path)
    return paths


def _check_order(words: list[str]) -> None:
    """Explain swapped arguments and unquoted spaces, which would look like a missing predictor."""
    if words[-1].lower().endswith(".zip"):
        raise InputError(f"{words[-1]} comes last, where the recording belongs. Put it first.")
    for first, stop in combinations(range(len(words) + 1), 2):
        parts = words[first:stop]
        if os.path.exists(whole := " ".join(parts)) and not os.path.exists(parts[-1]):  # noqa: PTH110
            raise InputError(f'A path with spaces needs quotation marks. Write "{whole}".')


def _check_one_recording(files: list[Path], recording: str) -> None:
    """All but the last word are taken for predictors, though `predict p.zip *.edf` means others."""
    if others := [file for file in files[1:] if file.exists() and not may_be_predictor(file)]:
        raise InputError(
            f"predict takes one recording, after the predictors, and {others[0]} stands before "
            f"{recording}. Run it once for each recording, or use --study with a manifest."
        )


def _scored_hypnogram(
    arguments: Namespace, predictors: Mapping[str, Predictor], recording: Recording
) -> Hypnogram | None:
    if not any(class_stages(predictor.classes) for predictor in predictors.values()):
        refuse_options(arguments, ["hypnogram"], "no predictor's classes are sleep stages")
    if arguments.hypnogram is None:
        refuse_options(arguments, ["stage_seconds", "offset", "column"], "there is no --hypnogram")
        return None
    options = arguments.stage_seconds, arguments.encoding, arguments.offset, arguments.column
    return hypnogram_for(arguments.hypnogram, recording, *options)


def _episode_paths(typed: str | None, predictors: Mapping[str, Predictor]) -> dict[str, Path]:
    """Each predictor of classes has a file. If there is none, the first of the others refuses."""
    if typed is None:
        return {}
    if not (names := [name for name in predictors if predictors[name].classes]):
        next(iter(predictors.values())).check_has_episodes()
    return _path_for_each(user_path(typed), names)


def _matrix_path(arguments: Namespace, option: str) -> Path | None:
    if (typed := getattr(arguments, option)) is None:
        return None
    matrices.check_ending(f"--{option}", path := user_path(typed))
    return path


def _path_for_each(path: Path | None, names: list[str]) -> dict[str, Path]:
    """With several predictors, each has a file named after it."""
    if path is None or len(names) == 1:
        return {name: path for name in names if path}
    safe = {name: re.sub(r"[^\w@-]+", "_", name) for name in names}
    return {name: path.parent / f"{path.stem}-{safe[name]}{path.suffix}" for name in names}
