"""CHO's Morlet time-frequency map, and the 1/f background that is divided out to flatten it.

This is step 1 in figure 18 of the patent application US 2024/0074687 (Cho et al. 2024).
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from features.arrays import Array
from features.mains import MAINS_HZ

ROWS_PER_OCTAVE = 8
WAVELET_CYCLES = 7.0
# The rates of the map and of the traces, in samples for each cycle of the highest frequency.
_MAP_SAMPLES_PER_CYCLE = 1.25
_TRACE_SAMPLES_PER_CYCLE = 8.0
_WIDEST_RHYTHM_ROWS = 11
_NEIGHBOURING_RHYTHMS = 2
_CLEAR_RHYTHM = np.log(5)


class BackgroundFit(NamedTuple):
    columns: int = 2000
    """About how many of a map's columns its medians are taken from."""
    knees: bool = True
    """Whether it rises above the 1/f line where the spectrum broadly does."""
    rhythms_apart: bool = True
    """Whether two lasting rhythms side by side are told from such a knee."""


@dataclass(frozen=True, eq=False)
class Spectrogram:
    power: Array
    """(signals, freqs, times), as the squared amplitude of a sinusoid."""
    freqs: Array
    rate: float
    traces: Array
    """(signals, samples): the signals themselves, less what is far too fast to matter."""
    trace_rate: float
    hum: Array
    """(signals, lines): the frequency of each mains line that was removed, or 0."""


def spectrogram(
    signals: Array,
    sfreq: float,
    low: float,
    high: float,
    valid: Array | None = None,
    remove_hum: bool = True,
) -> Spectrogram:
    """Return the Morlet power of (signals, samples), at a rate just high enough for the wavelets.

    The steps between samples are transformed, and then summed again in the spectrum. The signal
    is thereby held still beyond its ends and wherever it is not `valid`, so that neither an offset
    nor a drift makes an edge there.
    """
    with np.errstate(invalid="ignore"):
        steps = np.diff(signals.astype(float), axis=1, prepend=signals[:, :1]).astype(np.float32)
    if valid is not None:
        steps[~valid] = 0
        steps[:, 1:][~valid[:, :-1]] = 0
    length = fft.next_fast_len(
        signals.shape[1] + round(min(2 * sfreq / low, signals.shape[1])), real=True
    )
    freqs, bins, wavelets, summing = _filters(length, float(sfreq), low, high)
    spectrum = fft.rfft(steps, length)
    width = max(0.3, 2 * sfreq / signals.shape[1])
    limit = _TRACE_SAMPLES_PER_CYCLE * high / 2
    hum = _remove_line_noise(spectrum, sfreq / length, width, limit if remove_hum else 0)
    waves = spectrum.take(bins, axis=1)  # Plain indexing would interleave the signals in memory.
    waves *= wavelets
    waves = fft.ifft(waves, overwrite_x=True)
    share = signals.shape[1] / length
    waves = waves[..., : max(round(share * bins.shape[1]), 1)]
    size = fft.next_fast_len(int(_TRACE_SAMPLES_PER_CYCLE * high * length / sfreq), real=True)
    traces = fft.irfft(spectrum[:, : len(summing)] * summing, size)[:, : round(share * size)]
    rate = sfreq / length
    return Spectrogram(
        waves.real**2 + waves.imag**2,
        freqs,
        rate * bins.shape[1],
        traces * (size / length),
        rate * size,
        hum,
    )


