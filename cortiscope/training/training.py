"""A training run: cross-validate a model beside the baseline, then refit it on all the data."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cortiscope.io.amplitude import typical_amplitude
from cortiscope.io.progress import track
from cortiscope.io.recording import Recording
from cortiscope.predictor.archive import dumps
from cortiscope.predictor.card import Card, numbered, task_of
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts.card_section import card_section
from cortiscope.reports.runs.explanations import explanation_sections
from cortiscope.reports.runs.feature_sections import cohort_heat_map
from cortiscope.reports.runs.score_sections import score_sections
from cortiscope.reports.runs.smoothing_section import smoothing_section
from cortiscope.sources.decoding import with_source_inputs
from cortiscope.studies import checks, planning, subjects
from cortiscope.studies.checks import usual_amplitudes
from cortiscope.studies.cohort import Cohort, cut, digests_of
from cortiscope.studies.data import Data
from cortiscope.studies.splitting import (
    check_calibration,
    outer_split,
    without_set_aside,
    without_single_states,
)
from cortiscope.studies.study import Study
from cortiscope.studies.windower import Montage
from cortiscope.training.config import TrainConfig
from cortiscope.training.covariates import covariates
from cortiscope.training.explanations import explain
from cortiscope.training.files import PREDICTOR
from cortiscope.training.outcome import Outcome
from cortiscope.training.permutation import FEWEST_SHUFFLES, permutation_test
from cortiscope.training.results import Results, above_chance, may_be_above_chance
from cortiscope.training.smoothing import (
    smoothing_metrics,
    warn_of_assumed_dwell,
)
from decoders.calibration import typical_spread
from decoders.chain import Fit, Model, with_smoothing
from decoders.decoder import NotStorableError
from decoders.examples import Examples
from decoders.folds import Split, has_one_label
from decoders.inference import exported
from decoders.preprocessing import Pipeline
from decoders.presets import Baseline
from decoders.smoothing import MarkovSmoothing
from decoders.statistics.scores import headline
from decoders.training import Checkpoints, Training
from decoders.validation import cross_validate
from features.arrays import Array
from features.errors import InputError, warn

CheckpointsFor = Callable[[Pipeline, str], Checkpoints]
"""Gives a network its checkpoints, from the preprocessing and the fingerprint of the examples."""


def train_labels(
    config: TrainConfig, model: Model, data: Data, checkpoints_for: CheckpointsFor
) -> Outcome:
    seed = config.seed
    if config.smoothed and data.continuous:
        raise InputError("smoothing=markov is for classes, and not for a target. Leave it out.")
    study = without_set_aside(data.study(), config.split)
    digests = digests_of(study)
    study.refuse([*_faults(study, data, digests), *subjects.mixed_labels(study, config.score_by)])
    if config.calibration == "subject":
        study = without_single_states(study)
        digests = {recording: digests[recording] for recording in study.recordings}
    group, groups = subjects.groups_of(study, config.split.group)
    pipeline = with_source_inputs(study, data, planning.plan_pipeline(study, data, model))
    targets = list(study.targets)
    classes = [] if targets else sorted({e.label for row in study.rows for e in row.events})
    calibrated, by_subject = config.calibration == "subject", config.score_by != "window"
    cohort = cut(study, pipeline, digests, classes or targets, calibrated, groups)
    outer = outer_split(study.name, cohort, config.split.folds, seed)
    check_calibration(study.name, cohort)
    design: dict[str, Any] = {"group": group} if outer.by == "group" else {}
    if by_subject:
        design["covariates"] = covariates(study, cohort, config.covariates, group, seed)
        design["confounds"] = [name for name, own in design["covariates"].items() if own["flagged"]]
    fit = fit_of(model, config, pipeline, cohort, checkpoints_for)

    examples, folds = cohort.examples, outer.folds
    smoothing = MarkovSmoothing(pipeline.hop, config.dwell) if config.smoothed else None
    fits = [with_smoothing(fit, smoothing), with_smoothing(Baseline().fit, smoothing)]
    held_out, rival = (
        cross_validate(each_fit, examples, track(folds, activity, len(folds)), seed)
        for each_fit, activity in zip(
            fits, ("Cross-validating", "Band-power baseline"), strict=True
        )
    )
    results = Results(
        cohort, held_out.outputs, rival.outputs, config.score_by, outer.by == "session"
    )
    score = results.scores_of(np.arange(len(examples.labels)))[headline(examples.labels)]
    permutation_p = None
    if count := config.permutations:
        design["permutation"] = permutation_test(
            fits[0], examples, outer, score, count, seed, by_subject
        )
        # Shuffles within people say that the labels mean something, but not that it holds for all.
        between_people = outer.by in ("subject", "group") and not examples.continuous
        if between_people and has_one_label(results.subjects, examples.labels).all():
            permutation_p = design["permutation"]["p_value"] if count >= FEWEST_SHUFFLES else None
    metrics = results.metrics(outer.groups, outer.by, seed, permutation_p=permutation_p)
    metrics |= fold_metrics(results, outer) | design
    chain = smoothing.fit_part(examples) if smoothing else None
    if chain:
        if config.dwell is None:
            warn_of_assumed_dwell(chain, examples)
        metrics["smoothing"] = smoothing_metrics(chain, results, held_out.unsmoothed)

    refits = track(fits, "Refitting on all the data", 2)
    decoder, baseline = (refit(examples, seed) for refit in refits)
    explanations = explain(
        decoder,
        held_out.decoders,
        fit,
        cohort,
        outer,
        pipeline,
        study,
        config,
        above_chance=above_chance(metrics),
        may_be_above_chance=may_be_above_chance(metrics),
    )
    metrics |= explanations.metrics()
    card = card_of(config, cohort, pipeline, digests, metrics)
    predictor = Predictor(classes, pipeline, decoder, baseline, card, targets, cohort.target_units)
    predictor = with_training_figures(predictor, study, cohort, held_out.unsmoothed)

    sections = [
        *score_sections(results, metrics),
        *smoothing_section(metrics),
        *explanation_sections(explanations),
        *cohort_heat_map(predictor, results),
        card_section(predictor),
    ]
    predictions = results.predictions(pipeline.window).assign(fold=outer.assigned)
    files = stored(predictor, examples) | explanations.files() | results.files()
    return Outcome(metrics, predictions, sections, files)


def stored(predictor: Predictor, examples: Examples) -> dict[str, bytes]:
    """A researcher's own model may have no stored form, which is not to cost them the scores."""
    try:
        decoder = exported(predictor.decoder, examples.windows.subset(slice(2)))
        pipeline = predictor.pipeline
        if not decoder.reads_auxiliary:
            pipeline = pipeline.without_auxiliary()
        return {PREDICTOR: dumps(replace(predictor, decoder=decoder, pipeline=pipeline))}
    except NotStorableError as error:
        warn(f"model={predictor.card.model} is scored, but gives no {PREDICTOR}: {error}.")
        return {}


