"""Each branch's two filters in closed form, and the directions in which training may move them."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, signal

from decoders.examples import Examples
from decoders.networks.spatial import (
    Branch,
    band_signals,
    mean_covariance,
    pursue,
    rows_of,
    whitening,
)
from features.arrays import Array, evenly
from features.errors import InputError
from features.filters import minimum_phase
from features.inputs import Band

# The classical rhythms, and octaves above them.
_EDGES_HZ = (1.0, 4.0, 8.0, 14.0, *(30.0 * 2**octave for octave in range(8)))
_MIN_EDGE_RATIO = 1.3
_HZ_FOR_AN_ORDER = 7.0
_TEMPORAL_DIRECTIONS = 48


class Filters(NamedTuple):
    """Rows are branches, whose outputs have a variance of about 1."""

    spatial: Array
    temporal: Array
    strengths: Array
    directions: dict[str, Array]
    """For `spatial` and `temporal`, (branches, values, directions)."""


def filter_bank(
    highest: float, without: Sequence[Band] = (), edges: Sequence[float] = _EDGES_HZ
) -> list[Band]:
    """Divide the range, less the bands `without`, at these edges. No part is a sliver."""
    ranges = [(edges[0], highest)]
    for low, high in without:
        parts = [part for a, b in ranges for part in ((a, min(b, low)), (max(a, high), b))]
        ranges = [(a, b) for a, b in parts if b > 1.1 * a]
    bands: list[Band] = []
    for low, high in ranges:
        inner = [edge for edge in edges if low * _MIN_EDGE_RATIO <= edge <= high / _MIN_EDGE_RATIO]
        bands += pairwise([low, *inner, high])
    return bands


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


def _taper(taps: int, causal: bool) -> Array:
    return signal.windows.tukey(2 * taps, 0.5)[taps:] if causal else signal.windows.tukey(taps, 0.5)


def impulse_response(gains: Array, taps: int, causal: bool) -> Array:
    """A causal response has minimum phase, so it lags as little as it can; others are symmetric."""
    whole = minimum_phase(gains) if causal else np.roll(fft.irfft(gains), taps // 2)
    response = whole[:taps] * _taper(taps, causal)
    return response - response.mean()


def filters_for(
    examples: Examples,
    bands: Sequence[Band],
    count: int,
    taps: int,
    span: int,
    causal: bool,
    search: Callable[[Examples, list[Array], int], list[Branch]] = pursue,
) -> Filters:
    """Find up to `count` sources whose power in the last `span` samples follows the labels."""
    if not bands:
        raise InputError("data.bandstop removes every frequency that the network reads. Narrow it.")
    freqs = frequencies(taps, examples.sampling.sfreq)
    probes = [impulse_response(gain(band, freqs, 4), taps, True) for band in bands]
    signals = band_signals(examples, np.array(probes), span)
    branches = search(examples, signals, count)

    spatial = np.array([branch.spatial for branch in branches])
    temporal = [
        _temporal(bands[branch.band], freqs, spectrum, taps, causal)
        for branch, spectrum in zip(branches, _spectra(examples, spatial, freqs), strict=True)
    ]
    sample = evenly(len(examples.labels), 300)
    inputs = [(branch.band, branch.channel_type) for branch in branches]
    distinct = list(dict.fromkeys(inputs))
    padded = _spatial_directions(
        signals[band][sample] * rows_of(examples, kind)[:, np.newaxis] for band, kind in distinct
    )
    directions = {
        "spatial": np.array([padded[distinct.index(read)] for read in inputs]),
        "temporal": np.array([steps for _, steps in temporal]),
    }
    responses = np.array([response for response, _ in temporal])
    return Filters(
        spatial, responses, np.array([branch.strength for branch in branches]), directions
    )


def directions_for(
    examples: Examples, spatial: Array, temporal: Array, span: int, causal: bool
) -> dict[str, Array]:
    """Return the directions in which training may move filters that come from another network."""
    sample = examples.subset(evenly(len(examples.labels), 300))
    signals = (band_signals(sample, response[np.newaxis], span)[0] for response in temporal)
    taps = temporal.shape[1]
    spectra = _spectra(examples, spatial, frequencies(taps, examples.sampling.sfreq))
    in_time = [
        _temporal_directions(response, linalg.toeplitz(fft.irfft(spectrum)[:taps]), causal)
        for response, spectrum in zip(temporal, spectra, strict=True)
    ]
    return {"spatial": np.array(_spatial_directions(signals)), "temporal": np.array(in_time)}


def _spatial_directions(signals: Iterable[Array]) -> list[Array]:
    whiteners = [whitening(mean_covariance(band), 1e-3)[0] for band in signals]
    width = max(map(len, whiteners))
    return [np.pad(rows, ((0, width - len(rows)), (0, 0))).T for rows in whiteners]


def _spectra(examples: Examples, spatial: Array, freqs: Array) -> Array:
    """Return the power of each spatially filtered signal, with its variance as the mean."""
    sample = examples.windows.subset(evenly(len(examples.labels), 200))
    unmixed = np.concatenate(
        [spatial.astype(np.float32) @ sample[[i]] for i in range(sample.shape[0])]
    )
    sfreq = examples.sampling.sfreq
    resolved, power = signal.welch(unmixed, sfreq, nperseg=min(sample.samples, round(sfreq)))
    total = power.sum(axis=2, keepdims=True, dtype=float)
    level = (power * np.median(total, axis=0) / np.maximum(total, 1e-30)).mean(axis=0)
    return np.array([np.interp(freqs, resolved, row * sfreq / 2) for row in level]) + 1e-20


def _temporal(
    band: Band, freqs: Array, spectrum: Array, taps: int, causal: bool
) -> tuple[Array, Array]:
    """Return a branch's impulse response, and its directions."""
    peak = np.interp(np.linspace(*band, 200), freqs, spectrum).max()
    # As in a Wiener filter, the gain falls further where other activity is stronger.
    gains = gain(band, freqs) * np.minimum(1, peak / spectrum)
    covariance = linalg.toeplitz(fft.irfft(spectrum)[:taps])
    response = impulse_response(gains, taps, causal)
    response /= np.sqrt(max(response @ covariance @ response, 1e-12))
    return response, _temporal_directions(response, covariance, causal)


def _temporal_directions(response: Array, covariance: Array, causal: bool) -> Array:
    """Shifted copies can reshape a filter near its band, but hardly reach another source's."""
    taps = len(response)
    shifts = np.arange(taps // 2) - (0 if causal else taps // 4)
    padded = np.pad(response, taps)
    copies = np.array([padded[taps - shift : 2 * taps - shift] for shift in shifts])
    copies *= np.exp(-4 * np.abs(shifts) / taps)[:, np.newaxis] * _taper(taps, causal)
    copies -= copies.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(copies @ covariance @ copies.T)
    steps = axes / np.sqrt(np.abs(variances) + max(0.1 * variances[-1], 1e-12))
    return copies.T @ steps[:, -_TEMPORAL_DIRECTIONS:]
