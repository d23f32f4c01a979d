"""A BIDS dataset as the table that a manifest of it would be."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path

from cortiscope.io.bids import entities, is_bids, sidecar
from cortiscope.io.formats.choice import recordings_in
from cortiscope.io.tables import MOST_MANIFEST_ROWS, Line, Table, column_name, read_table
from cortiscope.io.wording import counted, listed
from cortiscope.studies.study import COLUMNS
from features.errors import InputError, warn

_ENTITIES = {"task": "task", "session": "ses", "acquisition": "acq", "run": "run"}
_KEYS = {"sub": "subjects", "ses": "sessions", "task": "tasks", "datatype": "datatype"}


def bids_table(
    root: Path,
    label: str | None,
    target: str | None,
    wanted: Mapping[str, Sequence[str] | None],
    optional: bool = False,
    encoding: str | None = None,
) -> Table:
    """`wanted` narrows the recordings by `sub`, `ses`, `task` and `datatype`.

    `label` is an entity, or a column of the participants, sessions or scans, or else of the events.
    If it is `optional`, recordings that lack it are kept.
    """
    paths = _chosen(root, wanted)
    keyed = cache(partial(_keyed, encoding=encoding))
    rows = []
    for path in paths:
        named = entities(path)
        subject, session = f"sub-{named['sub']}", f"ses-{named.get('ses')}"
        visit = path.parent.parent
        sessions = keyed(root / subject / f"{subject}_sessions.tsv", "session_id")
        participants = keyed(root / "participants.tsv", "participant_id")
        facts = participants.get(subject, {}) | sessions.get(session, {})
        scans = visit / (
            f"{subject}_{session}_scans.tsv" if "ses" in named else f"{subject}_scans.tsv"
        )
        facts |= keyed(scans, "filename").get(f"{path.parent.name}/{path.name}", {})
        rows.append(
            (path, facts, {name: named[key] for name, key in _ENTITIES.items() if key in named})
        )

    column = column_name(label or "trial_type")
    by_row = any(column in facts or column in named for _, facts, named in rows)
    lines, unlabelled = [], []
    for number, (path, facts, named) in enumerate(rows, 1):
        name = path.relative_to(root).as_posix()
        cells = {
            key: value
            for key, value in facts.items()
            if key not in (*COLUMNS, column, "acq_time") and value.lower() != "n/a"
        }
        cells |= {"path": name, "subject": entities(path)["sub"]}
        cells |= {"session": named["session"]} if "session" in named else {}
        if target is not None:
            cells["target"] = target
        elif by_row and (value := (facts | named).get(column, "n/a")).lower() != "n/a":
            cells["label"] = value
        elif not by_row and (events := sidecar(path, "events.tsv")):
            cells["events"] = str(events)
        elif not optional:
            unlabelled.append(path.name)
            continue
        lines.append(Line(number, cells, place=name))
    if not lines:
        offered = dict.fromkeys(key for _, facts, named in rows for key in (*facts, *named))
        raise InputError(
            f"{root} has no events files, and nothing else gives a {column}. Set data.label to one "
            f"of: {listed(offered) or 'a column that you add to participants.tsv'}."
        )
    if unlabelled:
        warn(
            f"{root}: {counted(len(unlabelled), 'recording')} with no "
            f"{column if by_row else 'events file'}, left out: {listed(unlabelled, 4)}."
        )
    return Table(list(dict.fromkeys(key for line in lines for key in line.cells)), lines)


def _chosen(root: Path, wanted: Mapping[str, Sequence[str] | None]) -> list[Path]:
    if not root.is_dir():
        problem = "is a file" if root.exists() else "does not exist"
        raise InputError(f"{root} {problem}. Give the folder that holds the sub-* folders.")
    subjects = sorted(folder for folder in root.glob("sub-*") if folder.is_dir())
    recordings = {
        path: entities(path) | {"datatype": path.parent.name}
        for folder in subjects
        for path in recordings_in(folder)
        if is_bids(path) and not path.name.startswith("sub-emptyroom") and not _is_service(path)
    }
    if not recordings:
        raise InputError(
            f"{root} has no EEG, iEEG or MEG recording that cortiscope reads, such as "
            "sub-01/eeg/sub-01_task-rest_eeg.edf. Give the folder that holds the sub-* folders."
        )
    for key, values in wanted.items():
        if values is None:
            continue
        present, kept = sorted({named[key] for named in recordings.values() if key in named}), set()
        for value in (name.removeprefix(f"{key}-") for name in values):
            # On a command line, 1 stands for 01.
            alike = [name for name in present if name.lstrip("0") == value.lstrip("0")]
            if value not in present and len(alike) != 1:
                raise InputError(
                    f"{root} has no {value} for data.{_KEYS[key]}. "
                    f"Choose among: {listed(present) or 'none'}."
                )
            kept.add(value if value in present else alike[0])
        recordings = {path: named for path, named in recordings.items() if named.get(key) in kept}
    if len(kinds := sorted({named["datatype"] for named in recordings.values()})) > 1:
        raise InputError(f"{root} has {listed(kinds)} recordings. Choose one with data.datatype.")
    if len(recordings) > MOST_MANIFEST_ROWS:
        raise InputError(
            f"{root} has over {MOST_MANIFEST_ROWS:,} recordings. Choose data.subjects."
        )
    return list(recordings)


def _is_service(path: Path) -> bool:
    """A MEG system's own files are named like recordings."""
    named = entities(path)
    return named.get("acq") in ("calibration", "crosstalk") or named.get("task") == "noise"


def _keyed(path: Path, key: str, encoding: str | None) -> dict[str, dict[str, str]]:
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
