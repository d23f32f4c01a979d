"""Bringing a stream to a rate that is a power of two, so that the peak method's levels lie at the
same frequencies and times whatever the recording's rate."""

from functools import lru_cache

import numpy as np

from features.arrays import Array
from features.compiled import compiled

LEAD = 2
"""Output n is the signal at (n - LEAD) / rate seconds, which puts the levels' samples at whole
multiples of their own spacing."""
_SINC_LOBES = 5
_PHASES = 256


class SplineResampler:
    """Interpolates, and smooths by a cubic B-spline as the levels of a higher rate would have."""

    def __init__(self, sfreq: float, rate: float) -> None:
        self._ratio = sfreq / rate
        self._kernels = _kernels(self._ratio)
        self.lag = self._kernels.shape[1] // 2 + 1
        """In input samples."""
        self._past = np.zeros(2 * self.lag + int(LEAD * self._ratio) + 2, dtype=np.float32)
        self._taken = self._given = 0

    def outputs_after(self, inputs: Array) -> Array:
        """Return how many samples have come out once so many have gone in."""
        return np.maximum(np.ceil((inputs - self.lag) / self._ratio).astype(int) + LEAD, 0)

    def __call__(self, samples: Array) -> Array:
        """The signal counts as 0 before its first sample."""
        x = np.concatenate([self._past, samples], dtype=np.float32, casting="same_kind")
        origin, first = self._taken - len(self._past), self._given
        self._taken += len(samples)
        self._given = int(self.outputs_after(np.array(self._taken)))
        self._past = x[-len(self._past) :].copy()
        return _interpolated(x, origin, first, self._given, self._ratio, self._kernels)


@lru_cache(8)
def _kernels(ratio: float) -> Array:
    """Return (phases, taps): a Kaiser-windowed sinc, convolved with the output's B-spline."""
    half = 4 * int(np.ceil((_SINC_LOBES + 2 * ratio) / 4))
    size = 4 * half * _PHASES
    lobes = np.arange(-_SINC_LOBES * _PHASES, _SINC_LOBES * _PHASES + 1) / _PHASES
    sinc = np.fft.rfft(np.sinc(lobes) * np.kaiser(len(lobes), 7), size)
    spline = np.sinc(np.fft.rfftfreq(size, 1 / _PHASES) * ratio) ** 4
    kernel = np.fft.irfft(sinc * spline, size)
    places = (np.arange(2 * half) - half + 1 + _SINC_LOBES) * _PHASES
    kernels = kernel[places - np.arange(_PHASES + 1)[:, np.newaxis]]
    return (kernels / kernels.sum(axis=1, keepdims=True)).astype(np.float32)


@compiled(fastmath={"reassoc"})
def _interpolated(
    x: Array, origin: int, first: int, stop: int, ratio: float, kernels: Array
) -> Array:
    taps = kernels.shape[1]
    y = np.empty(stop - first, dtype=np.float32)
    for n in range(len(y)):
        place = (first + n - LEAD) * ratio
        whole = np.floor(place)
        phase = np.uint64((place - whole) * _PHASES + 0.5)
        start = np.uint64(int(whole) - origin - taps // 2 + 1)
        total = np.float32(0)
        for tap in range(np.uint64(taps)):
            total += kernels[phase, tap] * x[start + tap]
        y[n] = total
    return y
