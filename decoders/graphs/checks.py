"""Checking that an ONNX graph, which may come from a stranger, computes only on what it holds.

Format: Limits on a predictor
-----------------------------
Loading a predictor runs no code from it, and lets it read no other file. It is refused for any of
these:

- The zip: It unpacks to more than 1 GB, or its JSON to more than 32 MB. It lists many thousands of
  files, or is compressed by another method than deflate.
- Arrays: Anything but plain numbers, so nothing is unpickled; or a size other than the header's.
- Settings: A wrong type, or a value that no training gives, such as a window of over 2²⁷ values or
  a hop below one sample.
- Trees: Over 20 million nodes in one ensemble, or nodes that form no tree. They are plain arrays,
  so `ai.onnx.ml` is refused like any other domain.
- ONNX: External data anywhere, in subgraphs, functions and attributes too. Functions, loops, text,
  sparse tensors, and operators outside the standard set.
- A network's cost: It has over 50,000 operators, or a tensor of over 2²⁸ values. For one window,
  all its networks together take over 10¹¹ multiplications, or read and write over 2 × 10⁹ values.

The sizes are checked before anything is unpacked, and again as it is. A network's cost is worked
out from its shapes before it runs. Where a size depends on the signal's values, as with a boolean
mask, the cost is worked out again for each batch, which is slower. `inspect` and `library show`
read the card without running the model, so they do not check that cost. The card is the sender's
own claim.
"""

import os
from collections.abc import Iterator
from typing import Any

from decoders.threads import allowed_threads, cores

MAX_OPERATORS = 50_000
_STANDARD_DOMAINS = ("", "ai.onnx")
# These operators repeat for as long as the graph likes, or load further libraries.
_REFUSED_OPERATORS = (
    *("Loop", "Scan", "SequenceMap", "RoiAlign", "MaxRoiPool", "TfIdfVectorizer"),
    *("ImageDecoder", "RegexFullMatch", "StringNormalizer"),
)


class UnsafeError(ValueError):
    """A stored model asks for something that no model of ours does."""


class TooLargeError(ValueError):
    """A stored model is beyond a stated limit. The text is a clause about it."""


def session_of(onnx: bytes, threads: int | None = None) -> Any:
    """Load a model that has been checked. Loading already computes all that is constant in it."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # Telemetry is on by default.
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # Errors also arrive as exceptions.
    # Left to choose, the runtime pins a thread to each core of the machine, whoever has it.
    options.intra_op_num_threads = threads or allowed_threads(cores())
    # The runtime's idle threads would spin while NumPy's filter the next chunk.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # ONNX Runtime would otherwise read some files in its ORT format, which is not checked.
    options.add_session_config_entry("session.load_model_format", "ONNX")
    return onnxruntime.InferenceSession(onnx, options, ["CPUExecutionProvider"], enable_fallback=0)


def checked(content: bytes) -> Any:
    """Return the model, with just what has been looked at. Nothing in it is run."""
    import onnx

    model = onnx.ModelProto.FromString(content)
    model.DiscardUnknownFields()
    model.ClearField("metadata_props")  # ONNX Runtime can take settings from them.
    messages = list(_messages(model))
    nodes = [message for message in messages if isinstance(message, onnx.NodeProto)]
    for message in messages:
        if isinstance(message, onnx.TensorProto) and (
            message.external_data or message.data_location
        ):
            raise UnsafeError("its network would read another file")
    for node in nodes:
        # Other domains have operators that load files and libraries.
        if (
            node.domain not in _STANDARD_DOMAINS
            or node.op_type in _REFUSED_OPERATORS
            or not onnx.defs.has(node.op_type)
        ):
            raise UnsafeError(f"its network has the operator {node.op_type!r:.40}")
    if model.functions:
        raise UnsafeError("its network defines functions")
    if any(isinstance(message, onnx.SparseTensorProto) for message in messages):
        raise UnsafeError("its network has a sparse tensor")
    if len(nodes) > MAX_OPERATORS:
        raise TooLargeError(f"its network has more than {MAX_OPERATORS:,} operators")
    for graph in (message for message in messages if isinstance(message, onnx.GraphProto)):
        # The runtime would believe the shapes that a graph claims, which `check_cost` does not.
        graph.ClearField("value_info")
        for output in graph.output:
            output.type.tensor_type.ClearField("shape")
    return model


def _messages(message: Any) -> Iterator[Any]:
    """Go by the schema, so that no place is forgotten: subgraphs, attributes, sparse tensors."""
    yield message
    for entry, value in message.ListFields():
        if entry.message_type is not None:
            for child in [value] if hasattr(value, "ListFields") else value:
                yield from _messages(child)
