"""The task of discovering states: find them, look for them again fold by fold, and teach them."""

import hashlib
from dataclasses import replace

import numpy as np

from cortiscope.io.layouts import sensors_of
from cortiscope.io.progress import say, track
from cortiscope.io.wording import joined
from cortiscope.predictor.card import HELD_OUT
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.suitability import one_state_calibrations
from cortiscope.sources.decoding import inputs_of
from cortiscope.studies import checks
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.data import Data
from cortiscope.studies.splitting import without_set_aside
from cortiscope.studies.study import Study
from cortiscope.training.config import EvaluateConfig, States, TrainConfig
from cortiscope.training.results import evaluation_split
from cortiscope.training.state_results import MIN_STABILITY, CountChoice, Segmentation, StateResult
from cortiscope.training.task import Task, Validation, cut_for
from decoders.chain import Fit, Model
from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.inference import decode
from decoders.states.discovery import (
    Discovery,
    TooLittleError,
    bafs_in,
    band_power_states,
    fit_bafs,
)
from decoders.statistics.agreement import matched, partners
from features.arrays import Array
from features.errors import InputError, warn

_MIN_FIDELITY = 0.8
_WHOLE_RECORDINGS = 0.95
"""The share of windows in their recording's commonest state, above which states seldom change."""
_UNTESTED = "There is too little signal to test the states' stability. Add recordings."


class StateTask(Task):
    """Its examples are labelled with the states that all the data gives."""

    def __init__(self, config: TrainConfig, model: Model, data: Data, settings: States) -> None:
        if data.has_target:
            raise InputError(
                "States are discovered without a target. Leave out data.target and data.continuous."
            )
        labelled = data.any_study()
        seed = config.seed
        study = without_set_aside(labelled.unlabelled(), config.split)
        super().__init__(config, model, data, study, checks.too_short(study, data.window))
        cohort = self._cut([""])
        self._labels = labels_of(labelled, self.study, cohort, self.pipeline.window)
        self._sensors = sensors_of(inputs_of(study, self.pipeline), self.pipeline.inputs)

        say("Finding states.")
        hidden = settings.dynamics == "hmm"
        self._discovery = Discovery(self.pipeline.hop, self._sensors.scalp, hidden)
        self._bafs = fit_bafs(model, cohort.examples, seed, self.cleaning)
        try:
            self._states = self._discovery.find(
                self._bafs, cohort.examples, settings.count, settings.most, seed
            )
            count = self._states.posterior.shape[1]
            clusters, _ = band_power_states(cohort.baseline_examples, count, seed)
        except TooLittleError as error:
            raise InputError(f"In {study.name}, {error}") from error
        self._count_from = "user" if settings.count else "data"
        self._clusters = matched(clusters, self._states.path, count)
        self.split = self._split(cohort)
        names = [f"state_{number + 1}" for number in range(count)]
        self.cohort = _with_states(cohort, self._states.path, names)

    @property
    def baseline_examples(self) -> Examples:
        return replace(self.cohort.baseline_examples, labels=self._clusters)

    @property
    def fingerprint(self) -> str:
        states = self._states.path.tobytes()
        return hashlib.sha256(self.cohort.fingerprint.encode() + states).hexdigest()

    def _validate(self, fit: Fit, fit_baseline: Fit) -> Validation:
        states, clusters, held_out = self._find_again(fit)
        candidates = self._states.candidates
        assert candidates is not None
        result = StateResult(
            cohort=self.cohort,
            split=self.split,
            group_column=self.group_column,
            seed=self.config.seed,
            pipeline=self.pipeline,
            bafs=self._bafs,
            sensors=self._sensors,
            probabilities=self._states.posterior,
            labels=self._labels,
            segmentation=Segmentation(self._states.path, states),
            baseline_segmentation=Segmentation(self._clusters, clusters),
            tight=bool(candidates.distinct[len(self.cohort.examples.classes) - 2]),
            choice=CountChoice(candidates, self._states.points, self._count_from),
            held_out=held_out,
        )
        return Validation(result)

    def with_final_decoder(self, validation: Validation, decoder: Decoder) -> Validation:
        assert isinstance(validation.scored, StateResult)
        decoded = decode(decoder, self.cohort.examples)
        result = replace(validation.scored, exported=decoded.outputs.argmax(axis=1))
        _warn_of_weak_states(result)
        return Validation(result, unsmoothed=decoded.unsmoothed)

    def _find_again(self, fit: Fit) -> Array:
        """Find as many states in each training part, and return each held-out window's.

        The rows are by those states, by k-means on band power, and by a predictor of the first.
        The states of all the data only lend them their numbers, by way of the training windows.
        """
        examples, folds, seed = self.cohort.examples, self.split.folds, self.config.seed
        paths = np.full((3, len(examples.labels)), -1)
        count = len(examples.classes)
        for_baseline = self.cohort.baseline_examples
        for train, test in track(folds, "Finding them again", len(folds)):
            part = examples.subset(train)
            try:
                states = self._discovery.find(
                    fit_bafs(self.model, part, seed, self.cleaning), part, count, 0, seed
                )
                clusters, cluster_of = band_power_states(for_baseline.subset(train), count, seed)
            except TooLittleError:
                warn(_UNTESTED)
                return np.full_like(paths, -1)
            numbers = partners(states.path, part.labels, count)
            cluster_numbers = partners(clusters, self._clusters[train], count)
            decoder = fit(replace(part, labels=numbers[states.path]), seed)
            paths[0, test] = numbers[states.assign(examples, test)]
            paths[1, test] = cluster_numbers[cluster_of(for_baseline, test)]
            paths[2, test] = decode(decoder, examples, test).outputs.argmax(axis=1)
        return paths


