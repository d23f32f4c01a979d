"""GDF 1 and 2, as BioSig defines them.

MNE's reader takes the rate wrongly from version 2.21 on, times the events by the signal's rate, and
fails on a third header or on 24 bits. So the records are sliced here.
"""

import datetime
import math
import re
import struct
from bisect import bisect_left, bisect_right
from contextlib import suppress
from fractions import Fraction
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.channel_types import infer_types
from cortiscope.io.channels import check_channel_count, from_latin1
from cortiscope.io.formats.records import Field, Records, is_trigger, linear
from cortiscope.io.formats.shared import (
    REJECTED_TRIAL,
    ReadRequest,
    decoded,
    events_within,
    make_channel,
    no_samples_error,
    unique_names,
    warn_of_no_range,
)
from cortiscope.io.recording import Channel, Event, Recording, Segment
from cortiscope.io.samples import warn_cut_short
from cortiscope.io.wording import listed
from features.errors import InputError, warn

# By GDF's code of a type of sample, or of a unit.
_DTYPES = {1: "<i1", 2: "<u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<i8", 8: "<u8"}
_DTYPES |= {16: "<f4", 17: "<f8", 279: "<i3", 535: "<u3"}
_UNITS = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}
_IN_VOLTS = {4274: 1e-3, 4275: 1e-6}
"""The units whose samples are handed on in volts. The hashes of stored runs hold their gain."""

# The codes of events.
_TRIAL_START, _REJECTION, _NEW_SEGMENT, _SPARSE_SAMPLE, _END = 768, 1023, 32766, 32767, 32768
_CUES = range(769, 784)


class _Signal(NamedTuple):
    label: str
    unit: str
    gain: float
    """From the field's values to `unit`."""
    field: Field


class _Mark(NamedTuple):
    """An event, in seconds."""

    onset: float
    code: int
    duration: float


def read_gdf(request: ReadRequest) -> Recording:
    path = request.path
    with path.open("rb") as file:
        fixed = file.read(256)
        if not (match := re.match(rb"GDF (\d\.\d\d)", fixed)):
            raise ValueError("it does not begin with GDF and a version")
        version = float(match[1])
        promised, count = struct.unpack("<q8xH2x", fixed[236:])
        check_channel_count(count, path)
        if version < 1.9:
            begin = int.from_bytes(fixed[184:192], "little")
        else:
            begin = 256 * int.from_bytes(fixed[184:186], "little")
        if not 256 * (count + 1) <= begin <= path.stat().st_size:
            raise ValueError("its header is not as long as it states")
        table, third_header = file.read(256 * count), file.read(begin - 256 * (count + 1))
    signals = _signals(path, table, count, version)
    seconds, length = _record_seconds(fixed[244:252], version), signals[-1].field.end
    present = (path.stat().st_size - begin) // length
    whole = 0 < promised <= present
    if present < 1:
        raise no_samples_error(path)
    if not whole:
        warn_cut_short(path, float(present * seconds), float(max(promised, 0) * seconds))
    records = Records(path.absolute(), begin, length, promised if whole else present)

    names = unique_names([signal.label for signal in signals], path)
    channels = tuple(map(_channel, names, infer_types(names), signals))
    fields = [signal.field for signal in signals]
    segments = [Segment(0, records.count * max(field.size for field in fields), 0.0)]
    source = records.source(str(path), fields, channels, seconds, segments)
    marks = _read_marks(path, records, version, source.sfreq) if whole else []
    end = float(records.count * seconds)
    events = events_within(_events(marks, _descriptions(third_header), end), end)
    clock, date = _clock(fixed[168:184], version), _date(fixed[168:184], version)
    return Recording(str(path), channels, source, (path,), events, clock, date=date)


