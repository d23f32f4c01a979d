"""Labelled stretches of time: from a table, a hypnogram, or a recording's annotations."""

from collections.abc import Sequence
from itertools import groupby, islice
from pathlib import Path

from cortiscope.recordings.cells import Cells, read_cells
from cortiscope.recordings.formats.edf_header import read_header
from cortiscope.recordings.mne_files import is_break
from cortiscope.recordings.recording import Event, Recording
from cortiscope.recordings.tables import Line, Table, column_name, number, read_table
from cortiscope.wording import listed
from features.errors import InputError, warn

_COLUMNS = ("onset", "duration", "trial_type")
_STAGES = ("stage", "sleep_stage", "hypnogram", "hypno")
_LABELS = ("trial_type", *_STAGES, "description", "annotation", "label", "state", "value")
_MOST_STAGES = 32


def read_events(path: Path) -> list[Event]:
    return states(read_all_events(path))


def annotated_events(recording: Recording) -> list[Event]:
    return states(recording.annotations)


def states(events: Sequence[Event]) -> list[Event]:
    """Leave out the marks of breaks and of bad signal, which are no classes."""
    return sorted(event for event in events if not (is_break(event) or event.marks_bad_signal))


def read_all_events(
    path: Path, column: str | None = None, epoch: float = 30.0, lenient: bool = False
) -> list[Event]:
    """Read a table of events, or a list of stages that each last `epoch` seconds.

    The labels are those of `column`. If `lenient`, what is no event is passed over.
    """
    if path.suffix.lower() in (".edf", ".bdf"):
        return annotation_file(path)[0]
    table = read_table(path, ("onset", "duration", *_LABELS))
    wanted = [column_name(column)] if column else _LABELS
    label = next((name for name in wanted if name in table.columns), None)
    if "onset" not in table.columns and not lenient and (stages := _stages(path, table, label)):
        runs = [(name, len(list(alike))) for name, alike in groupby(stages)]
        ends = [0]
        for _, count in runs:
            ends.append(ends[-1] + count)
        return [
            Event(first * epoch, count * epoch, name)
            for first, (name, count) in zip(ends, runs, strict=False)
            if name.lower() not in ("", "n/a")
        ]
    changes = label in _STAGES and "duration" not in table.columns
    needed = ("onset", *["duration"] * (not changes), label or wanted[0])
    if absent := [name for name in needed if name not in table.columns]:
        if lenient:
            return []
        raise InputError(
            f"{path} has no column {listed(absent)}. An events file needs {listed(_COLUMNS)}. "
            f"Its columns are: {listed(table.columns, 12)}."
        )
    events = []
    for line in table.lines:
        try:
            events += _event(line, needed[-1])
        except InputError as error:
            if not lenient:
                raise InputError(f"{path}, line {line.number}: {error}") from error
    if changes:  # Each stage lasts until the next.
        events.sort()
        stops = [own.onset for own in events[1:]] + [own.onset + epoch for own in events[-1:]]
        events = [
            own._replace(duration=b - own.onset) for own, b in zip(events, stops, strict=True)
        ]
    return [own for own in events if own.label.lower() != "n/a"]  # BIDS's word for no value


def annotation_file(path: Path) -> tuple[list[Event], float | None]:
    """Return the annotations of an EDF+ file with no signals, and its time of day."""
    try:
        header = read_header(path)
    except InputError:
        raise
    except (OSError, ValueError, IndexError, ArithmeticError) as error:
        problem = "is damaged, or is no EDF+ file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give a file of annotations.") from error
    if header.signals:
        raise InputError(
            f"{path} is a recording. For its own events, write annotations in the events column."
        )
    return header.events, header.clock


def _event(line: Line, label: str) -> list[Event]:
    onset, duration = number(line, "onset"), number(line, "duration") or 0.0
    if line.cells.get("onset", "").lower() == "n/a" and not line.fault:
        warn("An event whose onset is n/a is left out.")
        return []
    if line.fault or onset is None or duration < 0:
        raise InputError(line.fault or "Give an onset, and a duration of 0 or more.")
    return [Event(onset, duration, line.cells.get(label, "n/a"))]


def _stages(path: Path, table: Table, label: str | None) -> list[str]:
    """Return a hypnogram's stage for each epoch, or nothing if the table is no such list."""
    if label in _STAGES or (label and len(table.columns) == 1):
        if "epoch" not in table.columns:
            timed = {"start", "time", "duration", "stop", "end"} & set(table.columns)
            return [] if timed else [line.cells.get(label, "") for line in table.lines]
        return _by_epoch(path, table, label)

    def single(rows: list[Cells]) -> float:
        return sum(not any(cells[1:]) for _, cells in rows)

    rows = [cells for _, cells in read_cells(path, single) if cells[0][:1] not in ("#", "%")]
    if any(any(cells[1:]) for cells in rows) or any(set(",;\t") & set(own[0]) for own in rows):
        return []
    stages = [cells[0].removesuffix(".0") for cells in rows]
    # A title is a first line that is no stage: it is long or wordy, and does not come again.
    titles = [own for own in islice(stages, 3) if stages.count(own) == 1]
    while (
        titles
        and stages[0] == titles.pop(0)
        and len(stages[0]) > max(map(len, stages[3:]), default=0)
    ):
        warn(f"{path}: its line {stages.pop(0)!r} is taken for a title, and no stage.")
    return stages if len(set(stages)) <= _MOST_STAGES else []


def _by_epoch(path: Path, table: Table, label: str) -> list[str]:
    """Epochs are counted from 0 if there is one of that number, and otherwise from 1."""
    try:
        found = {int(line.cells["epoch"]): line.cells.get(label, "") for line in table.lines}
        if len(found) < len(table.lines) or not 0 <= min(found) <= max(found) < 10**6:
            raise ValueError
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: number each epoch once, with a whole number.") from error
    return [found.get(epoch, "") for epoch in range(min(min(found), 1), max(found) + 1)]
