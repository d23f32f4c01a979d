"""Making probabilities mean what they say, by temperature scaling on held-out predictions.

After Guo et al. 2017, with two changes for studies of few people. The evidence is counted in people
and trials, not in windows. And a model's own probabilities stand until that evidence is clear,
since a map that varies between held-out people blurs the order of their pooled outputs.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Interval
from scipy import special

from decoders.calibration import log_odds
from decoders.folds import WindowMetadata
from features.arrays import Array, evenly, grouped
from features.stored import Key, part

_SIZES = np.geomspace(0.01, 10, 43)
"""The RMS log odds that the map may give. The least is chance, with the order kept."""
_USUAL_SIZE = 0.5
_SIZE_SD = 1.5
"""With `_USUAL_SIZE`, the prior of the log size."""
_TAIL = 0.05
"""The scale stays 1 unless that lies in a tail of its posterior with less mass than this."""
_POWERS = np.linspace(0, 1, 5)
"""The powers of the classes' shares that are tried as their prevalence. Less than 1 suits a model
that already leans towards the common classes, as a smoother or `auto` may."""
_OUTLIERS = 0.01
"""The share of labels that the fit takes to be random, so that no wild output can dominate it."""
_EVIDENCE_PER_TRIAL = 2
_MAX_EVIDENCE = 400
"""The most independent windows that one person counts for."""
_PRIOR_VISITS = 2
"""So many visits to each class are assumed beforehand, which pulls the shares towards equal."""
_RARE_SHARE = 0.1
"""A rarer class's prior visits are shorter in proportion, once some changes have been seen. Two of
the usual length would outweigh all the seizures of a study."""
_EVEN_RATIO, _UNEVEN_RATIO = 1.5, 3.0
"""Ratios of the commonest class to the rarest, between which the shares count more and more."""
_MAX_SCALE = 100.0
_MAX_VALUES = 40_000


@part("probability_map")
@dataclass(frozen=True, eq=False)
class ProbabilityMap:
    """The last step of a decoder of classes."""

    scale: Annotated[float, Key("scale"), Interval(gt=0, le=_MAX_SCALE)]
    """The factor of the log odds. It changes neither their order nor the predicted class."""
    prevalence: Annotated[
        list[Annotated[float, Interval(gt=0, le=1)]] | None, Key("prevalence")
    ] = None
    """A factor for each class's odds in a table, but not in the choice of the predicted class.
    Without it the probabilities take the classes to be equally common."""

    def __call__(self, probabilities: Array) -> Array:
        return scaled(probabilities, self.scale)


class HeldOutMaps(NamedTuple):
    """Each group's map, fitted to the other groups, and the one that is fitted to them all."""

    scales: Array
    """(windows, 1)"""
    prevalences: Array | None
    """(windows, classes)"""
    final: ProbabilityMap


def scaled(probabilities: Array, scale: float | Array) -> Array:
    """Multiply the log odds of (windows, classes) by one scale, or by (windows, 1) of them."""
    changed = special.softmax(scale * log_odds(probabilities), axis=1)
    return np.where(np.equal(scale, 1), probabilities, changed)


def with_prevalence(probabilities: Array, prevalence: Array | list[float] | None) -> Array:
    """Apply Bayes' rule to (windows, classes) that took the classes to be equally common."""
    if prevalence is None:
        return probabilities
    odds = probabilities * prevalence
    return odds / odds.sum(axis=1, keepdims=True)


def fit_maps(
    probabilities: Array,
    labels: Array,
    metadata: WindowMetadata,
    groups: Array,
    trained_only: Array | int = 0,
) -> HeldOutMaps:
    """Fit maps to held-out (windows, classes) probabilities, leaving out each of the `groups`.

    The classes' shares count only if they are uneven and follow each other within recordings, as
    sleep stages or oddball targets do. How many recordings of each class were made, and of what
    length, was the experimenter's choice and says nothing of a new one. `trained_only` counts each
    class's windows in people whom no fold holds out, which count for the shares too.
    """
    codes = np.unique(groups, return_inverse=True)[1]
    size = probabilities.shape[1]
    counts = np.zeros((codes.max() + 1, size))
    changes = _changes(labels, metadata, codes)
    np.add.at(counts, (codes, labels), 1)
    counts, changes = _of_others(counts) + trained_only, _of_others(changes)[:, np.newaxis]
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    brevity = np.maximum(np.minimum(shares / _RARE_SHARE, 1), 1 / (1 + changes))
    shares = changes * shares + _PRIOR_VISITS * brevity
    ratios = shares.max(axis=1) / shares.min(axis=1)
    strengths = np.interp(np.log(ratios), np.log([_EVEN_RATIO, _UNEVEN_RATIO]), [0, 1])
    shares = (shares / shares.max(axis=1, keepdims=True)) ** strengths[:, np.newaxis]
    uneven = strengths > 0
    evidence = _evidence(metadata.trial, codes, labels)
    scales = fit_scales(probabilities, labels, codes, evidence)
    prevalences = np.full_like(shares, 1 / size)
    if uneven.any():
        found = _fit_with_shares(probabilities, labels, codes, evidence, shares)
        scales[uneven], prevalences[uneven] = (values[uneven] for values in found)
    final = ProbabilityMap(float(scales[-1]), prevalences[-1].tolist() if uneven[-1] else None)
    by_window = prevalences[codes] if uneven[:-1].any() else None
    return HeldOutMaps(scales[codes, np.newaxis], by_window, final)


