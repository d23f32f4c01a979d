"""Intan's RHD and RHS, as one file, which Neo reads, or as a folder of `.dat` files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.formats.shared import (
    ReadRequest,
    make_channels,
    no_samples_error,
    require_data_file,
)
from cortiscope.io.installation import import_extra
from cortiscope.io.recording import Recording, Segment
from cortiscope.io.samples import (
    Frames,
    LazySamples,
    LazyVector,
    MixedRates,
    lazy_recording,
    move_to_disk,
    truncated_copy,
    warn_cut_short,
)
from cortiscope.io.timeline import counted_timeline
from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import warn

# By the header's signal type: the file of all such channels, and the prefix of one channel's.
_COMMON_FILES = {0: ("amplifier", "amp"), 3: ("analogin", "board")}
_DIGITAL_FILES = (("digitalin", "board"), ("digitalout", "board"))
_FILES = {
    ".rhd": _COMMON_FILES
    | {1: ("auxiliary", "aux"), 2: ("supply", "vdd"), 4: _DIGITAL_FILES[0], 5: _DIGITAL_FILES[1]},
    ".rhs": _COMMON_FILES | {4: ("analogout", "board"), 5: _DIGITAL_FILES[0], 6: _DIGITAL_FILES[1]},
}


def read_intan(request: ReadRequest) -> Recording:
    path, intan = request.path, import_extra("neo.rawio.intanrawio", "formats", request.path)
    header = intan.read_rhs if path.suffix.lower() == ".rhs" else intan.read_rhd
    _, described, block, begin, *_ = header(path, "header-attached")
    if path.stem == "info":
        return _read_folder(path, described)
    blocks, rest = divmod(path.stat().st_size - begin, np.dtype(block).itemsize)
    if blocks < 1:
        raise no_samples_error(path)
    if not rest and path.suffix.islower():
        return _read_with_neo(intan, path, str(path), (path,))
    with truncated_copy(path, path.stat().st_size - rest) as whole:  # Neo maps only whole blocks.
        recording = move_to_disk(_read_with_neo(intan, whole, str(path), (path,)))
    if rest:
        warn_cut_short(path, recording.duration)
    return recording


def _read_with_neo(intan: Any, path: Path, name: str, files: tuple[Path, ...]) -> Recording:
    reader = intan.IntanRawIO(str(path), ignore_integrity_checks=True)
    reader.parse_header()
    streams, table = reader.header["signal_streams"], reader.header["signal_channels"]
    sfreq = float(table["sampling_rate"].max())
    timeline = counted_timeline(reader.get_intan_timestamps(), sfreq)

    def part(stream: int, stream_channels: Any) -> LazySamples:
        def fetch(first: int, stop: int, rows: list[int]) -> Array:
            chunk = reader.get_analogsignal_chunk(0, 0, first, stop, stream, rows)
            return reader.rescale_signal_raw_to_float(chunk, "float64", stream, rows).T

        rate = float(stream_channels["sampling_rate"][0])
        segments = [
            Segment(round(first * rate / sfreq), round(stop * rate / sfreq), onset)
            for first, stop, onset in timeline.segments
        ]
        return LazySamples(fetch, name, rate, segments, range(len(stream_channels)))

    parts: list[LazySamples] = []
    units: list[str] = []
    places, names, kinds = [], [], []
    for index, stream in enumerate(streams):
        stream_channels = table[table["stream_id"] == stream["id"]]
        kind = {"0": "lfp", "4": "stim", "5": "stim", "6": "stim"}.get(stream["id"], "misc")
        kind = "misc" if kind == "stim" and "digital" not in stream["name"] else kind
        places += [(len(parts), row, kind == "stim") for row in range(len(stream_channels))]
        parts.append(part(index, stream_channels))
        names += stream_channels["name"].tolist()
        units += ["" if kind == "stim" else unit for unit in stream_channels["units"].tolist()]
        kinds += [kind] * len(stream_channels)
    channels = make_channels(name, names, units, kinds=kinds)
    return Recording(name, channels, MixedRates(parts, places), files)


class _Trace(NamedTuple):
    name: str
    kind: str
    unit: str
    frames: Frames
    column: int
    gain: float
    offset: float
    bit: int | None
    """Digital lines may share a word."""
    repeats: int
    """How many of the amplifier's samples one sample of this trace stands for."""


