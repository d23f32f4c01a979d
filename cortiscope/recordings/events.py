"""Labelled stretches of time, from a BIDS events file or a recording's annotations."""

from collections.abc import Sequence
from pathlib import Path

from cortiscope.recordings.mne_files import is_break
from cortiscope.recordings.recording import Event, Recording
from cortiscope.recordings.tables import number, read_table
from cortiscope.wording import listed
from features.errors import InputError

_COLUMNS = ("onset", "duration", "trial_type")


def read_events(path: Path) -> list[Event]:
    table = read_table(path, _COLUMNS)
    if absent := [name for name in _COLUMNS if name not in table.columns]:
        raise InputError(
            f"{path} has no column {listed(absent)}. An events file needs {listed(_COLUMNS)}."
        )
    events = []
    for line in table.lines:
        try:
            onset, duration = number(line, "onset"), number(line, "duration") or 0.0
            if line.fault or onset is None or duration < 0:
                raise InputError(line.fault or "Give an onset, and a duration of 0 or more.")
        except InputError as error:
            raise InputError(f"{path}, line {line.number}: {error}") from error
        label = line.cells.get("trial_type", "n/a")
        if label.lower() != "n/a":  # BIDS's word for no value
            events.append(Event(onset, duration, label))
    return _states(events)


def annotated_events(recording: Recording) -> list[Event]:
    return _states(recording.annotations)


def _states(events: Sequence[Event]) -> list[Event]:
    """Leave out the marks of breaks and of bad signal, which are no classes."""
    return sorted(event for event in events if not (is_break(event) or event.marks_bad_signal))
