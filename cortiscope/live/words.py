"""Words as soon as they are decided: the rows of `predictor.words.words_in`, a window at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from decoders.decisions import Spotter
from decoders.preprocessing import Pipeline
from features.arrays import Array
from features.quality import OK

Row = dict[str, Any]


class WordStream:
    """A word comes one window after its peak, and a stretch of poor signal when it is over."""

    def __init__(self, classes: Sequence[str], pipeline: Pipeline, spotter: Spotter) -> None:
        self._classes, self._pipeline, self._spotter = classes, pipeline, spotter
        self._words = len(spotter.durations)
        self._count = spotter.span(pipeline.hop)
        self._onset, self._quality, self._since = -np.inf, OK, 0.0
        self._past = np.empty((0, len(classes)))
        self._smooth: Array | None = None
        self._given = np.zeros(self._words, dtype=bool)

    def push(self, onsets: Array, probabilities: Array, qualities: Sequence[str]) -> list[Row]:
        rows = []
        for onset, own, quality in zip(onsets.tolist(), probabilities, qualities, strict=True):
            if quality != self._quality or onset - self._onset > 1.5 * self._pipeline.hop:
                rows += self.end()
                self._since = onset
            if quality == OK:
                self._past = np.vstack([self._past, own])[-self._count :]
                smooth = self._past.sum(axis=0) / self._count
                rows += self._peaks(smooth, onset)
                self._smooth = smooth
            self._onset, self._quality = onset, quality
        return rows

    def end(self) -> list[Row]:
        """Return what is left open when the stream, or a run of like windows, ends."""
        rows = self._peaks(np.zeros(self._words), self._onset)
        if self._quality != OK:
            duration = round(self._onset - self._since + self._pipeline.window, 3)
            rows.append({"onset": self._since, "duration": duration, "quality": self._quality})
        self._past, self._smooth, self._quality = self._past[:0], None, OK
        self._given[:] = False
        return rows

    def _peaks(self, following: Array, seen: float) -> list[Row]:
        """Return the words that peaked at the last window."""
        if self._smooth is None:
            return []
        words, spotter = self._smooth[: self._words], self._spotter
        above = words >= spotter.threshold
        self._given &= above
        peaks = above & ~self._given & (words > following[: self._words]) & (words == words.max())
        self._given |= peaks
        if not peaks.any():
            return []
        onset = np.maximum(spotter.word_onsets(np.array(self._onset), self._pipeline.hop), 0)
        shares = (self._smooth / self._smooth.sum()).tolist()
        return [
            {
                "onset": float(onset.round(3)),
                "duration": spotter.durations[word],
                "prediction": self._classes[word],
                **{f"p_{name}": share for name, share in zip(self._classes, shares, strict=True)},
                "decided": float(np.round(seen + self._pipeline.window, 3)),
                "quality": OK,
            }
            for word in np.flatnonzero(peaks).tolist()
        ]
