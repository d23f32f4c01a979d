"""What a task supplies to a training run, and the set-up that all tasks share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

from cortiscope.io.progress import track
from cortiscope.predictor.card import default_purpose
from cortiscope.predictor.predictor import Predictor
from cortiscope.sources.decoding import with_source_inputs
from cortiscope.studies import checks, planning
from cortiscope.studies.cohort import Cohort, cut
from cortiscope.studies.data import BidsData, Data
from cortiscope.studies.protocols import personal_split, with_personal_models
from cortiscope.studies.sessions import session_order
from cortiscope.studies.splitting import outer_split, with_training_subjects
from cortiscope.studies.study import Study
from cortiscope.studies.subjects import subject_groups
from cortiscope.training.config import TrainConfig
from cortiscope.training.results import TaskResult
from cortiscope.training.transfer import Transfer, plan_transfer
from decoders.chain import Fit, Model
from decoders.cleaning import removals
from decoders.decisions import Spotter
from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.folds import NEW_SESSIONS, NEW_SUBJECTS, Fold, Split
from decoders.presets import BandPowerModel
from decoders.validation import OutOfFold, cross_validate
from features.arrays import Array
from features.errors import InputError, silenced_warnings, warn


class Validation(NamedTuple):
    scored: TaskResult
    decoders: Sequence[Decoder] = ()
    """One for each fold, if they were fitted to the same labels as the final decoder."""
    unsmoothed: Array | None = None
    """For each scored example. A predictor keeps how much they vary within a typical person."""


class Task(ABC):
    """A study, cut into examples and folds for one kind of label.

    A subclass reads the study and lists its faults, calls this constructor, and then sets `cohort`
    and `split`.
    """

    cohort: Cohort
    split: Split
    """The folds of the first repeat."""
    decision: Spotter | None = None
    """The last step of the predictor's decoders."""
    transfer: Transfer | None = None
    episodic_classes: Sequence[str] = ()
    """The classes that are also scored event by event."""
    baseline: Model = BandPowerModel()
    """What the model is compared with."""
    measures_electrode_cost = True
    """Whether the card says what a lost electrode costs the score."""

    def __init__(
        self, config: TrainConfig, model: Model, data: Data, study: Study, faults: Iterable[str]
    ) -> None:
        study.refuse([*planning.channel_faults(study, data), *faults, *checks.reused_signal(study)])
        self.config, self.model = config, model
        protocol = config.split.protocol
        if init_from := config.trainer.init_from:
            self.transfer, study = plan_transfer(init_from, study, data, protocol == NEW_SUBJECTS)
            data = self.transfer.with_channels(data, study)
        self.study = self._usable_part(with_personal_models(study, protocol))
        # Relatives matter only to a model that is trained on some people and tested on others.
        group = config.split.group if protocol == NEW_SUBJECTS else None
        self._group_column, self.groups = subject_groups(self.study, group)
        self._session_order = {}
        if protocol == NEW_SESSIONS:
            by_hand = not isinstance(data, BidsData)
            self._session_order = session_order(self.study, config.split.session_order, by_hand)
        self.cleaning = removals(config.clean)
        pipeline = planning.plan_pipeline(self.study, data, model, self.cleaning)
        self.pipeline = with_source_inputs(self.study, data, pipeline)
        self.baseline_sampling = planning.plan_baseline(self.study, data, pipeline, self.baseline)

    def validate(self, fit: Fit, fit_baseline: Fit) -> Validation:
        """Fit anew in each fold of each repeat, and score what the folds hold out."""
        further = self._further_repeats
        first = self._validate(fit, fit_baseline)
        scored = replace(
            first.scored,
            further_repeats=[task._validate(fit, fit_baseline).scored for task in further],
            training_subjects=self.config.split.training_subjects,
            trained_only=sorted(
                set(self.cohort.table["subject"]) - {*first.scored.subject_windows}
            ),
            session_order=self._session_order,
        )
        return first._replace(scored=scored)

    @abstractmethod
    def _validate(self, fit: Fit, fit_baseline: Fit) -> Validation:
        """Cross-validate on the folds of `split` alone."""

    @property
    def splits(self) -> list[Split]:
        """The folds of each repeat."""
        return [task.split for task in (self, *self._further_repeats)]

    def with_final_decoder(self, validation: Validation, decoder: Decoder) -> Validation:
        """Add what can be said only of the decoder that was refitted to all the examples."""
        return validation

    def finished(self, predictor: Predictor) -> Predictor:
        """Add to the predictor what only this task's predictors have."""
        return predictor

    @property
    def scored_by(self) -> str:
        return "window"

    @property
    def target_mean(self) -> float | None:
        """If each person or row has a number, their mean, which is the best constant guess."""
        return None

    @property
    def baseline_examples(self) -> Examples:
        return self.cohort.baseline_examples

    @property
    def fingerprint(self) -> str:
        """Of all that a network is trained on. Its checkpoints are good for nothing else."""
        return self.cohort.fingerprint

    @property
    def purpose(self) -> str:
        """For the card of a predictor that is given none."""
        return default_purpose(self.cohort.examples.classes, self.cohort.examples.continuous)

    @property
    def group_column(self) -> str | None:
        return self._group_column if self.split.by == "group" else None

    def _usable_part(self, study: Study) -> Study:
        """Leave out the rows that have no fault, but that this run cannot use."""
        return study

    def _cut(self, names: Sequence[str]) -> Cohort:
        calibrated = self.config.calibration == "subject"
        return cut(
            self.study,
            self.pipeline,
            names,
            calibrated,
            self.groups,
            baseline=self.baseline_sampling,
        )

    @cached_property
    def _further_repeats(self) -> list[Self]:
        """The same task with the folds of the next seeds, and with no permutation test."""
        config = self.config
        tasks = []
        for number in range(1, config.split.repeats):
            tasks.append(task := copy.copy(self))
            settings = replace(config.split, seed=(config.split_seed + number) % 2**32, repeats=1)
            task.config = replace(config, split=settings, permutations=0)
            task.split = task._split(self.cohort)
        if tasks and all(
            _training_sets(task.split) == _training_sets(self.split) for task in tasks
        ):
            warn(
                "split.repeats adds nothing here: every repeat has the same folds, as when each "
                "holds out one subject, session or block of time. So the repeats' SD is 0.",
                gravity="minor",
            )
        return tasks

    def _split(self, cohort: Cohort) -> Split:
        name, settings, seed = self.study.name, self.config.split, self.config.split_seed
        if settings.protocol != NEW_SUBJECTS:
            order = self._session_order
            return personal_split(name, cohort, settings.protocol, order, settings.folds, seed)
        outer = self._split_between_subjects(cohort)
        return with_training_subjects(name, cohort, outer, settings.training_subjects, seed)

    def _split_between_subjects(self, cohort: Cohort) -> Split:
        return outer_split(self.study.name, cohort, self.config.split.folds, self.config.split_seed)

    def _split_for(self, shuffled: Array) -> Split:
        """Deal the folds for shuffled labels, just as they were dealt for the true ones."""
        cohort = replace(self.cohort, examples=replace(self.cohort.examples, labels=shuffled))
        try:
            with silenced_warnings():
                return self._split(cohort)
        except InputError as error:
            raise InputError(
                "There are too few labelled stretches for a permutation test. Use permutations=0."
            ) from error

    def _cross_validate(self, fit: Fit, examples: Examples, folds: Iterable[Fold]) -> OutOfFold:
        new_day = self.split.protocol == NEW_SESSIONS
        return cross_validate(fit, examples, folds, self.config.seed, new_day)

    def _out_of_fold(self, fit: Fit) -> OutOfFold:
        folds = track(self.split.folds, "Cross-validating", len(self.split.folds))
        held_out = self._cross_validate(fit, self.cohort.examples, folds)
        # A user's head may give logits, which would otherwise be scored without any error.
        outputs = held_out.unsmoothed
        if not self.cohort.examples.continuous and (
            (outputs < 0).any() or (abs(outputs.sum(axis=1) - 1) > 0.01).any()
        ):
            raise InputError("The model's head must give probabilities that sum to 1. Correct it.")
        return held_out

    def _baseline_outputs(self, fit_baseline: Fit) -> Array:
        folds = self._baseline_folds()
        tracked = track(folds, "Cross-validating the baseline", len(folds))
        return self._cross_validate(fit_baseline, self.baseline_examples, tracked).outputs

    def _baseline_folds(self) -> list[Fold]:
        """The same windows are held out, with a margin for the baseline's own filters."""
        return self._split(replace(self.cohort, examples=self.baseline_examples)).folds

    def _outputs_with(self, fit: Fit, shuffled: Array, folds: Sequence[Fold]) -> Array:
        """Cross-validate again, tuning included, on shuffled labels."""
        examples = self.cohort.examples
        examples = replace(
            examples, labels=shuffled, windows=examples.windows.without_cache_writes()
        )
        return self._cross_validate(fit, examples, folds).outputs


def cut_for(
    predictor: Predictor,
    study: Study,
    names: Sequence[str],
    groups: Mapping[str, str] | None = None,
) -> Cohort:
    """Cut a study as a predictor's own was cut. `names` are of the classes or targets."""
    return cut(
        study,
        predictor.pipeline,
        names,
        predictor.calibration == "subject",
        groups,
        baseline=predictor.baseline_sampling,
        repair=predictor.repair,
    )


def _training_sets(split: Split) -> set[bytes]:
    return {fold.train.tobytes() for fold in split.folds}
