"""RAP-MUSIC (Mosher and Leahy 1999): the few dipoles whose fields lie in an event's subspace."""

from typing import NamedTuple

import numpy as np

from features.arrays import Array
from features.sources.mesh import Mesh, unit

_MOST_DIPOLES, _ABOVE_NOISE, _WEAKEST = 3, 1.3, 0.15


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
    heard = values > _WEAKEST**2 * values[:, -1:]
    return unit(axes.swapaxes(1, 2) @ fields) * heard[..., np.newaxis]


def rap_music(fields: Array, x: Array, least: float) -> list[Dipole]:
    """Return the dipoles of whitened (sensors, samples), strongest first. There is always one.

    Each is sought with those before it projected out, until the subspace correlation is under
    `least`. The signal subspace is what stands above noise of unit variance.
    """
    vectors, values, _ = np.linalg.svd(x, full_matrices=False)
    rank = np.sum(values > max(_ABOVE_NOISE * np.sqrt(x.shape).sum(), _WEAKEST * values[0]))
    signal = vectors[:, : np.clip(rank, 1, _MOST_DIPOLES)]
    dipoles: list[Dipole] = []
    known = signal[:, :0]
    for left in range(signal.shape[1], 0, -1):
        rest = np.linalg.svd(signal - known @ (known.T @ signal), full_matrices=False)[0][:, :left]
        dipole = _best(fields, rest, known)
        if dipoles and dipole.correlation < least:
            break
        dipoles.append(dipole)
        known = np.linalg.qr(np.column_stack([own.field for own in dipoles]))[0]
    courses = np.linalg.lstsq(np.column_stack([own.field for own in dipoles]), x, rcond=None)[0]
    return [dipoles[index] for index in np.argsort(-np.linalg.norm(courses, axis=1))]


def _best(fields: Array, signal: Array, known: Array) -> Dipole:
    both = np.hstack([signal, known]).astype(np.float32)
    products = (fields.reshape(-1, len(both)) @ both).reshape(len(fields), 3, -1)
    inside, lost = np.split(products, [signal.shape[1]], axis=2)
    turned = inside
    if known.size:  # The ridge passes over the dipoles that are already projected out.
        turned = np.linalg.solve(1.001 * np.eye(3) - lost @ lost.swapaxes(1, 2), inside)
    squares = inside.swapaxes(1, 2) @ turned
    source = int(np.linalg.eigvalsh(squares)[:, -1].argmax())
    values, vectors = np.linalg.eigh(squares[source])
    field = unit(turned[source] @ vectors[:, -1] @ fields[source])
    return Dipole(source, float(np.sqrt(values[-1].clip(0, 1))), field)
