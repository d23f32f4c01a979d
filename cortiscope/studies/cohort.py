"""A study, cut into the examples that a model is fitted to and scored on."""

import hashlib
import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from cortiscope.io.hypnograms import class_stages
from cortiscope.io.layouts import positions_of
from cortiscope.io.recording import Recording
from cortiscope.io.wording import counted, listed, percent
from cortiscope.studies.cache import Cache
from cortiscope.studies.copies import SampleHashes, copied_signal, hash_samples
from cortiscope.studies.grid import RowSegment, RowWindows, build_grid
from cortiscope.studies.repairs import RepairChoice, StudyRepairs, chosen_repair
from cortiscope.studies.study import STATE, Row, Study
from cortiscope.studies.windower import warn_of_faults
from decoders.examples import Examples, Grid
from decoders.preprocessing import Pipeline, Sampling
from decoders.windows import SlidingWindows
from features.arrays import Array
from features.errors import InputError, warn
from features.quality import OK, REASONS

_SLIGHT_LOSS_SHARE = 0.05
_MAX_SEPARATE_WARNINGS = 3
_USUAL_SPACINGS = 0.95
"""The share of the spacings between a target's samples that are taken to be no gaps."""


class BaselineSignal(NamedTuple):
    """The examples' windows at the baseline's sampling."""

    windows: SlidingWindows
    sampling: Sampling
    grid: Grid
    added_reach: float
    """How many seconds further back than the model's its filters reach."""


@dataclass(frozen=True, eq=False)
class Cohort:
    examples: Examples
    table: pd.DataFrame
    """For each example: `path`, `subject`, `session`, `onset`, `label`, `quality` and more."""
    left_out: dict[str, int]
    """The number of windows with each fault."""
    fingerprint: str
    simulated: bool
    target_units: list[str]
    segments: Sequence[RowSegment] = ()
    samples: SampleHashes | None = None
    baseline: BaselineSignal | None = None
    faulty_shares: Sequence[float] = ()
    """Of the windows of each of the study's rows: those that were left out or repaired."""
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """As the study's."""
    unselected_subjects: int = 0
    """As the study's."""
    unusable_subjects: int = 0
    """How many of the study's subjects gave no example."""
    rows: Sequence[Row] = ()
    """The study's, which the table's `row` numbers."""

    @property
    def state_column(self) -> dict[str, pd.Series]:
        """For a table of predictions, which has the column only if some window has a state."""
        return {STATE: self.table[STATE]} if any(self.table.get(STATE, ())) else {}

    @cached_property
    def repairs(self) -> StudyRepairs:
        return StudyRepairs.of(self.examples.windows.losses, self.table["subject"].tolist())

    @property
    def baseline_examples(self) -> Examples:
        """The examples as the baseline reads them, which does not depend on the model."""
        if self.baseline is None:
            return self.examples
        windows, sampling, grid, added_reach = self.baseline
        metadata = self.examples.metadata
        return replace(
            self.examples,
            windows=windows,
            sampling=sampling,
            other_samplings=(),
            grid=self.examples.grid and grid,
            metadata=replace(metadata, start=metadata.start - added_reach),
        )

    @property
    def fingerprints(self) -> dict[str, str | None]:
        """For metrics.json: of the study with its names and labels, and of its samples alone."""
        samples = self.samples and self.samples.fingerprint
        return {"data_fingerprint": self.fingerprint, "samples_fingerprint": samples}

    def subset(self, index: Array) -> Self:
        table = self.table.iloc[index].reset_index(drop=True)
        baseline = self.baseline and self.baseline._replace(
            windows=self.baseline.windows.subset(index)
        )
        return replace(self, examples=self.examples.subset(index), table=table, baseline=baseline)


