"""Signals in CSV, text or `.xlsx`, with a column for each channel. They are parsed in blocks."""

from collections.abc import Iterator, Sequence
from itertools import chain, groupby, islice
from pathlib import Path

import numpy as np

from cortiscope.recordings.cells import Cells, read_cells
from cortiscope.recordings.formats import headsets
from cortiscope.recordings.formats.shared import Request, channels_of
from cortiscope.recordings.formats.table_layout import (
    Layout,
    find_layout,
    is_comment,
    numeric_share,
)
from cortiscope.recordings.formats.time_columns import Clock, seconds_per_unit
from cortiscope.recordings.numerals import is_missing, is_number, parse_number
from cortiscope.recordings.recording import Event, Recording
from cortiscope.recordings.scratch import Scratch, kept
from cortiscope.recordings.sources import Fetched, Sliced
from cortiscope.recordings.timeline import (
    Timeline,
    counted_timeline,
    regular,
    rough_period,
    stamped_timeline,
)
from features.arrays import Array
from features.errors import InputError, warn

_FIRST_ROWS, _BLOCK_CELLS, _PROBE = 300, 2**16, 2**18


def read_signal_table(request: Request) -> Recording:
    path = request.path
    rows = read_cells(path, numeric_share)
    first = list(islice(rows, _FIRST_ROWS))
    layout = find_layout(path, first)
    headsets.recognise(layout, path)
    signals = [layout.columns[index] for index in layout.having("signal")]
    if not signals:
        raise InputError(f"{path} holds no signal. Give a table with a column for each channel.")
    parser = _Parser(path, layout)
    scratch = kept(parser.blocks(chain(first[layout.first :], rows)), len(parser.kept))
    if len(scratch) < 2:
        raise InputError(f"{path} has a header but no samples. Copy or export it again.")
    timeline = _timeline(scratch, layout, parser.kept, request)
    channels = channels_of(
        path,
        [own.name or str(number) for number, own in enumerate(signals, 1)],
        [own.unit for own in signals],
        kinds=[own.kind for own in signals],
    )
    events = [
        Event(onset := timeline.at_sample(begin), _lasting(timeline, onset, begin, stop), label)
        for begin, stop, label in parser.runs
    ]
    source = Fetched(
        scratch.fetch, str(path), timeline.sfreq, timeline.segments, range(len(signals))
    )
    return Recording(str(path), channels, source, (path,), sorted(events))


def _lasting(timeline: Timeline, onset: float, first: int, stop: int) -> float:
    return timeline.at_sample(stop - 1) + 1 / timeline.sfreq - onset if stop > first + 1 else 0.0


