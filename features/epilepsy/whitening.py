"""How far triangular peaks stand out from a channel's background, at every sample at once.

A height is fitted by least squares, weighted with the inverse of the background's spectrum.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, signal

from features.arrays import Array
from features.compiled import compiled
from features.epilepsy.deflections import MEDIAN_OF_NORMAL, Trace, median

Flanks = tuple[int, int]
"""The samples of a triangle's rise and of its fall."""

_PADDING = 2.0
_KNEE, _STEEPEST = 18.0, 2.0
"""Above this frequency the background is taken to fall by no higher power of it."""


class Whitened:
    def __init__(self, trace: Trace) -> None:
        self.pad, self._valid = round(_PADDING * trace.rate), trace.valid
        size = fft.next_fast_len(len(trace.smooth) + 2 * self.pad, real=True)
        self.padded = trace.smooth[_mirrored(len(trace.smooth), self.pad, size)]
        freqs, bend = _frequencies(size, trace.rate)
        self._weights = _inverse_spectrum(trace, freqs)
        # Less a line through both ends, so that the circular transform meets no step.
        level = self.padded - np.linspace(self.padded[0], self.padded[-1], size)
        self._twice_summed = fft.irfft(fft.rfft(level) * (self._weights / bend), size)

    def triangles(self, shapes: tuple[Flanks, ...]) -> tuple[Array, Array]:
        """Return the heights of (shapes, samples) in SDs of the background, and those SDs.

        A triangle bends only at its corners. So to convolve a signal with one is to take three
        samples of that signal summed twice, and no shape needs a transform of its own.
        """
        energies = _spectra(shapes, len(self.padded)) @ self._weights
        heights = _convolved(self._twice_summed, np.array(shapes), self.pad, len(self._valid))
        probes = np.flatnonzero(self._valid)[:: 1 + len(self._valid) // 5000]
        sizes = np.abs(heights)
        usual = median(sizes if len(probes) == len(self._valid) else sizes.take(probes, axis=1))
        sds = np.maximum(usual / MEDIAN_OF_NORMAL, 1e-6 * sizes.max(axis=1) + 1e-300)
        heights *= 1 / sds[:, np.newaxis]
        return heights, sds / energies


@compiled()
def _convolved(twice_summed: Array, shapes: Array, first: int, count: int) -> Array:
    found, peak = np.empty((len(shapes), count)), twice_summed[first:]
    for row, (rise, fall) in enumerate(shapes):
        before, after = twice_summed[first - rise :], twice_summed[first + fall :]
        up, down = 1 / rise, 1 / fall
        for i in range(count):
            found[row, i] = (peak[i] - before[i]) * up + (peak[i] - after[i]) * down
    return found


def _inverse_spectrum(trace: Trace, freqs: Array) -> Array:
    """The background's spectrum is a median over time, which spikes and artefacts barely move."""
    x = trace.smooth[trace.valid]
    size = min(round(trace.rate / 2), len(x))
    firsts = np.arange(0, len(x) - size + 1, size - size // 2)
    frames = x[firsts[:, np.newaxis] + np.arange(size)] / (np.ptp(x) or 1)
    frames -= frames.mean(axis=1, keepdims=True)
    taper, scale = _periodogram(size, trace.rate)
    hz, usual = (
        _frequencies(size, trace.rate)[0],
        scale * median(np.abs(fft.rfft(frames * taper)).T ** 2),
    )
    usual[0] = usual[1] = usual[:3].max()
    if len(frames) < 60:  # A few seconds give a ragged spectrum.
        usual[2:-1] = (usual[1:-2] * usual[2:-1] ** 2 * usual[3:]) ** 0.25
    # Where a filter has emptied the spectrum it has emptied the spikes too.
    knee = np.searchsorted(hz, _KNEE)
    least = usual[knee : knee + 4].mean() * (_KNEE / hz[knee:]) ** _STEEPEST
    usual[knee:] = np.maximum(usual[knee:], least)
    usual = np.maximum(usual, 1e-9 * usual.max() + 1e-30)
    return freqs**2 / (1 + freqs**2) * np.exp(-np.interp(freqs, hz, np.log(usual)))


@lru_cache(4)
def _periodogram(size: int, rate: float) -> tuple[Array, Array]:
    """Return the taper and the scale of `signal.spectrogram`, which is slow to call."""
    taper, sides = (
        signal.get_window("hann", size),
        np.bincount(np.abs(fft.fftfreq(size, 1 / size)).round().astype(int)),
    )
    return taper, sides / rate / (taper @ taper)


@lru_cache(4)
def _mirrored(count: int, pad: int, size: int) -> Array:
    return np.pad(np.arange(count), (pad, size - count - pad), mode="reflect")


@lru_cache(4)
def _frequencies(size: int, rate: float) -> tuple[Array, Array]:
    """Return those of a transform, and the gain of a second difference at each."""
    freqs = fft.rfftfreq(size, 1 / rate)
    return freqs, np.where(freqs > 0, 2 * np.sin(np.pi * freqs / rate), 1) ** 2


@lru_cache(4)
def _spectra(shapes: tuple[Flanks, ...], size: int) -> Array:
    """Return each triangle's energy at each frequency."""
    curves = [
        np.interp(np.arange(size), [0, rise, rise + fall], [0, 1, 0]) for rise, fall in shapes
    ]
    return 2 * np.abs(fft.rfft(curves)) ** 2 / size
