"""Simulated mouse pups. A mutant has more and sharper theta bursts, and fewer, slower spindles."""

import numpy as np
from scipy import signal

from cortiscope.io.recording import Event
from cortiscope.io.samples import from_array
from cortiscope.studies.simulate.bursts import burst
from cortiscope.studies.simulate.signals import background
from cortiscope.studies.study import Row, Study
from features.arrays import Array

SFREQ = 500.0
CHANNELS = ["E1", "E2", "E3", "E4"]
_LITTER = 4
# Of theta, spindle and gamma bursts: a minute, Hz, seconds, and the share of a cycle that rises.
_WILDTYPE = np.array([[6, 6.0, 1.2, 0.55], [12, 18.0, 0.7, 0.5], [20, 38.0, 0.2, 0.5]])
_MUTATION = np.array([[1.5, 1.0, 1.2, 1.2], [0.75, 0.9, 1.0, 1.0], [1.0, 1.0, 1.0, 1.0]])
_SPREAD = np.array([0.2, 0.05, 0.12, 0.08])


def simulate_animals(subjects: int, seconds: float, effect: float, seed: int) -> Study:
    rows = []
    for index in range(subjects):
        litter, mutant = index // _LITTER, index % 2
        shared, rng = (
            np.random.default_rng([seed, 0, litter]),
            np.random.default_rng([seed, 1, index]),
        )
        own = 0.6 * shared.standard_normal(_WILDTYPE.shape) + 0.8 * rng.standard_normal(
            _WILDTYPE.shape
        )
        traits = _WILDTYPE * _MUTATION ** (effect * mutant) * np.exp(_SPREAD * own)
        subject = f"sim{seed}-{index + 1:02d}"
        name = f"simulated/{subject}"
        recording = from_array(
            name, _signal(rng, traits, seconds), SFREQ, CHANNELS, ["ecog"] * len(CHANNELS)
        )
        events = [Event(0.0, recording.duration, "mutant" if mutant else "wildtype")]
        columns = {
            "litter": f"L{litter + 1}",
            "age": str(shared.integers(12, 15)),
            "sex": "FM"[index // 2 % 2],
        }
        rows.append(
            Row(name, name, recording, subject, "", 0.0, recording.duration, events, (), columns)
        )
    return Study("The simulated cohort", rows, [], simulated=True)


def _signal(rng: np.random.Generator, traits: Array, seconds: float) -> Array:
    samples, slope = round(seconds * SFREQ), rng.normal(1.5, 0.25)
    x = background(rng, (len(CHANNELS), samples), SFREQ, slope)
    for (rate, hz, duration, rise), amplitude in zip(traits, (2.0, 1.3, 0.8), strict=True):
        for onset in rng.integers(0, samples, rng.poisson(rate * seconds / 60)):
            length = min(round(duration * rng.lognormal(0, 0.3) * SFREQ), samples - onset)
            wave = burst(
                np.arange(length) / SFREQ, 0, np.inf, hz * rng.lognormal(0, 0.08), min(rise, 0.95)
            )
            seen = amplitude * rng.lognormal(0, 0.3, (len(CHANNELS), 1))
            x[:, onset : onset + length] += seen * wave * signal.windows.tukey(length, 0.3)
    return 60 * rng.lognormal(0, 0.5) * rng.lognormal(0, 0.1, (len(CHANNELS), 1)) * x
