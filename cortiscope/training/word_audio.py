"""The audio of a study of words: laying it beside the signal, and checking its timing."""

from collections.abc import Callable
from functools import cache

import numpy as np

from cortiscope.io.audio import Audio
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.study import Study
from decoders.continuous_speech import Sound
from decoders.preprocessing import Pipeline
from features.arrays import Array, standardised
from features.errors import InputError, warn
from features.speech.representations import POWER_FLOOR

SOUND_RATE_HZ = 16000.0
_LOUDNESS_STEP_SECONDS = 0.05
_MAX_STEPS_OF_LAG = 30
_MIN_STEPS = 400
_WARNING_LAG_SECONDS = 0.3
_MAX_LAG_SECONDS = 0.6
"""Between a word and its event: the most at which the test for a microphone effect still works."""
_MIN_CONTRAST = 0.5
"""Between the loudness within and between events, in SDs."""


def loudness(sound: Sound, edges: Array) -> Array:
    """Return the mean power between each two of these seconds."""
    marks = (edges * sound.sfreq).astype(int)
    squares = np.square(sound.samples[marks[0] : marks[-1]])
    return np.asarray(np.add.reduceat(squares, marks[:-1] - marks[0]) / np.diff(marks))


def sound_of(study: Study, cohort: Cohort, pipeline: Pipeline, rate: float) -> Sound:
    """Lay each segment's audio beside its signal, as late as preprocessing makes that."""
    ratio = rate / pipeline.sfreq
    samples = np.full(round(cohort.segments[-1].stop * ratio), np.nan, dtype=np.float32)
    mono = cache(lambda audio: Audio.mono(audio, rate))
    for row, onset, first, stop in cohort.segments:
        if (audio := study.rows[row].audio) is None:
            warn(
                f"{study.rows[row].path} has no audio, so it serves only to learn the words.",
                gravity="minor",
            )
            continue
        place = samples[round(first * ratio) : round(stop * ratio)]
        begin = round((onset - pipeline.delay) * rate)
        excerpt = mono(audio)[max(begin, 0) :][: len(place)]
        audible = np.pad(excerpt, (max(-begin, 0), 0))[: len(place)]
        place[: len(audible)] = audible
    return Sound(samples, rate)


def check_timing(
    study: Study, cohort: Cohort, speaking: Callable[[Array], Array], sound: Sound
) -> None:
    """Refuse audio that is not loud where the events say that words are.

    `speaking` marks the seconds of the cohort's signal that lie within a word.
    """
    sfreq = cohort.examples.sampling.sfreq
    lags = np.arange(-_MAX_STEPS_OF_LAG, _MAX_STEPS_OF_LAG + 1)
    for row, _, first, stop in cohort.segments:
        edges = np.arange(first / sfreq, stop / sfreq, _LOUDNESS_STEP_SECONDS)
        audio = study.rows[row].audio
        if audio is None or len(edges) < _MIN_STEPS:
            continue
        level = np.log(loudness(sound, edges) + POWER_FLOOR)
        marked = speaking(edges[:-1] + _LOUDNESS_STEP_SECONDS / 2)
        known = np.isfinite(level)
        if not known.any() or not 0.03 < marked[known].mean() < 0.9:
            continue
        level = standardised(level[known])
        shifted = (np.roll(marked[known], lag) for lag in lags)
        contrasts = np.array([level[inside].mean() - level[~inside].mean() for inside in shifted])
        if contrasts.max() < _MIN_CONTRAST:
            raise InputError(
                f"{audio.name} is hardly louder during the events of {study.rows[row].path} than "
                "between them. Give audio that starts with that recording, or none."
            )
        late = round(lags[contrasts.argmax()] * _LOUDNESS_STEP_SECONDS, 2)
        side = "after" if late > 0 else "before"
        problem = f"The words in {audio.name} come {abs(late):.1f} s {side} their events."
        # Events that are much longer or shorter than their words fit about as well at many lags.
        allowed = np.abs(lags) <= round(_MAX_LAG_SECONDS / _LOUDNESS_STEP_SECONDS)
        if contrasts[allowed].max() < 0.9 * contrasts.max():
            raise InputError(
                f"{problem} Cut the audio so that it starts with the recording, or move the events "
                "onto the words with the manifest's events_offset."
            )
        if abs(late) > _WARNING_LAG_SECONDS:
            warn(
                f"{problem} Check that they start together.",
                gravity="grave",
                heading="Some audio files may not start with their recordings.",
            )
