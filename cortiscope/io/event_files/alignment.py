"""Bringing a file's times to its recording's, and refusing those that cannot be placed.

Format: Times of events
-----------------------
How a file of events is aligned with its recording depends on the times that it gives.
`data.offset`, `--offset` or a manifest's `events_offset` takes the place of that.

- **Seconds, with its own starting time,** are aligned by the two times of day, with a warning if
  they differ by a second or more. Dates are ignored, since anonymising changes them.
- **Times of day** (with a date, AM or PM, or from RemLogic or Domino) are aligned by the
  recording's starting time.
- **Other times, such as `22:30:00`,** are read as times of day or from the recording's start,
  whichever puts more events inside it. If both fit alike, an error asks for the offset.

A recording that starts at midnight may have been anonymised, so its start counts as unknown. Clock
times then count from the start only if the first is 00:00:00, or if they are no sleep stages and
all fit in a recording of under an hour. Otherwise an error asks for the offset, with which they
count from 00:00:00.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from statistics import median

from cortiscope.io.event_files.shared import EventFile, EventRequest, advise_offset, clock_lag
from cortiscope.io.formats.time_columns import SECONDS_A_DAY
from cortiscope.io.labels import is_stage_entry, sleep_stage
from cortiscope.io.recording import Event, Recording
from features.errors import InputError, warn

_MAX_LENGTHS = 4
"""Onsets that reach further than this many times the recording's length may be in another unit."""
_MAX_SECONDS_WITHOUT_CLOCK = 3600
"""A time of day is unlikely to fit a recording that is shorter, if it counts from midnight."""
_MAX_SECONDS = 1e20


def aligned_events(file: EventFile, request: EventRequest) -> list[Event]:
    """Return the file's events, in its order, in seconds from the start of the recording."""
    events, recording, offset = file.events, request.recording, request.offset
    times = (abs(event.onset) + event.duration + (file.clock or 0.0) for event in events)
    if not all(time < _MAX_SECONDS for time in times):
        raise InputError(
            f"{request.path} has a time that is far too large, or is none. Correct it."
        )
    if recording and events:
        if file.timing == "numbers":
            _refuse_other_units(request, recording, events)
        if offset is None and file.timing in ("clock", "time of day"):
            return _by_written_times(request, recording, file)
        if offset is None:
            offset = _lag(request, recording, file)
    return _moved(events, offset or 0.0)


