"""What the two oscillation detectors share: their settings' checks, and the search of an array."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from features.arrays import Array
from features.detection import Detector, SignalSearch
from features.errors import InputError, is_paper, warn
from features.inputs import Band, checked_band
from features.oscillations.table import oscillation_table


@dataclass(frozen=True)
class OscillationMethod:
    """A detector whose parts hold, for each row, an array of events with the `MEASURED` columns."""

    SAMPLES_IN_A_CYCLE: ClassVar[float]
    CYCLES: ClassVar[float]
    """A frequency can be sought if a cycle has so many samples, and the signal so many cycles."""
    PAPER: ClassVar[dict[str, float]] = {}
    """The settings in which the preset `paper` differs from the default."""
    NOT_IN_PAPER: ClassVar[tuple[str, ...]]
    SWITCHES: ClassVar[tuple[str, ...]]
    """The additions to the published method, which the preset `paper` turns off."""

    sfreq: float
    band: Sequence[float]

    @staticmethod
    def default_band(sfreq: float) -> Band:
        raise NotImplementedError

    @classmethod
    def for_signal(
        cls,
        sfreq: float,
        seconds: float,
        band: Any = None,
        preset: str = "default",
        **settings: Any,
    ) -> Self:
        """Check the band and the settings. Those that are None keep the preset's defaults."""
        band = cls._supported_band(band, sfreq, seconds)
        paper = is_paper(preset)
        known = [field.name for field in fields(cls)][2:]
        if unknown := settings.keys() - set(known):
            raise InputError(
                f"This detector has no setting {min(unknown)}. It has: {', '.join(known)}."
            )
        given = {name: value for name, value in settings.items() if value is not None}
        if paper:
            if added := given.keys() & set(cls.NOT_IN_PAPER):
                raise InputError(
                    f"The paper's method has no {min(added)}. Leave it out, or use the default "
                    "preset."
                )
            given = {"published": True, **dict.fromkeys(cls.SWITCHES, False), **cls.PAPER, **given}
        return cls(sfreq, band, **given)

    @classmethod
    def _supported_band(cls, band: Any, sfreq: float, seconds: float) -> Band:
        """Refuse a band that the signal cannot support; or with none, narrow the default to fit."""
        samples, cycles = cls.SAMPLES_IN_A_CYCLE, cls.CYCLES
        lowest = cycles / seconds
        highest = sfreq / samples
        low, high = cls.default_band(sfreq) if band is None else checked_band(band)
        limits = []
        if low < lowest * 0.999:
            limits.append(f"{seconds:.4g} s hold {cycles:g} cycles only from {lowest:.3g} Hz up")
        if high > highest * 1.001:
            limits.append(
                f"at {sfreq:g} Hz, a cycle has {samples:g} samples only up to {highest:.4g} Hz"
            )
        if not limits:
            return low, high
        reasons = " and ".join(limits)
        narrow = max(low, lowest), min(high, highest)
        if narrow[0] >= narrow[1]:
            remedy = (
                "Give a longer signal"
                if high <= lowest or highest <= lowest
                else "Choose another band"
            )
        elif band is None:
            warn(f"The band is narrowed to {narrow[0]:.3g} to {narrow[1]:.4g} Hz, as {reasons}.")
            return narrow
        else:
            remedy = f"Keep it within {lowest:.3g} to {highest:.4g} Hz"
        raise InputError(
            f"The band of {low:g} to {high:g} Hz cannot be searched, as {reasons}. {remedy}."
        )

    def events(self: Detector[list[Array]], signals: Array) -> tuple[list[Array], Array]:
        """Return the events and the tally of each of the rows of a whole signal."""
        search = SignalSearch.of_array(self, signals, range(len(signals)))
        return _by_row(search), search.tallies

    def table(self: Detector[list[Array]], signals: Array, names: Sequence[Any]) -> pd.DataFrame:
        search = SignalSearch.of_array(self, signals, names)
        events = _by_row(search)
        search.warn_of_faults()
        return oscillation_table(events, names, search.seconds)


def _by_row(search: SignalSearch[list[Array]]) -> list[Array]:
    by_row: list[list[Array]] = [[] for _ in search.tallies]
    for rows, part in search:
        for row, events in zip(rows, part.events, strict=True):
            by_row[row].append(events)
    return list(map(np.concatenate, by_row))
