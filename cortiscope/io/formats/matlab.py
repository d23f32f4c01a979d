"""A signal in a `.mat` file. Its rate, names and unit are looked for in the variables beside it."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cortiscope.io.channels.units import microvolts_in
from cortiscope.io.formats.hdf5 import Dataset
from cortiscope.io.formats.matlab_signal import Matrix, are_vectors, matrix_of, shapes_in, stacked
from cortiscope.io.formats.matlab_variables import read_variables
from cortiscope.io.formats.shared import NoRateError, Request, channels_of, numbered
from cortiscope.io.formats.time_columns import keeps_time, seconds_per_unit
from cortiscope.io.mne_files import is_break
from cortiscope.io.recording import Event, Recording
from cortiscope.io.scratch import on_disk
from cortiscope.io.sources import Fetched, Sliced
from cortiscope.io.timeline import Timeline, interrupted, stamped_timeline
from cortiscope.io.wording import listed
from features.errors import InputError

_RATE = r"fs|sf|sr|sfreq|srate|fsample|samp(le|ling)?_?(rate|freq|frequency)|fs_?hz"
_TIME = r"t|ts|times?|time_?stamps?|t_?vec|time_?(vec|vector|s|ms)"
_NAMES = r"labels?|names?|ch(an|annel)?s?(_?(names?|labels?))?|electrodes"
_FEWEST_SAMPLES = 8


@dataclass(frozen=True)
class _Neighbours:
    """The variables that may describe the signal called `name`."""

    variables: dict[str, Any]
    name: str
    rivals: set[str]
    """The structs of other signals."""

    def find(self, pattern: str, fits: Callable[[Any], bool]) -> dict[str, Any]:
        """Those in the signal's own struct come first, and those of a rival not at all."""
        found = {k: own for k, own in self.variables.items() if _is(pattern, k) and fits(own)}
        near = {k: own for k, own in found.items() if _struct(k) == _struct(self.name)}
        return near or {k: own for k, own in found.items() if _struct(k) not in self.rivals}

    def names(self, count: int) -> list[str]:
        found = self.find(_NAMES, lambda own: len(_texts(own)) == count)
        labels = [own for key, own in found.items() if not _is("names?", key)]
        # One name may as well be the subject's.
        return _texts(next(iter(labels or [own for own in found.values() if count > 1]), None))

    def units(self, count: int) -> list[str]:
        found = self.find("(chan)?units?", lambda own: any(map(microvolts_in, _texts(own))))
        units = _texts(next(iter(found.values()), ""))
        return units if len(units) == count else [units[0] * (len(set(units)) == 1)] * count


def read_matlab(request: Request) -> Recording:
    path = request.path
    beside = _chosen(read_variables(path), request)
    matrix = _matrix(beside, request)
    times = beside.find(_TIME, lambda own: _size(own) == len(matrix))
    clock = next(((key, own) for key in times if (own := matrix_of(times[key]))), None)
    # Simulink, for one, saves the time as a first channel.
    skipped = int(not clock and matrix.channels > 1 and keeps_time(matrix.read(0, 300)[0]))
    marks = _eeglab_events(beside, len(matrix))
    breaks = [first for first, _, label in marks if is_break(Event(0, 0, label))]
    timeline = _timeline(
        ("1", matrix) if skipped else clock, matrix, breaks, _stated_rate(beside, request), request
    )

    count, rows = matrix.channels - skipped, range(skipped, matrix.channels)
    names = beside.names(count) or beside.names(matrix.channels)[skipped:] or numbered(count)
    source = Fetched(
        lambda first, stop, own: matrix.read(first, stop)[own],
        str(path),
        timeline.sfreq,
        timeline.segments,
        rows,
    )
    channels = channels_of(path, names, beside.units(matrix.channels)[skipped:])
    events = sorted(timeline.event(*own) for own in marks)
    recording = Recording(str(path), channels, source, (path,), events, series=beside.name)
    return recording if isinstance(matrix.parts[0], Dataset) else on_disk(recording)


