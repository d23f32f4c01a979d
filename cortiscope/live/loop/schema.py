"""Filling dataclasses from YAML, so that whatever does not fit is refused with its place.

A value is read as its field's type, and not as YAML would guess: the state `no` is no boolean, and
`060` is sixty.
"""

import re
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from difflib import get_close_matches
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import yaml

from cortiscope.io.wording import listed
from features.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class Within(NamedTuple):
    low: float
    high: float
    unit: str = ""
    words: tuple[tuple[str, float], ...] = ()
    """What may stand for a number."""


@dataclass(frozen=True, kw_only=True)
class Part:
    place: str = field(default="", repr=False, compare=False)
    """Where the file gives it."""

    def refusal(self, problem: str) -> InputError:
        return InputError(f"{self.place} {problem}")


def filled(kind: Any, node: Any, path: str = "") -> Any:
    """Return the value of a YAML node as this type. Of several dataclasses, `type` names one."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        options = [own for own in arguments if own is not NoneType]
        if NoneType in arguments and _is_empty(node):
            if not node.value and is_dataclass(options[0]):  # It could mean none, or the default.
                raise _misfit(node, path, "entries of the form `name: value`, or null")
            return None
        return filled(options[0] if len(options) == 1 else _named(options, node, path), node, path)
    if is_dataclass(kind):
        return _part(kind, node, path)
    if origin is dict:
        entries = _entries(node, path).items()
        return {name: filled(arguments[1], own, f"{path}.{name}") for name, (_, own) in entries}
    if origin is list:
        if not isinstance(node, yaml.SequenceNode):
            return [] if _is_empty(node) else [filled(arguments[0], node, path)]
        return [filled(arguments[0], own, f"{path}[{i}]") for i, own in enumerate(node.value, 1)]
    if origin is tuple:
        if not isinstance(node, yaml.SequenceNode) or len(node.value) != 2:
            raise _misfit(node, path, "a pair such as [8, 12]")
        return tuple(filled(arguments[0], own, path) for own in node.value)
    return _scalar(kind, node, path)


def unknown(name: str, known: list[str]) -> str:
    """Return what to say after a name that is not among the `known`."""
    near = get_close_matches(name.lower(), known, 1)
    return f"Did you mean {near[0]}?" if near else f"Choose from: {listed(known) or 'none'}."


def _scalar(kind: Any, node: Any, path: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    text = node.value.strip() if isinstance(node, yaml.ScalarNode) and not _is_empty(node) else ""
    if origin is Annotated:
        number, (low, high, unit, words) = arguments
        text = text.replace("−", "-")
        value = float(text) if _NUMBER.fullmatch(text) else dict(words).get(text.lower())
        if value is None or not low <= value <= high or number(value) != value:
            wanted = f"a {'whole ' * (number is int)}number from {low:g} to {high:g} {unit}".strip()
            raise _misfit(node, path, wanted + f", or {listed(dict(words))}" * bool(words))
        return number(value)
    if origin is Literal:
        if text.lower() not in arguments:
            raise _misfit(node, path, f"one of {listed(arguments)}")
        return text.lower()
    if kind is bool:
        if text.lower() not in _TRUTHS:
            raise _misfit(node, path, "true or false")
        return _TRUTHS[text.lower()]
    if not text:
        raise _misfit(node, path, "text")
    return " ".join(text.split())


def _part(kind: Any, node: Any, path: str) -> Any:
    types = get_type_hints(kind, include_extras=True)
    known, given = [own for own in fields(kind) if own.name != "place"], {}
    for name, (key, value) in _entries(node, path).items():
        if name not in (names := [own.name for own in known]):
            raise InputError(f"{_place(key, path)} has no setting {name}. {unknown(name, names)}")
        given[name] = filled(types[name], value, f"{path}.{name}".lstrip("."))
    for own in known:
        if own.default is own.default_factory is MISSING and own.name not in given:
            raise InputError(f"{_place(node, path)} lacks {own.name}. Add it.")
    return kind(**given, place=_place(node, path))


def _named(options: list[Any], node: Any, path: str) -> Any:
    kinds, entries = {own.type: own for own in options}, _entries(node, path)
    if "type" not in entries:
        raise InputError(f"{_place(node, path)} lacks type. Add one of: {listed(kinds)}.")
    names: Any = Literal
    return kinds[_scalar(names[tuple(kinds)], entries["type"][1], f"{path}.type")]


def _entries(node: Any, path: str) -> dict[str, tuple[Any, Any]]:
    if _is_empty(node):
        return {}
    if not isinstance(node, yaml.MappingNode):
        raise _misfit(node, path, "entries of the form `name: value`")
    entries = {_scalar(str, key, path): (key, value) for key, value in node.value}
    if len(entries) < len(node.value):
        raise InputError(f"{_place(node, path)} has names that differ only in spaces. Rename one.")
    return entries


def _is_empty(node: Any) -> bool:
    return isinstance(node, yaml.ScalarNode) and node.tag.endswith(":null")


def _place(node: Any, path: str) -> str:
    return f"{path or 'The protocol'} (line {node.start_mark.line + 1})"


def _misfit(node: Any, path: str, wanted: str) -> InputError:
    if isinstance(node, yaml.ScalarNode):
        found = repr(node.value[:40]) if node.value.strip() else "empty"
    else:
        found = f"a list of {len(node.value)}" if isinstance(node, yaml.SequenceNode) else "entries"
    return InputError(f"{_place(node, path)} must be {wanted}, not {found}.")
