"""Rolling context: what the earlier windows of a continuous recording add to each one.

Method: Context of the default model
------------------------------------
Where the label changes within the manifest's rows, some members of `model=auto` also get
exponentially weighted means of the earlier windows' features, by the step
[`Context`](decoders.md#context).

- Where labels usually last a minute or more, as in anaesthesia, the past shows the state.
  `descriptors` and `trees` are also given its means over 30 s and 180 s, or over 1.5 and 9 windows
  if that is longer.
- Where they last less, as trials do, the past shows the person and the drift. Its mean over 120 s
  is subtracted in those two members and in `covariance`. Such a predictor expects the classes to
  alternate, so a state that lasts for minutes fades in these members.

The means settle as a row goes on, so trees could read the time from them, and with it the label of
a protocol that always has the same order. If that settling explains a fifth of the labels' variance
or more, `trees` gets no context. Below that, and in a chain of your own, a fixed order can still
raise a score: compare with a run without context.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Ge, Gt, MaxLen, MinLen

from decoders.examples import Examples
from decoders.steps import Transform
from features.arrays import Array, standardised
from features.errors import InputError
from features.stored import Key, part, require

_PRIOR_SECONDS = 10.0
_MAX_MEANS = 2**24


class _Sums(NamedTuple):
    """At a window's time, and for each time constant: the sums of the weights and the features."""

    time: float
    weights: Array
    features: Array


class _State(NamedTuple):
    past: _Sums | None = None
    future: Sequence[_Sums] = ()
    """For each window of the run, the sums from it to the run's end."""


@part("rolling_means")
@dataclass(frozen=True, eq=False)
class RollingMeans:
    """Exponentially weighted means of the earlier windows' features.

    The training mean counts as `prior` more windows, which never fade. It stands in for the past at
    the start of a recording, and after a long gap.
    """

    seconds: Annotated[list[Annotated[float, Gt(0)]], Key("seconds"), MinLen(1), MaxLen(16)]
    subtract: Annotated[bool, Key("subtract")]
    mean: Annotated[Array, Key("mean")]
    prior: Annotated[float, Key("prior"), Gt(0)]
    ahead: Annotated[float, Key("ahead"), Ge(0)] = 0.0
    """If it is above 0, the windows that are at least this many seconds later count too."""
    keep: Annotated[bool, Key("keep")] = False
    """Whether the features stay too, before their differences from a mean that is subtracted."""

    @property
    def description(self) -> str:
        times = " and ".join(f"{seconds:g}" for seconds in self.seconds)
        span = f"{times} s on each side" if self.looks_ahead else f"the last {times} s"
        relation = "as they are and less" if self.keep else "less" if self.subtract else "beside"
        return f"{relation} their mean over about {span}"

    @property
    def looks_ahead(self) -> bool:
        return self.ahead > 0

    def previewed(self, times: Array, features: Array) -> _State:
        require(features.shape[1:] == self.mean.shape, "mean of features")
        future: list[_Sums] = []
        for time, value in zip(times[::-1].tolist(), features[::-1], strict=True):
            _, weights, sums = self._faded(future[-1] if future else None, time)
            future.append(_Sums(time, weights + 1, (sums + value).astype(value.dtype)))
        return _State(future=future[::-1])

    def step(self, state: _State | None, time: float, value: Array) -> tuple[_State, Array]:
        require(value.shape == self.mean.shape, "mean of features")
        before, future = state or _State()
        sides = [past := self._faded(before, time)]
        if self.looks_ahead:
            place = bisect_left(future, time + self.ahead, key=lambda sums: sums.time)
            sides.append(self._faded(future[place] if place < len(future) else None, time))
        if self.subtract:
            result = value - self._means(sides)[0]
            result = np.concatenate([value, result], axis=-1) if self.keep else result
        else:
            means = (mean for side in sides for mean in self._means([side]))
            result = np.concatenate([value, *means], axis=-1)
        now = _Sums(time, past.weights + 1, past.features + value)
        return _State(now, future), result.astype(value.dtype)

    def _faded(self, sums: _Sums | None, time: float) -> _Sums:
        seconds = np.reshape(self.seconds, (-1, *[1] * self.mean.ndim))
        if sums is None:
            return _Sums(time, np.zeros_like(seconds), np.zeros_like(seconds))
        decay = np.exp(-abs(time - sums.time) / seconds)
        return _Sums(time, decay * sums.weights, decay * sums.features)

    def _means(self, sides: Sequence[_Sums]) -> Array:
        total = sum((side.features for side in sides), self.prior * self.mean)
        return np.asarray(total / (self.prior + sum(side.weights for side in sides)))

    def check(self) -> None:
        require(len(self.seconds) == 1 or not self.subtract, "list of time constants")
        require(len(self.seconds) * self.mean.size <= _MAX_MEANS, "number of means")


