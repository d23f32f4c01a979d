"""The rows of a table of signals, as blocks of numbers and runs of labels."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from pathlib import Path

import numpy as np

from cortiscope.io.formats.table_layout import Layout, is_comment, is_value, padded
from cortiscope.io.formats.time_columns import Clock
from cortiscope.io.text.cells import Cells, ends_in_mid_line
from cortiscope.io.text.numerals import is_missing, is_number, parse_number
from features.arrays import Array
from features.errors import InputError, warn

_BLOCK_CELLS = 2**16


class Parser:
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
        width, header = len(layout.columns), [own for own in layout.header if own]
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
            values = np.array([self._number(index, *own) for own in zip(cells, lines, strict=True)])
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
    shorter = len({len(own) for own in above}) == 1 and len(above[0]) > max(len(cell), 9)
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
