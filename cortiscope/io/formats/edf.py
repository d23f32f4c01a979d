"""EDF and BDF. MNE reads the samples; their units, rates and gaps come from the header.

MNE takes any unit but `uV`, `µV` and `mV` for volts, and joins the records of an EDF+D file across
its gaps. Its rate passes over a trigger channel, though that may be the fastest. It needs a file of
mixed rates whole, so it is given one rate at a time.
"""

import re
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from cortiscope.io.channels import MU_IN_SHIFT_JIS, check_channel_count, from_latin1, infer_types
from cortiscope.io.formats.shared import ReadRequest, make_channel, no_samples_error, unique_names
from cortiscope.io.mne_objects import events_of, quiet, raw_samples
from cortiscope.io.recording import Channel, Event, Recording, SampleSource, Segment
from cortiscope.io.samples import LazySamples, MixedRates, warn_cut_short
from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import InputError, warn

_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
# A time-stamped annotation list: the onset, perhaps a duration, and texts that each end in 0x14.
_ANNOTATION_LIST = re.compile(rb"([+-][\d.]+)(?:\x15([\d.]*))?\x14([^\x00]*)")

_SCALED_BY_MNE = {"uV": 1e-6, "µV": 1e-6, f"{MU_IN_SHIFT_JIS}V": 1e-6, "mV": 1e-3}


class SignalHeader(NamedTuple):
    label: str
    unit: str
    samples: int
    """In each record."""
    scaled: bool
    """Whether its physical and digital ranges are both more than a point."""


class EdfHeader(NamedTuple):
    path: Path
    bdf: bool
    signals: list[SignalHeader]
    """Without the annotations."""
    seconds: float
    """The length of a record."""
    runs: list[Segment]
    """Unbroken runs, counted in records."""
    events: list[Event]
    """Only if there are gaps or no signals: MNE drops those beyond its own, gapless, end."""
    clock: float | None
    """When it began, in seconds after midnight."""


def read_edf(request: ReadRequest) -> Recording:
    path = request.path
    header = read_header(path)
    if not header.signals:
        raise InputError(
            f"{path} holds annotations only. Give the file that has the signals; this one can go "
            "in a manifest's events column."
        )
    raw = _open(header)
    names, sizes = raw.ch_names, [signal.samples for signal in header.signals]
    unique_names([signal.label for signal in header.signals], path)  # for its warning
    channels = tuple(map(_channel, names, infer_types(names), header.signals))
    pairs = zip(channels, header.signals, strict=True)
    unscaled = [channel.name for channel, signal in pairs if channel.unit and not signal.scaled]
    if unscaled:
        warn(
            f"{path} gives no range for {listed(unscaled, 6)}, so their amplitudes are in an "
            "unknown unit. Leave them out, or export the file again."
        )

    def part(size: int) -> SampleSource:
        others = [name for name, samples in zip(names, sizes, strict=True) if samples != size]
        opened: Callable[[], Any] = cache(lambda: _open(header, others) if others else raw)
        return LazySamples(
            lambda *span: raw_samples(opened(), *span),
            str(path),
            size / header.seconds,
            [Segment(run.first * size, run.stop * size, run.onset) for run in header.runs],
            range(sizes.count(size)),
        )

    rates = list(dict.fromkeys(sizes))
    parts = [part(size) for size in rates]
    source = parts[0]
    if len(parts) > 1:
        places = [
            (rates.index(size), sizes[:row].count(size), channels[row].type == "stim")
            for row, size in enumerate(sizes)
        ]
        source = MixedRates(parts, places)
    events = header.events if len(header.runs) > 1 else events_of(raw.annotations)
    return Recording(str(path), channels, source, (path,), events, header.clock)


def _channel(name: str, kind: str, signal: SignalHeader) -> Channel:
    stated = from_latin1(signal.unit)
    if name.lower() in ("status", "trigger"):  # MNE leaves these unscaled
        return Channel(name, "stim", "", stated)
    return make_channel(name, kind, stated, 1 / _SCALED_BY_MNE.get(signal.unit, 1.0))


def _open(header: EdfHeader, exclude: Sequence[str] = ()) -> Any:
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


