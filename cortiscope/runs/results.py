"""What a run found, as `metrics.json` and `predictions.csv`."""

import platform
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Any, Self

import numpy as np
import pandas as pd

import cortiscope
from cortiscope.outputs import csv_bytes
from cortiscope.predictor.card import HELD_OUT, Card, pseudonym
from cortiscope.predictor.judge import decisions, estimates
from cortiscope.runs.cohort import Cohort
from cortiscope.runs.folder import SUBJECTS
from cortiscope.runs.headline import headline_of
from cortiscope.wording import listed
from decoders import scores
from features.arrays import Array
from features.errors import warn

_MOST_FROM_OFFSETS = 0.2
_LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "PyWavelets",
    "scikit-learn",
    "mne",
    "pandas",
    "hydra-core",
    "torch",
    "lightning",
    "onnxruntime",
)


@dataclass(frozen=True, eq=False)
class Results:
    cohort: Cohort
    outputs: Array
    """Class probabilities, or estimates of the targets."""
    baseline: Array
    """Those of the band-power baseline."""
    unit: str = "window"
    """What is scored: each `window`, or the mean of each `subject` or `animal`."""

    def scored(self, index: Array | slice = slice(None)) -> tuple[Self, Array]:
        """Return a row for each unit among these windows, and the window that stands for each."""
        index = np.arange(len(self.outputs))[index]
        outputs, baseline = self.outputs[index], self.baseline[index]
        if self.unit != "window":
            subjects = self.cohort.examples.layout.subject[index]
            (outputs, first), (baseline, _) = (
                scores.subject_means(own, subjects) for own in (outputs, baseline)
            )
            index = index[first]
        table, examples = self.cohort.table.iloc[index], self.cohort.examples.subset(index)
        return type(self)(
            replace(self.cohort, table=table, examples=examples), outputs, baseline
        ), index

    def metrics(self, groups: Array, group_name: str, seed: int) -> dict[str, Any]:
        """`groups` are the independent units that the intervals resample."""
        cohort, examples, (units, index) = self.cohort, self.cohort.examples, self.scored()
        labels, count = units.cohort.examples.labels, len(np.unique(groups))
        own = scores.resampled(labels, units.outputs, groups[index], seed)
        rival = scores.resampled(labels, units.baseline, groups[index], seed)

        def intervals(samples: dict[str, Array]) -> dict[str, list[float]]:
            unknown = [np.nan, np.nan]
            return {k: scores.interval(v) if count > 1 else unknown for k, v in samples.items()}

        pooled, plain = (scores.scores(labels, p) for p in (units.outputs, units.baseline))
        key = scores.headline(labels)
        windows = replace(self, unit="window")
        members = cohort.table.groupby("subject").indices
        subjects = {name: windows.scores_of(own) for name, own in members.items()}
        by_unit: dict[str, Any] = {"scored_by": self.unit}
        if self.unit != "window":
            by_unit["window_scores"] = scores.scores(examples.labels, self.outputs)
            for name, verdict in self.verdicts().set_index("subject").to_dict("index").items():
                subjects[name] |= verdict
        return {
            **pooled,
            "calibration": "subject" if examples.calibrated else "none",
            "simulated": cohort.simulated,
            **by_unit,
            **units._details(),
            **self._within(groups, group_name, pooled[key]),
            "intervals": intervals(own),
            "resampled": {"unit": group_name, "count": count},
            "baseline": {
                **plain,
                "intervals": intervals(rival),
                f"{key}_gain": pooled[key] - plain[key],
                **intervals({f"{key}_gain_interval": own[key] - rival[key]}),
            },
            "subjects": subjects,
            "windows": {"used": len(examples.labels), "left_out": cohort.left_out},
            "data_fingerprint": cohort.fingerprint,
            "versions": versions(),
        }

    def scores_of(self, index: Array) -> dict[str, Any]:
        units, _ = self.scored(index)
        labels = units.cohort.examples.labels
        own, rival = (scores.scores(labels, p) for p in (units.outputs, units.baseline))
        compared = [key for key in ("auc", "accuracy", "correlation") if key in rival]
        return {**own, **{f"baseline_{key}": rival[key] for key in compared}, "windows": len(index)}

    def predictions(self, window: float) -> pd.DataFrame:
        table, examples = self.cohort.table, self.cohort.examples
        if examples.continuous:
            columns = estimates(examples.labels, examples.classes, "label")
            columns |= estimates(self.outputs, examples.classes)
        else:
            columns = {"label": table["label"], **decisions(self.outputs, examples.classes)}
        return table[["path", "subject", "onset"]].assign(duration=window, **columns)

    def verdicts(self) -> pd.DataFrame:
        units, _ = self.scored()
        return units.cohort.table[["subject", "label"]].assign(
            **decisions(units.outputs, units.cohort.examples.classes)
        )

    def files(self) -> dict[str, bytes]:
        return {} if self.unit == "window" else {SUBJECTS: csv_bytes(self.verdicts())}

    def _within(self, groups: Array, group_name: str, pooled: float) -> dict[str, float]:
        """Take each group's mean away: those alone can carry a pooled correlation."""
        if not self.cohort.examples.continuous:
            return {}
        true, said = (
            (own - own.groupby(groups).transform("mean")).to_numpy()
            for own in map(pd.DataFrame, (self.cohort.examples.labels, self.outputs))
        )
        within = scores.scores(true, said)["correlation"]
        if pooled - (shown := np.nan_to_num(within)) > _MOST_FROM_OFFSETS:
            warn(
                f"The correlation of {pooled:.2f} owes much to differences in level between "
                f"{HELD_OUT[group_name]}. Within them, it is {shown:z.2f}."
            )
        return {"correlation_within": within}

    def _details(self) -> dict[str, Any]:
        examples = self.cohort.examples
        if not examples.continuous:
            confusion = scores.confusion(examples.labels, self.outputs)
            return {"classes": list(examples.classes), "confusion": confusion.tolist()}
        targets = {}
        for k, name in enumerate(examples.classes):
            true, own, rival = (v[:, [k]] for v in (examples.labels, self.outputs, self.baseline))
            targets[name] = {
                **scores.scores(true, own),
                "rmse": float(np.sqrt(np.square(own - true).mean())),
                "unit": self.cohort.target_units[k],
                "baseline_correlation": scores.scores(true, rival)["correlation"],
            }
        return {"targets": targets}


def above_chance(metrics: dict[str, Any]) -> bool:
    key = headline_of(metrics)
    return bool(metrics["intervals"][key][0] > (0.5 if key == "auc" else 0))


def seen_in_training(cohort: Cohort, card: Card) -> list[str]:
    """Recognise a subject by name, or by a recording under whatever name."""
    table = cohort.table.drop_duplicates(["subject", "digest"])
    known = table["subject"].map(pseudonym).isin(card.subjects) | table["digest"].isin(
        card.recordings
    )
    seen = sorted(set(table.loc[known, "subject"]))
    if seen:
        warn(
            f"These subjects were in the predictor's training set: {listed(seen, 8)}. "
            "Their scores are optimistic, and say nothing of new people."
        )
    return seen


def versions() -> dict[str, str]:
    own = {"cortiscope": cortiscope.__version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _LIBRARIES}
