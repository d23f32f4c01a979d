"""Any length of time, brought to as many columns as a figure can show."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from features.arrays import Array

MOST_COLUMNS = 1200


class FeatureBins:
    """Averages features in bins of time, so that a day takes no more memory than an hour."""

    def __init__(self, duration: float, hop: float) -> None:
        self.width = hop * np.ceil(duration / hop / MOST_COLUMNS)
        self._sums: dict[int, Array] = {}
        self._counts: dict[int, int] = {}

    def index(self, onsets: Array) -> Array:
        return np.floor(onsets / self.width + 1e-3).astype(int)

    def add(self, onsets: Array, features: Array) -> None:
        """`onsets` ascend."""
        columns, firsts, counts = np.unique(
            self.index(onsets), return_index=True, return_counts=True
        )
        for column, first, count in zip(columns.tolist(), firsts, counts, strict=True):
            self._sums[column] = self._sums.get(column, 0) + features[first:][:count].sum(axis=0)
            self._counts[column] = self._counts.get(column, 0) + count

    def means(self, columns: int, shape: tuple[int, ...]) -> Array:
        """Return (columns, ...), with NaN where no window was usable."""
        means = np.full((columns, *shape), np.nan, dtype=np.float32)
        for column, total in self._sums.items():
            means[column] = total / self._counts[column]
        return means


@dataclass(frozen=True, eq=False)
class Timeline:
    features: Array
    """(columns, channels, nodes)."""
    states: dict[str, Array]
    """For each strip, a class index for each column, or NaN."""
    span: tuple[float, float]
    axis: str
    parts: Sequence[tuple[float, float, str]] = ()
    """The start, stop and name of each recording or subject, where several are joined."""


def joined(
    members: Sequence[tuple[str, Array]],
    hop: float,
    features: Callable[[Array], Array],
    states: Mapping[str, Array],
) -> Timeline:
    """Lay several people's windows end to end, thinned to fit.

    `members` has each one's name and windows, by whose indices `features` and `states` are read.
    """
    total = sum(len(own) for _, own in members)
    step = -(-total // MOST_COLUMNS)
    columns = [own[::step] for _, own in members]
    seconds, unit = time_unit(total * hop)
    edges = np.cumsum([0, *map(len, columns)]) * step * hop / seconds
    return Timeline(
        features=np.concatenate([features(own) for own in columns]),
        states={name: own[np.concatenate(columns)] for name, own in states.items()},
        span=(0, edges[-1]),
        axis=f"Time ({unit}), with the usable windows joined end to end",
        parts=[(edges[i], edges[i + 1], name) for i, (name, _) in enumerate(members)],
    )


def time_unit(seconds: float) -> tuple[float, str]:
    """Return the length in seconds, and the name, of a unit that suits so long an axis."""
    if seconds <= 300:
        return 1.0, "s"
    return (60.0, "min") if seconds <= 3 * 3600 else (3600.0, "h")
