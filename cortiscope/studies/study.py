"""A study: stretches of recordings, each with its subject and its labels or targets."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from typing import Any, NamedTuple, Self

from cortiscope.io.audio import Audio
from cortiscope.io.channels import electrode
from cortiscope.io.hypnograms import class_stages, named_stage
from cortiscope.io.labels import matching_label
from cortiscope.io.mne_objects import seconds_after_midnight
from cortiscope.io.recording import Channel, Event, Recording, without_bad_marks
from cortiscope.io.wording import counted, joined, listed
from features.errors import InputError, warn

COLUMNS = (
    *("path", "subject", "label", "events", "target", "audio", "session", "start", "stop"),
    *("sfreq", "unit", "series", "events_offset"),
)
"""The columns of a manifest that cortiscope interprets. Any further ones are covariates."""
START_COLUMN = "acq_time"
"""When a recording began, as BIDS writes it: 2025-05-27T09:30:00."""
STATE = "state"
"""The further column that gives a row's state, such as REM, beside its class."""

_MAX_FAULTS_SHOWN = 40
_MIN_REPEATS_JOINED = 3
_MEETING_GAP = 1e-3
"""The most seconds between two rows that still meet."""


@dataclass(frozen=True, eq=False)
class Row:
    place: str
    """Where the row stands in its table, such as `line 3`, for messages."""
    path: str
    recording: Recording
    subject: str
    session: str
    start: float
    stop: float
    events: Sequence[Event]
    """Within `start` and `stop`. A row with a label or a target is one event, or one for each
    bout of its `states`."""
    targets: Sequence[int] = ()
    """The channels that hold continuous variables."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """All the row's cells, among them covariates such as age."""
    audio: Audio | None = None
    number: float | None = None
    """Its cell in the column that `data.target` names, such as an age."""
    states: Mapping[tuple[float, float], str] = field(default_factory=dict)
    """The state of each event, by its onset and duration. It is empty for unmarked time."""

    @classmethod
    def whole(
        cls, recording: Recording, subject: str, events: Sequence[Event], **rest: Any
    ) -> Self:
        """Return a row for all of a recording that no table lists. `rest` are further fields."""
        name = recording.name
        return cls(name, name, recording, subject, "", 0.0, recording.duration, events, **rest)

    def state_of(self, event: Event) -> str:
        return self.states.get((event.onset, event.duration), self.columns.get(STATE, ""))

    @property
    def target_channels(self) -> list[Channel]:
        return [self.recording.channels[index] for index in self.targets]

    @property
    def began(self) -> tuple[date | None, float | None]:
        """Its recording's date, and seconds after midnight, as far as they are known.

        Anonymisers write the first of January and midnight, so those count as unknown.
        """
        day, clock = self.recording.date, self.recording.clock
        with suppress(ValueError):
            start = datetime.fromisoformat(self.columns.get(START_COLUMN, ""))
            day, clock = start.date(), int(seconds_after_midnight(start))
        return None if day and (day.month, day.day) == (1, 1) else day, clock or None

    def unlabelled(self) -> Self:
        return replace(self, events=[Event(self.start, self.stop - self.start, "")], states={})

    def relabelled(self, names: Mapping[str, str]) -> Self:
        events = [event._replace(label=names[event.label]) for event in self.events]
        return replace(self, events=events)

    def targets_as(self, names: Sequence[str]) -> list[int]:
        """Return the targets in the order of `names`, if those are theirs, and else as listed."""
        for key in (str, electrode):
            by_name = {key(self.recording.channels[index].name): index for index in self.targets}
            if len(by_name) == len(self.targets) and sorted(by_name) == sorted(map(key, names)):
                return [by_name[key(name)] for name in names]
        return list(self.targets)


class StudyError(InputError):
    """Its message shows the first of the `faults`."""

    faults: list[str]


class NumberColumn(NamedTuple):
    name: str
    unit: str


