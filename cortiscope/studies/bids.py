"""A BIDS dataset as the table that a manifest of it would be.

Format: BIDS datasets
---------------------
A BIDS dataset is read as the [manifest](#manifest) that it implies, with the
[settings](settings.md#data-bids) of `data=bids`.

The participants' other columns are covariates. Tables are inherited as BIDS lays down, and
`derivatives` is not searched. If the label is the same for all of a person's recordings, add
`score_by=subject`.
"""

import re
from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path

from cortiscope.io.bids import entities, is_bids, sidecar
from cortiscope.io.formats.choice import recordings_in
from cortiscope.io.tables import MAX_MANIFEST_ROWS, Line, Table, column_name, read_table
from cortiscope.io.wording import counted, joined, listed
from cortiscope.studies.study import COLUMNS, STATE
from features.errors import InputError, warn

_ENTITIES = {"task": "task", "session": "ses", "acquisition": "acq", "run": "run"}
_CONFIG_KEYS = {"sub": "subjects", "ses": "sessions", "task": "tasks", "datatype": "datatype"}


def bids_table(
    root: Path,
    label: str | None,
    wanted: Mapping[str, Sequence[str]],
    optional: bool = False,
    encoding: str | None = None,
    with_states: bool = False,
) -> Table:
    """Return a line for each recording. `wanted` narrows them by `sub`, `ses`, `task`, `datatype`.

    `label` is an entity, or a column of the participants, sessions or scans, or else of the events.
    If it is `optional`, recordings that lack it are kept. `with_states` adds the events to a
    recording that has a label, unless a table gives its state.
    """
    read_by_key = cache(partial(_read_by_key, encoding=encoding))
    rows = []
    for path in _select_recordings(root, wanted):
        tags = entities(path)
        subject, session = f"sub-{tags['sub']}", f"ses-{tags.get('ses')}"
        sessions = read_by_key(root / subject / f"{subject}_sessions.tsv", "session_id")
        participants = read_by_key(root / "participants.tsv", "participant_id")
        metadata = participants.get(subject, {}) | sessions.get(session, {})
        prefix = f"{subject}_{session}" if "ses" in tags else subject
        scans = path.parent.parent / f"{prefix}_scans.tsv"
        metadata |= read_by_key(scans, "filename").get(f"{path.parent.name}/{path.name}", {})
        by_column = {name: tags[key] for name, key in _ENTITIES.items() if key in tags}
        rows.append((path, metadata, by_column))

    column = column_name(label or "trial_type")
    per_recording = any(column in metadata or column in tags for _, metadata, tags in rows)
    lines, unlabelled = [], []
    for number, (path, metadata, tags) in enumerate(rows, 1):
        name = path.relative_to(root).as_posix()
        cells = {
            key: value
            for key, value in metadata.items()
            if key not in (*COLUMNS, column) and value.lower() != "n/a"
        }
        cells |= {"path": name, "subject": entities(path)["sub"]}
        if "session" in tags:
            cells["session"] = tags["session"]
        if per_recording and (value := (metadata | tags).get(column, "n/a")).lower() != "n/a":
            cells["label"] = value
            if with_states and STATE not in cells and (events := sidecar(path, "events.tsv")):
                cells["events"] = str(events)
        elif not per_recording and (events := sidecar(path, "events.tsv")):
            cells["events"] = str(events)
        elif not optional:
            unlabelled.append(path.name)
            continue
        lines.append(Line(number, cells, name=name))
    if not lines:
        offered = dict.fromkeys(key for _, metadata, tags in rows for key in (*metadata, *tags))
        raise InputError(
            f"{root} has no events files, and nothing else gives a {column}. Set data.label to one "
            f"of: {listed(offered) or 'a column that you add to participants.tsv'}."
        )
    if unlabelled:
        warn(
            f"{root}: {counted(len(unlabelled), 'recording')} with no "
            f"{column if per_recording else 'events file'}, left out: {listed(unlabelled, 4)}."
        )
    return Table(list(dict.fromkeys(key for line in lines for key in line.cells)), lines)


