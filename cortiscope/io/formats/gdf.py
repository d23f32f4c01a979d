"""GDF. MNE reads the samples; it takes most units for volts, so they come from the header."""

import io
import struct
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from cortiscope.io.channels.units import from_latin1
from cortiscope.io.formats.shared import Request, channel_of
from cortiscope.io.limits import check_channels
from cortiscope.io.mne_files import from_raw, quiet
from cortiscope.io.recording import Recording
from cortiscope.io.scratch import on_disk, shortened
from cortiscope.io.sources import warn_cut_short
from features.errors import warn

_UNITS = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}
_SCALED_BY_MNE = {4274: 1e-3, 4275: 1e-6}
_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}


def read_gdf(request: Request) -> Recording:
    path = request.path
    with path.open("rb") as file:
        fixed = file.read(256)
        old = float(fixed[4:8]) < 1.9
        promised, numerator, denominator, count = struct.unpack("<qIIH", fixed[236:254])
        check_channels(count, path)
        table = file.read(256 * count)
    begin = int.from_bytes(fixed[184:192] if old else fixed[184:186], "little") * (256, 1)[old]
    sizes, types = np.frombuffer(table, "<i4", 2 * count, 216 * count).reshape(2, -1).tolist()
    record = sum(size * _BYTES[own] for size, own in zip(sizes, types, strict=True))
    records = (path.stat().st_size - begin) // record

    whole = 0 <= promised <= records
    end = begin + (promised if whole else records) * record
    if whole and _has_whole_events(path, end, old):
        with quiet():
            raw = mne.io.read_raw_gdf(path, preload=len(set(sizes)) > 1)
    else:  # MNE believes the count of records, and looks for the events after them.
        with quiet(), shortened(path, end) as copy:
            with copy.open("r+b") as file:
                file.seek(236)
                file.write(struct.pack("<q", (end - begin) // record))
                file.seek(0, io.SEEK_END)
                file.write(b"\0" * old)
            raw = mne.io.read_raw_gdf(copy, preload=True)
        seconds = numerator / denominator
        if not whole:
            warn_cut_short(path, records * seconds, max(promised, 0) * seconds)
        elif path.stat().st_size > end:
            warn(f"{path} is cut short: it has all its samples, but its events are lost.")

    recording, channels, width = from_raw(raw, str(path), (path,)), [], 8 if old else 6
    codes = [0] * count if old else np.frombuffer(table, "<u2", count, 102 * count).tolist()
    for row, (own, code) in enumerate(zip(recording.channels, codes, strict=True)):
        text = table[96 * count + row * width :][:width].split(b"\0")[0].decode("latin-1").strip()
        applied = 1e-6 if old and text.startswith("uV") else _SCALED_BY_MNE.get(code, 1.0)
        stated = _UNITS.get(code, from_latin1(text))
        channels.append(channel_of(own.name, own.type, stated, 1 / applied) if own.unit else own)
    recording = replace(recording, channels=tuple(channels))
    return on_disk(recording) if raw.preload else recording


def _has_whole_events(path: Path, begin: int, old: bool) -> bool:
    """The table after the samples is optional, but MNE needs one in version 1."""
    with path.open("rb") as file:
        file.seek(begin)
        head = file.read(8)
    if len(head) < 8:
        return not (head or old)
    count = int.from_bytes(head[4:] if old else head[1:4], "little")
    return path.stat().st_size >= begin + 8 + count * (12 if head[0] == 3 else 6)
