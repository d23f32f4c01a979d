"""A group inverse after GALA (Kozunov and Ossadtchi 2015), designed from an outline of it.

Each subject's sources have a Gaussian prior, whose covariance is a weighted sum of components.
Some are shared by all subjects: single sources, and patches that allow for unlike anatomy. Others
belong to one subject: single sources, activity everywhere, and sensor noise. The weights maximise
the likelihood of all subjects' data with the sources integrated out (type II).

Method: Group inverse
---------------------
Ossadtchi's dissertation only outlines GALA (Kozunov and Ossadtchi 2015, Frontiers in Neuroscience
9, 107), so the group inverse is designed from that outline and is no reproduction. Each subject's
prior is a weighted sum of sources and patches that the group shares, and of their own sources,
background and noise. The weights climb the type-II likelihood of all the data for 21 rounds; more
would fit the noise. Subjects share places, but not time courses or orientations.

Channels may differ between subjects, but sources must correspond, index for index. The sphere's do.
With anatomy, carry one source space to each subject by `mne.morph_source_spaces`, and compute the
forward models with `mindist=0`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from features.arrays import Array
from features.errors import InputError
from features.sources.checks import checked_gain, checked_matrix, checked_numbers
from features.sources.filters import ReducedHead, SourceFilters
from features.sources.sensors import project_gain
from features.sources.variances import IndependentSources, gradient_terms, safe_ratio

DEFAULT_SPREAD_METRES = 0.01
# The shared weights are fitted first, so that differences explain only what they leave. Fitting
# to convergence would shrink each region to a point, and give the noise sources of its own.
_SHARED_ROUNDS = 15
_JOINT_ROUNDS = 6
# Each subject's individual variances start at this share of the rest of their prior.
_INITIAL_INDIVIDUAL_SHARE = 0.05
# No forward model is better than this, as a share of the mean eigenvalue.
_MODEL_ERROR = 0.01
_FLATTENING = 0.5
_BACKGROUND_ROUNDS = 20
MIN_EXCESS = 2.5
"""The `excess` at which a source stands out. Simulated noise seldom reaches it at any source."""


@dataclass(frozen=True, eq=False)
class GroupEstimate:
    power: Array
    """(sources,): each source's share of the power that the subjects have in common."""
    subjects: list[SourceFilters]
    """Each subject's `power`, and the `weights` that give their time courses."""
    shared: Array
    """(subjects,): how much of each subject's focal prior variance is common to the group."""
    evidence: Array
    """The log likelihood of a sample before each round, summed over subjects, up to a constant."""
    excess: Array
    """(subjects, sources): see `Subject.excess`."""


def group_inverse(
    gains: Sequence[ArrayLike] | Array,
    covariances: Sequence[ArrayLike] | Array,
    positions: ArrayLike | None = None,
    *,
    spread: float = DEFAULT_SPREAD_METRES,
) -> GroupEstimate:
    """Estimate several subjects' sources together, so that each helps to place the others'.

    The subjects' maps are therefore not independent samples for a test. The
    [method](methods.md#group-inverse) is designed from an outline of GALA, and is no reproduction.

    Parameters
    ----------
    gains : list of arrays of shape (channels, sources, orientations)
        Each subject's forward model. The channels may differ among subjects, but the sources must
        correspond, index for index.
    covariances : list of arrays of shape (channels, channels)
        That of each subject's data.
    positions : array of shape (sources, 3)
        In metres. With none, subjects share only single sources, and no patches.
    spread
        How far one region may lie apart in different subjects, in metres, up to 0.05.

    Returns
    -------
    power : array of shape (sources,)
        Each source's share of the power that the subjects have in common.
    subjects : list
        Each subject's `power`, `weights` and `orientations`, as from `recipsiicos_filters`.
    shared : array of shape (subjects,)
        How much of each subject's focal prior variance is common to the group.
    excess : array of shape (subjects, sources)
        The power over what sensor noise and an evenly active brain would give. A source stands out
        from 2.5.
    evidence : array of shape (rounds,)
        The log likelihood before each round, up to a constant.

    References
    ----------
    Kozunov VV, Ossadtchi A (2015). GALA: group analysis leads to accuracy, a novel approach for
    solving the inverse problem in exploratory analysis of group MEG recordings. Frontiers in
    Neuroscience 9:107.

    Examples
    --------
    >>> import numpy as np
    >>> from features.sources import group_inverse
    >>> rng = np.random.default_rng(0)
    >>> gains = rng.standard_normal((3, 24, 80, 1))  # three subjects, each active at source 7
    >>> data = gains[:, :, 7] * rng.standard_normal((3, 1, 500)) + rng.standard_normal((3, 24, 500))
    >>> print(group_inverse(gains, [np.cov(x) for x in data]).power.argmax())
    7
    """
    if len(gains) != len(covariances) or len(gains) < 2:
        raise InputError(
            "A group needs a gain and a covariance for each of at least 2 subjects, not "
            f"{len(gains)} gains and {len(covariances)} covariances."
        )
    heads = [checked_gain(gain, f"gains[{index}]") for index, gain in enumerate(gains)]
    if len(counts := {gain.shape[1] for gain in heads}) > 1:
        raise InputError(
            f"The gains have different numbers of sources: {sorted(counts)}. Compute them on one "
            "source space, morphed to each subject."
        )
    matrices = [
        checked_matrix(covariance, len(heads[index]), f"covariances[{index}]")
        for index, covariance in enumerate(covariances)
    ]
    places = None if positions is None else checked_numbers(positions, "positions")
    if places is not None and places.shape != (heads[0].shape[1], 3):
        raise InputError(f"positions must be ({heads[0].shape[1]}, 3), not {places.shape}.")
    if places is not None and np.ptp(places, axis=0).max() > 1:
        raise InputError("positions span more than a metre. Give them in metres.")
    if not 0 <= spread <= 0.05:
        raise InputError(f"spread must be from 0 to 0.05 metres, not {spread!r}.")
    subjects = list(map(Subject, heads, matrices))
    return fit_group(subjects, places, spread)


