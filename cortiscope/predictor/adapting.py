"""A predictor, adapted to one person from a short recording of theirs.

Method: Adapting to one person
------------------------------
`cortiscope library adapt` adds a version of a predictor that needs no `--calibrate`. Its card keeps
the general predictor's scores, and says how it was adapted.

**With labels**, in a [manifest](formats.md#manifest) that has eight windows or more of each
class, the decoder stays as it is. A correction scales its outputs, shifts them, and adds a linear
function of the features, under a Gaussian prior that centres on no change. The width of that prior
is chosen on four blocks of the person's data. The command scores the whole procedure on held-out
blocks, before and after. It serves classes, continuous targets and [words](../methods/speech.md).
From a manifest of several people it takes the rows of `--person`. `--mapping T1=left T0=null` and
`--offset` act as `data.mapping` and `data.offset` do.

**Without labels**, the person's mean features are moved to those of the training data, so the
recordings must [span the states](methods.md#checking-calibration-data), or are refused. This needs
a predictor that was trained with [`calibration=subject`](../methods/calibration.md), one of words,
or one that is no network. It is refused for one that judges whole subjects, as it would erase what
sets them apart.

Adapting mends a predictor that is somewhat off for a person, and does not rescue one that knows
nothing of the task. If each class comes from one stretch of time, part of the gain may only tell
those stretches apart. [Benchmarks](../benchmarks.md#adapting-to-one-person) has the figures.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.io.wording import counted, listed, score, score_name
from cortiscope.predictor.card import subject_numbers
from cortiscope.predictor.library import same_name
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.suitability import refuse_wrong_units, study_faults, trained_rows
from cortiscope.studies import checks
from cortiscope.studies.cohort import cut
from cortiscope.studies.copies import hash_samples
from cortiscope.studies.study import Row, Study
from decoders.adaptation import (
    LabelledFeatures,
    adapt,
    after_context,
    held_out,
    with_centring,
    with_heads_of,
)
from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.familiarity import measures_for, widened
from decoders.folds import SplitError
from decoders.inference import subsample_to_fit_memory
from decoders.statistics.scores import scores
from features.errors import InputError, warn

_MIN_WINDOWS = 8
_MAX_WINDOWS = 2000


def adapt_without_labels(
    predictor: Predictor, person: str, recordings: Sequence[Recording]
) -> Predictor:
    """Move the person's mean features to where the training data had theirs."""
    refuse_if_adapted(predictor)
    calibrated = predictor.calibration == "subject"
    if predictor.spotter and not predictor.feature_means:
        raise InputError(
            "This predictor of words comes from an earlier version, which did not keep the mean of "
            "its training data. Give labels with --manifest, or train it again."
        )
    decoders = [predictor.decoder, predictor.baseline]
    if not calibrated:
        means = predictor.feature_means, predictor.baseline_means
        decoders = list(map(with_centring, decoders, means))
    if (predictor.card.scored_by != "window" or predictor.verdict_rule) and not calibrated:
        unit = predictor.card.scored_by.replace("window", "subject")
        raise InputError(
            f"This predictor judges a whole {unit}, and centring on their own data would erase "
            "what it looks for. Use it as it is."
        )
    method = (
        f"Centred on {counted(len(recordings), 'unlabelled recording')} of one person, which must "
        "have spanned the states as in training. The gain is not measured"
    )
    predictor = replace(predictor, decoder=decoders[0]).calibrated(recordings)
    # The recordings suit the model, and may lack the top of the baseline's band.
    highest = min(predictor.pipeline.max_frequency, predictor.baseline_pipeline.max_frequency)
    pipeline = replace(predictor.baseline_pipeline, max_frequency=highest)
    of_baseline = replace(
        predictor, pipeline=pipeline, decoder=decoders[1], spread=None, familiarity=None
    )
    baseline = of_baseline.calibrated(recordings).decoder
    rows = [
        Row("", "", recording, person, "", 0.0, recording.duration, []) for recording in recordings
    ]
    return adapted(predictor, predictor.decoder, baseline, method, Study("", rows, []))


