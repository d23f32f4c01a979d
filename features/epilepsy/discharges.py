"""The spike detector of Weiss et al.: discharges as objects in a time-frequency map.

The patent gives neither the map's range nor its thresholds, which are in an amplifier's units.
Here power is a multiple of the signal's own background at each frequency, height is in octaves
and width in cycles, so that one threshold serves every gain and every width of spike.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pywt
from scipy import fft, ndimage, signal

from features.arrays import Array
from features.epilepsy.deflections import MEASURES, Trace, robust_sd, strongest, traces_of
from features.epilepsy.search import searchable

_REACH = 0.2
_VOLUME = 20.0
_BAND = (6.0, 64.0)
_VOICES = 5
_MAP_RATE = 200.0
# The patent's 6 would make a wavelet at the foot of the map outlast the window.
_CYCLES = 4.0
_PADDING = 0.5
_BORDER = 0.1
_FLOOR = 0.2
_LEAST_RATIO = 0.7
_LEAST_OCTAVES = 1.3
_LEAST_PEAK = 0.65
_TAIL = 0.03
_LEAST_TAIL = 4.0
_GRADIENT_SHARE = 0.5
_MOST_CYCLES_APART = 0.75

_APART = 0.1
_FIRST_STAGE_SDS = 4.0
_FIRST_STAGE_REACH = 0.05
_SPIKE_BAND = (8.0, 32.0)
_REPORTED = ("volume", "gradient_volume", "height_to_width")


class Discharge(NamedTuple):
    time: float
    frequency: float
    volume: float
    gradient_volume: float
    height_to_width: float


@dataclass(frozen=True)
class PowerMap:
    """Morlet power over (frequencies, times), as a multiple of each frequency's background."""

    power: Array
    freqs: Array
    rate: float

    @classmethod
    def of(cls, x: Array, sfreq: float, valid: Array | None = None) -> Self:
        octaves = np.log2(min(_BAND[1], 0.4 * sfreq) / _BAND[0])
        freqs = _BAND[0] * 2 ** (np.arange(int(octaves * _VOICES) + 1) / _VOICES)
        step = max(int(sfreq / _MAP_RATE), 1)
        pad, count = round(_PADDING * sfreq / step), -(-len(x) // step)
        size = fft.next_fast_len(count + 2 * pad)
        widths = (pad * step, (size - pad) * step - len(x))
        padded = np.pad(x - x.mean(), widths, mode="reflect", reflect_type="odd")
        # A line through both ends, so that the circular transform meets no step.
        padded -= np.linspace(padded[0], padded[-1], len(padded))
        spectrum = fft.rfft(padded / (np.abs(padded).max() or 1))[:size].astype(np.complex64)
        hz = np.arange(len(spectrum), dtype=np.float32) * (sfreq / len(padded))
        power = np.empty((len(freqs), count), dtype=np.float32)
        for row, frequency in zip(power, freqs.tolist(), strict=True):
            offset = np.minimum(np.abs(hz / frequency - 1) * _CYCLES, 8)
            # The second term gives the wavelet a mean of 0, so that drift does not enter.
            wavelet = np.exp(-0.5 * offset**2) * (
                1 - np.exp(-(np.minimum(hz / frequency * 4, 8) ** 2))
            )
            row[:] = np.abs(fft.ifft(spectrum * wavelet, size)[pad : pad + count]) ** 2
        trusted = power if valid is None or not valid[::step].any() else power[:, valid[::step]]
        usual = np.median(trusted[:, :: 1 + trusted.shape[1] // 4000], axis=1) / np.log(2)
        least = 1e-7 * float(power.max()) or 1.0
        return cls(power / np.maximum(usual, least)[:, np.newaxis], freqs, sfreq / step)

    def summits(self, volume: float = _VOLUME) -> Array:
        """Return the times at which an object of this volume could be."""
        highest = self.power.max(axis=0)
        peaks, _ = signal.find_peaks(highest, _LEAST_PEAK * volume, distance=_BORDER * self.rate)
        return peaks / self.rate

    def discharge(self, time: float, volume: float = _VOLUME) -> Discharge | None:
        """Return the object of greatest power within 200 ms of `time`, if it is a discharge."""
        first = max(round((time - _REACH - _BORDER) * self.rate), 0)
        power = self.power[:, first : max(round((time + _REACH + _BORDER) * self.rate) + 1, 0)]
        times = (first + np.arange(power.shape[1])) / self.rate
        near = np.flatnonzero(np.abs(times - time) <= _REACH + 1 / self.rate)
        if len(near) < 3:
            return None
        row, column = np.unravel_index(power[:, near].argmax(), (len(power), len(near)))
        if column in (0, len(near) - 1):  # the skirt of something beyond the window
            return None
        column += near[0]
        # Noise alone joins up into wide, low objects of any volume.
        if (peak := power[row, column]) < _LEAST_PEAK * volume:
            return None
        labels, _ = ndimage.label(power > _FLOOR * peak)
        body = labels == labels[row, column]
        cycles = self.freqs[:, np.newaxis] / self.rate
        mass = power * body * cycles / _VOICES
        height = body.any(axis=1).sum() / _VOICES
        # The map cuts off the sharpest spikes. Unlike a ripple's skirt, they last an octave down.
        if body[-1].any() and power[max(int(row) - _VOICES, 0), column] > max(
            _TAIL * peak, _LEAST_TAIL
        ):
            height *= 2
        ratio = height / (body * cycles).sum(axis=1).max()
        if mass.sum() < volume or height < _LEAST_OCTAVES or ratio < _LEAST_RATIO:
            return None

        per_octave, per_sample = np.gradient(power)
        gradient = np.hypot(per_octave * _VOICES, per_sample / cycles)
        labels, _ = ndimage.label(gradient > _FLOOR * gradient[body].max())
        slopes = np.isin(labels, labels[body]) & (labels > 0)
        rim = gradient * slopes * cycles / _VOICES
        centre, rim_centre = (
            weights.sum(axis=0) @ times / weights.sum() for weights in (mass, rim)
        )
        frequency = 2 ** (mass.sum(axis=1) @ np.log2(self.freqs) / mass.sum())
        apart = abs(centre - rim_centre) * frequency
        if rim.sum() < _GRADIENT_SHARE * volume or apart > _MOST_CYCLES_APART:
            return None
        # The object narrows upwards, so its upper rows place it best.
        top = (power * body)[row:].sum(axis=0).argmax()
        return Discharge(*map(float, (times[top], frequency, mass.sum(), rim.sum(), ratio)))


def discharges_near(x: Array, sfreq: float, centres: Array) -> Array:
    """Tell for each of these samples of one channel whether a discharge lies within 200 ms."""
    if not len(centres):
        return np.zeros(0, dtype=bool)
    power = PowerMap.of(np.asarray(x, dtype=float), sfreq)
    return np.array([power.discharge(centre / sfreq) is not None for centre in centres])


@dataclass(frozen=True)
class SpikeTopography:
    """The patent's spike detector, on a whole signal and not only beside ripples."""

    sfreq: float
    threshold: float = 22.0
    """The least volume of an object."""
    scalp: bool = False

    part: ClassVar = 60.0
    margin: ClassVar = 2.0
    clearance: ClassVar = _REACH
    jointly: ClassVar = False

    @property
    def measures(self) -> Mapping[str, type]:
        return MEASURES | dict.fromkeys(_REPORTED, float)

    def find(self, x: Array, valid: Array) -> list[dict[str, Any]]:
        rows = searchable(valid, self.sfreq)
        return [
            event
            for row, trace in zip(rows.tolist(), traces_of(x, self.sfreq, valid, rows), strict=True)
            for event in self._spikes(trace, valid[row], row)
        ]

    def _spikes(self, trace: Trace, valid: Array, row: int) -> list[dict[str, Any]]:
        power = PowerMap.of(trace.recorded, self.sfreq, valid)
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
                reported = {name: getattr(discharge, name) for name in _REPORTED}
                events.append(deflection.event(row) | reported)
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
    kept = [level * (0 < index <= deepest - finest) for index, level in enumerate(levels)]
    slope = np.gradient(pywt.iswt(kept, "db8", norm=True))[pad : pad + count]
    steep = np.abs(slope) > _FIRST_STAGE_SDS * robust_sd(slope[trace.valid])
    return ndimage.maximum_filter1d(steep, 2 * round(_FIRST_STAGE_REACH * trace.rate) + 1)
