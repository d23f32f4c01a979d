"""A table whose rows give their times: BIDS events, and most exports of scoring programs."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import PureWindowsPath
from statistics import median

from cortiscope.io.event_files.columns import EVENT_TITLES, STAGE_TITLES, EventTable, parse_title
from cortiscope.io.event_files.shared import EventFile, EventRequest, written_time
from cortiscope.io.formats.time_columns import SECONDS_A_DAY, ClockParser, stated_scale
from cortiscope.io.labels import is_no_label, is_stage_entry, is_unscored, sleep_stage
from cortiscope.io.outputs import unescape_formula
from cortiscope.io.recording import Event
from cortiscope.io.tables import Line
from cortiscope.io.text import may_mark_thousands, parse_number
from cortiscope.io.wording import listed
from features.errors import InputError, warn

_MIN_SECONDS_APART = 0.04
"""Rows that mostly lie closer are the samples of a signal."""
_MNE_ORIGIN = re.compile(r"orig_time\W+\d{4}-\d\d-\d\d[ T](\d\d:\d\d:\d\d(\.\d+)?)", re.A)
_ELAPSED_DATE = re.compile(r"\d+ days?|1970-01-0\d")  # as pandas and MNE write times with no origin
_SECONDS_SUFFIX = re.compile(r"(?<=\d) ?s(ec(onds?)?)?$")
_EXPERT = re.compile(r"(expert|scorer|rater|annotator|reviewer)(_?(id|name))?")
_DREAMS_MARKS = re.compile(r"^\[vis\d*_?([^/\]]+)", re.M | re.I)


def read_timed_table(request: EventRequest, table: EventTable) -> EventFile:
    try:
        label = table.label_column(request)
    except InputError:
        if not request.lenient:
            raise
        label = None
    named = _DREAMS_MARKS.search(table.preamble)
    default = named[1] if named else request.default_label
    begin, length, end = (
        next(iter(table.titles(role)), None) for role in ("onset", "duration", "end")
    )
    if length and end and all(is_no_label(line.cells.get(length, "")) for line in table.lines):
        length = None
    stem = parse_title(label or "").stem
    only_ends = not (begin or length) and stem in (*STAGE_TITLES, "state")
    if not (begin or (end and only_ends)) or not (label or default):
        if request.lenient:
            return EventFile([])
        raise table.lacks(request, "trial_type" if begin else "onset")

    sfreq = request.recording.sfreq if request.recording else None
    times = _TimeColumns(str(begin or end), length, None if only_ends else end, sfreq)
    lines = _rows_of_recording(request, table, times.begin)
    labels = _labels(table, lines, label) if label else [str(default)] * len(lines)
    channel = next(iter(table.titles("channel")), "")
    expert = next((name for name in table.columns if _EXPERT.fullmatch(name)), "")
    events, channels, experts = [], [], []
    for line, name in zip(lines, labels, strict=True):
        try:
            span = times.span(line)
        except InputError as error:
            if request.lenient:
                continue
            raise InputError(f"{request.path}, line {line.number}: {error}") from error
        if span:
            events.append(Event(*span, "" if is_no_label(name) else name))
            channels.append(line.cells.get(channel, ""))
            experts.append(line.cells.get(expert, ""))
    _refuse_unstated_durations(request, events, times)
    if only_ends:
        events, channels, experts = _from_previous_end(request, events, times), [], []
    elif not (length or end or request.lenient):
        _refuse_signal(request, events)
        if stem in (*STAGE_TITLES, "state") or _are_numbered_epochs(events, request.epoch):
            _refuse_ends(request, events, times)
            events, channels, experts = until_next(events, request.epoch), [], []
    return _with_timing(EventFile(events, channels=channels, experts=experts), table, times)


def _with_timing(file: EventFile, table: EventTable, times: "_TimeColumns") -> EventFile:
    """Say what the onsets count from, as far as the table shows it."""
    title = parse_title(times.begin)
    if origin := _MNE_ORIGIN.search(table.preamble):
        return file._replace(clock=float(ClockParser().seconds([origin[1]])[0]), timing="origin")
    if (first := times.first_written) is None:
        return file._replace(timing="seconds" if title.unit else "numbers")
    if _ELAPSED_DATE.fullmatch(first["date"] or "") or re.search("elapsed|rel|from", title.stem):
        return file
    if first["date"] and table.columns[:3] == ["onset", "duration", "description"]:  # MNE's CSV
        return file._replace(clock=0.0, timing="origin")
    is_export = re.search("RemLogic|Signal ID", table.preamble, re.I)
    of_day = first["date"] or first["half"] or is_export or re.search("clock|day", times.begin)
    return file._replace(timing="time of day" if of_day else "clock")


def until_next(events: Sequence[Event], epoch: float) -> list[Event]:
    """Let each stage last until the next, and the last one for an epoch.

    If the stages are listed epoch by epoch, none lasts longer than one: a gap stays unscored.
    """
    events = sorted(set(events))
    pairs = [(a, b) for a, b in pairwise(events) if b.onset > a.onset]
    steps = Counter(round(later.onset - event.onset, 1) for event, later in pairs)
    repeats = sum(event.label == later.label for event, later in pairs)
    step, count = steps.most_common(1)[0] if steps else (epoch, 0)
    by_epoch = repeats > 0 and count > len(pairs) / 2 and step > 0
    onsets = sorted({event.onset for event in events})
    lengths = {onset: later - onset for onset, later in pairwise(onsets)}
    if by_epoch:
        lengths = {onset: gap if gap < 1.5 * step else step for onset, gap in lengths.items()}
    last = step if by_epoch else min([epoch, *lengths.values()])
    return [event._replace(duration=lengths.get(event.onset, last)) for event in events]


def _from_previous_end(
    request: EventRequest, events: list[Event], times: "_TimeColumns"
) -> list[Event]:
    """Visbrain gives the second at which each stage ends, which was read as its onset."""
    ends = [0.0, *(event.onset for event in events)]
    if ends != sorted(ends) or times.first_written:
        raise InputError(
            f"{request.path} gives only the stages' ends, so they must be rising seconds. Sort "
            "them, or add a column of onsets."
        )
    spans = zip(pairwise(ends), events, strict=True)
    return [Event(begin, end - begin, event.label) for (begin, end), event in spans if end > begin]


def _are_numbered_epochs(events: list[Event], epoch: float) -> bool:
    """Tell whether labels that may be the numbers of stages lie one epoch apart."""
    steps = [later.onset - event.onset for event, later in pairwise(events)]
    even = bool(steps) and all(abs(step - epoch) < 0.01 for step in steps)
    return even and all(is_stage_entry(event.label) for event in events)


def _refuse_ends(request: EventRequest, events: list[Event], times: "_TimeColumns") -> None:
    """Refuse stages whose times begin after 0 and stop with the recording, as their ends would."""
    if not request.recording or not events or times.first_written or request.offset is not None:
        return
    if events[0].onset > 0 and abs(events[-1].onset - request.recording.duration) <= 1:
        raise InputError(
            f"{request.path}: its last {times.begin} is the end of {request.recording.name}, so "
            "the times may be the stages' ends. If so, call the column end; if not, drop that row."
        )


def _refuse_unstated_durations(
    request: EventRequest, events: list[Event], times: "_TimeColumns"
) -> None:
    """Refuse durations with no unit that fit the recording only in that of the onsets."""
    unit, recording = parse_title(times.begin).unit, request.recording
    if not (recording and times.duration) or parse_title(times.duration).unit or ":" in unit:
        return
    scale = 1 / recording.sfreq if unit.startswith("sample") else stated_scale(unit) or 1.0
    end = recording.duration - (request.offset or 0.0) + request.epoch  # A last epoch may be cut.
    if any(onset + length * scale <= end < onset + length for onset, length, _ in events):
        raise InputError(
            f"{request.path} gives its onsets in {unit}, and no unit for its durations. As seconds "
            f"they would outlast {recording.name}. Name their unit in the title, as in "
            f"`duration ({unit})` or `duration (s)`."
        )


def _refuse_signal(request: EventRequest, events: list[Event]) -> None:
    steps = [later - onset for onset, later in pairwise(sorted({event.onset for event in events}))]
    if len(steps) > 3 and (step := median(steps)) < _MIN_SECONDS_APART:
        raise InputError(
            f"{request.path} has a row every {step:.2g} s, so it is a table of signal, or its "
            "times are not in seconds. Give a row for each event, with onset and duration."
        )


def _labels(table: EventTable, lines: list[Line], column: str) -> list[str]:
    """RemLogic and Wonambi give every event the stage that it lies in, beside its own name."""
    labels = [unescape_formula(line.cells.get(column, "")) for line in lines]
    names = [name for name in table.titles("label") if parse_title(name).stem in EVENT_TITLES]
    if parse_title(column).stem not in STAGE_TITLES or not names:
        return labels
    events = [line.cells.get(names[0], "") for line in lines]
    if not (all(events) and all(map(is_stage_entry, labels))):
        return labels

    def row_label(stage: str, event: str) -> str:
        is_stage_row = sleep_stage(event) or is_unscored(event) or "stage" in event.lower()
        agrees = sleep_stage(event) in (None, sleep_stage(stage)) and not is_unscored(event)
        return stage if is_stage_row and agrees else event

    return list(map(row_label, labels, events))


def _rows_of_recording(request: EventRequest, table: EventTable, begin: str) -> list[Line]:
    """Take the recording's rows from a table of several, or refuse one that does not name it."""
    recording = request.recording
    if recording is None or request.lenient:
        return table.lines
    stem = PureWindowsPath(recording.name).stem.casefold()
    for column in [*table.titles("file"), *table.titles("part")]:
        groups: dict[str, list[Line]] = {}
        for line in table.lines:
            groups.setdefault(line.cells.get(column, ""), []).append(line)
        names = [name for name in groups if stem in (name.casefold(), _stem(name))]
        if len(names) == 1 and "" not in groups:
            return groups[names[0]]
        # A column `file` may name each trial's picture, and the times then keep rising.
        are_recordings = all(re.search(r"\.[eb]df$", name, re.I) for name in groups)
        times = _TimeColumns(begin, None, None, recording.sfreq)
        firsts = [times.onset_or_none(lines[0]) for lines in groups.values()]
        lasts = [times.onset_or_none(lines[-1]) for lines in groups.values()]
        in_blocks = sum(
            a.cells.get(column) != b.cells.get(column) for a, b in pairwise(table.lines)
        )
        starts_again = in_blocks < len(groups) and any(
            first is not None and last is not None and first <= last
            for first, last in zip(firsts[1:], lasts, strict=False)
        )
        if len(groups) > 1 and "" not in groups and (are_recordings or starts_again):
            raise InputError(
                f"{request.path} holds the events of several recordings ({column}: "
                f"{listed(groups, 4)}), and none is called {PureWindowsPath(recording.name).name}. "
                "Give each recording a file, or name it in a column `file`."
            )
    return table.lines


