"""The table that every detector returns: a row for each event, as in a BIDS events file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from features.arrays import Array

LEADING = ("onset", "duration", "channel", "trial_type", "frequency")


def event_table(
    measures: Mapping[str, Any], rows: Array, channels: Sequence[Any], trial_type: Any
) -> pd.DataFrame:
    """Return the events in order of time. `rows` says which of `channels` each one is on."""
    order = np.lexsort([measures["frequency"], rows, measures["onset"]])
    columns = {name: values[order] for name, values in measures.items()}
    columns["channel"] = np.asarray(channels)[rows[order]]
    columns["trial_type"] = np.broadcast_to(trial_type, len(order))[order]
    return pd.DataFrame({name: columns[name] for name in (*LEADING, *measures)}, copy=False)
