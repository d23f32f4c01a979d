"""What a folder holds, for the page to choose from."""

import os
import re
from itertools import islice
from pathlib import Path
from typing import Any

from cortiscope.io.formats.choice import FOLDER_HEADERS, TABLE_ENDINGS, recordings_in
from cortiscope.web.viewer.folders import Folders
from features.errors import check_choice

EVENT_ENDINGS = (
    *TABLE_ENDINGS,
    *(".edf", ".bdf", ".xml", ".rml", "-annot.fif", ".npy"),
    *(".csv_bi", ".tse", ".tse_bi", ".ids", ".hyp", ".annot", ".eannot"),
)
_ENDINGS = {"recording": (), "predictor": (".zip",), "events": EVENT_ENDINGS}
_EVENTS = re.compile(r"[_.-](events|hypnogram)\.\w+$", re.I)
_MAX_LISTED = 300
_MAX_FOLDERS_SEARCHED = 50


def listing(folders: Folders, folder: Path, kind: str, search: str = "") -> dict[str, Any]:
    """List the subfolders, and the files of one kind: "recording", "predictor" or "events".

    Of a large folder, only the first of those whose names hold `search` are listed.
    """
    check_choice("kind", kind, _ENDINGS)
    with os.scandir(folder) as scan:
        entries = [entry for entry in scan if not entry.name.startswith((".", "~$"))]
    subfolders = [Path(entry) for entry in entries if os.path.isdir(entry)]  # noqa: PTH112
    if kind == "recording":
        files = recordings_in(folder, recursive=False)
        files = [file for file in files if not _EVENTS.search(file.name)]
    else:
        files = [Path(entry) for entry in entries if entry.name.lower().endswith(_ENDINGS[kind])]
    found = [
        path
        for paths in (subfolders, set(files) - set(subfolders))
        for path in sorted(paths, key=natural_order)
        if search.casefold() in path.name.casefold()
    ]
    trail = [folder, *(parent for parent in folder.parents if folders.holds(parent))]
    return {
        "trail": [_place(path) for path in reversed(trail)],
        "roots": [_place(root) for root in folders.roots],
        "entries": [_entry(folders, path, kind) for path in found[:_MAX_LISTED]],
        "more": max(len(found) - _MAX_LISTED, 0),
    }


def only_recording(folder: Path) -> Path | None:
    """Return the recording of a folder that holds just one. A large tree is not searched."""
    if next(islice(os.walk(folder, followlinks=True), _MAX_FOLDERS_SEARCHED, None), None):
        return None
    recordings = recordings_in(folder)
    return recordings[0] if len(recordings) == 1 else None


def _place(path: Path) -> dict[str, str]:
    return {"name": path.name or str(path), "path": str(path)}


def _entry(folders: Folders, path: Path, kind: str) -> dict[str, Any]:
    if not folders.holds(path):
        return _place(path) | {"type": "outside"}
    try:
        status, is_folder = path.stat(), path.is_dir()
        if is_folder and kind == "recording":
            is_folder = not any((path / header).is_file() for header in FOLDER_HEADERS)
    except OSError:
        return _place(path) | {"type": "unreadable"}
    facts = {"type": "folder" if is_folder else "file", "modified": status.st_mtime}
    # A header's own size says nothing of its recording.
    is_header = path.is_dir() or path.name in FOLDER_HEADERS or path.suffix in (".vhdr", ".xml")
    return _place(path) | facts | {"bytes": None if is_header else status.st_size}


def natural_order(path: Path) -> list[str | int]:
    """Put night2 before night10."""
    parts = re.split("([0-9]+)", path.name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
