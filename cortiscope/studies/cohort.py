"""A study, cut into the labelled windows that are fit for use."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from cortiscope.io.quality import OK, REASONS, warn_of_faults
from cortiscope.io.recording import Recording, Segment
from cortiscope.io.wording import counted, listed
from cortiscope.studies.cache.passages import Passages, preprocessed
from cortiscope.studies.cache.signal import CachedSignal
from cortiscope.studies.cache.store import Cache
from cortiscope.studies.copies import Samples, copied_signal, samples_of
from cortiscope.studies.study import Row, Study
from cortiscope.studies.targets import values_before
from cortiscope.studies.windower import Montage, Pipeline
from decoders.examples import Examples, Sampling
from decoders.folds import Layout
from decoders.windows import SlidingWindows
from features.arrays import Array
from features.errors import InputError, warn

_OF_ROW = ["path", "subject", "session", "digest"]
_OF_WINDOW = ["row", "event", "onset", "label", "first"]
_SLIGHT_LOSS, _MOST_TOLD_APART = 0.05, 3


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
    samples: Samples | None = None

    @property
    def fingerprints(self) -> dict[str, str | None]:
        """For metrics.json: of the study with its names and labels, and of its samples alone."""
        samples = self.samples and self.samples.fingerprint
        return {"data_fingerprint": self.fingerprint, "samples_fingerprint": samples}

    def subset(self, index: Array) -> Self:
        table = self.table.iloc[index].reset_index(drop=True)
        return replace(self, examples=self.examples.subset(index), table=table)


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
    study.refuse([*copied_signal(study, pipeline.channels, digests)])
    table, signal, passages, qualities = _windows_of(study, pipeline, digests)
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
        windows=SlidingWindows(signal, table["first"].to_numpy(), pipeline.samples).caching(),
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
    samples = samples_of(study, pipeline.channels)
    return Cohort(examples, table, left_out, fingerprint, study.simulated, units, passages, samples)


def _windows_of(
    study: Study, pipeline: Pipeline, digests: dict[Recording, str]
) -> tuple[pd.DataFrame, CachedSignal, list[Passage], dict[str, Counter[str]]]:
    """Return the usable windows, the signal that they lie in, and each file's count by quality."""
    montages = {recording: Montage(pipeline, recording) for recording in study.recordings}
    wanted: dict[Recording, list[tuple[Segment, Array]]] = {own: [] for own in montages}
    plans = []
    for row in study.rows:
        narrow, plan = montages[row.recording].recording, []
        for segment in narrow.between(row.start, row.stop):
            onsets, events = _windows(row, segment, narrow, pipeline)
            wanted[row.recording].append((segment, onsets))
            plan.append((segment, events))
        plans.append(plan)
    jobs = [Passages(pipeline, own, digests[own], montages[own], wanted[own]) for own in wanted]
    done = dict(zip(wanted, preprocessed(jobs, cache := Cache.opened()), strict=True))

    paths = {row.recording: row.path for row in reversed(study.rows)}
    qualities: dict[str, Counter[str]] = defaultdict(Counter)
    pieces, columns, passages, length = [], [], [], 0
    for number, (row, plan) in enumerate(zip(study.rows, plans, strict=True)):
        seen, labels = set(), np.array([own.label for own in row.events], dtype=object)
        for segment, events in plan:
            piece, onsets, firsts, quality = next(done[row.recording][0])
            events, usable = events[: len(onsets)], quality == OK
            seen.update(events.tolist())
            qualities[paths[row.recording]].update(quality)
            own = np.full(len(events), number), events, onsets, labels[events], firsts + length
            columns.append([column[usable] for column in own])
            pieces.append(piece)
            passages.append(Passage(number, segment.onset, length, length + piece.length))
            length += piece.length
        if short := len(row.events) - len(seen):
            warn(f"{row.path}: {counted(short, 'event')} too short to hold a window, left out.")
    _warn_of_losses(qualities, {paths[own]: faults for own, (_, faults) in done.items()})
    if not any(own[OK] for own in qualities.values()):
        raise InputError(
            f"{study.name} gives no usable window: all are flat, clipped, missing or marked bad. "
            "Leave any faulty channels out of data.channels."
        )

    found = dict(zip(_OF_WINDOW, map(np.concatenate, zip(*columns, strict=True)), strict=True))
    origins = [(row.path, row.subject, row.session, digests[row.recording]) for row in study.rows]
    table = pd.DataFrame(origins, columns=_OF_ROW).iloc[found["row"]].reset_index(drop=True)
    return table.assign(**found), CachedSignal(cache, pieces), passages, qualities


def _warn_of_losses(qualities: dict[str, Counter[str]], faults: dict[str, Counter[str]]) -> None:
    """Many files end in padding. One warning for all slight losses lets the grave ones be seen."""
    slight = [
        path
        for path, own in qualities.items()
        if 0 < own.total() - own[OK] <= _SLIGHT_LOSS * own.total()
    ]
    if len(slight) <= _MOST_TOLD_APART:
        slight = []
    for path, own in faults.items():
        if path not in slight:
            warn_of_faults(path, qualities[path], own, "are left out")
    if slight:
        together = sum((qualities[path] for path in slight), Counter())
        channels = sum((faults[path] for path in slight), Counter())
        warn_of_faults(listed(slight, 3), together, channels, "are left out")


def _target_values(study: Study, table: pd.DataFrame, names: Sequence[str], window: float) -> Array:
    values = np.empty((len(table), len(names)))
    for number, index in table.groupby("row").indices.items():
        row, ends = study.rows[number], table["onset"].to_numpy()[index] + window
        for column, channel in enumerate(row.targets_as(names)):
            values[index, column] = values_before(row.recording, channel, ends)
    return values


def _windows(
    row: Row, segment: Segment, recording: Recording, pipeline: Pipeline
) -> tuple[Array, Array]:
    """Return the onset of each window that lies within one event, and that event's index."""
    end = recording.end_of(segment)
    onsets = []
    for onset, duration, _ in row.events:
        first, last = max(onset, segment.onset), min(onset + (duration or pipeline.window), end)
        room = last - first - pipeline.window + 0.5 / recording.sfreq
        onsets.append(first + np.arange(int(room // pipeline.hop) + 1) * pipeline.hop)
    events = np.repeat(np.arange(len(onsets)), [len(own) for own in onsets])
    order = np.argsort(found := np.concatenate([np.empty(0), *onsets]), kind="stable")
    return found[order], events[order]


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
