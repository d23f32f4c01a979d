"""A night's spectrogram, in memory that does not grow with the night."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from features.arrays import Array

_SEGMENT_SECONDS = 2.0
_HIGHEST_HZ = 25.0
_MAX_COLUMNS = 960
_COLUMN_SECONDS = (5.0, 120.0)
"""The shortest column, and the most of a longer one that is read."""


class NightSpectrogram(NamedTuple):
    edges: Array
    """Of its columns, in seconds."""
    freqs: Array
    decibels: Array
    """(columns, freqs) of power density, with NaN where the signal is missing or flat."""


def night_spectrogram(
    read: Callable[[float, float], Array], sfreq: float, start: float, stop: float
) -> NightSpectrogram:
    """Return Welch's spectrum up to 25 Hz for each column of time from `start` to `stop` seconds.

    `read` gives one channel's samples between two times, with NaN in gaps. Each spectrum is the
    median over segments of 2 s, so that a brief movement does not hide the sleep around it.
    """
    shortest, longest = _COLUMN_SECONDS
    count = int(np.clip((stop - start) // shortest, 1, _MAX_COLUMNS))
    edges = np.linspace(start, stop, count + 1)
    length = max(round(_SEGMENT_SECONDS * sfreq), 4)
    freqs = np.fft.rfftfreq(length, 1 / sfreq)
    kept = (freqs > 0) & (freqs <= _HIGHEST_HZ)
    decibels = np.full((count, kept.sum()), np.nan)
    for column in range(count):
        samples = read(edges[column], min(edges[column + 1], edges[column] + longest))
        if len(samples) >= length:
            segments = np.lib.stride_tricks.sliding_window_view(samples, length)[:: length // 2]
            decibels[column] = 10 * np.log10(median_power(segments, sfreq, kept))
    return NightSpectrogram(edges, freqs[kept], decibels)


def tapered(segments: Array) -> Array:
    """Take out the mean along the last axis, and apply a Hann taper whose mean square is 1."""
    taper = np.hanning(segments.shape[-1] + 1)[:-1]
    taper /= np.sqrt(np.mean(taper**2))
    return (segments - segments.mean(axis=-1, keepdims=True)) * taper


def median_power(segments: Array, sfreq: float, kept: Array) -> Array:
    """Return the power density of (..., segments, samples) at the `kept` bins of `np.fft.rfft`.

    It is the median of the periodograms, leaving out the segments that are flat or have a NaN.
    With none left, it is NaN.
    """
    power = np.abs(np.fft.rfft(tapered(segments))[..., kept]) ** 2
    valid = (np.ptp(segments, axis=-1) > 0)[..., np.newaxis]
    counts = valid.sum(axis=-2, keepdims=True)
    ordered = np.sort(np.where(valid, power, np.nan), axis=-2)
    lower, upper = (np.take_along_axis(ordered, at, -2) for at in ((counts - 1) // 2, counts // 2))
    # The median of many periodograms is ln 2 times their mean, and that of few is nearer to it.
    terms = np.arange(1, segments.shape[-2] + 1)
    bias = np.cumsum((-1.0) ** (terms + 1) / terms)[np.maximum(counts - 1, 0) // 2 * 2]
    density = ((lower + upper) / (bias * sfreq * segments.shape[-1]))[..., 0, :]
    return np.where(density > 0, density, np.nan)
