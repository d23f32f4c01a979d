"""Each branch's two filters in closed form, and the directions in which training may move them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, signal

from decoders.examples import Examples
from decoders.networks.envelope import bank, pursuit
from features.arrays import Array, evenly
from features.errors import InputError

_TEMPORAL_DIRECTIONS = 48


class Filters(NamedTuple):
    """Rows are branches, whose outputs have a variance of about 1."""

    spatial: Array
    temporal: Array
    strengths: Array
    directions: dict[str, Array]
    """For `spatial` and `temporal`, (branches, values, directions)."""


def filters_for(
    examples: Examples,
    bands: Sequence[bank.Band],
    count: int,
    taps: int,
    span: int,
    causal: bool,
    search: Callable[[Examples, list[Array], int], list[pursuit.Branch]] = pursuit.pursue,
) -> Filters:
    """Find up to `count` sources whose power in the last `span` samples follows the labels."""
    if not bands:
        raise InputError("data.bandstop leaves the network no band to listen to. Narrow it.")
    freqs = bank.frequencies(taps, examples.sampling.sfreq)
    probes = [bank.impulse_response(bank.gain(band, freqs, 4), taps, True) for band in bands]
    signals = pursuit.band_signals(examples, np.array(probes), span)
    branches = search(examples, signals, count)

    spatial = np.array([branch.spatial for branch in branches])
    temporal = [
        _temporal(bands[branch.band], freqs, spectrum, taps, causal)
        for branch, spectrum in zip(branches, _spectra(examples, spatial, freqs), strict=True)
    ]
    few = evenly(len(examples.labels), 300)
    whiteners = [pursuit.whitening(pursuit.mean_covariance(own[few]), 1e-3)[0] for own in signals]
    width = max(map(len, whiteners))
    padded = [np.pad(own, ((0, width - len(own)), (0, 0))).T for own in whiteners]
    directions = {
        "spatial": np.array([padded[branch.band] for branch in branches]),
        "temporal": np.array([own for _, own in temporal]),
    }
    responses = np.array([response for response, _ in temporal])
    return Filters(spatial, responses, np.array([own.strength for own in branches]), directions)


def _spectra(examples: Examples, spatial: Array, freqs: Array) -> Array:
    """Return the power of each spatially filtered signal, with its variance as the mean."""
    some = examples.windows.subset(evenly(len(examples.labels), 200))
    unmixed = np.concatenate([spatial.astype(np.float32) @ some[[i]] for i in range(some.shape[0])])
    sfreq = examples.sampling.sfreq
    own, power = signal.welch(unmixed, sfreq, nperseg=min(some.samples, round(sfreq)))
    total = power.sum(axis=2, keepdims=True, dtype=float)
    level = (power * np.median(total, axis=0) / np.maximum(total, 1e-30)).mean(axis=0)
    return np.array([np.interp(freqs, own, row * sfreq / 2) for row in level]) + 1e-20


def _temporal(
    band: bank.Band, freqs: Array, spectrum: Array, taps: int, causal: bool
) -> tuple[Array, Array]:
    """Return a branch's impulse response, and its directions."""
    peak = np.interp(np.linspace(*band, 200), freqs, spectrum).max()
    # As in a Wiener filter, the gain falls further where other activity is stronger.
    gains = bank.gain(band, freqs) * np.minimum(1, peak / spectrum)
    covariance = linalg.toeplitz(fft.irfft(spectrum)[:taps])
    response = bank.impulse_response(gains, taps, causal)
    response /= np.sqrt(max(response @ covariance @ response, 1e-12))
    # Shifted copies can reshape the filter near its band, but hardly reach another source's.
    shifts = np.arange(taps // 2) - (0 if causal else taps // 4)
    padded = np.pad(response, taps)
    copies = np.array([padded[taps - shift : 2 * taps - shift] for shift in shifts])
    copies *= np.exp(-4 * np.abs(shifts) / taps)[:, np.newaxis] * bank.taper(taps, causal)
    copies -= copies.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(copies @ covariance @ copies.T)
    steps = axes / np.sqrt(np.abs(variances) + max(0.1 * variances[-1], 1e-12))
    return response, copies.T @ steps[:, -_TEMPORAL_DIRECTIONS:]
