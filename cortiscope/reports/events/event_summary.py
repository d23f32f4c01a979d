"""A recording's oscillations in a sentence."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cortiscope.detection.search import EventStore
from cortiscope.io.wording import counted
from features.arrays import Array


def summary(events: EventStore, searched: Array, band: Sequence[float]) -> str:
    """`searched` has the seconds of each channel that were fit for it."""
    if not searched.any():
        return "None of the signal was fit to be searched."
    channels = int(np.count_nonzero(searched))
    where = f"from {band[0]:.3g} to {band[1]:.3g} Hz in {counted(channels, 'channel')}"
    if not len(events):
        return f"No oscillation was found {where}."
    rate, each = 60 * len(events) / searched.sum(), " in each" * (channels > 1)
    cycles = pd.Series(dtype=float)
    for table in events:  # by the frequency as it is written, of which there are only so many
        step = 10 ** (np.floor(np.log10(table["frequency"])) - 2)
        written = (table["frequency"] / step).round() * step
        cycles = cycles.add(table["cycles"].groupby(written).sum(), fill_value=0)
    middle = cycles.index[np.searchsorted(cycles.cumsum() / cycles.sum(), 0.5)]
    return (
        f"Found {counted(len(events), 'oscillation')} {where}, or {rate:.3g} a minute{each}. "
        f"Their median cycle is at {middle:.3g} Hz."
    )
