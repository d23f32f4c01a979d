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

_MAX_ITERATIONS = 25
_OFFSET_ITERATIONS = 4
_TOLERANCE = 1e-4
_PIECE_WINDOWS = 64
"""Long runs are cut to this many windows and passed side by side, which loses few transitions."""
_DEGREES_OF_FREEDOM = 30.0
"""Of Student's t, whose tails let an artefact pass without a change of state."""
_MIN_LOG = -200.0


class Trajectory(NamedTuple):
    points: Array
    people: Array
    lengths: Array
    """Of its unbroken runs."""
    weight: float
    """What a window's evidence counts for, which is less than 1 if windows overlap."""


class _Expectation(NamedTuple):
    posterior: Array
    robust_weights: Array
    """Each window's weight under Student's t, which is low for an outlier."""
    transition_counts: Array


@dataclass(frozen=True, eq=False)
class StateModel:
    centres: Array
    whitener: Array
    """Of the scatter about the centres, which all states share."""
    transitions: Array | None
    """The transitions; None for a plain mixture, in which each window stands alone."""

    def posterior(self, trajectory: Trajectory) -> Array:
        """Return the probabilities of new windows, with hindsight. Only offsets are fitted."""
        shifted, pieces = trajectory.points, chopped(trajectory.lengths, _PIECE_WINDOWS)
        for _ in range(_OFFSET_ITERATIONS):
            shifted = _shifted(
                trajectory, self.centres, self.expectation(shifted, pieces, trajectory.weight)
            )
        return self.expectation(shifted, trajectory.lengths, trajectory.weight).posterior

    def expectation(self, points: Array, lengths: Array, weight: float) -> _Expectation:
        """The E step of expectation maximisation."""
        count, dimensions = self.centres.shape
        squared = cdist(points @ self.whitener, self.centres @ self.whitener, "sqeuclidean")
        logs = -(_DEGREES_OF_FREEDOM + dimensions) / 2 * np.log1p(squared / _DEGREES_OF_FREEDOM)
        logs = np.maximum(logs - logs.max(axis=1, keepdims=True), _MIN_LOG)
        posterior, transition_counts = softmax(logs, axis=1), np.zeros((count, count))
        if self.transitions is not None:
            even = np.full(count, 1 / count)
            alike = of_one_length(lengths)
            posterior, transition_counts, _ = forward_backward(
                weight * logs, even, self.transitions, np.ones(count), alike
            )
        robust_weights = (
            posterior * (_DEGREES_OF_FREEDOM + dimensions) / (_DEGREES_OF_FREEDOM + squared)
        ).sum(axis=1)
        return _Expectation(posterior, robust_weights, transition_counts)


def baum_welch(trajectory: Trajectory, labels: Array, hidden: bool) -> tuple[StateModel, Array]:
    """Start from `labels`. Return the model, and each window's probabilities with hindsight."""
    members = np.eye(labels.max() + 1)[labels]
    expected = _Expectation(members, np.ones(len(labels)), members[:-1].T @ members[1:])
    shifted, pieces = trajectory.points, chopped(trajectory.lengths, _PIECE_WINDOWS)
    for _ in range(_MAX_ITERATIONS):
        weights = expected.posterior * expected.robust_weights[:, np.newaxis]
        centres = weights.T @ shifted / weights.sum(axis=0)[:, np.newaxis]
        shifted = _shifted(trajectory, centres, expected)
        residuals = shifted - centres[expected.posterior.argmax(axis=1)]
        scatter = (expected.robust_weights * residuals.T) @ residuals / len(labels)
        whitener = np.linalg.cholesky(np.linalg.inv(scatter + 1e-6 * np.eye(len(scatter))))
        transitions = (expected.transition_counts + 1 / len(centres)) / (
            expected.transition_counts.sum(axis=1, keepdims=True) + 1
        )
        model = StateModel(centres, whitener, transitions if hidden else None)
        updated = model.expectation(shifted, pieces, trajectory.weight)
        if _loses_a_state(updated.posterior):
            return model, expected.posterior
        change = np.abs(updated.posterior - expected.posterior).mean()
        expected = updated
        if change < _TOLERANCE:
            break
    whole = model.expectation(shifted, trajectory.lengths, trajectory.weight).posterior
    return model, expected.posterior if _loses_a_state(whole) else whole


def _shifted(trajectory: Trajectory, centres: Array, expected: _Expectation) -> Array:
    offsets = means_by(
        trajectory.people, trajectory.points - expected.posterior @ centres, expected.robust_weights
    )
    return trajectory.points - offsets[trajectory.people]


def _loses_a_state(posterior: Array) -> bool:
    return not np.bincount(posterior.argmax(axis=1), minlength=posterior.shape[1]).all()
