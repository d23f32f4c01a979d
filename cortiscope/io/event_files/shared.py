"""What every reader of events is given, and what it gives back."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path
from typing import Literal, NamedTuple

from cortiscope.io.formats.time_columns import SECONDS_A_DAY, clock_match
from cortiscope.io.recording import Event, Recording
from features.errors import Advice, advise

SET_OFFSET = "The offset is data.offset, a manifest's events_offset, or --offset."

_DOTTED_CLOCK = re.compile(r"(?<![\d.:])(\d\d?)\.(\d\d)\.(\d\d(?:[.,]\d+)?(?: ?[AP]M)?)$", re.I)


class EventRequest(NamedTuple):
    path: Path
    recording: Recording | None = None
    """The recording that the file labels. Without it, times stay as the file has them."""
    column: str | None = None
    """The column of a table that holds the labels."""
    epoch: float = 30.0
    """The seconds that each stage of a list lasts, if the file does not say."""
    offset: float | None = None
    """Seconds to add to every onset, in place of aligning the file by its times of day."""
    encoding: str | None = None
    default_label: str | None = None
    """The label of all events in a table that names none. Without it, such a table is refused."""
    lenient: bool = False
    """Whether to pass over what is no event, as for the table beside a BIDS recording."""


class EventFile(NamedTuple):
    events: list[Event]
    """An empty label stands for time that was left unscored."""
    clock: float | None = None
    """The time of day from which the onsets count, if the file says."""
    timing: Literal["seconds", "numbers", "clock", "time of day", "origin"] = "seconds"
    """`numbers` state no unit, and are taken for seconds. `clock` is `22:30:00`, which may be
    a time of day or count from the start. With `origin`, the file's clock is MNE's, which counts
    even if it is midnight."""
    channels: Sequence[str] = ()
    """For each event, the channel that it was marked on, if the file has a row for each channel."""
    has_columns: bool = False
    """Whether the request's `column` could choose anything in it."""
    experts: Sequence[str] = ()
    """For each event, who marked it, if the file has a column for that."""


def advise_offset(cause: str, *likely: float) -> Advice:
    return advise(cause, SET_OFFSET, "offset", likely)


def advise_column(cause: str, columns: Iterable[str]) -> Advice:
    return advise(cause, "Choose one with data.events_column, or --column.", "column", columns)


def written_time(cell: str) -> re.Match[str] | None:
    """Match a time such as `22:30:00`, also with dots, as RemLogic and Polyman can write it."""
    if cell.replace(".", "", 1).isdigit():  # Most are plain seconds, and patterns are slow.
        return None
    return clock_match(_DOTTED_CLOCK.sub(r"\1:\2:\3", cell))


def clock_lag(later: float, earlier: float) -> float:
    """Return the seconds from one time of day to another, by the shorter way around the clock."""
    half = SECONDS_A_DAY / 2
    return (later - earlier + half) % SECONDS_A_DAY - half


def runs_of(stages: Sequence[str], epoch: float) -> list[Event]:
    """Return an event for each run of one stage, in a list that has a stage for each epoch."""
    events = []
    first = 0
    for stage, run in groupby(stages):
        count = len(list(run))
        events.append(Event(first * epoch, count * epoch, stage))
        first += count
    return events
