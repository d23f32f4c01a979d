"""The search that runs any detector over signals of any length, and the table of its events."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from features import quality
from features.arrays import Array
from features.errors import warn

LEADING_COLUMNS = ("onset", "duration", "channel", "trial_type", "frequency")
"""The first columns of every detector's table, as in a BIDS events file."""

_FAULT_NAMES = (*quality.FAULTS, "marked bad")
_MAX_CHANNELS_NAMED = 4

Events = TypeVar("Events", covariant=True)


class Stretch(NamedTuple):
    """Signal that was recorded without a break, from `onset` seconds on."""

    read: Callable[[int, int], tuple[Array, Array]]
    """From `first` and `stop` to (rows, samples), and the faults of their blocks that a row
    alone would not show."""
    samples: int
    onset: float = 0.0

    @classmethod
    def of_array(cls, signals: Array, sfreq: float, silent: Array | None = None) -> Self:
        """`silent` is the rows' `quality.silent_blocks`, if they are some of more rows."""
        block = quality.block_length(sfreq)
        known_faults = quality.silent_blocks(signals, sfreq) if silent is None else silent

        def read(first: int, stop: int) -> tuple[Array, Array]:
            return signals[:, first:stop], known_faults[:, first // block : -(-stop // block)]

        return cls(read, signals.shape[1])


class SearchedPart(NamedTuple, Generic[Events]):
    """What a detector has finished with, once it has read another part of a stretch."""

    events: Events
    """Their times are on the clock of the stretches' onsets."""
    verdicts: Array
    """(rows, blocks): the fault of each block of the part, if it has one."""
    onset: float
    samples: int


class Detector(Protocol[Events]):
    @property
    def sfreq(self) -> float: ...

    def rows_at_once(self, rows: int) -> int:
        """Return how many of `rows` signals fit in memory together."""

    def part_edges(self, rows: int, samples: int) -> list[int]:
        """Return the samples at which a stretch is cut into parts, at whole blocks."""

    def in_parts(
        self, stretches: Sequence[Stretch], rows: int
    ) -> Iterator[SearchedPart[Events]]: ...


class SignalSearch(Generic[Events]):
    """One pass of a detector over some signals. It holds one part of a few of them at a time.

    `stretches_of` gives the unbroken stretches of the signals in a range of rows. The search yields
    each part with its rows.
    """

    def __init__(
        self,
        detector: Detector[Events],
        names: Sequence[Any],
        stretches_of: Callable[[range], Sequence[Stretch]],
    ) -> None:
        self._detector, self._names, self._stretches_of = detector, names, stretches_of
        rows = range(len(names))
        size = detector.rows_at_once(len(names))
        self._groups = [rows[top : top + size] for top in rows[::size]]
        self.tallies = np.zeros((len(names), quality.VALID + 1), dtype=int)
        """(rows, verdicts): the samples so far."""

    @classmethod
    def of_array(cls, detector: Detector[Events], signals: Array, names: Sequence[Any]) -> Self:
        silent = quality.silent_blocks(signals, detector.sfreq)

        def stretches_of(rows: range) -> list[Stretch]:
            selection = slice(rows.start, rows.stop)
            return [Stretch.of_array(signals[selection], detector.sfreq, silent[selection])]

        return cls(detector, names, stretches_of)

    def __iter__(self) -> Iterator[tuple[range, SearchedPart[Events]]]:
        block = quality.block_length(self._detector.sfreq)
        for rows in self._groups:
            for part in self._detector.in_parts(self._stretches_of(rows), len(rows)):
                for row, verdicts in zip(rows, part.verdicts, strict=True):
                    self.tallies[row] += tally(verdicts, block, part.samples)
                yield rows, part

    def count_parts(self) -> int:
        return sum(
            len(self._detector.part_edges(len(rows), stretch.samples)) - 1
            for rows in self._groups
            for stretch in self._stretches_of(rows)
        )

    @property
    def seconds(self) -> Array:
        """The valid seconds of each signal that have been searched."""
        return searched(self.tallies, self._detector.sfreq)

    def warn_of_faults(self, where: str = "") -> None:
        warn_of_faults(self.tallies, self._detector.sfreq, self._names, where)


class PaddedPart(NamedTuple):
    """Samples `begin` up to `end` of a stretch, read with their margins from sample `first` on."""

    signals: Array
    verdicts: Array
    """(rows, blocks), margins included."""
    floors: Array
    """Each row's typical SD in a block."""
    first: int
    begin: int
    end: int

    def result(self, events: Any, stretch: Stretch, sfreq: float) -> SearchedPart[Any]:
        block = quality.block_length(sfreq)
        blocks = slice((self.begin - self.first) // block, -((self.first - self.end) // block))
        onset = stretch.onset + self.begin / sfreq
        return SearchedPart(events, self.verdicts[:, blocks], onset, self.end - self.begin)


def padded_parts(
    stretch: Stretch, edges: Sequence[int], margin: float, sfreq: float
) -> Iterator[PaddedPart]:
    """Read the parts between `edges`, each with at least `margin` samples on both sides."""
    margin = whole_blocks(margin, sfreq)
    for begin, end in pairwise(edges):
        first = max(begin - margin, 0)
        signals, known_faults = stretch.read(first, min(end + margin, stretch.samples))
        verdicts, floors = quality.block_faults(signals, sfreq, known_faults)
        yield PaddedPart(signals, verdicts, floors, first, begin, end)


def whole_blocks(samples: float, sfreq: float) -> int:
    """Round a number of samples up to whole blocks of the quality check."""
    block = quality.block_length(sfreq)
    return int(np.ceil(samples / block)) * block


def valid_samples(verdicts: Array, sfreq: float, samples: int) -> Array:
    """Mark the samples that lie in valid blocks, given the (..., blocks) verdicts."""
    return np.repeat(verdicts == quality.VALID, quality.block_length(sfreq), axis=-1)[..., :samples]


def interpolate_gaps(signals: Array) -> Array:
    """Draw straight lines across missing samples, so that filters can pass over them."""
    if (finite := np.isfinite(signals)).all():
        return signals
    places = np.arange(signals.shape[1])
    return np.array(
        [
            np.interp(places, places[known], row[known]) if known.any() else np.zeros(len(row))
            for row, known in zip(signals, finite, strict=True)
        ]
    )


def even_edges(samples: int, count: int, sfreq: float) -> list[int]:
    """Cut into parts of similar length, so that none has too little background."""
    block = quality.block_length(sfreq)
    return [samples * index // count // block * block for index in range(count)] + [samples]


def tally(verdicts: Array, block: int, samples: int) -> Array:
    """Return the number of samples with each verdict. The last block may be short."""
    counts = block * np.bincount(verdicts, minlength=quality.VALID + 1)
    counts[verdicts[-1:]] -= len(verdicts) * block - samples
    return counts


def searched(tallies: Array, sfreq: float) -> Array:
    """Return each channel's valid seconds."""
    return tallies[:, quality.VALID] / sfreq


def warn_of_faults(tallies: Array, sfreq: float, channels: Sequence[Any], where: str = "") -> None:
    """`tallies` counts the samples of each channel with each verdict."""
    for verdict, name in enumerate(_FAULT_NAMES):
        samples = tallies[:, verdict]
        rows = np.argsort(-samples, kind="stable")[: np.count_nonzero(samples)]
        places = [
            f"{channels[row]} throughout"
            if samples[row] == tallies[row].sum()
            else f"{channels[row]} for {samples[row] / sfreq:.4g} s"
            for row in rows[:_MAX_CHANNELS_NAMED]
        ]
        if len(rows) > len(places):
            places.append(f"and {len(rows) - len(places)} more")
        if places:
            named = ", ".join(places)
            warn(f"{where}No events are sought where the signal is {name}: channel {named}.")


def event_table(
    measures: Mapping[str, Any], rows: Array, channels: Sequence[Any], trial_type: Any
) -> pd.DataFrame:
    """Return the events in order of time. `rows` says which of `channels` each one is on."""
    order = np.lexsort([measures["frequency"], rows, measures["onset"]])
    columns = {name: values[order] for name, values in measures.items()}
    columns["channel"] = np.asarray(channels)[rows[order]]
    columns["trial_type"] = np.broadcast_to(trial_type, len(order))[order]
    return pd.DataFrame({name: columns[name] for name in (*LEADING_COLUMNS, *measures)}, copy=False)
