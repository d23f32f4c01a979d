"""Estimators of a rhythm's envelope and phase: fixed filters, a forecaster, an adaptive filter.

They have the names of Smetanin et al. (2020), as in section 5.1 of Ossadtchi's dissertation.
"""

from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, signal

from features.arrays import Array
from features.errors import InputError
from features.rhythm import design
from features.rhythm.design import FilterSpec

_COSINES = 96
_EXAMPLES_PER_BLOCK = 48
_FORGETTING_BLOCKS = 160  # after which an example keeps 1 / e of its weight
_PRIOR_BLOCKS = 4.0  # of white noise, as dense as the band, that the filter starts from


class RhythmEstimator(Protocol):
    """Follows one channel."""

    @property
    def span(self) -> int:
        """How many samples it needs for each estimate, the newest included."""

    def __call__(self, x: Array, valid: Array) -> Array:
        """Estimate at every sample from the `span`-th on.

        `valid` counts, for each of those, the samples that have come since one was missing. Only
        an estimator that learns as it runs needs that.
        """


class Filter:
    """`cfir`, `wcfir` and `hilb`, which differ only in their taps."""

    def __init__(self, taps: Array) -> None:
        self.span = len(taps)
        self._real, self._imag = taps.real[::-1].copy(), taps.imag[::-1].copy()

    def __call__(self, x: Array, valid: Array) -> Array:
        # Not by FFT, whose rounding errors would carry a later artefact back in time.
        return np.correlate(x, self._real) + 1j * np.correlate(x, self._imag)


