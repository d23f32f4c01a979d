"""Hypnograms that give no times, but a stage for each epoch in turn."""

from contextlib import suppress
from itertools import groupby, pairwise
from pathlib import Path

from cortiscope.io.recording import Event
from cortiscope.io.text.cells import Cells, read_cells
from cortiscope.io.text.tables import Table, number
from cortiscope.studies.event_times import BEGINNINGS, ENDS, column_of
from features.errors import InputError, warn

STAGES = ("stage", "sleep_stage", "hypnogram", "hypno")
_MOST_STAGES, _MOST_EPOCHS = 32, 10**6


def listed_stages(path: Path, table: Table, epoch: float) -> list[Event]:
    """Join like epochs into events. Return none if the table is no such list."""
    column = next((own for own in STAGES if own in table.columns), None)
    if table.columns in (["label"], ["state"]):
        column = table.columns[0]
    if column is None:
        stages = _in_turn(path, _untitled(path))
    elif "epoch" in table.columns:
        stages = _by_number(path, table, column)
    elif column_of(table.columns, (*BEGINNINGS, "duration", *ENDS)):
        return []
    else:
        stages = _in_turn(path, [(own.number, own.cells.get(column, "")) for own in table.lines])
    events, first = [], 0
    for name, alike in groupby(stages):
        count = len(list(alike))
        if name.lower() not in ("", "n/a"):
            events.append(Event(first * epoch, count * epoch, name))
        first += count
    return events if len(set(stages)) <= _MOST_STAGES else []


def _untitled(path: Path) -> list[tuple[int, str]]:
    def single(rows: list[Cells]) -> float:
        return sum(not any(cells[1:]) for _, cells in rows)

    rows = [row for row in read_cells(path, single) if row[1][0][:1] not in ("#", "%")]
    if any(any(cells[1:]) or set(",;\t") & set(cells[0]) for _, cells in rows):
        return []
    stages = [(line, cells[0].removesuffix(".0")) for line, cells in rows]
    longest = max((len(name) for _, name in stages[2:]), default=100)
    # A title is longer than any stage, and does not come again.
    while len(stages) > 2 and len(stages[0][1]) > longest + 1 and stages[0][1] != stages[1][1]:
        warn(f"{path}: its line {stages.pop(0)[1]!r} is taken for a title, and no stage.")
    return stages


def _in_turn(path: Path, stages: list[tuple[int, str]]) -> list[str]:
    if len(stages) > _MOST_EPOCHS:
        raise InputError(f"{path} has over {_MOST_EPOCHS:,} epochs. Give onsets and durations.")
    steps = [(b - a, a + 1) for (a, _), (b, _) in pairwise(stages)]
    usual = min(steps, default=(1, 0))[0]
    if holes := [line for step, line in steps if step > usual]:
        warn(
            f"{path}: line {holes[0]} is empty, and counts as no epoch. If it stands for an "
            "unscored one, write n/a there, or all later stages come too early."
        )
    return [name for _, name in stages]


def _by_number(path: Path, table: Table, column: str) -> list[str]:
    """Epochs are counted from 0 if there is one of that number, and otherwise from 1."""
    found: dict[int, str] = {}
    for line in table.lines:
        epoch = None
        with suppress(InputError):
            epoch = number(line, "epoch")
        if epoch is None or epoch % 1 or epoch in found or not 0 <= epoch < _MOST_EPOCHS:
            raise InputError(
                f"{path}, line {line.number}: number each epoch once, with a whole number."
            )
        found[int(epoch)] = line.cells.get(column, "")
    return [found.get(own, "") for own in range(min([*found, 1]), max(found, default=0) + 1)]