def _read_folder(path: Path, described: Sequence[Mapping[str, Any]]) -> Recording:
    """Read `info.rhd` or `info.rhs`, with a `.dat` file for each kind of signal or each channel.

    `described` are the header's channels, as Neo lists them. Neo would give the slow inputs their
    own rate, though these files repeat their samples, and cannot pass over a missing or cut file.
    """
    times = Frames(require_data_file(path.with_name("time.dat"), path), "<i4")
    sfreq = float(max(channel["sampling_rate"] for channel in described))
    traces, absent = [], []
    for kind, files in sorted(_FILES[path.suffix.lower()].items()):
        group = [channel for channel in described if channel["signal_type"] == kind]
        for column, channel in enumerate(group):
            file = path.with_name(f"{files[1]}-{channel['native_channel_name']}.dat")
            joint_file = path.with_name(f"{files[0]}.dat")
            if joint_file.is_file():
                place = (joint_file, column, len(group))
            elif file.is_file():
                place = (file, 0, 1)
            else:
                absent.append(channel["custom_channel_name"])
                continue
            traces.append(_trace(channel, files, *place, len(times), sfreq))
    has_amplifier = any(channel["signal_type"] == 0 for channel in described)
    if has_amplifier and not any(trace.kind == "lfp" for trace in traces):
        require_data_file(path.with_name("amplifier.dat"), path)
    if absent:
        warn(f"{path.parent} has no .dat file for {listed(absent, 4)}, so they are left out.")
    lengths = [len(times), *(len(trace.frames) * trace.repeats for trace in traces)]
    if not (traces and (count := min(lengths))):
        raise no_samples_error(path)
    if count < max(lengths) or times.cut_short:
        warn_cut_short(path.parent, count / sfreq)

    def fetch(first: int, stop: int, rows: list[int]) -> Array:
        blocks: dict[Path, Array] = {}
        data = np.empty((len(rows), stop - first))
        for row, trace in zip(data, (traces[index] for index in rows), strict=True):
            places = np.arange(first, stop) // trace.repeats
            if trace.frames.path not in blocks:
                blocks[trace.frames.path] = trace.frames[places[0] : places[-1] + 1]
            values = blocks[trace.frames.path][places - places[0], trace.column]
            row[:] = (
                values * trace.gain + trace.offset if trace.bit is None else values >> trace.bit & 1
            )
        return data

    timeline = counted_timeline(LazyVector(count, times.__getitem__), sfreq)
    names, kinds, units, *_ = zip(*traces, strict=True)
    channels = make_channels(path, names, units, kinds=kinds)
    paths = dict.fromkeys([path, times.path, *(trace.frames.path for trace in traces)])
    return lazy_recording(path, channels, fetch, timeline, paths)


def _trace(
    channel: Mapping[str, Any],
    files: tuple[str, str],
    file: Path,
    column: int,
    width: int,
    count: int,
    sfreq: float,
) -> _Trace:
    name, gain = channel["custom_channel_name"], channel["gain"]
    if files in _DIGITAL_FILES:
        bit = int(channel["native_order"]) if file.stem == files[0] else 0
        return _Trace(name, "stim", "", Frames(file, ("<u2", (1,))), 0, 1, 0, bit, 1)
    if channel["signal_type"] == 0:  # Signed here, unlike in a single file.
        return _Trace(name, "lfp", "uV", Frames(file, ("<i2", (width,))), column, gain, 0, None, 1)
    frames = Frames(file, ("<u2", (width,)))
    repeats = round(sfreq / channel["sampling_rate"]) if len(frames) < count / 2 else 1
    return _Trace(
        name, "misc", channel["units"], frames, column, gain, channel["offset"], None, repeats
    )
