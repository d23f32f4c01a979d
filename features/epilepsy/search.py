"""What a method of finding epileptic events supplies, and how it becomes a `Detector`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from features.arrays import Array
from features.detection import (
    LEADING_COLUMNS,
    PaddedPart,
    SearchedPart,
    SignalSearch,
    Stretch,
    even_edges,
    event_table,
    interpolate_gaps,
    padded_parts,
    valid_samples,
)
from features.epilepsy.backgrounds import (
    Background,
    BackgroundLog,
    backgrounds_of,
    is_unplugged,
    warn_of_quiet,
)

_MAX_VALUES = 2**23
_MIN_PART_SECONDS = 10.0

Event = dict[str, Any]


class Method(Protocol):
    @property
    def sfreq(self) -> float: ...

    @property
    def part(self) -> float:
        """The seconds over which a background is estimated."""

    @property
    def margin(self) -> float:
        """The seconds of context that a part needs on each side."""

    @property
    def clearance(self) -> float:
        """The seconds that an event must keep from a fault, and from either end of the signal."""

    @property
    def jointly(self) -> bool:
        """Whether the method must see all channels together."""

    @property
    def by_level(self) -> bool:
        """Whether each level of background is searched against itself."""

    @property
    def measures(self) -> Mapping[str, type]:
        """The columns of its events after `LEADING_COLUMNS`, with their types."""

    def find(self, signals: Array, valid: Array) -> list[Event]:
        """Return each event of (rows, samples), with its row as `channel`.

        `signals` is finite, but is to be trusted only where `valid` is true. Each measure whose
        name ends in `time` is in seconds from the first sample, as `onset` is.
        """


class PartFindings(NamedTuple):
    """What one part of some signals holds."""

    events: list[Event]
    backgrounds: list[Background]

    def on_rows(self, rows: range) -> "PartFindings":
        """Number the channels among all signals, and not among the part's `rows`."""
        return PartFindings(
            [event | {"channel": rows[event["channel"]]} for event in self.events],
            [stretch._replace(row=rows[stretch.row]) for stretch in self.backgrounds],
        )


def searchable(valid: Array, sfreq: float) -> Array:
    """Return the rows that have half a second of valid signal to take a background from."""
    return np.flatnonzero(valid.sum(axis=1) >= sfreq / 2)


@dataclass(frozen=True)
class PartwiseDetector:
    """Runs a method on each part by itself, and keeps the events that are clear of faults."""

    method: Method
    describe_backgrounds: bool = True
    is_wanted: Callable[[float, float], bool] = lambda start, end: True
    """Whether any events between two times are wanted. Other parts are only checked for faults."""

    @property
    def sfreq(self) -> float:
        return self.method.sfreq

    def rows_at_once(self, rows: int) -> int:
        size = (1.5 * self.method.part + 2 * self.method.margin) * self.sfreq
        return rows if self.method.jointly else max(int(_MAX_VALUES / 4 / size), 1)

    def part_edges(self, rows: int, samples: int) -> list[int]:
        seconds = self.method.part
        if self.method.jointly:
            seconds = max(min(seconds, _MAX_VALUES / rows / self.sfreq), _MIN_PART_SECONDS)
        return even_edges(samples, max(round(samples / seconds / self.sfreq), 1), self.sfreq)

    def in_parts(
        self, stretches: Sequence[Stretch], rows: int
    ) -> Iterator[SearchedPart[PartFindings]]:
        margin = round(self.method.margin * self.sfreq)
        for stretch in stretches:
            edges = self.part_edges(rows, stretch.samples)
            for part in padded_parts(stretch, edges, margin, self.sfreq):
                signals = interpolate_gaps(np.asarray(part.signals, dtype=float))
                valid = valid_samples(part.verdicts, self.sfreq, signals.shape[1])
                start = stretch.onset + part.first / self.sfreq
                wanted = self.is_wanted(start, start + signals.shape[1] / self.sfreq)
                found = self._events(part, signals, valid) if wanted else ()
                events = [shifted(event, stretch.onset) for event in found]
                inner = slice(part.begin - part.first, part.end - part.first)
                onset = stretch.onset + part.begin / self.sfreq
                backgrounds = [
                    background
                    for row in range(rows if self.describe_backgrounds else 0)
                    for background in backgrounds_of(
                        signals[row, inner], valid[row, inner], self.sfreq, row, onset
                    )
                ]
                yield part.result(PartFindings(events, backgrounds), stretch, self.sfreq)

    def _events(self, part: PaddedPart, signals: Array, valid: Array) -> Iterator[Event]:
        """Yield the events whose middle lies in the part, timed from the start of its stretch."""
        sfreq = self.sfreq
        clearance = self.method.clearance
        samples = signals.shape[1]
        for event in self.method.find(signals, valid) if valid.any() else ():
            onset, duration = event["onset"], event["duration"]
            low = round((onset - clearance) * sfreq)
            high = round((onset + duration + clearance) * sfreq)
            clear = low >= 0 and high <= samples and valid[event["channel"], low:high].all()
            if clear and part.begin <= part.first + (onset + duration / 2) * sfreq < part.end:
                yield shifted(event, part.first / sfreq)


def shifted(event: Event, seconds: float) -> Event:
    times = [name for name in event if name == "onset" or name.endswith("time")]
    return event | {name: event[name] + seconds for name in times}


def table_of(events: list[Event], method: Method, names: Sequence[Any]) -> pd.DataFrame:
    """Return the events in order of time, on channels with these `names`."""
    kinds = dict(zip(LEADING_COLUMNS, (float, float, int, str, float), strict=True))
    kinds |= method.measures
    columns: dict[str, Array] = {
        name: np.array([event.get(name, np.nan) for event in events], kind)
        for name, kind in kinds.items()
    }
    return event_table(columns, columns["channel"], names, columns["trial_type"])


def search_array(method: Method, signals: Array, names: Sequence[Any]) -> pd.DataFrame:
    """Return the table of events, with `attrs` of plain values.

    `searched` has each channel's valid seconds. `quiet` has the `channel`, `onset`, `duration` and
    `gain` of each quiet stretch, and whether it seems `unplugged`. Where the rate allows,
    `ripple_band` has each channel's row of `BackgroundLog.ripple_band`.
    """
    search = SignalSearch.of_array(PartwiseDetector(method), signals, names)
    events, log = [], BackgroundLog()
    for rows, part in search:
        findings = part.events.on_rows(rows)
        events += findings.events
        log.add(findings.backgrounds)
    quiet = log.quiet_stretches()
    search.warn_of_faults()
    warn_of_quiet(quiet, names, method.by_level)
    places = (np.array([event[name] for event in events]) for name in ("channel", "peak_time"))
    table = table_of(list(compress(events, ~is_unplugged(quiet, *places))), method, names)
    seconds = search.seconds
    for stretch in quiet:
        if stretch.unplugged:
            seconds[stretch.row] -= stretch.end - stretch.onset
    table.attrs["searched"] = dict(zip(names, seconds.clip(0).tolist(), strict=True))
    table.attrs["quiet"] = [
        {
            "channel": names[row],
            "onset": onset,
            "duration": end - onset,
            "gain": float(gain),
            "unplugged": unplugged,
        }
        for row, onset, end, gain, unplugged in quiet
    ]
    if (band := log.ripple_band(names))["rms"].notna().any():
        table.attrs["ripple_band"] = band.to_dict("records")
    return table
