"""Intan's RHD and RHS. Neo reads those that hold their own samples."""

from pathlib import Path
from typing import Any

import numpy as np

from cortiscope.io.extras import optional
from cortiscope.io.formats.intan_folder import read_folder
from cortiscope.io.formats.shared import Request, channels_of
from cortiscope.io.recording import Recording, Segment
from cortiscope.io.scratch import on_disk, shortened
from cortiscope.io.sources import Fetched, MixedRates, warn_cut_short
from cortiscope.io.timeline import counted_timeline
from features.arrays import Array
from features.errors import InputError


def read_intan(request: Request) -> Recording:
    path, intan = request.path, optional("neo.rawio.intanrawio", "formats", request.path)
    header = intan.read_rhs if path.suffix.lower() == ".rhs" else intan.read_rhd
    _, described, block, begin, *_ = header(path, "header-attached")
    if path.stem == "info":
        return read_folder(path, described)
    blocks, rest = divmod(path.stat().st_size - begin, np.dtype(block).itemsize)
    if blocks < 1:
        raise InputError(f"{path} has a header but no samples. Copy or export it again.")
    if not rest and path.suffix.islower():
        return _recording(intan, path, str(path), (path,))
    with shortened(path, path.stat().st_size - rest) as whole:  # Neo maps only whole blocks.
        recording = on_disk(_recording(intan, whole, str(path), (path,)))
    if rest:
        warn_cut_short(path, recording.duration)
    return recording


def _recording(intan: Any, path: Path, name: str, files: tuple[Path, ...]) -> Recording:
    reader = intan.IntanRawIO(str(path), ignore_integrity_checks=True)
    reader.parse_header()
    streams, table = reader.header["signal_streams"], reader.header["signal_channels"]
    sfreq = float(table["sampling_rate"].max())
    timeline = counted_timeline(reader.get_intan_timestamps(), sfreq)

    def part(stream: int, own: Any) -> Fetched:
        def fetch(first: int, stop: int, rows: list[int]) -> Array:
            chunk = reader.get_analogsignal_chunk(0, 0, first, stop, stream, rows)
            return reader.rescale_signal_raw_to_float(chunk, "float64", stream, rows).T

        rate = float(own["sampling_rate"][0])
        segments = [
            Segment(round(first * rate / sfreq), round(stop * rate / sfreq), onset)
            for first, stop, onset in timeline.segments
        ]
        return Fetched(fetch, name, rate, segments, range(len(own)))

    parts, units = list[Fetched](), list[str]()
    places, names, kinds = [], [], []
    for index, stream in enumerate(streams):
        own = table[table["stream_id"] == stream["id"]]
        kind = {"0": "lfp", "4": "stim", "5": "stim", "6": "stim"}.get(stream["id"], "misc")
        kind = "misc" if kind == "stim" and "digital" not in stream["name"] else kind
        places += [(len(parts), row, kind == "stim") for row in range(len(own))]
        parts.append(part(index, own))
        names += own["name"].tolist()
        units += [""] * len(own) if kind == "stim" else own["units"].tolist()
        kinds += [kind] * len(own)
    channels = channels_of(name, names, units, kinds=kinds)
    return Recording(name, channels, MixedRates(parts, places), files)
