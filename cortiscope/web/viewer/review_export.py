"""A review as a file of events that training, adapting and `detect --marks` take as it is.

An export says only what someone has said. An accepted event is of its class, a rejected one is
background, and other time is in no row, unless the user vouches for it or trusts the analysis.

Format: Review export
---------------------
The viewer's **Export…** downloads BIDS events or EDF+ annotations, or saves them as
`night.edf.reviewed-events.tsv` or `.edf`. That replaces only an unedited earlier export.

- Accepted events and marks keep their label. With a predictor, labels that are not its classes are
  left out unless you tick them, and their time is not background.
- Rejected events, and what you cut off an episode, become background, under the predictor's name
  for it. Where there is no background, as among sleep stages, they are left out.
- Unreviewed events, and the time in which the predictor found nothing, are exported only if you
  tick them. In BIDS their `status` is `unreviewed`.
- All other time is left out, unless you tick that you have read the whole recording. It is then
  background.

A mark that is given a sleep stage scores the epochs under it, and a rejected epoch is unscored.
EDF+ names a channel as MNE does, as in `spike@@F7`. In both files, a tab or a line break in a label
becomes a space.
"""

import re
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cortiscope.io.annotations import annotation_bytes
from cortiscope.io.events import Span, uncovered, union
from cortiscope.io.labels import matching_label
from cortiscope.io.outputs import csv_bytes
from cortiscope.io.recording import Event, Recording
from cortiscope.io.wording import counted, joined
from cortiscope.web.viewer.review_events import (
    ACCEPTED,
    MARKS,
    MIN_SECONDS,
    REJECTED,
    UNREVIEWED,
    EventSource,
    ReviewEvent,
    labels_of,
    parts_outside,
    stage_labels,
)

_INSTANT_SECONDS = 0.5
"""So much on each side of an event with no duration is kept out of the background."""
_EDF_MARK = "cortiscope_review"
"""In the header of an export, it keeps `detect --annotations` from replacing the file."""


@dataclass(frozen=True)
class ExportChoice:
    labels: Collection[str]
    """Those that go in."""
    background: str = ""
    """The label of time that is known to be none of those. If empty, there are no such rows."""
    unreviewed: bool = False
    """Whether to take the word of the analysis or file where nobody has given a verdict."""
    read_all: bool = False
    """Whether the user has read the whole recording, so that all unmarked time is background."""


def suggested_choice(
    events: Collection[ReviewEvent], source: EventSource | None, others: Iterable[EventSource] = ()
) -> ExportChoice:
    """Choose what suits the analysis `source`. A predictor refuses labels that it lacks."""
    from decoders.episodes import background_of

    labels = labels_of(events)
    if source and source.classes:
        known = {label for label in labels if _class_of(label, source.classes) or _is_bad(label)}
        return ExportChoice(known, source.background)
    if source:
        foreign = stage_labels(labels).union(*(other.classes for other in others))
        return ExportChoice(labels - foreign, source.background)
    # With no analysis, only a label that is named like a background is taken for one, since a
    # rejected cue or stage is none.
    names = sorted(labels)
    if not names or background_of(names, [0] * len(names)) is None:
        return ExportChoice(labels)
    names.append("background")
    return ExportChoice(labels, names[background_of(names, [0] * len(names)) or 0])