def _signals(path: Path, table: bytes, count: int, version: float) -> list[_Signal]:
    def column(offset: int, dtype: str) -> list[Any]:
        return list(np.frombuffer(table, dtype, count, offset * count).tolist())

    def texts(offset: int, width: int) -> list[str]:
        cells = column(offset, f"S{width}")
        return [cell.split(b"\0")[0].decode("latin-1").strip() for cell in cells]

    old = version < 1.9
    labels, units = texts(0, 16), texts(96, 8 if old else 6)
    codes = [4275 * unit.startswith("uV") for unit in units] if old else column(102, "<u2")
    sizes, types = column(216, "<u4"), column(220, "<u4")
    physical = list(zip(column(104, "<f8"), column(112, "<f8"), strict=True))
    digital = list(zip(*(column(at, "<i8" if old else "<f8") for at in (120, 128)), strict=True))

    signals: list[_Signal] = []
    unscaled = []
    for row in np.flatnonzero(sizes).tolist():
        if types[row] not in _DTYPES:
            raise InputError(
                f"{path} stores {labels[row]} in GDF's type {types[row]}, which cannot be read. "
                "Save it as integers of whole bytes, or as floats of 32 or 64 bits."
            )
        (low, high), (least, most) = physical[row], digital[row]
        gain = (high - low) / (most - least) if most != least else math.nan
        offset, factor = low - least * gain, _IN_VOLTS.get(codes[row], 1.0)
        if not (gain and math.isfinite(offset)):
            gain, offset = 1.0, 0.0
            unscaled.append(labels[row])
        place = signals[-1].field.end if signals else 0
        factor = 1.0 if is_trigger(labels[row]) else factor
        field = Field(place, sizes[row], _DTYPES[types[row]], linear(gain, offset, factor))
        unit = _UNITS.get(codes[row], from_latin1(units[row]))
        signals.append(_Signal(labels[row], unit, 1 / factor, field))
    if not signals:
        raise InputError(f"{path} holds events only. Give the file that has the signals.")
    if unscaled:
        warn_of_no_range(path, unscaled)
    if sparse := [label for label, size in zip(labels, sizes, strict=True) if not size]:
        warn(
            f"{path}: {listed(sparse, 6)} have no regular rate, so they are left out.",
            gravity="minor",
        )
    return signals


def _channel(name: str, kind: str, signal: _Signal) -> Channel:
    if is_trigger(signal.label):
        return Channel(name, "stim", "")
    return make_channel(name, kind, signal.unit, signal.gain)


def _record_seconds(field: bytes, version: float) -> Fraction:
    """From version 2.21 this is a float. Two integers in its place would be a tiny one."""
    (seconds,), (numerator, denominator) = struct.unpack("<d", field), struct.unpack("<II", field)
    if version >= 2.21 and 1e-9 < seconds < math.inf:
        return Fraction(seconds).limit_denominator(10**9)
    if not (numerator and denominator):
        raise ValueError("its records have no length")
    return Fraction(numerator, denominator)


def _clock(field: bytes, version: float) -> float | None:
    """Return the time of day. Version 2 counts it in parts of a day, after a count of days."""
    if version >= 1.9:
        part, days = struct.unpack_from("<II", field)
        return round(86400 * part / 2**32, 3) if days else None
    time = re.match(rb"\d{8}(\d\d)(\d\d)(\d\d)", field)
    return 3600 * int(time[1]) + 60 * int(time[2]) + int(time[3]) if time else None


def _date(field: bytes, version: float) -> datetime.date | None:
    """Version 2 counts days as MATLAB does, from the year 0."""
    with suppress(ValueError, OverflowError):
        if version >= 1.9:
            return datetime.date.fromordinal(struct.unpack_from("<II", field)[1] - 366)
        return datetime.date.fromisoformat(field[:8].decode())
    return None


def _descriptions(header: bytes) -> dict[int, str]:
    """Return the texts that the third header gives to the codes from 1 to 255."""
    place = 0
    while place + 4 <= len(header) and header[place]:
        end = place + 4 + int.from_bytes(header[place + 1 : place + 4], "little")
        if header[place] == 1:  # The first text is that of code 0, which is no event.
            texts = takewhile(bool, header[place + 4 : end].split(b"\0")[1:256])
            return dict(enumerate(map(decoded, texts), 1))
        place = end
    return {}


