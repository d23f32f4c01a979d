"""A decoder made of fitted features and a head."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, TypeVar

import numpy as np

from decoders.heads.fitted import Head
from features.arrays import Array, Windows
from features.stored import Key, part

T = TypeVar("T")


@part("joined")
@dataclass(frozen=True, eq=False)
class Joined:
    """Several kinds of feature of the same channels, side by side."""

    parts: Annotated[list[Callable[[Windows], Array]], Key("parts")]

    def __call__(self, windows: Windows) -> Array:
        return np.concatenate([extract(windows) for extract in self.parts], axis=-1)


@part("feature_decoder")
@dataclass(frozen=True, eq=False)
class FeatureDecoder:
    extractor: Annotated[Callable[[Windows], Array], Key("extractor")]
    """Gives (windows, channels, bands)."""
    head: Annotated[Head, Key("head")]
    tuned: Annotated[dict[str, float], Key("tuned")]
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