def export_rows(
    events: Collection[ReviewEvent],
    choice: ExportChoice,
    recording: Recording,
    source: EventSource | None = None,
    predicted_background: Sequence[Span] = (),
) -> list[ReviewEvent]:
    """Return the rows of an export in order of time, each `accepted` or `unreviewed`."""
    classes = source.classes if source else ()
    stages = stage_labels(labels_of(events).union(classes))
    names = {label: _class_of(label, classes) or label for label in choice.labels}
    states = {*classes, *stages}

    def is_state(event: ReviewEvent) -> bool:
        return event.label in states and event.duration > 0 and not event.channel

    chosen = [e._replace(label=names[e.label]) for e in events if e.label in names]
    judged = union(
        event.span
        for event in chosen
        if event.status != UNREVIEWED and (is_state(event) or event.label == choice.background)
    )
    # A verdict on some time goes before any proposal of a state there.
    chosen = [
        part
        for event in chosen
        for part in (
            parts_outside(event, judged)
            if event.status == UNREVIEWED and is_state(event)
            else [event]
        )
    ]
    wanted = (ACCEPTED, UNREVIEWED) if choice.unreviewed else (ACCEPTED,)
    findings = [event for event in chosen if event.label != choice.background]
    rows = _one_state_at_a_time([e for e in findings if is_state(e) and e.status in wanted])
    rows += _once_each([e for e in findings if not is_state(e)], choice.unreviewed)
    if choice.background:
        # The user's "focal seizure" is no class of a predictor, and is no background either.
        left_out = [
            event
            for event in events
            if event.status == ACCEPTED
            and event.label not in names
            and (event.source == MARKS or (event.found and event.found.label in names))
        ]
        on_top = [event for event in [*chosen, *left_out] if event.label not in stages]
        rows += _background_rows(on_top, choice, recording, source, predicted_background)
    inside = (
        row.with_span(max(row.onset, 0.0), min(row.span[1], recording.duration))
        for row in rows
        if -row.duration <= row.onset < recording.duration
    )
    return sorted(inside, key=lambda row: (row.onset, row.label, row.channel))


def export_bytes(rows: Sequence[ReviewEvent], path: Path, recording: Recording) -> bytes:
    """Return EDF+ annotations or BIDS events, by the ending. A row of either is one line."""
    import pandas as pd

    def plain(text: str) -> str:
        return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text).strip()

    if path.suffix == ".edf":
        texts = ("@@".join(filter(None, map(plain, (row.label, row.channel)))) for row in rows)
        events = (Event(r.onset, r.duration, text) for r, text in zip(rows, texts, strict=True))
        return annotation_bytes(events, path, recording, [_EDF_MARK])
    cells = [
        (row.onset, row.duration, plain(row.label), plain(row.channel) or None, row.status)
        for row in rows
    ]
    table = pd.DataFrame(cells, columns=["onset", "duration", "trial_type", "channel", "status"])
    return csv_bytes(table, "\t", missing="n/a")


def export_summary(rows: Sequence[ReviewEvent], source: EventSource | None) -> dict[str, Any]:
    """Return the rows and seconds of each label, and what would keep a model from using them."""
    durations = defaultdict(list)
    for row in rows:
        durations[row.label].append(row.duration)
    notes = []
    labels = [label for label in durations if not _is_bad(label)]
    if source and source.classes and rows:
        if unknown := [label for label in labels if label not in source.classes]:
            notes.append(
                f"{source.name} has no class {joined(unknown, 'or', 4)}, so it cannot be adapted "
                "with this file."
            )
        if missing := [name for name in source.classes if name not in durations]:
            remedy = " Mark some, or tick a box above." if source.background in missing else ""
            notes.append(
                f"There is no {joined(missing, 'or', 4)}, and adapting needs every class.{remedy}"
            )
        if short := sum(0 < row.duration < source.window - MIN_SECONDS for row in rows):
            notes.append(
                f"Training and adapting pass over {counted(short, 'row')} shorter than the "
                f"predictor's window of {source.window:g} s."
            )
    counts = [
        {"label": label, "rows": len(lengths), "seconds": sum(lengths)}
        for label, lengths in sorted(durations.items())
    ]
    return {"counts": counts, "notes": notes}


def _class_of(label: str, classes: Sequence[str]) -> str | None:
    return matching_label(label, classes) if classes else None


def _is_bad(label: str) -> bool:
    return Event(0.0, 0.0, label).marks_bad_signal


