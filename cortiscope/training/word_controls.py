"""Is it the brain? Checks of a study of words, none of which needs its decoder.

Method: Checks of a study of words
----------------------------------
Every run makes four checks. If one fails, the finding opens by saying that the study is no
evidence, and the predictor's card carries the flag. One that cannot be made gives a warning.

- **Which contacts follow speech?** This is the mutual information of high gamma and the speech
  envelope, in 8 levels, at the best lag within 0.4 s. Its control reverses the speech in time. It
  never fails, and serves to choose contacts.
- **Does the sound itself shake into the recording?** The fine structure of the neural and audio
  spectrograms is correlated from 70 Hz up, at the best lag within 0.6 s. The score is the
  correlation of equal frequencies, in SDs of unequal ones, and fails above 6. It needs signal up to
  140 Hz, and is weak below 300 Hz.
- **Do drift or the files give the words away?** Band power in the pause before each word is used to
  name that word, on the run's folds. It fails at a permutation p of 0.002.
- **Do the words come in runs, or a word to a file?** Each held-out word is named as the nearest
  trained word of its recording. This needs no pauses, and fails at the same p.

In reading this network's patterns, the width of a branch's band says little, since a filter of 25
samples is broad. In place of shuffling labels, the patterns' control shifts the signal in time
against both words and sound.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.wording import joined
from cortiscope.training.word_audio import loudness
from cortiscope.training.word_study import Utterances, ends_of
from decoders.folds import Split
from decoders.preprocessing import Pipeline
from decoders.presets import BandPowerModel
from decoders.statistics.permutation import shuffles_within
from decoders.validation import cross_validate
from decoders.windows import SlidingWindows
from features.arrays import Array
from features.errors import warn
from features.speech.contamination import (
    MAX_LEAK_SCORE,
    MIN_BANDWIDTH_HZ,
    Information,
    Leakage,
    information,
    leakage,
)
from features.speech.high_gamma import BinnedPower, high_gamma
from features.statistics import p_value

MICROPHONE = "a microphone effect"
_STEP_SECONDS = 0.05
"""Of the envelopes that are compared with the speech."""
_MAX_STEPS_OF_LAG = 8
# The brain is busy with a word for these seconds before it sounds, and after.
_BEFORE_SECONDS = 0.4
_AFTER_SECONDS = 0.25
_MIN_PAUSE_SECONDS = 0.15
_SHUFFLES = 9999
_FLAGGED_P = 0.002


class PauseTest(NamedTuple):
    """Whether the pause before each word tells that word."""

    balanced_accuracy: float
    chance: float
    p_value: float
    pauses: int
    seconds: float

    @property
    def flagged(self) -> bool:
        return self.p_value <= _FLAGGED_P


@dataclass(frozen=True, eq=False)
class Controls:
    """The results of the checks. One that could not be made is None."""

    channels: list[str]
    band: list[float]
    has_audio: bool
    """Whether the speech envelope is the audio's, and not just the events' on and off."""
    information: Information
    leakage: Leakage | None
    pause_test: PauseTest | None
    blocked: bool
    """Whether words come in runs or files of one word, which the folds cut through."""

    @property
    def confounds(self) -> list[str]:
        if self.pause_test and self.pause_test.flagged:
            return ["silences"]
        return ["order of the words"] if self.blocked else []

    @property
    def leaking(self) -> list[str]:
        scores = self.leakage.scores if self.leakage else np.empty(0)
        return [
            name
            for name, score in zip(self.channels, scores, strict=False)
            if score > MAX_LEAK_SCORE
        ]

    def metrics(self) -> dict[str, Any]:
        microphone: dict[str, Any] = {"tested": self.leakage is not None}
        if self.leakage:
            scores = dict(zip(self.channels, self.leakage.scores.tolist(), strict=True))
            microphone |= {"flagged": bool(self.leaking), "electrodes": self.leaking}
            microphone |= {"scores": scores, "limit": MAX_LEAK_SCORE}
        silences: dict[str, Any] = {"tested": self.pause_test is not None}
        if test := self.pause_test:
            silences |= {"flagged": test.flagged, "balanced_accuracy": test.balanced_accuracy}
            silences |= {"chance": test.chance, "p_value": test.p_value}
        by_electrode = {
            name: {"bits": float(bits), "reversed": float(control), "lead": float(lead)}
            for name, bits, control, lead in zip(self.channels, *self.information, strict=True)
        }
        return {"information": by_electrode, "microphone": microphone, "silences": silences}


def controls_of(utterances: Utterances, pipeline: Pipeline, split: Split, seed: int) -> Controls:
    """If the `split` has no folds, nothing is fitted, and so the silences are not decoded."""
    # Of an ensemble's members, the one with the widest band is the most exposed to sound.
    widest = max(pipeline.samplings, key=lambda sampling: sampling.max_frequency)
    windows = utterances.windows.at_rate(pipeline.samplings.index(widest))
    sound, signal = utterances.speech.sound, windows.signal
    sfreq, highest = widest.sfreq, widest.max_frequency
    band = high_gamma(sfreq, highest)
    controls = Controls(
        channels=pipeline.inputs,
        band=band,
        has_audio=sound is not None,
        information=_information(utterances, windows, BinnedPower(sfreq, band, _STEP_SECONDS)),
        leakage=leakage(signal, sfreq, sound.samples, sound.sfreq, highest) if sound else None,
        pause_test=_pause_test(utterances, pipeline, split, seed) if split.folds else None,
        blocked=bool(split.folds) and _is_blocked(utterances, split, seed),
    )
    if sound and controls.leakage is None:
        warn(
            "A microphone effect cannot be tested for: that needs signal up to "
            f"{MIN_BANDWIDTH_HZ:g} Hz, beside 10 s of audio."
        )
    if split.folds and controls.pause_test is None:
        warn(
            "The confound check cannot be made: it needs pauses of about half a second before most "
            "repetitions of each word."
        )
    if controls.leaking:
        warn(
            f"Microphone effect: sound leaks into {joined(controls.leaking, most=8)}, so a decoder "
            "may be listening to the voice and not to the brain. Leave these out with "
            "data.exclude.",
            gravity="grave",
        )
    if (test := controls.pause_test) and test.flagged:
        warn(
            "Confound: the words can be told from the silences before them "
            f"({test.balanced_accuracy:.0%}, where chance is {test.chance:.0%}), so the score is "
            "no evidence of decoding speech. Record the words in random order, mixed within each "
            "file.",
            gravity="grave",
        )
    elif controls.blocked:
        warn(
            "Confound: the words come in runs or files of one word, so the score may rest on slow "
            "drift or on the files. Record the words in random order, mixed within each file.",
            gravity="grave",
        )
    return controls


def _information(
    utterances: Utterances, windows: SlidingWindows, power: BinnedPower
) -> Information:
    sound = utterances.speech.sound
    size = round(_STEP_SECONDS * power.sfreq)
    count, step = windows.signal.shape[1] // size, size / power.sfreq
    envelopes = np.array([power(row[None, None, : count * size])[0, 0] for row in windows.signal])
    edges = np.arange(count + 1) * step
    if sound is None:
        speech = utterances.speaking(edges[:-1] + step / 2).astype(float)
    else:
        speech = loudness(sound, edges)
    usable = np.zeros(count, dtype=bool)
    usable[(windows.starts + windows.samples // 2) // size] = True
    usable = np.convolve(usable, np.ones(windows.samples // size), "same") > 0
    usable &= np.isfinite(speech)
    in_steps = information(envelopes[:, usable], speech[usable], _MAX_STEPS_OF_LAG)
    return in_steps._replace(lead=(in_steps.lead * step).round(3))


def _pause_test(
    utterances: Utterances, pipeline: Pipeline, split: Split, seed: int
) -> PauseTest | None:
    """Decode each word from the band power of the pause before it, on the run's own folds."""
    examples = utterances.cohort.examples
    index, starts, seconds = _pauses(utterances, pipeline)
    labels, words = examples.labels[index], len(set(examples.labels[utterances.words]))
    folds = [fold.within(index) for fold in split.folds]
    if not len(index) or any(len(set(labels[train])) < words for train, _ in folds):
        return None
    windows = replace(examples.windows, starts=starts, samples=int(seconds * pipeline.sfreq))
    classes = examples.classes[:words]
    pauses = replace(examples.subset(index), windows=windows, classes=classes, speech=None)
    folds = [fold for fold in folds if len(fold.test)]
    outputs = cross_validate(BandPowerModel().fit, pauses, folds, seed).outputs
    scored = np.flatnonzero(np.isfinite(outputs[:, 0]))
    accuracy, p = _accuracy_test(labels[scored], outputs[scored].argmax(axis=1), seed)
    return PauseTest(accuracy, 1 / words, p, len(scored), seconds)


