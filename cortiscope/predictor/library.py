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
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import uuid4

from platformdirs import user_data_path

from cortiscope.io.outputs import json_bytes, write_atomically
from cortiscope.io.paths import user_path
from cortiscope.io.wording import listed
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


if TYPE_CHECKING:
    from cortiscope.predictor.predictor import Predictor

Place = str | os.PathLike[str]


def load(path: Place, *, library: Place | None = None) -> "Predictor":
    """Open a `predictor.zip`, the one in a run's folder, or one that the library holds by name.

    No code in it is run, and it can read no other file.
    """
    from cortiscope.predictor import archive

    return archive.load(_file(path, library))


def predictor_files(wanted: Sequence[str], library: Place | None = None) -> dict[str, Path]:
    """Return each one's file, under a short name that no other has."""
    if twice := [word for word, count in Counter(wanted).items() if count > 1]:
        raise InputError(f"The predictor {twice[0]} is given twice. Leave one out.")
    short = [_short(word) for word in wanted]
    return {
        own if short.count(own) == 1 else word: _file(word, library)
        for own, word in zip(short, wanted, strict=True)
    }


def file_at(place: Place) -> Path:
    """Return the path, or if it is a run's folder, the predictor in it."""
    path = user_path(place)
    return path / PREDICTOR if (path / PREDICTOR).is_file() else path


def find(library: Library, wanted: str) -> Entry:
    """A bare name never means a version that was adapted to someone."""
    name, _, which = wanted.partition("@")
    for folder in reversed(folders_of(library, wanted)):
        entry = entry_in(folder)
        if entry.removed and folder.name == which:
            raise InputError(f"{entry} was removed on {entry.removed[:10]}. Use another version.")
        if not entry.removed and (folder.name == which or same(entry.person, which)):
            return entry
    there = [f"{own} (for {own.person})" if own.person else own for own in library.entries(name)]
    if not there:
        raise InputError(f"Every version of {name} was removed from {library.home}. Add it again.")
    lacks = f"no {wanted}" if which else f"only versions of {name} that are adapted to one person"
    raise InputError(f"The library {library.home} has {lacks}. Use one of: {listed(there)}.")


def folders_of(library: Library, wanted: str) -> list[Path]:
    """Return the one version that a number names, or else all those of the name."""
    name, _, which = wanted.partition("@")
    if not (folders := library.folders(name) if is_name(name) else []):
        names = library.names()
        has = f"It has: {listed(names)}." if names else "Add one with cortiscope library add."
        raise InputError(f"The library {library.home} has no predictor {name}. {has}")
    return [own for own in folders if own.name == which] or folders


def verified(entry: Entry) -> Path:
    if not entry.intact:
        raise InputError(
            f"{entry.path} is missing or does not match its checksum, so {entry} is not what was "
            "added. Restore it from a backup, or add the predictor again."
        )
    return entry.path


def _file(wanted: Place, library: Place | None) -> Path:
    if _is_path(wanted):
        return file_at(wanted)
    shelves, word = Library(library), str(wanted)
    if not shelves.folders(word.partition("@")[0]):
        if Path(word).is_dir():
            return file_at(word)
        names = shelves.names()
        raise InputError(
            f"{word} does not exist, as a file or in the library {shelves.home}. Give the "
            f"predictor.zip that training wrote{f', or one of: {listed(names)}' * bool(names)}."
        )
    return verified(find(shelves, word))


def _is_path(wanted: Place) -> bool:
    if not isinstance(wanted, str) or wanted.lower().endswith(".zip"):
        return True
    return not is_name(wanted.partition("@")[0]) or user_path(wanted).is_file()


def _short(word: str) -> str:
    """Every run calls its file `predictor.zip`, so that goes by its folder."""
    if not _is_path(word):
        return word
    path = Path(word).absolute()
    return path.parent.name if path.stem == "predictor" and path.parent.name else path.stem
