"""What a column of a table of signals holds, by its title and its first cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cortiscope.io.channels.names import on_scalp
from cortiscope.io.channels.units import microvolts_in
from cortiscope.io.formats.time_columns import CLOCK, TIME_TITLE, is_unix_time, keeps_time
from cortiscope.io.text.numerals import is_missing, is_number
from features.arrays import Array

Role = Literal["signal", "time", "clock", "counter", "marker", "label", "part", "channel", "unused"]
"""A `part`, such as a trial, is recorded without a break. A `channel` names the row's channel."""

_COUNTER = re.compile(
    r"n|#|nr\.?|no\.?|idx|id|row|counter|unnamed: 0|"
    r"(sample|packet|package|frame)?[ _]?(s|index|number|num|no|nr|count|counter|id)?"
)
_NAMED_ROLES: dict[Role, str] = {
    "marker": r"(markers?|triggers?|events?|stim|stimulus|elements)([ _]?(channel|\d+))?",
    "label": r"labels?|class|state|stage|condition|word|trial[ _]type|annotations?",
    "part": r"(subject|participant|session|trial|epoch|run|block)([ _]?(id|number|no))?",
    "channel": r"(channel|electrode)([ _]?(name|id))?|ch_name",
}
_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[]\s*([^)\]]*?)\s*[)\]]|[_ ]([uµμm]V))")
_PLAIN = re.compile(r"[+-]?\d+([.,]\d*)?(e[+-]?\d+)?", re.I | re.A)


@dataclass
class Column:
    name: str
    role: Role = "signal"
    unit: str = ""
    kind: str | None = None


def columns_of(titles: list[str], units: list[str], body: list[list[str]]) -> list[Column]:
    """The rows of `body` are as long as `titles` and `units`, whose cells may be empty."""
    cells = [[row[i] for row in body if not is_missing(row[i])] for i in range(len(titles))]
    columns = list(map(_column, titles, units, cells))
    signals = [index for index, own in enumerate(columns) if own.role == "signal"]
    for index in [] if any(titles) else signals:
        if is_unix_time(_values(cells[index])):
            columns[index] = Column(f"{index + 1}", "time")
    if any(own.role in ("time", "clock") for own in columns):
        return columns
    # With no title, or one in another language, time is known by its place and its even rise.
    for index in signals[:1] + ([] if any(titles) else signals[-1:]):
        title = titles[index]
        if on_scalp(title) or re.search(r"\d", title):
            continue
        if counts(cells[index]):
            columns[index] = Column(title, "counter")
        elif keeps_time(_values(cells[index])):
            columns[index] = Column(f"{title or index + 1} {units[index]}".strip(), "time")
            break
    return columns


def counts(cells: Sequence[str]) -> bool:
    """Tell whether the cells number their rows."""
    if len(cells) < 8 or not all(re.fullmatch(r"\d{1,15}([.,]0*)?", own, re.A) for own in cells):
        return False
    return bool(np.mean(np.diff(_values(cells)) == 1) > 0.9)


def is_unit(text: str) -> bool:
    others = r"g|N|%|°\w?|deg(/s)?|m|cm|mm|m/s\S*|bpm|a\.u\."
    return microvolts_in(text) is not None or re.fullmatch(others, text) is not None


def _column(title: str, unit: str, cells: list[str]) -> Column:
    if (role := _role(title.lower(), cells)) == "time":
        return Column(f"{title} {unit}".strip(), role)
    if role != "signal":
        return Column(title, role)
    plain = title.replace("\uff08", "(").replace("\uff09", ")")  # as East Asian keyboards type them
    if (split := _WITH_UNIT.fullmatch(plain)) and is_unit(split[2] or split[3] or ""):
        return Column(split[1], unit=split[2] or split[3])
    return Column(title, unit=unit)


def _role(title: str, cells: list[str]) -> Role:
    """A title such as `Stim`, `N` or `T` is a channel's if its cells behave like a signal."""
    if sum(bool(CLOCK.fullmatch(cell)) for cell in cells) > len(cells) / 2:
        return "clock"
    values = _values(cells)
    steps = np.diff(values)
    rising = len(steps) > 0 and np.median(steps) >= 0 and np.mean(steps < 0) < 0.25
    wavers = not rising and len(set(values)) > 16 and np.mean(steps != 0) > 0.5
    for role, pattern in _NAMED_ROLES.items():
        if re.fullmatch(pattern, title) and not wavers:
            return role
    text = sum(map(is_number, cells)) < len(cells) / 2
    if text or not (title or cells) or re.fullmatch(r"other([._]\d+)?|not used", title):
        return "unused"
    if not title:
        return "counter" if counts(cells) else "signal"
    if _COUNTER.fullmatch(title) and rising and (values % 1 == 0).all():
        return "counter" if steps.any() else "unused"
    if TIME_TITLE.fullmatch(title):
        if rising or title.startswith("time"):
            return "time"
        if "time" in title:  # such as a reaction time
            return "unused"
    return "signal"


def _values(cells: Sequence[str]) -> Array:
    values = np.array([float(own.replace(",", ".")) for own in cells if _PLAIN.fullmatch(own)])
    return values[np.abs(values) < 1e30]
