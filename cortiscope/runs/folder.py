"""A run's folder. It is finished once it holds `metrics.json`, which is written last."""

from datetime import datetime
from itertools import count
from pathlib import Path
from uuid import uuid4

from cortiscope.outputs import check_writable, write_atomically
from features.errors import InputError, warn

METRICS, PATTERNS, SPOTTED = "metrics.json", "patterns.npz", "words.csv"
PREDICTOR, CHECKPOINTS = "predictor.zip", "checkpoints"
DESCRIPTORS, DIFFERENCES, SUBJECTS = (
    "descriptor_means.csv",
    "descriptor_tests.csv",
    "subject_predictions.csv",
)


def new_name() -> Path:
    """Name a folder under runs/ that no other run, even of the same second, will take."""
    return Path("runs") / f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{uuid4().hex[:4]}"


def is_finished(folder: Path) -> bool:
    return (folder / METRICS).exists()


def check_free(folder: Path, overwrite: bool) -> None:
    check_writable(folder / METRICS)
    if is_finished(folder) and not overwrite:
        raise InputError(
            f"{folder} already holds a finished run. Choose another out, or pass overwrite=true."
        )


def check_no_sweep(folder: Path) -> None:
    if any(folder.glob(f"*/{METRICS}")):
        raise InputError(
            f"{folder} already holds finished runs. Choose another out, or pass overwrite=true."
        )


def write_run(
    folder: Path, files: dict[str, bytes], overwrite: bool, trained: bool = False
) -> Path:
    """Write the files and return where: beside `folder`, if another run has taken it meanwhile."""
    if is_finished(folder) and not overwrite:
        others = (Path(f"{folder.absolute()}-{number}") for number in count(2))
        taken, folder = folder, next(other for other in others if not other.exists())
        warn(f"Another run finished in {taken} meanwhile, so this one goes to {folder}.")
    # Until the last file is in place, the folder must not pass for a finished run.
    (folder / METRICS).unlink(missing_ok=True)
    if trained:
        for name in {
            PREDICTOR,
            PATTERNS,
            DESCRIPTORS,
            DIFFERENCES,
            SUBJECTS,
            SPOTTED,
        } - files.keys():
            (folder / name).unlink(missing_ok=True)  # of the run that this one replaces
    for name in sorted(files, key=lambda name: name == METRICS):
        write_atomically(folder / name, files[name])
    return folder
