"""EDF and BDF. MNE reads the samples; their units, rates and gaps come from the header.

MNE takes any unit but `uV`, `µV` and `mV` for volts, joins the records of an EDF+D file across
its gaps, and brings all channels to the rate of the fastest.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import mne

from cortiscope.recordings.edf_header import Header, Signal, read_header
from cortiscope.recordings.mne_files import RawSource, events_of, quiet
from cortiscope.recordings.names import BRAIN_TYPES, infer_types
from cortiscope.recordings.recording import Channel, Recording, Segment
from cortiscope.recordings.units import MICROVOLT, microvolts_in
from features.arrays import Array

_MU_IN_SHIFT_JIS, _MU_IN_UTF8 = "\x83\xca", ("\xc2\xb5", "\xce\xbc")
_SCALED_BY_MNE = {"uV": 1e-6, "µV": 1e-6, f"{_MU_IN_SHIFT_JIS}V": 1e-6, "mV": 1e-3}


def read_edf(path: Path, sfreq: float | None) -> Recording:
    header = read_header(path)
    raw = _open(header)
    kinds = infer_types(raw.ch_names)
    channels = tuple(map(_channel, raw.ch_names, kinds, header.signals))

    events = header.events if len(header.runs) > 1 else events_of(raw.annotations)
    source = _EdfSource(header, raw.ch_names, range(len(channels)), raw)
    return Recording(str(path), channels, source, (path,), events)


def _channel(name: str, kind: str, signal: Signal) -> Channel:
    stated = re.sub("|".join((_MU_IN_SHIFT_JIS, *_MU_IN_UTF8)), "µ", signal.unit).strip("\0 ")
    if name.lower() in ("status", "trigger"):  # MNE leaves these unscaled
        return Channel(name, "stim", "", stated)
    undo = 1 / _SCALED_BY_MNE.get(signal.unit, 1.0)
    if (factor := microvolts_in(stated)) is not None:
        return Channel(name, kind, MICROVOLT, stated, undo * factor)
    # Such as `?V`, a µ lost to ASCII, or `n/a`: no unit is stated, so the user may give one.
    if kind in (*BRAIN_TYPES, "unknown") and re.fullmatch(
        r"|[?_]+V?|n/?a|a\.?u\.?|none|unknown", stated, re.I
    ):
        return Channel(name, kind, MICROVOLT, "", undo)
    return Channel(
        name, "misc" if kind in (*BRAIN_TYPES, "unknown") else kind, stated, stated, undo
    )


def _open(header: Header, exclude: Sequence[str] = ()) -> Any:
    reader = mne.io.read_raw_bdf if header.bdf else mne.io.read_raw_edf
    options = {"exclude": list(exclude), "exclude_after_unique": True}
    with quiet():
        try:
            return reader(header.path, **options)
        except Exception as error:
            if not isinstance(error.__cause__, UnicodeDecodeError):
                raise
            # Annotations should be UTF-8, but older amplifiers write Latin-1.
            return reader(header.path, encoding="latin1", **options)


@dataclass(frozen=True, eq=False)
class _EdfSource:
    header: Header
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
        if len(channels) == len(self.rows):  # A file of mixed rates would be loaded a second time.
            return self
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
