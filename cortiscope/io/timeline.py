"""A rate and unbroken segments, from timestamps or from a count of samples."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from cortiscope.io.recording import Event, Segment
from cortiscope.io.stamps import jumps, pace_of, smoothed_stamp
from cortiscope.io.wording import counted
from features.errors import InputError, warn

_CLOCK_ERROR = 0.01
"""How far a stated rate may lie from that of the stamps."""


@dataclass(frozen=True)
class Timeline:
    sfreq: float
    segments: list[Segment]
    starts: Sequence[float]
    """When each segment begins, on the clock of the stamps."""
    period: float
    """Between two samples, on that clock."""
    smoothed: Callable[[Segment, int], float] | None = None
    """The stamp of a segment's sample without its jitter, where a clock may wander."""

    def at_sample(self, index: int) -> float:
        segment = self.segments[bisect_right(self.segments, index, key=lambda own: own.first) - 1]
        return segment.onset + (index - segment.first) / self.sfreq

    def event(self, first: int, stop: int, label: str) -> Event:
        """Return the event that covers some samples. That of a single one is an instant."""
        onset, end = self.at_sample(first), self.at_sample(max(stop - 1, 0)) + 1 / self.sfreq
        return Event(onset, end - onset if stop > first + 1 else 0.0, label)

    def at_stamp(self, stamp: float) -> float:
        """Return the time in the recording of the sample with this stamp, though clocks drift."""
        since = stamp - np.asarray(self.starts)
        begun = np.where(since >= -self.period / 2, since, np.inf)
        own = int(begun.argmin())
        segment, place = self.segments[own], float(since[own]) / self.period
        if self.smoothed:
            near = int(np.clip(place, 0, segment.stop - segment.first - 1))
            place = near + (stamp - self.smoothed(segment, segment.first + near)) / self.period
        return round(segment.onset + place / self.sfreq, 6)


def regular(count: int, sfreq: float, start: float = 0.0) -> Timeline:
    return Timeline(sfreq, [Segment(0, count, 0.0)], [start], 1 / sfreq)


def interrupted(count: int, sfreq: float, lost: Mapping[int, int]) -> Timeline:
    """`lost` is the number of samples missing before some, or 0 for a break of unknown length."""
    edges = sorted({0, count, *lost})
    missing = np.cumsum([lost.get(first, 0) for first in edges[:-1]])
    return _laid_out(edges, ((edges[:-1] + missing) / sfreq).tolist(), sfreq, 1 / sfreq)


def counted_timeline(numbers: Any, sfreq: float, step: int = 1) -> Timeline:
    """From an amplifier's own count of samples, given once for every `step` of them."""
    edges = [0, *(index for index, _ in jumps(numbers, step, 0.5)), len(numbers)]
    starts = [float(numbers[first : first + 1][0]) / sfreq for first in edges[:-1]]
    return _laid_out([edge * step for edge in edges], starts, sfreq, 1 / sfreq)


def stamped_timeline(
    stamps: Any,
    owner: object,
    stated: float | None = None,
    given: float | None = None,
    lost: Mapping[int, int] | None = None,
) -> Timeline:
    """`stamps` are in seconds, and are only sliced, so they may stay on disk.

    The rate that the user has `given`, or else the file has `stated`, holds if the stamps bear it
    out. `lost` is the number of samples known to be missing before some of them.
    """
    lost = lost or {}
    if (pace := pace_of(stamps, owner, lost)) is None:
        if nominal := given or stated:
            return regular(len(stamps), nominal, float(stamps[:1][0]))
        raise InputError(f"{owner}: its times never advance. Give the rate with --sfreq.")
    period, jitter, width, steps = pace
    edges = sorted({0, len(stamps), *steps, *lost})
    span = max(np.diff(edges)) * period
    sfreq = _rate(period, jitter / span, span, owner, stated, given)

    starts: list[float] = []
    for before, (first, stop) in zip([0, *edges], pairwise(edges), strict=False):
        if first in lost and first not in steps:
            starts.append(starts[-1] + (first - before + lost[first]) * period)
        else:
            starts.append(
                smoothed_stamp(stamps, first, first, min(first + 4 * width, stop), period)
            )
    lengths = np.diff(edges[:-1]) * period
    if resets := int(np.sum(np.diff(starts) < lengths - np.maximum(1, _CLOCK_ERROR * lengths))):
        warn(
            f"{owner}: its clock is set back {counted(resets, 'time')}. "
            "Each is taken for a break of unknown length."
        )

    def smoothed(segment: Segment, index: int) -> float:
        first, stop = max(index - width, segment.first), min(index + width, segment.stop)
        return smoothed_stamp(stamps, index, first, stop, period)

    return replace(_laid_out(edges, starts, sfreq, period), smoothed=smoothed)


def _laid_out(edges: list[int], starts: list[float], sfreq: float, period: float) -> Timeline:
    segments: list[Segment] = []
    origin, end = starts[0], 0.0
    for (first, stop), start, before in zip(
        pairwise(edges), starts, [-np.inf, *starts], strict=False
    ):
        if start <= before or start - origin < end - max(1.0, _CLOCK_ERROR * end):
            origin = start - end  # The clock was set back.
        segments.append(Segment(first, stop, max(round(start - origin, 6), end)))
        end = segments[-1].onset + (stop - first) / sfreq
    return Timeline(sfreq, segments, starts, period)


def _rate(
    period: float,
    doubt: float,
    span: float,
    owner: object,
    stated: float | None,
    given: float | None,
) -> float:
    """`doubt` is the relative error of `period`, which was measured over `span` seconds."""
    measured, nominal = 1 / period, given or stated
    if nominal:
        if abs(nominal * period - 1) <= _CLOCK_ERROR + doubt or given == stated:
            return nominal
        if not given:
            warn(
                f"{owner} states {nominal:g} Hz, but its timestamps give {measured:.5g} Hz, which "
                f"is used. If the amplifier's rate is sure, pass --sfreq {nominal:g}."
            )
    elif doubt > 0.2:
        raise InputError(
            f"{owner}: its times are too coarse or uneven to give the sampling rate. "
            "Give it with --sfreq, or in the manifest's sfreq column."
        )
    # A whole number of Hz is taken if it fits the stamps as well.
    slack = min(max(doubt, 0.1 * period / span), _CLOCK_ERROR / 2)
    return float(round(measured) if abs(round(measured) * period - 1) <= slack else measured)
