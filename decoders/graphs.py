"""Checking someone else's ONNX before it is run: it may only compute on what it holds itself."""

from collections.abc import Iterator
from typing import Any

_STANDARD = ("", "ai.onnx")
# They repeat for as long as the graph likes, or decode text and images with further libraries.
_REFUSED = ("Loop", "Scan", "SequenceMap", "ImageDecoder", "RegexFullMatch", "StringNormalizer")


class UnsafeError(ValueError):
    """A stored model asks for something that no model of ours does."""


def checked(content: bytes) -> bytes:
    """Return the model, written anew from just what has been looked at."""
    import onnx

    model = onnx.ModelProto.FromString(content)
    model.DiscardUnknownFields()
    model.ClearField("metadata_props")  # ONNX Runtime can take settings from them.
    parts = list(_messages(model))
    for part in parts:
        if isinstance(part, onnx.TensorProto) and (part.external_data or part.data_location):
            raise UnsafeError("its network would read another file")
    for part in parts:
        # Other domains have operators that load files and libraries.
        if isinstance(part, onnx.NodeProto) and (
            part.domain not in _STANDARD
            or part.op_type in _REFUSED
            or not onnx.defs.has(part.op_type)
        ):
            raise UnsafeError(f"its network has the operator {part.op_type!r:.40}")
    if model.functions:
        raise UnsafeError("its network defines functions")
    return bytes(model.SerializeToString())


def _messages(message: Any) -> Iterator[Any]:
    """Go by the schema, so that no place is forgotten: subgraphs, attributes, sparse tensors."""
    yield message
    for field, value in message.ListFields():
        if field.message_type is not None:
            for own in [value] if hasattr(value, "ListFields") else value:
                yield from _messages(own)
