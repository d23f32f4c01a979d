"""What the viewer has open: the recordings, their analyses, and the running jobs."""

import hashlib
import threading
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from cortiscope.io.formats.choice import FOLDER_HEADERS, main_file
from cortiscope.io.recording import Recording
from cortiscope.web.viewer.analysis import Analysis
from cortiscope.web.viewer.folders import Folders
from cortiscope.web.viewer.jobs import Jobs
from cortiscope.web.viewer.questions import page_warnings
from cortiscope.web.viewer.reading import read_or_ask, reading_fields
from features.errors import InputError, collected_warnings, diverted_warnings

T = TypeVar("T")


@dataclass(frozen=True)
class Launch:
    """What the command line named. Paths are absolute."""

    recording: Path | None = None
    run: Path | None = None
    browse: Path | None = None
    """A folder of several recordings."""
    predictor: str | None = None
    """As it was typed: a path, or a name in the library."""
    events: Path | None = None
    library: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    """The keywords of `cortiscope.read`, for `recording`."""


def keep_recent(kept: dict[str, T], key: str, value: T, most: int) -> T:
    """Add a value, and forget those that were added longest ago. Threads may share `kept`."""
    kept.pop(key, None)
    kept[key] = value
    for old in list(kept)[:-most]:
        kept.pop(old, None)
    return value


class _Parts:
    """Lets each part of the viewer keep its own state here."""

    def __init__(self) -> None:
        self._parts: dict[object, Any] = {}
        self._parts_lock = threading.RLock()

    def part(self, make: Callable[[Any], T]) -> T:
        """Return `make(self)`, which is called only once, so it must be quick."""
        with self._parts_lock:
            if make not in self._parts:
                self._parts[make] = make(self)
            part: T = self._parts[make]
            return part


class Opened(_Parts):
    """A recording that a page shows. Its samples stay on disk."""

    def __init__(
        self,
        id: str,
        path: Path,
        options: Mapping[str, Any],
        recording: Recording,
        warnings: list[str],
    ) -> None:
        super().__init__()
        self.id, self.path, self.options, self.recording = id, path, options, recording
        self.warnings = warnings
        self.analyses: dict[str, Analysis] = {}
        """The finished ones, by id."""

    def analysis(self, id: str) -> Analysis:
        if (analysis := self.analyses.get(id)) is None:
            raise InputError("This analysis is no longer kept. Run it again.")
        return analysis

    def describe(self) -> dict[str, Any]:
        """Return `state.recording` of the page."""
        recording = self.recording
        return {
            "id": self.id,
            "name": (self.path.parent if self.path.name in FOLDER_HEADERS else self.path).name,
            "path": str(self.path),
            "options": self.options,
            "duration": recording.duration,
            "sfreq": recording.sfreq,
            "clock": recording.clock,
            "date": recording.date and recording.date.isoformat(),
            "channels": [
                {"name": one.name, "type": one.type, "unit": one.unit, "bad": one.bad}
                for one in recording.channels
            ],
            "gaps": recording.gaps,
            "equipment": recording.equipment,
            "warnings": page_warnings(self.warnings, self.path.parent),
            "fields": list(map(asdict, reading_fields(self.path, self.options, self.warnings))),
        }


class Workspace(_Parts):
    def __init__(self, folder: Path, launch: Launch | None = None) -> None:
        """`folder` is the one that the viewer was started in."""
        super().__init__()
        self.launch = launch = launch or Launch()
        self.folders = Folders([folder])
        self.jobs = Jobs()
        for path in filter(None, (launch.browse, launch.recording, launch.run, launch.events)):
            self.folders.allow(path)
        self._opened: dict[str, Opened] = {}

    def open(self, path: str | Path, options: Mapping[str, Any] | None = None) -> Opened:
        """Read a recording in the given folders. `options` are keywords of `cortiscope.read`."""
        path = main_file(self.folders.resolve(str(path)))
        options = {key: value for key, value in sorted((options or {}).items()) if value}
        with self.folders.confining(path):
            status = path.stat()  # A file that has changed is read anew.
            identity = path, options, status.st_size, status.st_mtime_ns
            key = hashlib.sha256(ascii(identity).encode()).hexdigest()[:12]
            if key not in self._opened:
                with diverted_warnings(), collected_warnings() as notes:
                    recording = read_or_ask(path, options)
                for file in recording.files:
                    self.folders.check(file)
                self._opened.setdefault(key, Opened(key, path, options, recording, notes))
        return self._opened[key]

    def opened(self, id: str) -> Opened:
        if id not in self._opened:
            raise InputError("This recording is no longer open. Open it again.")
        return self._opened[id]
