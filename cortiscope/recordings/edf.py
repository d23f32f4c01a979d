"""EDF and BDF. MNE reads the samples; this adds what it passes over in the header.

MNE takes any unit but `uV`, `µV` and `mV` for volts, joins the records of an EDF+D file across
its gaps, and brings all channels to the rate of the fastest.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from cortiscope.recordings.mne_files import RawSource, events_of, quiet
from cortiscope.recordings.names import BRAIN_TYPES, infer_types
from cortiscope.recordings.recording import Channel, Event, Recording, Segment
from cortiscope.recordings.units import MICROVOLT, microvolts_in
from features.arrays import Array
from features.errors import InputError, warn

_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
_MU_IN_SHIFT_JIS, _MU_IN_UTF8 = "\x83\xca", ("\xc2\xb5", "\xce\xbc")
_SCALED_BY_MNE = {"uV": 1e-6, "µV": 1e-6, f"{_MU_IN_SHIFT_JIS}V": 1e-6, "mV": 1e-3}


class _Signal(NamedTuple):
    label: str
    unit: str
    samples: int
    """In each record."""


class _Header(NamedTuple):
    path: Path
    bdf: bool
    signals: list[_Signal]
    """Without the annotations."""
    runs: list[Segment]
    """Unbroken runs, counted in records."""


def read_edf(path: Path, sfreq: float | None) -> Recording:
    header = _read_header(path)
    raw = _open(header)
    kinds = infer_types(raw.ch_names)
    channels = tuple(map(_channel, raw.ch_names, kinds, header.signals))

    def annotations() -> list[Event]:
        if len(header.runs) == 1:
            return events_of(raw.annotations)
        # `raw` has dropped those that lie beyond its own, gapless, end.
        with quiet():
            return events_of(mne.read_annotations(path))

    source = _EdfSource(header, raw.ch_names, range(len(channels)), raw)
    return Recording(str(path), channels, source, (path,), annotations)


def _channel(name: str, kind: str, signal: _Signal) -> Channel:
    stated = re.sub("|".join((_MU_IN_SHIFT_JIS, *_MU_IN_UTF8)), "µ", signal.unit).strip("\0 ")
    if name.lower() in ("status", "trigger"):  # MNE leaves these unscaled
        return Channel(name, "stim", "", stated)
    undo = 1 / _SCALED_BY_MNE.get(signal.unit, 1.0)
    if (factor := microvolts_in(stated)) is not None:
        return Channel(name, kind, MICROVOLT, stated, undo * factor)
    # Such as `?V`, a µ lost to ASCII, or `n/a`: no unit is stated, so the user may give one.
    if kind in BRAIN_TYPES and re.fullmatch(r"|[?_]+V?|n/?a|a\.?u\.?|none|unknown", stated, re.I):
        return Channel(name, kind, MICROVOLT, "", undo)
    return Channel(name, "misc" if kind in BRAIN_TYPES else kind, stated, stated, undo)


def _open(header: _Header, exclude: Sequence[str] = ()) -> Any:
    reader = mne.io.read_raw_bdf if header.bdf else mne.io.read_raw_edf
    options = {"exclude": list(exclude), "exclude_after_unique": True}
    with quiet():
        try:
            return reader(header.path, **options)
        except Exception as error:
            if not isinstance(error.__cause__, UnicodeDecodeError):
                raise
            return reader(header.path, encoding="latin1", **options)


@dataclass(frozen=True, eq=False)
class _EdfSource:
    header: _Header
    names: Sequence[str]
    rows: Sequence[int]
    raw: Any
    """Holds at least `rows`, and no faster channel."""

    @property
    def sfreq(self) -> float:
        return float(self.raw.info["sfreq"])

    @cached_property
    def segments(self) -> list[Segment]:
        size = int(self.raw.n_times) // self.header.runs[-1].stop
        return [Segment(run.first * size, run.stop * size, run.onset) for run in self.header.runs]

    def read(self, first: int, stop: int) -> Array:
        return self._samples.read(first, stop)

    def pick(self, channels: Sequence[int]) -> "_EdfSource":
        rows, raw = [self.rows[channel] for channel in channels], self.raw
        if len({signal.samples for signal in self.header.signals}) > 1:
            raw = _open(self.header, [n for row, n in enumerate(self.names) if row not in rows])
        return _EdfSource(self.header, self.names, rows, raw)

    @cached_property
    def _samples(self) -> RawSource:
        if len({self.header.signals[row].samples for row in self.rows}) > 1:
            # MNE upsamples each read by itself, which would ring at the edge of every chunk.
            with quiet():
                self.raw.load_data()
        rows = [self.raw.ch_names.index(self.names[row]) for row in self.rows]
        return RawSource(self.raw, str(self.header.path), rows, self.segments)


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        fixed = file.read(256)
        count = int(_number(fixed[252:256]))
        table = file.read(256 * max(count, 0))

    def column(offset: int, width: int) -> list[bytes]:
        return [table[offset * count + i * width :][:width].strip() for i in range(count)]

    signals = [
        _Signal(label.decode("latin-1"), unit.decode("latin-1"), int(_number(samples)))
        for label, unit, samples in zip(column(0, 16), column(96, 8), column(216, 8), strict=True)
    ]
    measured = [signal for signal in signals if signal.label not in _ANNOTATION_LABELS]
    if not measured:
        raise InputError(f"{path} holds annotations only. Give the file that has the signals.")
    bdf = fixed[0] == 0xFF
    if bdf != (path.suffix.lower() == ".bdf"):
        kind = "bdf" if bdf else "edf"
        raise InputError(f"{path} is in the {kind.upper()} format. Rename it to end in .{kind}.")

    offsets = np.cumsum([0] + [signal.samples for signal in signals]) * (3 if bdf else 2)
    begin, seconds = 256 * (count + 1), _number(fixed[244:252])
    records, promised = (
        int(path.stat().st_size - begin) // int(offsets[-1]),
        _number(fixed[236:244]),
    )
    if records < 1:
        raise InputError(f"{path} has a header but no samples. Copy or export it again.")
    if records < promised:
        warn(f"{path} is cut short: it holds {records * seconds:g} of {promised * seconds:g} s.")

    runs = [Segment(0, records, 0.0)]
    clocks = [i for i, signal in enumerate(signals) if signal.label in _ANNOTATION_LABELS]
    if fixed[195:197] == b"+D" and clocks:
        places = begin + offsets[clocks[0]] + offsets[-1] * np.arange(records)
        sample = seconds / max(signal.samples for signal in measured)
        runs = _unbroken_runs(_record_onsets(path, places), seconds, tolerance=max(sample, 1e-3))
    return _Header(path, bdf, measured, runs)


def _record_onsets(path: Path, places: Array) -> Array:
    """Read the time stamp with which each record's annotations begin."""
    onsets = []
    with path.open("rb") as file:
        for place in places:
            file.seek(place)
            onsets.append(float(file.read(40).split(b"\x14")[0]))
    return np.array(onsets) - onsets[0]


def _unbroken_runs(onsets: Array, seconds: float, tolerance: float) -> list[Segment]:
    firsts = [0, *(np.flatnonzero(np.abs(np.diff(onsets) - seconds) > tolerance) + 1).tolist()]
    stops = [*firsts[1:], len(onsets)]
    return [Segment(a, b, float(onsets[a])) for a, b in zip(firsts, stops, strict=True)]


def _number(field: bytes) -> float:
    return float(field.split(b"\0")[0].replace(b",", b"."))
