"""A sweep's record of its jobs, from which it goes on after an interruption."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from filelock import FileLock, Timeout

from cortiscope.outputs import check_writable, json_bytes, write_atomically
from cortiscope.runs import folder
from features.errors import InputError

FILE, _FORMAT = "sweep.json", 1
ANEW = "Choose another out, or pass overwrite=true."


@dataclass
class Entry:
    folder: str
    overrides: list[str]
    """Those that tell this job from the others."""
    data: str = ""
    """A hash of the study that it was given."""

    @property
    def label(self) -> str:
        return " ".join(map(_shortened, self.overrides))


@dataclass
class Ledger:
    home: Path
    swept: list[str]
    id: str = field(default_factory=lambda: uuid4().hex)
    jobs: list[Entry] = field(default_factory=list)
    set_aside: list[str] = field(default_factory=list)
    confirmed: list[str] = field(default_factory=list)
    """The folders of the winners that have been scored on those subjects, the latest last."""

    @classmethod
    def read(cls, home: Path) -> Self | None:
        if not (path := home / FILE).is_file():
            return None
        try:
            kept = json.loads(path.read_bytes())
            if kept.pop("format") != _FORMAT:
                raise InputError(f"{path} comes from another version of cortiscope. {ANEW}")
            jobs = [Entry(**own) for own in kept.pop("jobs")]
            return cls(home, jobs=jobs, **kept)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged, so the sweep cannot go on. {ANEW}") from error

    def save(self) -> None:
        kept: dict[str, Any] = {"format": _FORMAT, **asdict(self)}
        del kept["home"]
        write_atomically(self.home / FILE, json_bytes(kept))

    def place(self, entry: Entry) -> Path:
        return self.home / entry.folder

    @property
    def finished(self) -> list[Entry]:
        return [own for own in self.jobs if folder.is_finished(self.place(own))]

    def find(self, overrides: list[str]) -> Entry | None:
        return next((own for own in self.jobs if sorted(own.overrides) == sorted(overrides)), None)

    def add(self, name: str, overrides: list[str], overwrite: bool) -> Entry:
        taken = {own.folder for own in self.jobs}
        names = (name if number == 1 else f"{name}-{number}" for number in count(1))
        entry = Entry(next(own for own in names if own not in taken), overrides)
        folder.check_free(place := self.place(entry), overwrite)
        if folder.is_finished(place):  # It must not pass for this job's, after an interruption.
            shutil.rmtree(place / folder.CHECKPOINTS, ignore_errors=True)
            (place / folder.METRICS).unlink()
        self.jobs.append(entry)
        return entry


@contextmanager
def claimed(home: Path) -> Iterator[None]:
    """Keep a second sweep out of the folder. The claim ends with the process, however that ends."""
    check_writable(home / FILE)
    home.mkdir(parents=True, exist_ok=True)
    try:
        claim = FileLock(home / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another sweep is running in {home}. Wait for it to end, or choose another out."
        ) from None
    with claim:
        yield


def _shortened(override: str) -> str:
    """A sampler's numbers have sixteen digits."""
    key, _, value = override.partition("=")
    try:
        return f"{key}={float(value):.4g}" if "." in value and len(value) > 12 else override
    except ValueError:
        return override
