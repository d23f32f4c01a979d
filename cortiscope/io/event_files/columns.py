"""Where a table of events begins, and what each of its columns holds.

A header names the columns. A table with none is taken only in a layout that leaves no doubt.

Format: Tables of events
------------------------
Titles match in any case and spelling, such as `Start Time`. Where a table has several titles for
one thing, the first in these lists that has any values is used.

- **Onset:** `onset`, `start`, `begin`, `time`, `timestamp`, `sample`, or any column of clock times.
- **Length:** `duration`, or `stop`, `end` or `offset`. With none, a `stage` or `state` lasts until
  the next, and other events are instants.
- **Label:** `trial_type`, `stage`, `description`, `annotation`, `label`, `state`, `event type`,
  `event`, `condition`, `class`, `type`, `name`, `marker`, `trigger`, `value`, `code`. Beside BIDS's
  `onset` and `duration`, `value` comes straight after `state`.
- `channel`: Events of one label that overlap on several channels count once. TUH's `bckg` yields to
  any other label.
- `file`: Only the recording's rows are read. A table of several recordings that does not name this
  one is refused.

Times are in seconds, unless a title or a row of units says otherwise, as in `Start (ms)` or `onset
(samples)`. If half of the onsets lie beyond four times the recording's length and would fit in
another unit, the file is refused with that unit's name. An end with no unit has that of its start.
A duration with none is in seconds, and is refused if it fits the recording only in its onset's
unit.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, pairwise
from typing import Literal, NamedTuple

from cortiscope.io.event_files.shared import EventRequest, advise_column, written_time
from cortiscope.io.formats.time_columns import stated_scale
from cortiscope.io.labels import is_hypnogram, is_no_label, is_stage_entry, sleep_stage
from cortiscope.io.tables import (
    MAX_EVENT_ROWS,
    Line,
    NumberedRow,
    column_name,
    column_names,
    read_rows,
    table_of,
)
from cortiscope.io.text import is_number
from cortiscope.io.wording import listed
from features.errors import InputError

Role = Literal["onset", "duration", "end", "epoch", "label", "channel", "file", "part"]

STAGE_TITLES = ("stage", "sleepstage", "stages", "hypnogram", "hypno", "schlafstadium", "stadium")
EVENT_TITLES = ("eventtype", "event", "eventname", "type", "name")
_LABEL_TITLES = ("trialtype", *STAGE_TITLES, "description", "annotation", "label", "state")
# Titles without their separators and units. Where a table has several, the first is used.
_TITLES: dict[Role, tuple[str, ...]] = {
    "onset": (
        *("onset", "onsettime", "recordingonset", "start", "starttime", "begin", "begintime"),
        *("from", "init", "timefromstart", "relativetime", "elapsed", "elapsedtime", "time"),
        *("timestamp", "seconds", "clockstarttime", "clocktime", "timeofday", "datetime", "zeit"),
        *("epochstart", "epochstarttime", "epochonset", "epochtime", "sample"),
    ),
    "duration": ("duration", "durationtime", "dur", "length", "epochlength", "dauer"),
    "end": ("stop", "stoptime", "end", "endtime", "offset", "offsettime", "to"),
    "epoch": ("epoch", "epochs", "epochno", "epochnr", "epochnumber", "epochindex", "epoche"),
    "label": (
        *_LABEL_TITLES,
        *(*EVENT_TITLES[:3], "condition", "class", *EVENT_TITLES[3:], "marker", "trigger"),
        *("value", "code", "eventid", "eventcode"),
    ),
    "channel": ("channel", "channels", "chnames", "linkedchannel", "electrode"),
    "file": ("file", "filename", "recording", "record", "path", "edf"),
    "part": ("subject", "subjectid", "participant", "participantid", "patient", "session", "night"),
}
_ROLE_BY_TITLE = {title: role for role, titles in _TITLES.items() for title in titles}
_WITH_UNIT = re.compile(r"(.+?)(?:_?[(\[](.+)[)\]]|(?:_in)?[_/]([^_/]+))")
_SCORERS_STAGE = re.compile(r"(sleep_?)?stage_\w+|\w+_stage")
# Domino writes an event's start and end in one cell.
_RANGE = re.compile(r"(.*\d:\d\d:\d\d,\d+) ?- ?(.*\d:\d\d:\d\d,\d+)")
_MAX_TITLE_ROWS = 190


class Title(NamedTuple):
    stem: str
    unit: str = ""

    @property
    def role(self) -> Role | None:
        return _ROLE_BY_TITLE.get(self.stem)


@lru_cache(maxsize=1024)
def parse_title(column: str) -> Title:
    """Return `starttime` and `ms` for `start_time_(ms)`."""
    if len(column) > 80:
        return Title("")
    unit = "samples" if column == "sample" else ""
    if match := _WITH_UNIT.fullmatch(column):
        rest = match[2] or match[3]
        if stated_scale(rest) or re.search(r"mm:ss|hh:mm|^samples?$|^(utc|clock)$", rest):
            column, unit = match[1], rest
    stem = re.sub(r"[_.#]", "", column)
    # `stage_ai` is one scorer's column, but `Sleep stage W` is a stage.
    if _SCORERS_STAGE.fullmatch(column) and not is_stage_entry(column):
        stem = "stage"
    return Title(stem, unit)


@dataclass
class EventTable:
    columns: list[str]
    lines: list[Line]
    preamble: str
    """The lines above the header."""
    header_line: int = 0

    def titles(self, role: Role) -> list[str]:
        """Return the columns with this role, the likeliest first, and the empty ones last."""
        columns = [column for column in self.columns if parse_title(column).role == role]
        order = _TITLES[role]
        # In BIDS, `value` names the event, and a column such as FieldTrip's `type` only its kind.
        if role == "label" and {"onset", "duration"} <= set(self.columns):
            order = (*_LABEL_TITLES, "value", *order)

        def rank(column: str) -> tuple[bool, int, int]:
            empty = all(is_no_label(line.cells.get(column, "")) for line in self.lines)
            return empty, order.index(parse_title(column).stem), len(column)

        return sorted(columns, key=rank)

    def label_column(self, request: EventRequest) -> str | None:
        if request.column:
            if column_name(request.column) not in self.columns:
                raise self.lacks(request, request.column)
            return column_name(request.column)
        columns = self.titles("label")
        scorers = [column for column in columns if parse_title(column).stem == "stage"]
        if len(scorers) > 1 and columns[0] in scorers and columns[0] != "stage":
            cause = f"{request.path} has stages in several columns: {listed(scorers)}."
            raise InputError(advise_column(cause, scorers))
        return columns[0] if columns else None

    def lacks(self, request: EventRequest, column: str) -> InputError:
        return InputError(
            f"{request.path} has no column {column}. An events file needs onset, duration, "
            f"trial_type, or start, stop, trial_type. Its columns are: {listed(self.columns, 12)}."
        )


def find_table(request: EventRequest) -> EventTable | None:
    """Return the file's table, or None if it has neither a header nor a known layout."""
    path = request.path
    rows = list(islice(read_rows(path, _score, request.encoding, whole=True), MAX_EVENT_ROWS + 1))
    if not rows:
        raise InputError(f"{path} is empty. It needs a header with onset, duration, trial_type.")
    if len(rows) > MAX_EVENT_ROWS:
        raise InputError(f"{path} has more rows than the limit of {MAX_EVENT_ROWS:,}. Split it.")
    score, place = _find_header(rows)
    shape, first, share = _usual_shape(rows[: 2 * _MAX_TITLE_ROWS])
    split = [(line, _split_range(cells)) for line, cells in rows[first:]] if share > score else []
    if header := _name_columns(shape, _text_of(rows[:first]), [cells for _, cells in split]):
        header += [f"column {number}" for number in range(len(header), 64)]
        rows[first:], header_line, place = split, 0, first
    elif score:
        (header_line, header), first = rows[place], place + 1
        if rows[first:] and _gives_units(units := rows[first][1]):
            header, first = _with_units(header, units), first + 1
        header = _retitled(header, [cells for _, cells in rows[first : first + _MAX_TITLE_ROWS]])
    else:
        return None
    body = [row for row in rows[first:] if not row[1][0].startswith("# ")]
    known = [name for name in map(column_name, header) if parse_title(name).role]
    table = table_of(path, header, body, known)
    return EventTable(table.columns, table.lines, _text_of(rows[:place]), header_line)


