"""A signal in a `.mat` file. Its rate, names and unit are looked for in the variables beside it."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cortiscope.io.channels import microvolts_in
from cortiscope.io.formats.matlab_events import bnci_marks, class_name, eeglab_marks, fields_of
from cortiscope.io.formats.matlab_variables import as_list, is_opaque, opaque_error, read_variables
from cortiscope.io.formats.shared import (
    Hdf5Matrix,
    NoRateError,
    ReadRequest,
    make_channels,
    numbered_names,
)
from cortiscope.io.formats.time_columns import keeps_time, seconds_per_unit
from cortiscope.io.labels import is_break
from cortiscope.io.recording import Event, Recording
from cortiscope.io.samples import LazyVector, lazy_recording, move_to_disk
from cortiscope.io.timeline import (
    WITH_SFREQ,
    SampleTimeline,
    interrupted_timeline,
    stamped_timeline,
)
from cortiscope.io.triggers import code_events
from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import InputError, advise

_RATE_NAMES = r"fs|sf|sr|sfreq|srate|fsample|samp(le|ling)?_?(rate|freq|frequency)|fs_?hz"
_TIME_NAMES = r"t|ts|times?|time_?stamps?|t_?vec|time_?(vec|vector|s|ms)"
_LABEL_NAMES = r"labels?|names?|ch(an|annel)?s?(_?(names?|labels?))?|electrodes"
_UNIT_NAMES = r"(chan)?units?"
_CODE_NAMES = r"y|trig(gers?)?|markers?|stim|events?|labels?"
_MIN_SAMPLES = 8


@dataclass(frozen=True)
class _Matrix:
    """The `parts` follow one another. Each is (channels, samples), or still on disk."""

    parts: list[Any]

    @property
    def channels(self) -> int:
        return _sides(self.parts[0])[0]

    @cached_property
    def edges(self) -> list[int]:
        """The first sample of each part, and the stop of the last."""
        return np.cumsum([0, *(_sides(part)[1] for part in self.parts)]).tolist()

    def __len__(self) -> int:
        return self.edges[-1]

    def read(self, first: int, stop: int) -> Array:
        blocks = []
        for part, (begin, end) in zip(self.parts, pairwise(self.edges), strict=True):
            if begin < stop and first < end:
                span = max(first - begin, 0), stop - begin
                on_disk = isinstance(part, Hdf5Matrix)
                blocks.append(part.read(*span) if on_disk else part[:, slice(*span)])
        return np.hstack(blocks).astype(float)


@dataclass(frozen=True)
class _Metadata:
    """The variables that may describe the signal called `name`."""

    variables: dict[str, Any]
    name: str
    other_structs: set[str]
    """The structs of other signals."""

    def find(self, pattern: str, fits: Callable[[Any], bool]) -> dict[str, Any]:
        """Return the fitting variables in the signal's struct, or else outside other signals'."""
        fitting = {
            key: value
            for key, value in self.variables.items()
            if _is_named(pattern, key) and fits(value)
        }
        near = {key: value for key, value in fitting.items() if _struct(key) == _struct(self.name)}
        return near or {
            key: value for key, value in fitting.items() if _struct(key) not in self.other_structs
        }

    def names(self, count: int) -> list[str]:
        fitting = self.find(_LABEL_NAMES, lambda value: len(_texts(value)) == count)
        labels = [value for key, value in fitting.items() if not _is_named("names?", key)]
        # With one channel, a variable called name may as well be the subject's.
        if not labels and count > 1:
            labels = list(fitting.values())
        return _texts(labels[0]) if labels else []

    def units(self, count: int) -> list[str]:
        fitting = self.find(_UNIT_NAMES, lambda value: any(map(microvolts_in, _texts(value))))
        units = _texts(next(iter(fitting.values()), ""))
        if len(units) == count:
            return units
        return [units[0] if len(set(units)) == 1 else ""] * count


def read_matlab(request: ReadRequest) -> Recording:
    path = request.path
    metadata = _choose_signal(read_variables(path), request)
    matrix = _signal_matrix(metadata, request)
    times = metadata.find(_TIME_NAMES, lambda value: _size(value) == len(matrix))
    clock = next(((key, stamps) for key in times if (stamps := _oriented(times[key]))), None)
    # Simulink, for one, saves the time as a first channel.
    skipped = int(not clock and matrix.channels > 1 and keeps_time(matrix.read(0, 300)[0]))
    fields = fields_of(metadata.variables, _struct(metadata.name))
    marks = eeglab_marks(fields, path, len(matrix)) + bnci_marks(fields, path, matrix.edges)
    breaks = [first for first, _, label in marks if is_break(label)]
    timeline = _timeline(
        ("1", matrix) if skipped else clock,
        matrix,
        breaks,
        _stated_rate(metadata, request),
        request,
    )

    count = matrix.channels - skipped
    names = metadata.names(count) or metadata.names(matrix.channels)[skipped:]
    units = metadata.units(matrix.channels)[skipped:]
    for described, pattern in ((names, _LABEL_NAMES), (any(units), _UNIT_NAMES)):
        opaque = [key for key in metadata.find(pattern, is_opaque) if not _is_named("name", key)]
        if opaque and not described:
            raise opaque_error(path, opaque[0])
    channels = make_channels(path, names or numbered_names(count), units)
    events = sorted(timeline.event(*mark) for mark in marks) or _coded_events(metadata, timeline)

    def fetch(first: int, stop: int, rows: list[int]) -> Array:
        return matrix.read(first, stop)[skipped:][rows]

    recording = lazy_recording(path, channels, fetch, timeline, [path], events, metadata.name)
    return recording if isinstance(matrix.parts[0], Hdf5Matrix) else move_to_disk(recording)


def _shapes_in(value: Any) -> list[tuple[int, ...]]:
    """Return the shape of a numeric array, or those in a cell array of them, or none."""
    parts = as_list(value)
    numeric = all(
        isinstance(part, Hdf5Matrix) or (isinstance(part, np.ndarray) and part.dtype.kind in "iuf")
        for part in parts
    )
    return [part.shape for part in parts] if numeric else []


def _are_vectors(value: Any) -> bool:
    """Tell whether these are several vectors of one length, which may be channels or trials."""
    sides = {tuple(side for side in shape if side > 1) for shape in _shapes_in(value)}
    return len(_shapes_in(value)) > 1 and len(sides) == 1 and len(sides.pop()) == 1


def _oriented(value: Any, channels_first: bool = False) -> _Matrix | None:
    """Return an array or cell array with time as its longer side, unless `channels_first`.

    Return None if its parts differ in their number of channels.
    """
    parts = as_list(value)
    # HDF5 holds MATLAB's axes in reverse.
    upright = [
        part._replace(time_first=True) if isinstance(part, Hdf5Matrix) else np.atleast_2d(part)
        for part in parts
    ]
    transposed = [
        part._replace(time_first=False) if isinstance(part, Hdf5Matrix) else part.T
        for part in upright
    ]
    orientations = [upright] if channels_first else [upright, transposed]
    fitting = [
        _Matrix(parts) for parts in orientations if len({_sides(part)[0] for part in parts}) == 1
    ]
    return min(fitting, key=lambda matrix: matrix.channels, default=None)


def _stacked(vectors: list[Any]) -> _Matrix:
    rows = (
        vector.read(0, max(vector.shape)) if isinstance(vector, Hdf5Matrix) else vector
        for vector in vectors
    )
    return _Matrix([np.array([np.ravel(row) for row in rows])])


def _sides(part: Any) -> tuple[int, int]:
    """Return the numbers of channels and samples."""
    if isinstance(part, Hdf5Matrix):
        return part.channels, part.shape[not part.time_first]
    return part.shape


def _choose_signal(variables: dict[str, Any], request: ReadRequest) -> _Metadata:
    sizes = {
        name: _size(value)
        for name, value in variables.items()
        if any(side >= _MIN_SAMPLES for shape in _shapes_in(value) for side in shape)
        and _size(value)
        and not _is_named(_TIME_NAMES, name)
    }
    if not sizes:
        raise InputError(
            f"{request.path} holds no numeric signal. Save a matrix of channels and samples."
        )
    name = request.choose(sizes, [key for key in sizes if sizes[key] > 0.6 * max(sizes.values())])
    other_structs = {_struct(key) for key in sizes if sizes[key] >= sizes[name] / 1000}
    return _Metadata(variables, name, other_structs - {_struct(name), ""})


def _signal_matrix(metadata: _Metadata, request: ReadRequest) -> _Matrix:
    name, value = metadata.name, metadata.variables[metadata.name]
    fieldtrip = _is_named("trial", name) and len(_shapes_in(value)) > 1
    if (dimensions := max(map(len, _shapes_in(value)))) > 2:
        raise InputError(
            f"{request.path}: {name} has {dimensions} dimensions, and nothing says which "
            "holds the trials. Save it as (channels, samples), or as EEGLAB or MNE epochs."
        )
    if _are_vectors(value) and not _is_named("trials?|epochs?", name):
        if metadata.names(len(value)):
            return _stacked(value)
        raise InputError(
            f"{request.path}: {name} holds {len(value)} vectors, which may be channels or trials. "
            "Save channels as one matrix, or call the variable trials."
        )
    if (matrix := _oriented(value, channels_first=fieldtrip)) is None:
        raise InputError(
            f"{request.path}: the cells of {name} differ in their number of channels. "
            "Save one of them, as a matrix."
        )
    return matrix


def _stated_rate(metadata: _Metadata, request: ReadRequest) -> float | None:
    fitting = metadata.find(_RATE_NAMES, lambda value: 0 < _size(value) <= 4096)
    rates = {rate for value in fitting.values() for rate in np.ravel(value).tolist() if rate > 0}
    if len(rates) > 1 and request.sfreq is None:
        cause = (
            f"{request.path} states several rates in {listed(fitting)}: "
            f"{listed((f'{rate:g} Hz' for rate in sorted(rates)), 4)}."
        )
        remedy = f"Give that of {metadata.name} {WITH_SFREQ}."
        raise NoRateError(advise(cause, remedy, "sfreq", sorted(rates, reverse=True)))
    return float(rates.pop()) if len(rates) == 1 else None


def _timeline(
    clock: tuple[str, _Matrix] | None,
    matrix: _Matrix,
    breaks: list[int],
    stated: float | None,
    request: ReadRequest,
) -> SampleTimeline:
    """Row 0 of `clock` holds times. If they start anew in each trial, they give only the rate."""
    breaks = [*breaks, *matrix.edges[1:-1]]
    if clock is not None:
        title, times = clock
        count = matrix.edges[1]
        scale = seconds_per_unit(times.read(0, min(count, 2**16))[0], title, request, stated)
        stamps = LazyVector(count, lambda span: times.read(span.start, span.stop)[0] * scale)
        timeline = stamped_timeline(stamps, request.path, stated, request.sfreq)
        if not breaks:
            return timeline
        stated = timeline.sfreq
    return interrupted_timeline(len(matrix), stated or request.rate(), dict.fromkeys(breaks, 0))


def _coded_events(metadata: _Metadata, timeline: SampleTimeline) -> list[Event]:
    """Return the triggers in a vector such as `trigger` or `y`, with a code for each sample."""
    count = timeline.segments[-1].stop
    classes = metadata.variables.get(f"{_struct(metadata.name)}.classes".lstrip("."))
    for name, value in metadata.find(_CODE_NAMES, lambda value: _size(value) == count).items():
        vector = _oriented(value) if max(map(len, _shapes_in(value))) <= 2 else None
        if name == metadata.name or vector is None or vector.channels > 1:
            continue
        codes = np.nan_to_num(vector.read(0, count)[0])
        if (codes == np.round(codes)).all():
            return [
                event._replace(label=class_name(float(event.label), classes))
                for event in code_events(codes, timeline.sfreq, timeline.at_sample)
            ]
    return []


def _is_named(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, name.rpartition(".")[2], re.I) is not None


def _struct(name: str) -> str:
    return name.rpartition(".")[0]


def _size(value: Any) -> int:
    return sum(map(math.prod, _shapes_in(value)))


def _texts(value: Any) -> list[str]:
    values = as_list(value)
    is_text = all(isinstance(text, str) for text in values)
    return [text.strip() for text in values] if is_text else []
