"""The network as a predictor stores it. It needs ONNX Runtime, and no torch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

from decoders.heads.fitted import Layers, softmax
from decoders.runtime import Graph
from features.arrays import Array, Windows
from features.stored import Key, part

INPUT, OUTPUTS = "windows", ("envelopes", "outputs")


@part("network")
@dataclass(frozen=True, eq=False)
class OnnxDecoder:
    onnx: Annotated[bytes, Key("onnx")]
    """The whole network."""
    head: Annotated[Layers, Key("head")]
    """Its last layer again, since calibration acts on the envelopes before it."""

    def features(self, windows: Windows) -> Array:
        return self._graph(OUTPUTS[0], windows)

    def estimates(self, features: Array) -> Array:
        return self.head(features.reshape(len(features), -1))

    def probabilities(self, features: Array) -> Array:
        return softmax(self.estimates(features))

    @cached_property
    def _graph(self) -> Graph:
        return Graph(self.onnx)
