"""The slower waves that a ripple rides on, and its phasor on each.

The phasor is equation 2 of Weiss et al. (US 12,390,143), here divided by the sum of its amplitudes.
Phases are in degrees, with 0 at a wave's peak.
"""

from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import signal, special, stats
from scipy.cluster import hierarchy

from features.arrays import Array, evenly
from features.spans import true_runs
from features.statistics import ALPHA

_WORKING_RATE_HZ = 100.0
_BURST_AMPLITUDE_RATIO = 1.75
"""A burst has so many times the median amplitude of the background."""

PEAK_TROUGH = "peak-trough"
TROUGH_PEAK = "trough-peak"
_MIN_CLUSTER_SIZE = 15
_MAX_PHASES_CLUSTERED = 1000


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


class SlowWaves:
    """The analytic signal and the bursts of each of the `WAVES`, in one channel."""

    def __init__(self, trace: Array, sfreq: float, valid: Array | None = None) -> None:
        """The background is taken from the `valid` samples."""
        factor = max(int(sfreq / _WORKING_RATE_HZ), 1)
        self._trace = signal.resample_poly(trace - trace.mean(), 1, factor, padtype="line")
        self._sfreq = sfreq / factor
        self._valid = slice(None) if valid is None else valid[::factor]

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
        by_wave = {}
        for name, wave in WAVES.items():
            taps = _taps(self._sfreq, wave)
            padded = np.pad(self._trace, len(taps) // 2, "reflect")
            analytic = signal.fftconvolve(padded, taps, "valid")
            envelope = np.abs(analytic)
            # A wave that never pauses has no background of its own, but the spectrum tells one:
            # noise of that power has a median of 0.83 of its RMS.
            background = min(
                np.median(envelope[self._valid]),
                0.83 * np.sqrt(np.mean(envelope[self._valid] ** 2)) * self._aperiodic_share(wave),
            )
            bursting = np.zeros(len(envelope), dtype=bool)
            for first, stop in true_runs(envelope > _BURST_AMPLITUDE_RATIO * background):
                bursting[first:stop] = stop - first >= wave.shortest * self._sfreq
            by_wave[name] = analytic, bursting
        return by_wave

    @cached_property
    def _spectra(self) -> tuple[Array, Array, Array]:
        samples = self._trace[self._valid]
        size = min(len(samples), round(8 * self._sfreq))
        freqs, power = signal.welch(samples, self._sfreq, nperseg=size)
        picks = np.unique(
            np.searchsorted(freqs, np.geomspace(0.25, 35, 40)).clip(1, len(freqs) - 1)
        )
        slope, offset = stats.siegelslopes(np.log(power[picks] + 1e-300), np.log(freqs[picks]))
        fitted = np.exp(offset) * freqs[1:] ** slope
        return freqs[1:], power[1:] + 1e-300, np.minimum(power[1:], 2 * fitted)

    def _aperiodic_share(self, wave: Wave) -> float:
        """Return how much of a band's amplitude is left without the spectrum's peaks."""
        freqs, power, aperiodic = self._spectra
        gains = _power_gains(self._sfreq, wave, tuple(freqs))
        return float(np.sqrt(aperiodic @ gains / (power @ gains)))


@cache
def _taps(sfreq: float, wave: Wave) -> Array:
    """A Hamming-windowed band-pass that also takes the Hilbert transform."""
    slope = min(wave.low * 2, 2.0) if wave.low < 1 else min(wave.low / 2, 2.0)
    count = round(3.3 * sfreq / slope) | 1
    lowpass = signal.firwin(count, (wave.high - wave.low) / 2, fs=sfreq)
    turns = (wave.low + wave.high) / 2 * (np.arange(count) - count // 2) / sfreq
    return np.asarray(2 * lowpass * np.exp(2j * np.pi * turns))


@lru_cache(64)  # A model's windows all have the same frequencies.
def _power_gains(sfreq: float, wave: Wave, freqs: tuple[float, ...]) -> Array:
    _, response = signal.freqz(_taps(sfreq, wave), worN=np.array(freqs), fs=sfreq)
    return np.asarray(np.abs(response) ** 2)


class Modes(NamedTuple):
    means: list[float]
    """The preferred phases: none if the phases may be uniform, or one, or two."""
    rayleigh: float
    kuiper: float
    """The p-values of uniformity: against one preferred phase, and against any other shape."""


def _mean_phase(phases: Array) -> float:
    return float(np.degrees(np.angle(_unit(phases).sum())) % 360)


def rayleigh(phases: Array) -> float:
    """Return the p-value of uniformity, by Zar's approximation."""
    count = len(phases)
    length = abs(_unit(phases).sum())
    return float(np.exp(np.sqrt(1 + 4 * count + 4 * (count**2 - length**2)) - 1 - 2 * count))


def kuiper(phases: Array, second_phases: Array | None = None) -> tuple[float, float]:
    """Return Kuiper's V and its p-value: against other phases, or else against uniformity."""
    ordered = np.sort(phases % 360)
    if second_phases is None:
        count = float(len(ordered))
        steps = np.arange(len(ordered) + 1) / len(ordered)
        statistic = (steps[1:] - ordered / 360).max() + (ordered / 360 - steps[:-1]).max()
    else:
        second_ordered = np.sort(second_phases % 360)
        both = np.r_[ordered, second_ordered]
        count = len(ordered) * len(second_ordered) / (len(ordered) + len(second_ordered))
        first, second = (
            np.searchsorted(sample, both, "right") / len(sample)
            for sample in (ordered, second_ordered)
        )
        statistic = np.ptp(np.r_[first - second, 0])
    scaled = (np.sqrt(count) + 0.155 + 0.24 / np.sqrt(count)) * statistic  # Stephens 1970
    squares = (np.arange(1, 50) * scaled) ** 2
    p = 2 * ((4 * squares - 1) * np.exp(-2 * squares)).sum() if scaled > 0.4 else 1.0
    return float(statistic), float(np.clip(p, 0, 1))


def _two_clusters(phases: Array) -> Array:
    """Return each phase's cluster, 0 or 1, by agglomeration."""
    subset = phases[evenly(len(phases), _MAX_PHASES_CLUSTERED)]
    points = np.column_stack([_unit(subset).real, _unit(subset).imag])
    labels = hierarchy.cut_tree(hierarchy.linkage(points, "ward"), 2).ravel()
    return _nearest(phases, [_mean_phase(subset[labels == label]) for label in (0, 1)])


def modes(phases: Array) -> Modes:
    """Find no, one or two preferred phases.

    The patent asks for two clusters of 15 that differ by Kuiper's test. But the halves of any
    split differ, even of uniform phases, so here two von Mises must also fit better than one.
    """
    tests = rayleigh(phases), kuiper(phases)[1]
    if len(phases) >= 2 * _MIN_CLUSTER_SIZE:
        labels = _two_clusters(phases)
        parts = [phases[labels == label] for label in (0, 1)]
        if min(map(len, parts)) >= _MIN_CLUSTER_SIZE and kuiper(*parts)[1] < ALPHA:
            unimodal, _ = _von_mises_mixture(phases, np.ones((1, len(phases))))
            bimodal, means = _von_mises_mixture(
                phases, np.array([labels == 0, labels == 1], dtype=float)
            )
            apart = abs(np.angle(_unit(means[0] - means[1]), deg=True)) > 60
            evidence = bimodal - unimodal > 1.5 * np.log(len(phases)) + 2  # by the BIC
            if apart and evidence:
                return Modes(sorted(means.tolist()), *tests)
    return Modes(([_mean_phase(phases)] if tests[0] < ALPHA else []), *tests)


def transitions(phases: Array) -> Array:
    """Name each phase by its cluster, or with no two clusters by its half of the cycle.

    As in the patent, `peak-trough` is the cluster on the falling half, or else that at the trough.
    """
    means = modes(phases).means if len(phases) else []
    if len(means) < 2:
        return np.where(phases % 360 < 180, PEAK_TROUGH, TROUGH_PEAK)
    axis = _unit(means[0]) - _unit(means[1])
    falling_first = axis.imag > 0 if abs(axis.imag) >= abs(axis.real) else axis.real < 0
    return np.where((_nearest(phases, means) == 0) == falling_first, PEAK_TROUGH, TROUGH_PEAK)


def _unit(phases: Array | float) -> Array:
    return np.asarray(np.exp(1j * np.radians(phases)))


def _nearest(phases: Array, means: list[float]) -> Array:
    return np.asarray(_unit(np.subtract.outer(phases, means)).real.argmax(axis=1))


def _von_mises_mixture(phases: Array, shares: Array) -> tuple[float, Array]:
    """Fit von Mises by EM from these memberships. Return the log-likelihood and the means."""
    points = _unit(phases)
    for _ in range(30):
        counts = shares.sum(axis=1, keepdims=True) + 1e-9
        mean = (shares * points).sum(axis=1, keepdims=True) / counts
        length = np.clip(np.abs(mean), 1e-9, 0.99)
        kappa = length * (2 - length**2) / (1 - length**2)
        logs = kappa * ((points * mean.conj()).real / length - 1) - np.log(special.i0e(kappa))
        logs += np.log(counts / len(points))
        shares = special.softmax(logs, axis=0)
    return float(special.logsumexp(logs, axis=0).sum()), np.degrees(np.angle(mean[:, 0])) % 360
