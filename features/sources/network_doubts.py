"""Tests of whether a pair that PSIICOS returns is reliable. They are ours, and not in the paper.

Noise does not recur in other trials, but the errors of a head model do. So besides the tests by
resampling, a pair must not look like one source, or like the remains of a better pair.

Method: Verdicts on source networks
-----------------------------------
A scan by PSIICOS always returns pairs. **A small `p` does not show coupling by itself**: it rules
out sampling noise, but the errors of a head model return in every trial and beat chance too. The
doubts from `misfit` to `weak` are meant to catch those. Their limits were set on simulations. A
pair is lagged if its lag is over 30°. Its `verdict` is `reliable`, or else the first of these
doubts:

- `few trials`: There are fewer than 10 trials.
- `chance`: `p` is over 0.05.
- `unstable`: `stability` is under 0.6.
- `misfit`: The two sources explain under 60% of the field of their signals, as with an artefact.
- `one source`: The ends are under 3 cm apart, or the pair is not lagged and its field is much like
  one dipole's.
- `echo`: Over 20% of its signal is that of a much better pair.
- `weak`: Coherence is under 0.15 if lagged, and otherwise under 0.3 to 0.75, by how much the field
  is like one dipole's.
- `evoked`: The conditions' averages carry over half of the coupling. Sources that answer one
  stimulus look coupled, even if they do not interact.
"""

from dataclasses import dataclass

import numpy as np

from features.arrays import Array
from features.sources.pair_scan import PairScan, SourcePair
from features.sources.sensors import principal_orientations, project_gain, unit_topographies
from features.statistics import ALPHA

MATCH_METRES = 0.02
"""A pair is found again if both its ends recur within this distance."""
MIN_STABILITY = 0.6
MIN_TRIALS = 10

# Limits on the fields of `Evidence`. They were set on simulations with gains 10 to 35% wrong, in
# which no pair or one pair was coupled.
_MIN_APART_METRES = 0.03
_MIN_DISTINCT = 0.12
_MIN_DISTINCT_TIMES_COHERENCE = 0.09
_MAX_ALIKE = 0.2
_MIN_COHERENCE = 0.3
# Leakage has no lag, so a lagged pair is believed at a lower coherence.
_MIN_LAG_RADIANS = np.radians(30)
_MIN_COHERENCE_IF_LAGGED = 0.15
_MAX_SHARED = 0.2
_MIN_FIT = 0.6
_MAX_EVOKED = 0.5

# Another pair is clearly better if this one has less than this share of its score.
_WEAKER_SCORE_RATIO = 0.6
# A pair that is less distinct from one source than this has its score lowered.
_FULLY_DISTINCT = 0.3
_MIN_SCANS = 4
_LOADING = 1e-3
_TINY = 1e-150

FEW_TRIALS = "few trials"
CHANCE = "chance"
UNSTABLE = "unstable"
MISFIT = "misfit"
ONE_SOURCE = "one source"
ECHO = "echo"
WEAK = "weak"
EVOKED = "evoked"


@dataclass(frozen=True)
class ScoredPair:
    pair: SourcePair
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
    lagged = abs(evidence.lag) > _MIN_LAG_RADIANS
    unresolved = evidence.distinct < _MIN_DISTINCT or evidence.alike > _MAX_ALIKE
    min_coherence = max(
        _MIN_COHERENCE, _MIN_DISTINCT_TIMES_COHERENCE / max(evidence.distinct, _MIN_DISTINCT)
    )
    reasons = {
        FEW_TRIALS: evidence.trials < MIN_TRIALS,
        CHANCE: evidence.p > ALPHA,
        UNSTABLE: evidence.stability < MIN_STABILITY,
        MISFIT: evidence.fit < _MIN_FIT,
        ONE_SOURCE: evidence.apart < _MIN_APART_METRES or (unresolved and not lagged),
        ECHO: evidence.shared > _MAX_SHARED,
        WEAK: evidence.coherence < (_MIN_COHERENCE_IF_LAGGED if lagged else min_coherence),
        EVOKED: evidence.evoked > _MAX_EVOKED,
    }
    return next((name for name, holds in reasons.items() if holds), "")


