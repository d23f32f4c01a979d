"""Welch's (1967) spectra of windows: power, and the coherence of pairs of channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, signal

from features.arrays import Array
from features.mains import near_mains

BLOCKS = 8
"""Stretches of time that count as independent. They are few, so their borders matter little."""
_SEGMENT_SECONDS = 2.0
_MAINS_REACH_HZ = 3.0
"""From this far off, the notch filter passes nine tenths of the power."""
_STOP_SKIRT = 0.2
"""How far a stop band's filter reaches beyond it, as a share of its width."""


@dataclass(frozen=True)
class Welch:
    """Cuts windows of `samples` into Hann segments of up to 2 s, which overlap by half or more,
    and keeps the frequencies from `low` to `high` Hz."""

    sfreq: float
    samples: int
    low: float
    high: float
    stop_bands: Sequence[Sequence[float]] = ()
    """Those that preprocessing has removed."""

    @property
    def length(self) -> int:
        """Of a segment, in samples."""
        return min(round(_SEGMENT_SECONDS * self.sfreq), self.samples)

    @property
    def resolution(self) -> float:
        return self.sfreq / self.length

    @cached_property
    def starts(self) -> Array:
        count = 1 + -(-2 * (self.samples - self.length) // self.length)
        return np.linspace(0, self.samples - self.length, count).round().astype(int)

    @cached_property
    def bins(self) -> Array:
        """The first two are left out, since a segment's mean leaks into them."""
        bins = np.arange(2, (self.length + 1) // 2)
        return bins[(bins * self.resolution >= self.low) & (bins * self.resolution <= self.high)]

    @property
    def freqs(self) -> Array:
        return self.bins * self.resolution

    @cached_property
    def intact(self) -> Array:
        """Marks the frequencies that neither the mains nor a filter has changed."""
        intact = ~near_mains(self.freqs, _MAINS_REACH_HZ)
        for low, high in self.stop_bands:
            below = low - _STOP_SKIRT * min(low, high - low)
            above = high + _STOP_SKIRT * (high - low)
            intact &= (self.freqs < below) | (self.freqs > above)
        return intact

    def amplitudes(self, batch: Array) -> Array:
        """Return complex (windows, channels, segments, freqs), whose squares are in µV²/Hz."""
        segments = batch[..., self.starts[:, np.newaxis] + np.arange(self.length)]
        taper = signal.windows.hann(self.length, sym=False)
        taper *= np.sqrt(2 / (self.sfreq * taper @ taper))
        segments = (segments - segments.mean(axis=-1, keepdims=True)) * taper.astype(np.float32)
        return fft.rfft(segments)[..., self.bins]


def power_of(amplitudes: Array) -> Array:
    return np.square(amplitudes.real, dtype=float) + np.square(amplitudes.imag, dtype=float)


def coherence(cross: Array, first: Array, second: Array) -> Array:
    """Return the magnitude-squared coherence, from (blocks, ...) sums of cross-spectra and powers.

    The usual estimate multiplies each block's noise by itself, and so rises as the data get fewer.
    Here only different blocks are multiplied. Unrelated signals give 0 on average, and so at times
    a little less. One block alone gives NaN.
    """
    shared = power_of(cross.sum(axis=0)) - power_of(cross).sum(axis=0)
    total = first.sum(axis=0) * second.sum(axis=0) - (first * second).sum(axis=0)
    return shared / np.where(total > 0, total, np.nan)
