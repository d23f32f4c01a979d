"""A run's folder. It is finished once it holds `metrics.json`, which is put in place last.

Format: Run folder
------------------
- `report.html`: the finding, the evidence and the configuration, in one file that opens offline.
- `figures/` and `methods.md`: for a paper, each figure as SVG with its numbers as CSV, and the
  methods with their references.
- `metrics.json`: the [scores](#metrics).
- `predictions.csv`: `path, subject, onset, duration, label, prediction, p_<class>, quality, fold`
  for each usable window. Several targets each get `label_<target>` and `prediction_<target>`.
- `predictor.zip`: the model refitted on all the data.
- `config.yaml`: the settings, with absolute paths and no secret of `tracking.uri`.
- `patterns.npz`, `checkpoints/`, `curves.csv` and `weights.safetensors`: a
  [network's](../methods/envelope.md) patterns, checkpoints, losses in each epoch, and the weights
  that another run can start from.
- `subject_predictions.csv`: if each subject has one label or number, [a row for
  each](methods.md#fitting-the-rule-for-verdicts).
- `descriptor_means.csv` and `descriptor_tests.csv`: if each subject has one label, [what differs
  between the groups](../methods/group-studies.md).
- `sleep_statistics.csv`: for [sleep stages](../methods/sleep.md), each night's statistics.
- `scored_episodes.csv`: each marked episode and each alarm, where classes are [scored by
  event](../methods/episodes.md).
- `words.csv`: the [words](../methods/speech.md) that a sliding window found.
- `model_code/`: a copy of [your own model's code](methods.md#your-code-is-part-of-the-run).

A run that discovers states has [scores and columns of its own](../methods/states.md).

A run lists its files' checksums in the hidden `.run-files.json`, and `overwrite=true` replaces only
files that still match. If a file of yours has one of the names above, or you have changed one of
the run's, or one of them is an input, the command is refused before training. Other files in `out`
are never touched, and `evaluate` never replaces a training run.

The old run stays whole until all the new files are on disk. They are then renamed into place, with
`metrics.json` last, which marks the run as finished. If the process is killed among those renames,
the next run with that `out` first restores the old one.

In CSV files, text that a spreadsheet would run as a formula (it begins with `=`, `+`, `-` or `@`)
gets a leading apostrophe.
"""

import json
import re
import shutil
import zipfile
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any
from uuid import uuid4

from markupsafe import escape

from cortiscope.experiments.inventory import (
    Inventory,
    checksum,
    locked,
    recover,
    refuse_to_replace,
)
from cortiscope.io.outputs import check_writable
from cortiscope.io.run_files import (
    CONFIG,
    CURVES,
    DESCRIPTORS,
    DIFFERENCES,
    EPISODES,
    FIGURES,
    METHODS,
    METRICS,
    PATTERNS,
    PREDICTIONS,
    REPORT,
    SLEEP,
    SPOTTED,
    SUBJECTS,
    WEIGHTS,
)
from cortiscope.predictor import DOCUMENT, PREDICTOR
from cortiscope.predictor.migrations import migrated_metrics
from cortiscope.training.summary import RunSummary
from features.errors import InputError, warn

CHECKPOINTS = "checkpoints"
REPORT_CONTENT = ".report.json"
"""What the report of a sweep's job is rendered from again, once the job is ranked."""
COST = ".cost.json"
"""What a training run cost. It is apart from the metrics, which a repeat gives again exactly."""
ANY_FIGURE = f"{FIGURES}/*"
"""Figures take whichever names are free, so only a file in place of their folder is in the way."""
COMMON_FILES = (CONFIG, PREDICTIONS, REPORT, METHODS, ANY_FIGURE, METRICS)
TRAINING_FILES = (
    *COMMON_FILES,
    PREDICTOR,
    PATTERNS,
    DESCRIPTORS,
    DIFFERENCES,
    SUBJECTS,
    SPOTTED,
    EPISODES,
    SLEEP,
    CURVES,
    WEIGHTS,
)
NEW_CHECKPOINTS = ".new-checkpoints"
"""Holds the checkpoints of a run that is to replace a finished one."""
NEW_SWEEP = ".new-sweep"
"""Holds a sweep that is to replace finished runs."""
FOOTER = "<footer>Made with cortiscope"
FIT_LABEL = r"(?:(?:repeat\d+_)?fold\d+|final|control)-"
"""The part of a checkpoint's name that tells its fold. Versions up to 0.2 had none."""

