"""A segmentation of a cohort into states: what they are like, how stable and how distinct.

Format: Results of discovered states
------------------------------------
The files are those of any run. In `predictions.csv`, `prediction` and `p_<state>` are the report's,
with hindsight. `exported` is what the predictor says, and `held_out` is what the predictor of the
window's fold says. `metrics.json` has:

- `stability`: Cohen's kappa between the states and as many found anew in each fold, on its held-out
  part. Sweeps rank by it; it favours few states.
- `agreement`, `labels`: The adjusted Rand index with the labels, over the windows that lie within
  one; and their table.
- `baseline`: Both scores for k-means on each person's centred log band power.
- `predictor`: Its `kappa` with the states and `agreement` with the labels, held out and as
  deployed. `fidelity` is the share of its training windows that get their state.
- `distinct`, `suggested_count`, `counts`: The evidence for the count. 1 means no distinct states.
- `visits_per_state`, `doubt`: How often a recording visits each of its states; and why tight
  clusters do not count as distinct, if so.
- `states`: Each one's `share`, `profile`, `flag`, `visits`, `mean_dwell` and `median_dwell`.
- `transitions`: Counts, from row to column. None crosses a gap.
- `sequences`: Of three or four visits. `p_value` is against visits in any order, and
  `p_value_by_chain` against the transitions. Each is from 199 surrogates, and allows for all
  sequences.

`cortiscope evaluate` scores the predictor like any other if the manifest's labels are among its
states' names. Otherwise it reports the states' course and agreement, and as `stability` their kappa
with states found afresh in those recordings.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from cortiscope.io.wording import joined
from cortiscope.predictor.artefact_checks import CLEAR
from cortiscope.predictor.card import Card
from cortiscope.predictor.tables import class_columns
from cortiscope.training.artefact_checks import FAR_FROM_EYES, NOT_ON_SCALP, Check
from cortiscope.training.results import Scores, TaskResult
from cortiscope.training.summary import StateOverview
from decoders.decoder import Member
from decoders.explain.flags import Sensors
from decoders.preprocessing import Pipeline
from decoders.states import dynamics, timing
from decoders.states.clustering import Candidates
from decoders.states.profiles import Trait, artefact_in, profiles_of, traits_of
from decoders.statistics import agreement
from decoders.statistics.scores import RANGES, score_interval
from features.arrays import Array
from features.baf.projection import Projection

MIN_STABILITY = 0.4
_MAX_SEQUENCES = 10
_MAX_TRAITS = 3
_VISITING_SHARE = 0.01
# Drift passes through each cluster about once. In simulations it seldom gave a recording more than
# 1.5 visits to each of its states, and true states seldom gave it fewer.
_MAX_VISITS_OF_DRIFT = 1.5
# With fewer people, or less agreement, recordings fall in with their labels by chance too often.
_MIN_LABELLED = 4
_MIN_AGREEMENT = 0.6


class Segmentation(NamedTuple):
    path: Array
    """Each window's state."""
    replicate: Array
    """The same, by states that were found in other data; -1 if they could not be."""


class CountChoice(NamedTuple):
    """How training chose the number of states."""

    candidates: Candidates
    points: Array
    """(windows, directions): where the windows were clustered."""
    count_from: str
    """`user` or `data`."""

    @property
    def suggested(self) -> int:
        return self.candidates.best if self.candidates.distinct.any() else 1


class State(NamedTuple):
    share: float
    visits: int
    mean_dwell: float
    median_dwell: float
    subjects: int
    """How many spend a notable share of their time in it."""
    found_again: float
    profile: list[str]
    """What sets it apart, in words."""
    flag: str | None


