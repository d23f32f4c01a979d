"""Labelled stretches of a recording's time: from a file of events, or from its own annotations."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from cortiscope.io.event_files.alignment import aligned_events
from cortiscope.io.event_files.choice import read_event_file
from cortiscope.io.event_files.shared import EventRequest
from cortiscope.io.event_files.timed_tables import until_next
from cortiscope.io.labels import (
    is_break,
    is_hypnogram,
    is_no_label,
    is_unscored,
    sleep_stage,
    usual_spellings,
)
from cortiscope.io.recording import Event, Recording
from cortiscope.io.triggers import with_triggers
from features.spans import merged

Span = tuple[float, float]
"""A start and an end, in seconds."""

_BACKGROUND = "bckg"  # as TUH calls it


def read_events(path: Path, recording: Recording | None = None, **options: Any) -> list[Event]:
    """Return a file's events in the recording's time, sorted, and each of them once.

    `options` are those of `EventRequest`. Marks of bad signal are among the events, and so is time
    left unscored, with an empty label: `states` gives the rest.
    """
    request = EventRequest(path, recording, **options)
    file = read_event_file(request)
    events = aligned_events(file, request)
    return _tidied(events, file.channels or [""] * len(events), request.epoch)


def read_channel_events(
    path: Path, recording: Recording, **options: Any
) -> list[tuple[Event, str]]:
    """Return a file's events as `read_events` does, but each with its channel, if it names one."""
    request = EventRequest(path, recording, **options)
    file = read_event_file(request)
    events = aligned_events(file, request)
    whole, on_channels = [], []
    for event, channel in zip(events, file.channels or [""] * len(events), strict=True):
        label, _, linked = event.label.partition("@@")
        channel = linked if is_no_label(channel) else channel
        if channel and not (is_no_label(label) or sleep_stage(label)):
            on_channels.append((Event(event.onset, event.duration, label.strip()), channel))
        else:
            whole.append(event)
    tidied = _tidied(whole, [""] * len(whole), request.epoch)
    return sorted({*on_channels, *((event, "") for event in tidied)})


def annotated_events(recording: Recording, epoch: float = 30.0) -> list[Event]:
    """Return a recording's own events: its annotations, or the codes of its trigger channels."""
    events = with_triggers(recording, states(recording.annotations))
    return _tidied(events, [""] * len(events), epoch)


def states(events: Iterable[Event]) -> list[Event]:
    """Return the events that can be classes: those whose label marks no break or bad signal."""
    return sorted(
        event
        for event in events
        if not (is_no_label(event.label) or is_break(event.label) or event.marks_bad_signal)
    )


def beside_stages(events: Sequence[Event]) -> set[str]:
    """Return the labels of a hypnogram that are no stages: unscored epochs, arousals, remarks.

    A label whose events lie between the stages, and not on top of them, is a state like those.
    """
    by_label = _by_label(events)
    if not is_hypnogram(by_label):
        return set()
    scored = union(_span(event) for event in events if sleep_stage(event.label))
    # A list of spoken words may have `awake` and `deep` among them.
    labelled = union(_span(event) for event in events if not is_unscored(event.label))
    if 2 * _seconds(scored) < _seconds(labelled):
        return set()

    def lies_on_top(event: Event) -> bool:
        return _seconds(uncovered(_span(event), scored)) <= event.duration / 2

    return {
        label
        for label, alike in by_label.items()
        if not sleep_stage(label) and (is_unscored(label) or any(map(lies_on_top, alike)))
    }


def union(spans: Iterable[Span]) -> list[Span]:
    """Return the spans in order, with those that overlap made one."""
    return [(start, end) for start, end in merged(list(spans)).tolist()]


def uncovered(span: Span, others: Sequence[Span]) -> list[Span]:
    """Return the parts of a span that lie outside all `others`, which are a `union`."""
    start, end = span
    parts = []
    for index in range(max(bisect_left(others, (start,)) - 1, 0), bisect_left(others, (end,))):
        parts.append((start, others[index][0]))
        start = max(start, others[index][1])
    return [(first, last) for first, last in [*parts, (start, end)] if last > first]


def _tidied(events: Sequence[Event], channels: Sequence[str], epoch: float) -> list[Event]:
    """Count an event once though several channels have it, and give stages their lengths."""
    whole: set[Event] = set()
    on_channels: set[Event] = set()
    for event, channel in zip(events, channels, strict=True):
        label, _, linked = event.label.partition("@@")  # as EDF+ ties an annotation to a channel
        event = event._replace(label="" if is_no_label(label) else label.strip())
        is_on_channel = event.duration and (linked or not is_no_label(channel))
        (on_channels if is_on_channel else whole).add(event)
    spellings = usual_spellings(event.label for event in on_channels)
    on_channels = {event._replace(label=spellings[event.label]) for event in on_channels}
    # What is background on one channel is none while another has a seizure.
    marked = union(_span(event) for event in on_channels if event.label != _BACKGROUND)
    for label, alike in _by_label(on_channels).items():
        unchanged = {_span(event): event for event in alike}
        spans = union(unchanged)
        if label == _BACKGROUND:
            spans = [part for span in spans for part in uncovered(span, marked)]
        whole |= {
            unchanged.get((start, end)) or Event(start, round(end - start, 6), label)
            for start, end in spans
        }
    stages = {event for event in whole if sleep_stage(event.label) or is_unscored(event.label)}
    if is_hypnogram({event.label for event in whole}) and not any(
        event.duration for event in stages
    ):
        whole = (whole - stages) | set(until_next(sorted(stages), epoch))
    return sorted(whole)


def _by_label(events: Iterable[Event]) -> dict[str, list[Event]]:
    by_label = defaultdict(list)
    for event in events:
        by_label[event.label].append(event)
    return by_label


def _seconds(spans: Iterable[Span]) -> float:
    return sum(end - start for start, end in spans)


def _span(event: Event) -> Span:
    return event.onset, round(event.onset + event.duration, 6)
