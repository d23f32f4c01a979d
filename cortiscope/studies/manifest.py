"""Reading a manifest: a row for each recording or stretch of one, with its label or events.

Format: Manifest
----------------
A manifest is a [table](#tables-as-people-save-them) with a row for each recording, or each stretch
of one. Its recordings may differ in format, rate and unit. Columns other than these, such as
`litter` and `age`, name [relatives](methods.md#relatives) and are tested as confounds.

- `path`: Required. Absolute, or relative to the manifest. If a Windows path does not exist here,
  its last parts are sought beside the manifest, as long as no other row's path ends alike.
- `subject`: Required.
- `label`: The class of the whole row.
- `events`: An [events file or hypnogram](formats.md#events-files), or `annotations` for the
  recording's own. They are the classes, or beside a `label` the
  [states](methods.md#states-within-rows).
- `state`: The state of the whole row, such as `REM`, for rows that are cut by hand.
- `target`: In place of `label`, the channel that holds a continuous variable, or several, as in
  `thumb|index`.
- `audio`: For [words](../methods/speech.md), a file of sound, such as WAV or FLAC, that starts with
  the recording.
- `session`: Folds hold out whole sessions if there is one subject, or [a model for
  each](methods.md#a-model-for-each-person).
- `start`, `stop`: Seconds; a negative `stop` counts from the end. Nothing outside them enters a
  window.
- `sfreq`, `unit`, `series`: As the [options](commands.md#inspect) of those names. A study in which
  some files are [a unit away](formats.md#units) from the others is refused.
- `acq_time`: When the recording began, as in `2025-05-27T09:30:00`, for the search for confounds.
- `events_offset`: Seconds added to this row's events, in place of `data.offset`.

Windows lie wholly within an event. An event that lasts one sample or less gives one window, which
begins at it.

A target channel is never an input. Its value for a window is its last sample in it, unfiltered and
at its own rate; where that is missing, the window is left out. A slow sensor may be stored with NaN
or empty cells between its samples: each then holds for under twice their usual spacing. Rows'
targets are matched by name, or else by order with a warning, and must agree in their units.

Faults are listed together before training. They include a column that may be a misspelt `start`,
`stop`, `unit`, `series` or `events_offset`, and a `stop` of over ten times the recording's length.
"""

import difflib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from cortiscope.io.labels import matching_label, usual_spellings
from cortiscope.io.tables import Table
from cortiscope.io.wording import joined, listed
from cortiscope.studies.labelling import Labelling
from cortiscope.studies.locating import Locator
from cortiscope.studies.manifest_rows import RowReader
from cortiscope.studies.study import COLUMNS, STATE, Row, Study
from cortiscope.studies.subjects import resolve_similar_names, similar_spellings
from decoders.episodes import names_background
from features.errors import warn

_MAX_FAULTY_ROWS = 200
_SYNONYMS = {
    "end": "stop",
    "begin": "start",
    "fs": "sfreq",
    "ses": "session",
    "offset": "events_offset",
}


def study_from_table(
    table: Table,
    path: Path,
    labelling: Labelling,
    continuous: bool = False,
    with_audio: bool = False,
    similar_names: str | None = None,
) -> Study:
    """Take each row's `target` if `continuous`, and otherwise its `label` or `events`.

    In a row that has both, the events are states, such as sleep stages.

    `path` is the manifest, or the root of a BIDS dataset. Audio is opened only `with_audio`.
    """
    absent = _absent_columns(table.columns, continuous)
    if labelling.optional:
        absent.pop("label", None)
    faults = [*absent.values(), *misspelt_columns(table.columns, path)]
    if not table.lines:
        faults.append("There are no rows. Add one for each recording.")

    locate = Locator.of(path, table.lines, ("path", "events", "audio"))
    has_bouts = any({"label", "events"} <= line.cells.keys() for line in table.lines)
    labelling.keeps_labels = _maps_states_only(table, labelling, has_bouts)
    reader = RowReader(
        locate, labelling, continuous, list(absent), has_bouts and not continuous, with_audio
    )
    rows, faulty_rows, unread_labels = _read_rows(table, reader, faults)
    labelling.warn_of_left_out()
    if not faulty_rows:
        faults += labelling.mapping_faults()
    if not (rows or faults):
        faults.append(
            "data.mapping leaves no label. Map the labels as they are written."
            if labelling.mapping
            else "No row has a label. Fill them in."
        )
    rows = _with_usual_states(rows)
    if labelling.keeps_unlisted or labelling.keeps_labels:
        spellings = usual_spellings(event.label for row in rows for event in row.events)
        rows = [row.relabelled(spellings) for row in rows]
    if not labelling.unmarked:
        _warn_of_unmarked_background(rows)
    study = Study(str(path), rows, [*faults, *_respellings(rows)], False, unread_labels)
    return resolve_similar_names(study, similar_names)