_CHECKPOINT = re.compile(
    rf"[0-9a-f]{{10}}-({FIT_LABEL})?(member\d+-)?[0-9a-f]{{12}}"
    r"-(search|refit|one|two|[0-9a-f]{8}(-refit)?)\.ckpt"
)
_KEY = re.compile(r"(?!\d)\w+")
_NAME = "(label|prediction|p|fold|exported|held_out|decided|true_onset)"
_COLUMN = rf'({_NAME}(_[^,"]*)?|"{_NAME}_([^"]|"")*")'
_OF_VERDICT = r'(seconds|verdict|person_p_[^,"]*|"person_p_([^"]|"")*")'
_WINDOWS = rf"path,subject,onset,duration(,{_COLUMN}|,quality)+\n"
# For each table: the key of metrics.json that comes with it, and its header.
_TABLES = {
    PREDICTIONS: ("subjects", _WINDOWS),
    SPOTTED: ("asynchronous", _WINDOWS),
    SUBJECTS: ("window_scores", rf"subject(,{_COLUMN}|,{_OF_VERDICT})+\n"),
    EPISODES: ("episodes", r"path,subject,onset,duration,label,outcome,"),
    SLEEP: ("sleep", r"path,subject,hypnogram,kappa(,\w+_(min|percent)|,awakenings)+\n"),
    CURVES: ("training", r"fit,member,stage,epoch,kept,train_loss,val_loss,learning_rate\n"),
    DESCRIPTORS: ("folds", r"subject,label,([^\n]* occupancy,|[^\n]*seconds_measured,)"),
    DIFFERENCES: (
        "descriptors",
        r"descriptor,(state,)?(term,)?label,reference,hedges_g,.*p_corrected[,\n]",
    ),
}


def new_name() -> Path:
    """Name a folder under runs/ that no other run, even of the same second, will take."""
    return Path("runs") / f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{uuid4().hex[:4]}"


def is_finished(folder: Path) -> bool:
    return (folder / METRICS).exists()


def is_only_scored(folder: Path) -> bool:
    """Whether a finished run was not refitted, and so has no predictor and no report."""
    return is_finished(folder) and not read_metrics(folder).get("refitted", True)


def is_complete(folder: Path) -> bool:
    return is_finished(folder) and not is_only_scored(folder)


def read_metrics(folder: Path) -> dict[str, Any]:
    try:
        return migrated_metrics(dict(json.loads((folder / METRICS).read_bytes())))
    except (ValueError, TypeError) as error:
        raise InputError(f"{folder / METRICS} is damaged. Restore it, or delete it.") from error


def read_summary(folder: Path) -> RunSummary:
    return RunSummary.of(read_metrics(folder))


def read_config(folder: Path) -> dict[str, Any]:
    # Using a predictor imports this module, but not OmegaConf.
    from cortiscope.experiments.config_files import read_saved_config

    return read_saved_config(folder / CONFIG)


