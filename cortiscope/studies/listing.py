"""The rows of a manifest or a BIDS dataset, unopened, so that each can fail by itself."""

import difflib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from cortiscope.io.bids import entities, is_bids, sidecar
from cortiscope.io.events import read_events
from cortiscope.io.hypnograms import ANNOTATIONS, annotated_hypnogram, hypnogram_for
from cortiscope.io.labels import is_no_label, label_key, usual_spellings
from cortiscope.io.overwriting import has_content
from cortiscope.io.readers import read
from cortiscope.io.recording import Recording
from cortiscope.io.tables import MAX_MANIFEST_ROWS, Line, Table, column_name, read_table
from cortiscope.io.wording import joined, listed
from cortiscope.studies.bids import bids_table
from cortiscope.studies.locating import Locator
from cortiscope.studies.manifest import misspelt_columns
from cortiscope.studies.manifest_rows import row_numbers, row_span
from cortiscope.studies.study import COLUMNS
from cortiscope.studies.subjects import name_key, similar_spellings
from features.errors import InputError, collected_warnings, warn
from features.sleep.hypnogram import Hypnogram

_GROUP_COLUMNS = ("label", "group")
SIDE_FILES = ("hypnogram", "events", "marks")
_ENTITIES = {"task": "task", "acquisition": "acq", "run": "run"}


@dataclass(frozen=True)
class Reading:
    """How to open a study's files, as for `cortiscope.read`. A row's own cells come first."""

    sfreq: float | None = None
    unit: str | None = None
    series: str | None = None
    encoding: str | None = None
    rename: Mapping[str, str] = field(default_factory=dict)
    stage_seconds: float | None = None
    column: str | None = None
    offset: float | None = None
    """These three are for hypnograms. A row's `events_offset` takes the place of `offset`."""


class OpenedRow(NamedTuple):
    whole: Recording
    recording: Recording
    """From `start` to `stop`, in the times of the whole."""
    start: float
    stop: float

    @property
    def notes(self) -> list[str]:
        """What a page on this recording must say, since it draws the time before as unusable."""
        text = f"Only {self.start:g} s to {self.stop:g} s are used, as the study's row says."
        return [] if self.recording is self.whole else [text]

    @property
    def identity(self) -> object:
        """What tells this signal from any other, with all that BIDS tables say of it."""
        whole = self.whole
        channels = [astuple(channel) for channel in whole.channels]
        return whole.digest, whole.sfreq, channels, [*whole.annotations], self.start, self.stop


@dataclass(frozen=True)
class ListedRow:
    place: str
    """Where it stands in its table, such as `line 3`."""
    cells: Mapping[str, str]
    files: Mapping[str, Path]
    """Where its `path` lies, and its `hypnogram`, `events` and `marks` if those are files."""
    numbers: Mapping[str, float]
    group: str = ""
    fault: str = ""

    @property
    def subject(self) -> str:
        return self.cells.get("subject", "")

    @property
    def path(self) -> str:
        return self.cells.get("path", "")

    def source(self, column: str) -> Path | str | None:
        """Return the file that a cell names, or `annotations`."""
        return self.files.get(column, ANNOTATIONS) if column in self.cells else None

    def open(self, reading: Reading) -> OpenedRow:
        if self.fault:
            raise InputError(self.fault)
        whole = read(
            self.files["path"],
            sfreq=self.numbers.get("sfreq", reading.sfreq),
            unit=self.cells.get("unit", reading.unit),
            series=self.cells.get("series", reading.series),
            encoding=reading.encoding,
        ).renamed(reading.rename, missing_ok=True)
        start, stop = row_span(whole, self.numbers.get("start"), self.numbers.get("stop"))
        if not whole.between(start, stop):
            raise InputError(
                f"{whole.name} has no sample from {start:g} s to {stop:g} s. Check start and stop."
            )
        is_whole = (start, stop) == (0, whole.duration)
        return OpenedRow(whole, whole if is_whole else whole.cropped(start, stop), start, stop)

    def hypnogram(self, whole: Recording, reading: Reading) -> Hypnogram | None:
        """Read its `hypnogram`, or else its `events` if they are sleep stages."""
        source = self.source("hypnogram")
        if not source and (events := self.source("events")) and _are_stages(events, whole, reading):
            source = events
        if not source:
            return None
        offset, encoding = self.numbers.get("events_offset", reading.offset), reading.encoding
        return hypnogram_for(source, whole, reading.stage_seconds, encoding, offset, reading.column)


def _are_stages(events: Path | str, whole: Recording, reading: Reading) -> bool:
    if isinstance(events, Path):
        options: dict[str, Any] = {"encoding": reading.encoding, "column": reading.column}
        options |= {"epoch": reading.stage_seconds} if reading.stage_seconds else {}
        # A BIDS dataset has a table of events for every recording, whatever is in it.
        in_bids = any(map(is_bids, whole.files))
        written = read_events(events, None if in_bids else whole, lenient=in_bids, **options)
        whole = replace(whole, annotations=written)
    if annotated_hypnogram(whole):
        return True
    if whole.annotations and all(event.label.isdigit() for event in whole.annotations):
        warn(
            f"The events of {whole.name} are numbers, and are not taken for sleep stages. If they "
            "are, name them in a column hypnogram."
        )
    return False


