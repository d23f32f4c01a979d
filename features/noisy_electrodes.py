"""Finding the scalp electrodes that give noise of their own in place of the brain's signal.

Like PREP (Bigdely-Shamlo et al. 2015), it compares each electrode's size with the others', and its
correlation with each of them. PREP rejects by either, over a whole recording. This takes both, in
one window, since a blink is large and temporal muscle is unrelated, and neither is a fault.

Method: Noisy electrodes
------------------------
A scalp electrode is noisy in a window, and is repaired, if it is both:

- **Large:** over 3 times as large as three in four electrodes above 3.5 Hz, or 4 times over all
  frequencies. Rhythms, mains hum and a steady drift do not count. Over the forehead, jaw and neck,
  what is above 20 Hz counts a third.
- **Unrelated to the others:** no other electrode has 15% of its signal, with a correlation of 0.5.
  Blinks, spikes and seizures have such a field.

The check needs windows of at least 0.5 s, and 8 live electrodes that share their signal. In the
double banana, both pairs of a noisy electrode are repaired. Intracranial contacts and MEG are not
checked. Predictors from before 0.3.0 take limits that are twice as high. See [how often it
fires](../benchmarks.md#noisy-electrodes).
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from features.arrays import Array
from features.compiled import compiled
from features.mains import near_mains
from features.quality import LIMITS, QualityLimits

_MAINS_HALF_WIDTH_HZ = 3.0
_LOWEST_RHYTHM_HZ = 2.0
_RHYTHM_WIDTH_HZ = 5.0
_FAST_HZ = 3.5
_SLOW_ALLOWANCE = 4 / 3
_FEWEST_BINS_IN_BAND = 8
_MUSCLE_HZ = 20.0
_MUSCLE_POWER_WEIGHT = 1 / 9
_SHARED_BAND_HZ = (2.0, 30.0)
_SHORTEST_SECONDS = 0.5
_FEWEST_SAMPLES = 32


class _Analysis(NamedTuple):
    """What depends only on a window's length and rate."""

    trends: Array
    """(2, samples): an orthonormal constant and ramp."""
    taper: Array
    bins: Array
    """Those of the spectrum that are clear of the mains and its harmonics."""
    freqs: Array
    bands: list[slice]
    """Of `freqs`: octaves, or wider, from the lowest rhythm up."""
    first_fast: int
    """The first of `freqs` that lies above blinks, eye movements and sweat."""


