"""BrainVision. MNE reads the samples, and the keys that it passes over are checked here."""

import datetime
import filecmp
import re
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne

from cortiscope.io.channel_types import infer_types
from cortiscope.io.channels import (
    MICROVOLT,
    check_channel_count,
    from_latin1,
    microvolts_in,
)
from cortiscope.io.formats.shared import (
    ReadRequest,
    decoded,
    events_within,
    no_samples_error,
    require_data_file,
    unique_names,
)
from cortiscope.io.labels import is_break
from cortiscope.io.mne_objects import events_of, from_raw, quiet
from cortiscope.io.paths import check_reachable
from cortiscope.io.recording import Channel, Event, Recording
from cortiscope.io.samples import warn_cut_short
from features.errors import InputError, warn

_NAME = re.compile(r"(?mi)^(Ch\d+=)([^,\r\n]*)")
_UNIT = re.compile(r"(?mi)^Ch(\d+)=(?:[^,\r\n]*,){3}([^,\r\n]+)")
# The first segment's marker ends in the date and the time, to the microsecond.
_START = re.compile(rb"(?m)^Mk\d+=New Segment,.*,(?!0{8})(\d{8})(\d\d)(\d\d)(\d{8})\s*$")
_READABLE_VALUES = {
    "DataType": ("TIMEDOMAIN",),
    "BinaryFormat": ("INT_16", "INT_32", "IEEE_FLOAT_32"),
    "UseBigEndianOrder": ("NO",),
    "Layers": ("0", "1"),
    **dict.fromkeys(["DataOffset", "ChannelOffset", "SegmentHeaderSize", "TrailerSize"], ("0",)),
    "SkipColumns": ("0",),
}
_EXPORT = "Export it as multiplexed 32-bit floats in the time domain, with the default settings."


def read_brainvision(request: ReadRequest) -> Recording:
    path = request.path
    text = decoded(path.read_bytes()).partition("[Comment]")[0]
    pairs = (line.partition("=") for line in text.splitlines())
    header = {key.strip().lower(): value.strip() for key, _, value in pairs}
    check_channel_count(int(header["numberofchannels"]), path)
    _refuse_variants(path, header)
    data = _data_file(path, header)
    if not data.stat().st_size:
        raise no_samples_error(path)
    raw = _open(path, data)
    _fit_length(raw, data, header)
    recording = from_raw(raw, str(path), (path, data))

    markers, clock, date = _read_markers(path, header, recording.sfreq)
    if any(marker.onset > recording.duration for marker in markers):
        warn(f"{data} may be cut short: it has markers beyond its {recording.duration:g} s.")
    if header.get("segmentationtype", "").upper() in ("MARKERBASED", "FIXTIME"):
        length = max(int(header.get("segmentdatapoints") or 0), 0) or raw.n_times
        marked = {
            round(marker.onset * recording.sfreq) for marker in markers if is_break(marker.label)
        }
        joins = set(range(length, raw.n_times, length)) - marked
        markers += [Event(first / recording.sfreq, 0.0, "New Segment/") for first in joins]
    events = events_within(markers, recording.duration)
    channels = _with_units(recording.channels, raw, path)
    return replace(recording, channels=channels, annotations=events, clock=clock, date=date)


def _refuse_variants(path: Path, header: dict[str, str]) -> None:
    for key, readable in _READABLE_VALUES.items():
        if (value := header.get(key.lower())) and value.upper() not in readable:
            raise InputError(f"{path} has {key}={value[:40]}, which cannot be read. {_EXPORT}")
    if not _is_binary(header) and _is_vectorised(header):
        raise InputError(f"{path} is of vectorised text, which cannot be read. {_EXPORT}")


def _is_binary(header: dict[str, str]) -> bool:
    return header.get("dataformat", "").upper() == "BINARY"


def _is_vectorised(header: dict[str, str]) -> bool:
    return header.get("dataorientation", "").upper() == "VECTORIZED"


def _files_for(path: Path, stated: str, ending: str) -> list[Path]:
    """Return the file that a header names, and its own namesake, as it may have been renamed."""
    named = path.parent / stated
    if named.is_file():
        check_reachable(named)
    return [
        file.absolute()
        for file in (named, path.with_suffix(named.suffix or ending))
        if file.is_file()
    ]


def _data_file(path: Path, header: dict[str, str]) -> Path:
    files = _files_for(path, header["datafile"], ".eeg")
    if not files:
        return require_data_file(path.parent / header["datafile"], path)
    named, namesake = files[0], files[-1]
    if not (named.samefile(namesake) or filecmp.cmp(named, namesake, shallow=False)):
        raise InputError(
            f"{path} names the data file {named.name}, but {namesake.name} lies beside it and "
            "differs. Correct the header's DataFile and MarkerFile, or move one file away."
        )
    return named


