"""`cortiscope inspect`, for a recording or a predictor. `inspect_study` shows a study.

Format: Output of inspect
-------------------------
For a recording, `cortiscope inspect --json` prints `sfreq`, `duration`, `gaps`, `channels` and
`events`. Each channel has its `name`, `type`, `unit`, `sfreq`, `bad`, and the `sd` of its whole
unfiltered signal. Each event has its `onset`, `duration` and `label`, as training would take them
from `--events`, or else from the recording itself.

For a study, it prints `study`, `rows`, `recordings`, `sessions`, `hours`, `subjects`, `classes`,
`states` and `targets`; the shares that are `usable` and `repaired`, and the `repaired_electrodes`;
`sfreqs`, `channels` and `other_channels`; the manifest's further `columns`, and its
`number_columns`; and `faults` and `warnings`. The exit status is 2 if there is a fault.
A BIDS dataset whose events are all shorter than a window is shown as one with no labels.
"""

import math
from argparse import Namespace
from collections import defaultdict
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from cortiscope.cli.options import open_recording, refuse_options, split_commas
from cortiscope.io.amplitude import standard_deviations
from cortiscope.io.event_files.choice import read_event_file
from cortiscope.io.event_files.shared import EventRequest
from cortiscope.io.labels import sleep_stage
from cortiscope.io.outputs import json_bytes
from cortiscope.io.paths import user_path
from cortiscope.io.recording import Event, Recording
from cortiscope.io.text import is_number
from cortiscope.io.wording import aligned, counted, listed, time_of_day
from cortiscope.predictor.lookup import predictor_path
from cortiscope.studies.labelling import Labelling, crop_events
from cortiscope.studies.recognising import manifest_columns
from features.errors import InputError, silenced_warnings

_MAX_LABELS_SHOWN = 24
_MAX_EVENT_BYTES = 2**23


def run(arguments: Namespace) -> int:
    path = predictor_path(arguments.recording)
    columns = manifest_columns(path, arguments.encoding)
    is_study = columns or any(path.glob("sub-*/"))
    of_events = arguments.events or arguments.column or arguments.offset is not None
    if of_events and (is_study or path.suffix.lower() == ".zip"):
        raise InputError(
            f"{path} is not a recording, so it takes no --events, --offset or --column. A study "
            "takes settings such as data.offset=2."
        )
    if is_study:
        from cortiscope.cli.inspect_study import show_study

        return show_study(path, columns, arguments)
    if arguments.settings:
        raise InputError(
            f"{path} is not a study, so it takes nothing more, such as {arguments.settings[0]}. "
            "Inspect one file at a time."
        )
    if path.suffix.lower() == ".zip":
        of_signals = ("channels", "rename", "sfreq", "unit", "series", "encoding", "stage_seconds")
        refuse_options(arguments, of_signals, f"{path} is a predictor")
        _show_predictor(path, arguments.json)
    else:
        if arguments.events in (None, "annotations"):
            refuse_options(arguments, ["column"], "--events names no file")
        _show_recording(arguments)
    return 0


def _show_recording(arguments: Namespace) -> None:
    try:
        recording = open_recording(arguments.recording, arguments)
    except InputError as error:
        _refuse_events_file(arguments, error)
        raise
    events = _training_events(recording, arguments)
    if wanted := split_commas(arguments.channels):
        recording = recording.derived(wanted)
    summary = _summary(recording) | {"events": [event._asdict() for event in events]}
    if arguments.json:
        print(json_bytes(summary).decode(), end="")
        return
    size = counted(len(recording.channels), "channel")
    clock = recording.clock
    start_time = f" from {time_of_day(math.floor(clock))}" if clock else ""
    print(f"{recording.name}: {size}, {recording.sfreq:g} Hz, {recording.duration:g} s{start_time}")
    if recording.gaps:
        gaps = (f"{length:g} s at {onset:g} s" for onset, length in recording.gaps)
        print("Gaps:", listed(gaps, 8))
    if marks := [event for event in recording.annotations if event.marks_bad_signal]:
        print(
            "Marked bad:", listed((f"{mark.duration:g} s at {mark.onset:g} s" for mark in marks), 8)
        )
    rows = [["Channel", "Type", f"{'SD':>9}", "Unit", ""]]
    for channel in summary["channels"]:
        dead = not channel["sd"] or np.isnan(channel["sd"])
        note = "marked bad" if channel["bad"] else "dead" if dead else ""
        if channel["sfreq"] != recording.sfreq:
            note = f"{channel['sfreq']:g} Hz {note}"
        sd = f"{channel['sd']:9.4g}"
        rows.append([channel["name"], channel["type"], sd, channel["unit"], note])
    print(aligned(rows))
    if events or arguments.events:
        print(f"\n{_event_table(events)}")


