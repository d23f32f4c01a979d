"""A training run, whatever its task: validate, refit on all the data, explain, and export."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import NamedTuple

import numpy as np

from cortiscope.io.amplitude import typical_amplitude
from cortiscope.io.progress import track
from cortiscope.predictor import PREDICTOR
from cortiscope.predictor.archive import dumps, verified
from cortiscope.predictor.artefact_checks import ArtefactChecks
from cortiscope.predictor.card import Card, subject_numbers
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.amplitude_checks import usual_amplitudes
from cortiscope.studies.data import Data
from cortiscope.studies.montage import Montage
from cortiscope.studies.reconstruction import assumed_repair
from cortiscope.training import effects
from cortiscope.training.class_results import ClassResult
from cortiscope.training.classes import ClassTask
from cortiscope.training.cleaning import cleaning_of, retest_of
from cortiscope.training.config import TrainConfig
from cortiscope.training.curves import NetworkFits, TrainingCurves
from cortiscope.training.descriptors import compare_descriptors, plan_comparison
from cortiscope.training.electrode_cost import measure_electrode_cost
from cortiscope.training.episodes import held_out_episodes
from cortiscope.training.explanations import explain
from cortiscope.training.label_results import LabelResult
from cortiscope.training.labels import TargetTask
from cortiscope.training.numbers import NumberTask
from cortiscope.training.other_study import check_suits, evaluate_on_other, with_shared_channels
from cortiscope.training.person_verdicts import evaluated_verdicts, held_out_verdicts
from cortiscope.training.population import with_population
from cortiscope.training.results import RunResult, ScoredRun, TaskResult, checks_of, versions
from cortiscope.training.states import StateTask
from cortiscope.training.task import Task, Validation
from cortiscope.training.unfamiliar import unfamiliar_windows, with_familiarity
from cortiscope.training.weights import weights_bytes
from cortiscope.training.words import WordTask
from decoders.calibration import typical_spread
from decoders.chain import Fit, Model
from decoders.cleaning import Removal, needs_auxiliary, with_cleaning
from decoders.decoder import Decoder, NotStorableError
from decoders.examples import Examples
from decoders.inference import exported
from decoders.preprocessing import Pipeline
from decoders.smoothing import MarkovSmoothing
from decoders.training import Checkpoints, Training
from decoders.validation import fit_repairs, with_repair, with_smoothing
from features.arrays import Array
from features.errors import warn

CheckpointsFor = Callable[[Pipeline, str], Checkpoints]
"""Gives a network its checkpoints, from the preprocessing and the fingerprint of the examples."""

_NAMING_COLUMNS = ("subject", "path", "events", "audio")


class _Fits(NamedTuple):
    """How a run fits a decoder to some examples."""

    model: Fit
    baseline: Fit
    unsmoothed: Fit
    """The model without its smoother."""
    networks: NetworkFits | None
    uncleaned: Fit
    """The model without `clean`. It writes no checkpoints."""
    inner: Fit
    """The model, for folds within a fold. It writes no checkpoints either."""

    @property
    def curves(self) -> TrainingCurves | None:
        return self.networks.curves if self.networks else None


def score_only(
    config: TrainConfig, model: Model, data: Data, checkpoints_for: CheckpointsFor
) -> ScoredRun:
    """Give the scores that `train` gives, and nothing else that costs time."""
    task, fits = _set_up(config, model, data, checkpoints_for)
    if config.test:
        began = time.process_time()
        predictor = _predictor(task, *_refit(task, fits), _unscored_card(task), None)
        scored, novelty, episodes = evaluate_on_other(task, task.finished(predictor))
        seconds = time.process_time() - began
    else:
        validation, seconds = _validate(task, fits)
        scored = validation.scored
        novelty = None
        episodes = held_out_episodes(task, validation.decoders, fits.inner, scored)
    return ScoredRun(
        scored=scored,
        novelty=novelty,
        episodes=episodes,
        window=task.pipeline.window,
        curves=fits.curves,
        transfer=task.transfer,
        cpu_seconds=seconds,
        people=None if config.test else held_out_verdicts(scored, task.pipeline),
    )


def train(
    config: TrainConfig, model: Model, data: Data, checkpoints_for: CheckpointsFor
) -> RunResult:
    task, fits = _set_up(config, model, data, checkpoints_for)
    comparison = plan_comparison(task, data)
    validation, seconds = _validate(task, fits)
    result = _finish(task, fits, validation)
    if comparison and isinstance(result.scored, LabelResult):
        differences = compare_descriptors(comparison, task, result.predictor.decoder, result.scored)
        result = replace(result, differences=differences)
    if config.test:  # The predictor's card keeps the scores of its own study.
        scored, novelty, episodes = evaluate_on_other(task, result.predictor)
        unfamiliar = unfamiliar_windows(result.predictor, scored.cohort)
        result = replace(
            result,
            scored=scored,
            novelty=novelty,
            episodes=episodes,
            unfamiliar=unfamiliar,
            people=evaluated_verdicts(scored, result.predictor, unfamiliar),
            trained_on=[*task.study.subjects],
        )
    return replace(result, cpu_seconds=seconds)


def _set_up(
    config: TrainConfig, model: Model, data: Data, checkpoints_for: CheckpointsFor
) -> tuple[Task, _Fits]:
    effects.check_settings(config, model, data)
    task = task_of(config, model, data)
    effects.check_task(task, data)
    transfer = task.transfer
    if transfer:
        transfer.check_split(task.study, task.split)
    smoothing = MarkovSmoothing(task.pipeline.hop, config.dwell) if config.smoothed else None

    def whole(fit: Fit, cleaning: Sequence[Removal] = task.cleaning) -> Fit:
        return with_smoothing(with_repair(with_cleaning(fit, cleaning)), smoothing)

    recorded: Fit = model.fit
    unrecorded: Fit = model.fit
    networks = None
    if model.trains_networks:
        checkpoints = checkpoints_for(task.pipeline, task.fingerprint)
        pretrained = transfer.source.networks if transfer else ()
        training = Training(config.trainer, checkpoints, pretrained)
        recorded = networks = NetworkFits(model, training, task.cohort.examples, task.splits)
        unrecorded = partial(model.fit, training=Training(config.trainer, pretrained=pretrained))
    return task, _Fits(
        model=whole(recorded),
        baseline=whole(task.baseline.fit),
        unsmoothed=with_repair(with_cleaning(recorded, task.cleaning)),
        networks=networks,
        uncleaned=whole(unrecorded, ()),
        inner=whole(unrecorded),
    )


def _validate(task: Task, fits: _Fits) -> tuple[Validation, float]:
    """Also return the CPU seconds that it took, less those of the baseline's fits."""
    began = time.process_time()
    of_baseline = 0.0

    def fit_baseline(examples: Examples, seed: int) -> Decoder:
        nonlocal of_baseline
        start = time.process_time()
        decoder = fits.baseline(examples, seed)
        of_baseline += time.process_time() - start
        return decoder

    validation = task.validate(fits.model, fit_baseline)
    return validation, time.process_time() - began - of_baseline


