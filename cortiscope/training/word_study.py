"""A study of spoken words: its faults, and its windows at the marks and at every hop.

Format: Study of words
----------------------
In the manifest, `events` marks each word from its onset to its end, and `audio` is a sound file,
such as WAV or FLAC, that starts with the recording.

- Each word needs at least as many repetitions as there are folds. A word with no duration is taken
  to last 0.5 s.
- The time between words is the class `silence`, and events of that name (or `$SILENCE`) count as
  pauses. If that is one of your words, give `words.silence` another name.
- Audio may have any sample format, and any rate from 4 kHz. Its channels are averaged, unless they
  cancel, and it is brought to 16 kHz or the study's lowest rate of audio.
- Audio is refused if it ends early by over a tenth of the row and 2 s, if it is hardly louder
  during the events, or if its words lie over 0.6 s from them. Drift between the two clocks is not
  corrected.
"""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from cortiscope.io.recording import Event
from cortiscope.io.wording import counted, listed
from cortiscope.studies.cohort import Cohort, cut
from cortiscope.studies.repairs import RepairChoice
from cortiscope.studies.study import Row, Study
from cortiscope.training.word_audio import check_timing, sound_of
from decoders.continuous_speech import ContinuousSpeech
from decoders.decisions import Spotter
from decoders.preprocessing import Pipeline, Sampling
from decoders.windows import SlidingWindows
from features.arrays import Array, evenly
from features.errors import InputError, warn
from features.speech.representations import FRAME_SECONDS

# A sliding window shows a word if it begins within the first of these from that word's own window,
# and no word if it begins further than the second from every such window.
_ALIGNED_SECONDS = 0.085
_BETWEEN_SECONDS = 0.11
_DEFAULT_WORD_SECONDS = 0.5
_MIN_PAUSE_SECONDS = 0.3
_USUAL_PAUSES = 12
_MIN_PAUSES = 4
_SAME_ONSET_SECONDS = 0.02


@dataclass(frozen=True, eq=False)
class Utterances:
    cohort: Cohort
    """The words and the pauses. Its table also has each word's row in `spoken`."""
    sliding: pd.DataFrame
    """For each sliding window: its `path`, `subject`, `onset` and `segment`."""
    spoken: pd.DataFrame
    """Every marked word, with a usable window or not: `segment`, `onset`, `duration`, `label`."""

    @property
    def speech(self) -> ContinuousSpeech:
        assert self.cohort.examples.speech is not None
        return self.cohort.examples.speech

    @property
    def windows(self) -> SlidingWindows:
        return self.cohort.examples.speech_windows

    @property
    def places(self) -> Array:
        """The second of the cohort's signal at which each spoken word begins."""
        sfreq = self.cohort.examples.sampling.sfreq
        shifts = np.array([part.first / sfreq - part.onset for part in self.cohort.segments])
        return np.asarray(self.spoken["onset"] + shifts[self.spoken["segment"]])

    def subset(self, index: Array) -> "Utterances":
        """Keep the examples at the sorted `index`, which make up whole segments."""
        cohort = self.cohort.subset(index)
        kept = self.spoken["segment"].isin(cohort.table["segment"]).to_numpy()
        table = cohort.table.assign(spoken=(np.cumsum(kept) - 1)[cohort.table["spoken"]])
        sliding = self.sliding[np.isin(self.speech.nearest_example, index)]
        frames = (frame.reset_index(drop=True) for frame in (sliding, self.spoken[kept]))
        return Utterances(replace(cohort, table=table), *frames)

    def speaking(self, times: Array) -> Array:
        """Mark the seconds of the cohort's signal that lie within a word."""
        ends = np.sort(self.places + ends_of(self.spoken) - self.spoken["onset"].to_numpy())
        return np.asarray(
            np.searchsorted(self.places, times, "right") > np.searchsorted(ends, times)
        )

    @property
    def words(self) -> Array:
        """The indices of the examples that are no pauses."""
        return np.flatnonzero(self.cohort.examples.labels != self.speech.silence)


def word_faults(study: Study) -> Iterator[str]:
    for row in study.rows:
        if "label" in row.columns and row.events and row.events[0].duration > 10:
            yield (
                f"{row.place}: Its label would make all {row.stop - row.start:g} s one word. Give "
                "events, with the onset of each word."
            )
        if twice := [
            (a, b)
            for a, b in pairwise(sorted(row.events))
            if b.onset - a.onset < _SAME_ONSET_SECONDS
        ]:
            a, b = twice[0]
            yield (
                f"{row.place}: Two words begin at {a.onset:g} s, {a.label!r} and {b.label!r} "
                f"({counted(len(twice), 'such pair')}). Keep one event for each spoken word."
            )
        if (audio := row.audio) is None:
            continue
        lengths = (
            f"The audio {audio.name} lasts {audio.duration:.1f} s, and {row.path} "
            f"{row.recording.duration:.1f} s"
        )
        if row.stop - audio.duration > max(0.1 * (row.stop - row.start), 2):
            yield (
                f"{row.place}: {lengths}, so the audio is much shorter. Check that the two belong "
                f"together and that the rate is right. If so, give a stop of {audio.duration:.1f}."
            )
        elif audio.duration - row.recording.duration > 1 or row.stop - audio.duration > 1:
            warn(f"{lengths}. They are taken to start together.", gravity="minor")


