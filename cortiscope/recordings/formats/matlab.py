"""A signal in a `.mat` file. Its rate, names and unit are looked for in the variables beside it."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from cortiscope.recordings.formats.hdf5 import Dataset
from cortiscope.recordings.formats.matlab_variables import read_variables
from cortiscope.recordings.formats.shared import Request, channels_of, numbered
from cortiscope.recordings.formats.time_columns import seconds_per_unit
from cortiscope.recordings.recording import Recording, Segment
from cortiscope.recordings.scratch import on_disk
from cortiscope.recordings.sources import Fetched, Sliced
from cortiscope.recordings.timeline import regular, stamped_timeline
from cortiscope.recordings.units import microvolts_in
from features.arrays import Array
from features.errors import InputError

_RATE = r"fs|sf|sr|sfreq|srate|fsample|samp(le|ling)?_?(rate|freq|frequency)|fs_?hz"
_TIME = r"t|ts|times?|time_?stamps?|t_?vec|time_?(vec|vector|s|ms)"
_NAMES = r"labels?|ch(an|annel)?s?(_?(names?|labels?))?|electrodes"
_FEWEST_SAMPLES = 8


def read_matlab(request: Request) -> Recording:
    path, variables = request.path, read_variables(request.path)
    signals = {
        name: value
        for name, value in variables.items()
        if max(_shape(value), default=0) >= _FEWEST_SAMPLES and not _is(_TIME, name)
    }
    if not signals:
        raise InputError(f"{path} holds no numeric signal. Save a matrix of channels and samples.")
    sizes = {name: math.prod(_shape(value)) for name, value in signals.items()}
    likely = [name for name, size in sizes.items() if size > 0.6 * max(sizes.values())]
    name = request.choose(signals, likely)
    if len(_shape(signals[name])) > 2:
        raise InputError(
            f"{path}: {name} has {len(_shape(signals[name]))} dimensions, and nothing says which "
            "holds the trials. Save it as (channels, samples), or as EEGLAB or MNE epochs."
        )

    def beside(pattern: str, fits: Callable[[Any], bool]) -> list[Any]:
        """Those in the signal's own struct come first, and those of a rival signal not at all."""
        home = name.rpartition(".")[0]
        rivals = {own.rpartition(".")[0] for own in signals if sizes[own] >= sizes[name] / 1000}
        rivals -= {home, ""}
        found = [own for own, value in variables.items() if _is(pattern, own) and fits(value)]
        near = [own for own in found if own.rpartition(".")[0] == home]
        return [variables[own] for own in near or found if own.rpartition(".")[0] not in rivals]

    trials = signals[name] if isinstance(signals[name], list) else [signals[name]]
    fetchers = [_fetcher(own, turn=len(trials) == 1) for own in trials]
    (count, *_), lengths = {own for own, _, _ in fetchers}, [own for _, own, _ in fetchers]
    edges = np.cumsum([0, *lengths]).tolist()

    rates = {float(own) for own in beside(_RATE, _is_scalar)}
    stated = rates.pop() if len(rates) == 1 else None
    if times := beside(_TIME, lambda own: math.prod(_shape(own)) == edges[-1]):
        times = times if len(trials) == 1 else []
    if times:
        read = _fetcher(times[0][0] if isinstance(times[0], list) else times[0], turn=True)[2]
        scale = seconds_per_unit(read(0, 2**16)[0], "time", request, stated)
        stamps = Sliced(edges[-1], lambda span: read(span.start, span.stop)[0] * scale)
        timeline = stamped_timeline(stamps, path, stated, request.sfreq)
    else:
        timeline = regular(edges[-1], stated or request.rate())
    segments = timeline.segments
    if len(trials) > 1:  # as FieldTrip keeps them
        segments = [
            Segment(a, a + n, a / timeline.sfreq) for a, n in zip(edges, lengths, strict=False)
        ]

    def fetch(first: int, stop: int, rows: list[int]) -> Array:
        parts = [
            read(max(first - edge, 0), stop - edge)[rows]
            for edge, (_, length, read) in zip(edges, fetchers, strict=False)
            if edge < stop and first < edge + length
        ]
        return np.hstack(parts)

    names = beside(_NAMES, lambda own: len(_texts(own)) == count)
    units = beside("(chan)?units?", lambda own: any(map(microvolts_in, _texts(own)[:1])))
    unit = [] if not units else _texts(units[0])
    channels = channels_of(
        path,
        _texts(names[0]) if names else numbered(count),
        unit if len(unit) == count else "".join(unit[:1]),
    )
    source = Fetched(fetch, str(path), timeline.sfreq, segments, range(count))
    recording = Recording(str(path), channels, source, (path,), series=name)
    return recording if isinstance(trials[0], Dataset) else on_disk(recording)


def _is(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, name.rpartition(".")[2], re.I) is not None


def _is_scalar(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.shape == ()


def _shape(value: Any) -> tuple[int, ...]:
    """Of a numeric array, or of a list of trials laid end to end."""
    if isinstance(value, Dataset):
        return value.shape
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.size:
        return value.shape
    if isinstance(value, list) and value:
        shapes = [_shape(own) for own in value]
        if all(len(own) in (1, 2) for own in shapes):
            sizes = [(min(own) if len(own) == 2 else 1, max(own)) for own in shapes]
            if len({count for count, _ in sizes}) == 1:
                return sizes[0][0], sum(length for _, length in sizes)
    return ()


def _fetcher(matrix: Any, turn: bool) -> tuple[int, int, Callable[[int, int], Array]]:
    """Return the numbers of channels and samples, and a reader. Time is the longer side."""
    if isinstance(matrix, Dataset):
        return matrix.channels, max(matrix.shape), matrix.read
    data = np.atleast_2d(matrix)
    data = data.T if turn and len(data) > data.shape[1] else data
    return len(data), data.shape[1], lambda first, stop: data[:, first:stop]


def _texts(value: Any) -> list[str]:
    values = value if isinstance(value, list) else [value]
    return [own.strip() for own in values] if all(isinstance(own, str) for own in values) else []