def _maps_states_only(table: Table, labelling: Labelling, has_bouts: bool) -> bool:
    """Tell whether the study has states, and `data.mapping` lists none of its labels."""
    events_are_states = has_bouts or labelling.events_are_states
    has_states = events_are_states or (STATE in table.columns and "events" not in table.columns)
    if not (labelling.mapping and has_states):
        return False
    written = {line.cells.get("label", "") for line in table.lines} - {""}
    return not any(matching_label(label, labelling.mapping) for label in written)


def _read_rows(
    table: Table, reader: RowReader, faults: list[str]
) -> tuple[list[Row], int, frozenset[str]]:
    """Return the sound rows, the number of faulty ones, and their classes. Add to `faults`."""
    rows, unread = [], []
    faulty_rows = 0
    for line in table.lines:
        line_faults = [line.fault] if line.fault else []
        if not line.fault and (row := reader.row(line, line_faults)):
            rows.append(row)
        elif line_faults or reader.absent:
            unread.append(line)
        faults += [f"{line.place}: {fault}" for fault in line_faults]
        faulty_rows += bool(line_faults)
        if faulty_rows > _MAX_FAULTY_ROWS:
            faults.insert(
                0,
                f"Reading stopped at {line.place}, past the limit of {_MAX_FAULTY_ROWS} rows with "
                "faults. Correct these, and try again.",
            )
            unread = table.lines
            break
    classes = (reader.labelling.class_for(line.cells.get("label", "")) for line in unread)
    return rows, faulty_rows, frozenset(name or "" for name in classes)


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


def misspelt_columns(columns: list[str], path: Path) -> Iterator[str]:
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


def _warn_of_unmarked_background(rows: list[Row]) -> None:
    """SzCORE's files mark the background only in recordings that have no seizure."""
    backgrounds = {e.label for row in rows for e in row.events if names_background(e.label)}
    partial = [
        row.path
        for row in (rows if backgrounds else ())
        if not any(event.label in backgrounds for event in row.events)
        and 2 * sum(event.duration for event in row.events) < row.stop - row.start
    ]
    if partial:
        background = min(backgrounds)
        warn(
            f"Most of {joined(partial, most=4)} has no label, and is neither learnt nor scored, "
            f"while other recordings mark {background!r}. If that time is background too, pass "
            f"data.unmarked={background}.",
            gravity="grave",
        )


def _with_usual_states(rows: list[Row]) -> list[Row]:
    """Give each state one spelling throughout the study."""
    names = (row.state_of(event) for row in rows for event in row.events)
    if not (usual := usual_spellings(filter(None, names))):
        return rows
    return [
        replace(
            row,
            states={time: usual.get(state, "") for time, state in row.states.items()},
            columns={
                name: usual.get(cell, "") if name == STATE else cell
                for name, cell in row.columns.items()
            },
        )
        for row in rows
    ]


def _respellings(rows: list[Row]) -> Iterator[str]:
    """Find `Day1` beside `day1`, which would put one session on both sides of a split."""
    sessions = similar_spellings(row.session for row in rows)
    words = (event.label for row in rows for event in row.events if len(event.label) > 1)
    labels = similar_spellings(words, str.casefold)
    for kind, similar in (("sessions", sessions), ("labels", labels)):
        for names in similar:
            yield (
                f"The {kind} {joined(map(repr, sorted(names)))} differ only in letter case, "
                "separators or leading zeros. Spell them alike if they are the same, or further "
                "apart if not."
            )
