"""What a run found, as `metrics.json` and `predictions.csv`."""

import platform
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

import cortiscope
from cortiscope.predictor.predictor import decisions
from cortiscope.runs.cohort import Cohort
from decoders import scores
from features.arrays import Array

_LIBRARIES = ("numpy", "scipy", "PyWavelets", "scikit-learn", "mne", "pandas", "hydra-core")


@dataclass(frozen=True, eq=False)
class Results:
    cohort: Cohort
    probabilities: Array
    baseline: Array
    """The band-power baseline's probabilities."""

    def metrics(self, groups: Array, group_name: str, seed: int) -> dict[str, Any]:
        """`groups` are the independent units that the intervals resample."""
        cohort, examples = self.cohort, self.cohort.examples
        labels, count = examples.labels, len(np.unique(groups))
        own = scores.resampled(labels, self.probabilities, groups, seed)
        rival = scores.resampled(labels, self.baseline, groups, seed)

        def intervals(samples: dict[str, Array]) -> dict[str, list[float]]:
            unknown = [np.nan, np.nan]
            return {k: scores.interval(v) if count > 1 else unknown for k, v in samples.items()}

        pooled, plain = (scores.scores(labels, p) for p in (self.probabilities, self.baseline))
        subjects = cohort.table.groupby("subject").indices
        return {
            **pooled,
            "calibration": "subject" if examples.calibrated else "none",
            "simulated": cohort.simulated,
            "classes": list(examples.classes),
            "intervals": intervals(own),
            "resampled": {"unit": group_name, "count": count},
            "baseline": {
                **plain,
                "intervals": intervals(rival),
                "auc_gain": pooled["auc"] - plain["auc"],
                "auc_gain_interval": intervals({"auc": own["auc"] - rival["auc"]})["auc"],
            },
            "subjects": {name: self.scores_of(index) for name, index in subjects.items()},
            "confusion": scores.confusion(labels, self.probabilities).tolist(),
            "windows": {"used": len(labels), "left_out": cohort.left_out},
            "data_fingerprint": cohort.fingerprint,
            "versions": versions(),
        }

    def scores_of(self, index: Array) -> dict[str, Any]:
        labels = self.cohort.examples.labels[index]
        own, rival = (scores.scores(labels, p[index]) for p in (self.probabilities, self.baseline))
        return {
            **own,
            "baseline_auc": rival["auc"],
            "baseline_accuracy": rival["accuracy"],
            "windows": len(index),
        }

    def predictions(self, window: float) -> pd.DataFrame:
        table = self.cohort.table
        decided = decisions(self.probabilities, self.cohort.examples.classes)
        return table[["path", "subject", "onset"]].assign(
            duration=window, label=table["label"], **decided
        )


def versions() -> dict[str, str]:
    own = {"cortiscope": cortiscope.__version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _LIBRARIES}