def cut(
    study: Study,
    pipeline: Pipeline,
    classes: Sequence[str],
    calibrated: bool,
    groups: Mapping[str, str] | None = None,
    slide_within_rows: bool = False,
    baseline: Sampling | None = None,
    repair: RepairChoice = "assumed",
) -> Cohort:
    """Preprocess the study's rows, and cut them into labelled windows.

    `classes` are the names of the targets, if the study has those. `groups` is by subject.
    The same windows are also cut at the sampling of the `baseline`, if there is one.
    The sliding windows of the examples' grid are cut only when the grid is first read. With
    `slide_within_rows` they are cut now, in the examples' own signal, and cover just the rows:
    for words, which are sought at every hop and are marked only within the rows.
    """
    if slide_within_rows:
        rows = [replace(row, events=[*row.events, *row.unlabelled().events]) for row in study.rows]
        study = replace(study, rows=rows)
    study.refuse(copied_signal(study, pipeline.channels))
    windows = RowWindows.cut(study.rows, pipeline, Cache.open(), chosen_repair(repair, pipeline))
    _report_losses(study, windows)

    last_events = np.cumsum([len(row.events) for row in study.rows]) - 1
    row_numbers, usable = windows.table["row"].to_numpy(), windows.table["usable"].to_numpy()
    events = np.r_[0, last_events + 1][row_numbers] + windows.table["event"].to_numpy()
    sliding = np.isin(events, last_events) if slide_within_rows else None
    if study.targets:
        values = _target_values(study, windows.table, classes, pipeline.window)
        labelled = np.asarray(np.isfinite(values).all(axis=1))
        _report_missing_targets(study, row_numbers[usable], labelled[usable], windows.qualities)
    else:
        labelled = np.ones(len(events), dtype=bool) if sliding is None else ~sliding

    scored = labelled & usable
    index = np.flatnonzero(scored)
    table = _example_table(study, windows, index, events[index])
    numbers = {name: number for number, name in enumerate(classes)}
    inputs = study.inputs(pipeline.channels)

    def grid_of(cut: RowWindows) -> Grid:
        return Grid.deferred(lambda: build_grid(cut, labelled, sliding, groups), pipeline.hop)

    def signal_at(sampling: Sampling) -> BaselineSignal:
        cut = windows.at_sampling(sampling)
        added_reach = cut.pipeline.reach - pipeline.reach
        return BaselineSignal(cut.windows(index).caching(), sampling, grid_of(cut), added_reach)

    examples = Examples(
        windows=windows.windows(index).caching(),
        labels=values[index] if study.targets else table["label"].map(numbers).to_numpy(int),
        classes=tuple(classes),
        metadata=windows.metadata(index, scored, groups),
        sampling=pipeline.samplings[0],
        calibrated=calibrated,
        grid=grid_of(windows),
        other_samplings=tuple(pipeline.other_samplings),
        auxiliary_types=tuple(pipeline.auxiliary_types),
        reads_auxiliary=pipeline.reads_auxiliary,
        sleep_stages=() if study.targets else tuple((class_stages(classes) or {}).values()),
        channel_types=() if pipeline.sources else tuple(channel.type for channel in inputs),
        channel_names=tuple(pipeline.inputs),
        channel_positions=None if pipeline.sources else positions_of(inputs, pipeline.channels),
        study_subjects=table["subject"].nunique(),
    )
    qualities = sum(windows.qualities.values(), Counter[str]())
    cohort = Cohort(
        examples=examples,
        table=table,
        left_out={reason: qualities[reason] for reason in REASONS},
        fingerprint=_fingerprint(study),
        simulated=study.simulated,
        target_units=_target_units(study, classes),
        segments=windows.segments,
        samples=hash_samples(study, pipeline.channels),
        baseline=signal_at(baseline) if baseline else None,
        faulty_shares=_faulty_shares(windows),
        where=study.where,
        rows=study.rows,
        unselected_subjects=study.unselected_subjects,
        unusable_subjects=len(study.subjects) - table["subject"].nunique(),
    )
    cohort.repairs.warn()
    return cohort


def _example_table(study: Study, windows: RowWindows, index: Array, events: Array) -> pd.DataFrame:
    """Describe the windows at `index`. `events` has each one's place among all the rows' events."""
    names = np.array([event.label for row in study.rows for event in row.events], dtype=object)
    states = np.array([row.state_of(event) for row in study.rows for event in row.events], object)
    origins = pd.DataFrame(
        [(row.path, row.subject, row.session, row.recording.digest) for row in study.rows],
        columns=["path", "subject", "session", "digest"],
    )
    places = windows.table.iloc[index].drop(columns="usable").reset_index(drop=True)
    table = origins.iloc[places["row"]].reset_index(drop=True).join(places)
    return table.assign(label=names[events], state=states[events])


def _faulty_shares(windows: RowWindows) -> list[float]:
    is_faulty = windows.table["quality"] != OK
    shares = is_faulty.groupby(windows.table["row"]).mean()
    return list(shares.reindex(range(len(windows.rows))))


def _target_units(study: Study, names: Sequence[str]) -> list[str]:
    if study.number_column:
        return [study.number_column.unit]
    first = study.rows[0]
    return [first.recording.channels[index].known_unit for index in first.targets_as(names)]


