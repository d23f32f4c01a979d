"""Open Ephys, in its binary format and its older one of `.continuous` files.

Neo's readers pass over lost samples, or fill them with zeros. So the samples are sliced here, and
their sample numbers give the gaps.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cortiscope.io.formats.shared import (
    ReadRequest,
    make_channels,
    no_samples_error,
    require_data_file,
)
from cortiscope.io.installation import import_extra
from cortiscope.io.paths import check_reachable
from cortiscope.io.recording import Channel, Event, Recording
from cortiscope.io.samples import Frames, LazyVector, lazy_recording, warn_cut_short
from cortiscope.io.timeline import SampleTimeline, counted_timeline, regular_timeline
from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import InputError, warn

_NAMED = re.compile(r"(?P<stream>.+)_(?P<kind>[A-Za-z]+)(?P<number>\d+)(?P<run>_\d+)?")
_NUMBERED = re.compile(r"(?P<stream>\d+)_(?P<kind>)(?P<number>\d+)(?P<run>_\d+)?")


def read_binary(request: ReadRequest) -> Recording:
    path = request.path
    structure = json.loads(path.read_bytes())
    streams = {
        stream.get("stream_name") or stream["folder_name"].strip("/"): stream
        for stream in structure["continuous"]
    }
    if len(streams) < len(structure["continuous"]):
        streams = {stream["folder_name"].strip("/"): stream for stream in structure["continuous"]}
    if not streams:
        raise InputError(f"{path} holds events or spikes only. Give a continuous recording.")
    lfp = [name for name in streams if "LFP" in name]
    stream = streams[request.choose(streams, lfp or list(streams))]
    folder, sfreq = path.parent / "continuous" / stream["folder_name"], float(stream["sample_rate"])
    names, gains, units = (
        [channel.get(key, "") for channel in stream["channels"]]
        for key in ("channel_name", "bit_volts", "units")
    )
    frames = Frames(require_data_file(folder / "continuous.dat", path), ("<i2", (len(names),)))
    if not len(frames):
        raise no_samples_error(path)
    numbers, count = _sample_numbers(folder), len(frames)
    if numbers and (frames.cut_short or len(numbers) != count):
        count = min(count, len(numbers))
        warn_cut_short(frames.path, count / sfreq)
    if numbers:
        timeline = counted_timeline(LazyVector(count, numbers.__getitem__), sfreq)
    else:
        warn(f"{folder} has no sample numbers, so lost samples would go unnoticed.")
        timeline = regular_timeline(count, sfreq)

    events = []
    listed_events = structure.get("events", []) if numbers else []
    # Before version 0.6 no stream has a name.
    alike = [
        entry for entry in listed_events if entry.get("stream_name") == stream.get("stream_name")
    ]
    for entry in alike or listed_events:
        time_of = _event_clock(path, structure["continuous"], entry, stream, timeline)
        events += _binary_events(path.parent / "events" / entry["folder_name"], time_of)
    channels = _channels(path, names, gains, units)
    files = [path, frames.path]
    return lazy_recording(path, channels, frames.fetch, timeline, files, sorted(events))


def read_legacy(request: ReadRequest) -> Recording:
    neo = import_extra("neo.rawio.openephysrawio", "formats", request.path)
    folder = request.path.parent
    streams = defaultdict(list)
    for file in folder.glob("[!.]*.continuous"):  # macOS leaves `._` files.
        if named := _parse_name(file):
            order = (named["kind"] != "CH", named["kind"], int(named["number"]))
            streams[named["stream"] + (named["run"] or "")].append((order, file))
    if not streams and request.path.suffix == ".continuous":
        streams[request.path.stem].append(((False, "", 0), request.path))
    if not streams:
        require_data_file(folder / "*.continuous", request.path)
    likely = [name for name, members in streams.items() if request.path in dict(members).values()]
    files = [file for _, file in sorted(streams[request.choose(streams, likely or list(streams))])]
    headers = [neo.read_file_header(file) for file in files]
    sfreq, size = headers[0]["sampleRate"], neo.RECORD_SIZE
    blocks = [Frames(file, neo.continuous_dtype, neo.HEADER_SIZE) for file in files]
    if not (count := min(map(len, blocks))):
        raise no_samples_error(folder)
    if any(block.cut_short or len(block) > count for block in blocks):
        warn_cut_short(folder, count * size / sfreq)
    ends = [
        (block[:1]["timestamp"][0], block[count - 1 : count]["timestamp"][0]) for block in blocks
    ]
    if mismatched := [file.name for file, span in zip(files, ends, strict=True) if span != ends[0]]:
        raise InputError(
            f"{folder}: {listed(mismatched, 4)} do not cover the same samples as {files[0].name}. "
            "Move the damaged files out of the folder."
        )
    stamps = [
        blocks[0][i : min(i + 1024, count)]["timestamp"].copy() for i in range(0, count, 1024)
    ]
    timeline = counted_timeline(np.concatenate(stamps), sfreq, size)

    def fetch(first: int, stop: int, rows: list[int]) -> Array:
        span = slice(first // size, -(-stop // size))
        joined = np.array([blocks[row][span]["samples"].ravel() for row in rows])
        return joined[:, first % size :][:, : stop - first]

    events = []
    if named := _parse_name(files[0]):
        for stem in (named["stream"], "all_channels"):
            if (file := folder / f"{stem}{named['run'] or ''}.events").is_file():
                table = Frames(file, neo.events_dtype, neo.HEADER_SIZE)[:]
                table = table[table["event_type"] == 3]
                states = (table["chan_id"].astype(int) + 1) * np.where(table["event_id"], 1, -1)
                rate = neo.read_file_header(file).get("sampleRate") or sfreq
                events = _pulses(
                    map(timeline.at_stamp, (table["timestamp"] / rate).tolist()), states
                )
    names = [header["channel"].strip("'") for header in headers]
    channels = _channels(
        folder, names, [header["bitVolts"] for header in headers], [""] * len(names)
    )
    return lazy_recording(folder, channels, fetch, timeline, files, sorted(events))


def _parse_name(file: Path) -> re.Match[str] | None:
    """Some versions write `100_1` for `100_CH1`."""
    return _NAMED.fullmatch(file.stem) or _NUMBERED.fullmatch(file.stem)


def _channels(
    path: Path, names: Sequence[str], gains: Sequence[float], units: Sequence[str]
) -> tuple[Channel, ...]:
    """Unless it says otherwise, a headstage's channels are in µV and the other inputs in V."""
    kinds = ["misc" if re.search("ADC|AUX|SYNC|^AI", name) else "lfp" for name in names]
    defaults = {"lfp": "uV", "misc": "V"}
    stated = [unit or defaults[kind] for unit, kind in zip(units, kinds, strict=True)]
    return make_channels(path, names, stated, gains, kinds)


