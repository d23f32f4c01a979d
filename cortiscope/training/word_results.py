"""The scores of spoken words: at their marks, on a sliding window, and as sound."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.outputs import csv_bytes
from cortiscope.io.run_files import SPOTTED
from cortiscope.predictor.artefact_checks import CLEAR, NOT_MADE
from cortiscope.predictor.confound_check import ConfoundCheck
from cortiscope.predictor.tables import word_columns
from cortiscope.training.artefact_checks import Check
from cortiscope.training.class_results import ClassResult
from cortiscope.training.word_controls import MICROPHONE, Controls
from cortiscope.training.word_study import Utterances
from decoders.decisions import Spotter, partners
from decoders.networks.speech.target import SoundTarget
from decoders.preprocessing import Pipeline
from decoders.statistics import scores
from features.arrays import Array

_THRESHOLDS = (0.02, *np.arange(1, 20) / 20, 0.98)


class Spotting(NamedTuple):
    """How well a sliding window finds the words, at one threshold."""

    threshold: float
    precision: float
    recall: float
    f1: float
    false_per_minute: float
    delay: float
    """The median seconds from a word's onset to the decision."""


class WithSilence(NamedTuple):
    """The decoding at the marks, if pauses are shown too and silence may be the answer."""

    scores: dict[str, float]
    confusion: Array


class DecodedSound(NamedTuple):
    target: SoundTarget
    moments: Array
    """For each sliding window, the second of the cohort's signal whose sound it decodes."""
    true: Array
    """(sliding windows, size): the representation, or NaN."""
    decoded: Array
    correlations: Array
    """For each value of the representation, over all the time."""
    correlations_in_speech: Array

    @property
    def correlation(self) -> float:
        return float(np.nanmean(self.correlations))

    @property
    def correlation_in_speech(self) -> float:
        return float(np.nanmean(self.correlations_in_speech))


class _Segment(NamedTuple):
    """An unbroken stretch of sliding windows, and the words that were spoken in it."""

    number: int
    path: str
    subject: str
    window_onsets: Array
    outputs: Array
    words: Array
    word_onsets: Array


