"""Saying in what way a window is unfamiliar."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decoders.familiarity.table import (
    AMPLITUDE,
    CORRELATION,
    LARGEST,
    SIDES,
    SMALLEST,
    WAYS,
    Familiarity,
    FamiliarityRun,
)
from decoders.folds import WindowMetadata
from features.arrays import Array, Windows, batches, grouped
from features.signal_measures import BANDS, Measured, SignalMeasures


class Departure(NamedTuple):
    """One way in which a window is unfamiliar."""

    way: str
    factor: float | None = None
    """For an amplitude, how many times the usual one it is. A band's is beside the other bands, and
    that of small channels beside the other channels."""
    channels: tuple[int, ...] = ()
    """Among the inputs. There are none if it holds for most."""
    band: tuple[float, float] | None = None
    """In Hz."""


def judge(
    familiarity: Familiarity,
    measured: Measured,
    metadata: WindowMetadata,
    repaired: Array | None = None,
    people: Array | None = None,
) -> Array:
    """Return `ways_of` a study's windows, following each recording as a predictor would.

    `people` are codes for those to each of whom the predictor is calibrated, if it is.
    """
    ways = np.full(len(metadata.stop), "", dtype=object)
    for of_person in grouped(np.zeros(len(ways)) if people is None else people):
        personal = familiarity
        if people is not None:
            personal = familiarity.for_person(measured.subset(of_person))
        for of_recording in grouped(metadata.recording[of_person]):
            index = of_person[of_recording]
            index = index[np.argsort(metadata.stop[index], kind="stable")]
            excess = FamiliarityRun(personal).push(
                metadata.stop[index],
                measured.subset(index),
                None if repaired is None else repaired[index],
            )
            ways[index] = ways_of(excess)
    return ways


def ways_of(excess: Array) -> Array:
    """Return for each window of a run's result the way in which it is most unfamiliar, or ""."""
    ways = np.full(len(excess), "", dtype=object)
    for row in np.flatnonzero(excess.any(axis=(1, 2))):
        ways[row] = WAYS[_telling(excess[row])[0]]
    return ways


def departures(
    familiarity: Familiarity, measures: SignalMeasures, windows: Windows, excess: Array
) -> Iterator[tuple[Departure, ...]]:
    """Say how each of these windows is unfamiliar, from their rows of a run's result."""
    for batch in batches(windows):
        (_, amplitudes), values = measures.by_channel(windows[batch])
        offsets = (values - familiarity.usual[: values.shape[2]]).swapaxes(1, 2)
        for window in zip(offsets, amplitudes - familiarity.amplitudes, excess[batch], strict=True):
            yield _departures(familiarity, measures.bands, *window)


def _departures(
    familiarity: Familiarity,
    bands: Sequence[tuple[float, float]],
    offsets: Array,
    gains: Array,
    excess: Array,
) -> tuple[Departure, ...]:
    """`offsets` are (measures, channels) and `gains` (channels,), both from the usual."""
    found = []
    for side, measure in _telling(excess):
        way = WAYS[side, measure]
        sign = SIDES[side, 0]
        limit = familiarity.sustained[side]
        if measure == CORRELATION:
            found.append(Departure(way))
            continue
        if measure in (SMALLEST, LARGEST):
            offset = gains if measure == LARGEST else np.median(gains) - gains
            outside = np.flatnonzero(offset >= offset.max() - np.log(2))
            factor = np.exp(sign * offset[outside].mean())
            found.append(Departure(way, float(factor), _if_few(outside, len(gains))))
            continue
        offset = offsets[measure]
        each = gains if measure == AMPLITUDE else offset
        outside = np.flatnonzero(sign * each > familiarity.near * limit[measure])
        ratio = float(np.exp(offset.mean())) if measure <= BANDS else None
        band = bands[measure - 1] if 1 <= measure <= BANDS else None
        found.append(Departure(way, ratio, _if_few(outside, len(each)), band))
    return tuple(found)


def _if_few(channels: Array, count: int) -> tuple[int, ...]:
    return (*channels.tolist(),) if 2 * len(channels) <= count else ()


def _telling(excess: Array) -> list[tuple[int, int]]:
    """Return the side and measure of what is worth telling of a window, the most telling first.

    A tone or noise explains the bands and the amplitude, and one band's excess the others' lack.
    """
    order = np.argsort(-excess, axis=None, kind="stable")[: np.count_nonzero(excess)]
    places = [divmod(int(place), excess.shape[1]) for place in order]
    bands = sorted((place for place in places if 1 <= place[1] <= BANDS), key=lambda at: -at[0])
    kinds = [place for place in places if WAYS[place] in ("tone", "noise")]
    dropped = bands if kinds else bands[1:]
    dropped += [place for place in places if WAYS[place] == "large"][1:]
    if any(WAYS[place] == "tone" for place in kinds):
        dropped = [*dropped, (0, AMPLITUDE)]
    return [*kinds, *(place for place in places if place not in (*kinds, *dropped))]
