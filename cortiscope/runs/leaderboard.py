"""Comparing the finished jobs of a sweep."""

import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from omegaconf import OmegaConf

from cortiscope.outputs import csv_bytes, write_atomically
from cortiscope.reports.runs import sweep_report as report
from cortiscope.reports.runs.sweep_report import Confirmation, Failed, Job
from cortiscope.runs.folder import METRICS, is_finished
from cortiscope.runs.tracking import dotted
from features.errors import warn

_PAGE, _TABLE = "leaderboard.html", "leaderboard.csv"


class Standing(NamedTuple):
    scores: dict[str, float]
    best: str
    files: list[Path]


def compare(
    folders: list[Path],
    labels: Sequence[str] | None = None,
    failed: Sequence[Failed] = (),
    confirm: Callable[[Path], Confirmation | None] | None = None,
    home: Path | None = None,
) -> Standing:
    """Print the jobs, the best first, and write a page and a table in `home`, beside their folders.

    Without `labels`, a job is known by the settings in which it differs from the others.
    """
    finished = [own for own in folders if is_finished(own)]
    if not finished or (len(finished) + len(failed) < 2 and not confirm):
        return Standing({}, "", [])
    home = home or finished[0].parent
    names = dict(zip(folders, labels, strict=True)) if labels else _differences(finished)
    jobs = [
        Job(own.relative_to(home).as_posix(), names[own], json.loads((own / METRICS).read_bytes()))
        for own in finished
    ]
    if (key := report.ranked_by(jobs)) is None:
        warn("The jobs have different kinds of score, so they are not ranked. See their reports.")
        return Standing({}, "", [])
    jobs.sort(key=lambda job: math.inf if job.metrics[key] is None else -job.metrics[key])
    confirmed = confirm(home / jobs[0].folder) if confirm else None

    write_atomically(home / _PAGE, report.sweep_report(jobs, key, failed, confirmed).encode())
    write_atomically(home / _TABLE, csv_bytes(_numbers(jobs, key, failed)))
    _show(jobs, key, failed, confirmed)
    print(f"Leaderboard: {home / _PAGE}", flush=True)
    scores = {f"best.{key}": jobs[0].metrics[key]}
    scores |= {f"confirmed.{key}": confirmed.metrics[key]} if confirmed else {}
    return Standing(
        {name: value for name, value in scores.items() if value is not None},
        f"{jobs[0].folder}: {jobs[0].settings}",
        [home / _PAGE, home / _TABLE],
    )


def _show(
    jobs: list[Job], key: str, failed: Sequence[Failed], confirmed: Confirmation | None
) -> None:
    rows = report.table(jobs, key)
    rows += [[own.folder, own.settings, "failed", *[""] * (len(rows[0]) - 3)] for own in failed]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    lines = report.cautions(jobs, confirmed)
    lines += ["The data is simulated."] * any(job.metrics["simulated"] for job in jobs)
    for line in lines + ([report.verdict(confirmed, key)] if confirmed else []):
        print(line)


def _numbers(jobs: list[Job], key: str, failed: Sequence[Failed]) -> pd.DataFrame:
    rows = [
        [folder, settings, own[key], *own["intervals"][key], own["baseline"][key], None]
        for folder, settings, own in jobs
    ]
    rows += [[folder, settings, *[None] * 4, cause] for folder, settings, cause in failed]
    table = pd.DataFrame(rows, columns=["job", "settings", key, "low", "high", "baseline", "error"])
    return table.astype(dict.fromkeys([key, "low", "high", "baseline"], float))


def _differences(folders: list[Path]) -> dict[Path, str]:
    configs = [_settings(own) for own in folders]
    shared = (key for key in configs[0] if key != "out" and all(key in own for own in configs))
    varied = [key for key in shared if len({str(own[key]) for own in configs}) > 1]
    if "model.name" in varied:  # Its own defaults then differ too.
        varied = [key for key in varied if key == "model.name" or not key.startswith("model.")]
    return {
        folder: " ".join(f"{key.removesuffix('.name')}={config[key]}" for key in varied)
        for folder, config in zip(folders, configs, strict=True)
    }


def _settings(folder: Path) -> dict[str, Any]:
    config: Any = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"))
    return dict(dotted(config.items()))
