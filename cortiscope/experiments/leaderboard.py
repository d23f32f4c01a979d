"""Comparing the finished jobs of a sweep."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from omegaconf import OmegaConf

from cortiscope.experiments.folder import is_finished, metrics_in
from cortiscope.experiments.sweeps import sweep_folder
from cortiscope.experiments.sweeps.sweep_folder import PAGE, TABLE
from cortiscope.experiments.tracking import dotted
from cortiscope.io.outputs import csv_bytes
from cortiscope.reports.runs import sweep_report as report
from cortiscope.reports.runs.sweep_report import Confirmation, Failed, Job
from cortiscope.training.headline import scoring_of
from features.errors import warn


class Standing(NamedTuple):
    winner: Path
    ranked: int
    """How many jobs it is the best of."""
    confirmed: Confirmation | None
    scores: dict[str, float]
    files: list[Path]


def compare(
    folders: list[Path],
    labels: Sequence[str] | None = None,
    failed: Sequence[Failed] = (),
    confirm: Callable[[Path], Confirmation | None] | None = None,
    home: Path | None = None,
) -> Standing | None:
    """Print the jobs, the best first, and write a page and a table in `home`, beside their folders.

    Without `labels`, a job is known by the settings in which it differs from the others. Jobs
    that an earlier version scored in another way are listed, but not ranked with the rest.
    """
    finished = [own for own in folders if is_finished(own)]
    if not finished or (len(finished) + len(failed) < 2 and not confirm):
        return None
    home = home or finished[0].parent
    names = dict(zip(folders, labels, strict=True)) if labels else _differences(finished)
    jobs = [Job(own.relative_to(home).as_posix(), names[own], metrics_in(own)) for own in finished]
    if (key := report.ranked_by(jobs)) is None:
        warn("The jobs have different kinds of score, so they are not ranked. See their reports.")
        return None
    jobs.sort(key=lambda job: math.inf if job.metrics[key] is None else -job.metrics[key])
    newest = max(scoring_of(job.metrics) for job in jobs)
    earlier = [job for job in jobs if scoring_of(job.metrics) != newest]
    jobs = [job for job in jobs if scoring_of(job.metrics) == newest]
    confirmed = confirm(home / jobs[0].folder) if confirm else None

    page = report.sweep_report(jobs, key, failed, confirmed, earlier)
    table = _numbers(jobs, key, failed, earlier)
    sweep_folder.write(home, {PAGE: page.encode(), TABLE: csv_bytes(table)})
    _show(jobs, key, failed, confirmed, earlier)
    print(f"Leaderboard: {home / PAGE}", flush=True)
    scores = {f"best.{key}": jobs[0].metrics[key]}
    scores |= {f"confirmed.{key}": confirmed.metrics[key]} if confirmed else {}
    known = {name: value for name, value in scores.items() if value is not None}
    return Standing(home / jobs[0].folder, len(jobs), confirmed, known, [home / PAGE, home / TABLE])


def _show(
    jobs: list[Job],
    key: str,
    failed: Sequence[Failed],
    confirmed: Confirmation | None,
    earlier: list[Job],
) -> None:
    rows = report.table(jobs, key)
    blanks = [""] * (len(rows[0]) - 3)
    rows += [[job.folder, job.settings, "not ranked", *blanks] for job in earlier]
    rows += [[job.folder, job.settings, "failed", *blanks] for job in failed]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    print(report.finding(jobs, key, confirmed, f"job {jobs[0].folder}"))
    for line in report.cautions(jobs, confirmed, earlier):
        print(line)
    if any(job.metrics["simulated"] for job in jobs):
        print("The data is simulated.")


def _numbers(
    jobs: list[Job], key: str, failed: Sequence[Failed], earlier: list[Job]
) -> pd.DataFrame:
    rows = [
        [
            folder,
            settings,
            own[key],
            *own["intervals"][key],
            own["baseline"][key],
            None,
            scoring_of(own),
        ]
        for folder, settings, own in (*jobs, *earlier)
    ]
    rows += [[folder, settings, *[None] * 4, cause, None] for folder, settings, cause in failed]
    scores = [key, "low", "high", "baseline"]
    table = pd.DataFrame(rows, columns=["job", "settings", *scores, "error", "scoring"])
    return table.astype(dict.fromkeys(scores, float) | {"scoring": "Int64"})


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
