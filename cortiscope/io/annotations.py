"""Between event tables, MNE's annotations, and a recording's stimuli."""

from typing import Any

import mne
import numpy as np
import pandas as pd

from cortiscope.io.channels.matching import ChannelIndex
from cortiscope.io.recording import Event, Recording
from cortiscope.io.wording import listed
from cortiscope.studies.events import annotated_events
from features.errors import InputError

_NEEDED = ("onset", "duration", "trial_type")
_MOST_TRIGGERS_A_SECOND = 20


def to_annotations(events: pd.DataFrame, raw: Any = None) -> mne.Annotations:
    """Return a detector's events for `raw.set_annotations`, with their measures as `extras`.

    Given the MNE `Raw`, each is tied to its channel, or to both electrodes of its pair.
    """
    if absent := [name for name in _NEEDED if name not in getattr(events, "columns", ())]:
        raise InputError(f"The events have no column {listed(absent)}. Give a detector's table.")
    tied = None
    if raw is not None and "channel" in events:
        index, rows = ChannelIndex(raw.ch_names, "The Raw object"), list(range(len(raw.ch_names)))
        # Numbers are rows only if the table is known to come from an array of all these channels.
        by_row = list(events.attrs.get("searched", ())) == rows
        if not by_row and (
            unknown := [c for c in events["channel"].unique() if not index.terms(str(c))]
        ):
            raise InputError(
                f"The Raw object has no channel {listed(unknown, 6)}. Give the detector channels=, "
                "or leave raw out."
            )
        electrodes = {
            name: [raw.ch_names[i] for i in ([name] if by_row else index.derive([str(name)]).picks)]
            for name in events["channel"].unique()
        }
        tied = [electrodes[name] for name in events["channel"]]
    extras = events.drop(columns=list(_NEEDED)).to_dict("records")
    return mne.Annotations(
        *(events[name].tolist() for name in _NEEDED), ch_names=tied, extras=extras or None
    )


def stimuli_of(recording: Recording) -> list[Event]:
    """Return the annotations, or if there are none, the rising steps of a trigger channel."""
    triggers = [index for index, own in enumerate(recording.channels) if own.type == "stim"]
    if (found := annotated_events(recording)) or not triggers:
        return found
    names = recording.channel_names
    line = recording.pick(
        [next((i for i in triggers if names[i] in ("STI101", "STI 014")), triggers[0])]
    )
    for segment in line.source.segments:
        done, before = 0, np.inf
        for (codes,) in line.chunks(segment):
            # BioSemi keeps its own status above the 16 bits of the triggers.
            codes = np.nan_to_num(codes).round() % 2**16
            for step in np.flatnonzero(np.diff(codes, prepend=before) > 0):
                found.append(
                    Event(
                        segment.onset + (done + step) / line.sfreq, 0.0, f"Trigger {codes[step]:g}"
                    )
                )
            done, before = done + len(codes), codes[-1]
            if len(found) > _MOST_TRIGGERS_A_SECOND * line.duration:  # It is some analogue signal.
                return []
    return found
