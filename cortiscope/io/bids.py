"""What a BIDS dataset says of a recording in the tables beside and above it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import starmap
from pathlib import Path

from cortiscope.io.channel_types import channel_type
from cortiscope.io.channels import BRAIN_TYPES, MICROVOLT, microvolts_in
from cortiscope.io.events import read_events, states
from cortiscope.io.formats.choice import TABLE_ENDINGS, reader_for
from cortiscope.io.formats.signal_table import holds_signals
from cortiscope.io.labels import is_break
from cortiscope.io.paths import comparable_name
from cortiscope.io.recording import Channel, Recording
from cortiscope.io.tables import read_table
from cortiscope.io.text import read_lines
from cortiscope.io.wording import joined
from features.errors import InputError, warn

_RECORDING = re.compile(r"sub-[^_]+(_[^_]+-[^_]+)*_(eeg|ieeg|meg)\.[\w.]+")
_SIDECAR = re.compile(
    r"([^_]+-[^_]+_)*(?P<ending>(events|channels|electrodes|scans|sessions|participants)\.(tsv|json)"
    r"|(eeg|ieeg|meg|coordsystem|dataset_description)\.json)"
)
_ONSET_ZONE = re.compile(r"(is_|in_)?(soz|(seizure[ _-]?)?onset[ _-]?zone|seizure[ _]onset)", re.I)
_YES = ("1", "1.0", "true", "yes", "y", "x")


def is_bids(path: Path) -> bool:
    return _RECORDING.fullmatch(path.name) is not None


def entities(path: Path) -> dict[str, str]:
    """Return the entities in a BIDS file name, as in `{"sub": "01", "task": "rest"}`."""
    return dict(part.split("-", 1) for part in path.name.split("_")[:-1] if "-" in part)


def sidecar(path: Path, ending: str) -> Path | None:
    """Return the nearest table whose entities are all the recording's, as BIDS inherits them."""
    wanted = entities(path).items()
    for folder in path.absolute().parents[:4]:
        tables = [*folder.glob(f"*_{ending}"), *folder.glob(ending)]
        fitting = [table for table in tables if entities(table).items() <= wanted]
        if fitting := list(filter(_is_bids_table, fitting)):
            return max(fitting, key=lambda table: len(entities(table)))
        if not _is_bids_folder(folder):
            break
    return None


def described_by(path: Path) -> Path | None:
    """Return a recording that has this file for a sidecar, or would have once it is written."""
    for place in (path.absolute(), path.resolve()):
        name = Path(comparable_name(place.name))
        if not (match := _SIDECAR.fullmatch(name.name)):
            continue
        # Only electrodes and their coordinates have a space.
        wanted = {key: value for key, value in entities(name).items() if key != "space"}
        for recording in _recordings_below(place.parent):
            if not wanted.items() <= entities(Path(comparable_name(recording.name))).items():
                continue
            # A plain events.tsv is a common name, and any other table of events comes before it.
            nearest = None if wanted else sidecar(recording, match["ending"])
            if not (nearest and entities(nearest)):
                return recording
    return None


def with_sidecars(recording: Recording, path: Path, encoding: str | None) -> Recording:
    """Apply `channels.tsv` and `events.tsv`: types, units, bad channels, `BAD_` events and joins.

    A recording with no other annotations takes the other events too.
    """
    if table := _filled_sidecar(path, "channels.tsv", encoding):
        lines = read_table(table, ("name", "type", "units", "status"), encoding=encoding).lines
        described = {line.cells.get("name", ""): line.cells for line in lines}
        if unknown := [name for name in described if name not in recording.channel_names]:
            bad = [name for name in unknown if described[name].get("status", "").lower() == "bad"]
            if bad and (
                unlisted := [name for name in recording.channel_names if name not in described]
            ):
                raise InputError(
                    f"{table} marks {joined(bad, most=4)} as bad, which the recording does not "
                    f"have. It has {joined(unlisted, most=4)}, which the table lacks. Spell the "
                    "names alike."
                )
            warn(
                f"{table} lists {joined(unknown, most=4)}, which {path.name} does not have, so "
                "their types and status are not used. Spell the names alike."
            )
        channels = (
            _with_description(channel, described.get(channel.name, {}))
            for channel in recording.channels
        )
        recording = replace(recording, channels=tuple(channels))
    if table := _filled_sidecar(path, "events.tsv", encoding):
        written = read_events(table, lenient=True, encoding=encoding)
        events = [event for event in written if event.label]
        marks = [event for event in events if event.marks_bad_signal or is_break(event.label)]
        taken = marks if states(recording.annotations) else events
        recording = replace(recording, annotations=sorted({*recording.annotations, *taken}))
    return recording


def onset_zone_of(path: Path, encoding: str | None) -> list[str]:
    """Return the channels that `channels.tsv` puts in the seizure onset zone.

    BIDS has no column for it. Datasets add one such as `soz`, or say so in a description.
    """
    if not (table := is_bids(path) and _filled_sidecar(path, "channels.tsv", encoding)):
        return []

    def marks_zone(column: str, cell: str) -> bool:
        if column.endswith("description"):
            return any(_ONSET_ZONE.fullmatch(part.strip()) for part in re.split("[,;/|]", cell))
        return bool(_ONSET_ZONE.fullmatch(column)) and cell.lower() in _YES

    lines = read_table(table, ("name", "type", "units", "status"), encoding=encoding).lines
    marked = (line.cells for line in lines if any(starmap(marks_zone, line.cells.items())))
    return [cells["name"] for cells in marked if "name" in cells]


def _filled_sidecar(path: Path, ending: str, encoding: str | None) -> Path | None:
    """Return a sidecar, unless it is empty, as converters leave one with nothing to say."""
    table = sidecar(path, ending)
    if table and table.is_file() and not any(line.strip() for line in read_lines(table, encoding)):
        return None
    return table


def _is_bids_folder(folder: Path) -> bool:
    return folder.name.startswith(("sub-", "ses-")) or folder.name in ("eeg", "ieeg", "meg")


def _recordings_below(folder: Path, depth: int = 3) -> Iterator[Path]:
    for path in sorted(folder.glob("*")):
        if is_bids(path) and reader_for(path):
            if not path.name.endswith(TABLE_ENDINGS) or holds_signals(path):
                yield path
        elif depth and _is_bids_folder(path):
            yield from _recordings_below(path, depth - 1)


def _is_bids_table(table: Path) -> bool:
    return all("-" in part for part in table.name.split("_")[:-1]) and table.name[0] != "."


def _with_description(channel: Channel, cells: dict[str, str]) -> Channel:
    channel = replace(channel, bad=channel.bad or cells.get("status", "").lower() == "bad")
    kind, unit = channel_type(cells.get("type", "")), cells.get("units", "")
    # Converters call every channel EEG that they know nothing of, so a name such as ECG wins.
    typed_by_name = kind == "eeg" and channel.type not in (*BRAIN_TYPES, "unknown")
    if kind and not typed_by_name and (channel.unit == MICROVOLT or kind not in BRAIN_TYPES):
        channel = replace(channel, type=kind)
    if channel.unit == MICROVOLT and not channel.stated_unit and (factor := microvolts_in(unit)):
        channel = replace(channel, stated_unit=unit, gain=channel.gain * factor)
    return channel
