"""What recordings tell by themselves that may come with the label: when and how they were made."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pandas as pd

from cortiscope.io.formats.time_columns import SECONDS_A_DAY
from cortiscope.io.recording import Recording
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.covariates import FILES, Covariate, covariates_in
from cortiscope.studies.sessions import sorted_by_numbers
from cortiscope.studies.study import Row, Study
from cortiscope.studies.subjects import FILE_COLUMNS, further_columns
from features.arrays import Array, evenly
from features.mains import MAINS_HZ

_LINE_HZ, _NEIGHBOURS_HZ = 0.6, (1.4, 3.1)
_MIN_LINE_OVER_BACKGROUND = 2.0
_PROBE_SECONDS = 2.0
_PROBES_OF_A_ROW = (2, 6)
_PROBES_IN_ALL = 600
_MAX_PROBED_CHANNELS = 16


def file_covariates(study: Study, cohort: Cohort, channels: Sequence[str]) -> list[Covariate]:
    """`channels` are those that the model reads."""
    rows = study.rows
    seconds = {
        key: sum(row.stop - row.start for row in shared)
        for key, shared in study.rows_by_recording_and_subject.items()
    }
    lengths = np.array([seconds[row.recording, row.subject] for row in rows])
    found = [
        covariate
        for name, cell_of in FILE_COLUMNS.items()
        for covariate in covariates_in(name.replace("_", " "), FILES, [*map(cell_of, rows)])
    ]
    found += [
        _time_of_day(rows),
        _amount("length", lengths, "{:.0f} s".format, max(1.0, 0.02 * np.median(lengths))),
        _amount("faulty signal", np.array(cohort.faulty_shares), "{:.0%}".format, 0.02),
        *_mains(rows, cohort.table, channels),
        *_orders(study, cohort),
    ]
    taken = further_columns(study)
    return [
        replace(each, name=f"{each.name} in the files")
        if each.name.replace(" ", "_") in taken
        else each
        for each in found
    ]


def mains_levels(lines: Array, backgrounds: Array) -> Array:
    """Return each row's hum in dB, from its power at the mains frequency and beside it.

    The plain power would rise with any broadband activity, and its ratio to the neighbours would
    fall with it. Their difference is the hum alone. Below a floor that all rows share, it is only
    the noise of that subtraction.
    """
    if np.isnan(lines).all():
        return lines
    floor = _MIN_LINE_OVER_BACKGROUND * np.nanquantile(backgrounds, 0.9)
    clear = lines > (1 + _MIN_LINE_OVER_BACKGROUND) * backgrounds
    return 10 * np.log10(np.maximum((lines - backgrounds) * clear, max(floor, 1e-30)))


def _mains(rows: Sequence[Row], table: pd.DataFrame, channels: Sequence[str]) -> list[Covariate]:
    """Probe the raw signal at a few of each row's usable windows."""
    count = int(np.clip(_PROBES_IN_ALL // len(rows), *_PROBES_OF_A_ROW))
    probed = [channels[index] for index in evenly(len(channels), _MAX_PROBED_CHANNELS)]
    derived = {
        each: each.derived(names)
        if (names := each.derivable(probed))
        else each.pick(each.brain_channels())
        for each in {row.recording for row in rows}
    }
    powers = np.full((len(rows), len(MAINS_HZ), 2), np.nan)
    for number, onsets in table.groupby("row")["onset"]:
        starts = onsets.to_numpy()[evenly(len(onsets), count)]
        powers[number] = _line_and_background(derived[rows[number].recording], starts)
    return [
        replace(
            _amount("mains", mains_levels(*powers[:, place].T), "{:z.0f} dB".format, 1.0),
            note=f"at {hz} Hz, before the notch",
        )
        for place, hz in enumerate(MAINS_HZ)
    ]


def _line_and_background(recording: Recording, starts: Array) -> Array:
    """Return (mains frequencies, 2): the median channel's power at each, and on its higher side."""
    size, powers = round(_PROBE_SECONDS * recording.sfreq), np.full((len(MAINS_HZ), 2), np.nan)
    latest = max(recording.duration - _PROBE_SECONDS, 0.0)
    probes = (recording.get_data(at, at + _PROBE_SECONDS) for at in np.minimum(starts, latest))
    whole = np.array([each for each in probes if each.shape[1] == size and np.isfinite(each).all()])
    if not len(whole):
        return powers
    taper = np.hanning(size)
    spectra = np.fft.rfft((whole - whole.mean(axis=2, keepdims=True)) * taper / taper.sum())
    power = np.square(np.abs(spectra)).mean(axis=0)
    freqs = np.fft.rfftfreq(size, 1 / recording.sfreq)
    near, far = _NEIGHBOURS_HZ
    for place, hz in enumerate(MAINS_HZ):
        if hz + far < recording.sfreq / 2:
            bands = [(-_LINE_HZ, _LINE_HZ), (-far, -near), (near, far)]
            line, *sides = (
                np.median(power[:, (freqs > hz + low) & (freqs < hz + high)].mean(axis=1))
                for low, high in bands
            )
            powers[place] = line, max(sides)
    return powers


def _amount(
    name: str, values: Array, written: Callable[[float], str], resolution: float
) -> Covariate:
    texts = {value: written(value) for value in np.unique(values[np.isfinite(values)]).tolist()}
    return Covariate(name, FILES, "amount", values, texts, resolution)


def _time_of_day(rows: Sequence[Row]) -> Covariate:
    """The hours count on from the end of the longest pause, so that 23:00 lies next to 01:00."""
    clocks = [row.began[1] for row in rows]
    hours = np.array([np.nan if clock is None else clock / 3600 % 24 for clock in clocks])
    if len(known := np.unique(hours[np.isfinite(hours)])):
        hours += 24 * (hours < known[np.diff(known, prepend=known[-1] - 24).argmax()])
    amount = _amount(
        "time of day", hours, lambda h: f"{h % 24 // 1:02.0f}:{h % 1 * 60 // 1:02.0f}", 0.25
    )
    return replace(amount, kind="hour")


def _orders(study: Study, cohort: Cohort) -> list[Covariate]:
    """Place each window in its person's time, and in its recording's, from 0 to 1.

    Time counts in trials, so that two conditions of unlike length still take a half each.
    """
    examples, table = cohort.examples, cohort.table
    by_subject: dict[str, list[int]] = defaultdict(list)
    for number, row in enumerate(study.rows):
        by_subject[row.subject].append(number)
    ranks, notes = np.full(len(study.rows), np.nan), set()
    by_names = "order" not in further_columns(study)
    by_paths = by_names and not (
        len(by_subject) > 1 and _are_serial([row.path for row in study.rows])
    )
    for numbers in by_subject.values():
        rows = [study.rows[number] for number in numbers]
        if found := _recordings_in_order(rows, by_names, by_paths):
            ranks[numbers] = [found[0].index(row.recording.digest) for row in rows]
            notes.add(found[1])
    metadata, onsets = examples.metadata, table["onset"]
    if not examples.continuous or examples.number_units is not None:
        onsets = onsets.groupby(metadata.trial).transform("min")

    def order(times: pd.Series, within: list[Array], note: str) -> Covariate:
        places = times.groupby(within).rank("dense")
        shares = ((places - 0.5) / places.groupby(within).transform("max")).to_numpy()
        texts = {percent / 100: f"{percent}%" for percent in range(101)}
        return Covariate("order", FILES, "order", shares, texts, note=note)

    how = "".join(f", {note}" for note in sorted(notes - {""}))
    times = onsets + ranks[table["row"]] * (onsets.max() + 1)
    return [
        order(times, [metadata.subject], f"the time within each person{how}"),
        order(onsets, [metadata.subject, metadata.recording], "the time within each recording"),
    ]


def _recordings_in_order(
    rows: Sequence[Row], by_sessions: bool, by_paths: bool
) -> tuple[list[str], str] | None:
    """Return the digests of one person's recordings from first to last, and what tells so.

    The order of a manifest's rows tells nothing, since people sort them by label.
    """
    firsts = list({row.recording.digest: row for row in rows}.values())
    if len(firsts) == 1:
        return [firsts[0].recording.digest], ""
    starts = {row: _start_in_seconds(row) for row in firsts}
    if np.isfinite([*starts.values()]).all() and len({row.began[0] is None for row in firsts}) == 1:
        timed = sorted(firsts, key=starts.__getitem__)
        # Recordings cannot overlap. Times that say so are made up, or are those of an export.
        if all(starts[b] - starts[a] > 0.9 * a.recording.duration for a, b in pairwise(timed)):
            return [row.recording.digest for row in timed], "by the recordings' clocks"
    sessions = {row.session: row for row in firsts if by_sessions}
    paths = {row.path: row for row in firsts if by_paths}
    for names, note in (
        (sessions, "by the numbers of the sessions"),
        (paths, "if the numbers in the files' names give their order"),
    ):
        ordered = sorted_by_numbers([*names]) if len(names) == len(firsts) else None
        if ordered and not _may_hold_labels({name: names[name] for name in ordered[:2]}):
            return [names[name].recording.digest for name in ordered], note
    return None


def _start_in_seconds(row: Row) -> float:
    day, clock = row.began
    if day is None:
        return np.nan if clock is None else clock
    return day.toordinal() * SECONDS_A_DAY + (clock or 0.0)


def _may_hold_labels(rows: Mapping[str, Row]) -> bool:
    """Whether the numbers in which two names differ may be no count: 0 and 1, or their labels'."""
    pairs = zip(*(_numbers_in(name) for name in rows), strict=True)
    differing = [pair for pair in pairs if pair[0] != pair[1]]
    labels = (f"{row.number} {row.columns.get('label')}" for row in rows.values())
    return differing == [(0, 1)] or bool({*product(*map(_numbers_in, labels))} & {*differing})


def _are_serial(paths: Sequence[str]) -> bool:
    """Whether one number runs through all the files, as when they were renamed by their rows."""
    if len({re.sub(r"\d+", "0", path) for path in paths}) > 1:
        return False
    return sum(len(set(place)) > 1 for place in zip(*map(_numbers_in, paths), strict=True)) == 1


def _numbers_in(text: str) -> list[int]:
    return [int(digits[:100]) for digits in re.findall(r"\d+", text)]
