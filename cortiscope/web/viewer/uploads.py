"""Files that were dropped on the page.

A browser gives only their content, so they are copied: into `cortiscope-dropped`, in the folder
that the viewer was started in. Each recording has a subfolder, named for its content. So nothing
is overwritten, and a recording that is dropped again finds its review.

Format: Files dropped on the viewer
-----------------------------------
A recording, a predictor or a file of events can be dropped on the page. Drop the files of a
BrainVision or EEGLAB recording together, or drop their folder. A drop may have 8 GB and 2,000
files. It is copied to `cortiscope-dropped/` in the folder that the viewer was started in, where its
review is saved too. The same file finds its review when it is dropped again.
"""

import filecmp
import hashlib
import re
import secrets
import shutil
import tempfile
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from cortiscope.io.formats.choice import HEADER_ENDINGS, TABLE_ENDINGS, reader_for, recordings_in
from cortiscope.io.formats.edf import read_header
from cortiscope.io.formats.signal_table import holds_signals
from cortiscope.io.paths import comparable_name
from cortiscope.io.wording import listed, printable
from cortiscope.web.viewer.browsing import EVENT_ENDINGS
from cortiscope.web.viewer.endpoints import Call, error_response, json_response, post
from cortiscope.web.viewer.folders import Folders
from cortiscope.web.viewer.workspace import keep_recent
from features.errors import InputError, diverted_warnings

DROPPED = "cortiscope-dropped"
_MAX_BYTES = 8 * 10**9
_MAX_FILES = 2000
_MAX_DEPTH = 8
_MAX_ANNOUNCED = 8
_SPARE_BYTES = 5 * 10**8
# No hidden file, no way up, and nothing that Windows takes for a drive, a separator or a device.
_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))[^./\\:\0-\x1f][^/\\:\0-\x1f]*", re.I)
_SINGLE_ENDINGS = (".zip", ".edf", ".bdf", ".gdf", ".nwb", ".xdf", ".mat", ".npy", *TABLE_ENDINGS)
_BROWSE = "Start the viewer in its folder, and open it from there."

Sizes = dict[PurePosixPath, int]
Places = dict[PurePosixPath, Path]


class Uploads:
    """A drop is announced first, so that it can be refused before any of it is sent."""

    def __init__(self, folders: Folders) -> None:
        self._folders = folders
        self._home = folders.roots[0] / DROPPED
        self._announced: dict[str, Sizes] = {}

    def routes(self) -> list[Route]:
        return [
            post("/api/uploads", self._announce),
            Route("/api/uploads/{id}", self._receive, methods=["POST"], max_body_size=_MAX_BYTES),
        ]

    def _announce(self, call: Call) -> dict[str, str]:
        sizes = _checked_sizes(call.values.get("files"))
        _check_complete(sizes)
        self._folders.check(self._home)
        if sum(sizes.values()) + _SPARE_BYTES > shutil.disk_usage(self._home.parent).free:
            raise InputError(f"{self._home.parent} has no room for a copy of this. {_BROWSE}")
        keep_recent(self._announced, upload_id := secrets.token_hex(8), sizes, _MAX_ANNOUNCED)
        return {"id": upload_id}

    async def _receive(self, request: Request) -> Response:
        """The body is the files' content, one after another in the order announced."""
        try:
            if not (sizes := self._announced.pop(request.path_params["id"], None)):
                raise InputError("This upload was not announced. Drop the files again.")
            if request.headers.get("content-length") != str(sum(sizes.values())):
                raise InputError("The files changed while they were sent. Drop them again.")
            places = await self._store(sizes, request.stream())
            return json_response(await run_in_threadpool(self._describe, places))
        except ClientDisconnect:
            raise
        except Exception as error:
            return error_response(error)

    async def _store(self, sizes: Sizes, chunks: AsyncIterator[bytes]) -> Places:
        """Until all the files have come, they are in a hidden folder."""
        self._home.mkdir(0o700, exist_ok=True)
        try:
            with tempfile.TemporaryDirectory(prefix=".partial-", dir=self._home) as partial:
                # A file that needs no other is kept alike, whatever it was dropped with.
                groups: dict[Path, list[PurePosixPath]] = {}
                for number, name in enumerate(sizes):
                    group = Path(partial, str(number) if _stands_alone(name) else "together")
                    groups.setdefault(group, []).append(name)
                staged = {name: group / name for group, names in groups.items() for name in names}
                digests = await _write(staged, sizes, chunks)
                places: Places = {}
                for group, names in groups.items():
                    digest = hashlib.sha256(b"".join(digests[name] for name in sorted(names)))
                    folder = await run_in_threadpool(self._keep, group, names, digest.hexdigest())
                    places |= {name: folder / name for name in names}
                return {name: places[name] for name in sizes}
        finally:
            with suppress(OSError):  # It is not empty.
                self._home.rmdir()

    def _keep(self, staged: Path, names: list[PurePosixPath], digest: str) -> Path:
        """Return the files' folder, which is that of an earlier copy or their originals, if any."""
        name = f"{min(names).parts[0].partition('.')[0][:40]}-{digest[:8]}"
        taken = sorted(path for path in self._home.iterdir() if path.name.startswith(name))
        for folder in (*taken, *self._folders.roots):
            if all(self._is_same(staged / file, folder / file) for file in names):
                return folder
        return staged.rename(self._home / (f"{name}-{secrets.token_hex(2)}" if taken else name))

    def _is_same(self, staged: Path, path: Path) -> bool:
        return self._folders.holds(path) and path.is_file() and filecmp.cmp(staged, path, False)

    def _describe(self, places: Places) -> dict[str, Any]:
        folders = {file.parent for file in places.values()}
        main_files = {file for folder in folders for file in recordings_in(folder, recursive=False)}
        with diverted_warnings():
            recordings = [file for file in places.values() if file in main_files]
            recordings = list(filter(_holds_signals, recordings))
        # Within a dropped folder, tables are parts of a recording.
        others = [file for name, file in places.items() if len(name.parts) == 1]
        others = [file for file in others if file not in recordings]
        is_copy = any(file.is_relative_to(self._home) for file in recordings)
        return {
            "copiedTo": str(self._home) if is_copy else None,
            "recording": [str(file) for file in recordings],
            "predictor": [str(file) for file in others if file.suffix.lower() == ".zip"],
            "events": [str(file) for file in others if file.name.lower().endswith(EVENT_ENDINGS)],
        }


