"""Running a detector for the viewer, as `detect` does, and what its form offers for a recording."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from cortiscope.detection.detectors import KINDS, detect, settings_for
from cortiscope.detection.results import Detection, Settings
from cortiscope.detection.signals import Signals
from cortiscope.detection.store import EventStore
from cortiscope.io.channels import MICROVOLT
from cortiscope.io.outputs import csv_bytes
from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.web.viewer.analysis import EVENT_COLUMNS, Analysis, Download
from cortiscope.web.viewer.questions import page_text
from features.errors import InputError, collected_warnings
from features.sleep.hypnogram import Hypnogram


class _Wording(NamedTuple):
    title: str
    purpose: str
    threshold_unit: str
    score: str = "amplitude"
    """The column by which its events are ranked."""
    score_name: str = "Amplitude"


WORDINGS = {
    "spikes": _Wording("Spikes", "Interictal spikes with their slow waves.", "SDs"),
    "spindles": _Wording(
        "Sleep spindles", "In N2 and N3, if given a hypnogram.", "dB", "score", "Score (dB)"
    ),
    "hfo": _Wording(
        "Ripples",
        "High-frequency oscillations, told from the ringing of spikes.",
        "times the background",
    ),
    "oscillations": _Wording(
        "Oscillations",
        "Bursts of a rhythm that stands out from the background.",
        "SDs above the background",
    ),
    "peaks": _Wording(
        "Trains of peaks", "Evenly spaced waves, found by their peaks.", "noise floors"
    ),
}


class GivenStages(NamedTuple):
    hypnogram: Hypnogram
    origin: str
    is_scored: bool = True


def detector_choices(recording: Recording) -> list[dict[str, Any]]:
    """Return each detector with its defaults for this recording, or the `problem` that it has."""
    picks = recording.brain_channels() or range(len(recording.channels))
    signals = Signals.of(recording, [recording.channel_names[pick] for pick in picks])
    return [_choice(kind, signals) for kind in sorted(KINDS, key=[*WORDINGS].index)]


def _choice(kind: str, signals: Signals) -> dict[str, Any]:
    title, purpose, unit, *_ = WORDINGS[kind]
    settings = settings_for(kind)
    choice: dict[str, Any] = {"kind": kind, "title": title, "purpose": purpose}
    choice |= {"thresholdUnit": unit, "stages": settings.default_stages}
    try:
        with collected_warnings() as notes:
            method = settings.method_for(signals)
    except InputError as error:
        problem = page_text(error).removeprefix(f"{signals.electrodes.name}: ")
        return choice | {"problem": problem, "band": None if settings.instant else []}
    band = None if settings.instant else [round(hz, 2) for hz in method.band]
    choice |= {"problem": "", "band": band, "threshold": method.threshold}
    return choice | {"notes": [*map(page_text, notes)]}


def run_detector(
    recording: Recording,
    settings: Settings,
    stages: GivenStages | None = None,
    of_files: Sequence[str] = (),
) -> Analysis:
    """`of_files` are the warnings from opening the recording and the hypnogram."""
    hypnogram = stages.hypnogram if stages else None
    with collected_warnings() as notes:
        detection = detect(recording, settings, hypnogram)
    notes = [*dict.fromkeys([*of_files, *notes])]
    wording = WORDINGS[settings.kind]
    stem = Path(recording.name).stem
    events, other_bytes = _events(detection, wording.score)
    units = {channel.unit for channel in detection.signals.electrodes.channels}
    in_microvolts = wording.score == "amplitude" and units == {MICROVOLT}

    def table() -> bytes:
        parts = enumerate(detection.tables())
        return b"".join(csv_bytes(part.round(6), "\t", not row, "n/a") for row, part in parts)

    def page() -> bytes:
        from cortiscope.reports.detectors.page import detection_report

        return detection_report(detection, notes).encode()

    return Analysis(
        title=wording.title,
        kind="detector",
        source=f"detect {settings.kind}",
        finding=detection.summary,
        recording=recording,
        events=events,
        grounds=[line.strip() for line in detection.density_lines(len(detection.signals.names))],
        warnings=notes,
        hypnogram=hypnogram,
        hypnogram_is_scored=bool(stages and stages.is_scored),
        score_name=f"{wording.score_name} ({MICROVOLT})" if in_microvolts else wording.score_name,
        settings=_in_words(detection, wording, stages.origin if stages else ""),
        other_bytes=other_bytes,
        downloads={
            f"{stem}_{settings.kind}.html": Download("Report", page),
            f"{stem}_{settings.kind}.tsv": Download("Table", table),
        },
    )


def _events(detection: Detection, score: str) -> tuple[pd.DataFrame, int]:
    """Return the few columns that the page lists, and the bytes in which all others are held."""
    names = {"trial_type": "label", score: "score"}
    parts, size = [], 0
    for table in detection.tables():
        parts.append(table.rename(columns=names)[EVENT_COLUMNS].round(6))
        size += int(table.memory_usage().sum())
    events = pd.concat(parts, ignore_index=True)
    is_on_disk = isinstance(detection.findings.events, EventStore)
    return events.astype({"label": "category", "channel": "category"}), 0 if is_on_disk else size


def _in_words(detection: Detection, wording: _Wording, hypnogram_name: str) -> list[str]:
    band = detection.findings.band
    lines = [
        listed(detection.signals.names, 6),
        f"{band[0]:.3g} to {band[1]:.3g} Hz" if band else "",
        f"Threshold: {detection.threshold:g} {wording.threshold_unit}",
        f"Hypnogram: {hypnogram_name}" if hypnogram_name else "",
    ]
    return list(filter(None, lines))
