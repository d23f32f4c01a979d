"""Reading one row of a manifest: its recording, its span, and its labels, states or targets."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from cortiscope.io.audio import Audio, read_audio
from cortiscope.io.channels import ChannelIndex
from cortiscope.io.events import states
from cortiscope.io.hypnograms import ANNOTATIONS
from cortiscope.io.labels import is_no_label
from cortiscope.io.readers import read_whole
from cortiscope.io.recording import Event, Recording
from cortiscope.io.tables import Line, number
from cortiscope.io.wording import joined, listed
from cortiscope.studies.labelling import Labelling, crop_events
from cortiscope.studies.locating import Locator
from cortiscope.studies.study import STATE, Row
from features.errors import InputError, warn

_NUMBER_COLUMNS = ("start", "stop", "sfreq", "events_offset")
_MAX_LENGTHS_PAST_THE_END = 10


@dataclass(eq=False)
class RowReader:
    """Opens each file once, however many rows name it."""

    locate: Locator
    labelling: Labelling
    continuous: bool
    absent: list[str]
    """The needed columns that the table lacks."""
    has_bouts: bool
    """Whether some row has both a label and events, so that the study's events are states."""
    with_audio: bool
    _opened: dict[Any, Recording] = field(default_factory=dict)
    _open_audio: Callable[[Path], Audio] = field(default_factory=lambda: cache(read_audio))

    def row(self, line: Line, faults: list[str]) -> Row | None:
        """Return the row, unless the mapping drops it or it has faults, which go to `faults`."""
        audio = self._audio(line, faults)
        cells = self._used_cells(line)
        faults += self._empty_cells(line, cells)
        numbers = row_numbers(line, faults)
        label = self.labelling.class_for(cells["label"]) if "label" in cells else ""
        if "path" not in cells or "sfreq" not in numbers:
            return None
        if STATE in cells:
            if self._events_are_states and "events" in cells:
                faults.append("Fill in either the state or the events that give the states.")
            if (state := self.labelling.state_for(cells[STATE])) is None:
                return None
            cells[STATE] = state
        if numbers.get("events_offset") and "events" not in line.cells:
            faults.append("It has an events_offset, but no events. To move a row, use its start.")
        if label is None and not self.labelling.optional:
            if is_no_label(cells["label"]):
                warn(
                    f"{cells['path']} is left out, as its label is {cells['label']}.",
                    gravity="minor",
                )
            return None
        row = None
        with _collect_fault(faults):
            row = self._opened_row(line.place, cells, numbers, label or "")
        return replace(row, audio=audio) if row and not (faults or self.absent) else None

    @property
    def _events_are_states(self) -> bool:
        return self.has_bouts or self.labelling.events_are_states

    def _used_cells(self, line: Line) -> dict[str, str]:
        if not self.continuous:
            unused = ["target"]
        else:
            unused = ["label"] if self._events_are_states else ["label", "events"]
        return {name: cell for name, cell in line.cells.items() if name not in unused}

    def _audio(self, line: Line, faults: list[str]) -> Audio | None:
        if self.with_audio and line.cells.get("audio", "n/a").lower() != "n/a":
            with _collect_fault(faults):
                return self._open_audio(self.locate(line.cells["audio"]))
        return None

    def _opened_row(
        self, place: str, cells: Mapping[str, str], numbers: Mapping[str, float | None], label: str
    ) -> Row | None:
        """Open the row's recording and its events. Return None if none of those is kept."""
        recording = self._recording(cells, numbers["sfreq"])
        start, stop = row_span(recording, numbers.get("start"), numbers.get("stop"))
        events = [Event(start, stop - start, label)]
        bouts: list[Event] = []
        if source := cells.get("events"):
            file = None if source.lower() == ANNOTATIONS else self.locate(source)
            written = self.labelling.read(file, recording, numbers.get("events_offset"))
            recording = self._with_bad_marks(recording, written)
            if self._events_are_states:
                bouts = self._bouts(written, source, recording, start, stop)
                events = [bout._replace(label=label) for bout in bouts]
            else:
                events = self._classes(written, source, recording, start, stop, events)
            if not events:
                return None
        targets = _find_targets(cells["target"], recording) if "target" in cells else []
        subject, session = cells.get("subject", ""), cells.get("session", "")
        row = Row(place, cells["path"], recording, subject, session, start, stop, events, targets)
        by_span = {(onset, duration): state for onset, duration, state in bouts}
        return replace(row, columns=cells, states=by_span)

    def _classes(
        self,
        written: list[Event],
        source: str,
        recording: Recording,
        start: float,
        stop: float,
        whole_row: list[Event],
    ) -> list[Event]:
        """Return nothing if the mapping leaves out all the row's events."""
        mapped = self.labelling.classes(written, recording)
        if not (mapped or self.labelling.optional) and states(written):
            return []
        inside = crop_events(mapped, source, recording, start, stop)
        if not (inside or self.labelling.optional):
            raise InputError(
                f"{source} gives no event from {start:g} s to {stop:g} s of "
                f"{recording.name}. Check the events, give a label instead, or name the "
                "time between events with data.unmarked."
            )
        return inside or whole_row

    def _bouts(
        self, written: list[Event], source: str, recording: Recording, start: float, stop: float
    ) -> list[Event]:
        bouts = self.labelling.bouts(written, recording)
        inside = crop_events(bouts, source, recording, start, stop)
        if not any(bout.label for bout in inside):
            warn(f"{source} gives no state from {start:g} s to {stop:g} s of {recording.name}.")
        if len({(bout.onset, bout.duration) for bout in inside}) < len(inside):
            raise InputError(f"{source} gives the same time two states. Keep one at a time.")
        return inside

    def _empty_cells(self, line: Line, cells: Mapping[str, str]) -> Iterator[str]:
        for name in ("path", "subject", "target") if self.continuous else ("path", "subject"):
            if name not in (*cells, *self.absent):
                yield f"Fill in the {name}."
        labelled = not self.continuous and "label" not in self.absent
        if not labelled or self.labelling.optional or "label" in cells:
            return
        if "events" not in cells:
            hint = " For the target, use experiment=kinematics." if "target" in line.cells else ""
            yield f"Fill in either the label or the events.{hint}"
        elif self.has_bouts:
            yield (
                "Fill in the label. Other rows have both a label and events, so the events are "
                "states, and no classes."
            )

    def _recording(self, cells: Mapping[str, str], sfreq: float | None) -> Recording:
        path, unit, series = self.locate(cells["path"]), cells.get("unit"), cells.get("series")
        target = cells.get("target")

        def find_targets(recording: Recording) -> list[int]:
            with suppress(InputError):  # A faulty target is reported once the file is open.
                return _find_targets(target, recording) if target else []
            return []

        if (key := (path, sfreq, unit, series, target)) not in self._opened:
            encoding = self.labelling.encoding
            self._opened[key] = read_whole(path, sfreq, unit, series, encoding, find_targets)
        return self._opened[key]

    def _with_bad_marks(self, recording: Recording, events: list[Event]) -> Recording:
        """Add the `BAD_` marks of an events file to the recording's annotations."""
        marks = [event for event in events if event.marks_bad_signal]
        if not (new := frozenset(marks) - set(recording.annotations)):
            return recording
        marked = replace(recording, annotations=sorted([*recording.annotations, *new]))
        return self._opened.setdefault((recording, new), marked)


