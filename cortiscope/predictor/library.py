"""The library, which keeps predictors by name and version.

Format: Library
---------------
The library is the folder that `--library` (in Python, `library=`) or `CORTISCOPE_LIBRARY` names, or
else `cortiscope/library` in your user data, which only you can read. Copy the folder to share it or
back it up. `predict`, `stream`, `view`, `evaluate`, `cohort` and `cortiscope.load` take a name
wherever they take a predictor's file, in any letter case. A file of that name comes before the
library, and a run's folder after it, unless it is written as `./NAME`.

- `NAME` is the newest version that is not adapted to anyone.
- `NAME@2` is that version. Its number is never given to another, even once it is removed.
- `NAME@P7` is the newest version that is [adapted](methods.md#adapting-to-one-person) to P7.

`NAME/VERSION/` holds `predictor.zip`, byte for byte, and `entry.json`: `format` (1), `sha256`,
`added`, `purpose`, `model`, `note`, `parent`, `person` and `removed`. Every later release opens
format 1.

- Adding the newest version again changes nothing.
- Every use checks the SHA-256, and refuses a damaged version rather than fall back on an older one.
- A removed version keeps its entry, without the person or the note. A predictor with no
  `entry.json` beside it may not be the library's, and is never removed.
- A version is built aside and renamed into place, and writers take turns by a file lock. So two
  writers at once, or a kill, leave the library whole. A reader needs no lock and no right to write.
"""

import hashlib
import json
import os
import re
import shutil
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

from platformdirs import user_data_path
from pydantic import BaseModel, ConfigDict, Field

from cortiscope.io.outputs import json_bytes, write_atomically
from cortiscope.io.paths import comparable_name, file_checksum, user_path
from cortiscope.io.wording import listed
from cortiscope.predictor import PREDICTOR
from features.errors import InputError, warn

FORMAT = 1
ENTRY = "entry.json"
_DRAFT = ".draft-"
_NAME = re.compile(r"\w([\w.-]{0,62}\w)?")
# Windows gives no folder these names, and a library may be copied there.
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.zip", re.IGNORECASE)

PathLike = str | os.PathLike[str]


class _DamagedError(InputError):
    pass


class LibraryEntry(BaseModel):
    """One version. The alias of each field is its key in `entry.json`."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", defer_build=True)

    folder: Path = Field(exclude=True)
    sha256: str = Field(alias="sha256")
    added: str = Field(alias="added")
    purpose: str = Field(alias="purpose")
    model: str = Field(alias="model")
    note: str = Field(default="", alias="note")
    parent: str = Field(default="", alias="parent")
    """The version that it was adapted from."""
    person: str = Field(alias="person")
    """Whom it was adapted to. It has no default, or a damaged entry would become everyone's."""
    removed: str = Field(default="", alias="removed")

    @property
    def name(self) -> str:
        return self.folder.parent.name

    @property
    def version(self) -> int:
        return int(self.folder.name)

    @property
    def path(self) -> Path:
        return self.folder / PREDICTOR

    def __str__(self) -> str:
        return f"{self.name}@{self.version}"

    @property
    def intact(self) -> bool:
        try:
            return file_checksum(self.path) == self.sha256
        except OSError:
            return False

    def to_json(self) -> bytes:
        return json_bytes({"format": FORMAT, **self.model_dump(by_alias=True)})

    def facts(self) -> dict[str, Any]:
        """Return what `library list --json` prints of it."""
        stored = self.model_dump(by_alias=True, exclude={"removed"})
        file = {"path": str(self.path), "intact": self.intact}
        return {"name": self.name, "version": self.version, **stored, **file}


