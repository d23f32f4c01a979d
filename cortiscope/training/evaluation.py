"""An evaluation run: score a finished predictor on labelled recordings. Nothing is fitted."""

import json
from dataclasses import fields, replace
from pathlib import Path

from cortiscope.io.recording import Recording
from cortiscope.predictor.card import Card
from cortiscope.predictor.library import predictor_files
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.suitability import (
    one_state_calibrations,
    refuse_wrong_units,
    unfit_for,
    unseen_part,
)
from cortiscope.reports.parts.card_section import card_section
from cortiscope.reports.runs.feature_sections import cohort_heat_map
from cortiscope.reports.runs.score_sections import score_sections
from cortiscope.reports.runs.smoothing_section import smoothing_section
from cortiscope.studies import checks
from cortiscope.studies.cohort import cut, digests_of
from cortiscope.studies.copies import copied_signal
from cortiscope.studies.data import Data
from cortiscope.studies.splitting import check_calibration, only_subjects, without_single_states
from cortiscope.studies.study import Study
from cortiscope.studies.subjects import families_of, mixed_labels
from cortiscope.training.config import EvaluateConfig
from cortiscope.training.files import METRICS
from cortiscope.training.outcome import Outcome
from cortiscope.training.results import Results
from cortiscope.training.smoothing import smoothing_metrics
from cortiscope.training.states.evaluation import evaluate_states, labelled_alike
from cortiscope.training.words.evaluation import evaluate_words
from cortiscope.training.words.faults import faults_of
from cortiscope.training.words.utterances import without_pauses
from decoders.inference import decode
from features.errors import InputError, warn


def evaluate(config: EvaluateConfig, predictor: Predictor, data: Data) -> Outcome:
    pipeline = predictor.pipeline
    continuous = bool(predictor.targets)
    own_values = vars(pipeline) | {"continuous": continuous}
    for key in (field.name for field in fields(Data)):
        if getattr(data, key) not in (getattr(Data(), key), own_values.get(key)):
            warn(f"data.{key} has no effect here, since the predictor carries its own.")
    data, spotter = replace(data, continuous=continuous), predictor.spotter
    if spotter:
        study = without_pauses(data.spoken_study(), spotter.silence)
    else:
        study = data.any_study() if predictor.card.discovered else data.study()
    study = only_subjects(study, config.subjects)
    if study.simulated and any(checks.unusable_channels(study, pipeline)):
        raise InputError(
            f"{config.predictor} does not fit the simulated cohort, which is the default. "
            "Give your recordings with data=manifest data.path=FILE."
        )
    as_states = predictor.card.discovered and not labelled_alike(study, predictor.classes)
    if as_states:
        study.refuse([*checks.unusable_channels(study, pipeline)])
    else:
        if predictor.card.discovered:
            study = replace(study, rows=[row for row in study.rows if row.events[0].label])
        study.refuse(unfit_for(study, predictor, faults_of(study) if spotter else None))
        study.refuse([*checks.targets_as_inputs(study, pipeline)])
    refuse_wrong_units(study, predictor)
    digests = digests_of(study)
    study.refuse(
        [*checks.reused_signal(study, digests), *copied_signal(study, pipeline.channels, digests)]
    )
    (file,) = predictor_files([config.predictor]).values()
    names = training_names(file, predictor.card)
    exact = getattr(data, "similar_names", None) == "different"
    study, who = unseen_part(study, predictor, digests, names, exact)
    if predictor.calibration == "subject" and not as_states:
        study = without_single_states(study)
    digests = {recording: digests[recording] for recording in study.recordings}
    if as_states:
        outcome = evaluate_states(predictor, study, config.seed)
    elif spotter:
        outcome = evaluate_words(predictor, spotter, study, digests, config.seed)
    else:
        outcome = _scored(predictor, study, digests, config.seed)
    return replace(outcome, metrics=outcome.metrics | who._asdict())


def _scored(
    predictor: Predictor, study: Study, digests: dict[Recording, str], seed: int
) -> Outcome:
    pipeline, names = predictor.pipeline, predictor.classes or predictor.targets
    column, families = families_of(study)
    cohort = cut(study, pipeline, digests, names, predictor.calibration == "subject", families)
    study.refuse([*one_state_calibrations(predictor, cohort)])
    check_calibration(study.name, cohort)

    examples = cohort.examples
    decoded, baseline = (
        decode(decoder, examples) for decoder in (predictor.decoder, predictor.baseline)
    )
    unit = predictor.card.scored_by
    if unit != "window" and any(mixed_labels(study, unit)):
        warn(f"Some {unit}s have more than one label, so windows are scored, and not {unit}s.")
        unit = "window"
    results = Results(cohort, decoded.outputs, baseline.outputs, unit)
    if (groups := examples.layout.group) is None:
        metrics = results.metrics(examples.layout.subject, "subject", seed, cross_validated=False)
    else:
        metrics = results.metrics(groups, "group", seed, cross_validated=False) | {"group": column}
    if smoother := predictor.smoother:
        metrics["smoothing"] = smoothing_metrics(smoother, results, decoded.unsmoothed)
    sections = [
        *score_sections(results, metrics),
        *smoothing_section(metrics),
        *cohort_heat_map(predictor, results),
        card_section(predictor),
    ]
    return Outcome(metrics, results.predictions(pipeline.window), sections, results.files())


def training_names(predictor_file: Path, card: Card) -> list[str] | None:
    """Return the subjects' names from the run's folder, if the predictor still lies in it."""
    try:
        metrics = json.loads(predictor_file.resolve().with_name(METRICS).read_bytes())
        fingerprint = metrics.get("samples_fingerprint", metrics["data_fingerprint"])
        return list(metrics["subjects"]) if fingerprint == card.fingerprint else None
    except (OSError, ValueError, KeyError, AttributeError):
        return None