def _chosen(variables: dict[str, Any], request: Request) -> _Neighbours:
    sizes = {
        name: _size(value)
        for name, value in variables.items()
        if any(side >= _FEWEST_SAMPLES for shape in shapes_in(value) for side in shape)
        and _size(value)
        and not _is(_TIME, name)
    }
    if not sizes:
        raise InputError(
            f"{request.path} holds no numeric signal. Save a matrix of channels and samples."
        )
    name = request.choose(sizes, [own for own in sizes if sizes[own] > 0.6 * max(sizes.values())])
    rivals = {_struct(own) for own in sizes if sizes[own] >= sizes[name] / 1000}
    return _Neighbours(variables, name, rivals - {_struct(name), ""})


def _matrix(beside: _Neighbours, request: Request) -> Matrix:
    name, value = beside.name, beside.variables[beside.name]
    fieldtrip = _is("trial", name) and len(shapes_in(value)) > 1
    if (dimensions := max(map(len, shapes_in(value)))) > 2:
        raise InputError(
            f"{request.path}: {name} has {dimensions} dimensions, and nothing says which "
            "holds the trials. Save it as (channels, samples), or as EEGLAB or MNE epochs."
        )
    if are_vectors(value) and not _is("trials?|epochs?", name):
        if beside.names(len(value)):
            return stacked(value)
        raise InputError(
            f"{request.path}: {name} holds {len(value)} vectors, which may be channels or trials. "
            "Save channels as one matrix, or call the variable trials."
        )
    if (matrix := matrix_of(value, channels_first=fieldtrip)) is None:
        raise InputError(
            f"{request.path}: the cells of {name} differ in their number of channels. "
            "Save one of them, as a matrix."
        )
    return matrix


def _stated_rate(beside: _Neighbours, request: Request) -> float | None:
    found = beside.find(_RATE, lambda own: 0 < _size(own) <= 4096)
    rates = {rate for own in found.values() for rate in np.ravel(own).tolist() if rate > 0}
    if len(rates) > 1 and request.sfreq is None:
        raise NoRateError(
            f"{request.path} states several rates in {listed(found)}: "
            f"{listed((f'{own:g} Hz' for own in sorted(rates)), 4)}. Give that of {beside.name} "
            "with --sfreq, or in the manifest's sfreq column."
        )
    return float(rates.pop()) if len(rates) == 1 else None


def _timeline(
    clock: tuple[str, Matrix] | None,
    matrix: Matrix,
    breaks: list[int],
    stated: float | None,
    request: Request,
) -> Timeline:
    """The first row of `clock` holds times. Those of trials start anew, and give the rate only."""
    breaks = [*breaks, *matrix.edges[1:-1]]
    if clock is not None:
        title, times = clock
        count = matrix.edges[1]
        scale = seconds_per_unit(times.read(0, min(count, 2**16))[0], title, request, stated)
        stamps = Sliced(count, lambda span: times.read(span.start, span.stop)[0] * scale)
        timeline = stamped_timeline(stamps, request.path, stated, request.sfreq)
        if not breaks:
            return timeline
        stated = timeline.sfreq
    return interrupted(len(matrix), stated or request.rate(), dict.fromkeys(breaks, 0))


def _eeglab_events(beside: _Neighbours, count: int) -> list[tuple[int, int, str]]:
    """Return the first sample, stop and type of each. A boundary lies between two samples."""
    home = f"{_struct(beside.name)}.event".lstrip(".")
    types, latencies = (beside.variables.get(f"{home}.{key}", []) for key in ("type", "latency"))
    types, latencies = (own if isinstance(own, list) else [own] for own in (types, latencies))
    marks = []
    for kind, latency in zip(types, latencies, strict=False):
        if np.size(latency) == np.size(kind) == 1 and 0 < latency <= count:
            first = math.floor(latency - 0.5)
            marks.append((first, first, kind if isinstance(kind, str) else f"{float(kind):g}"))
    return marks


def _is(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, name.rpartition(".")[2], re.I) is not None


def _struct(name: str) -> str:
    return name.rpartition(".")[0]


def _size(value: Any) -> int:
    return sum(map(math.prod, shapes_in(value)))


def _texts(value: Any) -> list[str]:
    values = value if isinstance(value, list) else [value]
    return [own.strip() for own in values] if all(isinstance(own, str) for own in values) else []
