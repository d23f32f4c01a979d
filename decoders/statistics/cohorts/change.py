"""How one person's measures go with a condition, a dose or a score."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from decoders.statistics.cohorts.drift import Estimate, Series, drifting_fit
from features.arrays import Array
from features.errors import InputError

_MOST_BLOCKS, _FEWEST_BLOCKS = 96, 5
_MOST_STEPS = 6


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
        estimate = drifting_fit(slopes, np.ones((len(varied), 1)), _in_order(len(varied)), grain)
        return Slope(estimate, "pairs", len(varied), len(by_occasion) - len(varied))
    if len(by_occasion) >= 4 and np.ptp(occasions.x) > 0.25 * np.ptp(bins.x):
        design = np.column_stack([occasions.x - occasions.x.mean(), np.ones(len(by_occasion))])
        estimate = drifting_fit(occasions.values, design, _in_order(len(by_occasion)), grain)
        return Slope(estimate, "occasions", len(by_occasion))
    recordings = bins.merged(bins.occasion, bins.recording)
    offsets = recordings.occasion[:, None] == occasions.occasion
    spreads = [np.ptp(recordings.x[members]) for members in offsets.T]
    if len(recordings.x) - len(by_occasion) >= 3 and min(spreads) > 0.25 * np.ptp(bins.x):
        design = np.column_stack([recordings.x - recordings.x.mean(), offsets])
        grain = shares * min(1.0, window / hop / np.median(recordings.windows))
        estimate = drifting_fit(recordings.values, design, _in_order(len(recordings.x)), grain)
        return Slope(estimate, "recordings", len(recordings.x))
    return _within(bins, window, hop, shares)


def _plain_slope(bins: Bins) -> Array:
    centred = bins.x - np.average(bins.x, weights=bins.windows)
    return (bins.windows * centred) @ bins.values / (bins.windows @ centred**2)


def _in_order(count: int) -> Series:
    alike = np.ones(count)
    return Series(np.arange(count, dtype=float), alike, alike, alike, count / 2)


def _within(bins: Bins, window: float, hop: float, shares: Array) -> Slope:
    width = max(2 * window, bins.windows.sum() * hop / _MOST_BLOCKS)
    levels, step = np.unique(bins.x, return_inverse=True)
    step = step * min(len(levels), _MOST_STEPS) // len(levels)
    blocks = bins.merged(bins.recording, bins.time // width, step)
    recordings = blocks.recording[:, None] == np.unique(blocks.recording)
    # Where x changes within each recording, their offsets are no evidence.
    varies_within = all(np.ptp(blocks.x[rows]) > 0 for rows in recordings.T)
    offsets = recordings if varies_within else np.ones((len(blocks.x), 1))
    if len(blocks.x) - offsets.shape[1] < _FEWEST_BLOCKS - 1:
        raise InputError(
            f"there is too little usable signal for an interval. Give {3 * width:g} s or more of "
            "each condition."
        )
    noise = 1 / (blocks.windows + max(window / hop - 1, 0))
    # Between recordings, a drift as slow as they are long is just an offset, of which one
    # recording for each condition can say nothing.
    spans = [np.ptp(bins.time[bins.recording == code]) for code in np.unique(bins.recording)]
    slowest = max(spans) / 2 if varies_within else float(np.mean(spans)) / 4
    series = Series(blocks.time, blocks.recording, noise, blocks.windows, slowest)
    design = np.column_stack([blocks.x - blocks.x.mean(), offsets])
    estimate = drifting_fit(blocks.values, design, series, 1.0 * shares)
    return Slope(estimate, "blocks", len(blocks.x), unreplicated=not varies_within)
