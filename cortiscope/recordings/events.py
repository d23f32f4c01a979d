"""Labelled stretches of time: from a table, a hypnogram, or a recording's annotations."""

from collections.abc import Sequence
from pathlib import Path

from cortiscope.recordings.formats.edf_header import read_header
from cortiscope.recordings.hypnograms import STAGES, listed_stages
from cortiscope.recordings.mne_files import is_break
from cortiscope.recordings.recording import Event, Recording
from cortiscope.recordings.tables import Line, column_name, number, read_table
from cortiscope.wording import listed
from features.errors import InputError, warn

_COLUMNS = ("onset", "duration", "trial_type")
_LABELS = ("trial_type", *STAGES, "description", "annotation", "label", "state", "value")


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
    if (
        "onset" not in table.columns
        and not lenient
        and (found := listed_stages(path, table, epoch))
    ):
        return found
    changes = label in STAGES and "duration" not in table.columns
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
