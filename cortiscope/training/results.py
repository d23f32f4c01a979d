"""What a run found, as `metrics.json` and `predictions.csv`."""

import platform
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Any, Self

import numpy as np
import pandas as pd

import cortiscope
from cortiscope.io.outputs import csv_bytes
from cortiscope.predictor.tables import class_columns, target_columns
from cortiscope.studies.cohort import Cohort
from cortiscope.training.files import SUBJECTS
from cortiscope.training.verdict import verdict_on
from decoders.statistics import scores
from decoders.statistics.significance import chance_test, time_block_test
from features.arrays import Array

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
    by_session: bool = False
    """Whether the folds are one subject's sessions, which then take the place of subjects."""

    @property
    def subjects(self) -> Array:
        layout = self.cohort.examples.layout
        return layout.session if self.by_session else layout.subject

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
        cohort = replace(self.cohort, table=table, examples=examples)
        return replace(
            self, cohort=cohort, outputs=outputs, baseline=baseline, unit="window"
        ), index

    def metrics(
        self,
        groups: Array,
        group_name: str,
        seed: int,
        cross_validated: bool = True,
        permutation_p: float | None = None,
    ) -> dict[str, Any]:
        """`groups` are the independent units that the intervals resample.

        `permutation_p` is from training again on shuffled labels, and then decides the verdict.
        """
        cohort, examples, (units, index) = self.cohort, self.cohort.examples, self.scored()
        labels, count = units.cohort.examples.labels, len(np.unique(groups))
        key = scores.headline(labels)

        def assessed(outputs: Array, known_p: float | None) -> tuple[dict[str, Any], Array]:
            samples = scores.resampled(labels, outputs, groups[index], seed, units.subjects)
            if group_name == "time":
                test = time_block_test(examples.labels, examples.layout)
            else:
                test = chance_test(
                    labels, outputs, units.subjects, groups[index], cross_validated, seed
                )
            intervals = {name: scores.interval(values, count) for name, values in samples.items()}
            found = scores.scores(labels, outputs, units.subjects)
            return found | verdict_on(labels, intervals, test, known_p), samples[key]

        model, model_samples = assessed(units.outputs, permutation_p)
        baseline, baseline_samples = assessed(units.baseline, None)
        least, most = scores.interval(model_samples - baseline_samples, count)
        if not model["chance_test"]["above_chance"]:
            least = min(least, 0.0)
        windows = replace(self, unit="window")
        members = cohort.table.groupby("subject").indices
        subjects = {name: windows.scores_of(own) for name, own in members.items()}
        by_unit: dict[str, Any] = {"scored_by": self.unit}
        if self.unit != "window":
            by_unit["window_scores"] = scores.scores(examples.labels, self.outputs)
            for name, verdict in self.verdicts().set_index("subject").to_dict("index").items():
                subjects[name] |= verdict
        return {
            **model,
            "calibration": "subject" if examples.calibrated else "none",
            "simulated": cohort.simulated,
            **by_unit,
            **units._details(),
            **self._other_correlations(groups),
            "resampled": {"unit": group_name, "count": count},
            "baseline": {
                **baseline,
                f"{key}_gain": model[key] - baseline[key],
                f"{key}_gain_interval": [least, most],
            },
            "subjects": subjects,
            "windows": {"used": len(examples.labels), "left_out": cohort.left_out},
            **cohort.fingerprints,
            "versions": versions(),
        }

    def scores_of(self, index: Array) -> dict[str, Any]:
        units, _ = self.scored(index)
        labels = units.cohort.examples.labels
        own, rival = (
            scores.scores(labels, outputs, units.subjects)
            for outputs in (units.outputs, units.baseline)
        )
        compared = [key for key in ("auc", "accuracy", "correlation") if key in rival]
        return {**own, **{f"baseline_{key}": rival[key] for key in compared}, "windows": len(index)}

    def predictions(self, window: float) -> pd.DataFrame:
        table, examples = self.cohort.table, self.cohort.examples
        if examples.continuous:
            columns = target_columns(examples.labels, examples.classes, "label")
            columns |= target_columns(self.outputs, examples.classes)
        else:
            columns = {"label": table["label"], **class_columns(self.outputs, examples.classes)}
        return table[["path", "subject", "onset"]].assign(duration=window, **columns)

    def verdicts(self) -> pd.DataFrame:
        units, _ = self.scored()
        return units.cohort.table[["subject", "label"]].assign(
            **class_columns(units.outputs, units.cohort.examples.classes)
        )

    def files(self) -> dict[str, bytes]:
        return {} if self.unit == "window" else {SUBJECTS: csv_bytes(self.verdicts())}

    def _other_correlations(self, groups: Array) -> dict[str, float]:
        """Pool all windows: as they are, and with each held-out group's mean taken away."""
        labels = self.cohort.examples.labels
        if not self.cohort.examples.continuous:
            return {}
        true, said = (
            (table - table.groupby(groups).transform("mean")).to_numpy()
            for table in map(pd.DataFrame, (labels, self.outputs))
        )
        return {
            "correlation_within": scores.scores(true, said)["correlation"],
            "correlation_pooled": scores.scores(labels, self.outputs)["correlation"],
        }

    def _details(self) -> dict[str, Any]:
        examples = self.cohort.examples
        if not examples.continuous:
            confusion = scores.confusion(examples.labels, self.outputs)
            return {"classes": list(examples.classes), "confusion": confusion.tolist()}
        targets = {}
        for k, name in enumerate(examples.classes):
            true, own, rival = (v[:, [k]] for v in (examples.labels, self.outputs, self.baseline))
            targets[name] = {
                **scores.scores(true, own, self.subjects),
                "rmse": float(np.sqrt(np.square(own - true).mean())),
                "unit": self.cohort.target_units[k],
                "baseline_correlation": scores.scores(true, rival, self.subjects)["correlation"],
            }
        return {"targets": targets}


def above_chance(metrics: dict[str, Any]) -> bool:
    return bool(metrics.get("chance_test", {}).get("above_chance"))


def may_be_above_chance(metrics: dict[str, Any]) -> bool:
    """Whether to look for artefacts, which a study too small for a verdict may also rest on."""
    return above_chance(metrics) or metrics["chance_test"]["suggestive"]


def versions() -> dict[str, str]:
    own = {"cortiscope": cortiscope.__version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _LIBRARIES}
