"""A recording's oscillations in a sentence."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cortiscope.wording import counted
from features.arrays import Array


def summary(events: pd.DataFrame, searched: Array, band: Sequence[float]) -> str:
    """`searched` has the seconds of each channel that were fit for it."""
    if not searched.any():
        return "None of the signal was fit to be searched."
    channels = int(np.count_nonzero(searched))
    where = f"from {band[0]:.3g} to {band[1]:.3g} Hz in {counted(channels, 'channel')}"
    if events.empty:
        return f"No oscillation was found {where}."
    rate, each = 60 * len(events) / searched.sum(), " in each" * (channels > 1)
    ranked = events.sort_values("frequency")
    shares = ranked["cycles"].cumsum().to_numpy() / ranked["cycles"].sum()
    middle = ranked["frequency"].iloc[np.searchsorted(shares, 0.5)]
    return (
        f"Found {counted(len(events), 'oscillation')} {where}, or {rate:.3g} a minute{each}. "
        f"Their median cycle is at {middle:.3g} Hz."
    )
