"""A hidden Markov model of short sequences, each step of which shows a set of channels."""

from typing import NamedTuple

import numpy as np

from features.arrays import Array
from features.markov import forward_backward, of_one_length

_MOST_ROUNDS, _TOLERANCE, _PRIOR = 40, 1e-4, 0.05


class Chain(NamedTuple):
    start: Array
    """The probability that a sequence begins in each state."""
    moves: Array
    """(states, states + 1): to each state, or last to the end of the sequence."""
    shows: Array
    """(states, channels): the probability that a state shows on a channel."""


class Fit(NamedTuple):
    chain: Chain
    posterior: Array
    """(steps, states)."""
    log_likelihood: float

    @property
    def bic(self) -> float:
        """A probability that is all but 0 costs nothing, or no montage could afford a state."""
        start, moves, shows = self.chain
        free = sum(np.count_nonzero(own > 0.02) for own in (start, moves, shows[1:])) + len(start)
        return float(free * np.log(len(self.posterior)) - 2 * self.log_likelihood)


def baum_welch(seen: Array, lengths: Array, shows: Array) -> Fit:
    """Fit (steps, channels) of 0 and 1, cut into sequences of these `lengths`, from a guess.

    State 0 shows on all channels alike, so that it takes the strays.
    """
    states, firsts = len(shows), np.cumsum(lengths) - lengths
    alike = of_one_length(lengths)
    chain = Chain(_shares(np.ones(states)), _shares(np.ones((states, states + 1))), shows)
    last = -np.inf
    for _ in range(_MOST_ROUNDS):
        posterior, moves, log_likelihood = _expected(chain, seen, alike)
        shows = (posterior.T @ seen + _PRIOR) / (posterior.sum(axis=0)[:, np.newaxis] + 2 * _PRIOR)
        shows[0] = shows[0].mean()
        chain = Chain(_shares(posterior[firsts].sum(axis=0)), _shares(moves), shows)
        if log_likelihood - last < _TOLERANCE * len(seen):
            break
        last = log_likelihood
    return Fit(chain, posterior, log_likelihood)


def _expected(chain: Chain, seen: Array, alike: list[Array]) -> tuple[Array, Array, float]:
    """Return the posterior, the expected moves with the ends, and the log likelihood."""
    shows = chain.shows.clip(1e-4, 1 - 1e-4)
    logs = seen @ np.log(shows / (1 - shows)).T + np.log1p(-shows).sum(axis=1)
    onward, ends = chain.moves[:, :-1], chain.moves[:, -1]
    posterior, moves, total = forward_backward(logs, chain.start, onward, ends, alike)
    ended = sum(posterior[steps[:, -1]].sum(axis=0) for steps in alike)
    return posterior, np.column_stack([moves, ended]), total


def _shares(counts: Array) -> Array:
    return (counts + _PRIOR) / (counts + _PRIOR).sum(axis=-1, keepdims=True)
