"""Muscle in the high frequencies of many channels, found by Infomax ICA."""

from itertools import pairwise

import numpy as np
from scipy import ndimage, signal

from features.arrays import Array, evenly

FEWEST_CHANNELS = 4
_MOST_COMPONENTS, _MOST_SAMPLES = 12, 20_000
_CUTOFF, _BLOCK = 45.0, 0.05
_WIDESPREAD, _BURST, _BROAD = 0.5, 2.5, 0.1


def muscle_in(x: Array, sound: Array, sfreq: float) -> Array:
    """Return the part of (channels, samples) that is muscle, above 45 Hz.

    The patent only cites its criteria. Here a component is muscle if it is broad in frequency,
    and either reaches most channels, as through a reference, or comes in bursts longer than any
    ripple. It is taken out only during its bursts, unless it holds most of all the variance.
    """
    from mne.preprocessing import infomax

    found, live = np.zeros(x.shape), np.flatnonzero(sound.mean(axis=1) > 0.5)
    usable = np.flatnonzero(sound[live].all(axis=0))
    if len(live) < FEWEST_CHANNELS or len(usable) < sfreq:
        return found
    fast = signal.sosfiltfilt(signal.butter(4, _CUTOFF, "high", fs=sfreq, output="sos"), x[live])
    sample = fast[:, usable[evenly(len(usable), _MOST_SAMPLES)]]
    variances, axes = np.linalg.eigh(np.cov(sample))
    kept = np.flatnonzero(variances > 1e-8 * variances[-1])[-_MOST_COMPONENTS:]
    whitener = (axes[:, kept] / np.sqrt(variances[kept])).T
    weights = np.eye(1)
    if len(kept) > 1:
        weights = infomax((whitener @ sample).T, max_iter=60, rng=0, verbose="error")
    unmixing = weights @ whitener
    block = round(_BLOCK * sfreq)
    for pattern, row in zip(np.linalg.pinv(unmixing).T, unmixing, strict=True):
        source = row @ fast * sound[live].all(axis=0)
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
        found[live] += np.outer(pattern, source)
    return found


def _is_broad(blocks: Array, sfreq: float) -> bool:
    """Spikes fade long before 200 Hz, and a ripple fills only one part of the spectrum."""
    freqs, power = signal.periodogram(blocks, sfreq, "hann")
    edges = np.geomspace(70, min(280, 0.4 * sfreq), 5)
    parts = [power[:, (freqs >= a) & (freqs < b + 20)].mean() for a, b in pairwise(edges)]
    return bool(min(parts) > _BROAD * max(parts))
