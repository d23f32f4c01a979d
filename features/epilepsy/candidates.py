"""Candidate HFOs, where a band's Hilbert envelope is high, and their Morlet time-frequency maps.

This is the "Hilbert detector" and the "TF plot" of Weiss et al. (US 12,390,143).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from features.arrays import Array, evenly

_ROWS_IN_AN_OCTAVE = 20
_BACKGROUND_QUANTILE = 0.3
_MAX_BACKGROUND_COLUMNS = 1000

CANDIDATE_THRESHOLD_SHARE = 0.65
"""The share of the threshold that the envelope must pass, as it is broader than a wavelet."""
_MAX_ROUNDS = 4
_MIN_BACKGROUND_SHARE = 0.15
# A candidate lasts while it has this many times the background, across dips of up to so long.
_EXTENT_LEVEL = 2.0
_MAX_DIP_SECONDS = 0.01


@dataclass(frozen=True)
class Wavelets:
    """Morlet wavelets, scaled so that a sine of amplitude 1 gives 1 at any frequency.

    The patent leaves its maps unnormalised, which favours the low frequencies of every event.
    """

    sfreq: float
    low: float
    high: float
    width: float
    """A wavelet's frequency over its SD in frequency."""
    reach: float
    """The SDs in time at which the longest wavelet is cut off."""

    @cached_property
    def freqs(self) -> Array:
        rows = round(_ROWS_IN_AN_OCTAVE * np.log2(self.high / self.low)) + 1
        return np.geomspace(self.low, self.high, max(rows, 5))

    @property
    def step(self) -> int:
        """The samples between columns: about a quarter of the shortest wavelet's SD."""
        return max(int(self.sfreq * self.width / (2 * np.pi * self.high) / 3.5), 1)

    @property
    def half(self) -> int:
        return round(self.reach * self.width / (2 * np.pi * self.low) * self.sfreq)

    @cached_property
    def _kernels(self) -> Array:
        times = np.arange(-self.half, self.half + 1)[:, np.newaxis] / self.sfreq
        bells = np.exp(-0.5 * (2 * np.pi * self.freqs * times / self.width) ** 2)
        waves = 2 * bells / bells.sum(axis=0) * np.exp(2j * np.pi * self.freqs * times)
        waves -= bells * waves.sum(axis=0) / bells.sum(axis=0)
        return np.hstack([waves.real, waves.imag]).astype(np.float32)

    def amplitude(self, trace: Array, centres: Array) -> Array:
        """Return (frequencies, centres). Beyond its ends the signal keeps its last value."""
        frames = trace.take(
            centres[:, np.newaxis] + np.arange(-self.half, self.half + 1), mode="clip"
        )
        frames -= trace.take(
            centres[:, np.newaxis], mode="clip"
        )  # An offset would cost the precision.
        real, imaginary = np.split(frames.astype(np.float32) @ self._kernels, 2, axis=1)
        return np.hypot(real, imaginary).T.astype(float, order="C")

    def background(self, trace: Array, valid: Array) -> Array:
        """Return the median amplitude that each frequency would have with no events."""
        centres = np.flatnonzero(valid)[:: max(round(0.01 * self.sfreq), 1)]
        return _background_median(
            self.amplitude(trace, centres[evenly(len(centres), _MAX_BACKGROUND_COLUMNS)])
        )


def _background_median(envelope: Array) -> Array:
    """Scale a low quantile, which frequent events barely move, as in Rayleigh's distribution."""
    median = np.quantile(envelope, _BACKGROUND_QUANTILE, axis=-1) * np.sqrt(
        np.log(0.5) / np.log(1 - _BACKGROUND_QUANTILE)
    )
    return np.maximum(median, 1e-6 * envelope.max() + 1e-300)


class Candidate(NamedTuple):
    first: int
    stop: int
    peak: int


def analytic(trace: Array, sfreq: float, band: tuple[float, float]) -> Array:
    """Return a band's analytic signal. The zero-phase filter is short, so it rings briefly."""
    taps = _taps(sfreq, band)
    half = len(taps) // 2
    padded = np.pad(trace - trace.mean(), half, "reflect", reflect_type="odd")
    real, imaginary = (
        signal.oaconvolve(padded, component, "valid") for component in (taps.real, taps.imag)
    )
    return np.asarray(real + 1j * imaginary)


def candidates(
    trace: Array,
    valid: Array,
    sfreq: float,
    band: tuple[float, float],
    threshold: float,
) -> list[Candidate]:
    """Return the stretches in which the band's envelope passes `threshold` times its background.

    The signal is differenced first, so that the band's slow end does not hide its fast one.
    Frequent events raise the background, so each round takes it from between the last's candidates.
    """
    envelope = np.abs(analytic(np.gradient(trace), sfreq, band))
    raised = list[Candidate]()
    for _ in range(_MAX_ROUNDS):
        level = envelope * (
            valid / _background_median(envelope[outside_candidates(raised, valid)][::4])
        )
        last = raised
        raised = _above_threshold(level, sfreq, threshold)
        if len(raised) == len(last):
            break
    return raised


def outside_candidates(excluded: Sequence[Candidate], valid: Array) -> Array:
    """Mark the valid samples outside the candidates, or all of them if those are too few."""
    quiet = valid.copy()
    for candidate in excluded:
        quiet[candidate.first : candidate.stop] = False
    return quiet if quiet.sum() >= _MIN_BACKGROUND_SHARE * valid.sum() else valid


def _above_threshold(level: Array, sfreq: float, threshold: float) -> list[Candidate]:
    raised = ndimage.maximum_filter1d(level > _EXTENT_LEVEL, round(_MAX_DIP_SECONDS * sfreq) | 1)
    edges = np.flatnonzero(np.diff(raised, prepend=False, append=False)).reshape(-1, 2)
    heights = np.maximum.reduceat(level, edges[:, 0]) if len(edges) else np.empty(0)
    return [
        Candidate(first, stop, first + int(level[first:stop].argmax()))
        for first, stop in edges[heights > threshold].tolist()
    ]


@cache
def _taps(sfreq: float, band: tuple[float, float]) -> Array:
    low, high = band
    slope = low / 2.5
    count = round(3.6 * sfreq / slope) | 1
    lowpass = signal.firwin(count, (high - low + slope / 2) / 2, window=("kaiser", 6.0), fs=sfreq)
    taps = 2 * lowpass * np.exp(1j * np.pi * (low + high) * (np.arange(count) - count // 2) / sfreq)
    return np.asarray(taps - np.kaiser(count, 6.0) * taps.sum() / np.kaiser(count, 6.0).sum())