def _score(rows: list[NumberedRow]) -> float:
    """Rate a separator or a sheet."""
    return max(_find_header(rows)[0], _usual_shape(rows)[2])


def _find_header(rows: Sequence[NumberedRow]) -> tuple[float, int]:
    """Return the score and the place of the likeliest header.

    One with times beneath its title of time scores over 1, which no layout without a header does.
    """
    best = (0.0, 0)
    after_stage = False
    for place, (_, cells) in enumerate(rows[:_MAX_TITLE_ROWS]):
        roles = _roles(cells[:200])
        after_stage |= _is_stage_line(cells)
        if not (count := len(set(roles) - {None, "channel", "file", "part"})):
            continue
        below = [cells for _, cells in rows[place + 1 : place + 4]]
        times = [index for index, role in enumerate(roles) if role in ("onset", "epoch")]
        # No header is a line such as `Start time: 22:00:00`, or a word amid a list of stages.
        if count < 2 and (after_stage or any(map(_is_time, cells))):
            continue
        timed = any(_is_time(cell) for row in below for i in times for cell in row[i : i + 1])
        aligned = sum(len(row) == len(cells) and not _is_stage_line(row) for row in below) / 100
        if not (timed or 3 * count >= len(cells) or aligned == len(below) / 100):
            continue  # a sentence that holds such words
        if count > 1:
            score = (count if timed or not below else count / 10) + aligned
        else:
            score = 0.1 + timed + aligned if aligned or not any(cells[1:]) else 0.0
        if score > best[0]:
            best = score, place
    return best


