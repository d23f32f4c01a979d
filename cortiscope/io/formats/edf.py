"""EDF and BDF, with the gaps and annotations of EDF+.

MNE's reader joins records across their gaps, reads past the last one, rounds trigger codes down
and drops annotations of several lines. So the records are sliced here.
"""

import datetime
import math
import re
from contextlib import suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cortiscope.io.channel_types import infer_types
from cortiscope.io.channels import MU_IN_SHIFT_JIS, check_channel_count, from_latin1
from cortiscope.io.formats.records import Field, Records, is_trigger, linear
from cortiscope.io.formats.shared import (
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
from cortiscope.io.wording import counted
from features.arrays import Array
from features.errors import InputError, warn

_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
# A time-stamped annotation list: the onset, perhaps a duration, and texts that each end in 0x14.
_SECONDS = rb"(?:\d{1,20}(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d\d?)?"
_ANNOTATION_LIST = re.compile(rb"(?s)\s*([+-]?%b)(?:\x15(%b)?)?\x14(.*)" % (_SECONDS, _SECONDS))
# All that most records hold.
_TIME_ALONE = re.compile(rb"(\+\d{1,20}(?:\.\d*)?)\x14\x14\x00*")
# Nihon Kohden writes no zero byte between a record's time and the list after it.
_UNENDED_LIST = re.compile(rb"\x14\x14(?=[+-][\d.]+(?:\x15[\d.]*)?\x14[^\x00])")

_IN_VOLTS = {"uV": 1e-6, "µV": 1e-6, f"{MU_IN_SHIFT_JIS}V": 1e-6, "mV": 1e-3}
"""The units whose samples are handed on in volts. The hashes of stored runs hold their gain."""
_NEW_EPOCH_BIT = 16
"""The bit of BioSemi's `Status` that rises when a paused recording goes on."""
_MAX_ROUNDING_SECONDS = 0.05
"""By which the records' times may be off in a file that calls itself continuous."""
_CHUNK_SAMPLES = 2**20


class SignalHeader(NamedTuple):
    label: str
    unit: str
    field: Field
    physical: tuple[float, float]
    digital: tuple[float, float]
    """The minimum and the maximum, as for `physical`."""

    @property
    def scaled(self) -> bool:
        return all(0 < abs(high - low) < math.inf for low, high in (self.physical, self.digital))


class EdfHeader(NamedTuple):
    signals: list[SignalHeader]
    """Without the annotations."""
    records: Records
    seconds: float
    """The length of a record."""
    runs: list[Segment]
    """Unbroken runs, counted in records."""
    events: list[Event]
    clock: float | None
    """When its first record began, in seconds after midnight."""
    date: datetime.date | None
    equipment: str


def read_edf(request: ReadRequest) -> Recording:
    path = request.path
    signals, records, seconds, runs, events, clock, date, equipment = read_header(path)
    if not signals:
        raise InputError(
            f"{path} holds annotations only. Give the file that has the signals; this one can go "
            "in a manifest's events column."
        )
    names = unique_names([signal.label for signal in signals], path)
    channels = tuple(map(_channel, names, infer_types(names), signals))
    pairs = zip(channels, signals, strict=True)
    if unscaled := [
        channel.name for channel, signal in pairs if channel.unit and not signal.scaled
    ]:
        warn_of_no_range(path, unscaled)
    size = max(signal.field.size for signal in signals)
    segments = [Segment(first * size, stop * size, onset) for first, stop, onset in runs]
    source = records.source(str(path), list(map(_field, signals)), channels, seconds, segments)
    for status in signals:
        if status.label.lower() == "status" and _holds_bits(status) and len(runs) == 1:
            period = seconds / status.field.size
            events += [
                Event(first * period, 0.0, "boundary") for first in _new_epochs(records, status)
            ]
    end = runs[-1].onset + (runs[-1].stop - runs[-1].first) * seconds
    events = events_within(events, end)
    return Recording(
        str(path), channels, source, (path,), events, clock, date=date, equipment=equipment
    )


def _channel(name: str, kind: str, signal: SignalHeader) -> Channel:
    stated = from_latin1(signal.unit)
    if is_trigger(signal.label):
        return Channel(name, "stim", "", stated)
    return make_channel(name, kind, stated, 1 / _IN_VOLTS.get(signal.unit, 1.0))


def _field(signal: SignalHeader) -> Field:
    """Return a signal's field, scaled from its digital to its physical range."""
    physical, digital = (
        high - low if 0 < abs(high - low) < math.inf else 1.0
        for low, high in (signal.physical, signal.digital)
    )
    gain = physical / digital
    offset = signal.physical[0] - signal.digital[0] * gain
    if not is_trigger(signal.label):
        return signal.field._replace(decode=linear(gain, offset, _IN_VOLTS.get(signal.unit, 1.0)))
    if _holds_bits(signal):
        return signal.field._replace(decode=lambda numbers: numbers & (2**_NEW_EPOCH_BIT - 1))
    return signal.field._replace(decode=lambda numbers: np.round(numbers * gain + offset))


def _holds_bits(trigger: SignalHeader) -> bool:
    """Tell BioSemi's bits, which may be given the EEG's range, from codes that were scaled."""
    low, high = trigger.physical
    unscaled = trigger.physical == trigger.digital or math.isclose(-low, high, rel_tol=0.01)
    return trigger.field.width == 3 and unscaled


def _new_epochs(records: Records, status: SignalHeader) -> list[int]:
    """Return the samples at which a recording that was paused goes on."""
    field = status.field._replace(decode=lambda numbers: numbers >> _NEW_EPOCH_BIT & 1)
    firsts = []
    for first in range(0, records.count * field.size, _CHUNK_SAMPLES):
        (bit,) = records.read([field], first, first + _CHUNK_SAMPLES + 1)
        firsts += (first + 1 + np.flatnonzero(np.diff(bit) > 0)).tolist()
    return firsts


def read_header(path: Path) -> EdfHeader:
    with path.open("rb") as file:
        fixed = file.read(256)
        count = int(_number(fixed[252:256]))
        check_channel_count(count, path)
        table = file.read(256 * max(count, 0))
    if len(table) < 256 * count:
        raise ValueError("it ends within its header")
    bdf = fixed[0] == 0xFF
    signals = _signal_headers(table, count, 3 if bdf else 2)
    if bdf != (path.suffix.lower() == ".bdf"):
        kind = "bdf" if bdf else "edf"
        raise InputError(f"{path} is in the {kind.upper()} format. Rename it to end in .{kind}.")
    measured = [signal for signal in signals if signal.label not in _ANNOTATION_LABELS]
    lists = [signal.field for signal in signals if signal.label in _ANNOTATION_LABELS]

    begin, seconds = 256 * (count + 1), _number(fixed[244:252])
    if measured and _number(fixed[184:192]) != begin:
        raise ValueError("its header is not as long as it states")
    if not 0 <= seconds < math.inf:
        raise ValueError(f"its records last {seconds:g} s")
    if measured and not seconds:
        seconds = 1.0
        warn(
            f"{path} gives its records no length, so 1 s is assumed. Check its sampling rate.",
            gravity="grave",
            heading="Some files give their records no length, so their rate may be wrong.",
        )
    records = _records(path, begin, signals[-1].field.end, int(_number(fixed[236:244])), seconds)

    onsets, events = _read_annotations(records, lists, [signal.label for signal in measured])
    # The header has the whole second in which the first record begins.
    start = float(np.nan_to_num(onsets[0]))
    events = [event._replace(onset=round(event.onset - start, 6)) for event in events]
    time = re.fullmatch(rb"(\d\d)\D(\d\d)\D(\d\d)", fixed[176:184])
    clock = 3600 * int(time[1]) + 60 * int(time[2]) + int(time[3]) + start if time else None
    runs = [Segment(0, records.count, 0.0)]
    if measured and lists and records.count > 1:
        sample = seconds / max(signal.field.size for signal in measured)
        discontinuous = fixed[195:197] == b"+D"
        runs = _unbroken_runs(path, onsets - start, seconds, sample, discontinuous) or runs
    return EdfHeader(
        measured, records, seconds, runs, events, clock, _date(fixed), _equipment(fixed)
    )


def _equipment(fixed: bytes) -> str:
    """EDF+ names it after the date, the investigation and the technician, with no spaces in any."""
    fields = fixed[88:168].decode("latin-1").split()
    stated = len(fields) == 5 and fields[0] == "Startdate" and fields[4] != "X"
    return fields[4].replace("_", " ") if stated else ""


def _date(fixed: bytes) -> datetime.date | None:
    """Read dd.mm.yy, whose years run from 1985 to 2084. `Startdate X` says that it is hidden."""
    found = re.fullmatch(rb"(\d\d)\D(\d\d)\D(\d\d)", fixed[168:176])
    if found and not fixed[88:168].startswith(b"Startdate X"):
        day, month, year = map(int, found.groups())
        with suppress(ValueError):
            return datetime.date(1985 + (year - 85) % 100, month, day)
    return None


def _signal_headers(table: bytes, count: int, width: int) -> list[SignalHeader]:
    def column(offset: int, length: int) -> list[bytes]:
        cells = table[offset * count : (offset + length) * count]
        return [cells[row * length : (row + 1) * length].strip() for row in range(count)]

    def texts(offset: int, length: int) -> list[str]:
        return [cell.split(b"\0")[0].strip().decode("latin-1") for cell in column(offset, length)]

    def ranges(offset: int) -> list[tuple[float, float]]:
        ends = zip(column(offset, 8), column(offset + 8, 8), strict=True)
        return [(_number(low), _number(high)) for low, high in ends]

    sizes = [int(_number(cell)) for cell in column(216, 8)]
    if min(sizes, default=0) < 1:
        raise ValueError("a signal has no samples")
    starts = zip(accumulate(sizes, initial=0), sizes, strict=False)
    fields = [Field(width * first, size, f"<i{width}") for first, size in starts]
    return list(map(SignalHeader, texts(0, 16), texts(96, 8), fields, ranges(104), ranges(120)))


def _records(path: Path, begin: int, length: int, promised: int, seconds: float) -> Records:
    count = (path.stat().st_size - begin) // length
    if count < 1:
        raise no_samples_error(path)
    if promised < 1:  # The count is only filled in when a recording ends well.
        warn(f"{path} was not closed, so it may be cut short: it holds {count * seconds:g} s.")
    elif count < promised:
        warn_cut_short(path, count * seconds, promised * seconds)
    elif count > promised:
        warn(
            f"{path} goes on after the {promised * seconds:g} s that its header states, and the "
            f"rest is left out. If that is signal, set the header's count of records to {count}."
        )
        count = promised
    return Records(path.absolute(), begin, length, count)


def _read_annotations(
    records: Records, fields: list[Field], labels: list[str]
) -> tuple[Array, list[Event]]:
    """Return each record's onset, or NaN if it states none, and all the annotations."""
    onsets = np.full(records.count if fields else 1, np.nan)
    events: list[Event] = []
    on_channels: set[Event] = set()
    unreadable = 0
    for index, content in enumerate(map(b"\0".join, records.contents(fields) if fields else ())):
        if time_alone := _TIME_ALONE.fullmatch(content):
            onsets[index] = float(time_alone[1])
            continue
        pieces = _UNENDED_LIST.sub(b"\x14\x14\0", content.rstrip(b"\0")).split(b"\0")
        matches = [_ANNOTATION_LIST.match(piece) for piece in pieces if b"\x14" in piece]
        lists = [match.groups(b"0") for match in matches if match]
        unreadable += len(matches) - len(lists)
        # Only a list with no text of its own keeps the time. Some hypnograms have none.
        if lists and lists[0][2][:1] in (b"", b"\x14"):
            onsets[index] = _number(lists[0][0])
        for onset, duration, texts in lists:
            for text in map(decoded, filter(None, texts.split(b"\x14"))):
                event = Event(_number(onset), _number(duration), text)
                # MNE writes an annotation once for each of its channels, as in `spike@@Fp1`.
                label, mark, channel = text.rpartition("@@")
                if mark and channel in labels:
                    on_channels.add(event._replace(label=label))
                else:
                    events.append(event)
    if unreadable:
        warn(
            f"{records.path}: {counted(unreadable, 'annotation')} with no valid time, left out.",
            gravity="minor",
        )
    return onsets, [*events, *sorted(on_channels)]


def _unbroken_runs(
    path: Path, onsets: Array, seconds: float, sample: float, discontinuous: bool
) -> list[Segment]:
    """Begin a run wherever a record is off its time, be it at once or by small gaps that add up.

    Return none for a file that calls itself continuous, unless its times clearly show gaps.
    """
    steps, tolerance = np.diff(onsets), max(sample / 2, 1e-3)
    ordered = bool((steps > 0).all())
    if discontinuous and not ordered:
        raise InputError(
            f"{path} may have gaps, but the times of its records are missing or out of order. "
            "Export it again."
        )
    if not discontinuous:
        if not (ordered and abs(np.median(steps) - seconds) < 1e-5):
            return []
        tolerance = max(tolerance, _MAX_ROUNDING_SECONDS)
    delays = (onsets - seconds * np.arange(len(onsets))).tolist()
    edges = [0]
    for index, delay in enumerate(delays):
        if abs(delay - delays[edges[-1]]) > tolerance:
            edges.append(index)
    spans = pairwise([*edges, len(onsets)])
    return [Segment(first, stop, float(onsets[first])) for first, stop in spans]


def _number(field: bytes) -> float:
    return float(field.split(b"\0")[0].replace(b",", b"."))
