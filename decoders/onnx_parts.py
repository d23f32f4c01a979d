"""Networks as a predictor stores them. They need ONNX Runtime, and no torch.

A graph may come from a stranger, so it is checked first: it may only compute on what it holds.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from features.arrays import Array, Windows, in_batches
from features.stored import Key, part

FEATURES = "envelopes"
"""The name of the output of an extractor's graph."""
# How a network is described, both before and after its export.
ENVELOPE_NETWORK = "a compact network of rhythms' envelopes"
SPEECH_NETWORK = "a network that decodes speech"
USER_NETWORK = "a researcher's own network"
_STANDARD_DOMAINS = ("", "ai.onnx")
# These operators repeat for as long as the graph likes, or load further libraries.
_REFUSED_OPERATORS = (
    "Loop",
    "Scan",
    "SequenceMap",
    "ImageDecoder",
    "RegexFullMatch",
    "StringNormalizer",
)


class UnsafeError(ValueError):
    """A stored model asks for something that no model of ours does."""


@part("graph")
@dataclass(frozen=True, eq=False)
class Graph:
    """An ONNX model with one input. It is checked and loaded when it is first used."""

    onnx: Annotated[bytes, Key("onnx")]

    def __call__(self, output: str, inputs: Windows) -> Array:
        (only,) = self._session.get_inputs()

        def of_batch(batch: Array) -> Array:
            return self._session.run([output], {only.name: np.ascontiguousarray(batch, "f4")})[0]

        return in_batches(of_batch, inputs)

    def dimensions(self, output: str) -> int:
        return next(len(node.shape) for node in self._session.get_outputs() if node.name == output)

    @cached_property
    def _session(self) -> Any:
        return _session_of(self.onnx)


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
        return ("branch", "time") if self.graph.dimensions(FEATURES) == 3 else ("feature",)

    def __call__(self, windows: Windows) -> Array:
        return self.graph(FEATURES, windows)


def _session_of(onnx: bytes) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # Telemetry is on by default.
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # Errors also arrive as exceptions.
    if (limit := os.environ.get("OMP_NUM_THREADS", "")).isdigit():  # The default is every core.
        options.intra_op_num_threads = int(limit)
    # The runtime's idle threads would spin while NumPy's filter the next chunk.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # ONNX Runtime would otherwise read some files in its ORT format, which is not checked.
    options.add_session_config_entry("session.load_model_format", "ONNX")
    providers = ["CPUExecutionProvider"]
    return onnxruntime.InferenceSession(checked(onnx), options, providers, enable_fallback=0)


def checked(content: bytes) -> bytes:
    """Return the model, written anew from just what has been looked at."""
    import onnx

    model = onnx.ModelProto.FromString(content)
    model.DiscardUnknownFields()
    model.ClearField("metadata_props")  # ONNX Runtime can take settings from them.
    messages = list(_messages(model))
    for message in messages:
        if isinstance(message, onnx.TensorProto) and (
            message.external_data or message.data_location
        ):
            raise UnsafeError("its network would read another file")
    for message in messages:
        # Other domains have operators that load files and libraries.
        if isinstance(message, onnx.NodeProto) and (
            message.domain not in _STANDARD_DOMAINS
            or message.op_type in _REFUSED_OPERATORS
            or not onnx.defs.has(message.op_type)
        ):
            raise UnsafeError(f"its network has the operator {message.op_type!r:.40}")
    if model.functions:
        raise UnsafeError("its network defines functions")
    return bytes(model.SerializeToString())


def _messages(message: Any) -> Iterator[Any]:
    """Go by the schema, so that no place is forgotten: subgraphs, attributes, sparse tensors."""
    yield message
    for field, value in message.ListFields():
        if field.message_type is not None:
            for child in [value] if hasattr(value, "ListFields") else value:
                yield from _messages(child)