def noisy_electrodes(
    window: Array, sfreq: float, near_muscles: Array, limits: QualityLimits = LIMITS
) -> Array:
    """Mark the very noisy rows of (electrodes, samples): raw, live and finite scalp signals.

    Such a row is `noise_ratio` times as large as three in four electrodes above 3.5 Hz, or a third
    more over all frequencies, and its signal reaches no other electrode. Rhythms, mains hum and a
    steady drift do not count towards its size. On the rows `near_muscles`, what is above 20 Hz
    counts a third. Nothing is found unless the others share their signal, as on a head.
    """
    count, samples = window.shape
    noisy = np.zeros(count, dtype=bool)
    too_short = samples < max(round(_SHORTEST_SECONDS * sfreq), _FEWEST_SAMPLES)
    if count < limits.fewest_for_noise or too_short:
        return noisy
    analysis = _analysis(samples, sfreq)
    tapered = np.empty(window.shape, np.float32)
    window = np.require(window, float, ["C", "W"])
    _detrend_and_taper(window, analysis.trends, analysis.taper, tapered)
    spectra = fft.rfft(tapered).take(analysis.bins, axis=1)
    power = spectra.real**2 + spectra.imag**2
    for first, ratio in (
        (0, _SLOW_ALLOWANCE * limits.noise_ratio),
        (analysis.first_fast, limits.noise_ratio),
    ):
        totals = power[:, first:].sum(axis=1)
        limit = ratio**2 * np.sort(totals)[3 * (count - 1) // 4]
        if not 0 < limit < totals.max() < np.inf:
            continue
        for row in np.flatnonzero((totals > limit) & ~noisy).tolist():
            arrhythmic = _without_rhythms(power[row], analysis)
            if near_muscles[row]:
                arrhythmic[analysis.freqs > _MUSCLE_HZ] *= _MUSCLE_POWER_WEIGHT
            if arrhythmic[first:].sum() > limit:
                noisy[row] = not _has_field(spectra[:, first:], totals, row, limits)
    if not noisy.any():
        return noisy
    low, high = _SHARED_BAND_HZ
    shared_band = (analysis.freqs >= low) & (analysis.freqs <= high)
    if _usual_correlation(spectra[~noisy][:, shared_band]) < limits.related_from:
        noisy[:] = False
    return noisy


@compiled(fastmath=True)
def _detrend_and_taper(window: Array, trends: Array, taper: Array, tapered: Array) -> None:
    """Fill in `tapered`. `trends` are two orthonormal rows."""
    for row in range(len(window)):
        first = second = 0.0
        for i in range(len(taper)):
            first += window[row, i] * trends[0, i]
            second += window[row, i] * trends[1, i]
        for i in range(len(taper)):
            trend = first * trends[0, i] + second * trends[1, i]
            tapered[row, i] = (window[row, i] - trend) * taper[i]


@lru_cache(maxsize=8)
def _analysis(samples: int, sfreq: float) -> _Analysis:
    trends = np.linalg.qr(np.vander(np.linspace(-1, 1, samples), 2))[0].T.copy()
    freqs = fft.rfftfreq(samples, 1 / sfreq)
    clear = (freqs > 0) & ~near_mains(freqs, _MAINS_HALF_WIDTH_HZ)
    freqs = freqs[clear]
    edges = [int(np.searchsorted(freqs, _LOWEST_RHYTHM_HZ))]
    while (edge := edges[-1] + max(edges[-1], _FEWEST_BINS_IN_BAND)) <= len(freqs) / 1.5:
        edges.append(edge)
    bands = [slice(*ends) for ends in pairwise([*edges, len(freqs)])]
    taper = signal.windows.tukey(samples, 0.25).astype(np.float32)
    return _Analysis(trends, taper, np.flatnonzero(clear), freqs, bands, int(sum(freqs < _FAST_HZ)))


def _without_rhythms(power: Array, analysis: _Analysis) -> Array:
    """Cut the peaks off a periodogram, and then take out the strongest band of a rhythm's width.

    The peaks are harmonics, as of spikes and waves. One bin of noise in 16 is as high.
    """
    cut = power.copy()
    for band in analysis.bands:
        if len(values := power[band]):
            cut[band] = np.minimum(values, 4 * np.sort(values)[len(values) // 2])
    fast, width = cut[analysis.first_fast :], round(_RHYTHM_WIDTH_HZ / analysis.freqs[0])
    if len(fast) > width > 0:
        strongest = np.convolve(fast, np.ones(width), "valid").argmax()
        fast[strongest : strongest + width] = 0
    return cut


def _has_field(spectra: Array, totals: Array, row: int, limits: QualityLimits) -> bool:
    """Tell whether another electrode picks up a fair share of this one's signal, of either sign."""
    products = np.abs((spectra @ spectra[row].conj()).real)
    related = products >= limits.related_from * np.sqrt(totals) * np.sqrt(totals[row])
    reached = related & (products >= limits.field_share * totals[row])
    return bool(reached.sum() > reached[row])


def _usual_correlation(spectra: Array) -> float:
    """Return how the median electrode correlates with the one that is most like it.

    Each frequency counts equally, since a few slow waves often correlate by chance.
    """
    whitened = spectra / np.maximum(np.median(np.abs(spectra), axis=0), 1e-30)
    whitened /= np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True), 1e-30)
    correlations = np.abs((whitened @ whitened.conj().T).real)
    np.fill_diagonal(correlations, 0)
    return float(np.median(correlations.max(axis=1)))
