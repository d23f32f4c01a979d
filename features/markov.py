"""The forward and backward passes of a hidden Markov model, whatever its states emit."""

from typing import NamedTuple

import numpy as np

from features.arrays import Array


class Expected(NamedTuple):
    posterior: Array
    """(steps, states)."""
    moves: Array
    """(states, states): how often each state is expected to have led to each."""
    log_likelihood: float


def of_one_length(lengths: Array) -> list[Array]:
    """Group sequences that lie end to end. Return their steps, as (sequences, length) for each."""
    firsts = np.cumsum(lengths) - lengths
    return [firsts[lengths == own, np.newaxis] + np.arange(own) for own in np.unique(lengths)]


def forward_backward(
    logs: Array, start: Array, onward: Array, ends: Array, alike: list[Array]
) -> Expected:
    """Pass over all the sequences of one length at once.

    `logs` is the (steps, states) log likelihood, and `ends` each state's probability of being the
    last, or ones if a sequence's end says nothing.
    """
    tops = logs.max(axis=1, keepdims=True)
    likelihood, total = np.exp(logs - tops), tops.sum()
    posterior, moves = np.empty_like(logs), np.zeros_like(onward)
    for steps in alike:
        own, forward, prior = likelihood[steps.T], [], start
        for step in own:
            scale = (prior * step).sum(axis=1, keepdims=True)
            forward.append(prior * step / scale)
            prior, total = forward[-1] @ onward, total + np.log(scale).sum()
        total += np.log(forward[-1] @ ends).sum()
        backward = np.broadcast_to(ends, forward[-1].shape)
        for place in reversed(range(len(own))):
            joint = forward[place] * backward
            posterior[steps[:, place]] = joint / joint.sum(axis=1, keepdims=True)
            if place:
                ahead = own[place] * backward
                ahead /= ((forward[place - 1] @ onward) * ahead).sum(axis=1, keepdims=True)
                moves += onward * (forward[place - 1].T @ ahead)
                backward = ahead @ onward.T
    return Expected(posterior, moves, float(total))
