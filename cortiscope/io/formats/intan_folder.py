"""Intan's `info.rhd` or `info.rhs`, with a `.dat` file for each kind of signal or each channel.

Neo reads the header. It would give the slow inputs their own rate, though these files repeat
their samples, and it cannot pass over a missing file or a cut one.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.formats.shared import channels_of, need
from cortiscope.io.recording import Recording
from cortiscope.io.sources import Fetched, Frames, Sliced, warn_cut_short
from cortiscope.io.timeline import counted_timeline
from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import InputError, warn

# By the header's signal type: the file of all such channels, and the prefix of one channel's.
_SHARED = {0: ("amplifier", "amp"), 3: ("analogin", "board")}
_DIGITAL = (("digitalin", "board"), ("digitalout", "board"))
_FILES = {
    ".rhd": _SHARED
    | {1: ("auxiliary", "aux"), 2: ("supply", "vdd"), 4: _DIGITAL[0], 5: _DIGITAL[1]},
    ".rhs": _SHARED | {4: ("analogout", "board"), 5: _DIGITAL[0], 6: _DIGITAL[1]},
}


class _Line(NamedTuple):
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
    """How many of the amplifier's samples each of its own stands for."""


def read_folder(path: Path, described: Sequence[Mapping[str, Any]]) -> Recording:
    """`described` are the header's channels, as Neo lists them."""
    times = Frames(need(path.with_name("time.dat"), path), "<i4")
    sfreq = float(max(own["sampling_rate"] for own in described))
    lines, absent = [], []
    for kind, files in sorted(_FILES[path.suffix.lower()].items()):
        group = [own for own in described if own["signal_type"] == kind]
        for column, own in enumerate(group):
            file = path.with_name(f"{files[1]}-{own['native_channel_name']}.dat")
            whole = path.with_name(f"{files[0]}.dat")
            if whole.is_file():
                place = (whole, column, len(group))
            elif file.is_file():
                place = (file, 0, 1)
            else:
                absent.append(own["custom_channel_name"])
                continue
            lines.append(_line(own, files, *place, len(times), sfreq))
    if 0 in (own["signal_type"] for own in described) and "lfp" not in (own.kind for own in lines):
        need(path.with_name("amplifier.dat"), path)
    if absent:
        warn(f"{path.parent} has no .dat file for {listed(absent, 4)}, so they are left out.")
    lengths = [len(times), *(len(own.frames) * own.repeats for own in lines)]
    if not (lines and (count := min(lengths))):
        raise InputError(f"{path} has a header but no samples. Copy or export it again.")
    if count < max(lengths) or times.cut_short:
        warn_cut_short(path.parent, count / sfreq)

    def fetch(first: int, stop: int, rows: list[int]) -> Array:
        blocks: dict[Path, Array] = {}
        data = np.empty((len(rows), stop - first))
        for row, own in zip(data, (lines[index] for index in rows), strict=True):
            places = np.arange(first, stop) // own.repeats
            if own.frames.path not in blocks:
                blocks[own.frames.path] = own.frames[places[0] : places[-1] + 1]
            values = blocks[own.frames.path][places - places[0], own.column]
            row[:] = values * own.gain + own.offset if own.bit is None else values >> own.bit & 1
        return data

    timeline = counted_timeline(Sliced(count, times.__getitem__), sfreq)
    names, kinds, units, *_ = zip(*lines, strict=True)
    source = Fetched(fetch, str(path), sfreq, timeline.segments, range(len(lines)))
    read = dict.fromkeys([path, times.path, *(own.frames.path for own in lines)])
    return Recording(str(path), channels_of(path, names, units, kinds=kinds), source, tuple(read))


def _line(
    own: Mapping[str, Any],
    files: tuple[str, str],
    file: Path,
    column: int,
    width: int,
    count: int,
    sfreq: float,
) -> _Line:
    name, gain = own["custom_channel_name"], own["gain"]
    if files in _DIGITAL:
        bit = int(own["native_order"]) if file.stem == files[0] else 0
        return _Line(name, "stim", "", Frames(file, ("<u2", (1,))), 0, 1, 0, bit, 1)
    if own["signal_type"] == 0:  # Signed here, unlike in a single file.
        return _Line(name, "lfp", "uV", Frames(file, ("<i2", (width,))), column, gain, 0, None, 1)
    frames = Frames(file, ("<u2", (width,)))
    repeats = round(sfreq / own["sampling_rate"]) if len(frames) < count / 2 else 1
    return _Line(name, "misc", own["units"], frames, column, gain, own["offset"], None, repeats)
