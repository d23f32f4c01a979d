"""Reading YAML into pydantic models, so that whatever does not fit is refused with its line.

Every value reaches pydantic as text, and is read as its field's type and not as YAML would guess:
the state `no` is no boolean, and `060` is sixty.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Annotated, Any, ClassVar, Self, TypeVar

import yaml
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)
from pydantic_core import CoreSchema, ErrorDetails, core_schema

from cortiscope.io.wording import listed
from features.errors import InputError

T = TypeVar("T")

_ENTRIES = "entries of the form `name: value`"
_PAIR = "a pair such as [8, 12]"
# What a value should have been, by pydantic's type of error.
_EXPECTED = {
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "dict_type": _ENTRIES,
    "model_attributes_type": _ENTRIES,
    "model_type": _ENTRIES,
    "missing": _PAIR,
    "too_long": _PAIR,
    "tuple_type": _PAIR,
    "string_too_short": "text",
    "string_type": "text",
    "string_unicode": "text",
}


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [] if value is None else [value]


def _as_entries(value: Any) -> Any:
    return {} if value is None else value


def _lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _with_type(value: Any) -> Any:
    if isinstance(value := _as_entries(value), dict):
        value["type"] = _lower_case(value.get("type")) or ""
    return value


Many = Annotated[list[T], BeforeValidator(_as_list)]
"""A single value may be given without brackets."""
Named = Annotated[dict[str, T], BeforeValidator(_as_entries)]
AnyCase = Annotated[T, BeforeValidator(_lower_case)]
ByType = Annotated[T, Field(discriminator="type"), BeforeValidator(_with_type)]
"""Of several parts, the one that the key `type` names."""


@dataclass(frozen=True, eq=False)
class Within:
    """The bounds of a number, as in `Annotated[float, Within(0, 10, "seconds")]`."""

    low: float
    high: float
    unit: str = ""
    words: Mapping[str, float] = field(default_factory=dict)
    """What may stand for a number."""

    def __get_pydantic_core_schema__(self, number: type, handler: Any) -> CoreSchema:
        noun = "whole number" if number is int else "number"
        expected = f"a {noun} from {self.low:g} to {self.high:g} {self.unit}".strip()
        if self.words:
            expected += f", or {listed(self.words)}"
        steps = [
            core_schema.no_info_plain_validator_function(self._spelt_out),
            core_schema.float_schema(ge=self.low, le=self.high, allow_inf_nan=False),
            handler(number),
        ]
        return core_schema.custom_error_schema(
            core_schema.chain_schema(steps), "within", custom_error_message=expected
        )

    def _spelt_out(self, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return self.words.get(value.lower(), value.replace("−", "-"))


class Part(BaseModel):
    """A mapping in the file. The alias of each field is its key."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_min_length=1, defer_build=True)
    never_blank: ClassVar[tuple[str, ...]] = ()
    """Keys whose blank value could mean either none or the defaults."""

    place: str = Field(default="", repr=False)
    """Where the file gives it."""

    def refusal(self, problem: str) -> InputError:
        return InputError(f"{self.place} {problem}")

    def check(self) -> None:
        """Raise a `refusal` if the fields do not go together."""

    @model_validator(mode="before")
    @classmethod
    def _with_place(cls, given: Any) -> Any:
        if not isinstance(given, _Entries):
            return _as_entries(given)
        keys = [setting.alias for setting in cls.model_fields.values() if setting.alias]
        for key, (key_node, node) in _children(given.node).items():
            if key not in keys:
                place = _place(key_node, given.path)
                raise InputError(f"{place} has no setting {key}. {unknown(key, keys)}")
            if key in cls.never_blank and node.value == "":
                raise _misfit(node, _path(given.path, key), f"{_ENTRIES}, or null")
        return {**given, "place": _place(given.node, given.path)}

    @model_validator(mode="after")
    def _checked(self) -> Self:
        self.check()
        return self


class _Entries(dict[str, Any]):
    """The values of a YAML mapping, which still knows where it stands."""

    def __init__(self, node: yaml.MappingNode, path: str) -> None:
        children = _children(node)
        if len(children) < len(node.value):
            problem = "has names that are empty, or differ only in spaces. Rename one."
            raise InputError(f"{_place(node, path)} {problem}")
        super().__init__((key, _plain(children[key][1], _path(path, key))) for key in children)
        self.node, self.path = node, path


def filled(kind: Any, root: yaml.Node, path: str = "") -> Any:
    """Return the value of a YAML node as this type."""
    try:
        return TypeAdapter(kind).validate_python(_plain(root, path))
    except ValidationError as errors:
        raise _refusal(errors.errors()[0], root, path) from errors


def unknown(name: str, known: list[str]) -> str:
    """Return what to say after a name that is not among the `known`."""
    near = get_close_matches(name.lower(), known, 1)
    return f"Did you mean {near[0]}?" if near else f"Choose from: {listed(known) or 'none'}."


def _plain(node: yaml.Node, path: str) -> Any:
    if isinstance(node, yaml.MappingNode):
        return _Entries(node, path)
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, _path(path, index)) for index, item in enumerate(node.value)]
    return None if node.tag.endswith(":null") else " ".join(node.value.split())


def _children(node: yaml.Node) -> dict[Any, tuple[yaml.Node, yaml.Node]]:
    """Return the nodes of the key and of the value, by key or by position."""
    if isinstance(node, yaml.SequenceNode):
        return {index: (item, item) for index, item in enumerate(node.value)}
    pairs = node.value if isinstance(node, yaml.MappingNode) else []
    named = [(_plain(key, ""), (key, value)) for key, value in pairs]
    return {name: pair for name, pair in named if name and isinstance(name, str)}


def _refusal(error: ErrorDetails, root: yaml.Node, path: str) -> InputError:
    kind, context, steps = error["type"], error.get("ctx", {}), error["loc"]
    if isinstance(refusal := context.get("error"), InputError):
        return refusal
    node, path = _located(root, path, steps)
    if kind == "missing" and isinstance(steps[-1], str):
        return InputError(f"{_place(node, path)} lacks {steps[-1]}. Add it.")
    if choices := context.get("expected_tags") or context.get("expected"):
        choices = choices.replace("'", "").replace(" or ", ", ")
        if kind == "union_tag_invalid":
            if "type" not in _children(node):
                return InputError(f"{_place(node, path)} lacks type. Add one of: {choices}.")
            node, path = _located(node, path, ["type"])
        return _misfit(node, path, f"one of {choices}")
    return _misfit(node, path, _EXPECTED.get(kind, error["msg"]))


def _located(node: yaml.Node, path: str, steps: Sequence[str | int]) -> tuple[yaml.Node, str]:
    """Skip the steps that only pydantic takes: into a rule's type, or a list of one value."""
    for step in steps:
        if step in (children := _children(node)):
            node, path = children[step][1], _path(path, step)
    return node, path


def _path(parent: str, step: str | int) -> str:
    return f"{parent}[{step + 1}]" if isinstance(step, int) else f"{parent}.{step}".lstrip(".")


def _place(node: yaml.Node, path: str) -> str:
    return f"{path or 'The protocol'} (line {node.start_mark.line + 1})"


def _misfit(node: yaml.Node, path: str, expected: str) -> InputError:
    if isinstance(node, yaml.ScalarNode):
        given = repr(node.value[:40]) if node.value.strip() else "empty"
    else:
        given = f"a list of {len(node.value)}" if isinstance(node, yaml.SequenceNode) else "entries"
    return InputError(f"{_place(node, path)} must be {expected}, not {given}.")
