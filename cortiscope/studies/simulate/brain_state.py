"""Simulated people at rest and at a task, which weakens alpha and strengthens frontal theta."""

from dataclasses import dataclass

import numpy as np

from cortiscope.io.recording import Event
from cortiscope.io.samples import from_array
from cortiscope.studies.simulate.signals import background, blinks, rhythm
from cortiscope.studies.study import Row, Study
from features.arrays import Array

SFREQ = 256.0
# Seen from above, in units of the head's radius, with the nose at (0, 1).
POSITIONS = {
    "Fp1": (-0.3, 0.95),
    "Fp2": (0.3, 0.95),
    "Fz": (0.0, 0.5),
    "C3": (-0.5, 0.0),
    "C4": (0.5, 0.0),
    "Pz": (0.0, -0.5),
    "O1": (-0.3, -0.95),
    "O2": (0.3, -0.95),
}


@dataclass(frozen=True)
class Person:
    gains: Array
    slope: float
    alpha_hz: float
    alpha: float
    theta: float
    response: float
    blinks_per_minute: float

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Person":
        return cls(
            gains=rng.lognormal(0, 0.2) * rng.lognormal(0, 0.05, (len(POSITIONS), 1)),
            slope=rng.normal(1.4, 0.15),
            alpha_hz=rng.normal(10, 0.8),
            alpha=12 * rng.lognormal(0, 0.25),
            theta=5 * rng.lognormal(0, 0.2),
            response=rng.normal(1, 0.4),
            blinks_per_minute=rng.uniform(5, 20),
        )


def simulate_study(subjects: int, seconds: float, effect: float, seed: int) -> Study:
    rows = []
    for index in range(subjects):
        rng = np.random.default_rng([seed, index])
        person, subject = Person.drawn(rng), f"sim{seed}-{index + 1:02d}"
        for label, load in (("rest", 0.0), ("task", effect)):
            name = f"simulated/{subject}_{label}"
            microvolts = _signal(rng, person, round(seconds * SFREQ), load)
            recording = from_array(name, microvolts, SFREQ, list(POSITIONS))
            events = [Event(0.0, recording.duration, label)]
            rows.append(Row(name, name, recording, subject, "", 0.0, recording.duration, events))
    return Study("The simulated cohort", rows, [], simulated=True)


def _signal(rng: np.random.Generator, person: Person, samples: int, load: float) -> Array:
    # Attention wanders, so some of the rest looks like the task.
    effort = load * person.response + 0.3 * rhythm(rng, samples, SFREQ, hz=0, width=0.1)
    alpha = (
        person.alpha * np.exp(-0.45 * effort) * rhythm(rng, samples, SFREQ, person.alpha_hz, 0.9)
    )
    theta = person.theta * np.exp(0.35 * effort) * rhythm(rng, samples, SFREQ, 6.0, 0.9)
    shared = np.hstack([spread(place, 0.45) for place in POSITIONS.values()])
    signal = (
        9 * shared @ background(rng, (len(POSITIONS), samples), SFREQ, person.slope)
        + spread((0.0, -0.9), 0.6) * alpha
        + spread((0.0, 0.5), 0.4) * theta
        + spread((0.0, 1.2), 0.45) * 120 * blinks(rng, samples, SFREQ, person.blinks_per_minute)
        + 2 * np.sin(2 * np.pi * 50 * np.arange(samples) / SFREQ)
        + rng.standard_normal((len(POSITIONS), samples))
    )
    return person.gains * signal


def spread(centre: tuple[float, float], radius: float) -> Array:
    """Return (channels, 1): how strongly each electrode sees a source."""
    squared = np.square(np.array(list(POSITIONS.values())) - centre).sum(axis=1, keepdims=True)
    return np.exp(-0.5 * squared / radius**2)
