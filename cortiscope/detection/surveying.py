"""Running a detector of epileptic events over a recording, a part at a time."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cortiscope.detection.detecting import Signals
from cortiscope.io.channels import ChannelIndex
from cortiscope.io.progress import track
from cortiscope.io.recording import Segment
from cortiscope.io.wording import listed
from features.arrays import Array
from features.epilepsy.rates import Census
from features.epilepsy.search import Method, in_parts, part_edges, rows_at_once, shifted, table_of
from features.errors import InputError, warn
from features.oscillations import faults

SHORTEST = 1.0
"""The seconds of an unbroken stretch that give a background."""
_MOST_PERIODS, _FEWEST_PERIODS, _PERIOD = 24, 2, 30.0


def survey(signals: Signals, method: Method) -> Census:
    recording, rows, sfreq = signals.electrodes, len(signals.names), method.sfreq
    segments = [
        own for own in recording.source.segments if own.stop - own.first >= SHORTEST * sfreq
    ]
    if not segments:
        raise InputError(
            f"{recording.name} has no unbroken stretch of {SHORTEST:g} s, which is too little "
            "background to judge an event by. Give a longer recording."
        )
    if short := len(recording.source.segments) - len(segments):
        warn(f"{recording.name}: {short} stretches of under {SHORTEST:g} s are not searched.")
    periods = int(np.clip(recording.duration // _PERIOD, _FEWEST_PERIODS, _MOST_PERIODS))
    edges, size = np.linspace(0, recording.duration, periods + 1), rows_at_once(method, rows)

    def parts() -> Iterator[tuple[int, Segment, Any]]:
        for top in range(0, rows, size):
            some = signals.some(list(range(top, min(top + size, rows))))
            for segment in segments:
                read, samples = partial(some.read, segment), segment.stop - segment.first
                for part in in_parts(method, read, len(some.names), samples):
                    yield top, segment, part

    each = sum(len(part_edges(method, rows, own.stop - own.first)) - 1 for own in segments)
    tables, block = [table_of([], method, range(rows))], faults.block_length(sfreq)
    seconds, tallies = np.zeros((rows, periods)), np.zeros((rows, faults.SOUND + 1), dtype=int)
    for top, segment, (found, verdicts, (start, end)) in track(
        parts(), "Detecting", each * -(-rows // size)
    ):
        if found:
            moved = [
                shifted(own, segment.onset) | {"channel": own["channel"] + top} for own in found
            ]
            tables.append(table_of(moved, method, range(rows)))
        samples, own = round((end - start) * sfreq), slice(top, top + len(verdicts))
        firsts = np.arange(verdicts.shape[1]) * block
        period = np.searchsorted(edges[1:-1], segment.onset + start + firsts / sfreq, "right")
        lengths = np.minimum(block, samples - firsts) / sfreq
        seconds[own] += ((verdicts == faults.SOUND) * lengths) @ np.eye(periods)[period]
        tallies[own] += [faults.tally(row, block, samples) for row in verdicts]
    faults.warn_of_faults(tallies, sfreq, signals.names, f"{recording.name}: ")
    events = pd.concat(tables).sort_values(["onset", "channel", "frequency"], ignore_index=True)
    events["channel"] = np.array(signals.names, dtype=object)[events["channel"].to_numpy()]
    return Census(events, signals.names, seconds, edges)


def zone_of(signals: Signals, named: Sequence[str]) -> Array:
    """Return whether each signal is in the zone: itself named, or a pair with a named contact."""
    owner, zone = signals.electrodes.name, np.zeros(len(signals.names), dtype=bool)
    own, contacts = (
        ChannelIndex(signals.names, owner),
        ChannelIndex(signals.electrodes.channel_names, owner),
    )
    for name in named:
        if (row := own.find(name)) is not None:
            zone[row] = True
        elif (contact := contacts.find(name)) is not None:
            zone |= signals.matrix[:, contact] != 0
        else:
            raise InputError(
                f"The onset zone's {name} is not among what is searched in {owner}: "
                f"{listed(signals.names, 40)}. Correct it, or leave it out."
            )
    if zone.all():
        raise InputError("The onset zone holds every channel. Search some outside it too.")
    return zone