def evaluate_states(predictor: Predictor, labelled: Study, config: EvaluateConfig) -> StateResult:
    """The predictor is left as it is. States are found afresh only to compare it with."""
    config.refuse_settings_of_labels()
    study = labelled.unlabelled()
    pipeline = predictor.pipeline
    seed = config.seed
    count = len(predictor.classes)
    study.refuse([*checks.too_short(study, pipeline.window)])
    cohort = cut_for(predictor, study, [""])
    study.refuse([*one_state_calibrations(predictor, cohort)])
    examples = replace(cohort.examples, grid=None)  # No label has chosen among these windows.
    probabilities = decode(predictor.decoder, examples).outputs
    path = probabilities.argmax(axis=1)
    for_baseline = cohort.baseline_examples
    unsmoothed = replace(predictor.baseline, smoother=None)
    baseline = decode(unsmoothed, for_baseline).outputs.argmax(axis=1)

    sensors = sensors_of(inputs_of(study, pipeline), pipeline.inputs)
    bafs = bafs_in(predictor.decoder, examples, seed)
    try:
        afresh = Discovery(pipeline.hop, sensors.scalp).find(bafs, examples, count, 0, seed)
        states = matched(afresh.path, path, count)
        clusters = matched(band_power_states(for_baseline, count, seed)[0], baseline, count)
    except TooLittleError:
        warn(_UNTESTED)
        states = clusters = np.full_like(path, -1)
    return StateResult(
        cohort=_with_states(cohort, path, predictor.classes),
        split=evaluation_split(cohort),
        seed=seed,
        pipeline=pipeline,
        bafs=bafs,
        sensors=sensors,
        probabilities=probabilities,
        labels=labels_of(labelled, study, cohort, pipeline.window),
        segmentation=Segmentation(path, states),
        baseline_segmentation=Segmentation(baseline, clusters),
        tight=predictor.card.distinct,
    )


def labels_of(study: Study, unlabelled: Study, cohort: Cohort, window: float) -> Array:
    """Return the label of each window that lies within one, and otherwise an empty one.

    The `cohort` was cut from the `unlabelled` study. An event of no duration labels the nearest
    window.
    """
    labels = np.full(len(cohort.table), "", dtype=object)
    rows_of = study.rows_by_recording_and_subject
    disputed = np.zeros(len(labels), dtype=bool)
    for number, index in cohort.table.groupby("row").indices.items():
        recording, subject = unlabelled.rows[number].recording, unlabelled.rows[number].subject
        onsets = cohort.table["onset"].to_numpy()[index]
        slack = 1 / recording.sfreq
        events = (event for row in rows_of[recording, subject] for event in row.events)
        for onset, duration, label in (event for event in events if event.label):
            first = np.searchsorted(onsets, onset - slack)
            inside = index[first : np.searchsorted(onsets, onset + duration - window + slack)]
            if not duration and np.abs(onsets - onset).min() <= window / 2:
                inside = index[[np.abs(onsets - onset).argmin()]]
            disputed[inside] |= (labels[inside] != "") & (labels[inside] != label)
            labels[inside] = label
    labels[disputed] = ""
    return labels


def _with_states(cohort: Cohort, path: Array, names: list[str]) -> Cohort:
    examples = replace(cohort.examples, labels=path, classes=tuple(names), grid=None)
    return replace(cohort, examples=examples)


def _warn_of_weak_states(result: StateResult) -> None:
    choice = result.choice
    predictor = result.predictor_scores
    count = len(result.names)
    assert choice is not None
    assert predictor is not None
    stability = result.model.values["stability"]
    several = len(result.subject_windows) > 1
    if choice.suggested == 1:
        warn(
            f"The recordings show no clearly distinct states that people share. The {count} that "
            "are reported may be only arbitrary divisions of a continuum.",
            gravity="grave",
        )
    elif choice.suggested != count:
        warn(f"states.count is {count}, but the data suggests {choice.suggested}.")
    elif choice.count_from == "data" and count == choice.candidates.counts[-1] > 2:
        warn(
            f"No more than {count} states were tried, and there may be more. Raise "
            "states.most, or add recordings."
        )
    personal = [name for name, state in result.states.items() if state.subjects == 1]
    if personal and several:
        warn(f"Only one subject shows {joined(personal)}, which may be a trait or a fault.")
    if result.recording_share > _WHOLE_RECORDINGS:
        warn(
            "Each recording stays in one state nearly throughout, so the states may be anything "
            "that differs between recordings. Dwell times and transitions then say little.",
            gravity="grave",
        )
    if stability < MIN_STABILITY:
        warn(
            "The states are unstable: other training data would give different ones.",
            gravity="grave",
        )
    may_calibrate = several and not result.cohort.examples.calibrated
    remedy = " Try calibration=subject." if may_calibrate else ""
    if predictor.fidelity < _MIN_FIDELITY:
        warn(
            f"The predictor gives the reported state for only {predictor.fidelity:.0%} of its own "
            f"training windows.{remedy}"
        )
    if predictor.kappa < MIN_STABILITY <= stability:
        warn(
            f"The states hold in held-out {HELD_OUT[result.split.by]}, but the predictor tells "
            f"them poorly there (kappa {predictor.kappa:z.2f}).{remedy}"
        )
