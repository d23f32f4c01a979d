"""The methods of following a rhythm that learn nothing as they run."""

from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from features.arrays import Array
from features.errors import InputError
from features.rhythm import design
from features.rhythm.design import Aim


class Estimator(Protocol):
    """Follows one channel."""

    @property
    def span(self) -> int:
        """How many samples it must be shown for each estimate, the newest included."""

    def __call__(self, x: Array, sound: Array) -> Array:
        """Estimate at every sample from the `span`-th on.

        `sound` counts, for each of those, the samples that have come since one was missing. Only
        an estimator that learns as it runs needs that.
        """


class Filter:
    """`cfir`, `wcfir` and `hilb`, which differ only in their taps."""

    def __init__(self, taps: Array) -> None:
        self.span = len(taps)
        self._real, self._imag = taps.real[::-1].copy(), taps.imag[::-1].copy()

    def __call__(self, x: Array, sound: Array) -> Array:
        # Not by FFT, whose rounding errors would carry a later artefact back in time.
        return np.correlate(x, self._real) + 1j * np.correlate(x, self._imag)


class Rectifier:
    """`rect`: band-pass, rectify and smooth. It has no phase, so its estimates are real."""

    def __init__(self, aim: Aim, share: float = 0.6) -> None:
        """The band-pass takes this share of the delay, and the smoothing the rest."""
        order = round(2 * aim.delay * aim.sfreq)
        first = min(round(share * order), aim.length // 2)
        band = signal.firwin(first + 1, (aim.low, aim.high), pass_zero=False, fs=aim.sfreq)
        self.span = max(aim.length, order + 2)
        band = design.deaf_to_drift(np.pad(band, (0, self.span - order - 1)))
        smooth = signal.windows.hamming(order - first + 1)
        self._band = band / aim.gain(band)
        self._smooth = np.pi / 2 * smooth / smooth.sum()  # A sine's mean modulus is 2 / pi.

    def __call__(self, x: Array, sound: Array) -> Array:
        rectified = np.abs(np.convolve(x, self._band, "valid"))
        return np.convolve(rectified, self._smooth, "valid").astype(complex)


def best_rectifier(aim: Aim, x: Array) -> Rectifier:
    """Divide the delay between the two filters as serves the envelope of `x` best."""
    x = x[: 200 * aim.length]
    ideal = np.abs(np.convolve(x, design.two_sided(aim), "same"))
    late = round(aim.delay * aim.sfreq)

    def agreement(candidate: Rectifier) -> float:
        estimate = candidate(x, x).real
        wanted = ideal[candidate.span - 1 - late : len(x) - late]
        known = np.isfinite(estimate + wanted)
        if known.sum() < 3 or not np.ptp(estimate[known]) * np.ptp(wanted[known]) > 0:
            return -1.0
        return float(np.corrcoef(estimate[known], wanted[known])[0, 1])

    return max((Rectifier(aim, share) for share in (0.6, 0.3, 0.4, 0.5, 0.7, 0.8)), key=agreement)


class Forecaster:
    """`ffiltar` (Chen et al. 2011): band-pass a window, drop its distorted end, continue it with
    an autoregressive model, and take the Hilbert transform. The model is refitted at every sample.
    """

    ORDER = 16

    def __init__(self, aim: Aim) -> None:
        # The filtered window is thinned to some eight samples a cycle, so a short model serves.
        step = max(1, int(aim.sfreq / (8 * aim.high)))
        edge = round(0.25 / aim.width * aim.sfreq)
        self.span = aim.length
        kept = np.arange(aim.length - 1 - edge, -1, -step)[::-1]
        if len(kept) * aim.length > 2**25:
            raise InputError("The band is too narrow for ffiltar at this rate. Use wcfir.")
        picks = np.zeros((len(kept), aim.length))
        picks[np.arange(len(kept)), kept] = 1
        self._filtered = design.deaf_to_drift(design.zero_phase(aim, picks)).T.copy()
        self._order = min(self.ORDER, len(kept) // 2)
        beyond = (edge - aim.delay * aim.sfreq) / step
        self._ahead = max(0, round(beyond + 2 * aim.sfreq / aim.centre / step))
        self._hilbert = design.hilbert_at(len(kept) + self._ahead, len(kept) - 1 + beyond)

    def __call__(self, x: Array, sound: Array) -> Array:
        windows, size = sliding_window_view(x, self.span), max(1, 2**19 // self.span)
        batches = (windows[first : first + size] for first in range(0, len(windows), size))
        return np.concatenate([self._analytic(own - own[:, -1:]) for own in batches])

    def _analytic(self, windows: Array) -> Array:
        known = windows @ self._filtered
        weights = yule_walker(known, self._order)[:, ::-1]
        series = np.hstack([known, np.empty((len(known), self._ahead))])
        for at in range(known.shape[1], series.shape[1]):
            series[:, at] = np.einsum("ij,ij->i", series[:, at - self._order : at], weights)
        return series @ self._hilbert


def yule_walker(rows: Array, order: int) -> Array:
    """Return each row's autoregressive coefficients, from lag 1 on."""
    size, lags = rows.shape[1], np.arange(order)
    products = [np.einsum("ij,ij->i", rows[:, k:], rows[:, : size - k]) for k in range(order + 1)]
    covariance = np.column_stack(products)
    covariance[:, 0] = covariance[:, 0] * (1 + 1e-6) + np.finfo(float).tiny
    covariance /= covariance[:, :1]
    toeplitz = covariance[:, abs(lags[:, None] - lags)]
    return np.linalg.solve(toeplitz, covariance[:, 1:, None])[..., 0]
