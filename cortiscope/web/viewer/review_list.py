"""The list to review: the events of an analysis and of a file, with the saved verdicts on them."""

import gc
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cortiscope.io.events import Span, read_channel_events, uncovered, union
from cortiscope.io.paths import file_checksum
from cortiscope.io.recording import Event, Recording
from cortiscope.io.wording import counted
from cortiscope.web.viewer.analysis import Analysis
from cortiscope.web.viewer.reading import EventAnswers, asking_about_events
from cortiscope.web.viewer.review_events import (
    UNREVIEWED,
    EventSource,
    ReviewEvent,
    event_id,
    labels_of,
    parts_outside,
    stage_labels,
)
from features.arrays import Array
from features.errors import InputError, warn

if TYPE_CHECKING:
    from cortiscope.predictor.predictor import Predictor

_USUAL_EPOCHS = (30.0, 20.0, 10.0, 5.0, 4.0, 2.0, 1.0)
_DETECTORS_BACKGROUND = "background"


@dataclass(frozen=True, eq=False)
class Proposals:
    """The events of one analysis or file, before any verdict."""

    id: str
    source: EventSource
    events: dict[str, ReviewEvent]
    background: Sequence[Span] = ()
    """Where a predictor judged the signal, and found no episode."""
    digest: str = ""
    """The SHA-256 of the file that they come from."""

    @property
    def is_of_file(self) -> bool:
        return bool(self.digest)

    @cached_property
    def labels(self) -> set[str]:
        return labels_of(self.events.values(), [self.source])


def analysis_proposals(analysis: Analysis) -> Proposals:
    """Sleep stages are listed epoch by epoch, as a scorer corrects them."""
    table, predictor = analysis.events, analysis.predictor
    events = list(map(Event, *(table[key].tolist() for key in ("onset", "duration", "label"))))
    channels = table["channel"].tolist()
    scores = table["score"].to_numpy(float)
    background = _DETECTORS_BACKGROUND if analysis.kind == "detector" else ""
    judged: list[Span] = []
    if analysis.kind == "stages":
        events = [part for event in events for part in _epochs(event, _reach(analysis))]
        channels = [""] * len(events)
        scores = _stage_probabilities(analysis, events)
    elif predictor and predictor.has_background:
        background, judged = _predicted_background(analysis, predictor, events)
    source = EventSource(analysis.source, tuple(analysis.classes), background, analysis.window)
    rounded = [score if math.isfinite(score) else None for score in scores.round(4).tolist()]
    return Proposals(analysis.id, source, _by_id(source, events, channels, rounded), judged)


def _reach(analysis: Analysis) -> float:
    """Return the seconds that one window's answer stands for, which last until the next one."""
    return max(analysis.window, analysis.predictor.pipeline.hop if analysis.predictor else 0.0)


def _stage_probabilities(analysis: Analysis, epochs: Sequence[Event]) -> Array:
    """Return the probability of each epoch's stage, in the last window to begin by its middle."""
    windows = analysis.windows
    assert windows is not None
    middles = [onset + duration / 2 for onset, duration, _ in epochs]
    rows = (np.searchsorted(windows["onset"], middles, "right") - 1).clip(0)
    of_class = {name: windows[f"p_{name}"].to_numpy(float) for name in analysis.classes}
    return np.array([of_class[epoch.label][row] for epoch, row in zip(epochs, rows, strict=True)])


