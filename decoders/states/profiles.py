"""What sets each state apart, and whether that looks like an artefact."""

from typing import NamedTuple, cast

import numpy as np

from decoders.decoder import Member
from decoders.examples import Examples
from decoders.explain.flags import Sensors
from decoders.inference import features_in_parts
from features.arrays import Array
from features.baf.projection import Projection
from features.bandpower import BANDS

_NOTABLE_SDS = 0.3
_NEAR_HZ = 1.5
_MAX_CHANNELS = 3


class Trait(NamedTuple):
    band: str
    hz: float
    size: float
    """In SDs, at the frequency and on the channel where it is largest."""
    channels: list[int]
    throughout: float
    """The mean over the whole band, on that channel."""


def profiles_of(bafs: Member, examples: Examples, path: Array, count: int) -> Array:
    """Return (states, channels, nodes): mean BAFs about each person's own, in SDs within people."""
    projection = cast(Projection, bafs.extractor)
    sums, squares = np.zeros((count, *projection.mean.shape)), np.zeros(projection.mean.shape)
    for places, part in features_in_parts(bafs, examples, np.arange(len(path))):
        members = np.eye(count, dtype=part.dtype)[path[places]]
        sums += np.tensordot(members.T, part, axes=1)
        squares += np.square(part).sum(axis=0)
    sizes = np.bincount(path, minlength=count).clip(1)[:, np.newaxis, np.newaxis]
    return sums / sizes / np.sqrt(squares / len(path)).clip(1e-6)


def traits_of(profile: Array, bands: Array) -> list[Trait]:
    """Return a state's notable departures in the classical bands, the largest first."""
    middles = bands.mean(axis=1).clip(BANDS["delta"][0])
    widths = np.diff(bands)[:, 0]
    traits = []
    for name, (low, high) in BANDS.items():
        if not len(inside := np.flatnonzero((middles >= low) & (middles < high))):
            continue
        near = widths[inside] * (np.abs(middles[inside, np.newaxis] - middles[inside]) <= _NEAR_HZ)
        smoothed = profile[:, inside] @ near.T / near.sum(axis=1)
        channel, node = np.unravel_index(np.abs(smoothed).argmax(), smoothed.shape)
        if abs(size := float(smoothed[channel, node])) >= _NOTABLE_SDS:
            ranked = np.argsort(-smoothed[:, node] / size, kind="stable")[:_MAX_CHANNELS]
            where = ranked[smoothed[ranked, node] / size > 0.8].tolist()
            mean = float(np.average(profile[channel, inside], weights=widths[inside]))
            traits.append(Trait(name, float(middles[inside[node]]), size, where, mean))
    return sorted(traits, key=lambda trait: -abs(trait.size))


def artefact_in(traits: list[Trait], sensors: Sensors) -> str | None:
    if not traits or traits[0].size < 0:
        return None
    first = traits[0]
    means = {trait.band: trait.throughout for trait in traits}
    if first.band == "delta" and sensors.by_eyes[first.channels[0]]:
        return "eyes"
    broad = min(means.get("beta", 0), means.get("gamma", 0)) > first.size / 2
    return "muscle" if sensors.scalp and broad and first.band in ("beta", "gamma") else None
