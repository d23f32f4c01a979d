"""The saved review of a recording: a file beside it, to which each change adds one line of JSON.

Nothing in it is ever rewritten, so a crash can cost only the line that was being written, which
the page had not yet been told was saved. Writers take turns by a lock, and read what the others
have added before they add their own.

Format: Review
--------------
The viewer saves each change of a review at once in `night.edf.review.jsonl`, beside `night.edf`. A
verdict belongs to an event's times, label and channel, so the same analysis finds it again. Other
tabs and viewers catch up within two seconds, and a change or an undo that would replace theirs
unseen is refused. If saving fails, the page says so in red, and the browser keeps the changes until
it succeeds. They count in a download meanwhile.

The file is JSON Lines, and only grows. One that is damaged, newer or of another recording is never
written to.

- The first line has `format` (`cortiscope-review`), `version` (1), and `recording`: its `name`,
  `series`, `duration` and a `fingerprint` of its content.
- A change has `time`, `tab`, `serial`, and `events` by id. Each is null if it was taken back, or
  has `onset`, `duration`, `label`, `channel`, `status`, `source`, `score` and `found` (the times
  and label before review). `sources` gives an analysis's `classes`, `background` and `window`.
- An export has `time`, and as `export` the exported file's SHA-256.
- A line that ends in `<cut short>` was left unfinished by a crash, and is ignored.
"""

import datetime
import hashlib
import json
import os
import stat
import threading
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from cortiscope.io.outputs import write_atomically
from cortiscope.io.paths import file_checksum
from cortiscope.io.recording import Recording
from cortiscope.io.system_errors import describe_system_error
from cortiscope.web.viewer.review_events import (
    Changes,
    EventSource,
    ReviewEvent,
    labels_of,
    stage_labels,
    with_stages_apart,
)
from features.errors import InputError

FORMAT, VERSION = "cortiscope-review", 1

_CUT_SHORT = b" <cut short>"
"""Ends a line that a crash left unfinished, which tells it from a damaged one."""
_LOCK_SECONDS = 5.0
_PROBES, _PROBE_BYTES = 16, 2**16
_EDF_HEADER_BYTES = 256
"""They hold the patient's name, and anonymising them makes no other recording."""
_START_ANEW = "It is left as it is. Move or rename it to start a new review."


class ConflictError(InputError):
    """A change that would replace what another tab has saved. It is not made."""


class NotSavedError(InputError):
    """The review's file cannot be read or written now. The same change may be tried again."""


class ChangeKey(NamedTuple):
    tab: str
    serial: int
    """Counts the tab's changes, so that one that is sent twice is made once."""


class _Edit(NamedTuple):
    number: int
    before: Changes
    after: Changes


@dataclass
class History:
    """What the lines of a review's file add up to."""

    events: dict[str, ReviewEvent] = field(default_factory=dict)
    sources: dict[str, EventSource] = field(default_factory=dict)
    """The one that was reviewed last comes last."""
    exports: set[str] = field(default_factory=set)
    """The SHA-256 of each export that was saved. Only these may be replaced."""
    revision: int = 0
    """The number of lines after the header."""
    entries: dict[ChangeKey, _Edit] = field(default_factory=dict)
    changed_at: dict[str, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))
    """For each event, the revision at which each tab last changed it."""

    def add(self, line: dict[str, Any]) -> None:
        after: Changes = {
            key: None if fields is None else ReviewEvent.of(key, fields)
            for key, fields in line.get("events", {}).items()
        }
        self.revision += 1
        if "export" in line:
            self.exports.add(line["export"])
            return
        for name, fields in line.get("sources", {}).items():
            self.sources.pop(name, None)
            classes = tuple(map(str, fields["classes"]))
            self.sources[name] = EventSource(
                name, classes, str(fields["background"]), float(fields["window"])
            )
        key = ChangeKey(line["tab"], line["serial"])
        before = {identifier: self.events.get(identifier) for identifier in after}
        self.entries[key] = _Edit(self.revision, before, after)
        apply_changes(self.events, after)
        for identifier in after:
            self.changed_at[identifier][key.tab] = self.revision

    def changed_by_others(self, identifiers: Iterable[str], tab: str, since: int) -> bool:
        return any(
            other != tab and revision > since
            for identifier in identifiers
            for other, revision in self.changed_at.get(identifier, {}).items()
        )


def apply_changes(events: dict[str, ReviewEvent], changes: Changes) -> None:
    for identifier, event in changes.items():
        if event:
            events[identifier] = event
        else:
            events.pop(identifier, None)


