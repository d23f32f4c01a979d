"""A manifest, and the part of it that a question is about."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from cortiscope.io.recording import without_bad_marks
from cortiscope.io.tables import MOST_MANIFEST_ROWS, column_name, read_table
from cortiscope.io.text import is_missing, parse_number
from cortiscope.io.wording import listed
from cortiscope.studies.labelling import Labelling
from cortiscope.studies.manifest import COLUMNS, study_of
from cortiscope.studies.study import Row, Study
from features.errors import InputError

UNLABELLED = ""


@dataclass(frozen=True, eq=False)
class Roster:
    study: Study
    columns: list[str]
    where: dict[str, set[str]]
    """The values that a column may have."""
    decimal: str | None

    @property
    def name(self) -> str:
        return self.study.name

    @property
    def files(self) -> list[Path]:
        folder = Path(self.name).parent
        events = [folder / own for row in self.study.rows if (own := row.columns.get("events"))]
        signals = [file for own in self.study.recordings for file in own.files]
        return [Path(self.name), *events, *signals]

    def chosen(self) -> list[Row]:
        """Return the rows that `where` keeps, with only such events."""
        rows = [
            replace(row, events=[own for own in row.events if self.keeps(row, own.label)])
            for row in self.study.rows
        ]
        return [row for row in rows if row.events]

    def keeps(self, row: Row, label: str) -> bool:
        return all(cell(row, label, column) in own for column, own in self.where.items())

    def person(self, subject: str | None) -> str:
        """Return the subject who is named, or else the only one."""
        people = list(dict.fromkeys(row.subject for row in self.chosen()))
        if subject is None and len(people) > 1:
            raise InputError(
                f"{self.name} has several people: {listed(people, 12)}. Choose one with --subject."
            )
        if subject is not None and subject not in people:
            raise InputError(
                f"{self.name} has no subject {subject!r}{' within --where' * bool(self.where)}. "
                f"It has: {listed(people, 12)}."
            )
        return subject or people[0]

    def column(self, name: str, flag: str) -> str:
        if (own := column_name(name.strip())) not in (*self.columns, "label"):
            raise InputError(
                f"{self.name} has no column {name}, which {flag} names. "
                f"It has: {listed(self.columns)}."
            )
        return own

    def number(self, row: Row, label: str, column: str) -> float | None:
        try:
            return parse_number(cell(row, label, column), column, self.decimal)
        except InputError as error:
            raise InputError(f"{self.name}, {row.place}: {error}") from error


def cell(row: Row, label: str, column: str) -> str:
    """Return what a column says of one of a row's events."""
    return label if column == "label" else row.columns.get(column, "")


def is_blank(text: str) -> bool:
    """`none` is a fine name for a condition."""
    return is_missing(text) and text.lower() != "none"


def read_roster(
    path: Path,
    where: Sequence[tuple[str, str]],
    rename: Mapping[str, str],
    used: Sequence[str],
    use_bad_channels: bool = False,
) -> Roster:
    """Read a manifest that need have no labels. `used` are further columns that will be read."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Draft a manifest of it with `cortiscope manifest`.")
    further = [column_name(own) for own in (*used, *(column for column, _ in where))]
    table = read_table(path, [*COLUMNS, *further], MOST_MANIFEST_ROWS)
    study = study_of(table, path, path.parent, labelling=Labelling(optional=True))
    study.refuse()
    renamed = {own: own.renamed(rename, missing_ok=True) for own in study.recordings}
    if use_bad_channels:
        renamed = {old: without_bad_marks(new) for old, new in renamed.items()}
    rows = [replace(row, recording=renamed[row.recording]) for row in study.rows]
    roster = Roster(replace(study, rows=rows), table.columns, {}, table.lines[0].decimal)
    for name, value in where:
        column = roster.column(name, "--where")
        held = dict.fromkeys(cell(row, own.label, column) for row in rows for own in row.events)
        if value not in held:
            raise InputError(
                f"No row of {path} has the {column} {value!r}. "
                f"They have: {listed(filter(None, held), 12)}."
            )
        roster.where.setdefault(column, set()).add(value)
    if not roster.chosen():
        raise InputError(f"No row of {path} meets all of --where at once. Ask for less.")
    return roster
