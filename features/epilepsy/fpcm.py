"""Fast parametric curve matching, FPCM (Kleeva et al. 2022): two lines and a parabola.

Equation numbers are those of Ossadtchi's dissertation (2022), section 4.1.

The predicates on the spline judge shape alone, and `fpcm_paper` has them by themselves. Here a
candidate must first stand out from the background, after both are whitened, and most of the default
predicates are on measures of the trace. That keeps the method free of scale.

Method: Spikes by curve matching
--------------------------------
Fast parametric curve matching fits a spline to each peak that stands out: two lines for the spike,
and a parabola for its wave. A candidate is a spike if it meets every predicate. The matched filter
and the predicates on the trace [do the work](../benchmarks.md#simulated-spikes-among-artefacts),
and those on the spline add nothing to them. A [file of rules](formats.md#rules-for-spikes) changes
the predicates. The method starts to miss spikes below 5 SDs of the background.

The method follows Kleeva et al. 2022, as section 4.1 of Ossadtchi's dissertation gives it.

`--preset paper` fits the spline at every sample, above 1 Hz, and applies the published predicates
alone. The dissertation gives no limits, so they are those of the authors' toolbox: a peak of 2 to 5
times the wave and of 3 times the RMS on either side (`--threshold`), and relative errors under 0.3
for the spike and 0.7 for the wave. It tries each of the rules' `widths` and `waves`. The toolbox
tries only 0.07 and 0.12 s, and asks for four channels.

Those predicates are what finds a spike there. By default the matched filter has already found a
pointed peak, and the tests of the trace refuse all that they would. The default departs from the
paper in these ways:

- A candidate must stand out from the background, by least squares weighted with the channel's
  spectrum. *Reason:* Noise meets the predicates on shape by chance. The test is a ratio, so scale
  still does not matter.
- All six coefficients are computed only at candidates. *Reason:* Only the height is needed at every
  sample.
- Levels are from the 100 ms before the spike, not from zero. *Reason:* Offsets and drift would
  otherwise count as height.
- `wave` is the wave's middle against the signal on both sides. *Reason:* `c5` and `c6` take up
  drift, and the misfit of the spike.
- A wave may be hidden by noise, or point the same way as the spike. *Reason:* A small spike's wave
  cannot be measured, and real waves go either way. A large bare spike is still refused.
- There are more predicates. *Reason:* Some pops, blinks and bursts of muscle pass the paper's.
- A spike must be clear, have the field of a spike, and stand out at its own level of background.
  *Reason:* Healthy EEG and quiet stretches give events otherwise.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import compress
from math import exp, hypot, sqrt
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import signal

from features.arrays import Array
from features.compiled import compiled
from features.epilepsy.deflections import (
    MEASURES,
    Deflection,
    SpikeTrace,
    filtered,
    suppress_weaker,
)
from features.epilepsy.rules import MEANINGS, SpikeRules
from features.epilepsy.search import Event
from features.epilepsy.whitening import Flanks, Whitened
from features.statistics import median, robust_sd

_RISE_SHARES = (0.33, 0.5)
_PARABOLA_MIDDLE_HEIGHT = 0.88
# Tried beside the user's widths, so that the tip of a blink is not measured as a spike.
_BLUNT_WIDTHS_SECONDS = (0.2, 0.32)
_MIN_APART_SECONDS = 0.1
_BASELINE_SECONDS = 0.1
_RIVALS_WITHIN_SECONDS = 0.2
_BACKGROUND_WITHIN_SECONDS = 1.0
_MIN_WAVE_SECONDS = 0.05
_WAVE_WEIGHT = 0.5
_SPIKE_THRESHOLD_SHARE = 0.8
_DRIFT_HZ = 3.0
_DEFLECTION_MEASURES = ("rise", "fall", "width", "unrest", "jump", "skew", "amplitude")
_REPORTED = ("snr", "wave", "wave_duration", "error", "clarity")
_LEVEL_SECONDS = 0.25
_SURROUNDING_SECONDS = (-0.6, 0.8)
# Clarity falls by e for each `_BLUNTNESS_SECONDS` that a peak is wider than a sharp wave's.
_SHARP_WIDTH_SECONDS = 0.055
_BLUNTNESS_SECONDS = 0.03
_MIN_SNR_FOR_CLARITY = 4.0
_SAME_PEAK_SECONDS = 0.03


@dataclass(frozen=True)
class CurveMatching:
    sfreq: float
    rules: SpikeRules = field(default_factory=SpikeRules.of)

    part: ClassVar = 60.0
    clearance: ClassVar = 0.1

    @property
    def measures(self) -> Mapping[str, type]:
        return MEASURES | dict.fromkeys(_REPORTED, float)

    def in_trace(self, trace: SpikeTrace, row: int) -> list[Event]:
        events = []
        measured = []
        for deflection, measures in candidates(trace, self.rules):
            events.append(deflection.event(row) | {name: measures[name] for name in _REPORTED})
            measured.append(measures)
        if not events:
            return []
        columns = {name: np.array([measures[name] for measures in measured]) for name in MEANINGS}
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
    """Return the morphological model B (equation 20), and the FIR filters that give c1 to c6.

    `rise`, `fall` and `wave` are the paper's N1, N2 and N3, in samples. The lines meet at the peak,
    and the parabola starts where the second line ends. Fitting within the null space of those two
    constraints makes every fit continuous.
    """
    first = np.arange(-rise, 0)
    second = np.arange(fall)
    third = np.arange(wave + 1) - wave / 2
    model = np.zeros((rise + fall + wave + 1, 6))
    model[:rise, 0] = first
    model[:rise, 1] = 1
    model[rise : rise + fall, 2] = second
    model[rise : rise + fall, 3] = 1
    model[rise + fall :, 4] = third**2
    model[rise + fall :, 5] = 1
    continuity = np.array([[0, 1, 0, -1, 0, 0], [0, 0, fall, 1, -((wave / 2) ** 2), -1]])
    free = np.linalg.svd(continuity)[2][2:].T
    return model, free @ np.linalg.pinv(model @ free)


def candidates(
    trace: SpikeTrace, rules: SpikeRules
) -> Iterator[tuple[Deflection, dict[str, float]]]:
    """Yield each peak that passes the threshold, with the measures that predicates may name."""
    whitened = Whitened(trace)
    rate = trace.rate
    peaks = list(_peaks(trace, whitened, rules))
    if all(peak.snr < rules.threshold for peak in peaks):
        return
    padded = whitened.padded
    pad = whitened.pad
    reach = round(_BACKGROUND_WITHIN_SECONDS * rate)
    level = filtered(padded, rate, _DRIFT_HZ, "highpass")
    samples = trace.smooth[trace.valid]
    sd = max(float(robust_sd(samples - median(samples))), 1e-300)
    for peak, deflection in _without_side_lobes(peaks, trace):
        # Polarity is judged last, or a spike's afterswing would pass for a spike of the other sign.
        if peak.sign not in rules.signs or peak.snr < rules.threshold:
            continue
        sample = peak.sample
        (rise, fall) = peak.flanks
        course = peak.sign * peak.course
        model, filters = spline_filters(rise, fall, peak.wave_samples)
        start = pad + sample - rise
        span = rise + fall
        baseline = padded[start - round(_BASELINE_SECONDS * rate) : start + 1].mean()
        segment = -deflection.sign * (padded[start : start + len(model)] - baseline)
        c = filters @ segment
        rivals = _flanking(course, sample, span // 2 + 2, round(_RIVALS_WITHIN_SECONDS * rate))
        around = max(float(robust_sd(_flanking(course, sample, span, reach))), 1e-9)
        measures = dict(zip(MEANINGS, c * [rate, 1, rate, 1, rate**2, 1], strict=False))
        measures |= {name: getattr(deflection, name) for name in _DEFLECTION_MEASURES}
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
            "threshold": rules.threshold,
        }
        height, step = _height_and_step(whitened, deflection, peak, rate)
        measures |= {"size": height / sd, "step": step / deflection.height}
        yield deflection, measures | {"clarity": clarity(measures)}


def clarities_at(trace: SpikeTrace, times: Sequence[float]) -> Array:
    """Return the clarity of the peaks that another method found, or 0 where none stands out."""
    rules = replace(SpikeRules.of(), threshold=_MIN_SNR_FOR_CLARITY)
    peaks = [(peak.time, measures["clarity"]) for peak, measures in candidates(trace, rules)]
    peak_times, clarities = np.reshape(peaks, (-1, 2)).T
    near = np.abs(np.subtract.outer(times, peak_times)) < _SAME_PEAK_SECONDS
    return np.asarray((near * clarities).max(axis=1, initial=0))


def clarity(measures: Mapping[str, float]) -> float:
    """Weigh together what the other predicates test one by one.

    The weights are those of a logistic regression of planted spikes against the events of healthy
    people, rounded.
    """
    for_it = 0.15 * np.clip(measures["wave"] / measures["wave_noise"], 0, 3)
    for_it += 1.5 * np.clip(measures["wave"] / measures["peak"], 0, 1 / 3)
    against = measures["rival"] + 0.7 * measures["step"]
    against += max(measures["width"] - _SHARP_WIDTH_SECONDS, 0) / _BLUNTNESS_SECONDS
    return measures["local_snr"] * sqrt(max(measures["size"], 0)) * exp(for_it - against)


def _height_and_step(
    whitened: Whitened, deflection: Deflection, peak: _Peak, rate: float
) -> tuple[float, float]:
    """Return the peak's height over the median around it, and the change of level across it."""
    centre = whitened.pad + round(deflection.time * rate)

    def level(start: float, stop: float) -> float:
        first = centre + round(start * rate)
        return float(median(whitened.padded[max(first, 0) : centre + round(stop * rate)]))

    foot = min(1.5 * deflection.width, 0.5)
    end = foot + peak.wave_samples / rate
    step = level(end, end + _LEVEL_SECONDS) - level(-foot - _LEVEL_SECONDS, -foot)
    return deflection.sign * (whitened.padded[centre] - level(*_SURROUNDING_SECONDS)), abs(step)


