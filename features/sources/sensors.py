"""Virtual sensors: the principal components of a forward model, to which channels are reduced."""

import numpy as np

from features.arrays import Array
from features.matrices import principal_axes

# Channels whose gains differ by this factor, with none between, are of different types.
_SENSOR_TYPE_GAIN_RATIO = 2.5
_MIN_CHANNELS_OF_A_TYPE = 4
SILENT_GAIN_RATIO = 0.15
"""An orientation with less than this share of a source's strongest gain is taken as silent."""
_RANKS_AFTER_SSS = range(52, 96)


def sensor_type_scales(gain: Array) -> Array:
    """Return a factor for each channel that brings all sensor types to one scale.

    Types are recognised by the gaps between their gains. One type, or whitened channels, get one
    factor.
    """
    norms = np.sqrt(np.einsum("cso,cso->c", gain, gain))
    order = np.argsort(norms)
    order = order[norms[order] > 1e-12 * norms.max()]
    cuts = [0]
    for cut in np.flatnonzero(norms[order[1:]] > _SENSOR_TYPE_GAIN_RATIO * norms[order[:-1]]) + 1:
        if min(cut - cuts[-1], len(order) - cut) >= _MIN_CHANNELS_OF_A_TYPE:
            cuts.append(int(cut))
    factors = np.zeros(len(gain))
    for members in np.split(order, cuts[1:]):
        factors[members] = 1 / np.sqrt(np.mean(norms[members] ** 2))
    return factors


def numerical_rank(values: Array) -> int:
    """Count the eigenvalues, largest first, that are more than rounding in single precision."""
    largest = values[0]
    values = values[values > np.clip(-3 * values[-1], 1e-12 * largest, 1e-6 * largest)]
    cliffs = np.flatnonzero((values[1:] < 1e-7 * largest) & (values[1:] < 1e-2 * values[:-1]))
    return int(cliffs[0]) + 1 if len(cliffs) else len(values)


def virtual_sensors(
    gain: Array,
    matrix: Array | None,
    share: float,
    max_sensors: int = 60,
    whitened: bool = False,
) -> Array:
    """Return the (virtual sensors, channels) matrix that keeps `share` of the gain's energy.

    Given the data's covariance or cross-spectrum, the sensors avoid what projectors, a reference
    or SSS have removed from it. `whitened` says that the channels are on one scale already.
    """
    factors = np.ones(len(gain)) if whitened else sensor_type_scales(gain)
    flat = gain.reshape(len(gain), -1) * factors[:, np.newaxis]
    energy = flat @ flat.T
    if matrix is not None:
        energy = _within_rank(energy, matrix.real * np.outer(factors, factors))
    values, vectors = principal_axes(energy)
    count = int(np.searchsorted(np.cumsum(values), share * values.sum())) + 1
    vectors = vectors[:, : min(count, max_sensors, numerical_rank(values))]
    # Fixed signs, so that one head gives the same gain however its channels were mixed.
    vectors = vectors * np.where(flat @ np.cos(np.arange(flat.shape[1])) @ vectors < 0, -1, 1)
    return vectors.T * factors


def _within_rank(energy: Array, covariance: Array) -> Array:
    """Restrict the gain's Gram matrix to the subspace that SSP, a reference or SSS left."""
    values, vectors = principal_axes(covariance)
    rank = numerical_rank(values)
    if rank in (0, len(values)) or values[-1] < -1e-4 * values[0]:
        return energy
    # Few samples or no noise lower the rank too. Then nothing was removed from the signals, and
    # sensors that ignore the data let a head's projector be used again.
    outside = vectors[:, rank:]
    lost = np.linalg.eigvalsh(outside.T @ energy @ outside) / np.trace(energy)
    projected = 2 * rank > len(values) and (len(lost) <= 4 or lost[-1] > 0.01)
    if not projected and not (rank in _RANKS_AFTER_SSS and lost.sum() < 0.25):
        return energy
    inside = vectors[:, :rank] @ vectors[:, :rank].T
    return inside @ energy @ inside


def project_gain(sensors: Array, gain: Array) -> Array:
    """Return the gain of virtual sensors. Their covariance is `sensors @ matrix @ sensors.T`."""
    return np.tensordot(sensors, gain, 1)


def principal_orientations(gain: Array) -> tuple[Array, Array]:
    """Turn each source to its principal orientations, strongest first, and drop the silent ones.

    Return the new gain, whose columns at each source are orthogonal, and the (sources, old, new)
    orientations. MEG keeps two of three, as radial currents are all but silent.
    """
    if gain.shape[2] == 1:
        return gain, np.ones((gain.shape[1], 1, 1))
    by_source = gain.transpose(1, 0, 2)
    values, axes = np.linalg.eigh(by_source.transpose(0, 2, 1) @ by_source)
    values = values[:, ::-1]
    axes = axes[..., ::-1]
    audible = values[values[:, 0] > 0]
    count = (
        np.sum(np.median(audible / audible[:, :1], axis=0) > SILENT_GAIN_RATIO**2)
        if len(audible)
        else 1
    )
    axes = axes[..., :count]
    axes = axes * np.where(np.cos(np.arange(gain.shape[2])) @ axes < 0, -1, 1)[:, np.newaxis]
    return np.ascontiguousarray((by_source @ axes).transpose(1, 0, 2)), axes


def unit_topographies(gain: Array) -> Array:
    """Scale the columns from `principal_orientations` to length 1. A silent one becomes 0."""
    norms = np.linalg.norm(gain, axis=0)
    audible = norms > np.maximum(1e-4 * norms[:, :1], 1e-9 * norms.max())
    return gain * audible / np.where(audible, norms, 1)
