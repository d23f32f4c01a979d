"""What can be wrong with a study as a whole: its labels, lengths, channels and targets."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from cortiscope.io.channels import MICROVOLT, MissingChannelError, electrode, microvolts_in
from cortiscope.io.recording import Channel
from cortiscope.io.wording import joined, listed
from cortiscope.studies.montage import Montage
from cortiscope.studies.repairs import RepairChoice, chosen_repair
from cortiscope.studies.study import Row, Study
from decoders.preprocessing import Pipeline
from features.errors import InputError, warn


def too_few_classes(study: Study) -> Iterator[str]:
    labels = {event.label for row in study.rows for event in row.events} | study.unread_labels
    if len(labels) == 1 and "" not in labels:
        remedy = "Add recordings of another"
        if study.where:
            remedy += ", or ask for more in data.where"
        elif any("events" in row.columns and not row.states for row in study.rows):
            remedy += ", or name the time between the events, as in data.unmarked=background"
        yield f"There is only one class, {labels.pop()!r}. {remedy}."


def unknown_classes(study: Study, classes: Sequence[str]) -> Iterator[str]:
    for row in study.rows:
        if unknown := sorted({event.label for event in row.events} - set(classes)):
            yield (
                f"{row.place}: The predictor does not know the label "
                f"{joined(map(repr, unknown), 'or', 24)}. Its classes are: {listed(classes)}. "
                "Rename or drop labels with data.mapping."
            )


def unlike_targets(study: Study, units: dict[str, str]) -> Iterator[str]:
    """Yield a fault for each row whose targets differ from `units`, which maps names to units."""
    if column := study.number_column:
        (expected,) = units.values()
        if column.unit and expected and column.unit.casefold() != expected.casefold():
            yield f"The {column.name} is in {column.unit}, where {expected} is needed. Convert it."
        return
    first: list[Channel] = []
    for row in study.rows:
        targets = [row.recording.channels[index] for index in row.targets_as(list(units))]
        first = first or targets
        names = listed(target.name for target in targets)
        keys, wanted = [electrode(target.name) for target in targets], list(map(electrode, units))
        pairs = zip(keys, wanted, strict=False)
        moved = any(key in wanted and key != expected_key for key, expected_key in pairs)
        if len(targets) != len(units) or moved:
            yield (
                f"{row.place}: The target is {names}, where {listed(units)} is expected. "
                "Give every row the same variables."
            )
        elif not all(map(_is_in_unit, targets, units.values(), first)):
            actual = listed(target.known_unit or "no unit" for target in targets)
            expected = listed(unit or "no unit" for unit in units.values())
            yield (
                f"{row.place}: The target {names} is in {actual}, where {expected} "
                "is expected. Export the recordings alike."
            )
        elif keys != wanted:
            warn(f"The target {names} is taken for {listed(units)}, though the names differ.")


def _is_in_unit(target: Channel, unit: str, first: Channel) -> bool:
    """A target that states no unit has the same numbers as if it stated µV.

    That fails if the `first` row's is not read as µV, as when its file is in volts.
    """
    if target.known_unit and not first.unit and not unit:
        return False
    unscaled = target.unit == MICROVOLT and microvolts_in(target.stated_unit or MICROVOLT) == 1
    return unit == target.unit or (unscaled and not unit)


def targets_as_inputs(study: Study, pipeline: Pipeline) -> Iterator[str]:
    for row in study.rows:
        picks = row.recording.derivation(row.recording.derivable(pipeline.recorded)).picks
        if both := [row.recording.channel_names[pick] for pick in row.targets if pick in picks]:
            yield (
                f"{row.place}: The target {listed(both)} is also an input, so the model would only "
                "copy it. Take it out of data.channels and data.reference, or correct the target."
            )


def too_short(study: Study, window: float) -> Iterator[str]:
    for row in study.rows:
        # An event with no duration marks where one window begins.
        spans = [(onset, onset + length if length else row.stop) for onset, length, _ in row.events]
        parts = (part for span in spans for part in row.recording.between(*span))
        longest = max((part.stop - part.first for part in parts), default=0)
        if longest < round(window * row.recording.sfreq):
            has_events = "events" in row.columns and row.events[0].label
            cues = " If the events are cues, give data.trial_seconds." if has_events else ""
            kind = "labelled" if row.events[0].label or row.targets else "unbroken"
            yield (
                f"{row.place}: The longest {kind} stretch of {row.path} lasts "
                f"{longest / row.recording.sfreq:g} s, which is shorter than a window of "
                f"{window:g} s. Remove the row, or train with a shorter data.window.{cues}"
            )


def contradictory_events(study: Study, window: float) -> Iterator[str]:
    for row in study.rows:
        ends: dict[str, float] = {}
        for event in sorted(row.events):
            onset, duration, label = event
            label = row.state_of(event) if row.states else label
            others = [name for name, end in ends.items() if name != label and end - onset >= window]
            if others and duration >= window:
                yield (
                    f"{row.place}: From {onset:g} s on, the events give whole windows two labels, "
                    f"{others[0]!r} and {label!r}. Keep one state at a time."
                )
                break
            ends[label] = max(ends.get(label, onset), onset + duration)


def unusable_channels(
    study: Study, check: Pipeline | Sequence[str], repair: RepairChoice = "assumed"
) -> Iterator[str]:
    """Try a pipeline, or just some channel names, on every recording.

    A pipeline may lack what can be repaired, by a predictor's `repair` or as in training.
    """
    chosen = chosen_repair(repair, check) if isinstance(check, Pipeline) else None
    for row in {row.recording: row for row in study.rows}.values():
        try:
            if isinstance(check, Pipeline):
                Montage(check, row.recording, repair=chosen)
            else:
                row.recording.derivation(check)
        except MissingChannelError as error:
            yield f"{row.place}: " + error.explained(rename="data.rename={{OLD:{}}}")
        except InputError as error:
            yield f"{row.place}: {error}"


def reused_signal(study: Study) -> Iterator[str]:
    """Find the same seconds under two subjects or two labels, even in a copy of the file."""
    by_content: dict[str, list[Row]] = defaultdict(list)
    for row in sorted(study.rows, key=lambda row: row.start):
        overlapping = by_content[row.recording.digest]
        overlapping[:] = [earlier for earlier in overlapping if earlier.stop > row.start + 1e-6]
        for earlier in overlapping:
            if how := _conflict(earlier, row):
                yield (
                    f"{earlier.place} and {row.place} give the same signal "
                    f"({listed(dict.fromkeys([earlier.path, row.path]))}) {how}. Remove one, or "
                    "separate them with the columns start and stop."
                )
                break
        overlapping.append(row)


def _conflict(first: Row, second: Row) -> str | None:
    if first.subject != second.subject:
        return "to two subjects"
    if first.number != second.number:
        return "two numbers"
    if first.events == second.events:
        return "twice"
    labels = [event.label for event in (*first.events, *second.events)]
    if len(first.events) == len(second.events) == 1 and labels[0] != labels[1]:
        return "two labels"
    return None
