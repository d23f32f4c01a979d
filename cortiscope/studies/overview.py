"""What a study holds, and all that training would refuse or warn of, with no model fitted."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cortiscope.io.channels import modern_name
from cortiscope.io.progress import track
from cortiscope.io.recording import Event
from cortiscope.io.text import is_missing, is_number
from cortiscope.studies import checks, planning
from cortiscope.studies.copies import copied_signal
from cortiscope.studies.data import Data
from cortiscope.studies.montage import Montage
from cortiscope.studies.reconstruction import assumed_repair
from cortiscope.studies.repairs import StudyRepairs
from cortiscope.studies.splitting import sole_sources_of_stages, warn_of_untested
from cortiscope.studies.study import Row, Study, StudyError
from cortiscope.studies.subjects import further_columns, subject_groups
from cortiscope.studies.windower import warn_of_faults, window_batches
from decoders.chain import Model
from decoders.preprocessing import Pipeline
from decoders.repair import Loss
from features.errors import InputError
from features.quality import OK, REPAIRED, is_usable

_SECONDS_AN_HOUR = 3600


def overview(study: Study, data: Data, model: Model, group: str | None) -> dict[str, Any]:
    """Return what `inspect --json` prints. Durations are in hours, and of the rows alone."""
    faults = [
        *study.faults,
        *planning.channel_faults(study, data),
        *checks.too_short(study, data.window),
        *checks.contradictory_events(study, data.window),
        *checks.too_few_classes(study),
        *checks.unlike_targets(study, study.targets),
        *checks.reused_signal(study),
        *_unscorable(study),
    ]
    readable = replace(study, faults=[])
    faults += _raised(lambda: subject_groups(readable, group))
    usable: dict[Row, Counter[str]] = {}
    losses: list[tuple[Loss | None, str]] = []
    pipeline, planned = _planned(readable, data, model, faults)
    if pipeline:
        faults += copied_signal(readable, pipeline.channels)
        faults += _raised(lambda: usable.update(_qualities(planned, pipeline, losses)))
        if usable and not any(counts[OK] + counts[REPAIRED] for counts in usable.values()):
            faults.append("No window is usable. Leave any faulty channels out of data.channels.")
    repairs = StudyRepairs.of([loss for loss, _ in losses], [subject for _, subject in losses])
    repairs.warn()

    by_subject = defaultdict(list)
    for row in study.rows:
        by_subject[row.subject].append(row)
    return {
        "study": study.name,
        "subjects": {name: _of_rows(rows, usable) for name, rows in by_subject.items()},
        "classes": _totals(study, lambda _, event: event.label),
        "states": _totals(study, Row.state_of),
        "targets": {name: _target(study, unit) for name, unit in study.targets.items()},
        **{key: value for key, value in _of_rows(study.rows, usable).items() if key != "labels"},
        "sfreqs": sorted({recording.sfreq for recording in study.recordings}),
        "channels": list(pipeline.channels) if pipeline else [],
        "repaired_electrodes": repairs.metrics()["electrodes"],
        "other_channels": _other_channels(study, pipeline),
        "columns": further_columns(study),
        "number_columns": [name for name in further_columns(study) if _has_numbers(study, name)],
        "faults": list(dict.fromkeys(faults)),
    }


def _raised(check: Callable[[], object]) -> list[str]:
    try:
        check()
    except InputError as error:
        return error.faults if isinstance(error, StudyError) else [str(error)]
    return []


def _unscorable(study: Study) -> Iterator[str]:
    """Yield what would leave a fold with nothing to learn from, once the rows are all read."""
    if study.faults:
        return
    numbers = {row.number for row in study.rows}
    if study.number_column and len(numbers) == 1:
        yield f"The {study.number_column.name} is {numbers.pop():g} throughout. Check data.target."
    labels = study.labels_by_subject
    pairs = [(subject, label) for subject in labels for label in sorted(labels[subject] - {""})]
    subjects, classes = np.array(pairs, dtype=str).reshape(-1, 2).T
    numbered = np.unique(subjects, return_inverse=True)[1]
    names, codes = np.unique(classes, return_inverse=True)
    if (marks := sole_sources_of_stages(numbered, numbered, codes, names.tolist())).any():
        untested = np.setdiff1d(classes, classes[~marks]).tolist()
        return warn_of_untested(untested, dict.fromkeys(subjects[marks].tolist()))
    for label in sorted(set().union(*labels.values()) - {""}) if len(labels) > 1 else []:
        if len(people := [name for name in labels if label in labels[name]]) == 1:
            yield (
                f"The class {label!r} comes only from {people[0]}, so it cannot be both learnt and "
                "tested on new people. Add subjects who have it, or check its spelling."
            )


def _planned(
    study: Study, data: Data, model: Model, faults: list[str]
) -> tuple[Pipeline | None, Study]:
    """Plan as training does, and add to `faults`. Where some rows stop the plan, it is tried again
    without them, so that their faults hide no others."""
    found = list(planning.channel_faults(study, data))
    while True:
        named = {name for fault in found for name in fault.partition(": ")[0].split(", ")}
        rows = [row for row in study.rows if not {row.place, row.path} & named]
        if not rows or (found and len(rows) == len(study.rows)):
            return None, study
        study = replace(study, rows=rows)
        try:
            return planning.plan_pipeline(study, data, model), study
        except InputError as error:
            found = error.faults if isinstance(error, StudyError) else [str(error)]
        faults += found


def _qualities(
    study: Study, pipeline: Pipeline, losses: list[tuple[Loss | None, str]]
) -> Iterator[tuple[Row, Counter[str]]]:
    """Check each row in windows that lie end to end, and keep no signal.

    What each usable window lacks is added to `losses`, with its subject.
    """
    pipeline, repair = replace(pipeline, hop=pipeline.window), assumed_repair(pipeline)
    for row in track(study.rows, "Checking the signal", len(study.rows)):
        montage = Montage(pipeline, row.recording, repair=repair)
        qualities, channels = Counter[str](), Counter[str]()
        for segment in montage.recording.between(row.start, row.stop):
            for batch in window_batches(pipeline, montage, segment):
                qualities.update(batch.quality)
                channels += batch.faults
                lost = batch.windows.losses
                usable = np.flatnonzero(is_usable(batch.quality))
                losses += [(None if lost is None else lost[place], row.subject) for place in usable]
        warn_of_faults(row.path, qualities, channels, "are faulty")
        yield row, qualities


def _of_rows(rows: list[Row], qualities: dict[Row, Counter[str]]) -> dict[str, Any]:
    counts = sum((qualities.get(row, Counter()) for row in rows), Counter[str]())
    seconds = sum(
        (part.stop - part.first) / row.recording.sfreq
        for row in rows
        for part in row.recording.between(row.start, row.stop)
    )
    labels = {event.label for row in rows for event in row.events} - {""}
    return {
        "rows": len(rows),
        "recordings": len({row.recording.files or row.recording for row in rows}),
        "sessions": len({(row.subject, row.session) for row in rows}),
        "hours": seconds / _SECONDS_AN_HOUR,
        "usable": (counts[OK] + counts[REPAIRED]) / counts.total() if counts else None,
        "repaired": counts[REPAIRED] / counts.total() if counts else None,
        "labels": sorted(labels) or sorted({row.number for row in rows if row.number is not None}),
    }


def _totals(study: Study, name_of: Callable[[Row, Event], str]) -> dict[str, dict[str, float]]:
    """Count the subjects, events and hours of each class or state."""
    events = defaultdict(list)
    for row in study.rows:
        for event in row.events:
            events[name_of(row, event)].append((row.subject, event.duration))
    return {
        label: {
            "subjects": len({subject for subject, _ in alike}),
            "events": len(alike),
            "hours": sum(seconds for _, seconds in alike) / _SECONDS_AN_HOUR,
        }
        for label, alike in sorted(events.items())
        if label
    }


def _target(study: Study, unit: str) -> dict[str, Any]:
    if not (numbers := [row.number for row in study.rows if row.number is not None]):
        return {"unit": unit}
    return {"unit": unit, "min": min(numbers), "median": np.median(numbers), "max": max(numbers)}


def _other_channels(study: Study, pipeline: Pipeline | None) -> dict[str, int]:
    """Count the recordings that have each channel that is no input."""
    names: dict[str, str] = {}
    counts = Counter[str]()
    for recording in study.recordings:
        picks = recording.derivation(
            recording.derivable(pipeline.channels if pipeline else [])
        ).picks
        others = (name for pick, name in enumerate(recording.channel_names) if pick not in picks)
        counts.update({names.setdefault(modern_name(name), name): 1 for name in others})
    return dict(counts)


def _has_numbers(study: Study, column: str) -> bool:
    cells = {row.columns.get(column, "") for row in study.rows}
    filled = [cell.partition(" ")[0] for cell in cells if not is_missing(cell)]
    return len(filled) > 1 and all(map(is_number, filled))
