"""Samples in one flat binary block: NumPy's `.npy`, and NeuroScope's files."""

import math
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.lib import format as npy

from cortiscope.io.channels import check_channel_count
from cortiscope.io.formats.shared import (
    ReadRequest,
    make_channels,
    no_samples_error,
    numbered_names,
    refuse_transposed,
)
from cortiscope.io.recording import Event, Recording
from cortiscope.io.samples import Frames, lazy_recording, warn_cut_short
from cortiscope.io.text import decimal_mark, parse_number, read_lines
from cortiscope.io.timeline import regular_timeline
from features.arrays import Array
from features.errors import InputError, advise, warn

_NEUROSCOPE_DATA = (".lfp", ".eeg", ".dat")


def read_npy(request: ReadRequest) -> Recording:
    """Read an array, which has no names, rate or unit."""
    path = request.path
    with path.open("rb") as file:
        is_version_1 = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
    if len(shape) not in (1, 2) or dtype.kind not in "iuf" or not math.prod(shape):
        raise InputError(
            f"{path} holds {dtype} of shape {shape}. "
            "Save real numbers, in one dimension or as (channels, samples)."
        )
    count, promised = (1, *shape)[-2:]
    refuse_transposed(path, count, promised, "as (channels, samples)")
    sfreq = request.rate()
    length = min((path.stat().st_size - offset) // dtype.itemsize // count, promised)
    if length < promised:
        if count > 1 and not fortran:
            raise InputError(
                f"{path} is cut short. It holds one channel after another, so its last channels "
                "lack their samples. Copy or save it again."
            )
        warn_cut_short(path, length / sfreq, promised / sfreq)

    def fetch(first: int, stop: int, rows: list[int]) -> Array:
        # Mapped anew for each chunk, so that pages already read do not stay resident.
        mapped = np.memmap(path, dtype, "r", offset, (count, length), "F" if fortran else "C")
        return mapped[rows, first:stop]

    if length < 1:
        raise no_samples_error(path)
    channels = make_channels(path, numbered_names(count))
    return lazy_recording(path, channels, fetch, regular_timeline(length, sfreq), [path])


def read_neuroscope(request: ReadRequest) -> Recording:
    """Read an XML header and the `.dat`, `.lfp` or `.eeg` samples beside it.

    Neo's reader gives an `.lfp` or `.eeg` file the wide-band rate, which is 16 times too high.
    """
    header = request.path.with_suffix(".xml")
    if not header.is_file():
        raise InputError(
            f"{request.path} has no header. Put its .xml (NeuroScope) or .vhdr (BrainVision) "
            "beside it."
        )
    root = ElementTree.parse(header).getroot()
    if (system := root.find("acquisitionSystem")) is None:
        raise InputError(f"{header} is not a NeuroScope header. Give a recording, or its folder.")
    data = request.path
    if data.suffix.lower() == ".xml":
        beside = map(header.with_suffix, _NEUROSCOPE_DATA)
        data = next(filter(Path.is_file, beside), header)
    if data == header:
        raise InputError(
            f"{header} is only a header: its data file {header.stem}.lfp, .eeg or .dat is missing. "
            "Copy it beside the header."
        )
    bits, count, volts, amplification, sfreq = (
        float(system.findtext(key, ""))
        for key in ("nBits", "nChannels", "voltageRange", "amplification", "samplingRate")
    )
    check_channel_count(int(count), header)
    if data.suffix.lower() != ".dat":
        sfreq = _lfp_rate(root, request._replace(path=data), sfreq)

    frames = Frames(data, ("<i4" if bits > 16 else "<i2", (int(count),)))
    if not len(frames):
        raise no_samples_error(request.path)
    if frames.cut_short:
        warn_cut_short(data, len(frames) / sfreq)
    skipped = {int(channel.text or -1) for channel in root.iterfind(".//group/channel[@skip='1']")}
    rows = range(int(count))
    gains = [volts * 1e6 / 2**bits / amplification for _ in rows]
    channels = make_channels(data, [str(row) for row in rows], "µV", gains, ["lfp" for _ in rows])
    marked = (replace(channel, bad=row in skipped) for row, channel in enumerate(channels))
    events = _neuroscope_events(header, request.encoding)
    timeline = regular_timeline(len(frames), sfreq)
    return lazy_recording(data, marked, frames.fetch, timeline, [header, data], events)


def _lfp_rate(root: ElementTree.Element, request: ReadRequest, wideband: float) -> float:
    """Return the LFP's rate. ndManager may state the wide-band rate for the same file too."""
    stated = [root.findtext("fieldPotentials/lfpSamplingRate")] + [
        file.findtext("samplingRate")
        for file in root.iterfind("files/file")
        if file.findtext("extension") == request.path.suffix[1:].lower()
    ]
    rates = list(dict.fromkeys(float(rate) for rate in stated if rate))
    if not rates or request.sfreq in rates:
        return request.rate()
    if len(rates) > 1:
        which = " (the wide-band rate)" if rates[1] == wideband else ""
        cause = (
            f"{request.path}: its header gives both {rates[0]:g} Hz (lfpSamplingRate), which is "
            f"used, and {rates[1]:g} Hz{which}."
        )
        warn(advise(cause, f"If the second is right, pass --sfreq {rates[1]:g}.", "sfreq", rates))
    return rates[0]


def _neuroscope_events(header: Path, encoding: str | None) -> list[Event]:
    """An `.evt` file has a time in ms and a description on each line."""
    beside = (file for file in header.parent.iterdir() if file.name.startswith(f"{header.stem}."))
    events = []
    for path in (file for file in beside if ".evt" in file.suffixes):
        rows = {
            number: line.split("\t" if "\t" in line else None, maxsplit=1)
            for number, line in enumerate(map(str.strip, read_lines(path, encoding)), 1)
            if line and line[0] not in "#%"
        }
        mark = decimal_mark(cells[0] for cells in rows.values())
        for number, cells in rows.items():
            place = f"{path}, line {number}: the time in ms"
            if (milliseconds := parse_number(cells[0], place, mark)) is None:
                raise InputError(f"{place} is missing. Fill it in, or remove the line.")
            # The file's name says what it marks, as in rat.rip.evt.
            kind = path.name.removeprefix(header.stem).replace(".evt", "").strip(".") or "event"
            events.append(Event(milliseconds / 1000, 0.0, [*cells, kind][1].strip()))
    return sorted(events)
