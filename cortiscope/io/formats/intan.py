"""Intan's RHD and RHS, as one file or as a folder of `.dat` files. Neo reads their header.

Its reader of the samples keeps each file open, and maps only whole blocks.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.formats.records import Decode, Field, Records, linear
from cortiscope.io.formats.shared import (
    ReadRequest,
    make_channels,
    no_samples_error,
    require_data_file,
)
from cortiscope.io.installation import import_extra
from cortiscope.io.recording import Recording
from cortiscope.io.samples import (
    Frames,
    LazyVector,
    lazy_recording,
    warn_cut_short,
)
from cortiscope.io.timeline import counted_timeline
from cortiscope.io.wording import joined
from features.arrays import Array
from features.errors import InputError, warn

_STIMULATION = 11
"""Neo's signal type for the currents of an RHS file."""
# By the header's signal type: the file of all such channels, and the prefix of one channel's.
_COMMON_FILES = {0: ("amplifier", "amp"), 3: ("analogin", "board")}
_DIGITAL_FILES = (("digitalin", "board"), ("digitalout", "board"))
_FILES = {
    ".rhd": _COMMON_FILES
    | {1: ("auxiliary", "aux"), 2: ("supply", "vdd"), 4: _DIGITAL_FILES[0], 5: _DIGITAL_FILES[1]},
    ".rhs": _COMMON_FILES | {4: ("analogout", "board"), 5: _DIGITAL_FILES[0], 6: _DIGITAL_FILES[1]},
}


def read_intan(request: ReadRequest) -> Recording:
    path = request.path
    intan = import_extra("neo.rawio.intanrawio", "formats", path)
    header = intan.read_rhs if path.suffix.lower() == ".rhs" else intan.read_rhd
    general, described, block, begin, *_ = header(path, "header-attached")
    sfreq = float(general["sampling_rate"])
    if path.stem == "info":
        return _read_folder(path, described, sfreq)
    return _read_file(path, described, sfreq, np.dtype(block), begin)


def _read_file(
    path: Path, described: Sequence[Mapping[str, Any]], sfreq: float, block: Any, begin: int
) -> Recording:
    """`described` are the header's channels, and `block` is the dtype of one block."""
    count, rest = divmod(path.stat().st_size - begin, block.itemsize)
    if count < 1 or not described:
        raise no_samples_error(path)
    records = Records(path.absolute(), begin, block.itemsize, count)

    def field(name: str, decode: Decode = np.asarray) -> Field:
        dtype, offset = block.fields[name]
        return Field(offset, math.prod(dtype.shape), dtype.base.str, decode)

    # The digital inputs share a word, as do the outputs. These words end the block.
    digital = [
        kind for kind, files in _FILES[path.suffix.lower()].items() if files in _DIGITAL_FILES
    ]
    used = sorted({int(channel["signal_type"]) for channel in described} & set(digital))
    words = dict(zip(used, block.names[len(block.names) - len(used) :], strict=True))
    fields, names, units, kinds = [], [], [], []
    for channel in sorted(described, key=lambda channel: int(channel["signal_type"])):
        kind, name = int(channel["signal_type"]), channel["native_channel_name"]
        fields.append(field(words.get(kind, name), _decode(channel, kind in words)))
        names.append(channel.get("custom_channel_name", name))
        units.append("" if kind in words else channel["units"])
        kinds.append("stim" if kind in words else "misc" if kind else "lfp")

    stamp = field("timestamp")
    numbers = LazyVector(
        count * stamp.size, lambda span: records.read([stamp], span.start, span.stop)[0]
    )
    channels = make_channels(path, names, units, kinds=kinds)
    segments = counted_timeline(numbers, sfreq).segments
    source = records.source(str(path), fields, channels, stamp.size / Fraction(sfreq), segments)
    recording = Recording(str(path), channels, source, (path,))
    if rest:
        warn_cut_short(path, recording.duration)
    return recording