def _is_blocked(utterances: Utterances, split: Split, seed: int) -> bool:
    """Name each held-out word as the nearest trained word of its recording, with no signal."""
    cohort, index = utterances.cohort, utterances.words
    words = pd.DataFrame(
        {
            "recording": cohort.examples.metadata.recording[index],
            "onset": cohort.table["onset"].to_numpy()[index],
            "label": cohort.examples.labels[index],
        }
    )
    pairs = pd.concat(
        pd.merge_asof(
            words.iloc[test].sort_values("onset"),
            words.iloc[train].sort_values("onset"),
            on="onset",
            by="recording",
            suffixes=("", "_nearest"),
            direction="nearest",
        )
        for train, test in (fold.within(index) for fold in split.folds)
    ).dropna()
    labels, nearest = pairs[["label", "label_nearest"]].to_numpy(int).T
    return len(pairs) > 0 and _accuracy_test(labels, nearest, seed)[1] <= _FLAGGED_P


def _accuracy_test(labels: Array, predicted: Array, seed: int) -> tuple[float, float]:
    """Return the balanced accuracy, and its p among shuffled labels."""
    counts = np.bincount(labels)
    worth = 1 / np.maximum(counts, 1) / np.count_nonzero(counts)
    shuffles = shuffles_within(labels, np.zeros_like(labels), _SHUFFLES, seed)
    score, *null = (float(worth[true[true == predicted]].sum()) for true in (labels, *shuffles))
    return score, p_value(score, null)


