"""Whether a recording holds the sound itself, and how much each electrode says of its envelope.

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

LIMIT = 6.0
"""The score above which an electrode is flagged."""
REACH = 140.0
"""In Hz. A signal that ends below this holds too little of a voice to show a leak."""
_FRAME = 0.2
_HOP = 0.1
# In frames. Lags are tried, since two clocks never start quite together.
_RUN = 200
_MOST_RUNS = 30
_LAGS = range(-6, 7)
_LOWEST = 70.0
_FINE = 45.0
# In frequency bins of 5 Hz. Nearer diagonals share the taper's main lobe with the true one.
_NEAREST = 3
_FARTHEST = 20

_LEVELS = 8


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
        spectra = _magnitudes(channel, sfreq, starts[heard], freqs)
        spectra /= np.median(spectra, axis=0) + 1e-30
        # So that a few artefacts do not outweigh the rest.
        spectra = np.minimum(spectra, np.quantile(spectra, 0.999, axis=0))
        spectra = _fine(spectra)
        lag = max(_LAGS, key=lambda lag: np.vdot(spectra, np.roll(sound, lag, axis=0)))
        correlations.append(spectra.T @ np.roll(sound, lag, axis=0) / len(sound))
    matrices = np.array(correlations)

    def along(offset: int) -> Array:
        diagonal = matrices.diagonal(offset, 1, 2)
        return diagonal.sum(axis=1) / np.sqrt(diagonal.shape[1])

    offsets = range(_NEAREST, min(_FARTHEST, len(freqs) - 2))
    beside = np.array([along(sign * offset) for offset in offsets for sign in (1, -1)])
    # A leak's harmonics draw lines beside the diagonal too, so their spread counts only so far.
    noise = 1.5 / np.sqrt(len(sound))
    spread = np.clip(1.48 * np.median(np.abs(beside), axis=0), noise, 2 * noise)
    return Leakage(freqs, matrices, along(0) / spread)


def _magnitudes(x: Array, sfreq: float, starts: Array, freqs: Array) -> Array:
    size = round(_FRAME * sfreq)
    frames = x.take((starts * sfreq).astype(int)[:, np.newaxis] + np.arange(size), mode="clip")
    spectra = fft.rfft(frames * signal.get_window("hann", size).astype(np.float32))
    return np.abs(spectra[:, np.round(freqs * size / sfreq).astype(int)]).astype(float)


def _fine(magnitudes: Array) -> Array:
    """Take away from each frequency what its neighbours' mean explains of it over time."""
    scaled = standardised(magnitudes)
    broad = standardised(ndimage.uniform_filter1d(scaled, round(_FINE * _FRAME), axis=1))
    return standardised(scaled - broad * (scaled * broad).mean(axis=0))


class Information(NamedTuple):
    """A value for each electrode."""

    bits: Array
    control: Array
    """The same, with the speech reversed in time."""
    lead: Array
    """The steps by which the electrode is ahead of the speech, where it says most."""


def information(envelopes: Array, speech: Array, reach: int) -> Information:
    """Compare (electrodes, steps) with (steps,), at each lag up to `reach` steps either way.

    The control gets the same choice of lags, and so the same bias.
    """
    leads, heard = np.arange(-reach, reach + 1), _levels(speech)
    true, control = np.array(
        [
            [
                [_bits(levels, np.roll(other, -lead)) for lead in leads]
                for other in (heard, heard[::-1])
            ]
            for levels in map(_levels, envelopes)
        ]
    ).swapaxes(0, 1)
    return Information(true.max(axis=1), control.max(axis=1), leads[true.argmax(axis=1)])


def _levels(values: Array) -> Array:
    """Number equally filled levels. Ties share one, so speech that is on or off gets two."""
    edges = np.quantile(values, np.arange(1, _LEVELS) / _LEVELS)
    below_top = np.searchsorted(edges, values, side="left")
    return np.where(values == values.max(), _LEVELS - 1, below_top)


def _bits(a: Array, b: Array) -> float:
    joint = np.bincount(a * _LEVELS + b, minlength=_LEVELS**2).reshape(_LEVELS, -1) / len(a)
    both, first, second = (-xlogy(p, p).sum() for p in (joint, joint.sum(1), joint.sum(0)))
    return float((first + second - both) / np.log(2))
