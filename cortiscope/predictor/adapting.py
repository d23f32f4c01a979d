"""A predictor, adapted to one person from a short recording of theirs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from decoders.feature_decoder import FeatureDecoder

from cortiscope.io.recording import Recording
from cortiscope.io.wording import SCORE_NAMES, counted, listed, score
from cortiscope.predictor.card import numbered
from cortiscope.predictor.library import same
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.cohort import cut, digests_of
from cortiscope.studies.copies import samples_of
from cortiscope.studies.study import Row, Study
from cortiscope.training import checks
from cortiscope.training.input_checks import refuse_wrong_units
from cortiscope.training.seen import trained_rows
from decoders.adaptation import Adapted, adapt, held_out
from decoders.decoder import Decoder
from decoders.folds import SplitError
from decoders.inference import subsample_to_fit_memory
from decoders.networks.speech.lessons import Lesson
from decoders.statistics.scores import scores
from features.errors import InputError, warn

_FEWEST_WINDOWS, _MOST_WINDOWS = 8, 2000


def without_labels(predictor: Predictor, person: str, recordings: Sequence[Recording]) -> Predictor:
    """Move the person's mean features to where the training data had theirs."""
    _check_general(predictor)
    calibrated = predictor.calibration == "subject"
    if predictor.spotter and not calibrated:
        raise InputError("This predictor of words cannot be adapted. Train one for this person.")
    if not calibrated and not isinstance(predictor.decoder, FeatureDecoder):
        raise InputError(
            "A network does not keep the mean of its training data, so without labels it cannot "
            "be adapted. Give labels with --manifest, or train it with calibration=subject."
        )

    def shifted(decoder: Decoder) -> Adapted:
        spread = predictor.spread if decoder is predictor.decoder else None
        centre = replace(predictor, decoder=decoder, spread=spread).centre_of(recordings)
        return Adapted(decoder, np.asarray(centre, np.float32))

    if predictor.card.scored_by != "window":
        raise InputError(
            f"This predictor judges a whole {predictor.card.scored_by}, and centring on their own "
            "data would erase what it looks for. Use it as it is."
        )
    how = (
        f"Centred on {counted(len(recordings), 'unlabelled recording')} of one person, which must "
        "have spanned the states as in training. The gain is not measured"
    )
    decoders = shifted(predictor.decoder), shifted(predictor.baseline)
    rows = [
        Row("", "", recording, person, "", 0.0, recording.duration, []) for recording in recordings
    ]
    return _personal(predictor, *decoders, how, Study("", rows, []))


def with_labels(predictor: Predictor, person: str, study: Study) -> Predictor:
    _check_general(predictor)
    if predictor.spotter:
        raise InputError(
            "A predictor of words cannot be adapted with labels. Train one on this person's own."
        )
    study, pipeline = _of(person, study), predictor.pipeline
    study.refuse(checks.unfit_for(study, predictor))
    digests, names = digests_of(study), predictor.classes or predictor.targets
    study.refuse(
        [*checks.targets_as_inputs(study, pipeline), *checks.reused_signal(study, digests)]
    )
    refuse_wrong_units(study, predictor)
    trained, _ = trained_rows(study, predictor, digests)
    examples = cut(study, pipeline, digests, names, calibrated=False).examples
    sizes = np.bincount(examples.strata, minlength=len(predictor.classes))
    if sizes.min() < _FEWEST_WINDOWS:
        raise InputError(
            f"{study.name} gives {counted(int(sizes.min()), 'usable window')} of "
            f"{names[sizes.argmin()]}, and adapting needs {_FEWEST_WINDOWS} of each of: "
            f"{listed(names)}. Record more."
        )
    some = subsample_to_fit_memory(predictor.decoder.features, examples)
    examples = examples.subset(some[:: -(-len(some) // _MOST_WINDOWS)])
    own, rival = (
        Lesson(
            decoder,
            decoder.features(examples.windows),
            examples.labels,
            examples.layout,
            predictor.calibration == "subject",
        )
        for decoder in (predictor.decoder, predictor.baseline)
    )
    gain = "The gain is not measured, as it was trained on some of them" if trained else _gain(own)
    how = f"Corrected on {counted(len(own.labels), 'labelled window')} of one person. {gain}"
    return _personal(predictor, adapt(own), adapt(rival), how, study)


def _gain(lesson: Lesson) -> str:
    try:
        before, after = (scores(lesson.labels, own) for own in held_out(lesson))
    except SplitError:
        return "They are too few to measure the gain"
    keys = ("correlation", "r2") if lesson.continuous else ("auc", "balanced_accuracy")
    if after[keys[1]] < before[keys[1]]:
        warn("The adapted predictor did worse on held-out windows. Record more, or do not use it.")
    changes = (f"{SCORE_NAMES[key]} {score(before[key])} to {score(after[key])}" for key in keys)
    text = f"On held-out parts of them: {listed(changes)}"
    if lesson.continuous:
        return text
    if np.bincount(np.unique([lesson.layout.stretch, lesson.labels], axis=1)[1]).min() < 2:
        text += ". A class comes from one stretch of time, so these may only tell stretches apart"
    return text


def _of(person: str, study: Study) -> Study:
    study.refuse()
    subjects = list(dict.fromkeys(row.subject for row in study.rows))
    if len(subjects) > 1 and person not in subjects:
        raise InputError(
            f"{study.name} has several subjects, and {person} is none of them. Give --person one "
            f"of: {listed(subjects, 12)}."
        )
    mine = person if len(subjects) > 1 else subjects[0]
    if not same(mine, person):
        warn(f"{study.name} is of {mine}, who is taken to be {person}. Check that they are one.")
    return replace(study, rows=[row for row in study.rows if row.subject == mine])


def _check_general(predictor: Predictor) -> None:
    if predictor.card.adaptation:
        raise InputError("This version is adapted already. Adapt the one that it came from.")


def _personal(
    predictor: Predictor, decoder: Decoder, baseline: Decoder, how: str, study: Study
) -> Predictor:
    card, samples = predictor.card, samples_of(study, predictor.pipeline.channels)
    before = samples.hashes[:0] if card.sample_hashes is None else card.sample_hashes
    card = replace(
        card,
        adaptation=f"{how}.",
        subjects=numbered(len(card.subjects) + 1),
        recordings=list(dict.fromkeys([*card.recordings, *samples.digests])),
        sample_hashes=np.union1d(before, samples.hashes),
    )
    return replace(predictor, decoder=decoder, baseline=baseline, calibration="none", card=card)
