"""Recordings from MNE's `Raw`, and the formats that need nothing more: BrainVision and FIF."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import mne
import numpy as np

from cortiscope.recordings.names import infer_types
from cortiscope.recordings.recording import Channel, Event, Recording, Segment
from cortiscope.recordings.units import MICROVOLT
from features.arrays import Array
from features.errors import InputError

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


def read_brainvision(path: Path, sfreq: float | None) -> Recording:
    with quiet():
        raw = mne.io.read_raw_brainvision(path)
    return from_raw(raw, str(path), (path, Path(raw.filenames[0])))


def read_fif(path: Path, sfreq: float | None) -> Recording:
    with quiet():
        raw = mne.io.read_raw_fif(path)
    return from_raw(raw, str(path), tuple(map(Path, raw.filenames)))


def from_raw(raw: Any, name: str, files: tuple[Path, ...] = ()) -> Recording:
    sfreq = float(raw.info["sfreq"])
    events = events_of(raw.annotations, raw.first_time)
    breaks = {round(event.onset * sfreq) for event in events if is_break(event)}
    edges = sorted({0, int(raw.n_times)} | {edge for edge in breaks if 0 < edge < raw.n_times})
    segments = [Segment(first, stop, first / sfreq) for first, stop in pairwise(edges)]
    source = RawSource(raw, name, range(len(raw.ch_names)), segments)
    return Recording(name, _channels(raw), source, files, events)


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


def _channels(raw: Any) -> tuple[Channel, ...]:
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


@dataclass(frozen=True, eq=False)
class RawSource:
    raw: Any
    name: str
    rows: Sequence[int]
    segments: Sequence[Segment]

    @property
    def sfreq(self) -> float:
        return float(self.raw.info["sfreq"])

    def read(self, first: int, stop: int) -> Array:
        try:
            with quiet():
                return self.raw.get_data(list(self.rows), first, stop)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{self.name} cannot be read beyond {first / self.sfreq:g} s ({error}). "
                "It may be damaged: copy or export it again."
            ) from error

    def pick(self, channels: Sequence[int]) -> Self:
        return replace(self, rows=[self.rows[channel] for channel in channels])
