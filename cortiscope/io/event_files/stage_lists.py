"""A hypnogram with a stage for each epoch and no times, in which a stray line moves the rest.

Format: Lists of stages
-----------------------
A list has a stage or its number on each line, or columns such as `epoch` and `stage`. Epochs count
from 0 if one is 0, and else from 1. A title that gives the epochs' length or a `Start time` is
followed. DREAMS' `[hypnogram]` has a stage every 5 s, and its numbers become `W`, `N1` to `N4` and
`R`. Other numbers stay numbers, since programs differ in them.

One line too many would move every later stage, so these are refused:

- A line that is no stage, such as `Lights off`. For labels of your own, write `label` above the
  list.
- An empty line, unless the recording's length shows whether it stands for an unscored epoch.
- A list whose length fits another usual epoch (1, 2, 2.5, 4, 5, 8, 10, 15, 20, 30 or 60 s), or that
  outlasts the recording by over a third. The error names the epoch that would fit. No offset lets a
  list through that is too long: for an excerpt of the night, cut the list, or write `epoch length:
  30` above it and give its offset, even of 0.

A partly scored night is fine, and its rest is unscored. But exactly half a night of 30 s epochs is
also a whole one of 60 s, and is refused unless the signal clearly goes with the shorter. Then fill
the list up with `?`, write `epoch length: 30` above it, or give an offset of 0.
"""

import math
import re
from collections import Counter
from contextlib import suppress
from itertools import islice, pairwise, takewhile

import numpy as np

from cortiscope.io.event_files.columns import STAGE_TITLES, EventTable, parse_title
from cortiscope.io.event_files.shared import EventFile, EventRequest, runs_of
from cortiscope.io.event_files.stage_lengths import check_length
from cortiscope.io.formats.time_columns import ClockParser
from cortiscope.io.labels import (
    is_hypnogram,
    is_no_label,
    is_stage_entry,
    plain_number,
    sleep_stage,
)
from cortiscope.io.tables import MAX_EVENT_ROWS, NumberedRow, number, read_rows
from cortiscope.io.text import is_number
from features.errors import InputError, warn

_MAX_STAGES = 32
_WORDS = re.compile(r"[^\W\d][\w+/.-]*( [\w+/.-]+){0,2}")
# As Elan, U-Sleep and Domino state it.
_STATED_EPOCH = re.compile(
    r"(?:time_base|epoch(?:[ _]?(?:length|duration|size))?(?=\W*[:=(])|epoch[ _]?length|^rate)"
    r"(?: ?\(s\w*\))?[\s:=]+(\d{1,3}(?:\.\d+)?) ?(?:s(?:ec\w*)?)?$",
    re.I | re.M,
)
_STATED_START = re.compile(
    r"^[#% ]*(?:scoring )?start[ _]?(?:time)?[\s:=]+(?:[\d./-]{8,10}[ T])?"
    r"(\d\d?:[0-5]\d:[0-5]\d(?: ?[AP]M)?)",
    re.I | re.M | re.A,
)
_DREAMS_EPOCH = 5.0
_DREAMS_STAGES = {"5": "W", "4": "R", "3": "N1", "2": "N2", "1": "N3", "0": "N4"}

NumberedStage = tuple[int, str]
"""A line's number, and its stage."""


def read_stage_list(request: EventRequest) -> EventFile:
    """Read a stage on each line, with no header. Refuse a file that holds anything else."""

    def single_cells(rows: list[NumberedRow]) -> float:
        if len(rows) == 1:
            return sum(map(is_stage_entry, rows[0][1]))
        return sum(not any(cells[1:]) for _, cells in rows)

    rows = list(read_rows(request.path, single_cells, request.encoding, whole=True))
    if len(rows) == 1 and len(cells := rows[0][1]) > 3 and all(map(is_stage_entry, cells)):
        return _hypnogram(request, cells)
    lines = [
        (line, " ".join(cells).strip() if any(cells[1:]) else cells[0]) for line, cells in rows
    ]
    comments = {line for line, text in lines if text[:1] in "#%" and not is_no_label(text)}
    entries = [(line, text) for line, text in lines if line not in comments]
    first = _count_titles(request, [text for _, text in entries])
    titles, entries = entries[:first], entries[first:]
    _refuse_other_text(request, entries, len(titles), {line for line, row in rows if any(row[1:])})
    above = [(line, text) for line, text in lines if line < entries[0][0]]
    preamble = "\n".join(text for _, text in above)
    stated = _stated_epoch(preamble)
    if dreams := _dreams_stages(request, preamble, entries):
        entries, stated = dreams, _DREAMS_EPOCH
    elif titles and not stated:
        warn(
            f"{request.path}: its line {titles[0][1][:60]!r} is taken for a title, and no stage.",
            gravity="minor",
        )
    epoch = stated or request.epoch
    top = above[-1][0] if above else 0
    return _hypnogram(request, _in_order(request, entries, epoch, top, comments), stated, preamble)


