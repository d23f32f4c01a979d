"""A Markov chain over a classifier's states, and the causal filter that smooths with it."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from features.arrays import Array
from features.stored import Key, WindowFormat, part, require

_LEAST = 1e-12
_MOST_STEPS = 2**30


@part("markov_smoother")
@dataclass(frozen=True, eq=False)
class Chain:
    """Its fields are what a predictor stores."""

    transitions: Annotated[Array, Key("transitions")]
    """(states, states): the probability of going from each to each within one hop."""
    hop: Annotated[float, Key("hop")]
    window: Annotated[float, Key("window")]

    @property
    def dwell(self) -> Array:
        """The mean seconds of a visit to each state."""
        return self.hop / (1 - self.transitions.diagonal())

    def updated(self, belief: Array | None, elapsed: float, probabilities: Array) -> Array:
        """Return the belief after a window that begins `elapsed` seconds after the last.

        The classifier takes all states to be equally likely, so its probabilities serve as
        likelihoods. A window counts only for the share of it that is new, or overlapping windows
        would give the same evidence several times. If time ran backwards, the past is dropped.
        """
        if belief is None or elapsed <= 0:
            return probabilities
        steps = min(max(round(elapsed / self.hop), 1), _MOST_STEPS)
        onward = self.transitions if steps == 1 else np.linalg.matrix_power(self.transitions, steps)
        evidence = np.maximum(probabilities, _LEAST) ** min(elapsed / self.window, 1.0)
        joint = (belief @ onward) * evidence
        return joint / joint.sum()

    def check(self) -> None:
        chances = self.transitions
        require(chances.ndim == 2 and chances.dtype == float, "smoother")
        require(((chances > 1e-30) & (chances < 1)).all(), "smoother")
        require(np.allclose(chances.sum(axis=1), 1, rtol=0, atol=1e-12), "smoother")

    def fits(self, windows: WindowFormat) -> bool:
        return self.hop == windows.hop and abs(self.window * windows.sfreq - windows.samples) <= 1


class Filter:
    """Follows one recording. It is given the usable windows in order, any number at a time."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._last = chain, 0.0
        self._belief: Array | None = None

    def __call__(self, times: Array, probabilities: Array) -> Array:
        found = np.array(probabilities, dtype=float)
        for row, time in zip(found, times.tolist(), strict=True):
            if np.isfinite(row).all():  # One NaN would otherwise stay in the belief for ever.
                row[:] = self._chain.updated(self._belief, time - self._last, row)
                self._belief, self._last = row.copy(), time
        return found
