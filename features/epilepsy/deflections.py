"""The sharp deflection that every spike detector points at: its extent, height and steepness."""

from bisect import bisect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import ndimage, signal

from features.arrays import Array
from features.statistics import median

T = TypeVar("T")

MEASURES: dict[str, type] = {"peak_time": float, "amplitude": float, "polarity": str}
MIN_SFREQ = 100.0
_WORKING_RATE_HZ = 256.0
_LOWEST_WHOLE_RATIO_RATE_HZ = 250.0
_LOWPASS_HZ = 80.0
_HUM_HZ = (50.0, 60.0, 100.0, 120.0)
_HUM_SECONDS = 1.5
_FAST_ACTIVITY_HZ = 20.0
_UNREST_SECONDS = 0.1
# A flank's foot is sought within this multiple of its expected duration, up to a limit.
_FOOT_REACH = 1.3
_MAX_FLANK_SECONDS = 0.25
_SAMPLES_AT_ONCE = 2**16


class Deflection(NamedTuple):
    """Times are in seconds, and heights are positive in the direction of the peak."""

    time: float
    sign: int
    before: float
    """From half height to the peak."""
    after: float
    rise: float
    fall: float
    amplitude: float
    jump: float
    """The largest step between two samples, as a share of the height."""
    skew: float
    """The steeper flank's slope over the other's."""
    height: float
    """The mean of the flanks, but for any part of the second that runs on into a slow wave."""
    unrest: float
    """The RMS of the fast activity on the busier side, over the height."""

    @property
    def width(self) -> float:
        return self.before + self.after

    def is_spiky(self, sfreq: float) -> bool:
        """Tell it from a step, a pop, a blink and muscle. FPCM has editable rules for this."""
        gradual = self.jump < 0.8 or (
            sfreq < 250 and self.skew < 2 and self.width > 1 / sfreq + 0.0035
        )
        returns = min(self.rise, self.fall) > 0.4 * max(self.rise, self.fall)
        return gradual and returns and self.width < 0.085 and self.unrest < 0.18

    def event(self, row: int) -> dict[str, Any]:
        """A spike lasts twice its width at half height, as a triangle does: half a cycle."""
        return {
            "onset": self.time - 2 * self.before,
            "duration": 2 * self.width,
            "channel": row,
            "trial_type": "spike",
            "frequency": 1 / (4 * self.width),
            "peak_time": self.time,
            "amplitude": self.amplitude,
            "polarity": "positive" if self.sign > 0 else "negative",
        }


@dataclass(frozen=True)
class SpikeTrace:
    """One channel without its hum: as `recorded`, and `smooth`, below 80 Hz at its own `rate`."""

    recorded: Array
    sfreq: float
    smooth: Array
    fast: Array
    """What `smooth` has above 20 Hz."""
    rate: float
    valid: Array
    """For each smooth sample."""

    def deflection(self, near: int, sign: int, rise: float, fall: float) -> Deflection | None:
        """Measure the peak by this smooth sample, whose flanks last about so many seconds."""
        reach = round(_MAX_FLANK_SECONDS * self.rate)
        slack = max(round(min(rise, fall) * self.rate / 2), 1)
        if not slack < near < len(self.smooth) - slack - 1:
            return None
        peak = near - slack + int((sign * self.smooth[near - slack : near + slack + 1]).argmax())
        flanks = (
            self.smooth[max(peak - reach, 0) : peak + 1][::-1],
            self.smooth[peak : peak + reach + 1],
        )
        drops = [sign * (self.smooth[peak] - flank) for flank in flanks]
        heights = [
            drop[: round(_FOOT_REACH * seconds * self.rate) + 2].max()
            for drop, seconds in zip(drops, (rise, fall), strict=True)
        ]
        if min(heights) <= 0:
            return None
        # The lesser flank sets the level, as the other may run on into the slow wave.
        half = (3 * min(heights) + min(max(heights), 2 * min(heights))) / 8
        before, after = (_crossing(drop, half) / self.rate for drop in drops)
        time = peak / self.rate
        first = max(int((time - 2 * before) * self.sfreq) - 1, 0)
        segment = sign * self.recorded[first : int((time + 2 * after) * self.sfreq) + 3]
        steps = np.diff(segment)
        top = round(time * self.sfreq) - first
        slopes = np.abs([steps.max(), steps.min()]) + 1e-9 * half
        crest = segment[max(top - 1, 0) : top + 2].max() - sign * self.smooth[peak]
        height = (heights[0] + min(heights)) / 2
        gap = (rise + fall) / 2 + 2 / self.rate
        starts = np.round(
            (time + np.array([-rise - gap - _UNREST_SECONDS, fall + gap])) * self.rate
        )
        beside = starts.astype(int)[:, np.newaxis] + np.arange(round(_UNREST_SECONDS * self.rate))
        return Deflection(
            time,
            sign,
            before,
            after,
            heights[0],
            heights[1],
            amplitude=heights[0] + max(crest, 0),
            jump=slopes.max() / (np.ptp(segment) or np.inf),
            skew=slopes.max() / slopes.min(),
            height=height,
            unrest=self.fast.take(beside, mode="clip").std(axis=1).max() / height,
        )

    def sharpest(self, time: float, seconds: float) -> Deflection | None:
        """Measure the most pointed peak near `time`, for flanks of about so many `seconds`."""
        lag = max(round(seconds * self.rate), 2)
        places = round(time * self.rate) + np.arange(-lag - 2, lag + 3)
        places = places[(places >= lag) & (places < len(self.smooth) - lag)]
        if not len(places):
            return None
        smooth = self.smooth
        pointed = 2 * smooth[places] - smooth[places - lag] - smooth[places + lag]
        best = np.abs(pointed).argmax()
        sign = 1 if pointed[best] > 0 else -1
        deflection = self.deflection(places[best], sign, seconds, seconds)
        # The tip of a blink is as narrow as its flanks are taken to be, so follow them outwards.
        while deflection and deflection.width > seconds and seconds < _MAX_FLANK_SECONDS / 2:
            seconds *= 1.5
            deflection = self.deflection(round(deflection.time * self.rate), sign, seconds, seconds)
        return deflection


