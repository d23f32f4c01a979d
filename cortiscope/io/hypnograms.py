"""Hypnograms from files and annotations, and whether the classes of a model are sleep stages.

Format: Hypnograms
------------------
A hypnogram is any file of events that holds sleep stages, or a recording's own annotations. Each
stage has several spellings:

- `W`: `Wake`, `awake`, `Sleep stage W`, `S0`.
- `N1`, `N2`: `S1`, `NREM1`, `Stage 1`, and `1` beside a `W` or `R` if no light sleep is named.
- `N3`: `S3`, `S4`, `S3+S4`, `SWS`, `deep`.
- `REM`: `R`, `paradoxical`.
- `light`, `NREM`, `sleep`: Coarser stages: N1 with N2, N1 to N3, and all sleep.
- **Unscored**: `?`, `n/a`, `Movement`, `MT`, `artefact`, and time that has no stage or two.

Classes such as `N0, N1, N2`, `0, 1, 2` or `awake, light, deep` are not taken for sleep: rename them
with `data.mapping` if they are. A file of numbers that you give as a hypnogram is read with 0 as
wake, 1 to 3 as N1 to N3, and 5 as REM, or 4 if there is no 5. A warning says so, and numbers that
follow each other as those stages do not are refused.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from cortiscope.io.event_files.columns import EventTable, find_table
from cortiscope.io.event_files.shared import EventRequest
from cortiscope.io.events import annotated_events, read_events
from cortiscope.io.labels import is_unscored, plain_number, sleep_stage, stage_text
from cortiscope.io.lights import marked_lights
from cortiscope.io.paths import user_path
from cortiscope.io.recording import Event, Recording
from cortiscope.io.wording import joined, listed
from features.errors import InputError, warn
from features.sleep.hypnogram import REM, STAGES, UNSCORED, WAKE, Hypnogram

ANNOTATIONS = "annotations"
"""What a user writes in place of a file, for the recording's own annotations."""

_RENAMED = {"R": REM, "N4": "N3"}
_JOINED_STAGES = {
    r"light|[ns]?1[+/&]?[ns]?2": "light",
    r"[ns]?3[+/&]?[ns]?4": "N3",
}
_NUMBERED = {"0": WAKE, "1": "N1", "2": "N2", "3": "N3", "4": "N3", "5": REM}
_WORDS_OF_SLEEP = re.compile(r"sleep|schlaf|rem|sws|slow.?wave|paradox", re.I)


def class_stages(classes: Collection[str]) -> dict[str, str] | None:
    """Return the stage of each class, or None unless the classes are sleep stages.

    A class such as `Movement` gets no stage, as an empty string. An n-back task's `N0, N1, N2`,
    a disease's `Stage 1, Stage 2` and anaesthesia's `awake, light, deep` are no sleep stages.
    """
    stages = _named_stages(classes)
    if any(label not in stages and not is_unscored(label) for label in classes):
        return None
    if len(set(stages.values())) < 2 or not _tell_of_sleep(stages):
        return None
    return {label: stages.get(label, UNSCORED) for label in classes}


def in_stage_order(classes: Sequence[str]) -> list[str]:
    """Order classes that are sleep stages as W, N1, N2, N3, REM. Leave any others as they are."""
    stages = class_stages(classes) or {}
    return sorted(classes, key=lambda name: [*STAGES, UNSCORED].index(stages.get(name, UNSCORED)))


