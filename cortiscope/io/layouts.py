"""Where channels lie, as far as their file or their names tell, flattened for a map."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import mne
import numpy as np

from cortiscope.io.channels import (
    INTRACRANIAL_TYPES,
    display_name,
    electrode,
    is_scalp_montage,
    modern_name,
)
from cortiscope.io.mne_objects import quiet
from cortiscope.io.recording import Channel
from decoders.explain.flags import Sensors
from features.arrays import Array

_NEAR_EYES = re.compile(r"(FP(Z|\d)|AFP\w+|AF([5-9]|10)|F([7-9]|10)|NZ)H?")
# Not the ring from P7 to P8, where visual gamma and flicker responses peak.
_NEAR_MUSCLES = re.compile(r"((FP|AFP|I|N)(Z|\d)|(A?F+T*|T+P?)[78]|[A-Z]+(9|10)|[AM][12])H?")
# The columns of an ECoG grid, by its number of contacts.
_GRID_WIDTHS = {9: 3, 16: 4, 20: 5, 24: 6, 25: 5, 32: 8, 36: 6, 48: 8, 64: 8, 128: 16, 256: 16}
_MIN_MAP_CHANNELS = 4


class ChannelLayout(NamedTuple):
    kind: str
    """`head`, `points`, `grid`, `shafts` or `bars`."""
    names: list[str]
    shown: Array
    """The channels that the map shows."""
    places: Array
    """(shown, 2). On a head, the circle through the ears has a radius of 1."""
    rows: Sequence[str] = ()
    """The names of the shafts."""


def sensors_of(channels: Sequence[Channel], names: Sequence[str]) -> Sensors:
    scalp = _on_scalp(channels, names)

    def near(pattern: re.Pattern[str], kind: str) -> Array:
        return _named_like(pattern, names) & scalp | np.array(
            [channel.type == kind for channel in channels]
        )

    units = np.array([channel.unit for channel in channels])
    electrodes = defaultdict(list)
    for index, name in enumerate(names):
        for part in electrode(name).split("-") if _names_two_electrodes(name) else [name]:
            electrodes[display_name(part)].append(index)
    return Sensors(scalp, units, near(_NEAR_EYES, "eog"), near(_NEAR_MUSCLES, "emg"), electrodes)


def near_muscles(names: Sequence[str]) -> Array:
    """Mark the scalp electrodes over the forehead, the jaw and the neck, and their pairs."""
    return _named_like(_NEAR_MUSCLES, names)


def _named_like(pattern: re.Pattern[str], names: Sequence[str]) -> Array:
    ends = (modern_name(name).split("-") for name in names)
    return np.array([any(map(pattern.fullmatch, pair)) for pair in ends], dtype=bool)


def layout_of(channels: Sequence[Channel], names: Sequence[str]) -> ChannelLayout:
    everything = np.arange(len(names))
    bars = ChannelLayout("bars", list(names), everything, np.empty((0, 2)))
    # A pair has a direction, which a map cannot show.
    if len(names) < _MIN_MAP_CHANNELS or any(_names_two_electrodes(name) for name in names):
        return bars
    if _on_scalp(channels, names) and set(map(modern_name, names)) <= _standard_places().keys():
        places = np.array([_standard_places()[modern_name(name)] for name in names])
        return ChannelLayout("head", list(names), everything, _azimuthal_projection(places))
    return _by_position(channels, names) or _by_number(channels, names) or bars


def positions_of(channels: Sequence[Channel], names: Sequence[str]) -> Array:
    """Return (channels, 3) in metres, with NaN where neither the file nor the name tells.

    Where the file does not place every channel, scalp electrodes lie as on MNE's template head. A
    pair lies midway between its electrodes.
    """
    unknown = np.full(3, np.nan)
    stated = [
        unknown if _names_two_electrodes(name) else np.array(channel.position or unknown)
        for channel, name in zip(channels, names, strict=True)
    ]
    if np.isfinite(stated).all() or not _on_scalp(channels, names):
        return np.array(stated)
    electrodes = (modern_name(name).split("-") for name in names)
    template = template_positions()
    return np.array(
        [np.mean([template.get(end, unknown) for end in ends], 0) for ends in electrodes]
    )


@cache
def template_positions() -> dict[str, Array]:
    """Return the 10-05 positions in head coordinates, as `set_montage` gives them."""
    with quiet():
        montage = mne.channels.make_standard_montage("colin27_1005")
        info = mne.create_info(montage.ch_names, 1.0, "eeg").set_montage(montage)
    return {modern_name(channel["ch_name"]): channel["loc"][:3] for channel in info["chs"]}


def sphere_centre(points: Array) -> Array:
    """Fit by least squares: on a sphere around c, |p|² = 2 p·c + constant."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    return np.linalg.lstsq(design, np.square(points).sum(axis=1))[0][:3]


