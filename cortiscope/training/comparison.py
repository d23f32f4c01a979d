"""The typed result of a sweep, of a suite or of runs side by side: who is ahead, and how surely."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np

from cortiscope.training.entries import ALL, Entry, Failed, FinishedJob, StudyScores, compared_keys
from cortiscope.training.summary import RunSummary
from decoders.statistics.importance import setting_importances
from decoders.statistics.paired import CROSS_VALIDATED, Difference, PairedSample, mean_difference
from features.arrays import Array
from features.statistics import ALPHA, holm

Kind = Literal["sweep", "suite", "runs"]
MAX_PAIRED_IN_A_SWEEP = 10
_MIN_ENTRIES_FOR_IMPORTANCE = 4


class Confirmation(NamedTuple):
    """The winner's scores on the subjects that were set aside."""

    folder: str
    subjects: list[str]
    run: RunSummary
    winners: int
    """How many different winners were scored on them, as the sweep was extended."""


class ModelPair(NamedTuple):
    study: str
    model: str
    other: str
    difference: Difference
    """The model's score less the other's. Its p is for this pair alone."""
    p: float
    """Corrected by Holm's method for the `pairs` of this study."""
    pairs: int

    @property
    def clear(self) -> bool:
        """Whether the test and the interval both say so. A study of two people can widen the
        interval of all studies far more than it raises their p."""
        return self.p < ALPHA and not self.difference.low <= 0 <= self.difference.high

    @property
    def too_few(self) -> bool:
        """Whether no scores at all could tell the two apart, with so few people."""
        return self.difference.least_p * self.pairs >= ALPHA

    @property
    def people_needed(self) -> int:
        """The fewest with whom a difference could be clear."""
        return math.floor(2 + math.log2(self.pairs / ALPHA))

    def seen_from(self, model: str) -> "ModelPair":
        if model == self.model:
            return self
        value, low, high = self.difference[:3]
        mirrored = self.difference._replace(value=-value, low=-high, high=-low)
        return self._replace(model=self.other, other=self.model, difference=mirrored)


class LearningCurve(NamedTuple):
    study: str
    model: str
    entries: list[Entry]
    """From the fewest training subjects to the most."""
    half: Entry
    """The one that trained on about half as many as the last."""
    gain: Difference
    """Of the last over that one."""


