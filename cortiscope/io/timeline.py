"""A sampling rate and unbroken segments, from timestamps or from a count of samples.

Timestamps may be rounded, jittered or late. A stamp's residual is the stamp less the time at which
its sample is due. Residuals wander within the jitter, and rise for a while when a buffer is late.
Only lost samples raise them for good. Stamps are only ever sliced, so they may stay on disk.

Format: Timestamps
------------------
Stamps may be rounded, jittered, or shared by a packet. A gap is a delay that exceeds their usual
spread and is never caught up. Exact stamps thus show one lost sample. With jittered ones, a loss of
under 40 ms goes unseen unless the file also counts its samples. Losses in most seconds pass for
jitter, except in an XDF file whose stamps lie whole samples apart. A clock that is set back is a
break of unknown length.

A stated rate holds if the stamps agree within 1%. Otherwise theirs is used, with a warning. A
measured rate is rounded to whole Hz only if that fits the stamps as well. A file's own markers stay
with their samples when its clocks drift.
"""

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.recording import Event, Segment
from cortiscope.io.wording import counted
from features.arrays import Array
from features.errors import InputError, advise, warn

WITH_SFREQ = "with --sfreq, or in the manifest's sfreq column"
"""How a user gives the sampling rate."""
_CLOCK_TOLERANCE = 0.01
"""The fraction by which a stated rate may differ from that of the stamps."""

_CHUNK_STAMPS = 2**18
MAX_STALL_SECONDS = 0.04
"""The seconds by which a computer that stamps samples may fall behind without losing any."""


@dataclass(frozen=True)
class SampleTimeline:
    sfreq: float
    segments: list[Segment]
    starts: Sequence[float]
    """When each segment begins, on the clock of the stamps."""
    period: float
    """Between two samples, on that clock."""
    smoothed: Callable[[Segment, int], float] | None = None
    """The stamp of a segment's sample without its jitter, where a clock may wander."""

    def at_sample(self, index: int) -> float:
        following = bisect_right(self.segments, index, key=lambda segment: segment.first)
        segment = self.segments[following - 1]
        return segment.onset + (index - segment.first) / self.sfreq

    def event(self, first: int, stop: int, label: str) -> Event:
        """Return the event that covers some samples. That of a single one is an instant."""
        onset, end = self.at_sample(first), self.at_sample(max(stop - 1, 0)) + 1 / self.sfreq
        return Event(onset, end - onset if stop > first + 1 else 0.0, label)

    def at_stamp(self, stamp: float) -> float:
        """Return the time in the recording of the sample with this stamp, though clocks drift."""
        since = stamp - np.asarray(self.starts)
        begun = np.where(since >= -self.period / 2, since, np.inf)
        index = int(begun.argmin())
        segment, place = self.segments[index], float(since[index]) / self.period
        if self.smoothed:
            near = int(np.clip(place, 0, segment.stop - segment.first - 1))
            place = near + (stamp - self.smoothed(segment, segment.first + near)) / self.period
        return round(segment.onset + place / self.sfreq, 6)


def regular_timeline(count: int, sfreq: float, start: float = 0.0) -> SampleTimeline:
    return SampleTimeline(sfreq, [Segment(0, count, 0.0)], [start], 1 / sfreq)


def interrupted_timeline(count: int, sfreq: float, lost: Mapping[int, int]) -> SampleTimeline:
    """`lost` is the number of samples missing before some, or 0 for a break of unknown length."""
    edges = sorted({0, count, *lost})
    missing = np.cumsum([lost.get(first, 0) for first in edges[:-1]])
    return _timeline_from_edges(edges, ((edges[:-1] + missing) / sfreq).tolist(), sfreq, 1 / sfreq)


def counted_timeline(numbers: Any, sfreq: float, step: int = 1) -> SampleTimeline:
    """Return the timeline of an amplifier's sample numbers, given once every `step` samples."""
    edges = [0, *(index for index, _ in _jumps(numbers, step, 0.5)), len(numbers)]
    starts = [float(numbers[first : first + 1][0]) / sfreq for first in edges[:-1]]
    return _timeline_from_edges([edge * step for edge in edges], starts, sfreq, 1 / sfreq)


