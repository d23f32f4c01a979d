"""From the events that a file or a recording holds to the classes that training takes.

Format: Labels
--------------
- Spellings that differ in case, spaces, `_`, `-`, a final stop or `.0` are one label, under the
  most frequent of them. A word of one letter, such as `a` or `Aa`, keeps its case, and `angle_-30`
  its sign. If all labels are sleep stages, `N2` and `Sleep stage 2` are one label too. `evaluate`
  matches labels to a predictor's classes in the same way.
- `n/a` and `NaN` are no label, but `NA` is. `BAD_` events mark bad signal. A repeated event counts
  once.
- Of a hypnogram, only the stages are classes. Unscored epochs, movement, and the arousals and
  remarks that lie on top of the stages are left out, with a warning, unless `data.mapping` names
  them.

`data.mapping` turns labels into classes, in `label` cells too. Labels that it maps to `null` are
left out; so are those that it does not list, with a warning, unless it only leaves labels out, as
`{R:null}` does. Quote a label that holds a comma, as in `'data.mapping={"Sleep stage 3,4":deep}'`.

Where only the seizures are marked, `data.unmarked` names the rest, and all of a recording that has
none. Time under an event that is no class stays out, so mapping a `postictal` label to `null` keeps
it from both classes. Only sleep stages that `data.mapping` does not list count as unmarked. With
`data.unmarked=background`, a file's own `bckg` is that class too.

Where a cue of 1.25 s begins a trial of 4 s, `data.trial_seconds=4` gives every event that length.
With `data.offset=0.5`, each begins half a second after its cue. Trials that a GDF file marks as
rejected are left out.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cortiscope.io.event_files.choice import read_event_file
from cortiscope.io.event_files.shared import EventRequest
from cortiscope.io.events import (
    annotated_events,
    beside_stages,
    read_events,
    states,
    uncovered,
    union,
)
from cortiscope.io.hypnograms import label_stages, named_stage
from cortiscope.io.labels import (
    is_break,
    is_no_label,
    is_unscored,
    matching_label,
    sleep_stage,
    usual_spellings,
)
from cortiscope.io.recording import Event, Recording
from cortiscope.io.wording import counted, listed
from decoders.episodes import names_background
from features.errors import InputError, silenced_warnings, warn

_INSTANT_SAMPLES = 1.5
"""BrainVision's markers of an instant last a sample."""
_MEETING_GAP = 0.02
"""The most seconds between two epochs of one bout. Files round their times."""


