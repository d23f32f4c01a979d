"""`stream --record`: the raw signal and the markers as XDF, written as they arrive."""

import struct
from datetime import datetime
from enum import IntEnum
from xml.etree import ElementTree

import numpy as np

from cortiscope.io.channels import MICROVOLT
from cortiscope.io.recording import Recording
from cortiscope.io.wording import printable
from cortiscope.live.blocks import Block, block_end
from cortiscope.live.outputs import BackgroundWriter
from cortiscope.live.session import Listener, Update

_SIGNAL_STREAM = 1
_MARKER_STREAM = 2
_BAD_MARKER_SECONDS = 0.1
_BREAK_SHIFT_SAMPLES = 4
"""The timestamps go back by so many samples at a break of no length, so that a reader sees it."""


class _Tag(IntEnum):
    """The kinds of chunk in the XDF 1.0 specification."""

    FILE_HEADER = 1
    STREAM_HEADER = 2
    SAMPLES = 3
    CLOCK_OFFSET = 4
    STREAM_FOOTER = 6


class XdfRecorder(Listener):
    """The raw signal and the markers as XDF, which is readable up to its last whole chunk.

    Timestamps are on the stream's clock and have no jitter, so a reader finds just the same gaps.
    """

    def __init__(self, writer: BackgroundWriter, recording: Recording) -> None:
        self._writer, self._sfreq = writer, recording.sfreq
        self._frame = np.dtype(
            [("size", "u1"), ("stamp", "<f8"), ("values", "<f8", (len(recording.channels),))]
        )
        self._counts = {_SIGNAL_STREAM: 0, _MARKER_STREAM: 0}
        self._end = -np.inf
        self._shift = 0.0
        # A marker has no duration, so a bad stretch gets one in every window that it touches.
        self._bad_onsets = [
            float(onset)
            for annotation in recording.annotations
            if annotation.marks_bad_signal
            for onset in np.linspace(
                annotation.onset,
                annotation.onset + annotation.duration,
                int(annotation.duration / _BAD_MARKER_SECONDS) + 2,
            )
        ]
        self._bad_onsets = sorted(set(self._bad_onsets), reverse=True)
        now = datetime.now().astimezone().isoformat(timespec="seconds")
        head = _chunk(_Tag.FILE_HEADER, _xml(_element("info", version="1.0", datetime=now)))
        marks = _header("markers", "Markers", 1, 0.0, "string")
        head += _chunk(_Tag.STREAM_HEADER, _xml(_signal_header(recording)), _SIGNAL_STREAM)
        head += _chunk(_Tag.STREAM_HEADER, _xml(marks), _MARKER_STREAM)
        head += b"".join(_chunk(_Tag.CLOCK_OFFSET, bytes(16), stream) for stream in self._counts)
        writer.write(b"XDF:" + head)

    @property
    def working(self) -> bool:
        return self._writer.failure is None

    def add(self, block: Block) -> None:
        count = block.samples.shape[1]
        if block.after_break:
            seamless = block.onset - self._end < 0.75 / self._sfreq
            self._shift = self._shift + _BREAK_SHIFT_SAMPLES / self._sfreq if seamless else 0.0
        frames = np.empty(count, self._frame)
        frames["size"], frames["values"] = 8, block.samples.T
        frames["stamp"] = block.onset - self._shift + np.arange(count) / self._sfreq
        self._end = block_end(block, self._sfreq)
        self._counts[_SIGNAL_STREAM] += count
        self._writer.write(
            _chunk(_Tag.SAMPLES, _encode_length(count) + frames.tobytes(), _SIGNAL_STREAM)
        )

    def on_update(self, update: Update) -> None:
        marks = [(marker.onset, marker.label) for marker in update.markers]
        while self._bad_onsets and self._bad_onsets[-1] <= block_end(update.block, self._sfreq):
            marks.append((self._bad_onsets.pop(), "BAD_signal"))
        if marks:
            texts = [(onset - self._shift, text.encode(errors="replace")) for onset, text in marks]
            samples = [
                struct.pack("<Bd", 8, onset) + _encode_length(len(text)) + text
                for onset, text in texts
            ]
            self._counts[_MARKER_STREAM] += len(marks)
            self._writer.write(
                _chunk(_Tag.SAMPLES, _encode_length(len(marks)) + b"".join(samples), _MARKER_STREAM)
            )

    def close(self) -> None:
        for stream, count in self._counts.items():
            footer = _element("info", sample_count=count)
            self._writer.write(_chunk(_Tag.STREAM_FOOTER, _xml(footer), stream))


def _signal_header(recording: Recording) -> ElementTree.Element:
    header = _header("signal", "EEG", len(recording.channels), recording.sfreq, "double64")
    channels = ElementTree.SubElement(ElementTree.SubElement(header, "desc"), "channels")
    for channel in recording.channels:
        unit = "microvolts" if channel.unit == MICROVOLT else channel.unit
        channels.append(_element("channel", label=channel.name, unit=unit, type=channel.type))
    return header


def _header(
    name: str, kind: str, count: int, sfreq: float, channel_format: str
) -> ElementTree.Element:
    return _element(
        "info",
        name=f"cortiscope-{name}",
        type=kind,
        channel_count=count,
        nominal_srate=float(sfreq),
        channel_format=channel_format,
        created_at=0,
    )


def _element(tag: str, /, **fields: object) -> ElementTree.Element:
    element = ElementTree.Element(tag)
    for name, value in fields.items():
        ElementTree.SubElement(element, name).text = printable(str(value))
    return element


def _xml(element: ElementTree.Element) -> bytes:
    return bytes(ElementTree.tostring(element, "utf-8", xml_declaration=True))


def _encode_length(count: int) -> bytes:
    """XDF's integer of variable length: the number of its bytes, and then those."""
    return struct.pack("<BI", 4, count)


def _chunk(tag: int, content: bytes, stream: int | None = None) -> bytes:
    head = struct.pack("<H", tag) + (b"" if stream is None else struct.pack("<I", stream))
    return _encode_length(len(head) + len(content)) + head + content
