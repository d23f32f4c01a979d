"""Comparing the finished jobs of a sweep."""

import json
import math
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from cortiscope.outputs import write_atomically
from cortiscope.reports.sweep_report import OPTIMISTIC, Job, ranked_by, sweep_report, table
from cortiscope.runs.folder import METRICS
from cortiscope.runs.tracking import dotted


def compare(folders: list[Path]) -> None:
    """Print the jobs, the best first, and write a page beside their folders."""
    finished = [own for own in folders if (own / METRICS).is_file()]
    if len(finished) < 2:
        return
    configs = [_settings(own) for own in finished]
    shared = (key for key in configs[0] if key != "out" and all(key in own for own in configs))
    varied = [key for key in shared if len({str(own[key]) for own in configs}) > 1]
    if "model.name" in varied:  # Its own defaults then differ too.
        varied = [key for key in varied if key == "model.name" or not key.startswith("model.")]
    jobs = [
        Job(
            folder.name,
            " ".join(f"{key.removesuffix('.name')}={config[key]}" for key in varied),
            json.loads((folder / METRICS).read_bytes()),
        )
        for folder, config in zip(finished, configs, strict=True)
    ]
    if (key := ranked_by(jobs)) is None:
        return
    jobs.sort(key=lambda job: math.inf if job.metrics[key] is None else -job.metrics[key])
    rows = table(jobs, key)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    print(OPTIMISTIC + " The data is simulated." * any(job.metrics["simulated"] for job in jobs))
    page = finished[0].parent / "leaderboard.html"
    write_atomically(page, sweep_report(jobs, key).encode())
    print(f"Leaderboard: {page}")


def _settings(folder: Path) -> dict[str, Any]:
    config: Any = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"))
    return dict(dotted(config.items()))