def stamped_timeline(
    stamps: Any,
    recording_name: object,
    stated: float | None = None,
    given: float | None = None,
    lost: Mapping[int, int] | None = None,
) -> SampleTimeline:
    """`stamps` are in seconds, and are only sliced, so they may stay on disk.

    The rate that the user has `given`, or else the file has `stated`, holds if the stamps bear it
    out. `lost` is the number of samples known to be missing before some of them.
    """
    lost = lost or {}
    if (timing := estimate_timing(stamps, recording_name, lost)) is None:
        if nominal := given or stated:
            return regular_timeline(len(stamps), nominal, float(stamps[:1][0]))
        cause = f"{recording_name}: its times never advance."
        raise InputError(advise(cause, "Give the rate with --sfreq.", "sfreq"))
    period, jitter, width, steps = timing
    edges = sorted({0, len(stamps), *steps, *lost})
    span = max(np.diff(edges)) * period
    sfreq = _choose_rate(period, jitter / span, span, recording_name, stated, given)

    starts: list[float] = []
    for before, (first, stop) in zip([0, *edges], pairwise(edges), strict=False):
        if first in lost and first not in steps:
            starts.append(starts[-1] + (first - before + lost[first]) * period)
        else:
            starts.append(
                _smoothed_stamp(stamps, first, first, min(first + 4 * width, stop), period)
            )
    lengths = np.diff(edges[:-1]) * period
    if resets := int(np.sum(np.diff(starts) < lengths - np.maximum(1, _CLOCK_TOLERANCE * lengths))):
        warn(
            f"{recording_name}: its clock is set back {counted(resets, 'time')}. "
            "Each is taken for a break of unknown length."
        )

    def smoothed(segment: Segment, index: int) -> float:
        first, stop = max(index - width, segment.first), min(index + width, segment.stop)
        return _smoothed_stamp(stamps, index, first, stop, period)

    return replace(_timeline_from_edges(edges, starts, sfreq, period), smoothed=smoothed)


def _timeline_from_edges(
    edges: list[int], starts: list[float], sfreq: float, period: float
) -> SampleTimeline:
    segments: list[Segment] = []
    origin, end = starts[0], 0.0
    for (first, stop), start, before in zip(
        pairwise(edges), starts, [-np.inf, *starts], strict=False
    ):
        if start <= before or start - origin < end - max(1.0, _CLOCK_TOLERANCE * end):
            origin = start - end  # The clock was set back.
        segments.append(Segment(first, stop, max(round(start - origin, 6), end)))
        end = segments[-1].onset + (stop - first) / sfreq
    return SampleTimeline(sfreq, segments, starts, period)


def _choose_rate(
    period: float,
    uncertainty: float,
    span: float,
    recording_name: object,
    stated: float | None,
    given: float | None,
) -> float:
    """`uncertainty` is the relative error of `period`, which was measured over `span` seconds."""
    measured, nominal = 1 / period, given or stated
    if nominal:
        if abs(nominal * period - 1) <= _CLOCK_TOLERANCE + uncertainty or given == stated:
            return nominal
        if not given:
            cause = (
                f"{recording_name} states {nominal:g} Hz, but its timestamps give {measured:.5g} "
                "Hz, which is used."
            )
            remedy = f"If you are sure of the amplifier's rate, pass --sfreq {nominal:g}."
            warn(advise(cause, remedy, "sfreq", [nominal]))
    elif uncertainty > 0.2:
        cause = f"{recording_name}: its times are too coarse or uneven to give the sampling rate."
        raise InputError(advise(cause, f"Give it {WITH_SFREQ}.", "sfreq"))
    # A whole number of Hz is taken if it fits the stamps as well.
    tolerance = min(max(uncertainty, 0.1 * period / span), _CLOCK_TOLERANCE / 2)
    return float(round(measured) if abs(round(measured) * period - 1) <= tolerance else measured)


class StampTiming(NamedTuple):
    period: float
    jitter: float
    width: int
    """How many neighbouring stamps are needed to average out rounding and jitter."""
    steps: set[int]
    """The samples at which the stamps jump for good."""


def estimate_timing(
    stamps: Any, recording_name: object, breaks: Collection[int]
) -> StampTiming | None:
    """Return None if the stamps never advance. `breaks` are samples known to follow a gap."""
    probe = _finite(stamps[:_CHUNK_STAMPS], recording_name)
    if np.ptp(probe) < 1e-9:
        return None
    if (period := rough_period(probe)) <= 0:
        raise InputError(f"{recording_name}: its times run backwards. Sort the samples by time.")
    per_stamp = len(probe) / (np.count_nonzero(np.diff(probe)) + 1)
    width = int(np.clip(min(max(1 / period, 4 * per_stamp), len(probe) / 4), 2, 2**14))
    for _ in range(2):  # The second round has the period without the gaps.
        jitter = _jitter(probe, period, width)
        floor = (
            MAX_STALL_SECONDS if jitter > period / 10 and not _only_rounded(probe, period) else 0.0
        )
        steps = set(
            _lasting_jumps(stamps, recording_name, period, max(jitter, period / 2, floor), width)
        )
        edges = sorted({0, len(stamps), *steps, *breaks})
        period = _fitted_period(stamps, edges, 2 * (jitter + period)) or period
    return StampTiming(period, jitter, width, steps)


