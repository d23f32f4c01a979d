"""ReciPSIICOS: a beamformer in which correlated sources do not cancel (Kuznetsova et al. 2021).

It is built from section 3.1 of Ossadtchi's dissertation (2022).

Method: ReciPSIICOS
-------------------
ReciPSIICOS is by Kuznetsova, Nurislamova and Ossadtchi (2021, NeuroImage 228, 117677). It is built
here from section 3.1 of Ossadtchi's dissertation. The covariance is projected onto the subspace
that the power of single sources spans, its negative eigenvalues are flipped, and LCMV filters are
made from it. By default a refinement of ours follows, and [that does the
work](../benchmarks.md#three-correlated-sources-simulated). The departures are:

- The projected covariance is refined, by fitting a variance to each source (MacKay's update).
  *Reason:* What the projection leaves of the correlations hides weak sources. The refinement also
  draws a wide source towards a point.
- Channels are reduced to at most 60 virtual sensors of more even gain, and topographies are scaled
  to length 1. *Reason:* Correlation then resembles power less, and deep sources count as much as
  shallow ones.
- The filters have 5% of loading, and power is their output on the measured covariance. *Reason:* It
  is then the power of the time courses.

`--preset paper` does not refine, and builds the projector from the gain as it is. It keeps the
virtual sensors, without evening them out, and the last departure. The dissertation gives no
loading, and also allows power to be read from the projected covariance (equation 5), which finds
far fewer sources.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from features.arrays import Array
from features.errors import InputError, is_paper
from features.matrices import diagonally_loaded
from features.sources.checks import check_count, checked_gain, checked_matrix
from features.sources.filters import ReducedHead, SourceFilters, lcmv_weights
from features.sources.leakage import Projector, recent_projector
from features.sources.variances import IndependentSources, safe_ratio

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
    """The negative eigenvalues' share of the projected covariance, before the spectral flip."""


def recipsiicos(
    gain: ArrayLike,
    covariance: ArrayLike,
    *,
    whitened: bool = False,
    rank: int | None = None,
    refinements: int | None = None,
    preset: str = "default",
) -> Array:
    """Return the power of each source, however the sources are correlated.

    An LCMV beamformer cancels correlated sources. [ReciPSIICOS](methods.md#recipsiicos) first takes
    their correlation out of the covariance.

    Parameters
    ----------
    gain : array of shape (channels, sources, orientations)
        The forward model. Mixed sensor types and lost rank need no preparation, but whiten it and
        the data first if you have a noise covariance.
    covariance : array of shape (channels, channels)
        That of the data, in units that match the gain.
    whitened
        Use the projector of whitened ReciPSIICOS, the paper's second variant.
    rank
        The dimensions that the projection keeps. By default they are chosen by the paper's
        criterion.
    refinements
        Rounds of fitting a variance to each source after the projection. By default 10. With 0, the
        projected covariance is used as it is.
    preset
        `default`, or `paper` for the published method, which neither refines, nor evens out sensors
        and sources.

    Returns
    -------
    array of shape (sources,)
        The power, weighted by how strongly the sensors see each source.

    References
    ----------
    Kuznetsova A, Nurislamova Y, Ossadtchi A (2021). Modified covariance beamformer for solving MEG
    inverse problem in the environment with correlated sources. NeuroImage 228:117677.

    Examples
    --------
    >>> import numpy as np
    >>> from features.sources import recipsiicos
    >>> rng = np.random.default_rng(0)
    >>> gain = rng.standard_normal((24, 80, 1))
    >>> synchronous = np.outer(gain[:, 3] + gain[:, 40], rng.standard_normal(500))
    >>> power = recipsiicos(gain, np.cov(synchronous + 0.3 * rng.standard_normal((24, 500))))
    >>> sorted(power.argsort()[-2:].tolist())
    [3, 40]
    """
    return recipsiicos_filters(
        gain, covariance, whitened=whitened, rank=rank, refinements=refinements, preset=preset
    ).power