def fit_scales(probabilities: Array, labels: Array, groups: Array, evidence: Array) -> Array:
    """Return the scale without each of the `groups`, which count from 0, and last that with all.

    The classes count equally. `evidence` says how many independent examples each row is worth.
    """
    odds, labels, groups, evidence, candidates = _sample(probabilities, labels, groups, evidence)
    losses = _losses(odds, labels, candidates)
    sums = np.zeros((groups.max() + 1, odds.shape[1], 1 + len(candidates)))
    np.add.at(sums, (groups, labels), evidence[:, np.newaxis] * np.c_[np.ones(len(odds)), losses])
    sums = _of_others(sums)
    totals = sums[..., :1]
    present = totals > 1e-9
    means = (present * sums[..., 1:] / np.maximum(totals, 1e-9)).sum(axis=1)
    # A class of few examples is known only as well as those, however it is weighted.
    inverse = (present / np.maximum(totals, 1e-9)).sum(axis=1)
    weight = present.sum(axis=1) / np.maximum(inverse, 1e-9)
    return _estimated(-weight * means, candidates)


def _fit_with_shares(
    probabilities: Array, labels: Array, groups: Array, evidence: Array, shares: Array
) -> tuple[Array, Array]:
    """Return the scales and the prevalences, for the `shares` without each group and with all."""
    odds, labels, groups, evidence, candidates = _sample(probabilities, labels, groups, evidence)
    # Shares that agree to a tenth of their size are worked out once.
    rounded, which = np.unique(np.log(shares).round(1), axis=0, return_inverse=True)
    starts = np.unique(groups, return_index=True)[1]
    logs = np.empty((len(shares), len(_POWERS), len(candidates)))
    for number, offsets in enumerate(rounded):
        for place, power in enumerate(_POWERS):
            losses = evidence[:, np.newaxis] * _losses(odds, labels, candidates, power * offsets)
            others = _of_others(np.add.reduceat(losses, starts))
            logs[which == number, place] = -others[which == number]
    powers = special.softmax(special.logsumexp(logs + _log_prior(), axis=2), axis=1) @ _POWERS
    leant = shares ** powers[:, np.newaxis]
    scales = _estimated(special.logsumexp(logs, axis=1), candidates)
    return scales, leant / leant.sum(axis=1, keepdims=True)


def _sample(
    probabilities: Array, labels: Array, groups: Array, evidence: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Thin each group's rows, and return them group after group, as log odds. Last come the scales
    that are to be tried."""
    totals = np.bincount(groups, evidence)
    most = max(_MAX_VALUES // (probabilities.shape[1] * len(totals)), 50)
    kept = np.concatenate([rows[evenly(len(rows), most)] for rows in grouped(groups)])
    odds = log_odds(probabilities[kept])
    groups = groups[kept]
    evidence = evidence[kept]
    evidence = evidence * (totals / np.bincount(groups, evidence))[groups]
    size = max(np.sqrt(np.square(odds).mean()), 1e-9)
    return odds, labels[kept], groups, evidence, _SIZES / size


def _losses(odds: Array, labels: Array, scales: Array, offsets: Array | float = 0.0) -> Array:
    """Return the log loss of (rows, scales)."""
    tried = special.softmax(scales[:, np.newaxis, np.newaxis] * odds + offsets, axis=2)
    given = tried[:, np.arange(len(labels)), labels].T
    return -np.log((1 - _OUTLIERS) * given + _OUTLIERS / odds.shape[1])


def _log_prior() -> Array:
    return -np.square(np.log(_SIZES / _USUAL_SIZE) / _SIZE_SD) / 2


def _estimated(log_likelihoods: Array, candidates: Array) -> Array:
    """Return the posterior median of each row's scale, shrunk towards 1.

    That is Breiman's garrote on the log scale: exactly 1 where the evidence is unclear, and nearly
    the median where it is plain, with no jump between.
    """
    posteriors = special.softmax(log_likelihoods + _log_prior(), axis=1)
    below = posteriors.cumsum(axis=1) - posteriors / 2
    low, median, high = np.transpose(
        [np.interp([_TAIL, 0.5, 1 - _TAIL], row, np.log(candidates)) for row in below]
    )
    doubt = np.where(median > 0, median - low, high - median)
    kept = 1 - np.square(doubt) / np.maximum(np.square(median), 1e-12)
    return np.minimum(np.exp(median * np.maximum(kept, 0)), _MAX_SCALE)


def _evidence(trials: Array, groups: Array, labels: Array) -> Array:
    """Return what each window is worth. Those of one trial are much alike, and people differ.

    A group's windows are worth the same. Where it has a rare class, that is enough for each trial
    of it to count, or hours of background would leave the seizures next to no evidence.
    """
    firsts = np.unique([groups, trials], axis=1, return_index=True)[1]
    sizes, visits = np.zeros((2, groups.max() + 1, labels.max() + 1))
    np.add.at(sizes, (groups, labels), 1)
    np.add.at(visits, (groups[firsts], labels[firsts]), 1)
    windows = sizes.sum(axis=1)
    shares = np.maximum(sizes, 1) / windows[:, np.newaxis]
    count = np.maximum(visits.sum(axis=1), (visits / shares * (shares < _RARE_SHARE)).max(axis=1))
    count = np.minimum(_EVIDENCE_PER_TRIAL * count, windows)
    return (count / (1 + (count - 1) / _MAX_EVIDENCE) / windows)[groups]


def _changes(labels: Array, metadata: WindowMetadata, groups: Array) -> Array:
    """Count each group's changes of label within a recording."""
    order = np.lexsort([metadata.stop, metadata.recording])
    changed = (np.diff(metadata.recording[order]) == 0) & (np.diff(labels[order]) != 0)
    changed &= np.diff(groups[order]) == 0
    return np.bincount(groups[order][1:], changed, groups.max() + 1)


def _of_others(sums: Array) -> Array:
    """Return the total less each row, and last the total itself."""
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total - sums, total])
