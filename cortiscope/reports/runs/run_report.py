"""The page of a training or evaluation run."""

from collections.abc import Sequence
from typing import Any

from cortiscope.reports.parts.page import Section, badges_of, configuration, render
from cortiscope.reports.runs.run_facts import run_facts
from cortiscope.reports.runs.run_finding import finding


def run_report(metrics: dict[str, Any], sections: Sequence[Section], config: str) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in metrics["versions"].items())
    text = f"Data fingerprint {metrics['data_fingerprint'][:16]}. Made with {versions}."
    return render(
        "Training report" if "folds" in metrics else "Evaluation report",
        finding(metrics),
        badges_of(metrics["simulated"], metrics["calibration"] == "subject"),
        metrics["warnings"],
        [*sections, configuration(config, text)],
        run_facts(metrics),
    )
