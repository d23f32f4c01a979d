"""The manifest: a row for each recording or stretch of one, checked as a whole."""

import difflib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from cortiscope.io.audio import Audio, read_audio
from cortiscope.io.channels import ChannelIndex
from cortiscope.io.events import states
from cortiscope.io.readers import read
from cortiscope.io.recording import Event, Recording
from cortiscope.io.tables import MOST_MANIFEST_ROWS, Line, Table, number, read_table
from cortiscope.io.wording import listed
from cortiscope.studies.labelling import Labelling, crop_events
from cortiscope.studies.study import COLUMNS, Row, Study
from cortiscope.studies.subjects import name_key, resolve_similar_names
from features.errors import InputError, warn

_MOST_LENGTHS_PAST_THE_END = 10
_SYNONYMS = {
    "end": "stop",
    "begin": "start",
    "fs": "sfreq",
    "ses": "session",
    "offset": "events_offset",
}


def read_manifest(
    path: Path,
    continuous: bool = False,
    with_audio: bool = False,
    labelling: Labelling | None = None,
    similar_names: str | None = None,
) -> Study:
    if path.is_dir():
        raise InputError(
            f"{path} is a folder. Use data=bids for a BIDS dataset, or draft a manifest with "
            "`cortiscope manifest`."
        )
    encoding = labelling.encoding if labelling else None
    table = read_table(path, COLUMNS, MOST_MANIFEST_ROWS, encoding)
    return study_from_table(
        table, path, path.parent, continuous, with_audio, labelling, similar_names
    )


def study_from_table(
    table: Table,
    path: Path,
    folder: Path,
    continuous: bool = False,
    with_audio: bool = False,
    labelling: Labelling | None = None,
    similar_names: str | None = None,
) -> Study:
    """Take each row's `target` if `continuous`, and otherwise its `label` or `events`.

    Its `audio` is opened only `with_audio`. Paths are relative to `folder`.
    """
    absent = _absent_columns(table.columns, continuous)
    if labelling and labelling.optional:
        absent.pop("label", None)
    faults = [*absent.values(), *_misspelt_columns(table.columns, path)]
    if not table.lines:
        faults.append("There are no rows. Add one for each recording.")

    files = ("path", "events", "audio")
    locate = _Locator(folder, (line.cells.get(key, "") for line in table.lines for key in files))
    reader = _RowReader(locate, labelling or Labelling(), continuous, list(absent))
    rows, unread, open_audio = [], set(), cache(read_audio)
    for line in table.lines:
        of_line = [line.fault] if line.fault else []
        audio = _audio(line, locate, open_audio, of_line) if with_audio and not of_line else None
        if not line.fault and (row := reader.row(line, of_line)):
            rows.append(replace(row, audio=audio))
        elif of_line or absent:
            unread.add(reader.labelling.mapped(line.cells.get("label", "")) or "")
        faults += [f"{_place(line)}: {fault}" for fault in of_line]
    reader.labelling.warn_of_slips()
    if not (rows or faults):
        faults.append("data.mapping leaves no label. Map the labels as they are written.")
    study = Study(str(path), rows, [*faults, *_respellings(rows)], False, frozenset(unread))
    return resolve_similar_names(study, similar_names)


class _Locator:
    """Finds the files that a table names, even if it was written on another system.

    The paths are relative to `folder`, and `cells` are all of them.
    """

    def __init__(self, folder: Path, cells: Iterable[str]) -> None:
        self._folder, self._cells = folder, list(cells)

    def __call__(self, cell: str) -> Path:
        """If nothing is found, return the path as written."""
        written, folder = self._folder / cell, self._folder
        with suppress(OSError, ValueError, RuntimeError):
            if (written := folder / Path(cell).expanduser()).exists():
                return written
            plain = cell.replace("\\", "/")
            if path := _in_any_case(folder / Path(plain).expanduser()):
                return path
            if re.match(r"[A-Za-z]:/|//", plain):  # The folder was copied from a Windows machine.
                for ending in _endings(plain)[1:]:
                    if self._paths_by_ending[_folded(ending)] > 1:
                        break  # A file of that name may be another row's.
                    if (path := _in_any_case(folder / ending)) and path.is_file():
                        warn(f"{cell} is not on this machine, so {path} is taken for it.")
                        return path
        return written

    @cached_property
    def _paths_by_ending(self) -> Counter[str]:
        paths = {_endings(_folded(cell).replace("\\", "/"))[0] for cell in self._cells}
        return Counter(ending for path in paths for ending in _endings(path))


