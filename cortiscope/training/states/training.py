"""A run that finds states, teaches them to a predictor, and looks for them again fold by fold."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from cortiscope.io.layouts import sensors_of
from cortiscope.io.progress import say, track
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts.card_section import card_section
from cortiscope.reports.runs.state_sections import naming_section, state_sections
from cortiscope.sources.decoding import inputs_of, with_source_inputs
from cortiscope.studies import checks, planning, subjects
from cortiscope.studies.cohort import cut, digests_of
from cortiscope.studies.data import Data
from cortiscope.studies.splitting import outer_split, without_set_aside
from cortiscope.training.config import TrainConfig
from cortiscope.training.outcome import Outcome
from cortiscope.training.states.doubts import warn_of_doubts, with_verdict
from cortiscope.training.states.results import Division, StateResults
from cortiscope.training.states.unlabelled import labels_of, without_labels
from cortiscope.training.training import (
    CheckpointsFor,
    card_of,
    fit_of,
    stored,
    with_training_figures,
)
from decoders.chain import Fit, Model, with_smoothing
from decoders.examples import Examples
from decoders.folds import Split
from decoders.inference import decode
from decoders.presets import Baseline
from decoders.smoothing import MarkovSmoothing
from decoders.states.discovery import Discovery, TooLittleError, bafs_for, band_power_states
from decoders.statistics.agreement import matched, partners
from features.arrays import Array
from features.errors import InputError, warn


def discover(
    config: TrainConfig, model: Model, data: Data, checkpoints_for: CheckpointsFor
) -> Outcome:
    seed, wanted = config.seed, config.states
    assert wanted is not None
    if data.continuous:
        raise InputError("States are discovered without a target. Leave data.continuous out.")
    labelled = data.any_study()
    study = without_set_aside(without_labels(labelled), config.split)
    digests = digests_of(study)
    study.refuse(
        [
            *planning.channel_faults(study, data),
            *checks.too_short(study, data.window),
            *checks.reused_signal(study, digests),
        ]
    )
    group, groups = subjects.groups_of(study, config.split.group)
    if data.forward and not data.sources:
        warn("data.forward has no effect on discovered states, unless with data.sources.")
    pipeline = with_source_inputs(study, data, planning.plan_pipeline(study, data, model))
    cohort = cut(study, pipeline, digests, [""], config.calibration == "subject", groups)
    sensors = sensors_of(inputs_of(study, pipeline), pipeline.inputs)

    say("Finding states.")
    discovery = Discovery(pipeline.hop, sensors.scalp, wanted.dynamics == "hmm")
    projection = bafs_for(model, cohort.examples)
    try:
        found = discovery.find(projection, cohort.examples, wanted.count, wanted.most, seed)
        plain, _ = band_power_states(cohort.examples, found.posterior.shape[1], seed)
    except TooLittleError as error:
        raise InputError(f"In {study.name}, {error}") from error
    outer = outer_split(study.name, cohort, config.split.folds, seed)
    names = [f"state_{number + 1}" for number in range(found.posterior.shape[1])]
    examples = replace(cohort.examples, labels=found.path, classes=tuple(names), grid=None)
    cohort = replace(cohort, examples=examples)
    rivals = replace(examples, labels=matched(plain, found.path, len(names)))

    # A network's checkpoints are good only for the states that it was being taught.
    taught = hashlib.sha256(cohort.fingerprint.encode() + found.path.tobytes()).hexdigest()
    fit = fit_of(model, config, pipeline, replace(cohort, fingerprint=taught), checkpoints_for)
    smoothing = MarkovSmoothing(pipeline.hop, config.dwell) if config.smoothed else None
    fit = with_smoothing(fit, smoothing)
    teacher = _Teacher(model, fit, discovery, config)
    again, plain_again, held_out = teacher.held_out(examples, rivals.labels, outer)
    say("Teaching the states to a predictor.")
    decoder, baseline = fit(examples, seed), with_smoothing(Baseline().fit, smoothing)(rivals, seed)
    decoded = decode(decoder, examples)
    exported = decoded.outputs.argmax(axis=1)

    results = StateResults(
        cohort,
        pipeline,
        projection,
        sensors,
        found,
        found.posterior,
        labels_of(labelled, study, cohort, pipeline.window),
        Division(found.path, again),
        Division(rivals.labels, plain_again),
        Division(exported, held_out),
    )
    metrics = results.metrics(outer.groups, outer.by, seed) | results.fold_metrics(outer)
    metrics |= {"count_from": "user" if wanted.count else "data"}
    metrics |= {"group": group} if outer.by == "group" else {}
    metrics = with_verdict(metrics)
    warn_of_doubts(metrics)
    card = replace(
        card_of(config, cohort, pipeline, digests, metrics),
        scores={"stability": metrics["stability"], "kappa": metrics["predictor"]["kappa"]},
        discovered=True,
        distinct=metrics["distinct"],
    )
    predictor = Predictor(names, pipeline, decoder, baseline, card)
    predictor = with_training_figures(predictor, study, cohort, decoded.unsmoothed)
    sections = [
        *state_sections(results, metrics, predictor),
        naming_section(names),
        card_section(predictor),
    ]
    predictions = results.predictions().assign(
        exported=results.named(exported), held_out=results.named(held_out), fold=outer.assigned
    )
    return Outcome(metrics, predictions, sections, stored(predictor, examples))


@dataclass(frozen=True, eq=False)
class _Teacher:
    model: Model
    fit: Fit
    discovery: Discovery
    config: TrainConfig

    def held_out(self, examples: Examples, rivals: Array, outer: Split) -> Array:
        """Find as many states in each training part, and return what is made of the rest.

        The rows are by those states, by k-means on band power, and by a predictor of the first.
        The states of all the data only lend them their numbers, by way of the training windows.
        """
        said = np.full((3, len(rivals)), -1)
        count, seed = len(examples.classes), self.config.seed
        for train, test in track(outer.folds, "Finding them again", len(outer.folds)):
            part = examples.subset(train)
            try:
                own = self.discovery.find(bafs_for(self.model, part), part, count, 0, seed)
                plain, assign = band_power_states(part, count, seed)
            except TooLittleError:
                warn("There is too little signal to test the states' stability. Add recordings.")
                return np.full_like(said, -1)
            numbers = partners(own.path, part.labels, count)
            said[0, test] = numbers[own.assign(examples, test)]
            said[1, test] = partners(plain, rivals[train], count)[assign(examples, test)]
            decoder = self.fit(replace(part, labels=numbers[own.path]), seed)
            said[2, test] = decode(decoder, examples, test).outputs.argmax(axis=1)
        return said