@dataclass(frozen=True, eq=False)
class Comparison:
    kind: Kind
    studies: Sequence[StudyScores]
    failed: Sequence[Failed] = ()
    earlier: Sequence[FinishedJob] = ()
    """Jobs that an earlier version scored in another way, which are not compared with the rest."""
    unfinished: int = 0
    set_aside: bool = False
    confirmed: Confirmation | None = None

    @property
    def jobs(self) -> list[FinishedJob]:
        return [job for study in self.studies for job in study.jobs]

    @property
    def models(self) -> list[str]:
        studies = sorted(self.studies, key=lambda study: -len(study.entries))
        return list(dict.fromkeys(entry.model for study in studies for entry in study.entries))

    @property
    def whole_studies(self) -> list[StudyScores]:
        """Each study once, with as many training subjects as were tried."""
        return list({study.whole: study for study in self.studies}.values())

    @property
    def ranking(self) -> StudyScores | None:
        """The jobs that a sweep ranks: those that scored the most people of its one data set."""
        source = self.studies[0].job.source
        if self.kind != "sweep" or not all(source.same_as(s.job.source) for s in self.studies):
            return None
        return max(self.whole_studies, key=lambda study: len(study.job.run.subjects))

    @property
    def winner(self) -> Entry | None:
        """There is none among data sets, seeds, or numbers of training subjects."""
        ranking = self.ranking
        if ranking and (len(ranking.entries) > 1 or len(self.jobs) == 1 or self.set_aside):
            return ranking.entries[0]
        return None

    @cached_property
    def pairs(self) -> list[ModelPair]:
        """Those of each study, and then those of all studies together."""
        pairs = [pair for study in self.studies for pair in self._pairs(study.name, [study])]
        return pairs + self._pairs(ALL, self.whole_studies)

    def pairs_in(self, study: str) -> list[ModelPair]:
        return [pair for pair in self.pairs if pair.study == study]

    def jobs_of(self, pair: ModelPair) -> list[FinishedJob]:
        """Return the jobs of both models, in the studies in which they are compared."""
        named = [study for study in self.studies if study.name == pair.study]
        entries = ([s.entry(pair.model), s.entry(pair.other)] for s in named or self.whole_studies)
        return [job for one, other in entries if one and other for job in (*one.jobs, *other.jobs)]

    @cached_property
    def curves(self) -> list[LearningCurve]:
        curves = []
        for whole in self.whole_studies:
            steps = [study for study in self.studies if study.whole == whole.whole]
            for last in whole.entries:
                size = last.job.training_subjects
                found = filter(None, (study.entry(last.model) for study in steps))
                if fewer := [entry for entry in found if entry.job.training_subjects < size]:
                    half = min(fewer, key=lambda e: abs(e.job.training_subjects - size / 2))
                    gain = _difference([(last, half)])
                    curves.append(
                        LearningCurve(whole.whole, last.model, [*fewer, last], half, gain)
                    )
        return curves

    @cached_property
    def searched(self) -> dict[str, Array]:
        """The settings in which the ranked entries differ. Each has numbers or names."""
        entries = self.ranking.entries if self.ranking else []
        keys = compared_keys(self.jobs[0])
        columns = {key: [entry.job.settings[key] for entry in entries] for key in keys}
        return {key: _typed(values) for key, values in columns.items() if len(set(values)) > 1}

    @cached_property
    def importances(self) -> dict[str, float]:
        """Each searched setting's share, the largest first. Few entries give none."""
        scores = np.array([entry.score for entry in self.ranking.entries] if self.ranking else [])
        known = np.isfinite(scores)
        if len(self.searched) < 2 or known.sum() < _MIN_ENTRIES_FOR_IMPORTANCE:
            return {}
        columns = [values[known] for values in self.searched.values()]
        shares = setting_importances(columns, scores[known]).tolist()
        return dict(sorted(zip(self.searched, shares, strict=True), key=lambda item: -item[1]))

    def _pairs(self, name: str, studies: Sequence[StudyScores]) -> list[ModelPair]:
        """Only a sweep's best are paired, but p allows for the pairs that were passed over."""
        by_model = [{entry.model: entry for entry in study.entries} for study in studies]
        models = list(by_model[0]) if len(studies) == 1 else self.models
        paired = models[:MAX_PAIRED_IN_A_SWEEP] if self.kind == "sweep" else models
        found = {}
        for model, other in combinations(paired, 2):
            both = [entries for entries in by_model if model in entries and other in entries]
            if both:
                found[model, other] = _difference([(one[model], one[other]) for one in both])
        count = len(found) if len(paired) == len(models) else math.comb(len(models), 2)
        alone = np.array([difference.p for difference in found.values()])
        corrected = holm(alone) if count == len(found) else np.minimum(alone * count, 1)
        return [
            ModelPair(name, *names, difference, float(p), count)
            for (names, difference), p in zip(found.items(), corrected, strict=True)
        ]


def _difference(entries: Sequence[tuple[Entry, Entry]]) -> Difference:
    """Take a pair from each study. The interval ends where two such scores could differ no more."""
    found = mean_difference([_paired(*pair) for pair in entries])
    shares = all(first.job.run.ranked_by in ("auc", "accuracy") for first, _ in entries)
    limit = 1 if shares else 2
    low, high = np.clip([found.low, found.high], -limit, limit).tolist()
    return found._replace(low=low, high=high)


def _paired(first: Entry, second: Entry) -> PairedSample:
    differences = (first.compared - second.compared).dropna()
    job = first.job
    units = [f"{job.source.cohort}/{job.families.get(name, name)}" for name in differences.index]
    factor = CROSS_VALIDATED if job.shares_training or second.job.shares_training else 1.0
    return PairedSample(differences.to_numpy(float), np.array(units), factor)


def _typed(values: list[str]) -> Array:
    try:
        numbers = np.array(values, dtype=float)
    except ValueError:
        return np.array(values)
    return numbers if np.isfinite(numbers).all() else np.array(values)
