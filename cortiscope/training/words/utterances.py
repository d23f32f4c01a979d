"""A study of spoken words: a window at each word and at some pauses, and one at every hop."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cortiscope.io.recording import Event, Recording
from cortiscope.io.wording import counted, listed
from cortiscope.studies.cohort import Cohort, cut
from cortiscope.studies.study import Row, Study
from cortiscope.training.words.sounds import check_timing, sound_of
from decoders.course import Course
from decoders.decisions import Spotter
from decoders.preprocessing import Pipeline
from decoders.windows import SlidingWindows
from features.arrays import Array, evenly
from features.errors import InputError, warn
from features.speech.representations import FRAME_SECONDS

SOUND_RATE = 16000.0
# Seconds off a word's own window, within which another shows that word, and beyond which none.
_ALIGNED, _BETWEEN = 0.085, 0.11
_UNKNOWN_DURATION, _SHORTEST_PAUSE = 0.5, 0.3
_USUAL_PAUSES, _FEWEST_PAUSES = 12, 4


@dataclass(frozen=True, eq=False)
class Utterances:
    cohort: Cohort
    """The words and the pauses. Its table also has each word's row in `spoken`."""
    sliding: pd.DataFrame
    """For each window of the course: its `path`, `subject`, `onset` and `passage`."""
    spoken: pd.DataFrame
    """Every marked word, with a usable window or not: `passage`, `onset`, `duration`, `label`."""

    @property
    def course(self) -> Course:
        assert self.cohort.examples.course is not None
        return self.cohort.examples.course

    @property
    def windows(self) -> SlidingWindows:
        return self.cohort.examples.course_windows

    @property
    def places(self) -> Array:
        """The second of the cohort's signal at which each spoken word begins."""
        sfreq = self.cohort.examples.sampling.sfreq
        shifts = np.array([own.first / sfreq - own.onset for own in self.cohort.passages])
        return np.asarray(self.spoken["onset"] + shifts[self.spoken["passage"]])

    def speaking(self, times: Array) -> Array:
        """Mark the seconds of the cohort's signal that lie within a word."""
        ends = np.sort(self.places + ends_of(self.spoken) - self.spoken["onset"].to_numpy())
        return np.asarray(
            np.searchsorted(self.places, times, "right") > np.searchsorted(ends, times)
        )

    @property
    def words(self) -> Array:
        """The indices of the examples that are no pauses."""
        return np.flatnonzero(self.cohort.examples.labels != self.course.silence)


def without_pauses(study: Study, silence: str) -> Study:
    """Drop the events that only name a pause, such as `silence` or `$SILENCE`."""

    def bare(label: str) -> str:
        return label.casefold().strip("$<>[]()_*#") or label

    def spoken(row: Row) -> list[Event]:
        return [own for own in row.events if bare(own.label) != bare(silence)]

    rows = [replace(row, events=spoken(row)) for row in study.rows]
    if count := sum(len(a.events) - len(b.events) for a, b in zip(study.rows, rows, strict=True)):
        warn(
            f"{counted(count, 'event')} named like {silence!r} taken for pauses. If that is a "
            "spoken word, give words.silence another name."
        )
    return replace(study, rows=rows)


def cut_words(
    study: Study,
    pipeline: Pipeline,
    digests: dict[Recording, str],
    words: Sequence[str],
    spotter: Spotter,
    sound_rate: float | None,
    groups: dict[str, str] | None = None,
) -> Utterances:
    """With no `sound_rate`, no audio is read."""
    silence, lead = spotter.silence, spotter.lead
    rows = [replace(row, events=_marks(row, pipeline, silence, lead)) for row in study.rows]
    marks, classes = replace(study, rows=rows), (*words, silence)
    whole = cut(marks, pipeline, digests, classes, False, groups, slide_within_rows=True)
    table, labels = whole.table, whole.examples.labels

    said, paused = np.flatnonzero(labels < len(words)), np.flatnonzero(labels == len(words))
    if not len(said):
        raise InputError(
            f"{study.name} gives no usable window of a word. Each needs sound signal from "
            f"{lead:g} s before its onset, for {pipeline.window:g} s. Check the events, or change "
            "words.lead and data.window."
        )
    passages = table["passage"].to_numpy()
    paused = _some_pauses(study, said, paused, passages, len(words))
    kept = np.sort(np.r_[said, paused])
    marked = table.iloc[kept].reset_index(drop=True)
    # One with no example in its own passage would go into a fold with another recording.
    sliding = _sliding_windows(study, whole, pipeline.window)
    sliding = sliding[sliding["passage"].isin(passages[kept])].reset_index(drop=True)
    due = sum(mark.label != silence for row in rows for mark in row.events)
    if due > len(said):
        warn(
            f"{due - len(said)} of {due} words lie in poor signal. They are left out at the marks, "
            "and count as missed on the sliding window."
        )
    spoken = _spoken(study, whole, pipeline)

    # Passages lie far apart on this clock, so that the nearest of anything is in the same one.
    span = 2 * table["onset"].max() + 100

    def clock(own: pd.DataFrame) -> Array:
        return np.asarray(own["passage"] * span + own["onset"])

    owner, offset = _nearest(clock(marked), clock(sliding))
    course = Course(
        index=sliding["index"].to_numpy(),
        owner=owner,
        aligned=offset <= _ALIGNED,
        between=_nearest(clock(spoken) - lead, clock(sliding))[1] > _BETWEEN,
        silence=len(words) if len(paused) else None,
        sound=sound_of(study, whole, pipeline, sound_rate) if sound_rate else None,
    )
    examples = whole.examples.subset(kept)
    start, stop = examples.layout.start.copy(), examples.layout.stop.copy()
    # An example stands for all that it owns, so that folds are purged of any overlap with that.
    np.minimum.at(start, owner, sliding["onset"].to_numpy() - pipeline.reach - FRAME_SECONDS)
    np.maximum.at(stop, owner, sliding["onset"].to_numpy() + pipeline.window + FRAME_SECONDS)
    layout = replace(examples.layout, start=start, stop=stop, passage=marked["passage"].to_numpy())
    classes = classes if len(paused) else tuple(words)
    windows = examples.windows.caching()
    examples = replace(examples, windows=windows, classes=classes, layout=layout, course=course)

    marked = marked.assign(spoken=_nearest(clock(spoken) - lead, clock(marked))[0])
    fingerprint = whole.fingerprint
    if course.sound is not None:
        fingerprint = hashlib.sha256(fingerprint.encode() + course.sound.samples.data).hexdigest()
    cohort = replace(whole, examples=examples, table=marked, fingerprint=fingerprint)
    found = Utterances(cohort, sliding[["path", "subject", "onset", "passage"]], spoken)
    if course.sound is not None:
        check_timing(study, cohort, course.sound, found.speaking)
    return found


