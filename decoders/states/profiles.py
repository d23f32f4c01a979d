"""What sets each state apart, and whether that looks like an artefact."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from decoders.contract import Examples
from decoders.envelope.flags import Sensors
from decoders.streaming import extracted_in_parts
from features.arrays import Array
from features.baf.projection import Projection
from features.bandpower import BANDS

_NOTABLE, _MOST_CHANNELS = 0.25, 3


class Trait(NamedTuple):
    band: str
    size: float
    """In SDs, on the channel where it is largest."""
    channels: list[int]


def profiles_of(projection: Projection, examples: Examples, path: Array, count: int) -> Array:
    """Return (states, channels, nodes): mean BAFs about each person's own, in SDs within people."""
    sums, squares = np.zeros((count, *projection.mean.shape)), np.zeros(projection.mean.shape)
    centred, done = replace(examples, calibrated=True), 0
    for part in extracted_in_parts(projection, centred, np.arange(len(path))):
        members = np.eye(count, dtype=part.dtype)[path[done : done + len(part)]]
        sums += np.tensordot(members.T, part, axes=1)
        squares += np.square(part).sum(axis=0)
        done += len(part)
    sizes = np.bincount(path, minlength=count).clip(1)[:, np.newaxis, np.newaxis]
    return sums / sizes / np.sqrt(squares / len(path)).clip(1e-6)


def traits_of(profile: Array, bands: Array) -> list[Trait]:
    """Return a state's notable departures in the classical bands, the largest first."""
    middles, found = bands.mean(axis=1).clip(BANDS["delta"][0]), []
    for name, (low, high) in BANDS.items():
        if (inside := (middles >= low) & (middles < high)).any():
            own = np.average(profile[:, inside], axis=1, weights=np.diff(bands[inside])[:, 0])
            size = float(own[np.abs(own).argmax()])
            ranked = np.argsort(-own * np.sign(size))[:_MOST_CHANNELS]
            if abs(size) >= _NOTABLE:
                found.append(Trait(name, size, ranked[own[ranked] / size > 0.8].tolist()))
    return sorted(found, key=lambda own: -abs(own.size))


def artefact_in(traits: list[Trait], sensors: Sensors) -> str | None:
    if not traits or traits[0].size < 0:
        return None
    (band, size, channels), sizes = traits[0], {own.band: own.size for own in traits}
    if band == "delta" and sensors.by_eyes[channels[0]]:
        return "eyes"
    broad = min(sizes.get("beta", 0), sizes.get("gamma", 0)) > size / 2
    return "muscle" if sensors.scalp and broad and band in ("beta", "gamma") else None
