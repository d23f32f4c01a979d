"""Both stages as a predictor stores them. They need no torch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from decoders.heads.fitted import softmax
from decoders.runtime import output_of, session_of
from decoders.speech.target import Target
from features.arrays import Array, Windows


@dataclass(frozen=True, eq=False)
class Graph:
    onnx: bytes

    def __call__(self, output: str, inputs: Windows) -> Array:
        return output_of(self._session, output, inputs)

    @cached_property
    def _session(self) -> Any:
        return session_of(self.onnx)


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
