"""The window around a spike as a spectrum, and its whitening by the background.

Kuznetsova and Ossadtchi (2022) fit waves to the data as they are. Brain noise is strongest in the
slow, smooth fields that hide a wave's motion, so we whiten in space and in frequency.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from features.arrays import Array
from features.errors import InputError
from features.matrices import principal_axes
from features.sources.checks import check_between
from features.sources.sensors import sensor_type_scales, virtual_sensors

WINDOW_SECONDS = 0.16
MIN_BACKGROUND_WINDOWS = 60
LOCAL_SENSORS = 14
"""The number of virtual sensors on which a spike is fitted."""
_MAX_HZ = 120.0
_MAX_VIRTUAL_SENSORS = 120
_SHRINKAGE = 0.003
_MIN_VARIANCE_SHARE = 0.02
# A background window with more than this many times the median power is left out.
_MAX_POWER_RATIO = 4.0


@dataclass(frozen=True)
class SpikeWindow:
    """160 ms, tapered over its outer quarters, from about 6 to 120 Hz."""

    times: Array
    freqs: Array
    transform: Array

    @classmethod
    def at(cls, sfreq: float) -> Self:
        check_between("The sampling rate", sfreq, 100, 1e5, " Hz")
        half = int(WINDOW_SECONDS * sfreq / 2)
        times = np.arange(-half, half + 1) / sfreq
        freqs = (
            np.arange(1, int(min(_MAX_HZ, 0.45 * sfreq) * WINDOW_SECONDS) + 1) * sfreq / len(times)
        )
        taper = np.sin(np.pi / 2 * (2 - 4 * abs(times) * sfreq / len(times)).clip(0, 1)) ** 2
        transform = taper[:, np.newaxis] * np.exp(-2j * np.pi * np.outer(times, freqs))
        # An offset must not leak in through the taper.
        return cls(times, freqs, transform - np.outer(taper, transform.sum(axis=0)) / taper.sum())

    def spectra(self, data: Array) -> Array:
        """Return the spectrum of the window at the middle of the last axis."""
        part = self._middle(data)
        return ((part - part[..., :1]) @ self.transform.view(float)).view(complex)

    def samples(self, data: Array) -> Array:
        """Return that window itself, less its median."""
        part = self._middle(data)
        return part - np.median(part, axis=-1, keepdims=True)

    def _middle(self, data: Array) -> Array:
        first = data.shape[-1] // 2 - len(self.times) // 2
        return data[..., first : first + len(self.times)]

    def courses(self, spectra: Array) -> Array:
        """Invert `spectra`. The mean is lost, so the level is set by the window's tapered ends."""
        courses = (spectra @ np.exp(2j * np.pi * np.outer(self.freqs, self.times))).real
        return (courses - courses[..., :1]) * 2 / len(self.times)


@dataclass(frozen=True)
class NoiseWhitening:
    """What makes the background between spikes white, over sensors and over frequency."""

    whitener: Array
    """(virtual sensors, channels)"""
    colour: Array
    """The noise's amplitude at each frequency."""

    @classmethod
    def of(cls, gain: Array, spectra: Array) -> Self:
        """`spectra` is (windows, channels, freqs), and `gain` (channels, sources)."""
        if len(spectra) < MIN_BACKGROUND_WINDOWS:
            raise InputError(
                f"There are {len(spectra) * WINDOW_SECONDS:.1f} s of background free of spikes, "
                "and the noise cannot be judged from under "
                f"{MIN_BACKGROUND_WINDOWS * WINDOW_SECONDS:g} s. Give more."
            )
        balanced = abs(spectra * sensor_type_scales(gain[..., np.newaxis])[:, np.newaxis]) ** 2
        power = balanced.sum(axis=(1, 2))
        if not np.median(power):
            raise InputError("The background is flat. Give signal from between the spikes.")
        usual = power <= _MAX_POWER_RATIO * np.median(power)
        spectra = spectra[usual]
        flat = np.hstack(list(spectra / _amplitudes(balanced[usual])))
        covariance = flat.real @ flat.real.T + flat.imag @ flat.imag.T
        # Even sensors that see next to nothing of the cortex help to cancel its noise.
        max_sensors = min(_MAX_VIRTUAL_SENSORS, flat.shape[1] // 16)
        sensors = virtual_sensors(gain[..., np.newaxis], covariance, 1 - 1e-8, max_sensors)
        values, vectors = principal_axes(sensors @ covariance @ sensors.T)
        whitener = (vectors / np.sqrt(values + _SHRINKAGE * values.mean())).T @ sensors
        # Shrinkage quietens the last sensors, so the first, which see the sources, set the scale.
        colour = _amplitudes(abs(whitener[:LOCAL_SENSORS] @ spectra) ** 2)
        return cls(whitener / colour[0], colour / colour[0])

    def whitened(self, spectra: Array) -> Array:
        """Scale spectra so that the background's real and imaginary parts have variance 1."""
        return self.whitener @ spectra / self.colour


def _amplitudes(power: Array) -> Array:
    """Return the SD at each frequency. The floor keeps a filter's stop band from being raised."""
    variance = power.mean(axis=(0, 1)) / 2
    return np.sqrt(np.maximum(variance, _MIN_VARIANCE_SHARE * variance.max()))
