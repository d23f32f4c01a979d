"""The closed registry of the fitted parts that a predictor may store, and their stored keys.

A part is a dataclass. Its kind and the key of each field are spelt out, so that Python's names
can change while stored predictors stay as they are.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from typing import TypeVar

import numpy as np

T = TypeVar("T", bound=type)

PARTS: dict[str, type] = {}
"""The class of each kind."""


@dataclass(frozen=True)
class Key:
    """The name under which a field is stored, as in `sfreq: Annotated[float, Key("sfreq")]`."""

    name: str


def part(kind: str) -> Callable[[T], T]:
    """Register a dataclass, so that predictors can store it and be loaded with it."""

    def register(cls: T) -> T:
        PARTS[kind] = cls
        return cls

    return register


def fingerprint(value: object) -> str:
    """Hash a fitted part with all its arrays, as the key of what is cached downstream of it."""
    if is_dataclass(value):
        value = [type(value).__qualname__, *(getattr(value, field.name) for field in fields(value))]
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, np.ndarray):
        content = repr((value.dtype.str, value.shape)).encode() + value.tobytes()
    elif isinstance(value, list | tuple):
        content = " ".join(map(fingerprint, value)).encode()
    elif isinstance(value, str | bytes | int | float | np.generic | None):
        content = repr(value).encode()
    else:
        raise TypeError(f"A fitted part cannot hold a {type(value).__name__}.")
    return hashlib.sha256(content).hexdigest()