def _names_two_electrodes(name: str) -> bool:
    """True of `Fp1-F7` and `C3-LM`. `LA1-2` may as well be the second contact of an array."""
    return re.fullmatch(r".*[\dZ]-[A-Z].*", electrode(name)) is not None


def _on_scalp(channels: Sequence[Channel], names: Sequence[str]) -> bool:
    intracranial = any(channel.type in INTRACRANIAL_TYPES for channel in channels)
    return not intracranial and is_scalp_montage(names)


@cache
def _standard_places() -> dict[str, Array]:
    """Return the 10-05 positions on an ideal sphere."""
    with quiet():
        places = mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"]
    return {modern_name(name): place for name, place in places.items()}


def _azimuthal_projection(places: Array) -> Array:
    """Flatten (channels, 3) as a topomap does, keeping the distances from the vertex."""
    radii = np.linalg.norm(places[:, :2], axis=1, keepdims=True)
    return places[:, :2] / np.maximum(radii, 1e-12) * np.arctan2(radii, places[:, 2:]) / (np.pi / 2)


def _by_position(channels: Sequence[Channel], names: Sequence[str]) -> ChannelLayout | None:
    """Place one type of sensor by the file's positions, unless several share a position."""
    kinds = [channel.type for channel in channels]
    kind = "mag" if "mag" in kinds else max(kinds, key=kinds.count)
    intracranial = kind in INTRACRANIAL_TYPES
    shown = np.flatnonzero(np.isin(kinds, INTRACRANIAL_TYPES if intracranial else [kind]))
    positions = [channels[index].position for index in shown.tolist()]
    if len(shown) < _MIN_MAP_CHANNELS or None in positions:
        return None
    places = np.array(positions)
    if len(np.unique(places.round(4), axis=0)) < len(places):
        return None
    centred = places - places.mean(axis=0)
    _, sizes, axes = np.linalg.svd(centred, full_matrices=False)
    if intracranial or sizes[2] < 0.1 * sizes[0]:
        return ChannelLayout("points", list(names), shown, centred @ axes[:2].T)
    return ChannelLayout(
        "head", list(names), shown, _azimuthal_projection(places - sphere_centre(places))
    )


def _by_number(channels: Sequence[Channel], names: Sequence[str]) -> ChannelLayout | None:
    """Read names such as G12 or LA3 as the contacts of a grid, or of shafts and strips."""
    groups: dict[str, dict[int, int]] = defaultdict(dict)
    for index, name in enumerate(names):
        if not (parts := re.fullmatch(r"(.*?\D)[ _-]*(\d{1,3})", name.strip())):
            return None
        groups[parts[1].strip(" _-")][int(parts[2])] = index
    if sum(map(len, groups.values())) < len(names) or len(groups) == len(names):
        return None
    shown = np.array([index for group in groups.values() for index in group.values()])
    stem, contacts = next(iter(groups.items()))
    kinds = {channel.type for channel in channels}
    if len(groups) == 1:
        numbers = np.array(list(contacts)) - min(1, *contacts)
        size = next(
            (count for count in _GRID_WIDTHS if numbers.max() < count <= 1.25 * len(numbers)), 0
        )
        if size and (kinds == {"ecog"} or re.search(r"^G$|GRID", stem.upper())):
            row, column = np.divmod(numbers, _GRID_WIDTHS[size])
            return ChannelLayout("grid", list(names), shown, np.column_stack([column, row]))
        if not kinds <= set(INTRACRANIAL_TYPES):
            return None
    if max(max(group) for group in groups.values()) > 32:
        return None
    places = [(number, row) for row, group in enumerate(groups.values()) for number in group]
    return ChannelLayout("shafts", list(names), shown, np.array(places), list(groups))