def fit_of(
    model: Model,
    config: TrainConfig,
    pipeline: Pipeline,
    cohort: Cohort,
    checkpoints_for: CheckpointsFor,
) -> Fit:
    if not model.trains_networks:
        return model.fit
    checkpoints = checkpoints_for(pipeline, cohort.fingerprint)
    return partial(model.fit, training=Training(config.trainer, checkpoints))


def _faults(study: Study, data: Data, digests: dict[Recording, str]) -> list[str]:
    return [
        *planning.channel_faults(study, data),
        *checks.too_short(study, data.window),
        *checks.contradictory_events(study, data.window),
        *checks.reused_signal(study, digests),
        *checks.too_few_classes(study),
        *checks.unlike_targets(study, study.targets),
    ]


def fold_metrics(results: Results, outer: Split) -> dict[str, Any]:
    names = results.cohort.table["subject"]
    folds = [
        {
            "fold": number,
            **results.scores_of(test),
            "training_windows": len(train),
            "subjects": sorted(set(names.iloc[test])),
        }
        for number, (train, test) in enumerate(outer.folds)
    ]
    return {"split_by": outer.by, "folds": folds}


def card_of(
    config: TrainConfig,
    cohort: Cohort,
    pipeline: Pipeline,
    digests: dict[Recording, str],
    metrics: dict[str, Any],
) -> Card:
    examples = cohort.examples
    assert cohort.samples is not None
    amplitudes = [typical_amplitude(Montage(pipeline, own).recording) for own in digests]
    known = [amplitude for amplitude in amplitudes if amplitude]
    if examples.continuous:
        windows = [len(examples.labels)] * len(examples.classes)
    else:
        windows = np.bincount(examples.labels).tolist()
    return Card(
        purpose=config.purpose or task_of(examples.classes, examples.continuous),
        model=config.model.get("name") or config.model["_target_"].rpartition(".")[2],
        simulated=cohort.simulated,
        windows=dict(zip(examples.classes, windows, strict=True)),
        amplitude=float(np.median(known)) if known else None,
        scores={name: metrics[name] for name in metrics["intervals"]},
        auc_interval=metrics["intervals"].get("auc", []),
        baseline_auc=metrics["baseline"].get("auc"),
        correlation_interval=metrics["intervals"].get("correlation", []),
        baseline_correlation=metrics["baseline"].get("correlation"),
        flags=[
            *metrics.get("flags", []),
            *(f"a confound with {own}" for own in metrics.get("confounds", [])),
        ],
        scored_by=config.score_by,
        split_by=metrics["split_by"],
        subjects=numbered(len(metrics["subjects"])),
        recordings=cohort.samples.digests,
        sample_hashes=cohort.samples.hashes,
        fingerprint=cohort.samples.fingerprint,
        verdict=_verdict(metrics),
        versions=metrics["versions"],
    )


def _verdict(metrics: dict[str, Any]) -> str:
    if not (test := metrics.get("chance_test")):
        return ""
    if test["above_chance"]:
        return "above chance"
    return "too few to tell" if test["too_few"] and test["suggestive"] else "not above chance"


def with_training_figures(
    predictor: Predictor, study: Study, cohort: Cohort, outputs: Array | None = None
) -> Predictor:
    """Add the channels' amplitudes, and the spread of the cohort's unsmoothed `outputs`.

    Those are best out of fold, as a new person's will be.
    """
    pipeline, examples = predictor.pipeline, cohort.examples
    spread = None
    if outputs is not None:
        spread = typical_spread(outputs, examples.labels, examples.layout.subject, pipeline.hop)
    amplitudes = usual_amplitudes(study.recordings, pipeline.recorded)
    return replace(predictor, amplitudes=amplitudes, spread=spread)