def _remove_line_noise(spectrum: Array, step: float, width: float, limit: float) -> Array:
    """Remove each mains harmonic that stands out, as it would dominate every autocorrelation."""
    top = min(limit, step * spectrum.shape[1] - 6 * width)
    lines = sorted({hz for mains in MAINS_HZ for hz in np.arange(mains, top, mains)})
    removed = np.zeros((len(spectrum), len(lines)))
    for index, line in enumerate(lines):
        first, stop = (max(round((line + widths * width) / step), 0) for widths in (-6, 6))
        away = np.abs(step * np.arange(first, stop) - line) / width
        near = spectrum[:, first:stop]
        sizes = np.abs(near)
        middle = np.sort(sizes)[:, sizes.shape[1] // 2]
        hums = sizes[:, away <= 1].max(axis=1) > 6 * middle
        near[hums] *= np.clip(away - 1, 0, 1)
        removed[hums, index] = line
    return removed


@lru_cache(4)
def _filters(length: int, sfreq: float, low: float, high: float) -> tuple[Array, ...]:
    """Return the rows' frequencies, each one's bins and gains, and the gains for the traces."""
    count = int(np.ceil(ROWS_PER_OCTAVE * np.log2(high / low)))
    freqs = high * 2 ** (np.arange(-count, 1) / ROWS_PER_OCTAVE)
    hz = fft.rfftfreq(length, 1 / sfreq)
    size = fft.next_fast_len(max(int(_MAP_SAMPLES_PER_CYCLE * high * length / sfreq), 2))
    # A wavelet's bins are moved down to 0 Hz, which leaves its power as it is.
    bins = np.maximum(np.searchsorted(hz, freqs) - size // 2, 0)[:, np.newaxis] + np.arange(size)
    inside = bins < len(hz)
    bins = np.minimum(bins, len(hz) - 1)
    summing = np.r_[0, 1 / (1 - np.exp(-2j * np.pi * hz[1:] / sfreq))]
    away = np.minimum(np.abs(WAVELET_CYCLES * (hz[bins] / freqs[:, np.newaxis] - 1)), 6)
    wavelets = np.exp(-0.5 * away**2) * (away < 6) * inside * summing[bins] * (2 * size / length)
    kept = summing[hz < 0.49 * _TRACE_SAMPLES_PER_CYCLE * high]
    return freqs, bins, wavelets.astype(np.complex64), kept.astype(np.complex64)


def background(power: Array, valid: Array, fit: BackgroundFit) -> Array:
    """Return (signals, freqs): the mean power of the 1/f noise, from the `valid` times.

    Each row's median passes over bursts, and a robust line through them over lasting rhythms.
    """
    step = max(power.shape[2] // fit.columns, 1)
    sampled = valid[:, np.newaxis, ::step]
    ranked = np.sort(np.where(sampled, power[..., ::step], np.finfo(np.float32).max))
    medians = np.take_along_axis(ranked, sampled.sum(axis=2, keepdims=True) // 2, axis=2)[..., 0]
    # The power of noise is exponential, so its median is ln 2 of its mean.
    levels = np.log(medians.astype(float) / np.log(2) + 1e-300)
    lines = _robust_lines(levels)
    if not fit.knees:
        return np.asarray(np.exp(lines))
    # A knee or a filter's pass band stands above any line, but is broader than a rhythm.
    broad = _broad_part(levels - lines)
    for _ in range(_NEIGHBOURING_RHYTHMS if fit.rhythms_apart else 0):
        levels = _without_tallest_rhythm(levels, lines, broad)
        broad = _broad_part(levels - lines)
    return np.exp(lines + broad)


def _broad_part(heights: Array) -> Array:
    return np.maximum(ndimage.grey_opening(heights, (1, _WIDEST_RHYTHM_ROWS), mode="nearest"), 0)


def _without_tallest_rhythm(levels: Array, lines: Array, broad: Array) -> Array:
    """Take the wavelets' response to a clear, lasting rhythm from the log `levels`.

    Two such rhythms under an octave apart would together be as broad as a knee.
    """
    heights = levels - lines - broad
    rows = heights[:, 1:-1].argmax(axis=1, keepdims=True) + 1
    under, on, over = np.take_along_axis(levels, rows + np.arange(-1, 2), axis=1).T[..., np.newaxis]
    shift = np.clip((under - over) / (2 * np.minimum(under - 2 * on + over, -1e-3)), -1, 1)
    ratios = 2 ** ((rows + shift - np.arange(levels.shape[1])) / ROWS_PER_OCTAVE)
    height = np.take_along_axis(heights, rows, axis=1)
    shares = np.exp(np.minimum(on - levels - (WAVELET_CYCLES * (ratios - 1)) ** 2, 0))
    shares *= (1 - np.exp(-np.maximum(height, 0))) * (height > _CLEAR_RHYTHM)
    return np.asarray(levels + np.log1p(-np.minimum(shares, 0.999)))


def _robust_lines(y: Array) -> Array:
    """Fit a line to each row by reweighted least squares, in which peaks count least."""
    size = y.shape[1]
    half = y.shape[1] // 2
    x = np.arange(size)
    lines = x * np.median(y[:, -half:] - y[:, :half], axis=1, keepdims=True) / (size - half)
    lines += np.median(y - lines, axis=1, keepdims=True)
    for _ in range(6):
        above = y - lines
        weights = 1 / (1 + (above / np.where(above > 0, 0.5, 1.0)) ** 2) ** 2
        weights /= weights.sum(axis=1, keepdims=True)
        centred = x - (weights @ x)[:, np.newaxis]
        slopes = np.vecdot(weights * centred, y) / np.vecdot(weights, centred**2)
        lines = np.vecdot(weights, y)[:, np.newaxis] + centred * slopes[:, np.newaxis]
    return lines