def ends_of(events: pd.DataFrame) -> Array:
    return np.asarray(events["onset"] + events["duration"].replace(0.0, _UNKNOWN_DURATION))


def _some_pauses(study: Study, said: Array, paused: Array, passages: Array, words: int) -> Array:
    """Give silence about as many examples as a word, as the dissertation does.

    A passage without words keeps one pause, to which its sliding windows can belong.
    """
    wordless = paused[~np.isin(passages[paused], passages[said])]
    paused = np.union1d(
        paused[evenly(len(paused), max(len(said) // words, _USUAL_PAUSES))],
        wordless[np.unique(passages[wordless], return_index=True)[1]],
    )
    if len(paused) >= _FEWEST_PAUSES:
        return paused
    warn(
        f"{study.name} has hardly any pause between its words, so silence is no class. Let "
        "each event's duration cover only the spoken word."
    )
    return paused[:0]


def _marks(row: Row, pipeline: Pipeline, silence: str, lead: float) -> list[Event]:
    """Return the instants at which the words' and pauses' windows begin."""
    window, words = pipeline.window, sorted(row.events)
    marks = [Event(own.onset - lead, 0.0, own.label) for own in words]
    ends = np.maximum.accumulate(
        [row.start, *(own.onset + (own.duration or _UNKNOWN_DURATION) for own in words)]
    )
    for begin, end in zip(ends, [*(own.onset for own in words), row.stop], strict=True):
        if end - begin >= _SHORTEST_PAUSE:
            count = max(int((end - begin) / window), 1)
            first = (begin + end - count * window) / 2
            marks += [Event(first + window * own, 0.0, silence) for own in range(count)]
    derived = row.recording.derived(pipeline.channels)
    parts = [(own.onset, derived.end_of(own)) for own in derived.between(row.start, row.stop)]
    fits = [any(a <= own.onset <= b - window for a, b in parts) for own in marks]
    if lost := [own for own, fit in zip(words, fits, strict=False) if not fit]:
        named = listed((f"{own.label!r} at {own.onset:g} s" for own in lost), 4)
        warn(
            f"{row.path}: {counted(len(lost), 'word')} left out, as the window would reach outside "
            f"the recording or into a gap: {named}."
        )
    return [mark for mark, fit in zip(marks, fits, strict=True) if fit]


def _spoken(study: Study, cohort: Cohort, pipeline: Pipeline) -> pd.DataFrame:
    records = [
        (number, *event)
        for number, (row, onset, first, stop) in enumerate(cohort.passages)
        for event in sorted(study.rows[row].events)
        if onset <= event.onset < onset + (stop - first) / pipeline.sfreq
    ]
    return pd.DataFrame(records, columns=["passage", "onset", "duration", "label"])


def _sliding_windows(study: Study, cohort: Cohort, window: float) -> pd.DataFrame:
    """Return the grid's usable sliding windows, each with its `index` there, in signal order."""
    grid = cohort.examples.grid
    assert grid is not None
    index = np.flatnonzero(grid.sliding & grid.usable)
    index = index[np.argsort(grid.windows.starts[index], kind="stable")]
    firsts = [passage.first for passage in cohort.passages]
    passages = np.searchsorted(firsts, grid.windows.starts[index], "right") - 1
    rows = [study.rows[passage.row] for passage in cohort.passages]
    origins = pd.DataFrame([(row.path, row.subject) for row in rows], columns=["path", "subject"])
    onsets = np.round(grid.layout.stop[index] - window, 6)
    return origins.iloc[passages].assign(onset=onsets, passage=passages, index=index)


def _nearest(known: Array, wanted: Array) -> tuple[Array, Array]:
    """Return the index of the nearest of the ascending `known`, and the distance to it."""
    index = np.searchsorted((known[1:] + known[:-1]) / 2, wanted)
    return index, np.abs(known[index] - wanted)
