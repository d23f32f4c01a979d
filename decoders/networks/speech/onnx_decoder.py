"""Both stages as a predictor stores them. They need no torch."""

from dataclasses import dataclass
from typing import Annotated

from decoders.heads.fitted import softmax
from decoders.networks.speech.target import Target
from decoders.runtime import Graph
from features.arrays import Array, Windows
from features.stored import Key, part


@part("speech_network")
@dataclass(frozen=True, eq=False)
class OnnxSpeechDecoder:
    front: Annotated[Graph, Key("front")]
    rest: Annotated[Graph, Key("rest")]
    """The LSTM and stage two. They are apart from `front`, since calibration acts between."""
    target: Annotated[Target | None, Key("target")]

    def features(self, windows: Windows) -> Array:
        return self.front("envelopes", windows)

    def probabilities(self, features: Array) -> Array:
        return softmax(self.rest("outputs", features))

    def sound(self, features: Array) -> Array:
        return self.rest("sound", features)
