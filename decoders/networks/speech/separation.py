"""Spatial filters for sources that all follow speech, each in its own way.

Such sources rise and fall mostly together, so a regression on the sound finds their sum, and
loses the differences that tell words apart. Here each band's contacts are instead unmixed into
signals whose power varies as independently as it can (Pham and Cardoso 2001), by iterative
projection (Ono 2011). The labels only choose among the results.
"""

import numpy as np

from decoders.examples import Examples
from decoders.networks.envelope import pursuit
from features.arrays import Array, standardised

_MOST_CONTACTS, _SWEEPS = 24, 10
_WEAKEST = 0.14
_SHRINKAGE, _FLOOR = 0.05, 0.1


def separated(examples: Examples, bank: list[Array], count: int) -> list[pursuit.Branch]:
    """Return up to `count` sources that follow the labels best. `bank` holds `band_signals`."""
    wanted = standardised(pursuit.contrasts(examples))

    def strengths(signals: Array) -> Array:
        power = np.square(signals).sum(axis=2, dtype=float)
        logarithms = np.log(power / (np.median(power, axis=0) + 1e-30) + _FLOOR)
        courses = standardised(pursuit.deviations(logarithms, examples))
        return np.linalg.norm(courses.T @ wanted / len(wanted), axis=1)

    branches = []
    for band, signals in enumerate(bank):
        filters = _contacts(pursuit.mean_covariance(signals))
        if len(filters) > _MOST_CONTACTS:
            filters = filters[np.argsort(-strengths(filters @ signals))[:_MOST_CONTACTS]]
        filters = _unmixing(filters @ signals) @ filters
        sources = filters @ signals
        sd = np.sqrt(np.median(np.square(sources).sum(axis=2), axis=0)) + 1e-12
        for spatial, strength in zip(filters / sd[:, np.newaxis], strengths(sources), strict=True):
            branches.append(pursuit.Branch(band, spatial, strength))
    branches.sort(key=lambda own: -own.strength)
    return [own for own in branches[:count] if own.strength >= _WEAKEST * branches[0].strength]


def _contacts(covariance: Array) -> Array:
    """Return a filter for each contact: of all that whiten, those that stay nearest to it."""
    whitener = pursuit.whitening(covariance, _SHRINKAGE)[0]
    left, _, right = np.linalg.svd(whitener, full_matrices=False)
    return np.asarray(right.T @ left.T @ whitener, dtype=np.float32)


def _unmixing(signals: Array) -> Array:
    size = signals.shape[1]
    # The floor also keeps a doubled or re-referenced contact from making it singular.
    covariances = signals @ signals.swapaxes(1, 2) + np.eye(size, dtype=np.float32) * _FLOOR
    flat, rows = covariances.reshape(len(signals), -1), np.eye(size)
    for _ in range(_SWEEPS):
        squares = np.einsum("ki,kj->kij", rows, rows).reshape(size, -1).astype(np.float32)
        weighted = (1 / (squares @ flat.T) @ flat / len(flat)).reshape(size, size, size)
        for k, own in enumerate(weighted.astype(float)):
            row = np.linalg.solve(rows @ own, np.eye(size)[k])
            rows[k] = row / np.sqrt(row @ own @ row)
    return rows.astype(np.float32)
