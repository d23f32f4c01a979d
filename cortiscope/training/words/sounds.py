"""A study's audio, on the clock of its preprocessed signal."""

from collections.abc import Callable
from functools import cache

import numpy as np

from cortiscope.io.audio import Audio
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.study import Study
from decoders.course import Sound
from decoders.preprocessing import Pipeline
from features.arrays import Array, standardised
from features.errors import InputError, warn
from features.speech.representations import POWER_FLOOR

_STEP, _REACH, _FEWEST_STEPS = 0.05, 30, 400
# Seconds between a word and its event: what is worth a warning, and the most at which the test for
# a microphone effect still works.
_NOTICED, _REFUSED = 0.3, 0.6
_LEAST_CONTRAST = 0.5  # between the loudness within and between events, in SDs


def sound_of(study: Study, cohort: Cohort, pipeline: Pipeline, rate: float) -> Sound:
    """Lay each passage's audio beside its signal, as late as preprocessing makes that."""
    ratio = rate / pipeline.sfreq
    samples = np.full(round(cohort.passages[-1].stop * ratio), np.nan, dtype=np.float32)
    mono = cache(lambda audio: Audio.mono(audio, rate))
    for row, onset, first, stop in cohort.passages:
        if (audio := study.rows[row].audio) is None:
            warn(f"{study.rows[row].path} has no audio, so it serves only to learn the words.")
            continue
        place = samples[round(first * ratio) : round(stop * ratio)]
        begin = round((onset - pipeline.delay) * rate)
        own = np.pad(mono(audio)[max(begin, 0) :][: len(place)], (max(-begin, 0), 0))[: len(place)]
        place[: len(own)] = own
    return Sound(samples, rate)


def loudness(sound: Sound, edges: Array) -> Array:
    """Return the mean power between each two of these seconds."""
    marks = (edges * sound.sfreq).astype(int)
    squares = np.square(sound.samples[marks[0] : marks[-1]])
    return np.asarray(np.add.reduceat(squares, marks[:-1] - marks[0]) / np.diff(marks))


def check_timing(
    study: Study, cohort: Cohort, sound: Sound, speaking: Callable[[Array], Array]
) -> None:
    """Refuse audio that is not loud where the events say that words are."""
    sfreq, lags = cohort.examples.sampling.sfreq, np.arange(-_REACH, _REACH + 1)
    for row, _, first, stop in cohort.passages:
        edges, audio = np.arange(first / sfreq, stop / sfreq, _STEP), study.rows[row].audio
        if audio is None or len(edges) < _FEWEST_STEPS:
            continue
        level, marked = (
            np.log(loudness(sound, edges) + POWER_FLOOR),
            speaking(edges[:-1] + _STEP / 2),
        )
        known = np.isfinite(level)
        if not known.any() or not 0.03 < marked[known].mean() < 0.9:
            continue
        level = standardised(level[known])
        shifted = (np.roll(marked[known], lag) for lag in lags)
        contrasts = np.array([level[inside].mean() - level[~inside].mean() for inside in shifted])
        if contrasts.max() < _LEAST_CONTRAST:
            raise InputError(
                f"{audio.name} is hardly louder during the events of {study.rows[row].path} than "
                "between them. Give audio that starts with that recording, or none."
            )
        late = round(lags[contrasts.argmax()] * _STEP, 2)
        side = "after" if late > 0 else "before"
        problem = f"The words in {audio.name} come {abs(late):.1f} s {side} their events."
        # Events that are much longer or shorter than their words fit about as well at many lags.
        if contrasts[np.abs(lags) <= round(_REFUSED / _STEP)].max() < 0.9 * contrasts.max():
            raise InputError(
                f"{problem} Cut the audio so that it starts with the recording, or move the events "
                "onto the words with the manifest's events_offset."
            )
        if abs(late) > _NOTICED:
            warn(f"{problem} Check that they start together.")
