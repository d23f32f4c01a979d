"""A division of a cohort into states, as `metrics.json` and `predictions.csv`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.wording import listed
from cortiscope.predictor.tables import class_columns
from cortiscope.studies.cohort import Cohort
from cortiscope.training.results import versions
from decoders.explain.flags import Sensors
from decoders.folds import Split
from decoders.preprocessing import Pipeline
from decoders.states import dynamics, timing
from decoders.states.discovery import Found
from decoders.states.profiles import Trait, artefact_in, profiles_of, traits_of
from decoders.statistics import agreement
from decoders.statistics.scores import interval
from features.arrays import Array
from features.baf.projection import Projection

_MOST_SEQUENCES, _MOST_TRAITS, _VISITING_SHARE = 10, 3, 0.01


class Division(NamedTuple):
    path: Array
    """Each window's state."""
    again: Array
    """The same, by states that were found in other data; -1 if they could not be."""


@dataclass(frozen=True, eq=False)
class StateResults:
    cohort: Cohort
    """With the states as its classes."""
    pipeline: Pipeline
    projection: Projection
    sensors: Sensors
    found: Found | None
    """None if the states come from a finished predictor."""
    probabilities: Array
    labels: Array
    """The manifest's, for each window. They may be empty."""
    own: Division
    rival: Division
    """By k-means on band power."""
    predicted: Division | None = None
    """By the new predictor, and by those of the folds."""

    @property
    def names(self) -> list[str]:
        return list(self.cohort.examples.classes)

    @cached_property
    def visits(self) -> dynamics.Visits:
        lengths = timing.unbroken(self.cohort.examples.layout, self.pipeline.hop)
        return dynamics.visits_of(self.own.path, lengths)

    @cached_property
    def profiles(self) -> Array:
        examples, count = self.cohort.examples, len(self.names)
        return profiles_of(self.projection, examples, self.own.path, count)

    def named(self, path: Array) -> Array:
        return np.array([*self.names, None], dtype=object)[path]

    def predictions(self) -> pd.DataFrame:
        return self.cohort.table[["path", "subject", "onset"]].assign(
            duration=self.pipeline.window,
            label=self.labels,
            **class_columns(self.probabilities, self.names),
        )

    def metrics(self, groups: Array, group_name: str, seed: int) -> dict[str, Any]:
        """`groups` are the independent units that the intervals resample."""
        cohort, count, states = self.cohort, len(self.names), self._states()
        sequences = dynamics.recurring(self.visits, count, seed)[:_MOST_SEQUENCES]
        found = {
            **self._scores(self.own, groups, seed),
            "calibration": "subject" if cohort.examples.calibrated else "none",
            "simulated": cohort.simulated,
            "scored_by": "window",
            "classes": self.names,
            "states": states,
            "flags": list(dict.fromkeys(own["flag"] for own in states.values() if own["flag"])),
            **self._counts(),
            "transitions": self.visits.transitions(count).tolist(),
            "sequences": [
                own._asdict() | {"states": [self.names[k] for k in own.states]} for own in sequences
            ],
            "recording_share": self._recording_share(),
            "visits_per_state": self._visits_per_state(),
            "resampled": {"unit": group_name, "count": len(np.unique(groups))},
            "baseline": self._scores(self.rival, groups, seed),
            "subjects": self._subjects(),
            "windows": {"used": len(self.labels), "left_out": cohort.left_out},
            **cohort.fingerprints,
            "versions": versions(),
        }
        if self.predicted:
            found["predictor"] = self._predictor(self.predicted, groups, seed)
        return found | ({"labels": self._labels()} if "agreement" in found else {})

    def fold_metrics(self, outer: Split) -> dict[str, Any]:
        names = self.cohort.table["subject"]
        folds = [
            {
                "fold": number,
                "stability": self._stability(test),
                "windows": len(test),
                "training_windows": len(train),
                "subjects": sorted(set(names.iloc[test])),
            }
            for number, (train, test) in enumerate(outer.folds)
        ]
        return {"split_by": outer.by, "folds": folds}

    @cached_property
    def _truth(self) -> tuple[Array, Array, Array]:
        """The labelled windows, the labels that there are, and each such window's."""
        known = np.flatnonzero(self.labels != "")
        codes, names = pd.factorize(self.labels[known], sort=True)
        return known, names, codes

    def _scores(self, division: Division, groups: Array, seed: int) -> dict[str, Any]:
        (known, names, codes), count = self._truth, len(self.names)
        found: dict[str, Any] = {"stability": np.nan}
        intervals, tables = {"stability": [np.nan, np.nan]}, {}
        if division.again.min() >= 0:
            tables["stability"] = agreement.tables_by(groups, *division, (count, count))
        if len(names) > 1:
            path, shape = division.path[known], (len(names), count)
            tables["agreement"] = agreement.tables_by(groups[known], codes, path, shape)
        for key, own in tables.items():
            score = agreement.kappa if key == "stability" else agreement.adjusted_rand
            found[key], intervals[key] = float(score(own.sum(axis=0))), [np.nan, np.nan]
            if len(own) > 1:
                intervals[key] = interval(score(agreement.resampled(own, seed)), len(own))
        return found | {"intervals": intervals}

    def _predictor(self, own: Division, groups: Array, seed: int) -> dict[str, Any]:
        """Score it as it is deployed: causal, and calibrated only if the run says so."""
        scores = self._scores(Division(self.own.path, own.again), groups, seed)
        found = {"kappa": scores["stability"], "kappa_interval": scores["intervals"]["stability"]}
        found["fidelity"] = float((own.path == self.own.path).mean())
        if "agreement" in scores and own.again.min() >= 0:
            found["agreement"] = float(agreement.adjusted_rand(self._against_labels(own.again)))
        return found

    def _stability(self, index: Array) -> float:
        path, again = (own[index] for own in self.own)
        if again.min() < 0:
            return np.nan
        return float(agreement.kappa(agreement.table_of(path, again, (len(self.names),) * 2)))

    def _against_labels(self, path: Array) -> Array:
        known, names, codes = self._truth
        return agreement.table_of(codes, path[known], (len(names), len(self.names)))

    def _labels(self) -> dict[str, Any]:
        table = self._against_labels(self.own.path)
        return {
            "names": self._truth[1].tolist(),
            "table": table.tolist(),
            "matched_accuracy": agreement.matched_accuracy(table),
        }

    def _counts(self) -> dict[str, Any]:
        if self.found is None or (own := self.found.candidates) is None:
            return {}
        columns = {"count": own.counts, "gap": own.gaps, "chance": own.chance}
        columns |= {"shared": own.shared, "silhouette": own.silhouettes}
        return {
            "distinct": bool(own.distinct[len(self.names) - 2]),
            "suggested_count": own.best if own.distinct.any() else 1,
            "counts": pd.DataFrame(columns).to_dict("records"),
        }

    def _by(self, groups: Array) -> Array:
        """Count the windows of each state, as (groups, states)."""
        codes = np.unique(groups, return_inverse=True)[1]
        return agreement.table_of(codes, self.own.path, (codes.max() + 1, len(self.names)))

    def _recording_share(self) -> float:
        """Return the share of windows that are in their recording's commonest state."""
        table = self._by(self.cohort.examples.layout.recording)
        return float(table.max(axis=1).sum() / table.sum())

    def _visits_per_state(self) -> float:
        """Return how often, on average, a recording visits a state that it has. Gaps end none."""
        recording = self.cohort.examples.layout.recording
        order = np.lexsort([self.cohort.table["onset"], recording])
        changes = np.diff([recording[order], self.own.path[order]]).any(axis=0).sum()
        return float((changes + 1) / np.count_nonzero(self._by(recording)))

    def _subjects(self) -> dict[str, Any]:
        found = {}
        for name, own in self.cohort.table.groupby("subject").indices.items():
            shares = np.bincount(self.own.path[own], minlength=len(self.names)) / len(own)
            found[name] = {
                "stability": self._stability(own),
                "windows": len(own),
                "shares": shares.tolist(),
            }
        return found

    def _states(self) -> dict[str, Any]:
        visits, hop, (path, again) = self.visits, self.pipeline.hop, self.own
        people = self._by(self.cohort.examples.layout.subject)
        visiting = (people >= _VISITING_SHARE * people.sum(axis=1, keepdims=True)).sum(axis=0)
        means, found = hop * visits.mean_windows(len(self.names)), {}
        for k, name in enumerate(self.names):
            lasts, inside = hop * visits.windows[visits.state == k], path == k
            traits = traits_of(self.profiles[k], self.projection.bands)
            tested = inside.any() and again.min() >= 0
            found[name] = {
                "share": float(inside.mean()),
                "visits": len(lasts),
                "mean_dwell": float(means[k]),
                "median_dwell": float(np.median(lasts)) if len(lasts) else np.nan,
                "subjects": int(visiting[k]),
                "found_again": float((again[inside] == k).mean()) if tested else np.nan,
                "profile": [self._worded(own) for own in traits[:_MOST_TRAITS]],
                "flag": artefact_in(traits, self.sensors),
            }
        return found

    def _worded(self, trait: Trait) -> str:
        where = listed(self.pipeline.inputs[index] for index in trait.channels)
        amount = "more" if trait.size > 0 else "less"
        return f"{amount} {trait.band} near {trait.hz:.0f} Hz at {where} ({trait.size:+.1f} SD)"
