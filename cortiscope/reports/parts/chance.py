"""The score that a guess would get."""

from typing import Any


def chance_of(metrics: dict[str, Any], key: str) -> float:
    """For the accuracy, the guess is always the commonest class."""
    if key in ("accuracy", "balanced_accuracy"):
        sizes: list[int] = [sum(row) for row in metrics["confusion"]]
        return max(sizes) / sum(sizes) if key == "accuracy" else 1 / len(sizes)
    return 0.5 if key == "auc" else 0.0