def read_header(path: Path) -> EdfHeader:
    with path.open("rb") as file:
        fixed = file.read(256)
        count = int(_number(fixed[252:256]))
        check_channel_count(count, path)
        table = file.read(256 * max(count, 0))

    def column(offset: int, width: int) -> list[bytes]:
        return [table[offset * count + i * width :][:width].strip() for i in range(count)]

    ranges = zip(*(column(offset, 8) for offset in (104, 112, 120, 128)), strict=True)
    # The physical minimum and maximum, and then the digital ones.
    scaled = [ends[0] != ends[1] and ends[2] != ends[3] for ends in ranges]
    labels = [field.decode("latin-1") for field in column(0, 16)]
    units = [field.decode("latin-1") for field in column(96, 8)]
    sizes = [int(_number(field)) for field in column(216, 8)]
    signals = list(map(SignalHeader, labels, units, sizes, scaled))
    measured = [signal for signal in signals if signal.label not in _ANNOTATION_LABELS]
    if not signals or min(signal.samples for signal in signals) < 1:
        raise ValueError("a signal has no samples")
    bdf = fixed[0] == 0xFF
    if bdf != (path.suffix.lower() == ".bdf"):
        kind = "bdf" if bdf else "edf"
        raise InputError(f"{path} is in the {kind.upper()} format. Rename it to end in .{kind}.")

    offsets = np.cumsum([0] + [signal.samples for signal in signals]) * (3 if bdf else 2)
    begin = 256 * (count + 1)
    seconds = _number(fixed[244:252])
    promised = _number(fixed[236:244])
    records = int(path.stat().st_size - begin) // int(offsets[-1])
    if records < 1:
        raise no_samples_error(path)
    if measured and not seconds:
        seconds = 1.0
        warn(f"{path} gives its records no length, so 1 s is assumed. Check its sampling rate.")
    if records < promised:
        warn_cut_short(path, records * seconds, promised * seconds)
    elif promised < 0:  # The count is only filled in when a recording ends well.
        warn(f"{path} was not closed, so it may be cut short: it holds {records * seconds:g} s.")
    time = re.fullmatch(rb"(\d\d)\D(\d\d)\D(\d\d)", fixed[176:184])
    clock = 3600 * int(time[1]) + 60 * int(time[2]) + int(time[3]) if time else None

    annotation_rows = [i for i, signal in enumerate(signals) if signal.label in _ANNOTATION_LABELS]
    if measured and (fixed[195:197] != b"+D" or not annotation_rows):
        return EdfHeader(path, bdf, measured, seconds, [Segment(0, records, 0.0)], [], clock)
    starts = begin + offsets[-1] * np.arange(records)
    onsets, events = _read_annotations(
        path, starts, [(offsets[i], offsets[i + 1]) for i in annotation_rows]
    )
    sample = seconds / max((signal.samples for signal in measured), default=1)
    runs = _unbroken_runs(onsets, seconds, max(sample, 1e-3))
    return EdfHeader(path, bdf, measured, seconds, runs, events, clock)


def _read_annotations(
    path: Path, starts: Array, spans: list[tuple[int, int]]
) -> tuple[Array, list[Event]]:
    """Return each record's onset, with which its annotations begin, and all the annotations."""
    onsets: list[float] = []
    events = []
    with path.open("rb") as file:
        for start in starts:
            lists = []
            for first, stop in spans:
                file.seek(start + first)
                lists += _ANNOTATION_LIST.findall(file.read(stop - first))
            # Only a list with no text of its own keeps the time. Some hypnograms have none.
            keeps_time = lists[0][2][:1] in (b"", b"\x14")
            onsets.append(float(lists[0][0]) if keeps_time or onsets else 0.0)
            events += [
                Event(float(onset) - onsets[0], float(duration or 0), _annotation_text(text))
                for onset, duration, texts in lists
                for text in texts.split(b"\x14")
                if text
            ]
    return np.array(onsets) - onsets[0], events


def _annotation_text(content: bytes) -> str:
    """EDF+ prescribes UTF-8, but older amplifiers write Latin-1."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _unbroken_runs(onsets: Array, seconds: float, tolerance: float) -> list[Segment]:
    jumps = np.flatnonzero(np.abs(np.diff(onsets) - seconds) > tolerance) + 1
    edges = [0, *jumps.tolist(), len(onsets)]
    return [Segment(first, stop, float(onsets[first])) for first, stop in pairwise(edges)]


def _number(field: bytes) -> float:
    return float(field.split(b"\0")[0].replace(b",", b"."))