def _sample_numbers(folder: Path) -> Frames | None:
    """Return the sample numbers, which Open Ephys called timestamps before version 0.6."""
    numbers = _npy_vector(folder / "sample_numbers.npy") or _npy_vector(folder / "timestamps.npy")
    return numbers if numbers and numbers[:1].dtype.kind == "i" else None


def _npy_vector(path: Path) -> Frames | None:
    """Open a 1-D array by its file's size: its header has the length only after a clean stop."""
    if not path.is_file():
        return None
    check_reachable(path)
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        return Frames(path, np.lib.format.read_array_header_1_0(file)[2], file.tell())


def _event_clock(
    path: Path, streams: Sequence[Any], entry: Any, chosen: Any, timeline: SampleTimeline
) -> Callable[[int], float]:
    """Return what takes the sample numbers of a stream of events to the `chosen` stream's time.

    They count at the events' own rate. The streams of one processor count from the same moment.
    Another processor has its own, but began to record together with the chosen one.
    """
    rate, shift = float(entry.get("sample_rate") or timeline.sfreq), 0.0
    if rate < 0:
        raise ValueError(f"its events have a rate of {rate:g} Hz")
    folder = entry["folder_name"].split("/")[0]
    if folder.partition(".")[0] != chosen["folder_name"].partition(".")[0]:
        for stream in streams:
            numbers = _sample_numbers(path.parent / "continuous" / folder)
            if stream["folder_name"].strip("/") == folder and numbers:
                shift = timeline.starts[0] - int(numbers[:1][0]) / float(stream["sample_rate"])
    return lambda number: timeline.at_stamp(number / rate + shift)


def _binary_events(folder: Path, time_of: Callable[[int], float]) -> list[Event]:
    if not (numbers := _sample_numbers(folder)):
        return []
    times = map(time_of, numbers[:].tolist())
    if texts := _npy_vector(folder / "text.npy"):
        return [
            Event(time, 0.0, text.decode(errors="replace"))
            for time, text in zip(times, texts[:].tolist(), strict=False)
        ]
    states = _npy_vector(folder / "states.npy") or _npy_vector(folder / "channel_states.npy")
    return _pulses(times, states[:]) if states else []


def _pulses(times: Iterable[float], states: Any) -> list[Event]:
    """A state is the number of a TTL line: positive when it rises, and negative when it falls."""
    events: list[Event] = []
    open_pulses: dict[int, int] = {}
    for time, state in zip(times, states.tolist(), strict=False):
        if state > 0:
            open_pulses[state] = len(events)
            events.append(Event(time, 0.0, f"TTL {state}"))
        elif (index := open_pulses.pop(-state, None)) is not None:
            events[index] = events[index]._replace(duration=round(time - events[index].onset, 6))
    return events
