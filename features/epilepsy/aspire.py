"""Spikes from independent components, after the outline of ASPIRE (Ossadtchi et al. 2004).

ASPIRE keeps a peak of a spiky component if one dipole explains its field, and if other such dipoles
lie near it. With no head model, the component's own pattern stands in for the dipole's field, and
the component for the cluster of dipoles.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, ClassVar

import numpy as np
from scipy import signal, stats

from features.arrays import Array, evenly
from features.epilepsy.deflections import MEASURES, Trace, filtered, robust_sd, strongest, traces_of
from features.errors import warn

FEWEST_CHANNELS = 4
_BAND = (4.0, 40.0)
_MOST_COMPONENTS, _MOST_SAMPLES, _SAMPLES_PER_WEIGHT = 32, 15_000, 5
_LEAST_KURTOSIS, _LEAST_CORRELATION, _FEWEST_PEAKS = 0.6, 0.9, 3
_AT_ONCE, _ECHO, _LOCAL_SHARE = 0.015, 3.0, 0.9
_PULSE, _PULSE_SPREAD, _PULSE_SHARE = (0.45, 1.3), 0.15, 0.7
_APART, _FLANK, _MOST_RIVAL, _NEAREST = 0.2, 0.03, 0.7, 8


@dataclass(frozen=True)
class SpikyComponents:
    sfreq: float
    threshold: float = 4.5
    """A peak's least height, in robust SDs of its component."""

    part: ClassVar = 120.0
    margin: ClassVar = 2.0
    clearance: ClassVar = 0.1
    jointly: ClassVar = True

    @property
    def measures(self) -> Mapping[str, type]:
        return MEASURES | dict.fromkeys(("snr", "spikiness", "subspace_correlation"), float)

    def find(self, x: Array, valid: Array) -> list[dict[str, Any]]:
        rows = np.flatnonzero(valid.mean(axis=1) >= valid.mean(axis=1).max() / 2)
        traces = list(traces_of(x, self.sfreq, valid, rows))
        rate, trusted = traces[0].rate, np.all([own.valid for own in traces], axis=0)
        if trusted.sum() < rate:  # Each has its faults at another time.
            trusted = np.mean([own.valid for own in traces], axis=0) >= 0.5
        if trusted.sum() < rate:
            return []
        fast = np.array([filtered(t.smooth, rate, _BAND, "bandpass") * t.valid for t in traces])
        # In units of its own background, so that no channel leads by its gain.
        gains = np.array([robust_sd(x[t.valid]) or 1.0 for x, t in zip(fast, traces, strict=True)])
        fast /= gains[:, np.newaxis]
        unmixing, patterns = independent_components(fast[:, trusted])

        events = []
        for weights, pattern in zip(unmixing, patterns.T, strict=True):
            source = weights @ fast
            source /= robust_sd(source[trusted]) or 1.0
            if (spikiness := stats.kurtosis(source[trusted])) < _LEAST_KURTOSIS:
                continue
            if _beats(source, rate, self.threshold):
                warn(
                    "A component that peaks as steadily as a heartbeat is left out. If it could "
                    "be periodic discharges, use the method fpcm."
                )
                continue
            lead = int(np.abs(pattern * gains).argmax())
            alone = _mixed(traces, pattern[lead] * gains[lead] * weights / gains)
            cluster = []
            for peak in self._peaks(source, rate):
                deflection = alone.sharpest(peak / rate, _FLANK)
                if not deflection or not deflection.is_spiky(self.sfreq):
                    continue
                reach = max(round(deflection.width * rate), 2)
                fit = subspace_correlation(
                    fast[:, max(peak - reach, 0) : peak + reach + 1], pattern
                )
                if fit >= _LEAST_CORRELATION:
                    own = {"snr": abs(source[peak]), "subspace_correlation": fit}
                    cluster.append(
                        deflection.event(int(rows[lead])) | own | {"spikiness": spikiness}
                    )
            events += cluster if len(cluster) >= _FEWEST_PEAKS else []
        return _without_echoes(strongest(events, itemgetter("peak_time", "snr"), _AT_ONCE))

    def _peaks(self, source: Array, rate: float) -> list[int]:
        """Return the high peaks that are not one of many, as in a rhythm or a burst of muscle."""
        apart, kept = round(_APART * rate), []
        for peak in signal.find_peaks(np.abs(source), self.threshold, distance=apart)[0].tolist():
            near = source[max(peak - apart, 0) : peak + apart] / source[peak]
            rivals, _ = signal.find_peaks(near, _MOST_RIVAL, prominence=_MOST_RIVAL / 2)
            around = robust_sd(source[max(peak - round(rate), 0) : peak + round(rate)])
            if len(rivals) < 2 and abs(source[peak]) > _LOCAL_SHARE * self.threshold * around:
                kept.append(peak)
        return kept


def independent_components(x: Array) -> tuple[Array, Array]:
    """Return Infomax's unmixing (components, channels) and patterns (channels, components)."""
    from mne.preprocessing import infomax

    variances, axes = np.linalg.eigh(x @ x.T / x.shape[1])
    x = x[:, evenly(x.shape[1], _MOST_SAMPLES)]
    rank = int((variances > 1e-8 * variances[-1]).sum())
    count = min(rank, _MOST_COMPONENTS, int(np.sqrt(x.shape[1] / _SAMPLES_PER_WEIGHT)))
    sphere = axes[:, ::-1][:, :count].T / np.sqrt(variances[::-1][:count, np.newaxis])
    if count > 1:
        rotation = infomax((sphere @ x).T, extended=False, max_iter=100, rng=0, verbose="error")
        sphere = rotation @ sphere
    return sphere, np.linalg.pinv(sphere)


def subspace_correlation(field: Array, pattern: Array) -> float:
    """Return the cosine between a pattern and the plane that holds most of (channels, samples).

    As in a dipole fit, only the channels nearest the source count: the rest add only noise.
    """
    near = np.argsort(-np.abs(pattern))[:_NEAREST]
    field, pattern = field[near], pattern[near]
    plane = np.linalg.svd(field, full_matrices=False)[0][:, :2]
    return float(np.linalg.norm(pattern @ plane) / np.linalg.norm(pattern))


def _beats(source: Array, rate: float, height: float) -> bool:
    """Tell whether steady peaks at a pulse's rate fill most of the time."""
    peaks, _ = signal.find_peaks(np.abs(source), height, distance=0.9 * _PULSE[0] * rate)
    if len(gaps := np.diff(peaks)) < 10 or not _PULSE[0] < np.median(gaps) / rate < _PULSE[1]:
        return False
    steady = np.abs(gaps / np.median(gaps) - 1) < _PULSE_SPREAD
    return bool(gaps[steady].sum() > _PULSE_SHARE * len(source))


def _mixed(traces: list[Trace], weights: Array) -> Trace:
    def mix(name: str) -> Any:
        return sum(w * getattr(own, name) for w, own in zip(weights, traces, strict=True))

    return replace(traces[0], recorded=mix("recorded"), smooth=mix("smooth"), fast=mix("fast"))


def _without_echoes(events: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A large spike leaks into other components, and its slow wave may peak in its own."""
    times, sizes = (np.array([own[name] for own in events]) for name in ("peak_time", "snr"))
    return [
        event
        for event, time, size in zip(events, times, sizes, strict=True)
        if not ((np.abs(time - times - _APART / 2) < _APART) & (sizes > _ECHO * size)).any()
    ]
