"""A hidden Markov model over clusters, in which each person has an offset of their own."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from decoders.states.clustering import means_by
from decoders.states.timing import chopped
from features.arrays import Array
from features.markov import forward_backward, of_one_length

_MOST_ROUNDS, _OFFSET_ROUNDS, _TOLERANCE = 25, 4, 1e-4
_PIECE = 64
"""Pieces of one length pass side by side, which is far quicker, and loses few moves."""
_DEGREES = 30.0
"""Of Student's t, whose tails let an artefact pass without a change of state."""
_LEAST_LOG = -200.0


class Series(NamedTuple):
    points: Array
    people: Array
    lengths: Array
    """Of its unbroken runs."""
    weight: float
    """What a window's evidence counts for, which is less than 1 if windows overlap."""


class _Judged(NamedTuple):
    posterior: Array
    trust: Array
    """Each window's weight, which is low for an outlier."""
    moves: Array


@dataclass(frozen=True, eq=False)
class StateModel:
    centres: Array
    whitener: Array
    """Of the scatter about the centres, which all states share."""
    onward: Array | None
    """The transitions; None if each window is judged by itself."""

    def posterior(self, series: Series) -> Array:
        """Return the probabilities of new windows, with hindsight. Only offsets are fitted."""
        shifted, pieces = series.points, chopped(series.lengths, _PIECE)
        for _ in range(_OFFSET_ROUNDS):
            shifted = _shifted(series, self.centres, self.judged(shifted, pieces, series.weight))
        return self.judged(shifted, series.lengths, series.weight).posterior

    def judged(self, points: Array, lengths: Array, weight: float) -> _Judged:
        count, dimensions = self.centres.shape
        squared = cdist(points @ self.whitener, self.centres @ self.whitener, "sqeuclidean")
        logs = -(_DEGREES + dimensions) / 2 * np.log1p(squared / _DEGREES)
        logs = np.maximum(logs - logs.max(axis=1, keepdims=True), _LEAST_LOG)
        posterior, moves = softmax(logs, axis=1), np.zeros((count, count))
        if self.onward is not None:
            even, alike = np.full(count, 1 / count), of_one_length(lengths)
            posterior, moves, _ = forward_backward(
                weight * logs, even, self.onward, np.ones(count), alike
            )
        trust = (posterior * (_DEGREES + dimensions) / (_DEGREES + squared)).sum(axis=1)
        return _Judged(posterior, trust, moves)


def baum_welch(series: Series, labels: Array, hidden: bool) -> tuple[StateModel, Array]:
    """Start from `labels`. Return the model, and each window's probabilities with hindsight."""
    members = np.eye(labels.max() + 1)[labels]
    own = _Judged(members, np.ones(len(labels)), members[:-1].T @ members[1:])
    shifted, pieces = series.points, chopped(series.lengths, _PIECE)
    for _ in range(_MOST_ROUNDS):
        weights = own.posterior * own.trust[:, np.newaxis]
        centres = weights.T @ shifted / weights.sum(axis=0)[:, np.newaxis]
        shifted = _shifted(series, centres, own)
        residuals = shifted - centres[own.posterior.argmax(axis=1)]
        scatter = (own.trust * residuals.T) @ residuals / len(labels)
        whitener = np.linalg.cholesky(np.linalg.inv(scatter + 1e-6 * np.eye(len(scatter))))
        onward = (own.moves + 1 / len(centres)) / (own.moves.sum(axis=1, keepdims=True) + 1)
        model = StateModel(centres, whitener, onward if hidden else None)
        found = model.judged(shifted, pieces, series.weight)
        if _loses_a_state(found.posterior):
            return model, own.posterior
        change, own = np.abs(found.posterior - own.posterior).mean(), found
        if change < _TOLERANCE:
            break
    whole = model.judged(shifted, series.lengths, series.weight).posterior
    return model, own.posterior if _loses_a_state(whole) else whole


def _shifted(series: Series, centres: Array, own: _Judged) -> Array:
    offsets = means_by(series.people, series.points - own.posterior @ centres, own.trust)
    return series.points - offsets[series.people]


def _loses_a_state(posterior: Array) -> bool:
    return not np.bincount(posterior.argmax(axis=1), minlength=posterior.shape[1]).all()
