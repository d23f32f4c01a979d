"""Signals in CSV, text or `.xlsx`, with a column for each channel. They are parsed in blocks.

Format: Tables of signals
-------------------------
There is a row for each sample, and a column for each channel. The header is optional, and a unit
may stand in it, as in `Fp1 (uV)`, in a row below, or in a line above such as `Unit: mV`. A row of
dashes beneath the header states none. An empty cell is a missing sample. A row of empty cells is
skipped, with a warning if nothing counts or times the samples.

These columns are no channels:

- `time`, `timestamp`, `Time (ms)`, …: Gives the rate and the gaps: as seconds, Unix times, or dates
  and times of day. An evenly rising first column is the time under any title. With none, a line
  such as `Sampling rate: 256 Hz` or `--sfreq` gives the rate.
- `index`, `sample`, `counter`, …: A skipped number is a gap.
- `label`, `stage`, `condition`, …: Each run of one value is an annotation.
- `marker`, `trigger`, `event`, `event_id`, …: Each run of one value other than 0 is an annotation.
- `trial`, `epoch`, `run`, `subject`, …: With no times, a change is a break.
- **Other text:** Not used.

A column with such a title is still a channel if it varies like one. A table that lists its channels
one below another, with their names in a column `channel`, is refused.

The exports of OpenBCI, BrainFlow (Cyton, Daisy and Ganglion), Emotiv, muse-lsl, BlueMuse and Mind
Monitor are recognised, and read in µV. Mind Monitor keeps continuous EEG only at the recording
interval `Constant`; other files are refused as band powers.
"""

import re
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from cortiscope.io.formats import headsets
from cortiscope.io.formats.shared import ReadRequest, make_channels, no_samples_error
from cortiscope.io.formats.table_layout import (
    TableLayout,
    find_layout,
    is_comment,
    is_value,
    numeric_share,
    padded,
)
from cortiscope.io.formats.time_columns import ClockParser, seconds_per_unit
from cortiscope.io.recording import Recording
from cortiscope.io.samples import LazyVector, Scratch, lazy_recording, write_scratch
from cortiscope.io.tables import NumberedRow, ends_in_mid_line, read_rows, warn_of_empty_lines
from cortiscope.io.text import is_missing, is_number, parse_number
from cortiscope.io.timeline import SampleTimeline, interrupted_timeline, stamped_timeline
from features.arrays import Array
from features.errors import InputError, silenced_warnings, warn

_LAYOUT_ROWS = 300
_PROBE_SAMPLES = 2**18
_BLOCK_CELLS = 2**16
_EMPTY_LINE = (
    "counts as no sample. If empty lines stand for missing samples, write NaN there, or all later "
    "samples come too early."
)


def read_signal_table(request: ReadRequest) -> Recording:
    path = request.path
    rows = read_rows(path, numeric_share, request.encoding)
    first_rows = list(islice(rows, _LAYOUT_ROWS))
    layout = find_layout(path, first_rows)
    headsets.recognise(layout, path)
    signals = [layout.columns[index] for index in layout.indices("signal")]
    if not signals:
        raise InputError(f"{path} holds no signal. Give a table with a column for each channel.")
    parser = _RowParser(path, layout)
    scratch = write_scratch(
        parser.blocks(chain(first_rows[layout.first :], rows)), len(parser.numeric)
    )
    if len(scratch) < 2:
        raise no_samples_error(path)
    timeline = _timeline(scratch, layout, parser, request)
    channels = make_channels(
        path,
        [column.name or str(number) for number, column in enumerate(signals, 1)],
        [column.unit for column in signals],
        kinds=[column.kind for column in signals],
    )
    events = sorted(
        timeline.event(first, stop, label)
        for index in layout.indices("marker", "label")
        for (first, cell), (stop, _) in pairwise([*parser.changes[index], (len(scratch), "")])
        if (label := _label(cell, layout.columns[index].role == "marker"))
    )
    return lazy_recording(path, channels, scratch.fetch, timeline, [path], events)


def holds_signals(path: Path) -> bool:
    """Tell from its first rows whether a table is a recording."""
    try:
        with warnings.catch_warnings(action="ignore"), silenced_warnings():
            # Only the digits matter here, and Latin-1 refuses no byte.
            rows = list(islice(read_rows(path, numeric_share, "latin-1"), _LAYOUT_ROWS))
            layout = find_layout(path, rows)
    except InputError:
        return False
    # Where most cells of a table of results are empty, a later row can pass for the header.
    titles = {*layout.header, *rows[0][1]}
    is_result = {"onset", "duration"} <= titles or "p_corrected" in titles
    return bool(layout.indices("signal")) and not is_result and len(rows) > 8


