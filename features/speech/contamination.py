"""Acoustic contamination of a recording, and each electrode's mutual information with speech.

As in Roussel et al. 2020, the neural and the audio spectrogram are correlated, each frequency with
each. Cortex that follows speech also raises a whole block of that matrix, diagonal included. So
only the spectra's fine structure is compared here: the harmonics of the voice, which a broad rise
of high gamma lacks.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft, ndimage, signal
from scipy.special import xlogy

from features.arrays import Array, evenly, standardised

MAX_LEAK_SCORE = 6.0
"""The score above which an electrode is flagged."""
MIN_BANDWIDTH_HZ = 140.0
"""A signal that ends below this holds too little of a voice to show a leak."""
_FRAME_SECONDS = 0.2
_HOP_SECONDS = 0.1
_FRAMES_IN_A_RUN = 200
_MAX_RUNS = 30
# Lags are tried, since two clocks never start quite together.
_LAGS_IN_FRAMES = range(-6, 7)
_MIN_HZ = 70.0
_SMOOTHING_HZ = 45.0
# In frequency bins of 5 Hz. Nearer diagonals share the taper's main lobe with the true one.
_NEAREST_DIAGONAL = 3
_FARTHEST_DIAGONAL = 20

_QUANTILE_BINS = 8


class Channels(Protocol):
    """A (channels, samples) array, or anything that yields one channel after another."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __iter__(self) -> Iterator[Array]: ...


class Leakage(NamedTuple):
    freqs: Array
    correlations: Array
    """(electrodes, neural frequency, audio frequency), at each electrode's best lag."""
    scores: Array
    """For each electrode, the mean of the diagonal in SDs of those that run beside it."""


def leakage(
    neural: Channels, sfreq: float, audio: Array, audio_sfreq: float, highest: float
) -> Leakage | None:
    """Return None if the signals, which start about together, cannot show a voice."""
    freqs = np.arange(_MIN_HZ, highest, 1 / _FRAME_SECONDS)
    starts = np.arange(
        0, min(neural.shape[1] / sfreq, len(audio) / audio_sfreq) - _FRAME_SECONDS, _HOP_SECONDS
    )
    runs = np.arange(len(starts)) // _FRAMES_IN_A_RUN
    starts = starts[np.isin(runs, evenly(-(-len(starts) // _FRAMES_IN_A_RUN), _MAX_RUNS))]
    if highest < MIN_BANDWIDTH_HZ or not len(starts):
        return None
    audio_spectra = _magnitudes(audio, audio_sfreq, starts, freqs)
    has_audio = np.isfinite(audio_spectra).all(axis=1)
    if has_audio.sum() < 100:
        return None
    audio_spectra = _fine_structure(audio_spectra[has_audio])
    correlations = []
    for channel in neural:
        spectra = _magnitudes(channel, sfreq, starts[has_audio], freqs)
        spectra /= np.median(spectra, axis=0) + 1e-30
        # So that a few artefacts do not outweigh the rest.
        spectra = np.minimum(spectra, np.quantile(spectra, 0.999, axis=0))
        spectra = _fine_structure(spectra)
        lag = max(
            _LAGS_IN_FRAMES, key=lambda lag: np.vdot(spectra, np.roll(audio_spectra, lag, axis=0))
        )
        correlations.append(spectra.T @ np.roll(audio_spectra, lag, axis=0) / len(audio_spectra))
    matrices = np.array(correlations)

    def along(offset: int) -> Array:
        diagonal = matrices.diagonal(offset, 1, 2)
        return diagonal.sum(axis=1) / np.sqrt(diagonal.shape[1])

    offsets = range(_NEAREST_DIAGONAL, min(_FARTHEST_DIAGONAL, len(freqs) - 2))
    beside = np.array([along(sign * offset) for offset in offsets for sign in (1, -1)])
    # A leak's harmonics draw lines beside the diagonal too, so their spread counts only so far.
    noise = 1.5 / np.sqrt(len(audio_spectra))
    spread = np.clip(1.48 * np.median(np.abs(beside), axis=0), noise, 2 * noise)
    return Leakage(freqs, matrices, along(0) / spread)


def _magnitudes(samples: Array, sfreq: float, starts: Array, freqs: Array) -> Array:
    size = round(_FRAME_SECONDS * sfreq)
    frames = samples.take(
        (starts * sfreq).astype(int)[:, np.newaxis] + np.arange(size), mode="clip"
    )
    spectra = fft.rfft(frames * signal.get_window("hann", size).astype(np.float32))
    return np.abs(spectra[:, np.round(freqs * size / sfreq).astype(int)]).astype(float)


def _fine_structure(magnitudes: Array) -> Array:
    """Take away from each frequency what its neighbours' mean explains of it over time."""
    scaled = standardised(magnitudes)
    broad = standardised(
        ndimage.uniform_filter1d(scaled, round(_SMOOTHING_HZ * _FRAME_SECONDS), axis=1)
    )
    return standardised(scaled - broad * (scaled * broad).mean(axis=0))


class Information(NamedTuple):
    """Each electrode's mutual information with the speech envelope."""

    bits: Array
    control: Array
    """The same, with the speech reversed in time."""
    lead: Array
    """The steps by which the electrode is ahead of the speech, at the best lag."""


def information(envelopes: Array, speech: Array, reach: int) -> Information:
    """Compare (electrodes, steps) with (steps,), at each lag up to `reach` steps either way.

    The control gets the same choice of lags, and so the same bias.
    """
    leads = np.arange(-reach, reach + 1)
    speech_bins = _quantile_bins(speech)
    true, control = np.array(
        [
            [
                [_mutual_information(bins, np.roll(target, -lead)) for lead in leads]
                for target in (speech_bins, speech_bins[::-1])
            ]
            for bins in map(_quantile_bins, envelopes)
        ]
    ).swapaxes(0, 1)
    return Information(true.max(axis=1), control.max(axis=1), leads[true.argmax(axis=1)])


def _quantile_bins(values: Array) -> Array:
    """Number equally filled bins. Ties share a bin, so speech that is on or off gets two."""
    edges = np.quantile(values, np.arange(1, _QUANTILE_BINS) / _QUANTILE_BINS)
    below_top = np.searchsorted(edges, values, side="left")
    return np.where(values == values.max(), _QUANTILE_BINS - 1, below_top)


def _mutual_information(a: Array, b: Array) -> float:
    joint = np.bincount(a * _QUANTILE_BINS + b, minlength=_QUANTILE_BINS**2).reshape(
        _QUANTILE_BINS, -1
    ) / len(a)
    both, first, second = (-xlogy(p, p).sum() for p in (joint, joint.sum(1), joint.sum(0)))
    return float((first + second - both) / np.log(2))
