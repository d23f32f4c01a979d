"""The statistics of a closed-loop experiment, for its report.

The true envelope and phase are those of a zero-phase filter, which a live rule cannot have.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats

from cortiscope.live.loop.experiment import RunningRule
from cortiscope.live.loop.protocol import ProtocolStage
from cortiscope.live.loop.rhythm import Rhythm
from cortiscope.live.loop.rules import LevelMonitor
from features.arrays import Array, evenly
from features.rhythm.hindsight import AnalyticSignal, find_bursts

_MIN_TREND_POINTS = 3
_MAX_PARTS = 6
_MIN_PART_SECONDS = 10.0
_BATCH_SECONDS = 5.0
"""For the method of batch means: means over this long are taken to be independent."""
_LAGS_SECONDS = np.arange(-0.3, 0.6, 0.005)
_MAX_CORRELATED_TICKS = 3000


class IntervalEstimate(NamedTuple):
    """A value, and the ends of its 95% confidence interval."""

    value: float
    low: float = np.nan
    high: float = np.nan


class BurstSummary(NamedTuple):
    seconds: float
    """The length of the usable signal."""
    rate: IntervalEstimate
    """Bursts a minute."""
    duration: IntervalEstimate
    amplitude: IntervalEstimate


def reached_stages(
    stages: Sequence[ProtocolStage], origin: float, seconds: float
) -> list[ProtocolStage]:
    """Return the blocks that were reached, on the stream's clock.

    If too few run rules to make a curve, those are cut into parts.
    """
    reached = [
        stage._replace(stop=min(stage.stop, seconds)) for stage in stages if stage.start < seconds
    ]
    too_few = sum(bool(stage.rules) for stage in reached) < _MIN_TREND_POINTS
    parts = []
    for stage in reached:
        count = int(np.clip((stage.stop - stage.start) // _MIN_PART_SECONDS, 1, _MAX_PARTS))
        edges = origin + np.linspace(
            stage.start, stage.stop, (count if too_few and stage.rules else 1) + 1
        )
        parts += [stage._replace(start=start, stop=stop) for start, stop in pairwise(edges)]
    return parts


def mean_with_interval(values: Array) -> IntervalEstimate:
    if len(values) < 2:
        return IntervalEstimate(float(values[0]) if len(values) else np.nan)
    mean, half_width = values.mean(), stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return IntervalEstimate(mean, mean - half_width, mean + half_width)


def mean_within(times: Array, values: Array, stage: ProtocolStage) -> IntervalEstimate:
    """The values are autocorrelated, so the interval is from batch means."""
    inside = values[slice(*np.searchsorted(times, [stage.start, stage.stop]))]
    if not len(finite := inside[np.isfinite(inside)].astype(float)):
        return IntervalEstimate(np.nan)
    count = (stage.stop - stage.start) * len(finite) / len(inside) / _BATCH_SECONDS
    parts = np.array_split(finite, int(np.clip(round(count), 1, len(finite))))
    estimate = mean_with_interval(np.array([part.mean() for part in parts]))
    return estimate if count >= 2.5 else IntervalEstimate(estimate.value)


def trend(
    stages: Sequence[ProtocolStage], means: Sequence[IntervalEstimate]
) -> IntervalEstimate | None:
    """Return the change from the first stretch to the last, along a straight line through all."""
    times = np.array([(stage.start + stage.stop) / 2 for stage in stages])
    values = np.array([mean.value for mean in means])
    if (finite := np.isfinite(values)).sum() < _MIN_TREND_POINTS:
        return None
    line, span = stats.linregress(times[finite], values[finite]), np.ptp(times[finite])
    half_width = stats.t.ppf(0.975, finite.sum() - 2) * line.stderr
    return IntervalEstimate(
        *(span * (line.slope + offset) for offset in (0, -half_width, half_width))
    )


def true_percentile(rhythm: Rhythm, course: AnalyticSignal, percentile: float) -> float:
    """Return that of the true envelope in the baseline; or with none, in the whole session."""
    if np.isfinite(baseline := rhythm.hindsight_percentiles[round(10 * percentile)]):
        return float(baseline)
    finite = np.abs(course.values[np.isfinite(course.values)])
    return float(np.percentile(finite, percentile)) if len(finite) else np.nan


def burst_summaries(
    course: AnalyticSignal, threshold: float, stages: Sequence[ProtocolStage]
) -> list[BurstSummary]:
    bursts = find_bursts(course, threshold)
    summaries = []
    for stage in stages:
        seconds = np.isfinite(course.between(stage.start, stage.stop).values).sum() * course.step
        inside = (stage.start <= bursts.onsets) & (bursts.onsets < stage.stop)
        count = inside.sum()
        rate = IntervalEstimate(np.nan)
        if seconds:  # with the exact Poisson interval
            low, high = np.nan_to_num(stats.gamma.ppf([0.025, 0.975], [count, count + 1]))
            rate = IntervalEstimate(*(60 * events / seconds for events in (count, low, high)))
        sizes = (
            mean_with_interval(bursts.durations[inside]),
            mean_with_interval(bursts.amplitudes[inside]),
        )
        summaries.append(BurstSummary(seconds, rate, *sizes))
    return summaries


def marker_onsets(rule: RunningRule) -> Array:
    return np.array([marker.onset for marker in rule.limiter.markers])


def phases_hit(rule: LevelMonitor, course: AnalyticSignal, after: Array | float) -> Array:
    """Return the true phase in degrees, so long `after` each marker at which it is known."""
    true = course.at(marker_onsets(rule) + after)
    return np.asarray(np.degrees(np.angle(true[np.isfinite(true)])) % 360)


def phase_error(phases: Array, target: float) -> tuple[float, float, float]:
    """Return the mean and the circular SD of the errors, and the share within 45 degrees."""
    errors = (phases - target + 180) % 360 - 180
    mean, sd = (statistic(errors, 180, -180) for statistic in (stats.circmean, stats.circstd))
    return float(mean), float(sd), float(np.mean(np.abs(errors) <= 45))


def threshold_truly_passed(rule: LevelMonitor, rhythm: Rhythm, course: AnalyticSignal) -> Array:
    """Tell of each marker whether the true envelope, at that moment, was past the same level."""
    settings, true = rule.settings, np.abs(course.at(marker_onsets(rule)))
    level = (
        true_percentile(rhythm, course, settings.percentile)
        if settings.percentile
        else settings.threshold
    )
    return np.asarray((true[np.isfinite(true)] >= level) == (settings.direction == "up"))


def measured_delay(
    rule: LevelMonitor, course: AnalyticSignal, expected: float
) -> tuple[float, float] | None:
    """Return the lag at which the envelope was most like the true one, and their correlation."""
    times, values = np.array(rule.times), np.array(rule.values)
    ticks = np.flatnonzero(np.isfinite(values))
    ticks, lags = ticks[evenly(len(ticks), _MAX_CORRELATED_TICKS)], expected + _LAGS_SECONDS
    true = np.abs(course.at((times[ticks] - lags[:, np.newaxis]).ravel())).reshape(len(lags), -1)
    if (finite := np.isfinite(true).all(axis=0)).sum() < 50 or not np.ptp(values[ticks][finite]):
        return None
    correlations = np.corrcoef(values[ticks][finite], true[:, finite])[0, 1:]
    return float(lags[correlations.argmax()]), float(correlations.max())
