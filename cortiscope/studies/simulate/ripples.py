"""Spikes and ripples planted in a simulated intracranial background."""

import numpy as np
import pandas as pd

from cortiscope.studies.simulate.signals import background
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
            x[near] += (
                size / 10 * ripple(near / sfreq, when, frequency, rng.uniform(*cycles), phase)
            )
        truth.append((centre, sd, frequency, bool(second % 2)))
    return x, pd.DataFrame(truth, columns=["time", "sigma", "frequency", "ripple"])


def implant(
    rng: np.random.Generator, seconds: float, sfreq: float = 2000.0, contacts: int = 6
) -> tuple[Array, list[str]]:
    """Return two shafts in sleep, A and B.

    A1 to A3 are the onset zone: they have spikes, ripples on them, fast ripples, and ripples as
    the slow wave rises. B1 and B2 have ripples as it falls. The rest have a few of those.
    """
    names = [f"{shaft}{number + 1}" for shaft in "AB" for number in range(contacts)]
    x, half = intracranial(rng, (len(names), round(seconds * sfreq)), sfreq), round(0.3 * sfreq)
    for row, name in zip(x, names, strict=True):
        zone, period = name in ("A1", "A2", "A3"), rng.uniform(1.1, 1.4)
        row += 150 * np.cos(2 * np.pi * np.arange(len(row)) / sfreq / period)
        share = 0.7 if zone else 0.4 if name in ("B1", "B2") else 0.04
        for cycle in range(1, int(seconds / period) - 1):
            if rng.random() > share:
                continue
            centre = period * (cycle + (0.75 if zone else 0.25) + rng.normal(0, 0.05))
            near = np.arange(-half, half) + round(centre * sfreq)
            times, kind = near / sfreq, rng.integers(4) if zone else 0
            if kind < 2:
                hz = rng.uniform(120, 200) if zone else rng.uniform(90, 140)
                row[near] += rng.uniform(20, 50) * ripple(times, centre, hz, rng.uniform(7, 12))
            if kind in (1, 2):
                size, sd = rng.uniform(400, 700), rng.uniform(0.003, 0.006)
                row[near] -= size * (
                    bump(times, centre, sd) - 0.3 * bump(times, centre + 0.12, 0.05)
                )
            if kind == 3:
                row[near] += rng.uniform(12, 25) * ripple(times, centre, rng.uniform(280, 420), 12)
    return x, names
