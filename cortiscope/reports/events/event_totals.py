"""What a page needs of any number of events: exact totals, and a sample for the medians."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cortiscope.detection.search import EventStore
from features.arrays import Array
from features.oscillations.descriptors import Bands, in_band, not_yet_covered

_SAMPLE, _SAMPLE_OF_A_CHANNEL = 30_000, 300


class Totals(NamedTuple):
    counts: Array
    """(channels, bands), like the next two."""
    seconds: Array
    """The time that is covered by one event or more."""
    energy: Array
    sample: pd.DataFrame
    """All the events, or a random choice of them."""
    strongest: pd.DataFrame
    """They include each band's."""


def totals_of(events: EventStore, channels: Sequence[str], bands: Bands) -> Totals:
    counts, seconds, energy, ends = np.zeros((4, len(channels), len(bands)))
    size = min(max(_SAMPLE, _SAMPLE_OF_A_CHANNEL * len(channels)), len(events))
    chosen = np.sort(np.random.default_rng(0).choice(len(events), size, replace=False))
    samples, strongest = [], []
    for table in events:
        samples.append(table[table.index.isin(chosen)])
        every = pd.Index(channels).get_indexer(table["channel"])
        for k, name in enumerate(bands):
            inside = in_band(table["frequency"].to_numpy(), bands, name)
            own, rows = table[inside], every[inside]
            # What earlier tables have covered does not count again.
            onsets = np.maximum(own["onset"].to_numpy(), ends[rows, k])
            durations = np.maximum(own["offset"].to_numpy() - onsets, 0)
            np.maximum.at(ends[:, k], rows, own["offset"].to_numpy())
            np.add.at(counts[:, k], rows, 1)
            np.add.at(seconds[:, k], rows, not_yet_covered(onsets, durations, rows))
            np.add.at(energy[:, k], rows, (own["rms"] ** 2 * own["duration"]).to_numpy())
            strongest.append(own.nlargest(1, "amplitude_z"))
        strongest = [pd.concat(strongest)]
    return Totals(counts, seconds, energy, pd.concat(samples), strongest[0])