def _predicted_background(
    analysis: Analysis, predictor: "Predictor", episodes: Sequence[Event]
) -> tuple[str, list[Span]]:
    """Return the class of the background, and the usable time in which no episode was found."""
    from features.quality import is_usable  # The first traces do not wait for numba.

    episodic = predictor.episode_decision.labels
    others = [name for label, name in enumerate(predictor.classes) if label not in episodic]
    background = max(others, key=lambda name: predictor.card.windows.get(name, 0))
    if analysis.held_out or (windows := analysis.windows) is None:
        return background, []
    # The time of a class that is neither an episode nor the background is left out.
    is_other = windows["prediction"].isin(set(others) - {background})
    onsets = windows.loc[is_usable(windows["quality"]) & ~is_other, "onset"].tolist()
    reach = _reach(analysis) + 1e-6
    usable = union((onset, onset + reach) for onset in onsets)
    found = union((onset, onset + duration) for onset, duration, _ in episodes)
    return background, [part for span in usable for part in uncovered(span, found)]


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A long file makes millions of objects, which the collector would scan again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_garbage_collection()
def file_proposals(path: Path, recording: Recording, answers: EventAnswers) -> Proposals:
    """Read any file of events that a manifest takes."""
    name = path.name
    options = {key: value for key, value in answers._asdict().items() if value is not None}
    if "stage_seconds" in options:
        options["epoch"] = options.pop("stage_seconds")
    with asking_about_events(path):
        pairs = read_channel_events(path, recording, default_label="event", **options)
    pairs = [(event, channel) for event, channel in pairs if event.label]
    inside = [pair for pair in pairs if -pair[0].duration <= pair[0].onset < recording.duration]
    if not inside:
        raise InputError(
            f"{name} has no event within the {recording.duration:g} s of {recording.name}. Give "
            "this recording's events."
        )
    if outside := len(pairs) - len(inside):
        warn(f"{name}: {counted(outside, 'event')} outside {recording.name}, left out.")
    stages = stage_labels({event.label for event, _ in inside})
    lengths = [event.duration for event, _ in inside if event.label in stages]
    epoch = answers.stage_seconds or _epoch_of(lengths)
    events, channels = [], []
    for event, channel in inside:
        parts = _epochs(event, epoch, recording.duration) if event.label in stages else [event]
        events += parts
        channels += [channel] * len(parts)
    source = EventSource(name)
    by_id = _by_id(source, events, channels, [None] * len(events))
    digest = file_checksum(path)
    return Proposals(f"{name} {digest[:12]} {options}", source, by_id, digest=digest)


def listed_events(
    saved: Mapping[str, ReviewEvent], proposals: Iterable[Proposals], stages: set[str]
) -> dict[str, ReviewEvent]:
    """Return the saved events, and the proposed ones that those do not settle.

    A proposal is settled by its own verdict, by a saved event that says the same (as when an
    export is opened as a file of events), or, if it is a stage, by any reviewed stage at its time.
    """
    events: dict[str, ReviewEvent] = {}
    for each in proposals:
        events |= each.events
    if stages:
        scored = union(event.span for event in saved.values() if event.label in stages)
        for event in [event for event in events.values() if event.label in stages]:
            if event.id not in saved and (parts := parts_outside(event, scored)) != [event]:
                del events[event.id]
                events |= {part.id: part for part in parts}
    for event in saved.values():
        if event.found != (event.onset, event.duration, event.label):
            events.pop(event.content_id, None)
    return events | dict(saved)


def _by_id(
    source: EventSource,
    events: Iterable[Event],
    channels: Iterable[str],
    scores: Iterable[float | None],
) -> dict[str, ReviewEvent]:
    by_id = {}
    for (onset, duration, label), channel, score in zip(events, channels, scores, strict=True):
        fields = round(onset, 6), round(duration, 6), label, channel
        key = event_id(*fields)
        by_id[key] = ReviewEvent(key, *fields, UNREVIEWED, source.name, score)
    return by_id


def _epochs(stage: Event, epoch: float, stop: float = np.inf) -> list[Event]:
    """Cut a run of one stage into epochs, the last of which takes what remains."""
    end = min(stage.onset + stage.duration, stop)
    count = max(round((end - stage.onset) / epoch), 1)
    first = min(max(int(-stage.onset // epoch), 0), count - 1)
    edges = [*(stage.onset + number * epoch for number in range(first, count)), end]
    return [Event(start, later - start, stage.label) for start, later in pairwise(edges)]


def _epoch_of(durations: Sequence[float]) -> float:
    """Return the longest usual epoch of which nearly all the durations are multiples."""
    for epoch in _USUAL_EPOCHS if durations else ():
        counts = np.divide(durations, epoch)
        if np.mean(np.abs(counts - counts.round()) < 1e-3) >= 0.8:
            return epoch
    return _USUAL_EPOCHS[0]