def _refuse_events_file(arguments: Namespace, error: InputError) -> None:
    """If the file that is no recording holds events, say so, and how to see them."""
    path = user_path(arguments.recording)
    if not path.is_file() or path.stat().st_size > _MAX_EVENT_BYTES:
        return
    try:
        with silenced_warnings():
            file = read_event_file(EventRequest(path, encoding=arguments.encoding))
    except InputError:
        return
    labels = {event.label for event in file.events} - {""}
    typed = f'"{path}"' if " " in str(path) else path
    command = f"`cortiscope inspect RECORDING --events {typed}`"
    if labels and all(map(is_number, labels)) and not file.has_columns:
        raise InputError(f"{error} If it is a hypnogram, run {command}.") from error
    if labels:
        kind = "a hypnogram" if any(map(sleep_stage, labels)) else "a file of events"
        raise InputError(
            f"{path} seems to be {kind}, and not a recording. To see it beside the recording that "
            f"it belongs to, run {command}."
        ) from error


def _training_events(recording: Recording, arguments: Namespace) -> list[Event]:
    """Return what training takes from `--events`, or else from the recording itself."""
    epoch = Labelling.stage_seconds if arguments.stage_seconds is None else arguments.stage_seconds
    if not (0 < epoch < math.inf and math.isfinite(arguments.offset or 0.0)):
        raise InputError("--stage-seconds must be above 0, and --offset a number.")
    labelling = Labelling(
        offset=arguments.offset,
        stage_seconds=epoch,
        encoding=arguments.encoding,
        column=arguments.column,
    )
    path = user_path(arguments.events) if arguments.events not in (None, "annotations") else None
    classes = labelling.classes(labelling.read(path, recording, None), recording)
    events = crop_events(classes, path or "annotations", recording, 0.0, recording.duration)
    labelling.warn_of_left_out()
    if path and classes and not events:
        raise InputError(
            f"{path} gives no event within the {recording.duration:g} s of {recording.name}. Check "
            "that they belong together, or give --offset."
        )
    return [Event(round(onset, 6), round(length, 6), label) for onset, length, label in events]


def _event_table(events: list[Event]) -> str:
    by_label: dict[str, list[Event]] = defaultdict(list)
    for event in events:
        by_label[event.label].append(event)
    rows = [["Label", "Events", "Seconds", "Onsets (s)"]]
    for label, alike in islice(by_label.items(), _MAX_LABELS_SHOWN):
        seconds = f"{sum(event.duration for event in alike):g}"
        onsets = listed((f"{event.onset:.7g}" for event in alike), 4)
        rows.append([label[:40], str(len(alike)), seconds, onsets])
    hidden = len(by_label) - _MAX_LABELS_SHOWN
    more = f"\nand {counted(hidden, 'other label')}, which --json lists" if hidden > 0 else ""
    return aligned(rows) + more if events else "No events."


def _show_predictor(file: Path, as_json: bool) -> None:
    from cortiscope.predictor.archive import load
    from cortiscope.predictor.summary import warn_of_card
    from cortiscope.reports.parts.card_section import card_facts, card_rows

    warn_of_card(predictor := load(file, try_out=False))
    if as_json:
        print(json_bytes(card_facts(predictor)).decode(), end="")
    else:
        print(aligned(card_rows(predictor)))


def _summary(recording: Recording) -> dict[str, Any]:
    channels = [
        {
            "name": channel.name,
            "type": channel.type,
            "unit": channel.unit,
            "sd": float(sd),
            "bad": channel.bad,
            "sfreq": rate,
        }
        for channel, sd, rate in zip(
            recording.channels, standard_deviations(recording), recording.rates(), strict=True
        )
    ]
    return {
        "sfreq": recording.sfreq,
        "duration": recording.duration,
        "gaps": [{"onset": onset, "duration": length} for onset, length in recording.gaps],
        "channels": channels,
    }