def _refit(task: Task, fits: _Fits) -> tuple[Decoder, Decoder]:
    """Return the model and the baseline, fitted to all the examples."""

    def refit(fit: Fit, examples: Examples) -> Decoder:
        decoder = replace(fit(examples, task.config.seed), decision=task.decision)
        if examples.windows.losses is not None:  # `with_repair` has fitted the repairs.
            return decoder
        return decoder.with_repairs(fit_repairs(examples))

    refits = [(fits.model, task.cohort.examples), (fits.baseline, task.baseline_examples)]
    decoder, baseline = starmap(refit, track(refits, "Refitting on all the data", len(refits)))
    return decoder, baseline


def _finish(task: Task, fits: _Fits, validation: Validation) -> RunResult:
    """Refit to all the data, explain, and export."""
    decoder, baseline = _refit(task, fits)
    scored, fold_decoders, unsmoothed = task.with_final_decoder(validation, decoder)
    explanations = None
    if isinstance(scored, LabelResult):  # Discovered states have profiles instead.
        explanations = explain(
            decoder,
            fold_decoders,
            fits.unsmoothed,
            task.cohort,
            task.split,
            task.pipeline,
            task.study,
            task.config,
            positive=scored.positive if isinstance(scored, ClassResult) else None,
            above_chance=scored.verdict.above_chance,
            may_be_above_chance=scored.may_be_above_chance,
        )
    if isinstance(scored, ClassResult) and scored.mapped:
        decoder, baseline = scored.mapped[0].on(decoder), scored.mapped[1].on(baseline)
    card = _card(task, scored, checks_of(scored, explanations))
    predictor = task.finished(_predictor(task, decoder, baseline, card, unsmoothed))
    predictor, unfamiliar = with_familiarity(predictor, task.cohort, task.splits, scored.cohort)
    if isinstance(scored, LabelResult) and task.measures_electrode_cost:
        cost = measure_electrode_cost(task, scored, fold_decoders, predictor)
        predictor = replace(predictor, card=replace(predictor.card, electrode_cost=cost))
    people = held_out_verdicts(scored, task.pipeline, unfamiliar)
    predictor = replace(predictor, verdict_rule=people.rule if people else None)
    if episodes := held_out_episodes(task, fold_decoders, fits.inner, scored):
        predictor = episodes.on(predictor)
    return RunResult(
        scored=scored,
        episodes=episodes,
        people=people,
        unfamiliar=unfamiliar,
        window=task.pipeline.window,
        predictor=predictor,
        explanations=explanations,
        cleaning=cleaning_of(task, decoder, scored, fits.uncleaned, fits.baseline),
        retest=retest_of(task, scored),
        predictor_file=_stored(predictor, task.cohort.examples),
        curves=fits.curves,
        weights_file=weights_bytes(predictor, task.transfer is None or task.transfer.complete),
        transfer=task.transfer,
    )


