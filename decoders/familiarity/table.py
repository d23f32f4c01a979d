"""The stored ranges of familiar signal, and following a recording against them."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
from annotated_types import Interval

from decoders.preprocessing import Pipeline
from features.arrays import Array
from features.signal_measures import BANDS, MEASURES, Measured, SignalMeasures
from features.stored import Key, one_of, part, require

REVISION = 2
"""Of the measures. A stored predictor's table holds their output. The first had no `rhythm`."""


class _Scale(NamedTuple):
    below: str | None
    above: str | None
    """The way in which a window is unfamiliar on each side, if it can be."""
    spread: float
    """The least SD between people that is assumed, however alike those in training were."""


SCALES = (
    _Scale("small", "large", 0.2),
    *[_Scale("little slow", "slow", 0.3)] * (BANDS // 2),
    *[_Scale("little fast", "fast", 0.3)] * (BANDS // 2),
    _Scale(None, "noise", 0.12),
    _Scale(None, "tone", 0.8),
    _Scale(None, "spiky", 0.12),
    _Scale(None, "rhythm", 0.4),
    _Scale("unrelated", "alike", 0.5),
    _Scale("small channels", None, 0.4),
    _Scale(None, "large", 0.4),
)
"""For each of `MEASURES`, then for the smallest channel beside the others, and for the largest."""
AMPLITUDE, FLATNESS, CORRELATION = map(MEASURES.index, ("amplitude", "flatness", "correlation"))
SMALLEST, LARGEST = len(MEASURES), len(MEASURES) + 1
_OF_GAIN = [AMPLITUDE, SMALLEST, LARGEST]
SIDES = np.array([[-1.0], [1.0]])
WAYS = np.array([[scale.below for scale in SCALES], [scale.above for scale in SCALES]], object)

SUSTAINED_SECONDS = 30.0


def measures_for(pipeline: Pipeline) -> SignalMeasures:
    """Only the band that the first member reads is measured: mains above it changes nothing."""
    band = pipeline.highpass, pipeline.max_frequency, pipeline.stop_bands
    return SignalMeasures(pipeline.sfreq, pipeline.samples, *band)


@part("familiarity")
@dataclass(frozen=True, eq=False)
class Familiarity:
    usual: Annotated[Array, Key("usual")]
    """The median of each measure."""
    amplitudes: Annotated[Array, Key("amplitudes")]
    """The median of each channel's log amplitude."""
    sustained: Annotated[Array, Key("sustained")]
    """(2, measures): how far below and above `usual` most of a stretch may lie."""
    single: Annotated[Array, Key("single")]
    """(2, measures): how far a single window may lie."""
    seconds: Annotated[float, Key("seconds"), Interval(gt=0, le=600)] = SUSTAINED_SECONDS
    """The length of such a stretch."""
    near: Annotated[float, Key("near"), Interval(gt=0, le=1)] = 0.7
    """Within this share of `sustained`, a window is familiar whatever came before it."""
    repair_loss: Annotated[float, Key("repair_loss"), Interval(ge=0, le=10)] = 0.15
    """The log amplitude that a repaired window may lack, as estimates are smaller than signals."""
    revision: Annotated[int, Key("revision"), one_of([1, REVISION])] = REVISION

    def __post_init__(self) -> None:
        """Give a table of the first revision no limit for a rhythm."""
        if self.revision == 1 and self.usual.shape == (len(SCALES) - 1,):
            for name, value in (("usual", 0.0), ("sustained", np.inf), ("single", np.inf)):
                table = np.insert(getattr(self, name), MEASURES.index("rhythm"), value, axis=-1)
                object.__setattr__(self, name, table)

    def check(self) -> None:
        shapes = self.usual.shape, self.sustained.shape, self.single.shape
        require(shapes == (WAYS.shape[1:], WAYS.shape, WAYS.shape), "familiarity")
        require(np.isfinite(self.usual).all() and np.isfinite(self.amplitudes).all(), "familiarity")
        require((self.sustained > 0).all() and (self.single > 0).all(), "familiarity")

    def distances(self, measured: Measured, repaired: Array | None = None) -> Array:
        """Return (windows, 2, measures): how far below and above the usual each window lies."""
        distances = (with_channels(measured, self.amplitudes) - self.usual)[:, np.newaxis] * SIDES
        if repaired is not None and repaired.any():
            # An estimate is a weighted sum of the other channels, and may be next to nothing.
            distances[repaired, 1, CORRELATION] = distances[repaired, 0, SMALLEST] = 0
            distances[repaired, 0, AMPLITUDE] -= self.repair_loss
        return distances

    def for_person(self, measured: Measured) -> Self:
        """Take this person's amplitudes as the usual ones, since calibration removes their gain."""
        beyond = self.distances(measured) > self.single
        beyond[..., _OF_GAIN] = False
        if len(kept := np.flatnonzero(~beyond.any(axis=(1, 2)))):
            measured = measured.subset(kept)
        usual = self.usual.copy()
        usual[AMPLITUDE] = np.median(measured.values[:, AMPLITUDE])
        return replace(self, usual=usual, amplitudes=median_amplitudes(measured))


class FamiliarityRun:
    """Follows one recording or stream. How its windows are grouped changes nothing."""

    def __init__(self, familiarity: Familiarity) -> None:
        self.familiarity = familiarity
        self._times = np.empty(0)
        self._outside = np.empty((0, *WAYS.shape), dtype=bool)

    def push(self, times: Array, measured: Measured, repaired: Array | None = None) -> Array:
        """Return (windows, 2, measures): where each window is unfamiliar, its distance over the
        sustained limit, and elsewhere 0. The windows have no fault, and come in order of time."""
        familiarity = self.familiarity
        distances = familiarity.distances(measured, repaired)
        shares = distances / familiarity.sustained
        known = np.concatenate([self._times, times])
        outside = np.concatenate([self._outside, shares > 1])
        firsts = np.searchsorted(known, times - familiarity.seconds + 1e-4)
        self._times, self._outside = known[firsts[-1] :], outside[firsts[-1] :]
        unfamiliar = distances > familiarity.single
        if outside.any():
            counts = np.cumsum(np.concatenate([outside[:1] & False, outside]), axis=0)
            stops = np.arange(len(known) - len(times), len(known)) + 1
            most = 2 * (counts[stops] - counts[firsts]) > (stops - firsts).reshape(-1, 1, 1)
            unfamiliar |= most & (shares > familiarity.near)
        return np.where(unfamiliar, shares, 0.0)


def with_channels(measured: Measured, amplitudes: Array) -> Array:
    gains = np.sort(measured.amplitudes - amplitudes, axis=1)
    count = gains.shape[1]
    median = (gains[:, count // 2, np.newaxis] + gains[:, (count - 1) // 2, np.newaxis]) / 2
    return np.concatenate([measured.values, gains[:, :1] - median, gains[:, -1:]], axis=1)


def median_amplitudes(measured: Measured) -> Array:
    return np.asarray(np.median(measured.amplitudes.astype(np.float32), axis=0))
