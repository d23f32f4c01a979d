"""From the events that a row names to its labelled stretches: the offset, and the mapping."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cortiscope.io.events import SECONDS_A_DAY, read_event_file, states
from cortiscope.io.recording import Event, Recording
from cortiscope.io.wording import counted, listed
from features.errors import InputError, warn

_SET_OFFSET = "To set the offset, use data.offset or events_offset."


@dataclass(eq=False)
class Labelling:
    """Reads the events of a study's rows, and maps their labels to classes."""

    mapping: Mapping[str, str | None] | None = None
    """From the labels as written to classes. What it leaves out, or maps to None, is no class."""
    offset: float | None = None
    stage_seconds: float = 30.0
    optional: bool = False
    """Whether a row may have no label. It is then kept, as one event with an empty label."""
    encoding: str | None = None
    """The encoding of the study's text files: its manifest, events and tables of signals."""
    column: str | None = None
    """The column of an events table that holds the labels."""
    _seen: dict[str, str | None] = field(default_factory=dict)
    """For each label that was looked up, the key of `mapping` that it matched."""

    def class_for(self, label: str) -> str | None:
        if self.mapping is None:
            return label
        key = self._seen[label] = self._key(label)
        return None if key is None else self.mapping[key]

    def read(self, path: Path | None, recording: Recording, offset: float | None) -> list[Event]:
        """Return a file's events, or else the recording's own, in the recording's time."""
        offset = self.offset if offset is None else offset
        if path is None:
            events = states(recording.annotations)
        else:
            events, clock, by_clock = read_event_file(
                path, self.column, self.stage_seconds, encoding=self.encoding
            )
            if offset is None and by_clock and events:
                offset = _offset_of_clock_times(path, events, recording)
            elif offset is None:
                offset = _clock_lag(path, clock, recording)
        return [event._replace(onset=event.onset + (offset or 0.0)) for event in events]

    def map_events(self, events: Sequence[Event]) -> list[Event]:
        pairs = [(event, self.class_for(event.label)) for event in states(events)]
        return [event._replace(label=label) for event, label in pairs if label is not None]

    def warn_of_unmatched(self) -> None:
        if self.mapping is None or not self._seen:
            return
        if unlisted := [repr(label) for label, key in self._seen.items() if key is None]:
            warn(
                f"data.mapping does not list {listed(unlisted, 12)}, so they are left out. "
                "Map them to a class, or to null."
            )
        if unused := [repr(key) for key in self.mapping if key not in self._seen.values()]:
            warn(f"data.mapping has no effect on {listed(unused, 12)}: there is no such label.")

    def _key(self, label: str) -> str | None:
        """Ignore case and spaces, since BrainVision pads its markers, as in `Stimulus/S  1`."""
        keys = list(self.mapping or ())
        alike = [
            key for key in keys if "".join(key.split()).lower() == "".join(label.split()).lower()
        ]
        return label if label in keys else alike[0] if len(alike) == 1 else None


def crop_events(
    events: Sequence[Event],
    origin: str,
    recording: Recording,
    start: float,
    stop: float,
    optional: bool = False,
) -> list[Event]:
    """Trim events to a stretch, and warn of those outside the recording."""
    late = [event for event in events if event.onset >= recording.duration]
    early = [event for event in events if event.onset < 0 and event.onset + event.duration <= 0]
    for side, outside in (("after the end", late), ("before the start", early)):
        if outside:
            named = listed((f"{event.label!r} at {event.onset:g} s" for event in outside), 4)
            warn(
                f"{origin}: {counted(len(outside), 'event')} {side} of {recording.name}, left out. "
                f"They lie outside its {recording.duration:g} s: {named}."
            )
    inside = []
    for onset, duration, label in events:
        if duration * recording.sfreq < 1.5:  # BrainVision's markers of an instant last a sample
            duration = 0.0
        begin, end = max(onset, start), min(onset + duration, stop)
        if end > begin or (not duration and start <= onset < stop):
            inside.append(Event(begin, end - begin, label))
    if not (inside or optional):
        raise InputError(
            f"{origin} gives no event from {start:g} s to {stop:g} s of {recording.name}. "
            "Check the events, or give a label instead."
        )
    return inside


def _clock_lag(path: Path, clock: float | None, recording: Recording) -> float:
    """Return how much later the events file begins, by time of day: anonymising changes dates."""
    if not clock or not recording.clock:  # Anonymising may also set the time to midnight.
        return 0.0
    lag = (clock - recording.clock + SECONDS_A_DAY / 2) % SECONDS_A_DAY - SECONDS_A_DAY / 2
    if abs(lag) < 1:
        return 0.0
    warn(
        f"{path} begins {abs(lag):g} s {'after' if lag > 0 else 'before'} {recording.name}, and "
        f"its events are moved to match. {_SET_OFFSET}"
    )
    return lag


def _offset_of_clock_times(path: Path, events: Sequence[Event], recording: Recording) -> float:
    """Return the offset for onsets such as `22:30:00`, which are times of day or since the start.

    The reading that puts more of the events inside the recording is taken.
    """

    def inside(offset: float) -> int:
        return sum(-event.duration <= event.onset + offset < recording.duration for event in events)

    # Scoring may begin on the other side of midnight.
    of_day = max(
        (days * SECONDS_A_DAY - (recording.clock or 0.0) for days in (0, 1, -1)), key=inside
    )
    if not recording.clock and not inside(0.0):
        raise InputError(
            f"{path} seems to give times of day, but {recording.name} does not say when it began. "
            f"Give minus that time in seconds, such as -79200 for 22:00:00. {_SET_OFFSET}"
        )
    if abs(of_day) < 1 or inside(of_day) < inside(0.0):
        return 0.0
    if inside(of_day) == inside(0.0) > 0:
        raise InputError(
            f"{path}: its times fit {recording.name} both as times of day (an offset of "
            f"{of_day:g}) and as counted from its start (0). {_SET_OFFSET}"
        )
    return of_day
