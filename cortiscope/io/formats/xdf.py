"""XDF, as LabRecorder writes it. pyxdf reads it and synchronises the clocks of its streams."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np

from cortiscope.io.channels import check_channel_count
from cortiscope.io.formats.shared import LSL_FIELDS, ReadRequest, stream_channels, stream_number
from cortiscope.io.installation import import_extra
from cortiscope.io.recording import Channel, Event, Recording
from cortiscope.io.samples import Scratch, lazy_recording, warn_cut_short
from cortiscope.io.timeline import SampleTimeline, counted_timeline, stamped_timeline
from cortiscope.io.triggers import code_events
from features.arrays import Array
from features.errors import InputError, warn

_BRAIN_STREAM_TYPES = ("eeg", "exg", "ecog", "ieeg", "seeg", "lfp", "meg")
_MARKER_TYPE = re.compile("marker|trigger|^events?$|^stim$", re.IGNORECASE)
_MIN_SAMPLED_SFREQ = 10
# Stamps this far from every measurement of their clock's offset are of another clock, or count from
# another epoch: 1970, and not the start of the computer.
_OTHER_CLOCK_SECONDS = 3600
_OTHER_EPOCH_SECONDS = 1e8


def read_xdf(request: ReadRequest) -> Recording:
    path = request.path
    pyxdf = import_extra("pyxdf", "formats", path)
    with _silenced():
        headers = pyxdf.resolve_streams(str(path))
    sampled = [header for header in headers if _is_signal(header)]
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

    markers = [header["stream_id"] for header in headers if _is_markers(header)]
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
    events = []
    for marker_stream in loaded.values():
        marks = _markers(marker_stream, timeline)
        if marks and abs(marks[0].onset) > _OTHER_EPOCH_SECONDS:
            warn(
                f"{path}: the markers of {marker_stream['info']['name'][0]} are left out, since "
                "either they or the samples are stamped with the date. Stamp both with LSL's clock."
            )
        else:
            events += marks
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


def _is_signal(header: Any) -> bool:
    numeric = header["channel_format"] != "string"
    return (
        numeric and not _is_markers(header) and bool(header["nominal_srate"] or _is_brain(header))
    )


def _is_markers(header: Any) -> bool:
    if header["channel_format"] == "string" or _MARKER_TYPE.search(str(header["type"])):
        return True
    return not (header["nominal_srate"] or _is_brain(header)) and header["channel_count"] == 1


def _markers(stream: Any, timeline: SampleTimeline) -> list[Event]:
    """A stream with a rate may repeat its codes, as a trigger channel does, or send empty texts."""
    stamps, series = stream["time_stamps"], stream["time_series"]
    sfreq = float(stream["info"]["nominal_srate"][0])

    def time_of(index: int) -> float:
        return timeline.at_stamp(float(stamps[index]))

    # Many senders state a rate for markers that come only now and then.
    sampled = (
        sfreq >= _MIN_SAMPLED_SFREQ and len(stamps) > 1 and np.ptp(stamps) * sfreq < 2 * len(stamps)
    )
    if sampled and not isinstance(series, list):
        events = (code_events(codes.astype(float), sfreq, time_of) for codes in series.T)
        return sorted(chain.from_iterable(events))
    labels = map(_label, series[: len(stamps)])
    return [
        Event(time_of(index), 0.0, label) for index, label in enumerate(labels) if label.strip("/")
    ]


def _load(
    pyxdf: Any, path: Any, wanted: list[int], chosen: int | None, scratch: Scratch | None
) -> dict[int, Any]:
    """Send the chosen stream's samples to `scratch`. With none, load the timestamps alone."""
    failures = []
    as_sent = defaultdict(list)

    def on_chunk(values: Any, stamps: Any, header: Any, stream: int) -> tuple[Any, Any, Any]:
        if scratch is not None and stream == chosen:
            try:
                scratch.append(values)
            except InputError as error:  # pyxdf would take it for damage, and skip the chunk.
                failures.append(error)
        as_sent[stream].append(stamps)
        if scratch is None or stream == chosen:
            values = np.empty((len(values), 0))
        return values, stamps, header

    with _silenced():
        streams, _ = pyxdf.load_xdf(str(path), wanted, on_chunk=on_chunk, dejitter_timestamps=False)
    if failures:
        raise failures[0]
    loaded = {stream["info"]["stream_id"]: stream for stream in streams}
    for number, chunks in as_sent.items():
        loaded[number]["time_stamps"] = _true_stamps(loaded[number], np.concatenate(chunks), path)
    return loaded


def _true_stamps(stream: Any, as_sent: Array, path: object) -> Array:
    """Return a stream's stamps on the recorder's clock, less the lag that it states.

    pyxdf extends the drift of the clock offsets to the stamps, however far off these lie. Where a
    sender has stamped with the date, and not with LSL's clock, the offsets do not apply at all.
    """
    stamps, measured = stream["time_stamps"], stream["clock_times"]
    if len(stamps) and len(measured):
        apart = max(as_sent.min() - max(measured), min(measured) - as_sent.max())
        if apart > _OTHER_CLOCK_SECONDS:
            offset = 0.0 if apart > _OTHER_EPOCH_SECONDS else np.median(stream["clock_values"])
            stamps = as_sent[: len(stamps)] + offset
    lag = _described(stream["info"], "synchronization", "offset_mean")
    return stamps - stream_number((lag or [""])[0] or "", "offset_mean", path)


def _described(info: Any, group: str, key: str) -> list[Any]:
    try:
        return list(info["desc"][0][group][0][key])
    except (TypeError, IndexError, KeyError):
        return []


def _label(values: Any) -> str:
    return "/".join(value if isinstance(value, str) else f"{value:.12g}" for value in values)


def _channels(info: Any, path: object) -> tuple[Channel, ...]:
    rows = [
        [((channel or {}).get(field) or [""])[0] or "" for field in LSL_FIELDS]
        for channel in _described(info, "channels", "channel")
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
