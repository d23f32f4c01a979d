"""How a fitted part declares its stored form: its kind, and the key and bounds of each field.

A part is a dataclass. Kind and keys are spelt out, so that Python's names can change while stored
predictors stay as they are:

    @part("binned_power")
    @dataclass(frozen=True)
    class BinnedPower:
        width: Annotated[float, Key("width"), Gt(0)]

A field holds numbers, text, arrays, bytes or other parts, also in lists, tuples and dictionaries.
One that is typed with a `Protocol` or `Callable` takes any part. Types and bounds are checked when
a predictor is loaded, since a few bytes of JSON could ask for terabytes or for an endless loop.
For what bounds cannot say, a part may have either of these methods, which are called only then:

    check(self) -> None                              raises, by `require`, if its fields disagree
    fits(self, windows: WindowFormat) -> bool        whether it can work on such windows
"""

import hashlib
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields, is_dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from annotated_types import Predicate

T = TypeVar("T", bound=type)

PARTS: dict[str, type] = {}
"""The class of each kind, among the modules that have been imported."""


@dataclass(frozen=True)
class Key:
    """The name under which a field is stored, as in `sfreq: Annotated[float, Key("sfreq")]`."""

    name: str


class WindowFormat(NamedTuple):
    """The windows that a part is given."""

    sfreq: float
    channels: int
    samples: int
    hop: float


def part(kind: str) -> Callable[[T], T]:
    """Register a dataclass, so that predictors can store it and be loaded with it."""

    def register(cls: T) -> T:
        if kind in PARTS and PARTS[kind].__qualname__ != cls.__qualname__:
            raise TypeError(f"The kind {kind!r} already belongs to {PARTS[kind].__qualname__}.")
        PARTS[kind] = cls
        return cls

    return register


def one_of(choices: Collection[object]) -> Predicate:
    """Return the bound of a field that must hold one of these."""
    return Predicate(lambda value: value in choices)


def require(condition: object, what: str) -> None:
    """Refuse the predictor that is being loaded, unless the condition holds."""
    if not condition:
        raise ValueError(f"its {what} is invalid")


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
