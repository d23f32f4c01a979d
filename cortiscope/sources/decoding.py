"""Source time courses as the inputs of a training run, in place of the channels.

Method: Sources in a training run
---------------------------------
**Branches on the cortex.** With `model=envelope` and `data.forward` (a `-fwd.fif`, or `sphere`),
the report fits one dipole to each branch's spatial pattern. The goodness of fit is the share of the
pattern's variance that the dipole explains. Chance is the fit that one in twenty random mixtures of
all sources reaches. It is high for EEG, where a wide or two-sided source can pass for one deep
dipole. One model serves the whole study, and a warning names the recordings that it does not fit.
`patterns.npz` gains:

- `dipole_position`, `dipole_moment`: Branches × 3, in mm and in nAm for an output of SD 1.
- `goodness_of_fit`: From 0 to 1. `metrics.json` has it too, with each branch's `position`.
- `source_positions`, `source_fit`: Sources × 3, and the fit at each: branches × sources.

**Source time courses as input.** `data.sources` chooses the places:

- `6`: that many, spread over the half of the sources that the sensors see best.
- `[C3,C4]`: the sources nearest these electrodes.
- `[[-45,20,85],[45,20,85]]`: the sources nearest these positions in mm.

Any model then reads time courses in nAm in place of the channels, one for each orientation that the
sensors see. `L38 P34 S68 a` lies 38 mm left, 34 posterior and 68 superior, and `a` is its best seen
orientation. The head model is `data.forward`, by default the sphere.

The filters come from the head model alone, so nothing leaks between folds. The predictor carries
them and needs no forward model. They add no information, and each also passes its surroundings. The
report cannot flag the eyes or a bad channel in such inputs.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cortiscope.io.channels import modern_name
from cortiscope.io.recording import Channel
from cortiscope.io.wording import listed
from cortiscope.sources.lead_field import LeadField, lead_of_study
from cortiscope.studies.data import Data
from cortiscope.studies.study import Study
from decoders.preprocessing import Pipeline
from features.arrays import Array, grouped
from features.errors import InputError
from features.matrices import diagonally_loaded
from features.sources.sensors import SILENT_GAIN_RATIO

# The noise's share of the sensors' variance, as in MNE's minimum norm at a signal-to-noise of 3.
_LAMBDA2 = 1 / 9
_MAX_METRES_FROM_A_SOURCE = 0.02
_KMEANS_ROUNDS = 20


def with_source_inputs(study: Study, data: Data, pipeline: Pipeline) -> Pipeline:
    """Add the filters of `data.sources`, and refuse a forward model that does not fit the study."""
    if data.forward is None and data.sources is None:
        return pipeline
    lead = lead_of_study(study, pipeline, data.forward)
    return pipeline if data.sources is None else _with_sources(pipeline, lead, data.sources)


def inputs_of(study: Study, pipeline: Pipeline) -> Sequence[Channel]:
    if pipeline.sources:
        return [Channel(name, "source", "nAm") for name in pipeline.sources]
    return study.inputs(pipeline.channels)


def _with_sources(pipeline: Pipeline, lead: LeadField, wanted: Any) -> Pipeline:
    """Make the pipeline give source time courses.

    `wanted` is a number of places, or a list of electrodes and of positions in mm.
    """
    if unseen := list(np.array(pipeline.channels)[~lead.noise.any(axis=1)]):
        raise InputError(
            f"With data.sources, every input must be EEG or MEG, and {listed(unseen, 8)} is not. "
            "Take it out of data.channels."
        )
    places = (
        _spread_places(lead, wanted) if isinstance(wanted, int) else _named_places(lead, wanted)
    )
    gain = lead.whitened
    # The covariance of a brain whose sources are independent, and equally strong at the sensors.
    unit = (gain / _strengths(gain)[:, None]).reshape(len(gain), -1)
    covariance = diagonally_loaded(unit @ unit.T, _LAMBDA2)
    names, filters = [], []
    for place in places:
        weights = _lcmv_filters(gain[:, place], covariance) @ lead.whitener
        name = place_name(lead.space.positions[place])
        names += [f"{name} {letter}" for letter in "abc"[: len(weights)]]
        filters.append(weights)
    if len(set(names)) < len(names):
        raise InputError("Two places of data.sources fall on one source. Give fewer.")
    return replace(pipeline, sources=names, unmixing=np.vstack(filters).tolist())


def place_name(position: Array) -> str:
    """Write a place as mm left or right, posterior or anterior, and inferior or superior."""
    ends = ("LR", "PA", "IS")
    mm = np.round(1e3 * position).astype(int).tolist()
    return " ".join(
        f"{end[offset >= 0]}{abs(offset)}" for end, offset in zip(ends, mm, strict=True)
    )


def _lcmv_filters(gain: Array, covariance: Array) -> Array:
    """Return one source's LCMV filters, with unit gain for each orientation that is not silent."""
    axes, sizes, turns = np.linalg.svd(gain, full_matrices=False)
    if not sizes[0]:
        raise InputError(
            "The sensors are insensitive to a location in data.sources. Choose another."
        )
    signs = np.sign(turns[np.arange(len(turns)), np.abs(turns).argmax(axis=1)])
    fields = (axes * sizes * signs)[:, sizes > SILENT_GAIN_RATIO * sizes[0]]
    weighted = np.linalg.solve(covariance, fields)
    return np.linalg.solve(fields.T @ weighted, weighted.T)


