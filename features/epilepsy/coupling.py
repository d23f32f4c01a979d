"""The slower waves that a ripple rides on, and its phase on each (the patent's equation 2)."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from features.arrays import Array


class Wave(NamedTuple):
    low: float
    high: float
    shortest: float
    """The seconds of a burst. The patent set these by eye, and does not give them."""


WAVES = {
    "slow": Wave(0.1, 2.0, 0.8),
    "delta": Wave(2.0, 4.0, 0.6),
    "theta": Wave(4.0, 10.0, 0.35),
    "spindle": Wave(12.0, 16.0, 0.4),
}
_RATE, _BURST = 100.0, 1.75
"""A burst has so many times the median amplitude of the background."""


class SlowWaves:
    """Of one channel."""

    def __init__(self, x: Array, sfreq: float) -> None:
        factor = max(int(sfreq / _RATE), 1)
        self._x = signal.resample_poly(x - x.mean(), 1, factor, padtype="line")
        self._sfreq = sfreq / factor

    def phasor(self, wave: str, times: Array, amplitudes: Array) -> complex | None:
        """Return the mean of the wave's phase, weighted by the ripple's amplitude at these times.

        Its angle is 0 at a peak, and its length 1 at most. Outside a burst there is none.
        """
        analytic, bursting = self._waves[wave]
        places = np.arange(len(analytic)) / self._sfreq
        if not bursting[min(round(times[amplitudes.argmax()] * self._sfreq), len(bursting) - 1)]:
            return None
        near = slice(*np.clip(np.searchsorted(places, times[[0, -1]]) + np.array([-1, 1]), 0, None))
        phases = np.interp(times, places[near], np.unwrap(np.angle(analytic[near])))
        return complex(amplitudes @ np.exp(1j * phases) / amplitudes.sum())

    @cached_property
    def _waves(self) -> dict[str, tuple[Array, Array]]:
        found = {}
        for name, wave in WAVES.items():
            taps = _taps(self._sfreq, wave)
            padded = np.pad(self._x, len(taps) // 2, "reflect")
            analytic = signal.fftconvolve(padded, taps, "valid")
            envelope = np.abs(analytic)
            # A wave that never pauses has no background of its own, but the spectrum tells one:
            # noise of that power has a median of 0.83 of its RMS.
            background = min(
                np.median(envelope),
                0.83 * np.sqrt(np.mean(envelope**2)) * self._aperiodic_share(taps),
            )
            raised = np.diff(envelope > _BURST * background, prepend=False, append=False)
            bursting = np.zeros(len(envelope), dtype=bool)
            for first, stop in np.flatnonzero(raised).reshape(-1, 2):
                bursting[first:stop] = stop - first >= wave.shortest * self._sfreq
            found[name] = analytic, bursting
        return found

    @cached_property
    def _spectra(self) -> tuple[Array, Array, Array]:
        size = min(len(self._x), round(8 * self._sfreq))
        freqs, power = signal.welch(self._x, self._sfreq, nperseg=size)
        picks = np.unique(
            np.searchsorted(freqs, np.geomspace(0.25, 35, 40)).clip(1, len(freqs) - 1)
        )
        slope, offset = stats.siegelslopes(np.log(power[picks] + 1e-300), np.log(freqs[picks]))
        fitted = np.exp(offset) * freqs[1:] ** slope
        return freqs[1:], power[1:] + 1e-300, np.minimum(power[1:], 2 * fitted)

    def _aperiodic_share(self, taps: Array) -> float:
        """Return how much of a band's amplitude is left without the spectrum's peaks."""
        freqs, power, aperiodic = self._spectra
        gains = np.abs(signal.freqz(taps, worN=freqs, fs=self._sfreq)[1]) ** 2
        return float(np.sqrt(aperiodic @ gains / (power @ gains)))


@cache
def _taps(sfreq: float, wave: Wave) -> Array:
    """A Hamming-windowed band-pass that also takes the Hilbert transform."""
    slope = min(wave.low * 2, 2.0) if wave.low < 1 else min(wave.low / 2, 2.0)
    count = round(3.3 * sfreq / slope) | 1
    lowpass = signal.firwin(count, (wave.high - wave.low) / 2, fs=sfreq)
    turns = (wave.low + wave.high) / 2 * (np.arange(count) - count // 2) / sfreq
    return np.asarray(2 * lowpass * np.exp(2j * np.pi * turns))
