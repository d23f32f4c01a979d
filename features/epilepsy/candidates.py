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
from features.spans import true_runs

_ROWS_IN_AN_OCTAVE = 20
_BACKGROUND_QUANTILE = 0.3
BACKGROUND_COLUMNS = 6000
_COLUMNS_AT_ONCE = 1000

DEFAULT_THRESHOLD = 5.0
_CANDIDATE_THRESHOLD_SHARE = 0.65
"""The share of the threshold that the envelope must pass, as it is broader than a wavelet."""
_MAX_ROUNDS = 4
_MIN_BACKGROUND_SHARE = 0.15
# A candidate lasts while it has this many times the background, across dips of up to so long.
_EXTENT_LEVEL = 2.0
_MAX_DIP_SECONDS = 0.01
_PAPER_MIN_CYCLES = 3


@dataclass(frozen=True)
class Wavelets:
    """Morlet wavelets, scaled so that a sine of amplitude 1 gives 1 at any frequency."""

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
        middles = centres[:, np.newaxis]
        frames = trace.take(middles + np.arange(-self.half, self.half + 1), mode="clip")
        frames -= trace.take(middles, mode="clip")  # An offset would cost the precision.
        real, imaginary = np.split(frames.astype(np.float32) @ self._kernels, 2, axis=1)
        return np.hypot(real, imaginary).T.astype(float, order="C")

    def background(self, trace: Array, valid: Array, columns: int = BACKGROUND_COLUMNS) -> Array:
        """Return the median amplitude that each frequency would have with no events."""
        centres = np.flatnonzero(valid)[:: max(round(0.01 * self.sfreq), 1)]
        centres = centres[evenly(len(centres), columns)]
        batches = np.array_split(centres, -(-len(centres) // _COLUMNS_AT_ONCE))
        return _background_median(np.hstack([self.amplitude(trace, batch) for batch in batches]))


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


def envelope_level(trace: Array, valid: Array, sfreq: float, band: tuple[float, float]) -> Array:
    """Return the band's envelope in medians of its background, and 0 where it is not valid.

    The signal is differenced first, so that the band's slow end does not hide its fast one.
    Frequent events raise the background, so each round takes it from between the last's candidates.
    Those are always the default threshold's: at a low one, the rounds would eat the noise itself.
    """
    envelope = np.abs(analytic(np.gradient(trace), sfreq, band))
    raised = list[Candidate]()
    for _ in range(_MAX_ROUNDS):
        between = envelope[outside_candidates(raised, valid)]
        level = envelope * (valid / _background_median(between[::4]))
        last = raised
        raised = candidates(level, sfreq, DEFAULT_THRESHOLD)
        if len(raised) == len(last):
            break
    return np.asarray(level)


def published_candidates(
    trace: Array, valid: Array, sfreq: float, band: tuple[float, float], sds: float
) -> list[Candidate]:
    """Return the bursts of three cycles or more whose envelope gets `sds` above its mean.

    The patent does not say where a burst ends. Here that is at half the threshold.
    """
    band_passed = analytic(trace, sfreq, band)
    envelope = np.abs(band_passed) * valid
    threshold = envelope[valid].mean() + sds * envelope[valid].std()
    return [
        Candidate(first, stop, first + int(envelope[first:stop].argmax()))
        for first, stop in true_runs(envelope > threshold / 2).tolist()
        if envelope[first:stop].max() > threshold
        and np.ptp(np.unwrap(np.angle(band_passed[first:stop]))) >= 2 * np.pi * _PAPER_MIN_CYCLES
    ]


def outside_candidates(excluded: Sequence[Candidate], valid: Array) -> Array:
    """Mark the valid samples outside the candidates, or all of them if those are too few."""
    quiet = valid.copy()
    for candidate in excluded:
        quiet[candidate.first : candidate.stop] = False
    return quiet if quiet.sum() >= _MIN_BACKGROUND_SHARE * valid.sum() else valid


def candidates(level: Array, sfreq: float, threshold: float) -> list[Candidate]:
    """Return the stretches of an `envelope_level` that could hold an event at this threshold."""
    raised = ndimage.maximum_filter1d(level > _EXTENT_LEVEL, round(_MAX_DIP_SECONDS * sfreq) | 1)
    edges = true_runs(raised)
    heights = np.maximum.reduceat(level, edges[:, 0]) if len(edges) else np.empty(0)
    return [
        Candidate(first, stop, first + int(level[first:stop].argmax()))
        for first, stop in edges[heights > _CANDIDATE_THRESHOLD_SHARE * threshold].tolist()
    ]


@cache
def _taps(sfreq: float, band: tuple[float, float]) -> Array:
    low, high = band
    slope = low / 2.5
    count = round(3.6 * sfreq / slope) | 1
    lowpass = signal.firwin(count, (high - low + slope / 2) / 2, window=("kaiser", 6.0), fs=sfreq)
    taps = 2 * lowpass * np.exp(1j * np.pi * (low + high) * (np.arange(count) - count // 2) / sfreq)
    return np.asarray(taps - np.kaiser(count, 6.0) * taps.sum() / np.kaiser(count, 6.0).sum())