@dataclass(eq=False)
class Labelling:
    """Reads the events of a study's rows, and maps their labels to classes."""

    mapping: Mapping[str, str | None] | None = None
    """From the labels as written to classes. What it maps to None is no class, and nor is what it
    leaves out, unless it `keeps_unlisted`."""
    offset: float | None = None
    stage_seconds: float = 30.0
    optional: bool = False
    """Whether a row may have no label. It is then kept, as one event with an empty label."""
    encoding: str | None = None
    """The encoding of the study's text files: its manifest, events and tables of signals."""
    column: str | None = None
    """The column of an events table that holds the labels."""
    trial_seconds: float | None = None
    """How long every event lasts, in place of its own duration."""
    unmarked: str | None = None
    """The class, or the state, of the time that no event marks."""
    events_are_states: bool = False
    """Whether they are so even in rows with no label, as beside a target."""
    keeps_labels: bool = False
    """Whether `mapping` is for the states alone."""
    merges_stages: bool = False
    """Whether the classes are the usual sleep stages. `mapping` then changes only what it lists."""
    _seen: dict[str, str | None] = field(default_factory=dict)
    """For each label that was looked up, the key of `mapping` that it matched."""
    _beside_stages: set[str] = field(default_factory=set)
    _state_keys: set[str] = field(default_factory=set)
    """The keys of `mapping` that matched a state."""
    _stage_seconds_used: bool | None = None
    """Whether it changed any events. None until it is given and some are read."""
    _column_used: bool | None = None

    @property
    def keeps_unlisted(self) -> bool:
        """Whether `mapping` names no class, and so at most leaves some labels out."""
        return not any((self.mapping or {}).values())

    def class_for(self, label: str) -> str | None:
        if is_no_label(label):
            return None
        if self.merges_stages and not self.keeps_labels:
            return self._merged(label, named_stage(label))
        if self.mapping is None or self.keeps_labels:
            return label
        if (key := self._key(label)) is None:
            return label if self.keeps_unlisted else None
        return self.mapping[key]

    def mapped(self, name: str) -> str | None:
        """Return what `mapping` makes of a name. One that it does not list stays as it is."""
        key = matching_label(name, self.mapping or ())
        return name if key is None or self.mapping is None else self.mapping[key]

    def state_for(self, name: str) -> str | None:
        """Return None for a state that is mapped to null, and an empty name for no state."""
        if is_no_label(name):
            return ""
        if key := matching_label(name, self.mapping or ()):
            self._state_keys.add(key)
        return self.mapped(name)

    def bouts(self, written: Sequence[Event], recording: Recording) -> list[Event]:
        """Return the states, with epochs that meet joined, and the unmarked time between them.

        That has an empty name, unless `unmarked` gives one. Between instants, it is left out.
        """
        written = self._with_trial_seconds(written)
        events = states(written)
        others = {
            label
            for label in beside_stages(events)
            if not matching_label(label, self.mapping or ())
        }
        self._beside_stages |= others
        names = {label: self.state_for(label) for label in {e.label for e in events} - others}
        usual = usual_spellings(name for event in events if (name := names.get(event.label)))
        named = [
            event._replace(label=usual[name])
            for event in events
            if (name := names.get(event.label))
        ]
        least = _INSTANT_SAMPLES / recording.sfreq
        instants = [event for event in named if event.duration < least]
        lasting = [event for event in named if event.duration >= least]
        if self.unmarked or not instants:
            lasting += self._unmarked(written, named, recording, every_stage_marks=True)
        return sorted({*instants, *_joined_epochs(lasting)})

    def read(self, path: Path | None, recording: Recording, offset: float | None) -> list[Event]:
        """Return a file's events, or else the recording's own, in the recording's time."""
        offset = self.offset if offset is None else offset
        options = {"column": self.column, "offset": offset, "encoding": self.encoding}

        def with_epoch(epoch: float) -> list[Event]:
            if path:
                return read_events(path, recording, epoch=epoch, **options)
            events = annotated_events(recording, epoch)
            return [event._replace(onset=event.onset + (offset or 0.0)) for event in events]

        events = with_epoch(self.stage_seconds)
        if self.stage_seconds != Labelling.stage_seconds and not self._stage_seconds_used:
            try:
                with silenced_warnings():
                    self._stage_seconds_used = with_epoch(Labelling.stage_seconds) != events
            except InputError:
                self._stage_seconds_used = True
        if path and self.column and not self._column_used:
            request = EventRequest(
                path, recording, self.column, self.stage_seconds, offset, self.encoding
            )
            self._column_used = read_event_file(request).has_columns
        return events

    def classes(self, written: Sequence[Event], recording: Recording) -> list[Event]:
        """Return the events that are classes, each under the name of its class."""
        written = self._with_trial_seconds(written)
        events = states(written)
        names: Mapping[str, str | None]
        if self.merges_stages:
            labels = {event.label for event in events}
            unlisted = {label for label in labels if not matching_label(label, self.mapping or ())}
            origin = f"The hypnogram of {recording.name}"
            stages = {} if all(map(is_unscored, unlisted)) else label_stages(events, origin)
            names = {label: self._merged(label, stages.get(label)) for label in labels}
        elif self.keeps_unlisted:
            others = beside_stages(events)
            self._beside_stages |= {label for label in others if self.class_for(label)}
            events = [e for e in events if e.label not in others and self.class_for(e.label)]
            names = usual_spellings(event.label for event in events)
            if self.unmarked and names_background(self.unmarked):  # SzCORE's files write `bckg`.
                names = {**names, **dict.fromkeys(filter(names_background, names), self.unmarked)}
        else:
            names = {event.label: self.class_for(event.label) for event in events}
        mapped = [event._replace(label=name) for event in events if (name := names[event.label])]
        mapped = list(dict.fromkeys(mapped))
        return (
            sorted(mapped + self._unmarked(written, mapped, recording)) if self.unmarked else mapped
        )

    def warn_of_left_out(self) -> None:
        """Warn of the labels that are not used, and of the settings."""
        if self._stage_seconds_used is False:
            warn(
                "data.stage_seconds (or --stage-seconds) has no effect, since the events give "
                "their own times."
            )
        if self._column_used is False:
            warn(
                "data.events_column (or --column) has no effect, since no file of events has "
                f"columns, or a rater {self.column}."
            )
        if self._beside_stages:
            others = _quoted(sorted(self._beside_stages))
            warn(
                f"Only the sleep stages are used, and not {others}. To use those, name them in "
                "data.mapping.",
                gravity="minor",
            )
        if self.mapping is None or not (self._seen or self.keeps_labels):
            return
        unlisted = [label for label, key in self._seen.items() if key is None]
        if unlisted and not self.keeps_unlisted:
            warn(
                f"data.mapping does not list {_quoted(unlisted)}, so they are left out. "
                "Map them to a class, or to null."
            )
        used = {*self._seen.values(), *self._state_keys}
        if unused := [key for key in self.mapping if key not in used]:
            warn(f"data.mapping has no effect on {_quoted(unused)}: there is no such label.")

    def mapping_faults(self) -> Iterator[str]:
        if both := sorted(self._state_keys.intersection(self._seen.values())):
            yield (
                f"data.mapping lists {_quoted(both)}, which is both a label and a state. Give the "
                "labels other names in the manifest."
            )
        if self.keeps_labels and not self._state_keys:
            yield "data.mapping lists no label and no state. Map them as they are written."

    def _with_trial_seconds(self, events: Sequence[Event]) -> Sequence[Event]:
        if not self.trial_seconds:
            return events
        return [
            event if event.marks_bad_signal else event._replace(duration=self.trial_seconds)
            for event in events
        ]

    def _merged(self, label: str, stage: str | None) -> str | None:
        """Return the class of a label whose stage is this. `mapping` may list either."""
        mapping = self.mapping or {}
        of_stage = (key for key in mapping if stage and named_stage(key) == stage)
        if key := matching_label(label, mapping) or next(of_stage, None):
            self._seen[label] = key
            return mapping[key]
        if not (stage or is_unscored(label)):
            self._beside_stages.add(label)
        return stage

    def _key(self, label: str) -> str | None:
        if label not in self._seen:
            self._seen[label] = matching_label(label, self.mapping or ())
        return self._seen[label]

    def _unmarked(
        self,
        written: Sequence[Event],
        mapped: Sequence[Event],
        recording: Recording,
        every_stage_marks: bool = False,
    ) -> list[Event]:
        """An event that is no class still marks its time, unless it is an unlisted sleep stage."""
        least = _INSTANT_SAMPLES / recording.sfreq
        if instants := [event for event in mapped if event.duration < least]:
            raise InputError(
                f"{instants[0].label!r} at {instants[0].onset:g} s of {recording.name} has no "
                "duration, so data.unmarked cannot tell where it ends. Give durations or "
                "data.trial_seconds, or map it to null."
            )

        def marks(event: Event) -> bool:
            if event.marks_bad_signal or is_break(event.label) or event.duration < least:
                return False
            if every_stage_marks or self.keeps_unlisted or not sleep_stage(event.label):
                return True
            return bool(self._key(event.label))

        marked = union(
            (event.onset, event.onset + event.duration) for event in filter(marks, written)
        )
        return [
            Event(start, end - start, self.unmarked or "")
            for start, end in uncovered((0.0, recording.duration), marked)
            if end - start > least
        ]


def crop_events(
    events: Sequence[Event], origin: object, recording: Recording, start: float, stop: float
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
        if duration * recording.sfreq < _INSTANT_SAMPLES:
            duration = 0.0
        begin, end = max(onset, start), min(onset + duration, stop)
        if end > begin or (not duration and start <= onset < stop):
            inside.append(Event(begin, end - begin, label))
    return inside


def _joined_epochs(events: Sequence[Event]) -> list[Event]:
    """Join the events of one label that meet, so that a window may be longer than an epoch."""
    bouts: list[Event] = []
    latest: dict[str, int] = {}
    for event in sorted(events):
        bout = bouts[latest[event.label]] if event.label in latest else None
        if bout and event.onset <= bout.onset + bout.duration + _MEETING_GAP:
            length = max(bout.duration, round(event.onset + event.duration - bout.onset, 6))
            bouts[latest[event.label]] = bout._replace(duration=length)
        else:
            latest[event.label] = len(bouts)
            bouts.append(event)
    return bouts


def _quoted(labels: Sequence[str]) -> str:
    return listed((repr(label[:40]) for label in labels), 12)
