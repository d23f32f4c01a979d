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


OneOrMany = Annotated[list[T], BeforeValidator(_as_list)]
"""A single value may be given without brackets."""
Named = Annotated[dict[str, T], BeforeValidator(_as_entries)]
AnyCase = Annotated[T, BeforeValidator(_lower_case)]
ByType = Annotated[T, Field(discriminator="type"), BeforeValidator(_with_type)]
"""Of several settings models, the one that the key `type` names."""


@dataclass(frozen=True, eq=False)
class Within:
    """The bounds of a number, as in `Annotated[float, Within(0, 10, "seconds")]`."""

    low: float
    high: float
    unit: str = ""
    words: Mapping[str, float] = field(default_factory=dict)
    """Words that may stand for a number, such as `peak` for a phase of 0."""

    def __get_pydantic_core_schema__(self, number: type, handler: Any) -> CoreSchema:
        noun = "whole number" if number is int else "number"
        expected = f"a {noun} from {self.low:g} to {self.high:g} {self.unit}".strip()
        if self.words:
            expected += f", or {listed(self.words)}"
        steps = [
            core_schema.no_info_plain_validator_function(self._parse_word),
            core_schema.float_schema(ge=self.low, le=self.high, allow_inf_nan=False),
            handler(number),
        ]
        return core_schema.custom_error_schema(
            core_schema.chain_schema(steps), "within", custom_error_message=expected
        )

    def _parse_word(self, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return self.words.get(value.lower(), value.replace("−", "-"))


class SettingsModel(BaseModel):
    """A mapping in the file. The alias of each field is its key."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_min_length=1, defer_build=True)
    never_blank: ClassVar[tuple[str, ...]] = ()
    """Keys whose blank value could mean either none or the defaults."""

    place: str = Field(default="", repr=False)
    """Its path and line in the file, for messages."""

    def refusal(self, problem: str) -> InputError:
        return InputError(f"{self.place} {problem}")

    def check(self) -> None:
        """Raise a `refusal` if the fields do not go together."""

    @model_validator(mode="before")
    @classmethod
    def _with_place(cls, given: Any) -> Any:
        if not isinstance(given, _LocatedMapping):
            return _as_entries(given)
        keys = [setting.alias for setting in cls.model_fields.values() if setting.alias]
        for key, (key_node, node) in _children(given.node).items():
            if key not in keys:
                place = _describe_place(key_node, given.path)
                raise InputError(f"{place} has no setting {key}. {suggest_name(key, keys)}")
            if key in cls.never_blank and node.value == "":
                raise _wrong_value_error(node, _child_path(given.path, key), f"{_ENTRIES}, or null")
        return {**given, "place": _describe_place(given.node, given.path)}

    @model_validator(mode="after")
    def _run_check(self) -> Self:
        self.check()
        return self


class _LocatedMapping(dict[str, Any]):
    """The values of a YAML mapping, with its node and path for messages."""

    def __init__(self, node: yaml.MappingNode, path: str) -> None:
        children = _children(node)
        if len(children) < len(node.value):
            problem = "has names that are empty, or differ only in spaces. Rename one."
            raise InputError(f"{_describe_place(node, path)} {problem}")
        super().__init__(
            (key, _to_python(children[key][1], _child_path(path, key))) for key in children
        )
        self.node, self.path = node, path


def validate_yaml(kind: Any, root: yaml.Node, path: str = "") -> Any:
    """Return the value of a YAML node, validated as the type `kind`."""
    try:
        return TypeAdapter(kind).validate_python(_to_python(root, path))
    except ValidationError as errors:
        raise _to_input_error(errors.errors()[0], root, path) from errors


def suggest_name(name: str, known: list[str]) -> str:
    """Return what to say after a name that is not among the `known`."""
    matches = get_close_matches(name.lower(), known, 1)
    return f"Did you mean {matches[0]}?" if matches else f"Choose from: {listed(known) or 'none'}."


def _to_python(node: yaml.Node, path: str) -> Any:
    if isinstance(node, yaml.MappingNode):
        return _LocatedMapping(node, path)
    if isinstance(node, yaml.SequenceNode):
        return [_to_python(item, _child_path(path, index)) for index, item in enumerate(node.value)]
    return None if node.tag.endswith(":null") else " ".join(node.value.split())


def _children(node: yaml.Node) -> dict[Any, tuple[yaml.Node, yaml.Node]]:
    """Return the nodes of the key and of the value, by key or by position."""
    if isinstance(node, yaml.SequenceNode):
        return {index: (item, item) for index, item in enumerate(node.value)}
    pairs = node.value if isinstance(node, yaml.MappingNode) else []
    named = [(_to_python(key, ""), (key, value)) for key, value in pairs]
    return {name: pair for name, pair in named if name and isinstance(name, str)}


def _to_input_error(error: ErrorDetails, root: yaml.Node, path: str) -> InputError:
    kind, context, steps = error["type"], error.get("ctx", {}), error["loc"]
    if isinstance(refusal := context.get("error"), InputError):
        return refusal
    node, path = _follow_steps(root, path, steps)
    if kind == "missing" and isinstance(steps[-1], str):
        return InputError(f"{_describe_place(node, path)} lacks {steps[-1]}. Add it.")
    if choices := context.get("expected_tags") or context.get("expected"):
        choices = choices.replace("'", "").replace(" or ", ", ")
        if kind == "union_tag_invalid":
            if "type" not in _children(node):
                return InputError(
                    f"{_describe_place(node, path)} lacks type. Add one of: {choices}."
                )
            node, path = _follow_steps(node, path, ["type"])
        return _wrong_value_error(node, path, f"one of {choices}")
    return _wrong_value_error(node, path, _EXPECTED.get(kind, error["msg"]))


def _follow_steps(node: yaml.Node, path: str, steps: Sequence[str | int]) -> tuple[yaml.Node, str]:
    """Skip the steps that only pydantic takes: into a rule's type, or a list of one value."""
    for step in steps:
        if step in (children := _children(node)):
            node, path = children[step][1], _child_path(path, step)
    return node, path


def _child_path(parent: str, step: str | int) -> str:
    return f"{parent}[{step + 1}]" if isinstance(step, int) else f"{parent}.{step}".lstrip(".")


def _describe_place(node: yaml.Node, path: str) -> str:
    return f"{path or 'The protocol'} (line {node.start_mark.line + 1})"


def _wrong_value_error(node: yaml.Node, path: str, expected: str) -> InputError:
    if isinstance(node, yaml.ScalarNode):
        given = repr(node.value[:40]) if node.value.strip() else "empty"
    else:
        given = f"a list of {len(node.value)}" if isinstance(node, yaml.SequenceNode) else "entries"
    return InputError(f"{_describe_place(node, path)} must be {expected}, not {given}.")
