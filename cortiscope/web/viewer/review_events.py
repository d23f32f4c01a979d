"""The events of a review, and the rule that sleep stages never overlap."""

import hashlib
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

from cortiscope.io.events import Span, uncovered
from cortiscope.io.hypnograms import class_stages, named_stage
from features.errors import InputError

UNREVIEWED, ACCEPTED, REJECTED = "unreviewed", "accepted", "rejected"
MARKS = "marks"
"""The source of the events that the user has drawn."""
MIN_SECONDS = 2e-3
"""Events that overlap by less only meet, since files round their times."""


class Found(NamedTuple):
    """An event as its analysis or file gave it."""

    onset: float
    duration: float
    label: str


class ReviewEvent(NamedTuple):
    id: str
    onset: float
    duration: float
    label: str
    channel: str = ""
    status: str = UNREVIEWED
    source: str = MARKS
    score: float | None = None
    found: Found | None = None
    """Set once an event of an analysis or file has a verdict."""

    @property
    def span(self) -> Span:
        return self.onset, round(self.onset + self.duration, 6)

    @property
    def content_id(self) -> str:
        return event_id(self.onset, self.duration, self.label, self.channel)

    def with_span(self, start: float, end: float) -> Self:
        return self._replace(onset=round(start, 6), duration=round(end - start, 6))

    def stored(self) -> dict[str, Any]:
        fields = self._asdict() | {"found": self.found and self.found._asdict()}
        return {key: value for key, value in fields.items() if key != "id"}

    @classmethod
    def of(cls, identifier: Any, fields: Any) -> Self:
        """Read what `stored` gave, from a file or from the page."""
        try:
            found, score = fields.get("found"), fields.get("score")
            event = cls(
                _text(identifier),
                *_found(fields),
                _text(fields["channel"]),
                _text(fields["status"]),
                _text(fields["source"]),
                None if score is None else _number(score),
                None if found is None else _found(found),
            )
            if event.status not in (ACCEPTED, REJECTED):
                raise ValueError(event.status)
        except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError("An event lacks its times, its label or its verdict.") from error
        return event


Changes = dict[str, ReviewEvent | None]
"""By id. None takes a mark away, or makes any other event unreviewed again."""


class EventSource(NamedTuple):
    """What an export needs to know of an analysis, even after the viewer has been closed."""

    name: str
    classes: Sequence[str] = ()
    """Those of a predictor, of which no two hold at one time."""
    background: str = ""
    window: float = 0.0


def event_id(onset: float, duration: float, label: str, channel: str) -> str:
    """Name an event by what it says, so that its verdict holds whichever run or file gives it."""
    text = f"{onset:.4f}\t{duration:.4f}\t{label}\t{channel}"
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=8).hexdigest()


def stage_labels(labels: Collection[str]) -> set[str]:
    """Return the labels that are sleep stages. `N1` and `N2` alone may be evoked potentials."""
    named = {label for label in labels if named_stage(label)}
    return named if class_stages(named) else set()


def parts_outside(event: ReviewEvent, spans: Sequence[Span]) -> list[ReviewEvent]:
    """Return what is left of an event beside `joined` spans. A part has an id of its own."""
    left = [span for span in uncovered(event.span, spans) if span[1] - span[0] > MIN_SECONDS]
    if len(left) == 1 and left[0][1] - left[0][0] > event.duration - 2 * MIN_SECONDS:
        return [event]
    parts = [event.with_span(*span) for span in left]
    return [part._replace(id=part.content_id) for part in parts]


def with_stages_apart(
    changes: Changes, events: Mapping[str, ReviewEvent], stages: Collection[str]
) -> Changes:
    """Add the changes by which the reviewed `events` give way to each stage that is set."""
    changes = dict(changes)
    if not (setting := [event for event in changes.values() if event and event.label in stages]):
        return changes
    staged = {
        key: event for key, event in events.items() if event.label in stages and key not in changes
    }
    for stage in setting:
        start, end = stage.span
        for other in list(staged.values()):
            if (
                other.onset < end - MIN_SECONDS
                and other.onset + other.duration > start + MIN_SECONDS
            ):
                parts = {part.id: part for part in parts_outside(other, [stage.span])}
                del staged[other.id]
                staged |= parts
                changes |= {other.id: None, **parts}
        staged[stage.id] = changes[stage.id] = stage
    return changes


def labels_of(events: Iterable[ReviewEvent], sources: Iterable[EventSource] = ()) -> set[str]:
    return {event.label for event in events}.union(*(source.classes for source in sources))


def _found(fields: Any) -> Found:
    if (duration := _number(fields["duration"])) < 0:
        raise ValueError(duration)
    return Found(round(_number(fields["onset"]), 6), round(duration, 6), _text(fields["label"]))


def _number(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError(value)
    return float(value)


def _text(value: Any) -> str:
    return str.encode(value, errors="replace").decode()
