"""Recalibrating a decoder of words on a later day's recording, without labels or with them.

A marked window's features follow the course of its word. So means are always taken over the sliding
windows, which are all that a recording without labels has.

Method: Recalibrating a decoder of words
----------------------------------------
Contacts change their gain and their noise from day to day. There are four ways to recalibrate, on a
few minutes in which the patient speaks about as often as in training:

- `library adapt --calibrate` needs no labels. It moves the day's mean features to those of
  training. That undoes a change of level, but no new mixing of the sources.
- `calibration=subject` in training does the same for each session that is scored. `predict` and
  `stream` then need `--calibrate`.
- `library adapt --manifest` needs each word four times. It does the same, and then corrects the
  outputs. It takes seconds, and needs no torch.
- [`trainer.init_from`](#starting-from-other-weights) needs each word once for each fold. It goes on
  training the earlier day's network, and scores it on the new day. Add `trainer.keep_head=true` if
  the words are the same.
"""

from collections.abc import Iterator

import numpy as np

from cortiscope.io.wording import counted, joined
from cortiscope.predictor import adapting
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.suitability import refuse_wrong_units, study_faults, trained_rows
from cortiscope.studies import checks
from cortiscope.studies.study import Study
from cortiscope.training.word_study import cut_words, without_pauses, word_faults
from decoders.adaptation import LabelledFeatures, adapt, with_centring
from decoders.decoder import Decoder
from decoders.examples import Examples
from features.arrays import Array, evenly
from features.errors import InputError

_WINDOWS_FOR_A_MEAN = 1000
_MIN_REPETITIONS = 4
_MAX_WORD_WINDOWS = 1000


def mean_features(decoder: Decoder, examples: Examples) -> list[Array]:
    """Return each member's mean features over the time around these words."""
    return [features.mean(axis=0) for features in _sample_features(decoder, examples)]


def by_session(
    decoder: Decoder, examples: Examples, index: Array
) -> Iterator[tuple[Decoder, Array]]:
    """Yield the decoder for each session among the examples at `index`, and that session's.

    One that needs calibration gets it from all of the session's time, without the labels.
    """
    if not decoder.needs_calibration:
        yield decoder, index
        return
    codes = [examples.metadata.subject, examples.metadata.session]
    sessions = np.unique(codes, axis=1, return_inverse=True)[1]
    for session in np.unique(sessions[index]):
        of_session = examples.subset(np.flatnonzero(sessions == session))
        yield _calibrated(decoder, of_session), index[sessions[index] == session]


def adapt_words(predictor: Predictor, person: str, study: Study) -> Predictor:
    """Move the new day's mean features to those of training, and correct the head on its words."""
    adapting.refuse_if_adapted(predictor)
    spotter = predictor.spotter
    assert spotter is not None
    study = without_pauses(adapting.select_person(person, study), spotter.silence)
    study.refuse(
        [*study_faults(study, predictor, word_faults(study)), *checks.reused_signal(study)]
    )
    refuse_wrong_units(study, predictor)
    words = predictor.classes[: len(spotter.durations)]
    sampling = predictor.baseline_sampling
    cohort = cut_words(
        study, predictor.pipeline, words, spotter, None, sampling, repair=predictor.repair
    ).cohort
    said = np.bincount(cohort.examples.labels, minlength=len(words))[: len(words)]
    if rare := [word for word, count in zip(words, said, strict=True) if count < _MIN_REPETITIONS]:
        raise InputError(
            f"{study.name} has fewer than {_MIN_REPETITIONS} usable repetitions of {joined(rare)}, "
            "and adapting needs that many of every word. Record more, or use --calibrate."
        )

    decoders, features = [], []
    for decoder, means, examples in (
        (predictor.decoder, predictor.feature_means, cohort.examples),
        (predictor.baseline, predictor.baseline_means, cohort.baseline_examples),
    ):
        if means and not decoder.needs_calibration:
            decoder = with_centring(decoder, means)
        decoders.append(_calibrated(decoder, examples))
        features.append(_labelled_windows(decoder, examples, len(predictor.classes) > len(words)))
    trained_on = bool(trained_rows(study, predictor)[0])
    gain = adapting.describe_gain(decoders[0], features[0], trained_on)
    steps = "Centred, and then corrected" if predictor.feature_means else "Corrected"
    method = f"{steps} on {counted(int(said.sum()), 'spoken word')} of one person. {gain}"
    decoder, baseline = map(adapt, decoders, features)
    predictor = adapting.familiar_with(predictor, cohort.examples, bool(predictor.feature_means))
    return adapting.adapted(predictor, decoder, baseline, method, study)


def _sample_features(decoder: Decoder, examples: Examples) -> list[Array]:
    windows = examples.speech_windows
    return decoder.extract(windows.subset(evenly(windows.shape[0], _WINDOWS_FOR_A_MEAN)))


def _calibrated(decoder: Decoder, examples: Examples) -> Decoder:
    extracted = _sample_features(decoder, examples)
    return decoder.calibrated(lambda: [extracted])


def _labelled_windows(decoder: Decoder, examples: Examples, has_silence: bool) -> LabelledFeatures:
    """Take the sliding windows at each word, and as silence those in which none is in its place."""
    speech = examples.speech
    assert speech is not None
    silence = len(decoder.decision.durations) if decoder.decision else 0
    labels = np.where(speech.between, silence, examples.labels[speech.nearest_example])
    at_words = np.flatnonzero(speech.aligned & (labels != silence))
    at_words = at_words[evenly(len(at_words), _MAX_WORD_WINDOWS, labels[at_words])]
    between = np.flatnonzero(speech.between & has_silence)
    index = np.sort(np.r_[at_words, between[evenly(len(between), len(at_words))]])
    extracted = decoder.extract(examples.speech_windows.subset(index))
    metadata = examples.metadata.subset(speech.nearest_example[index])
    return LabelledFeatures(extracted, labels[index], metadata)
