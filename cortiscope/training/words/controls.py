"""Is it the brain? Checks of a study of words, none of which needs its decoder."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.wording import listed
from cortiscope.training.words.sounds import loudness
from cortiscope.training.words.utterances import Utterances, ends_of
from decoders.chain import Chain
from decoders.extractors import BandPowers
from decoders.folds import Split
from decoders.heads.tuning import TunedHead
from decoders.preprocessing import Pipeline
from decoders.statistics.permutation import p_value, shuffles_within
from decoders.validation import cross_validate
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

MICROPHONE = "a microphone effect"
_STEP, _REACH = 0.05, 8
# The brain is busy with a word before it sounds, and a little after.
_BEFORE, _AFTER, _SHORTEST = 0.4, 0.25, 0.15
_SHUFFLES, _LEVEL = 9999, 0.002


class Confound(NamedTuple):
    score: float
    """The balanced accuracy with which the pause before each word tells that word."""
    chance: float
    p_value: float
    pauses: int
    seconds: float

    @property
    def flagged(self) -> bool:
        return self.p_value <= _LEVEL


@dataclass(frozen=True, eq=False)
class Controls:
    """One that cannot be made is None."""

    channels: list[str]
    band: list[float]
    heard: bool
    """Whether the speech envelope is the audio's, and not just the events' on and off."""
    information: Information
    leakage: Leakage | None
    confound: Confound | None
    blocked: bool = False
    """Whether words come in runs or files of one word, which the folds cut through."""

    @property
    def confounds(self) -> list[str]:
        if self.confound and self.confound.flagged:
            return ["silences"]
        return ["order of the words"] if self.blocked else []

    @property
    def leaking(self) -> list[str]:
        scores = self.leakage.scores if self.leakage else np.empty(0)
        return [
            name for name, own in zip(self.channels, scores, strict=False) if own > MAX_LEAK_SCORE
        ]

    def metrics(self, flags: list[str]) -> dict[str, Any]:
        """`flags` are those that the run has raised already."""
        names, confound = self.channels, self.confound
        microphone: dict[str, Any] = {"tested": self.leakage is not None}
        if self.leakage:
            scores = dict(zip(names, self.leakage.scores.tolist(), strict=True))
            microphone |= {"flagged": bool(self.leaking), "electrodes": self.leaking}
            microphone |= {"scores": scores, "limit": MAX_LEAK_SCORE}
        silences: dict[str, Any] = {"tested": confound is not None}
        if confound:
            silences |= {"flagged": confound.flagged, "balanced_accuracy": confound.score}
            silences |= {"chance": confound.chance, "p_value": confound.p_value}
        informed = {
            name: {"bits": float(bits), "reversed": float(control), "lead": float(lead)}
            for name, bits, control, lead in zip(names, *self.information, strict=True)
        }
        return {
            "flags": [*flags, *[MICROPHONE] * bool(self.leaking)],
            "confounds": self.confounds,
            "checks": {"information": informed, "microphone": microphone, "silences": silences},
        }


def controls_of(spoken: Utterances, pipeline: Pipeline, outer: Split | None, seed: int) -> Controls:
    """With no `outer` folds, nothing is fitted, and so the silences are not decoded."""
    sound, signal, sfreq = spoken.course.sound, spoken.windows.signal, pipeline.sfreq
    band = high_gamma(sfreq, pipeline.max_frequency)
    controls = Controls(
        pipeline.inputs,
        band,
        sound is not None,
        _information(spoken, BinnedPower(sfreq, band, _STEP)),
        leakage(signal, sfreq, sound.samples, sound.sfreq, pipeline.max_frequency)
        if sound
        else None,
        _confound(spoken, pipeline, outer, seed) if outer else None,
        outer is not None and _is_blocked(spoken, outer, seed),
    )
    if sound and controls.leakage is None:
        warn(
            "A microphone effect cannot be tested for: that needs signal up to "
            f"{MIN_BANDWIDTH_HZ:g} Hz, beside 10 s of audio."
        )
    if outer and controls.confound is None:
        warn(
            "The confound check cannot be made: it needs pauses of about half a second before most "
            "repetitions of each word."
        )
    if controls.leaking:
        warn(
            f"Microphone effect: sound leaks into {listed(controls.leaking, 8)}, so a decoder may "
            "be listening to the voice and not to the brain. Leave these out with data.exclude."
        )
    if (own := controls.confound) and own.flagged:
        warn(
            f"Confound: the words can be told from the silences before them ({own.score:.0%}, "
            f"where chance is {own.chance:.0%}), so the score is no evidence of decoding speech. "
            "Record the words in random order, mixed within each file."
        )
    elif controls.blocked:
        warn(
            "Confound: the words come in runs or files of one word, so the score may rest on slow "
            "drift or on the files. Record the words in random order, mixed within each file."
        )
    return controls


def _information(spoken: Utterances, power: BinnedPower) -> Information:
    signal, size, sound = spoken.windows.signal, round(_STEP * power.sfreq), spoken.course.sound
    count, step = signal.shape[1] // size, size / power.sfreq
    envelopes = np.array([power(own[None, None, : count * size])[0, 0] for own in signal])
    edges = np.arange(count + 1) * step
    if sound is None:
        speech = spoken.speaking(edges[:-1] + step / 2).astype(float)
    else:
        speech = loudness(sound, edges)
    usable = np.zeros(count, dtype=bool)
    usable[(spoken.windows.starts + spoken.windows.samples // 2) // size] = True
    usable = np.convolve(usable, np.ones(spoken.windows.samples // size), "same") > 0
    usable &= np.isfinite(speech)
    found = information(envelopes[:, usable], speech[usable], _REACH)
    return found._replace(lead=(found.lead * step).round(3))


def _confound(spoken: Utterances, pipeline: Pipeline, outer: Split, seed: int) -> Confound | None:
    """Decode each word from the band power of the pause before it, on the run's own folds."""
    examples, sfreq = spoken.cohort.examples, pipeline.sfreq
    index, starts, seconds = _pauses(spoken, pipeline)
    labels, words = examples.labels[index], len(set(examples.labels[spoken.words]))
    folds = [fold.within(index) for fold in outer.folds]
    if not len(index) or any(len(set(labels[train])) < words for train, _ in folds):
        return None
    windows = replace(examples.windows, starts=starts, samples=int(seconds * sfreq))
    pauses = replace(examples.subset(index), windows=windows, classes=examples.classes[:words])
    fit = Chain(extractors=[BandPowers()], head=TunedHead(decorrelate=False, may_focus=False)).fit
    said = cross_validate(fit, pauses, [own for own in folds if len(own.test)], seed).outputs
    score, p = _tested(labels, said.argmax(axis=1), seed)
    return Confound(score, 1 / words, p, len(index), seconds)


