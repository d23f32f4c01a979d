"""Statistics of phases, in degrees with 0 at a wave's peak."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.cluster import hierarchy

from features.arrays import Array, evenly

PEAK_TROUGH, TROUGH_PEAK = "peak-trough", "trough-peak"
_FEWEST_IN_A_CLUSTER, _MOST_LINKED, _ALPHA = 15, 1000, 0.05


class Modes(NamedTuple):
    means: list[float]
    """None if the phases may be uniform, or one, or two."""
    rayleigh: float
    kuiper: float
    """The p-values of uniformity: against one preferred phase, and against any other shape."""


def mean_phase(phases: Array) -> float:
    return float(np.degrees(np.angle(_unit(phases).sum())) % 360)


def rayleigh(phases: Array) -> float:
    """Return the p-value of uniformity, by Zar's approximation."""
    count, length = len(phases), abs(_unit(phases).sum())
    return float(np.exp(np.sqrt(1 + 4 * count + 4 * (count**2 - length**2)) - 1 - 2 * count))


def kuiper(phases: Array, others: Array | None = None) -> tuple[float, float]:
    """Return Kuiper's V and its p-value: against other phases, or else against uniformity."""
    own = np.sort(phases % 360)
    if others is None:
        count, steps = float(len(own)), np.arange(len(own) + 1) / len(own)
        statistic = (steps[1:] - own / 360).max() + (own / 360 - steps[:-1]).max()
    else:
        other = np.sort(others % 360)
        both, count = np.r_[own, other], len(own) * len(other) / (len(own) + len(other))
        first, second = (np.searchsorted(x, both, "right") / len(x) for x in (own, other))
        statistic = np.ptp(np.r_[first - second, 0])
    scaled = (np.sqrt(count) + 0.155 + 0.24 / np.sqrt(count)) * statistic  # Stephens 1970
    squares = (np.arange(1, 50) * scaled) ** 2
    p = 2 * ((4 * squares - 1) * np.exp(-2 * squares)).sum() if scaled > 0.4 else 1.0
    return float(statistic), float(np.clip(p, 0, 1))


def two_clusters(phases: Array) -> Array:
    """Return each phase's cluster, 0 or 1, by agglomeration."""
    some = phases[evenly(len(phases), _MOST_LINKED)]
    points = np.column_stack([_unit(some).real, _unit(some).imag])
    labels = hierarchy.cut_tree(hierarchy.linkage(points, "ward"), 2).ravel()
    return _nearest(phases, [mean_phase(some[labels == label]) for label in (0, 1)])


def modes(phases: Array) -> Modes:
    """Find no, one or two preferred phases.

    The patent asks for two clusters of 15 that differ by Kuiper's test. But the halves of any
    split differ, even of uniform phases, so here two von Mises must also fit better than one.
    """
    tests = rayleigh(phases), kuiper(phases)[1]
    if len(phases) >= 2 * _FEWEST_IN_A_CLUSTER:
        labels = two_clusters(phases)
        parts = [phases[labels == label] for label in (0, 1)]
        if min(map(len, parts)) >= _FEWEST_IN_A_CLUSTER and kuiper(*parts)[1] < _ALPHA:
            one, _ = _mixture(phases, np.ones((1, len(phases))))
            two, means = _mixture(phases, np.array([labels == 0, labels == 1], dtype=float))
            apart = abs(np.angle(_unit(means[0] - means[1]), deg=True)) > 60
            if apart and two - one > 1.5 * np.log(len(phases)) + 2:  # BIC, with positive evidence
                return Modes(sorted(means.tolist()), *tests)
    return Modes([mean_phase(phases)] * (tests[0] < _ALPHA), *tests)


def transitions(phases: Array) -> Array:
    """Name each phase by its cluster, or with no two clusters by its half of the cycle.

    As in the patent, `peak-trough` is the cluster on the falling half, or else that at the trough.
    """
    means = modes(phases).means if len(phases) else []
    if len(means) < 2:
        return np.where(phases % 360 < 180, PEAK_TROUGH, TROUGH_PEAK)
    axis = _unit(means[0]) - _unit(means[1])
    falling_first = axis.imag > 0 if abs(axis.imag) >= abs(axis.real) else axis.real < 0
    return np.where((_nearest(phases, means) == 0) == falling_first, PEAK_TROUGH, TROUGH_PEAK)


def _unit(phases: Array | float) -> Array:
    return np.asarray(np.exp(1j * np.radians(phases)))


def _nearest(phases: Array, means: list[float]) -> Array:
    return np.asarray(_unit(np.subtract.outer(phases, means)).real.argmax(axis=1))


def _mixture(phases: Array, shares: Array) -> tuple[float, Array]:
    """Fit von Mises by EM from these memberships. Return the log-likelihood and the means."""
    points = _unit(phases)
    for _ in range(30):
        counts = shares.sum(axis=1, keepdims=True) + 1e-9
        mean = (shares * points).sum(axis=1, keepdims=True) / counts
        length = np.clip(np.abs(mean), 1e-9, 0.99)
        kappa = length * (2 - length**2) / (1 - length**2)
        logs = kappa * ((points * mean.conj()).real / length - 1) - np.log(special.i0e(kappa))
        logs += np.log(counts / len(points))
        shares = special.softmax(logs, axis=0)
    return float(special.logsumexp(logs, axis=0).sum()), np.degrees(np.angle(mean[:, 0])) % 360
