"""Signals in CSV, text or `.xlsx`, with a column for each channel. They are parsed in blocks."""

import re
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, groupby, islice
from pathlib import Path

import numpy as np

from cortiscope.io.formats import headsets
from cortiscope.io.formats.shared import Request, channels_of, no_samples
from cortiscope.io.formats.table_layout import (
    Layout,
    find_layout,
    is_comment,
    is_value,
    numeric_share,
    padded,
)
from cortiscope.io.formats.time_columns import Clock, seconds_per_unit
from cortiscope.io.recording import Recording
from cortiscope.io.samples import Fetched, Scratch, Sliced, kept
from cortiscope.io.tables import Cells, ends_in_mid_line, read_cells
from cortiscope.io.text import is_missing, is_number, parse_number
from cortiscope.io.timeline import Timeline, interrupted, stamped_timeline
from features.arrays import Array
from features.errors import InputError, warn

_FIRST_ROWS = 300
_PROBE = 2**18

_BLOCK_CELLS = 2**16


def read_signal_table(request: Request) -> Recording:
    path = request.path
    rows = read_cells(path, numeric_share)
    first = list(islice(rows, _FIRST_ROWS))
    layout = find_layout(path, first)
    headsets.recognise(layout, path)
    signals = [layout.columns[index] for index in layout.having("signal")]
    if not signals:
        raise InputError(f"{path} holds no signal. Give a table with a column for each channel.")
    parser = _RowParser(path, layout)
    scratch = kept(parser.blocks(chain(first[layout.first :], rows)), len(parser.kept))
    if len(scratch) < 2:
        raise no_samples(path)
    timeline = _timeline(scratch, layout, parser, request)
    channels = channels_of(
        path,
        [column.name or str(number) for number, column in enumerate(signals, 1)],
        [column.unit for column in signals],
        kinds=[column.kind for column in signals],
    )
    events = sorted(timeline.event(*run) for run in parser.runs)
    source = Fetched(
        scratch.fetch, str(path), timeline.sfreq, timeline.segments, range(len(signals))
    )
    return Recording(str(path), channels, source, (path,), events)


