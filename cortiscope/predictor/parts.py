"""The closed registry of stored parts, and the way between a part and plain data.

`features.stored` says how a part declares its keys and bounds. Plain data is JSON in which arrays
and bytes may also stand.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from types import UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin, get_type_hints

import numpy as np
from annotated_types import Predicate
from pydantic import (
    BeforeValidator,
    ConfigDict,
    InstanceOf,
    TypeAdapter,
    ValidationError,
    WrapValidator,
)

from decoders.decoder import NotStorableError
from features.arrays import Array
from features.stored import PARTS, Key, WindowFormat, require

PART_MODULES = (
    "cortiscope.predictor.card",
    "cortiscope.predictor.electrode_cost",
    "cortiscope.predictor.predictor",
    "decoders.adaptation",
    "decoders.calibration",
    "decoders.cleaning",
    "decoders.context",
    "decoders.decisions",
    "decoders.decoder",
    "decoders.episodes",
    "decoders.familiarity.table",
    "decoders.graphs.parts",
    "decoders.heads.fitted",
    "decoders.heads.stages",
    "decoders.heads.trees",
    "decoders.networks.speech.target",
    "decoders.preprocessing",
    "decoders.probabilities",
    "decoders.repair",
    "decoders.smoothing",
    "decoders.transforms",
    "decoders.verdicts",
    "features.artefacts.eyes",
    "features.artefacts.heart",
    "features.artefacts.muscle",
    "features.baf.projection",
    "features.bandpower",
    "features.covariance.bank",
    "features.covariance.evoked",
    "features.epilepsy.event_rates",
    "features.oscillations.descriptors",
    "features.quality",
    "features.sleep.epochs",
    "features.sleep.eyes_and_chin",
    "features.spectral.descriptors",
    "features.spectral.lines",
    "features.spectral.measures",
    "features.speech.high_gamma",
)
"""Loading imports these, and nothing that a file names."""

_KIND = "@part"
_MAX_PARTS = 256
# With a limit on its length, pydantic also refuses text that cannot be written as UTF-8.
_STRICT = ConfigDict(strict=True, allow_inf_nan=False, str_max_length=2**25)


class TooNewError(Exception):
    """The data has a version, a kind or a key that this release does not know."""


class _Field(NamedTuple):
    name: str
    hint: Any


def pack(value: Any) -> Any:
    """Return a part, or a value that holds parts, as plain data."""
    if isinstance(value, list | tuple):
        return [pack(item) for item in value]
    if isinstance(value, dict):
        return {key: pack(item) for key, item in value.items()}
    if isinstance(value, str | int | float | bytes | np.ndarray | np.generic | None):
        return value
    if (kind := _kind(value)) is None:
        code = (
            f"its {type(value).__name__} is Python code, and a predictor holds none. For the "
            "forms that it can hold, see EstimatorHead and TorchStep in the reference"
        )
        raise NotStorableError(getattr(value, "why_not_storable", code))
    return {_KIND: kind} | stored_fields(value)


def stored_fields(part: Any) -> dict[str, Any]:
    """Return a part's fields as plain data, under their stored keys and without its kind."""
    return {key: pack(getattr(part, field.name)) for key, field in _fields(part.__class__).items()}


def unpack(data: Any) -> Any:
    """Build the parts that plain data describes, and check the fields of each."""
    for module in PART_MODULES:
        import_module(module)
    value = _build(data)
    require(sum(1 for _ in _all_parts(value)) <= _MAX_PARTS, "number of parts")
    return value


def check_fit(value: Any, windows: WindowFormat) -> None:
    """Raise a ValueError unless every part in a value can work on the windows that it will get."""
    for part in _outer_parts(value):
        if hasattr(part, "fits"):
            require(part.fits(windows), str(_kind(part)))
        check_fit(_field_values(part), windows)


def _build(data: Any) -> Any:
    if isinstance(data, list):
        return [_build(item) for item in data]
    if not isinstance(data, dict):
        return data
    if not isinstance(kind := data.get(_KIND), str):
        return {key: _build(item) for key, item in data.items()}
    if kind not in PARTS:
        raise TooNewError(f"it has a part of the kind {kind!r}")
    stored = _fields(PARTS[kind])
    if unknown := data.keys() - {_KIND, *stored}:
        raise TooNewError(f"its {kind} has the setting {min(unknown)!r}")
    arguments = {}
    for key in [key for key in stored if key in data]:
        value = _build(data[key])
        try:
            arguments[stored[key].name] = _validator(PARTS[kind], key).validate_python(value)
        except ValidationError as error:
            raise ValueError(f"its {kind}'s {key} is invalid") from error
    part = PARTS[kind](**arguments)
    if hasattr(part, "check"):
        part.check()
    return part


@cache
def _fields(cls: Any) -> dict[str, _Field]:
    """Return a part's fields by their stored keys."""
    hints = get_type_hints(cls, include_extras=True)
    stored = {}
    for field in fields(cls):
        keys = [extra.name for extra in get_args(hints[field.name]) if isinstance(extra, Key)]
        if len(keys) != 1 or keys[0] in stored:
            raise TypeError(f"{cls.__name__}.{field.name} needs one Key, which no other field has.")
        stored[keys[0]] = _Field(field.name, hints[field.name])
    return stored


@cache
def _validator(cls: Any, key: str) -> TypeAdapter[Any]:
    return TypeAdapter(_for_pydantic(_fields(cls)[key].hint), config=_STRICT)


def _for_pydantic(hint: Any) -> Any:
    """Translate a field's type into that of a value whose inner parts have been built already."""
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    if origin is Annotated:
        return Annotated[_for_pydantic(arguments[0]), *arguments[1:]]
    if hint == Array:
        return InstanceOf[np.ndarray]
    if hint is float:
        return Annotated[float, WrapValidator(_unconverted)]
    if origin is Callable or getattr(origin, "_is_protocol", False):
        return Annotated[Any, Predicate(lambda value: _kind(value) is not None)]
    if is_dataclass(origin):
        return Annotated[Any, Predicate(lambda value: type(value) is origin)]
    if origin in (list, tuple, dict, Sequence, Mapping, Union, UnionType):
        generic: Any = Union if origin is UnionType else origin
        translated = generic[tuple(map(_for_pydantic, arguments))]
        return Annotated[translated, BeforeValidator(_as_tuple)] if origin is tuple else translated
    return hint


def _unconverted(number: Any, validate: Callable[[Any], float]) -> Any:
    """A whole number stays one, so that saving a loaded predictor gives the same bytes."""
    validate(number)
    return number


def _as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def _kind(value: Any) -> str | None:
    return next((kind for kind, cls in PARTS.items() if type(value) is cls), None)


def _field_values(part: Any) -> list[Any]:
    return [getattr(part, field.name) for field in fields(part)]


def _outer_parts(value: Any) -> Iterator[Any]:
    """Yield the parts in a value, without those that lie inside another."""
    if is_dataclass(value):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _outer_parts(item)


def _all_parts(value: Any) -> Iterator[Any]:
    for part in _outer_parts(value):
        yield part
        yield from _all_parts(_field_values(part))
