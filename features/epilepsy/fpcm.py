"""Fast parametric curve matching (Kleeva et al. 2022): two lines and a parabola, by convolution.

The paper judges shape alone, which any background meets by chance several times a minute. So here
a candidate must also stand out from the background, after both are whitened. That keeps the method
free of scale.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar

import numpy as np
from scipy import fft, signal

from features.arrays import Array
from features.epilepsy.deflections import MEASURES, Trace, filtered, robust_sd, strongest
from features.epilepsy.rules import MEANINGS, Rules

_RISE_SHARES, _MIDDLE_OF_PARABOLA = (0.33, 0.5), 0.88
# Tried beside the user's widths, so that the tip of a blink is not measured as a spike.
_BLUNT = (0.2, 0.32)
_PADDING, _APART, _BASELINE = 2.0, 0.1, 0.1
_RIVALS, _AROUND = 0.2, 1.0
_BRIEFEST_WAVE, _WAVE_WEIGHT, _SPIKE_SHARE = 0.05, 0.5, 0.8
_DRIFT, _KNEE, _STEEPEST = 3.0, 18.0, 2.0
_REPORTED = ("snr", "wave", "wave_duration", "error")


@dataclass(frozen=True)
class CurveMatching:
    sfreq: float
    rules: Rules = field(default_factory=Rules.of)

    part: ClassVar = 60.0
    margin: ClassVar = 2.0
    clearance: ClassVar = 0.1
    jointly: ClassVar = False

    @property
    def measures(self) -> Mapping[str, type]:
        return MEASURES | dict.fromkeys(_REPORTED, float)

    def find(self, x: Array, sound: Array) -> list[dict[str, Any]]:
        events = []
        for row in np.flatnonzero(sound.sum(axis=1) >= self.sfreq / 2).tolist():
            found = candidates(Trace.of(x[row], self.sfreq, sound[row]), self.rules)
            columns = {name: np.array([own[name] for own in found]) for name in MEANINGS}
            passes = np.ones(len(found), dtype=bool)
            for predicate in self.rules.predicates:
                passes &= predicate.holds(columns)
            events += [
                own["deflection"].event(row) | {name: own[name] for name in _REPORTED}
                for own, passed in zip(found, passes, strict=True)
                if passed
            ]
        return events


@cache
def spline_filters(rise: int, fall: int, wave: int) -> tuple[Array, Array]:
    """Return the model B of the paper, and the FIR filters that give its six coefficients.

    The lines meet at the peak, and the parabola starts where the second line ends. Fitting within
    the null space of those two constraints makes every fit continuous.
    """
    first, second, third = np.arange(-rise, 0), np.arange(fall), np.arange(wave + 1) - wave / 2
    model = np.zeros((rise + fall + wave + 1, 6))
    model[:rise, 0], model[:rise, 1] = first, 1
    model[rise : rise + fall, 2], model[rise : rise + fall, 3] = second, 1
    model[rise + fall :, 4], model[rise + fall :, 5] = third**2, 1
    continuity = np.array([[0, 1, 0, -1, 0, 0], [0, 0, fall, 1, -((wave / 2) ** 2), -1]])
    free = np.linalg.svd(continuity)[2][2:].T
    return model, free @ np.linalg.pinv(model @ free)


def candidates(trace: Trace, rules: Rules) -> list[dict[str, Any]]:
    """Return the measures of each peak that stands out, under the spline that suits it best."""
    rate, background = trace.rate, _Background(trace)
    flanks = sorted(
        {
            (max(round(share * width * rate), 2), max(round((1 - share) * width * rate), 2))
            for width in (*rules.widths, *_BLUNT)
            for share in _RISE_SHARES
        }
    )
    heights = np.array([background.heights(_spike(*own), own[0]) for own in flanks])
    noise = background.sd(heights)
    snr = heights / noise[:, np.newaxis]
    best = np.abs(snr).max(axis=0)
    peaks, _ = signal.find_peaks(
        best, _SPIKE_SHARE * rules.threshold, distance=round(_APART * rate / 2)
    )
    if not len(peaks := peaks[trace.sound[peaks]]):
        return []

    x, pad = background.padded, background.pad
    lengths = [round(own * rate) for own in rules.waves]
    sums = np.cumsum(x)
    level = filtered(x, rate, _DRIFT, "highpass")
    probes = pad + np.flatnonzero(trace.sound)[:: 1 + len(best) // 1000]
    wave_noises: dict[int, Array] = {}
    found = []
    for peak in peaks.tolist():
        shape = int(np.abs(snr[:, peak]).argmax())
        (rise, fall), sign = flanks[shape], 1 if snr[shape, peak] > 0 else -1
        deflection = trace.deflection(peak, sign, rise / rate, fall / rate)
        if deflection is None:
            continue
        start, end = pad + peak - rise, pad + peak + fall
        if shape not in wave_noises:
            usual = robust_sd(_wave_heights(sums, probes, rise + fall, lengths, rate))
            wave_noises[shape] = np.maximum(usual, 1e-6 * noise[shape])
        wave_noise = wave_noises[shape]
        wave = -sign * _wave_heights(sums, np.array(end), rise + fall, lengths, rate)
        evidence = wave / wave_noise
        size = int(np.maximum(evidence, -evidence / 2).argmax())
        both = abs(snr[shape, peak]) + _WAVE_WEIGHT * max(evidence[size], 0)

        model, filters = spline_filters(rise, fall, lengths[size])
        baseline = x[start - round(_BASELINE * rate) : start + 1].mean()
        segment = -sign * (x[start : start + len(model)] - baseline)
        c = filters @ segment
        residual = (segment - model @ c)[: rise + fall + 1]
        own, gap = sign * snr[shape], (rise + fall) // 2 + 2
        around = _flanking(own, peak, rise + fall, round(_AROUND * rate))
        found.append(
            dict(zip(MEANINGS, c * [rate, 1, rate, 1, rate**2, 1], strict=False))
            | {name: getattr(deflection, name) for name in MEANINGS if hasattr(deflection, name)}
            | {
                "peak": deflection.height,
                "wave": wave[size],
                "wave_duration": lengths[size] / rate,
                "wave_noise": wave_noise[size],
                "error": residual.std() / deflection.height,
                "snr": both / np.hypot(1, _WAVE_WEIGHT),
                "local_snr": own[peak] / max(robust_sd(around), 1e-9),
                "rival": _flanking(own, peak, gap, round(_RIVALS * rate)).max() / own[peak],
                "background": robust_sd(
                    _flanking(level, pad + peak, rise + fall, round(_AROUND * rate))
                ),
                "sfreq": trace.sfreq,
                "peak_time": deflection.time,
                "deflection": deflection,
            }
        )
    # Polarity is judged last, or a spike's afterswing would pass for a spike of the other sign.
    return [
        own
        for own in _distinct(found)
        if own["deflection"].sign in rules.signs and own["snr"] >= rules.threshold
    ]


def _distinct(found: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Drop the side lobes of a stronger candidate, and its slow wave."""
    kept: list[dict[str, Any]] = []
    for own in sorted(strongest(found, "snr", _APART), key=lambda own: own["peak_time"]):
        last = kept[-1] if kept else own
        follows = own["peak_time"] - last["peak_time"] < last["width"] + last["wave_duration"]
        slower = own["width"] > max(1.3 * last["width"], _BRIEFEST_WAVE)
        if not (follows and slower and own["snr"] < 1.5 * last["snr"]):
            kept.append(own)
    return kept


