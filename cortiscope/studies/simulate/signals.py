"""The ingredients of a simulated recording: backgrounds, rhythms, blinks and planted bursts."""

import numpy as np
from scipy import signal

from features.arrays import Array

_BLINK_SD, _BLINK_REACH = 0.07, 0.7
"""In seconds. Beyond its reach, a blink is lost in rounding."""


def background(
    rng: np.random.Generator, shape: tuple[int, int], sfreq: float, slope: float
) -> Array:
    """Return noise whose power falls as 1/f**slope above 1 Hz."""
    freqs = np.fft.rfftfreq(shape[1], 1 / sfreq)
    return _shaped(rng, shape, np.maximum(freqs, 1.0) ** (-slope / 2))


def rhythm(rng: np.random.Generator, samples: int, sfreq: float, hz: float, width: float) -> Array:
    """Return narrow-band noise, which waxes and wanes as real rhythms do."""
    freqs = np.fft.rfftfreq(samples, 1 / sfreq)
    return _shaped(rng, (1, samples), np.exp(-0.5 * ((freqs - hz) / width) ** 2))[0]


def band_noise(
    rng: np.random.Generator, samples: int, sfreq: float, band: tuple[float, float]
) -> Array:
    freqs = np.fft.rfftfreq(samples, 1 / sfreq)
    return _shaped(rng, (1, samples), (freqs >= band[0]) & (freqs <= band[1]))[0]


def blinks(rng: np.random.Generator, samples: int, sfreq: float, per_minute: float) -> Array:
    times, x = np.arange(samples) / sfreq, np.zeros(samples)
    for peak in rng.uniform(0, times[-1], rng.poisson(per_minute * times[-1] / 60)):
        near = slice(*np.searchsorted(times, [peak - _BLINK_REACH, peak + _BLINK_REACH]))
        x[near] += np.exp(-0.5 * ((times[near] - peak) / _BLINK_SD) ** 2)
    return x


def _shaped(rng: np.random.Generator, shape: tuple[int, int], amplitude: Array) -> Array:
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) * amplitude, shape[1])
    return noise / noise.std(axis=1, keepdims=True)


def burst(
    times: Array, onset: float, duration: float, hz: float, rise: float | None = None
) -> Array:
    """Return a sinusoid of amplitude 1, or a triangle wave that rises for a share of its cycle."""
    phase = 2 * np.pi * hz * (times - onset)
    wave = np.sin(phase) if rise is None else signal.sawtooth(phase, rise)
    return wave * ((times >= onset) & (times < onset + duration))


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
    x = rng.uniform(15, 25) * background(rng, (1, samples), sfreq, rng.uniform(1.4, 2.0))[0]
    x += 35 * depth * band_noise(rng, samples, sfreq, (0.5, 2.0))
    x += 5 * rhythm(rng, samples, sfreq, 6, 1.2) + rng.standard_normal(samples)
    for onset in rng.uniform(0, seconds, round(seconds / 30)):
        since = (times - onset) / 0.15
        x += 170 * since * np.exp(-0.5 * since**2)

    def add(onset: float, duration: float, hz: float, amplitude: float) -> None:
        span = slice(round(onset * sfreq), round((onset + duration) * sfreq))
        since = times[span] - onset
        phase = 2 * np.pi * since * (hz + rng.normal(-0.3, 0.3) * (since - duration) / 2)
        x[span] += (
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
    return x, spindles
