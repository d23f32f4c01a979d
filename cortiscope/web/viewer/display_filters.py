"""The filters of the display. They have no delay, and reach only a known number of samples.

So a page that is read with that margin is the same as that part of the whole filtered recording.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from features.arrays import Array

_CYCLES_IN_MARGIN = 2.0
"""Of the lowest cutoff. By then the response of a second-order Butterworth has fallen by 77 dB."""
_STEEP_FROM = 30.0
"""A high-pass from here on is for ripples, beside which slow waves are a hundred times larger."""
_NOTCH_SD = 1.0
"""In Hz. The notch is Gaussian, and so rings for less than `_NOTCH_SECONDS`."""
_NOTCH_SECONDS = 0.75
_FFT_VALUES = 2**19


class DisplayFilters(NamedTuple):
    """Cutoffs in Hz, at which the gain is -3 dB. 0 is off."""

    high_pass: float = 0.0
    low_pass: float = 0.0
    notch: float = 0.0


@lru_cache(8)
def kernel(filters: DisplayFilters, sfreq: float) -> Array:
    """Return the symmetric impulse response, with the gains of Butterworth filters (12 dB/octave).

    A filter that lies above the Nyquist frequency is left out.
    """
    high_pass, low_pass, notch = (cutoff if cutoff <= sfreq / 2 else 0.0 for cutoff in filters)
    order = 8 if high_pass >= _STEEP_FROM else 2
    seconds = max(
        _CYCLES_IN_MARGIN * (order / 2) / high_pass if high_pass else 0.0,
        max(_CYCLES_IN_MARGIN / low_pass, 0.25) if low_pass else 0.0,
        _NOTCH_SECONDS if notch else 0.0,
    )
    if not (margin := int(np.ceil(seconds * sfreq))):
        return np.ones(1)
    length = 2 * fft.next_fast_len(2 * margin, real=True)
    frequencies = fft.rfftfreq(length, 1 / sfreq)
    gains = np.ones(len(frequencies))
    if high_pass:
        gains *= (ratios := (frequencies / high_pass) ** order) / np.hypot(1, ratios)
    if low_pass:
        gains /= np.hypot(1, (frequencies / low_pass) ** 2)
    if notch:
        gains *= 1 - np.exp(-0.5 * ((frequencies - notch) / _NOTCH_SD) ** 2)
    taps = np.roll(fft.irfft(gains), margin)[: 2 * margin + 1]
    # An electrode's offset can be 10,000 times its EEG, so the gain at 0 Hz must be exact.
    window = np.hanning(len(taps) + 2)[1:-1]
    return np.asarray(taps + (gains[0] - taps.sum()) * window / window.sum())


def filtered(
    samples: Array, filters: DisplayFilters, sfreq: float, lacking: tuple[int, int]
) -> Array:
    """Filter (rows, samples), and return them without the kernel's margin at either end.

    `lacking` counts the samples of each margin that lie beyond a gap or an end of the recording.
    Missing samples stay missing.
    """
    taps = kernel(filters, sfreq)
    if not (margin := len(taps) // 2):
        return samples
    before, after = lacking
    count = before + samples.shape[1] + after
    length = fft.next_fast_len(count, real=True)
    gains = fft.rfft(taps, length).astype(np.complex64)
    result = np.empty((len(samples), count - 2 * margin), np.float32)
    step = max(_FFT_VALUES // length, 4)
    for row in range(0, len(samples), step):
        part = samples[row : row + step]
        missing = ~np.isfinite(part)
        part = _nearest_present(part, missing) if missing.any() else part
        offsets = part.mean(axis=1, keepdims=True)
        padded = np.zeros((len(part), length), np.float32)
        padded[:, before : count - after] = part - offsets
        middle = padded[:, before : count - after]
        padded[:, :before] = _continued(middle[:, :margin], before, filters.notch / sfreq)[:, ::-1]
        ending = middle[:, ::-1][:, :margin]
        padded[:, count - after : count] = _continued(ending, after, filters.notch / sfreq)
        spectrum = fft.rfft(padded, overwrite_x=True)
        spectrum *= gains
        passed = fft.irfft(spectrum, length, overwrite_x=True)[:, 2 * margin : count]
        passed += offsets * round(taps.sum())
        passed[missing[:, margin - before :][:, : passed.shape[1]]] = np.nan
        result[row : row + step] = passed
    return result


def _continued(opening: Array, count: int, mains: float) -> Array:
    """Return the `count` samples that would come before `opening`, the nearest first.

    Drift and mains hum (in cycles a sample) go on, and the rest is mirrored. To mirror those two
    as well would leave a kink, at which the filters ring.
    """
    if not count:
        return opening[:, :0]
    length = opening.shape[1]
    places = np.arange(-count, length)
    slopes = np.polyfit(np.arange(length), opening.T, 1)[0] if length > 8 else 0 * opening[:, 0]
    steady = np.outer(slopes, places)
    if 0 < mains < 0.5 and length * mains >= 4:
        near = min(length, round(15 / mains))  # The hum's phase wanders, so fit only 15 cycles.
        phases = 2 * np.pi * mains * places
        waves = np.array([np.cos(phases), np.sin(phases), np.ones(len(places))])
        rest = opening[:, :near] - steady[:, count : count + near]
        weights = np.linalg.lstsq(waves[:, count : count + near].T, rest.T)[0]
        steady += weights[:2].T @ waves[:2]
    mirrored = np.pad(opening - steady[:, count:], ((0, 0), (count, 0)), "symmetric")
    return np.asarray(mirrored[:, :count] + steady[:, :count])[:, ::-1]


def _nearest_present(samples: Array, missing: Array) -> Array:
    """Give each missing sample its nearest neighbour's value, so that no step meets the filter."""
    filled = np.where(missing, 0, samples)
    for row, lost in zip(filled, missing, strict=True):
        if lost.any() and len(present := np.flatnonzero(~lost)):
            midpoints = (present[1:] + present[:-1]) / 2
            row[lost] = row[present[np.searchsorted(midpoints, np.flatnonzero(lost))]]
    return filled
