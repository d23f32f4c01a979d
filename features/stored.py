"""The closed registry of the fitted parts that a predictor may store, and their stored keys.

A part is a dataclass. Its kind and the key of each field are spelt out, so that Python's names
can change while stored predictors stay as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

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