def _smoothed_stamp(stamps: Any, index: int, first: int, stop: int, period: float) -> float:
    """Return a sample's stamp without its jitter, from those of `first` up to `stop`."""
    return float(np.median(_residuals(stamps, first, stop, period))) + index * period


def rough_period(stamps: Array) -> float:
    """Return the median seconds per sample, over lags that average out rounding but few gaps."""
    per_stamp = len(stamps) / (np.count_nonzero(np.diff(stamps)) + 1)
    lag = max(min(round(32 * per_stamp), len(stamps) // 8), min(round(per_stamp), len(stamps) - 1))
    spans = (stamps[lag:] - stamps[:-lag]) / lag
    return float(np.median(spans) or spans.mean())


def _finite(stamps: Any, recording_name: object) -> Array:
    stamps = np.asarray(stamps, dtype=float)
    if not (np.abs(stamps) < 1e30).all():
        raise InputError(
            f"{recording_name}: some of its times are missing. Fill them in, or export again."
        )
    return stamps


def _residuals(stamps: Any, first: int, stop: int, period: float) -> Array:
    part = np.asarray(stamps[first:stop], dtype=float)
    return part - np.arange(first, first + len(part)) * period


def _jitter(stamps: Array, period: float, width: int) -> float:
    """Return the usual spread of the stamps about their due times, among `width` neighbours."""
    residuals = _residuals(stamps, 0, len(stamps) // width * width, period).reshape(-1, width)
    return float(np.percentile(np.ptp(residuals, axis=1), 25))


def _only_rounded(stamps: Array, period: float) -> bool:
    """Tell rounded stamps from jittered ones: rounding leaves only two sizes of step."""
    _, counts = np.unique(np.round(np.diff(stamps) / period, 2), return_counts=True)
    return bool(np.sort(counts)[-2:].sum() > 0.98 * counts.sum())


def _jumps(stamps: Any, period: float, tolerance: float) -> Iterator[tuple[int, float]]:
    """Yield each sample whose stamp is not `period` after the last, and by how much it is late."""
    for first in range(0, len(stamps) - 1, _CHUNK_STAMPS):
        delay = np.diff(np.asarray(stamps[first : first + _CHUNK_STAMPS + 1], dtype=float)) - period
        for index in np.flatnonzero(~(np.abs(delay) <= tolerance)).tolist():
            yield first + index + 1, float(delay[index])


def _lasting_jumps(
    stamps: Any, recording_name: object, period: float, tolerance: float, width: int
) -> Iterator[int]:
    """Yield the jumps that last. A stalled buffer catches up, and a misplaced stamp is alone."""
    last = 0
    for index, delay in _jumps(stamps, period, tolerance):
        _finite([delay], recording_name)
        reach = int(min(1.5 * abs(delay) / period, _CHUNK_STAMPS))
        if delay > 0:
            before = _residuals(stamps, max(index - width, last), index, period)
            # Only up to a reset of the clock, which would hide the gap.
            after = _residuals(stamps, index, index + width + reach, period)
            resets = np.flatnonzero(np.diff(after) < -delay - 2 * tolerance - period)
            after = after[: resets[0] + 1] if len(resets) else after
            lasting = after.min() - np.percentile(before, 10) > tolerance
        else:
            before = _residuals(stamps, max(index - width - reach, last), index, period)
            after = _residuals(stamps, index, index + width, period)
            lasting = delay < -period - tolerance and np.median(after) < before.min() - tolerance
        if lasting:
            last = index
            yield index


def _fitted_period(stamps: Any, edges: list[int], spread: float) -> float:
    """Pool the time between the two ends of each segment. Averaging each end undoes rounding.

    Stamps beyond the usual `spread` are left out.
    """
    seconds = samples = 0.0
    for first, stop in pairwise(edges):
        if size := min((stop - first) // 2, 2**14):
            head, tail = (
                np.asarray(stamps[start : start + size], dtype=float)
                for start in (first, stop - size)
            )
            spans = tail - head
            usual = np.abs(spans - np.sort(spans)[size // 2]) <= spread
            seconds += size * float(np.mean(spans[usual]))
            samples += size * (stop - size - first)
    return max(seconds / samples, 0.0) if samples else 0.0
