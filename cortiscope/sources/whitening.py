"""The projector and the whitener through which the data and a forward model both go."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, orth

from cortiscope.sources.measured import MAGNETIC
from features.arrays import Array

# The rank ends where an eigenvalue falls below these shares of the one before it and of the first.
# Files hold float32, whose rounding leaves about 1e-14 in data and 1e-8 in a covariance, in the
# directions that were removed.
_RANK_CLIFF_RATIO = 1e-4
_NEGLIGIBLE_VARIANCE = 1e-10
_MIN_SHRINKAGE = 0.05


def removed_vectors(info: Any, rows: Array, projectors: Sequence[Any]) -> Array:
    """Return (channels, vectors) of unit length: the SSP vectors, and any common reference.

    `rows` makes the channels from the model's. Pairs have no common reference.
    """
    names = list(info["ch_names"])
    vectors = [np.zeros(len(names))]
    for entry in projectors:
        columns = {name: index for index, name in enumerate(entry["data"]["col_names"])}
        for vector in entry["data"]["data"]:
            vectors.append(
                np.array([vector[columns[name]] if name in columns else 0.0 for name in names])
            )
    kinds = np.array(info.get_channel_types())
    for kind in sorted(set(kinds) - set(MAGNETIC)):
        vectors.append(1.0 * ((kinds == kind) & (rows.sum(axis=1) != 0)))
    return np.transpose([vector / (np.linalg.norm(vector) or 1) for vector in vectors])


def projector(info: Any, rows: Array, noise_projectors: Sequence[Any] = ()) -> Array:
    """Return the projector that removes `removed_vectors`, from data and model alike.

    An average reference is right whatever common reference the data had. A chain of pairs that
    closes on itself also costs a dimension.
    """
    # As in MNE, vectors that nearly repeat count once.
    removed = orth(removed_vectors(info, rows, [*info["projs"], *noise_projectors]), rcond=1e-2)
    kept = orth((np.eye(len(rows)) - removed @ removed.T) @ orth(rows), rcond=1e-6)
    return kept @ kept.T


def sd_by_type(variances: Array, kinds: Array) -> Array:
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
    """Return the (virtual channels, channels) whitener, within the data's rank.

    `fields` is the model's covariance, and `signal` (channels, samples) of the data. `noise` is a
    covariance, or None to scale each kind of sensor by its size in the data. One that rests on few
    `samples` is shrunk.
    """
    kinds = np.array(info.get_channel_types())
    scale = sd_by_type(signal.var(axis=1) if noise is None else np.diag(noise), kinds)
    scaled = projection / scale[:, None]
    # SSS mixes magnetometers and gradiometers, so they share one subspace.
    groups = np.where(np.isin(kinds, MAGNETIC), "meg", kinds)
    members = [np.flatnonzero(groups == group) for group in dict.fromkeys(groups)]
    bases = []
    for rows in members:
        basis = orth(scaled[rows], rcond=1e-6)
        stated = _sss_rank(info, len(rows) - basis.shape[1]) if groups[rows[0]] == "meg" else None
        seen = basis.T @ scaled[rows] @ signal
        max_rank = min(stated or len(seen), len(seen))
        if seen.shape[1] > 2 * max_rank:
            basis = basis @ _axes_within_rank(seen @ seen.T, max_rank, _NEGLIGIBLE_VARIANCE)
        if noise is not None and samples is None:
            within = basis.T @ scaled[rows]
            basis = basis @ _axes_within_rank(
                within @ noise @ within.T, max_rank, 1e3 * _NEGLIGIBLE_VARIANCE
            )
        if basis.shape[1] > max_rank:
            # The samples are too few to show what SSS kept, so keep the model's main fields.
            within = basis.T @ scaled[rows]
            basis = basis @ _axes_within_rank(within @ fields @ within.T, max_rank, 0.0)
        bases.append(basis)
    reduce = block_diag(*bases).T @ scaled[np.concatenate(members)]
    if noise is None:
        return reduce
    power, axes = np.linalg.eigh(reduce @ noise @ reduce.T)
    if samples is not None:
        share = max(len(power) / (len(power) + samples), _MIN_SHRINKAGE)
        power = (1 - share) * power + share * power.mean()
    return (axes / np.sqrt(np.maximum(power, _NEGLIGIBLE_VARIANCE * power.max()))).T[::-1] @ reduce


def _axes_within_rank(covariance: Array, max_rank: int, negligible: float) -> Array:
    """Return the eigenvectors before the cliff that SSS, ICA or interpolation leave.

    A cliff after very few directions is that of a simulation without noise, and is passed over.
    """
    power, axes = np.linalg.eigh(covariance)
    power = np.maximum(power[::-1], 0)
    axes = axes[:, ::-1]
    cliffs = (power[1:] < _RANK_CLIFF_RATIO * power[:-1]) & (power[1:] < negligible * power[:1])
    ranks = np.flatnonzero(cliffs) + 1
    if len(ranks) and ranks[0] >= len(power) / 8:
        max_rank = min(max_rank, int(ranks[0]))
    return axes[:, :max_rank]


def _sss_rank(info: Any, projected: int) -> int | None:
    for record in info["proc_history"]:
        if free := record.get("max_info", {}).get("sss_info", {}).get("nfree"):
            return max(int(free) - projected, 1)
    return None
