"""The channels that meet a user's criteria, as putatively epileptogenic or memory-related."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd

from features.arrays import Array
from features.epilepsy.coupling import WAVES
from features.epilepsy.kinds import MUSCLE, ON_WAVE, kinds_of
from features.epilepsy.rates import Census
from features.errors import InputError


@dataclass(frozen=True)
class Criteria:
    """The defaults are unvalidated."""

    rate: float = 1.0
    """Events a minute."""
    count: float = 5
    probability: float = 0.6
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By column. A range of phases may pass through 0."""

    @classmethod
    def of(cls, settings: Sequence[str], columns: Sequence[str]) -> Self:
        """From such as `rate=2` and `frequency=80:150`, where `columns` may have ranges."""
        # Healthy EEG has sharp waves too.
        criteria = cls() if "power" in columns else cls(rate=5.0)
        plain = ["rate", "count", *["probability"] * ("power" in columns)]
        for setting in settings:
            key, _, value = setting.partition("=")
            try:
                if key in plain and 0 <= float(value) <= (1 if key == "probability" else 1e9):
                    criteria = replace(criteria, **cast(Any, {key: float(value)}))
                    continue
                first, second = value.split(":")
                low, high = float(first or "-inf"), float(second or "inf")
                if key not in columns or not (
                    low < high or (key.endswith("_phase") and low > high)
                ):
                    raise ValueError
                criteria.ranges[key] = low, high
            except ValueError as error:
                raise InputError(
                    f"{setting!r} is no criterion. Give the least {', '.join(plain)}, as in "
                    f"rate=2, or a range of {', '.join(columns)}, as in duration=0.02:0.1."
                ) from error
        return criteria

    def met_by(self, events: pd.DataFrame) -> Array:
        met = kinds_of(events) != MUSCLE
        for column, (low, high) in self.ranges.items():
            above, below = events[column].to_numpy() >= low, events[column].to_numpy() <= high
            met &= above & below if low < high else above | below
        return np.asarray(met)


RANGED = ("duration", "frequency", "amplitude")
HFO_RANGED = (*RANGED, "power", *(f"{wave}_phase" for wave in WAVES))


class Sites(NamedTuple):
    census: Census
    """Of the events that count."""
    rows: list[int]
    """By falling rate."""


def epileptogenic(census: Census, criteria: Criteria) -> Sites:
    met = criteria.met_by(census.events)
    if "pathological" in census.events:
        met &= census.events["pathological"].to_numpy() >= criteria.probability
    return _frequent(census.only(met), criteria, [])


def memory_related(census: Census, criteria: Criteria) -> Sites:
    """Those with ripples on slower waves that are probably physiological, and no other claim."""
    met = criteria.met_by(census.events) & (kinds_of(census.events) == ON_WAVE)
    met &= census.events["pathological"].to_numpy() <= 1 - criteria.probability
    return _frequent(census.only(met), criteria, epileptogenic(census, criteria).rows)


def _frequent(census: Census, criteria: Criteria, taken: list[int]) -> Sites:
    rates = census.rates()
    enough = (rates.rate >= criteria.rate) & (rates.count >= max(criteria.count, 1))
    order = np.argsort(-rates.rate, kind="stable").tolist()
    return Sites(census, [row for row in order if enough[row] and row not in taken])
