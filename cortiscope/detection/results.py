"""What every detector is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.detection.search import Search
from cortiscope.detection.signals import Signals
from cortiscope.detection.stages import ALL, stage_spans, stages_at
from cortiscope.io.recording import Event
from cortiscope.io.wording import number
from features.arrays import Array
from features.errors import InputError
from features.sleep.hypnogram import Hypnogram


class Findings(NamedTuple):
    """What one detector found."""

    events: Iterable[pd.DataFrame]
    """One table or more, in order of time. They can be read again and again."""
    summary: str
    threshold: float
    """The one that was used, in the units of `Settings.threshold`."""
    details: Any
    """What the detector's page needs."""
    band: Sequence[float] | None = None
    """The frequencies of the events, in Hz, to which traces of them are filtered."""
    remarks: Sequence[Event] = ()
    """Stretches to annotate beside the events, such as those in which a channel is unplugged."""


@dataclass(frozen=True)
class Settings(ABC):
    """One detector's options, named as on the command line. `None` stands for its default."""

    channels: Sequence[str] = ()
    montage: str = "recorded"
    stages: Sequence[str] = ()
    """Those to search, in any spelling, or `all`. By default, the `default_stages`."""
    band: Sequence[float] | None = None
    threshold: float | None = None
    preset: str | None = None

    kind: ClassVar[str]
    noun: ClassVar[str]
    """What one of its events is called."""
    measures: ClassVar[Mapping[str, str]]
    """The columns that describe an event and have a median, each with its heading."""
    default_stages: ClassVar[Sequence[str]] = (ALL,)
    mark_words: ClassVar[Sequence[str]] = ()
    """Words beside the `noun` by which experts label such events."""
    instant: ClassVar[str] = ""
    """The column that is matched to marks, if its events are instants and not stretches."""
    mark_tolerance: ClassVar[float] = 0.25
    """The seconds by which an event and a mark may lie apart, if either is an instant."""
    threshold_factors: ClassVar[Sequence[float]] = (0.5, 0.7, 0.85, 1.2, 1.5, 2)
    takes_onset_zone: ClassVar[bool] = False

    @abstractmethod
    def method_for(self, signals: Signals) -> Any:
        """Return the method with its `threshold`, or refuse signals that it cannot search."""

    @abstractmethod
    def find(self, search: Search) -> Findings:
        """Run the search, and keep the events whose onset it `includes`."""

    @property
    def files(self) -> list[Path]:
        """The files that these settings name, and that `find` reads."""
        return []

    def counted(self, events: pd.DataFrame) -> Array:
        """Mark the events that count in densities and scores: not those known to be artefacts."""
        return np.ones(len(events), dtype=bool)

    def pooled_phases(self, events: pd.DataFrame) -> pd.DataFrame:
        """Return the columns of phases, in degrees, with NaN for those that count in no mean."""
        return events.filter(regex="phase$")

    def other_thresholds(self, used: float) -> list[float]:
        """Return thresholds on both sides of the one used, for a curve of scores."""
        return [float(f"{(used or 1) * factor:.2g}") for factor in self.threshold_factors]

    def events_at(
        self, search: Search, thresholds: Sequence[float]
    ) -> Iterator[tuple[float, Iterable[pd.DataFrame]]]:
        """Search as `search` did at each of the `thresholds` that the detector takes."""
        for threshold in thresholds:
            with suppress(InputError):
                yield threshold, replace(self, threshold=threshold).find(search.anew()).events


@dataclass(frozen=True, eq=False)
class Detection:
    """The events of any detector in one recording, and the time in which they were sought."""

    settings: Settings
    search: Search
    findings: Findings

    @property
    def signals(self) -> Signals:
        return self.search.signals

    @property
    def hypnogram(self) -> Hypnogram | None:
        return self.search.hypnogram

    @property
    def stages(self) -> Sequence[str] | None:
        """The stages to which the search was restricted, if it was."""
        return self.search.stages

    @property
    def summary(self) -> str:
        if self.stages is not None and not self.stages:
            return "Nothing was searched, since the hypnogram has none of the wanted stages."
        if not self.search.seconds.any():
            return "None of the signal was good enough to be searched."
        return self.findings.summary

    @property
    def threshold(self) -> float:
        return self.findings.threshold

    @property
    def details(self) -> Any:
        return self.findings.details

    @property
    def noun(self) -> str:
        return self.settings.noun

    @property
    def measures(self) -> Mapping[str, str]:
        return self.settings.measures

    def counted(self, events: pd.DataFrame) -> Array:
        return self.settings.counted(events)

    def density_lines(self, most: int = 32) -> list[str]:
        """Return the densities of the first `most` channels in words, if there is a hypnogram."""
        if self.hypnogram is None or self.densities.empty:
            return []
        lines = [
            f"  {channel}: "
            + ", ".join(
                f"{stage} {density:.2f} ({events:,} in {number(minutes)} min)"
                for _, stage, events, minutes, density in rows.itertuples(index=False)
            )
            for channel, rows in self.densities.groupby("channel", sort=False)
        ]
        more = [f"  and {len(lines) - most} more channels, which --report shows"]
        heading = f"Density by stage, in {self.noun}s a minute of searched signal:"
        return [heading, *lines[:most], *(more if len(lines) > most else [])]

    def tables(self) -> Iterator[pd.DataFrame]:
        """Yield the events in order of time. With a hypnogram, each has its onset's `stage`."""
        for events in self.findings.events:
            if self.hypnogram is not None:
                events = events.assign(stage=stages_at(self.hypnogram, events["onset"].to_numpy()))
            yield events

    def annotations(self) -> list[Event]:
        """Return the events in order of time, with labels such as `spike F7`."""
        events = [*self.findings.remarks]
        for table in self.findings.events:
            labels = table["trial_type"].astype(str) + " " + table["channel"].astype(str)
            events += map(Event, table["onset"], table["duration"], labels)
        return sorted(events, key=lambda event: event.onset)

    @cached_property
    def seconds(self) -> pd.DataFrame:
        """The seconds searched, with a row for each channel and a column for each stage.

        With no hypnogram, the one column is `all`.
        """
        names = self.signals.names
        if self.hypnogram is None:
            return pd.DataFrame({ALL: self.search.seconds}, names)
        by_stage = {
            stage: np.diff(self.search.seconds_before(np.array(spans))).sum(axis=(1, 2)).round(6)
            for stage, spans in stage_spans(self.hypnogram).items()
        }
        searched = {stage: seconds for stage, seconds in by_stage.items() if seconds.any()}
        return pd.DataFrame(searched, names)

    @cached_property
    def densities(self) -> pd.DataFrame:
        """The `events`, `minutes` and `density` of each `channel` and `stage` that was searched.

        The density is in events for each minute that was searched.
        """
        seconds = self.seconds
        counts = np.zeros(seconds.shape, dtype=int)
        for events in self.tables():
            events = events[self.counted(events)]
            rows = seconds.index.get_indexer(events["channel"])
            columns = seconds.columns.get_indexer(events.get("stage", [ALL] * len(events)))
            np.add.at(counts, (rows[columns >= 0], columns[columns >= 0]), 1)
        rows, columns = np.nonzero(seconds.to_numpy())
        minutes = seconds.to_numpy(float)[rows, columns] / 60
        return pd.DataFrame(
            {
                "channel": seconds.index[rows],
                "stage": seconds.columns[columns],
                "events": counts[rows, columns],
                "minutes": minutes,
                "density": counts[rows, columns] / minutes,
            }
        )