class Rectifier:
    """`rect`: band-pass, rectify and smooth. It has no phase, so its estimates are real."""

    def __init__(self, spec: FilterSpec, share: float = 0.6) -> None:
        """The band-pass takes this share of the delay, and the smoothing the rest."""
        order = round(2 * spec.delay * spec.sfreq)
        first = min(round(share * order), spec.length // 2)
        band = signal.firwin(first + 1, (spec.low, spec.high), pass_zero=False, fs=spec.sfreq)
        self.span = max(spec.length, order + 2)
        band = spec.finished(np.pad(band, (0, self.span - order - 1)))
        smooth = signal.windows.hamming(order - first + 1)
        self._band = band / spec.gain(band)
        self._smooth = np.pi / 2 * smooth / smooth.sum()  # A sine's mean modulus is 2 / pi.

    def __call__(self, x: Array, valid: Array) -> Array:
        rectified = np.abs(np.convolve(x, self._band, "valid"))
        return np.convolve(rectified, self._smooth, "valid").astype(complex)


def best_rectifier(spec: FilterSpec, x: Array) -> Rectifier:
    """Divide the delay between the two filters so as to follow the envelope of `x` best."""
    x = x[: 200 * spec.length]
    ideal = np.abs(np.convolve(x, design.two_sided(spec), "same"))
    late = round(spec.delay * spec.sfreq)

    def agreement(candidate: Rectifier) -> float:
        estimate = candidate(x, x).real
        wanted = ideal[candidate.span - 1 - late : len(x) - late]
        known = np.isfinite(estimate + wanted)
        if known.sum() < 3 or not np.ptp(estimate[known]) * np.ptp(wanted[known]) > 0:
            return -1.0
        return float(np.corrcoef(estimate[known], wanted[known])[0, 1])

    return max((Rectifier(spec, share) for share in (0.6, 0.3, 0.4, 0.5, 0.7, 0.8)), key=agreement)


class Forecaster:
    """`ffiltar` (Chen et al. 2011), whose autoregressive model is refitted at every sample.

    Band-pass a window, drop its distorted end, forecast that, and take the Hilbert transform.
    """

    ORDER = 16

    def __init__(self, spec: FilterSpec) -> None:
        # The filtered window is thinned to some eight samples a cycle, so a short model serves.
        step = max(1, int(spec.sfreq / (8 * spec.high)))
        edge = round(0.25 / spec.width * spec.sfreq)
        self.span = spec.length
        kept = np.arange(spec.length - 1 - edge, -1, -step)[::-1]
        if len(kept) * spec.length > 2**25:
            raise InputError("The band is too narrow for ffiltar at this rate. Use wcfir.")
        picks = np.zeros((len(kept), spec.length))
        picks[np.arange(len(kept)), kept] = 1
        self._filtered = design.reject_drift(design.zero_phase(spec, picks)).T.copy()
        self._order = min(self.ORDER, len(kept) // 2)
        beyond = (edge - spec.delay * spec.sfreq) / step
        self._ahead = max(0, round(beyond + 2 * spec.sfreq / spec.centre / step))
        self._hilbert = design.hilbert_at(len(kept) + self._ahead, len(kept) - 1 + beyond)

    def __call__(self, x: Array, valid: Array) -> Array:
        windows = sliding_window_view(x, self.span)
        size = max(1, 2**19 // self.span)
        batches = (windows[first : first + size] for first in range(0, len(windows), size))
        return np.concatenate([self._analytic(batch - batch[:, -1:]) for batch in batches])

    def _analytic(self, windows: Array) -> Array:
        known = windows @ self._filtered
        weights = yule_walker(known, self._order)[:, ::-1]
        series = np.hstack([known, np.empty((len(known), self._ahead))])
        for at in range(known.shape[1], series.shape[1]):
            series[:, at] = np.einsum("ij,ij->i", series[:, at - self._order : at], weights)
        return series @ self._hilbert


def yule_walker(rows: Array, order: int) -> Array:
    """Return each row's autoregressive coefficients, from lag 1 on."""
    size = rows.shape[1]
    lags = np.arange(order)
    products = [np.einsum("ij,ij->i", rows[:, k:], rows[:, : size - k]) for k in range(order + 1)]
    covariance = np.column_stack(products)
    covariance[:, 0] = covariance[:, 0] * (1 + 1e-6) + np.finfo(float).tiny
    covariance /= covariance[:, :1]
    toeplitz = covariance[:, abs(lags[:, None] - lags)]
    return np.linalg.solve(toeplitz, covariance[:, 1:, None])[..., 0]


class Adaptive:
    """`tcfir`: recursive least squares against the ideal signal, which is known after a wait.

    The paper updates every tap at every sample, at a cost that grows with the cube of the rate.
    Here the same equations are solved once a block, for a correction to `cfir` that is a sum of
    the cosines nearest to the band.
    """

    def __init__(self, spec: FilterSpec) -> None:
        self._length = spec.length
        self._block = max(spec.length // 2, 16)
        self._cfir = design.cfir(spec)[::-1]
        hz = np.arange(2, spec.length) * spec.sfreq / (2 * spec.length)
        nearest = 2 + np.argsort(abs(hz - spec.centre))[:_COSINES]
        picks = np.zeros((len(nearest), spec.length))
        picks[np.arange(len(nearest)), nearest] = 1
        self._cosines = design.reject_drift(fft.idct(picks, norm="ortho")).T.copy()

        late = spec.delay * spec.sfreq
        self._ideal_taps = design.two_sided(spec)[::-1] * np.exp(
            -2j * np.pi * spec.centre * (late - round(late)) / spec.sfreq
        )
        # Where the ideal and the causal filter's windows begin, counted from the moment estimated.
        half = len(self._ideal_taps) // 2
        begins = np.array([-half, round(late) - spec.length + 1])
        ends = np.array([half, round(late)])
        moments = np.unique(
            np.linspace(0, self._block - 1, _EXAMPLES_PER_BLOCK).round().astype(int)
        )
        self._ideal_starts, self._filter_starts = moments + (begins - begins.min())[:, None]
        self._segment_length = int(ends.max() - begins.min() + self._block)
        self.span = self._segment_length + 1
        self._density = spec.sfreq / (4 * spec.width)  # of white noise with unit analytic power

        self._covariance = np.zeros((len(nearest), len(nearest)))
        self._cross = np.zeros(len(nearest), complex)
        self._usual_power = self._band_power = self._weight = 0.0
        self._filter = Filter(design.normalise_gain(spec, design.cfir(spec)))
        self._until_update = self._block

    def fit(self, x: Array) -> bool:
        """Learn from a training signal. Return whether any of it was long and whole enough."""
        x = x[-4 * _FORGETTING_BLOCKS * self._block :]
        segments = [
            x[end - self._segment_length : end]
            for end in range(self._segment_length, len(x) + 1, self._block)
        ]
        segments = [candidate for candidate in segments if np.isfinite(candidate).all()]
        self._usual_power = (
            float(np.median([candidate.var() for candidate in segments])) if segments else 0.0
        )
        for segment in segments:
            self._accumulate(segment)
        self._solve()
        return bool(segments)

    def __call__(self, x: Array, valid: Array) -> Array:
        estimates = []
        done = 0
        while done < len(valid):
            size = min(self._until_update, len(valid) - done)
            end = self.span - 1 + done + size
            estimates.append(self._filter(x[end - size - self._length + 1 : end], valid))
            done += size
            self._until_update -= size
            if not self._until_update:
                self._until_update = self._block
                if valid[done - 1] >= self._segment_length:
                    self._accumulate(x[end - self._segment_length : end])
                    self._solve()
        return np.concatenate(estimates)

    def _accumulate(self, x: Array) -> None:
        x = x - x[0]
        if not 0 < (power := float(x.var())) < np.inf:
            return
        windows = sliding_window_view(x, self._length)[self._filter_starts]
        ideal = sliding_window_view(x, len(self._ideal_taps))[self._ideal_starts] @ self._ideal_taps
        inputs = windows @ self._cosines
        usual = self._usual_power or power
        weight = min(1.0, design.MAX_POWER_RATIO * usual / power)
        forgetting = np.exp(-1 / _FORGETTING_BLOCKS)
        weighted = weight / len(inputs) * inputs.T
        # New arrays, since a copy that was fitted shares the old ones.
        self._covariance = forgetting * self._covariance + weighted @ inputs
        self._cross = forgetting * self._cross + weighted @ (ideal - windows @ self._cfir)
        self._band_power = forgetting * self._band_power + weight * float(np.mean(abs(ideal) ** 2))
        self._weight = forgetting * self._weight + 1
        self._usual_power = usual + (weight * power - usual) / (self._weight + 1)

    def _solve(self) -> None:
        if not self._weight:
            return
        density = max(self._density * self._band_power, 1e-6 * self._usual_power * self._weight)
        ridge = density * (design.NOISE_FLOOR + _PRIOR_BLOCKS / self._weight**2)
        factor = linalg.cho_factor(self._covariance + ridge * np.eye(len(self._cross)))
        correction = self._cosines @ linalg.cho_solve(factor, self._cross)
        self._filter = Filter((self._cfir + correction)[::-1])