@dataclass(frozen=True, eq=False)
class Study:
    name: str
    rows: list[Row]
    faults: list[str]
    """What is wrong with the rows that are not in `rows`. Later checks add theirs."""
    simulated: bool = False
    unread_labels: frozenset[str] = frozenset()
    """The labels of the faulty rows. An empty label means that it is unknown."""
    number_column: NumberColumn | None = None
    """The column to estimate, if each row has a number."""
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For each column of `data.where`, the values that were kept, as the study spells them."""
    unselected_subjects: int = 0
    """How many of those who were listed have no row left, by their labels, states or `where`."""

    @property
    def recordings(self) -> list[Recording]:
        """Each recording once, though several rows may share it."""
        return list(self.rows_by_recording)

    @property
    def rows_by_recording(self) -> dict[Recording, list[Row]]:
        rows: dict[Recording, list[Row]] = {}
        for row in self.rows:
            rows.setdefault(row.recording, []).append(row)
        return rows

    def inputs(self, names: Sequence[str]) -> list[Channel]:
        """Describe each of these channels and pairs by the first recording that has it."""
        found: dict[str, Channel] = {}
        for recording in self.recordings:
            if new := recording.derivable([name for name in names if name not in found]):
                found |= zip(new, recording.derived(new).channels, strict=True)
            if len(found) == len(names):
                break
        return [found.get(name, Channel(name, "unknown", "")) for name in names]

    @property
    def subjects(self) -> list[str]:
        return list(dict.fromkeys(row.subject for row in self.rows))

    @property
    def states(self) -> list[str]:
        return sorted({row.state_of(event) for row in self.rows for event in row.events} - {""})

    @property
    def targets(self) -> dict[str, str]:
        """The name and unit of each continuous variable, as the first row has them."""
        if self.number_column:
            return dict([self.number_column])
        channels = self.rows[0].target_channels if self.rows else []
        return {channel.name: channel.known_unit for channel in channels}

    @property
    def labels_by_subject(self) -> dict[str, set[str]]:
        labels: dict[str, set[str]] = {}
        for row in self.rows:
            labels.setdefault(row.subject, set()).update(event.label for event in row.events)
        return labels

    @property
    def numbers_by_subject(self) -> dict[str, list[float]]:
        numbers: dict[str, list[float]] = {}
        for row in self.rows:
            if row.number is not None:
                numbers.setdefault(row.subject, []).append(row.number)
        return numbers

    @property
    def rows_by_recording_and_subject(self) -> dict[tuple[Recording, str], list[Row]]:
        rows: dict[tuple[Recording, str], list[Row]] = {}
        for row in self.rows:
            rows.setdefault((row.recording, row.subject), []).append(row)
        return rows

    def unlabelled(self) -> Self:
        """Drop the labels. Rows that meet are joined, as the cut may mark a change of label."""
        if any(self._is_partly_chosen(row) for row in self.rows):
            raise InputError(
                "States are discovered in whole rows, so data.where cannot choose among the events "
                "of a row. Give each stretch a row, with its start, stop and state."
            )
        joined: list[Row] = []
        for rows in self.rows_by_recording_and_subject.values():
            first = len(joined)
            for row in sorted(rows, key=lambda row: row.start):
                last = joined[-1] if len(joined) > first else None
                if last and last.session == row.session and row.start <= last.stop + _MEETING_GAP:
                    joined[-1] = replace(last, stop=max(last.stop, row.stop))
                else:
                    joined.append(row)
        return replace(self, rows=[row.unlabelled() for row in joined])

    @property
    def is_staged(self) -> bool:
        """Whether its classes are sleep stages."""
        return class_stages({event.label for row in self.rows for event in row.events}) is not None

    def without_subjects(self, subjects: Collection[str]) -> Self:
        return replace(self, rows=[row for row in self.rows if row.subject not in subjects])

    def spelt_as(self, classes: Sequence[str]) -> Self:
        """Spell the labels as a predictor's classes, where they differ as `Rest` and `rest` do.

        Among sleep stages, stage 4 counts as N3.
        """
        labels = {event.label for row in self.rows for event in row.events}
        of_stage = {stage: name for name, stage in (class_stages(classes) or {}).items() if stage}
        names = {
            label: matching_label(label, classes) or of_stage.get(named_stage(label) or "", label)
            for label in labels
        }
        return replace(self, rows=[row.relabelled(names) for row in self.rows])

    def with_channels(
        self, rename: Mapping[str, str], use_bad_channels: bool, key: str = "data.rename"
    ) -> Self:
        """Rename channels wherever a recording has them, and if asked, unmark the bad ones."""
        changed = {old: old.renamed(rename, missing_ok=True) for old in self.recordings}
        present = {name for recording in changed.values() for name in recording.channel_names}
        if unused := [old for old, new in rename.items() if new not in present]:
            warn(f"{key} has no effect on {joined(unused)}: no recording has such a channel.")
        if use_bad_channels:
            changed = {old: without_bad_marks(new) for old, new in changed.items()}
        rows = [replace(row, recording=changed[row.recording]) for row in self.rows]
        return replace(self, rows=rows)

    def refuse(self, more: Iterable[str] = ()) -> None:
        """Raise one `InputError` that lists the study's faults and `more`, if there are any."""
        faults = list(dict.fromkeys([*self.faults, *more]))
        if not faults:
            return
        lines = self._join_repeated(faults)
        shown = ["- " + fault.replace("\n", " ") for fault in lines[:_MAX_FAULTS_SHOWN]]
        if len(lines) > len(shown):
            shown.append(f"- and {len(lines) - len(shown)} more, which `cortiscope inspect` lists")
        error = StudyError("\n".join([f"{self.name} has {counted(len(faults), 'fault')}:", *shown]))
        error.faults = faults
        raise error

    def _is_partly_chosen(self, row: Row) -> bool:
        """Whether `where` chose among the row's events, and not by one of its cells."""
        by_label = "label" in self.where and "label" not in row.columns
        return by_label or (STATE in self.where and bool(row.states))

    def _join_repeated(self, faults: Sequence[str]) -> list[str]:
        """Join the faults that many rows have alike, or they would bury the others."""
        names = {row.place: (row.recording.name, row.path) for row in self.rows}
        alike: dict[str, list[str]] = {}
        for fault in faults:
            place, _, cause = fault.partition(": ")
            for name in names.get(place, ()):
                cause = re.sub(rf"(?<!\S){re.escape(name)}(?!\w)", "", cause)
            alike.setdefault(cause or fault, []).append(fault)
        lines = []
        for first, *others in alike.values():
            if len(others) < _MIN_REPEATS_JOINED:
                lines += [first, *others]
            else:
                places = listed((fault.partition(": ")[0] for fault in others), 12)
                lines.append(f"{first} The same holds for {places}.")
        return lines
