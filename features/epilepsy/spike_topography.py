"""The patent's spike detector, on a whole signal and not only beside ripples."""

from collections.abc import Mapping
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, ClassVar

import numpy as np
import pywt
from scipy import ndimage

from features.arrays import Array
from features.epilepsy.deflections import MEASURES, Trace, robust_sd, strongest, traces_of
from features.epilepsy.discharges import REACH, PowerMap
from features.epilepsy.search import searchable

_APART, _FIRST_STAGE_SDS, _FIRST_STAGE_REACH = 0.1, 4.0, 0.05
_SPIKE_BAND = (8.0, 32.0)
_REPORTED = ("volume", "gradient_volume", "height_to_width")


@dataclass(frozen=True)
class SpikeTopography:
    sfreq: float
    threshold: float = 22.0
    """The least volume of an object."""
    scalp: bool = False

    part: ClassVar = 60.0
    margin: ClassVar = 2.0
    clearance: ClassVar = REACH
    jointly: ClassVar = False

    @property
    def measures(self) -> Mapping[str, type]:
        return MEASURES | dict.fromkeys(_REPORTED, float)

    def find(self, x: Array, sound: Array) -> list[dict[str, Any]]:
        rows = searchable(sound, self.sfreq)
        return [
            event
            for row, trace in zip(rows.tolist(), traces_of(x, self.sfreq, sound, rows), strict=True)
            for event in self._spikes(trace, sound[row], row)
        ]

    def _spikes(self, trace: Trace, sound: Array, row: int) -> list[dict[str, Any]]:
        power = PowerMap.of(trace.recorded, self.sfreq, sound)
        times = power.summits(self.threshold)
        if self.scalp:
            steep = steep_in_db8(trace)
            times = times[steep[(times * trace.rate).astype(int).clip(max=len(steep) - 1)]]
        events = []
        for time in times.tolist():
            if (discharge := power.discharge(time, self.threshold)) is None:
                continue
            # A step or a pop leaves the same object as a spike does, so the trace must agree.
            flank = float(np.clip(0.5 / discharge.frequency, 0.012, 0.06))
            deflection = trace.sharpest(discharge.time, flank)
            if deflection and deflection.is_spiky(self.sfreq):
                own = {name: getattr(discharge, name) for name in _REPORTED}
                events.append(deflection.event(row) | own)
        return strongest(events, itemgetter("peak_time", "volume"), _APART)


def steep_in_db8(trace: Trace) -> Array:
    """Mark the samples near a steep slope of the db8 details: the first stage for scalp EEG.

    The patent names no levels. These cover about 8 to 32 Hz, above blinks and below most muscle,
    and are undecimated, so that the answer does not depend on where a spike falls.
    """
    deepest, finest = (round(np.log2(trace.rate / hz)) for hz in _SPIKE_BAND)
    count, pad = len(trace.smooth), 16 * 2**deepest
    padded = np.pad(trace.smooth, (pad, pad + -count % 2**deepest), mode="reflect")
    levels = pywt.swt(padded, "db8", deepest - 1, trim_approx=True, norm=True)
    kept = [own * (0 < index <= deepest - finest) for index, own in enumerate(levels)]
    slope = np.gradient(pywt.iswt(kept, "db8", norm=True))[pad : pad + count]
    steep = np.abs(slope) > _FIRST_STAGE_SDS * robust_sd(slope[trace.sound])
    return ndimage.maximum_filter1d(steep, 2 * round(_FIRST_STAGE_REACH * trace.rate) + 1)
