"""Networks as a predictor stores them. They need ONNX Runtime, and no torch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from annotated_types import MinLen

from decoders.graphs.checks import TooLargeError, checked, session_of
from decoders.graphs.cost import VariableSizeError, check_cost
from features.arrays import Array, Windows, in_batches
from features.stored import Key, part

FEATURES = "envelopes"
"""The name of the output of an extractor's graph."""
# How a network is described, both before and after its export.
ENVELOPE_NETWORK = "a compact network of rhythms' envelopes"
SPEECH_NETWORK = "a network that decodes speech"
USER_NETWORK = "a researcher's own network"


@part("graph")
@dataclass(frozen=True, eq=False)
class Graph:
    """An ONNX model with one input. Its cost is checked before it runs on each shape of input,
    or on each batch if the sizes of its tensors depend on the signal's values."""

    onnx: Annotated[bytes, Key("onnx")]

    def __call__(self, output: str, inputs: Windows) -> Array:
        def of_batch(batch: Array) -> Array:
            if not self._is_within_limits(batch):
                return np.concatenate([of_batch(half) for half in np.array_split(batch, 2)])
            (only,) = self._session.get_inputs()
            return self._session.run([output], {only.name: np.ascontiguousarray(batch, "f4")})[0]

        self._has_fixed_sizes((1, *inputs.shape[1:]))
        return in_batches(of_batch, inputs)

    @cached_property
    def outputs(self) -> dict[str, int]:
        """The name of each output, with its number of axes."""
        import onnx

        declared = onnx.ModelProto.FromString(self.onnx).graph.output
        return {value.name: len(value.type.tensor_type.shape.dim) for value in declared}

    def check(self) -> None:
        checked(self.onnx)

    def __reduce__(self) -> tuple[Any, ...]:
        """A session cannot be copied or sent to another process."""
        return Graph, (self.onnx,)

    def _is_within_limits(self, batch: Array) -> bool:
        """A batch beyond the limits can be halved, but for a single window this raises."""
        try:
            if self._has_fixed_sizes(batch.shape):
                return True
            check_cost(self._model, batch.shape, np.ascontiguousarray(batch, "f4"))
        except TooLargeError:
            if len(batch) <= 1:
                raise
            return False
        return True

    def _has_fixed_sizes(self, shape: tuple[int, ...]) -> bool:
        """Raise if this shape of input is enough to show a cost beyond the limits."""
        if shape not in self._fixed:
            try:
                check_cost(self._model, shape)
                self._fixed[shape] = True
            except VariableSizeError:
                self._fixed[shape] = False
        return self._fixed[shape]

    @cached_property
    def _fixed(self) -> dict[tuple[int, ...], bool]:
        return {}

    @cached_property
    def _model(self) -> Any:
        return checked(self.onnx)

    @cached_property
    def _session(self) -> Any:
        return session_of(self._model.SerializeToString())


@part("network")
@dataclass(frozen=True, eq=False)
class OnnxExtractor:
    """A network up to the features that calibration acts on."""

    graph: Annotated[Graph, Key("graph")]

    @property
    def description(self) -> str:
        return ENVELOPE_NETWORK if self.axes[0] == "branch" else USER_NETWORK

    @property
    def axes(self) -> tuple[str, ...]:
        return ("branch", "time") if self.graph.outputs[FEATURES] == 3 else ("feature",)

    def __call__(self, windows: Windows) -> Array:
        return self.graph(FEATURES, windows)


@part("graph_step")
@dataclass(frozen=True, eq=False)
class GraphStep:
    """A user's own extractor, transform or head, which is the first output of its graph."""

    graph: Annotated[Graph, Key("graph")]
    axes: Annotated[tuple[str, ...], Key("axes"), MinLen(1)]

    def __call__(self, inputs: Windows) -> Array:
        return self.graph(next(iter(self.graph.outputs)), inputs)

    def predict(self, features: Array) -> Array:
        return self(features)
