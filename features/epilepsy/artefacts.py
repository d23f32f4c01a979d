"""Mains harmonics and muscle, which both imitate high-frequency oscillations."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from features.arrays import Array, evenly

_MAINS = (50, 60)
_HUM_BLOCK = 0.1
_BLOCKS = 9
"""A tenth of a second holds whole cycles of both, so one harmonic does not leak into another."""
_DRIFT = 0.004
_STANDS_OUT = 6.0

FEWEST_CHANNELS = 4
_MOST_COMPONENTS = 12
_MOST_SAMPLES = 20_000
_CUTOFF = 45.0
_MUSCLE_BLOCK = 0.05
_WIDESPREAD = 0.5
_BURST = 2.5
_BROAD = 0.1


class Hum(NamedTuple):
    frequency: float
    residue: Array
    """How much of it may be left in each tenth of a second."""

    def at(self, seconds: float) -> float:
        return float(self.residue[min(int(seconds / _HUM_BLOCK), len(self.residue) - 1)])


def without_hum(x: Array, sfreq: float, highest: float) -> tuple[Array, list[Hum]]:
    """Subtract each line that stands out, at the running median of its amplitude and phase.

    A notch would ring after every spike.
    """
    times, count = np.arange(len(x)) / sfreq, int(len(x) / sfreq / _HUM_BLOCK)
    if count < _BLOCKS:
        return x, []
    edges = np.round(np.arange(count + 1) * _HUM_BLOCK * sfreq).astype(int)
    middles, hums = (edges[:-1] + edges[1:] - 1) / 2 / sfreq, []
    # Differences keep an offset and the slow waves out of the estimate.
    slope = np.diff(x, prepend=x[0])
    for frequency in _lines(slope, sfreq, highest):
        turning = np.exp(2j * np.pi * frequency * times)
        sums = np.add.reduceat((slope * turning.conj())[: edges[-1]], edges[:-1])
        phasors = 2 * sums / np.diff(edges) / (1 - np.exp(-2j * np.pi * frequency / sfreq))
        real, imaginary = (
            ndimage.median_filter(component, _BLOCKS, mode="mirror")
            for component in (phasors.real, phasors.imag)
        )
        x = x - (np.interp(times, middles, real + 1j * imaginary) * turning).real
        size = np.hypot(real, imaginary)
        most, least = ndimage.maximum_filter1d(size, 7), ndimage.minimum_filter1d(size, 7)
        hums.append(Hum(frequency, np.maximum(0.2 * most, 1.2 * (most - least))))
    return x, hums


def near_harmonic(frequency: float, within: float) -> bool:
    return any(abs(frequency - mains * round(frequency / mains)) < within for mains in _MAINS)


def _lines(x: Array, sfreq: float, highest: float) -> list[float]:
    size = fft.next_fast_len(len(x), real=True)
    power = np.abs(fft.rfft((x - x.mean()) * np.hanning(len(x)), size)) ** 2
    per_hz, lines = size / sfreq, []
    smooth = ndimage.uniform_filter1d(power, max(round(0.3 * per_hz), 3))
    for line in sorted({k * mains for mains in _MAINS for k in range(1, int(highest / mains) + 1)}):
        drift = max(_DRIFT * line, 0.5)
        low, high = round((line - drift) * per_hz), round((line + drift) * per_hz) + 1
        around = smooth[max(round((line - 9) * per_hz), 0) : round((line + 9) * per_hz)]
        if high < len(power) and smooth[low:high].max() > _STANDS_OUT * np.median(around):
            nearby_power = power[low:high] ** 2
            lines.append(float(np.arange(low, high) @ nearby_power / nearby_power.sum() / per_hz))
    return lines


def muscle_in(x: Array, valid: Array, sfreq: float) -> Array:
    """Return the part of (channels, samples) that is muscle above 45 Hz, by Infomax ICA.

    The patent only cites its criteria. Here a component is muscle if it is broad in frequency,
    and either reaches most channels, as through a reference, or comes in bursts longer than any
    ripple. It is taken out only during its bursts, unless it holds most of all the variance.
    """
    from mne.preprocessing import infomax

    muscle, live = np.zeros(x.shape), np.flatnonzero(valid.mean(axis=1) > 0.5)
    usable = np.flatnonzero(valid[live].all(axis=0))
    if len(live) < FEWEST_CHANNELS or len(usable) < sfreq:
        return muscle
    fast = signal.sosfiltfilt(signal.butter(4, _CUTOFF, "high", fs=sfreq, output="sos"), x[live])
    sample = fast[:, usable[evenly(len(usable), _MOST_SAMPLES)]]
    variances, axes = np.linalg.eigh(np.cov(sample))
    kept = np.flatnonzero(variances > 1e-8 * variances[-1])[-_MOST_COMPONENTS:]
    whitener = (axes[:, kept] / np.sqrt(variances[kept])).T
    weights = np.eye(1)
    if len(kept) > 1:
        weights = infomax((whitener @ sample).T, max_iter=60, rng=0, verbose="error")
    unmixing = weights @ whitener
    block = round(_MUSCLE_BLOCK * sfreq)
    for pattern, row in zip(np.linalg.pinv(unmixing).T, unmixing, strict=True):
        source = row @ fast * valid[live].all(axis=0)
        blocks = source[: len(source) // block * block].reshape(-1, block)
        level, sizes = blocks.std(axis=1), np.abs(pattern)
        wide = np.count_nonzero(sizes > 0.3 * sizes.max()) >= max(_WIDESPREAD * len(sizes), 4)
        level = level if wide else ndimage.median_filter(level, 7)
        bursts = level > _BURST * np.median(level[level > 0])
        steady = wide and pattern @ pattern > 0.5 * variances.sum() and len(live) > FEWEST_CHANNELS
        if not (bursts.any() or steady) or not _is_broad(
            blocks[bursts] if bursts.any() else blocks, sfreq
        ):
            continue
        if not steady:
            gate = ndimage.maximum_filter1d(bursts, 5).astype(float)
            source *= np.interp(np.arange(len(source)) / block - 0.5, np.arange(len(gate)), gate)
        muscle[live] += np.outer(pattern, source)
    return muscle


def _is_broad(blocks: Array, sfreq: float) -> bool:
    """Spikes fade long before 200 Hz, and a ripple fills only one part of the spectrum."""
    freqs, power = signal.periodogram(blocks, sfreq, "hann")
    edges = np.geomspace(70, min(280, 0.4 * sfreq), 5)
    parts = [power[:, (freqs >= a) & (freqs < b + 20)].mean() for a, b in pairwise(edges)]
    return bool(min(parts) > _BROAD * max(parts))
