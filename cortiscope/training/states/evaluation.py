"""Discovered states in new recordings: their course, and whether those would give the same."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cortiscope.io.layouts import sensors_of
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.suitability import one_state_calibrations
from cortiscope.reports.parts.card_section import card_section
from cortiscope.reports.runs.state_sections import state_sections
from cortiscope.sources.decoding import inputs_of
from cortiscope.studies import checks
from cortiscope.studies.cohort import cut, digests_of
from cortiscope.studies.study import Study
from cortiscope.training.outcome import Outcome
from cortiscope.training.states.results import Division, StateResults
from cortiscope.training.states.unlabelled import labels_of, without_labels
from decoders.inference import decode
from decoders.states.discovery import Discovery, TooLittleError, bafs_for, band_power_states
from decoders.statistics.agreement import matched
from features.baf.projection import Projection
from features.errors import warn


def labelled_alike(study: Study, names: Sequence[str]) -> bool:
    """Whether the study's labels are the states' names, so that it can be scored like any other."""
    labels = {event.label for row in study.rows for event in row.events} - {""}
    return bool(labels) and labels <= set(names)


def evaluate_states(predictor: Predictor, labelled: Study, seed: int) -> Outcome:
    """The predictor is left as it is. States are found afresh only to compare it with."""
    study, pipeline, names = without_labels(labelled), predictor.pipeline, predictor.classes
    study.refuse([*checks.too_short(study, pipeline.window)])
    digests = digests_of(study)
    cohort = cut(study, pipeline, digests, [""], predictor.calibration == "subject")
    study.refuse([*one_state_calibrations(predictor, cohort)])
    examples = replace(cohort.examples, grid=None)  # No label has chosen among these windows.
    own = decode(predictor.decoder, examples).outputs
    rival = decode(replace(predictor.baseline, smoother=None), examples).outputs
    said = own.argmax(axis=1), rival.argmax(axis=1)

    sensors = sensors_of(inputs_of(study, pipeline), pipeline.inputs)
    projection = predictor.decoder.extractor_of(Projection) or bafs_for(None, examples)
    try:
        found = Discovery(pipeline.hop, sensors.scalp).find(
            projection, examples, len(names), 0, seed
        )
        plain, _ = band_power_states(examples, len(names), seed)
        afresh = zip((found.path, plain), said, strict=True)
        divisions = [Division(path, matched(new, path, len(names))) for new, path in afresh]
    except TooLittleError:
        warn("There is too little signal to test the states' stability. Add recordings.")
        divisions = [Division(path, np.full_like(path, -1)) for path in said]

    cohort = replace(cohort, examples=replace(examples, labels=said[0], classes=tuple(names)))
    labels = labels_of(labelled, study, cohort, pipeline.window)
    results = StateResults(
        cohort, pipeline, projection, sensors, None, own, labels, divisions[0], divisions[1]
    )
    metrics = results.metrics(examples.layout.subject, "subject", seed)
    metrics["distinct"] = predictor.card.distinct
    sections = [*state_sections(results, metrics, predictor), card_section(predictor)]
    return Outcome(metrics, results.predictions(), sections)
