"""The raw signal and the markers as XDF, whose chunks are readable up to the last whole one.

Stamps are on the stream's own clock and have no jitter, so a reader finds just the same gaps.
"""

import struct
from datetime import datetime
from xml.etree import ElementTree

import numpy as np

from cortiscope.io.channels import MICROVOLT
from cortiscope.io.recording import Recording
from cortiscope.io.wording import printable
from cortiscope.live.blocks import end_of
from cortiscope.live.contract import Block
from cortiscope.live.listener import Listener, Update
from cortiscope.live.spool import Spool

_FILE_HEADER, _STREAM_HEADER, _SAMPLES, _CLOCK_OFFSET, _STREAM_FOOTER = 1, 2, 3, 4, 6
_SIGNAL, _MARKERS = 1, 2
_BAD_EVERY = 0.1
_SET_BACK = 4
"""Samples by which the stamps go back at a break of no length, which else would not show."""


class Recorder(Listener):
    def __init__(self, spool: Spool, recording: Recording) -> None:
        self._spool, self._sfreq = spool, recording.sfreq
        self._frame = np.dtype(
            [("size", "u1"), ("stamp", "<f8"), ("values", "<f8", (len(recording.channels),))]
        )
        self._counts = {_SIGNAL: 0, _MARKERS: 0}
        self._end, self._back = -np.inf, 0.0
        # A marker has no duration, so a bad stretch gets one in every window that it touches.
        self._bad = [
            float(at)
            for own in recording.annotations
            if own.marks_bad_signal
            for at in np.linspace(
                own.onset, own.onset + own.duration, int(own.duration / _BAD_EVERY) + 2
            )
        ]
        self._bad = sorted(set(self._bad), reverse=True)
        now = datetime.now().astimezone().isoformat(timespec="seconds")
        head = _chunk(_FILE_HEADER, _xml(_element("info", version="1.0", datetime=now)))
        marks = _header("markers", "Markers", 1, 0.0, "string")
        head += _chunk(_STREAM_HEADER, _xml(_signal_header(recording)), _SIGNAL)
        head += _chunk(_STREAM_HEADER, _xml(marks), _MARKERS)
        head += b"".join(_chunk(_CLOCK_OFFSET, bytes(16), stream) for stream in self._counts)
        spool.write(b"XDF:" + head)

    @property
    def working(self) -> bool:
        return self._spool.failure is None

    def add(self, block: Block) -> None:
        count = block.samples.shape[1]
        if block.after_break:
            seamless = block.onset - self._end < 0.75 / self._sfreq
            self._back = self._back + _SET_BACK / self._sfreq if seamless else 0.0
        frames = np.empty(count, self._frame)
        frames["size"], frames["values"] = 8, block.samples.T
        frames["stamp"] = block.onset - self._back + np.arange(count) / self._sfreq
        self._end = end_of(block, self._sfreq)
        self._counts[_SIGNAL] += count
        self._spool.write(_chunk(_SAMPLES, _length(count) + frames.tobytes(), _SIGNAL))

    def take(self, update: Update) -> None:
        marks = [(own.onset, own.label) for own in update.markers]
        while self._bad and self._bad[-1] <= end_of(update.block, self._sfreq):
            marks.append((self._bad.pop(), "BAD_signal"))
        if marks:
            texts = [(at - self._back, text.encode(errors="replace")) for at, text in marks]
            samples = [struct.pack("<Bd", 8, at) + _length(len(text)) + text for at, text in texts]
            self._counts[_MARKERS] += len(marks)
            self._spool.write(_chunk(_SAMPLES, _length(len(marks)) + b"".join(samples), _MARKERS))

    def close(self) -> None:
        for stream, count in self._counts.items():
            footer = _element("info", sample_count=count)
            self._spool.write(_chunk(_STREAM_FOOTER, _xml(footer), stream))


def _signal_header(recording: Recording) -> ElementTree.Element:
    header = _header("signal", "EEG", len(recording.channels), recording.sfreq, "double64")
    channels = ElementTree.SubElement(ElementTree.SubElement(header, "desc"), "channels")
    for own in recording.channels:
        unit = "microvolts" if own.unit == MICROVOLT else own.unit
        channels.append(_element("channel", label=own.name, unit=unit, type=own.type))
    return header


def _header(name: str, kind: str, count: int, sfreq: float, form: str) -> ElementTree.Element:
    return _element(
        "info",
        name=f"cortiscope-{name}",
        type=kind,
        channel_count=count,
        nominal_srate=float(sfreq),
        channel_format=form,
        created_at=0,
    )


def _element(tag: str, /, **fields: object) -> ElementTree.Element:
    element = ElementTree.Element(tag)
    for name, value in fields.items():
        text = printable(str(value))
        ElementTree.SubElement(element, name).text = text
    return element


def _xml(element: ElementTree.Element) -> bytes:
    return bytes(ElementTree.tostring(element, "utf-8", xml_declaration=True))


def _length(count: int) -> bytes:
    return struct.pack("<BI", 4, count)


def _chunk(tag: int, content: bytes, stream: int | None = None) -> bytes:
    head = struct.pack("<H", tag) + (b"" if stream is None else struct.pack("<I", stream))
    return _length(len(head) + len(content)) + head + content
