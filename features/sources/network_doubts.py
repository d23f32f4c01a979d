"""Why a pair that a scan returns may be no network.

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
_APART, _DISTINCT, _DISTINCT_AND_COHERENT, _ALIKE = 0.03, 0.12, 0.09, 0.3
# Leakage has no lag, so a lagged pair is believed at a lower coherence.
_LAGGED, _COHERENT, _COHERENT_IF_LAGGED = np.radians(30), 0.3, 0.15
_WEAKER, _SHARED = 0.7, 0.2
_LOADING = 1e-3

CHANCE, UNSTABLE, FEW_TRIALS = "chance", "unstable", "few trials"
ONE_SOURCE, WEAK, ECHO = "one source", "weak", "echo"


@dataclass(frozen=True)
class Evidence:
    trials: int
    p: float  # of a best pair at least this good, among all pairs, in noise alone
    stability: float  # the share of half-samples of the trials that find it again
    scatter: float  # metres to the nearest pair of a half-sample, on average
    apart: float  # metres between the two sources
    lag: float
    coherence: float  # between two beamformers, each with a null on the other's source
    distinct: float  # the share of the pair's joint field that no single source explains
    alike: float  # the cosine between the two whitened topographies
    shared: float  # the share of its signal that is that of a clearly better pair


def doubts(evidence: Evidence) -> str:
    """Name the first reason to doubt a pair, or none."""
    lagged = abs(evidence.lag) > _LAGGED
    unresolved = evidence.distinct < _DISTINCT or evidence.alike > _ALIKE
    least = max(_COHERENT, _DISTINCT_AND_COHERENT / max(evidence.distinct, _DISTINCT))
    reasons = {
        FEW_TRIALS: evidence.trials < FEWEST_TRIALS,
        CHANCE: evidence.p > LEVEL,
        UNSTABLE: evidence.stability < STABLE,
        ONE_SOURCE: evidence.apart < _APART or (unresolved and not lagged),
        ECHO: evidence.shared > _SHARED,
        WEAK: evidence.coherence < (_COHERENT_IF_LAGGED if lagged else least),
    }
    return next((name for name, holds in reasons.items() if holds), "")


def node_evidence(
    scan: PairScan, cross_spectrum: Array, pair: Pair, better: list[Pair], coupling: complex
) -> dict[str, float]:
    """Return the fields of `Evidence` that come from the two sources' fields and signals."""
    fields = scan.restore @ pair.topographies
    filters = _filters(cross_spectrum, fields)
    own = filters.T @ cross_spectrum @ filters
    powers = own.diagonal().real.clip(np.finfo(float).tiny)
    shared = 0.0
    for other in better:
        if pair.score < _WEAKER * other.score:
            theirs = _filters(cross_spectrum, scan.restore @ other.topographies)
            between = filters.T @ cross_spectrum @ theirs
            inverse = np.linalg.pinv(theirs.T @ cross_spectrum @ theirs)
            explained = (between @ inverse @ between.conj().T).diagonal().real
            shared = max(shared, float(np.mean(explained / powers)))
    joint = fields @ [1, np.exp(-1j * np.angle(coupling))]
    singles = unit_topographies(principal_orientations(seen_by(scan.restore, scan.gain))[0])
    fits = np.sum(np.abs(np.tensordot(joint, singles, 1)) ** 2, axis=1) / np.vdot(joint, joint).real
    return {
        "coherence": float(abs(own[0, 1]) / np.prod(np.sqrt(powers))),
        "distinct": float(1 - fits.max()),
        "alike": float(abs(np.prod(pair.topographies, axis=1).sum())),
        "shared": shared,
    }


def _filters(cross_spectrum: Array, fields: Array) -> Array:
    """Return the least-variance filters that each pass one field and block the other."""
    power = cross_spectrum.real
    passed = np.linalg.solve(
        power + _LOADING * np.linalg.norm(power, 2) * np.eye(len(power)), fields
    )
    return passed @ np.linalg.pinv(fields.T @ passed)