def read_stages(request: EventRequest, table: EventTable) -> EventFile:
    """Read a table that has a column of stages, and no times."""
    column = table.label_column(request)
    epochs = table.titles("epoch")
    labels = {line.cells.get(column or "", "") for line in table.lines}
    named = parse_title(column or "").stem in STAGE_TITLES or is_hypnogram(labels)
    # Lengths with no onsets may count seconds or epochs.
    if (
        column is None
        or table.titles("duration")
        or not (named or epochs or [column] == table.columns)
    ):
        raise table.lacks(request, "onset")
    if faulty := next((line for line in table.lines if line.fault), None):
        raise InputError(f"{request.path}, line {faulty.number}: {faulty.fault}")
    stated = _stated_epoch(table.preamble)
    epoch = stated or request.epoch
    if epochs := epochs or [
        name for name in table.columns if _rises(table, name) and name != column
    ]:
        return _hypnogram(
            request, _by_epoch(request, table, epochs[0], column), stated, table.preamble
        )
    entries = [(line.number, line.cells.get(column, "")) for line in table.lines]
    stages = _in_order(request, entries, epoch, table.header_line)
    counts = Counter(stages)
    remarks = [entry for entry in entries if counts[entry[1]] == 1 and not is_stage_entry(entry[1])]
    fits = not request.recording or abs(request.recording.duration / epoch - len(stages)) < 1
    if remarks and len(table.columns) == 1 and is_hypnogram(labels) and not fits:
        raise _no_stage_error(request, *remarks[0], "write n/a")
    return _hypnogram(request, stages, stated, table.preamble)


def read_stage_array(request: EventRequest) -> EventFile:
    """Read a `.npy` with a stage for each epoch, as U-Sleep and YASA's users save one."""
    try:
        array = np.load(request.path, mmap_mode="r").squeeze()
    except Exception as error:  # NumPy meets a damaged header with many kinds of exception.
        raise InputError(
            f"{request.path} is damaged, or holds Python objects. Save the stages as text."
        ) from error
    fits = array.ndim == 1 and len(array) <= MAX_EVENT_ROWS and array.dtype.kind in "iufU"
    stages = list(map(str, array.tolist())) if fits else []
    if not stages or not all(map(is_stage_entry, set(stages))):
        raise InputError(
            f"{request.path} has the shape {array.shape}, and is not a list of stages. Give one "
            "stage for each epoch, or a table with onset, duration, trial_type."
        )
    return _hypnogram(request, stages)


def _count_titles(request: EventRequest, lines: list[str]) -> int:
    """A title is longer than a stage's name, and does not come again."""
    counts = Counter(lines)
    # R heads a column `x` or `V1`, and pandas `0`.
    if lines and counts[lines[0]] == 1 and lines[0] in ("x", "V1", "0"):
        return int(lines[0] != "0" or not any(map(is_number, counts.keys() - {"0"})))

    def is_title(text: str) -> bool:
        return counts[text] == 1 and len(text) > 3 and not (is_stage_entry(text) or is_number(text))

    titles = sum(1 for _ in takewhile(is_title, lines))
    epochs = request.recording.duration / request.epoch if request.recording else 0
    # A word without which the list would be an epoch short may be a stage of another name.
    needed = titles == 1 and lines[0].isalpha() and abs(len(lines) - epochs) < 1e-3
    return 0 if needed else titles


def _refuse_other_text(
    request: EventRequest, entries: list[NumberedStage], titles: int, split_lines: set[int]
) -> None:
    """Allow stages and their numbers, or else a few short words that each come again."""
    counts = Counter(text for _, text in entries)
    unknown = {text for text in counts if not is_stage_entry(text)}
    known = len(entries) - sum(counts[text] for text in unknown)
    named = sum(count for text, count in counts.items() if sleep_stage(text))
    if max(named, known - named) <= len(entries) / 2 and 2 * len(counts) <= len(entries):
        unknown = {text for text in unknown if not _WORDS.fullmatch(text[:80])}
    odd = [(line, text) for line, text in entries if text in unknown or line in split_lines]
    if entries and not odd and titles <= max(len(entries), 8):
        return
    if odd and known > len(entries) / 2:
        raise _no_stage_error(request, *odd[0], "write `stage` above the list")
    raise InputError(
        f"{request.path} is not a file of events that cortiscope knows. Give a table with a "
        "header such as onset, duration, trial_type, or a list with a sleep stage on each line."
    )


def _no_stage_error(request: EventRequest, line: int, text: str, remedy: str) -> InputError:
    return InputError(
        f"{request.path}, line {line}: {text[:40]!r} is not a sleep stage. Remove the line, or if "
        f"it stands for an epoch, {remedy}."
    )