def _pauses(utterances: Utterances, pipeline: Pipeline) -> tuple[Array, Array, float]:
    """Return the words that follow a usable pause, its first sample, and the pauses' one length."""
    spoken, cohort, sfreq = utterances.spoken, utterances.cohort, pipeline.sfreq
    ends = spoken.assign(end=ends_of(spoken)).groupby("segment")["end"].cummax()
    gaps = (spoken["onset"] - ends.groupby(spoken["segment"]).shift()).fillna(np.inf)
    # Short pauses get shorter margins.
    shrink = min(0.6 * gaps.median() / (_BEFORE_SECONDS + _AFTER_SECONDS), 1.0)
    seconds = min(
        gaps.quantile(0.25, "lower") - shrink * (_BEFORE_SECONDS + _AFTER_SECONDS), pipeline.window
    )
    if not seconds >= _MIN_PAUSE_SECONDS:
        return np.empty(0, dtype=int), np.empty(0, dtype=int), 0.0
    events = cohort.table["spoken"].to_numpy()[utterances.words]
    stops = np.round((utterances.places[events] - shrink * _BEFORE_SECONDS) * sfreq).astype(int)
    starts = stops - int(seconds * sfreq)
    sliding = utterances.windows.starts

    def is_usable(samples: Array) -> Array:
        nearest = sliding[np.searchsorted(sliding, samples, "right") - 1]
        return (nearest <= samples) & (samples < nearest + pipeline.samples)

    firsts = np.array([segment.first for segment in cohort.segments])[spoken["segment"].to_numpy()]
    kept = gaps.to_numpy()[events] >= seconds + shrink * (_BEFORE_SECONDS + _AFTER_SECONDS) - 1e-9
    kept &= (starts >= firsts[events]) & is_usable(starts) & is_usable(stops)
    return utterances.words[kept], starts[kept], float(seconds)
