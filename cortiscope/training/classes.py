"""The task of telling classes apart."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cortiscope.io.wording import joined
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.suitability import one_state_calibrations
from cortiscope.studies.data import Data
from cortiscope.studies.grid import with_cached_features
from cortiscope.studies.splitting import check_calibration
from cortiscope.studies.study import Study
from cortiscope.studies.subjects import mixed_labels
from cortiscope.training.class_results import ClassResult, Smoothing, positive_class
from cortiscope.training.config import EvaluateConfig, TrainConfig
from cortiscope.training.episode_marks import episodic_classes, marked_recordings
from cortiscope.training.labels import LabelTask, evaluation_fields
from cortiscope.training.probability_results import Mapped
from cortiscope.training.results import mean_scores
from cortiscope.training.task import Validation
from decoders.chain import Fit, Model
from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.folds import Split, has_one_label
from decoders.inference import decode
from decoders.smoothing import MarkovSmoother, changes_in
from decoders.statistics.scores import scores
from features.arrays import Array
from features.errors import InputError, warn
from features.statistics import ALPHA

_NOTABLE_LOSS = 0.02
"""Of balanced accuracy, by smoothing."""


class ClassTask(LabelTask[ClassResult]):
    def __init__(self, config: TrainConfig, model: Model, data: Data, study: Study) -> None:
        super().__init__(config, model, data, study)
        scored = self.cohort.table["label"].iloc[self.split.scored]
        if self._positive and self._positive not in set(scored):
            raise InputError(
                f"In {study.name}, no fold can hold out {self._positive!r}, so it cannot be the "
                "positive class. Add subjects or sessions that have it."
            )
        self._plan_episodes()

    def with_final_decoder(self, validation: Validation, decoder: Decoder) -> Validation:
        if decoder.smoother is None:
            return validation
        if self.config.dwell is None:
            _warn_of_assumed_dwell(decoder.smoother, self.cohort.examples)
        assert isinstance(validation.scored, ClassResult)
        return validation._replace(scored=_with_smoothing(validation.scored, decoder.smoother))

    def _output_names(self) -> list[str]:
        classes = sorted({event.label for row in self.study.rows for event in row.events})
        self._positive = positive_class(self.config.positive, classes)
        return classes

    def _plan_episodes(self) -> None:
        """With `refit=false` the model is the same, but scores by event cost further fits, and are
        given only if they are asked for."""
        config = self.config
        recordings = marked_recordings(self.study.rows, self.pipeline.window)
        if not (classes := episodic_classes(recordings, config.episodes, self._positive)):
            return
        # `episodes=true` asks for scores, and changes no model.
        rare = episodic_classes(recordings, None, self._positive) if config.episodes else classes
        examples = replace(self.cohort.examples, has_episodes=bool(rare))
        self.cohort = replace(self.cohort, examples=examples)
        if config.refit is False and (config.test or not config.episodes):
            return
        if self.split.held_out == "time":
            problem = (
                "Folds that are blocks of time cut through the episodes, so there are no scores by "
                "event, and no threshold is chosen. Give each recording a session of its own."
            )
            if config.episodes:
                raise InputError(problem)
            return warn(problem)
        assert examples.grid is not None
        examples = replace(examples, grid=with_cached_features(examples.grid))
        self.episodic_classes = classes
        self.cohort = replace(self.cohort, examples=examples)

    def _validate(self, fit: Fit, fit_baseline: Fit) -> Validation:
        validation = super()._validate(fit, fit_baseline)
        assert isinstance(validation.scored, ClassResult)
        scored = replace(validation.scored, unsmoothed=validation.unsmoothed)
        return validation._replace(scored=scored)

    def _result(
        self, labels: Array, split: Split, outputs: Array, baseline_outputs: Array
    ) -> ClassResult:
        subjects = self.cohort.examples.metadata.subject
        trained_only = labels[~np.isin(subjects, subjects[split.scored])]
        return ClassResult(
            **self._result_fields(labels, split),
            outputs=outputs,
            baseline_outputs=baseline_outputs,
            positive=self._positive,
        ).with_held_out_maps(np.bincount(trained_only, minlength=outputs.shape[1]))

    def _shuffles(self, result: ClassResult) -> Iterator[tuple[Array, Split]]:
        examples, count = self.cohort.examples, self.config.permutations
        unchanged = 0
        for labels, split in super()._shuffles(result):
            # The classes may only have swapped their names.
            pairs = np.unique([labels, examples.labels], axis=1)
            unchanged += pairs.shape[1] == len(examples.classes)
            yield labels, split
        if unchanged > ALPHA * count:
            warn(
                f"{unchanged} of {count} shuffles left the classes as they were: with so few "
                "subjects or stretches, the permutation test cannot give a small p."
            )

    def _shuffles_between_people(self, result: ClassResult) -> bool:
        examples = self.cohort.examples
        one_each = has_one_label(examples.metadata.subject, examples.labels).all()
        return self.split.by in ("subject", "group") and bool(one_each)


def evaluate_classes(predictor: Predictor, study: Study, config: EvaluateConfig) -> ClassResult:
    card = predictor.card
    positive = positive_class(config.positive or card.positive, predictor.classes)
    fields = evaluation_fields(predictor, study, config)
    cohort, unit = fields["cohort"], card.scored_by
    study.refuse([*one_state_calibrations(predictor, cohort)])
    check_calibration(study.name, cohort)
    if any(mixed_labels(study, unit)):
        warn(f"Some {unit}s have more than one label, so windows are scored, and not {unit}s.")
        unit = "window"
    decoded = decode(predictor.decoder, cohort.examples)
    baseline = decode(predictor.baseline, cohort.baseline_examples).outputs
    result = ClassResult(
        **fields,
        scored_by=unit,
        outputs=decoded.outputs,
        unsmoothed=decoded.unsmoothed,
        baseline_outputs=baseline,
        mapped=(
            Mapped.by(predictor.decoder, decoded.outputs),
            Mapped.by(predictor.baseline, baseline),
        ),
        positive=positive,
        ranked_by=card.headline,
    )
    return _with_smoothing(result, predictor.smoother) if predictor.smoother else result


def _with_smoothing(result: ClassResult, smoother: MarkovSmoother) -> ClassResult:
    """Add what the smoothing did, and warn where its scores mislead."""
    units = (
        replace(repeat, outputs=repeat.unsmoothed).units
        for repeat in result.repeats
        if repeat.unsmoothed is not None
    )
    plain = mean_scores([scores(each.labels, each.outputs) for each in units])
    smooth = result.model.values
    if smooth["balanced_accuracy"] < plain["balanced_accuracy"] - _NOTABLE_LOSS:
        warn(
            f"Smoothing lowers the balanced accuracy from {plain['balanced_accuracy']:.2f} to "
            f"{smooth['balanced_accuracy']:.2f}. The states may be too brief: train without it."
        )
    changes = int(changes_in(result.cohort.examples, smoother.hop).counts.sum())
    if not changes:
        warn(
            "No recording changes its label, so smoothing can only help here. Its scores are "
            "optimistic: they leave out how late it follows a change.",
            gravity="grave",
        )
    dwell = dict(zip(result.names, smoother.dwell.tolist(), strict=True))
    return replace(
        result, smoothing=Smoothing(plain, changes, dwell, smoother.transitions.tolist())
    )


def _warn_of_assumed_dwell(smoother: MarkovSmoother, examples: Examples) -> None:
    endless = np.flatnonzero(changes_in(examples, smoother.hop).counts.sum(axis=1) == 0)
    if len(endless):
        names = joined((examples.classes[label] for label in endless), "or", 8)
        warn(
            f"No recording shows an end of {names}, so the smoothing assumes visits of "
            f"{smoother.dwell[endless[0]]:.3g} s. To set their length, pass dwell=SECONDS."
        )