class _Parser:
    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._layout, self._clock = path, layout, Clock()
        self._signals = layout.having("signal")
        times = layout.having("time") + layout.having("clock")
        self.kept = self._signals + times[:1] + layout.having("counter")[:1]
        """The columns that become numbers."""
        self.runs: list[tuple[int, int, str]] = []
        """The first sample, the stop and the label of each event."""
        self._latest: dict[int, int] = {}
        self._count = 0

    def blocks(self, rows: Iterator[Cells]) -> Iterator[Array]:
        whole = self._whole(rows)
        while block := list(islice(whole, max(_BLOCK_CELLS // len(self._layout.columns), 1))):
            lines, table = [line for line, _ in block], [cells for _, cells in block]
            columns = list(zip(*table, strict=False))
            values = np.column_stack([self._numbers(i, columns[i], lines) for i in self.kept])
            # Mind Monitor gives an event a row of its own. OpenBCI may begin with a row of zeros.
            noted = self._layout.having("marker")
            sample = ~np.isnan(values[:, : len(self._signals)]).all(axis=1)
            sample |= [not any(row[index] for index in noted) for row in table]
            if not self._count and "OpenBCI" in self._layout.preamble:
                sample[0] &= bool(np.nan_to_num(values[0]).any())
            places = (self._count + np.cumsum(sample) - sample).tolist()
            for index in self._layout.having("marker", "label"):
                self._note(index, columns[index], places, sample.tolist())
            self._count += int(sample.sum())
            yield values[sample]

    def _whole(self, rows: Iterator[Cells]) -> Iterator[Cells]:
        """Pass over notes and repeated headers. Only the last line may lack its end."""
        layout, needed, short = self._layout, max(self.kept) + 1, None
        width, header = len(layout.columns), [own for own in layout.header if own]
        for line, cells in rows:
            if not cells[0][:1].isdigit() and _is_note(cells, header, width):
                continue
            if short is not None or any(cells[width:]):
                problem = "fewer" if short is not None else "more"
                raise InputError(
                    f"{self._path}, line {short or line}: it has {problem} cells than the "
                    f"{width} columns. Mend or remove it, and quote cells that hold a separator."
                )
            if len(cells) < needed:
                short = line
            else:
                yield line, cells + [""] * (width - len(cells))
        if short is not None:
            warn(f"{self._path} is cut short: its last line, {short}, is left out.")

    def _numbers(self, index: int, cells: Sequence[str], lines: list[int]) -> Array:
        column, mark = self._layout.columns[index], self._layout.decimal
        if column.role == "clock":
            values = self._clock.seconds(cells)
        else:
            try:
                if mark == "," and "." in "".join(cells):
                    raise ValueError
                plain = [cell.replace(",", ".") for cell in cells] if mark == "," else cells
                values = np.array(plain, dtype=float)
            except ValueError:
                values = np.array(
                    [self._number(index, *own) for own in zip(cells, lines, strict=True)]
                )
        if column.role in ("time", "clock") and not np.isfinite(values).all():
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

    def _note(
        self, index: int, cells: Sequence[str], places: list[int], sample: list[bool]
    ) -> None:
        """Join like cells into events. A marker of 0 is none; a label of 0 is a class."""
        marker, row = self._layout.columns[index].role == "marker", 0
        for cell, alike in groupby(cells):
            first, row = row, row + len(list(alike))
            label = cell.removesuffix(".0").removesuffix(",0") if is_number(cell) else cell
            if not label or label.lower() in ("n/a", "nan") or (marker and not label.strip("0.,")):
                continue
            begin, stop = places[first], places[row - 1] + sample[row - 1]
            latest = self._latest.get(index)
            if not first and latest is not None and self.runs[latest][1:] == (begin, label):
                self.runs[latest] = (self.runs[latest][0], stop, label)
            else:
                self._latest[index] = len(self.runs)
                self.runs.append((begin, stop, label))


def _is_note(cells: list[str], header: list[str], width: int) -> bool:
    if is_missing(cells[0]) and not any(cells[1:2]):
        return False
    alone = width > 1 and not any(cells[1:]) and not cells[0][:1].isdigit()
    return (
        is_comment(cells)
        or (alone and not is_number(cells[0]))
        or [c for c in cells if c] == header
    )


def _timeline(scratch: Scratch, layout: Layout, parsed: list[int], request: Request) -> Timeline:
    places = {layout.columns[index].role: place for place, index in enumerate(parsed)}
    lost = _lost_samples(scratch.column(places["counter"])) if "counter" in places else {}
    if (place := places.get("time", places.get("clock"))) is None:
        sfreq = layout.sfreq or request.rate()
        if not lost:
            return regular(len(scratch), sfreq)
        edges, missing = np.array(list(lost)), np.cumsum([0, *lost.values()])

        def numbers(span: slice) -> Array:
            own = np.arange(span.start, span.stop)
            return own + missing[np.searchsorted(edges, own, "right")]

        return counted_timeline(Sliced(len(scratch), numbers), sfreq)
    stamps, column, stated = scratch.column(place), layout.columns[parsed[place]], layout.sfreq
    if column.role == "time":
        scale = seconds_per_unit(stamps[:_PROBE], column.name, request, stated)
        stamps = scratch.column(place, scale)
    for rate in layout.usual_rates:
        stated = rate if abs(rate * rough_period(stamps[:_PROBE]) - 1) < 0.07 else stated
    if headsets.has_band_powers(layout):
        probe = stamps[:_PROBE]
        steps = np.diff(np.maximum.accumulate(probe))
        seconds = float(steps[steps <= max(1.0, 3 * np.median(steps))].sum())
        stated = headsets.muse_rate(request.path, len(probe), seconds, request.sfreq)
    return stamped_timeline(stamps, request.path, stated, request.sfreq, lost)


def _lost_samples(counter: Sliced) -> dict[int, int]:
    """Return how many are missing before which samples, if the counter is a regular one."""
    probe = counter[:_PROBE]
    step = float(np.median(np.diff(probe)))
    # A headset's counter starts again after a power of two.
    turn = 2 ** np.ceil(np.log2(max(probe.max(), 1) + 1)) if (np.diff(probe) < 0).any() else np.inf
    if not step > 0 or not np.mean(np.diff(probe) % turn == step) > 0.9:
        return {}
    lost: dict[int, int] = {}
    for first in range(0, len(counter) - 1, _PROBE):
        steps = np.diff(counter[first : first + _PROBE + 1])
        if turn == np.inf:
            steps[steps < 0] = step
        missing = np.nan_to_num(steps % turn / step - 1)
        lost |= {first + i + 1: round(missing[i]) for i in np.flatnonzero(missing >= 1).tolist()}
    restarts = [index for index in lost if counter[index : index + 1][0] <= probe.min()]
    if len(restarts) > 1 and len({lost[index] for index in restarts}) == 1:
        return {}  # It starts again after some other number.
    return lost
