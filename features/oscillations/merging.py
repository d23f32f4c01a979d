"""Joining CHO's events that overlap, within a part of a signal and across parts."""

import numpy as np

from features.arrays import Array
from features.oscillations import table

_MAX_MERGED_RATIO = 1.25
"""Between two boxes' frequencies."""
_MAX_MERGED_GAP_SECONDS = 0.5
"""Two boxes with a fault between them are further apart than this."""


def merge_overlapping(events: Array) -> Array:
    """Join the boxes of similar frequency that overlap, or lie less than half a cycle apart."""
    if len(events) < 2:
        return events
    done: list[Array] = []
    running: list[Array] = []
    for event in events[np.argsort(events[:, table.ONSET], kind="stable")]:
        onset, hz = event[table.ONSET], event[table.FREQUENCY]
        going_on = []
        for earlier in running:
            if _end(earlier) + min(0.5 / earlier[table.FREQUENCY], _MAX_MERGED_GAP_SECONDS) < onset:
                done.append(earlier)
            elif 1 / _MAX_MERGED_RATIO < earlier[table.FREQUENCY] / hz < _MAX_MERGED_RATIO:
                event = _union(earlier, event)
            else:
                going_on.append(earlier)
        running = [*going_on, event]
    return np.reshape([*done, *running], (-1, events.shape[1]))


def split_finished(events: Array, horizon: float) -> tuple[Array, Array]:
    """Split events into those that no event after `horizon` can be merged with, and the rest."""
    events = events[np.argsort(events[:, table.ONSET], kind="stable")]
    onsets = events[:, table.ONSET]
    reach = np.maximum.accumulate(onsets + events[:, table.DURATION]) + _MAX_MERGED_GAP_SECONDS
    cuts = np.flatnonzero(reach < np.minimum(np.r_[onsets[1:], np.inf], horizon)) + 1
    cut = cuts.max(initial=0)
    return events[:cut], events[cut:]


def without_harmonics_by_size(events: Array) -> Array:
    """Drop what lies mostly within a stronger event, at a multiple of its frequency.

    Noise can hide the fundamental from a short box's autocorrelation.
    """
    if len(events) < 2:
        return events
    onsets, hz = events[:, table.ONSET], events[:, table.FREQUENCY]
    middles = onsets + events[:, table.DURATION] / 2
    order = np.argsort(middles)
    kept = np.ones(len(events), dtype=bool)
    spans = np.searchsorted(middles[order], [onsets, onsets + events[:, table.DURATION]])
    for host in np.flatnonzero(spans[1] - spans[0] > 1):
        within = order[spans[0, host] : spans[1, host]]
        ratio = hz[within] / hz[host]
        multiple = np.abs(ratio / np.clip(ratio.round(), 2, 6) - 1) < 0.1
        size = events[within, table.RMS] / events[host, table.RMS]
        # A long event's frequency wanders, and its first harmonics with it.
        faint = (ratio > 1.7) & (ratio < 3.4) & (size < 0.6)
        kept[within[multiple & (size < 1) | faint]] = False
    return events[kept]


def _end(event: Array) -> float:
    return event[table.ONSET] + event[table.DURATION]


def _union(first: Array, second: Array) -> Array:
    union = (first * first[table.DURATION] + second * second[table.DURATION]) / (
        first[table.DURATION] + second[table.DURATION]
    )
    union[table.ONSET] = min(first[table.ONSET], second[table.ONSET])
    union[table.DURATION] = max(_end(first), _end(second)) - union[table.ONSET]
    union[table.LOW] = min(first[table.LOW], second[table.LOW])
    union[table.HIGH] = max(first[table.HIGH], second[table.HIGH])
    # Two parts of a signal may both give an event, and then agree on its phase.
    same = union[table.DURATION] < 1.1 * first[table.DURATION]
    union[table.PHASE :] = first[table.PHASE :] if same else np.nan
    return union
