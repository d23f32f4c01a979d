"""ReciPSIICOS: a beamformer in which correlated sources do not cancel (Kuznetsova et al. 2021)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from features.arrays import Array
from features.sources.checks import check_count, checked_gain, checked_matrix
from features.sources.filters import (
    ReducedHead,
    SourceFilters,
    loaded,
    minimum_variance,
)
from features.sources.leakage import Projector, remembered_projector
from features.sources.variances import IndependentSources, ratio

REFINEMENTS = 10
# Not in the paper. The strongest virtual sensors are common to most topographies, and make the
# cross terms resemble the power terms. Evening the sensors out sets the two further apart.
_FLATTENING = 0.7
_LOADING = 0.05


@dataclass(frozen=True, eq=False)
class Beamformer(SourceFilters):
    rank: int
    """The dimensions of the covariance that the projector keeps."""
    negative_share: float
    """Of the projected covariance's eigenvalues, by size, before they were flipped."""


def recipsiicos(
    gain: ArrayLike,
    covariance: ArrayLike,
    *,
    whitened: bool = False,
    rank: int | None = None,
    refinements: int = REFINEMENTS,
) -> Array:
    """Return the power of each source, however the sources are correlated.

    `gain` is (channels, sources, orientations) and `covariance` (channels, channels), in matching
    units. `whitened` chooses the paper's second projector. `rank` is chosen by the paper's
    criterion unless given. With `refinements=0` the projected covariance is used as it is.
    """
    return recipsiicos_filters(
        gain, covariance, whitened=whitened, rank=rank, refinements=refinements
    ).power


def recipsiicos_filters(
    gain: ArrayLike,
    covariance: ArrayLike,
    *,
    whitened: bool = False,
    rank: int | None = None,
    refinements: int = REFINEMENTS,
) -> Beamformer:
    """Return the filters behind `recipsiicos`: `weights @ data` are the sources' time courses."""
    gain = checked_gain(gain)
    covariance = checked_matrix(covariance, len(gain), "covariance")
    if rank is not None:
        check_count("rank", rank)
    check_count("refinements", refinements, least=0)
    return beamformer(gain, covariance, bool(whitened), rank, refinements)


def beamformer(
    gain: Array,
    covariance: Array,
    whitened: bool,
    rank: int | None,
    refinements: int,
    balanced: bool = False,
    projector_of: Callable[[Array, bool, int | None], Projector] = remembered_projector,
) -> Beamformer:
    """Project the covariance, flip its negative eigenvalues, refine it, and beamform."""
    head = ReducedHead.of(gain, covariance, balanced, _FLATTENING)
    reduced = head.reduced(covariance)
    scale = np.trace(reduced) / len(reduced)
    projector = projector_of(head.topographies, whitened, rank)
    values, vectors = np.linalg.eigh(projector(reduced / scale))
    uncorrelated = loaded(vectors * np.abs(values) @ vectors.T, _LOADING)
    if refinements:
        uncorrelated = refined(head.topographies, uncorrelated, reduced / scale, refinements)

    filters = head.filters(minimum_variance(head.topographies, uncorrelated), reduced)
    negative = float(np.abs(values[values < 0]).sum() / np.abs(values).sum())
    return Beamformer(
        filters.power, filters.weights, filters.orientations, projector.rank, negative
    )


def refined(topographies: Array, projected: Array, measured: Array, rounds: int) -> Array:
    """Rebuild the covariance from power terms alone, starting at the beamformer's powers.

    Not in the paper. No linear projection removes all cross terms, and what is left of them hides
    weak sources. `measured` has a mean eigenvalue of 1.
    """
    sensors, _, orientations = topographies.shape
    sources, noise = IndependentSources(topographies), _LOADING * np.eye(sensors)
    power = ratio(np.ones(1), sources.outputs(np.linalg.inv(projected)))
    power *= sensors / (orientations * power.sum())
    return sources.fitted(power, measured, noise, rounds, projected) + noise
