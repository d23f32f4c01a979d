"""Spikes and ripples planted in a simulated intracranial background."""

import numpy as np
import pandas as pd

from cortiscope.simulate.signals import background
from features.arrays import Array


def intracranial(
    rng: np.random.Generator, shape: tuple[int, int], sfreq: float, slope: float = 2.0
) -> Array:
    """Return 50 µV of power-law noise, and an amplifier's own."""
    return 50 * background(rng, shape, sfreq, slope) + 0.5 * rng.standard_normal(shape)


def bump(times: Array, centre: float, sd: float) -> Array:
    return np.exp(-0.5 * ((times - centre) / sd) ** 2)


def ripple(times: Array, centre: float, hz: float, cycles: float, phase: float = 0.0) -> Array:
    """The `cycles` fill six SDs of its envelope."""
    return bump(times, centre, cycles / hz / 6) * np.cos(2 * np.pi * hz * (times - centre) + phase)


def planted_spikes(
    rng: np.random.Generator,
    x: Array,
    sfreq: float,
    height: tuple[float, float] = (300.0, 600.0),
    sigma: tuple[float, float] = (0.0025, 0.006),
    hz: tuple[float, float] = (90.0, 200.0),
    cycles: tuple[float, float] = (6.0, 12.0),
) -> tuple[Array, pd.DataFrame]:
    """Add a Gaussian spike to each second of one channel, and to half a ripple a tenth its size."""
    x, truth, half = x.copy(), [], round(0.3 * sfreq)
    for second in range(1, int(len(x) / sfreq) - 1):
        centre = second + rng.uniform(-0.1, 0.1)
        near = np.arange(-half, half) + round(centre * sfreq)
        size, sd, frequency = rng.uniform(*height), rng.uniform(*sigma), rng.uniform(*hz)
        x[near] += rng.choice([-1, 1]) * size * bump(near / sfreq, centre, sd)
        if second % 2:
            when, phase = centre + rng.uniform(-0.01, 0.01), rng.uniform(0, 2 * np.pi)
            x[near] += size / 10 * ripple(near / sfreq, when, frequency, rng.uniform(*cycles), phase)
        truth.append((centre, sd, frequency, bool(second % 2)))
    return x, pd.DataFrame(truth, columns=["time", "sigma", "frequency", "ripple"])
