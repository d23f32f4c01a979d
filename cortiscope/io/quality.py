"""Whether a window of raw samples can be trusted. No test depends on the unit's scale."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import InputError, warn

OK = "ok"
# Not "nan" for the first, which a table reader would take for an empty cell.
FAULTS = ("missing", "flat", "clipped")
MARKED = "marked"
"""Under one of the recording's own `BAD_` annotations."""
ARTEFACT = "artefact"
"""With samples that were kept out of the filters, or in another unit than the training data."""
REASONS = (*FAULTS, MARKED, ARTEFACT)

_FLAT_SECONDS = 0.25
_SILENT_RATIO = 1 / 200
_FEWEST_CLIPPED = 8  # fewer share the top value by chance, in a coarsely digitised signal
_CLIPPED_SHARE, _SATURATED_SHARE = 0.005, 0.25


def channel_faults(window: Array, sfreq: float, units: Sequence[str]) -> Array:
    """Return for each row of (channels, samples) an index into `FAULTS`, or their number."""
    faults = np.full(len(window), len(FAULTS))
    missing: Array = np.count_nonzero(~np.isfinite(window), axis=1) > 0
    if missing.any():
        window = np.where(missing[:, np.newaxis], 0.0, window)
    faults[_stuck(window, max(round(_FLAT_SECONDS * sfreq), 3))] = FAULTS.index("flat")
    faults[_clipped(window) | _clipped(-window)] = FAULTS.index("clipped")
    faults[_silent(window, units)] = FAULTS.index("flat")
    faults[missing] = FAULTS.index("missing")
    return faults


def _silent(samples: Array, units: Sequence[str]) -> Array:
    """Mark channels that are constant, or all but so beside the others of their unit."""
    spans = np.ptp(samples, axis=1)
    marks = spans <= 0
    for unit in set(units):
        own = np.array(units) == unit
        # The lower median, so that an artefact on one of two channels does not silence the other.
        marks[own] |= spans[own] < _SILENT_RATIO * np.sort(spans[own])[(own.sum() - 1) // 2]
    return marks


def warn_of_faults(name: str, qualities: Counter[str], faults: Counter[str], fate: str) -> None:
    """Say how many windows were spoilt, how, and on which channels."""
    total, spoilt = qualities.total(), qualities.total() - qualities[OK]
    if spoilt:
        warn(f"{name}: {spoilt} of {total} windows {fate} ({_causes(qualities, faults)}).")


def refuse_if_all_faulty(name: str, qualities: Counter[str], faults: Counter[str]) -> None:
    if qualities and set(+qualities) <= set(REASONS):
        raise InputError(
            f"{name} gives no prediction, as every window is faulty "
            f"({_causes(qualities, faults)}). Check the electrodes and the file's BAD_ marks, or "
            "use a predictor that was trained without the faulty channels (data.exclude)."
        )


def _causes(qualities: Counter[str], faults: Counter[str]) -> str:
    total = qualities.total()
    how = listed(f"{qualities[reason]} {reason}" for reason in REASONS if qualities[reason])
    if dead := [channel for channel, count in faults.items() if count == total]:
        how += f"; {listed(dead, 6)} dead or faulty throughout"
    elif faults:
        how += "; on " + listed((channel for channel, _ in faults.most_common()), 4)
    return how


def _stuck(window: Array, run: int) -> Array:
    """Mark channels that hold one value for `run` samples."""
    same = window[:, 1:] == window[:, :-1]
    marks = same.sum(axis=1) >= run - 1
    for row in np.flatnonzero(marks):
        changes = np.flatnonzero(np.r_[True, ~same[row], True])
        marks[row] = np.diff(changes).max() >= run
    return marks


def _clipped(window: Array) -> Array:
    """Mark channels whose samples pile up at their highest value.

    The crest of a coarsely digitised or exactly periodic wave repeats too, but at most 2.4 times
    as often as the next value below it.
    """
    top = window.max(axis=1)
    tolerance = 1e-6 * (top - window.min(axis=1))
    at_top = window >= (top - tolerance)[:, np.newaxis]
    counts = at_top.sum(axis=1)
    marks = (counts >= max(_CLIPPED_SHARE * window.shape[1], _FEWEST_CLIPPED)) & (tolerance > 0)
    for row in np.flatnonzero(marks):
        below = window[row, ~at_top[row]]
        next_count = (below >= below.max() - tolerance[row]).sum()
        marks[row] = counts[row] > min(4 * next_count, _SATURATED_SHARE * window.shape[1])
    return marks
