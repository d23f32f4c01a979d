"""What an experiment came to, judged with hindsight."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats

from cortiscope.live.loop.protocol import Stage
from cortiscope.live.loop.rhythm import Rhythm
from cortiscope.live.loop.rules import Level
from features.arrays import Array, evenly
from features.rhythm.hindsight import AnalyticSignal, find_bursts

_FEWEST_POINTS = 3
_MOST_PARTS = 6
_SHORTEST_PART = 10.0
_BATCH_SECONDS = 5.0
"""Means over this long are taken to be independent."""
_LAGS = np.arange(-0.3, 0.6, 0.005)
_MOST_LAGGED = 3000


class Estimate(NamedTuple):
    value: float
    low: float = np.nan
    high: float = np.nan
    """Of the 95% interval."""


class BurstSummary(NamedTuple):
    seconds: float
    """Of usable signal."""
    rate: Estimate
    """In a minute."""
    duration: Estimate
    amplitude: Estimate


def stretches(stages: Sequence[Stage], origin: float, seconds: float) -> list[Stage]:
    """Return the blocks that were reached, on the stream's clock.

    If too few run rules to make a curve, those are cut into parts.
    """
    reached = [
        stage._replace(stop=min(stage.stop, seconds)) for stage in stages if stage.start < seconds
    ]
    few, parts = sum(bool(stage.rules) for stage in reached) < _FEWEST_POINTS, []
    for stage in reached:
        count = int(np.clip((stage.stop - stage.start) // _SHORTEST_PART, 1, _MOST_PARTS))
        edges = origin + np.linspace(
            stage.start, stage.stop, (count if few and stage.rules else 1) + 1
        )
        parts += [stage._replace(start=start, stop=stop) for start, stop in pairwise(edges)]
    return parts


def mean_of(values: Array) -> Estimate:
    if len(values) < 2:
        return Estimate(float(values[0]) if len(values) else np.nan)
    mean, half = values.mean(), stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return Estimate(mean, mean - half, mean + half)


def mean_within(times: Array, values: Array, stage: Stage) -> Estimate:
    """Neighbouring values are alike, so the interval is from means over a few seconds."""
    inside = values[slice(*np.searchsorted(times, [stage.start, stage.stop]))]
    if not len(known := inside[np.isfinite(inside)].astype(float)):
        return Estimate(np.nan)
    count = (stage.stop - stage.start) * len(known) / len(inside) / _BATCH_SECONDS
    parts = np.array_split(known, int(np.clip(round(count), 1, len(known))))
    estimate = mean_of(np.array([part.mean() for part in parts]))
    return estimate if count >= 2.5 else Estimate(estimate.value)


def trend(stages: Sequence[Stage], means: Sequence[Estimate]) -> Estimate | None:
    """Return the change from the first stretch to the last, along a straight line through all."""
    times = np.array([(stage.start + stage.stop) / 2 for stage in stages])
    values = np.array([mean.value for mean in means])
    if (known := np.isfinite(values)).sum() < _FEWEST_POINTS:
        return None
    line, span = stats.linregress(times[known], values[known]), np.ptp(times[known])
    half = stats.t.ppf(0.975, known.sum() - 2) * line.stderr
    return Estimate(*(span * (line.slope + offset) for offset in (0, -half, half)))


def true_percentile(rhythm: Rhythm, course: AnalyticSignal, percentile: float) -> float:
    """Of the baseline; or with none, of the whole session."""
    if np.isfinite(usual := rhythm.usual[round(10 * percentile)]):
        return float(usual)
    known = np.abs(course.values[np.isfinite(course.values)])
    return float(np.percentile(known, percentile)) if len(known) else np.nan


def burst_summaries(
    course: AnalyticSignal, threshold: float, stages: Sequence[Stage]
) -> list[BurstSummary]:
    bursts, summaries = find_bursts(course, threshold), []
    for stage in stages:
        seconds = np.isfinite(course.between(stage.start, stage.stop).values).sum() * course.step
        inside = (stage.start <= bursts.onsets) & (bursts.onsets < stage.stop)
        count, rate = inside.sum(), Estimate(np.nan)
        if seconds:
            low, high = np.nan_to_num(stats.gamma.ppf([0.025, 0.975], [count, count + 1]))
            rate = Estimate(*(60 * events / seconds for events in (count, low, high)))
        sizes = mean_of(bursts.durations[inside]), mean_of(bursts.amplitudes[inside])
        summaries.append(BurstSummary(seconds, rate, *sizes))
    return summaries


def onsets_of(rule: Level) -> Array:
    return np.array([marker.onset for marker in rule.limiter.markers])


def phases_hit(rule: Level, course: AnalyticSignal, after: Array | float) -> Array:
    """Return the true phase in degrees, so long `after` each marker at which it is known."""
    true = course.at(onsets_of(rule) + after)
    return np.asarray(np.degrees(np.angle(true[np.isfinite(true)])) % 360)


def phase_error(phases: Array, target: float) -> tuple[float, float, float]:
    """Return the mean and the circular SD of the errors, and the share within 45 degrees."""
    errors = (phases - target + 180) % 360 - 180
    mean, sd = (statistic(errors, 180, -180) for statistic in (stats.circmean, stats.circstd))
    return float(mean), float(sd), float(np.mean(np.abs(errors) <= 45))


def truly_beyond(rule: Level, rhythm: Rhythm, course: AnalyticSignal) -> Array:
    """Tell of each marker whether the true envelope, at that moment, was past the same level."""
    settings, true = rule.settings, np.abs(course.at(onsets_of(rule)))
    level = (
        true_percentile(rhythm, course, settings.percentile)
        if settings.percentile
        else settings.threshold
    )
    return np.asarray((true[np.isfinite(true)] >= level) == (settings.direction == "up"))


def measured_delay(
    rule: Level, course: AnalyticSignal, expected: float
) -> tuple[float, float] | None:
    """Return the lag at which the envelope was most like the true one, and their correlation."""
    times, values = np.array(rule.times), np.array(rule.values)
    some = np.flatnonzero(np.isfinite(values))
    some, lags = some[evenly(len(some), _MOST_LAGGED)], expected + _LAGS
    true = np.abs(course.at((times[some] - lags[:, np.newaxis]).ravel())).reshape(len(lags), -1)
    if (known := np.isfinite(true).all(axis=0)).sum() < 50 or not np.ptp(values[some][known]):
        return None
    correlations = np.corrcoef(values[some][known], true[:, known])[0, 1:]
    return float(lags[correlations.argmax()]), float(correlations.max())