def _select_recordings(root: Path, wanted: Mapping[str, Sequence[str]]) -> list[Path]:
    if not root.is_dir():
        problem = "is a file" if root.exists() else "does not exist"
        raise InputError(f"{root} {problem}. Give the folder that holds the sub-* folders.")
    subjects = sorted(folder for folder in root.glob("sub-*") if folder.is_dir())
    readable = [path for folder in subjects for path in recordings_in(folder) if is_bids(path)]
    _warn_of_unreadable(root, readable)
    recordings = {
        path: entities(path) | {"datatype": path.parent.name}
        for path in readable
        if not _is_system_file(path)
    }
    if not recordings:
        raise InputError(
            f"{root} has no EEG, iEEG or MEG recording that cortiscope reads, such as "
            "sub-01/eeg/sub-01_task-rest_eeg.edf. Give the folder that holds the sub-* folders."
        )
    for key, values in wanted.items():
        present = sorted({tags[key] for tags in recordings.values() if key in tags})
        kept = set()
        for value in (name.removeprefix(f"{key}-") for name in values):
            # On a command line, 1 stands for 01.
            alike = [name for name in present if name.lstrip("0") == value.lstrip("0")]
            if value not in present and len(alike) != 1:
                raise InputError(
                    f"{root} has no {value} for data.{_CONFIG_KEYS[key]}. "
                    f"Choose among: {listed(present) or 'none'}."
                )
            kept.add(value if value in present else alike[0])
        recordings = {path: tags for path, tags in recordings.items() if tags.get(key) in kept}
    if len(kinds := sorted({tags["datatype"] for tags in recordings.values()})) > 1:
        raise InputError(f"{root} has {joined(kinds)} recordings. Choose one with data.datatype.")
    if len(recordings) > MAX_MANIFEST_ROWS:
        raise InputError(f"{root} has over {MAX_MANIFEST_ROWS:,} recordings. Choose data.subjects.")
    return list(recordings)


def _warn_of_unreadable(root: Path, readable: list[Path]) -> None:
    """Warn of recordings in other formats, or with no header, that lie beside readable ones."""

    def stem(path: Path) -> str:
        return re.sub(r"_split-\d+|\..*", "", path.name)

    known, folders = set(map(stem, readable)), {path.parent.name for path in readable}
    named = (path for path in sorted(root.glob("sub-*/**/sub-*")) if path.parent.name in folders)
    others = {
        stem(path): path.name
        for path in named
        if is_bids(path) and path.suffix != ".json" and not _is_system_file(path)
    }
    if left_out := [name for key, name in others.items() if key not in known]:
        warn(
            f"{root}: {counted(len(left_out), 'recording')} with no header or in no format that "
            f"cortiscope reads, left out: {listed(left_out, 4)}."
        )


def _is_system_file(path: Path) -> bool:
    """Tell the calibration and noise files of a MEG system, which are named like recordings."""
    tags = entities(path)
    return "_meg." in path.name and (
        tags.get("acq") in ("calibration", "crosstalk")
        or tags.get("task") == "noise"
        or tags["sub"] == "emptyroom"
    )


def _read_by_key(path: Path, key: str, encoding: str | None) -> dict[str, dict[str, str]]:
    """Read a table of participants, sessions or scans into the cells for each value of `key`."""
    if not path.is_file():
        return {}
    table = read_table(path, (key,), encoding=encoding)
    if key not in table.columns:
        raise InputError(f"{path} has no column {key}. Add it.")
    prefix = {"participant_id": "sub-", "session_id": "ses-"}.get(key, "")
    rows: dict[str, dict[str, str]] = {}
    for line in table.lines:
        name = prefix + line.cells.get(key, "").removeprefix(prefix)
        cells = {column: cell for column, cell in line.cells.items() if column != key}
        if line.fault or rows.setdefault(name, cells) != cells:
            fault = line.fault or f"{name} is listed twice, with other values. Keep one."
            raise InputError(f"{path}, line {line.number}: {fault}")
    return rows