def _open(path: Path, data: Path) -> Any:
    """MNE fails on channels of one name, so it is given a header in which they are numbered."""
    general, table = _sections(path)
    names = [name for _, name in _NAME.findall(table)]
    new_names = iter(unique_names(names, path))
    # By default it would take three names for eye channels in volts, whatever their unit.
    options = {"eog": (), "overrides": {"data_fname": data, "marker_fname": False}}
    with quiet():
        if len(set(names)) == len(names) and path.suffix == ".vhdr":
            return mne.io.read_raw_brainvision(path, **options)
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder) / "numbered.vhdr"
            table = _NAME.sub(lambda match: match[1] + next(new_names), table)
            copy.write_text(general + table, "latin-1")
            return mne.io.read_raw_brainvision(copy, **options)


def _sections(path: Path) -> tuple[str, str]:
    """Return the header up to its table of channels, and that table."""
    general, title, rest = path.read_text("latin-1").partition("[Channel Infos]")
    return general + title, re.split(r"(?m)^\[", rest)[0]


def _fit_length(raw: Any, data: Path, header: dict[str, str]) -> None:
    """MNE counts the samples from the data file's size, whatever the header states."""
    sfreq, promised = raw.info["sfreq"], max(int(header.get("datapoints") or 0), 0)
    frame = len(raw.ch_names) * (2 if header.get("binaryformat", "").endswith("16") else 4)
    ragged = _is_binary(header) and data.stat().st_size % frame > 0
    too_short = raw.n_times < promised or (ragged and not promised)
    too_long = 0 < promised < raw.n_times
    if _is_vectorised(header) and (too_short or too_long):
        problem = "is cut short" if too_short else "is longer than its header states"
        raise InputError(
            f"{data} {problem}. It holds one channel after another, so they cannot be told apart. "
            "Copy or export it again."
        )
    if too_short:
        warn_cut_short(data, raw.n_times / sfreq, promised / sfreq)
    elif too_long:
        warn(
            f"{data} goes on after the {promised / sfreq:g} s that its header states, and the rest "
            "is left out. If that is signal, remove DataPoints from the header."
        )
        with quiet():
            raw.crop(0, (promised - 1) / sfreq)


def _read_markers(
    path: Path, header: dict[str, str], sfreq: float
) -> tuple[list[Event], float | None, datetime.date | None]:
    """Return the markers, and the time of day and the date at which the recording began."""
    if not (stated := header.get("markerfile")):
        return [], None, None
    if not (files := _files_for(path, stated, ".vmrk")):
        warn(
            f"{path}: its marker file {stated} is missing, so its events and pauses are unknown. "
            "Copy it beside the header."
        )
        return [], None, None
    content = files[0].read_bytes()
    with quiet(), tempfile.TemporaryDirectory() as folder:  # MNE goes by the ending and its case.
        (copy := Path(folder) / "markers.vmrk").write_bytes(content)
        markers = events_of(mne.read_annotations(copy, sfreq))
    if not (time := _START.search(content)):
        return markers, None, None
    date = None
    with suppress(ValueError):
        date = datetime.date.fromisoformat(time[1].decode())
    return markers, 3600 * int(time[2]) + 60 * int(time[3]) + int(time[4]) / 1e6, date


def _with_units(channels: tuple[Channel, ...], raw: Any, path: Path) -> tuple[Channel, ...]:
    """Return the channels with the units that the header states. Its default is µV.

    MNE takes one for no voltage if it has no coordinates, or is in `UV` or a Greek `μV`. It has
    still brought its samples to volts if it knows the unit.
    """
    stated = {int(number): from_latin1(unit) for number, unit in _UNIT.findall(_sections(path)[1])}
    units = [stated.get(row + 1) or MICROVOLT for row in range(len(channels))]
    voltages = [
        channel.name for channel, unit in zip(channels, units, strict=True) if microvolts_in(unit)
    ]
    kinds = dict(zip(voltages, infer_types(voltages), strict=True))
    result = []
    for channel, unit, info in zip(channels, units, raw.info["chs"], strict=True):
        if factor := microvolts_in(unit):
            gain = factor if info["range"] == 1 else 1e6
            kind = kinds[channel.name]
            channel = replace(channel, type=kind, unit=MICROVOLT, stated_unit=unit, gain=gain)
        elif infer_types([channel.name]) == ["stim"]:
            channel = replace(channel, type="stim")
        result.append(channel)
    return tuple(result)