def _read_marks(path: Path, records: Records, version: float, sfreq: float) -> list[_Mark]:
    """Read the optional table after the samples. It counts from 1, at a rate of its own."""
    with path.open("rb") as file:
        file.seek(records.begin + records.count * records.length)
        head, content = file.read(8), file.read()
    if not any(head):
        return []
    mode, short, rest = head[0], int.from_bytes(head[1:4], "little"), head[4:].ljust(4, b"\0")
    if version < 1.94:
        rate, count = float(short), int.from_bytes(rest, "little")
    else:
        (rate,), count = struct.unpack("<f", rest), short
    if mode not in (1, 3, 5, 7):
        raise InputError(
            f"{path} has a table of events of mode {mode}, which GDF does not define. "
            "It may be damaged: copy or export it again."
        )
    has_durations = bool(mode & 2)
    if len(head) < 8 or len(content) < count * (12 if has_durations else 6):
        warn(f"{path} is cut short: it has all its samples, but its events are lost.")
        return []
    # The rate has only 32 bits, so one that is close to the signal's is the signal's.
    rate = rate if 0 < rate < math.inf and not math.isclose(rate, sfreq, rel_tol=1e-6) else sfreq
    onsets = (np.frombuffer(content, "<u4", count) - 1.0) / rate
    codes = np.frombuffer(content, "<u2", count, 4 * count)
    lengths = np.frombuffer(content, "<u4", count, 8 * count) if has_durations else 0 * onsets
    marks = list(map(_Mark, onsets.tolist(), codes.tolist(), (lengths / rate).tolist()))
    return _paired(sorted(marks, key=lambda mark: mark.onset))


def _paired(marks: list[_Mark]) -> list[_Mark]:
    """An event with no duration may be ended by its code plus 32768."""
    paired: list[_Mark] = []
    begun: dict[int, int] = {}
    for mark in marks:
        if (index := begun.pop(mark.code - _END, None)) is not None:
            paired[index] = paired[index]._replace(duration=mark.onset - paired[index].onset)
        elif mark.code not in (0, _SPARSE_SAMPLE):
            if not mark.duration:
                begun[mark.code] = len(paired)
            paired.append(mark)
    return paired


def _events(marks: list[_Mark], descriptions: dict[int, str], end: float) -> list[Event]:
    """Return the events, with a mark of bad signal in place of those of each rejected trial."""
    onsets = np.array([mark.onset for mark in marks])
    starts = [mark.onset for mark in marks if mark.code == _TRIAL_START]
    cues = [mark for mark in marks if mark.code in _CUES]
    rejected = np.array([mark.code == _REJECTION for mark in marks], dtype=bool)
    events = [Event(mark.onset, 0.0, "boundary") for mark in marks if mark.code == _NEW_SEGMENT]
    for onset, _, duration in (mark for mark in marks if mark.code == _REJECTION):
        following = bisect_right(starts, onset)
        begin, stop = onset, onset + duration
        if following:
            begin, bound = starts[following - 1], [*starts[following : following + 1], end][0]
            stop = min(stop, bound) if duration else bound
        else:  # With no marks of their starts, a trial is known by its cue.
            index = bisect_left(cues, onset, key=lambda cue: cue.onset)
            for cue in cues[index : index + 1]:
                stop = max(stop, cue.onset + cue.duration)
            bound = np.nextafter(cues[index].onset if index < len(cues) else onset, math.inf)
        rejected[slice(*np.searchsorted(onsets, [begin, max(bound, stop)]))] = True
        events.append(Event(begin, stop - begin, REJECTED_TRIAL))
    return events + [
        Event(onset, duration, descriptions.get(code, str(code)))
        for (onset, code, duration), left_out in zip(marks, rejected, strict=True)
        if not left_out and code != _NEW_SEGMENT
    ]