def too_few_repetitions(study: Study, folds: int) -> Iterator[str]:
    counts = Counter(event.label for row in study.rows for event in row.events)
    if not counts and study.rows:
        yield "The events mark only pauses. Add the words."
    rare = [f"{word!r} ({counted(n, 'time')})" for word, n in sorted(counts.items()) if n < folds]
    if rare and not study.faults:
        yield (
            f"Too few repetitions for {folds} folds: {listed(rare)}. Record more, take these words "
            "out of the events, or lower split.folds."
        )


def without_pauses(study: Study, silence: str) -> Study:
    """Drop the events that only name a pause, such as `silence` or `$SILENCE`."""

    def bare(label: str) -> str:
        return label.casefold().strip("$<>[]()_*#") or label

    def spoken(row: Row) -> list[Event]:
        return [event for event in row.events if bare(event.label) != bare(silence)]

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
    words: Sequence[str],
    spotter: Spotter,
    sound_rate: float | None,
    baseline: Sampling | None = None,
    groups: dict[str, str] | None = None,
    repair: RepairChoice = "assumed",
) -> Utterances:
    """With no `sound_rate`, no audio is read."""
    silence, lead = spotter.silence, spotter.lead
    rows = [replace(row, events=_marks(row, pipeline, silence, lead)) for row in study.rows]
    marks = replace(study, rows=rows)
    classes = (*words, silence)
    whole = cut(
        marks,
        pipeline,
        classes,
        False,
        groups,
        slide_within_rows=True,
        baseline=baseline,
        repair=repair,
    )
    table, labels = whole.table, whole.examples.labels

    at_words, at_pauses = np.flatnonzero(labels < len(words)), np.flatnonzero(labels == len(words))
    if not len(at_words):
        raise InputError(
            f"{study.name} gives no usable window of a word. Each needs usable signal from "
            f"{lead:g} s before its onset, for {pipeline.window:g} s. Check the events, or change "
            "words.lead and data.window."
        )
    segments = table["segment"].to_numpy()
    at_pauses = _select_pauses(study, at_words, at_pauses, segments, len(words))
    kept = np.sort(np.r_[at_words, at_pauses])
    marked = table.iloc[kept].reset_index(drop=True)
    # One with no example in its own segment would go into a fold with another recording.
    sliding = _sliding_windows(study, whole, pipeline.window)
    sliding = sliding[sliding["segment"].isin(segments[kept])].reset_index(drop=True)
    due = sum(mark.label != silence for row in rows for mark in row.events)
    if due > len(at_words):
        warn(
            f"{due - len(at_words)} of {due} words lie in poor signal. They are left out at the "
            "marks, and count as missed on the sliding window."
        )
    spoken = _spoken(study, whole, pipeline)

    # Segments lie far apart on this clock, so that the nearest of anything is in the same one.
    span = 2 * table["onset"].max() + 100

    def clock(frame: pd.DataFrame) -> Array:
        return np.asarray(frame["segment"] * span + frame["onset"])

    nearest_example, offset = _nearest(clock(marked), clock(sliding))
    speech = ContinuousSpeech(
        index=sliding["index"].to_numpy(),
        nearest_example=nearest_example,
        aligned=offset <= _ALIGNED_SECONDS,
        between=_nearest(clock(spoken) - lead, clock(sliding))[1] > _BETWEEN_SECONDS,
        silence=len(words) if len(at_pauses) else None,
        sound=sound_of(study, whole, pipeline, sound_rate) if sound_rate else None,
    )
    examples = whole.examples.subset(kept)
    start, stop = examples.metadata.start.copy(), examples.metadata.stop.copy()
    # An example spans all its sliding windows, so that folds are purged of any overlap with them.
    np.minimum.at(
        start, nearest_example, sliding["onset"].to_numpy() - pipeline.reach - FRAME_SECONDS
    )
    np.maximum.at(
        stop, nearest_example, sliding["onset"].to_numpy() + pipeline.window + FRAME_SECONDS
    )
    metadata = replace(
        examples.metadata, start=start, stop=stop, segment=marked["segment"].to_numpy()
    )
    classes = classes if len(at_pauses) else tuple(words)
    windows = examples.windows.caching()
    examples = replace(examples, windows=windows, classes=classes, metadata=metadata, speech=speech)

    marked = marked.assign(spoken=_nearest(clock(spoken) - lead, clock(marked))[0])
    fingerprint = whole.fingerprint
    if speech.sound is not None:
        fingerprint = hashlib.sha256(fingerprint.encode() + speech.sound.samples.data).hexdigest()
    cohort = replace(whole.subset(kept), examples=examples, table=marked, fingerprint=fingerprint)
    utterances = Utterances(cohort, sliding[["path", "subject", "onset", "segment"]], spoken)
    if speech.sound is not None:
        check_timing(study, cohort, utterances.speaking, speech.sound)
    return utterances


