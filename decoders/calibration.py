"""Centring each person's features on their own data, and telling whether that spans the states."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Gt, Interval

from decoders.examples import Examples
from features.arrays import Array, Windows, evenly, grouped
from features.stored import Key, part

MIN_SPREAD_SHARE = 0.55
"""Below this share of the training spread, a person's data is taken to hold only one state."""
_QUICK_SHARE = 0.9
_MAX_AVERAGED_SECONDS = 30.0
# Means over much of a short calibration would hide a change of state within it.
_MAX_AVERAGED_SHARE = 0.45
_MIN_PROBABILITY = 1e-12
_WINDOWS_FOR_A_MEAN = 64


@part("shift")
@dataclass(frozen=True, eq=False)
class Shift:
    """Subtracts one person's offset from the features."""

    offset: Annotated[Array, Key("offset")]

    def __call__(self, features: Array) -> Array:
        # A stored offset of more axes would otherwise multiply the features.
        return features - np.broadcast_to(self.offset, features.shape)


@part("centring")
@dataclass(frozen=True, eq=False)
class Centring:
    """Subtracts each person's mean features, which are taken without their labels.

    It acts only with [`calibration=subject`](../methods/calibration.md), which adds it to a chain
    that does not list it.

    Examples
    --------
    >>> import numpy as np
    >>> from decoders import Centring
    >>> features = np.array([[1.0, 10.0], [3.0, 30.0]])  # of one person: (windows, features)
    >>> Centring().fitted_to(lambda: [features])(features)
    array([[ -1., -10.],
           [  1.,  10.]])
    """

    def fitted_to(self, person: Callable[[], Iterable[Array]]) -> Shift:
        total = np.zeros(())
        count = 0
        for features in person():
            total, count = total + features.sum(axis=0, dtype=float), count + len(features)
        return Shift((total / count).astype(features.dtype))


def centred(features: Array, subjects: Array) -> Array:
    """Centre the features of several subjects that are all in memory."""
    result = np.empty_like(features)
    for rows in grouped(subjects):
        person = features[rows]
        result[rows] = person - person.mean(axis=0, dtype=float).astype(person.dtype)
    return result


def subject_centres(extract: Callable[[Windows], Array], examples: Examples) -> Array:
    """Return the mean features for each subject's code, from a sample of their windows.

    A network's features move as it trains, so it estimates their centres anew in each epoch.
    """
    subjects = examples.metadata.subject
    centres = {}
    for subject in np.unique(subjects):
        rows = np.flatnonzero(subjects == subject)
        sample = examples.windows.subset(rows[evenly(len(rows), _WINDOWS_FOR_A_MEAN)])
        centres[subject] = extract(sample).mean(axis=0)
    absent = np.zeros_like(centres[subjects[0]])
    return np.array([centres.get(code, absent) for code in range(subjects.max() + 1)])


@part("spread")
@dataclass(frozen=True)
class Spread:
    """How much the outputs of a typical training person varied, as an SD of log odds or estimates.

    A person's outputs vary far less within one state. Averaging over some windows first takes out
    the noise that every state has.
    """

    of_windows: Annotated[float, Key("of_windows"), Gt(0)]
    of_means: Annotated[float, Key("of_means"), Gt(0)]
    averaged: Annotated[int, Key("averaged"), Interval(ge=1, lt=2**31)]
    """The successive windows in each of those means."""

    def share(self, outputs: Array, continuous: bool, stride: int = 1) -> float:
        """Return how much one person's `outputs` vary, as a share of this. They are in order of
        time, and of every `stride`th window."""
        values = _unbounded(outputs, continuous)
        averaged = min(self.averaged // stride, round(_MAX_AVERAGED_SHARE * len(values)))
        slow = _deviation(values, averaged) / self.of_means
        # States that alternate faster than in training average out, but show from window to window.
        quick = _deviation(values, 1) / self.of_windows
        return max(slow, quick) if quick >= _QUICK_SHARE else slow


def typical_spread(outputs: Array, labels: Array, subjects: Array, hop: float) -> Spread | None:
    """Return the median spread of the subjects who span several states, if there are any.

    The windows of each recording are in order of time, `hop` seconds apart.
    """
    continuous = labels.ndim == 2
    people = [windows for windows in grouped(subjects) if np.ptp(labels[windows], axis=0).any()]
    if not people:
        return None
    averaged = 1
    if not continuous:
        visits = np.concatenate([_visits(labels[windows]) for windows in people])
        averaged = max(int(min(_MAX_AVERAGED_SECONDS / hop, np.median(visits) / 2)), 1)
    values = _unbounded(outputs, continuous)
    of_windows, of_means = (
        float(np.median([_deviation(values[windows], count) for windows in people]))
        for count in (1, averaged)
    )
    return Spread(of_windows, of_means, averaged) if of_means > 0 else None


def log_odds(probabilities: Array) -> Array:
    """Return the log odds of each class, along the last axis, against the classes' mean."""
    logs = np.log(np.maximum(probabilities, _MIN_PROBABILITY))
    return logs - logs.mean(axis=-1, keepdims=True)


def _unbounded(outputs: Array, continuous: bool) -> Array:
    """Probabilities become log odds: a confident model's would swing from 0 to 1 on noise alone."""
    return outputs if continuous else log_odds(outputs)


def _deviation(values: Array, averaged: int) -> float:
    """Return the SD of the running mean of (windows, outputs), over all outputs together."""
    count = max(min(averaged, len(values)), 1)
    sums = np.cumsum(np.vstack([np.zeros(values.shape[1]), values]), axis=0)
    return float(np.sqrt(((sums[count:] - sums[:-count]) / count).var(axis=0).sum()))


def _visits(labels: Array) -> Array:
    """Return the length of each run of one label."""
    return np.diff(np.flatnonzero(np.r_[True, labels[1:] != labels[:-1], True]))
