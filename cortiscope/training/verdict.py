"""Whether a score is called above chance, with intervals that agree with that verdict."""

from typing import Any

import numpy as np

from decoders.statistics.scores import CHANCE, headline
from decoders.statistics.significance import ALPHA, ChanceTest
from features.arrays import Array


def verdict_on(
    labels: Array,
    intervals: dict[str, list[float]],
    test: ChanceTest | None,
    permutation_p: float | None,
) -> dict[str, Any]:
    """Return the `intervals` and `chance_test` of metrics.json.

    The bootstrap takes the fitted models as given, so its interval alone only suggests an effect.
    Unless a permutation test bears that out, each interval is widened down to chance. With no
    `test`, as for blocks of time, the intervals are left as they are.
    """
    metric = headline(labels)
    suggestive = bool(intervals[metric][0] > CHANCE[metric])
    if permutation_p is not None:
        p_value, above = permutation_p, permutation_p <= ALPHA
    elif test:
        p_value, above = test.p_value, suggestive and test.p_value <= ALPHA and not test.too_few
    else:
        p_value, above = np.nan, suggestive
    if test and not above:
        levels = _chance_levels(labels)
        intervals = {
            name: [min(low, levels[name]), high] for name, (low, high) in intervals.items()
        }
    verdict = {
        "above_chance": above,
        "p_value": p_value,
        "too_few": bool(test and test.too_few and not above),
        "suggestive": suggestive,
    }
    return {"intervals": intervals, "chance_test": verdict}


def _chance_levels(labels: Array) -> dict[str, float]:
    if labels.ndim == 2:
        return {"correlation": CHANCE["correlation"], "r2": 0.0}
    sizes = np.unique(labels, return_counts=True)[1]
    return {
        "auc": CHANCE["auc"],
        "balanced_accuracy": 1 / len(sizes),
        "accuracy": float(sizes.max() / sizes.sum()),
        "kappa": 0.0,
    }