class Subject:
    """One subject's data on virtual sensors, scaled so that every subject counts alike."""

    def __init__(self, gain: Array, covariance: Array, balanced: bool = False) -> None:
        self.head = ReducedHead.of(gain, covariance, balanced, _FLATTENING)
        self.covariance = self.head.reduced(covariance)
        self._measured = self.covariance * len(self.covariance) / np.trace(self.covariance)
        sensors, _, orientations = self.head.topographies.shape
        self._sources = IndependentSources(self.head.topographies)
        # A prior that sums to 1 explains as much variance as the data have.
        self._unit = sensors / orientations
        noise = np.sum(self.head.topographies**2, axis=(1, 2)) ** (-_FLATTENING / (1 - _FLATTENING))
        self._noise = noise / noise.mean()

    def _inverse(self, prior: Array, noise: float) -> Array:
        model = self._sources.covariance(self._unit * prior)
        return np.linalg.inv(model + np.diag(noise * self._noise + _MODEL_ERROR))

    def outputs(self, prior: Array, noise: float) -> tuple[Array, float]:
        """Return (2, sources + 1) gradient terms, the noise's last, and the log likelihood."""
        inverse = self._inverse(prior, noise)
        terms = [
            np.append(self._sources.outputs(term), term.diagonal() @ self._noise)
            for term in gradient_terms(inverse, self._measured)
        ]
        fit = np.linalg.slogdet(inverse)[1] - np.sum(inverse * self._measured)
        return np.array(terms), float(fit / 2)

    def excess(self) -> Array:
        """Return each source's power, in multiples of what background and sensor noise give it.

        The background is equally active everywhere. This map owes nothing to other subjects.
        """
        background = np.sum(self.head.strengths**2, axis=1)
        noise = 0.5
        background *= 0.5 / background.sum()
        for _ in range(_BACKGROUND_ROUNDS):
            passed, expected = self.outputs(background, noise)[0]
            noise *= float(safe_ratio(passed[-1], expected[-1]))
            background *= safe_ratio(passed[:-1] @ background, expected[:-1] @ background)
        return safe_ratio(passed[:-1], expected[:-1])

    def posterior(self, prior: Array, noise: float) -> SourceFilters:
        passed = project_gain(self._inverse(prior, noise), self.head.topographies)
        weights = passed.transpose(1, 2, 0) * prior[:, None, None] * self._unit
        return self.head.filters(weights, self.covariance)


def fit_group(subjects: list[Subject], positions: Array | None, spread: float) -> GroupEstimate:
    count = len(subjects)
    sources = subjects[0].head.topographies.shape[1]
    regions = _regions(sources, positions, spread)
    shared = np.full(regions.shape[1], 0.5 / regions.shape[1])
    individual = np.zeros((count, sources))
    # Variances are those of fields, so background currents of one size count by their gain.
    background = np.array([np.sum(subject.head.strengths**2, axis=1) for subject in subjects])
    background *= 0.4 / background.sum(axis=1, keepdims=True)
    noise = np.full(count, 0.1)
    evidence = []
    for step in range(_SHARED_ROUNDS + _JOINT_ROUNDS):
        if step == _SHARED_ROUNDS:
            individual += _INITIAL_INDIVIDUAL_SHARE * (regions @ shared + background)
        priors = regions @ shared + individual + background
        terms, fits = zip(*map(Subject.outputs, subjects, priors, noise), strict=True)
        passed, expected = np.stack(terms, axis=1)
        evidence.append(sum(fits))
        noise *= safe_ratio(passed[:, -1], expected[:, -1])
        passed = passed[:, :-1]
        expected = expected[:, :-1]
        shared *= safe_ratio(passed.sum(axis=0) @ regions, expected.sum(axis=0) @ regions)
        individual *= safe_ratio(passed, expected)
        growth = safe_ratio(np.vecdot(passed, background), np.vecdot(expected, background))
        background *= growth[:, np.newaxis]

    priors = regions @ shared + individual + background
    filters = list(map(Subject.posterior, subjects, priors, noise))
    power = _consensus(np.array([subject.power for subject in filters]), regions[:, -sources:])
    common = safe_ratio(shared.sum(), shared.sum() + individual.sum(axis=1))
    excess = np.array([subject.excess() for subject in subjects])
    return GroupEstimate(power, filters, common, np.array(evidence), excess)


def _consensus(maps: Array, patches: Any) -> Array:
    """Average amplitudes over patches, so that what many have outweighs one strong source."""
    shares = maps / maps.sum(axis=1, keepdims=True)
    blurred = (shares @ patches + shares * patches.diagonal()) / 2
    power = np.mean(np.sqrt(blurred), axis=0) ** 2
    return power / power.sum()


def _regions(sources: int, positions: Array | None, spread: float) -> Any:
    """Return sparse (sources, components) variances: each source, then a patch around each."""
    points = sparse.eye_array(sources, format="csr")
    if positions is None or not spread:
        return points
    tree = KDTree(positions)
    pairs = tree.sparse_distance_matrix(tree, 2.5 * spread, output_type="ndarray")
    weights = np.exp(-0.5 * (pairs["v"] / spread) ** 2)
    weights /= np.bincount(pairs["j"], weights)[pairs["j"]]
    return sparse.hstack([points, sparse.csr_array((weights, (pairs["i"], pairs["j"])))], "csr")
