"""Knowing cortiscope's files by their content, in a folder that lists no checksums.

Version 0.1 listed none, and a copy of a folder may lack its hidden files.
"""

import json
import re
import zipfile
from pathlib import Path
from typing import Any

from markupsafe import escape

_CHECKPOINT = re.compile(r"[0-9a-f]{10}-[0-9a-f]{12}-(search|refit|one|two|[0-9a-f]{8})\.ckpt")
_NAME = "(label|prediction|p|fold|exported|held_out|decided|true_onset)"
_COLUMN = rf'({_NAME}(_[^,"]*)?|"{_NAME}_([^"]|"")*")'
_WINDOWS = rf"path,subject,onset,duration(,{_COLUMN})+\n"
_FOOTER = "<footer>Made with cortiscope"
# For each table: the key of metrics.json that comes with it, and its header.
_TABLES = {
    "predictions.csv": ("subjects", _WINDOWS),
    "words.csv": ("asynchronous", _WINDOWS),
    "subject_predictions.csv": ("window_scores", rf"subject(,{_COLUMN})+\n"),
    "descriptor_means.csv": ("folds", r"subject,label,[^\n]* occupancy,"),
    "descriptor_tests.csv": ("descriptors", r"descriptor,label,reference,hedges_g,.*p_corrected\n"),
}
_SWEEP_FILES = {
    "sweep.json": r'\{\n  "format": \d+,\n  "swept": ',
    "multirun.yaml": r"hydra:\n(?s:.*)\n  _target_: cortiscope\.",
    "leaderboard.html": rf"(?s:.*)<title>Sweep report</title>(?s:.*){_FOOTER}",
    "leaderboard.csv": r"job,settings,\w+,low,high,baseline,error(,scoring)?\n",
}


def run_files(folder: Path) -> list[str]:
    """Name the files that agree with the folder's `metrics.json`, if cortiscope wrote that."""
    try:
        metrics = json.loads(_text(folder / "metrics.json"))
        fingerprint, _ = metrics["data_fingerprint"], metrics["versions"]["cortiscope"]
    except (ValueError, KeyError, TypeError):
        return []
    report, config = _text(folder / "report.html"), _text(folder / "config.yaml")
    found = {
        name: key in metrics and _has_header(folder / name, header)
        for name, (key, header) in _TABLES.items()
    }
    found["report.html"] = f"Data fingerprint {fingerprint[:16]}" in report and _FOOTER in report
    found["config.yaml"] = f"<pre>{escape(config)}</pre>" in report
    found["patterns.npz"] = "branches" in metrics and _holds(folder / "patterns.npz", "spatial.npy")
    found["predictor.zip"] = _is_predictor_of(metrics, folder / "predictor.zip")
    return [*checkpoints(folder), *filter(found.get, found), "metrics.json"]


def checkpoints(folder: Path) -> list[str]:
    paths = sorted(folder.glob("checkpoints/*.ckpt"))
    return [f"checkpoints/{path.name}" for path in paths if _CHECKPOINT.fullmatch(path.name)]


def sweep_files(folder: Path) -> list[str]:
    found = [name for name, start in _SWEEP_FILES.items() if re.match(start, _text(folder / name))]
    search = "optimization_results.yaml"
    if "sweep.json" in found and "name: optuna\n" in _text(folder / search):
        found.append(search)
    return found


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8") if path.is_file() else ""
    except (OSError, ValueError):
        return ""


def _has_header(path: Path, header: str) -> bool:
    """A column that a user has added, such as their notes, makes the table theirs."""
    first_line = _text(path).partition("\n")[0] + "\n"
    return bool(re.match(header, first_line))


def _holds(archive: Path, member: str) -> bool:
    try:
        with zipfile.ZipFile(archive) as opened:
            return member in opened.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def _is_predictor_of(metrics: dict[str, Any], path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            card = json.loads(archive.read("predictor.json"))["card"]
        return bool(
            "folds" in metrics
            and card["fingerprint"] in metrics.values()
            and all(metrics.get(key, score) == score for key, score in card["scores"].items())
            and set(card["windows"]) >= set(metrics.get("targets") or metrics["classes"])
            and not card.get("adaptation")
        )
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        return False
