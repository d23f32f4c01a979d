"""Simulated MEG or EEG of planted sources: single, coupled, or travelling over a folded cortex.

`gain` is (channels, sources, orientations). Make the data with `perturbed(gain)` and invert them
with `gain`, so that the inverse never uses the matrix that made them. Nor does a planted wave use
the basis waves: its front has a width, fades, and follows distances from Dijkstra's algorithm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from cortiscope.studies.simulate.signals import background
from features.arrays import Array
from features.sources.mesh import Mesh, unit
from features.sources.sensors import principal_orientations, project_gain, sensor_type_scales
from simulations.epilepsy import spike_and_wave

_FOLD_WAVELENGTH_METRES = 0.05
_STEEPEST_SLOPE_RADIANS = 1.45
_MEANDER_WAVELENGTH_METRES = 0.06


def helmet(sources: int = 200, channels: int = 64, seed: int = 0) -> tuple[Array, Array]:
    """Return the gain (T per Am) and source positions (m) of radial magnetometers on a sphere."""
    positions = _cap(sources) * np.random.default_rng(seed).uniform(0.06, 0.075, (sources, 1))
    normals = _cap(channels)[:, np.newaxis]
    apart = 0.11 * normals - positions
    gain = 1e-7 * np.cross(apart, normals) / np.linalg.norm(apart, axis=2, keepdims=True) ** 3
    return gain, positions


def _cap(count: int) -> Array:
    height = np.linspace(1, -0.1, count + 1)[1:]
    angle = np.arange(count) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


def perturbed(rng: np.random.Generator, gain: Array, error: float = 0.1) -> Array:
    """Return a gain whose every topography is wrong by `error` of its length, on average.

    Half of the error's power is independent at each channel. The other half is as smooth as the
    topographies are, so that a reduction to virtual sensors does not remove it.
    """
    factors = sensor_type_scales(gain)[:, np.newaxis, np.newaxis]
    balanced = gain * factors
    flat = balanced.reshape(len(gain), -1)
    values, vectors = np.linalg.eigh(flat @ flat.T)
    colour = vectors * np.sqrt(np.abs(values) / values.sum())
    smooth = project_gain(colour, rng.standard_normal(gain.shape))
    rough = rng.standard_normal(gain.shape) / np.sqrt(len(gain))
    errors = error * np.linalg.norm(balanced, axis=0) * (smooth + rough) / np.sqrt(2)
    return gain + errors / np.where(factors > 0, factors, np.inf)


def spaced_sources(
    rng: np.random.Generator, positions: Array, count: int, apart: float = 0.04
) -> Array:
    """Draw sources at random, no two of them closer than `apart` metres."""
    for _ in range(10_000):
        chosen = rng.choice(len(positions), count, replace=False)
        distances = np.linalg.norm(positions[chosen, np.newaxis] - positions[chosen], axis=2)
        if (distances[np.triu_indices(count, 1)] >= apart).all():
            return chosen
    raise ValueError(f"Found no {count} sources that are {apart} m apart.")


def topographies(rng: np.random.Generator, gain: Array, sources: Array) -> Array:
    """Return (channels, sources) for unit dipoles, each turned at random but never silent."""
    tangential, _ = principal_orientations(gain[:, sources])
    directions = rng.standard_normal(tangential.shape[1:])
    return np.einsum(
        "cso,so->cs", tangential, directions / np.linalg.norm(directions, axis=1)[:, None]
    )


def correlated(rng: np.random.Generator, count: int, samples: int, r: float) -> Array:
    """Return time courses of unit variance, every pair of which correlates at exactly `r`."""
    courses = background(rng, (count, samples), sfreq=250, slope=1)
    independent = np.linalg.qr((courses - courses.mean(axis=1, keepdims=True)).T)[0].T
    values, vectors = np.linalg.eigh(np.full((count, count), r) + (1 - r) * np.eye(count))
    return vectors * np.sqrt(np.abs(values) * samples) @ independent


def brain_noise(
    rng: np.random.Generator,
    gain: Array,
    samples: int,
    sfreq: float = 250,
    sources: int = 1000,
    sensor_noise: float = 0.1,
) -> Array:
    """Return the field of many independent 1/f dipoles, placed and turned at random.

    The sensors add white noise, of `sensor_noise` times that field's amplitude. `at_snr` scales it.
    """
    mixing = topographies(rng, gain, rng.integers(gain.shape[1], size=sources))
    field = mixing @ background(rng, (sources, samples), sfreq, slope=1)
    factors = sensor_type_scales(gain)[:, np.newaxis]
    white = sensor_noise * np.std(field * factors) * rng.standard_normal(field.shape)
    return field + white / np.where(factors > 0, factors, np.inf)


def at_snr(signal: Array, noise: Array, snr: float, gain: Array) -> Array:
    """Scale the noise so that the signal's Frobenius norm at the sensors is `snr` times its own.

    Both are (..., channels, samples). Sensor types are first brought to one scale.
    """
    factors = sensor_type_scales(gain)[:, np.newaxis]
    return noise * np.linalg.norm(signal * factors) / (snr * np.linalg.norm(noise * factors))


def rhythms(
    rng: np.random.Generator, shape: tuple[int, ...], sfreq: float, band: tuple[float, float]
) -> Array:
    """Return independent analytic signals, flat in `band`, whose real parts have variance 1."""
    samples = shape[-1]
    frequencies = np.fft.fftfreq(samples, 1 / sfreq)
    inside = (frequencies >= band[0]) & (frequencies <= band[1])
    spectrum = np.zeros(shape, complex)
    spectrum[..., inside] = rng.standard_normal((*shape[:-1], inside.sum(), 2)) @ [1, 1j]
    return np.fft.ifft(spectrum) * samples / np.sqrt(inside.sum())


def coupled(independent: Array, lags: Sequence[float], coherence: float) -> Array:
    """Couple sources 0 and 1 of (..., sources, samples), then 2 and 3, and so on.

    The second of each pair trails by its lag, in degrees. Further sources stay as they are.
    """
    signals = independent.copy()
    for pair, lag in enumerate(lags):
        first, second = signals[..., 2 * pair, :], signals[..., 2 * pair + 1, :]
        mixed = coherence * first + np.sqrt(1 - coherence**2) * second
        signals[..., 2 * pair + 1, :] = mixed * np.exp(-1j * np.radians(lag))
    return signals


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
        starts, ends = (self.mesh.adjacency @ self.mesh.adjacency).nonzero()
        lengths = np.linalg.norm(self.positions[starts] - self.positions[ends], axis=1)
        return sparse.csr_array((lengths, (starts, ends)))


class PlantedSpike(NamedTuple):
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
    columns = round(size[0] / spacing) + 1
    rows = round(size[1] / spacing / np.sqrt(0.75)) + 1
    row, column = np.divmod(np.arange(rows * columns), columns)
    along = (column + row % 2 / 2) * spacing - size[0] / 2
    across = row * spacing * np.sqrt(0.75) - size[1] / 2
    arc = np.linspace(-0.3, 0.3, 6001)
    profile = (
        np.cumsum(
            np.exp(1j * _STEEPEST_SLOPE_RADIANS * np.sin(2 * np.pi * arc / _FOLD_WAVELENGTH_METRES))
        )
        * 1e-4
    )
    folded = np.interp(along, arc, profile - profile[len(arc) // 2])
    forward = (
        folded.real + 0.004 * np.sin(2 * np.pi * across / _MEANDER_WAVELENGTH_METRES)
    ) / radius
    up = across / radius + 0.5
    outward = [-np.cos(up) * np.cos(forward), np.sin(forward), np.sin(up) * np.cos(forward)]
    height = radius - folded.imag + 0.002 * np.sin(across / 0.007 + along / 0.02)
    corner = np.flatnonzero((row < rows - 1) & (column < columns - 1))
    odd = row[corner] % 2
    above = corner + columns
    triangles = np.hstack([[corner, above + odd, corner + 1], [corner + 1 - odd, above, above + 1]])
    return Patch((height * outward).T, triangles.T, np.column_stack([along, across]))


def planted_spike(
    rng: np.random.Generator, patch: Patch, start: int, times: Array, speed: float | None
) -> PlantedSpike:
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
    vertices, share, strength = (values[strength > 0.02] for values in (vertices, share, strength))
    arrivals = (share - 0.5) * duration * (speed is not None) + rng.uniform(-0.004, 0.004)
    shape = str(rng.choice(["triangle", "gaussian", "difference"]))
    form = (shape, rng.uniform(0.02, 0.07), rng.uniform(0.15, 0.4), rng.uniform(0.1, 0.5))
    courses = spike_and_wave(times - arrivals[:, np.newaxis], *form) * rng.choice([-1, 1])
    front = strength * (share > 0.8 * share.max()) * (speed is not None)
    direction = unit(front @ (patch.positions[vertices] - patch.positions[start]))
    activity = strength[:, np.newaxis] * courses
    return PlantedSpike(vertices, activity, patch.positions[start], direction, speed or 0.0)
