"""A sweep's record of its jobs, from which it goes on after an interruption."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from filelock import FileLock, Timeout

from cortiscope.experiments import folder
from cortiscope.experiments.sweeps import sweep_folder
from cortiscope.experiments.sweeps.job import CLAIM
from cortiscope.io.outputs import check_writable, json_bytes
from features.errors import InputError

_FORMAT = 1
ANEW = "Choose another out, or pass overwrite=true."


@dataclass
class Entry:
    folder: str
    overrides: list[str]
    """Those that tell this job from the others."""
    data: str = ""
    """A hash of the study that it was given."""
    side_data: str = ""
    """A hash of the study's other files, such as its audio. Version 0.1 kept none."""

    @property
    def shortened(self) -> list[str]:
        return list(map(_shortened, self.overrides))

    @property
    def label(self) -> str:
        return " ".join(self.shortened)


@dataclass
class Ledger:
    home: Path
    swept: list[str]
    id: str = field(default_factory=lambda: uuid4().hex)
    jobs: list[Entry] = field(default_factory=list)
    set_aside: list[str] = field(default_factory=list)
    confirmed: list[str] = field(default_factory=list)
    """The folders of the winners that have been scored on those subjects, the latest last."""
    judged_before: list[str] = field(default_factory=list)
    """The winners that those subjects judged in the sweeps that this one replaced."""
    command: list[str] = field(default_factory=list)
    """The overrides with which it was first started."""

    @classmethod
    def read(cls, home: Path) -> Self | None:
        if not (path := home / sweep_folder.LEDGER).is_file():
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
        sweep_folder.write(self.home, {sweep_folder.LEDGER: json_bytes(kept)})

    def place(self, entry: Entry) -> Path:
        return self.home / entry.folder

    @property
    def finished(self) -> list[Entry]:
        return [own for own in self.jobs if folder.is_finished(self.place(own))]

    @property
    def judged(self) -> set[str]:
        """The different winners that the subjects set aside have judged."""
        return {*self.judged_before, *map(self.identity_of, self.confirmed)}

    def identity_of(self, name: str) -> str:
        """Hash a job's scores in each fold, which are the same when it is merely run again."""
        place = self.home / name
        folds = folder.metrics_in(place).get("folds") if folder.is_finished(place) else name
        return hashlib.sha256(json_bytes(folds)).hexdigest()[:16]

    def find(self, overrides: list[str]) -> Entry | None:
        return next((own for own in self.jobs if sorted(own.overrides) == sorted(overrides)), None)

    def add(self, name: str, overrides: list[str]) -> Entry:
        taken = {own.folder for own in self.jobs}
        names = (name if number == 1 else f"{name}-{number}" for number in count(1))
        entry = Entry(next(own for own in names if own not in taken), overrides)
        self.jobs.append(entry)
        return entry


@contextmanager
def claimed(home: Path) -> Iterator[None]:
    """Keep a second sweep out of the folder. The claim ends with the process, however that ends."""
    check_writable(home / sweep_folder.LEDGER)
    home.mkdir(parents=True, exist_ok=True)
    try:
        claim = FileLock(home / CLAIM).acquire(timeout=0)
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
