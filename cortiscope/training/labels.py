"""What the tasks share whose windows each have a label, and the task of continuous targets."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from cortiscope.io.progress import track
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.suitability import one_state_calibrations
from cortiscope.studies import checks
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.data import Data
from cortiscope.studies.protocols import check_calibrated_sessions
from cortiscope.studies.splitting import check_calibration, without_set_aside, without_single_states
from cortiscope.studies.study import Study
from cortiscope.studies.subjects import find_families, mixed_labels
from cortiscope.training.assessment import MIN_SHUFFLES, Permutation
from cortiscope.training.config import EvaluateConfig, RunConfig, TrainConfig
from cortiscope.training.confounds import search_confounds
from cortiscope.training.label_results import LabelResult
from cortiscope.training.results import evaluation_split
from cortiscope.training.target_results import TargetResult
from cortiscope.training.task import Task, Validation, cut_for
from decoders.chain import Fit, Model
from decoders.folds import NEW_SESSIONS, NEW_SUBJECTS, Split
from decoders.inference import decode
from decoders.statistics.permutation import shuffled_labels, shuffled_within_subjects
from features.arrays import Array
from features.errors import InputError
from features.statistics import p_value

R = TypeVar("R", bound=LabelResult)


class LabelTask(Task, Generic[R]):
    def __init__(self, config: TrainConfig, model: Model, data: Data, study: Study) -> None:
        if config.smoothed and data.has_target:
            raise InputError("smoothing=markov is for classes, and not for a target. Leave it out.")
        study = without_set_aside(study, config.split)
        faults = [
            *checks.too_short(study, data.window),
            *checks.contradictory_events(study, data.window),
            *checks.too_few_classes(study),
            *checks.unlike_targets(study, study.targets),
            *mixed_labels(study, config.score_by),
        ]
        super().__init__(config, model, data, study, faults)
        self.cohort = self._cut(self._output_names())
        self.split = self._split(self.cohort)
        check_calibration(study.name, self.cohort)
        if config.split.protocol == NEW_SESSIONS:
            check_calibrated_sessions(study.name, self.cohort, self.split)
        self._covariates = search_confounds(
            self.study,
            scored_cohort(self.cohort, self.split.scored),
            self.pipeline.channels,
            config.covariates,
            self.group_column,
            config.seed,
        )

    @property
    def scored_by(self) -> str:
        return self.config.score_by

    def _output_names(self) -> list[str]:
        """Name the targets or classes, and check `positive` before any signal is read."""
        _refuse_positive(self.config)
        return list(self.study.targets)

    def _usable_part(self, study: Study) -> Study:
        return without_single_states(study) if self.config.calibration == "subject" else study

    def _validate(self, fit: Fit, fit_baseline: Fit) -> Validation:
        held_out = self._out_of_fold(fit)
        index = self.split.scored
        baseline = self._baseline_outputs(fit_baseline)
        labels = self.cohort.examples.labels
        result = self._result(labels, self.split, held_out.outputs[index], baseline[index])
        if self.config.permutations:
            result = replace(result, permutation=self._permutation(fit, result))
        return Validation(result, held_out.decoders, held_out.unsmoothed[index])

    @abstractmethod
    def _result(self, labels: Array, split: Split, outputs: Array, baseline_outputs: Array) -> R:
        """`labels` are of all the examples, and the outputs of those that `split` holds out."""

    def _result_fields(self, labels: Array, split: Split) -> dict[str, Any]:
        cohort = replace(self.cohort, examples=replace(self.cohort.examples, labels=labels))
        return {
            "cohort": scored_cohort(cohort, split.scored),
            "split": split.scored_part(),
            "group_column": self.group_column,
            "scored_by": self.scored_by,
            "seed": self.config.seed,
            "covariates": self._covariates,
        }

    def _permutation(self, fit: Fit, result: R) -> Permutation:
        """Deal the folds, train and score anew for each shuffle of the labels."""

        def score_of(scored: R) -> float:
            return scored.scores_of(np.arange(len(scored.outputs)))[result.headline.score]

        count = self.config.permutations
        null = []
        for labels, split in track(self._shuffles(result), "Permutation test", count):
            outputs = self._outputs_with(fit, labels, split.folds)[split.scored]
            null.append(score_of(self._result(labels, split, outputs, outputs)))
        decisive = count >= MIN_SHUFFLES and self._shuffles_between_people(result)
        return Permutation(p_value(score_of(result), null), null, decisive)

    def _shuffles(self, result: R) -> Iterator[tuple[Array, Split]]:
        """Yield each example's shuffled label, and the folds for those."""
        labels, metadata = self.cohort.examples.labels, self.cohort.examples.metadata
        rng = np.random.default_rng(self.config.seed)
        for _ in range(self.config.permutations):
            if self.split.protocol == NEW_SUBJECTS:
                shuffled = shuffled_labels(metadata, labels, self.split.exchangeable(metadata), rng)
            else:
                shuffled = shuffled_within_subjects(metadata, labels, rng)
            yield shuffled, self._split_for(shuffled)

    def _shuffles_between_people(self, result: R) -> bool:
        """Only such shuffles give the verdict. Those within people show that the labels mean
        something, but not that it holds for everyone."""
        return False


class TargetTask(LabelTask[TargetResult]):
    def _result(
        self, labels: Array, split: Split, outputs: Array, baseline_outputs: Array
    ) -> TargetResult:
        fields = self._result_fields(labels, split)
        return TargetResult(**fields, outputs=outputs, baseline_outputs=baseline_outputs)


def scored_cohort(cohort: Cohort, index: Array) -> Cohort:
    return cohort if len(index) == len(cohort.table) else cohort.subset(index)


def evaluate_targets(predictor: Predictor, study: Study, config: EvaluateConfig) -> TargetResult:
    fields = evaluation_fields(predictor, study, config)
    cohort = fields["cohort"]
    study.refuse([*one_state_calibrations(predictor, cohort)])
    return TargetResult(
        **fields,
        outputs=decode(predictor.decoder, cohort.examples).outputs,
        baseline_outputs=decode(predictor.baseline, cohort.baseline_examples).outputs,
    )


def evaluation_fields(predictor: Predictor, study: Study, config: EvaluateConfig) -> dict[str, Any]:
    """Cut a study for a predictor, and return the fields that every `LabelResult` of it has."""
    if predictor.targets:
        _refuse_positive(config)
    if predictor.calibration == "subject":
        study = without_single_states(study)
    column, families = find_families(study)
    cohort = cut_for(predictor, study, predictor.classes or predictor.targets, families)
    split = evaluation_split(cohort)
    channels = predictor.pipeline.channels
    group = column if split.by == "group" else None
    return {
        "cohort": cohort,
        "split": split,
        "group_column": group,
        "seed": config.seed,
        "covariates": search_confounds(
            study, cohort, channels, config.covariates, group, config.seed
        ),
    }


def _refuse_positive(config: RunConfig) -> None:
    if config.positive is not None:
        raise InputError(
            "positive names a class, but this run estimates a continuous target. Leave "
            "positive out."
        )