def _report_losses(study: Study, windows: RowWindows) -> None:
    """Warn of short events and faulty windows, and refuse a study that has nothing else."""
    events_with_windows = windows.table.groupby("row")["event"].nunique()
    for number, row in enumerate(study.rows):
        if not row.states and (short := len(row.events) - events_with_windows.get(number, 0)):
            warn(
                f"{row.path}: {counted(short, 'event')} too short to hold a window, left out.",
                gravity="minor",
            )
    _warn_of_brief_bouts(study, windows.pipeline.window)

    # Many files end in padding. One warning for all slight losses lets the heavy ones be seen.
    qualities, faults = windows.qualities, windows.faults
    slight = [
        path
        for path, counts in qualities.items()
        if 0 < sum(counts[reason] for reason in REASONS) <= _SLIGHT_LOSS_SHARE * counts.total()
    ]
    if len(slight) <= _MAX_SEPARATE_WARNINGS:
        slight = []
    overall = sum(qualities.values(), Counter())
    for path, channels in faults.items():
        if path not in slight:
            warn_of_faults(path, qualities[path], channels, "are left out", overall)
    if slight:
        together = sum((qualities[path] for path in slight), Counter())
        channels = sum((faults[path] for path in slight), Counter())
        warn_of_faults(listed(slight, 3), together, channels, "are left out", overall)

    if not windows.table["usable"].any():
        raise InputError(
            f"{study.name} gives no usable window: all are flat, clipped, missing or marked bad. "
            "Leave any faulty channels out of data.channels."
        )


def _warn_of_brief_bouts(study: Study, window: float) -> None:
    """One warning serves all the rows, since nearly every hypnogram of an animal has such bouts."""
    total, brief = Counter[str](), Counter[str]()
    for row in study.rows:
        for event in row.events if row.states else ():
            total[row.state_of(event)] += round(1000 * event.duration)
            brief[row.state_of(event)] += round(1000 * event.duration) * (event.duration < window)
    shares = [
        f"{percent(brief[state] / total[state])} of {state}"
        for state in study.states
        if brief[state] > _SLIGHT_LOSS_SHARE * total[state]
    ]
    if shares:
        warn(
            f"Left out, as it lies in bouts that are shorter than a window of {window:g} s: "
            f"{listed(shares)}. A shorter data.window keeps more."
        )


def _report_missing_targets(
    study: Study, rows: Array, known: Array, qualities: dict[str, Counter[str]]
) -> None:
    """`rows` and `known` are for each usable window. Those with no target count as `missing`."""
    if not known.any():
        raise InputError(f"{study.name}: the target is missing throughout. Check its channel.")
    for path, count in Counter(study.rows[row].path for row in rows[~known]).most_common():
        warn(
            f"{path}: {counted(count, 'window')} left out, as the target is missing there.",
            gravity="minor",
        )
        qualities[path]["missing"] += count


def _target_values(study: Study, table: pd.DataFrame, names: Sequence[str], window: float) -> Array:
    if study.number_column:
        return np.array([[row.number] for row in study.rows], dtype=float)[table["row"]]
    values = np.empty((len(table), len(names)))
    for number, index in table.groupby("row").indices.items():
        row, ends = study.rows[number], table["onset"].to_numpy()[index] + window
        for column, channel in enumerate(row.targets_as(names)):
            values[index, column] = _values_before(row.recording, channel, ends, window)
    return values


def _values_before(recording: Recording, channel: int, times: Array, window: float) -> Array:
    """Return a channel's last sample before each time, at its own rate.

    A slower sensor may be stored with NaN between its samples. Each sample then holds for under
    twice their usual spacing, and within its `window`, so that a real gap stays one.
    """
    target = recording.pick([channel])
    values, ages = np.full((2, len(times)), np.nan)
    spacings = Counter[int]()
    for segment in target.source.segments:
        length = segment.stop - segment.first
        places = np.ceil((times - segment.onset) * target.sfreq - 0.01).astype(int) - 1
        places[places == length] -= 1  # A window's end is rounded to the nearest sample.
        first, known, samples = 0, np.empty(0, dtype=int), np.empty(0)
        for (chunk,) in target.chunks(segment):
            finite = np.isfinite(chunk)
            known = np.r_[known[-1:], first + np.flatnonzero(finite)]
            samples = np.r_[samples[-1:], chunk[finite]]
            spacings.update(dict(zip(*np.unique(np.diff(known), return_counts=True), strict=True)))
            latest = np.searchsorted(known, places, "right") - 1
            inside = (places >= first) & (places < first + len(chunk)) & (latest >= 0)
            values[inside] = samples[latest[inside]]
            ages[inside] = places[inside] - known[latest[inside]]
            first += len(chunk)
    steps, counts = np.array([*spacings.items()] or [(1, 1)]).T
    usual = np.quantile(steps, _USUAL_SPACINGS, weights=counts, method="inverted_cdf")
    return np.where((ages <= 2 * (usual - 1)) & (ages < window * target.sfreq), values, np.nan)


def _fingerprint(study: Study) -> str:
    """Hash the signals and all that the manifest says of them, but not where they are kept."""
    rows = [
        (
            row.recording.digest,
            row.recording.sfreq,
            [(channel.name, channel.gain) for channel in row.recording.channels],
            row.subject,
            row.session,
            row.events,
            *(row.targets if row.number is None else [row.number]),
            *row.states.values(),
        )
        for row in study.rows
    ]
    return hashlib.sha256(json.dumps(rows).encode()).hexdigest()
