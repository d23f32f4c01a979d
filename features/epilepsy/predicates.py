"""Conditions that users write, such as `rise > 0.5 * fall`. They are parsed, and never run."""

import ast
import difflib
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from features.arrays import Array
from features.errors import InputError

_LONGEST = 300
_TYPESET = str.maketrans({"–": "-", "−": "-", "×": "*", "≤": "<=", "≥": ">="})
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_FUNCTIONS: dict[str, np.ufunc] = {"abs": np.abs, "min": np.minimum, "max": np.maximum}


@dataclass(frozen=True)
class Predicate:
    name: str
    text: str

    def check(self, names: Collection[str]) -> None:
        """Refuse all but a condition on these measures."""
        self.holds(dict.fromkeys(names, np.ones(1)))

    def holds(self, measures: Mapping[str, Array]) -> Array:
        try:
            with np.errstate(all="ignore"):
                return _truth(_parsed(self.text), measures)
        except InputError as error:
            raise InputError(f"The predicate {self.name} ({self.text[:60]}) {error}") from None


@lru_cache
def _parsed(text: str) -> ast.expr:
    if len(text) > _LONGEST:
        raise InputError(f"is over {_LONGEST} characters long. Split it in two.")
    try:
        return ast.parse(" ".join(text.translate(_TYPESET).split()), mode="eval").body
    except (SyntaxError, ValueError):
        raise InputError("cannot be read. Write a condition such as `rise > 0.5 * fall`.") from None


def _truth(node: ast.expr, measures: Mapping[str, Array]) -> Array:
    match node:
        case ast.BoolOp(op, values):
            join = np.logical_and if isinstance(op, ast.And) else np.logical_or
            return reduce(join, [_truth(own, measures) for own in values])
        case ast.UnaryOp(ast.Not(), operand):
            return np.logical_not(_truth(operand, measures))
        case ast.Compare(left, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
            sides = [_number(own, measures) for own in (left, *rest)]
            links = zip(ops, sides, sides[1:], strict=False)
            return reduce(np.logical_and, [_COMPARISONS[type(op)](a, b) for op, a, b in links])
        case ast.Tuple():
            raise InputError("has a comma. Write decimals with a point, and join with `and`.")
    raise InputError(f"is no condition: compare `{ast.unparse(node)}` with something, by < or >.")


def _number(node: ast.expr, measures: Mapping[str, Array]) -> Any:
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            return np.float64(value)
        case ast.Name(name) if name in measures:
            return measures[name]
        case ast.Name(name):
            like = difflib.get_close_matches(name.lower(), measures, 1)
            remedy = f"Did you mean {like[0]}?" if like else f"There are: {', '.join(measures)}."
            raise InputError(f"names {name}, which is no measure. {remedy}")
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
            return _ARITHMETIC[type(op)](_number(left, measures), _number(right, measures))
        case ast.UnaryOp(sign, operand) if type(sign) in _ARITHMETIC:
            return _ARITHMETIC[type(sign)](_number(operand, measures))
        case ast.Call(ast.Name(name), given, []) if (
            name in _FUNCTIONS and len(given) == _FUNCTIONS[name].nin
        ):
            return _FUNCTIONS[name](*(_number(own, measures) for own in given))
    raise InputError(
        f"cannot use `{ast.unparse(node)}`. Use measures, numbers, + - * / **, abs(a), min(a, b), "
        "max(a, b), comparisons, and, or and not."
    )
