"""Complex filters that approach the ideal analytic signal from the past alone.

Smetanin et al. 2020. Taps are in the order of their lags: the first weighs the newest sample.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, signal

from features.arrays import Array

# White noise that a filter always reckons with, as a share of the band's mean density. Without
# it, a filter would lean on frequencies that merely happened to be empty in training.
FLOOR = 1e-4
_MAINS = (50.0, 60.0)
# A stretch counts for no more than this many times the usual power, so that no artefact rules.
LOUDEST = 4.0


@dataclass(frozen=True)
class Aim:
    """The band to follow, and how late."""

    sfreq: float
    low: float
    high: float
    delay: float

    @property
    def centre(self) -> float:
        return (self.low + self.high) / 2

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def ringing(self) -> float:
        """Seconds in which the ideal filter's response dies down."""
        return max(6 / self.width, 2 / self.low)

    @property
    def length(self) -> int:
        """Taps in a filter."""
        return round((self.ringing + max(self.delay, 0)) * self.sfreq)

    @property
    def lags(self) -> Array:
        return np.arange(self.length) / self.sfreq

    def ideal(self, seconds: Array) -> Array:
        """Return the impulse response of a gain of 2 within the band and 0 outside it."""
        carrier = np.exp(2j * np.pi * self.centre * seconds)
        return 2 * self.width / self.sfreq * np.sinc(self.width * seconds) * carrier

    def gain(self, taps: Array) -> float:
        """Return the amplitude that the taps give to a unit complex tone in mid-band."""
        cycles = self.centre * np.arange(len(taps)) / self.sfreq
        return float(abs(taps @ np.exp(-2j * np.pi * cycles)))


def trends(length: int) -> Array:
    """Return an offset and a ramp as orthonormal columns."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, length), 2))[0]


def deaf_to_drift(taps: Array) -> Array:
    """Return the nearest taps that pass neither an offset nor a ramp. The paper's pass both."""
    slow = trends(taps.shape[-1])
    return taps - taps @ slow @ slow.T


def cfir(aim: Aim) -> Array:
    """Return the causal part of the delayed ideal response: the nearest filter in least squares."""
    return deaf_to_drift(aim.ideal(aim.lags - aim.delay))


def to_scale(aim: Aim, taps: Array) -> Array:
    """Make the envelope of a tone in mid-band its amplitude.

    At no delay half of the response is cut off. A forecast loses more, and is only doubled.
    """
    return taps * 2 / max(aim.gain(taps), 1.0 if aim.delay < 0 else 0.0)


def zero_phase(aim: Aim, rows: Array) -> Array:
    """Band-pass forwards and backwards, from rest. As a matrix this is its own transpose."""
    sections = signal.butter(1, (aim.low, aim.high), "bandpass", fs=aim.sfreq, output="sos")
    return signal.sosfilt(sections, signal.sosfilt(sections, rows)[..., ::-1])[..., ::-1]


def hilbert_at(length: int, position: float) -> Array:
    """Return the weights that give a window's analytic signal at one place, whole or not."""
    cycles = fft.fftfreq(length)
    return fft.fft((1 + np.sign(cycles)) * np.exp(2j * np.pi * cycles * position)) / length


def hilb(aim: Aim) -> Array:
    """Band-pass a window and take its Hilbert transform. Being linear, the two are one filter.

    The window is followed by zeros, or else the transform would join its end to its start.
    """
    place = hilbert_at(2 * aim.length, aim.length - 1 - aim.delay * aim.sfreq)
    return deaf_to_drift(zero_phase(aim, place)[: aim.length][::-1])


def power_spectrum(aim: Aim, x: Array) -> Array | None:
    """Return Welch's estimate on a fine two-sided grid, or None if no stretch is whole."""
    # From little signal, a smooth spectrum makes a better filter than a sharp one.
    shortest = round(0.6 * aim.ringing * aim.sfreq)
    length = int(np.clip(np.isfinite(x).sum() / 30, shortest, 2 * shortest))
    starts = np.arange(0, len(x) - length + 1, max(length // 4, 1))
    missing = np.concatenate([[0], np.cumsum(~np.isfinite(x))])
    starts = starts[missing[starts + length] == missing[starts]]
    if not len(starts):
        return None
    starts = starts[:: 1 + len(starts) * length // 2**23]
    stretches = deaf_to_drift(x[starts[:, None] + np.arange(length)] - x[starts, None])
    stretches *= signal.get_window("hann", length)
    power = np.mean(stretches**2, axis=1)
    if not power.any():
        return np.ones(8 * aim.length)
    most = LOUDEST * np.median(power[power > 0])
    half = (most / np.maximum(power, most)) @ np.abs(fft.rfft(stretches, 8 * aim.length)) ** 2
    return np.concatenate([half, half[-2:0:-1]])


def _wanted(aim: Aim, size: int) -> Array:
    """Return the ideal frequency response on a grid. A bin on an edge counts in part."""
    hz = fft.fftfreq(size, 1 / aim.sfreq)
    within = np.clip((aim.width / 2 - abs(hz - aim.centre)) * size / aim.sfreq + 0.5, 0, 1)
    return 2 * within * np.exp(-2j * np.pi * hz * aim.delay)


def wcfir(aim: Aim, spectrum: Array) -> Array:
    """Return the filter whose squared error of response, weighted by the spectrum, is least.

    The paper weights by amplitude. Weighting by power minimises the error of the output itself.
    """
    wanted = _wanted(aim, len(spectrum))
    weights = spectrum / np.average(spectrum, weights=abs(wanted)) + FLOOR
    hz = abs(fft.fftfreq(len(spectrum), 1 / aim.sfreq))
    for line in _MAINS:  # Hum comes and goes, so it is reckoned with though training had none.
        if not aim.low - aim.width / 2 < line < aim.high + aim.width / 2:
            weights[abs(hz - line) <= max(0.2, hz[1] / 2)] += 0.1
    autocovariance = fft.ifft(weights).real[: aim.length]
    cross = fft.ifft(weights * wanted)[: aim.length]
    slow = trends(aim.length)
    solved = linalg.solve_toeplitz(autocovariance, np.column_stack([cross.real, cross.imag, slow]))
    free, pull = solved[:, 0] + 1j * solved[:, 1], solved[:, 2:]
    return free - pull @ np.linalg.solve(slow.T @ pull, slow.T @ free)


def unbiased(aim: Aim, taps: Array, spectrum: Array) -> Array:
    """Turn a filter's phase so that it is right on average for a signal with this spectrum.

    A short delay leaves the phase true in mid-band only, and a person's rhythm is seldom there.
    """
    lead = np.vdot(_wanted(aim, len(spectrum)), spectrum * fft.fft(taps, len(spectrum)))
    return taps * np.exp(-1j * np.angle(lead))


def two_sided(aim: Aim) -> Array:
    """Return the ideal filter itself, with no delay, cut to a length that can be waited for."""
    half = round(4 / 3 * aim.ringing * aim.sfreq)
    taper = signal.windows.tukey(2 * half + 1, 0.5)
    return deaf_to_drift(aim.ideal(np.arange(-half, half + 1) / aim.sfreq) * taper)
