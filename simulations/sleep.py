"""Simulated sleep EEG, with planted spindles."""

import numpy as np
from scipy import signal

from cortiscope.studies.simulate.signals import background, band_noise, rhythm
from features.arrays import Array


def sleep(
    rng: np.random.Generator, seconds: float, sfreq: float, size: float = 18
) -> tuple[Array, Array]:
    """Return µV like stages 2 and 3, and the onset and duration of each of its spindles.

    Large slow waves come and go, among K-complexes, theta, and runs of alpha that are no spindles.
    `size` is the spindles' median amplitude.
    """
    samples = round(seconds * sfreq)
    times = np.arange(samples) / sfreq
    depth = np.exp(0.5 * rhythm(rng, samples, sfreq, 0, 0.01))
    eeg = rng.uniform(15, 25) * background(rng, (1, samples), sfreq, rng.uniform(1.4, 2.0))[0]
    eeg += 35 * depth * band_noise(rng, samples, sfreq, (0.5, 2.0))
    eeg += 5 * rhythm(rng, samples, sfreq, 6, 1.2) + rng.standard_normal(samples)
    for onset in rng.uniform(0, seconds, round(seconds / 30)):
        since = (times - onset) / 0.15
        eeg += 170 * since * np.exp(-0.5 * since**2)

    def add(onset: float, duration: float, hz: float, amplitude: float) -> None:
        span = slice(round(onset * sfreq), round((onset + duration) * sfreq))
        since = times[span] - onset
        phase = 2 * np.pi * since * (hz + rng.normal(-0.3, 0.3) * (since - duration) / 2)
        eeg[span] += (
            amplitude * signal.windows.tukey(len(since), 0.7) * np.sin(phase + rng.uniform(0, 7))
        )

    for onset in rng.uniform(0, seconds - 3, round(seconds / 60)):
        add(onset, rng.uniform(1, 3), rng.uniform(8, 10), 12)
    onsets = np.arange(5, seconds - 12, 12)
    spindles = np.column_stack(
        [onsets + rng.uniform(0, 8, len(onsets)), rng.uniform(0.5, 2, len(onsets))]
    )
    for onset, duration in spindles:
        add(onset, duration, rng.uniform(11.5, 15), rng.lognormal(np.log(size), 0.35))
    return eeg, spindles
