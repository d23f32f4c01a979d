"""The ingredients of a simulated recording: backgrounds, rhythms, blinks, bursts and ripples."""

import numpy as np
from scipy import signal

from features.arrays import Array

_BLINK_SD_SECONDS = 0.07
_BLINK_HALF_WIDTH_SECONDS = 0.7
"""Further from its peak than this, a blink is lost in rounding."""


def background(
    rng: np.random.Generator, shape: tuple[int, int], sfreq: float, slope: float
) -> Array:
    """Return noise whose power falls as 1/f**slope above 1 Hz."""
    freqs = np.fft.rfftfreq(shape[1], 1 / sfreq)
    return _coloured_noise(rng, shape, np.maximum(freqs, 1.0) ** (-slope / 2))


def rhythm(rng: np.random.Generator, samples: int, sfreq: float, hz: float, width: float) -> Array:
    """Return narrow-band noise, which waxes and wanes as real rhythms do."""
    freqs = np.fft.rfftfreq(samples, 1 / sfreq)
    return _coloured_noise(rng, (1, samples), np.exp(-0.5 * ((freqs - hz) / width) ** 2))[0]


def band_noise(
    rng: np.random.Generator, samples: int, sfreq: float, band: tuple[float, float]
) -> Array:
    freqs = np.fft.rfftfreq(samples, 1 / sfreq)
    return _coloured_noise(rng, (1, samples), (freqs >= band[0]) & (freqs <= band[1]))[0]


def blinks(rng: np.random.Generator, samples: int, sfreq: float, per_minute: float) -> Array:
    times = np.arange(samples) / sfreq
    course = np.zeros(samples)
    for peak in rng.uniform(0, times[-1], rng.poisson(per_minute * times[-1] / 60)):
        ends = [peak - _BLINK_HALF_WIDTH_SECONDS, peak + _BLINK_HALF_WIDTH_SECONDS]
        near = slice(*np.searchsorted(times, ends))
        course[near] += bump(times[near], peak, _BLINK_SD_SECONDS)
    return course


def _coloured_noise(rng: np.random.Generator, shape: tuple[int, int], amplitude: Array) -> Array:
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) * amplitude, shape[1])
    return noise / noise.std(axis=1, keepdims=True)


def burst(
    times: Array, onset: float, duration: float, hz: float, rise: float | None = None
) -> Array:
    """Return a sinusoid of amplitude 1, or a triangle wave that rises for a share of its cycle."""
    phase = 2 * np.pi * hz * (times - onset)
    wave = np.sin(phase) if rise is None else signal.sawtooth(phase, rise)
    return wave * ((times >= onset) & (times < onset + duration))


def bump(times: Array, centre: float, sd: float) -> Array:
    """Return a Gaussian of height 1."""
    return np.exp(-0.5 * ((times - centre) / sd) ** 2)


def ripple(times: Array, centre: float, hz: float, cycles: float, phase: float = 0.0) -> Array:
    """Return a Gabor wavelet of height 1, whose `cycles` fill six SDs of its envelope."""
    return bump(times, centre, cycles / hz / 6) * np.cos(2 * np.pi * hz * (times - centre) + phase)
