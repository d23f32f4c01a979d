"""`cortiscope inspect`, for a manifest or a BIDS dataset."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from cortiscope.cli.options import parse_rename, split_commas
from cortiscope.io.outputs import json_bytes
from cortiscope.io.wording import aligned, counted, listed, number, percent, printable
from cortiscope.studies.data import BidsData, Data, ManifestData
from cortiscope.studies.overview import overview
from cortiscope.studies.study import Study
from decoders.chain import Model
from decoders.presets import BandPowerModel
from features.errors import InputError, InputWarning, Note, by_gravity, warn

_MAX_ROWS_SHOWN = 100
_OF_ONE_RECORDING = ("sfreq", "unit", "series", "events", "offset", "column", "stage_seconds")


def show_study(path: Path, columns: list[str], arguments: Namespace) -> int:
    """Return 2 if the study has faults. `columns` are a manifest's; a BIDS dataset has none."""
    if given := [name for name in _OF_ONE_RECORDING if getattr(arguments, name) is not None]:
        raise InputError(
            f"--{given[0].replace('_', '-')} is for one recording. For a study, use the manifest's "
            "columns, or the settings of `train`, such as data.window=2."
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        study, data, model, group = _read(path, columns, arguments)
        brief = _too_brief(study, data) if path.is_dir() and not arguments.settings else ""
        if brief:
            study = replace(study, rows=[row.unlabelled() for row in study.rows])
            if arguments.json:
                warn(f"It has no labels to train on. {brief}")
        facts = overview(study, data, model, group)
    notes = (Note.of(note.message) for note in caught if note.category is InputWarning)
    facts["warnings"] = by_gravity(dict.fromkeys(notes))
    print(json_bytes(facts).decode().rstrip() if arguments.json else _text(facts, study, brief))
    return 2 if facts["faults"] else 0


def _read(
    path: Path, columns: list[str], arguments: Namespace
) -> tuple[Study, Data, Model, str | None]:
    data: ManifestData = (BidsData if path.is_dir() else ManifestData)(path=str(path))
    model: Model = BandPowerModel()
    group: str | None = "auto"
    if arguments.settings:  # Only they need Hydra.
        from cortiscope.experiments.launch import settings_for
        from cortiscope.training.building import build

        config = settings_for(path, arguments.settings)
        data, model, group = build(config.data), build(config.model), config.split.group
    data.channels = split_commas(arguments.channels) or data.channels
    data.rename = parse_rename(arguments) or data.rename
    data.encoding = arguments.encoding or data.encoding
    labelled = bool({"label", "events"} & set(columns))
    if isinstance(data, BidsData):
        labelled = data.label is not None or any(path.glob("**/*events.tsv"))
    elif "target" in columns and not (labelled or data.has_target):
        data.continuous = True
    return data.study() if labelled or data.has_target else data.any_study(), data, model, group


def _too_brief(study: Study, data: Data) -> str:
    """Say so if no event fills a window, as with marks of ripples. Otherwise return nothing."""
    seconds = [event.duration for row in study.rows for event in row.events if event.label]
    # An event with no duration marks where one window begins.
    if not seconds or not all(0 < length < data.window for length in seconds):
        return ""
    return (
        f"Its longest event lasts {number(max(seconds), 's')}, and a window {data.window:g} s. If "
        "the events are cues, give data.trial_seconds."
    )


def _text(facts: dict[str, Any], study: Study, brief: str) -> str:
    sizes = [counted(len(facts["subjects"]), "subject"), counted(facts["recordings"], "recording")]
    sizes.append(_duration(facts["hours"]))
    if facts["usable"] is not None:
        sizes.append(f"{percent(facts['usable'])} usable")
    if facts["repaired"]:
        sizes[-1] += f" ({percent(facts['repaired'])} repaired)"
    others = (
        name if count == facts["recordings"] else f"{name} (in {count})"
        for name, count in facts["other_channels"].items()
    )
    details = {
        "Rates": listed(f"{rate:g} Hz" for rate in facts["sfreqs"]),
        counted(len(facts["channels"]), "input"): listed(facts["channels"], 64),
        "Other channels": listed(others),
        "Targets": listed(_target(name, target) for name, target in facts["targets"].items()),
        "Further columns": listed(facts["columns"]),
    }
    if facts["rows"] and not (facts["classes"] or facts["targets"]):
        ways = [f"data.target={name}" for name in facts["number_columns"][:3]]
        advice = f"None. Add some, or use {' or '.join([*ways, 'experiment=discover'])}"
        details["Labels"] = f"None to train on. {brief}" if brief else advice
        details["Recordings"] = listed(dict.fromkeys(row.path for row in study.rows), 4)
    opening = printable(f"{facts['study']}: {listed(sizes)}")
    classes, states = (
        [
            [name, f"{of['subjects']:,}", f"{of['events']:,}", _duration(of["hours"])]
            for name, of in facts[key].items()
        ]
        for key in ("classes", "states")
    )
    subjects = [
        [
            name,
            f"{of['recordings']:,}",
            _duration(of["hours"]),
            percent(of["usable"])
            + (f" ({percent(of['repaired'])} repaired)" if of["repaired"] else ""),
            listed(
                (label if isinstance(label, str) else f"{label:g}" for label in of["labels"]), 6
            ),
        ]
        for name, of in facts["subjects"].items()
    ]
    blocks = [
        f"{opening}\n{aligned([name, text] for name, text in details.items() if text)}".rstrip(),
        _table(["Class", "Subjects", "Events", "Duration"], classes),
        _table(["State", "Subjects", "Bouts", "Duration"], states),
        _table(["Subject", "Recordings", "Duration", "Usable", "Labels"], subjects),
        _items(facts["warnings"], "warning"),
        _items(facts["faults"], "fault") or "No faults.",
    ]
    return "\n\n".join(filter(None, blocks))


def _duration(hours: float) -> str:
    if hours >= 1:
        return number(hours, "h")
    return number(60 * hours, "min") if 60 * hours >= 2 else number(3600 * hours, "s")


def _target(name: str, target: dict[str, Any]) -> str:
    if "median" not in target:
        return f"{name} ({target['unit']})" if target["unit"] else name
    extent = f"{target['min']:g} to {target['max']:g} {target['unit']}".rstrip()
    return f"{name}: {extent}, median {target['median']:g}"


def _table(header: list[str], rows: list[list[str]]) -> str:
    hidden = len(rows) - _MAX_ROWS_SHOWN
    more = f"\nand {hidden:,} more, which --json lists" if hidden > 0 else ""
    return aligned([header, *rows[:_MAX_ROWS_SHOWN]]) + more if rows else ""


def _items(items: list[str], noun: str) -> str:
    lines = [f"{counted(len(items), noun)}:", *(f"- {printable(item)}" for item in items)]
    return "\n".join(lines) if items else ""
