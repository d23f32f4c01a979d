"""Fast parametric curve matching (Kleeva et al. 2022): two lines and a parabola, by convolution.

The paper judges shape alone, which any background meets by chance several times a minute. So here
a candidate must also stand out from the background, after both are whitened. That keeps the method
free of scale.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import compress
from math import hypot
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import signal

from features.arrays import Array
from features.compiled import compiled
from features.epilepsy.deflections import (
    MEASURES,
    Deflection,
    Trace,
    filtered,
    robust_sd,
    strongest,
    traces_of,
)
from features.epilepsy.rules import MEANINGS, Rules
from features.epilepsy.search import searchable
from features.epilepsy.whitening import Flanks, Whitened

_RISE_SHARES, _MIDDLE_OF_PARABOLA = (0.33, 0.5), 0.88
# Tried beside the user's widths, so that the tip of a blink is not measured as a spike.
_BLUNT = (0.2, 0.32)
_APART, _BASELINE = 0.1, 0.1
_RIVALS, _AROUND = 0.2, 1.0
_BRIEFEST_WAVE, _WAVE_WEIGHT, _SPIKE_SHARE = 0.05, 0.5, 0.8
_DRIFT = 3.0
_OF_THE_DEFLECTION = ("rise", "fall", "width", "unrest", "jump", "skew", "amplitude")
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

    def find(self, x: Array, valid: Array) -> list[dict[str, Any]]:
        rows, events, measured = searchable(valid, self.sfreq), [], []
        for row, trace in zip(rows.tolist(), traces_of(x, self.sfreq, valid, rows), strict=True):
            for deflection, own in candidates(trace, self.rules):
                events.append(deflection.event(row) | {name: own[name] for name in _REPORTED})
                measured.append(own)
        columns = {name: np.array([own[name] for own in measured]) for name in MEANINGS}
        passes = np.ones(len(events), dtype=bool)
        for predicate in self.rules.predicates:
            passes &= predicate.holds(columns)
        return list(compress(events, passes))


class _Peak(NamedTuple):
    """A peak that stands out, with the spline that suits it best."""

    sample: int
    sign: int
    flanks: Flanks
    course: Array
    """The height of a triangle with these flanks at every sample, in SDs."""
    wave_samples: int
    wave: float
    wave_noise: float
    snr: float
    """Of the spike and its wave together."""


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


def candidates(trace: Trace, rules: Rules) -> Iterator[tuple[Deflection, dict[str, float]]]:
    """Yield each peak that passes the threshold, with the measures that predicates may name."""
    whitened, rate = Whitened(trace), trace.rate
    peaks = list(_peaks(trace, whitened, rules))
    if all(own.snr < rules.threshold for own in peaks):
        return
    x, pad, reach = whitened.padded, whitened.pad, round(_AROUND * rate)
    level = filtered(x, rate, _DRIFT, "highpass")
    for peak, deflection in _distinct(peaks, trace):
        # Polarity is judged last, or a spike's afterswing would pass for a spike of the other sign.
        if peak.sign not in rules.signs or peak.snr < rules.threshold:
            continue
        sample, (rise, fall), course = peak.sample, peak.flanks, peak.sign * peak.course
        model, filters = spline_filters(rise, fall, peak.wave_samples)
        start, span = pad + sample - rise, rise + fall
        baseline = x[start - round(_BASELINE * rate) : start + 1].mean()
        segment = -deflection.sign * (x[start : start + len(model)] - baseline)
        c = filters @ segment
        rivals = _flanking(course, sample, span // 2 + 2, round(_RIVALS * rate))
        around = max(float(robust_sd(_flanking(course, sample, span, reach))), 1e-9)
        measures = dict(zip(MEANINGS, c * [rate, 1, rate, 1, rate**2, 1], strict=False))
        measures |= {name: getattr(deflection, name) for name in _OF_THE_DEFLECTION}
        measures |= {
            "peak": deflection.height,
            "wave": peak.wave,
            "wave_duration": peak.wave_samples / rate,
            "wave_noise": peak.wave_noise,
            "error": (segment - model @ c)[: span + 1].std() / deflection.height,
            "snr": peak.snr,
            "local_snr": course[sample] / around,
            "rival": rivals.max() / course[sample],
            "background": robust_sd(_flanking(level, pad + sample, span, reach)),
            "sfreq": trace.sfreq,
        }
        yield deflection, measures


def _peaks(trace: Trace, whitened: Whitened, rules: Rules) -> Iterator[_Peak]:
    """Yield the peaks whose spike alone comes near the threshold."""
    rate, shapes = trace.rate, _flanks(rules.widths, trace.rate)
    snr, noise = whitened.triangles(shapes)
    samples, _ = signal.find_peaks(
        np.abs(snr).max(axis=0), _SPIKE_SHARE * rules.threshold, distance=round(_APART * rate / 2)
    )
    if not len(samples := samples[trace.valid[samples]]):
        return
    lengths, sums = np.round(np.array(rules.waves) * rate).astype(int), np.cumsum(whitened.padded)
    probes = whitened.pad + np.flatnonzero(trace.valid)[:: 1 + len(trace.valid) // 1000]
    rest, wave_noises = round(_BASELINE * rate), dict[int, Array]()
    for sample in samples.tolist():
        shape = int(np.abs(snr[:, sample]).argmax())
        (rise, fall), sign = shapes[shape], 1 if snr[shape, sample] > 0 else -1
        if shape not in wave_noises:
            usual = robust_sd(_wave_heights(sums, probes, rise + fall, lengths, rest))
            wave_noises[shape] = np.maximum(usual, 1e-6 * noise[shape])
        end = np.array([whitened.pad + sample + fall])
        waves = -sign * _wave_heights(sums, end, rise + fall, lengths, rest)[:, 0]
        evidence = waves / wave_noises[shape]
        size = int(np.maximum(evidence, -evidence / 2).argmax())
        both = abs(snr[shape, sample]) + _WAVE_WEIGHT * max(evidence[size], 0)
        wave = int(lengths[size]), waves[size], wave_noises[shape][size]
        yield _Peak(sample, sign, shapes[shape], snr[shape], *wave, both / hypot(1, _WAVE_WEIGHT))


@cache
def _flanks(widths: tuple[float, ...], rate: float) -> tuple[Flanks, ...]:
    found = {
        (max(round(share * width * rate), 2), max(round((1 - share) * width * rate), 2))
        for width in (*widths, *_BLUNT)
        for share in _RISE_SHARES
    }
    return tuple(sorted(found))


def _distinct(peaks: list[_Peak], trace: Trace) -> list[tuple[_Peak, Deflection]]:
    """Measure the peaks, and drop the side lobes of a stronger one and its slow wave."""
    rate, kept = trace.rate, list[tuple[_Peak, Deflection]]()
    measured = [
        (own, deflection)
        for own in peaks
        if (deflection := trace.deflection(own.sample, own.sign, *np.divide(own.flanks, rate)))
    ]
    for own, this in strongest(measured, lambda pair: (pair[1].time, pair[0].snr), _APART):
        last, that = kept[-1] if kept else (own, this)
        follows = this.time - that.time < that.width + last.wave_samples / rate
        slower = this.width > max(1.3 * that.width, _BRIEFEST_WAVE)
        if not (follows and slower and own.snr < 1.5 * last.snr):
            kept.append((own, this))
    return kept


@compiled()
def _wave_heights(sums: Array, ends: Array, spike: int, lengths: Array, rest: int) -> Array:
    """Return the heights of (lengths, ends) of a wave after a spike, from the running `sums`.

    It is the wave's middle against the line from before the spike to after the wave. The fitted
    parabola would do, but for the drift and the misfit of the spike that it takes up.
    """
    heights, lead = np.empty((len(lengths), len(ends))), spike + spike // 4 + rest
    for row, length in enumerate(lengths):
        share, edge = (lead + (length - rest) / 2) / (lead + length), length // 5
        for column, end in enumerate(ends):
            before = (sums[end - lead + rest] - sums[end - lead]) / rest
            after = (sums[end + length + rest] - sums[end + length]) / rest
            middle = (sums[end + length - edge] - sums[end + edge]) / (length - 2 * edge)
            heights[row, column] = middle - before - share * (after - before)
    return heights / _MIDDLE_OF_PARABOLA


def _flanking(x: Array, centre: int, near: int, far: int) -> Array:
    """Return the samples that are between `near` and `far` from the centre, and a 0."""
    before = x[max(centre - far, 0) : max(centre - near, 0)]
    return np.concatenate([before, x[centre + near + 1 : centre + far + 1], [0]])
