"""What training and evaluation have in common: the folder, the files and the tracking."""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from omegaconf import OmegaConf

from cortiscope.experiments import folder, model_code, selection
from cortiscope.experiments.checkpoints import CheckpointFolder
from cortiscope.experiments.settings import inputs_of, recorded
from cortiscope.experiments.tracking import log_run
from cortiscope.io.outputs import csv_bytes, json_bytes
from cortiscope.io.paths import user_path
from cortiscope.io.tables import MOST_MANIFEST_ROWS, read_table
from cortiscope.predictor import archive
from cortiscope.predictor.library import load, predictor_files
from cortiscope.reports.runs.run_finding import finding
from cortiscope.reports.runs.run_report import run_report
from cortiscope.studies.cache.store import for_model_code
from cortiscope.studies.study import COLUMNS
from cortiscope.training.building import build
from cortiscope.training.config import EvaluateConfig, RunConfig, TrainConfig
from cortiscope.training.dispatch import train
from cortiscope.training.evaluation import evaluate
from cortiscope.training.headline import SCORING
from cortiscope.training.outcome import Outcome
from features.errors import InputError, collected_warnings

C = TypeVar("C", bound=RunConfig)


def outcome_of(config: RunConfig) -> Outcome:
    if isinstance(config, EvaluateConfig):
        (file,) = predictor_files([config.predictor]).values()
        return evaluate(config, archive.load(file), build(config.data))
    assert isinstance(config, TrainConfig)
    return train(config, build(config.model), build(config.data), partial(CheckpointFolder, config))


def run(work: Callable[[C], Outcome], config: C) -> Path:
    """Do the work, keep its results, and return their folder."""
    began, out = time.time(), Path(config.out).expanduser()
    check_out(out, config, config.overwrite)
    code, digest = model_code.files_of(config), model_code.digest_of(config)
    with collected_warnings() as notes, for_model_code(digest):
        outcome = work(config)
    metrics: dict[str, Any] = outcome.metrics | {"warnings": notes, "scoring": SCORING}
    settings = recorded(config)
    if digest:
        metrics["model_code"] = digest
    if config.from_sweep:
        metrics["selection"] = selection.of_job(metrics)
    yaml = OmegaConf.to_yaml(settings)
    files = outcome.files | {
        folder.CONFIG: yaml.encode(),
        folder.PREDICTIONS: csv_bytes(outcome.predictions),
        folder.REPORT: run_report(metrics, outcome.sections, yaml).encode(),
        folder.METRICS: json_bytes(metrics),
    }
    if config.from_sweep:
        files |= selection.marked(files, metrics["selection"], metrics["selection"])
    trained = not isinstance(config, EvaluateConfig)
    out = folder.write_run(out, code | files, config.overwrite, trained)
    store = log_run(config.tracking, settings, metrics, [out / name for name in files], began)
    named = {"Predictor": folder.PREDICTOR, "Report": folder.REPORT}
    lines = [finding(metrics)]
    lines += [
        f"{what}: {folder.final_path(out) / name}" for what, name in named.items() if name in files
    ]
    if store:
        lines.append(f"Logged to: {store}")
    # In one write, since jobs side by side share the terminal.
    print("\n".join(lines) + "\n", end="", flush=True)
    return out


def check_out(out: Path, config: RunConfig, overwrite: bool) -> None:
    """Refuse, before the work, a folder in which this run would cost the user a file."""
    names = [*folder.TRAINING_FILES, *model_code.files_of(config)]
    if isinstance(config, EvaluateConfig):
        names = [*folder.COMMON_FILES, *model_code.files_of(config)]
        if any(os.path.lexists(out / name) for name in (folder.SPOTTED, folder.SUBJECTS)):
            predictor = load(config.predictor)
            if predictor.spotter:
                names.append(folder.SPOTTED)
            if predictor.card.scored_by != "window":
                names.append(folder.SUBJECTS)
    inputs = inputs_of(config) + (_event_files(config) if folder.is_finished(out) else [])
    folder.check_free(out, overwrite, names, inputs)


def _event_files(config: RunConfig) -> list[Path]:
    """Return those that a manifest names, since a run's predictions can serve as events."""
    manifest = Path(config.data.get("path") or "").expanduser()
    if not manifest.is_file():
        return []
    try:
        with warnings.catch_warnings(action="ignore"):
            lines = read_table(manifest, COLUMNS, MOST_MANIFEST_ROWS).lines
    except InputError:  # Reading the study will say what is wrong with it.
        return []
    cells = {line.cells["events"] for line in lines if "events" in line.cells}
    return [manifest.parent / user_path(cell) for cell in cells]
