"""The files that a stream writes as it goes: predictions, markers and the raw signal."""

import csv
import io
import itertools
import os
import struct
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from cortiscope.io.channels import MICROVOLT
from cortiscope.io.outputs import PRIVATE, copy_permissions, escape_formula, writing
from cortiscope.io.overwriting import has_content
from cortiscope.io.recording import Recording
from cortiscope.io.wording import printable
from cortiscope.live.blocks import Block, Stop, end_of
from cortiscope.live.runner import Runner
from cortiscope.live.session import Incidents, Listener, Update, tell
from cortiscope.predictor.several import shared_columns
from cortiscope.predictor.tables import Row
from features.errors import InputError, warn

_MOST_BYTES = 2**28
_PATIENT_BYTES = 2**20
_SLOW_SECONDS = 2.0
_SYNC_SECONDS = 2.0
_GIVE_UP_SECONDS = 5.0
_PIECE = 2**16
# XDF's tags for chunks, and our numbers for its streams.
_FILE_HEADER, _STREAM_HEADER, _SAMPLES, _CLOCK_OFFSET, _STREAM_FOOTER = 1, 2, 3, 4, 6
_SIGNAL, _MARKERS = 1, 2
_BAD_EVERY = 0.1
_SET_BACK = 4
"""Samples by which the stamps go back at a break of no length, which else would not show."""


class Spool:
    """Writes in a thread, so that a slow disk or reader holds up nothing else.

    Each piece reaches the system at once, so a kill leaves all that came before it.
    """

    def __init__(self, path: Path | None, incidents: Incidents, stop: Stop, live: bool) -> None:
        """With no `path`, to standard output. Unless the source is `live`, it is made to wait."""
        self.name = str(path or "Standard output")
        self.failure: BaseException | None = None
        self._incidents, self._stop, self._live = incidents, stop, live
        self._file, self._owned = _opened(path), path is not None
        self._on_disk = path is not None and path.is_file()
        self._waiting, self._size = deque[bytes](), 0
        self._changed = threading.Condition()
        self._closing = self._slow = False
        self._moved = time.monotonic()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def write(self, piece: bytes) -> None:
        with self._changed:
            while self._size > _PATIENT_BYTES and not (self._live or self._stop.asked):
                self._changed.wait(0.1)
            if self.failure:
                return
            if self._size > _MOST_BYTES:
                self._fail(self._error("it has taken nothing for too long"))
                return
            if not self._size:
                self._moved, self._slow = time.monotonic(), False
            elif not self._slow and time.monotonic() - self._moved > _SLOW_SECONDS:
                self._slow = True
                text = f"{self.name} is not keeping up. What it is owed is kept for it."
                self._incidents.add("slow output", text)
            self._waiting.append(piece)
            self._size += len(piece)
            self._changed.notify_all()

    def close(self) -> None:
        """Wait until all is written; but after Ctrl-C, not for a reader that takes nothing."""
        with self._changed:
            self._closing, self._moved = True, time.monotonic()
            self._changed.notify_all()
        while self._thread.is_alive():
            self._thread.join(0.1)
            stuck = time.monotonic() - self._moved > _GIVE_UP_SECONDS and not self._on_disk
            if stuck and (self._stop.asked or self.failure):
                self.failure = self.failure or self._error("nothing reads it")
                return

    def _work(self) -> None:
        whole, synced = 0, time.monotonic()
        try:
            while piece := self._next():
                self._put(piece)
                whole += len(piece)
                with self._changed:
                    self._size = max(self._size - len(piece), 0)
                    self._changed.notify_all()
                if self._on_disk and self._moved - synced > _SYNC_SECONDS:
                    os.fsync(self._file.fileno())
                    synced = time.monotonic()
            if self._on_disk:
                os.fsync(self._file.fileno())
        except OSError as error:
            if self._on_disk:
                with suppress(OSError):  # Half a row would be read as a wrong number.
                    self._file.truncate(whole)
            with self._changed:
                gone = isinstance(error, BrokenPipeError) and not self._owned
                self._fail(error if gone else self._error(error.strerror))
        finally:
            if self._owned:
                with suppress(OSError):
                    self._file.close()

    def _next(self) -> bytes:
        """Take all that waits, since a busy main thread gives this one few turns."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closing)
            pieces, size = [], 0
            while self._waiting and size < _PATIENT_BYTES:
                pieces.append(self._waiting.popleft())
                size += len(pieces[-1])
        return b"".join(pieces)

    def _put(self, piece: bytes) -> None:
        rest = memoryview(piece)
        while rest:
            # A pipe gets small parts, so that a slow reader can be told from a dead one.
            if (taken := self._file.write(rest if self._on_disk else rest[:_PIECE])) is None:
                time.sleep(0.01)
            else:
                rest, self._moved = rest[taken:], time.monotonic()

    def _fail(self, failure: BaseException) -> None:
        self.failure = self.failure or failure
        self._waiting.clear()
        self._size = 0
        cause = f"{self.name} was closed." if isinstance(failure, OSError) else str(failure)
        self._incidents.add("failed output", cause)

    def _error(self, cause: str | None) -> InputError:
        return InputError(
            f"{self.name} cannot be written any further: {cause}. What came before is kept. "
            "Free some space, or choose another place."
        )


def _opened(path: Path | None) -> Any:
    if path is None:
        sys.stdout.flush()
        return getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("wb", buffering=0)


class EarlierResults:
    """Files that are moved aside, since a stream writes under its files' final names."""

    def __init__(self, live: bool) -> None:
        self._live = live
        self._moved: dict[Path, Path] = {}

    def make_room(self, path: Path) -> Path:
        if has_content(path):
            target = path.resolve()
            others = (target.with_stem(f"{target.stem}.{number}") for number in itertools.count(1))
            aside = next(other for other in others if not os.path.lexists(other))
            with writing(path):
                self._moved[target] = target.rename(aside)
                target.touch(PRIVATE)
                copy_permissions(aside, target)
            if self._live:
                warn(f"The earlier {path} is kept as {aside.name}.")
        return path

    def settle(self, failed: bool) -> None:
        """A replay replaces earlier results, unless it failed. A live session keeps them."""
        while self._moved and not self._live:
            target, aside = self._moved.popitem()
            with writing(target):
                if failed:
                    aside.replace(target)
                    tell(f"The earlier {target.name} is put back, as this replay has failed.")
                else:
                    aside.unlink()