def _stem(name: str) -> str:
    return PureWindowsPath(name).stem.casefold()


@dataclass
class _TimeColumns:
    """Reads the lines of one table in order, as times of day may pass midnight."""

    begin: str
    duration: str | None
    end: str | None
    sfreq: float | None
    first_written: re.Match[str] | None = None
    """The first onset that was written as `22:30:00`. Those are in seconds after 00:00:00."""
    _clock: ClockParser = field(default_factory=ClockParser)

    def span(self, line: Line) -> tuple[float, float] | None:
        """Return the onset and the duration in seconds, or None if the onset is `n/a`."""
        if line.fault:
            raise InputError(line.fault)
        cell = line.cells.get(self.begin, "")
        if cell and is_no_label(cell):
            warn(f"An event whose onset is {cell} is left out.", gravity="minor")
            return None
        onset = self._seconds(line, self.begin, self._clock)
        duration = None if onset is None else self._duration(line, onset)
        if onset is None or duration is None or duration < 0:
            raise InputError("Give an onset, and a duration of 0 or more.")
        self.first_written = self.first_written or written_time(cell)
        return onset, duration

    def onset_or_none(self, line: Line) -> float | None:
        try:
            return self._seconds(line, self.begin, ClockParser())
        except InputError:
            return None

    def _duration(self, line: Line, onset: float) -> float:
        if self.duration:
            return self._seconds(line, self.duration, ClockParser()) or 0.0
        if not self.end:
            return 0.0
        # An end has its start's unit, unless it states another.
        unit = parse_title(self.end).unit or parse_title(self.begin).unit
        if (end := self._seconds(line, self.end, ClockParser(), unit)) is None:
            return 0.0
        if not written_time(line.cells[self.begin]):
            return round(end - onset, 6)
        length = round((end - onset) % SECONDS_A_DAY, 6)
        # An end that lies just before its start is a slip, and no event of nearly a day.
        return length - SECONDS_A_DAY if length > 0.9 * SECONDS_A_DAY else length

    def _seconds(self, line: Line, column: str, clock: ClockParser, unit: str = "") -> float | None:
        cell = line.cells.get(column, "")
        if match := written_time(cell):
            if not match["h"] and "mm:ss" not in column.replace("h:mm:ss", ""):
                raise InputError(
                    f"{column} is {cell!r}, which may be hours or minutes. Write h:mm:ss, or "
                    "seconds."
                )
            if int(match["m"]) > 59 or int(match["s"][:2].rstrip(".,:")) > 60:
                raise InputError(f"{column} is {cell!r}, which is not a valid time. Correct it.")
            return float(clock.seconds([match[0]])[0])
        value = parse_number(_SECONDS_SUFFIX.sub("", cell), column, line.decimal)
        unit = unit or parse_title(column).unit
        if value is None:
            return None
        counts_samples = unit.startswith("sample")
        scale = 1.0 if ":" in unit else stated_scale(unit) or 1.0
        if (counts_samples or scale < 1) and not line.decimal and may_mark_thousands(cell):
            raise InputError(
                f"{column} is {cell!r}, in which the point may mark thousands or decimals. Write "
                f"{cell.replace('.', '')} or {cell}0."
            )
        if not counts_samples:
            return value * scale
        if not self.sfreq:
            raise InputError(f"{column} counts samples, at an unknown rate. Give seconds.")
        return value / self.sfreq