def _stands_alone(name: PurePosixPath) -> bool:
    is_bids = name.name.startswith(("sub-", "task-"))
    return len(name.parts) == 1 and not is_bids and name.name.lower().endswith(_SINGLE_ENDINGS)


def _checked_sizes(files: Any) -> Sizes:
    if not isinstance(files, list) or not 0 < len(files) <= _MAX_FILES:
        raise InputError(f"A drop must have 1 to {_MAX_FILES:,} files. {_BROWSE}")
    sizes: Sizes = {}
    for file in files:
        match file:
            case {"name": str(name), "size": int(size)} if size >= 0:
                parts = name.split("/")
                if len(parts) > _MAX_DEPTH or not all(map(_NAME.fullmatch, parts)):
                    raise InputError(f"{printable(name)} is not a valid file name. Rename it.")
                sizes[PurePosixPath(name)] = size
            case _:
                raise InputError("Each file of a drop must have a name and a size.")
    if len({comparable_name(str(name)) for name in sizes}) < len(files):
        raise InputError("Two of these files have the same name. Drop them one at a time.")
    if sum(sizes.values()) > _MAX_BYTES:
        raise InputError(f"This is more than the {_MAX_BYTES / 1e9:g} GB of one drop. {_BROWSE}")
    return sizes


def _check_complete(sizes: Sizes) -> None:
    """Refuse what can be seen from its names alone to be of no use."""
    names, endings = listed(map(str, sizes), 4), {name.suffix.lower() for name in sizes}
    if endings <= {*HEADER_ENDINGS} or (".vhdr" in endings and not endings & {".eeg", ".dat"}):
        raise InputError(f"{names} is only a part of a recording. Drop all of its files together.")
    known = (*EVENT_ENDINGS, ".zip")
    if not any(reader_for(Path(name)) or name.name.lower().endswith(known) for name in sizes):
        raise InputError(
            f"{names} is in no format that cortiscope reads. Drop a recording, a predictor or a "
            "file of events."
        )


async def _write(
    places: Places, sizes: Sizes, chunks: AsyncIterator[bytes]
) -> dict[PurePosixPath, bytes]:
    """Split a stream into files, and return a digest of each one's name and content."""
    digests, rest = {}, b""
    for name, left in sizes.items():
        digest = hashlib.sha256(ascii(str(name)).encode())
        places[name].parent.mkdir(parents=True, exist_ok=True)
        with places[name].open("xb") as file:
            while left:
                rest = rest or await anext(chunks)
                part, rest = rest[:left], rest[left:]
                await run_in_threadpool(file.write, part)
                digest.update(part)
                left -= len(part)
        digests[name] = digest.digest()
    return digests


def _holds_signals(path: Path) -> bool:
    """Tell a recording from a file of events in the same format."""
    if path.name.lower().endswith(TABLE_ENDINGS):
        return holds_signals(path)
    if path.suffix.lower() in (".edf", ".bdf"):
        # Opening a damaged file will say what is wrong with it.
        with suppress(ValueError, IndexError, ArithmeticError):
            return bool(read_header(path).signals)
    return True