@dataclass(frozen=True, eq=False)
class WordDecoding:
    """What decoders make of the words and the time that they never saw."""

    utterances: Utterances
    pipeline: Pipeline
    spotter: Spotter
    classes: list[str]
    """The words, and then silence if that is a class."""
    outputs: Array
    """For each word and pause."""
    baseline_outputs: Array
    sliding_outputs: Array
    sound: DecodedSound | None

    def spotted(self) -> pd.DataFrame:
        """Return the words that a sliding window finds. A right one has its `true_onset`."""
        return pd.DataFrame(self._spotted_columns(self.spotter.threshold))

    def spotting(self, threshold: float) -> Spotting:
        columns = self._spotted_columns(threshold)
        delays = columns["decided"] - columns["true_onset"]
        right = int(np.isfinite(delays).sum())
        spotted = len(delays)
        spoken = len(self.utterances.spoken)
        seconds = len(self.sliding_outputs) * self.pipeline.hop
        return Spotting(
            threshold=threshold,
            precision=right / spotted if spotted else np.nan,
            recall=right / spoken,
            f1=2 * right / (spotted + spoken),
            false_per_minute=(spotted - right) * 60 / seconds,
            delay=float(np.nanmedian(delays)) if right else np.nan,
        )

    def _spotted_columns(self, threshold: float) -> dict[str, Array]:
        spotter = replace(self.spotter, threshold=threshold)
        window, hop = self.pipeline.window, self.pipeline.hop
        parts = []
        for segment in self._segments:
            spotted = spotter(segment.window_onsets, segment.outputs, window, hop)
            partner = partners(spotted, segment.words, segment.word_onsets)
            parts.append(
                {
                    "path": np.full(len(partner), segment.path, dtype=object),
                    "subject": np.full(len(partner), segment.subject, dtype=object),
                    **word_columns(spotted, self.classes, spotter),
                    "true_onset": np.r_[segment.word_onsets, np.nan][partner],
                    "segment": np.full(len(partner), segment.number),
                }
            )
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    @cached_property
    def _segments(self) -> list[_Segment]:
        sliding, spoken = self.utterances.sliding, self.utterances.spoken
        numbers = {name: number for number, name in enumerate(self.classes)}
        return [
            _Segment(
                number,
                sliding["path"].iloc[index[0]],
                sliding["subject"].iloc[index[0]],
                sliding["onset"].to_numpy()[index],
                self.sliding_outputs[index],
                words["label"].map(numbers).to_numpy(),
                words["onset"].to_numpy(),
            )
            for number, index in sliding.groupby("segment").indices.items()
            for words in [spoken[spoken["segment"] == number]]
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class WordResult(ClassResult):
    """Its scores are of the marked words alone, or telling speech from silence would flatter."""

    task = "words"
    may_have_episodes = False

    decoding: WordDecoding
    controls: Controls

    @property
    def has_verdicts(self) -> bool:
        return False

    @property
    def flags(self) -> list[str]:
        return [MICROPHONE] if self.controls.leaking else []

    @property
    def checks(self) -> dict[str, Check]:
        if self.controls.leakage:
            return {MICROPHONE: Check(CLEAR)}
        reason = "no sound was recorded"
        if self.controls.has_audio:
            reason = "the signal's rate was too low, or the sound too short"
        return {MICROPHONE: Check(NOT_MADE, reason)}

    @property
    def confounds(self) -> list[str]:
        return self.controls.confounds

    @property
    def confound_check(self) -> ConfoundCheck:
        sought = self.confounds or self.controls.pause_test is not None
        return ConfoundCheck(self.confounds if sought else None, {}, [])

    @property
    def seconds_after_onset(self) -> float:
        """How far a word's window reaches beyond its onset. At 0 or less, decoding is causal."""
        return round(self.decoding.pipeline.window - self.decoding.spotter.lead, 3)

    @cached_property
    def spotting(self) -> Spotting:
        return self.decoding.spotting(self.decoding.spotter.threshold)

    @cached_property
    def spotting_curve(self) -> pd.DataFrame:
        """The fields of `Spotting`, with a row for each of many thresholds."""
        return pd.DataFrame([self.decoding.spotting(float(level)) for level in _THRESHOLDS])

    @property
    def with_silence(self) -> WithSilence | None:
        utterances, outputs = self.decoding.utterances, self.decoding.outputs
        if utterances.speech.silence != len(self.decoding.classes) - 1:
            return None
        labels = utterances.cohort.examples.labels
        return WithSilence(scores.scores(labels, outputs), scores.confusion(labels, outputs))

    def predictions(self, window: float) -> pd.DataFrame:
        marks = self.decoding.utterances.spoken.iloc[self.cohort.table["spoken"]]
        times = {name: marks[name].to_numpy().round(6) for name in ("onset", "duration")}
        return super().predictions(window).assign(**times)

    def files(self) -> dict[str, bytes]:
        return {SPOTTED: csv_bytes(self.decoding.spotted().drop(columns="segment"))}

    def metrics(self) -> dict[str, Any]:
        metrics = super().metrics() | {
            "seconds_after_onset": self.seconds_after_onset,
            "causal": self.seconds_after_onset <= 0,
            "asynchronous": self.spotting._asdict()
            | {"curve": self.spotting_curve.to_dict("list")},
            "flags": self.flags,
            "checks": self.controls.metrics(),
        }
        if silence := self.with_silence:
            table = {"classes": self.decoding.classes, "confusion": silence.confusion.tolist()}
            metrics["with_silence"] = silence.scores | table
        if sound := self.decoding.sound:
            metrics["sound"] = {
                "representation": sound.target.representation,
                "correlation": sound.correlation,
                "correlation_in_speech": sound.correlation_in_speech,
            }
        return metrics
