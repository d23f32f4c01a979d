"""XDF, as LabRecorder writes it. pyxdf reads it and synchronises the clocks of its streams."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cortiscope.io.channels import check_channel_count
from cortiscope.io.formats.shared import LSL_FIELDS, ReadRequest, stream_channels
from cortiscope.io.installation import import_extra
from cortiscope.io.recording import Channel, Event, Recording
from cortiscope.io.samples import Scratch, lazy_recording, warn_cut_short
from cortiscope.io.timeline import SampleTimeline, counted_timeline, stamped_timeline
from features.arrays import Array
from features.errors import InputError

_BRAIN_STREAM_TYPES = ("eeg", "exg", "ecog", "ieeg", "seeg", "lfp", "meg")


def read_xdf(request: ReadRequest) -> Recording:
    path, pyxdf = request.path, import_extra("pyxdf", "formats", request.path)
    with _silenced():
        headers = pyxdf.resolve_streams(str(path))
    numeric = [header for header in headers if header["channel_format"] != "string"]
    sampled = [header for header in numeric if header["nominal_srate"] or _is_brain(header)]
    name_counts = Counter(header["name"] for header in sampled)
    streams = {
        header["name"]
        + (f" {header['stream_id']}" if name_counts[header["name"]] > 1 else ""): header
        for header in sampled
    }
    if not streams:
        raise InputError(f"{path} holds markers only. Give a file with a sampled stream.")
    likely = [name for name, header in streams.items() if _is_brain(header)] or list(streams)
    if len(likely) > 1 and request.series is None:  # A stream that was lost may be empty.
        ids = {name: streams[name]["stream_id"] for name in likely}
        stamped = _load(pyxdf, path, list(ids.values()), None, None)
        filled = [name for name in likely if len(stamped[ids[name]]["time_stamps"])]
        likely = filled or likely[:1]
    chosen = streams[series := request.choose(streams, likely)]
    check_channel_count(chosen["channel_count"], path)

    markers = [
        header["stream_id"]
        for header in headers
        if header["channel_format"] == "string"
        or (header not in sampled and header["channel_count"] == 1)
    ]
    scratch = Scratch(chosen["channel_count"])
    loaded = _load(pyxdf, path, [chosen["stream_id"], *markers], chosen["stream_id"], scratch)
    scratch.finish()
    stream = loaded.pop(chosen["stream_id"])
    if not len(stream["time_stamps"]):
        raise InputError(f"{path} has no samples in its stream {chosen['name']}. Record it again.")
    nominal = float(stream["info"]["nominal_srate"][0]) or None
    timeline = _timeline(stream["time_stamps"], nominal, request)
    if "footer" not in stream:
        warn_cut_short(path, len(stream["time_stamps"]) / timeline.sfreq)
    events = [
        Event(timeline.at_stamp(stamp), 0.0, _label(values))
        for marker_stream in loaded.values()
        for stamp, values in zip(
            marker_stream["time_stamps"].tolist(), marker_stream["time_series"], strict=False
        )
    ]
    channels = _channels(stream["info"], path)
    return lazy_recording(path, channels, scratch.fetch, timeline, [path], sorted(events), series)


def _timeline(stamps: Array, nominal: float | None, request: ReadRequest) -> SampleTimeline:
    """Stamps that count samples exactly, as those of `stream --record`, show every loss.

    In any others, losses in most seconds cannot be told from jitter.
    """
    if nominal and request.sfreq in (None, nominal):
        steps = np.diff(stamps) * nominal
        whole = np.allclose(steps, np.round(steps), rtol=0, atol=1e-4)
        if whole and np.count_nonzero(np.round(steps) == 1) > 0.9 * len(steps):
            return counted_timeline(stamps * nominal, nominal)
    return stamped_timeline(stamps, request.path, nominal, request.sfreq)


def _is_brain(header: Any) -> bool:
    return str(header["type"]).lower() in _BRAIN_STREAM_TYPES


def _load(
    pyxdf: Any, path: Any, wanted: list[int], chosen: int | None, scratch: Scratch | None
) -> dict[int, Any]:
    """Send the chosen stream's samples to `scratch`. With none, load the timestamps alone."""
    failures = []

    def on_chunk(values: Any, stamps: Any, header: Any, stream: int) -> tuple[Any, Any, Any]:
        if scratch is not None and stream == chosen:
            try:
                scratch.append(values)
            except InputError as error:  # pyxdf would take it for damage, and skip the chunk.
                failures.append(error)
        if scratch is None or stream == chosen:
            values = np.empty((len(values), 0))
        return values, stamps, header

    with _silenced():
        streams, _ = pyxdf.load_xdf(str(path), wanted, on_chunk=on_chunk, dejitter_timestamps=False)
    if failures:
        raise failures[0]
    return {stream["info"]["stream_id"]: stream for stream in streams}


def _label(values: Any) -> str:
    return "/".join(value if isinstance(value, str) else f"{value:.12g}" for value in values)


def _channels(info: Any, path: object) -> tuple[Channel, ...]:
    try:
        described = list(info["desc"][0]["channels"][0]["channel"])
    except (TypeError, IndexError, KeyError):
        described = []
    rows = [
        [((channel or {}).get(field) or [""])[0] or "" for field in LSL_FIELDS]
        for channel in described
    ]
    return stream_channels(path, int(info["channel_count"][0]), info["type"][0] or "", rows)


@contextmanager
def _silenced() -> Iterator[None]:
    """pyxdf logs tracebacks for a cut file, and warns of valid ones."""
    log = logging.getLogger("pyxdf")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        log.setLevel(level)
