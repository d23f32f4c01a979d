"""Recordings from MNE's `Raw`."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import mne
import numpy as np

from cortiscope.io.channels.names import infer_types
from cortiscope.io.channels.units import MICROVOLT
from cortiscope.io.recording import Channel, Event, Recording, Segment
from cortiscope.io.sources import Fetched
from features.arrays import Array

# MNE holds all in SI units.
_VOLTAGES = ("eeg", "ecog", "seeg", "dbs", "eog", "ecg", "emg", "bio")
_MAGNETIC = {"mag": ("fT", 1e15), "ref_meg": ("fT", 1e15), "grad": ("fT/cm", 1e13)}
# How BrainVision marks a pause, and MNE and EEGLAB a join.
_BREAKS = ("new segment", "edge boundary", "boundary")


@contextmanager
def quiet() -> Iterator[None]:
    """Keep MNE's log off standard output, which is for results."""
    with mne.use_log_level("error"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextmanager
def overheard() -> Iterator[list[warnings.WarningMessage]]:
    """Be as quiet, but gather MNE's warnings."""
    with (
        warnings.catch_warnings(record=True) as raised,
        mne.use_log_level("warning"),
        redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("always")
        yield raised


def samples_of(raw: Any, first: int, stop: int, rows: list[int]) -> Array:
    with quiet():
        return raw.get_data(rows, first, stop)


def from_raw(raw: Any, name: str, files: tuple[Path, ...] = ()) -> Recording:
    sfreq = float(raw.info["sfreq"])
    events = events_of(raw.annotations, raw.first_time)
    # EEGLAB puts a join halfway between two samples, and the later one begins the new segment.
    breaks = {int(event.onset * sfreq + 0.55) for event in events if is_break(event)}
    edges = sorted({0, int(raw.n_times)} | {edge for edge in breaks if 0 < edge < raw.n_times})
    segments = [Segment(first, stop, first / sfreq) for first, stop in pairwise(edges)]
    source = Fetched(partial(samples_of, raw), name, sfreq, segments, range(len(raw.ch_names)))
    clock = None
    if began := raw.info["meas_date"]:
        clock = 3600 * began.hour + 60 * began.minute + began.second + raw.first_time
    return Recording(name, channels_in(raw), source, files, events, clock)


def events_of(annotations: Any, origin: float = 0.0) -> list[Event]:
    return [
        Event(
            float(own["onset"] - origin),
            float(own["duration"]),
            _unescaped(str(own["description"])),
        )
        for own in annotations
    ]


def _unescaped(label: str) -> str:
    """A FIF file keeps letters beyond Latin-1 as references, such as `&#1076;`."""
    return re.sub(r"&#(\d{3,6});", lambda m: chr(int(m[1])) if int(m[1]) > 255 else m[0], label)


def is_break(event: Event) -> bool:
    return event.label.lower().split("/")[0] in _BREAKS


def channels_in(raw: Any) -> tuple[Channel, ...]:
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    # "eeg" is also what MNE calls every channel that it knows nothing of.
    unsure = [name for name, kind in kinds.items() if kind == "eeg"]
    guessed = dict(zip(unsure, infer_types(unsure), strict=True))
    channels = []
    for (name, kind), info in zip(kinds.items(), raw.info["chs"], strict=True):
        volts = info["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V and kind != "stim"
        unit, gain, stated = "", 1.0, ""
        if kind in _VOLTAGES or volts:
            unit, gain, stated = MICROVOLT, 1e6, "V"
        elif kind in _MAGNETIC:
            unit, gain = _MAGNETIC[kind]
            stated = "T/m" if kind == "grad" else "T"
        bad = name in raw.info["bads"]
        place = info["loc"][:3]
        position = tuple(place.tolist()) if np.isfinite(place).all() and place.any() else None
        kind = str(guessed.get(name, kind))
        channels.append(Channel(name, kind, unit, stated, gain, bad, position))
    return tuple(channels)
