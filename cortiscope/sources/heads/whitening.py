"""The whitener: from sensors of any kinds to virtual channels of unit, uncorrelated noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, orth

from cortiscope.sources.heads.matching import MAGNETIC
from features.arrays import Array

# Of variances. Files hold float32, whose rounding leaves about 1e-14 in data and 1e-8 in a
# covariance, in the directions that were removed.
_CLIFF, _NOTHING = 1e-4, 1e-10
_LEAST_SHRINKAGE = 0.05


def removed_vectors(info: Any, rows: Array, projectors: Sequence[Any]) -> Array:
    """Return (channels, vectors) of unit length: the SSP vectors, and any common reference.

    `rows` makes the channels from the model's. Pairs have no common reference.
    """
    names = list(info["ch_names"])
    vectors = [np.zeros(len(names))]
    for own in projectors:
        columns = {name: index for index, name in enumerate(own["data"]["col_names"])}
        for vector in own["data"]["data"]:
            vectors.append(np.array([vector[columns[n]] if n in columns else 0.0 for n in names]))
    kinds = np.array(info.get_channel_types())
    for kind in sorted(set(kinds) - set(MAGNETIC)):
        vectors.append(1.0 * ((kinds == kind) & (rows.sum(axis=1) != 0)))
    return np.transpose([own / (np.linalg.norm(own) or 1) for own in vectors])


def projector(info: Any, rows: Array, more: Sequence[Any] = ()) -> Array:
    """Return what removes those vectors, from data and model alike.

    An average reference is right whatever common reference the data had. A chain of pairs that
    closes on itself also costs a dimension.
    """
    # As in MNE, vectors that nearly repeat count once.
    removed = orth(removed_vectors(info, rows, [*info["projs"], *more]), rcond=1e-2)
    kept = orth((np.eye(len(rows)) - removed @ removed.T) @ orth(rows), rcond=1e-6)
    return kept @ kept.T


def scales(variances: Array, kinds: Array) -> Array:
    """Return for each channel the median SD of its kind."""
    typical = {kind: np.sqrt(np.median(variances[kinds == kind])) for kind in set(kinds)}
    return np.array([typical[kind] or 1.0 for kind in kinds])


def whitener(
    info: Any,
    projection: Array,
    fields: Array,
    signal: Array,
    noise: Array | None,
    samples: int | None = None,
) -> Array:
    """Return (virtual channels, channels).

    `fields` is the model's covariance, and `signal` (channels, samples) of the data. `noise` is a
    covariance, or None to scale each kind of sensor by its size in the data. One that rests on few
    `samples` is shrunk.
    """
    kinds = np.array(info.get_channel_types())
    scale = scales(signal.var(axis=1) if noise is None else np.diag(noise), kinds)
    scaled = projection / scale[:, None]
    # SSS mixes magnetometers and gradiometers, so they share one subspace.
    groups = np.where(np.isin(kinds, MAGNETIC), "meg", kinds)
    members = [np.flatnonzero(groups == own) for own in dict.fromkeys(groups)]
    bases = []
    for own in members:
        basis = orth(scaled[own], rcond=1e-6)
        stated = _sss_rank(info, len(own) - basis.shape[1]) if groups[own[0]] == "meg" else None
        seen = basis.T @ scaled[own] @ signal
        most = min(stated or len(seen), len(seen))
        if seen.shape[1] > 2 * most:
            basis = basis @ _filled(seen @ seen.T, most, _NOTHING)
        if noise is not None and samples is None:
            within = basis.T @ scaled[own]
            basis = basis @ _filled(within @ noise @ within.T, most, 1e3 * _NOTHING)
        if basis.shape[1] > most:  # Too few samples show what SSS kept: the brain's main fields.
            within = basis.T @ scaled[own]
            basis = basis @ _filled(within @ fields @ within.T, most, 0.0)
        bases.append(basis)
    reduce = block_diag(*bases).T @ scaled[np.concatenate(members)]
    if noise is None:
        return reduce
    power, axes = np.linalg.eigh(reduce @ noise @ reduce.T)
    if samples is not None:
        share = max(len(power) / (len(power) + samples), _LEAST_SHRINKAGE)
        power = (1 - share) * power + share * power.mean()
    return (axes / np.sqrt(np.maximum(power, _NOTHING * power.max()))).T[::-1] @ reduce


def _filled(covariance: Array, most: int, nothing: float) -> Array:
    """Return the directions that hold anything: up to a cliff, as SSS, ICA or interpolation leave.

    A cliff after very few directions is that of a simulation without noise, and is passed over.
    """
    power, axes = np.linalg.eigh(covariance)
    power, axes = np.maximum(power[::-1], 0), axes[:, ::-1]
    cliffs = (power[1:] < _CLIFF * power[:-1]) & (power[1:] < nothing * power[:1])
    ranks = np.flatnonzero(cliffs) + 1
    if len(ranks) and ranks[0] >= len(power) / 8:
        most = min(most, int(ranks[0]))
    return axes[:, :most]


def _sss_rank(info: Any, projected: int) -> int | None:
    for record in info["proc_history"]:
        if free := record.get("max_info", {}).get("sss_info", {}).get("nfree"):
            return max(int(free) - projected, 1)
    return None