def spike_traces(
    signals: Array, sfreq: float, valid: Array, rows: Array, fixed_rate: bool = True
) -> Iterator[SpikeTrace]:
    """Yield a trace for each of these rows of (channels, samples).

    Its rate is 256 Hz; or without `fixed_rate`, a whole multiple or fraction of `sfreq`. Short rows
    are filtered together, as setting a filter up takes longer than running it.
    """
    up, down = resampling_ratio(sfreq, _WORKING_RATE_HZ)
    if not fixed_rate:
        up = int(np.ceil(_LOWEST_WHOLE_RATIO_RATE_HZ / sfreq))
        down = max(int(sfreq / _LOWEST_WHOLE_RATIO_RATE_HZ), 1)
    rate = sfreq * up / down
    size = max(_SAMPLES_AT_ONCE // signals.shape[1], 1)
    for first in range(0, len(rows), size):
        batch = rows[first : first + size]
        recorded = without_hum(signals[batch] - median(signals[batch])[:, np.newaxis], sfreq)
        smooth = signal.resample_poly(recorded, up, down, 1, ("kaiser", 9.0), padtype="edge")
        smooth = filtered(smooth, rate, _LOWPASS_HZ, "lowpass")
        fast = filtered(smooth, rate, _FAST_ACTIVITY_HZ, "highpass")
        trusted = valid[batch].take(np.arange(smooth.shape[1]) * down // up, axis=1)
        for row in range(len(batch)):
            yield SpikeTrace(recorded[row], sfreq, smooth[row], fast[row], rate, trusted[row])


def resampling_ratio(sfreq: float, rate: float) -> tuple[int, int]:
    """Return the small `up` and `down` that bring `sfreq` nearest to `rate`."""
    return (
        Fraction(rate / sfreq).limit_denominator(max(round(sfreq / rate), 250)).as_integer_ratio()
    )


def filtered(signals: Array, sfreq: float, hz: float | tuple[float, float], kind: str) -> Array:
    """Filter gently and without delay, so that a spike neither rings nor moves."""
    pad = min(signals.shape[-1] - 1, round(sfreq))
    return signal.sosfiltfilt(_butterworth(sfreq, hz, kind), signals, padlen=pad)


def without_hum(signals: Array, sfreq: float) -> Array:
    """Subtract a sliding fit of the mains, which unlike a notch holds up to either end."""
    step = max(int(sfreq / 50), 1)
    samples = signals.shape[-1]
    starts = np.arange(0, samples, step)
    window = signal.windows.hann(round(_HUM_SECONDS * sfreq / step) | 1)
    counts = np.diff(starts, append=samples)
    weight = ndimage.convolve1d(counts, window, output=float, mode="constant")
    fast = signals - filtered(signals, sfreq, 10.0, "lowpass")
    for hz in (line for line in _HUM_HZ if line < 0.49 * sfreq):
        turn = 2j * np.pi * hz / sfreq
        carrier = np.outer(np.exp(turn * starts), np.exp(turn * np.arange(step))).ravel()[:samples]
        for wave in (carrier.real, carrier.imag):
            sums = np.add.reduceat(fast * wave, starts, axis=-1)
            size = 2 * ndimage.convolve1d(sums, window, mode="constant") / weight
            signals = signals - np.repeat(size, counts, axis=-1) * wave
    return signals


def suppress_weaker(
    peaks: Iterable[T], time_and_size: Callable[[T], tuple[float, float]], apart: float
) -> list[T]:
    """Drop each peak within `apart` seconds of a stronger one, and return the rest in order."""
    kept: list[T] = []
    times: list[float] = []
    for peak in sorted(peaks, key=lambda candidate: -time_and_size(candidate)[1]):
        time = time_and_size(peak)[0]
        place = bisect(times, time)
        if all(
            abs(time - neighbour) >= apart for neighbour in times[max(place - 1, 0) : place + 1]
        ):
            times.insert(place, time)
            kept.insert(place, peak)
    return kept


@cache
def _butterworth(sfreq: float, hz: float | tuple[float, float], kind: str) -> Array:
    return signal.butter(2, hz, kind, fs=sfreq, output="sos")


def _crossing(drop: Array, level: float) -> float:
    """Return after how many samples `drop`, which starts at 0, first reaches the level."""
    if not (index := int((drop >= level).argmax())):
        return len(drop)
    return index - (drop[index] - level) / (drop[index] - drop[index - 1])
