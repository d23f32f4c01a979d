"""The events that MATLAB files keep beside a signal: EEGLAB's, and the trials of BNCI Horizon."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.formats.matlab_variables import as_list, is_opaque, opaque_error
from cortiscope.io.formats.shared import REJECTED_TRIAL
from cortiscope.io.labels import is_break
from features.errors import InputError

Fields = Mapping[str, Any]
"""The variables of one struct, as `read_variables` gives them."""


class SampleEvent(NamedTuple):
    """An event that covers the samples from `first` up to `stop`."""

    first: int
    stop: int
    label: str


class EeglabEvent(NamedTuple):
    label: str
    latency: float
    """In samples, counted from 1 and through all the epochs."""
    duration: float
    epoch: int | None


def fields_of(variables: Fields, struct: str) -> Fields:
    prefix = f"{struct}." if struct else ""
    return {key.removeprefix(prefix): variables[key] for key in variables if key.startswith(prefix)}


def eeglab_events(fields: Fields, path: Path) -> list[EeglabEvent]:
    """Return the events that have a type and a latency."""
    if is_opaque(fields.get("event.type")):
        raise opaque_error(path, "event.type")
    keys = ("type", "latency", "duration", "epoch")
    events = []
    for kind, *numbers in zip_longest(*(as_list(fields.get(f"event.{key}")) for key in keys)):
        latency, duration, epoch = map(_scalar, numbers)
        if (label := _label(kind)) and latency is not None:
            events.append(EeglabEvent(label, latency, duration or 0.0, int(epoch or 0) or None))
    return events


def eeglab_marks(fields: Fields, path: Path, count: int) -> list[SampleEvent]:
    """A boundary lies between two samples, and its duration is that of what was cut out."""
    marks = []
    for label, latency, duration, _ in eeglab_events(fields, path):
        if 0 < latency <= count:
            first = max(math.floor(latency - 0.5), 0)
            length = 0 if is_break(label) else round(max(duration, 0))
            marks.append(SampleEvent(first, min(first + length, count), label))
    return marks


def bnci_marks(fields: Fields, path: Path, edges: Sequence[int]) -> list[SampleEvent]:
    """Return the trials of runs that begin at `edges`. A rejected one marks bad signal.

    Each run has the first sample of each `trial`, counted from 1, and their classes in `y`.
    """
    if not {"X", "trial", "y"} <= fields.keys():
        return []
    several = isinstance(fields["X"], list)
    columns = (fields.get(key) for key in ("trial", "y", "artifacts", "classes"))
    runs = zip_longest(*(as_list(column) if several else [column] for column in columns))
    marks = []
    for (begin, end), (trials, codes, artifacts, classes) in zip(
        pairwise(edges), runs, strict=False
    ):
        firsts = [begin + round(trial) - 1 for trial in _vector(trials)]
        if len(_vector(codes)) != len(firsts):  # The spellers have a code for each sample instead.
            continue
        if not all(begin <= first < end for first in firsts):
            raise InputError(f"{path}: some of its trials begin outside their run. Save it again.")
        flags = [*_vector(artifacts), *[0.0] * len(firsts)]
        trials = zip(pairwise([*firsts, end]), _vector(codes), flags, strict=False)
        for (first, following), code, rejected in trials:
            if rejected:
                marks.append(SampleEvent(first, following, REJECTED_TRIAL))
            elif math.isfinite(code):
                marks.append(SampleEvent(first, first, class_name(code, classes)))
    return marks


def class_name(code: float, classes: Any) -> str:
    """Return a code's name in a cell array that counts from 1, or else the code."""
    names = dict(enumerate(as_list(classes), 1))
    name = names.get(int(code)) if code % 1 == 0 else None
    return name.strip() if isinstance(name, str) else f"{code:.12g}"


def _vector(value: Any) -> list[float]:
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    return value.astype(float).ravel().tolist() if numeric else []


def _scalar(value: Any) -> float | None:
    numbers = _vector(value)
    return numbers[0] if len(numbers) == 1 and math.isfinite(numbers[0]) else None


def _label(kind: Any) -> str:
    if isinstance(kind, str):
        return kind
    return "" if (code := _scalar(kind)) is None else f"{code:.12g}"
