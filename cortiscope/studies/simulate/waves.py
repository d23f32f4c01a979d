"""A simulated patch of folded cortex, and spikes that travel over it or stand still.

Nothing here uses the basis waves: a front has a width, fades as it goes, and follows distances
from Dijkstra's algorithm.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from cortiscope.studies.simulate.spikes import spike_and_wave
from features.arrays import Array
from features.sources.mesh import Mesh, unit

_FOLD, _STEEPEST, _MEANDER = 0.05, 1.45, 0.06


@dataclass(frozen=True)
class Patch:
    """A sheet with sulci 14 mm deep and 28 mm apart, bent over the left of a round head."""

    positions: Array
    triangles: Array
    flat: Array
    """Where each vertex would lie if the sheet were unfolded, from its centre."""

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh.of(self.positions, self.triangles)

    @cached_property
    def graph(self) -> sparse.csr_array:
        """Steps of two edges count too, so that distances hardly depend on direction."""
        one, other = (self.mesh.adjacency @ self.mesh.adjacency).nonzero()
        lengths = np.linalg.norm(self.positions[one] - self.positions[other], axis=1)
        return sparse.csr_array((lengths, (one, other)))


class Planted(NamedTuple):
    vertices: Array
    activity: Array
    """(vertices, samples)"""
    start: Array
    direction: Array
    """From the start to the end of the journey; zero for a static source."""
    speed: float


def folded_patch(
    spacing: float, size: tuple[float, float] = (0.16, 0.1), radius: float = 0.072
) -> Patch:
    """Every `spacing` samples the same surface. `size` is that of the unfolded sheet."""
    columns, rows = round(size[0] / spacing) + 1, round(size[1] / spacing / np.sqrt(0.75)) + 1
    row, column = np.divmod(np.arange(rows * columns), columns)
    along = (column + row % 2 / 2) * spacing - size[0] / 2
    across = row * spacing * np.sqrt(0.75) - size[1] / 2
    arc = np.linspace(-0.3, 0.3, 6001)
    profile = np.cumsum(np.exp(1j * _STEEPEST * np.sin(2 * np.pi * arc / _FOLD))) * 1e-4
    folded = np.interp(along, arc, profile - profile[len(arc) // 2])
    forward = (folded.real + 0.004 * np.sin(2 * np.pi * across / _MEANDER)) / radius
    up = across / radius + 0.5
    outward = [-np.cos(up) * np.cos(forward), np.sin(forward), np.sin(up) * np.cos(forward)]
    height = radius - folded.imag + 0.002 * np.sin(across / 0.007 + along / 0.02)
    corner = np.flatnonzero((row < rows - 1) & (column < columns - 1))
    odd, above = row[corner] % 2, corner + columns
    triangles = np.hstack([[corner, above + odd, corner + 1], [corner + 1 - odd, above, above + 1]])
    return Patch((height * outward).T, triangles.T, np.column_stack([along, across]))


def planted_spike(
    rng: np.random.Generator, patch: Patch, start: int, times: Array, speed: float | None
) -> Planted:
    """Return a spike that peaks at about time 0. With no `speed`, it is static.

    A wave runs for 15 to 30 ms, as a beam 4 to 12 mm wide. A static source is a disc of 2 to 10 mm
    radius, or just such a beam that is active all at once.
    """
    duration, angle = rng.uniform(0.015, 0.03), rng.uniform(0, 2 * np.pi)
    disc = speed is None and rng.random() < 0.5
    reach = rng.uniform(0.002, 0.01) if disc else duration * (speed or rng.uniform(0.3, 1.5))
    distances = dijkstra(patch.graph, indices=start, limit=reach)
    vertices = np.flatnonzero(np.isfinite(distances))
    share = distances[vertices] / reach
    strength = 1 - rng.uniform(0, 0.6) * share
    if not disc:
        offsets = (patch.flat[vertices] - patch.flat[start]) @ [1, 1j] * np.exp(-1j * angle)
        aside = np.where(offsets.real > 0, abs(offsets.imag), abs(offsets))
        strength *= np.exp(-0.5 * (aside / (rng.uniform(0.004, 0.012) / 2.355)) ** 2)
    vertices, share, strength = (own[strength > 0.02] for own in (vertices, share, strength))
    arrivals = (share - 0.5) * duration * (speed is not None) + rng.uniform(-0.004, 0.004)
    shape = str(rng.choice(["triangle", "gaussian", "difference"]))
    form = (shape, rng.uniform(0.02, 0.07), rng.uniform(0.15, 0.4), rng.uniform(0.1, 0.5))
    courses = spike_and_wave(times - arrivals[:, np.newaxis], *form) * rng.choice([-1, 1])
    front = strength * (share > 0.8 * share.max()) * (speed is not None)
    direction = unit(front @ (patch.positions[vertices] - patch.positions[start]))
    activity = strength[:, np.newaxis] * courses
    return Planted(vertices, activity, patch.positions[start], direction, speed or 0.0)
