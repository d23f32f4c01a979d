"""Which of a run's scores stands for it."""

from typing import Any

SCORING = 2
"""The revision of the folds and scores. Raise it when they change, so that no sweep ranks jobs of
two revisions together. Version 0.1 had the first."""


def headline_of(metrics: dict[str, Any]) -> str:
    if "stability" in metrics:
        return "stability"
    return "correlation" if "targets" in metrics else "auc"


def ranked_key(metrics: dict[str, Any]) -> str:
    """Name the score by which a sweep compares its jobs. Words are compared by their accuracy."""
    return "accuracy" if "asynchronous" in metrics else headline_of(metrics)


def scoring_of(metrics: dict[str, Any]) -> int:
    return int(metrics.get("scoring", 1))