@dataclass
class Context(Transform):
    """Adds exponentially weighted means of the earlier windows' features, or subtracts one.

    It uses no labels, and stops at the border of a fold and of a manifest's row. At the start of a
    recording, the training mean stands in for the past. Unless `ahead` is set it looks only back,
    so a stream gives what a file gives. The means also tell the time since a row began, so
    conditions in a fixed order can raise a score: compare with a run without this step.

    Parameters
    ----------
    seconds
        The time constant of each mean, in seconds. There are at most 16, or one with `subtract`.
    subtract
        Whether to subtract the mean. That suits brief trials, whose past tells of the person and
        the drift, and not of the label.
    ahead
        Whether later windows count too. The predictor then takes whole files, and no streams.
    keep
        With `subtract`, whether the features also stay as they are.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2] *= 3
    >>> baseline = decoders.Context(seconds=[120], subtract=True)
    >>> model = decoders.Chain([], [decoders.BandPowers()], [baseline], decoders.UntunedHead())
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    seconds: list[float] = field(default_factory=lambda: [30.0, 180.0])
    subtract: bool = False
    ahead: bool = False
    keep: bool = False

    def __post_init__(self) -> None:
        most = 1 if self.subtract else 16
        if not (0 < len(self.seconds) <= most and all(0 < time < np.inf for time in self.seconds)):
            raise InputError(
                "A Context's seconds must be a list of times above 0, such as [30,180], and just "
                "one if it subtracts."
            )

    def fit_part(self, features: Array, examples: Examples, seed: int) -> RollingMeans:
        # A baseline of just a few seconds would hold the trial itself, and the one before it.
        hop = examples.grid.hop if examples.grid else examples.seconds
        prior = max(_PRIOR_SECONDS / hop, 1.0) if self.subtract else 1.0
        return RollingMeans(
            [*map(float, self.seconds)],
            self.subtract,
            features.mean(axis=0),
            prior,
            self.ahead * hop / 2,
            self.keep and self.subtract,
        )

    def clock_shares(self, examples: Examples) -> Array:
        """Return the share of each class's or target's variance that the time in the row explains.

        Rolling means settle as a row goes on, so they tell that time even in pure noise.
        """
        metadata, labels = examples.metadata, examples.labels
        times = metadata.stop
        rows = metadata.recording if metadata.row is None else metadata.row
        rows = np.unique(rows, return_inverse=True)[1]
        settling = [np.ones((len(times), 1))]
        for ordered in (times, -times) if self.ahead else (times,):
            first = np.full(rows.max() + 1, np.inf)
            np.minimum.at(first, rows, ordered)
            seconds = max(self.seconds) * np.array([0.25, 1.0])
            settling.append(np.exp((first[rows] - ordered)[:, np.newaxis] / seconds))
        design = np.hstack(settling)
        truth = standardised(labels if examples.continuous else np.eye(labels.max() + 1)[labels])
        return np.square(design @ np.linalg.lstsq(design, truth)[0]).mean(axis=0)


def label_duration(examples: Examples) -> float | None:
    """Return how many seconds a label usually lasts, or None if most rows have just one.

    A target counts as lasting while it stays on one side of its row's median.
    """
    metadata, labels = examples.metadata, examples.labels
    if metadata.row is None or examples.speech is not None:
        return None
    durations = []
    order = np.lexsort([metadata.stop, metadata.row])
    for index in np.split(order, np.flatnonzero(np.diff(metadata.row[order])) + 1):
        states = (
            labels[index, 0] > np.median(labels[index, 0]) if labels.ndim == 2 else labels[index]
        )
        if len(changes := np.flatnonzero(states[1:] != states[:-1]) + 1):
            for run in np.split(metadata.stop[index], changes):
                durations += [run[-1] - run[0] + examples.seconds] * len(run)
    return float(np.median(durations)) if 2 * len(durations) > len(labels) else None
