"""A rhythm's true envelope, phase and bursts, known once the signal has moved on."""

from array import array
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from features.arrays import Array

_SPAN = 8.0
_POINTS = 8.0
"""The filter's length, and the rate of what is kept, in units set by the band's width."""
_MOST_RATE = 200.0
_MOST_UNKNOWN = 0.03


class Course(NamedTuple):
    """The analytic signal at some times, which are `step` seconds apart but for breaks."""

    times: Array
    values: Array
    """NaN near bad signal."""
    step: float
    centre: float
    """The middle of the band."""

    def at(self, times: Array) -> Array:
        """Interpolate, without the turning at the band's centre, which is too fast for that."""
        if len(self.times) < 2:
            return np.full(len(times), np.nan + 0j)
        slow = self.values * np.exp(-2j * np.pi * self.centre * self.times)
        values = np.interp(times, self.times, slow, np.nan, np.nan)
        after = np.searchsorted(self.times, times).clip(1, len(self.times) - 1)
        values[self.times[after] - self.times[after - 1] > 1.5 * self.step] = np.nan
        return np.asarray(values * np.exp(2j * np.pi * self.centre * times))

    def between(self, start: float, stop: float) -> "Course":
        span = slice(*np.searchsorted(self.times, [start, stop]))
        return self._replace(times=self.times[span], values=self.values[span])


class Hindsight:
    """A band-pass without phase shift, of whose output only a few points a second are kept."""

    _pending: list[Array]
    _count: int

    def __init__(
        self,
        sfreq: float,
        band: tuple[float, float],
        undergone: Callable[[Array], Array] = np.ones_like,
    ) -> None:
        """`undergone` gives the response, at any Hz, of filters that are to be undone."""
        width = band[1] - band[0]
        self._half = round(_SPAN / min(width, 4 * band[0]) * sfreq / 2)
        rate = max(min(_POINTS * width, _MOST_RATE), 2 * width)
        self._step, self._sfreq, self._centre = max(int(sfreq / rate), 1), sfreq, sum(band) / 2
        freqs = fft.fftfreq(fft.next_fast_len(32 * self._half), 1 / sfreq)
        inside, ideal = (band[0] <= freqs) & (freqs <= band[1]), np.zeros(len(freqs), complex)
        ideal[inside] = 2 / undergone(freqs[inside])
        lags = np.arange(self._half, -self._half - 1, -1)
        self._taps = fft.ifft(ideal)[lags] * signal.windows.hamming(len(lags))
        self._shares = np.abs(self._taps) / np.abs(self._taps).sum()
        self._times, self._values = array("d"), array("f")
        self._begin()

    def add(self, x: Array, times: Array) -> None:
        """Take the next samples, with NaN for bad ones."""
        self._pending.append(np.array([x, times]))
        self._count += len(x)
        if self._count >= len(self._taps) + 8 * self._step:
            pending = np.hstack(self._pending)
            used = self._keep(*self._filtered(pending)) * self._step
            self._pending, self._count = [pending[:, used:]], self._count - used

    def end_run(self) -> None:
        self._keep(*self._remainder())
        self._begin()

    def course(self) -> Course:
        times, values = self._remainder()
        kept = np.array(self._values, np.float32).view(np.complex64)
        whole = np.r_[np.array(self._times), times], np.r_[kept, values]
        return Course(*whole, self._step / self._sfreq, self._centre)

    def _begin(self) -> None:
        self._pending, self._count = [np.full((2, self._half), np.nan)], self._half

    def _remainder(self) -> tuple[Array, Array]:
        return self._filtered(np.hstack([*self._pending, np.full((2, self._half), np.nan)]))

    def _filtered(self, pending: Array) -> tuple[Array, Array]:
        x, times = pending
        if len(x) < len(self._taps):
            return np.empty(0), np.empty(0, np.complex64)
        unknown = np.isnan(x)
        known, gaps = (
            sliding_window_view(values, len(self._taps))[:: self._step]
            for values in (np.where(unknown, 0.0, x), unknown.astype(float))
        )
        values = np.einsum("ij,j", known, self._taps).astype(np.complex64)
        values[np.einsum("ij,j", gaps, self._shares) > _MOST_UNKNOWN] = np.nan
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


def find_bursts(course: Course, threshold: float) -> Bursts:
    """Return those of one cycle or more. One that bad signal or a break cuts short is left out."""
    envelope, times = np.abs(course.values).astype(float), course.times
    envelope[1:][np.diff(times) > 1.5 * course.step] = np.nan
    edges = np.diff(envelope > threshold, prepend=False, append=False)
    first, stop = np.flatnonzero(edges).reshape(-1, 2).T
    known = np.r_[False, np.isfinite(envelope), False]
    whole = known[first] & known[stop + 1]
    first, stop = first[whole], stop[whole]

    def crossing(after: Array) -> Array:
        share = (envelope[after] - threshold) / (envelope[after] - envelope[after - 1])
        return np.asarray(times[after] - share * course.step)

    onsets, durations = crossing(first), crossing(stop) - crossing(first)
    peaks = np.array([envelope[a:b].max() for a, b in zip(first, stop, strict=True)])
    lasting = durations * course.centre >= 1
    return Bursts(onsets[lasting], durations[lasting], peaks[lasting])