def with_dotted_keys(nested: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten a config or metrics, as in `model.head`. A mapping of a user's names stays whole."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        if isinstance(value, dict) and all(_KEY.fullmatch(str(name)) for name in value):
            flat |= {f"{key}.{name}": item for name, item in with_dotted_keys(value).items()}
        else:
            flat[key] = value
    return flat


def result_files(folder: Path) -> list[Path]:
    """Return a run's results, and none of the user's files that may lie beside them."""
    names = run_inventory(folder).intact()
    shown = (name for name in names if not name.startswith("."))
    return [folder / name for name in shown if name.rpartition("/")[0] in ("", FIGURES)]


def users_figures(inventory: Inventory) -> set[str]:
    """Return the stems of the files in `figures/` that a user has put there or edited."""
    paths = set(inventory.folder.glob(ANY_FIGURE))
    return {path.stem for path in paths - {inventory.folder / name for name in inventory.intact()}}


def files_of_page(folder: Path, page: str) -> list[str]:
    """Name the figures, tables and methods whose checksums a page holds."""
    names = [f"{FIGURES}/{path.name}" for path in sorted(folder.glob(ANY_FIGURE))]
    named = (name for name in (*names, METHODS) if name in page)
    return [name for name in named if (digest := checksum(folder / name)) and digest in page]


def checkpoint_names(folder: Path) -> list[str]:
    paths = sorted(folder.glob(f"{CHECKPOINTS}/*.ckpt"))
    return [f"{CHECKPOINTS}/{path.name}" for path in paths if _CHECKPOINT.fullmatch(path.name)]


def read_text(path: Path) -> str:
    """Return a file's text, or nothing if it has none that can be read."""
    try:
        return path.read_text("utf-8") if path.is_file() else ""
    except (OSError, ValueError):
        return ""


def final_path(path: Path) -> Path:
    """Return where a path will lie once its sweep has replaced the old one."""
    return Path(*(part for part in path.parts if part != NEW_SWEEP))


def run_inventory(folder: Path) -> Inventory:
    return Inventory(folder, ".run-files.json", _recognised_files)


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
    inventory = run_inventory(folder)
    if cause := _reason_to_keep(inventory, overwrite, names):
        raise InputError(cause)
    refuse_to_replace(inventory.in_the_way(names))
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
        inventory = run_inventory(folder)
        names = TRAINING_FILES if trained else files
        if not (_reason_to_keep(inventory, overwrite, names) or inventory.in_the_way(files)):
            checkpoints = _new_checkpoints(inventory) if trained else {}
            kept = checkpoint_names(folder) if trained and not is_complete(folder) else []
            ordered = sorted(files, key=lambda name: name == METRICS)
            inventory.write(checkpoints | {name: files[name] for name in ordered}, kept)
            if trained:
                shutil.rmtree(folder / NEW_CHECKPOINTS, ignore_errors=True)
            return folder
    siblings = (Path(f"{folder.absolute()}-{number}") for number in count(2))
    free = next(sibling for sibling in siblings if not sibling.exists())
    warn(
        f"Other results were put in {folder} meanwhile, so this run goes to {free}.",
        gravity="minor",
    )
    return write_run(free, files, False, trained)


def _reason_to_keep(inventory: Inventory, overwrite: bool, names: Collection[str]) -> str:
    """Say why the run in a folder may not be replaced, or nothing if it may."""
    folder, intact = inventory.folder, inventory.intact()
    trained = PREDICTOR in intact or (METRICS in intact and "folds" in read_metrics(folder))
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


def _recognised_files(folder: Path) -> list[str]:
    """Name the files that agree with the folder's `metrics.json`, if cortiscope wrote that.

    Version 0.1 listed no checksums, and a copy of a folder may lack its hidden files.
    """
    try:
        metrics = json.loads(read_text(folder / METRICS))
        fingerprint, _ = metrics["data_fingerprint"], metrics["versions"]["cortiscope"]
    except (ValueError, KeyError, TypeError):
        return []
    report, config = read_text(folder / REPORT), read_text(folder / CONFIG)
    agrees = {
        name: key in metrics and _has_header(folder / name, header)
        for name, (key, header) in _TABLES.items()
    }
    if "verdicts" in metrics:
        agrees[SUBJECTS] = _has_header(folder / SUBJECTS, _TABLES[SUBJECTS][1])
    caption = f"Data fingerprint {fingerprint[:16]}"
    agrees[REPORT] = caption in report and FOOTER in report
    agrees[REPORT_CONTENT] = caption in read_text(folder / REPORT_CONTENT)
    agrees[CONFIG] = f"<pre>{escape(config)}</pre>" in report or (
        metrics.get("config_sha256") == checksum(folder / CONFIG)
    )
    agrees[COST] = '"cpu_seconds"' in read_text(folder / COST)
    agrees[PATTERNS] = "branches" in metrics and _zip_has(folder / PATTERNS, "spatial.npy")
    agrees[WEIGHTS] = _are_weights_of(metrics, folder / WEIGHTS)
    agrees[PREDICTOR] = _is_predictor_of(metrics, folder / PREDICTOR)
    agrees |= dict.fromkeys(files_of_page(folder, report), agrees[REPORT])
    return [*checkpoint_names(folder), *filter(agrees.get, agrees), METRICS]


def _has_header(path: Path, header: str) -> bool:
    """A column that a user has added, such as their notes, makes the table theirs."""
    first_line = read_text(path).partition("\n")[0] + "\n"
    return bool(re.match(header, first_line))


def _zip_has(archive: Path, member: str) -> bool:
    try:
        with zipfile.ZipFile(archive) as opened:
            return member in opened.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def _are_weights_of(metrics: dict[str, Any], path: Path) -> bool:
    """The file's header holds the fingerprint of the run's samples."""
    fingerprint = metrics.get("samples_fingerprint")
    return bool(fingerprint and path.is_file() and fingerprint.encode() in path.read_bytes())


def _is_predictor_of(metrics: dict[str, Any], path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            card = json.loads(archive.read(DOCUMENT))["card"]
        return bool(
            "folds" in metrics
            and card["fingerprint"] in metrics.values()
            and all(metrics.get(key, score) == score for key, score in card["scores"].items())
            and set(card["windows"]) >= set(metrics.get("targets") or metrics["classes"])
            and not card.get("adaptation")
        )
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        return False
