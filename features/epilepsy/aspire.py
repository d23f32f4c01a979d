"""Spikes from independent components (ICA), after the outline of ASPIRE (Ossadtchi et al. 2004).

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
from features.epilepsy.deflections import (
    MEASURES,
    SpikeTrace,
    filtered,
    robust_sd,
    spike_traces,
    suppress_weaker,
)
from features.errors import warn

_BAND_HZ = (4.0, 40.0)
_MAX_COMPONENTS = 32
_MAX_ICA_SAMPLES = 15_000
_SAMPLES_PER_WEIGHT = 5

_MIN_KURTOSIS = 0.6
_MIN_SUBSPACE_CORRELATION = 0.9
_NEAREST_CHANNELS = 8
_MIN_CLUSTER_SIZE = 3

_FLANK_SECONDS = 0.03
_MIN_APART_SECONDS = 0.2
_MAX_RIVAL_SHARE = 0.7
_LOCAL_THRESHOLD_SHARE = 0.9
_SIMULTANEOUS_SECONDS = 0.015
_ECHO_SNR_RATIO = 3.0

_HEARTBEAT_SECONDS = (0.45, 1.3)
_HEARTBEAT_JITTER = 0.15
_HEARTBEAT_TIME_SHARE = 0.7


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

    def find(self, signals: Array, valid: Array) -> list[dict[str, Any]]:
        rows = np.flatnonzero(valid.mean(axis=1) >= valid.mean(axis=1).max() / 2)
        traces = list(spike_traces(signals, self.sfreq, valid, rows))
        rate = traces[0].rate
        trusted = np.all([trace.valid for trace in traces], axis=0)
        if trusted.sum() < rate:  # Each has its faults at another time.
            trusted = np.mean([trace.valid for trace in traces], axis=0) >= 0.5
        if trusted.sum() < rate:
            return []
        fast = np.array(
            [filtered(trace.smooth, rate, _BAND_HZ, "bandpass") * trace.valid for trace in traces]
        )
        # In units of its own background, so that no channel leads by its gain.
        gains = np.array(
            [robust_sd(row[trace.valid]) or 1.0 for row, trace in zip(fast, traces, strict=True)]
        )
        fast /= gains[:, np.newaxis]
        unmixing, patterns = independent_components(fast[:, trusted])

        events = []
        for weights, pattern in zip(unmixing, patterns.T, strict=True):
            source = weights @ fast
            source /= robust_sd(source[trusted]) or 1.0
            if (spikiness := stats.kurtosis(source[trusted])) < _MIN_KURTOSIS:
                continue
            if _is_heartbeat(source, rate, self.threshold):
                warn(
                    "A component that peaks as steadily as a heartbeat is left out. If it could "
                    "be periodic discharges, use the method fpcm."
                )
                continue
            lead = int(np.abs(pattern * gains).argmax())
            alone = _mixed(traces, pattern[lead] * gains[lead] * weights / gains)
            cluster = []
            for peak in self._peaks(source, rate):
                deflection = alone.sharpest(peak / rate, _FLANK_SECONDS)
                if not deflection or not deflection.is_spiky(self.sfreq):
                    continue
                reach = max(round(deflection.width * rate), 2)
                fit = subspace_correlation(
                    fast[:, max(peak - reach, 0) : peak + reach + 1], pattern
                )
                if fit >= _MIN_SUBSPACE_CORRELATION:
                    measures = {"snr": abs(source[peak]), "subspace_correlation": fit}
                    measures["spikiness"] = spikiness
                    cluster.append(deflection.event(int(rows[lead])) | measures)
            if len(cluster) >= _MIN_CLUSTER_SIZE:
                events += cluster
        return _without_echoes(
            suppress_weaker(events, itemgetter("peak_time", "snr"), _SIMULTANEOUS_SECONDS)
        )

    def _peaks(self, source: Array, rate: float) -> list[int]:
        """Return the high peaks that are not one of many, as in a rhythm or a burst of muscle."""
        apart = round(_MIN_APART_SECONDS * rate)
        kept = []
        for peak in signal.find_peaks(np.abs(source), self.threshold, distance=apart)[0].tolist():
            near = source[max(peak - apart, 0) : peak + apart] / source[peak]
            rivals, _ = signal.find_peaks(near, _MAX_RIVAL_SHARE, prominence=_MAX_RIVAL_SHARE / 2)
            around = robust_sd(source[max(peak - round(rate), 0) : peak + round(rate)])
            if (
                len(rivals) < 2
                and abs(source[peak]) > _LOCAL_THRESHOLD_SHARE * self.threshold * around
            ):
                kept.append(peak)
        return kept


def independent_components(signals: Array) -> tuple[Array, Array]:
    """Return Infomax's unmixing (components, channels) and patterns (channels, components)."""
    from mne.preprocessing import infomax

    variances, axes = np.linalg.eigh(signals @ signals.T / signals.shape[1])
    signals = signals[:, evenly(signals.shape[1], _MAX_ICA_SAMPLES)]
    rank = int((variances > 1e-8 * variances[-1]).sum())
    count = min(rank, _MAX_COMPONENTS, int(np.sqrt(signals.shape[1] / _SAMPLES_PER_WEIGHT)))
    sphere = axes[:, ::-1][:, :count].T / np.sqrt(variances[::-1][:count, np.newaxis])
    if count > 1:
        rotation = infomax(
            (sphere @ signals).T, extended=False, max_iter=100, rng=0, verbose="error"
        )
        sphere = rotation @ sphere
    return sphere, np.linalg.pinv(sphere)


def subspace_correlation(field: Array, pattern: Array) -> float:
    """Return the cosine between a pattern and the plane that holds most of (channels, samples).

    As in a dipole fit, only the channels nearest the source count: the rest add only noise.
    """
    near = np.argsort(-np.abs(pattern))[:_NEAREST_CHANNELS]
    field = field[near]
    pattern = pattern[near]
    plane = np.linalg.svd(field, full_matrices=False)[0][:, :2]
    return float(np.linalg.norm(pattern @ plane) / np.linalg.norm(pattern))


def _is_heartbeat(source: Array, rate: float, height: float) -> bool:
    """Tell whether steady peaks at a pulse's rate fill most of the time."""
    peaks, _ = signal.find_peaks(
        np.abs(source), height, distance=0.9 * _HEARTBEAT_SECONDS[0] * rate
    )
    if (
        len(gaps := np.diff(peaks)) < 10
        or not _HEARTBEAT_SECONDS[0] < np.median(gaps) / rate < _HEARTBEAT_SECONDS[1]
    ):
        return False
    steady = np.abs(gaps / np.median(gaps) - 1) < _HEARTBEAT_JITTER
    return bool(gaps[steady].sum() > _HEARTBEAT_TIME_SHARE * len(source))


def _mixed(traces: list[SpikeTrace], weights: Array) -> SpikeTrace:
    def mix(name: str) -> Any:
        return sum(
            weight * getattr(trace, name) for weight, trace in zip(weights, traces, strict=True)
        )

    return replace(traces[0], recorded=mix("recorded"), smooth=mix("smooth"), fast=mix("fast"))


def _without_echoes(events: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Drop what follows a far larger spike: its leak into other components, or its slow wave."""
    times, sizes = (np.array([event[name] for event in events]) for name in ("peak_time", "snr"))
    return [
        event
        for event, time, size in zip(events, times, sizes, strict=True)
        if not (
            (np.abs(time - times - _MIN_APART_SECONDS / 2) < _MIN_APART_SECONDS)
            & (sizes > _ECHO_SNR_RATIO * size)
        ).any()
    ]
