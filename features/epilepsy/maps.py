"""Morlet maps of amplitude around a moment of a signal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from features.arrays import Array, evenly

_ROWS_IN_AN_OCTAVE = 20
_QUIET, _MOST_PROBES = 0.3, 1000


@dataclass(frozen=True)
class Wavelets:
    """A sine of amplitude 1 gives 1 at any frequency.

    The patent leaves its maps unnormalised, which favours the low frequencies of every event.
    """

    sfreq: float
    low: float
    high: float
    width: float
    """A wavelet's frequency over its SD in frequency."""
    reach: float
    """The SDs in time at which the longest wavelet is cut off."""

    @cached_property
    def freqs(self) -> Array:
        rows = round(_ROWS_IN_AN_OCTAVE * np.log2(self.high / self.low)) + 1
        return np.geomspace(self.low, self.high, max(rows, 5))

    @property
    def step(self) -> int:
        """The samples between columns: about a quarter of the shortest wavelet's SD."""
        return max(int(self.sfreq * self.width / (2 * np.pi * self.high) / 3.5), 1)

    @property
    def half(self) -> int:
        return round(self.reach * self.width / (2 * np.pi * self.low) * self.sfreq)

    @cached_property
    def _kernels(self) -> Array:
        times = np.arange(-self.half, self.half + 1)[:, np.newaxis] / self.sfreq
        bells = np.exp(-0.5 * (2 * np.pi * self.freqs * times / self.width) ** 2)
        waves = 2 * bells / bells.sum(axis=0) * np.exp(2j * np.pi * self.freqs * times)
        waves -= bells * waves.sum(axis=0) / bells.sum(axis=0)
        return np.hstack([waves.real, waves.imag]).astype(np.float32)

    def amplitude(self, x: Array, centres: Array) -> Array:
        """Return (frequencies, centres). Beyond its ends the signal keeps its last value."""
        frames = x.take(centres[:, np.newaxis] + np.arange(-self.half, self.half + 1), mode="clip")
        frames -= x.take(centres[:, np.newaxis], mode="clip")  # An offset would cost the precision.
        real, imaginary = np.split(frames.astype(np.float32) @ self._kernels, 2, axis=1)
        return np.hypot(real, imaginary).T.astype(float, order="C")

    def background(self, x: Array, sound: Array) -> Array:
        """Return the median amplitude that each frequency would have with no events."""
        centres = np.flatnonzero(sound)[:: max(round(0.01 * self.sfreq), 1)]
        return quiet_median(self.amplitude(x, centres[evenly(len(centres), _MOST_PROBES)]))


def quiet_median(envelope: Array) -> Array:
    """Scale a low quantile, which frequent events barely move, as in Rayleigh's distribution."""
    found = np.quantile(envelope, _QUIET, axis=-1) * np.sqrt(np.log(0.5) / np.log(1 - _QUIET))
    return np.maximum(found, 1e-6 * envelope.max() + 1e-300)
