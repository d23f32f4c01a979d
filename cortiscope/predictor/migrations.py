"""Bringing what earlier releases stored to today's form.

Migrations work on plain data, and spell out the names and values of the form that they leave.
They import nothing of today's code, which is free to change.
"""

from collections.abc import Iterator
from typing import Any

Document = dict[str, Any]

PREDICTOR_VERSION = 2


def migrate_predictor(document: Document, version: int) -> None:
    """Change the JSON of a predictor of this format version, in place, to `PREDICTOR_VERSION`.

    Its arrays and files have been read: they stand where they belong, as NumPy arrays and bytes.
    A migration may read, move and add them like any other value.
    """
    if version < 2:
        _predictor_1_to_2(document)


def _predictor_1_to_2(document: Document) -> None:
    for pipeline in _parts(document, "pipeline"):
        pipeline["minimum_phase"] = pipeline.pop("prompt", False)
    for head in _parts(document, "head"):
        head["logit_scale"] = head.pop("sharpness")
    for smoother in _parts(document, "chain"):
        smoother["@part"] = "markov_smoother"


def _parts(value: Any, kind: str) -> Iterator[Document]:
    """Yield the parts of a kind, at any depth. Each may be changed before the next is asked for."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _parts(item, kind)
    if isinstance(value, dict) and value.get("@part") == kind:
        yield value
