"""The continuous time around marked words, and its sound."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from features.arrays import Array
from features.speech.representations import speech_representation

_FRAME_RATE_HZ = 100


@dataclass(frozen=True, eq=False)
class Sound:
    """It lies beside the preprocessed signal, second for second, with NaN where there is none."""

    samples: Array
    sfreq: float
    cache: dict[tuple[str, int], Array] = field(default_factory=dict)

    def at(self, times: Array, kind: str, size: int) -> Array:
        """Return (..., size): a representation, which has no fitted part, at these seconds."""
        if (kind, size) not in self.cache:
            count = int(len(self.samples) / self.sfreq * _FRAME_RATE_HZ)
            clock = np.arange(count) / _FRAME_RATE_HZ
            frames = speech_representation(self.samples, self.sfreq, clock, kind, size)
            self.cache[kind, size] = frames.astype(np.float32)
        frames = self.cache[kind, size]
        places = np.clip(times * _FRAME_RATE_HZ, 0, len(frames) - 1.001)
        before, part = places.astype(int), (places % 1).astype(np.float32)[..., np.newaxis]
        return (1 - part) * frames[before] + part * frames[before + 1]


@dataclass(frozen=True, eq=False)
class ContinuousSpeech:
    """Which of the grid's sliding windows belong to which word, and go into a fold with it."""

    index: Array
    """The windows' places in the grid, in the order in which they lie in the signal."""
    nearest_example: Array
    aligned: Array
    """Marks those that lie so near their example that they have its label."""
    between: Array
    """Marks those in which no word is in its place."""
    silence: int | None
    """The class of these."""
    sound: Sound | None

    def for_examples(self, examples: Array) -> Self:
        """Keep the windows of the examples with these indices."""
        places = np.full(max(self.nearest_example.max(initial=0), examples.max(initial=0)) + 1, -1)
        places[examples] = np.arange(len(examples))
        kept = places[self.nearest_example] >= 0
        arrays = {name: getattr(self, name)[kept] for name in ("index", "aligned", "between")}
        return replace(self, nearest_example=places[self.nearest_example[kept]], **arrays)