def holds_signals(path: Path) -> bool:
    """Tell from its first rows whether a table is a recording."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows = list(islice(read_cells(path, numeric_share), _FIRST_ROWS))
            layout = find_layout(path, rows)
    except InputError:
        return False
    # As cortiscope writes them. Where most cells are empty, a later row can pass for the header.
    titles = {*layout.header, *rows[0][1]}
    results = {"onset", "duration"} <= titles or "p_corrected" in titles
    return bool(layout.having("signal")) and not results and len(rows) > 8


class _RowParser:
    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._layout, self._clock = path, layout, Clock()
        self._signals = layout.having("signal")
        times = layout.having("time") + layout.having("clock")
        self.kept = self._signals + times[:1] + layout.having("counter")[:1]
        """The columns that become numbers."""
        self.runs: list[tuple[int, int, str]] = []
        """The first sample, the stop and the label of each event."""
        self.breaks: set[int] = set()
        """The samples with which another trial, run or subject begins."""
        self._latest_run: dict[int, int] = {}
        self._latest_cell: dict[int, str] = {}
        self._count = 0

    def blocks(self, rows: Iterator[Cells]) -> Iterator[Array]:
        layout = self._layout
        if self.kept == self._signals:
            rows = _noting_holes(self._path, rows)
        whole = self._whole(rows)
        while block := list(islice(whole, max(_BLOCK_CELLS // len(layout.columns), 1))):
            lines, table = [line for line, _ in block], [cells for _, cells in block]
            columns = list(zip(*table, strict=False))
            values = np.column_stack([self._numbers(i, columns[i], lines) for i in self.kept])
            sample = self._are_samples(values, table)
            places = (self._count + np.cumsum(sample) - sample).tolist()
            for index in layout.having("marker", "label"):
                self._note_events(index, columns[index], places, sample.tolist())
            for index in layout.having("part", "channel"):
                self._note_changes(index, columns[index], places)
            self._count += int(sample.sum())
            yield values[sample]

    def _are_samples(self, values: Array, table: list[list[str]]) -> Array:
        """Mind Monitor gives an event a row of its own. OpenBCI may begin with a row of zeros."""
        sample = np.ones(len(values), bool)
        for row in np.flatnonzero(np.isnan(values[:, : len(self._signals)]).all(axis=1)):
            cells = (table[row][index] for index in self._layout.having("marker"))
            sample[row] = not any(_label(cell, marker=True) for cell in cells)
        if not self._count and "OpenBCI" in self._layout.preamble:
            sample[0] &= bool(np.nan_to_num(values[0]).any())
        return sample

    def _whole(self, rows: Iterator[Cells]) -> Iterator[Cells]:
        """Pass over notes and repeated headers. Only the last line may lack its end."""
        layout, needed, last = self._layout, max(self.kept) + 1, None
        width, header = len(layout.columns), [title for title in layout.header if title]
        ends: deque[str] = deque(maxlen=100)
        for line, cells in rows:
            if not cells[0][:1].isdigit() and _is_note(cells, header, width):
                continue
            if last is not None:
                if len(last[1]) < needed:
                    raise self._misshapen(last[0], "fewer")
                ends.append(last[1][needed - 1])
                yield last[0], padded(last[1], width)
            if any(cells[width:]):
                raise self._misshapen(line, "more")
            last = line, cells
        if last is None:
            return
        line, cells = last
        stump = len(cells) == needed and _is_stump(cells[-1], ends) and ends_in_mid_line(self._path)
        if stump or len(cells) < needed:
            warn(f"{self._path} is cut short: its last line, {line}, is left out.")
        else:
            yield line, padded(cells, width)

    def _misshapen(self, line: int, problem: str) -> InputError:
        return InputError(
            f"{self._path}, line {line}: it has {problem} cells than the "
            f"{len(self._layout.columns)} columns. Mend or remove it, and quote cells that hold "
            "a separator."
        )

    def _numbers(self, index: int, cells: Sequence[str], lines: list[int]) -> Array:
        role = self._layout.columns[index].role
        if role == "clock":
            values = self._clock.seconds(cells)
        elif (plain := _plain_numbers(cells, self._layout.decimal)) is not None:
            values = plain
        else:
            values = np.array(
                [self._number(index, *located) for located in zip(cells, lines, strict=True)]
            )
        if role in ("time", "clock") and not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            raise InputError(
                f"{self._path}, line {lines[row]}: the time is {cells[row][:40]!r}. "
                "Fill it in, or remove the line."
            )
        return values

    def _number(self, index: int, cell: str, line: int) -> float:
        what = f"{self._path}, line {line}: {self._layout.columns[index].name or 'a value'}"
        if cell.lower().lstrip("+-") in ("inf", "infinity"):
            return np.nan
        value = parse_number(cell, what, self._layout.decimal)
        return np.nan if value is None else value

    def _note_events(
        self, index: int, cells: Sequence[str], places: list[int], sample: list[bool]
    ) -> None:
        """Join like cells into events, across blocks too."""
        marker, row = self._layout.columns[index].role == "marker", 0
        for cell, alike in groupby(cells):
            first, row = row, row + len(list(alike))
            if not (label := _label(cell, marker)):
                continue
            begin, stop = places[first], places[row - 1] + sample[row - 1]
            latest = self._latest_run.get(index)
            if not first and latest is not None and self.runs[latest][1:] == (begin, label):
                self.runs[latest] = (self.runs[latest][0], stop, label)
            else:
                self._latest_run[index] = len(self.runs)
                self.runs.append((begin, stop, label))

    def _note_changes(self, index: int, cells: Sequence[str], places: list[int]) -> None:
        column = self._layout.columns[index]
        for cell, place in zip(cells, places, strict=True):
            if cell and cell != self._latest_cell.setdefault(index, cell):
                if column.role == "channel":
                    raise InputError(
                        f"{self._path} lists several channels one below another, in its column "
                        f"{column.name}. Save it with a column for each channel."
                    )
                self._latest_cell[index] = cell
                self.breaks.add(place)


def _timeline(scratch: Scratch, layout: Layout, parser: _RowParser, request: Request) -> Timeline:
    places = {layout.columns[index].role: place for place, index in enumerate(parser.kept)}
    lost = _lost_samples(scratch.column(places["counter"])) if "counter" in places else {}
    if (place := places.get("time", places.get("clock"))) is None:
        lost = dict.fromkeys(parser.breaks, 0) | lost
        return interrupted(len(scratch), layout.sfreq or request.rate(), lost)
    stamps, column = scratch.column(place), layout.columns[parser.kept[place]]
    if column.role == "time":
        scale = seconds_per_unit(stamps[:_PROBE], column.name, request, layout.sfreq)
        stamps = scratch.column(place, scale)
    stated = headsets.rate(layout, stamps[:_PROBE], request)
    lost = {index: count for index, count in lost.items() if count}
    return stamped_timeline(stamps, request.path, stated, request.sfreq, lost)


def _lost_samples(counter: Sliced) -> dict[int, int]:
    """Return how many are missing before which samples, if the counter is a regular one.

    Where it is set back, the number is unknown, and given as 0.
    """
    steps = np.diff(counter[:_PROBE])
    step = float(np.median(steps))
    if not step > 0 or not np.mean((steps == step) | (steps < 0)) > 0.9:
        return {}
    turn, lost = _turn(step - steps[steps < 0]), {}
    for first in range(0, len(counter) - 1, _PROBE):
        steps = np.diff(counter[first : first + _PROBE + 1])
        missing = np.nan_to_num((steps % turn if turn else steps) / step - 1, posinf=0)
        for index in np.flatnonzero((missing >= 1) | (missing < -1)).tolist():
            lost[first + index + 1] = max(round(missing[index]), 0)
    return lost


def _turn(falls: Array) -> float | None:
    """Return the number after which a headset's counter starts again, if it does."""
    if not len(falls):
        return None
    sizes, times = np.unique(falls, return_counts=True)
    usual = float(sizes[times == times.max()].max())
    return usual if times.max() > 1 or usual <= 256 or np.log2(usual) % 1 == 0 else None


