"""Interictal spikes, by any of three methods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from features.arrays import Array
from features.epilepsy.aspire import FEWEST_CHANNELS, SpikyComponents
from features.epilepsy.deflections import LOWEST_RATE
from features.epilepsy.discharges import SpikeTopography
from features.epilepsy.fpcm import CurveMatching
from features.epilepsy.rules import Rules
from features.epilepsy.search import Method, search_array
from features.errors import InputError, check_choice
from features.oscillations.inputs import as_signals

METHODS = ("fpcm", "topography", "ica")
_TOGETHER, _SHORTEST = 0.05, 1.0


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

    def find(self, x: Array, valid: Array) -> list[dict[str, Any]]:
        events = sorted(self.method.find(x, valid), key=lambda own: own["peak_time"])
        times = np.array([own["peak_time"] for own in events])
        rows = [own["channel"] for own in events]
        firsts, stops = np.searchsorted(times, [times - _TOGETHER, times + _TOGETHER])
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
    if sfreq < LOWEST_RATE:
        raise InputError(
            f"Spikes cannot be sought at {sfreq:g} Hz, as the briefest would fall between samples. "
            f"They need a rate of {LOWEST_RATE:g} Hz or more."
        )
    if rules is not None and name != "fpcm":
        raise InputError(f"Rules are for the method fpcm, not {name}. Leave out one or the other.")
    settled = Rules.of(rules)
    options = {"threshold": threshold, "min_channels": min_channels}
    checked = Rules.of({key: value for key, value in options.items() if value is not None})
    least = settled.min_channels if min_channels is None else checked.min_channels
    if least > rows:
        raise InputError(f"A spike cannot be on {least} of {rows} channels. Lower min_channels.")
    given: dict[str, Any] = {} if threshold is None else {"threshold": checked.threshold}

    method: Method
    if name == "fpcm":
        method = CurveMatching(sfreq, replace(settled, min_channels=least, **given))
    elif name == "topography":
        method = SpikeTopography(sfreq, scalp=scalp, **given)
    elif rows < FEWEST_CHANNELS:
        raise InputError(
            f"The method ica needs {FEWEST_CHANNELS} channels or more, and has {rows}. Use fpcm."
        )
    elif least > 1:
        raise InputError(
            "The method ica gives each spike once, on its leading channel. Leave out min_channels."
        )
    else:
        method = SpikyComponents(sfreq, **given)
    return OnSeveralChannels(method, least) if least > 1 else method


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
    """
    signals, names = as_signals(x, sfreq, channels)
    settings: dict[str, Any] = {"rules": rules, "min_channels": min_channels}
    detector = spike_method(
        method, sfreq, len(signals), scalp=scalp, threshold=threshold, **settings
    )
    if (seconds := signals.shape[1] / sfreq) < _SHORTEST:
        raise InputError(
            f"x lasts {seconds:.3g} s, which is too little background to judge a spike by. "
            f"Give {_SHORTEST:g} s or more."
        )
    return search_array(detector, signals, names)
