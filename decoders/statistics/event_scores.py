"""Scoring detected episodes against reference ones, event by event, by the rules of SzCORE.

After Dan et al. 2024. Events are (events, 2) arrays of onsets and ends, in seconds. The paper's
own package works on a grid of 0.1 s, and this on the times as they are.

Method: Scoring by event
------------------------
The rules are those of SzCORE (Dan et al. 2024), and the tests hold the counts to those of its
package, `timescoring`.

- An episode is found if an alarm overlaps it, or the 30 s before or the 60 s after it. Any other
  alarm is false.
- In both lists, events under 90 s apart are one, and one of over 5 minutes counts once for each 5.
- All of each recording's rows are scored, as `--episodes` would write them. An episode in faulty
  signal is a miss.

**Several classes**, such as TUH's types of seizure, are each scored by themselves, so one found as
another is a miss and a false alarm. They are therefore also scored as one: `episodes.any_class` in
`metrics.json`, and `any class` in the finding, the report, the card and `scored_episodes.csv`.

**Which classes are scored so.** The background is the class with the most time, and needs half of
it. Another comes as episodes if it has at most a quarter, and most of its marks last 5 s, lie 90 s
apart and have background on both sides. Four fifths of the time must be labelled, and sleep stages
never count. `episodes=true` takes every class but the background, and `episodes=false` none. Where
a class meets these conditions, [`model=auto`](../methods/auto.md) fits its members for episodes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from features.arrays import Array
from features.spans import merged

TOLERANCE_BEFORE, TOLERANCE_AFTER = 30.0, 60.0
"""A detection may lie so long before an event's onset, or after its end."""
MERGED_WITHIN = 90.0
"""Events that are less far apart are one."""
SPLIT_AFTER = 300.0
"""A longer event counts once for each such stretch, so that a constant alarm is many false ones."""
SECONDS_A_DAY = 86400.0
_ROUNDING = 1e-6


class EventMatch(NamedTuple):
    """Both lists of events as they are counted: merged, and then split."""

    reference: Array
    found: Array
    """Marks the reference events that a detection overlaps, with their tolerances."""
    delays: Array
    """For each reference event, the seconds from its onset until its alarm was known. It is NaN for
    a miss, and for the later parts of a long event. An alarm that was already on counts from the
    start of the tolerance."""
    detected: Array
    false: Array
    """Marks the detections that overlap no reference event, nor its tolerances."""


def match_events(
    reference: ArrayLike, detected: ArrayLike, known: ArrayLike | None = None
) -> EventMatch:
    """Match the events of one recording. They may be in any order, and may overlap.

    `known` is the time at which each detection could first have been raised as an alarm. By
    default that is its onset, which no live detector achieves.
    """
    whole = merged(reference, MERGED_WITHIN)
    events = _split(whole)
    raw = np.reshape(np.asarray(detected, dtype=float), (-1, 2))
    alarms = _split(merged(raw, MERGED_WITHIN))
    tolerated = events + np.array([-TOLERANCE_BEFORE, TOLERANCE_AFTER])
    found = overlaps(tolerated, alarms)

    times = raw[:, 0] if known is None else np.asarray(known, dtype=float)
    delays = np.full(len(events), np.nan)
    for number in np.flatnonzero(found & np.isin(events[:, 0], whole[:, 0])):
        first, last = tolerated[number]
        if len(near := times[(raw[:, 1] > first) & (raw[:, 0] < last)]):
            delays[number] = max(near.min(), first) - events[number, 0]
    return EventMatch(events, found, delays, alarms, ~overlaps(alarms, tolerated))


def event_scores(
    events: ArrayLike, found: ArrayLike, false: ArrayLike, seconds: ArrayLike
) -> dict[str, Array]:
    """Score counts of reference events, of those found, and of false alarms in so many seconds.

    The counts may be arrays of one shape. A score with nothing to count is NaN.
    """
    events, found, false = (np.asarray(count, dtype=float) for count in (events, found, false))
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "event_sensitivity": found / events,
            "event_precision": found / (found + false),
            "event_f1": 2 * found / (events + found + false),
            "false_alarms_per_24h": false * SECONDS_A_DAY / seconds,
        }


def overlaps(events: Array, others: Array) -> Array:
    """Mark the events that share time with any of the others, whose onsets and ends ascend."""
    begun = np.searchsorted(others[:, 0], events[:, 1] - _ROUNDING)
    return np.asarray(begun > np.searchsorted(others[:, 1], events[:, 0] + _ROUNDING))


def _split(events: Array) -> Array:
    counts = np.ceil((events[:, 1] - events[:, 0] - _ROUNDING) / SPLIT_AFTER).clip(1).astype(int)
    onsets, ends = np.repeat(events, counts, axis=0).T
    onsets = onsets + SPLIT_AFTER * (
        np.arange(len(ends)) - (counts.cumsum() - counts).repeat(counts)
    )
    return np.column_stack([onsets, np.minimum(onsets + SPLIT_AFTER, ends)])
