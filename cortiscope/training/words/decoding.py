"""What decoders make of held-out words: at the marks, on a sliding window, and as sound."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from cortiscope.io.outputs import csv_bytes
from cortiscope.predictor.tables import word_columns
from cortiscope.training.files import SPOTTED
from cortiscope.training.results import Results
from cortiscope.training.words.utterances import Utterances
from decoders.decisions import Spotter, partners
from decoders.decoder import Decoder
from decoders.inference import DecoderRun, decode
from decoders.networks.speech.target import Target, sound_head_of
from decoders.preprocessing import Pipeline
from decoders.statistics import scores
from features.arrays import Array
from features.errors import warn

_THRESHOLDS = (0.02, *np.arange(1, 20) / 20, 0.98)
_WINDOWS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Decoding:
    spoken: Utterances
    pipeline: Pipeline
    spotter: Spotter
    classes: list[str]
    outputs: Array
    """For each example."""
    baseline: Array
    sliding: Array
    """For each sliding window."""
    target: Target | None
    sound: Array
    """For each sliding window, the decoded representation, or NaN."""

    @classmethod
    def of(
        cls,
        spoken: Utterances,
        pipeline: Pipeline,
        spotter: Spotter,
        classes: list[str],
        judges: Iterable[tuple[Decoder, Decoder, Array]],
    ) -> Self:
        """Each of the `judges` is a decoder, its baseline, and the examples that they never saw."""
        examples, owner, target = spoken.cohort.examples, spoken.course.owner, None
        outputs, baseline = np.full((2, len(examples.labels), len(classes)), np.nan)
        sliding, sound = np.full((len(owner), len(classes)), np.nan), np.empty((len(owner), 0))
        for decoder, rival, test in judges:
            outputs[test] = decode(decoder, examples, test).outputs
            baseline[test] = decode(rival, examples, test).outputs
            head = sound_head_of(decoder) if spoken.course.sound else None
            own_target = head and head.target
            if own_target and not target:
                target, sound = own_target, np.full((len(owner), own_target.size), np.nan)
            held, run = np.flatnonzero(np.isin(owner, test)), DecoderRun(decoder)
            for first in range(0, len(held), _WINDOWS_AT_ONCE):
                part = held[first : first + _WINDOWS_AT_ONCE]
                windows = spoken.windows.subset(part)
                decoded = run.push(windows.starts / pipeline.sfreq, windows)
                sliding[part] = decoded.outputs
                if head:
                    sound[part] = head.sound(decoded.extracted[0])
        found = cls(spoken, pipeline, spotter, classes, outputs, baseline, sliding, target, sound)
        if target and not np.isfinite(found.true_sound + sound).any():
            warn("No fold has audio on both sides, so the decoded sound cannot be scored.")
            return replace(found, target=None)
        return found

    @cached_property
    def results(self) -> Results:
        """Of the marked words alone, or telling speech from silence would flatter the scores."""
        cohort, index, count = self.spoken.cohort, self.spoken.words, len(self.spotter.durations)
        examples = replace(cohort.examples.subset(index), classes=tuple(self.classes[:count]))
        words = replace(cohort, examples=examples, table=cohort.table.iloc[index])
        return Results(words, among(self.outputs[index], count), among(self.baseline[index], count))

    def predictions(self) -> pd.DataFrame:
        marks = self.spoken.spoken.iloc[self.results.cohort.table["spoken"]]
        times = {name: marks[name].to_numpy().round(6) for name in ("onset", "duration")}
        return self.results.predictions(self.pipeline.window).assign(**times)

    def files(self) -> dict[str, bytes]:
        return {SPOTTED: csv_bytes(self.spotted().drop(columns="passage"))}

    def metrics(self) -> dict[str, Any]:
        curve = [self._spotting(float(own)) for own in _THRESHOLDS]
        spotting = self._spotting(self.spotter.threshold)
        found: dict[str, Any] = {
            "asynchronous": spotting | {"curve": {k: [own[k] for own in curve] for k in spotting}}
        }
        labels = self.spoken.cohort.examples.labels
        if self.spoken.course.silence == len(self.classes) - 1:
            confusion = scores.confusion(labels, self.outputs).tolist()
            found["with_silence"] = scores.scores(labels, self.outputs)
            found["with_silence"] |= {"classes": self.classes, "confusion": confusion}
        if self.target:
            overall, speech = (np.nanmean(own) for own in self.correlations)
            found["sound"] = {"representation": self.target.representation}
            found["sound"] |= {
                "correlation": float(overall),
                "correlation_in_speech": float(speech),
            }
        return found

    def spotted(self, threshold: float | None = None) -> pd.DataFrame:
        """Return the words that a sliding window finds. A right one has its `true_onset`."""
        spotter = replace(self.spotter, threshold=threshold or self.spotter.threshold)
        return pd.concat(self._spotted(spotter), ignore_index=True)

    @cached_property
    def moments(self) -> Array:
        """For each sliding window, the second of the cohort's signal whose sound it decodes."""
        assert self.target
        examples, starts = self.spoken.cohort.examples, self.spoken.windows.starts
        return self.target.times(examples, starts, self.target.anchor)

    @cached_property
    def true_sound(self) -> Array:
        assert self.target
        examples, starts = self.spoken.cohort.examples, self.spoken.windows.starts
        return self.target.true(examples, starts, self.target.anchor)

    @cached_property
    def correlations(self) -> tuple[Array, Array]:
        """For each value of the representation: over all the time, and within the words."""
        true, said = self.true_sound, self.sound
        known = np.isfinite(true + said).all(axis=1)

        def within(index: Array) -> Array:
            return pd.DataFrame(true[index]).corrwith(pd.DataFrame(said[index])).to_numpy()

        with np.errstate(invalid="ignore", divide="ignore"):
            return within(known), within(known & self.spoken.speaking(self.moments))

    def _spotted(self, spotter: Spotter) -> Iterator[pd.DataFrame]:
        sliding, said = self.spoken.sliding, self.spoken.spoken
        numbers = {name: number for number, name in enumerate(self.classes)}
        for passage, index in sliding.groupby("passage").indices.items():
            own, true = sliding.iloc[index], said[said["passage"] == passage]
            found = spotter(
                own["onset"].to_numpy(),
                self.sliding[index],
                self.pipeline.window,
                self.pipeline.hop,
            )
            onsets = true["onset"].to_numpy()
            partner = partners(found, true["label"].map(numbers).to_numpy(), onsets)
            table = pd.DataFrame(word_columns(found, self.classes, spotter))
            for name in ("subject", "path"):
                table.insert(0, name, own[name].iloc[0])
            yield table.assign(true_onset=np.r_[onsets, np.nan][partner], passage=passage)

    def _spotting(self, threshold: float) -> dict[str, float]:
        found = self.spotted(threshold)
        right, said, true = int(found["true_onset"].count()), len(found), len(self.spoken.spoken)
        delays = (found["decided"] - found["true_onset"]).dropna()
        return {
            "threshold": threshold,
            "precision": right / said if said else np.nan,
            "recall": right / true,
            "f1": 2 * right / (said + true),
            "false_per_minute": (said - right) * 60 / (len(self.sliding) * self.pipeline.hop),
            "delay": float(delays.median()) if right else np.nan,
        }


def among(probabilities: Array, words: int) -> Array:
    """Return each word's probability, given that one was said."""
    own = probabilities[:, :words] + 1e-300
    return np.asarray(own / own.sum(axis=1, keepdims=True))
