"""The detectors `oscillations` and `peaks`, over a recording."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.detection.results import Findings, Settings
from cortiscope.detection.search import Search
from cortiscope.detection.signals import Signals
from cortiscope.detection.store import EventStore
from cortiscope.io.events import read_events, states
from cortiscope.io.paths import user_path
from cortiscope.io.recording import Event
from cortiscope.io.wording import counted
from features.arrays import Array
from features.detection import Detector
from features.errors import errors_about, warn
from features.inputs import check_at_least
from features.mains import MAINS_HZ
from features.oscillations import table
from features.oscillations.descriptors import method_named

_MAX_MAINS_SHARE = 0.2
_METHOD_SETTINGS = (
    "preset",
    "threshold",
    "tolerance",
    "agreement",
    "regularity",
    "min_cycles",
    "excess",
)


class OscillationFindings(NamedTuple):
    """The oscillations of one recording, and how they were sought."""

    method: Any
    """A `CyclicMethod` or a `PeakMethod`."""
    events: EventStore
    min_duration: float
    stimuli: Sequence[Event] | None
    """Those of `--stimuli`, which the page shows in place of the recording's own events."""


@dataclass(frozen=True)
class _OscillationSettings(Settings):
    min_duration: float = 0.0
    min_cycles: float | None = None
    excess: float | None = None
    regularity: float | None = None
    stimuli: str | None = None
    """A file of events, against which the page draws the oscillations."""
    encoding: str | None = None

    method: ClassVar[str]
    noun: ClassVar = "oscillation"
    measures: ClassVar = {
        "frequency": "Frequency (Hz)",
        "duration": "Duration (s)",
        "cycles": "Cycles",
        "amplitude": "Amplitude",
        "asymmetry": "Asymmetry",
    }

    @property
    def files(self) -> list[Path]:
        return [user_path(self.stimuli)] if self.stimuli else []

    def method_for(self, signals: Signals) -> Any:
        settings = vars(self).items()
        given = {
            key: value for key, value in settings if key in _METHOD_SETTINGS and value is not None
        }
        with errors_about(signals.electrodes.name):
            return method_named(self.method).for_signal(
                signals.electrodes.sfreq, signals.longest, self.band, **given
            )

    def find(self, search: Search) -> Findings:
        signals = search.signals
        stimuli = None
        if self.stimuli:
            options = {"encoding": self.encoding, "default_label": "stimulus"}
            stimuli = states(read_events(user_path(self.stimuli), signals.electrodes, **options))
        check_at_least("--min-duration", self.min_duration, 0)
        method = self.method_for(signals)
        events = find_oscillations(search, method, self.min_duration)
        summary = _summary(events, search, method.band)
        details = OscillationFindings(method, events, self.min_duration, stimuli)
        return Findings(events, summary, method.threshold, details, method.band)


@dataclass(frozen=True)
class CyclicSettings(_OscillationSettings):
    agreement: float | None = None

    kind: ClassVar = "oscillations"
    method: ClassVar = "cyclic"
    threshold_factors: ClassVar = (0.25, 0.5, 2, 4, 8, 16)


@dataclass(frozen=True)
class PeakSettings(_OscillationSettings):
    tolerance: float | None = None

    kind: ClassVar = "peaks"
    method: ClassVar = "peaks"
    threshold_factors: ClassVar = (0.2, 0.5, 3, 10, 20, 40)


def find_oscillations(
    search: Search, method: Detector[list[Array]], shortest: float = 0.0
) -> EventStore:
    """Return the events of `shortest` seconds or more."""
    store = EventStore(search.signals.names, "oscillation", table.measures_of, len(table.MEASURED))
    hum = np.zeros(len(MAINS_HZ))
    for rows, part in search.parts(method):
        for row, events in zip(rows, part.events, strict=True):
            events = events[search.includes(events[:, table.ONSET])]
            near = np.abs(np.subtract.outer(MAINS_HZ, events[:, table.FREQUENCY])) < 0.5
            hum += near @ events[:, table.DURATION]
            store.add(row, events[events[:, table.DURATION] >= shortest])
    for mains, seconds in zip(MAINS_HZ, hum, strict=True):
        if seconds > _MAX_MAINS_SHARE * search.seconds.sum():
            warn(
                f"{search.signals.electrodes.name}: the events at {mains} Hz are probably mains "
                "hum, which also hides weaker rhythms near it. Filter it out first, or use detect "
                "oscillations.",
                gravity="grave",
            )
    return store


def _summary(events: EventStore, search: Search, band: Sequence[float]) -> str:
    searched = search.seconds
    channels = int(np.count_nonzero(searched))
    where = (
        f"from {band[0]:.3g} to {band[1]:.3g} Hz in {counted(channels, 'channel')}{search.during}"
    )
    if not len(events):
        return f"No oscillation was found {where}."
    rate = 60 * len(events) / searched.sum()
    suffix = " in each" if channels > 1 else ""
    cycles = pd.Series(dtype=float)
    for part in events:  # Frequencies are rounded to 3 digits, which bounds the memory.
        step = 10 ** (np.floor(np.log10(part["frequency"])) - 2)
        written = (part["frequency"] / step).round() * step
        cycles = cycles.add(part["cycles"].groupby(written).sum(), fill_value=0)
    middle = cycles.index[np.searchsorted(cycles.cumsum() / cycles.sum(), 0.5)]
    return (
        f"Found {counted(len(events), 'oscillation')} {where}, or {rate:.3g} a minute{suffix}. "
        f"Their median cycle is at {middle:.3g} Hz."
    )
