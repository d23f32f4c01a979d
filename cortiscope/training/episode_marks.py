"""Which of a study's classes come as episodes, and where each recording has them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cortiscope.io.hypnograms import class_stages
from cortiscope.studies.study import Row
from decoders.statistics.event_scores import MERGED_WITHIN
from features.arrays import Array
from features.errors import InputError
from features.spans import merged

_MEETING_GAP = 0.05
"""The most seconds between two marks that still meet. Files round their times."""
_LEAST_LABELLED_SHARE = 0.8
_MAX_EPISODE_SHARE = 0.25
_LEAST_SECONDS = 5.0


class MarkedRecording(NamedTuple):
    """The rows of one recording, subject and session."""

    path: str
    subject: str
    rows: list[int]
    """Their numbers in the study."""
    spans: Array
    """(spans, 2): the starts and ends of the time that they cover, less the recording's gaps."""
    marks: dict[str, Array]
    """For each class that it has, the (events, 2) onsets and ends. Marks that meet are joined."""

    @property
    def seconds(self) -> float:
        return float(np.diff(self.spans).sum())

    def of_class(self, name: str) -> Array:
        return self.marks.get(name, np.empty((0, 2)))


def marked_recordings(rows: Sequence[Row], window: float) -> list[MarkedRecording]:
    """A mark with no duration lasts one `window`, as it does in training."""
    numbers = defaultdict(list)
    for number, row in enumerate(rows):
        numbers[row.recording, row.subject, row.session].append(number)
    return [_marked([rows[n] for n in group], group, window) for group in numbers.values()]


def episodic_classes(
    recordings: Sequence[MarkedRecording], asked: bool | None, positive: str | None = None
) -> list[str]:
    """Return the classes that are to be scored event by event. `asked` is the key `episodes`.

    The background is the class with the most time. Unless `asked`, another comes as episodes only
    where the rules of SzCORE make sense: nearly all the time is labelled, the class is rare, it is
    no sleep stage, and its marks interrupt the background, last some seconds and lie minutes apart.
    """
    seconds = Counter[str]()
    for recording in recordings:
        seconds.update({name: np.diff(marks).sum() for name, marks in recording.marks.items()})
    if asked is False or len(seconds) < 2:
        return []
    background = next(name for name, _ in seconds.most_common() if name != positive)
    others = sorted(seconds.keys() - {background})
    if asked:
        if not any(
            _enclosed(each, name, background).any() for each in recordings for name in others
        ):
            raise InputError(
                f"episodes=true needs events that interrupt a background, but none lies within "
                f"{background!r}. Give each recording its events and data.unmarked, or "
                "leave episodes out."
            )
        return others
    total = sum(recording.seconds for recording in recordings)
    if sum(seconds.values()) < _LEAST_LABELLED_SHARE * total or class_stages(seconds):
        return []

    def comes_as_episodes(name: str) -> bool:
        marks = [recording.of_class(name) for recording in recordings]
        durations = np.diff(np.vstack(marks))
        enclosed = sum(_enclosed(recording, name, background).sum() for recording in recordings)
        apart = sum(len(merged(events, MERGED_WITHIN)) for events in marks)
        return bool(
            seconds[name] <= _MAX_EPISODE_SHARE * total <= seconds[background] / 2
            and np.median(durations) >= _LEAST_SECONDS
            and 2 * min(enclosed, apart) >= len(durations)
        )

    return [*filter(comes_as_episodes, others)]


def _marked(rows: Sequence[Row], numbers: list[int], window: float) -> MarkedRecording:
    marks = defaultdict(list)
    recording = rows[0].recording
    for onset, duration, label in (event for row in rows for event in row.events):
        marks[label].append((onset, onset + (duration or window)))
    segments = (segment for row in rows for segment in recording.between(row.start, row.stop))
    spans = merged([(part.onset, recording.end_of(part)) for part in segments], _MEETING_GAP)
    joined = {label: merged(events, _MEETING_GAP) for label, events in marks.items()}
    return MarkedRecording(rows[0].path, rows[0].subject, numbers, spans, joined)


def _enclosed(recording: MarkedRecording, name: str, background: str) -> Array:
    """Mark the events of a class that have background both before and after them."""
    (onsets, ends) = recording.of_class(name).T
    around = recording.of_class(background)
    return np.asarray((onsets > around.min(initial=np.inf)) & (ends < around.max(initial=-np.inf)))