@contextmanager
def _collect_fault(faults: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        faults.append(str(error))


def row_numbers(line: Line, faults: list[str]) -> dict[str, float | None]:
    """Return the cells of `_NUMBER_COLUMNS`. One that is no number is left out, and is a fault."""
    numbers = {}
    for name in _NUMBER_COLUMNS:
        with _collect_fault(faults):
            numbers[name] = number(line, name)
    return numbers


def row_span(recording: Recording, start: float | None, stop: float | None) -> tuple[float, float]:
    """Return the seconds that a row's `start` and `stop` stand for."""
    end = recording.duration
    begin = start or 0.0
    until = end if stop is None else stop
    if until < 0:  # counted from the end
        until += end
    if not 0 <= begin < min(until, end):
        raise InputError(
            f"Nothing of {recording.name}, which lasts {end:g} s, lies from {begin:g} s to "
            f"{until:g} s. Correct start and stop, which are in seconds."
        )
    if until > _MAX_LENGTHS_PAST_THE_END * end:
        raise InputError(
            f"{recording.name} lasts {end:g} s, so its stop of {until:g} may be in milliseconds or "
            "samples. Give start and stop in seconds, or leave stop empty for the end."
        )
    if until > end + 1 / recording.sfreq:
        warn(
            f"{recording.name} ends at {end:g} s, before its stop of {until:g} s.", gravity="minor"
        )
    return begin, min(until, end)


def _find_targets(cell: str, recording: Recording) -> list[int]:
    """Return the channels that a cell names: one, or a list of them."""
    index = ChannelIndex(recording.channel_names, recording.name)

    def split_names(text: str, separators: str) -> list[str]:
        if index.find(text) is not None:  # A name may itself hold a comma or a space.
            return [text]
        return [part for item in re.split(separators, text) if (part := item.strip(" []'\""))]

    names = []
    for name in split_names(cell, "[,;|]"):
        words = split_names(name, r"\s+")
        names += words if all(index.find(word) is not None for word in words) else [name]
    rows = [row for name in names if (row := index.find(name)) is not None]
    if not names or len(rows) < len(names):
        missing = [name for name in names if index.find(name) is None] or [cell]
        raise InputError(
            f"{recording.name} has no channel {joined(missing, 'or')}. Correct the target, and "
            f"separate several with |. It has: {listed(recording.channel_names, 40)}."
        )
    if len(set(rows)) < len(rows):
        raise InputError(f"The target {cell} names a channel twice. Remove one.")
    return rows