@dataclass(eq=False)
class _RowReader:
    locate: _Locator
    labelling: Labelling
    continuous: bool
    absent: list[str]
    """The needed columns that the table lacks."""
    _opened: dict[Any, Recording] = field(default_factory=dict)

    def row(self, line: Line, faults: list[str]) -> Row | None:
        """Return the row, unless the mapping drops it or it has faults, which go to `faults`."""
        unused = ("label", "events") if self.continuous else ("target",)
        cells = {name: cell for name, cell in line.cells.items() if name not in unused}
        faults += self._unfilled(line, cells)
        numbers = _numbers(line, faults)
        label = self.labelling.mapped(cells["label"]) if "label" in cells else ""
        label = label or "" if self.labelling.optional else label
        if "path" not in cells or "sfreq" not in numbers or label is None:
            return None
        try:
            recording = self._recording(cells, numbers["sfreq"])
            start, stop = _stretch(recording, numbers.get("start"), numbers.get("stop"))
            events = [Event(start, stop - start, label)]
            if source := cells.get("events"):
                file = None if source.lower() == "annotations" else self.locate(source)
                written = self.labelling.read(file, recording, numbers.get("events_offset"))
                recording = self._marked(
                    recording, [event for event in written if event.marks_bad_signal]
                )
                classed, optional = self.labelling.classed(written), self.labelling.optional
                if not (classed or optional) and states(written):
                    return None
                events = crop_events(classed, source, recording, start, stop, optional) or events
            targets = _find_targets(cells["target"], recording) if "target" in cells else []
        except InputError as error:
            faults.append(str(error))
            return None
        if faults or self.absent:
            return None
        whose = (cells["subject"], cells.get("session", ""))
        return Row(
            _place(line), cells["path"], recording, *whose, start, stop, events, targets, cells
        )

    def _unfilled(self, line: Line, cells: Mapping[str, str]) -> Iterator[str]:
        for name in ("path", "subject", "target") if self.continuous else ("path", "subject"):
            if name not in (*cells, *self.absent):
                yield f"Fill in the {name}."
        labelled = not self.continuous and "label" not in self.absent
        given = ("label" in cells) + ("events" in cells)
        if labelled and given != 1 and (given or not self.labelling.optional):
            hint = " For the target, use experiment=kinematics." if "target" in line.cells else ""
            yield f"Fill in either the label or the events.{hint}"

    def _recording(self, cells: Mapping[str, str], sfreq: float | None) -> Recording:
        path, unit, series = (
            self.locate(cells["path"]),
            cells.get("unit"),
            cells.get("series"),
        )
        if (key := (path, sfreq, unit, series)) not in self._opened:
            self._opened[key] = read(
                path, sfreq=sfreq, unit=unit, series=series, encoding=self.labelling.encoding
            )
        return self._opened[key]

    def _marked(self, recording: Recording, marks: list[Event]) -> Recording:
        """An events file may mark bad signal too."""
        if not (new := frozenset(marks) - set(recording.annotations)):
            return recording
        marked = replace(recording, annotations=sorted([*recording.annotations, *new]))
        return self._opened.setdefault((recording, new), marked)


def _absent_columns(columns: list[str], continuous: bool) -> dict[str, str]:
    """Return the fault for each column that is needed and is not there."""
    faults = {name: f"{name}. Add it" for name in ("path", "subject") if name not in columns}
    if continuous and "target" not in columns:
        faults["target"] = "target. Add it, with the channels to predict"
    if not continuous and not {"label", "events"} & set(columns):
        faults["label"] = "label or events. Add one, with the classes"
        if "target" in columns:
            faults["label"] += ", or train on the target with experiment=kinematics"
    has = f"Its columns are: {listed(columns)}."
    return {name: f"There is no column {fault}. {has}" for name, fault in faults.items()}


def _misspelt_columns(columns: list[str], path: Path) -> Iterator[str]:
    """Yield a fault where to ignore the column would change which samples are read, or how."""
    unused = [name for name in COLUMNS if name not in columns]
    for name in columns:
        meant = difflib.get_close_matches(_SYNONYMS.get(name, name), unused, 1, 0.81)
        if not meant or name in COLUMNS:
            continue
        if meant[0] in ("start", "stop", "unit", "series", "events_offset"):
            yield (
                f"The column {name} may be meant as {meant[0]}. If so, rename it to that; if not, "
                "give it a name that is less alike."
            )
        else:
            warn(f"{path}: the column {name} is ignored. If it is meant as {meant[0]}, rename it.")


