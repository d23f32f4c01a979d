"""The spike detector of Weiss et al. (US 12,390,143): discharges as time-frequency objects.

The patent gives neither the map's range nor its thresholds, which are in an amplifier's units.
Here power is a multiple of the signal's own background at each frequency, height is in octaves
and width in cycles, so that one threshold serves every gain and every width of spike.

Method: Spikes by topography
----------------------------
A spike leaves a tall, narrow object in a time-frequency map. Objects are the regions above 20% of
the highest power in a Morlet map, and likewise in its gradient. The strongest within 200 ms is a
discharge if both volumes pass, their centroids agree, and its height is 0.7 of its width or more.
`scalp=True` puts a first stage on db8 wavelets before that: a slope of 4 SDs in the details from
about 8 to 32 Hz. The command does so for channels with scalp names.

This is the discharge detector of Weiss, Waldman and Song, US patent 12,390,143 (2025). `--preset
paper` has its real wavelets and its criteria alone, with a volume of 8. Of these departures it
keeps the first and the range of frequencies, where the patent gives no numbers, and the last two:

- Power is a multiple of the background, height is in octaves and width in cycles. *Reason:* The
  patent gives no thresholds, and these serve any gain and width.
- Complex wavelets of 4 cycles, not real ones of 6, from 6 to 64 Hz. *Reason:* The lowest must fit
  in the window. The patent gives no range.
- An object must also have a high peak, and span 1.3 octaves. *Reason:* Noise joins into low
  objects, and a ripple's skirt into flat ones.
- Only the borders in time exclude an object. *Reason:* The sharpest spikes peak at the top of the
  map.
- The trace must show a brief, clear peak that returns, with a spike's field. *Reason:* A step
  leaves the same object as a spike.
- Objects are labelled and summed, not traced and integrated by trapezoids. *Reason:* The regions
  are the same, and it is quicker.
- No ICA chooses clean scalp epochs first. *Reason:* Single channels must work. The check of the
  trace stands in.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from operator import itemgetter
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pywt
from scipy import fft, ndimage, signal

from features.arrays import Array
from features.epilepsy.deflections import MEASURES, SpikeTrace, suppress_weaker
from features.epilepsy.fpcm import clarities_at
from features.epilepsy.search import Event
from features.statistics import robust_sd

_WINDOW_HALF_WIDTH_SECONDS = 0.2
_MIN_VOLUME = 20.0
_MAP_BAND_HZ = (6.0, 64.0)
_ROWS_PER_OCTAVE = 5
_MAP_RATE_HZ = 200.0
# The patent's 6 would make a wavelet at the foot of the map outlast the window.
_WAVELET_CYCLES = 4.0
_PAPER_WAVELET_CYCLES = 6.0
_PADDING_SECONDS = 0.5
_BORDER_SECONDS = 0.1
_BINARISING_SHARE = 0.2
_MIN_HEIGHT_TO_WIDTH = 0.7
_MIN_OCTAVES = 1.3
_MIN_PEAK_PER_VOLUME = 0.65
# An object that the map's top cuts off must have this much power an octave below its peak.
_MIN_TAIL_SHARE = 0.03
_MIN_TAIL_POWER = 4.0
_MIN_GRADIENT_VOLUME_SHARE = 0.5
_MAX_CYCLES_APART = 0.75

DEFAULT_VOLUME = 22.0
PAPER_VOLUME = 8.0
_MIN_CLARITY = 9.0
_MIN_APART_SECONDS = 0.1
_FIRST_STAGE_SDS = 4.0
_FIRST_STAGE_SECONDS = 0.05
_SPIKE_BAND_HZ = (8.0, 32.0)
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
    paper: bool = False
    """If true, the wavelets are the patent's real ones, and objects meet its criteria alone."""

    @classmethod
    def of(
        cls, samples: Array, sfreq: float, valid: Array | None = None, paper: bool = False
    ) -> Self:
        cycles = _PAPER_WAVELET_CYCLES if paper else _WAVELET_CYCLES
        octaves = np.log2(min(_MAP_BAND_HZ[1], 0.4 * sfreq) / _MAP_BAND_HZ[0])
        freqs = _MAP_BAND_HZ[0] * 2 ** (
            np.arange(int(octaves * _ROWS_PER_OCTAVE) + 1) / _ROWS_PER_OCTAVE
        )
        step = max(int(sfreq / _MAP_RATE_HZ), 1)
        pad = round(_PADDING_SECONDS * sfreq / step)
        count = -(-len(samples) // step)
        size = fft.next_fast_len(count + 2 * pad)
        widths = (pad * step, (size - pad) * step - len(samples))
        padded = np.pad(samples - samples.mean(), widths, mode="reflect", reflect_type="odd")
        # A line through both ends, so that the circular transform meets no step.
        padded -= np.linspace(padded[0], padded[-1], len(padded))
        spectrum = fft.rfft(padded / (np.abs(padded).max() or 1))[:size].astype(np.complex64)
        hz = np.arange(len(spectrum), dtype=np.float32) * (sfreq / len(padded))
        power = np.empty((len(freqs), count), dtype=np.float32)
        for row, frequency in zip(power, freqs.tolist(), strict=True):
            offset = np.minimum(np.abs(hz / frequency - 1) * cycles, 8)
            # The second term gives the wavelet a mean of 0, so that drift does not enter.
            wavelet = np.exp(-0.5 * offset**2) * (
                1 - np.exp(-(np.minimum(hz / frequency * 4, 8) ** 2))
            )
            transform = fft.ifft(spectrum * wavelet, size)[pad : pad + count]
            row[:] = np.abs(transform.real if paper else transform) ** 2
        trusted = power if valid is None or not valid[::step].any() else power[:, valid[::step]]
        background = np.median(trusted[:, :: 1 + trusted.shape[1] // 4000], axis=1) / np.log(2)
        floor = 1e-7 * float(power.max()) or 1.0
        return cls(power / np.maximum(background, floor)[:, np.newaxis], freqs, sfreq / step, paper)

    def summits(self, volume: float) -> Array:
        """Return the times at which an object of this volume could be."""
        highest = self.power.max(axis=0)
        peaks, _ = signal.find_peaks(
            highest, _MIN_PEAK_PER_VOLUME * volume, distance=_BORDER_SECONDS * self.rate
        )
        return peaks / self.rate

    def discharge(self, time: float, volume: float = _MIN_VOLUME) -> Discharge | None:
        """Return the object of greatest power within 200 ms of `time`, if it is a discharge."""
        start = time - _WINDOW_HALF_WIDTH_SECONDS - _BORDER_SECONDS
        end = time + _WINDOW_HALF_WIDTH_SECONDS + _BORDER_SECONDS
        first = max(round(start * self.rate), 0)
        power = self.power[:, first : max(round(end * self.rate) + 1, 0)]
        times = (first + np.arange(power.shape[1])) / self.rate
        near = np.flatnonzero(np.abs(times - time) <= _WINDOW_HALF_WIDTH_SECONDS + 1 / self.rate)
        if len(near) < 3:
            return None
        row, column = np.unravel_index(power[:, near].argmax(), (len(power), len(near)))
        if column in (0, len(near) - 1):  # the skirt of something beyond the window
            return None
        column += near[0]
        peak = power[row, column]
        # Noise alone joins up into wide, low objects of any volume.
        if row in (0, len(power) - 1) if self.paper else peak < _MIN_PEAK_PER_VOLUME * volume:
            return None
        labels, _ = ndimage.label(power > _BINARISING_SHARE * peak)
        body = labels == labels[row, column]
        cycles = self.freqs[:, np.newaxis] / self.rate
        mass = power * body * cycles / _ROWS_PER_OCTAVE
        height = body.any(axis=1).sum() / _ROWS_PER_OCTAVE
        # The map cuts off the sharpest spikes. Unlike a ripple's skirt, they last an octave down.
        tail = power[max(int(row) - _ROWS_PER_OCTAVE, 0), column]
        cut_off = body[-1].any() and tail > max(_MIN_TAIL_SHARE * peak, _MIN_TAIL_POWER)
        if cut_off and not self.paper:
            height *= 2
        ratio = height / (body * cycles).sum(axis=1).max()
        flat = height < _MIN_OCTAVES and not self.paper
        if mass.sum() < volume or flat or ratio < _MIN_HEIGHT_TO_WIDTH:
            return None

        per_octave, per_sample = np.gradient(power)
        gradient = np.hypot(per_octave * _ROWS_PER_OCTAVE, per_sample / cycles)
        labels, _ = ndimage.label(gradient > _BINARISING_SHARE * gradient[body].max())
        slopes = np.isin(labels, labels[body]) & (labels > 0)
        rim = gradient * slopes * cycles / _ROWS_PER_OCTAVE
        centre, rim_centre = (
            weights.sum(axis=0) @ times / weights.sum() for weights in (mass, rim)
        )
        frequency = 2 ** (mass.sum(axis=1) @ np.log2(self.freqs) / mass.sum())
        apart = abs(centre - rim_centre) * frequency
        if rim.sum() < _MIN_GRADIENT_VOLUME_SHARE * volume or apart > _MAX_CYCLES_APART:
            return None
        # The object narrows upwards, so its upper rows place it best.
        top = (power * body)[row:].sum(axis=0).argmax()
        return Discharge(*map(float, (times[top], frequency, mass.sum(), rim.sum(), ratio)))


def discharges_near(
    samples: Array, sfreq: float, centres: Array, valid: Array | None = None
) -> Array:
    """Tell for each of these samples of one channel whether a discharge lies within 200 ms."""
    if not len(centres):
        return np.zeros(0, dtype=bool)
    power = PowerMap.of(np.asarray(samples, dtype=float), sfreq, valid)
    return np.array([power.discharge(centre / sfreq) is not None for centre in centres])


@dataclass(frozen=True)
class SpikeTopography:
    """The patent's spike detector, on a whole signal and not only beside ripples."""

    sfreq: float
    threshold: float = DEFAULT_VOLUME
    """The least volume of an object."""
    scalp: bool = False
    paper: bool = False

    part: ClassVar = 60.0
    clearance: ClassVar = _WINDOW_HALF_WIDTH_SECONDS

    @property
    def measures(self) -> Mapping[str, type]:
        return MEASURES | dict.fromkeys(_REPORTED + (() if self.paper else ("clarity",)), float)

    def in_trace(self, trace: SpikeTrace, row: int) -> list[Event]:
        power = PowerMap.of(trace.smooth, trace.rate, trace.valid, self.paper)
        times = power.summits(self.threshold)
        times = times[trace.valid[np.round(times * trace.rate).astype(int)]]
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
            if deflection and (self.paper or deflection.is_spiky(self.sfreq)):
                reported = {name: getattr(discharge, name) for name in _REPORTED}
                events.append(deflection.event(row) | reported)
        events = suppress_weaker(events, itemgetter("peak_time", "volume"), _MIN_APART_SECONDS)
        if self.paper or not events:
            return events
        clarities = clarities_at(trace, [event["peak_time"] for event in events])
        return [
            event | {"clarity": clarity}
            for event, clarity in zip(events, clarities, strict=True)
            if clarity > _MIN_CLARITY * np.sqrt(self.threshold / DEFAULT_VOLUME)
        ]


def steep_in_db8(trace: SpikeTrace) -> Array:
    """Mark the samples near a steep slope of the db8 details: the first stage for scalp EEG.

    The patent names no levels. These cover about 8 to 32 Hz, above blinks and below most muscle,
    and are undecimated, so that the answer does not depend on where a spike falls.
    """
    deepest, finest = (round(np.log2(trace.rate / hz)) for hz in _SPIKE_BAND_HZ)
    count = len(trace.smooth)
    pad = 16 * 2**deepest
    padded = np.pad(trace.smooth, (pad, pad + -count % 2**deepest), mode="reflect")
    levels = pywt.swt(padded, "db8", deepest - 1, trim_approx=True, norm=True)
    kept = [level * (0 < index <= deepest - finest) for index, level in enumerate(levels)]
    slope = np.gradient(pywt.iswt(kept, "db8", norm=True))[pad : pad + count]
    steep = np.abs(slope) > _FIRST_STAGE_SDS * robust_sd(slope[trace.valid])
    return ndimage.maximum_filter1d(steep, 2 * round(_FIRST_STAGE_SECONDS * trace.rate) + 1)
