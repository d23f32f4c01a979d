"""What training and evaluation have in common: the folder, the files and the tracking."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from omegaconf import OmegaConf

from cortiscope.notes import collected_warnings
from cortiscope.outputs import csv_bytes, json_bytes
from cortiscope.reports.parts.page import Section
from cortiscope.reports.runs.run_finding import finding
from cortiscope.reports.runs.run_report import run_report
from cortiscope.runs import folder
from cortiscope.runs.config import RunConfig, TrainConfig, recorded
from cortiscope.runs.headline import headline_of
from cortiscope.runs.tracking import log_run

C = TypeVar("C", bound=RunConfig)


@dataclass(frozen=True, eq=False)
class Outcome:
    metrics: dict[str, Any]
    predictions: pd.DataFrame
    sections: list[Section]
    """The report's evidence."""
    files: dict[str, bytes] = field(default_factory=dict)


def run(work: Callable[[C], Outcome], config: C) -> float:
    """Do the work, keep its results, and return its AUC or correlation for a sweeper."""
    began, out = time.time(), Path(config.out).expanduser()
    folder.check_free(out, config.overwrite)
    with collected_warnings() as notes:
        outcome = work(config)
    metrics, settings = outcome.metrics | {"warnings": notes}, recorded(config)
    yaml = OmegaConf.to_yaml(settings)
    files = outcome.files | {
        "config.yaml": yaml.encode(),
        "predictions.csv": csv_bytes(outcome.predictions),
        "report.html": run_report(metrics, outcome.sections, yaml).encode(),
        folder.METRICS: json_bytes(metrics),
    }
    out = folder.write_run(out, files, config.overwrite, isinstance(config, TrainConfig))
    log_run(config.tracking, settings, metrics, [out / name for name in files], began)
    named = {"Predictor": folder.PREDICTOR, "Report": "report.html"}
    places = "".join(f"{what}: {out / name}\n" for what, name in named.items() if name in files)
    # In one write, since jobs side by side share the terminal.
    print(f"{finding(metrics)}\n{places}", end="", flush=True)
    return float(outcome.metrics[headline_of(metrics)])