def recipsiicos_filters(
    gain: ArrayLike,
    covariance: ArrayLike,
    *,
    whitened: bool = False,
    rank: int | None = None,
    refinements: int | None = None,
    preset: str = "default",
) -> Beamformer:
    """Return the spatial filters behind `recipsiicos`, which give each source's time course.

    Parameters
    ----------
    gain, covariance, whitened, rank, refinements, preset
        As in `recipsiicos`.

    Returns
    -------
    weights : array of shape (sources, channels)
        `weights @ data` are the time courses, in the gain's unit of moment.
    power : array of shape (sources,)
        What `recipsiicos` returns.
    orientations : array of shape (sources, orientations)
        The unit direction of each time course.
    rank : int
        The dimensions that the projection kept.
    negative_share : float
        The share of the projected covariance's eigenvalues that was negative, and was flipped.

    References
    ----------
    Kuznetsova A, Nurislamova Y, Ossadtchi A (2021). Modified covariance beamformer for solving MEG
    inverse problem in the environment with correlated sources. NeuroImage 228:117677.

    Examples
    --------
    >>> import numpy as np
    >>> from features.sources import recipsiicos_filters
    >>> rng = np.random.default_rng(0)
    >>> gain = rng.standard_normal((24, 80, 1))
    >>> course = rng.standard_normal(500)
    >>> data = np.outer(gain[:, 3] + gain[:, 40], course) + 0.3 * rng.standard_normal((24, 500))
    >>> estimate = recipsiicos_filters(gain, np.cov(data)).weights[3] @ data
    >>> print(abs(np.corrcoef(estimate, course)[0, 1]) > 0.95)
    True
    """
    gain = checked_gain(gain)
    covariance = checked_matrix(covariance, len(gain), "covariance")
    if rank is not None:
        check_count("rank", rank)
    if refinements is not None:
        check_count("refinements", refinements, least=0)
    return beamformer(gain, covariance, bool(whitened), rank, refinements, paper=is_paper(preset))


def beamformer(
    gain: Array,
    covariance: Array,
    whitened: bool,
    rank: int | None,
    refinements: int | None,
    balanced: bool = False,
    get_projector: Callable[[Array, bool, int | None], Projector] = recent_projector,
    paper: bool = False,
) -> Beamformer:
    """Project the covariance, flip its negative eigenvalues, refine it, and beamform."""
    if paper and refinements:
        raise InputError("The preset paper has no refinements. Leave out one of the two.")
    if refinements is None:
        refinements = 0 if paper else REFINEMENTS
    head = ReducedHead.of(gain, covariance, balanced, 0 if paper else _FLATTENING)
    reduced = head.reduced(covariance)
    scale = np.trace(reduced) / len(reduced)
    lengths = head.strengths / head.strengths.max() if paper else 1
    projector = get_projector(head.topographies * lengths, whitened, rank)
    values, vectors = np.linalg.eigh(projector(reduced / scale))
    uncorrelated = diagonally_loaded(vectors * np.abs(values) @ vectors.T, _LOADING)
    if refinements:
        uncorrelated = _refine_covariance(
            head.topographies, uncorrelated, reduced / scale, refinements
        )

    filters = head.filters(lcmv_weights(head.topographies, uncorrelated), reduced)
    negative = float(np.abs(values[values < 0]).sum() / np.abs(values).sum())
    return Beamformer(
        filters.power, filters.weights, filters.orientations, projector.rank, negative
    )


def _refine_covariance(
    topographies: Array, projected: Array, measured: Array, rounds: int
) -> Array:
    """Rebuild the covariance from power terms alone, starting at the beamformer's powers.

    Not in the paper. No linear projection removes all cross terms, and what is left of them hides
    weak sources. `measured` has a mean eigenvalue of 1.
    """
    sensors, _, orientations = topographies.shape
    sources = IndependentSources(topographies)
    noise = _LOADING * np.eye(sensors)
    power = safe_ratio(np.ones(1), sources.outputs(np.linalg.inv(projected)))
    power *= sensors / (orientations * power.sum())
    return sources.fit_covariance(power, measured, noise, rounds, projected) + noise
