"""The table of oscillations that both detectors give.

Format: Table of oscillations
-----------------------------
`detect oscillations`, `detect peaks` and their Python functions give a row for each event.

- `onset`, `duration`, `offset`: Seconds. The cyclic method fits a burst of two or three cycles
  exactly, and makes a longer, abrupt one about a cycle too long.
- `channel`: Its name. In Python, with no `channels`, its row from 0.
- `trial_type`: `oscillation`.
- `frequency`, `low_frequency`, `high_frequency`: The centre, and the range of the box or of the
  single cycles.
- `cycles`: Duration times frequency.
- `amplitude`, `rms`: Of the rhythm alone, in the signal's unit. The amplitude is half of trough to
  peak.
- `amplitude_z`: The amplitude in noise floors, which is the same at any gain.
- `peak_trough`: From −1 to 1. Above 0, crests are broader than troughs.
- `rise_decay`: From −1 to 1. Above 0, the rise takes longer than the decay.
- `asymmetry`: The two together, from 0 to 1.
- `phase`, `slow_frequency`: For a nested event, its phase in the slower rhythm, in degrees from
  that rhythm's peak, and that rhythm's frequency. Otherwise `n/a`.

The noise floor is the geometric mean of the signal's SD in each quarter-second. Asymmetry is
measured on smoothed waves, so it ranks shapes but understates them: even a sawtooth reads far below
1.

In Python, `attrs["searched"]` has the seconds that were searched on each channel.
`cortiscope.to_annotations(events, raw)` makes MNE annotations of the table, and keeps the measures
as their `extras`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from features.arrays import Array
from features.detection import event_table

MEASURED = (
    "onset",
    "duration",
    "frequency",
    "low_frequency",
    "high_frequency",
    "amplitude",
    "amplitude_z",
    "rms",
    "peak_trough",
    "rise_decay",
    "phase",
    "slow_frequency",
)
"""The columns of a detector's array of events, which this module's docstring defines."""
ONSET, DURATION, FREQUENCY, LOW, HIGH = range(5)
AMPLITUDE, AMPLITUDE_Z, RMS, PEAK_TROUGH, RISE_DECAY = range(5, 10)
PHASE, SLOW_FREQUENCY = range(10, 12)

BANDS = {
    "delta": (0.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 13.0),
    "beta": (13.0, 30.0),
    "gamma": (30.0, 100.0),
    "fast": (100.0, np.inf),
}


def no_events() -> Array:
    return np.empty((0, len(MEASURED)))


def measures_of(events: Array) -> dict[str, Array]:
    """Name the columns, and add those that follow from them."""
    columns = dict(zip(MEASURED, events.T, strict=True))
    derived = {
        "offset": columns["onset"] + columns["duration"],
        "cycles": columns["duration"] * columns["frequency"],
        "asymmetry": np.minimum(np.hypot(columns["peak_trough"], columns["rise_decay"]), 1),
    }
    return {name: columns[name] for name in MEASURED[:3]} | derived | columns


def joined(parts: Sequence[Array]) -> tuple[Array, Array]:
    """Return the events of all rows together, and the row of each."""
    rows = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return np.concatenate([no_events(), *parts]), rows


def oscillation_table(
    parts: Sequence[Array], channels: Sequence[Any], searched: Array
) -> pd.DataFrame:
    """`parts` has each channel's events, and `searched` its valid seconds."""
    events, rows = joined(parts)
    table = event_table(measures_of(events), rows, channels, "oscillation")
    table.attrs = {"searched": dict(zip(channels, searched.tolist(), strict=True))}
    return table
