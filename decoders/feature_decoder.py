"""A decoder made of fitted features and a head."""

from collections.abc import Callable
from dataclasses import dataclass

from decoders.heads.fitted import Head
from features.arrays import Array, Windows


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
