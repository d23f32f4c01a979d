"""The methods of following a rhythm: fixed filters, a forecaster, and a filter that adapts."""

from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, signal

from features.arrays import Array
from features.errors import InputError
from features.rhythm import design
from features.rhythm.design import Aim

_COSINES = 96
_EXAMPLES = 48  # in each block
_RECALL = 160  # blocks, after which an example has lost all but 1 / e of its weight
_PRIOR = 4.0  # blocks of white noise, as dense as the band, that the filter starts from


class Estimator(Protocol):
    """Follows one channel."""

    @property
    def span(self) -> int:
        """How many samples it must be shown for each estimate, the newest included."""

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

    def __call__(self, x: Array, valid: Array) -> Array:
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

    def __call__(self, x: Array, valid: Array) -> Array:
        windows, size = sliding_window_view(x, self.span), max(1, 2**19 // self.span)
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
    size, lags = rows.shape[1], np.arange(order)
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

    def __init__(self, aim: Aim) -> None:
        self._length, self._block = aim.length, max(aim.length // 2, 16)
        self._start = design.cfir(aim)[::-1]
        hz = np.arange(2, aim.length) * aim.sfreq / (2 * aim.length)
        nearest = 2 + np.argsort(abs(hz - aim.centre))[:_COSINES]
        picks = np.zeros((len(nearest), aim.length))
        picks[np.arange(len(nearest)), nearest] = 1
        self._cosines = design.deaf_to_drift(fft.idct(picks, norm="ortho")).T.copy()

        late = aim.delay * aim.sfreq
        self._teacher = design.two_sided(aim)[::-1] * np.exp(
            -2j * np.pi * aim.centre * (late - round(late)) / aim.sfreq
        )
        # Where the teacher's and the filter's windows begin, counted from the moment estimated.
        half = len(self._teacher) // 2
        begins = np.array([-half, round(late) - aim.length + 1])
        ends = np.array([half, round(late)])
        moments = np.unique(np.linspace(0, self._block - 1, _EXAMPLES).round().astype(int))
        self._taught, self._shown = moments + (begins - begins.min())[:, None]
        self._lesson = int(ends.max() - begins.min() + self._block)
        self.span = self._lesson + 1
        self._density = aim.sfreq / (4 * aim.width)  # of white noise with unit analytic power

        self._covariance = np.zeros((len(nearest), len(nearest)))
        self._cross = np.zeros(len(nearest), complex)
        self._usual = self._rhythm = self._weight = 0.0
        self._filter = Filter(design.to_scale(aim, design.cfir(aim)))
        self._due = self._block

    def study(self, x: Array) -> bool:
        """Learn from a training signal. Return whether any of it was long and whole enough."""
        x = x[-4 * _RECALL * self._block :]
        examples = [
            x[end - self._lesson : end] for end in range(self._lesson, len(x) + 1, self._block)
        ]
        examples = [window for window in examples if np.isfinite(window).all()]
        self._usual = float(np.median([window.var() for window in examples])) if examples else 0.0
        for lesson in examples:
            self._learn(lesson)
        self._solve()
        return bool(examples)

    def __call__(self, x: Array, valid: Array) -> Array:
        estimates, done = [], 0
        while done < len(valid):
            size = min(self._due, len(valid) - done)
            end = self.span - 1 + done + size
            estimates.append(self._filter(x[end - size - self._length + 1 : end], valid))
            done, self._due = done + size, self._due - size
            if not self._due:
                self._due = self._block
                if valid[done - 1] >= self._lesson:
                    self._learn(x[end - self._lesson : end])
                    self._solve()
        return np.concatenate(estimates)

    def _learn(self, x: Array) -> None:
        x = x - x[0]
        if not 0 < (power := float(x.var())) < np.inf:
            return
        windows = sliding_window_view(x, self._length)[self._shown]
        ideal = sliding_window_view(x, len(self._teacher))[self._taught] @ self._teacher
        inputs, usual = windows @ self._cosines, self._usual or power
        weight, kept = min(1.0, design.LOUDEST * usual / power), np.exp(-1 / _RECALL)
        weighted = weight / len(inputs) * inputs.T
        # New arrays, since a copy that was fitted shares the old ones.
        self._covariance = kept * self._covariance + weighted @ inputs
        self._cross = kept * self._cross + weighted @ (ideal - windows @ self._start)
        self._rhythm = kept * self._rhythm + weight * float(np.mean(abs(ideal) ** 2))
        self._weight = kept * self._weight + 1
        self._usual = usual + (weight * power - usual) / (self._weight + 1)

    def _solve(self) -> None:
        if not self._weight:
            return
        density = max(self._density * self._rhythm, 1e-6 * self._usual * self._weight)
        ridge = density * (design.FLOOR + _PRIOR / self._weight**2)
        factor = linalg.cho_factor(self._covariance + ridge * np.eye(len(self._cross)))
        correction = self._cosines @ linalg.cho_solve(factor, self._cross)
        self._filter = Filter((self._start + correction)[::-1])