def adapt_with_labels(predictor: Predictor, person: str, study: Study) -> Predictor:
    """Correct the predictor's head on the person's labelled windows.

    A predictor of words is adapted by `training.word_calibration.adapt_words` instead.
    """
    refuse_if_adapted(predictor)
    study = select_person(person, study).spelt_as(predictor.classes)
    pipeline = predictor.pipeline
    study.refuse(study_faults(study, predictor))
    names = predictor.classes or predictor.targets
    study.refuse([*checks.targets_as_inputs(study, pipeline), *checks.reused_signal(study)])
    refuse_wrong_units(study, predictor)
    trained, _ = trained_rows(study, predictor)
    cohort = cut(
        study,
        pipeline,
        names,
        calibrated=False,
        baseline=predictor.baseline_sampling,
        repair=predictor.repair,
    )
    examples = cohort.examples
    sizes = np.bincount(examples.strata, minlength=len(predictor.classes))
    if sizes.min() < _MIN_WINDOWS:
        raise InputError(
            f"{study.name} gives {counted(int(sizes.min()), 'usable window')} of "
            f"{names[sizes.argmin()]}, and adapting needs {_MIN_WINDOWS} of each of: "
            f"{listed(names)}. Record more."
        )
    sample = subsample_to_fit_memory(predictor.decoder.members[0].extract, examples)
    cohort = cohort.subset(sample[:: -(-len(sample) // _MAX_WINDOWS)])
    examples = cohort.examples
    pairs = [(predictor.decoder, examples), (predictor.baseline, cohort.baseline_examples)]
    prepared = [after_context(*pair) for pair in pairs]
    gain = describe_gain(*prepared[0], bool(trained))
    method = (
        f"Corrected on {counted(len(examples.labels), 'labelled window')} of one person. {gain}"
    )
    decoder, baseline = (
        with_heads_of(adapt(*rest), *pair) for rest, pair in zip(prepared, pairs, strict=True)
    )
    return adapted(familiar_with(predictor, examples), decoder, baseline, method, study)


def familiar_with(predictor: Predictor, examples: Examples, centred: bool = False) -> Predictor:
    """Make one person's labelled windows familiar.

    If the predictor is `centred` on that person, amplitudes are judged against theirs.
    """
    if (familiarity := predictor.familiarity) is None:
        return predictor
    measured = measures_for(predictor.pipeline)(examples.windows.at_rate(0))
    familiarity = familiarity.for_person(measured) if centred else familiarity
    familiarity = widened(familiarity, measured, examples.metadata, examples.labels)
    return replace(predictor, familiarity=familiarity)


def describe_gain(decoder: Decoder, person: LabelledFeatures, trained_on: bool) -> str:
    if trained_on:
        return "The gain is not measured, as the predictor was trained on some of these recordings"
    try:
        before, after = (scores(person.labels, outputs) for outputs in held_out(decoder, person))
    except SplitError:
        return "There are too few windows to measure the gain"
    keys = ("correlation", "r2") if person.continuous else ("auc", "balanced_accuracy")
    if after[keys[1]] < before[keys[1]]:
        warn(
            "The adapted predictor did worse on held-out windows. Record more, or do not use it.",
            gravity="grave",
        )
    changes = (f"{score_name(key)} {score(before[key])} to {score(after[key])}" for key in keys)
    text = f"On held-out parts of them: {listed(changes)}"
    if person.continuous:
        return text
    if np.bincount(np.unique([person.metadata.trial, person.labels], axis=1)[1]).min() < 2:
        text += ". A class comes from one stretch of time, so these may only tell stretches apart"
    return text


def select_person(person: str, study: Study) -> Study:
    study.refuse()
    subjects = study.subjects
    if len(subjects) > 1 and person not in subjects:
        raise InputError(
            f"{study.name} has several subjects, and {person} is none of them. Give --person one "
            f"of: {listed(subjects, 12)}."
        )
    subject = person if len(subjects) > 1 else subjects[0]
    if not same_name(subject, person):
        warn(
            f"{study.name} is of {subject}, who is taken to be {person}. Check that they are "
            "the same person."
        )
    return replace(study, rows=[row for row in study.rows if row.subject == subject])


def refuse_if_adapted(predictor: Predictor) -> None:
    if predictor.card.adaptation:
        raise InputError("This version is adapted already. Adapt the one that it came from.")


def adapted(
    predictor: Predictor, decoder: Decoder, baseline: Decoder, method: str, study: Study
) -> Predictor:
    card = predictor.card
    samples = hash_samples(study, predictor.pipeline.channels)
    before = samples.hashes[:0] if card.sample_hashes is None else card.sample_hashes
    card = replace(
        card,
        adaptation=f"{method}.",
        subjects=subject_numbers(len(card.subjects) + 1),
        recordings=list(dict.fromkeys([*card.recordings, *samples.digests])),
        sample_hashes=np.union1d(before, samples.hashes),
    )
    return replace(predictor, decoder=decoder, baseline=baseline, card=card, verdict_rule=None)