def _stated_epoch(preamble: str) -> float | None:
    match = _STATED_EPOCH.search(preamble)
    return float(match[1]) if match else None


def _dreams_stages(
    request: EventRequest, preamble: str, entries: list[NumberedStage]
) -> list[NumberedStage]:
    """The DREAMS databases number the stages downwards from wake, with one for every 5 s."""
    if not re.fullmatch(r"\[hypnogram\w*\]", preamble, re.I):
        return []
    if not all(re.fullmatch(r"-?[0-5]", text) for _, text in entries):
        return []
    if request.recording and request.epoch != _DREAMS_EPOCH:
        seconds = request.recording.duration / len(entries)
        if abs(seconds - request.epoch) < abs(seconds - _DREAMS_EPOCH):
            return []
    stages = _DREAMS_STAGES | ({"0": ""} if "aasm" in preamble.lower() else {})
    return [(line, stages.get(text, "")) for line, text in entries]


def _in_order(
    request: EventRequest,
    entries: list[NumberedStage],
    epoch: float,
    top: int,
    comments: frozenset[int] | set[int] = frozenset(),
) -> list[str]:
    """Return the stages. Only the recording's length can tell whether empty lines are epochs.

    `top` is the last line of the title or the header.
    """
    stages = dict(entries)
    if not stages or max(stages) > 2 * MAX_EVENT_ROWS:
        return list(stages.values())
    lines = [line for line in range(top + 1, max(stages) + 1) if line not in comments]
    inner = [line for line in lines if line >= entries[0][0]]
    steps = {later - line for line, later in pairwise(stages)}
    if steps == {2} and len(stages) > 2:  # An empty line follows every stage.
        return list(stages.values())
    readings = {len(kept): kept for kept in (lines, inner, list(stages))}
    epochs = (
        (request.recording.duration - (request.offset or 0)) / epoch if request.recording else 0
    )
    fitting = [count for count in readings if abs(count - epochs) < 1 - 1e-3]
    if len(fitting) == 1:
        return [stages.get(line, "") for line in readings[fitting[0]]]
    if len(inner) == len(stages):
        return list(stages.values())
    raise InputError(
        f"{request.path}: line {next(line for line in inner if line not in stages)} is empty, and "
        "may stand for an unscored epoch. If so, write n/a there; if not, remove it."
    )


def _rises(table: EventTable, column: str) -> bool:
    """Tell a column that may number the epochs, under a title such as `No.` or `Page`."""
    cells = [plain_number(line.cells.get(column, "")) for line in table.lines]
    whole = len(cells) > 1 and all(re.fullmatch(r"\d{1,9}", cell, re.A) for cell in cells)
    return whole and all(int(cell) < int(later) for cell, later in pairwise(cells))


def _by_epoch(request: EventRequest, table: EventTable, epochs: str, column: str) -> list[str]:
    """Order a table's stages by its epochs, which count from 0 if one is 0, or else from 1."""
    stages: dict[int, str] = {}
    for line in table.lines:
        epoch = None
        with suppress(InputError):
            epoch = number(line, epochs)
        if epoch is None or epoch % 1 or epoch in stages or not 0 <= epoch < MAX_EVENT_ROWS:
            raise InputError(
                f"{request.path}, line {line.number}: number each epoch once, with a whole number."
            )
        stages[int(epoch)] = line.cells.get(column, "")
    steps = {later - epoch for epoch, later in islice(pairwise(sorted(stages)), 1000)}
    if len(stages) > 1 and min(steps) > 3 and math.gcd(*steps) > 1:
        raise InputError(
            f"{request.path}: its epochs rise by {math.gcd(*steps)}. Number them one by one, or if "
            "they are seconds, call the column onset."
        )
    return [stages.get(index, "") for index in range(min([*stages, 1]), max(stages, default=0) + 1)]


def _hypnogram(
    request: EventRequest, stages: list[str], stated: float | None = None, preamble: str = ""
) -> EventFile:
    names = {text: "" if is_no_label(text) else plain_number(text) for text in set(stages)}
    fractions = any(
        is_number(name) and not is_stage_entry(name) and "." in name for name in names.values()
    )
    if len(set(names.values())) > _MAX_STAGES or fractions:
        raise InputError(
            f"{request.path} is not a list of stages: it has fractions, or over {_MAX_STAGES} "
            "different ones. Give a table with onset, duration, trial_type."
        )
    starts = ClockParser().seconds(_STATED_START.findall(preamble))
    clock = float(starts[0]) if len(starts) == 1 else None
    stages = [names[text] for text in stages]
    check_length(request, stages, stated, clock)
    return EventFile(runs_of(stages, stated or request.epoch), clock)
