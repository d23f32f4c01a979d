"""Simulated people whose state follows a Markov chain. Each state strengthens one rhythm."""

from typing import NamedTuple

import numpy as np

from cortiscope.io.recording import Event
from cortiscope.io.samples import from_array
from cortiscope.studies.simulate.brain_state import POSITIONS, SFREQ, Person, spread
from cortiscope.studies.simulate.signals import background, band_noise, blinks, rhythm
from cortiscope.studies.study import Row, Study
from features.arrays import Array


class _Rhythm(NamedTuple):
    hz: float
    place: tuple[float, float]
    microvolts: float


RHYTHMS = {
    "alpha": _Rhythm(10.0, (0.0, -0.9), 7.0),
    "theta": _Rhythm(6.0, (0.0, 0.5), 7.0),
    "beta": _Rhythm(20.0, (0.5, 0.0), 3.0),
    "sigma": _Rhythm(14.0, (-0.5, 0.0), 4.0),
    "delta": _Rhythm(2.5, (0.0, -0.4), 13.0),
}
ONWARD = 0.8
"""The share of changes that lead to the next state in the list, if there are three or more."""


def simulate_chain(
    subjects: int, seconds: float, states: int, dwell: float, effect: float, seed: int
) -> Study:
    rows = []
    for index in range(subjects):
        rng, subject = np.random.default_rng([seed, index]), f"sim{seed}-{index + 1:02d}"
        events, name = _visits(rng, seconds, states, dwell), f"simulated/{subject}"
        microvolts = _signal(rng, events, round(seconds * SFREQ), effect)
        recording = from_array(name, microvolts, SFREQ, list(POSITIONS))
        rows.append(Row(name, name, recording, subject, "", 0.0, recording.duration, events))
    return Study("The simulated cohort", rows, [], simulated=True)


def _visits(rng: np.random.Generator, seconds: float, states: int, dwell: float) -> list[Event]:
    events, onset, state = [], 0.0, int(rng.integers(states))
    while onset < seconds:
        lasts = min(float(rng.exponential(dwell)), seconds - onset)
        events.append(Event(onset, lasts, list(RHYTHMS)[state]))
        step = 1 if states < 3 or rng.random() < ONWARD else int(rng.integers(2, states))
        onset, state = onset + lasts + 1e-9, (state + step) % states
    return events


def _signal(rng: np.random.Generator, events: list[Event], samples: int, effect: float) -> Array:
    """People differ more than states do, and they blink and tense their foreheads in all."""
    person, times = Person.drawn(rng), np.arange(samples) / SFREQ
    labels = np.array([own.label for own in events])
    labels = labels[np.searchsorted([own.onset for own in events], times, "right") - 1]
    shared = np.hstack([spread(place, 0.45) for place in POSITIONS.values()])
    signal = 9 * shared @ background(rng, (len(POSITIONS), samples), SFREQ, person.slope)
    for name, (hz, place, microvolts) in RHYTHMS.items():
        # Each also wanders by itself, whatever the state.
        level = 1.1 * effect * (labels == name) + 0.15 * _wander(rng, times, 0.05)
        wave = rhythm(rng, samples, SFREQ, hz + (person.alpha_hz - 10) / 2, 0.9)
        signal += spread(place, 0.5) * microvolts * rng.lognormal(0, 0.25) * np.exp(level) * wave
    tense = np.clip(_wander(rng, times, 0.03) - 1, 0, 1)
    signal += spread((0.0, 1.2), 0.5) * 25 * tense * band_noise(rng, samples, SFREQ, (18, 120))
    signal += spread((0.0, 1.2), 0.45) * 120 * blinks(rng, samples, SFREQ, person.blinks_per_minute)
    return person.gains**2 * (signal + rng.standard_normal(signal.shape))


def _wander(rng: np.random.Generator, times: Array, hz: float) -> Array:
    """Made once a second, and for long enough that even a short recording gets an SD of 1."""
    seconds = int(times[-1]) + 1000
    return np.interp(times, np.arange(seconds), rhythm(rng, seconds, 1.0, 0, hz))