class Listing(NamedTuple):
    path: Path
    rows: list[ListedRow]
    by: str
    """The column that gives the groups, if any does."""
    notes: Sequence[str] = ()
    """The warnings from reading it."""

    @property
    def files(self) -> list[Path]:
        return [self.path, *{file for row in self.rows for file in row.files.values()}]

    def with_annotations(self, column: str) -> "Listing":
        """Let the rows that have nothing in this column take their recording's annotations."""
        rows = [replace(row, cells={column: ANNOTATIONS, **row.cells}) for row in self.rows]
        return self._replace(rows=rows)


def list_study(
    path: Path,
    by: str | None = None,
    where: Sequence[tuple[str, str]] = (),
    encoding: str | None = None,
) -> Listing:
    """Read a manifest, or a BIDS folder. It needs no labels.

    The groups are in the column `by`, or else in `label` or `group`. `where` has (column, value)
    pairs, and keeps the rows with one of the values in each of those columns.
    """
    with collected_warnings() as notes:
        return Listing(path, *_rows(path, by, where, encoding), notes)


def _rows(
    path: Path, by: str | None, where: Sequence[tuple[str, str]], encoding: str | None
) -> tuple[list[ListedRow], str]:
    wanted = defaultdict(list)
    for column, value in where:
        wanted[column_name(column)].append(value)
    candidates = [column_name(by)] if by else list(_GROUP_COLUMNS)
    if path.is_dir():
        table = _bids_table(path, candidates[0], wanted.pop("datatype", []), encoding)
    else:
        expected = [*COLUMNS, *SIDE_FILES, "onset_zone", *candidates, *wanted]
        table = read_table(path, list(dict.fromkeys(expected)), MAX_MANIFEST_ROWS, encoding)
    for column in ("path", "subject", *wanted, *(candidates if by else ())):
        if column not in table.columns:
            raise InputError(
                f"{path} has no column {column}. Add it, or name another. Its columns are: "
                f"{listed(table.columns)}."
            )
    if fault := next(misspelt_columns(table.columns, path), None):
        raise InputError(f"{path}: {fault}")
    for absent in {"hypnogram", "marks", "onset_zone"} - set(table.columns):
        for name in difflib.get_close_matches(absent, table.columns, 1, 0.85):
            warn(f"{path}: the column {name} is ignored. If it is meant as {absent}, rename it.")
    lines = [line for line in table.lines if _meets(line, wanted)]
    if not lines:
        remedy = "Check --where." if table.lines else "Add one for each recording."
        raise InputError(f"{path} leaves no row to work on. {remedy}")
    filled = (
        column
        for column in candidates
        if not all(is_no_label(line.cells.get(column, "")) for line in lines)
    )
    column = next(filled, "")
    if by and not column:
        raise InputError(f"{path} has nothing in the column {by}. Fill it in, or leave --by out.")
    locate = Locator.of(path, lines, ("path", *SIDE_FILES))
    rows = [_row(line, column, locate) for line in lines]
    for names in similar_spellings(filter(None, (row.subject for row in rows))):
        warn(
            f"{path}: the subjects {joined(map(repr, names))} are counted as different people. If "
            "they are one person, spell them alike.",
            gravity="grave",
        )
    usual = usual_spellings(row.group for row in rows if row.group)
    return [replace(row, group=usual.get(row.group, "")) for row in rows], column


def _meets(line: Line, wanted: Mapping[str, Sequence[str]]) -> bool:
    def is_alike(column: str, value: str) -> bool:
        key = name_key if column in ("subject", "session", "run") else label_key
        return key(line.cells.get(column, "")) == key(value)

    return all(any(is_alike(column, value) for value in wanted[column]) for column in wanted)


def _row(line: Line, group_column: str, locate: Locator) -> ListedRow:
    optional = (*SIDE_FILES, "onset_zone", group_column)
    cells = {
        name: cell
        for name, cell in line.cells.items()
        if not (name in optional and is_no_label(cell))
    }
    faults = [line.fault] if line.fault else []
    faults += [f"Fill in the {name}." for name in ("path", "subject") if name not in cells]
    numbers = {
        name: value for name, value in row_numbers(line, faults).items() if value is not None
    }
    files = {
        name: locate(cells[name])
        for name in ("path", *SIDE_FILES)
        if name in cells and (name == "path" or cells[name].lower() != ANNOTATIONS)
    }
    group = cells.get(group_column, "")
    return ListedRow(line.place, cells, files, numbers, group, " ".join(faults))


def _bids_table(root: Path, by: str, datatypes: Sequence[str], encoding: str | None) -> Table:
    """Give each line its entities and its events, beside what the tables say of it."""
    try:
        wanted = {"datatype": datatypes} if datatypes else {}
        table = bids_table(root, by, wanted, optional=True, encoding=encoding)
    except InputError as error:
        raise InputError(str(error).replace("data.datatype", "--where datatype=NAME")) from error
    lines = []
    for line in table.lines:
        path, cells = root / line.cells["path"], dict(line.cells)
        if "label" in cells:
            cells[by] = cells.pop("label")
        tags = entities(path)
        cells |= {column: tags[key] for column, key in _ENTITIES.items() if key in tags}
        cells.pop("events", None)
        if (events := sidecar(path, "events.tsv")) and has_content(events):
            cells["events"] = str(events)
        lines.append(line._replace(cells=cells))
    return Table(list(dict.fromkeys(key for line in lines for key in line.cells)), lines)