def _roles(header: list[str]) -> list[Role | None]:
    return [parse_title(name).role for name in column_names(header)]


def _is_stage_line(cells: list[str]) -> bool:
    """Tell a line such as `Sleep stage W`, which a space would split into titles."""
    return bool(cells[0]) and len(cells) < 5 and is_stage_entry(" ".join(filter(None, cells))[:40])


def _retitled(header: list[str], body: list[list[str]]) -> list[str]:
    """Know a column of clock times, or of sleep stages, under a title in any language."""
    header = header.copy()
    for index, title in enumerate(header):
        roles = _roles(header)
        cells = [row[index] for row in body if index < len(row) and row[index]]
        if roles[index] or not cells or re.search("end|stop|fin|dur|date", title, re.I):
            continue
        if "onset" not in roles and all(re.search(r"\d[:.]\d\d[:.]\d\d", cell) for cell in cells):
            header[index] = "time" if all(map(written_time, cells)) else title
        elif "label" not in roles and _are_stages(cells) and is_hypnogram(set(cells)):
            header[index] = "stage"
    return header


def _gives_units(cells: list[str]) -> bool:
    """Tell a row such as `ms,ms,-` beneath a header."""
    units = [cell.strip("()[]") for cell in cells if cell]
    named = [unit for unit in units if unit.strip("-") and unit != "n/a"]
    is_unit = (len(unit) < 13 and unit.isalpha() and stated_scale(unit) for unit in named)
    return bool(named or set(units) != {"n/a"}) and all(is_unit)


def _with_units(header: list[str], units: list[str]) -> list[str]:
    stated = dict(enumerate(unit.strip("()[]") for unit in units))
    return [
        f"{title} ({stated[index]})" if stated_scale(stated.get(index, "")) else title
        for index, title in enumerate(header)
    ]


def _is_time(cell: str) -> bool:
    return is_number(cell.removesuffix("s").strip()) or written_time(cell) is not None


def _shape(cells: list[str]) -> str:
    """Return a letter for each cell: a number, a clock time, a word, or `?` for several cells."""

    def kind(cell: str) -> str:
        if is_number(cell):
            return "n"
        return "c" if written_time(cell) else "?" if re.search("[;\t,]", cell) else "w"

    return "".join(kind(cell) for cell in _split_range(cells)[:8] if cell)


def _split_range(cells: list[str]) -> list[str]:
    match = len(cells[0]) < 80 and _RANGE.fullmatch(cells[0])
    return [*match.groups(), *cells[1:]] if match else cells


