"""Mains harmonics and muscle, which both imitate high-frequency oscillations."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from features.arrays import Array, evenly
from features.mains import MAINS_HZ

_HUM_BLOCK_SECONDS = 0.1
"""A block holds whole cycles of 50 and of 60 Hz, so one harmonic does not leak into another."""
_HUM_MEDIAN_BLOCKS = 9
_MAINS_DRIFT_SHARE = 0.004
_MIN_LINE_POWER_RATIO = 6.0

MIN_ICA_CHANNELS = 4
_MAX_COMPONENTS = 12
_MAX_ICA_SAMPLES = 20_000
_MUSCLE_HIGHPASS_HZ = 45.0
_MUSCLE_BLOCK_SECONDS = 0.05
_WIDESPREAD_CHANNEL_SHARE = 0.5
_BURST_SD_RATIO = 2.5
_MIN_BROADBAND_POWER_RATIO = 0.1


class Hum(NamedTuple):
    frequency: float
    residue: Array
    """The amplitude that may be left of this mains line in each block."""

    def at(self, seconds: float) -> float:
        return float(self.residue[min(int(seconds / _HUM_BLOCK_SECONDS), len(self.residue) - 1)])


def without_mains_lines(trace: Array, sfreq: float, highest: float) -> tuple[Array, list[Hum]]:
    """Subtract each mains line that stands out, at the running median of its amplitude and phase.

    A notch would ring after every spike.
    """
    times = np.arange(len(trace)) / sfreq
    count = int(len(trace) / sfreq / _HUM_BLOCK_SECONDS)
    if count < _HUM_MEDIAN_BLOCKS:
        return trace, []
    edges = np.round(np.arange(count + 1) * _HUM_BLOCK_SECONDS * sfreq).astype(int)
    middles = (edges[:-1] + edges[1:] - 1) / 2 / sfreq
    hums = []
    # Differences keep an offset and the slow waves out of the estimate.
    slope = np.diff(trace, prepend=trace[0])
    for frequency in _mains_lines(slope, sfreq, highest):
        carrier = np.exp(2j * np.pi * frequency * times)
        sums = np.add.reduceat((slope * carrier.conj())[: edges[-1]], edges[:-1])
        phasors = 2 * sums / np.diff(edges) / (1 - np.exp(-2j * np.pi * frequency / sfreq))
        real, imaginary = (
            ndimage.median_filter(component, _HUM_MEDIAN_BLOCKS, mode="mirror")
            for component in (phasors.real, phasors.imag)
        )
        trace = trace - (np.interp(times, middles, real + 1j * imaginary) * carrier).real
        size = np.hypot(real, imaginary)
        upper = ndimage.maximum_filter1d(size, 7)
        lower = ndimage.minimum_filter1d(size, 7)
        hums.append(Hum(frequency, np.maximum(0.2 * upper, 1.2 * (upper - lower))))
    return trace, hums


def _mains_lines(trace: Array, sfreq: float, highest: float) -> list[float]:
    size = fft.next_fast_len(len(trace), real=True)
    power = np.abs(fft.rfft((trace - trace.mean()) * np.hanning(len(trace)), size)) ** 2
    per_hz = size / sfreq
    lines = []
    smooth = ndimage.uniform_filter1d(power, max(round(0.3 * per_hz), 3))
    for line in sorted(
        {k * mains for mains in MAINS_HZ for k in range(1, int(highest / mains) + 1)}
    ):
        drift = max(_MAINS_DRIFT_SHARE * line, 0.5)
        low = round((line - drift) * per_hz)
        high = round((line + drift) * per_hz) + 1
        around = smooth[max(round((line - 9) * per_hz), 0) : round((line + 9) * per_hz)]
        if high < len(power) and smooth[low:high].max() > _MIN_LINE_POWER_RATIO * np.median(around):
            nearby_power = power[low:high] ** 2
            lines.append(float(np.arange(low, high) @ nearby_power / nearby_power.sum() / per_hz))
    return lines


def muscle_activity(signals: Array, valid: Array, sfreq: float) -> Array:
    """Return the part of (channels, samples) that is muscle above 45 Hz, by Infomax ICA.

    Weiss et al. (US 12,390,143) only cite their criteria. Here a component is muscle if it is broad
    in frequency, and either reaches most channels, as through a reference, or comes in bursts
    longer than any ripple. It is taken out only during its bursts, unless it holds most of all the
    variance.
    """
    from mne.preprocessing import infomax

    muscle = np.zeros(signals.shape)
    live = np.flatnonzero(valid.mean(axis=1) > 0.5)
    usable = np.flatnonzero(valid[live].all(axis=0))
    if len(live) < MIN_ICA_CHANNELS or len(usable) < sfreq:
        return muscle
    fast = signal.sosfiltfilt(
        signal.butter(4, _MUSCLE_HIGHPASS_HZ, "high", fs=sfreq, output="sos"), signals[live]
    )
    sample = fast[:, usable[evenly(len(usable), _MAX_ICA_SAMPLES)]]
    variances, axes = np.linalg.eigh(np.cov(sample))
    kept = np.flatnonzero(variances > 1e-8 * variances[-1])[-_MAX_COMPONENTS:]
    whitener = (axes[:, kept] / np.sqrt(variances[kept])).T
    weights = np.eye(1)
    if len(kept) > 1:
        weights = infomax((whitener @ sample).T, max_iter=60, rng=0, verbose="error")
    unmixing = weights @ whitener
    block = round(_MUSCLE_BLOCK_SECONDS * sfreq)
    for pattern, row in zip(np.linalg.pinv(unmixing).T, unmixing, strict=True):
        source = row @ fast * valid[live].all(axis=0)
        blocks = source[: len(source) // block * block].reshape(-1, block)
        level = blocks.std(axis=1)
        sizes = np.abs(pattern)
        wide = np.count_nonzero(sizes > 0.3 * sizes.max()) >= max(
            _WIDESPREAD_CHANNEL_SHARE * len(sizes), 4
        )
        level = level if wide else ndimage.median_filter(level, 7)
        bursts = level > _BURST_SD_RATIO * np.median(level[level > 0])
        steady = wide and pattern @ pattern > 0.5 * variances.sum() and len(live) > MIN_ICA_CHANNELS
        if not (bursts.any() or steady) or not _is_broadband(
            blocks[bursts] if bursts.any() else blocks, sfreq
        ):
            continue
        if not steady:
            gate = ndimage.maximum_filter1d(bursts, 5).astype(float)
            source *= np.interp(np.arange(len(source)) / block - 0.5, np.arange(len(gate)), gate)
        muscle[live] += np.outer(pattern, source)
    return muscle


def _is_broadband(blocks: Array, sfreq: float) -> bool:
    """Spikes fade long before 200 Hz, and a ripple fills only one part of the spectrum."""
    freqs, power = signal.periodogram(blocks, sfreq, "hann")
    edges = np.geomspace(70, min(280, 0.4 * sfreq), 5)
    parts = [power[:, (freqs >= low) & (freqs < high + 20)].mean() for low, high in pairwise(edges)]
    return bool(min(parts) > _MIN_BROADBAND_POWER_RATIO * max(parts))
