"""The library's folder: `NAME/VERSION/` holds `predictor.zip` and `entry.json`.

A version is built aside and renamed into place, so a reader needs no lock and never sees half of
one. A removed version keeps its entry, so that its number never comes to mean another predictor.
"""

import hashlib
import json
import os
import re
import shutil
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from uuid import uuid4

from platformdirs import user_data_path

from cortiscope.io.outputs import json_bytes, write_atomically
from cortiscope.io.paths import user_path
from features.errors import InputError, warn

FORMAT = 1
PREDICTOR, ENTRY, _DRAFT = "predictor.zip", "entry.json", ".draft-"
_NAME = re.compile(r"\w([\w.-]{0,62}\w)?")
# Windows gives no folder these names, and a library may be copied there.
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.zip", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    folder: Path
    sha256: str
    added: str
    purpose: str
    model: str
    note: str = ""
    parent: str = ""
    """The version that it was adapted from."""
    person: str = ""
    """Whom it was adapted to."""
    removed: str = ""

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
            with self.path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest() == self.sha256
        except OSError:
            return False

    def stored(self) -> bytes:
        own = {key: value for key, value in asdict(self).items() if key != "folder"}
        return json_bytes({"format": FORMAT, **own})


class Library:
    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        given = folder or os.environ.get("CORTISCOPE_LIBRARY")
        self.home = user_path(given) if given else user_data_path("cortiscope") / "library"
        self._is_default = not given
        with self._explained("read"):
            if self.home.is_file():
                raise InputError(f"The library {self.home} is a file. Name a folder.")

    def names(self) -> list[str]:
        with self._explained("read"):
            return [own.name for own in self._shelves() if _numbered(own)]

    def folders(self, name: str) -> list[Path]:
        """Return the folder of each version that there has been, the oldest first."""
        with self._explained("read"):
            return _numbered(self._shelf(name))

    def entries(self, name: str) -> list[Entry]:
        """Return the versions that can be read and have not been removed."""
        found = []
        for folder in self.folders(name):
            try:
                found.append(entry_in(folder))
            except InputError as error:
                warn(str(error))
        return [own for own in found if not own.removed]

    def add(self, name: str, content: bytes, **facts: str) -> tuple[Entry, bool]:
        """Return the version that holds these bytes, and whether it is new."""
        check_name(name)
        digest = hashlib.sha256(content).hexdigest()
        with self._locked():
            # Going back to an older predictor is a new version, so only the last one counts.
            alike = [own for own in self.entries(name) if own.person == facts.get("person", "")]
            if alike and alike[-1].sha256 == digest and alike[-1].intact:
                return alike[-1], False
            number = max((int(own.name) for own in self.folders(name)), default=0) + 1
            entry = Entry(self._shelf(name) / str(number), digest, _now(), **facts)
            draft = self.home / f"{_DRAFT}{uuid4().hex}"
            try:
                write_atomically(draft / PREDICTOR, content)
                write_atomically(draft / ENTRY, entry.stored())
                entry.folder.parent.mkdir(exist_ok=True)
                draft.rename(entry.folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        return entry, True

    def remove(self, folder: Path) -> bool:
        """Return whether it had not been removed before."""
        with self._locked():
            try:
                entry = entry_in(folder)
            except DamagedError as error:
                names = {path.name for path in folder.glob("[!.]*")}
                if names == {PREDICTOR} or names - {PREDICTOR, ENTRY}:
                    raise InputError(
                        f"{folder} has no readable {ENTRY} to show that the library wrote its "
                        "files. Name another folder with --library, or delete them yourself."
                    ) from error
                entry = Entry(folder, "", "", "", "")
            # Nothing of the person stays.
            gone = replace(entry, note="", person="", removed=entry.removed or _now())
            write_atomically(folder / ENTRY, gone.stored())
            entry.path.unlink(missing_ok=True)
        return not entry.removed

    def _shelves(self) -> list[Path]:
        with self._explained("read"):
            found = self.home.iterdir() if self.home.is_dir() else ()
            return sorted(own for own in found if is_name(own.name) and own.is_dir())

    def _shelf(self, name: str) -> Path:
        """Letter case is ignored, as some file systems do."""
        alike = (own for own in self._shelves() if same(own.name, name))
        return next(alike, self.home / _composed(name))

    @contextmanager
    def _locked(self) -> Iterator[None]:
        from filelock import FileLock  # Predicting does without it.

        with self._explained("written"):
            self.home.mkdir(parents=True, exist_ok=True)
            # A folder that the user names or links to may be meant for sharing.
            if self._is_default and not self.home.is_symlink():
                self.home.chmod(0o700)
            with FileLock(self.home / ".lock"):
                for leftover in self.home.glob(_DRAFT + "[0-9a-f]" * 32):
                    shutil.rmtree(leftover, ignore_errors=True)
                yield

    @contextmanager
    def _explained(self, done: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"The library {self.home} cannot be {done}: {error.strerror}. Check its "
                "permissions and free space, or name another with --library."
            ) from error


class DamagedError(InputError):
    pass


def entry_in(folder: Path) -> Entry:
    path, label = folder / ENTRY, f"{folder.parent.name}@{folder.name}"
    try:
        # A sweep's jobs are numbered too, and removing one would delete its predictor.
        if not path.exists() and any(own.name != PREDICTOR for own in folder.glob("[!.]*")):
            raise InputError(
                f"{folder} holds other files and no {ENTRY}, so it is no part of a library. "
                "Name another folder with --library."
            )
        stored = json.loads(path.read_bytes())
        if (version := stored.pop("format")) > FORMAT:
            raise InputError(f"{path} has the newer format {version}. Upgrade cortiscope.")
        if "person" not in stored or not all(isinstance(own, str) for own in stored.values()):
            raise TypeError
        return Entry(folder, **stored)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise DamagedError(
            f"{path} is damaged or missing. Restore it from a backup, or drop that version with: "
            f"cortiscope library remove {label}"
        ) from error


def is_name(text: str) -> bool:
    return bool(_NAME.fullmatch(_composed(text))) and not _RESERVED.fullmatch(text)


def check_name(name: str) -> None:
    if not is_name(name):
        raise InputError(
            f"{name!r} cannot name a predictor. Use up to 64 letters, digits, dots, hyphens and "
            "underscores, such as sleep-stages, and no ending .zip."
        )


def same(one: str, other: str) -> bool:
    return _composed(one).casefold() == _composed(other).casefold()


def _composed(text: str) -> str:
    """macOS spells an accent as a character of its own."""
    return unicodedata.normalize("NFC", text)


def _numbered(shelf: Path) -> list[Path]:
    found = shelf.iterdir() if shelf.is_dir() else ()
    versions = [own for own in found if re.fullmatch("[1-9][0-9]*", own.name) and own.is_dir()]
    return sorted(versions, key=lambda own: int(own.name))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