def ends_of(events: pd.DataFrame) -> Array:
    return np.asarray(events["onset"] + events["duration"].replace(0.0, _DEFAULT_WORD_SECONDS))


def _select_pauses(
    study: Study, at_words: Array, at_pauses: Array, segments: Array, words: int
) -> Array:
    """Give silence about as many examples as a word, as in Ossadtchi's dissertation (2022).

    A segment without words keeps one pause, to which its sliding windows can belong.
    """
    wordless = at_pauses[~np.isin(segments[at_pauses], segments[at_words])]
    at_pauses = np.union1d(
        at_pauses[evenly(len(at_pauses), max(len(at_words) // words, _USUAL_PAUSES))],
        wordless[np.unique(segments[wordless], return_index=True)[1]],
    )
    if len(at_pauses) >= _MIN_PAUSES:
        return at_pauses
    warn(
        f"{study.name} has hardly any pause between its words, so silence is not a class. Let "
        "each event's duration cover only the spoken word."
    )
    return at_pauses[:0]


def _marks(row: Row, pipeline: Pipeline, silence: str, lead: float) -> list[Event]:
    """Return the instants at which the windows of the words and the pauses begin."""
    window = pipeline.window
    words = sorted(row.events)
    marks = [Event(word.onset - lead, 0.0, word.label) for word in words]
    ends = np.maximum.accumulate(
        [row.start, *(word.onset + (word.duration or _DEFAULT_WORD_SECONDS) for word in words)]
    )
    for begin, end in zip(ends, [*(word.onset for word in words), row.stop], strict=True):
        if end - begin >= _MIN_PAUSE_SECONDS:
            count = max(int((end - begin) / window), 1)
            first = (begin + end - count * window) / 2
            marks += [Event(first + window * place, 0.0, silence) for place in range(count)]
    derived = row.recording.derived(pipeline.channels, missing_ok=True)
    parts = [(part.onset, derived.end_of(part)) for part in derived.between(row.start, row.stop)]
    fits = [any(begin <= mark.onset <= end - window for begin, end in parts) for mark in marks]
    if lost := [word for word, fit in zip(words, fits, strict=False) if not fit]:
        named = listed((f"{word.label!r} at {word.onset:g} s" for word in lost), 4)
        warn(
            f"{row.path}: {counted(len(lost), 'word')} left out, as the window would reach outside "
            f"the recording or into a gap: {named}.",
            gravity="minor",
        )
    return [mark for mark, fit in zip(marks, fits, strict=True) if fit]


def _spoken(study: Study, cohort: Cohort, pipeline: Pipeline) -> pd.DataFrame:
    records = [
        (number, *event)
        for number, (row, onset, first, stop) in enumerate(cohort.segments)
        for event in sorted(study.rows[row].events)
        if onset <= event.onset < onset + (stop - first) / pipeline.sfreq
    ]
    return pd.DataFrame(records, columns=["segment", "onset", "duration", "label"])


def _sliding_windows(study: Study, cohort: Cohort, window: float) -> pd.DataFrame:
    """Return the grid's usable sliding windows, each with its `index` there, in signal order."""
    grid = cohort.examples.grid
    assert grid is not None
    index = np.flatnonzero(grid.sliding & grid.usable)
    index = index[np.argsort(grid.windows.starts[index], kind="stable")]
    firsts = [segment.first for segment in cohort.segments]
    segments = np.searchsorted(firsts, grid.windows.starts[index], "right") - 1
    rows = [study.rows[segment.row] for segment in cohort.segments]
    origins = pd.DataFrame([(row.path, row.subject) for row in rows], columns=["path", "subject"])
    onsets = np.round(grid.metadata.stop[index] - window, 6)
    return origins.iloc[segments].assign(onset=onsets, segment=segments, index=index)


def _nearest(known: Array, times: Array) -> tuple[Array, Array]:
    """Return the index of the nearest of the ascending `known`, and the distance to it."""
    index = np.searchsorted((known[1:] + known[:-1]) / 2, times)
    return index, np.abs(known[index] - times)