def _usual_shape(rows: Sequence[NumberedRow]) -> tuple[str, int, float]:
    """Return the shape of the later rows, the first row that has it, and the share that do."""
    shapes = [_shape(cells)[:3] for _, cells in rows]
    # Visbrain stars its title lines, and puts the stage first.
    starred = [cells[0].startswith("*") for _, cells in rows]
    layouts = "[nc][ncw]+|wn" if any(starred) else "[nc][ncw]+"
    tabular = [shape for shape in shapes if re.fullmatch(layouts, shape)]
    if not tabular:
        return "", 0, 0.0
    shape = Counter(tabular[len(tabular) // 2 :]).most_common(1)[0][0]
    # A stage may be a number in one row and a letter in the next.
    like = [
        len(other) == len(shape) and other[:-1] == shape[:-1] and not is_starred
        for other, is_starred in zip(shapes, starred, strict=True)
    ]
    if not any(like):
        return "", 0, 0.0
    first = like.index(True)
    if (
        first
        and sleep_stage(rows[first - 1][1][-1])
        and len(rows[first - 1][1]) == len(rows[first][1])
    ):
        first -= 1  # a row with a faulty time, which is no title
    return shape, first, sum(like) / (len(rows) - first)


def _name_columns(shape: str, preamble: str, body: list[list[str]]) -> list[str]:
    """Return a header for a table that has none, or nothing if its columns could be others."""
    if not body:
        return []
    first, second, third, fourth = (
        [cells[index] if index < len(cells) else "" for cells in body] for index in range(4)
    )
    if shape.startswith("nn") and re.search(r"version\W+tse", preamble):
        return ["start (s)", "stop (s)", "label"]
    if shape == "wn" and re.search(r"^\*(Duration|Datafile)", preamble, re.M):  # Visbrain
        return ["stage", "end (s)"]
    if shape == "nn" and re.search(r"^\[vis.*\]", preamble, re.M | re.I):  # DREAMS
        return ["onset (s)", "duration (s)"]
    if shape == "ccn" and "Signal ID" in preamble:  # Domino
        return ["start (clock)", "end (clock)", "seconds between", "label"]
    if shape == "ccw":
        return ["start", "end", "label"]
    if shape[0] == "c" and _are_stages(second):
        return ["time", "stage"]
    if shape.startswith("nc") and _are_stages(third):
        return ["epoch", "time", "stage"]
    if shape == "ncc" and any(fourth) and _are_stages(fourth):
        return ["epoch", "start", "end", "stage"]
    if shape[0] != "n" or not (numbers := _numbers(first)):
        return []
    if len(shape) == 3 and len(numbers) > 1 and (others := _numbers(second)):
        # Each row must begin where the one above ends, as in U-Sleep's files.
        rows = list(zip(numbers, others, numbers[1:], strict=False))
        is_end = all(abs(other - later) < 0.01 for _, other, later in rows)
        is_length = all(abs(onset + other - later) < 0.01 for onset, other, later in rows)
        if is_end != is_length:
            return ["onset", "stop" if is_end else "duration", "label"]
    elif _are_stages(second) and (shape != "nnn" or len(numbers) > 1):
        if numbers[0] in (0, 1) and all(b - a == 1 for a, b in pairwise(numbers)):
            return ["epoch", "stage"]
        if numbers[0] == 0 and len(shape) == 2 and any(map(sleep_stage, second)):
            return ["onset", "stage"]
    return []


def _are_stages(cells: list[str]) -> bool:
    return sum(map(is_stage_entry, cells)) >= 0.8 * len(cells)


def _numbers(cells: list[str]) -> list[float]:
    """Return the cells' values, or none unless all are plain numbers."""
    plain = all(
        re.fullmatch(r"\d{1,15}([.,]\d+)?(e[+-]\d\d)?", cell, re.A | re.I) for cell in cells
    )
    return [float(cell.replace(",", ".")) for cell in cells] if plain else []


def _text_of(rows: Sequence[NumberedRow]) -> str:
    return "\n".join(" ".join(cells).strip() for _, cells in rows)
