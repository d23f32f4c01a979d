"""Complex-valued FIR filters that estimate the analytic signal y[n] from the past alone.

They are the cfir, wcfir and hilb of Smetanin et al. (2020), as in section 5.1 of Ossadtchi's
dissertation (2022). The taps b[n] are in the order of their lags: the first weighs the newest
sample.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, signal

from features.arrays import Array
from features.mains import MAINS_HZ

# White noise that a design always assumes, as a share of the band's mean density. Without it, a
# filter would lean on frequencies that merely happened to be empty in training.
NOISE_FLOOR = 1e-4
# A stretch counts for at most this many times the median power, so that no artefact dominates.
MAX_POWER_RATIO = 4.0


@dataclass(frozen=True)
class FilterSpec:
    """The paper's ideal detector: a band from f1 to f2 Hz, and the delay D, here in seconds."""

    sfreq: float
    low: float
    high: float
    delay: float
    paper: bool = False
    """If true, filters are as published: they pass drift, and are neither scaled nor turned."""

    def finished(self, taps: Array) -> Array:
        return taps if self.paper else reject_drift(taps)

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
        """The number of taps, N_t."""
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


def reject_drift(taps: Array) -> Array:
    """Return the nearest taps that pass neither an offset nor a ramp. The paper's pass both."""
    slow = trends(taps.shape[-1])
    return taps - taps @ slow @ slow.T


def cfir(spec: FilterSpec) -> Array:
    """Return the causal part of the delayed ideal response: the nearest filter in least squares."""
    return spec.finished(spec.ideal(spec.lags - spec.delay))


def normalise_gain(spec: FilterSpec, taps: Array) -> Array:
    """Make the envelope of a tone in mid-band its amplitude.

    At no delay half of the response is cut off. A forecast loses more, and is only doubled.
    """
    return taps * 2 / max(spec.gain(taps), 1.0 if spec.delay < 0 else 0.0)


def zero_phase(spec: FilterSpec, rows: Array) -> Array:
    """Band-pass forwards and backwards, from rest. As a matrix this is symmetric."""
    sections = signal.butter(1, (spec.low, spec.high), "bandpass", fs=spec.sfreq, output="sos")
    return signal.sosfilt(sections, signal.sosfilt(sections, rows)[..., ::-1])[..., ::-1]


def hilbert_at(length: int, position: float) -> Array:
    """Return the weights that give a window's analytic signal at one place, whole or not."""
    cycles = fft.fftfreq(length)
    return fft.fft((1 + np.sign(cycles)) * np.exp(2j * np.pi * cycles * position)) / length


def hilb(spec: FilterSpec) -> Array:
    """Band-pass a window and take its Hilbert transform. Being linear, the two are one filter.

    The window is followed by zeros, or else the transform would join its end to its start.
    """
    place = hilbert_at(2 * spec.length, spec.length - 1 - spec.delay * spec.sfreq)
    return spec.finished(zero_phase(spec, place)[: spec.length][::-1])


def power_spectrum(spec: FilterSpec, x: Array) -> Array | None:
    """Return Welch's PSD on a fine two-sided grid, or None if no stretch is whole."""
    # From little signal, a smooth spectrum makes a better filter than a sharp one.
    shortest = round(0.6 * spec.ringing * spec.sfreq)
    length = int(np.clip(np.isfinite(x).sum() / 30, shortest, 2 * shortest))
    starts = np.arange(0, len(x) - length + 1, max(length // 4, 1))
    missing = np.concatenate([[0], np.cumsum(~np.isfinite(x))])
    starts = starts[missing[starts + length] == missing[starts]]
    if not len(starts):
        return None
    starts = starts[:: 1 + len(starts) * length // 2**23]
    stretches = reject_drift(x[starts[:, None] + np.arange(length)] - x[starts, None])
    stretches *= signal.get_window("hann", length)
    power = np.mean(stretches**2, axis=1)
    if not power.any():
        return np.ones(8 * spec.length)
    max_power = MAX_POWER_RATIO * np.median(power[power > 0])
    half = (max_power / np.maximum(power, max_power)) @ np.abs(
        fft.rfft(stretches, 8 * spec.length)
    ) ** 2
    return np.concatenate([half, half[-2:0:-1]])


def _ideal_response(spec: FilterSpec, size: int) -> Array:
    """Return the ideal frequency response on a grid. A bin on an edge counts in part."""
    hz = fft.fftfreq(size, 1 / spec.sfreq)
    within = np.clip((spec.width / 2 - abs(hz - spec.centre)) * size / spec.sfreq + 0.5, 0, 1)
    return 2 * within * np.exp(-2j * np.pi * hz * spec.delay)


def wcfir(spec: FilterSpec, spectrum: Array) -> Array:
    """Return the filter whose squared error of response, weighted by the spectrum, is least.

    The paper weights by amplitude. Weighting by power minimises the error of the output itself.
    """
    ideal = _ideal_response(spec, len(spectrum))
    if spec.paper:
        weights = np.sqrt(spectrum / np.average(spectrum, weights=abs(ideal))) + NOISE_FLOOR
        cross = fft.ifft(weights * ideal)[: spec.length]
        return linalg.solve_toeplitz(fft.ifft(weights).real[: spec.length], cross)
    weights = spectrum / np.average(spectrum, weights=abs(ideal)) + NOISE_FLOOR
    hz = abs(fft.fftfreq(len(spectrum), 1 / spec.sfreq))
    for line in MAINS_HZ:  # Hum comes and goes, so it is assumed even if training had none.
        if not spec.low - spec.width / 2 < line < spec.high + spec.width / 2:
            weights[abs(hz - line) <= max(0.2, hz[1] / 2)] += 0.1
    autocovariance = fft.ifft(weights).real[: spec.length]
    cross = fft.ifft(weights * ideal)[: spec.length]
    slow = trends(spec.length)
    solved = linalg.solve_toeplitz(autocovariance, np.column_stack([cross.real, cross.imag, slow]))
    free = solved[:, 0] + 1j * solved[:, 1]
    pull = solved[:, 2:]
    return free - pull @ np.linalg.solve(slow.T @ pull, slow.T @ free)


def remove_phase_bias(spec: FilterSpec, taps: Array, spectrum: Array) -> Array:
    """Turn a filter's phase so that it is right on average for a signal with this spectrum.

    A short delay leaves the phase true in mid-band only, and a person's rhythm is seldom there.
    """
    lead = np.vdot(_ideal_response(spec, len(spectrum)), spectrum * fft.fft(taps, len(spectrum)))
    return taps * np.exp(-1j * np.angle(lead))


def two_sided(spec: FilterSpec) -> Array:
    """Return the ideal filter itself, with no delay, cut to a length that can be waited for."""
    half = round(4 / 3 * spec.ringing * spec.sfreq)
    taper = signal.windows.tukey(2 * half + 1, 0.5)
    return reject_drift(spec.ideal(np.arange(-half, half + 1) / spec.sfreq) * taper)
