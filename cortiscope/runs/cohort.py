"""A study, cut into the labelled windows that are fit for use."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cortiscope.progress import track
from cortiscope.recordings.manifest import Row, Study
from cortiscope.recordings.pipeline import Montage, Pipeline, batches
from cortiscope.recordings.quality import OK, REASONS, warn_of_faults
from cortiscope.recordings.recording import Recording, Segment
from cortiscope.recordings.targets import values_before
from cortiscope.wording import counted
from decoders.contract import Examples, Sampling, SlidingWindows
from decoders.folds import Layout
from features.arrays import Array
from features.errors import InputError, warn

_COLUMNS = ["path", "subject", "session", "digest", "row", "event", "onset", "label", "first"]


class Passage(NamedTuple):
    """Samples `first` up to `stop` of a cohort's signal, which begin at `onset` s of a row."""

    row: int
    onset: float
    first: int
    stop: int


@dataclass(frozen=True, eq=False)
class Cohort:
    examples: Examples
    table: pd.DataFrame
    """For each window: `path`, `subject`, `session`, `onset` and `label`, among others."""
    left_out: dict[str, int]
    """The number of windows with each fault."""
    fingerprint: str
    simulated: bool
    target_units: list[str]
    passages: Sequence[Passage] = ()


def digests_of(study: Study) -> dict[Recording, str]:
    return {own: own.digest() for own in study.recordings}


def cut(
    study: Study,
    pipeline: Pipeline,
    digests: dict[Recording, str],
    classes: Sequence[str],
    calibrated: bool,
    groups: Mapping[str, str] | None = None,
) -> Cohort:
    """`classes` are the names of the targets, if the study has those. `groups` is by subject."""
    montages = {recording: Montage(pipeline, recording) for recording in digests}
    qualities: dict[str, Counter[str]] = defaultdict(Counter)
    faults: dict[str, Counter[str]] = defaultdict(Counter)
    pieces, records, passages, length = [], [], [], 0
    for number, row in enumerate(track(study.rows, "Reading recordings", len(study.rows))):
        montage, events = montages[row.recording], set()
        origin = (row.path, row.subject, row.session, digests[row.recording], number)
        for segment in montage.recording.between(row.start, row.stop):
            wanted = _windows(row, segment, montage.recording, pipeline)
            pending, begun = iter(wanted), length
            for batch in batches(pipeline, montage, segment, [onset for onset, _ in wanted]):
                pieces.append(batch.fresh)
                length += batch.fresh.shape[1]
                firsts = batch.windows.starts + length - batch.windows.signal.shape[1]
                qualities[row.path].update(batch.quality)
                faults[row.path] += batch.faults
                for onset, first, quality in zip(batch.onsets, firsts, batch.quality, strict=True):
                    events.add(event := next(pending)[1])
                    if quality == OK:
                        records.append((*origin, event, onset, row.events[event].label, first))
            passages.append(Passage(number, segment.onset, begun, length))
        if short := len(row.events) - len(events):
            warn(f"{row.path}: {counted(short, 'event')} too short to hold a window, left out.")
    for path in qualities:
        warn_of_faults(path, qualities[path], faults[path], "are left out")
    if not records:
        raise InputError(
            f"{study.name} gives no usable window: all are flat, clipped, missing or marked bad. "
            "Leave any faulty channels out of data.channels."
        )

    table = pd.DataFrame(records, columns=_COLUMNS)
    if study.targets:
        labels = _target_values(study, table, classes, pipeline.window)
        known = np.isfinite(labels).all(axis=1)
        if not known.any():
            raise InputError(f"{study.name}: the target is missing throughout. Check its channel.")
        for path, count in table.loc[~known, "path"].value_counts().items():
            warn(f"{path}: {counted(count, 'window')} left out, as the target is missing there.")
            qualities[path]["missing"] += count
        table, labels = table[known].reset_index(drop=True), labels[known]
    else:
        labels = table["label"].map({name: i for i, name in enumerate(classes)}).to_numpy(int)
    stop_bands = tuple((low, high) for low, high in pipeline.stop_bands)
    examples = Examples(
        windows=SlidingWindows(np.hstack(pieces), table["first"].to_numpy(), pipeline.samples),
        labels=labels,
        classes=tuple(classes),
        layout=_layout(table, pipeline, groups),
        sampling=Sampling(pipeline.sfreq, pipeline.max_frequency, stop_bands, pipeline.prompt),
        calibrated=calibrated,
    )
    left_out = {fault: sum(own[fault] for own in qualities.values()) for fault in REASONS}
    first = study.rows[0]
    units = [first.recording.channels[index].unit for index in first.targets_as(classes)]
    fingerprint = _fingerprint(study, digests)
    return Cohort(examples, table, left_out, fingerprint, study.simulated, units, passages)


def _target_values(study: Study, table: pd.DataFrame, names: Sequence[str], window: float) -> Array:
    values = np.empty((len(table), len(names)))
    for number, index in table.groupby("row").indices.items():
        row, ends = study.rows[number], table["onset"].to_numpy()[index] + window
        for column, channel in enumerate(row.targets_as(names)):
            values[index, column] = values_before(row.recording, channel, ends)
    return values


def _windows(
    row: Row, segment: Segment, recording: Recording, pipeline: Pipeline
) -> list[tuple[float, int]]:
    """Return the onset of each window that lies within one event, and that event's index."""
    end = recording.end_of(segment)
    found = []
    for index, (onset, duration, _) in enumerate(row.events):
        first, last = max(onset, segment.onset), min(onset + (duration or pipeline.window), end)
        room = last - first - pipeline.window + 0.5 / recording.sfreq
        steps = range(int(room // pipeline.hop) + 1)
        found += [(first + step * pipeline.hop, index) for step in steps]
    return sorted(found)


def _layout(table: pd.DataFrame, pipeline: Pipeline, groups: Mapping[str, str] | None) -> Layout:
    def codes(*columns: str) -> np.ndarray:
        return table.groupby(list(columns)).ngroup().to_numpy()

    onsets = table["onset"].to_numpy()
    return Layout(
        subject=codes("subject"),
        session=codes("subject", "session"),
        recording=pd.factorize(table["digest"])[0],
        stretch=codes("row", "event"),
        start=onsets - pipeline.reach,
        stop=onsets + pipeline.window,
        group=pd.factorize(table["subject"].map(groups), sort=True)[0] if groups else None,
    )


def _fingerprint(study: Study, digests: dict[Recording, str]) -> str:
    """Hash the signals and all that the manifest says of them, but not where they are kept."""
    rows = [
        (
            digests[row.recording],
            row.recording.sfreq,
            [(channel.name, channel.gain) for channel in row.recording.channels],
            row.subject,
            row.session,
            row.events,
            *row.targets,
        )
        for row in study.rows
    ]
    return hashlib.sha256(json.dumps(rows).encode()).hexdigest()
