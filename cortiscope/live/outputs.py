"""The tables that a stream writes as it goes, and the writer that keeps a disk from delaying it.

Format: Files of a stream
-------------------------
`stream --out` writes the [predictions](formats.md#predictions) a row at a time. `--markers` writes
a protocol's markers as BIDS events: `onset`, `duration`, the label as `trial_type`, `rule` and
`value`. `--peaks` writes the table of `detect peaks`, each row within a quarter-second and about
ten cycles of the event's end. Each file's ending, `.csv` or `.tsv`, decides its separator.

Only cortiscope's earlier outputs can be written over. With `--lsl`, an earlier `predictions.csv` is
kept as `predictions.1.csv`, and markers and reports likewise. A replay keeps them so until it has
ended, and puts them back if it fails.

`--record raw.xdf` keeps the channels as they are used: after `--rename` and `--channels`, in µV, at
8 bytes a value. A protocol's markers are a second stream. `predict` on that file repeats the live
predictions, and fills in those that were `late`. Its timestamps are the onsets of the tables, not
LSL's clock.

Each block goes to the system at once, and to the disk every 2 s, so the file is readable after a
kill. Only you can read it, and an existing one is never replaced.
"""

import csv
import io
import itertools
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from cortiscope.io.outputs import PRIVATE, copy_permissions, escape_formula, writing
from cortiscope.io.overwriting import has_content
from cortiscope.io.system_errors import reader_has_gone
from cortiscope.live.blocks import StopFlag
from cortiscope.live.runner import Runner
from cortiscope.live.session import Incidents, Listener, Update, print_status
from cortiscope.predictor.tables import Row, shared_columns
from features.errors import InputError, warn

_MAX_QUEUED_BYTES = 2**28
_BATCH_BYTES = 2**20
"""The most that is written at once. A replay also waits while more than this is queued."""
_PIPE_WRITE_BYTES = 2**16
_SLOW_SECONDS = 2.0
_SYNC_SECONDS = 2.0
_GIVE_UP_SECONDS = 5.0


class BackgroundWriter:
    """Writes in a thread, so that a slow disk or reader holds up nothing else.

    Each write reaches the system at once, so a kill leaves all that came before it.
    """

    def __init__(self, path: Path | None, incidents: Incidents, stop: StopFlag, live: bool) -> None:
        """With no `path`, to standard output. Unless the source is `live`, it is made to wait."""
        self.name = str(path or "Standard output")
        self.failure: BaseException | None = None
        self._incidents, self._stop, self._live = incidents, stop, live
        self._file = _open_unbuffered(path)
        self._owns_file = path is not None
        self._on_disk = path is not None and path.is_file()
        self._queue = deque[bytes]()
        self._queued_bytes = 0
        self._changed = threading.Condition()
        self._closing = self._slow = False
        self._last_progress = time.perf_counter()
        self._thread = threading.Thread(target=self._write_queue, daemon=True)
        self._thread.start()

    def write(self, content: bytes) -> None:
        with self._changed:
            while self._queued_bytes > _BATCH_BYTES and not (self._live or self._stop.requested):
                self._changed.wait(0.1)
            if self.failure:
                return
            if self._queued_bytes > _MAX_QUEUED_BYTES:
                self._fail(self._error("it has taken nothing for too long"))
                return
            if not self._queued_bytes:
                self._last_progress = time.perf_counter()
                self._slow = False
            elif not self._slow and time.perf_counter() - self._last_progress > _SLOW_SECONDS:
                self._slow = True
                text = f"{self.name} is not keeping up. Its output is kept in memory meanwhile."
                self._incidents.add("slow output", text)
            self._queue.append(content)
            self._queued_bytes += len(content)
            self._changed.notify_all()

    def close(self) -> None:
        """Wait until all is written; but after Ctrl-C, not for a reader that takes nothing."""
        with self._changed:
            self._closing = True
            self._last_progress = time.perf_counter()
            self._changed.notify_all()
        while self._thread.is_alive():
            self._thread.join(0.1)
            stuck = (
                time.perf_counter() - self._last_progress > _GIVE_UP_SECONDS and not self._on_disk
            )
            if stuck and (self._stop.requested or self.failure):
                self.failure = self.failure or self._error("nothing reads it")
                return

    def _write_queue(self) -> None:
        written = 0
        synced = time.perf_counter()
        try:
            while content := self._next_batch():
                self._write_all(content)
                written += len(content)
                with self._changed:
                    self._queued_bytes = max(self._queued_bytes - len(content), 0)
                    self._changed.notify_all()
                if self._on_disk and self._last_progress - synced > _SYNC_SECONDS:
                    os.fsync(self._file.fileno())
                    synced = time.perf_counter()
            if self._on_disk:
                os.fsync(self._file.fileno())
        except OSError as error:
            if self._on_disk:
                with suppress(OSError):  # Half a row would be read as a wrong number.
                    self._file.truncate(written)
            with self._changed:
                gone = reader_has_gone(error) and not self._owns_file
                self._fail(BrokenPipeError() if gone else self._error(error.strerror))
        finally:
            if self._owns_file:
                with suppress(OSError):
                    self._file.close()

    def _next_batch(self) -> bytes:
        """Take all that waits, since a busy main thread gives this one few turns."""
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closing)
            batch = []
            size = 0
            while self._queue and size < _BATCH_BYTES:
                batch.append(self._queue.popleft())
                size += len(batch[-1])
        return b"".join(batch)

    def _write_all(self, content: bytes) -> None:
        rest = memoryview(content)
        while rest:
            # A pipe gets small parts, so that a slow reader can be told from a dead one.
            if (
                taken := self._file.write(rest if self._on_disk else rest[:_PIPE_WRITE_BYTES])
            ) is None:
                time.sleep(0.01)
            else:
                rest = rest[taken:]
                self._last_progress = time.perf_counter()

    def _fail(self, failure: BaseException) -> None:
        self.failure = self.failure or failure
        self._queue.clear()
        self._queued_bytes = 0
        cause = f"{self.name} was closed." if isinstance(failure, OSError) else str(failure)
        self._incidents.add("failed output", cause)

    def _error(self, cause: str | None) -> InputError:
        return InputError(
            f"{self.name} cannot be written any further: {cause}. What came before is kept. "
            "Free some space, or choose another place."
        )


