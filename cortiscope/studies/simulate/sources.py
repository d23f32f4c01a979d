"""Equation 24 of the dissertation: x = Gs + Af, with a target that follows the envelopes of s."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cortiscope.io.recording import Event
from cortiscope.io.samples import from_array
from cortiscope.studies.simulate.signals import background, band_noise
from cortiscope.studies.study import Row, Study
from features.arrays import Array

BANDS = ((8.0, 13.0), (18.0, 28.0), (62.0, 75.0))
_ENVELOPE_BAND, _DEPTH = (0.1, 1.0), 0.6
_MICROVOLTS = 10.0


@dataclass(frozen=True, eq=False)
class Mixture:
    """A simulated recording, and the truth about it."""

    sfreq: float
    signal: Array
    sources: Array
    envelopes: Array
    topographies: Array
    """(sources, channels)."""


def mixture(
    rng: np.random.Generator,
    seconds: float,
    sfreq: float = 250.0,
    bands: Sequence[tuple[float, float]] = BANDS,
    side: int = 4,
    rivals: float = 2.0,
    noise: float = 1.0,
) -> Mixture:
    """Plant a source in each band, under a square grid with `side` electrodes along an edge.

    Each has two rivals in its band, `rivals` times as strong, which wax and wane on their own.
    `noise` is the SD of the 1/f background, and of ten times the sensors' own, beside a source's.
    """
    samples, channels = round(seconds * sfreq), side**2

    def populations(bands: Sequence[tuple[float, float]]) -> tuple[Array, Array, Array]:
        slow = np.array([band_noise(rng, samples, sfreq, _ENVELOPE_BAND) for _ in bands])
        envelopes = np.exp(_DEPTH * slow - _DEPTH**2)
        carriers = np.array([band_noise(rng, samples, sfreq, band) for band in bands])
        return envelopes * carriers, envelopes, np.array([_patch(rng, side) for _ in bands])

    sources, envelopes, topographies = populations(bands)
    others, _, elsewhere = populations([*bands, *bands])
    spread = np.array([_patch(rng, side) for _ in range(2 * channels)]) / np.sqrt(2 * channels)
    signal = topographies.T @ sources + rivals * elsewhere.T @ others
    signal += noise * spread.T @ background(rng, (len(spread), samples), sfreq, slope=1.5)
    signal += noise / 10 * rng.standard_normal((channels, samples))
    return Mixture(sfreq, _MICROVOLTS * signal, sources, envelopes, topographies)


def simulate_movement(
    seconds: float, targets: int, rivals: float, noise: float, seed: int
) -> Study:
    """One subject. A single target is the sum of three envelopes; several each have their own."""
    bands = BANDS if targets == 1 else [BANDS[-1 - i % len(BANDS)] for i in range(targets)]
    planted = mixture(np.random.default_rng(seed), seconds, bands=bands, rivals=rivals, noise=noise)
    fingers = {f"finger{i + 1}": own for i, own in enumerate(planted.envelopes)}
    return study_of(
        planted, fingers if targets > 1 else {"movement": planted.envelopes.sum(axis=0)}, seed
    )


def study_of(planted: Mixture, targets: dict[str, Array], seed: int) -> Study:
    grid = [f"G{number + 1}" for number in range(len(planted.signal))]
    name, types = f"simulated/movement{seed}", ["ecog"] * len(grid) + ["misc"] * len(targets)
    signal = np.vstack([planted.signal, *targets.values()])
    recording = from_array(name, signal, planted.sfreq, [*grid, *targets], types)
    whole, outcomes = [Event(0.0, recording.duration, "")], range(len(grid), len(types))
    row = Row(name, name, recording, f"sim{seed}", "", 0.0, recording.duration, whole, outcomes)
    return Study("The simulated recording", [row], [], simulated=True)


def _patch(rng: np.random.Generator, side: int) -> Array:
    """Return the topography, with an RMS of 1, of a dipole at some depth below the grid."""
    electrodes = np.indices((side, side)).reshape(2, -1).T
    across = electrodes - rng.uniform(0, side - 1, 2)
    offsets = np.column_stack([across, np.full(side**2, rng.uniform(0.7, 1.5))])
    potential = offsets @ rng.standard_normal(3) / np.linalg.norm(offsets, axis=1) ** 3
    return potential / np.sqrt(np.square(potential).mean())
