"""Interictal spikes, by any of three methods: see `fpcm`, `discharges` and `aspire`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from features.arrays import Array
from features.epilepsy.artefacts import MIN_ICA_CHANNELS
from features.epilepsy.aspire import SpikyComponents
from features.epilepsy.deflections import MIN_SFREQ
from features.epilepsy.discharges import SpikeTopography
from features.epilepsy.fpcm import CurveMatching
from features.epilepsy.rules import SpikeRules
from features.epilepsy.search import Method, search_array
from features.errors import InputError, check_choice
from features.oscillations.inputs import as_signals

METHODS = ("fpcm", "topography", "ica")
_SIMULTANEOUS_SECONDS = 0.05
_MIN_SECONDS = 1.0


@dataclass(frozen=True)
class OnSeveralChannels:
    """The spikes of a method that peak within 50 ms on at least `min_channels` channels."""

    method: Method
    min_channels: int

    jointly: ClassVar = True

    @property
    def sfreq(self) -> float:
        return self.method.sfreq

    @property
    def part(self) -> float:
        return self.method.part

    @property
    def margin(self) -> float:
        return self.method.margin

    @property
    def clearance(self) -> float:
        return self.method.clearance

    @property
    def measures(self) -> Mapping[str, type]:
        return {**self.method.measures, "channels": int}

    def find(self, signals: Array, valid: Array) -> list[dict[str, Any]]:
        events = sorted(self.method.find(signals, valid), key=lambda event: event["peak_time"])
        times = np.array([event["peak_time"] for event in events])
        rows = [event["channel"] for event in events]
        firsts, stops = np.searchsorted(
            times, [times - _SIMULTANEOUS_SECONDS, times + _SIMULTANEOUS_SECONDS]
        )
        counts = [len(set(rows[first:stop])) for first, stop in zip(firsts, stops, strict=True)]
        return [
            event | {"channels": count}
            for event, count in zip(events, counts, strict=True)
            if count >= self.min_channels
        ]


def spike_method(
    name: str,
    sfreq: float,
    rows: int,
    *,
    scalp: bool = False,
    rules: Mapping[str, Any] | None = None,
    min_channels: int | None = None,
    threshold: float | None = None,
) -> Method:
    """Return the detector for so many `rows`. `scalp` matters only to `topography`."""
    check_choice("method", name, METHODS)
    if sfreq < MIN_SFREQ:
        raise InputError(
            f"Spikes cannot be sought at {sfreq:g} Hz, as the briefest would fall between samples. "
            f"They need a rate of {MIN_SFREQ:g} Hz or more."
        )
    if rules is not None and name != "fpcm":
        raise InputError(f"Rules are for the method fpcm, not {name}. Leave out one or the other.")
    options = {"threshold": threshold, "min_channels": min_channels}
    overrides = {key: value for key, value in options.items() if value is not None}
    spike_rules = SpikeRules.of(rules)
    checked = SpikeRules.of(overrides)
    spike_rules = replace(spike_rules, **{key: getattr(checked, key) for key in overrides})
    min_channels = spike_rules.min_channels
    if min_channels > rows:
        raise InputError(
            f"A spike cannot be on {min_channels} of {rows} channels. Lower min_channels."
        )
    given: dict[str, Any] = {} if threshold is None else {"threshold": spike_rules.threshold}

    method: Method
    if name == "fpcm":
        method = CurveMatching(sfreq, spike_rules)
    elif name == "topography":
        method = SpikeTopography(sfreq, scalp=scalp, **given)
    elif rows < MIN_ICA_CHANNELS:
        raise InputError(
            f"The method ica needs {MIN_ICA_CHANNELS} channels or more, and has {rows}. Use fpcm."
        )
    elif min_channels > 1:
        raise InputError(
            "The method ica gives each spike once, on its leading channel. Leave out min_channels."
        )
    else:
        method = SpikyComponents(sfreq, **given)
    return OnSeveralChannels(method, min_channels) if min_channels > 1 else method


def detect_spikes(
    x: Any,
    sfreq: float,
    *,
    method: str = "fpcm",
    channels: Sequence[Any] | None = None,
    scalp: bool = False,
    rules: Mapping[str, Any] | None = None,
    min_channels: int | None = None,
    threshold: float | None = None,
) -> pd.DataFrame:
    """Return a row for each interictal spike in (channels, samples), or in one channel.

    Parameters
    ----------
    x, sfreq
        The signal in µV, and its sampling rate in Hz.
    method
        `fpcm` matches a spike and its slow wave, `topography` finds objects in the time-frequency
        map, and `ica` finds the peaks of spiky components of many channels.
    channels
        Names for the `channel` column, which otherwise holds the row, from 0.
    scalp
        Put the db8 first stage before `topography`.
    rules
        For `fpcm`: any of `polarity`, `widths`, `waves`, `threshold`, `min_channels` and
        `predicates`, as docs/spikes.md explains.
    min_channels
        Keep only spikes that are on so many channels within 50 ms.
    threshold
        How far a spike must stand out. By default 5.5 SDs for `fpcm`, 4.5 SDs for `ica`, and a
        volume of 22 for `topography`.

    Examples
    --------
    >>> spikes = detect_spikes(eeg, 256, channels=names, min_channels=2)
    >>> spikes[["peak_time", "channel", "amplitude"]]
    """
    signals, names = as_signals(x, sfreq, channels)
    settings: dict[str, Any] = {"rules": rules, "min_channels": min_channels}
    detector = spike_method(
        method, sfreq, len(signals), scalp=scalp, threshold=threshold, **settings
    )
    if (seconds := signals.shape[1] / sfreq) < _MIN_SECONDS:
        raise InputError(
            f"x lasts {seconds:.3g} s, which is too little background to judge a spike by. "
            f"Give {_MIN_SECONDS:g} s or more."
        )
    return search_array(detector, signals, names)
