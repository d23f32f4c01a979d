"""Taking mains harmonics out of a signal without a notch, which would ring after every spike."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from features.arrays import Array

MAINS = (50, 60)
_BLOCK, _BLOCKS = 0.1, 9
"""A tenth of a second holds whole cycles of both, so one harmonic does not leak into another."""
_DRIFT, _STANDS_OUT = 0.004, 6.0


class Hum(NamedTuple):
    frequency: float
    residue: Array
    """How much of it may be left in each tenth of a second."""

    def at(self, seconds: float) -> float:
        return float(self.residue[min(int(seconds / _BLOCK), len(self.residue) - 1)])


def without_hum(x: Array, sfreq: float, highest: float) -> tuple[Array, list[Hum]]:
    """Subtract each line that stands out, at the running median of its amplitude and phase."""
    times, count = np.arange(len(x)) / sfreq, int(len(x) / sfreq / _BLOCK)
    if count < _BLOCKS:
        return x, []
    edges = np.round(np.arange(count + 1) * _BLOCK * sfreq).astype(int)
    middles, hums = (edges[:-1] + edges[1:] - 1) / 2 / sfreq, []
    # Differences keep an offset and the slow waves out of the estimate.
    slope = np.diff(x, prepend=x[0])
    for frequency in _lines(slope, sfreq, highest):
        turning = np.exp(2j * np.pi * frequency * times)
        sums = np.add.reduceat((slope * turning.conj())[: edges[-1]], edges[:-1])
        phasors = 2 * sums / np.diff(edges) / (1 - np.exp(-2j * np.pi * frequency / sfreq))
        real, imaginary = (
            ndimage.median_filter(own, _BLOCKS, mode="mirror")
            for own in (phasors.real, phasors.imag)
        )
        x = x - (np.interp(times, middles, real + 1j * imaginary) * turning).real
        size = np.hypot(real, imaginary)
        most, least = ndimage.maximum_filter1d(size, 7), ndimage.minimum_filter1d(size, 7)
        hums.append(Hum(frequency, np.maximum(0.2 * most, 1.2 * (most - least))))
    return x, hums


def near_harmonic(frequency: float, within: float) -> bool:
    return any(abs(frequency - own * round(frequency / own)) < within for own in MAINS)


def _lines(x: Array, sfreq: float, highest: float) -> list[float]:
    size = fft.next_fast_len(len(x), real=True)
    power = np.abs(fft.rfft((x - x.mean()) * np.hanning(len(x)), size)) ** 2
    per_hz, found = size / sfreq, []
    smooth = ndimage.uniform_filter1d(power, max(round(0.3 * per_hz), 3))
    for line in sorted({k * own for own in MAINS for k in range(1, int(highest / own) + 1)}):
        drift = max(_DRIFT * line, 0.5)
        low, high = round((line - drift) * per_hz), round((line + drift) * per_hz) + 1
        around = smooth[max(round((line - 9) * per_hz), 0) : round((line + 9) * per_hz)]
        if high < len(power) and smooth[low:high].max() > _STANDS_OUT * np.median(around):
            own = power[low:high] ** 2
            found.append(float(np.arange(low, high) @ own / own.sum() / per_hz))
    return found