def _plain_numbers(cells: Sequence[str], mark: str | None) -> Array | None:
    """The quick way, where no cell is empty, grouped or in doubt."""
    if mark == ",":
        if "." in "".join(cells):
            return None
        cells = [cell.replace(",", ".") for cell in cells]
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        return None


def _label(cell: str, marker: bool) -> str:
    """A marker of 0 is none; a label of 0 is a class."""
    label = re.sub(r"[.,]0+$", "", cell) if is_number(cell) else cell
    return "" if label.lower() in ("n/a", "nan") or (marker and not label.strip("0.,")) else label


def _is_note(cells: list[str], header: list[str], width: int) -> bool:
    if is_missing(cells[0]) and not any(cells[1:2]):
        return False
    alone = width > 1 and not any(cells[1:]) and not is_number(cells[0])
    return alone or is_comment(cells) or [cell for cell in cells if cell] == header


def _is_stump(cell: str, above: Sequence[str]) -> bool:
    """Tell whether a cell has fewer decimals than any above it, or is a shortened timestamp."""

    def decimals(text: str) -> int:
        return len(text.replace(",", ".").partition(".")[2])

    if len(above) < 8 or is_missing(cell):
        return False
    shorter = len({len(earlier) for earlier in above}) == 1 and len(above[0]) > max(len(cell), 9)
    return shorter or not is_value(cell) or decimals(cell) < min(map(decimals, above))


def _noting_holes(path: Path, rows: Iterator[Cells]) -> Iterator[Cells]:
    """With no times, an empty line may be a missing sample, unless one follows every row."""
    first_of_step: dict[int, int] = {}
    before = None
    for line, cells in rows:
        if before is not None:
            first_of_step.setdefault(line - before, before + 1)
        before = line
        yield line, cells
    if holes := [line for step, line in first_of_step.items() if step > min(first_of_step)]:
        warn(
            f"{path}: line {min(holes)} is empty, and counts as no sample. If empty lines stand "
            "for missing samples, write NaN there, or all later samples come too early."
        )
