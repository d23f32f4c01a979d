"""The band-pass filters that the branches start from."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import fft, signal

from features.arrays import Array
from features.filters import minimum_phase

Band = tuple[float, float]

# The classical rhythms, and octaves above them.
_EDGES = (1.0, 4.0, 8.0, 14.0, *(30.0 * 2**octave for octave in range(8)))
_NARROWEST = 1.3
_HZ_FOR_AN_ORDER = 7.0


def bands(
    highest: float, without: Sequence[Band] = (), edges: Sequence[float] = _EDGES
) -> list[Band]:
    """Divide the range, less the bands `without`, at these edges. No part is a sliver."""
    ranges = [(edges[0], highest)]
    for low, high in without:
        parts = [part for a, b in ranges for part in ((a, min(b, low)), (max(a, high), b))]
        ranges = [(a, b) for a, b in parts if b > 1.1 * a]
    found: list[Band] = []
    for low, high in ranges:
        inner = [edge for edge in edges if low * _NARROWEST <= edge <= high / _NARROWEST]
        found += pairwise([low, *inner, high])
    return found


def gain(band: Band, freqs: Array, order: float | None = None) -> Array:
    """Return a Butterworth band-pass's magnitude.

    A filter's delay grows with its order over its width, so by default narrow bands get gentle
    slopes, and wide ones steep slopes that keep the strong slow rhythms out.
    """
    low, high = band
    order = order or float(np.clip((high - low) / _HZ_FOR_AN_ORDER, 2, 6))
    freqs = np.maximum(freqs, 1e-3)
    return (1 + np.abs((freqs**2 - low * high) / (freqs * (high - low))) ** (2 * order)) ** -0.5


def taps_of(seconds: float, sfreq: float) -> int:
    """An odd number, so that a symmetric filter has a middle."""
    return round(seconds * sfreq) // 2 * 2 + 1


def frequencies(taps: int, sfreq: float) -> Array:
    """Return the grid on which `impulse_response` takes its gains."""
    return fft.rfftfreq(16 * fft.next_fast_len(taps), 1 / sfreq)


def taper(taps: int, causal: bool) -> Array:
    return signal.windows.tukey(2 * taps, 0.5)[taps:] if causal else signal.windows.tukey(taps, 0.5)


def impulse_response(gains: Array, taps: int, causal: bool) -> Array:
    """A causal response has minimum phase, so it lags as little as it can; others are symmetric."""
    whole = minimum_phase(gains) if causal else np.roll(fft.irfft(gains), taps // 2)
    response = whole[:taps] * taper(taps, causal)
    return response - response.mean()