class Library:
    def __init__(self, folder: PathLike | None = None) -> None:
        given = folder or os.environ.get("CORTISCOPE_LIBRARY")
        self.home = user_path(given) if given else user_data_path("cortiscope") / "library"
        self._is_default = not given
        with self._explain_errors("read"):
            if self.home.is_file():
                raise InputError(f"The library {self.home} is a file. Name a folder.")

    def names(self) -> list[str]:
        with self._explain_errors("read"):
            return [folder.name for folder in self._name_folders() if _version_folders_in(folder)]

    def folders(self, name: str) -> list[Path]:
        """Return the folder of each version that there has been, the oldest first."""
        with self._explain_errors("read"):
            return _version_folders_in(self._name_folder(name))

    def entries(self, name: str) -> list[LibraryEntry]:
        """Return the versions that can be read and have not been removed."""
        entries = []
        for folder in self.folders(name):
            try:
                entries.append(_read_entry(folder))
            except InputError as error:
                warn(str(error))
        return [entry for entry in entries if not entry.removed]

    def add(
        self, name: str, content: bytes, person: str = "", **facts: str
    ) -> tuple[LibraryEntry, bool]:
        """Return the version that holds these bytes, and whether it is new."""
        check_name(name)
        digest = hashlib.sha256(content).hexdigest()
        with self._locked():
            # Going back to an older predictor is a new version, so only the last one counts.
            alike = [entry for entry in self.entries(name) if entry.person == person]
            if alike and alike[-1].sha256 == digest and alike[-1].intact:
                return alike[-1], False
            number = max((int(folder.name) for folder in self.folders(name)), default=0) + 1
            folder = self._name_folder(name) / str(number)
            entry = LibraryEntry(folder=folder, sha256=digest, added=_now(), person=person, **facts)
            draft = self.home / f"{_DRAFT}{uuid4().hex}"
            try:
                write_atomically(draft / PREDICTOR, content)
                write_atomically(draft / ENTRY, entry.to_json())
                entry.folder.parent.mkdir(exist_ok=True)
                draft.rename(entry.folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        return entry, True

    def remove(self, folder: Path) -> bool:
        """Delete a version's predictor. Return False if it was removed already."""
        with self._locked():
            try:
                entry = _read_entry(folder)
            except _DamagedError as error:
                names = {path.name for path in folder.glob("[!.]*")}
                if names == {PREDICTOR} or names - {PREDICTOR, ENTRY}:
                    raise InputError(
                        f"{folder} has no readable {ENTRY} to show that the library wrote its "
                        "files. Name another folder with --library, or delete them yourself."
                    ) from error
                entry = LibraryEntry(
                    folder=folder, sha256="", added="", purpose="", model="", person=""
                )
            # Nothing of the person stays.
            cleared = {"note": "", "person": "", "removed": entry.removed or _now()}
            write_atomically(folder / ENTRY, entry.model_copy(update=cleared).to_json())
            entry.path.unlink(missing_ok=True)
        return not entry.removed

    def _name_folders(self) -> list[Path]:
        paths = self.home.iterdir() if self.home.is_dir() else ()
        return sorted(path for path in paths if is_name(path.name) and path.is_dir())

    def _name_folder(self, name: str) -> Path:
        """Letter case is ignored, as some file systems do."""
        alike = (folder for folder in self._name_folders() if same_name(folder.name, name))
        return next(alike, self.home / _composed(name))

    @contextmanager
    def _locked(self) -> Iterator[None]:
        from filelock import FileLock  # Predicting does without it.

        with self._explain_errors("written"):
            self.home.mkdir(parents=True, exist_ok=True)
            # A folder that the user names or links to may be meant for sharing.
            if self._is_default and not self.home.is_symlink():
                self.home.chmod(0o700)
            with FileLock(self.home / ".lock"):
                for leftover in self.home.glob(_DRAFT + "[0-9a-f]" * 32):
                    shutil.rmtree(leftover, ignore_errors=True)
                yield

    @contextmanager
    def _explain_errors(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"The library {self.home} cannot be {verb}: {error.strerror}. Check its "
                "permissions and free space, or name another with --library."
            ) from error


def find(library: Library, wanted: str) -> LibraryEntry:
    """Return the newest version that fits. A bare name never means one adapted to a person."""
    name, _, suffix = wanted.partition("@")
    for folder in reversed(version_folders(library, wanted)):
        entry = _read_entry(folder)
        if entry.removed and folder.name == suffix:
            raise InputError(f"{entry} was removed on {entry.removed[:10]}. Use another version.")
        if not entry.removed and (folder.name == suffix or same_name(entry.person, suffix)):
            return entry
    entries = library.entries(name)
    versions = [f"{entry} (for {entry.person})" if entry.person else entry for entry in entries]
    if not versions:
        raise InputError(f"Every version of {name} was removed from {library.home}. Add it again.")
    lacks = f"no {wanted}" if suffix else f"only versions of {name} that are adapted to one person"
    raise InputError(f"The library {library.home} has {lacks}. Use one of: {listed(versions)}.")


def version_folders(library: Library, wanted: str) -> list[Path]:
    """Return the one version that a number names, or else all those of the name."""
    name, _, suffix = wanted.partition("@")
    if not (folders := library.folders(name) if is_name(name) else []):
        names = library.names()
        has = f"It has: {listed(names)}." if names else "Add one with cortiscope library add."
        raise InputError(f"The library {library.home} has no predictor {name}. {has}")
    return [folder for folder in folders if folder.name == suffix] or folders


def verified_path(entry: LibraryEntry) -> Path:
    if not entry.intact:
        raise InputError(
            f"{entry.path} is missing or does not match its checksum, so {entry} is not what was "
            "added. Restore it from a backup, or add the predictor again."
        )
    return entry.path


def is_name(text: str) -> bool:
    return bool(_NAME.fullmatch(_composed(text))) and not _RESERVED.fullmatch(text)


def check_name(name: str) -> None:
    if not is_name(name):
        raise InputError(
            f"{name!r} cannot name a predictor. Use up to 64 letters, digits, dots, hyphens and "
            "underscores, such as sleep-stages, and no ending .zip."
        )


def same_name(first: str, second: str) -> bool:
    return comparable_name(first) == comparable_name(second)


def _composed(text: str) -> str:
    """Compose accents, which macOS spells as characters of their own."""
    return unicodedata.normalize("NFC", text)


def _read_entry(folder: Path) -> LibraryEntry:
    path = folder / ENTRY
    try:
        # A sweep's jobs are numbered too, and removing one would delete its predictor.
        if not path.exists() and any(file.name != PREDICTOR for file in folder.glob("[!.]*")):
            raise InputError(
                f"{folder} holds other files and no {ENTRY}, so it is not a part of a library. "
                "Name another folder with --library."
            )
        stored = json.loads(path.read_bytes())
        if (version := stored.pop("format")) > FORMAT:
            raise InputError(f"{path} has the newer format {version}. Upgrade cortiscope.")
        return LibraryEntry(folder=folder, **stored)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise _DamagedError(
            f"{path} is damaged or missing. Restore it from a backup, or drop that version with: "
            f"cortiscope library remove {folder.parent.name}@{folder.name}"
        ) from error


def _version_folders_in(folder: Path) -> list[Path]:
    paths = folder.iterdir() if folder.is_dir() else ()
    versions = [path for path in paths if re.fullmatch("[1-9][0-9]*", path.name) and path.is_dir()]
    return sorted(versions, key=lambda path: int(path.name))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
