"""Anti-aliased resampling that uses no sample from the future."""

from fractions import Fraction

import numpy as np
from scipy import fft, interpolate, signal

from features.arrays import Array
from features.filters import minimum_phase

DELAY_SAMPLES = 16
"""The filter's half-length, at the new rate. It is the same from every rate, equal ones too."""
PROMPT_DELAY_SAMPLES = 3
_OVERSAMPLING, _MOST_WEIGHTS = 32, 2**17


class Resampler:
    """A polyphase filter with memory: the output is the same however the input is cut.

    The Kaiser filter is flat up to 0.42 of the new rate, and stops by 80 dB all that would fold
    to below that. If `prompt`, it has the same gains at minimum phase: it delays by about 3 samples
    instead of 16, though not every frequency alike.
    """

    def __init__(self, old: float, new: float, prompt: bool = False) -> None:
        ratio = Fraction(new / old).limit_denominator(20_000)
        self._up, self._down = ratio.numerator, ratio.denominator
        taps = _earliest(self._down) if prompt else _kaiser(self._down, max(self._up, self._down))
        # Each phase passes a constant exactly, or an electrode's offset would become a tone.
        phase = np.arange(len(taps)) % self._up
        self._taps = taps / np.bincount(phase, weights=taps)[phase]
        self._reach = -(-len(taps) // self._up)
        self._phases = np.r_[self._taps, np.zeros(-len(taps) % self._up)].reshape(-1, self._up).T
        self._past: Array | None = None
        self._taken = 0

    def made_from(self, samples: Array | int) -> Array:
        """Return how many output samples the first `samples` of the input give."""
        return -(-np.asarray(samples) * self._up // self._down)

    def push(self, chunk: Array) -> Array:
        if self._past is None:
            self._past = np.repeat(chunk[:, :1], self._reach, axis=1)
        start, length = self._taken - self._reach, self._reach + chunk.shape[1]
        first, stop = self.made_from(np.array([0, chunk.shape[1]]) + self._taken)
        # `upfirdn` must begin on a multiple of `down`, where input and output samples coincide.
        lead = 0 if (short := length * (stop - first) <= _MOST_WEIGHTS) else start % self._down
        known = np.hstack([np.zeros((len(chunk), lead)), self._past, chunk])
        self._past, self._taken = known[:, -self._reach :], self._taken + chunk.shape[1]
        if short:
            return known @ self._weights(np.arange(first, stop), start, length).T
        origin = start // self._down * self._up
        made = signal.upfirdn(self._taps, known, self._up, self._down)
        return made[:, first - origin : stop - origin]

    def _weights(self, outputs: Array, start: int, length: int) -> Array:
        """Return the filter as (outputs, inputs from `start`), for the short chunks of a stream.

        `upfirdn` would go through all the taps, and up to `down` samples, for each of them.
        """
        latest, phase = np.divmod(outputs * self._down, self._up)
        inputs = (latest - start)[:, np.newaxis] - np.arange(self._reach)
        weights = np.zeros((len(outputs), length))
        np.put_along_axis(weights, inputs, self._phases[phase], axis=1)
        return weights


def _kaiser(per_sample: int, per_lobe: int) -> Array:
    half = DELAY_SAMPLES * per_sample
    return np.sinc(1 / per_lobe * np.arange(-half, half + 1)) * np.kaiser(2 * half + 1, 8.0)


def _earliest(per_sample: int) -> Array:
    """Sample one and the same curve for every rate, so that each gets the same phases."""
    prototype = _kaiser(_OVERSAMPLING, _OVERSAMPLING)
    response = minimum_phase(np.abs(fft.rfft(prototype, 2**16)))[: len(prototype)]
    curve = interpolate.CubicSpline(np.linspace(0, 1, len(response)), response)
    return np.asarray(curve(np.linspace(0, 1, 2 * DELAY_SAMPLES * per_sample + 1)))
