"""Spatial filters for a rhythm (SSD and CSP), and the regression of eye artefacts (EOG)."""

import numpy as np
from scipy import linalg, signal

from features.arrays import Array
from features.errors import InputError
from features.inputs import Band
from features.matrices import diagonally_loaded

_EYE_BAND_HZ = (0.0, 5.0)
_LOADING = 0.005


def band_covariance(signals: Array, valid: Array, sfreq: float, *bands: Band) -> Array:
    """Return the covariance of (channels, samples) within these bands, from `valid` stretches."""
    length = round(max(1.0, 2 / (bands[0][1] - bands[0][0])) * sfreq)
    firsts = range(0, len(valid) - length + 1, length // 2)
    usable = [first for first in firsts if valid[first : first + length].all()]
    if len(usable) < 3:
        raise InputError(f"It has too few valid stretches of {length / sfreq:.2g} s.")
    freqs = np.fft.rfftfreq(length, 1 / sfreq)
    taper = signal.get_window("hann", length)
    inside = np.any([(low <= freqs) & (freqs <= high) for low, high in bands], axis=0)
    total = np.zeros((len(signals), len(signals)))
    for first in usable:
        spectra = np.fft.rfft(signals[:, first : first + length] * taper)[:, inside]
        total += (spectra @ spectra.conj().T).real
    return np.asarray(2 * total / (len(usable) * length * (taper @ taper)))


def eye_leakage(signals: Array, eyes: Array, valid: Array, sfreq: float) -> Array:
    """Return (channels, eyes): how much of each eye signal is in each channel.

    The regression is below 5 Hz, where blinks outweigh the brain activity that both share.
    """
    covariance = band_covariance(np.vstack([eyes, signals]), valid, sfreq, _EYE_BAND_HZ)
    among_eyes, shared = covariance[: len(eyes), : len(eyes)], covariance[: len(eyes), len(eyes) :]
    return np.asarray(linalg.solve(_regularised(among_eyes), shared, assume_a="pos").T)


def ssd_weights(signals: Array, valid: Array, sfreq: float, band: Band) -> Array:
    """Spatio-spectral decomposition (Nikulin et al. 2011): maximise band over flank power."""
    low, high = band
    width = high - low
    flanks = (max(low - 0.75 * width, 0), low - width / 4), (high + width / 4, high + 0.75 * width)
    return _best_ratio(
        *(band_covariance(signals, valid, sfreq, *bands) for bands in ([band], flanks))
    )


def csp_weights(signals: Array, more: Array, less: Array, sfreq: float, band: Band) -> Array:
    """Common spatial patterns: maximise band power in the samples `more` over that in `less`."""
    return _best_ratio(
        *(band_covariance(signals, samples, sfreq, band) for samples in (more, less))
    )


def _best_ratio(wanted: Array, unwanted: Array) -> Array:
    """Return the top generalised eigenvector, scaled as the source is on its strongest channel."""
    weights = linalg.eigh(wanted, _regularised(unwanted))[1][:, -1]
    pattern = wanted @ weights / (weights @ wanted @ weights)
    return np.asarray(weights * pattern[np.abs(pattern).argmax()])


def _regularised(covariance: Array) -> Array:
    """Regularise a covariance, which an average reference or two equal channels make singular."""
    if not np.trace(covariance) > 0:
        raise InputError("Its channels cancel one another.")
    return diagonally_loaded(covariance, _LOADING)
