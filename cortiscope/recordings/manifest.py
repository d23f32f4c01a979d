"""The manifest: a row for each recording or stretch of one, checked as a whole."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from cortiscope.recordings.audio import Audio, read_audio
from cortiscope.recordings.events import annotated_events, read_events
from cortiscope.recordings.names import electrode
from cortiscope.recordings.readers import read
from cortiscope.recordings.recording import Channel, Event, Recording
from cortiscope.recordings.tables import Line, number, read_table
from cortiscope.recordings.targets import find_targets
from cortiscope.wording import counted, listed
from features.errors import InputError, warn

_OUTCOMES = ("label", "events", "target")
COLUMNS = ("path", "subject", *_OUTCOMES, "audio", "session", "start", "stop", "sfreq", "unit")
_SYNONYMS = {"end": "stop", "begin": "start", "fs": "sfreq", "ses": "session"}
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


def read_manifest(path: Path, continuous: bool = False, heard: bool = False) -> Study:
    """Take each row's `target` if `continuous`, and otherwise its `label` or `events`.

    Its `audio` is opened only if it is to be `heard`.
    """
    table = read_table(path, COLUMNS)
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

    opener = cache(lambda file, sfreq, unit: read(file, sfreq=sfreq, unit=unit))
    rows, unread, listener = [], set(), cache(read_audio)
    for line in table.lines:
        found = [line.fault] if line.fault else []
        audio = _audio(line, path.parent, listener, found) if heard and not found else None
        if not line.fault and (row := _row(line, path.parent, opener, continuous, absent, found)):
            rows.append(replace(row, audio=audio))
        else:
            unread.add(line.cells.get("label", ""))
        faults += [f"line {line.number}: {fault}" for fault in found]
    for own in _alike(
        [row.subject for row in rows], lambda name: re.sub(r"(?<!\d)0+(?=\d)", "", name)
    ):
        warn(f"{path}: the subjects {own} count as different people. If not, spell them alike.")
    return Study(str(path), rows, [*faults, *_respellings(rows)], False, frozenset(unread))


def _row(
    line: Line,
    folder: Path,
    opener: Callable[..., Recording],
    continuous: bool,
    absent: list[str],
    faults: list[str],
) -> Row | None:
    """Return the row, or add all that is wrong with it to `faults`."""
    unused = ("label", "events") if continuous else ("target",)
    cells = {name: cell for name, cell in line.cells.items() if name not in unused}
    needed = ["path", "subject"] + ["target"] * continuous
    faults += [f"Fill in the {n}." for n in needed if n not in (*cells, *absent)]
    if not continuous and "label" not in absent and ("label" in cells) == ("events" in cells):
        hint = " For the target, use experiment=kinematics." * ("target" in line.cells)
        faults.append(f"Fill in either the label or the events.{hint}")
    numbers = {}
    for name in ("start", "stop", "sfreq"):
        try:
            numbers[name] = number(line, name)
        except InputError as error:
            faults.append(str(error))
    if "path" not in cells or "sfreq" not in numbers:
        return None
    try:
        recording = opener(_located(cells["path"], folder), numbers["sfreq"], cells.get("unit"))
        start, stop = _stretch(recording, numbers.get("start"), numbers.get("stop"))
        events = [Event(start, stop - start, cells.get("label", ""))]
        if "events" in cells:
            events = _events(cells["events"], folder, recording, start, stop)
        targets = find_targets(cells["target"], recording) if "target" in cells else []
    except InputError as error:
        faults.append(str(error))
        return None
    if faults or absent:
        return None
    place, session = f"line {line.number}", cells.get("session", "")
    return Row(
        place,
        cells["path"],
        recording,
        cells["subject"],
        session,
        start,
        stop,
        events,
        targets,
        cells,
    )


def _audio(
    line: Line, folder: Path, listener: Callable[[Path], Audio], faults: list[str]
) -> Audio | None:
    if line.cells.get("audio", "n/a").lower() == "n/a":
        return None
    try:
        return listener(_located(line.cells["audio"], folder))
    except InputError as error:
        faults.append(str(error))
        return None


def _located(cell: str, folder: Path) -> Path:
    """Resolve a path against the manifest's folder, even if it was written on another system."""
    spellings = (cell, cell.replace("\\", "/"), unicodedata.normalize("NFD", cell))
    paths = [folder / Path(spelling).expanduser() for spelling in spellings]
    return next((path for path in paths if path.exists()), paths[0])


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


def _events(
    cell: str, folder: Path, recording: Recording, start: float, stop: float
) -> list[Event]:
    own = cell.lower() == "annotations"
    events = annotated_events(recording) if own else read_events(_located(cell, folder))
    late = [own for own in events if own.onset >= recording.duration]
    early = [own for own in events if own.onset < 0 and own.onset + own.duration <= 0]
    for side, outside in (("after the end", late), ("before the start", early)):
        if outside:
            named = listed((f"{own.label!r} at {own.onset:g} s" for own in outside), 4)
            warn(
                f"{cell}: {counted(len(outside), 'event')} {side} of {recording.name}, left out. "
                f"They lie outside its {recording.duration:g} s: {named}."
            )
    inside = []
    for onset, duration, label in events:
        if duration * recording.sfreq < 1.5:  # BrainVision's markers of an instant last a sample
            duration = 0.0
        begin, end = max(onset, start), min(onset + duration, stop)
        if end > begin or (not duration and start <= onset < stop):
            inside.append(Event(begin, end - begin, label))
    if not inside:
        raise InputError(
            f"{cell} gives no event from {start:g} s to {stop:g} s of {recording.name}. "
            "Check the events, or give a label instead."
        )
    return inside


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
