"""The manifest: a row for each recording or stretch of one, checked as a whole."""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from cortiscope.recordings.audio import Audio, read_audio
from cortiscope.recordings.events import states
from cortiscope.recordings.labelling import Labelling, within
from cortiscope.recordings.limits import MOST_MANIFEST_ROWS
from cortiscope.recordings.locating import located
from cortiscope.recordings.names import electrode
from cortiscope.recordings.readers import read
from cortiscope.recordings.recording import Channel, Event, Recording
from cortiscope.recordings.tables import Line, Table, number, read_table
from cortiscope.recordings.targets import find_targets
from cortiscope.wording import counted, listed
from features.errors import InputError, warn

_OUTCOMES = ("label", "events", "target")
_OF_THE_FILE = ("sfreq", "unit", "series", "events_offset")
COLUMNS = ("path", "subject", *_OUTCOMES, "audio", "session", "start", "stop", *_OF_THE_FILE)
_SYNONYMS = {
    "end": "stop",
    "begin": "start",
    "fs": "sfreq",
    "ses": "session",
    "offset": "events_offset",
}
_MOST_FAULTS_SHOWN = 40


@dataclass(frozen=True, eq=False)
class Row:
    place: str
    """Where it stands in its table, for messages."""
    path: str
    recording: Recording
    subject: str
    session: str
    start: float
    stop: float
    events: Sequence[Event]
    """Within `start` and `stop`. A row with a label or a target is one event."""
    targets: Sequence[int] = ()
    """The channels that hold continuous variables."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """All its cells, among them covariates such as age."""
    audio: Audio | None = None

    @property
    def target_channels(self) -> list[Channel]:
        return [self.recording.channels[index] for index in self.targets]

    def targets_as(self, names: Sequence[str]) -> list[int]:
        """Return the targets in the order of `names`, if those are theirs, and else as listed."""
        for key in (str, electrode):
            own = {key(self.recording.channels[index].name): index for index in self.targets}
            if len(own) == len(self.targets) and sorted(own) == sorted(map(key, names)):
                return [own[key(name)] for name in names]
        return list(self.targets)


@dataclass(frozen=True, eq=False)
class Study:
    name: str
    rows: list[Row]
    faults: list[str]
    """What is wrong with the rows that are not in `rows`. Later checks add theirs."""
    simulated: bool = False
    unread_labels: frozenset[str] = frozenset()
    """The labels of those rows; an empty one stands for any."""

    @property
    def recordings(self) -> list[Recording]:
        """Each one once, though several rows may share it."""
        return list(dict.fromkeys(row.recording for row in self.rows))

    @property
    def targets(self) -> dict[str, str]:
        """The name and unit of each continuous variable, as the first row has them."""
        return {own.name: own.unit for row in self.rows[:1] for own in row.target_channels}

    def refuse(self, more: Sequence[str] = ()) -> None:
        """Raise all the faults together, if there are any."""
        faults = list(dict.fromkeys([*self.faults, *more]))
        if not faults:
            return
        shown = ["- " + fault.replace("\n", " ") for fault in faults[:_MOST_FAULTS_SHOWN]]
        if len(faults) > len(shown):
            shown.append(f"- and {len(faults) - len(shown)} more")
        raise InputError("\n".join([f"{self.name} has {counted(len(faults), 'fault')}:", *shown]))


def read_manifest(
    path: Path, continuous: bool = False, heard: bool = False, labelling: Labelling | None = None
) -> Study:
    if path.is_dir():
        raise InputError(
            f"{path} is a folder. Use data=bids for a BIDS dataset, or draft a manifest with "
            "`cortiscope manifest`."
        )
    table = read_table(path, COLUMNS, MOST_MANIFEST_ROWS)
    return study_of(table, path, path.parent, continuous, heard, labelling)


def study_of(
    table: Table,
    path: Path,
    folder: Path,
    continuous: bool = False,
    heard: bool = False,
    labelling: Labelling | None = None,
) -> Study:
    """Take each row's `target` if `continuous`, and otherwise its `label` or `events`.

    Its `audio` is opened only if it is to be `heard`. Paths are relative to `folder`.
    """
    has = f"Its columns are: {listed(table.columns)}."
    absent = [name for name in ("path", "subject") if name not in table.columns]
    faults = [f"There is no column {name}. Add it. {has}" for name in absent]
    if continuous and "target" not in table.columns:
        absent.append("target")
        faults.append(f"There is no column target. Add it, with the channels to predict. {has}")
    if not continuous and not {"label", "events"} & set(table.columns):
        absent.append("label")
        remedy = "Add one, with the classes"
        remedy += ", or train on the target with experiment=kinematics" * (
            "target" in table.columns
        )
        faults.append(f"There is no column label or events. {remedy}. {has}")
    unused = [own for own in COLUMNS if own not in table.columns]
    for name in table.columns:
        meant = difflib.get_close_matches(_SYNONYMS.get(name, name), unused, 1, 0.8)
        if meant and name not in COLUMNS:
            warn(f"{path}: the column {name} is ignored. If it is meant as {meant[0]}, rename it.")
    if not table.lines:
        faults.append("There are no rows. Add one for each recording.")

    reader = _RowReader(folder, labelling or Labelling(), continuous, absent)
    rows, unread, listener = [], set(), cache(read_audio)
    for line in table.lines:
        found = [line.fault] if line.fault else []
        audio = _audio(line, folder, listener, found) if heard and not found else None
        if not line.fault and (row := reader.row(line, found)):
            rows.append(replace(row, audio=audio))
        elif found or absent:
            unread.add(reader.labelling.mapped(line.cells.get("label", "")) or "")
        faults += [f"{_place(line)}: {fault}" for fault in found]
    reader.labelling.warn_of_slips()
    if not (rows or faults):
        faults.append("data.mapping leaves no label. Map the labels as they are written.")
    for own in _alike(
        [row.subject for row in rows], lambda name: re.sub(r"(?<!\d)0+(?=\d)", "", name)
    ):
        warn(f"{path}: the subjects {own} count as different people. If not, spell them alike.")
    return Study(str(path), rows, [*faults, *_respellings(rows)], False, frozenset(unread))


@dataclass(eq=False)
class _RowReader:
    folder: Path
    labelling: Labelling
    continuous: bool
    absent: list[str]
    """The needed columns that the table lacks."""
    _opened: dict[Any, Recording] = field(default_factory=dict)

    def row(self, line: Line, faults: list[str]) -> Row | None:
        """Return the row, unless the mapping drops it or it has faults, which go to `faults`."""
        unused = ("label", "events") if self.continuous else ("target",)
        cells = {name: cell for name, cell in line.cells.items() if name not in unused}
        needed = ["path", "subject"] + ["target"] * self.continuous
        faults += [f"Fill in the {n}." for n in needed if n not in (*cells, *self.absent)]
        labelled = not self.continuous and "label" not in self.absent
        if labelled and ("label" in cells) == ("events" in cells):
            hint = " For the target, use experiment=kinematics." * ("target" in line.cells)
            faults.append(f"Fill in either the label or the events.{hint}")
        numbers = {}
        for name in ("start", "stop", "sfreq", "events_offset"):
            try:
                numbers[name] = number(line, name)
            except InputError as error:
                faults.append(str(error))
        label = self.labelling.mapped(cells["label"]) if "label" in cells else ""
        if "path" not in cells or "sfreq" not in numbers or label is None:
            return None
        try:
            recording = self._recording(cells, numbers["sfreq"])
            start, stop = _stretch(recording, numbers.get("start"), numbers.get("stop"))
            events = [Event(start, stop - start, label)]
            if source := cells.get("events"):
                file = None if source.lower() == "annotations" else located(source, self.folder)
                found = self.labelling.read(file, recording, numbers.get("events_offset"))
                recording = self._marked(recording, [own for own in found if own.marks_bad_signal])
                if not (events := self.labelling.classed(found)) and states(found):
                    return None
                events = within(events, source, recording, start, stop)
            targets = find_targets(cells["target"], recording) if "target" in cells else []
        except InputError as error:
            faults.append(str(error))
            return None
        if faults or self.absent:
            return None
        whose = (cells["subject"], cells.get("session", ""))
        return Row(
            _place(line), cells["path"], recording, *whose, start, stop, events, targets, cells
        )

    def _recording(self, cells: Mapping[str, str], sfreq: float | None) -> Recording:
        path, unit, series = (
            located(cells["path"], self.folder),
            cells.get("unit"),
            cells.get("series"),
        )
        if (key := (path, sfreq, unit, series)) not in self._opened:
            self._opened[key] = read(path, sfreq=sfreq, unit=unit, series=series)
        return self._opened[key]

    def _marked(self, recording: Recording, marks: list[Event]) -> Recording:
        """An events file may mark bad signal too."""
        if not (new := frozenset(marks) - set(recording.annotations)):
            return recording
        marked = replace(recording, annotations=sorted([*recording.annotations, *new]))
        return self._opened.setdefault((recording, new), marked)


def _place(line: Line) -> str:
    return line.place or f"line {line.number}"


def _audio(
    line: Line, folder: Path, listener: Callable[[Path], Audio], faults: list[str]
) -> Audio | None:
    if line.cells.get("audio", "n/a").lower() == "n/a":
        return None
    try:
        return listener(located(line.cells["audio"], folder))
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
    if until > end + 1 / recording.sfreq:
        warn(f"{recording.name} ends at {end:g} s, before its stop of {until:g} s.")
    return begin, min(until, end)


def _respellings(rows: list[Row]) -> Iterator[str]:
    """Find `S01` beside `s01`, which would put one person on both sides of a split."""
    columns = {
        "subjects": [row.subject for row in rows],
        "sessions": [row.session for row in rows],
        "labels": [event.label for row in rows for event in row.events],
    }
    for kind, values in columns.items():
        for own in _alike(values, str.casefold):
            yield (
                f"The {kind} {own} differ only in letter case. "
                "Spell them alike if they are the same, or further apart if not."
            )


def _alike(values: list[str], key: Callable[[str], str]) -> list[str]:
    spellings = defaultdict(set)
    for value in values:
        spellings[key(value)].add(value)
    return [listed(map(repr, sorted(own))) for own in spellings.values() if len(own) > 1]
