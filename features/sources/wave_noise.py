"""The window around a spike as a spectrum, and the background against which it is judged."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from features.arrays import Array
from features.errors import InputError
from features.sources.sensors import balance, principal_axes, virtual_sensors
from features.sources.wave_settings import check_between

WINDOW = 0.16
FEWEST_WINDOWS = 60
LOCAL_SENSORS = 14
_TOP = 120.0
_MOST_SENSORS, _SHRINKAGE, _QUIETEST = 120, 0.003, 0.02
_LOUDEST = 4.0


@dataclass(frozen=True)
class Window:
    """160 ms, tapered over its outer quarters, from about 6 to 120 Hz."""

    times: Array
    freqs: Array
    transform: Array

    @classmethod
    def at(cls, sfreq: float) -> Self:
        check_between("The sampling rate", sfreq, 100, 1e5, " Hz")
        half = int(WINDOW * sfreq / 2)
        times = np.arange(-half, half + 1) / sfreq
        freqs = np.arange(1, int(min(_TOP, 0.45 * sfreq) * WINDOW) + 1) * sfreq / len(times)
        taper = np.sin(np.pi / 2 * (2 - 4 * abs(times) * sfreq / len(times)).clip(0, 1)) ** 2
        transform = taper[:, np.newaxis] * np.exp(-2j * np.pi * np.outer(times, freqs))
        # An offset must not leak in through the taper.
        return cls(times, freqs, transform - np.outer(taper, transform.sum(axis=0)) / taper.sum())

    def spectra(self, x: Array) -> Array:
        """Take the window at the middle of the last axis."""
        first = x.shape[-1] // 2 - len(self.times) // 2
        part = x[..., first : first + len(self.times)]
        return ((part - part[..., :1]) @ self.transform.view(float)).view(complex)

    def courses(self, spectra: Array) -> Array:
        """Return to time. The mean is lost, so the level is set by the window's tapered ends."""
        courses = (spectra @ np.exp(2j * np.pi * np.outer(self.freqs, self.times))).real
        return (courses - courses[..., :1]) * 2 / len(self.times)


@dataclass(frozen=True)
class Background:
    whitener: Array
    """(virtual sensors, channels)"""
    colour: Array
    """The noise's amplitude at each frequency."""

    @classmethod
    def of(cls, gain: Array, spectra: Array) -> Self:
        """`spectra` is (windows, channels, freqs), and `gain` (channels, sources)."""
        if len(spectra) < FEWEST_WINDOWS:
            raise InputError(
                f"There are {len(spectra) * WINDOW:.1f} s of background free of spikes, and the "
                f"noise cannot be judged from under {FEWEST_WINDOWS * WINDOW:g} s. Give more."
            )
        balanced = abs(spectra * balance(gain[..., np.newaxis])[:, np.newaxis]) ** 2
        loudness = balanced.sum(axis=(1, 2))
        if not np.median(loudness):
            raise InputError("The background is flat. Give signal from between the spikes.")
        usual = loudness <= _LOUDEST * np.median(loudness)
        spectra = spectra[usual]
        flat = np.hstack(list(spectra / _amplitudes(balanced[usual])))
        covariance = flat.real @ flat.real.T + flat.imag @ flat.imag.T
        # Even sensors that see next to nothing of the cortex help to cancel its noise.
        most = min(_MOST_SENSORS, flat.shape[1] // 16)
        sensors = virtual_sensors(gain[..., np.newaxis], covariance, 1 - 1e-8, most)
        values, vectors = principal_axes(sensors @ covariance @ sensors.T)
        whitener = (vectors / np.sqrt(values + _SHRINKAGE * values.mean())).T @ sensors
        # Shrinkage quietens the last sensors, so the first, which see the sources, set the scale.
        colour = _amplitudes(abs(whitener[:LOCAL_SENSORS] @ spectra) ** 2)
        return cls(whitener / colour[0], colour / colour[0])

    def whitened(self, spectra: Array) -> Array:
        """The real and imaginary parts of the background then have a variance of about 1."""
        return self.whitener @ spectra / self.colour


def _amplitudes(power: Array) -> Array:
    """Return the SD at each frequency. The floor keeps a filter's stop band from being raised."""
    variance = power.mean(axis=(0, 1)) / 2
    return np.sqrt(np.maximum(variance, _QUIETEST * variance.max()))
