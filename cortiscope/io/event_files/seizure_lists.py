"""The text in which CHB-MIT and Siena list the seizures of all of a patient's recordings."""

import re
from dataclasses import dataclass, field
from pathlib import PureWindowsPath

from cortiscope.io.event_files.shared import EventFile, EventRequest
from cortiscope.io.formats.time_columns import SECONDS_A_DAY
from cortiscope.io.recording import Event
from cortiscope.io.text import parse_number, read_lines
from cortiscope.io.wording import joined
from features.errors import InputError, errors_about

_FILE = re.compile(r"^file ?name ?:[ \t]*(\S.*)", re.I | re.M)
_COUNT = re.compile(r"number of seizures in file ?: ?(\d{1,6})$", re.I)
_BEGAN = re.compile(r"registration start time ?:(.*)", re.I)
_SEIZURE = re.compile(r"(?:seizure(?: n?\.? ?\d+)? )?(start|end) time ?:(.*)", re.I)
_SECONDS = re.compile(r"([\d.,]+) ?(?:s|secs?|seconds?)", re.I)
_TIME_OF_DAY = re.compile(r"(\d\d?)[.:]([0-5]\d)[.:]([0-5]\d)", re.A)


@dataclass
class _Entry:
    """What the list says of one recording, with each time as its line and its text."""

    count: int | None = None
    began: tuple[int, str] | None = None
    starts: list[tuple[int, str]] = field(default_factory=list)
    ends: list[tuple[int, str]] = field(default_factory=list)


def is_seizure_list(start: str) -> bool:
    """Tell from the first lines of a text."""
    of_seizures = re.search(r"number of seizures|seizure[ n.\d]*(start time|$)", start, re.I | re.M)
    return bool(of_seizures and _FILE.search(re.sub(r'(?m)^[ \t"]+', "", start)))


def lists_seizures_of(request: EventRequest, name: str) -> bool:
    """Tell whether a text has an entry for the recording with this file name."""
    return _key(name) in _entries(request)


def read_seizure_list(request: EventRequest) -> EventFile:
    """Return the seizures of the request's recording, which the list must name."""
    path, recording = request.path, request.recording
    entries = _entries(request)
    name = PureWindowsPath(recording.name).name if recording else "the recording"
    if (entry := entries.get(_key(name))) is None:
        raise InputError(
            f"{path} has no entry for {name}, but for {joined(entries, most=6)}. Give the list "
            "that names this recording, or correct the name in it."
        )
    if not len(entry.starts) == len(entry.ends) == (entry.count or len(entry.starts)) or (
        entry.count == 0 and entry.starts
    ):
        stated = "" if entry.count is None else f"{entry.count} seizures, "
        raise InputError(
            f"{path} gives {name} {stated}{len(entry.starts)} starts and {len(entry.ends)} ends. "
            "Correct its entry."
        )
    with errors_about(path):
        began = _time_of_day(*entry.began) if entry.began else None
        events = []
        for start, end in zip(entry.starts, entry.ends, strict=True):
            onset, stop = _seconds(*start, began), _seconds(*end, began)
            # One entry of Siena's ends an hour late, long after its recording.
            if stop <= onset or (recording and stop > recording.duration + 60):
                raise InputError(
                    f"line {end[0]}: the seizure from {onset:g} s to {stop:g} s does not fit in "
                    f"{name}. Correct its times."
                )
            events.append(Event(onset, stop - onset, "seizure"))
    knows_start = recording and (recording.clock or 0) >= 1
    return EventFile(events, began if knows_start else None)


def _entries(request: EventRequest) -> dict[str, _Entry]:
    entries: dict[str, _Entry] = {}
    entry = _Entry()
    for number, line in enumerate(read_lines(request.path, request.encoding), 1):
        text = " ".join(line.split()).strip('",; ')
        if match := _FILE.match(text):
            entry = entries.setdefault(_key(match[1]), _Entry())
        elif match := _COUNT.match(text):
            entry.count = int(match[1])
        elif match := _BEGAN.match(text):
            entry.began = number, match[1].strip()
        elif match := _SEIZURE.match(text):
            times = entry.starts if match[1].lower() == "start" else entry.ends
            times.append((number, match[2].strip()))
    return entries


def _key(name: str) -> str:
    """Siena's list for one patient has the letter O for the zero of `PN06`."""
    return re.sub(r"^pno(?=\d)", "pn0", PureWindowsPath(name).stem.casefold())


def _seconds(line: int, text: str, began: float | None) -> float:
    """CHB-MIT counts seconds from the recording's start, and Siena gives times of day."""
    if match := _SECONDS.fullmatch(text):
        return parse_number(match[1], f"line {line}: the time") or 0.0
    if began is None:
        raise InputError(f"line {line}: the time is {text[:40]!r}. Write it as in `2996 seconds`.")
    return (_time_of_day(line, text) - began) % SECONDS_A_DAY


def _time_of_day(line: int, text: str) -> float:
    if not (match := _TIME_OF_DAY.fullmatch(text)):
        raise InputError(f"line {line}: the time is {text[:70]!r}. Write one, as in 19.58.36.")
    return 3600.0 * int(match[1]) + 60 * int(match[2]) + int(match[3])
