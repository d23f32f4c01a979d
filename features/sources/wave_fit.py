"""The sparse, non-negative mixture of basis waves that best explains one spike."""

from typing import NamedTuple

import numpy as np

from features.arrays import Array

_WIDTHS = (0.03, 0.06)
_SHIFTS = np.linspace(-0.03, 0.03, 31)
_SHORTLIST = 100
# The LASSO's penalty: this share of the best match, but at least so many SDs of the noise.
_PENALTY, _LEAST_PENALTY = 0.1, 4.0


class Fits(NamedTuple):
    """The best candidates, from the best."""

    candidates: Array
    weights: Array
    """(candidates, waves), none negative."""
    waveforms: Array
    """(candidates, freqs), in whitened units."""
    explained: Array
    """The fall in the sum of squares."""


def non_negative_lasso(grams: Array, matches: Array, penalty: Array, sweeps: int) -> Array:
    """Minimise |x - W a|² / 2 + penalty * sum(a) over a >= 0, for many small problems at once.

    `grams` is W'W, (problems, waves, waves), with ones on its diagonal. `matches` is W'x.
    """
    rows, best = np.arange(len(matches)), matches.argmax(axis=1)
    slopes = matches - penalty
    weights = np.zeros_like(slopes)
    weights[rows, best] = np.maximum(slopes[rows, best], 0)
    slopes = slopes - grams[rows, best] * weights[rows, best, np.newaxis]
    weights, slopes, grams = (np.moveaxis(own, 0, -1).copy() for own in (weights, slopes, grams))
    for _ in range(sweeps):
        for weight, slope, gram in zip(weights, slopes, grams, strict=True):
            step = np.maximum(slope, -weight)
            weight += step
            slopes -= gram * step
    return weights.T


def fit_waves(matches: Array, grams: Array, freqs: Array, colour: Array) -> Fits:
    """Scan all candidates and start times, then let the best learn the spike's own waveform.

    `matches` and `grams` come from `Basis.products`, and `colour` is the noise's amplitude at
    each frequency, by which the data were divided.
    """
    waveforms = _raised_cosines(matches, grams, freqs, colour)
    candidates = np.arange(len(matches))
    for sweeps in (4, 6, 20, 40):
        weights = _mixtures(matches, grams, waveforms, sweeps)
        waveforms, explained = _waveforms(matches, grams, weights)
        order = np.argsort(-explained, kind="stable")[: max(len(matches) // 3, _SHORTLIST)]
        candidates, matches, grams, weights, waveforms, explained = (
            own[order] for own in (candidates, matches, grams, weights, waveforms, explained)
        )
    return Fits(candidates, weights, waveforms, explained)


def _raised_cosines(matches: Array, grams: Array, freqs: Array, colour: Array) -> Array:
    """Return the paper's 1 + cos at the width, start time and sign that suit each candidate."""
    candidates, waves, _ = matches.shape
    cycles = np.outer(_WIDTHS, freqs)
    shapes = (np.sinc(cycles) + (np.sinc(cycles - 1) + np.sinc(cycles + 1)) / 2) / colour
    delayed = shapes[:, np.newaxis] * np.exp(-2j * np.pi * np.outer(_SHIFTS, freqs))
    delayed = delayed.astype(np.complex64).reshape(-1, len(freqs))
    norms = _root((shapes**2).astype(np.float32) @ grams[..., :: waves + 1]).swapaxes(1, 2)
    fits = matches.view(np.float32).reshape(candidates * waves, -1) @ delayed.view(np.float32).T
    fits = fits.reshape(candidates, waves, len(_WIDTHS), -1) / norms[..., np.newaxis]
    fits = fits.reshape(candidates, -1)
    best = abs(fits).argmax(axis=1)
    return delayed[best % len(delayed)] * np.sign(fits[np.arange(candidates), best, np.newaxis])


def _mixtures(matches: Array, grams: Array, waveforms: Array, sweeps: int) -> Array:
    waves = matches.shape[1]
    gram = (abs(waveforms[:, np.newaxis]) ** 2 @ grams).reshape(-1, waves, waves)
    norms = _root(gram.diagonal(axis1=1, axis2=2))
    match = (matches @ waveforms.conj()[..., np.newaxis])[..., 0].real / norms
    best = abs(match.max(axis=1, keepdims=True))
    penalty = np.clip(_LEAST_PENALTY, _PENALTY * best, best / 2).astype(np.float32)
    gram = gram / (norms[:, np.newaxis] * norms[..., np.newaxis])
    weights = non_negative_lasso(gram, match, penalty, sweeps) / norms
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), np.float32(1e-30))


def _waveforms(matches: Array, grams: Array, weights: Array) -> tuple[Array, Array]:
    """Return the least-squares waveform of each mixture, and what it explains."""
    match = (weights[:, np.newaxis] @ matches)[:, 0]
    pairs = (weights[:, np.newaxis] * weights[..., np.newaxis]).reshape(len(weights), -1, 1)
    power = np.maximum((grams @ pairs)[..., 0], 0)
    # The ridge keeps the waveform finite at a frequency at which a wave cancels itself.
    waveforms = match / (power + 0.01 * power.max(axis=1, keepdims=True) + np.float32(1e-12))
    explained = 2 * (waveforms.conj() * match).real - power * abs(waveforms) ** 2
    return waveforms, explained.sum(axis=1)


def _root(squares: Array) -> Array:
    return np.sqrt(np.maximum(squares, np.float32(1e-12)))
