"""RAP-MUSIC (Mosher and Leahy 1999): the few dipoles whose fields lie in an event's subspace."""

from typing import NamedTuple

import numpy as np

from features.arrays import Array
from features.sources.mesh import Mesh, unit

_MAX_DIPOLES = 3
# A singular value counts as signal if it is this many times the largest that white noise gives,
_NOISE_MARGIN = 1.3
# and at least this share of the largest.
_MIN_SINGULAR_RATIO = 0.15


class Dipole(NamedTuple):
    source: int
    correlation: float
    field: Array


def patch_fields(gain: Array, mesh: Mesh) -> Array:
    """Return (sources, 3, sensors): orthonormal fields of the cortex within two edges of each.

    A spike covers several faces of a fold, so its net current need not be normal to any vertex.
    """
    near = (mesh.adjacency @ mesh.adjacency).astype(np.float32)
    parts = [
        near @ (gain.T * normal[:, np.newaxis]).astype(np.float32) for normal in mesh.normals.T
    ]
    fields = np.stack(parts, axis=1)
    values, axes = np.linalg.eigh(fields @ fields.swapaxes(1, 2))
    audible = values > _MIN_SINGULAR_RATIO**2 * values[:, -1:]
    return unit(axes.swapaxes(1, 2) @ fields) * audible[..., np.newaxis]


def rap_music(fields: Array, data: Array, min_correlation: float) -> list[Dipole]:
    """Return the dipoles of whitened (sensors, samples), strongest first. There is always one.

    Each is sought with those before it projected out, until the subspace correlation is under
    `min_correlation`. The signal subspace is what stands above noise of unit variance.
    """
    vectors, values, _ = np.linalg.svd(data, full_matrices=False)
    rank = np.sum(
        values > max(_NOISE_MARGIN * np.sqrt(data.shape).sum(), _MIN_SINGULAR_RATIO * values[0])
    )
    signal = vectors[:, : np.clip(rank, 1, _MAX_DIPOLES)]
    dipoles: list[Dipole] = []
    projected_out = signal[:, :0]
    for remaining in range(signal.shape[1], 0, -1):
        residual = np.linalg.svd(
            signal - projected_out @ (projected_out.T @ signal), full_matrices=False
        )[0][:, :remaining]
        dipole = _best_dipole(fields, residual, projected_out)
        if dipoles and dipole.correlation < min_correlation:
            break
        dipoles.append(dipole)
        projected_out = np.linalg.qr(np.column_stack([dipole.field for dipole in dipoles]))[0]
    courses = np.linalg.lstsq(
        np.column_stack([dipole.field for dipole in dipoles]), data, rcond=None
    )[0]
    return [dipoles[index] for index in np.argsort(-np.linalg.norm(courses, axis=1))]


def _best_dipole(fields: Array, signal: Array, projected_out: Array) -> Dipole:
    both = np.hstack([signal, projected_out]).astype(np.float32)
    products = (fields.reshape(-1, len(both)) @ both).reshape(len(fields), 3, -1)
    inside, lost = np.split(products, [signal.shape[1]], axis=2)
    turned = inside
    if projected_out.size:  # The ridge passes over the dipoles that are already projected out.
        turned = np.linalg.solve(1.001 * np.eye(3) - lost @ lost.swapaxes(1, 2), inside)
    squares = inside.swapaxes(1, 2) @ turned
    source = int(np.linalg.eigvalsh(squares)[:, -1].argmax())
    values, vectors = np.linalg.eigh(squares[source])
    field = unit(turned[source] @ vectors[:, -1] @ fields[source])
    return Dipole(source, float(np.sqrt(values[-1].clip(0, 1))), field)