def hypnogram_for(
    source: Path | str,
    recording: Recording | None,
    stage_seconds: float | None = None,
    encoding: str | None = None,
    offset: float | None = None,
    column: str | None = None,
) -> Hypnogram:
    """Read a file of stages, a sleep predictor's table, or the recording's own `annotations`.

    The hypnogram spans the recording, if there is one.
    """
    if stage_seconds is not None and not 0 < stage_seconds < math.inf:
        raise InputError(f"--stage-seconds must be above 0, and is {stage_seconds:g}.")
    if not math.isfinite(offset or 0.0):
        raise InputError(f"--offset must be a number, and is {offset}.")
    epoch = stage_seconds or EventRequest._field_defaults["epoch"]
    options: dict[str, Any] = {"encoding": encoding, "offset": offset, "epoch": epoch}
    if recording and str(source) == ANNOTATIONS:
        events = annotated_events(recording, epoch)
        events = [event._replace(onset=event.onset + (offset or 0.0)) for event in events]
        hypnogram = hypnogram_of(events, source := recording.name)
    elif not column and (table := _predictions(path := user_path(source), encoding)):
        hypnogram = _predicted(path, table, recording, options)
    else:
        events = read_events(user_path(source), recording, column=column, **options)
        hypnogram = hypnogram_of(events, source)
    if recording:
        hypnogram = replace(hypnogram.between(0.0, recording.duration), lights=hypnogram.lights)
        if not hypnogram.present:
            raise InputError(
                f"{source}: no stage lies in the {recording.duration:g} s of {recording.name}. "
                "Give this recording's hypnogram, or its offset."
            )
    return hypnogram


def annotated_hypnogram(recording: Recording) -> Hypnogram | None:
    """Return the hypnogram among a recording's own annotations, or None if they hold none."""
    if not _tell_of_sleep(_named_stages({event.label for event in recording.annotations})):
        return None
    events = annotated_events(recording)
    stages = _named_stages({event.label for event in events if event.duration})
    hypnogram = _staged(events, stages).between(0.0, recording.duration)
    return hypnogram if hypnogram.present else None


def hypnogram_of(events: Sequence[Event], origin: object) -> Hypnogram:
    """Take events that the user calls a hypnogram. Arousals and remarks are passed over."""
    if not (stages := label_stages(events, origin)):
        found = listed(map(repr, sorted({event.label for event in events} - {""})), 6)
        raise InputError(
            f"{origin} holds no sleep stages with a duration, but {found or 'no events'}. Give a "
            "hypnogram with stages such as W, N1, N2, N3 and REM."
        )
    hypnogram = _staged(events, stages)
    others = [event for event in events if event.label not in stages]
    middles = [event.onset + event.duration / 2 for event in others]
    unknown = {
        event.label
        for event, stage in zip(others, hypnogram.at(middles), strict=True)
        if event.duration and not (stage or event.marks_bad_signal or is_unscored(event.label))
    }
    if unknown:
        warn(
            f"{origin}: the time of {joined(map(repr, sorted(unknown)), most=6)} counts as "
            "unscored, since cortiscope knows no such sleep stage."
        )
    return replace(hypnogram, lights=marked_lights(events))


def label_stages(events: Sequence[Event], origin: object) -> dict[str, str]:
    """Return the stage of each label of a hypnogram that names or numbers one."""
    labels = {event.label for event in events if event.duration}
    return _named_stages(labels) or _numbered_stages(events, origin)


def _predictions(path: Path, encoding: str | None) -> EventTable | None:
    """Return the file's table if `predict` wrote it."""
    try:
        table = find_table(EventRequest(path, encoding=encoding))
    except InputError:  # The reader of events says what is wrong with it.
        return None
    if table is None or "quality" not in table.columns:
        return None
    return table if any(column.startswith("p_") for column in table.columns) else None


def _predicted(
    path: Path, table: EventTable, recording: Recording | None, options: dict[str, Any]
) -> Hypnogram:
    """Windows may overlap. An unfamiliar one has no stage, even if the table holds a guess."""
    from features.quality import is_usable  # It imports numba, which the viewer must not wait for.

    if len({line.cells.get("predictor") for line in table.lines}) > 1:
        raise InputError(f"{path} holds the stages of several predictors. Predict with one.")
    classes = [column[2:].replace("_", " ") for column in table.columns if column.startswith("p_")]
    if class_stages(classes) is None:
        raise InputError(
            f"{path} predicts no sleep stages, but {joined(classes, most=6)}. "
            "Give a hypnogram, or the table of a sleep predictor."
        )
    windows = read_events(path, recording, column="quality", **options)
    column = "prediction" if "prediction" in table.columns else "stage"  # as the reader renames it
    predicted = read_events(path, recording, column=column, **options)
    stages = _named_stages({*classes, *(event.label for event in predicted)})
    stage_at = {event.onset: stages.get(event.label) for event in predicted}
    names = [stage_at.get(window.onset) or UNSCORED for window in windows]
    hypnogram = Hypnogram.from_windows(
        [window.onset for window in windows],
        [window.duration for window in windows],
        np.where(is_usable([window.label for window in windows]), names, UNSCORED),
    )
    if recording and hypnogram.edges[-1] > recording.duration + 1:
        raise InputError(
            f"{path} reaches to {hypnogram.edges[-1]:g} s, but {recording.name} lasts "
            f"{recording.duration:g} s. Give the predictions for this recording."
        )
    return hypnogram