def _refuse_other_units(request: EventRequest, recording: Recording, events: list[Event]) -> None:
    duration, offset = recording.duration, request.offset or 0.0
    onsets = sorted({event.onset for event in events})
    ends = sorted(event.onset + event.duration for event in events)
    # One event far past the end is a slip, and is left out with a warning.
    late = sum(onset + offset > _MAX_LENGTHS * duration for onset in onsets)
    if 2 * late >= len(onsets):
        rate = f"samples at {recording.sfreq:g} Hz"
        units = {rate: recording.sfreq, "milliseconds": 1e3, "microseconds": 1e6}
        fitting = [unit for unit in units if onsets[-1] / units[unit] + offset < duration]
        # The unit that spreads the events over most of the recording comes first.
        likely = sorted(fitting, key=units.__getitem__)[:2]
        likely = [unit for unit in likely if units[unit] < 100 * units[likely[0]]]
        if likely:
            titles = {rate: "samples", "milliseconds": "ms", "microseconds": "µs"}
            raise InputError(
                f"{request.path} has onsets up to {onsets[-1]:.10g}, but {recording.name} lasts "
                f"{duration:g} s, so they are likely in {' or '.join(likely)}. Give seconds, or "
                f"name the unit in the titles of the times, as in `onset ({titles[likely[0]]})` "
                "or `onset (s)`."
            )
    lengths = median(event.duration for event in events)
    steps = [later - onset for onset, later in pairwise(onsets)]
    overlap = bool(steps) and lengths > 10 * median(steps)
    if overlap and ends[len(ends) // 2] + offset > duration:
        raise InputError(
            f"{request.path} has events of {lengths:g} s that begin {median(steps):g} s apart and "
            f"outlast {recording.name}, so their durations are likely in milliseconds or samples. "
            "Give seconds, or name the unit in the title, as in `duration (ms)`."
        )


def _lag(request: EventRequest, recording: Recording, file: EventFile) -> float:
    """Return how much later the file begins, by time of day: anonymising changes the dates."""
    if file.clock is None or recording.clock is None:
        return 0.0
    nearest = clock_lag(file.clock, recording.clock)
    lags = [nearest, nearest - SECONDS_A_DAY, nearest + SECONDS_A_DAY]
    if file.timing == "origin":
        lag = max(lags, key=lambda lag: _count_inside(_moved(file.events, lag), recording))
        if recording.clock or _count_inside(_moved(file.events, lag), recording):
            return lag
    if abs(nearest) < 1:
        return round(nearest, 6)
    # Anonymising may set the time to midnight, and most files begin with their recordings.
    if recording.clock < 1 and 0 < nearest < recording.duration:
        cause = (
            f"{request.path} begins {nearest:g} s after midnight, and {recording.name} at "
            "midnight, as anonymised files do. Give the offset: 0 if they begin together, or else "
            f"{nearest:g}."
        )
        raise InputError(advise_offset(cause, 0, nearest))
    if recording.clock < 1 or file.clock < 1:
        return 0.0
    lag = next((lag for lag in lags if _count_inside(_moved(file.events, lag), recording)), nearest)
    cause = (
        f"{request.path} begins {abs(lag):g} s {'after' if lag > 0 else 'before'} "
        f"{recording.name}, and its events are moved to match."
    )
    warn(advise_offset(cause, lag))
    return lag


def _by_written_times(request: EventRequest, recording: Recording, file: EventFile) -> list[Event]:
    """Place onsets such as `22:30:00`, which are times of day or count from the start.

    If they may be either, the reading that puts more of the events inside the recording is taken.
    """
    events = file.events
    if (recording.clock or 0) < 1:
        return _without_clock(request, recording, file)
    of_day = _by_time_of_day(request, recording, events)
    offset = of_day[0].onset - events[0].onset
    inside, inside_as_elapsed = (_count_inside(each, recording) for each in (of_day, events))
    if file.timing == "time of day" or inside > inside_as_elapsed or not inside_as_elapsed:
        return of_day
    if inside == inside_as_elapsed:
        cause = (
            f"{request.path}: its times fit {recording.name} both as times of day (an offset of "
            f"{offset:g}) and as counted from its start (0)."
        )
        raise InputError(advise_offset(cause, offset, 0))
    return events


def _without_clock(request: EventRequest, recording: Recording, file: EventFile) -> list[Event]:
    """Take written times to count from the start only where they can hardly be times of day."""
    events = file.events
    first = min(event.onset for event in events)
    are_stages = any(sleep_stage(event.label) for event in events) or all(
        is_stage_entry(event.label) and event.duration >= request.epoch for event in events
    )
    fit = _count_inside(events, recording) == len(events)
    is_brief = recording.duration < _MAX_SECONDS_WITHOUT_CLOCK
    if first == 0 or (file.timing == "clock" and fit and is_brief and not are_stages):
        return events
    midnight = "" if recording.clock is None else " (it says midnight, as anonymised files do)"
    cause = (
        f"{request.path} seems to give times of day, but {recording.name} does not say when it "
        f"began{midnight}. Give the offset: minus that time in seconds, which is {-first:g} if it "
        f"began with the first event, or 0 if the times count from its start."
    )
    raise InputError(advise_offset(cause, -first, 0))


def _by_time_of_day(
    request: EventRequest, recording: Recording, events: list[Event]
) -> list[Event]:
    """Scoring may begin on the other side of midnight, or go on for days."""
    clock = recording.clock or 0.0
    days = Counter(int((event.onset - clock) // SECONDS_A_DAY) for event in events)
    likely = dict.fromkeys([0, -1, *(day for day, _ in days.most_common(3))])
    readings = [_moved(events, -clock - day * SECONDS_A_DAY) for day in likely]
    counts = [_count_inside(reading, recording) for reading in readings]
    if max(counts) == len(events) or sum(map(bool, counts)) < 2:
        return readings[counts.index(max(counts))]
    # Rows that are sorted by kind, and not by time, seem to pass midnight more than once.
    margin = (SECONDS_A_DAY - recording.duration) / 2
    folded = [
        event._replace(onset=(event.onset - clock + margin) % SECONDS_A_DAY - margin)
        for event in events
    ]
    onsets = [event.onset for event in folded]
    if margin > 0 and max(onsets) - min(onsets) < 1.5 * recording.duration:
        return folded
    if margin <= 0:
        return readings[counts.index(max(counts))]
    cause = (
        f"{request.path} spans several days, and more than one of them fits {recording.name}. Give "
        "the offset, from the midnight before its first row."
    )
    raise InputError(advise_offset(cause))


def _moved(events: Sequence[Event], offset: float) -> list[Event]:
    return [Event(onset + offset, duration, label) for onset, duration, label in events]


def _count_inside(events: Sequence[Event], recording: Recording) -> int:
    duration = recording.duration
    return sum(-event.duration <= event.onset < duration for event in events)
