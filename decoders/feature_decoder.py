"""A decoder made of fitted features and a head."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from decoders.heads.fitted import Head
from features.arrays import Array, Windows

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Joined:
    """Several kinds of feature of the same channels, side by side."""

    parts: list[Callable[[Windows], Array]]

    def __call__(self, windows: Windows) -> Array:
        return np.concatenate([part(windows) for part in self.parts], axis=-1)


@dataclass(frozen=True, eq=False)
class FeatureDecoder:
    extractor: Callable[[Windows], Array]
    """Gives (windows, channels, bands)."""
    head: Head
    tuned: dict[str, float]
    """The head's settings, as the inner folds chose them."""

    def features(self, windows: Windows) -> Array:
        return self.extractor(windows)

    def probabilities(self, features: Array) -> Array:
        return self.head(features)

    def estimates(self, features: Array) -> Array:
        return self.head.scores(features)


def part_of(decoder: object, kind: type[T]) -> T | None:
    """Return a decoder's extractor of this kind, if it has one."""
    extractor = getattr(decoder, "extractor", None)
    parts = extractor.parts if isinstance(extractor, Joined) else [extractor]
    return next((part for part in parts if isinstance(part, kind)), None)
