"""Continuous variables that a recording holds beside the brain's signals."""

import re

import numpy as np

from cortiscope.io.channels import ChannelIndex
from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import InputError


def find_targets(cell: str, recording: Recording) -> list[int]:
    """Return the channels that a cell names: one, or a list of them."""
    index = ChannelIndex(recording.channel_names, recording.name)

    def parted(text: str, separators: str) -> list[str]:
        if index.find(text) is not None:  # A name may itself hold a comma or a space.
            return [text]
        return [part for own in re.split(separators, text) if (part := own.strip(" []'\""))]

    names = []
    for name in parted(cell, "[,;|]"):
        words = parted(name, r"\s+")
        names += words if all(index.find(word) is not None for word in words) else [name]
    found = [own for name in names if (own := index.find(name)) is not None]
    if not names or len(found) < len(names):
        missing = [name for name in names if index.find(name) is None] or [cell]
        raise InputError(
            f"{recording.name} has no channel {listed(missing)}. Correct the target, and part "
            f"several with |. It has: {listed(recording.channel_names, 40)}."
        )
    if len(set(found)) < len(found):
        raise InputError(f"The target {cell} names a channel twice. Remove one.")
    return found


def values_before(recording: Recording, channel: int, times: Array) -> Array:
    """Return a channel's last sample before each time, at its own rate."""
    own, values = recording.pick([channel]), np.full(len(times), np.nan)
    for segment in own.source.segments:
        length = segment.stop - segment.first
        places = np.ceil((times - segment.onset) * own.sfreq - 0.01).astype(int) - 1
        places[places == length] -= 1  # A window's end is rounded to the nearest sample.
        first = 0
        for chunk in own.chunks(segment):
            inside = (places >= first) & (places < first + chunk.shape[1])
            values[inside] = chunk[0, places[inside] - first]
            first += chunk.shape[1]
    return values