def _one_state_at_a_time(events: Sequence[ReviewEvent]) -> list[ReviewEvent]:
    """A short event goes before a long one that holds it, and a file's before a predictor's.

    Events that meet are joined, so that a window may span them.
    """

    def rank(event: ReviewEvent) -> tuple[bool, float, float]:
        is_predicted = event.status == UNREVIEWED and event.score is not None
        return is_predicted, event.duration, event.onset

    taken: list[Span] = []
    spans = defaultdict(list)
    for event in sorted(events, key=rank):
        for part in parts_outside(event, taken):
            insort(taken, part.span)
            spans[event.label, event.status].append(part.span)
    return [
        _row(span, *kind) for kind, alike in spans.items() for span in _joined_if_meeting(alike)
    ]


def _once_each(events: Sequence[ReviewEvent], unreviewed: bool) -> list[ReviewEvent]:
    """Two runs may find one event with other edges. A verdict on either then stands for both."""
    by_kind = defaultdict(list)
    for event in events:
        by_kind[event.label, event.channel].append(event)
    rows = []
    for alike in by_kind.values():
        kept = [event for event in alike if event.status == ACCEPTED]
        if unreviewed:
            judged = union(event.span for event in alike if event.status != UNREVIEWED)
            kept += [e for e in alike if e.status == UNREVIEWED and not _overlaps(e.span, judged)]
        last = None
        for event in sorted(kept, key=lambda event: event.span):
            if last and event.onset < last.span[1] - MIN_SECONDS:
                last = rows[-1] = last.with_span(last.onset, max(last.span[1], event.span[1]))
            else:
                rows.append(last := event)
    return rows


def _background_rows(
    events: Iterable[ReviewEvent],
    choice: ExportChoice,
    recording: Recording,
    source: EventSource | None,
    predicted: Sequence[Span],
) -> list[ReviewEvent]:
    """Return the time that someone has called background, less that of any event in question."""
    after_instant = max(source.window if source else 0.0, _INSTANT_SECONDS)
    known, proposed, excluded = list[Span](), list(predicted), list[Span]()
    for event in events:
        if event.label == choice.background:
            # A stretch that is rejected as background may be anything.
            {ACCEPTED: known, UNREVIEWED: proposed, REJECTED: excluded}[event.status].append(
                event.span
            )
        elif event.status == REJECTED:
            known += [] if _is_bad(event.label) else [event.span]
        elif not event.duration:
            excluded.append((event.onset - _INSTANT_SECONDS, event.onset + after_instant))
        else:
            excluded.append(event.span)
            if event.found and source and event.label in source.classes:  # what resizing cut off
                known.append((event.found.onset, event.found.onset + event.found.duration))
    recorded = [(part.onset, recording.end_of(part)) for part in recording.source.segments]
    excluded = union([*excluded, *uncovered((0.0, recording.duration), union(recorded))])
    known = _without(recorded if choice.read_all else known, excluded)
    proposed = _without(proposed if choice.unreviewed else [], excluded)
    doubted = union(_without(proposed, union(known)))
    # One row, whoever vouches for its parts, as a rejected episode may be shorter than a window.
    return [
        _row(span, choice.background, UNREVIEWED if _overlaps(span, doubted) else ACCEPTED)
        for span in _joined_if_meeting([*known, *proposed])
    ]


def _row(span: Span, label: str, status: str) -> ReviewEvent:
    return ReviewEvent("", 0.0, 0.0, label, status=status).with_span(*span)


def _without(spans: Iterable[Span], others: Sequence[Span]) -> list[Span]:
    parts = (part for span in spans for part in uncovered(span, others))
    return [(start, end) for start, end in parts if end - start > MIN_SECONDS]


def _joined_if_meeting(spans: Iterable[Span]) -> list[Span]:
    widened = union((start, end + MIN_SECONDS) for start, end in spans)
    return [(start, round(end - MIN_SECONDS, 6)) for start, end in widened]


def _overlaps(span: Span, others: Sequence[Span]) -> bool:
    """`others` are a `union`."""
    before = bisect_left(others, (span[1],)) - 1
    return before >= 0 and others[before][1] > span[0]
