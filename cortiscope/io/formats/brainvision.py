"""BrainVision. MNE counts the samples from the data file's size, and so misses a cut.

It also takes a channel for no voltage if its unit is spelled as `μV` with a Greek letter, or `UV`.
"""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne

from cortiscope.io.channels.names import infer_types
from cortiscope.io.channels.units import MICROVOLT, from_latin1, microvolts_in
from cortiscope.io.formats.shared import Request, channel_of, need, unique
from cortiscope.io.limits import check_channels
from cortiscope.io.mne_files import from_raw, overheard
from cortiscope.io.recording import Channel, Recording
from cortiscope.io.sources import warn_cut_short
from features.errors import InputError, warn

_NAME = re.compile(r"(?m)^(Ch\d+=)([^,\r\n]*)")
_UNIT = re.compile(r"(?m)^Ch(\d+)=(?:[^,\r\n]*,){3}([^,\r\n]+)")


def read_brainvision(request: Request) -> Recording:
    path = request.path
    pairs = re.findall(r"(?m)^(\w+)=(.*?)\s*$", path.read_text("latin-1"))
    header = {key.lower(): value for key, value in pairs}
    count = int(header["numberofchannels"])
    check_channels(count, path)
    try:
        with overheard() as raised:
            raw = _opened(path, header)
    except FileNotFoundError:
        need(path.parent / header["datafile"], path)
        raise
    unique(_names(path), path)  # for its warning
    data, sfreq = Path(raw.filenames[0]), raw.info["sfreq"]
    promised = int(header.get("datapoints") or 0)
    frame = count * (2 if header.get("binaryformat", "").endswith("16") else 4)
    binary = header.get("dataformat", "").upper() == "BINARY"
    if raw.n_times < promised or (binary and data.stat().st_size % frame):
        if header.get("dataorientation", "").upper() != "VECTORIZED":
            warn_cut_short(data, raw.n_times / sfreq, promised / sfreq)
        elif raw.n_times < promised or not promised:
            raise InputError(
                f"{data} is cut short. It holds one channel after another, so whole channels are "
                "missing. Copy or export it again."
            )
    elif any("outside data range" in str(own.message) for own in raised):
        warn(f"{data} may be cut short: it has markers beyond its {raw.n_times / sfreq:g} s.")
    if header.get("markerfile") and not _markers(path, header):
        warn(
            f"{path}: its marker file {header['markerfile']} is missing, so its events and pauses "
            "are unknown. Copy it beside the header."
        )
    recording = from_raw(raw, str(path), (path, data))
    return replace(recording, channels=_with_units(recording, path))


def _with_units(recording: Recording, path: Path) -> tuple[Channel, ...]:
    """Return the channels with the units that the header states. Its default is µV."""
    units = {int(number): from_latin1(unit) for number, unit in _UNIT.findall(_sections(path)[1])}
    channels, kinds = [], infer_types(recording.channel_names)
    for number, (own, kind) in enumerate(zip(recording.channels, kinds, strict=True), 1):
        if microvolts_in(unit := units.get(number) or MICROVOLT):
            own = replace(own, stated_unit=unit) if own.unit else channel_of(own.name, kind, unit)
        channels.append(own)
    return tuple(channels)


def _opened(path: Path, header: dict[str, str]) -> Any:
    """MNE fails on channels of one name, so it is given a header in which they are numbered."""
    names = _names(path)
    if len(set(names)) == len(names):
        return mne.io.read_raw_brainvision(path)
    numbered = iter(unique(names, path))
    files = {
        "data_fname": need(path.absolute().parent / header["datafile"], path),
        "marker_fname": _markers(path, header) or False,
    }
    general, table = _sections(path)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "numbered.vhdr"
        table = _NAME.sub(lambda found: found[1] + next(numbered), table)
        copy.write_text(general + table, "latin-1")
        return mne.io.read_raw_brainvision(copy, overrides=files)


def _sections(path: Path) -> tuple[str, str]:
    """Return the header up to its table of channels, and that table."""
    general, title, rest = path.read_text("latin-1").partition("[Channel Infos]")
    return general + title, re.split(r"(?m)^\[", rest)[0]


def _names(path: Path) -> list[str]:
    return [name for _, name in _NAME.findall(_sections(path)[1])]


def _markers(path: Path, header: dict[str, str]) -> Path | None:
    """The header may still name the file as it was called before both were renamed."""
    named = path.parent / header.get("markerfile", ""), path.with_suffix(".vmrk")
    return next((own.absolute() for own in named if own.is_file()), None)