def name_beside(path: Path, recording: Recording, ending: str) -> Path:
    """Keep the recording's own ending in the name, so that a.edf and a.bdf do not share a file."""
    series = f".{zlib.crc32(recording.series.encode()):08x}" if recording.series else ""
    return path.with_name(f"{path.name}{series}.{ending}")


def fingerprint(recording: Recording) -> str:
    """Hash the size and some stretches of the largest file. All of a long one takes seconds."""
    path = max(recording.files, key=lambda file: file.stat().st_size)
    size = path.stat().st_size
    first = _EDF_HEADER_BYTES if path.suffix.lower() in (".edf", ".bdf") else 0
    total = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for probe in range(_PROBES):
            file.seek(first + max(size - first - _PROBE_BYTES, 0) * probe // (_PROBES - 1))
            total.update(file.read(_PROBE_BYTES))
    return total.hexdigest()


class ReviewFile:
    """The review of `recording`, kept beside `path`. Threads and processes may share the file."""

    def __init__(self, path: Path, recording: Recording) -> None:
        self.path = name_beside(path, recording, "review.jsonl")
        self.identity = {
            "name": path.name,
            "series": recording.series,
            "duration": round(recording.duration, 6),
            "fingerprint": fingerprint(recording),
        }
        self.history = History()
        self.cut_short = False
        """Whether the file ends in an unfinished line."""
        self._read = b""
        """The bytes that `history` was made of."""
        self._status: object = None
        self._turn = threading.RLock()

    @contextmanager
    def current(self) -> Iterator[History]:
        """Catch up with the file, and keep other threads from changing the history meanwhile."""
        with self._turn:
            with self._explained():
                self._catch_up()
            yield self.history

    @property
    def checksum(self) -> str:
        """Differs whenever the history does, even if the file was swapped for another."""
        return f"{self.history.revision}-{zlib.crc32(repr(self._status).encode()):08x}"

    def change(
        self,
        key: ChangeKey,
        changes: Changes,
        seen: int,
        sources: Collection[EventSource] = (),
        stages: Collection[str] = (),
    ) -> None:
        """Save the changes of a user who saw the revision `seen`, and `stages` among the labels."""

        def planned(history: History) -> Changes:
            whole = _with_stages(history, changes, sources, stages)
            if history.changed_by_others(whole, key.tab, seen):
                raise ConflictError(
                    "Another tab or viewer has just changed this event, so your change was not "
                    "made. The list now shows theirs. Repeat yours to replace it."
                )
            return whole

        used = {event.source for event in changes.values() if event}
        self._commit(key, planned, [source for source in sources if source.name in used])

    def revert(self, key: ChangeKey, serial: int) -> None:
        """Take back one of this tab's changes. To redo one is to take back its undoing."""

        def planned(history: History) -> Changes:
            if (entry := history.entries.get(ChangeKey(key.tab, serial))) is None:
                raise ConflictError("That change was not saved, so there is nothing to take back.")
            if (
                history.changed_by_others(entry.after, key.tab, entry.number)
                or any(history.events.get(name) != event for name, event in entry.after.items())
                or _with_stages(history, entry.before) != entry.before
            ):
                raise ConflictError(
                    "Another tab or viewer has changed this event since, so it stays as it is."
                )
            return entry.before

        self._commit(key, planned)

    def save_export(self, names: Iterable[Path], content: bytes, kept: Collection[str]) -> Path:
        """Write to the first name that is free, or that holds an unedited earlier export.

        An export whose SHA-256 is among `kept` is not replaced.
        """
        with self._locked() as history:
            digest = hashlib.sha256(content).hexdigest()
            replaceable = history.exports.difference(kept) | {digest}
            path = next(
                path
                for path in names
                if not os.path.lexists(path)
                or (path.is_file() and not path.is_symlink() and file_checksum(path) in replaceable)
            )
            if digest not in history.exports:
                self._append({"export": digest})
            if not (path.exists() and file_checksum(path) == digest):
                write_atomically(path, content)
            return path

    def _commit(
        self,
        key: ChangeKey,
        planned: Callable[[History], Changes],
        sources: Iterable[EventSource] = (),
    ) -> None:
        with self._locked() as history:
            if key in history.entries:
                return
            events = {name: event and event.stored() for name, event in planned(history).items()}
            latest = list(history.sources.values())[-1:]
            news = {
                name: {"classes": classes, "background": background, "window": window}
                for name, classes, background, window in set(sources).difference(latest)
            }
            self._append(key._asdict() | {"events": events} | ({"sources": news} if news else {}))

    @contextmanager
    def _locked(self) -> Iterator[History]:
        from filelock import FileLock

        lock = self.path.with_name(f".{self.path.name}.lock")
        with self._turn, self._explained():
            self._catch_up()  # No lock is left beside a file that is not to be written.
            if not self.path.parent.is_dir():  # The lock would make the folder of a lost share.
                raise NotSavedError(f"{self.path.parent} is gone. Check the disk or share.")
            with FileLock(lock, _LOCK_SECONDS, mode=0o666):
                self._status = None  # A network share may tell an old size.
                self._catch_up()
                yield self.history

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (ConflictError, NotSavedError):
            raise
        except TimeoutError as error:
            raise NotSavedError(f"Another viewer keeps {self.path} locked. Close it.") from error
        except OSError as error:
            error.filename = str(self.path)
            raise NotSavedError(describe_system_error(error) or str(error)) from error
        except (InputError, NotImplementedError) as error:  # The latter, if the disk has no locks.
            raise NotSavedError(str(error)) from error

    def _append(self, fields: Mapping[str, Any]) -> None:
        now = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
        line = _line({"time": now, **fields})
        if not self._read:
            header = {"format": FORMAT, "version": VERSION, "recording": self.identity}
            write_atomically(self.path, _line(header) + line)
        else:
            if self.cut_short:
                line = _CUT_SHORT + b"\n" + line
            elif not self._read.endswith(b"\n"):
                line = b"\n" + line
            with self.path.open("ab", buffering=0) as file:
                size = file.tell()
                try:
                    while line:
                        line = line[file.write(line) :]
                    os.fsync(file.fileno())
                except OSError:
                    with suppress(OSError):
                        file.truncate(size)
                    raise
        self._status = None
        self._catch_up()

    def _catch_up(self) -> None:
        try:
            found = self.path.lstat()
            if not stat.S_ISREG(found.st_mode):  # A link may lead out of the viewer's folders.
                raise NotSavedError(f"{self.path} is a link or a folder. {_START_ANEW}")
            status: object = found.st_ino, found.st_size, found.st_mtime_ns
        except FileNotFoundError:
            status = "absent"
        if status == self._status:
            return
        content = b"" if status == "absent" else self.path.read_bytes()
        if not content.startswith(self._read):
            self.history, self._read = History(), b""
        try:
            self._read = content[: self._replay(content)]
        except NotSavedError:
            self.history, self._read, self._status = History(), b"", None
            raise
        self._status, self.cut_short = status, bool(content[len(self._read) :].strip())

    def _replay(self, content: bytes) -> int:
        """Add the lines that are new, and return the end of the last whole one."""
        end = len(self._read)
        for line in content[end:].splitlines(keepends=True):
            try:
                if not end:
                    self._check_header(json.loads(line))
                elif line.strip() and not line.rstrip().endswith(_CUT_SHORT):
                    self.history.add(json.loads(line))
            except NotSavedError:
                raise
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
                is_unfinished = isinstance(error, json.JSONDecodeError | UnicodeDecodeError)
                if end and is_unfinished and not line.endswith((b"\n", b"\r")):
                    break
                number = content.count(b"\n", 0, end) + 1
                raise NotSavedError(
                    f"{self.path} is damaged in line {number}, or is not a review. {_START_ANEW}"
                ) from error
            end += len(line)
        return end

    def _check_header(self, header: dict[str, Any]) -> None:
        if header["format"] != FORMAT:
            raise ValueError(header["format"])
        if header["version"] > VERSION:
            raise NotSavedError(
                f"{self.path} is from a newer cortiscope. It is left as it is. Upgrade to open it."
            )
        saved, name = header["recording"], self.identity["name"]
        if saved["fingerprint"] != self.identity["fingerprint"]:
            raise NotSavedError(
                f"{self.path} is the review of another recording than this {name}, or the "
                f"recording has changed since. {_START_ANEW}"
            )
        if abs(saved["duration"] - self.identity["duration"]) > 1e-4 * saved["duration"]:
            raise NotSavedError(
                f"{self.path} was saved when {name} lasted {saved['duration']:g} s, and it now "
                f"lasts {self.identity['duration']:g} s. Open it at the same sampling rate, or "
                "move the review away to start a new one."
            )


def _with_stages(
    history: History,
    changes: Changes,
    sources: Iterable[EventSource] = (),
    stages: Collection[str] = (),
) -> Changes:
    events = [*history.events.values(), *filter(None, changes.values())]
    labels = labels_of(events, [*history.sources.values(), *sources]).union(stages)
    return with_stages_apart(changes, history.events, stage_labels(labels))


def _line(fields: Mapping[str, Any]) -> bytes:
    return json.dumps(fields, ensure_ascii=False, allow_nan=False).encode(errors="replace") + b"\n"