class _Background:
    """Least squares weighted by a channel's own spectrum, at every sample at once."""

    def __init__(self, trace: Trace) -> None:
        self.pad, self._sound = round(_PADDING * trace.rate), trace.sound
        self._count = len(trace.smooth)
        self._size = fft.next_fast_len(self._count + 2 * self.pad, real=True)
        after = self._size - self._count - self.pad
        self.padded = np.pad(trace.smooth, (self.pad, after), mode="reflect")
        ends = np.linspace(self.padded[0], self.padded[-1], self._size)
        self._weights = _inverse_spectrum(trace, fft.rfftfreq(self._size, 1 / trace.rate))
        self._weighted = fft.rfft(self.padded - ends) * self._weights

    def heights(self, curve: Array, origin: int) -> Array:
        """Return the curve's best height, with its sample `origin` placed at each sample."""
        spectrum = fft.rfft(curve, self._size)
        heights = fft.irfft(self._weighted * spectrum.conj(), self._size)
        return heights[self.pad - origin :][: self._count] / self._product(spectrum, spectrum)

    def sd(self, heights: Array) -> Array:
        sd = robust_sd(heights[:, self._sound][:, :: 1 + self._count // 5000])
        return np.maximum(sd, 1e-6 * np.abs(heights).max(axis=1) + 1e-300)

    def _product(self, one: Array, other: Array) -> float:
        return 2 * float((one * other.conj()).real @ self._weights) / self._size


def _inverse_spectrum(trace: Trace, freqs: Array) -> Array:
    """The background's spectrum is a median over time, which spikes and artefacts barely move."""
    x = trace.smooth[trace.sound]
    size = min(round(trace.rate / 2), len(x))
    hz, _, power = signal.spectrogram(x / (np.ptp(x) or 1), trace.rate, "hann", size, size // 2)
    usual = np.median(power, axis=1)
    usual[0] = usual[1] = usual[:3].max()
    if power.shape[1] < 60:  # A few seconds give a ragged spectrum.
        usual[2:-1] = (usual[1:-2] * usual[2:-1] ** 2 * usual[3:]) ** 0.25
    # Where a filter has emptied the spectrum it has emptied the spikes too.
    above = hz >= _KNEE
    usual[above] = np.maximum(usual, usual[above][:4].mean() * (_KNEE / hz.clip(1)) ** _STEEPEST)[
        above
    ]
    usual = np.maximum(usual, 1e-9 * usual.max() + 1e-30)
    return freqs**2 / (1 + freqs**2) * np.exp(-np.interp(freqs, hz, np.log(usual)))


def _spike(rise: int, fall: int) -> Array:
    return np.interp(np.arange(-rise, fall + 1), [-rise, 0, fall], [0, 1, 0])


def _wave_heights(sums: Array, ends: Array, spike: int, lengths: list[int], rate: float) -> Array:
    """Return the height of a wave of each length after a spike, from the signal's running `sums`.

    It is the wave's middle against the line from before the spike to after the wave. The fitted
    parabola would do, but for the drift and the misfit of the spike that it takes up.
    """

    def mean(first: Array, count: int) -> Array:
        return (sums[first + count] - sums[first]) / count

    rest, heights = round(_BASELINE * rate), []
    lead = spike + spike // 4 + rest
    for length in lengths:
        before, after = mean(ends - lead, rest), mean(ends + length, rest)
        share = (lead + (length - rest) / 2) / (lead + length)
        middle = mean(ends + length // 5, length - 2 * (length // 5))
        heights.append((middle - before - share * (after - before)) / _MIDDLE_OF_PARABOLA)
    return np.array(heights)


def _flanking(x: Array, centre: int, near: int, far: int) -> Array:
    """Return the samples that are between `near` and `far` from the centre, and a 0."""
    before = x[max(centre - far, 0) : max(centre - near, 0)]
    return np.concatenate([before, x[centre + near + 1 : centre + far + 1], [0]])
