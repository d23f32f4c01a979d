"""Which of a run's scores stands for it."""

from typing import Any


def headline_of(metrics: dict[str, Any]) -> str:
    if "stability" in metrics:
        return "stability"
    return "correlation" if "targets" in metrics else "auc"


def ranked_key(metrics: dict[str, Any]) -> str:
    """Name the score by which a sweep compares its jobs. Words are compared by their accuracy."""
    return "accuracy" if "asynchronous" in metrics else headline_of(metrics)
