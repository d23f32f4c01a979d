"""A whitened matched filter for triangular peaks: our addition to FPCM (Kleeva et al. 2022).

At every sample a height is fitted by least squares, weighted by the inverse of the background's
PSD.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, signal

from features.arrays import Array
from features.compiled import compiled
from features.epilepsy.deflections import SpikeTrace
from features.statistics import MEDIAN_OF_NORMAL, median

Flanks = tuple[int, int]
"""The samples of a triangle's rise and of its fall."""

_PADDING_SECONDS = 2.0
# Above the knee, the background's PSD is taken to fall no faster than 1 / f to this exponent.
_KNEE_HZ = 18.0
_MAX_EXPONENT = 2.0


class Whitened:
    def __init__(self, trace: SpikeTrace) -> None:
        self.pad = round(_PADDING_SECONDS * trace.rate)
        self._valid = trace.valid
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
    heights = np.empty((len(shapes), count))
    peak = twice_summed[first:]
    for row, (rise, fall) in enumerate(shapes):
        before, after = twice_summed[first - rise :], twice_summed[first + fall :]
        up, down = 1 / rise, 1 / fall
        for i in range(count):
            heights[row, i] = (peak[i] - before[i]) * up + (peak[i] - after[i]) * down
    return heights


def _inverse_spectrum(trace: SpikeTrace, freqs: Array) -> Array:
    """The background's spectrum is a median over time, which spikes and artefacts barely move."""
    samples = trace.smooth[trace.valid]
    size = min(round(trace.rate / 2), len(samples))
    firsts = np.arange(0, len(samples) - size + 1, size - size // 2)
    frames = samples[firsts[:, np.newaxis] + np.arange(size)] / (np.ptp(samples) or 1)
    frames -= frames.mean(axis=1, keepdims=True)
    taper, scale = _periodogram(size, trace.rate)
    hz = _frequencies(size, trace.rate)[0]
    psd = scale * median(np.abs(fft.rfft(frames * taper)).T ** 2)
    psd[0] = psd[1] = psd[:3].max()
    if len(frames) < 60:  # A few seconds give a ragged spectrum.
        psd[2:-1] = (psd[1:-2] * psd[2:-1] ** 2 * psd[3:]) ** 0.25
    # Where a filter has emptied the spectrum it has emptied the spikes too.
    knee = np.searchsorted(hz, _KNEE_HZ)
    floor = psd[knee : knee + 4].mean() * (_KNEE_HZ / hz[knee:]) ** _MAX_EXPONENT
    psd[knee:] = np.maximum(psd[knee:], floor)
    psd = np.maximum(psd, 1e-9 * psd.max() + 1e-30)
    return freqs**2 / (1 + freqs**2) * np.exp(-np.interp(freqs, hz, np.log(psd)))


@lru_cache(4)
def _periodogram(size: int, rate: float) -> tuple[Array, Array]:
    """Return the taper and the scale of `signal.spectrogram`, which is slow to call."""
    taper = signal.get_window("hann", size)
    sides = np.bincount(np.abs(fft.fftfreq(size, 1 / size)).round().astype(int))
    return taper, sides / rate / (taper @ taper)


@lru_cache(4)
def _mirrored(count: int, pad: int, size: int) -> Array:
    return np.pad(np.arange(count), (pad, size - count - pad), mode="reflect")


@lru_cache(4)
def _frequencies(size: int, rate: float) -> tuple[Array, Array]:
    """Return the frequencies of a transform, and the gain of a second difference at each."""
    freqs = fft.rfftfreq(size, 1 / rate)
    return freqs, np.where(freqs > 0, 2 * np.sin(np.pi * freqs / rate), 1) ** 2


@lru_cache(4)
def _spectra(shapes: tuple[Flanks, ...], size: int) -> Array:
    """Return each triangle's energy at each frequency."""
    curves = [
        np.interp(np.arange(size), [0, rise, rise + fall], [0, 1, 0]) for rise, fall in shapes
    ]
    return 2 * np.abs(fft.rfft(curves)) ** 2 / size
