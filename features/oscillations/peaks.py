"""The time-domain peak method of Ma, Sands, Khodagholy and Gelinas."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from features.arrays import Array
from features.detection import Part, Stretch
from features.errors import InputError, check_choice
from features.oscillations import faults, table
from features.oscillations.inputs import (
    Band,
    as_signals,
    check_least,
    given_settings,
    settled_band,
    unmasked,
)
from features.oscillations.peak_stream import PeakStream, default_band

_VALUES_AT_ONCE = 2**22
_SAMPLES_AT_ONCE = 2**18


@dataclass(frozen=True)
class PeakMethod(table.OscillationMethod):
    """The settings, which docs/oscillations.md explains."""

    SAMPLES_IN_A_CYCLE: ClassVar = 4
    CYCLES: ClassVar = 6

    sfreq: float
    band: Sequence[float]
    threshold: float = 0.1
    tolerance: float = 0.4
    regularity: float = 0.25
    min_cycles: float = 3.0
    excess: float = 4.0

    def __post_init__(self) -> None:
        for name, least in (
            ("threshold", 0),
            ("tolerance", 0),
            ("regularity", 0),
            ("min_cycles", 2),
        ):
            check_least(name, getattr(self, name), least)
        check_least("excess", self.excess, -np.inf)
        if self.tolerance >= 1:
            raise InputError(
                f"tolerance is a fraction, such as 0.4, and cannot be {self.tolerance}."
            )

    @classmethod
    def for_signal(
        cls,
        sfreq: float,
        seconds: float,
        band: Any = None,
        preset: str = "default",
        **settings: Any,
    ) -> Self:
        check_choice("preset", preset, PRESETS)
        default = default_band(sfreq)
        band = settled_band(band, default, sfreq, seconds, cls.SAMPLES_IN_A_CYCLE, cls.CYCLES)
        return cls(sfreq, band, **PRESETS[preset] | given_settings(cls, settings))

    def rows_at_once(self, rows: int) -> int:
        return rows

    def part_edges(self, rows: int, samples: int) -> list[int]:
        block = faults.block_length(self.sfreq)
        size = max(min(_VALUES_AT_ONCE // rows, _SAMPLES_AT_ONCE) // block, 1) * block
        return [*range(0, samples, size), samples]

    def in_parts(self, stretches: Sequence[Stretch], rows: int) -> Iterator[Part[list[Array]]]:
        """One stream serves all stretches, so that what it has learned of a channel is kept."""
        stream, taken = PeakStream(self, rows), 0
        for stretch in stretches:
            for first, stop in pairwise(self.part_edges(rows, stretch.samples)):
                finished = stream.advance(*stretch.read(first, stop), last=stop == stretch.samples)
                for events in finished:
                    events[:, table.ONSET] += stretch.onset - taken / self.sfreq
                onset = stretch.onset + first / self.sfreq
                yield Part(finished, stream.latest_verdicts, onset, stop - first)
            taken += stretch.samples


PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"tolerance": 0.05, "regularity": 1e6, "min_cycles": 2.0, "excess": -1e6},
}


def detect_peak_oscillations(
    x: Any,
    sfreq: float,
    *,
    band: Band | None = None,
    channels: Sequence[Any] | None = None,
    preset: str = "default",
    threshold: float | None = None,
    tolerance: float | None = None,
    regularity: float | None = None,
    min_cycles: float | None = None,
    excess: float | None = None,
) -> pd.DataFrame:
    """Return a row for each train of like peaks in (channels, samples), or in one channel.

    Parameters
    ----------
    band
        The lowest and highest frequency to report. By default from 1 Hz to between 100 and 300.
    channels
        Names for the `channel` column, which otherwise holds the row, from 0.
    preset
        `default`, or `paper`: a tolerance of 5%, two cycles, and no regularity or excess.
    threshold
        The least height of a peak, as a fraction of the noise floor. By default 0.1.
    tolerance
        By what fraction neighbouring peaks' periods may differ. By default 0.4.
    regularity
        By what fraction their spacing may differ from that so far. By default 0.25.
    min_cycles
        By default 3.
    excess
        By how many usual heights a train's peaks must together exceed the usual. By default 4.
    """
    signals, names = as_signals(x, sfreq, channels)
    seconds = signals.shape[1] / sfreq
    settings = {
        "threshold": threshold,
        "tolerance": tolerance,
        "regularity": regularity,
        "min_cycles": min_cycles,
    }
    method = PeakMethod.for_signal(sfreq, seconds, band, preset, excess=excess, **settings)
    return method.table(signals, names)


class PeakDetector:
    """The peak method on samples as they come. However they are cut, the events are the same.

    It takes the settings of `detect_peak_oscillations`. An event is returned within 0.25 s and
    about ten of its cycles of its end.
    """

    def __init__(
        self,
        sfreq: float,
        *,
        band: Band | None = None,
        channels: Sequence[Any] | None = None,
        **settings: Any,
    ) -> None:
        check_least("sfreq", sfreq, 1)
        self._method = PeakMethod.for_signal(sfreq, np.inf, band, **settings)
        self._names = None if channels is None else list(channels)
        self._stream: PeakStream | None = None

    def process(self, chunk: Any) -> pd.DataFrame:
        """Take (channels, samples) or one channel's samples, and return the events now over."""
        return self._advance(unmasked(chunk).astype(float), last=False)

    def flush(self) -> pd.DataFrame:
        """Return the events that are still open, as at the end of a signal or before a gap."""
        if not self._names:
            return table.oscillation_table([], [0], np.zeros(1))
        return self._advance(np.empty((len(self._names), 0)), last=True)

    def _advance(self, chunk: Array, last: bool) -> pd.DataFrame:
        names = self._names = self._names or list(range(len(chunk)))
        if chunk.ndim != 2 or len(chunk) != len(names):
            raise InputError(
                f"A chunk must be ({len(names)} channels, samples), not {chunk.shape}."
            )
        stream = self._stream = self._stream or PeakStream(self._method, len(names))
        before = stream.tallies
        events = stream.advance(chunk, last=last)
        more = stream.tallies - before
        if ((before == 0) & (more > 0))[:, : faults.SOUND].any():
            faults.warn_of_faults(stream.tallies, self._method.sfreq, names)
        return table.oscillation_table(events, names, faults.searched(more, self._method.sfreq))
