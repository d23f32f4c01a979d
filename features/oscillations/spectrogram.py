"""The cyclic method's time-frequency map, and the 1/f background that is divided out of it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from features.arrays import Array

ROWS_PER_OCTAVE, WAVELET_CYCLES = 8, 7.0
_MAP_RATE, _TRACE_RATE = 1.25, 8.0  # as multiples of the highest frequency
_MEDIAN_COLUMNS, _BROAD_ROWS = 400, 11
_MAINS = (50.0, 60.0)


@dataclass(frozen=True, eq=False)
class Spectrogram:
    power: Array
    """(signals, freqs, times), as the squared amplitude of a sinusoid."""
    freqs: Array
    rate: float
    traces: Array
    """(signals, samples): the signals themselves, less what is far too fast to matter."""
    trace_rate: float


def frequencies(low: float, high: float) -> Array:
    count = int(np.ceil(ROWS_PER_OCTAVE * np.log2(high / low)))
    return high * 2 ** (np.arange(-count, 1) / ROWS_PER_OCTAVE)


def spectrogram(
    x: Array,
    sfreq: float,
    low: float,
    high: float,
    valid: Array | None = None,
) -> Spectrogram:
    """Return the Morlet power of (signals, samples), at a rate just high enough for the wavelets.

    The steps between samples are transformed, and then summed again in the spectrum. The signal
    is thereby held still beyond its ends and wherever it is not `valid`, so that neither an offset
    nor a drift makes an edge there.
    """
    with np.errstate(invalid="ignore"):
        steps = np.diff(x.astype(float), axis=1, prepend=x[:, :1]).astype(np.float32)
    if valid is not None:
        steps[~valid] = 0
        steps[:, 1:][~valid[:, :-1]] = 0
    length = fft.next_fast_len(x.shape[1] + round(min(2 * sfreq / low, x.shape[1])), real=True)
    freqs, bins, wavelets, summing = _filters(length, float(sfreq), low, high)
    spectrum = fft.rfft(steps, length)
    _remove_hum(spectrum, sfreq / length, max(0.3, 2 * sfreq / x.shape[1]), _TRACE_RATE * high / 2)
    waves = spectrum.take(bins, axis=1)  # Plain indexing would interleave the signals in memory.
    waves *= wavelets
    waves = fft.ifft(waves, overwrite_x=True)
    share = x.shape[1] / length
    waves = waves[..., : max(round(share * bins.shape[1]), 1)]
    size = fft.next_fast_len(int(_TRACE_RATE * high * length / sfreq), real=True)
    traces = fft.irfft(spectrum[:, : len(summing)] * summing, size)[:, : round(share * size)]
    rate = sfreq / length
    return Spectrogram(
        waves.real**2 + waves.imag**2,
        freqs,
        rate * bins.shape[1],
        traces * (size / length),
        rate * size,
    )


def _remove_hum(spectrum: Array, step: float, width: float, limit: float) -> None:
    """Take out each line of the mains that stands out, as it would rule every autocorrelation."""
    top = min(limit, step * spectrum.shape[1] - 6 * width)
    for line in sorted({own for mains in _MAINS for own in np.arange(mains, top, mains)}):
        first, stop = (max(round((line + own * width) / step), 0) for own in (-6, 6))
        away, near = np.abs(step * np.arange(first, stop) - line) / width, spectrum[:, first:stop]
        sizes = np.abs(near)
        middle = np.sort(sizes)[:, sizes.shape[1] // 2]
        near[sizes[:, away <= 1].max(axis=1) > 6 * middle] *= np.clip(away - 1, 0, 1)


@lru_cache(4)
def _filters(length: int, sfreq: float, low: float, high: float) -> tuple[Array, ...]:
    """Return the rows' frequencies, each one's bins and gains, and the gains for the traces."""
    freqs, hz = frequencies(low, high), fft.rfftfreq(length, 1 / sfreq)
    size = fft.next_fast_len(max(int(_MAP_RATE * high * length / sfreq), 2))
    # A wavelet's bins are moved down to 0 Hz, which leaves its power as it is.
    bins = np.maximum(np.searchsorted(hz, freqs) - size // 2, 0)[:, np.newaxis] + np.arange(size)
    inside, bins = bins < len(hz), np.minimum(bins, len(hz) - 1)
    summing = np.r_[0, 1 / (1 - np.exp(-2j * np.pi * hz[1:] / sfreq))]
    away = np.minimum(np.abs(WAVELET_CYCLES * (hz[bins] / freqs[:, np.newaxis] - 1)), 6)
    wavelets = np.exp(-0.5 * away**2) * (away < 6) * inside * summing[bins] * (2 * size / length)
    kept = summing[hz < 0.49 * _TRACE_RATE * high]
    return freqs, bins, wavelets.astype(np.complex64), kept.astype(np.complex64)


def background(power: Array, valid: Array) -> Array:
    """Return (signals, freqs): the mean power of the 1/f noise, from the `valid` times.

    Each row's median passes over bursts, and a robust line through them over lasting rhythms.
    """
    step = max(power.shape[2] // _MEDIAN_COLUMNS, 1)
    some = valid[:, np.newaxis, ::step]
    ranked = np.sort(np.where(some, power[..., ::step], np.finfo(np.float32).max))
    medians = np.take_along_axis(ranked, some.sum(axis=2, keepdims=True) // 2, axis=2)[..., 0]
    # The power of noise is exponential, so its median is ln 2 of its mean.
    levels = np.log(medians.astype(float) / np.log(2) + 1e-300)
    lines = _robust_lines(levels)
    # A knee or a filter's pass band stands above any line, but is broader than a rhythm.
    broad = ndimage.grey_opening(levels - lines, (1, _BROAD_ROWS), mode="nearest")
    return np.exp(lines + np.maximum(broad, 0))


def _robust_lines(y: Array) -> Array:
    """Start from the median slope, and let points count less as they stand out, above all up."""
    size, half = y.shape[1], y.shape[1] // 2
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