class _RowParser:
    def __init__(self, path: Path, layout: TableLayout) -> None:
        self._path = path
        self._layout = layout
        self._clock = ClockParser()
        self._signals = layout.indices("signal")
        times = layout.indices("time") + layout.indices("clock")
        self.numeric = self._signals + times[:1] + layout.indices("counter")[:1]
        """The columns that become numbers."""
        self.changes: dict[int, list[tuple[int, str]]] = {
            index: [] for index in layout.indices("marker", "label", "part", "channel")
        }
        """For each column of text, the samples at which its cell changes, and the new cell."""

    def blocks(self, rows: Iterator[NumberedRow]) -> Iterator[Array]:
        """Yield (samples, numeric columns)."""
        if self.numeric == self._signals:
            rows = warn_of_empty_lines(self._path, rows, _EMPTY_LINE)
        rows = self._complete_rows(rows)
        count = 0
        while block := dict(islice(rows, max(_BLOCK_CELLS // len(self._layout.columns), 1))):
            lines = list(block)
            columns = list(zip(*block.values(), strict=False))
            values = np.column_stack([self._numbers(i, columns[i], lines) for i in self.numeric])
            is_sample = self._are_samples(values, columns)
            if not count and "OpenBCI" in self._layout.preamble:  # Its first row may be all zeros.
                is_sample[0] &= bool(np.nan_to_num(values[0]).any())
            samples = (count + np.cumsum(is_sample) - is_sample).tolist()
            for index in self.changes:
                self._note_changes(index, columns[index], samples)
            count += int(is_sample.sum())
            yield values[is_sample]

    def _are_samples(self, values: Array, columns: list[tuple[str, ...]]) -> Array:
        """A row with a marker and no signal, as Mind Monitor writes an event, is no sample."""
        is_sample = np.ones(len(values), bool)
        for row in np.flatnonzero(np.isnan(values[:, : len(self._signals)]).all(axis=1)):
            markers = (columns[index][row] for index in self._layout.indices("marker"))
            is_sample[row] = not any(_label(cell, is_marker=True) for cell in markers)
        return is_sample

    def _complete_rows(self, rows: Iterator[NumberedRow]) -> Iterator[NumberedRow]:
        """Skip notes and repeated headers. Only the last line may be cut short."""
        width = len(self._layout.columns)
        needed = max(self.numeric) + 1
        header = [title for title in self._layout.header if title]
        last_cells: deque[str] = deque(maxlen=100)
        held = None  # A row waits for the next, which shows that it is not the last.
        for line, cells in rows:
            if not cells[0][:1].isdigit() and _is_note(cells, header, width):
                continue
            if held:
                if len(held[1]) < needed:
                    raise self._wrong_width(held[0], "fewer")
                last_cells.append(held[1][needed - 1])
                yield held[0], padded(held[1], width)
            if any(cells[width:]):
                raise self._wrong_width(line, "more")
            held = line, cells
        if held:
            line, cells = held
            truncated = len(cells) == needed and _is_truncated(cells[-1], last_cells)
            if len(cells) < needed or (truncated and ends_in_mid_line(self._path)):
                warn(
                    f"{self._path} is cut short: its last line, {line}, is left out.",
                    gravity="minor",
                )
            else:
                yield line, padded(cells, width)

    def _wrong_width(self, line: int, problem: str) -> InputError:
        return InputError(
            f"{self._path}, line {line}: it has {problem} cells than the "
            f"{len(self._layout.columns)} columns. Correct or remove it, and quote cells that "
            "hold a separator."
        )

    def _numbers(self, index: int, cells: Sequence[str], lines: list[int]) -> Array:
        column = self._layout.columns[index]
        if column.role == "clock":
            values = self._clock.seconds(cells)
        elif (plain := _plain_numbers(cells, self._layout.decimal)) is not None:
            values = plain
        else:
            located = zip(cells, lines, strict=True)
            values = np.array([self._number(cell, line, column.name) for cell, line in located])
        if column.role in ("time", "clock") and not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            raise InputError(
                f"{self._path}, line {lines[row]}: the time is {cells[row][:40]!r}. "
                "Fill it in, or remove the line."
            )
        return values

    def _number(self, cell: str, line: int, name: str) -> float:
        if cell.lower().lstrip("+-") in ("inf", "infinity"):
            return np.nan
        what = f"{self._path}, line {line}: {name or 'a value'}"
        value = parse_number(cell, what, self._layout.decimal)
        return np.nan if value is None else value

    def _note_changes(self, index: int, cells: Sequence[str], samples: list[int]) -> None:
        """An empty cell ends an event, but continues a trial or a channel."""
        column = self._layout.columns[index]
        changes = self.changes[index]
        for cell, sample in zip(cells, samples, strict=True):
            if (not changes or cell != changes[-1][1]) and (
                cell or column.role in ("marker", "label")
            ):
                changes.append((sample, cell))
        if column.role == "channel" and len(changes) > 1:
            raise InputError(
                f"{self._path} lists several channels one below another, in its column "
                f"{column.name}. Save it with a column for each channel."
            )


def _timeline(
    scratch: Scratch, layout: TableLayout, parser: _RowParser, request: ReadRequest
) -> SampleTimeline:
    places = {layout.columns[index].role: place for place, index in enumerate(parser.numeric)}
    lost = _lost_samples(scratch.column(places["counter"])) if "counter" in places else {}
    if (place := places.get("time", places.get("clock"))) is None:
        breaks = {first: 0 for i in layout.indices("part") for first, _ in parser.changes[i][1:]}
        return interrupted_timeline(len(scratch), layout.sfreq or request.rate(), breaks | lost)
    stamps = scratch.column(place)
    if (column := layout.columns[parser.numeric[place]]).role == "time":
        scale = seconds_per_unit(stamps[:_PROBE_SAMPLES], column.name, request, layout.sfreq)
        stamps = scratch.column(place, scale)
    stated = headsets.rate(layout, stamps[:_PROBE_SAMPLES], request)
    lost = {index: count for index, count in lost.items() if count}
    return stamped_timeline(stamps, request.path, stated, request.sfreq, lost)


def _lost_samples(counter: LazyVector) -> dict[int, int]:
    """Return how many samples are missing before which, if the counter is a regular one.

    Where it is set back, the number is unknown, and given as 0.
    """
    steps = np.diff(counter[:_PROBE_SAMPLES])
    step = float(np.median(steps))
    if not step > 0 or not np.mean((steps == step) | (steps < 0)) > 0.9:
        return {}
    modulus = _counter_modulus(step - steps[steps < 0])
    lost = {}
    for first in range(0, len(counter) - 1, _PROBE_SAMPLES):
        steps = np.diff(counter[first : first + _PROBE_SAMPLES + 1])
        missing = np.nan_to_num((steps % modulus if modulus else steps) / step - 1, posinf=0)
        for index in np.flatnonzero((missing >= 1) | (missing < -1)).tolist():
            lost[first + index + 1] = max(round(missing[index]), 0)
    return lost


def _counter_modulus(falls: Array) -> float | None:
    """Return the number at which a headset's counter wraps around, if it does."""
    if not len(falls):
        return None
    sizes, counts = np.unique(falls, return_counts=True)
    usual = float(sizes[counts == counts.max()].max())
    return usual if counts.max() > 1 or usual <= 256 or np.log2(usual) % 1 == 0 else None


def _plain_numbers(cells: Sequence[str], mark: str | None) -> Array | None:
    """Convert a column at once. Return None if a cell is empty, grouped or ambiguous."""
    if mark == ",":
        if "." in "".join(cells):
            return None
        cells = [cell.replace(",", ".") for cell in cells]
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        return None


def _label(cell: str, is_marker: bool) -> str:
    """Return a cell's event label, if any. A marker of 0 is none, but a label of 0 is a class."""
    label = re.sub(r"[.,]0+$", "", cell) if is_number(cell) else cell
    is_none = label.lower() in ("n/a", "nan") or (is_marker and not label.strip("0.,"))
    return "" if is_none else label


def _is_note(cells: list[str], header: list[str], width: int) -> bool:
    """Tell whether a row among the samples is a remark, a comment or the header again."""
    if is_missing(cells[0]) and not any(cells[1:2]):
        return False
    alone = width > 1 and not any(cells[1:]) and not is_number(cells[0])
    return alone or is_comment(cells) or [cell for cell in cells if cell] == header


def _is_truncated(cell: str, above: Sequence[str]) -> bool:
    """Tell whether a cell has fewer decimals than any above it, or is a shortened timestamp."""

    def decimals(text: str) -> int:
        return len(text.replace(",", ".").partition(".")[2])

    if len(above) < 8 or is_missing(cell):
        return False
    shorter = len({len(earlier) for earlier in above}) == 1 and len(above[0]) > max(len(cell), 9)
    return shorter or not is_value(cell) or decimals(cell) < min(map(decimals, above))