def _peaks(trace: SpikeTrace, whitened: Whitened, rules: SpikeRules) -> Iterator[_Peak]:
    """Yield the peaks whose spike alone comes near the threshold."""
    rate = trace.rate
    shapes = _flanks(rules.widths, trace.rate)
    snr, noise = whitened.triangles(shapes)
    samples, _ = signal.find_peaks(
        np.abs(snr).max(axis=0),
        _SPIKE_THRESHOLD_SHARE * rules.threshold,
        distance=round(_MIN_APART_SECONDS * rate / 2),
    )
    if not len(samples := samples[trace.valid[samples]]):
        return
    lengths = np.round(np.array(rules.waves) * rate).astype(int)
    sums = np.cumsum(whitened.padded)
    probes = whitened.pad + np.flatnonzero(trace.valid)[:: 1 + len(trace.valid) // 1000]
    rest = round(_BASELINE_SECONDS * rate)
    wave_noises = dict[int, Array]()
    for sample in samples.tolist():
        shape = int(np.abs(snr[:, sample]).argmax())
        (rise, fall) = shapes[shape]
        sign = 1 if snr[shape, sample] > 0 else -1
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
    shapes = {
        (max(round(share * width * rate), 2), max(round((1 - share) * width * rate), 2))
        for width in (*widths, *_BLUNT_WIDTHS_SECONDS)
        for share in _RISE_SHARES
    }
    return tuple(sorted(shapes))


def _without_side_lobes(peaks: list[_Peak], trace: SpikeTrace) -> list[tuple[_Peak, Deflection]]:
    """Measure the peaks, and drop the side lobes of a stronger one and its slow wave."""
    rate = trace.rate
    kept = list[tuple[_Peak, Deflection]]()
    measured = [
        (peak, deflection)
        for peak in peaks
        if (deflection := trace.deflection(peak.sample, peak.sign, *np.divide(peak.flanks, rate)))
    ]
    for peak, current in suppress_weaker(
        measured, lambda pair: (pair[1].time, pair[0].snr), _MIN_APART_SECONDS
    ):
        previous_peak, previous = kept[-1] if kept else (peak, current)
        follows = current.time - previous.time < previous.width + previous_peak.wave_samples / rate
        slower = current.width > max(1.3 * previous.width, _MIN_WAVE_SECONDS)
        if not (follows and slower and peak.snr < 1.5 * previous_peak.snr):
            kept.append((peak, current))
    return kept


@compiled()
def _wave_heights(sums: Array, ends: Array, spike: int, lengths: Array, rest: int) -> Array:
    """Return the heights of (lengths, ends) of a wave after a spike, from the running `sums`.

    It is the wave's middle against the line from before the spike to after the wave. The fitted
    parabola would do, but for the drift and the misfit of the spike that it takes up.
    """
    heights = np.empty((len(lengths), len(ends)))
    lead = spike + spike // 4 + rest
    for row, length in enumerate(lengths):
        share = (lead + (length - rest) / 2) / (lead + length)
        edge = length // 5
        for column, end in enumerate(ends):
            before = (sums[end - lead + rest] - sums[end - lead]) / rest
            after = (sums[end + length + rest] - sums[end + length]) / rest
            middle = (sums[end + length - edge] - sums[end + edge]) / (length - 2 * edge)
            heights[row, column] = middle - before - share * (after - before)
    return heights / _PARABOLA_MIDDLE_HEIGHT


def _flanking(values: Array, centre: int, near: int, far: int) -> Array:
    """Return the samples that are between `near` and `far` from the centre, and a 0."""
    before = values[max(centre - far, 0) : max(centre - near, 0)]
    return np.concatenate([before, values[centre + near + 1 : centre + far + 1], [0]])
