"""The forward-backward algorithm of a hidden Markov model (Rabiner 1989)."""

from typing import NamedTuple

import numpy as np

from features.arrays import Array


class Posterior(NamedTuple):
    posterior: Array
    """(steps, states)."""
    moves: Array
    """(states, states): the expected number of transitions from each state to each."""
    log_likelihood: float


def of_one_length(lengths: Array) -> list[Array]:
    """Group sequences that lie end to end. Return their steps, as (sequences, length) for each."""
    firsts = np.cumsum(lengths) - lengths
    return [firsts[lengths == size, np.newaxis] + np.arange(size) for size in np.unique(lengths)]


def forward_backward(
    logs: Array, start: Array, transitions: Array, ends: Array, groups: list[Array]
) -> Posterior:
    """Pass over all the sequences of one length at once. `groups` comes from `of_one_length`.

    `logs` is the (steps, states) log likelihood, and `ends` each state's probability of being the
    last, or ones if a sequence's end says nothing.
    """
    tops = logs.max(axis=1, keepdims=True)
    likelihood = np.exp(logs - tops)
    total = tops.sum()
    posterior = np.empty_like(logs)
    moves = np.zeros_like(transitions)
    for steps in groups:
        emissions = likelihood[steps.T]
        forward = []
        prior = start
        for emission in emissions:
            scale = (prior * emission).sum(axis=1, keepdims=True)
            forward.append(prior * emission / scale)
            prior = forward[-1] @ transitions
            total += np.log(scale).sum()
        total += np.log(forward[-1] @ ends).sum()
        backward = np.broadcast_to(ends, forward[-1].shape)
        for step in reversed(range(len(emissions))):
            joint = forward[step] * backward
            posterior[steps[:, step]] = joint / joint.sum(axis=1, keepdims=True)
            if step:
                ahead = emissions[step] * backward
                ahead /= ((forward[step - 1] @ transitions) * ahead).sum(axis=1, keepdims=True)
                moves += transitions * (forward[step - 1].T @ ahead)
                backward = ahead @ transitions.T
    return Posterior(posterior, moves, float(total))
