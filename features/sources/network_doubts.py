"""How far to believe the pairs that a scan returns.

Noise does not return in other trials, but the errors of a head model do. So besides the tests by
resampling, a pair must not look like one source, or like the remains of a better pair.
"""

from dataclasses import dataclass

import numpy as np

from features.arrays import Array
from features.sources.pair_scan import Pair, PairScan
from features.sources.sensors import principal_orientations, seen_by, unit_topographies

MATCH = 0.02  # metres within which both ends must return
LEVEL, STABLE, FEWEST_TRIALS = 0.05, 0.6, 10
# Set on simulations with gains 10 to 35% wrong, in which no pair or one pair was coupled.
_APART, _DISTINCT, _DISTINCT_AND_COHERENT, _ALIKE = 0.03, 0.12, 0.09, 0.2
# Leakage has no lag, so a lagged pair is believed at a lower coherence.
_LAGGED, _COHERENT, _COHERENT_IF_LAGGED = np.radians(30), 0.3, 0.15
_WEAKER, _SHARED, _FITTING = 0.6, 0.2, 0.6
_FEWEST_SCANS, _FULLY_DISTINCT = 4, 0.3
_MOST_EVOKED = 0.5
_LOADING, _TINY = 1e-3, 1e-150

CHANCE, UNSTABLE, FEW_TRIALS = "chance", "unstable", "few trials"
MISFIT, ONE_SOURCE, WEAK, ECHO = "misfit", "one source", "weak", "echo"
EVOKED = "evoked"


@dataclass(frozen=True)
class Weighed:
    pair: Pair
    score: float
    coherence: float  # between two beamformers, each with a null on the other's source
    distinct: float  # the share of the pair's joint field that no single source explains


@dataclass(frozen=True)
class Evidence:
    trials: int
    p: float  # of a best pair at least this good, among all pairs, in noise alone
    stability: float  # the share of half-samples of the trials that find it again
    scatter: float  # metres to the nearest pair of a half-sample, on average
    apart: float  # metres between the two sources
    lag: float
    coherence: float
    distinct: float
    fit: float  # the share of the field of the pair's signal that its two sources explain
    alike: float  # the cosine between the two whitened topographies
    shared: float  # the share of its signal that is that of a clearly better pair
    evoked: float = 0.0  # the share of its coupling that the evoked responses carry


def doubts(evidence: Evidence) -> str:
    """Name the first reason to doubt a pair, or none."""
    lagged = abs(evidence.lag) > _LAGGED
    unresolved = evidence.distinct < _DISTINCT or evidence.alike > _ALIKE
    least = max(_COHERENT, _DISTINCT_AND_COHERENT / max(evidence.distinct, _DISTINCT))
    reasons = {
        FEW_TRIALS: evidence.trials < FEWEST_TRIALS,
        CHANCE: evidence.p > LEVEL,
        UNSTABLE: evidence.stability < STABLE,
        MISFIT: evidence.fit < _FITTING,
        ONE_SOURCE: evidence.apart < _APART or (unresolved and not lagged),
        ECHO: evidence.shared > _SHARED,
        WEAK: evidence.coherence < (_COHERENT_IF_LAGGED if lagged else least),
        EVOKED: evidence.evoked > _MOST_EVOKED,
    }
    return next((name for name, holds in reasons.items() if holds), "")


def candidates(
    scan: PairScan, cross_spectrum: Array, count: int, among: Array | None = None
) -> list[Pair]:
    """Scan for enough pairs that the best `count` are likely to be among them."""
    return scan.pairs(scan.whitened(cross_spectrum), max(count, _FEWEST_SCANS), among, lagged=1)


def ranked(scan: PairScan, cross_spectrum: Array, count: int) -> list[Weighed]:
    """Return the best pairs, by their match and by how little they look like one source.

    A departure from the paper, which ranks by the match alone.
    """
    singles = unit_topographies(principal_orientations(seen_by(scan.restore, scan.gain))[0])
    whitened, weighed = scan.whitened(cross_spectrum), []
    for pair in candidates(scan, cross_spectrum, count):
        filters = _filters(cross_spectrum, fields := scan.restore @ pair.topographies)
        own = filters.T @ cross_spectrum @ filters
        coherence = min(abs(own[0, 1]) / np.prod(np.sqrt(_powers(own))), 1)
        first, second = pair.topographies.T
        joint = fields @ [1, np.exp(-1j * np.angle(first @ whitened @ second))]
        fits = np.sum(np.abs(np.tensordot(joint, singles, 1)) ** 2, axis=1)
        distinct = max(1 - fits.max() / max(np.vdot(joint, joint).real, _TINY), 0)
        score = pair.match * np.sqrt(coherence * min(distinct / _FULLY_DISTINCT, 1))
        weighed.append(Weighed(pair, float(score), float(coherence), float(distinct)))
    return sorted(weighed, key=lambda own: -own.score)[:count]


def fit(scan: PairScan, cross_spectrum: Array, pair: Pair) -> float:
    """Return how far the two sources' signals appear at the sensors as their own fields.

    An artefact, which no source explains, leaves pairs that each match a small part of it.
    """
    fields = scan.restore @ pair.topographies
    patterns = cross_spectrum @ _filters(cross_spectrum, fields)
    inside = np.linalg.qr(fields)[0].T @ patterns
    return float(np.linalg.norm(inside) / max(float(np.linalg.norm(patterns)), _TINY)) ** 2


def shared(scan: PairScan, cross_spectrum: Array, own: Weighed, others: list[Weighed]) -> float:
    """Return the largest share of a pair's signal that is that of a clearly better pair."""
    filters, shares = _filters(cross_spectrum, scan.restore @ own.pair.topographies), [0.0]
    for other in others:
        if own.score < _WEAKER * other.score:
            theirs = _filters(cross_spectrum, scan.restore @ other.pair.topographies)
            between = filters.T @ cross_spectrum @ theirs
            inverse = np.linalg.pinv(theirs.T @ cross_spectrum @ theirs)
            explained = _powers(between @ inverse @ between.conj().T)
            shares.append(float(np.mean(explained / _powers(filters.T @ cross_spectrum @ filters))))
    return max(shares)


def _powers(cross_spectrum: Array) -> Array:
    return cross_spectrum.diagonal().real.clip(_TINY)


def _filters(cross_spectrum: Array, fields: Array) -> Array:
    """Return the least-variance filters that each pass one field and block the other."""
    power = cross_spectrum.real
    passed = np.linalg.solve(
        power + _LOADING * np.linalg.norm(power, 2) * np.eye(len(power)), fields
    )
    return passed @ np.linalg.pinv(fields.T @ passed)
