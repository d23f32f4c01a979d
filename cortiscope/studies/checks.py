"""What can be wrong with a study as a whole. Each check yields its faults."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from cortiscope.io.channels import MissingChannelError, electrode
from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.studies.study import Row, Study
from cortiscope.studies.windower import Montage
from decoders.preprocessing import Pipeline
from features.errors import InputError, warn


def too_few_classes(study: Study) -> Iterator[str]:
    labels = {event.label for row in study.rows for event in row.events} | study.unread_labels
    if len(labels) == 1 and "" not in labels:
        yield f"There is only one class, {labels.pop()!r}. Add recordings of another."


def unknown_classes(study: Study, classes: Sequence[str]) -> Iterator[str]:
    for row in study.rows:
        if unknown := sorted({event.label for event in row.events} - set(classes)):
            yield (
                f"{row.place}: The predictor does not know the label {listed(map(repr, unknown))}. "
                f"Its classes are: {listed(classes)}."
            )


def unlike_targets(study: Study, units: dict[str, str]) -> Iterator[str]:
    """`units` holds that of each target that is expected."""
    for row in study.rows:
        targets = [row.recording.channels[index] for index in row.targets_as(list(units))]
        names = listed(target.name for target in targets)
        keys, wanted = [electrode(target.name) for target in targets], list(map(electrode, units))
        moved = any(other != key in wanted for key, other in zip(keys, wanted, strict=False))
        if len(targets) != len(units) or moved:
            yield (
                f"{row.place}: The target is {names}, where {listed(units)} is expected. "
                "Give every row the same variables."
            )
        elif [target.unit for target in targets] != list(units.values()):
            actual = listed(target.unit or "no unit" for target in targets)
            expected = listed(unit or "no unit" for unit in units.values())
            yield (
                f"{row.place}: The target {names} is in {actual}, where {expected} "
                "is expected. Export the recordings alike."
            )
        elif keys != wanted:
            warn(f"The target {names} is taken for {listed(units)}, though the names differ.")


def targets_as_inputs(study: Study, pipeline: Pipeline) -> Iterator[str]:
    for row in study.rows:
        picks = row.recording.derivation([*pipeline.channels, *pipeline.reference]).picks
        if both := [row.recording.channel_names[i] for i in row.targets if i in picks]:
            yield (
                f"{row.place}: The target {listed(both)} is also an input, so the model would only "
                "copy it. Take it out of data.channels and data.reference, or correct the target."
            )


def too_short(study: Study, window: float) -> Iterator[str]:
    for row in study.rows:
        # An event with no duration marks where one window begins.
        spans = [(e.onset, e.onset + e.duration if e.duration else row.stop) for e in row.events]
        parts = (part for span in spans for part in row.recording.between(*span))
        longest = max((part.stop - part.first for part in parts), default=0)
        if longest < round(window * row.recording.sfreq):
            kind = "labelled" if row.events[0].label or row.targets else "unbroken"
            yield (
                f"{row.place}: The longest {kind} stretch of {row.path} lasts "
                f"{longest / row.recording.sfreq:g} s, which is shorter than a window of "
                f"{window:g} s. Remove the row, or train with a shorter data.window."
            )


def contradictory_events(study: Study, window: float) -> Iterator[str]:
    for row in study.rows:
        ends: dict[str, float] = {}
        for onset, duration, label in sorted(row.events):
            others = [name for name, end in ends.items() if name != label and end - onset >= window]
            if others and duration >= window:
                yield (
                    f"{row.place}: From {onset:g} s on, the events give whole windows two labels, "
                    f"{others[0]!r} and {label!r}. Keep one state at a time."
                )
                break
            ends[label] = max(ends.get(label, onset), onset + duration)


def unusable_channels(study: Study, check: Pipeline | Sequence[str]) -> Iterator[str]:
    """Try a pipeline, or just some channel names, on every recording."""
    for row in {row.recording: row for row in study.rows}.values():
        try:
            if isinstance(check, Pipeline):
                Montage(check, row.recording)
            else:
                row.recording.derivation(check)
        except MissingChannelError as error:
            yield f"{row.place}: " + error.explained(rename="data.rename={{OLD:{}}}")
        except InputError as error:
            yield f"{row.place}: {error}"


def reused_signal(study: Study, digests: dict[Recording, str]) -> Iterator[str]:
    """Find the same seconds under two subjects or two labels, even in a copy of the file."""
    by_content: dict[str, list[Row]] = defaultdict(list)
    for row in sorted(study.rows, key=lambda row: row.start):
        earlier = by_content[digests[row.recording]]
        earlier[:] = [other for other in earlier if other.stop > row.start + 1e-6]
        for other in earlier:
            if how := _conflict(other, row):
                yield (
                    f"{other.place} and {row.place} give the same signal "
                    f"({listed(dict.fromkeys([other.path, row.path]))}) {how}. "
                    "Remove one, or part them with start and stop."
                )
                break
        earlier.append(row)


def _conflict(a: Row, b: Row) -> str | None:
    if a.subject != b.subject:
        return "to two subjects"
    if a.events == b.events:
        return "twice"
    if len(a.events) == len(b.events) == 1 and a.events[0].label != b.events[0].label:
        return "two labels"
    return None
