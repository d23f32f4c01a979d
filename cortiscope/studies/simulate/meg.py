"""Simulated MEG or EEG of planted sources. `gain` is (channels, sources, orientations).

Make the data with `perturbed(gain)` and invert them with `gain`, so that the inverse never uses
the matrix that made them.
"""

import numpy as np

from cortiscope.studies.simulate.signals import background
from features.arrays import Array
from features.sources.sensors import balance, principal_orientations, seen_by


def helmet(sources: int = 200, channels: int = 64, seed: int = 0) -> tuple[Array, Array]:
    """Return the gain (T per Am) and source positions (m) of radial magnetometers on a sphere."""
    positions = _cap(sources) * np.random.default_rng(seed).uniform(0.06, 0.075, (sources, 1))
    normals = _cap(channels)[:, np.newaxis]
    apart = 0.11 * normals - positions
    gain = 1e-7 * np.cross(apart, normals) / np.linalg.norm(apart, axis=2, keepdims=True) ** 3
    return gain, positions


def _cap(count: int) -> Array:
    height = np.linspace(1, -0.1, count + 1)[1:]
    angle, radius = np.arange(count) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


def perturbed(rng: np.random.Generator, gain: Array, error: float = 0.1) -> Array:
    """Return a gain whose every topography is wrong by `error` of its length, on average.

    Half of the error's power is independent at each channel. The other half is as smooth as the
    topographies are, so that a reduction to virtual sensors does not remove it.
    """
    factors = balance(gain)[:, np.newaxis, np.newaxis]
    balanced = gain * factors
    flat = balanced.reshape(len(gain), -1)
    values, vectors = np.linalg.eigh(flat @ flat.T)
    colour = vectors * np.sqrt(np.abs(values) / values.sum())
    smooth = seen_by(colour, rng.standard_normal(gain.shape))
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
    heard, _ = principal_orientations(gain[:, sources])
    directions = rng.standard_normal(heard.shape[1:])
    return np.einsum("cso,so->cs", heard, directions / np.linalg.norm(directions, axis=1)[:, None])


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
    factors = balance(gain)[:, np.newaxis]
    white = sensor_noise * np.std(field * factors) * rng.standard_normal(field.shape)
    return field + white / np.where(factors > 0, factors, np.inf)


def at_snr(signal: Array, noise: Array, snr: float, gain: Array) -> Array:
    """Scale the noise so that the signal's Frobenius norm at the sensors is `snr` times its own.

    Both are (..., channels, samples). Sensor types are first brought to one scale.
    """
    factors = balance(gain)[:, np.newaxis]
    return noise * np.linalg.norm(signal * factors) / (snr * np.linalg.norm(noise * factors))
