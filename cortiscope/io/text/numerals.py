"""Numbers as people write them, with a decimal point or a decimal comma."""

import re
import unicodedata
from collections.abc import Iterable

from features.errors import InputError

_MISSING = ("", "n/a", "na", "nan", "#n/a", "null", "none", "-")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.I | re.A)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’.,])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.A)  # noqa: RUF001


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    text = _normal(cell)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the mark that some cells show beyond doubt, unless they disagree."""
    marks = set()
    for text in map(_normal, cells):
        if _EITHER.fullmatch(text):
            continue
        if _PLAIN.fullmatch(text):
            marks |= set(text) & {".", ","}
        elif (grouped := _GROUPED.fullmatch(text)) and grouped[2]:
            marks.add(grouped[2])
    return marks.pop() if len(marks) == 1 else None


def parse_number(cell: str, what: str, mark: str | None = None) -> float | None:
    """Return None for an empty cell. `mark` is the table's decimal mark, if that is known."""
    text = _normal(cell)
    if is_missing(text):
        return None
    if _EITHER.fullmatch(text) and ("," in text) != (mark == ","):
        sign, name = (",", "comma") if "," in text else (".", "point")
        raise InputError(
            f"{what} is {text!r}, in which the {name} may mark thousands or decimals. "
            f"Write {text.replace(sign, '')} or {text.replace(sign, mark or '.')}."
        )
    if not _PLAIN.fullmatch(text):
        if not (grouped := _GROUPED.fullmatch(text)):
            raise InputError(f"{what} is {cell[:40]!r}. Write a plain number, such as 2.5.")
        text = text.replace(grouped[1], "")
    value = float(text.replace(",", "."))
    if abs(value) == float("inf"):
        raise InputError(f"{what} is {cell[:40]!r}, which is too large. Correct it.")
    return value


def _normal(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
