"""Labelled stretches of time: from a table, a hypnogram, or a recording's annotations."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cortiscope.io.formats.edf_header import read_header
from cortiscope.io.mne_files import is_break
from cortiscope.io.recording import Event, Recording
from cortiscope.io.text.tables import Line, column_name, read_table
from cortiscope.io.wording import listed
from cortiscope.studies.event_times import BEGINNINGS, ENDS, Times, column_of
from cortiscope.studies.hypnograms import STAGES, listed_stages
from features.errors import InputError, warn

_COLUMNS = ("onset", "duration", "trial_type")
_LABELS = ("trial_type", *STAGES, "description", "annotation", "label", "state", "value")


class EventFile(NamedTuple):
    events: list[Event]
    clock: float | None = None
    """The time of day from which its onsets count, if the file says."""
    by_clock: bool = False
    """Whether its onsets were written as `22:30:00`: times of day, or since the start."""


def read_events(path: Path) -> list[Event]:
    return states(read_event_file(path).events)


def annotated_events(recording: Recording) -> list[Event]:
    return states(recording.annotations)


def states(events: Sequence[Event]) -> list[Event]:
    """Leave out the marks of breaks and of bad signal, which are no classes."""
    return sorted(event for event in events if not (is_break(event) or event.marks_bad_signal))


def read_event_file(
    path: Path, column: str | None = None, epoch: float = 30.0, lenient: bool = False
) -> EventFile:
    """Read a table of events, or a list of stages that each last `epoch` seconds.

    The labels are those of `column`. If `lenient`, what is no event is passed over.
    """
    if path.suffix.lower() in (".edf", ".bdf"):
        return _annotation_file(path)
    table = read_table(path, (*_COLUMNS, *BEGINNINGS, *ENDS, *_LABELS))
    wanted = [column_name(column)] if column else _LABELS
    label = next((name for name in wanted if name in table.columns), None)
    begin, length, end = (column_of(table.columns, own) for own in (BEGINNINGS, ["duration"], ENDS))
    if not (lenient or "onset" in table.columns) and (found := listed_stages(path, table, epoch)):
        return EventFile(found)
    changes = label in STAGES and not (length or end)
    needed = {"onset": begin, "duration": length or end or changes, wanted[0]: label}
    if absent := [name for name, found in needed.items() if not found]:
        if lenient:
            return EventFile([])
        raise InputError(
            f"{path} has no column {listed(absent)}. An events file needs {listed(_COLUMNS)}, or "
            f"start, stop, trial_type. Its columns are: {listed(table.columns, 12)}."
        )
    times, events = Times(str(begin), length, end), []
    for line in table.lines:
        try:
            events += _event(line, times, str(label))
        except InputError as error:
            if not lenient:
                raise InputError(f"{path}, line {line.number}: {error}") from error
    if changes:  # Each stage lasts until the next.
        events.sort()
        stops = [own.onset for own in events[1:]] + [own.onset + epoch for own in events[-1:]]
        events = [
            own._replace(duration=b - own.onset) for own, b in zip(events, stops, strict=True)
        ]
    labelled = [own for own in events if own.label.lower() != "n/a"]  # BIDS's word for no value
    return EventFile(labelled, by_clock=times.by_clock)


def _annotation_file(path: Path) -> EventFile:
    """Read an EDF+ file with no signals."""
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
    return EventFile(header.events, header.clock)


def _event(line: Line, times: Times, label: str) -> list[Event]:
    onset, duration = times.span(line)
    if line.cells.get(times.begin, "").lower() == "n/a" and not line.fault:
        warn("An event whose onset is n/a is left out.")
        return []
    if line.fault or onset is None or duration < 0:
        raise InputError(line.fault or "Give an onset, and a duration of 0 or more.")
    return [Event(onset, duration, line.cells.get(label, "n/a"))]