def task_of(config: TrainConfig, model: Model, data: Data) -> Task:
    if config.test is None:
        return _task_of(config, model, data)
    task = _task_of(config, model, with_shared_channels(config, data))
    check_suits(task)
    return task


def _task_of(config: TrainConfig, model: Model, data: Data) -> Task:
    if config.states:
        return StateTask(config, model, data, config.states)
    if config.words:
        return WordTask(config, model, data, config.words)
    study = data.study()
    if study.number_column:
        return NumberTask(config, model, data, study)
    return (TargetTask if study.targets else ClassTask)(config, model, data, study)


def _unscored_card(task: Task) -> Card:
    config, cohort, examples = task.config, task.cohort, task.cohort.examples
    assert cohort.samples is not None
    repair = assumed_repair(task.pipeline)
    montages = (
        Montage(task.pipeline, recording, repair=repair) for recording in task.study.recordings
    )
    amplitudes = list(filter(None, (typical_amplitude(montage.recording) for montage in montages)))
    if examples.continuous:
        windows = [len(examples.labels)] * len(examples.classes)
    else:
        windows = np.bincount(examples.labels).tolist()
    card = Card(
        purpose=config.purpose or task.purpose,
        population=config.population,
        amplifier=config.amplifier,
        model=config.model.get("name") or config.model["_target_"].rpartition(".")[2],
        simulated=cohort.simulated,
        windows=dict(zip(examples.classes, windows, strict=True)),
        amplitude=float(np.median(amplitudes)) if amplitudes else None,
        scores={},
        auc_interval=[],
        baseline_auc=None,
        scored_by=task.scored_by,
        split_by=task.split.held_out,
        target_mean=task.target_mean,
        subjects=[],
        recordings=cohort.samples.digests,
        sample_hashes=cohort.samples.hashes,
        fingerprint=cohort.samples.fingerprint,
        versions=versions(),
        # A card names nobody.
        where={key: [*kept] for key, kept in cohort.where.items() if key not in _NAMING_COLUMNS},
    )
    return task.transfer.on_card(card) if task.transfer else card


def _card(task: Task, scored: TaskResult, artefacts: ArtefactChecks) -> Card:
    check = scored.confound_check
    card = replace(
        _unscored_card(task),
        scores=dict(scored.model.values),
        auc_interval=list(scored.model.intervals.get("auc", [])),
        baseline_auc=scored.baseline.values.get("auc"),
        correlation_interval=list(scored.model.intervals.get("correlation", [])),
        baseline_correlation=scored.baseline.values.get("correlation"),
        flags=list(artefacts.flags),
        checks=dict(artefacts.outcomes or {}),
        check_limits=dict(artefacts.limits),
        confounds=None if check.flagged is None else list(check.flagged),
        confound_verdicts=dict(check.verdicts),
        confounds_not_excluded=list(check.not_excluded),
        scored_by=scored.scored_by,
        split_by=scored.split.held_out,
        protocol=scored.split.protocol,
        training_subjects=scored.training_subjects,
        subjects=subject_numbers(len(scored.subject_windows) + len(scored.trained_only)),
        unscored_subjects=len(scored.trained_only),
    )
    return scored.on_card(with_population(card, task.study, task.cohort, task.pipeline))


def _predictor(
    task: Task, decoder: Decoder, baseline: Decoder, card: Card, unsmoothed: Array | None
) -> Predictor:
    pipeline, examples = task.pipeline, task.cohort.examples
    spread = None
    if unsmoothed is not None:
        index = task.split.scored
        spread = typical_spread(
            unsmoothed, examples.labels[index], examples.metadata.subject[index], pipeline.hop
        )
    needed = bool(pipeline.auxiliary) and needs_auxiliary(decoder)
    optional = bool(pipeline.auxiliary) and not needed
    return Predictor(
        classes=[] if examples.continuous else list(examples.classes),
        pipeline=replace(pipeline, checks_auxiliary=needed, auxiliary_optional=optional),
        decoder=decoder,
        baseline=baseline,
        baseline_sampling=task.baseline_sampling,
        card=card,
        targets=list(examples.classes) if examples.continuous else [],
        target_units=task.cohort.target_units if examples.continuous else [],
        amplitudes=usual_amplitudes(
            task.study.recordings, [*pipeline.recorded, *(pipeline.auxiliary if needed else ())]
        ),
        spread=spread,
    )


def _stored(predictor: Predictor, examples: Examples) -> bytes | None:
    """Return None for a researcher's own model that cannot be stored. It is still scored."""
    try:
        decoder = exported(predictor.decoder, examples.windows.subset(slice(2)))
        return verified(dumps(replace(predictor, decoder=decoder)))
    except NotStorableError as error:
        warn(f"model={predictor.card.model} is scored, but gives no {PREDICTOR}: {error}.")
        return None
