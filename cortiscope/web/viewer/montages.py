"""The montages that a recording can be shown in, and the scale that each trace starts at."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cortiscope.io.amplitude import probe_deviations
from cortiscope.io.bipolar import LONGITUDINAL_CHAINS, along_shafts, is_pair
from cortiscope.io.channels import (
    BRAIN_TYPES,
    EARS,
    INTRACRANIAL_TYPES,
    MICROVOLT,
    ChannelIndex,
    are_contacts,
    display_name,
    electrode,
    is_scalp_montage,
    on_scalp,
    spelt_as_pair,
)
from cortiscope.io.recording import Channel, Recording
from cortiscope.io.wording import round_up
from features.errors import InputError

_BODY = ("eog", "emg", "ecg")
_SCALE_OF_TYPE = {
    **dict.fromkeys(["eeg", "duplicate"], "EEG"),
    **dict.fromkeys(INTRACRANIAL_TYPES, "Intracranial"),
    **{kind: kind.upper() for kind in _BODY},
    **dict.fromkeys(["unknown", "misc"], "Other"),
    "mag": "Magnetometers",
    "grad": "Gradiometers",
}
# What the scale bar stands for, in µV, fT or fT/cm. 70 µV on a bar of 10 mm is the usual 7 µV/mm.
_STANDARD_SENSITIVITY = {
    "EEG": 70.0,
    "Intracranial": 500.0,
    "Magnetometers": 2000.0,
    "Gradiometers": 500.0,
    "EOG": 200.0,
    "EMG": 100.0,
    "ECG": 2000.0,
    "Other": 70.0,
}
_SDS_IN_BAR = 4
_STEPS = (1, 1.5, 2, 3, 5, 7)
_FEWEST_TO_AVERAGE = 3


@dataclass(frozen=True)
class Trace:
    """One line on the page: the channel `plus`, less the mean of the channels `minus`."""

    name: str
    plus: tuple[int, ...]
    """No channel, for a pair that the file has the other way round."""
    minus: tuple[int, ...] = ()
    group: str = ""
    """Its chain, shaft or type. Space is left between groups."""

    @property
    def channels(self) -> tuple[int, ...]:
        """The channels whose faults mark it: a pair's two, but not all that make an average."""
        return self.plus if len(self.minus) > 1 else self.plus + self.minus


@dataclass(frozen=True)
class DisplayMontage:
    title: str
    traces: Sequence[Trace] = ()
    reason: str = ""
    """Why the recording cannot give it, if it has no traces."""


def display_montages(recording: Recording) -> dict[str, DisplayMontage]:
    """Return each montage by its key. Eye, muscle and heart channels end the derived ones."""
    recorded = [
        Trace(_label(channel), (index,), group=scale_of(channel))
        for index, channel in enumerate(recording.channels)
    ]
    body = [
        trace
        for trace, channel in zip(recorded, recording.channels, strict=True)
        if channel.type in _BODY
    ]
    derived = {
        "average": _average(recording),
        "banana": _double_banana(recording),
        "neighbours": _neighbours(recording),
    }
    return {"recorded": DisplayMontage("As recorded", recorded)} | {
        key: replace(montage, traces=[*montage.traces, *body]) if montage.traces else montage
        for key, montage in derived.items()
    }


def scale_of(channel: Channel) -> str:
    """Name the channels that share its gain. With no name, it is fitted to its row, unfiltered."""
    first = electrode(channel.name).partition("-")[0]
    if channel.type == "misc" and first not in EARS and not first.startswith(("EXG", "PG")):
        return ""  # Amplifiers also store markers and sensors as voltages.
    if channel.unit == MICROVOLT or channel.type in ("mag", "grad"):
        return _SCALE_OF_TYPE.get(channel.type, "")
    return f"Brain, in {channel.unit or 'no unit'}" if channel.type in BRAIN_TYPES else ""


def starting_sensitivities(recording: Recording) -> dict[str, float]:
    """Return what each scale's bar stands for: the standard value, unless that is far off."""
    scales = np.array([scale_of(channel) for channel in recording.channels])
    sensitivities = {}
    for scale in dict.fromkeys(filter(None, scales.tolist())):
        deviations = probe_deviations(recording.pick(np.flatnonzero(scales == scale).tolist()))
        live = deviations[np.isfinite(deviations)]
        standard = _STANDARD_SENSITIVITY.get(scale, 0.0)
        fitted = _SDS_IN_BAR * float(np.median(live)) if len(live) else standard or 1.0
        is_near = standard / 10 <= fitted <= standard * 1.5
        sensitivities[scale] = standard if is_near else round_up(fitted, _STEPS)
    return sensitivities


