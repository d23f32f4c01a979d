"""The detector `spindles`, over a recording."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from cortiscope.detection.results import Findings, Settings
from cortiscope.detection.search import Search
from cortiscope.detection.signals import Signals
from cortiscope.detection.store import EventStore
from cortiscope.io.hypnograms import annotated_hypnogram
from cortiscope.io.wording import counted, listed
from features.errors import InputError, advise, errors_about, warn
from features.inputs import check_at_least
from features.sleep.spindle_background import MIN_SECONDS, SpindleBackground
from features.sleep.spindle_measures import (
    MEASURED,
    MIN_SLOW_AMPLITUDE,
    coupled_phases,
    measures_of,
)
from features.sleep.spindle_scores import SpindleMethod
from features.sleep.spindles import DEFAULT_STAGES, FrameReader, backgrounds_of, find_spindles


@dataclass(frozen=True)
class SpindleSettings(Settings):
    min_duration: float | None = None
    min_slow_amplitude: float = MIN_SLOW_AMPLITUDE

    kind: ClassVar = "spindles"
    noun: ClassVar = "spindle"
    measures: ClassVar = {
        "frequency": "Frequency (Hz)",
        "duration": "Duration (s)",
        "amplitude": "Amplitude (µV)",
    }
    default_stages: ClassVar = DEFAULT_STAGES
    mark_words: ClassVar = ("spindel", "ss")
    threshold_factors: ClassVar = (0.57, 0.71, 0.86, 1.14, 1.29, 1.57)

    def pooled_phases(self, events: pd.DataFrame) -> pd.DataFrame:
        return coupled_phases(events, self.min_slow_amplitude).to_frame()

    def method_for(self, signals: Signals) -> SpindleMethod:
        recording = signals.electrodes
        if self.preset not in (None, "default"):
            raise InputError("The detector of spindles has no preset. Leave the preset out.")
        with errors_about(recording.name):
            check_at_least("min_slow_amplitude", self.min_slow_amplitude, 0)
            return SpindleMethod.for_signal(
                recording.sfreq, self.band, threshold=self.threshold, min_duration=self.min_duration
            )

    def find(self, search: Search) -> Findings:
        names, recording = search.signals.names, search.signals.electrodes
        method = self.method_for(search.signals)
        if search.hypnogram is None and not self.stages:
            cause = (
                f"{recording.name} is searched with no hypnogram, so any wake and REM sleep count "
                "too, and dilute the density of spindles."
            )
            remedy = "Give --hypnogram to search N2 and N3."
            if annotated_hypnogram(recording):
                remedy = "It has sleep stages of its own. Use them with --hypnogram annotations."
            on_page = "Choose a hypnogram to search N2 and N3."
            warn(advise(cause, remedy, "hypnogram", on_page=on_page))
        (spindles,), backgrounds = self._search(search, method, [method.threshold])
        searched = np.flatnonzero(search.seconds).tolist()
        if brief := [row for row in searched if backgrounds[row] is None]:
            warn(
                f"{recording.name}: no spindles are sought in "
                f"{listed(names[row] for row in brief)}, as under {MIN_SECONDS:g} s of signal are "
                "too short to estimate the background."
            )
        for row in brief:
            search.leave_out(row, (-np.inf, np.inf))
        return Findings(spindles, _summary(spindles, search), method.threshold, method, method.band)

    def events_at(
        self, search: Search, thresholds: Sequence[float]
    ) -> Iterator[tuple[float, EventStore]]:
        """Neither the background nor the scores depend on the threshold, so one search does all."""
        stores, _ = self._search(search.anew(), self.method_for(search.signals), thresholds)
        yield from zip(thresholds, stores, strict=True)

    def _search(
        self, search: Search, method: SpindleMethod, thresholds: Sequence[float]
    ) -> tuple[list[EventStore], dict[int, SpindleBackground | None]]:
        """Return the spindles at each threshold, and each signal's background."""
        reader, names, includes = FrameReader(method), search.signals.names, search.includes
        backgrounds = backgrounds_of(search.parts(reader, counted=False), includes)
        stores = [EventStore(names, self.noun, measures_of, len(MEASURED)) for _ in thresholds]
        for rows, part in search.parts(reader):
            for row, frames in zip(rows, part.events, strict=True):
                for store, threshold in zip(stores, thresholds, strict=True):
                    store.add(row, find_spindles(frames, backgrounds[row], includes, threshold))
        return stores, backgrounds


def _summary(spindles: EventStore, search: Search) -> str:
    seconds = search.seconds
    channels = int(np.count_nonzero(seconds))
    where = f"in {counted(channels, 'channel')}"
    where += search.during or ", whatever the stage"
    if not len(spindles):
        return f"No spindle was found {where}."
    sums = sum(table[["frequency", "duration", "amplitude"]].sum().to_numpy() for table in spindles)
    frequency, duration, amplitude = np.divide(sums, len(spindles))
    return (
        f"Found {counted(len(spindles), 'spindle')} {where}: "
        f"{60 * len(spindles) / seconds.sum():.2g} a minute{' in each' if channels > 1 else ''}. "
        f"On average they have {frequency:.1f} Hz, last {duration:.1f} s, and measure "
        f"{amplitude:.3g} µV from trough to peak."
    )
