"""Anti-aliased resampling that uses no sample from the future."""

from fractions import Fraction

import numpy as np
from scipy import signal

from features.arrays import Array

DELAY_SAMPLES = 16
"""The filter's half-length, at the new rate. It is the same from every rate, equal ones too."""


class Resampler:
    """A polyphase filter with memory: the output is the same however the input is cut.

    The Kaiser filter is flat up to 0.42 of the new rate, and stops by 80 dB all that would fold
    to below that.
    """

    def __init__(self, old: float, new: float) -> None:
        ratio = Fraction(new / old).limit_denominator(20_000)
        self._up, self._down = ratio.numerator, ratio.denominator
        half = DELAY_SAMPLES * self._down
        cutoff = 1 / max(self._up, self._down)
        taps = np.sinc(cutoff * np.arange(-half, half + 1)) * np.kaiser(2 * half + 1, 8.0)
        # Each phase passes a constant exactly, or an electrode's offset would become a tone.
        phase = np.arange(len(taps)) % self._up
        self._taps = taps / np.bincount(phase, weights=taps)[phase]
        self._reach = -(-len(taps) // self._up)
        self._past: Array | None = None
        self._taken = 0

    def made_from(self, samples: Array | int) -> Array:
        """Return how many output samples the first `samples` of the input give."""
        return -(-np.asarray(samples) * self._up // self._down)

    def push(self, chunk: Array) -> Array:
        if self._past is None:
            self._past = np.repeat(chunk[:, :1], self._kept(), axis=1)
        known = np.hstack([self._past, chunk])
        # `known` begins on a multiple of `down`, where input and output samples coincide.
        origin = (self._taken - self._past.shape[1]) // self._down * self._up
        first, stop = self.made_from(np.array([0, chunk.shape[1]]) + self._taken) - origin
        self._taken += chunk.shape[1]
        self._past = known[:, -self._kept() :]
        return signal.upfirdn(self._taps, known, self._up, self._down)[:, first:stop]

    def _kept(self) -> int:
        return self._reach + (self._taken - self._reach) % self._down
