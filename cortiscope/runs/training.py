"""A training run: cross-validate a model beside the baseline, then refit it on all the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from cortiscope.predictor.archive import dumps
from cortiscope.predictor.card import Card, pseudonym
from cortiscope.predictor.predictor import Predictor
from cortiscope.progress import track
from cortiscope.recordings.amplitude import typical_amplitude
from cortiscope.recordings.pipeline import Montage, Pipeline
from cortiscope.recordings.recording import Recording
from cortiscope.reports.baf_sections import basis_sections, cohort_heat_map
from cortiscope.reports.card_section import card_section
from cortiscope.reports.score_sections import score_sections
from cortiscope.runs import checks, planning
from cortiscope.runs.cohort import Cohort, cut, digests_of
from cortiscope.runs.config import TrainConfig, build
from cortiscope.runs.results import Results
from cortiscope.runs.run import Outcome
from cortiscope.runs.splitting import check_calibration, outer_split
from cortiscope.wording import listed
from decoders.contract import Examples, Model
from decoders.feature_models import fit_baseline
from decoders.folds import Split, SplitError, split
from decoders.scores import scores
from decoders.validation import cross_validate, shuffled_labels
from features.errors import InputError, warn


def train(config: TrainConfig) -> Outcome:
    model, data, seed = build(config.model), build(config.data), config.seed
    study = data.study()
    digests = digests_of(study)
    study.refuse(
        [
            *planning.channel_faults(study, data),
            *checks.too_short(study, data.window),
            *checks.contradictory_events(study, data.window),
            *checks.reused_signal(study, digests),
            *checks.too_few_classes(study),
        ]
    )
    pipeline = planning.plan(study, data, model)
    classes = sorted({event.label for row in study.rows for event in row.events})
    cohort = cut(study, pipeline, digests, classes, config.calibration == "subject")
    outer = outer_split(study.name, cohort, config.split.folds, seed)
    check_calibration(study.name, cohort)

    examples, folds = cohort.examples, outer.folds
    held_out = cross_validate(
        model.fit, examples, track(folds, "Cross-validating", len(folds)), seed
    )
    rival = cross_validate(
        fit_baseline, examples, track(folds, "Band-power baseline", len(folds)), seed
    )
    results = Results(cohort, held_out.probabilities, rival.probabilities)
    metrics = results.metrics(outer.groups, outer.by, seed) | _fold_metrics(results, outer)
    if config.permutations:
        metrics["permutation"] = _permutation_test(model, examples, outer, metrics["auc"], config)

    fits = track((model.fit, fit_baseline), "Refitting on all the data", 2)
    decoder, baseline = (fit(examples, seed) for fit in fits)
    card = _card(config, cohort, pipeline, digests, metrics)
    predictor = Predictor(classes, config.calibration, pipeline, decoder, baseline, card)

    fold_of = np.empty(len(examples.labels), dtype=int)
    for number, fold in enumerate(folds):
        fold_of[fold.test] = number
    sections = [
        *score_sections(results, metrics),
        *basis_sections(predictor, examples, held_out.decoders, folds, metrics["auc"]),
        *cohort_heat_map(predictor, results),
        card_section(predictor),
    ]
    predictions = results.predictions(pipeline.window).assign(fold=fold_of)
    return Outcome(metrics, predictions, sections, {"predictor.zip": dumps(predictor)})


def _fold_metrics(results: Results, outer: Split) -> dict[str, Any]:
    subjects = results.cohort.table["subject"]
    folds = [
        {
            "fold": number,
            **results.scores_of(test),
            "training_windows": len(train),
            "subjects": sorted(set(subjects.iloc[test])),
        }
        for number, (train, test) in enumerate(outer.folds)
    ]
    return {"split_by": outer.by, "folds": folds}


def _permutation_test(
    model: Model, examples: Examples, outer: Split, auc: float, config: TrainConfig
) -> dict[str, Any]:
    """Repeat the whole cross-validation, tuning included, on shuffled labels."""
    rng, layout = np.random.default_rng(config.seed), examples.layout
    # Blocks of time were cut by label, so they are no groups to shuffle within.
    groups = layout.subject if outer.by == "time" else outer.groups
    null, unchanged = [], 0
    for _ in track(range(config.permutations), "Permutation test", config.permutations):
        labels = shuffled_labels(layout, examples.labels, groups, rng)
        # The classes may only have swapped their names.
        unchanged += np.unique([labels, examples.labels], axis=1).shape[1] == len(examples.classes)
        try:
            folds = split(layout, labels, len(outer.folds), config.seed).folds
        except SplitError as error:
            raise InputError(
                "There are too few labelled stretches for a permutation test. Use permutations=0."
            ) from error
        shuffled = cross_validate(model.fit, replace(examples, labels=labels), folds, config.seed)
        null.append(scores(labels, shuffled.probabilities)["auc"])
    if unchanged > 0.05 * len(null):
        warn(
            f"{unchanged} of {len(null)} shuffles left the classes as they were: with so few "
            "subjects or stretches, the permutation test cannot give a small p."
        )
    as_good = sum(own >= auc - 1e-9 for own in null)
    return {"p_value": (1 + as_good) / (1 + len(null)), "null_auc": null}


def _card(
    config: TrainConfig,
    cohort: Cohort,
    pipeline: Pipeline,
    digests: dict[Recording, str],
    metrics: dict[str, Any],
) -> Card:
    classes = cohort.examples.classes
    amplitudes = [typical_amplitude(Montage(pipeline, own).recording) for own in digests]
    known = [amplitude for amplitude in amplitudes if amplitude]
    return Card(
        purpose=config.purpose or f"Tell these states apart: {listed(classes)}.",
        model=config.model["name"],
        simulated=cohort.simulated,
        windows=dict(zip(classes, np.bincount(cohort.examples.labels).tolist(), strict=True)),
        amplitude=float(np.median(known)) if known else None,
        scores={name: metrics[name] for name in ("auc", "balanced_accuracy", "accuracy", "kappa")},
        auc_interval=metrics["intervals"]["auc"],
        baseline_auc=metrics["baseline"]["auc"],
        split_by=metrics["split_by"],
        subjects=sorted(map(pseudonym, metrics["subjects"])),
        recordings=sorted(set(digests.values())),
        fingerprint=cohort.fingerprint,
        versions=metrics["versions"],
    )