def _is_blocked(spoken: Utterances, outer: Split, seed: int) -> bool:
    """Name each held-out word as the nearest trained word of its recording, with no signal."""
    examples, index = spoken.cohort.examples, spoken.words
    words = pd.DataFrame(
        {
            "recording": examples.layout.recording[index],
            "onset": spoken.cohort.table["onset"].to_numpy()[index],
            "label": examples.labels[index],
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
        for train, test in (fold.within(index) for fold in outer.folds)
    ).dropna()
    labels, nearest = pairs[["label", "label_nearest"]].to_numpy(int).T
    return len(pairs) > 0 and _tested(labels, nearest, seed)[1] <= _LEVEL


def _tested(labels: Array, said: Array, seed: int) -> tuple[float, float]:
    """Return the balanced accuracy, and its p among shuffled labels."""
    counts = np.bincount(labels)
    worth = 1 / np.maximum(counts, 1) / np.count_nonzero(counts)
    shuffles = shuffles_within(labels, np.zeros_like(labels), _SHUFFLES, seed)
    score, *null = (float(worth[own[own == said]].sum()) for own in (labels, *shuffles))
    return score, p_value(score, null)


def _pauses(spoken: Utterances, pipeline: Pipeline) -> tuple[Array, Array, float]:
    """Return the words that follow a usable pause, its first sample, and the pauses' one length."""
    said, sfreq = spoken.spoken, pipeline.sfreq
    earlier = said.assign(end=ends_of(said)).groupby("passage")["end"]
    gaps = (said["onset"] - earlier.cummax().groupby(said["passage"]).shift()).fillna(np.inf)
    # Short pauses get shorter margins.
    shrink = min(0.6 * gaps.median() / (_BEFORE + _AFTER), 1.0)
    seconds = min(gaps.quantile(0.25, "lower") - shrink * (_BEFORE + _AFTER), pipeline.window)
    if not seconds >= _SHORTEST:
        return np.empty(0, dtype=int), np.empty(0, dtype=int), 0.0
    events = spoken.cohort.table["spoken"].to_numpy()[spoken.words]
    stops = np.round((spoken.places[events] - shrink * _BEFORE) * sfreq).astype(int)
    starts, sliding = stops - int(seconds * sfreq), spoken.windows.starts

    def is_sound(samples: Array) -> Array:
        nearest = sliding[np.searchsorted(sliding, samples, "right") - 1]
        return (nearest <= samples) & (samples < nearest + pipeline.samples)

    firsts = np.array([own.first for own in spoken.cohort.passages])[said["passage"].to_numpy()]
    kept = gaps.to_numpy()[events] >= seconds + shrink * (_BEFORE + _AFTER) - 1e-9
    kept &= (starts >= firsts[events]) & is_sound(starts) & is_sound(stops)
    return spoken.words[kept], starts[kept], float(seconds)
