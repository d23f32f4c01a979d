"""A rhythm's true envelope, phase and bursts, from a non-causal filter, to review a session."""

from array import array
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from features.arrays import Array
from features.spans import true_runs

# The filter's length in reciprocal bandwidths, and the rate of its output in bandwidths.
_FILTER_LENGTH = 8.0
_RATE_PER_BANDWIDTH = 8.0
_MAX_RATE_HZ = 200.0
_MAX_MISSING_WEIGHT = 0.03


class AnalyticSignal(NamedTuple):
    """The analytic signal at some times, which are `step` seconds apart but for breaks."""

    times: Array
    values: Array
    """NaN near bad signal."""
    step: float
    centre: float
    """The middle of the band."""

    def at(self, times: Array) -> Array:
        """Interpolate, after demodulating at the band's centre."""
        if len(self.times) < 2:
            return np.full(len(times), np.nan + 0j)
        slow = self.values * np.exp(-2j * np.pi * self.centre * self.times)
        values = np.interp(times, self.times, slow, np.nan, np.nan)
        after = np.searchsorted(self.times, times).clip(1, len(self.times) - 1)
        values[self.times[after] - self.times[after - 1] > 1.5 * self.step] = np.nan
        return np.asarray(values * np.exp(2j * np.pi * self.centre * times))

    def between(self, start: float, stop: float) -> "AnalyticSignal":
        span = slice(*np.searchsorted(self.times, [start, stop]))
        return self._replace(times=self.times[span], values=self.values[span])


class Hindsight:
    """A zero-phase band-pass, whose analytic output is kept at a low rate."""

    _pending: list[Array]
    _count: int

    def __init__(
        self,
        sfreq: float,
        band: tuple[float, float],
        prior_response: Callable[[Array], Array] = np.ones_like,
    ) -> None:
        """`prior_response` gives the response, at any Hz, of filters that are to be undone."""
        width = band[1] - band[0]
        self._half = round(_FILTER_LENGTH / min(width, 4 * band[0]) * sfreq / 2)
        rate = max(min(_RATE_PER_BANDWIDTH * width, _MAX_RATE_HZ), 2 * width)
        self._step = max(int(sfreq / rate), 1)
        self._sfreq = sfreq
        self._centre = sum(band) / 2
        freqs = fft.fftfreq(fft.next_fast_len(32 * self._half), 1 / sfreq)
        inside = (band[0] <= freqs) & (freqs <= band[1])
        ideal = np.zeros(len(freqs), complex)
        ideal[inside] = 2 / prior_response(freqs[inside])
        lags = np.arange(self._half, -self._half - 1, -1)
        self._taps = fft.ifft(ideal)[lags] * signal.windows.hamming(len(lags))
        self._shares = np.abs(self._taps) / np.abs(self._taps).sum()
        self._times, self._values = array("d"), array("f")
        self._begin()

    def add(self, samples: Array, times: Array) -> None:
        """Take the next samples, with NaN for bad ones."""
        self._pending.append(np.array([samples, times]))
        self._count += len(samples)
        if self._count >= len(self._taps) + 8 * self._step:
            pending = np.hstack(self._pending)
            used = self._keep(*self._filtered(pending)) * self._step
            self._pending, self._count = [pending[:, used:]], self._count - used

    def end_run(self) -> None:
        self._keep(*self._remainder())
        self._begin()

    def course(self) -> AnalyticSignal:
        times, values = self._remainder()
        kept = np.array(self._values, np.float32).view(np.complex64)
        whole = np.r_[np.array(self._times), times], np.r_[kept, values]
        return AnalyticSignal(*whole, self._step / self._sfreq, self._centre)

    def _begin(self) -> None:
        self._pending, self._count = [np.full((2, self._half), np.nan)], self._half

    def _remainder(self) -> tuple[Array, Array]:
        return self._filtered(np.hstack([*self._pending, np.full((2, self._half), np.nan)]))

    def _filtered(self, pending: Array) -> tuple[Array, Array]:
        samples, times = pending
        if len(samples) < len(self._taps):
            return np.empty(0), np.empty(0, np.complex64)
        unknown = np.isnan(samples)
        known, gaps = (
            sliding_window_view(values, len(self._taps))[:: self._step]
            for values in (np.where(unknown, 0.0, samples), unknown.astype(float))
        )
        values = np.einsum("ij,j", known, self._taps).astype(np.complex64)
        values[np.einsum("ij,j", gaps, self._shares) > _MAX_MISSING_WEIGHT] = np.nan
        return times[self._half :: self._step][: len(values)], values

    def _keep(self, times: Array, values: Array) -> int:
        self._times.frombytes(times.tobytes())
        self._values.frombytes(values.tobytes())
        return len(times)


class Bursts(NamedTuple):
    onsets: Array
    durations: Array
    amplitudes: Array
    """The envelope's peak in each."""


def find_bursts(course: AnalyticSignal, threshold: float) -> Bursts:
    """Return the bursts of one cycle or more, less those that bad signal or a break cuts short."""
    envelope = np.abs(course.values).astype(float)
    times = course.times
    envelope[1:][np.diff(times) > 1.5 * course.step] = np.nan
    first, stop = true_runs(envelope > threshold).T
    known = np.r_[False, np.isfinite(envelope), False]
    whole = known[first] & known[stop + 1]
    first, stop = first[whole], stop[whole]

    def crossing(after: Array) -> Array:
        share = (envelope[after] - threshold) / (envelope[after] - envelope[after - 1])
        return np.asarray(times[after] - share * course.step)

    onsets = crossing(first)
    durations = crossing(stop) - onsets
    peaks = np.array([envelope[begin:end].max() for begin, end in zip(first, stop, strict=True)])
    lasting = durations * course.centre >= 1
    return Bursts(onsets[lasting], durations[lasting], peaks[lasting])
