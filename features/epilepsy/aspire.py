"""Spikes from independent components (ICA), after the outline of ASPIRE (Ossadtchi et al. 2004).

ASPIRE keeps a peak of a spiky component if one dipole explains its field, and if other such dipoles
lie near it. With no head model, the component's own pattern stands in for the dipole's field, and
the component for the cluster of dipoles.

Method: Spikes by ICA
---------------------
Infomax unmixes up to 32 components at 4 to 40 Hz. Those with an excess kurtosis over 0.6 are
searched for lone, brief peaks. A peak counts if the component's pattern explains it, with a
subspace correlation of 0.9 on the 8 channels that the component reaches best, and it is reported on
the first of those. A component must give three spikes in its two minutes, with a median clarity of
12, or four times that if they are shaped like a saccade's or a blink's. One that peaks steadily
every 0.45 to 1.3 s is left out as the heart, with a warning.

The method is designed from the outline of ASPIRE (Ossadtchi et al. 2004) in section 4.2.6 of
Ossadtchi's dissertation. ASPIRE fits a dipole to each event, asks a subspace correlation of 0.97,
and keeps clusters of ten dipoles. That needs a head model, so here the component's own pattern
stands in for the dipole's field, and the component for the cluster. This shows that one fixed
source explains an event, but not that the source is in the brain. `--preset paper` asks 0.97 on all
channels and clusters of ten, and drops our tests of shape and of the heart. It still fits no
dipole, so it is not ASPIRE.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, ClassVar

import numpy as np
from scipy import signal, stats

from features.arrays import Array, evenly
from features.epilepsy.deflections import MEASURES, SpikeTrace, filtered, suppress_weaker
from features.epilepsy.fields import HEARTBEAT_JITTER, HEARTBEAT_SECONDS, SACCADE_SECONDS
from features.epilepsy.fpcm import clarities_at
from features.errors import warn
from features.statistics import robust_sd

_BAND_HZ = (4.0, 40.0)
_MAX_COMPONENTS = 32
_MAX_ICA_SAMPLES = 15_000
_SAMPLES_PER_WEIGHT = 5

_MIN_KURTOSIS = 0.6
_MIN_SUBSPACE_CORRELATION = 0.9
_NEAREST_CHANNELS = 8
_MIN_CLUSTER_SIZE = 3
_PAPER_SUBSPACE_CORRELATION = 0.97
_PAPER_CLUSTER_SIZE = 10

_CLARITY_PER_THRESHOLD = 2.6
_BLINK_SECONDS = 0.11
_CLARITY_RATIO_IF_LIKE_EYES = 4.0

_FLANK_SECONDS = 0.03
_MIN_APART_SECONDS = 0.2
_MAX_RIVAL_SHARE = 0.7
_LOCAL_THRESHOLD_SHARE = 0.9
_SIMULTANEOUS_SECONDS = 0.015
_ECHO_SNR_RATIO = 3.0

_HEARTBEAT_TIME_SHARE = 0.7


@dataclass(frozen=True)
class SpikyComponents:
    sfreq: float
    threshold: float = 4.5
    """A peak's least height, in robust SDs of its component."""
    paper: bool = False
    """If true, ASPIRE's limits hold on all channels, and no peak is tested for its shape."""

    part: ClassVar = 120.0
    clearance: ClassVar = 0.1

    @property
    def measures(self) -> Mapping[str, type]:
        return MEASURES | dict.fromkeys(("snr", "spikiness", "subspace_correlation"), float)

    def in_traces(self, traces: Sequence[SpikeTrace]) -> list[dict[str, Any]]:
        shares = np.array([trace.valid.mean() for trace in traces])
        rows = np.flatnonzero(shares >= shares.max() / 2)
        traces = [traces[row] for row in rows.tolist()]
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

        min_fit, min_size, channels = (
            (_PAPER_SUBSPACE_CORRELATION, _PAPER_CLUSTER_SIZE, len(traces))
            if self.paper
            else (_MIN_SUBSPACE_CORRELATION, _MIN_CLUSTER_SIZE, _NEAREST_CHANNELS)
        )
        events = []
        for weights, pattern in zip(unmixing, patterns.T, strict=True):
            source = weights @ fast
            source /= robust_sd(source[trusted]) or 1.0
            if (spikiness := stats.kurtosis(source[trusted])) < _MIN_KURTOSIS:
                continue
            if not self.paper and _is_heartbeat(source, rate, self.threshold):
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
                if not deflection or not (self.paper or deflection.is_spiky(self.sfreq)):
                    continue
                reach = max(round(deflection.width * rate), 2)
                field = fast[:, max(peak - reach, 0) : peak + reach + 1]
                if (fit := subspace_correlation(field, pattern, channels)) >= min_fit:
                    measures = {"snr": abs(source[peak]), "subspace_correlation": fit}
                    measures["spikiness"] = spikiness
                    cluster.append(deflection.event(int(rows[lead])) | measures)
            if len(cluster) >= min_size and (self.paper or self._is_clear(cluster, alone)):
                events += cluster
        events = suppress_weaker(events, itemgetter("peak_time", "snr"), _SIMULTANEOUS_SECONDS)
        return events if self.paper else _without_echoes(events)

    def _is_clear(self, cluster: list[dict[str, Any]], component: SpikeTrace) -> bool:
        """Judge a component's median peak. One shaped like the eyes' must be far clearer."""
        clarity = np.median(clarities_at(component, [event["peak_time"] for event in cluster]))
        duration = np.median([event["duration"] for event in cluster])
        positive = np.mean([event["polarity"] == "positive" for event in cluster]) > 0.5
        like_eyes = duration < SACCADE_SECONDS or (positive and duration > _BLINK_SECONDS)
        ratio = _CLARITY_RATIO_IF_LIKE_EYES if like_eyes else 1.0
        return bool(clarity > ratio * _CLARITY_PER_THRESHOLD * self.threshold)

    def _peaks(self, source: Array, rate: float) -> list[int]:
        """Return the high peaks that are not one of many, as in a rhythm or a burst of muscle."""
        apart = round(_MIN_APART_SECONDS * rate)
        kept = []
        for peak in signal.find_peaks(np.abs(source), self.threshold, distance=apart)[0].tolist():
            near = source[max(peak - apart, 0) : peak + apart] / source[peak]
            rivals, _ = signal.find_peaks(near, _MAX_RIVAL_SHARE, prominence=_MAX_RIVAL_SHARE / 2)
            around = robust_sd(source[max(peak - round(rate), 0) : peak + round(rate)])
            if self.paper or (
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


def subspace_correlation(field: Array, pattern: Array, channels: int) -> float:
    """Return the cosine between a pattern and the plane that holds most of (channels, samples).

    As in a dipole fit, only the channels nearest the source count: the rest add only noise.
    """
    near = np.argsort(-np.abs(pattern))[:channels]
    field = field[near]
    pattern = pattern[near]
    plane = np.linalg.svd(field, full_matrices=False)[0][:, :2]
    return float(np.linalg.norm(pattern @ plane) / np.linalg.norm(pattern))


def _is_heartbeat(source: Array, rate: float, height: float) -> bool:
    """Tell whether steady peaks at a pulse's rate fill most of the time."""
    shortest, longest = HEARTBEAT_SECONDS
    gaps = np.diff(signal.find_peaks(np.abs(source), height, distance=0.9 * shortest * rate)[0])
    if len(gaps) < 10 or not shortest < np.median(gaps) / rate < longest:
        return False
    steady = np.abs(gaps / np.median(gaps) - 1) < HEARTBEAT_JITTER
    return bool(gaps[steady].sum() > _HEARTBEAT_TIME_SHARE * len(source))


def _mixed(traces: Sequence[SpikeTrace], weights: Array) -> SpikeTrace:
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
