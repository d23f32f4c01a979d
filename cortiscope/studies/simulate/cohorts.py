"""Simulated studies: of brain states, of a chain of states, of genotypes and of movement.

Method: Simulated animals
-------------------------
With no `data`, `experiment=genotype` simulates 24 pups in litters of four, for 120 s on four
channels. Gain and 1/f slope vary by animal, and the rhythms by animal and litter. Mutants have
more, longer and sharper theta bursts, and fewer, slower spindle bursts. `data.effect=0` removes the
difference; `data.subjects`, `data.seconds` and `data.seed` change the cohort. There is no real
cohort behind these defaults.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal

from cortiscope.io.recording import Event
from cortiscope.io.samples import from_array
from cortiscope.studies.simulate.signals import background, band_noise, blinks, burst, rhythm
from cortiscope.studies.study import Row, Study
from features.arrays import Array

SFREQ = 256.0
# Seen from above, in units of the head's radius, with the nose at (0, 1).
_POSITIONS = {
    "Fp1": (-0.3, 0.95),
    "Fp2": (0.3, 0.95),
    "Fz": (0.0, 0.5),
    "C3": (-0.5, 0.0),
    "C4": (0.5, 0.0),
    "Pz": (0.0, -0.5),
    "O1": (-0.3, -0.95),
    "O2": (0.3, -0.95),
}
_NEXT_STATE_PROBABILITY = 0.8
"""The share of changes that lead to the next state in the list, if there are three or more."""

_PUP_SFREQ = 500.0
_PUP_CHANNELS = ["E1", "E2", "E3", "E4"]
_PUPS_PER_LITTER = 4
# Rows: theta, spindle and gamma bursts. Columns: bursts a minute, Hz, seconds, and the share of a
# cycle that rises.
_WILDTYPE = np.array([[6, 6.0, 1.2, 0.55], [12, 18.0, 0.7, 0.5], [20, 38.0, 0.2, 0.5]])
_MUTANT_FACTORS = np.array([[1.5, 1.0, 1.2, 1.2], [0.75, 0.9, 1.0, 1.0], [1.0, 1.0, 1.0, 1.0]])
_TRAIT_LOG_SD = np.array([0.2, 0.05, 0.12, 0.08])

BANDS = ((8.0, 13.0), (18.0, 28.0), (62.0, 75.0))
_ENVELOPE_BAND_HZ = (0.1, 1.0)
_ENVELOPE_LOG_SD = 0.6
_SOURCE_MICROVOLTS = 10.0


@dataclass(frozen=True)
class _Traits:
    gains: Array
    slope: float
    alpha_hz: float
    alpha: float
    theta: float
    response: float
    blinks_per_minute: float

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "_Traits":
        return cls(
            gains=rng.lognormal(0, 0.2) * rng.lognormal(0, 0.05, (len(_POSITIONS), 1)),
            slope=rng.normal(1.4, 0.15),
            alpha_hz=rng.normal(10, 0.8),
            alpha=12 * rng.lognormal(0, 0.25),
            theta=5 * rng.lognormal(0, 0.2),
            response=rng.normal(1, 0.4),
            blinks_per_minute=rng.uniform(5, 20),
        )


def simulate_study(subjects: int, seconds: float, effect: float, seed: int) -> Study:
    """People at rest and at a task, which weakens alpha and strengthens frontal theta."""
    rows = []
    for index in range(subjects):
        rng = np.random.default_rng([seed, index])
        person = _Traits.draw(rng)
        subject = f"sim{seed}-{index + 1:02d}"
        for label, load in (("rest", 0.0), ("task", effect)):
            name = f"simulated/{subject}_{label}"
            microvolts = _task_signal(rng, person, round(seconds * SFREQ), load)
            recording = from_array(name, microvolts, SFREQ, list(_POSITIONS))
            events = [Event(0.0, recording.duration, label)]
            rows.append(Row.whole(recording, subject, events))
    return Study("The simulated cohort", rows, [], simulated=True)


def _task_signal(rng: np.random.Generator, person: _Traits, samples: int, load: float) -> Array:
    # Attention wanders, so some of the rest looks like the task.
    effort = load * person.response + 0.3 * rhythm(rng, samples, SFREQ, hz=0, width=0.1)
    alpha = (
        person.alpha * np.exp(-0.45 * effort) * rhythm(rng, samples, SFREQ, person.alpha_hz, 0.9)
    )
    theta = person.theta * np.exp(0.35 * effort) * rhythm(rng, samples, SFREQ, 6.0, 0.9)
    shared = np.hstack([_topography(place, 0.45) for place in _POSITIONS.values()])
    signal = (
        9 * shared @ background(rng, (len(_POSITIONS), samples), SFREQ, person.slope)
        + _topography((0.0, -0.9), 0.6) * alpha
        + _topography((0.0, 0.5), 0.4) * theta
        + _topography((0.0, 1.2), 0.45)
        * 120
        * blinks(rng, samples, SFREQ, person.blinks_per_minute)
        + 2 * np.sin(2 * np.pi * 50 * np.arange(samples) / SFREQ)
        + rng.standard_normal((len(_POSITIONS), samples))
    )
    return person.gains * signal


def _topography(centre: tuple[float, float], radius: float) -> Array:
    """Return (channels, 1): how strongly each electrode sees a source."""
    squared = np.square(np.array(list(_POSITIONS.values())) - centre).sum(axis=1, keepdims=True)
    return np.exp(-0.5 * squared / radius**2)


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


def simulate_chain(
    subjects: int, seconds: float, states: int, dwell: float, effect: float, seed: int
) -> Study:
    """People whose state follows a Markov chain. Each state strengthens one rhythm."""
    rows = []
    for index in range(subjects):
        rng = np.random.default_rng([seed, index])
        subject = f"sim{seed}-{index + 1:02d}"
        name = f"simulated/{subject}"
        events = _visits(rng, seconds, states, dwell)
        microvolts = _chain_signal(rng, events, round(seconds * SFREQ), effect)
        recording = from_array(name, microvolts, SFREQ, list(_POSITIONS))
        rows.append(Row.whole(recording, subject, events))
    return Study("The simulated cohort", rows, [], simulated=True)


def _visits(rng: np.random.Generator, seconds: float, states: int, dwell: float) -> list[Event]:
    events = []
    onset = 0.0
    state = int(rng.integers(states))
    while onset < seconds:
        duration = min(float(rng.exponential(dwell)), seconds - onset)
        events.append(Event(onset, duration, list(RHYTHMS)[state]))
        step = (
            1
            if states < 3 or rng.random() < _NEXT_STATE_PROBABILITY
            else int(rng.integers(2, states))
        )
        onset = onset + duration + 1e-9
        state = (state + step) % states
    return events


def _chain_signal(
    rng: np.random.Generator, events: list[Event], samples: int, effect: float
) -> Array:
    """People differ more than states do, and they blink and tense their foreheads in all."""
    person = _Traits.draw(rng)
    times = np.arange(samples) / SFREQ
    labels = np.array([event.label for event in events])
    labels = labels[np.searchsorted([event.onset for event in events], times, "right") - 1]
    shared = np.hstack([_topography(place, 0.45) for place in _POSITIONS.values()])
    signal = 9 * shared @ background(rng, (len(_POSITIONS), samples), SFREQ, person.slope)
    for name, (hz, place, microvolts) in RHYTHMS.items():
        # The rhythm's level also drifts, whatever the state.
        level = 1.1 * effect * (labels == name) + 0.15 * _slow_drift(rng, times, 0.05)
        wave = rhythm(rng, samples, SFREQ, hz + (person.alpha_hz - 10) / 2, 0.9)
        signal += (
            _topography(place, 0.5) * microvolts * rng.lognormal(0, 0.25) * np.exp(level) * wave
        )
    tense = np.clip(_slow_drift(rng, times, 0.03) - 1, 0, 1)
    signal += _topography((0.0, 1.2), 0.5) * 25 * tense * band_noise(rng, samples, SFREQ, (18, 120))
    signal += (
        _topography((0.0, 1.2), 0.45) * 120 * blinks(rng, samples, SFREQ, person.blinks_per_minute)
    )
    return person.gains**2 * (signal + rng.standard_normal(signal.shape))


def _slow_drift(rng: np.random.Generator, times: Array, hz: float) -> Array:
    """Return noise slower than `hz`, drawn for 1000 s more than needed so that its SD is 1."""
    seconds = int(times[-1]) + 1000
    return np.interp(times, np.arange(seconds), rhythm(rng, seconds, 1.0, 0, hz))


def simulate_animals(subjects: int, seconds: float, effect: float, seed: int) -> Study:
    """Mouse pups. A mutant has more and sharper theta bursts, and fewer, slower spindles."""
    rows = []
    for index in range(subjects):
        litter, mutant = index // _PUPS_PER_LITTER, index % 2
        litter_rng = np.random.default_rng([seed, 0, litter])
        rng = np.random.default_rng([seed, 1, index])
        individual = 0.6 * litter_rng.standard_normal(_WILDTYPE.shape)
        individual += 0.8 * rng.standard_normal(_WILDTYPE.shape)
        traits = (
            _WILDTYPE * _MUTANT_FACTORS ** (effect * mutant) * np.exp(_TRAIT_LOG_SD * individual)
        )
        subject = f"sim{seed}-{index + 1:02d}"
        name = f"simulated/{subject}"
        microvolts = _pup_signal(rng, traits, seconds)
        types = ["ecog"] * len(_PUP_CHANNELS)
        recording = from_array(name, microvolts, _PUP_SFREQ, _PUP_CHANNELS, types)
        events = [Event(0.0, recording.duration, "mutant" if mutant else "wildtype")]
        columns = {
            "litter": f"L{litter + 1}",
            "age": str(litter_rng.integers(12, 15)),
            "sex": "FM"[index // 2 % 2],
        }
        rows.append(Row.whole(recording, subject, events, columns=columns))
    return Study("The simulated cohort", rows, [], simulated=True)


def _pup_signal(rng: np.random.Generator, traits: Array, seconds: float) -> Array:
    samples = round(seconds * _PUP_SFREQ)
    slope = rng.normal(1.5, 0.25)
    lfp = background(rng, (len(_PUP_CHANNELS), samples), _PUP_SFREQ, slope)
    for (rate, hz, duration, rise), amplitude in zip(traits, (2.0, 1.3, 0.8), strict=True):
        for onset in rng.integers(0, samples, rng.poisson(rate * seconds / 60)):
            length = min(round(duration * rng.lognormal(0, 0.3) * _PUP_SFREQ), samples - onset)
            wave = burst(
                np.arange(length) / _PUP_SFREQ,
                0,
                np.inf,
                hz * rng.lognormal(0, 0.08),
                min(rise, 0.95),
            )
            gains = amplitude * rng.lognormal(0, 0.3, (len(_PUP_CHANNELS), 1))
            lfp[:, onset : onset + length] += gains * wave * signal.windows.tukey(length, 0.3)
    return 60 * rng.lognormal(0, 0.5) * rng.lognormal(0, 0.1, (len(_PUP_CHANNELS), 1)) * lfp


@dataclass(frozen=True, eq=False)
class Mixture:
    """A recording x = Gs + Af (Ossadtchi's dissertation, equation 24), and its true sources."""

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

    Each source has two interfering sources in its band, `rivals` times as strong. `noise` is the
    SD of the 1/f background relative to a source's. The sensors' white noise is a tenth of that.
    """
    samples = round(seconds * sfreq)
    channels = side**2

    def populations(bands: Sequence[tuple[float, float]]) -> tuple[Array, Array, Array]:
        slow = np.array([band_noise(rng, samples, sfreq, _ENVELOPE_BAND_HZ) for _ in bands])
        envelopes = np.exp(_ENVELOPE_LOG_SD * slow - _ENVELOPE_LOG_SD**2)
        carriers = np.array([band_noise(rng, samples, sfreq, band) for band in bands])
        return (
            envelopes * carriers,
            envelopes,
            np.array([_dipole_topography(rng, side) for _ in bands]),
        )

    sources, envelopes, topographies = populations(bands)
    rival_sources, _, rival_topographies = populations([*bands, *bands])
    mixing = np.array([_dipole_topography(rng, side) for _ in range(2 * channels)]) / np.sqrt(
        2 * channels
    )
    signal = topographies.T @ sources + rivals * rival_topographies.T @ rival_sources
    signal += noise * mixing.T @ background(rng, (len(mixing), samples), sfreq, slope=1.5)
    signal += noise / 10 * rng.standard_normal((channels, samples))
    return Mixture(sfreq, _SOURCE_MICROVOLTS * signal, sources, envelopes, topographies)


def simulate_movement(
    seconds: float, targets: int, rivals: float, noise: float, seed: int
) -> Study:
    """One subject. A single target is the sum of three envelopes; several each have their own."""
    bands = BANDS if targets == 1 else [BANDS[-1 - i % len(BANDS)] for i in range(targets)]
    planted = mixture(np.random.default_rng(seed), seconds, bands=bands, rivals=rivals, noise=noise)
    fingers = {f"finger{i + 1}": envelope for i, envelope in enumerate(planted.envelopes)}
    return movement_study(
        planted, fingers if targets > 1 else {"movement": planted.envelopes.sum(axis=0)}, seed
    )


def movement_study(planted: Mixture, targets: dict[str, Array], seed: int) -> Study:
    grid = [f"G{number + 1}" for number in range(len(planted.signal))]
    name = f"simulated/movement{seed}"
    types = ["ecog"] * len(grid) + ["misc"] * len(targets)
    signal = np.vstack([planted.signal, *targets.values()])
    recording = from_array(name, signal, planted.sfreq, [*grid, *targets], types)
    events = [Event(0.0, recording.duration, "")]
    outcomes = range(len(grid), len(types))
    row = Row.whole(recording, f"sim{seed}", events, targets=outcomes)
    return Study("The simulated recording", [row], [], simulated=True)


def _dipole_topography(rng: np.random.Generator, side: int) -> Array:
    """Return the topography, with an RMS of 1, of a dipole at some depth below the grid."""
    electrodes = np.indices((side, side)).reshape(2, -1).T
    across = electrodes - rng.uniform(0, side - 1, 2)
    offsets = np.column_stack([across, np.full(side**2, rng.uniform(0.7, 1.5))])
    potential = offsets @ rng.standard_normal(3) / np.linalg.norm(offsets, axis=1) ** 3
    return potential / np.sqrt(np.square(potential).mean())
