"""A run's folder. It is finished once it holds `metrics.json`, which is put in place last."""

import json
import shutil
from collections.abc import Collection, Iterable
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any
from uuid import uuid4

from cortiscope.experiments import unlisted
from cortiscope.experiments.inventory import Inventory
from cortiscope.experiments.swapping import locked, recover
from cortiscope.io.outputs import check_writable
from cortiscope.training.files import (
    DESCRIPTORS,
    DIFFERENCES,
    METRICS,
    PATTERNS,
    PREDICTIONS,
    PREDICTOR,
    SPOTTED,
    SUBJECTS,
)
from features.errors import InputError, warn

CHECKPOINTS = "checkpoints"
CONFIG = "config.yaml"
REPORT = "report.html"
COMMON_FILES = (CONFIG, PREDICTIONS, REPORT, METRICS)
TRAINING_FILES = (*COMMON_FILES, PREDICTOR, PATTERNS, DESCRIPTORS, DIFFERENCES, SUBJECTS, SPOTTED)
NEW_CHECKPOINTS = ".new-checkpoints"
"""Holds the checkpoints of a run that is to replace a finished one."""
NEW_SWEEP = ".new-sweep"
"""Holds a sweep that is to replace finished runs."""


def new_name() -> Path:
    """Name a folder under runs/ that no other run, even of the same second, will take."""
    return Path("runs") / f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{uuid4().hex[:4]}"


def is_finished(folder: Path) -> bool:
    return (folder / METRICS).exists()


def metrics_in(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / METRICS).read_bytes()))
    except (ValueError, TypeError) as error:
        raise InputError(f"{folder / METRICS} is damaged. Restore it, or delete it.") from error


def final_path(path: Path) -> Path:
    """Return where a path will lie once its sweep has replaced the old one."""
    return Path(*(part for part in path.parts if part != NEW_SWEEP))


def inventory_of(folder: Path) -> Inventory:
    return Inventory(folder, ".run-files.json", unlisted.run_files)


def check_free(
    folder: Path,
    overwrite: bool,
    names: Collection[str] = TRAINING_FILES,
    inputs: Iterable[Path] = (),
) -> None:
    """Refuse a folder in which a run that writes `names` would cost the user a file."""
    if not folder.is_dir():
        return check_writable(folder / METRICS)
    recover(folder)
    inventory = inventory_of(folder)
    if cause := _why_kept(inventory, overwrite, names):
        raise InputError(cause)
    inventory.check(names)
    check_writable(folder / METRICS)
    replaced = [folder / name for name in inventory.intact()]
    for path in inputs:
        if path.is_file() and any(map(path.samefile, replaced)):
            raise InputError(
                f"{path} is an input of this run, and a file of the run in {folder} that it would "
                "replace. Choose another out."
            )


def write_run(
    folder: Path, files: dict[str, bytes], overwrite: bool, trained: bool = False
) -> Path:
    """Write the files and return where: beside `folder`, if that was taken during the run.

    The run that they replace stays whole until all of them are on disk.
    """
    with locked(folder):
        inventory = inventory_of(folder)
        names = TRAINING_FILES if trained else files
        if not (_why_kept(inventory, overwrite, names) or inventory.in_the_way(files)):
            checkpoints = _new_checkpoints(inventory) if trained else {}
            kept = unlisted.checkpoints(folder) if trained and not is_finished(folder) else []
            ordered = sorted(files, key=lambda name: name == METRICS)
            inventory.write(checkpoints | {name: files[name] for name in ordered}, kept)
            if trained:
                shutil.rmtree(folder / NEW_CHECKPOINTS, ignore_errors=True)
            return folder
    others = (Path(f"{folder.absolute()}-{number}") for number in count(2))
    other = next(other for other in others if not other.exists())
    warn(f"Other results were put in {folder} meanwhile, so this run goes to {other}.")
    return write_run(other, files, False, trained)


def _why_kept(inventory: Inventory, overwrite: bool, names: Collection[str]) -> str:
    """Say why the run in a folder may not be replaced, or nothing if it may."""
    folder, intact = inventory.folder, inventory.intact()
    trained = PREDICTOR in intact or (METRICS in intact and "folds" in metrics_in(folder))
    if trained and PREDICTOR not in names:
        return f"{folder} holds a training run, which evaluate never replaces. Choose another out."
    if not overwrite and intact.keys() & TRAINING_FILES:
        return f"{folder} already holds a finished run. Choose another out, or pass overwrite=true."
    return ""


def _new_checkpoints(inventory: Inventory) -> dict[str, bytes | Path]:
    paths = (inventory.folder / NEW_CHECKPOINTS).glob("*.ckpt")
    named = {f"{CHECKPOINTS}/{path.name}": path for path in paths}
    taken = inventory.in_the_way(named)
    return {name: path for name, path in named.items() if inventory.folder / name not in taken}