def _strengths(gain: Array) -> Array:
    strengths = np.linalg.norm(gain, axis=(0, 2))
    return np.maximum(strengths, 1e-6 * strengths.max())


def _spread_places(lead: LeadField, count: int) -> list[int]:
    """Spread places evenly, by k-means, over the half of the sources that the sensors see best."""
    strengths = _strengths(lead.whitened)
    seen = np.flatnonzero(strengths >= np.median(strengths))
    if count > len(seen):
        raise InputError(f"data.sources={count} is too many: this model allows for {len(seen)}.")
    points = lead.space.positions[seen]
    chosen = [int(points[:, 2].argmax())]
    while len(chosen) < count:
        chosen.append(int(_distances(points, points[chosen]).min(axis=1).argmax()))
    for _ in range(_KMEANS_ROUNDS):
        nearest = _distances(points, points[chosen]).argmin(axis=1)
        groups = grouped(nearest)
        chosen = [
            int(group[_distances(points[group], points[group].mean(axis=0)[None]).argmin()])
            for group in groups
        ]
    return sorted(seen[chosen].tolist(), key=lambda source: tuple(lead.space.positions[source]))


def _named_places(lead: LeadField, wanted: list[Any]) -> list[int]:
    positions = lead.space.positions
    places = []
    for place in wanted:
        if isinstance(place, str) and modern_name(place) not in lead.electrodes:
            raise InputError(
                f"data.sources names {place}, which is not an electrode of the forward model. "
                "Give one that is, or a position in mm, as in [[-40,10,90]]."
            )
        at = (
            lead.electrodes[modern_name(place)]
            if isinstance(place, str)
            else 1e-3 * np.array(place)
        )
        apart = np.linalg.norm(positions - at, axis=1)
        if not isinstance(place, str) and apart.min() > _MAX_METRES_FROM_A_SOURCE:
            nearest = (1e3 * positions[apart.argmin()]).round().astype(int).tolist()
            raise InputError(
                f"data.sources: {place} lies {1e3 * apart.min():.0f} mm from the nearest source, "
                f"at {nearest}. Give mm to the right, front and top of the point between the ears."
            )
        places.append(int(apart.argmin()))
    return places


def _distances(points: Array, centres: Array) -> Array:
    return np.linalg.norm(points[:, None] - centres, axis=2)
