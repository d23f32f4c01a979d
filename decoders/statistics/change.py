"""How one person's measures go with a condition, a dose or a score, in a series that drifts."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from features.arrays import Array
from features.errors import InputError

_DRIFT_SHARES = (0.2, 0.5, 0.8, 0.97)
_TIME_CONSTANTS = 5
_PRIOR_OF_NO_DRIFT = 0.3
_MAX_BLOCKS = 96
_MIN_BLOCKS = 5
_MAX_STEPS = 6


class Estimate(NamedTuple):
    """Each array has an entry for each measure. The interval is of 95%."""

    value: Array
    low: Array
    high: Array
    p: Array


class _Series(NamedTuple):
    """Where each observation lies."""

    time: Array
    chain: Array
    """Those of different chains are independent."""
    noise: Array
    """The variance of its own noise, up to a common factor."""
    weight: Array
    slowest: float
    """The time constant of the slowest drift that is reckoned with."""


@dataclass(frozen=True, eq=False)
class Bins:
    """Short stretches of one person's recordings. Each array has an entry for each."""

    values: Array
    """(bins, measures): the means over its windows."""
    x: Array
    windows: Array
    time: Array
    """Seconds into its recording."""
    recording: Array
    occasion: Array
    """Its session, or else its recording, numbered in the order of time."""

    def subset(self, index: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    def merged(self, *keys: Array) -> Self:
        """Average the bins that have all keys in common. They come out in the keys' order."""
        _, first, group = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        group = group.ravel()
        weights = (group == np.arange(len(first))[:, None]) * self.windows
        windows = weights.sum(axis=1)
        # From each group's first, so that an x which they share comes out exactly.
        values, x, time = (
            array[first] + weights / windows[:, None] @ (array - array[first][group])
            for array in (self.values, self.x, self.time)
        )
        return type(self)(values, x, windows, time, self.recording[first], self.occasion[first])


@dataclass(frozen=True, eq=False)
class Slope:
    estimate: Estimate
    unit: str
    """What the interval rests on: `pairs`, the slopes within several occasions; `occasions`, their
    means; `recordings`, their means within one or two occasions; or `blocks` of time."""
    count: int
    """Of those units."""
    unused: int = 0
    """Occasions left out of `pairs`, since x never changed within them."""
    unreplicated: bool = False
    """Whether `blocks` of different recordings are compared. Their interval is then no test, since
    any two recordings differ, and blocks say nothing of by how much."""


def slope(bins: Bins, window: float, hop: float, shares: Array) -> Slope:
    """Estimate each measure's change for a unit of x, from the broadest replication there is.

    `shares` marks the measures that are shares of the windows.
    """
    occasions = bins.merged(bins.occasion)
    by_occasion = [bins.subset(bins.occasion == occasion) for occasion in occasions.occasion]
    varied = [occasion for occasion in by_occasion if np.ptp(occasion.x) > 0]
    grain = shares * min(1.0, window / hop / np.median(occasions.windows))
    if len(varied) >= 3:
        slopes = np.array([_plain_slope(occasion) for occasion in varied])
        grain = 2 * grain / np.ptp(bins.x)
        estimate = _drifting_fit(slopes, np.ones((len(varied), 1)), _in_order(len(varied)), grain)
        return Slope(estimate, "pairs", len(varied), len(by_occasion) - len(varied))
    if len(by_occasion) >= 4 and np.ptp(occasions.x) > 0.25 * np.ptp(bins.x):
        design = np.column_stack([occasions.x - occasions.x.mean(), np.ones(len(by_occasion))])
        estimate = _drifting_fit(occasions.values, design, _in_order(len(by_occasion)), grain)
        return Slope(estimate, "occasions", len(by_occasion))
    recordings = bins.merged(bins.occasion, bins.recording)
    offsets = recordings.occasion[:, None] == occasions.occasion
    spreads = [np.ptp(recordings.x[members]) for members in offsets.T]
    if len(recordings.x) - len(by_occasion) >= 3 and min(spreads) > 0.25 * np.ptp(bins.x):
        design = np.column_stack([recordings.x - recordings.x.mean(), offsets])
        grain = shares * min(1.0, window / hop / np.median(recordings.windows))
        estimate = _drifting_fit(recordings.values, design, _in_order(len(recordings.x)), grain)
        return Slope(estimate, "recordings", len(recordings.x))
    return _within(bins, window, hop, shares)


def _plain_slope(bins: Bins) -> Array:
    centred = bins.x - np.average(bins.x, weights=bins.windows)
    return (bins.windows * centred) @ bins.values / (bins.windows @ centred**2)


def _in_order(count: int) -> _Series:
    alike = np.ones(count)
    return _Series(np.arange(count, dtype=float), alike, alike, alike, count / 2)


def _within(bins: Bins, window: float, hop: float, shares: Array) -> Slope:
    width = max(2 * window, bins.windows.sum() * hop / _MAX_BLOCKS)
    levels, step = np.unique(bins.x, return_inverse=True)
    step = step * min(len(levels), _MAX_STEPS) // len(levels)
    blocks = bins.merged(bins.recording, bins.time // width, step)
    recordings = blocks.recording[:, None] == np.unique(blocks.recording)
    # Where x changes within each recording, their offsets are no evidence.
    varies_within = all(np.ptp(blocks.x[rows]) > 0 for rows in recordings.T)
    offsets = recordings if varies_within else np.ones((len(blocks.x), 1))
    if len(blocks.x) - offsets.shape[1] < _MIN_BLOCKS - 1:
        raise InputError(
            f"there is too little usable signal for an interval. Give {3 * width:g} s or more of "
            "each condition."
        )
    noise = 1 / (blocks.windows + max(window / hop - 1, 0))
    # Between recordings, a drift as slow as they are long is just an offset, of which one
    # recording for each condition can say nothing.
    spans = [np.ptp(bins.time[bins.recording == code]) for code in np.unique(bins.recording)]
    slowest = max(spans) / 2 if varies_within else float(np.mean(spans)) / 4
    series = _Series(blocks.time, blocks.recording, noise, blocks.windows, slowest)
    design = np.column_stack([blocks.x - blocks.x.mean(), offsets])
    estimate = _drifting_fit(blocks.values, design, series, 1.0 * shares)
    return Slope(estimate, "blocks", len(blocks.x), unreplicated=not varies_within)


def _drifting_fit(y: Array, design: Array, series: _Series, grain: Array) -> Estimate:
    """Estimate the weight of the design's first column in each of (observations, measures).

    The estimate is that of plain least squares, so that a difference is one of means. Its error is
    that under independent noise plus a drift whose correlation falls exponentially with time. A
    short series says little about that drift, and taking the likeliest one gives intervals that are
    too narrow. So the error's distribution is averaged over all, by their marginal likelihood.
    `grain` is each measure's least step, which keeps one that never varied from seeming certain.
    """
    scale = np.sqrt(series.weight)
    contrast = np.linalg.pinv(design * scale[:, None])[0] * scale
    value = contrast @ y
    freedom = len(y) - design.shape[1]
    fits = []
    for prior, covariance in _covariances(series):
        root = np.linalg.cholesky(covariance)
        q, r = np.linalg.qr(linalg.solve_triangular(root, design, lower=True))
        white = linalg.solve_triangular(root, y, lower=True)
        squares = np.sum((white - q @ (q.T @ white)) ** 2, axis=0) + grain**2 + 1e-18
        volume = np.log(np.diag(root)).sum() + np.log(np.abs(np.diag(r))).sum()
        evidence = np.log(prior) - volume - freedom / 2 * np.log(squares)
        fits.append([np.sqrt(squares / freedom * (contrast @ covariance @ contrast)), evidence])
    errors, evidence = np.swapaxes(fits, 0, 1)
    weights = special.softmax(evidence, axis=0)

    def beyond(x: Array) -> Array:
        return 2 * np.sum(weights * special.stdtr(freedom, -x / errors), axis=0)

    least, most = special.stdtrit(freedom, 0.975) * np.quantile(errors, (0, 1), axis=0)
    for _ in range(14):
        short = beyond(reach := np.sqrt(least * most)) > 0.05
        least, most = np.where(short, reach, least), np.where(short, most, reach)
    value[np.abs(value) < 1e-9 * most] = 0  # Rounding alone is no change.
    return Estimate(value, value - most, value + most, np.minimum(beyond(np.abs(value)), 1))


def _covariances(series: _Series) -> Iterator[tuple[float, Array]]:
    """Yield each kind of error that is reckoned with, and its prior probability."""
    noise = np.diag(series.noise / series.noise.mean())
    together = series.chain[:, None] == series.chain
    apart = np.abs(series.time[:, None] - series.time)
    gaps = apart[together & (apart > 0)]
    yield _PRIOR_OF_NO_DRIFT, noise
    if not len(gaps):
        return
    step = np.median(np.where(together & (apart > 0), apart, gaps.max()).min(axis=1))
    prior = (1 - _PRIOR_OF_NO_DRIFT) / (_TIME_CONSTANTS * len(_DRIFT_SHARES))
    for tau in np.geomspace(step / 2, max(series.slowest, step), _TIME_CONSTANTS):
        drift = together * np.exp(-apart / tau)
        for share in _DRIFT_SHARES:
            yield prior, (1 - share) * noise + share * drift
