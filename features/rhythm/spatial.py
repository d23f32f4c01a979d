"""Spatial filters that bring out a rhythm, and weights that take out the eyes."""

import numpy as np
from scipy import linalg, signal

from features.arrays import Array
from features.errors import InputError

Band = tuple[float, float]

_EYE_BAND, _SHRINKAGE = (0.0, 5.0), 0.005


def band_covariance(x: Array, valid: Array, sfreq: float, *bands: Band) -> Array:
    """Return the covariance of (channels, samples) within these bands, from `valid` stretches."""
    length = round(max(1.0, 2 / (bands[0][1] - bands[0][0])) * sfreq)
    firsts = range(0, len(valid) - length + 1, length // 2)
    usable = [first for first in firsts if valid[first : first + length].all()]
    if len(usable) < 3:
        raise InputError(f"It has too few valid stretches of {length / sfreq:.2g} s.")
    freqs, taper = np.fft.rfftfreq(length, 1 / sfreq), signal.get_window("hann", length)
    inside = np.any([(low <= freqs) & (freqs <= high) for low, high in bands], axis=0)
    total = np.zeros((len(x), len(x)))
    for first in usable:
        spectra = np.fft.rfft(x[:, first : first + length] * taper)[:, inside]
        total += (spectra @ spectra.conj().T).real
    return np.asarray(2 * total / (len(usable) * length * (taper @ taper)))


def eye_leakage(x: Array, eyes: Array, valid: Array, sfreq: float) -> Array:
    """Return (channels, eyes): how much of each eye signal is in each channel.

    The regression is below 5 Hz, where blinks outweigh the brain activity that both share.
    """
    both = band_covariance(np.vstack([eyes, x]), valid, sfreq, _EYE_BAND)
    own, shared = both[: len(eyes), : len(eyes)], both[: len(eyes), len(eyes) :]
    return np.asarray(linalg.solve(_shrunk(own), shared, assume_a="pos").T)


def ssd_weights(x: Array, valid: Array, sfreq: float, band: Band) -> Array:
    """Spatio-spectral decomposition: the most power in the band for that on either side of it."""
    low, high = band
    width = high - low
    flanks = (max(low - 0.75 * width, 0), low - width / 4), (high + width / 4, high + 0.75 * width)
    return _best_ratio(*(band_covariance(x, valid, sfreq, *own) for own in ([band], flanks)))


def csp_weights(x: Array, more: Array, less: Array, sfreq: float, band: Band) -> Array:
    """Common spatial patterns: the most power in the band in some samples for that in others."""
    return _best_ratio(*(band_covariance(x, own, sfreq, band) for own in (more, less)))


def _best_ratio(wanted: Array, unwanted: Array) -> Array:
    """The source comes out with the size and the sign that it has on its strongest channel."""
    weights = linalg.eigh(wanted, _shrunk(unwanted))[1][:, -1]
    pattern = wanted @ weights / (weights @ wanted @ weights)
    return np.asarray(weights * pattern[np.abs(pattern).argmax()])


def _shrunk(covariance: Array) -> Array:
    """An average reference, or two like eye channels, would leave it singular."""
    if not (variance := np.trace(covariance) / len(covariance)) > 0:
        raise InputError("Its channels cancel one another.")
    return np.asarray(covariance + _SHRINKAGE * variance * np.eye(len(covariance)))
