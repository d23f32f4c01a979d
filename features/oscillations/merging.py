"""The cyclic method's last steps, on the events of one channel."""

import numpy as np

from features.arrays import Array
from features.oscillations import table

_LIKE_FREQUENCY = 1.25
_LONGEST_BRIDGE = 0.5
"""In seconds. A fault parts two boxes by more."""


def merged(events: Array) -> Array:
    """Join the boxes of like frequency that overlap, or lie less than half a cycle apart."""
    if len(events) < 2:
        return events
    done: list[Array] = []
    running: list[Array] = []
    for event in events[np.argsort(events[:, table.ONSET], kind="stable")]:
        onset, hz = event[table.ONSET], event[table.FREQUENCY]
        going_on = []
        for other in running:
            if _end(other) + min(0.5 / other[table.FREQUENCY], _LONGEST_BRIDGE) < onset:
                done.append(other)
            elif 1 / _LIKE_FREQUENCY < other[table.FREQUENCY] / hz < _LIKE_FREQUENCY:
                event = _union(other, event)
            else:
                going_on.append(other)
        running = [*going_on, event]
    return np.reshape([*done, *running], (-1, events.shape[1]))


def settled(events: Array, horizon: float) -> tuple[Array, Array]:
    """Return the events that neither the rest nor any after `horizon` can reach, and the rest."""
    events = events[np.argsort(events[:, table.ONSET], kind="stable")]
    onsets = events[:, table.ONSET]
    reach = np.maximum.accumulate(onsets + events[:, table.DURATION]) + _LONGEST_BRIDGE
    cuts = np.flatnonzero(reach < np.minimum(np.r_[onsets[1:], np.inf], horizon)) + 1
    cut = cuts.max(initial=0)
    return events[:cut], events[cut:]


def without_harmonics(events: Array) -> Array:
    """Drop what lies mostly within a stronger event, at a multiple of its frequency.

    Noise can hide the fundamental from a short box's autocorrelation.
    """
    if len(events) < 2:
        return events
    onsets, hz = events[:, table.ONSET], events[:, table.FREQUENCY]
    middles = onsets + events[:, table.DURATION] / 2
    order, kept = np.argsort(middles), np.ones(len(events), dtype=bool)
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


def _union(a: Array, b: Array) -> Array:
    both = (a * a[table.DURATION] + b * b[table.DURATION]) / (a[table.DURATION] + b[table.DURATION])
    both[table.ONSET] = min(a[table.ONSET], b[table.ONSET])
    both[table.DURATION] = max(_end(a), _end(b)) - both[table.ONSET]
    both[table.LOW], both[table.HIGH] = (
        min(a[table.LOW], b[table.LOW]),
        max(a[table.HIGH], b[table.HIGH]),
    )
    return both