class PredictorScores(NamedTuple):
    """The predictor as it is deployed: causal, and calibrated only if the run says so."""

    kappa: float
    """Against the states, out of fold."""
    kappa_interval: list[float]
    fidelity: float
    """The share of its training windows to which it gives their state."""
    agreement: float | None
    """With the manifest's labels, out of fold."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StateResult(TaskResult):
    """The states are its cohort's classes."""

    task = "states"

    pipeline: Pipeline
    bafs: Member
    """Gives the BAFs that were clustered, less each person's mean."""
    sensors: Sensors
    probabilities: Array
    labels: Array
    """The manifest's, for each window. They may be empty."""
    segmentation: Segmentation
    baseline_segmentation: Segmentation
    """By k-means on band power."""
    tight: bool
    """Whether the clusters were tighter than chance in training."""
    choice: CountChoice | None = None
    """None in an evaluation, as are the next two."""
    held_out: Array | None = None
    """Each window's state by the predictor of its fold; -1 if there is none."""
    exported: Array | None = None
    """The same by the final predictor."""

    @property
    def projection(self) -> Projection:
        return cast(Projection, self.bafs.extractor)

    @cached_property
    def model(self) -> Scores:
        return self._scores(self.segmentation)

    @cached_property
    def baseline(self) -> Scores:
        return self._scores(self.baseline_segmentation)

    @property
    def flags(self) -> list[str]:
        return list(dict.fromkeys(state.flag for state in self.states.values() if state.flag))

    @property
    def checks(self) -> dict[str, Check]:
        return {
            "eyes": Check(CLEAR) if self.sensors.by_eyes.any() else FAR_FROM_EYES,
            "muscle": Check(CLEAR) if self.sensors.scalp else NOT_ON_SCALP,
        }

    @property
    def doubt(self) -> str | None:
        """Why tight clusters do not count as distinct states: they must recur and be stable."""
        if not (self.tight and self.cross_validated):
            return None
        labelled = (
            len(self.subject_windows) >= _MIN_LABELLED
            and self.model.values.get("agreement", 0.0) >= _MIN_AGREEMENT
        )
        if self.visits_per_state <= _MAX_VISITS_OF_DRIFT and not labelled:
            return "recordings seldom return to one, as with drift or a change of electrodes"
        if self.model.values["stability"] < MIN_STABILITY:
            return "other training data gives different ones"
        return None

    @property
    def overview(self) -> StateOverview:
        return StateOverview(
            shares={name: state.share for name, state in self.states.items()},
            flags={name: state.flag for name, state in self.states.items() if state.flag},
            distinct=self.tight and not self.doubt,
            doubt=self.doubt,
            count_from=self.choice.count_from if self.choice else None,
        )

    @cached_property
    def visits(self) -> dynamics.Visits:
        lengths = timing.unbroken(self.cohort.examples.metadata, self.pipeline.hop)
        return dynamics.visits_of(self.segmentation.path, lengths)

    @property
    def transitions(self) -> Array:
        return self.visits.transitions(len(self.names))

    @cached_property
    def sequences(self) -> list[dynamics.StateSequence]:
        return dynamics.recurring(self.visits, len(self.names), self.seed)[:_MAX_SEQUENCES]

    @cached_property
    def profiles(self) -> Array:
        examples, count = self.cohort.examples, len(self.names)
        return profiles_of(self.bafs, examples, self.segmentation.path, count)

    @cached_property
    def states(self) -> dict[str, State]:
        visits, hop, (path, replicate) = self.visits, self.pipeline.hop, self.segmentation
        people = self._windows_by(self.cohort.examples.metadata.subject)
        visiting = (people >= _VISITING_SHARE * people.sum(axis=1, keepdims=True)).sum(axis=0)
        mean_dwells = hop * visits.mean_windows(len(self.names))
        states = {}
        for number, name in enumerate(self.names):
            dwells = hop * visits.windows[visits.state == number]
            inside = path == number
            traits = traits_of(self.profiles[number], self.projection.bands)
            tested = inside.any() and replicate.min() >= 0
            states[name] = State(
                share=float(inside.mean()),
                visits=len(dwells),
                mean_dwell=float(mean_dwells[number]),
                median_dwell=float(np.median(dwells)) if len(dwells) else np.nan,
                subjects=int(visiting[number]),
                found_again=float((replicate[inside] == number).mean()) if tested else np.nan,
                profile=[self._in_words(trait) for trait in traits[:_MAX_TRAITS]],
                flag=artefact_in(traits, self.sensors),
            )
        return states

    @property
    def subject_shares(self) -> dict[str, list[float]]:
        """Each subject's share of time in each state."""
        path, count = self.segmentation.path, len(self.names)
        return {
            name: (np.bincount(path[index], minlength=count) / len(index)).tolist()
            for name, index in self.subject_windows.items()
        }

    @property
    def recording_share(self) -> float:
        """The share of windows that are in their recording's commonest state."""
        table = self._windows_by(self.cohort.examples.metadata.recording)
        return float(table.max(axis=1).sum() / table.sum())

    @property
    def visits_per_state(self) -> float:
        """How often, on average, a recording visits a state that it has. Gaps end no visit."""
        recording = self.cohort.examples.metadata.recording
        order = np.lexsort([self.cohort.table["onset"], recording])
        changes = np.diff([recording[order], self.segmentation.path[order]]).any(axis=0).sum()
        return float((changes + 1) / np.count_nonzero(self._windows_by(recording)))

    @cached_property
    def label_table(self) -> dict[str, list[int]]:
        """Each label's windows in each state. It is empty unless there are two labels or more."""
        names = self._coded_labels[1].tolist()
        if len(names) < 2:
            return {}
        return dict(zip(names, self._against_labels(self.segmentation.path).tolist(), strict=True))

    @cached_property
    def predictor_scores(self) -> PredictorScores | None:
        if self.held_out is None or self.exported is None:
            return None
        kappa = self._scores(Segmentation(self.segmentation.path, self.held_out))
        with_labels = None
        if self.label_table and self.held_out.min() >= 0:
            with_labels = float(agreement.adjusted_rand(self._against_labels(self.held_out)))
        fidelity = float((self.exported == self.segmentation.path).mean())
        return PredictorScores(
            kappa.values["stability"], kappa.intervals["stability"], fidelity, with_labels
        )

    def scores_of(self, index: Array) -> dict[str, float]:
        path, replicate = (states[index] for states in self.segmentation)
        stability = np.nan
        if replicate.min() >= 0:
            table = agreement.table_of(path, replicate, (len(self.names), len(self.names)))
            stability = float(agreement.kappa(table))
        return {"stability": stability, "windows": len(index)}

    def predictions(self, window: float) -> pd.DataFrame:
        table = self.cohort.table[["path", "subject", "onset"]].assign(
            duration=window, label=self.labels, **class_columns(self.probabilities, self.names)
        )
        if self.held_out is None:
            return table
        names = np.array([*self.names, None], dtype=object)
        if self.exported is not None:
            table = table.assign(exported=names[self.exported])
        return table.assign(held_out=names[self.held_out])

    def on_card(self, card: Card) -> Card:
        assert self.predictor_scores is not None
        stability, kappa = self.model.values["stability"], self.predictor_scores.kappa
        return replace(
            card,
            scores={"stability": stability, "kappa": kappa},
            discovered=True,
            distinct=self.overview.distinct,
        )

    def metrics(self) -> dict[str, Any]:
        metrics: dict[str, Any] = super().metrics() | {
            "classes": self.names,
            "states": {name: state._asdict() for name, state in self.states.items()},
            "flags": self.flags,
            "distinct": self.overview.distinct,
            "transitions": self.transitions.tolist(),
            "sequences": [
                sequence._asdict() | {"states": [self.names[state] for state in sequence.states]}
                for sequence in self.sequences
            ],
            "recording_share": self.recording_share,
            "visits_per_state": self.visits_per_state,
        }
        for name, shares in self.subject_shares.items():
            metrics["subjects"][name]["shares"] = shares
        if choice := self.choice:
            candidates = {
                "count": choice.candidates.counts,
                "gap": choice.candidates.gaps,
                "chance": choice.candidates.chance,
                "shared": choice.candidates.shared,
                "silhouette": choice.candidates.silhouettes,
            }
            metrics["counts"] = pd.DataFrame(candidates).to_dict("records")
            metrics["suggested_count"] = choice.suggested
            metrics |= {"count_from": choice.count_from, "doubt": self.doubt}
        if self.predictor_scores:
            pairs = self.predictor_scores._asdict().items()
            metrics["predictor"] = {key: value for key, value in pairs if value is not None}
        if self.label_table:
            table = list(self.label_table.values())
            metrics["labels"] = {
                "names": list(self.label_table),
                "table": table,
                "matched_accuracy": agreement.matched_accuracy(np.array(table)),
            }
        return metrics

    @cached_property
    def _coded_labels(self) -> tuple[Array, Array, Array]:
        """The labelled windows, the labels that there are, and each such window's number."""
        labelled = np.flatnonzero(self.labels != "")
        codes, names = pd.factorize(self.labels[labelled], sort=True)
        return labelled, names, codes

    def _scores(self, segmentation: Segmentation) -> Scores:
        (labelled, names, codes), count = self._coded_labels, len(self.names)
        values = {"stability": np.nan}
        intervals = {"stability": [np.nan, np.nan]}
        tables = {}
        if segmentation.replicate.min() >= 0:
            tables["stability"] = agreement.tables_by(
                self.split.groups, *segmentation, (count, count)
            )
        if len(names) > 1:
            groups, path = self.split.groups[labelled], segmentation.path[labelled]
            tables["agreement"] = agreement.tables_by(groups, codes, path, (len(names), count))
        for key, by_group in tables.items():
            score = agreement.kappa if key == "stability" else agreement.adjusted_rand
            values[key] = float(score(by_group.sum(axis=0)))
            intervals[key] = [np.nan, np.nan]
            if len(by_group) > 1:
                samples = score(agreement.resampled(by_group, self.seed))
                intervals[key] = score_interval(samples, len(by_group), RANGES["kappa"])
        return Scores(values, intervals)

    def _against_labels(self, path: Array) -> Array:
        labelled, names, codes = self._coded_labels
        return agreement.table_of(codes, path[labelled], (len(names), len(self.names)))

    def _windows_by(self, groups: Array) -> Array:
        """Count the windows of each state, as (groups, states)."""
        codes = np.unique(groups, return_inverse=True)[1]
        return agreement.table_of(codes, self.segmentation.path, (codes.max() + 1, len(self.names)))

    def _in_words(self, trait: Trait) -> str:
        where = joined((self.pipeline.inputs[index] for index in trait.channels), most=24)
        amount = "more" if trait.size > 0 else "less"
        return f"{amount} {trait.band} near {trait.hz:.0f} Hz at {where} ({trait.size:+.1f} SD)"