def candidate_pairs(
    scan: PairScan, cross_spectrum: Array, count: int, among: Array | None = None
) -> list[SourcePair]:
    """Scan for enough pairs that the best `count` are likely to be among them."""
    return scan.pairs(scan.whitened(cross_spectrum), max(count, _MIN_SCANS), among, lagged=1)


def rank_pairs(scan: PairScan, cross_spectrum: Array, count: int) -> list[ScoredPair]:
    """Return the best pairs, by their match and by how little they look like one source.

    A departure from the paper, which ranks by the match alone.
    """
    singles = unit_topographies(principal_orientations(project_gain(scan.restore, scan.gain))[0])
    whitened = scan.whitened(cross_spectrum)
    scored_pairs = []
    for pair in candidate_pairs(scan, cross_spectrum, count):
        fields = scan.restore @ pair.topographies
        filters = _lcmv_filters(cross_spectrum, fields)
        source_spectrum = filters.T @ cross_spectrum @ filters
        coherence = min(abs(source_spectrum[0, 1]) / np.prod(np.sqrt(_powers(source_spectrum))), 1)
        first, second = pair.topographies.T
        joint = fields @ [1, np.exp(-1j * np.angle(first @ whitened @ second))]
        fits = np.sum(np.abs(np.tensordot(joint, singles, 1)) ** 2, axis=1)
        distinct = max(1 - fits.max() / max(np.vdot(joint, joint).real, _TINY), 0)
        score = pair.match * np.sqrt(coherence * min(distinct / _FULLY_DISTINCT, 1))
        scored_pairs.append(ScoredPair(pair, float(score), float(coherence), float(distinct)))
    return sorted(scored_pairs, key=lambda scored: -scored.score)[:count]


def pattern_fit(scan: PairScan, cross_spectrum: Array, pair: SourcePair) -> float:
    """Return the share of the pair's spatial patterns that its two topographies explain.

    An artefact, which no source explains, leaves pairs that each match a small part of it.
    """
    fields = scan.restore @ pair.topographies
    patterns = cross_spectrum @ _lcmv_filters(cross_spectrum, fields)
    inside = np.linalg.qr(fields)[0].T @ patterns
    return float(np.linalg.norm(inside) / max(float(np.linalg.norm(patterns)), _TINY)) ** 2


def shared_signal(
    scan: PairScan, cross_spectrum: Array, scored: ScoredPair, rivals: list[ScoredPair]
) -> float:
    """Return the largest share of a pair's signal that is that of a clearly better pair."""
    filters = _lcmv_filters(cross_spectrum, scan.restore @ scored.pair.topographies)
    shares = [0.0]
    for rival in rivals:
        if scored.score < _WEAKER_SCORE_RATIO * rival.score:
            rival_filters = _lcmv_filters(cross_spectrum, scan.restore @ rival.pair.topographies)
            between = filters.T @ cross_spectrum @ rival_filters
            inverse = np.linalg.pinv(rival_filters.T @ cross_spectrum @ rival_filters)
            explained = _powers(between @ inverse @ between.conj().T)
            shares.append(float(np.mean(explained / _powers(filters.T @ cross_spectrum @ filters))))
    return max(shares)


def _powers(cross_spectrum: Array) -> Array:
    return cross_spectrum.diagonal().real.clip(_TINY)


def _lcmv_filters(cross_spectrum: Array, fields: Array) -> Array:
    """Return the LCMV filters that each pass one field and block the other."""
    power = cross_spectrum.real
    passed = np.linalg.solve(
        power + _LOADING * np.linalg.norm(power, 2) * np.eye(len(power)), fields
    )
    return passed @ np.linalg.pinv(fields.T @ passed)
