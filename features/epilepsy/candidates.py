"""Moments at which the Hilbert envelope of a band stands out from its background."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from features.arrays import Array
from features.epilepsy.maps import quiet_median

CANDIDATE = 0.65
"""The share of the threshold that the envelope must pass, as it is broader than a wavelet."""
_ROUNDS = 4
_LEAST_QUIET = 0.15
_EXTENT, _JOINED = 2.0, 0.01
"""A candidate lasts while it has twice the background, across dips of up to 10 ms."""


class Candidate(NamedTuple):
    first: int
    stop: int
    peak: int


def analytic(x: Array, sfreq: float, band: tuple[float, float]) -> Array:
    """Band-pass with no shift of phase. The filter is short, so that it rings only briefly."""
    taps = _taps(sfreq, band)
    half = len(taps) // 2
    padded = np.pad(x - x.mean(), half, "reflect", reflect_type="odd")
    real, imaginary = (signal.oaconvolve(padded, own, "valid") for own in (taps.real, taps.imag))
    return np.asarray(real + 1j * imaginary)


def candidates(
    x: Array,
    sound: Array,
    sfreq: float,
    band: tuple[float, float],
    threshold: float,
) -> list[Candidate]:
    """The signal is differenced first, so that the band's slow end does not hide its fast one.

    Frequent events raise the background. So each round takes it from between those of the last.
    """
    envelope, found = np.abs(analytic(np.gradient(x), sfreq, band)), list[Candidate]()
    for _ in range(_ROUNDS):
        level = envelope * (sound / quiet_median(envelope[between(found, sound)][::4]))
        last, found = found, _raised(level, sfreq, threshold)
        if len(found) == len(last):
            break
    return found


def between(found: Sequence[Candidate], sound: Array) -> Array:
    """Mark the sound samples outside the candidates, or all of them if those are too few."""
    quiet = sound.copy()
    for own in found:
        quiet[own.first : own.stop] = False
    return quiet if quiet.sum() >= _LEAST_QUIET * sound.sum() else sound


def _raised(level: Array, sfreq: float, threshold: float) -> list[Candidate]:
    raised = ndimage.maximum_filter1d(level > _EXTENT, round(_JOINED * sfreq) | 1)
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