def _decode(channel: Mapping[str, Any], digital: bool) -> Decode:
    if digital:
        bit = _bit(channel)
        return lambda words: words >> bit & 1
    gain = float(channel["gain"])
    if channel["signal_type"] == _STIMULATION:  # 8 bits of steps, then a sign, then flags
        return lambda words: (words & 0xFF) * np.where(words & 0x100, -gain, gain)
    return linear(gain, channel["offset"])


def _bit(channel: Mapping[str, Any]) -> int:
    if not 0 <= (bit := int(channel["native_order"])) < 16:
        raise ValueError(f"it has a digital line {bit}")
    return bit


class _StoredChannel(NamedTuple):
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


def _read_folder(path: Path, described: Sequence[Mapping[str, Any]], sfreq: float) -> Recording:
    """Read `info.rhd` or `info.rhs`, with a `.dat` file for each kind of signal or each channel.

    `described` are the header's channels, as Neo lists them. Neo would give the slow inputs their
    own rate, though these files repeat their samples, and cannot pass over a missing or cut file.
    """
    times = Frames(require_data_file(path.with_name("time.dat"), path), "<i4")
    shared_width = _shared_width(path, described, len(times))
    traces, absent = [], []
    for kind, files in sorted(_FILES[path.suffix.lower()].items()):
        group = [channel for channel in described if channel["signal_type"] == kind]
        for column, channel in enumerate(group):
            file = path.with_name(f"{files[1]}-{channel['native_channel_name']}.dat")
            joint_file = path.with_name(f"{files[0]}.dat")
            if shared_width and kind in (0, 1):
                first = shared_width - len(group) if kind else 0
                place = (path.with_name("amplifier.dat"), first + column, shared_width)
            elif joint_file.is_file():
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
        warn(f"{path.parent} has no .dat file for {joined(absent, 'or', 4)}, so they are left out.")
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


def _shared_width(path: Path, described: Sequence[Mapping[str, Any]], count: int) -> int | None:
    """Return the columns of an `amplifier.dat` of `count` samples, if the auxiliary inputs follow.

    The recording software can save them there, and only the file's size says so.
    """
    amplifier = path.with_name("amplifier.dat")
    if not (amplifier.is_file() and count):
        return None
    kinds = [channel["signal_type"] for channel in described]
    alone, shared = kinds.count(0), kinds.count(0) + kinds.count(1)
    values = amplifier.stat().st_size // 2
    columns = values / count
    if shared > alone and not path.with_name("auxiliary.dat").is_file():
        if columns == alone:
            return None
        # A file that was cut short is likely to end with a whole sample.
        cut_short = 0 < alone < columns < shared and values % shared == 0 < values % alone
        if cut_short or abs(columns - shared) < 0.5:
            return shared
    elif columns <= alone or columns % 1:
        return None
    raise InputError(
        f"{amplifier} has {columns:.4g} values for each time in time.dat, and the header lists "
        f"{alone} amplifier channels and {shared - alone} auxiliary inputs. A file may be cut "
        "short, or from another recording: copy the folder again."
    )


def _trace(
    channel: Mapping[str, Any],
    files: tuple[str, str],
    file: Path,
    column: int,
    width: int,
    count: int,
    sfreq: float,
) -> _StoredChannel:
    name, gain = channel["custom_channel_name"], channel["gain"]
    if files in _DIGITAL_FILES:
        bit = _bit(channel) if file.stem == files[0] else 0
        return _StoredChannel(name, "stim", "", Frames(file, ("<u2", (1,))), 0, 1, 0, bit, 1)
    if channel["signal_type"] == 0:  # Signed here, unlike in a single file.
        return _StoredChannel(
            name, "lfp", "uV", Frames(file, ("<i2", (width,))), column, gain, 0, None, 1
        )
    if file.stem == "amplifier":  # An auxiliary input, which is signed there like the rest.
        frames = Frames(file, ("<i2", (width,)))
        return _StoredChannel(
            name, "misc", channel["units"], frames, column, gain, 2**15 * gain, None, 1
        )
    frames = Frames(file, ("<u2", (width,)))
    repeats = round(sfreq / channel["sampling_rate"]) if len(frames) < count / 2 else 1
    return _StoredChannel(
        name, "misc", channel["units"], frames, column, gain, channel["offset"], None, repeats
    )