def side_of(trace: Trace, recording: Recording) -> str:
    """Return `left` or `right` for a scalp trace on one side of the head, and else nothing."""
    channel = recording.channels[trace.channels[0]]
    if scale_of(channel) != "EEG" or not on_scalp(trace.name):
        return ""
    number = re.search(r"\d+", electrode(trace.name).partition("-")[0])
    return ("left" if int(number[0]) % 2 else "right") if number else ""


def signal_kind(recording: Recording) -> str:
    """Return `scalp`, `meg` or `other`. A user's filters and montage are kept for each apart."""
    types = {channel.type for channel in recording.channels}
    if types & {"mag", "grad"}:
        return "meg"
    is_scalp = _has_scalp_electrodes(recording) and not _neighbours(recording).traces
    return "scalp" if is_scalp and not types & set(INTRACRANIAL_TYPES) else "other"


def _has_scalp_electrodes(recording: Recording) -> bool:
    names = [channel.name for channel in recording.channels if channel.type == "eeg"]
    return is_scalp_montage(names) or (any(map(on_scalp, names)) and not are_contacts(names))


def _average(recording: Recording) -> DisplayMontage:
    """Each type of electrode has its own average. A bad channel is shown, but is not part of it."""
    members = defaultdict(list)
    for index, channel in enumerate(recording.channels):
        if channel.type in ("eeg", *INTRACRANIAL_TYPES):
            members[channel.type, channel.unit, _reference(channel.name)].append(index)
    traces = []
    for (kind, _, _), indices in members.items():
        good = tuple(index for index in indices if not recording.channels[index].bad)
        if len(good) >= _FEWEST_TO_AVERAGE:
            traces += [
                Trace(f"{_first_label(recording.channels[index])}-Avg", (index,), good, kind)
                for index in indices
            ]
    reason = f"needs {_FEWEST_TO_AVERAGE} good electrodes with the same reference"
    if len({reference for _, _, reference in members}) > 1 and any(key[2] for key in members):
        traces, reason = [], "needs electrodes with the same reference"
    return DisplayMontage("Average", traces, "" if traces else reason)


def _double_banana(recording: Recording) -> DisplayMontage:
    scalp = [index for index, channel in enumerate(recording.channels) if channel.type == "eeg"]
    names = [recording.channels[index].name for index in scalp]
    lookup, traces = ChannelIndex(names, recording.name), []
    for number, chain in enumerate(LONGITUDINAL_CHAINS if _has_scalp_electrodes(recording) else ()):
        for first, second in pairwise(chain):
            try:
                terms = lookup.terms(f"{first}-{second}") or {}
            except InputError:  # Two channels have that name, so neither can be chosen.
                continue
            # `Fz-A1` less `Cz-A2` would also hold the difference between the ears.
            if len({_reference(names[row]) for row in terms}) != 1:
                continue
            plus, minus = (
                tuple(scalp[row] for row in terms if terms[row] == sign) for sign in (1, -1)
            )
            labels = [_first_label(recording.channels[index]) for index in plus + minus]
            if len(terms) == 1:
                labels = _label(recording.channels[(plus + minus)[0]]).split("-")[:2]
            name = "-".join(labels if plus else labels[::-1])
            traces.append(Trace(name, plus, minus, f"chain {number}"))
    reason = "needs neighbouring 10-20 electrodes, such as Fp1 and F7"
    return DisplayMontage("Double banana", traces, "" if traces else reason)


def _neighbours(recording: Recording) -> DisplayMontage:
    names = [channel.name for channel in recording.channels if channel.type == "eeg"]
    types = INTRACRANIAL_TYPES if is_scalp_montage(names) else ("eeg", *INTRACRANIAL_TYPES)
    with_scalp = _has_scalp_electrodes(recording)
    contacts = {
        channel.name: index
        for index, channel in enumerate(recording.channels)
        if channel.type in types
        and not is_pair(channel.name)
        and not (with_scalp and channel.type == "eeg" and on_scalp(channel.name))
    }
    traces = [
        Trace(
            f"{electrode(first)}-{electrode(second)}",
            (contacts[first],),
            (contacts[second],),
            f"shaft {electrode(first).rstrip('0123456789')}",
        )
        for first, second in along_shafts(list(contacts))
    ]
    reason = "needs the numbered contacts of a shaft or strip, such as A1 and A2"
    return DisplayMontage("Neighbours", traces, "" if traces else reason)


def _label(channel: Channel) -> str:
    return display_name(channel.name) if scale_of(channel) == "EEG" else channel.name


def _first_label(channel: Channel) -> str:
    """Return its label without the reference."""
    name = spelt_as_pair(channel.name).partition("-")[0] if _reference(channel.name) else None
    return _label(replace(channel, name=name or channel.name))


def _reference(name: str) -> str:
    """Return the second electrode of a pair, or nothing for the amplifier's common reference."""
    pair = spelt_as_pair(name)
    return pair.partition("-")[2] if is_pair(pair) else ""
