"""Source time courses as a decoder's input. The filters come from the forward model alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from cortiscope.io.channels import modern
from cortiscope.io.wording import listed
from cortiscope.sources.decoding.lead import Lead
from cortiscope.studies.windower import Pipeline
from features.arrays import Array
from features.errors import InputError

# The noise's share of the sensors' variance, as in MNE's minimum norm at a signal-to-noise of 3.
_NOISE = 1 / 9
# An orientation that is this much weaker than the strongest, such as MEG's radial one, is left out.
_SILENT = 0.15
_FURTHEST, _ROUNDS = 0.02, 20


def with_sources(pipeline: Pipeline, lead: Lead, wanted: Any) -> Pipeline:
    """`wanted` is a number of places, or a list of electrodes and of positions in mm."""
    if unseen := list(np.array(pipeline.channels)[~lead.noise.any(axis=1)]):
        raise InputError(
            f"With data.sources, every input must be EEG or MEG, and {listed(unseen, 8)} is not. "
            "Take it out of data.channels."
        )
    places = _spread(lead, wanted) if isinstance(wanted, int) else _named(lead, wanted)
    gain = lead.whitened
    # Every source counts alike, however deep.
    unit = (gain / _strengths(gain)[:, None]).reshape(len(gain), -1)
    covariance = unit @ unit.T
    covariance += _NOISE * np.trace(covariance) / len(gain) * np.eye(len(gain))
    names, filters = [], []
    for place in places:
        own = _filters(gain[:, place], covariance) @ lead.whitener
        name = place_name(lead.space.positions[place])
        names += [f"{name} {letter}" for letter in "abc"[: len(own)]]
        filters.append(own)
    if len(set(names)) < len(names):
        raise InputError("Two places of data.sources fall on one source. Give fewer.")
    return replace(pipeline, sources=names, unmixing=np.vstack(filters).tolist())


def place_name(position: Array) -> str:
    """Write a place as mm left or right, posterior or anterior, and inferior or superior."""
    ends, mm = ("LR", "PA", "IS"), np.round(1e3 * position).astype(int).tolist()
    return " ".join(f"{end[own >= 0]}{abs(own)}" for end, own in zip(ends, mm, strict=True))


def _filters(gain: Array, covariance: Array) -> Array:
    """Pass each orientation of one source at unit gain, and the least of all else: an LCMV filter
    for a brain whose sources are all independent and equally strong at the sensors."""
    axes, sizes, turns = np.linalg.svd(gain, full_matrices=False)
    if not sizes[0]:
        raise InputError("The sensors see nothing of a place in data.sources. Choose another.")
    signs = np.sign(turns[np.arange(len(turns)), np.abs(turns).argmax(axis=1)])
    fields = (axes * sizes * signs)[:, sizes > _SILENT * sizes[0]]
    weighted = np.linalg.solve(covariance, fields)
    return np.linalg.solve(fields.T @ weighted, weighted.T)


def _strengths(gain: Array) -> Array:
    strengths = np.linalg.norm(gain, axis=(0, 2))
    return np.maximum(strengths, 1e-6 * strengths.max())


def _spread(lead: Lead, count: int) -> list[int]:
    """Spread places evenly, by k-means, over the half of the sources that the sensors see best."""
    strengths = _strengths(lead.whitened)
    seen = np.flatnonzero(strengths >= np.median(strengths))
    if count > len(seen):
        raise InputError(f"data.sources={count} is too many: this model allows for {len(seen)}.")
    points = lead.space.positions[seen]
    chosen = [int(points[:, 2].argmax())]
    while len(chosen) < count:
        chosen.append(int(_distances(points, points[chosen]).min(axis=1).argmax()))
    for _ in range(_ROUNDS):
        nearest = _distances(points, points[chosen]).argmin(axis=1)
        groups = [np.flatnonzero(nearest == own) for own in np.unique(nearest)]
        chosen = [
            int(own[_distances(points[own], points[own].mean(axis=0)[None]).argmin()])
            for own in groups
        ]
    return sorted(seen[chosen].tolist(), key=lambda own: tuple(lead.space.positions[own]))


def _named(lead: Lead, wanted: list[Any]) -> list[int]:
    positions, places = lead.space.positions, []
    for own in wanted:
        if isinstance(own, str) and modern(own) not in lead.electrodes:
            raise InputError(
                f"data.sources names {own}, which is no electrode of the forward model. Give one "
                "that is, or a position in mm, as in [[-40,10,90]]."
            )
        at = lead.electrodes[modern(own)] if isinstance(own, str) else 1e-3 * np.array(own)
        apart = np.linalg.norm(positions - at, axis=1)
        if not isinstance(own, str) and apart.min() > _FURTHEST:
            nearest = (1e3 * positions[apart.argmin()]).round().astype(int).tolist()
            raise InputError(
                f"data.sources: {own} lies {1e3 * apart.min():.0f} mm from the nearest source, at "
                f"{nearest}. Give mm to the right, front and top of the point between the ears."
            )
        places.append(int(apart.argmin()))
    return places


def _distances(points: Array, others: Array) -> Array:
    return np.linalg.norm(points[:, None] - others, axis=2)
