"""Recordings from arrays in memory."""

from collections.abc import Sequence

from cortiscope.io.channels.units import MICROVOLT
from cortiscope.io.recording import Channel, Recording, Segment
from cortiscope.io.sources import Fetched
from features.arrays import Array


def from_array(
    name: str, microvolts: Array, sfreq: float, names: Sequence[str], types: Sequence[str] = ()
) -> Recording:
    """By default every channel is EEG. One of the type `misc` has no unit."""
    channels = tuple(
        Channel(own, kind, "") if kind == "misc" else Channel(own, kind, MICROVOLT, MICROVOLT)
        for own, kind in zip(names, types or ["eeg"] * len(names), strict=True)
    )
    source = Fetched(
        lambda first, stop, rows: microvolts[rows, first:stop],
        name,
        sfreq,
        [Segment(0, microvolts.shape[1], 0.0)],
        range(len(names)),
    )
    return Recording(name, channels, source)
