"""Markov smoothing of a classifier's outputs, causal or with hindsight, and its fit to labels.

Method: Markov smoothing
------------------------
With `smoothing=markov`, a Markov chain is fitted to each fold's training labels. Each window's
probabilities then update a belief that the chain carries forward, so only the past is used. A
window counts for the share of it that is new. An unusable window gets no prediction, and across it
or a gap the belief fades as the chain says. A state that is never seen to end is taken to last ten
windows, unless `dwell` sets the mean for all states.

`train` and `evaluate` run the filter as `predict` does: from the start of each recording, through
unlabelled stretches, and without a hint of where labels change. Windows that a fold trained on are
left out of its past. The baseline is smoothed alike, and `smoothing.unsmoothed` in `metrics.json`
has the scores without.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np
from annotated_types import Interval

from decoders.examples import Examples
from decoders.statistics.agreement import table_of
from features.arrays import Array
from features.stored import Key, WindowFormat, part, require

ASSUMED_WINDOWS = 10
"""How many windows a state is taken to last, if it is never seen to end."""
_MAX_STEPS = 2**30


class Belief(NamedTuple):
    """The probability of each state after the window at `time`."""

    probabilities: Array
    time: float


@part("markov_smoother")
@dataclass(frozen=True, eq=False)
class MarkovSmoother:
    """The forward pass of a hidden Markov model whose states are the classes."""

    transitions: Annotated[Array, Key("transitions")]
    """(states, states): the probability of going from each to each within one hop."""
    hop: Annotated[float, Key("hop")]
    window: Annotated[float, Key("window")]
    least_probability: Annotated[float, Key("least_probability"), Interval(gt=0, lt=1)] = 1e-12

    @classmethod
    def assumed(cls, states: int, hop: float, window: float) -> Self:
        """Return a smoother for which every state lasts `ASSUMED_WINDOWS` windows."""
        leaves = hop / (ASSUMED_WINDOWS * max(window, hop))
        return cls(np.where(np.eye(states), 1 - leaves, leaves / (states - 1)), hop, window)

    @property
    def dwell(self) -> Array:
        """The mean seconds of a visit to each state."""
        return self.hop / (1 - self.transitions.diagonal())

    def step(
        self, belief: Belief | None, time: float, probabilities: Array
    ) -> tuple[Belief | None, Array]:
        """Update the belief by one window.

        The classifier takes all states to be equally likely, so its probabilities serve as
        likelihoods. A window counts only for the share of it that is new, or overlapping windows
        would give the same evidence several times. If time ran backwards, the past is dropped.
        """
        if not np.isfinite(probabilities).all():  # A NaN would stay in the belief for ever.
            return belief, probabilities
        if belief is None or (elapsed := time - belief.time) <= 0:
            return Belief(probabilities.copy(), time), probabilities
        onward, likelihood = self._factors(elapsed, probabilities)
        joint = (belief.probabilities @ onward) * likelihood
        posterior = joint / joint.sum()
        return Belief(posterior, time), posterior

    def with_hindsight(self, times: Array, probabilities: Array) -> Array:
        """Return each window's posterior given the later windows too (Rabiner 1989).

        `times` are (windows,) seconds, and `probabilities` (windows, states). As in `step`, a row
        with NaN is passed over, and no evidence crosses a place where time ran backwards.
        """
        posteriors = np.array(probabilities, dtype=float)
        belief = None
        rows = np.flatnonzero(np.isfinite(probabilities).all(axis=1))
        for row in rows:
            belief, posteriors[row] = self.step(belief, times[row], probabilities[row])
        future = uninformed = np.ones(len(self.transitions))
        for row, following in zip(rows[-2::-1], rows[:0:-1], strict=True):
            if (elapsed := times[following] - times[row]) <= 0:
                future = uninformed
                continue
            onward, likelihood = self._factors(elapsed, probabilities[following])
            future = onward @ (likelihood * future)
            future /= future.sum()
            posteriors[row] *= future / (posteriors[row] @ future)
        return posteriors

    def _factors(self, elapsed: float, probabilities: Array) -> tuple[Array, Array]:
        """Return the transitions over the time since the last window, and this one's likelihood."""
        steps = min(max(round(elapsed / self.hop), 1), _MAX_STEPS)
        onward = self.transitions if steps == 1 else np.linalg.matrix_power(self.transitions, steps)
        likelihood = np.maximum(probabilities, self.least_probability)
        return onward, likelihood ** min(elapsed / self.window, 1.0)

    def check(self) -> None:
        chances = self.transitions
        require(chances.ndim == 2 and chances.dtype == float, "smoother")
        require(((chances > 1e-30) & (chances < 1)).all(), "smoother")
        require(np.allclose(chances.sum(axis=1), 1, rtol=0, atol=1e-12), "smoother")

    def fits(self, windows: WindowFormat) -> bool:
        return self.hop == windows.hop and abs(self.window * windows.sfreq - windows.samples) <= 1


@dataclass(frozen=True)
class MarkovSmoothing:
    """The settings of `smoothing=markov`."""

    hop: float
    dwell: float | None = None
    """The seconds that every state is taken to last, in place of what the labels show."""

    def fit_part(self, examples: Examples) -> MarkovSmoother:
        """Learn how long each state lasts, and what follows it."""
        hop = self.hop
        counts, seconds = changes_in(examples, hop)
        exits = counts.sum(axis=1)
        states = len(counts)
        assumed = ASSUMED_WINDOWS * max(examples.seconds, hop)
        dwell = np.where(exits > 0, seconds / np.maximum(exits, 1), assumed)
        if self.dwell is not None:
            dwell = np.full(states, self.dwell)
        # At most, the next window's state is anyone's guess.
        leaves = np.minimum(hop / dwell, 1 - 1 / states)
        # One more change, shared among the other states, leaves none impossible.
        successors = counts + (1 - np.eye(states)) / (states - 1)
        onward = leaves[:, np.newaxis] * successors / successors.sum(axis=1, keepdims=True)
        return MarkovSmoother(onward + np.diag(1 - leaves), hop, examples.seconds)


class Changes(NamedTuple):
    counts: Array
    """(states, states), with zeros on the diagonal."""
    seconds: Array
    """The time in each state, within the recordings that show a change."""


def changes_in(examples: Examples, hop: float) -> Changes:
    """Count the changes of label. A recording with one label says nothing of how long a state
    lasts, so it is left out."""
    metadata = examples.metadata
    size = len(examples.classes)
    order = np.lexsort([metadata.stop, metadata.recording])
    labels, recording = examples.labels[order], metadata.recording[order]
    follows = np.diff(recording) == 0
    changed = follows & (np.diff(labels) != 0)
    counts = table_of(labels[:-1][changed], labels[1:][changed], (size, size))
    # No window straddles a change, so the last one before it stands for its whole length.
    spans = np.minimum(np.diff(metadata.stop[order]), examples.seconds + hop)
    counted = follows & np.isin(recording[1:], recording[1:][changed])
    return Changes(counts, np.bincount(labels[:-1], spans * counted, size))
