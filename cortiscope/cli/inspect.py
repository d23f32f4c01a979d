"""`cortiscope inspect`."""

from argparse import Namespace
from collections import Counter
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cortiscope.cli.options import open_recording, wanted_channels
from cortiscope.outputs import json_bytes
from cortiscope.recordings.amplitude import standard_deviations
from cortiscope.recordings.recording import Recording
from cortiscope.wording import counted, listed


def run(arguments: Namespace) -> None:
    recording = open_recording(arguments.recording, arguments)
    if wanted := wanted_channels(arguments):
        recording = recording.derived(wanted)
    summary = _summary(recording)
    if arguments.json:
        print(json_bytes(summary).decode(), end="")
        return
    size = counted(len(recording.channels), "channel")
    print(f"{recording.name}: {size}, {recording.sfreq:g} Hz, {recording.duration:g} s")
    if recording.gaps:
        print(
            "Gaps:", listed((f"{length:g} s at {onset:g} s" for onset, length in recording.gaps), 8)
        )
    if labels := Counter(own.label for own in recording.annotations):
        print("Annotations:", listed((f"{name[:40]!r} ({n})" for name, n in labels.items()), 12))
    table = Table("Channel", "Type", "SD", "Unit", "", box=None, pad_edge=False)
    table.columns[2].justify = "right"
    for own in summary["channels"]:
        dead = not own["sd"] or np.isnan(own["sd"])
        note = "marked bad" if own["bad"] else "dead" if dead else ""
        if own["sfreq"] != recording.sfreq:
            note = f"{own['sfreq']:g} Hz {note}"
        table.add_row(*map(Text, (own["name"], own["type"], f"{own['sd']:.4g}", own["unit"], note)))
    Console().print(table)


def _summary(recording: Recording) -> dict[str, Any]:
    channels = [
        {"name": own.name, "type": own.type, "unit": own.unit, "sd": float(sd), "bad": own.bad}
        | {"sfreq": rate}
        for own, sd, rate in zip(
            recording.channels, standard_deviations(recording), recording.rates(), strict=True
        )
    ]
    return {
        "sfreq": recording.sfreq,
        "duration": recording.duration,
        "gaps": [{"onset": onset, "duration": length} for onset, length in recording.gaps],
        "channels": channels,
    }
