"""What can be wrong with a study of words. Each check yields its faults."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from cortiscope.io.wording import counted, listed
from cortiscope.studies.study import Study
from features.errors import warn

_SAME_TIME = 0.02


def faults_of(study: Study) -> Iterator[str]:
    for row in study.rows:
        if "label" in row.columns and row.events and row.events[0].duration > 10:
            yield (
                f"{row.place}: Its label would make all {row.stop - row.start:g} s one word. Give "
                "events, with the onset of each word."
            )
        if twice := [
            (a, b) for a, b in pairwise(sorted(row.events)) if b.onset - a.onset < _SAME_TIME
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
            warn(f"{lengths}. They are taken to start together.")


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