def _staged(events: Sequence[Event], stages: dict[str, str]) -> Hypnogram:
    return Hypnogram.from_events(
        (onset, duration, stages.get(label, UNSCORED))
        for onset, duration, label in events
        if duration
    )


def _named_stages(labels: Collection[str]) -> dict[str, str]:
    """Return the stages of the labels that are some. Beside `W` or `R`, so are `1` to `4`."""
    stages = {label: stage for label in labels if (stage := named_stage(label))}
    if {"N1", "N2"} & set(stages.values()):  # Beside those, `Light` and `Sleep` are remarks.
        stages = {
            label: stage
            for label, stage in stages.items()
            if stage != "sleep" and label.strip().lower() != "light"
        }
    if stages and not {"N1", "N2", "light", "NREM", "sleep"} & set(stages.values()):
        numbers = {label: plain_number(label.strip()) for label in labels}
        depths = set("1234" if WAKE in stages.values() else "01234")
        stages |= {label: _NUMBERED[code] for label, code in numbers.items() if code in depths}
    return stages


def named_stage(label: str) -> str | None:
    """Return the one of `STAGES` that a label names, in any usual spelling."""
    if stage := sleep_stage(label):
        return _RENAMED.get(stage, stage)
    text, bare = stage_text(label)
    if text in ("sleep", "asleep", "sleeping", "schlaf"):
        return "sleep"
    if bare.isdigit() and bare == text:
        return None
    joined = (stage for pattern, stage in _JOINED_STAGES.items() if re.fullmatch(pattern, bare))
    return next(joined, None)


def _tell_of_sleep(stages: dict[str, str]) -> bool:
    """Tell labels that name sleep, or that set wake against a stage that nothing else is called."""
    if any(map(_WORDS_OF_SLEEP.search, stages)):
        return True
    wake = [label for label, stage in stages.items() if stage == WAKE and "0" not in label]
    asleep = {
        stage
        for label, stage in stages.items()
        if stage != WAKE and stage_text(label)[1] not in ("light", "deep")
    }
    return bool(wake) and bool(asleep - {"NREM", REM} or len(asleep) > 1)


def _numbered_stages(events: Sequence[Event], origin: object) -> dict[str, str]:
    """Read numbers as most programs write them, and refuse those that behave as other stages.

    0 is wake, and 1 to 3 are N1 to N3. REM is 5 if there is one, and else 4, as in YASA.
    """
    codes = {event.label: plain_number(event.label) for event in events if event.duration}
    course = [codes[event.label] for event in events if codes.get(event.label) in _NUMBERED]
    if not course:
        return {}
    names = _NUMBERED if "5" in course else _NUMBERED | {"4": REM}
    changes = Counter((names[code], names[later]) for code, later in pairwise(course))

    def mostly_follows(stage: str, earlier: str) -> bool:
        entries = sum(n for (first, then), n in changes.items() if first != then == stage)
        return 2 * changes[earlier, stage] > entries

    enters_deep = any(first != then == "N3" for first, then in changes)
    if (
        "2" not in course
        or ("0" not in course and {"4", "5"} & set(course))
        or (enters_deep and not mostly_follows("N3", "N2"))
        or mostly_follows(REM, "N3")
    ):
        raise InputError(
            f"{origin} numbers its stages ({listed(sorted(set(course)))}), and programs number "
            "them differently. Write W, N1, N2, N3 and REM in place of the numbers."
        )
    reading = ", ".join(f"{code} for {names[code]}" for code in sorted(set(course)))
    warn(f"{origin} numbers its stages, read as {reading}. If that is wrong, write their names.")
    return {label: names[code] for label, code in codes.items() if code in names}
