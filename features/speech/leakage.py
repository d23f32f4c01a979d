"""The microphone effect: sound that shakes a cable shows in the recording at its own frequencies.

As in Roussel et al. 2020, the neural and the audio spectrogram are correlated, each frequency with
each. Cortex that follows speech also raises a whole block of that matrix, diagonal included. So
only the spectra's fine structure is compared here: the harmonics of the voice, which a broad rise
of high gamma lacks.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft, ndimage, signal

from features.arrays import Array, evenly, standardised

LIMIT = 6.0
"""The score above which an electrode is flagged."""
REACH = 140.0
"""In Hz. A signal that ends below this holds too little of a voice to show a leak."""
_FRAME, _HOP = 0.2, 0.1
# In frames. Lags are tried, since two clocks never start quite together.
_RUN, _MOST_RUNS, _LAGS = 200, 30, range(-6, 7)
_LOWEST, _FINE = 70.0, 45.0
# In frequency bins of 5 Hz. Nearer diagonals share the taper's main lobe with the true one.
_NEAREST, _FARTHEST = 3, 20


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
    freqs = np.arange(_LOWEST, highest, 1 / _FRAME)
    starts = np.arange(0, min(neural.shape[1] / sfreq, len(audio) / audio_sfreq) - _FRAME, _HOP)
    runs = np.arange(len(starts)) // _RUN
    starts = starts[np.isin(runs, evenly(-(-len(starts) // _RUN), _MOST_RUNS))]
    if highest < REACH or not len(starts):
        return None
    sound = _magnitudes(audio, audio_sfreq, starts, freqs)
    heard = np.isfinite(sound).all(axis=1)
    if heard.sum() < 100:
        return None
    sound, correlations = _fine(sound[heard]), []
    for channel in neural:
        own = _magnitudes(channel, sfreq, starts[heard], freqs)
        own /= np.median(own, axis=0) + 1e-30
        # So that a few artefacts do not outweigh the rest.
        own = np.minimum(own, np.quantile(own, 0.999, axis=0))
        own = _fine(own)
        lag = max(_LAGS, key=lambda lag: np.vdot(own, np.roll(sound, lag, axis=0)))
        correlations.append(own.T @ np.roll(sound, lag, axis=0) / len(sound))
    found = np.array(correlations)

    def along(offset: int) -> Array:
        diagonal = found.diagonal(offset, 1, 2)
        return diagonal.sum(axis=1) / np.sqrt(diagonal.shape[1])

    offsets = range(_NEAREST, min(_FARTHEST, len(freqs) - 2))
    beside = np.array([along(sign * offset) for offset in offsets for sign in (1, -1)])
    # A leak's harmonics draw lines beside the diagonal too, so their spread counts only so far.
    noise = 1.5 / np.sqrt(len(sound))
    spread = np.clip(1.48 * np.median(np.abs(beside), axis=0), noise, 2 * noise)
    return Leakage(freqs, found, along(0) / spread)


def _magnitudes(x: Array, sfreq: float, starts: Array, freqs: Array) -> Array:
    size = round(_FRAME * sfreq)
    frames = x.take((starts * sfreq).astype(int)[:, np.newaxis] + np.arange(size), mode="clip")
    spectra = fft.rfft(frames * signal.get_window("hann", size).astype(np.float32))
    return np.abs(spectra[:, np.round(freqs * size / sfreq).astype(int)]).astype(float)


def _fine(magnitudes: Array) -> Array:
    """Take away from each frequency what its neighbours' mean explains of it over time."""
    own = standardised(magnitudes)
    broad = standardised(ndimage.uniform_filter1d(own, round(_FINE * _FRAME), axis=1))
    return standardised(own - broad * (own * broad).mean(axis=0))
