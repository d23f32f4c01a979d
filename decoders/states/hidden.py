"""A hidden Markov model over clusters, in which each person has an offset of their own."""

import numpy as np
from scipy.spatial.distance import cdist

from decoders.states.clustering import means_by
from decoders.states.timing import chopped
from features.arrays import Array
from features.markov import forward_backward, of_one_length

_MOST_ROUNDS, _TOLERANCE, _PIECE = 25, 1e-4, 64
_DEGREES = 8.0
"""Of Student's t, whose tails let an artefact pass without a change of state."""
_LEAST_LOG = -200.0


def posterior_of(
    points: Array, labels: Array, people: Array, lengths: Array, fresh: float, hidden: bool
) -> Array:
    """Refine `labels` by Baum-Welch, and return each window's probabilities with hindsight.

    `lengths` cut the windows into unbroken runs, and `fresh` is the share of a window that is new.
    Unless the chain is `hidden`, each window is judged by itself.
    """
    count, dimensions = labels.max() + 1, points.shape[1]
    even, ends = np.full(count, 1 / count), np.ones(count)
    # Pieces of one length pass side by side, which is far quicker, and loses few moves.
    pieces = of_one_length(chopped(lengths, _PIECE))
    posterior, trust, shifted = np.eye(count)[labels], np.ones(len(points)), points
    moves = posterior[:-1].T @ posterior[1:]
    for _ in range(_MOST_ROUNDS):
        weights = posterior * trust[:, np.newaxis]
        centres = weights.T @ shifted / weights.sum(axis=0)[:, np.newaxis]
        shifted = points - means_by(people, points - posterior @ centres, trust)[people]
        residuals = (shifted - centres[posterior.argmax(axis=1)]) * np.sqrt(trust)[:, np.newaxis]
        covariance = residuals.T @ residuals / len(points) + 1e-6 * np.eye(dimensions)
        whitener = np.linalg.cholesky(np.linalg.inv(covariance))
        squared = cdist(shifted @ whitener, centres @ whitener, "sqeuclidean")
        logs = -(_DEGREES + dimensions) / 2 * np.log1p(squared / _DEGREES)
        logs = np.maximum(logs - logs.max(axis=1, keepdims=True), _LEAST_LOG)
        onward = (moves + 1 / count) / (moves.sum(axis=1, keepdims=True) + 1)
        if hidden:
            found, moves, _ = forward_backward(fresh * logs, even, onward, ends, pieces)
        else:
            found = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
        if _loses_a_state(found):
            return posterior
        change, posterior = np.abs(found - posterior).mean(), found
        trust = (posterior * (_DEGREES + dimensions) / (_DEGREES + squared)).sum(axis=1)
        if change < _TOLERANCE:
            break
    if not hidden:
        return posterior
    whole = forward_backward(fresh * logs, even, onward, ends, of_one_length(lengths)).posterior
    return posterior if _loses_a_state(whole) else whole


def _loses_a_state(posterior: Array) -> bool:
    return not np.bincount(posterior.argmax(axis=1), minlength=posterior.shape[1]).all()
