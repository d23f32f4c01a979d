"""The checksums of the files that cortiscope wrote in a folder. It may replace no other file."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from cortiscope.experiments.swapping import lies_within, swap
from cortiscope.io.outputs import json_bytes, write_atomically
from cortiscope.io.wording import listed
from features.errors import InputError


@dataclass(frozen=True)
class Inventory:
    folder: Path
    name: str
    """That of the hidden file which holds the checksums."""
    recognise: Callable[[Path], list[str]]
    """Names the files by their content, in a folder that has no checksums."""

    def intact(self) -> dict[str, str]:
        """Return the checksum of each file that is still as cortiscope wrote it."""
        try:
            written = dict(json.loads((self.folder / self.name).read_bytes())["sha256"])
        except (OSError, ValueError, KeyError, TypeError):
            return {name: checksum(self.folder / name) for name in self.recognise(self.folder)}
        return {
            name: digest
            for name, digest in written.items()
            if lies_within(name) and digest and checksum(self.folder / name) == digest
        }

    def files(self) -> list[str]:
        """Name the intact files, and the one that lists them."""
        return [*self.intact(), *self._listing()]

    def in_the_way(self, names: Iterable[str]) -> list[Path]:
        """Return what keeps these names from being written: anything but an intact file."""
        return obstacles(self.folder, names, self.intact())

    def check(self, names: Iterable[str]) -> None:
        refuse_to_replace(self.in_the_way(names))

    def write(self, files: Mapping[str, bytes | Path], kept: Iterable[str] | None = None) -> None:
        """Put `files` in place together, the last one last. The folder must be `locked`.

        Of the other intact files, those that `kept` does not name are removed. By default all
        are kept.
        """
        intact = self.intact()
        refuse_to_replace(obstacles(self.folder, files, intact))
        staying = [name for name in (intact if kept is None else kept) if name not in files]
        sums = {name: intact.get(name) or checksum(self.folder / name) for name in staying}
        sums |= {name: checksum(content) for name, content in files.items()}
        # The last file to come is the first to go, since it vouches for the others.
        removed = [name for name in reversed(intact) if name not in staying]
        listing = {self.name: json_bytes({"sha256": sums})}
        swap(self.folder, [*removed, *self._listing()], {**listing, **files})

    def adopt(self, names: Iterable[str]) -> None:
        """List files that were just written in a new folder."""
        sums = {name: checksum(self.folder / name) for name in names}
        write_atomically(self.folder / self.name, json_bytes({"sha256": sums}))

    def _listing(self) -> list[str]:
        return [self.name] if (self.folder / self.name).is_file() else []


def checksum(content: bytes | Path) -> str:
    """Return the SHA-256, or nothing if there is no such file to read."""
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    if not (content.is_file() and os.access(content, os.R_OK)):
        return ""
    with content.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def obstacles(folder: Path, names: Iterable[str], replaceable: Iterable[str]) -> list[Path]:
    """Return what lies under these names, and the files that lie where their folders should."""
    found: list[Path] = []
    for name in sorted(set(names).difference(replaceable)):
        parents = [folder / parent for parent in Path(name).parents[:-1]]
        paths = [folder / name, *(parent for parent in parents if not parent.is_dir())]
        found += filter(os.path.lexists, paths)
    return list(dict.fromkeys(found))


def refuse_to_replace(paths: list[Path]) -> None:
    if paths:
        them = "it" if len(paths) == 1 else "them"
        raise InputError(
            f"The results would take the place of {listed(paths, 4)}, which cortiscope did not "
            f"write, or which changed since. Choose another out, or move {them} away."
        )