class _Table(Listener):
    """Writes what `outputs.csv_bytes` does, which takes too long over a single row."""

    def __init__(self, spool: Spool, columns: Sequence[str], separator: str, missing: str) -> None:
        self._spool, self._columns = spool, columns
        self._separator, self._missing = separator, missing
        self._write([dict(zip(columns, columns, strict=True))])

    @property
    def working(self) -> bool:
        return self._spool.failure is None

    def _write(self, rows: Iterable[Row]) -> None:
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self._separator, lineterminator="\n")
        writer.writerows([self._cell(row.get(name)) for name in self._columns] for row in rows)
        if text.tell():
            self._spool.write(text.getvalue().encode(errors="backslashreplace"))

    def _cell(self, value: Any) -> Any:
        return self._missing if value is None or value != value else escape_formula(value)


class PredictionTable(_Table):
    def __init__(self, spool: Spool, runners: Sequence[Runner], separator: str = ",") -> None:
        columns = [runner.columns for runner in runners]
        super().__init__(
            spool, shared_columns(columns) if len(columns) > 1 else columns[0], separator, ""
        )

    def take(self, update: Update) -> None:
        if update.outcomes:
            self.end({name: outcome.rows for name, outcome in update.outcomes.items()})

    def end(self, rows: Mapping[str, list[Row]]) -> None:
        self._write(row | {"predictor": name} for name in rows for row in rows[name])


class MarkerTable(_Table):
    def __init__(self, spool: Spool) -> None:
        super().__init__(spool, ["onset", "duration", "trial_type", "rule", "value"], "\t", "n/a")

    def take(self, update: Update) -> None:
        if update.markers:
            self._write(
                {
                    "onset": round(float(onset), 6),
                    "duration": 0,
                    "trial_type": label,
                    "rule": rule,
                    "value": value,
                }
                for onset, rule, label, value in update.markers
            )


class Recorder(Listener):
    """The raw signal and the markers as XDF, which is readable up to its last whole chunk.

    Stamps are on the stream's clock and have no jitter, so a reader finds just the same gaps.
    """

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
            for annotation in recording.annotations
            if annotation.marks_bad_signal
            for at in np.linspace(
                annotation.onset,
                annotation.onset + annotation.duration,
                int(annotation.duration / _BAD_EVERY) + 2,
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
        marks = [(marker.onset, marker.label) for marker in update.markers]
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
    for channel in recording.channels:
        unit = "microvolts" if channel.unit == MICROVOLT else channel.unit
        channels.append(_element("channel", label=channel.name, unit=unit, type=channel.type))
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