def _place(line: Line) -> str:
    return line.place or f"line {line.number}"


def _numbers(line: Line, faults: list[str]) -> dict[str, float | None]:
    numbers = {}
    for name in ("start", "stop", "sfreq", "events_offset"):
        try:
            numbers[name] = number(line, name)
        except InputError as error:
            faults.append(str(error))
    return numbers


def _audio(
    line: Line, locate: _Locator, open_audio: Callable[[Path], Audio], faults: list[str]
) -> Audio | None:
    if line.cells.get("audio", "n/a").lower() == "n/a":
        return None
    try:
        return open_audio(locate(line.cells["audio"]))
    except InputError as error:
        faults.append(str(error))
        return None


def _stretch(recording: Recording, start: float | None, stop: float | None) -> tuple[float, float]:
    end = recording.duration
    begin, until = start or 0.0, end if stop is None else stop + end * (stop < 0)
    if not 0 <= begin < min(until, end):
        raise InputError(
            f"Nothing of {recording.name}, which lasts {end:g} s, lies from {begin:g} s to "
            f"{until:g} s. Correct start and stop, which are in seconds."
        )
    if until > _MOST_LENGTHS_PAST_THE_END * end:
        raise InputError(
            f"{recording.name} lasts {end:g} s, so its stop of {until:g} may be in milliseconds or "
            "samples. Give start and stop in seconds, or leave stop empty for the end."
        )
    if until > end + 1 / recording.sfreq:
        warn(f"{recording.name} ends at {end:g} s, before its stop of {until:g} s.")
    return begin, min(until, end)


def _respellings(rows: list[Row]) -> Iterator[str]:
    """Find `Day1` beside `day1`, which would put one session on both sides of a split."""
    columns = {
        "sessions": [row.session for row in rows],
        "labels": [event.label for row in rows for event in row.events],
    }
    for kind, values in columns.items():
        for names in _alike(values, name_key if kind == "sessions" else str.casefold):
            yield (
                f"The {kind} {names} differ only in letter case, separators or leading zeros. "
                "Spell them alike if they are the same, or further apart if not."
            )


def _alike(values: list[str], key: Callable[[str], object]) -> list[str]:
    spellings = defaultdict(set)
    for value in values:
        spellings[key(value)].add(value)
    return [listed(map(repr, sorted(alike))) for alike in spellings.values() if len(alike) > 1]


def _find_targets(cell: str, recording: Recording) -> list[int]:
    """Return the channels that a cell names: one, or a list of them."""
    index = ChannelIndex(recording.channel_names, recording.name)

    def parted(text: str, separators: str) -> list[str]:
        if index.find(text) is not None:  # A name may itself hold a comma or a space.
            return [text]
        return [part for piece in re.split(separators, text) if (part := piece.strip(" []'\""))]

    names = []
    for name in parted(cell, "[,;|]"):
        words = parted(name, r"\s+")
        names += words if all(index.find(word) is not None for word in words) else [name]
    rows = [row for name in names if (row := index.find(name)) is not None]
    if not names or len(rows) < len(names):
        missing = [name for name in names if index.find(name) is None] or [cell]
        raise InputError(
            f"{recording.name} has no channel {listed(missing)}. Correct the target, and part "
            f"several with |. It has: {listed(recording.channel_names, 40)}."
        )
    if len(set(rows)) < len(rows):
        raise InputError(f"The target {cell} names a channel twice. Remove one.")
    return rows


def _endings(path: str) -> list[str]:
    """Return `a/b/c`, `b/c` and `c`."""
    parts = [part for part in path.split("/") if part not in ("", ".")] or [""]
    return ["/".join(parts[first:]) for first in range(len(parts))]


def _in_any_case(path: Path) -> Path | None:
    """Windows ignores letter case, and macOS also how an accent is composed."""
    if path.exists():
        return path
    parent = _in_any_case(path.parent) if path.parent != path else None
    if parent is None or not parent.is_dir():
        return None
    if (parent / path.name).exists():
        return parent / path.name
    alike = [entry for entry in parent.iterdir() if _folded(entry.name) == _folded(path.name)]
    return alike[0] if len(alike) == 1 else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
