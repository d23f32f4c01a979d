"""The network as a predictor stores it. It needs ONNX Runtime, and no torch."""

from dataclasses import dataclass
from functools import cached_property

from decoders.heads.fitted import Layers, softmax
from decoders.runtime import Graph
from features.arrays import Array, Windows

INPUT, OUTPUTS = "windows", ("envelopes", "outputs")


@dataclass(frozen=True, eq=False)
class OnnxDecoder:
    onnx: bytes
    """The whole network."""
    head: Layers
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
