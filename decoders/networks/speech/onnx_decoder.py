"""Both stages as a predictor stores them. They need no torch."""

from dataclasses import dataclass

from decoders.heads.fitted import softmax
from decoders.networks.speech.target import Target
from decoders.runtime import Graph
from features.arrays import Array, Windows


@dataclass(frozen=True, eq=False)
class OnnxSpeechDecoder:
    front: Graph
    rest: Graph
    """The LSTM and stage two. They are apart from `front`, since calibration acts between."""
    target: Target | None

    def features(self, windows: Windows) -> Array:
        return self.front("envelopes", windows)

    def probabilities(self, features: Array) -> Array:
        return softmax(self.rest("outputs", features))

    def sound(self, features: Array) -> Array:
        return self.rest("sound", features)