def _open_unbuffered(path: Path | None) -> Any:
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

    def move_aside(self, path: Path) -> Path:
        if has_content(path):
            target = path.resolve()
            candidates = (
                target.with_stem(f"{target.stem}.{number}") for number in itertools.count(1)
            )
            aside = next(candidate for candidate in candidates if not os.path.lexists(candidate))
            with writing(path):
                self._moved[target] = target.rename(aside)
                target.touch(PRIVATE)
                copy_permissions(aside, target)
            if self._live:
                warn(f"The earlier {path} is kept as {aside.name}.", gravity="minor")
        return path

    def finish(self, failed: bool) -> None:
        """A replay replaces earlier results, unless it failed. A live session keeps them."""
        while self._moved and not self._live:
            target, aside = self._moved.popitem()
            with writing(target):
                if failed:
                    aside.replace(target)
                    print_status(
                        f"The earlier {target.name} is put back, as this replay has failed."
                    )
                else:
                    aside.unlink()


class _Table(Listener):
    """Writes rows as `io.outputs.csv_bytes` would, which is too slow for one row at a time."""

    def __init__(
        self, writer: BackgroundWriter, columns: Sequence[str], separator: str, missing: str
    ) -> None:
        self._writer, self._columns = writer, columns
        self._separator, self._missing = separator, missing
        self._write([dict(zip(columns, columns, strict=True))])

    @property
    def working(self) -> bool:
        return self._writer.failure is None

    def _write(self, rows: Iterable[Row]) -> None:
        text = io.StringIO()
        table = csv.writer(text, delimiter=self._separator, lineterminator="\n")
        table.writerows([self._cell(row.get(name)) for name in self._columns] for row in rows)
        if text.tell():
            self._writer.write(text.getvalue().encode(errors="backslashreplace"))

    def _cell(self, value: Any) -> Any:
        return self._missing if value is None or value != value else escape_formula(value)


class PredictionTable(_Table):
    def __init__(
        self, writer: BackgroundWriter, runners: Sequence[Runner], separator: str = ","
    ) -> None:
        columns = [runner.columns for runner in runners]
        super().__init__(
            writer, shared_columns(columns) if len(columns) > 1 else columns[0], separator, ""
        )

    def on_update(self, update: Update) -> None:
        if update.results:
            self.on_end({name: result.rows for name, result in update.results.items()})

    def on_end(self, rows: Mapping[str, list[Row]]) -> None:
        self._write(row | {"predictor": name} for name in rows for row in rows[name])


class _EventTable(_Table):
    def __init__(self, writer: BackgroundWriter, columns: Sequence[str], separator: str) -> None:
        """A missing value is `n/a` in a BIDS table, and empty in CSV."""
        super().__init__(writer, columns, separator, "n/a" if separator == "\t" else "")


class MarkerTable(_EventTable):
    def __init__(self, writer: BackgroundWriter, separator: str) -> None:
        super().__init__(writer, ["onset", "duration", "trial_type", "rule", "value"], separator)

    def on_update(self, update: Update) -> None:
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


class OscillationTable(_EventTable):
    """The table of `detect peaks`, in the order in which the events become known."""

    def on_oscillations(self, events: pd.DataFrame) -> None:
        self._write(events.round(6).to_dict("records"))
