"""A training run on words: both stages anew in each fold, beside high-gamma power."""

from dataclasses import replace
from typing import Any

import numpy as np

from cortiscope.io.progress import track
from cortiscope.io.wording import listed
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts.card_section import card_section
from cortiscope.reports.runs.explanations import explanation_sections
from cortiscope.reports.runs.word_sections import word_sections
from cortiscope.sources.decoding import with_source_inputs
from cortiscope.studies import checks, planning, subjects
from cortiscope.studies.cohort import digests_of
from cortiscope.studies.data import Data
from cortiscope.studies.splitting import DEFAULT_FOLDS, outer_split, without_set_aside
from cortiscope.studies.study import Study
from cortiscope.training.config import TrainConfig, Words
from cortiscope.training.explanations import explain
from cortiscope.training.outcome import Outcome
from cortiscope.training.results import above_chance, may_be_above_chance
from cortiscope.training.training import (
    CheckpointsFor,
    card_of,
    fit_of,
    fold_metrics,
    stored,
    with_training_figures,
)
from cortiscope.training.words import utterances
from cortiscope.training.words.controls import controls_of
from cortiscope.training.words.decoding import Decoding, among
from cortiscope.training.words.faults import faults_of, too_few_repetitions
from cortiscope.training.words.utterances import Utterances
from decoders.chain import Fit, Model
from decoders.decisions import Spotter
from decoders.folds import Split
from decoders.presets import Baseline
from decoders.statistics.permutation import p_value, shuffles_within
from decoders.statistics.scores import scores
from decoders.validation import cross_validate
from features.errors import InputError, warn

# A causal window ends with a word that fills the rest of it.
_LEAD_SHARE = 0.3


def train_words(
    config: TrainConfig, model: Model, data: Data, checkpoints_for: CheckpointsFor
) -> Outcome:
    seed = config.seed
    assert config.words is not None
    if data.continuous:
        raise InputError("Words are classes, and no target. Leave data.continuous out.")
    study = without_set_aside(data.spoken_study(), config.split)
    study = utterances.without_pauses(study, config.words.silence)
    digests = digests_of(study)
    study.refuse(
        [
            *planning.channel_faults(study, data),
            *faults_of(study),
            *too_few_repetitions(study, config.split.folds or DEFAULT_FOLDS),
            *checks.reused_signal(study, digests),
            *checks.too_few_classes(study),
        ]
    )
    group, groups = subjects.groups_of(study, config.split.group)
    pipeline = with_source_inputs(study, data, planning.plan_pipeline(study, data, model))
    lead = _lead(config.words, model, study, data.window)
    words, spotter = _vocabulary(study, config.words, lead, data.window)
    rates = [row.audio.sfreq for row in study.rows if row.audio]
    rate = min(utterances.SOUND_RATE, *rates) if rates else None
    spoken = utterances.cut_words(study, pipeline, digests, words, spotter, rate, groups)
    cohort, examples = spoken.cohort, spoken.cohort.examples
    outer = outer_split(study.name, cohort, config.split.folds, seed)
    controls = controls_of(spoken, pipeline, outer, seed)

    fit, folds, classes = (
        fit_of(model, config, pipeline, cohort, checkpoints_for),
        outer.folds,
        [*examples.classes],
    )
    decoders, rivals = (
        [own(examples.subset(train), seed) for train, _ in track(folds, activity, len(folds))]
        for own, activity in ((fit, "Cross-validating"), (Baseline().fit, "High-gamma baseline"))
    )
    judges = zip(decoders, rivals, (test for _, test in folds), strict=True)
    decoding = Decoding.of(
        spoken, pipeline, spotter, classes, track(judges, "Sliding over held-out time", len(folds))
    )
    results = replace(decoding.results, by_session=outer.by == "session")
    marked = _of_words(outer, spoken)
    metrics = results.metrics(marked.groups, outer.by, seed) | fold_metrics(results, marked)
    metrics |= decoding.metrics() | ({"group": group} if outer.by == "group" else {})
    if config.permutations:
        null = _with_shuffled_words(fit, spoken, outer, config.permutations, seed)
        metrics["permutation"] = {"p_value": p_value(metrics["auc"], null), "null_auc": null}

    fits = track((fit, Baseline().fit), "Refitting on all the data", 2)
    decoder, baseline = (replace(refit(examples, seed), decision=spotter) for refit in fits)
    explanations = explain(
        decoder,
        decoders,
        fit,
        cohort,
        outer,
        pipeline,
        study,
        config,
        above_chance=above_chance(metrics),
        may_be_above_chance=may_be_above_chance(metrics),
    )
    metrics |= explanations.metrics() | controls.metrics(explanations.flags)
    card = card_of(config, cohort, pipeline, digests, metrics)
    card = replace(card, purpose=config.purpose or f"Find these words: {listed(words)}.")
    predictor = Predictor(classes, pipeline, decoder, baseline, card)
    predictor = with_training_figures(predictor, study, cohort)
    return Outcome(
        metrics,
        decoding.predictions().assign(fold=outer.assigned[spoken.words]),
        [
            *word_sections(decoding, controls, metrics),
            *explanation_sections(explanations),
            card_section(predictor),
        ],
        stored(predictor, examples) | explanations.files() | decoding.files(),
    )


def _lead(settings: Words, model: Any, study: Study, window: float) -> float:
    if settings.lead is None:
        if all("label" in row.columns for row in study.rows):  # Each row is cut to its word.
            return 0.0
        return float(_LEAD_SHARE * window * getattr(model, "moment", 1.0))
    if not -window <= settings.lead <= 2 * window:
        raise InputError(
            f"words.lead={settings.lead:g} s puts the window far from its word. Choose one between "
            f"{-window:g} and {2 * window:g} s."
        )
    return settings.lead


def _vocabulary(
    study: Study, settings: Words, lead: float, window: float
) -> tuple[list[str], Spotter]:
    durations: dict[str, list[float]] = {}
    for event in (own for row in study.rows for own in row.events):
        durations.setdefault(event.label, []).append(event.duration)
    words = sorted(durations)
    usual = [round(float(np.median(durations[word])), 3) for word in words]
    if (longest := max(usual)) > 1.25 * (window - lead) and settings.lead is None:
        warn(
            f"The word {words[usual.index(longest)]!r} usually lasts {longest:g} s, but its window "
            f"ends {window - lead:g} s after its onset. A longer data.window would hold all of it."
        )
    return words, Spotter(settings.threshold, settings.smoothing, lead, usual, settings.silence)


def _of_words(outer: Split, spoken: Utterances) -> Split:
    """Number the folds' members as if there were no pauses."""
    folds = [fold.within(spoken.words) for fold in outer.folds]
    return Split(outer.by, outer.groups[spoken.words], [own for own in folds if len(own.test)])


def _with_shuffled_words(
    fit: Fit, spoken: Utterances, outer: Split, count: int, seed: int
) -> list[float]:
    """Return the AUCs. Labels move within a fold, so that each keeps its share of each word."""
    examples, index = spoken.cohort.examples, spoken.words
    blocks = outer.assigned[index] * (examples.layout.subject.max() + 1)
    blocks, null = blocks + examples.layout.subject[index], []
    shuffles = shuffles_within(examples.labels[index], blocks, count, seed)
    for words in track(shuffles, "Permutation test", count):
        labels = examples.labels.copy()
        labels[index] = words
        shuffled = replace(examples, labels=labels, windows=examples.windows.without_cache_writes())
        outputs = cross_validate(fit, shuffled, outer.folds, seed).outputs
        null.append(scores(labels[index], among(outputs[index], labels[index].max() + 1))["auc"])
    return null
