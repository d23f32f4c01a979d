"""Additive costs of every node of the packet tree, over a whole cohort."""

import numpy as np

from features.arrays import Array, batches
from features.baf.basis import Costs, best_basis
from features.baf.packets import levels

COSTS = ("entropy", "supervised", "hybrid")
_TINY = np.finfo(np.float32).tiny


def entropy_costs(x: Array, wavelet: str, depth: int) -> Costs:
    """Return the Shannon entropy of each node (Coifman and Wickerhauser 1992), averaged.

    Every window of every channel is scaled to unit energy, so a loud one has no more say.
    """
    totals = [np.zeros(2**level) for level in range(depth + 1)]
    for batch in batches(x):
        norms = np.sqrt(np.square(x[batch]).sum(axis=-1, keepdims=True))
        unit = x[batch] / np.maximum(norms, _TINY)
        for total, level in zip(totals, levels(unit, wavelet, depth), strict=True):
            share = np.square(level)
            total -= (share * np.log(share + _TINY)).sum(axis=(0, 1)).sum(axis=-1)
    return [total / (x.shape[0] * x.shape[1]) for total in totals]


def supervised_costs(x: Array, labels: Array, wavelet: str, depth: int) -> Costs:
    """Return minus the Fisher ratio of each node's log energy, summed over channels.

    The patent names a supervised cost but gives none. Halving a band whose halves behave alike
    shares its ratio between them, so with the BIC penalty for each node, a band is split only
    where its parts tell the classes apart differently.
    """
    parts = [
        [np.square(level).mean(axis=-1) for level in levels(x[batch], wavelet, depth)]
        for batch in batches(x)
    ]
    classes = np.unique(labels)
    penalty = (len(classes) - 1) * np.log(len(x)) / len(x)
    costs = []
    for level in zip(*parts, strict=True):
        energy = np.log(np.concatenate(level) + _TINY)
        between = np.var([energy[labels == label].mean(axis=0) for label in classes], axis=0)
        within = np.mean([energy[labels == label].var(axis=0) for label in classes], axis=0)
        costs.append(-np.maximum(between / (within + 1e-12) - penalty, 0).sum(axis=0, dtype=float))
    return costs


def hybrid_costs(entropy: Costs, supervised: Costs, supervision: float) -> Costs:
    """Blend the two costs, each in units of what its own best basis gains over the worst level."""

    def span(costs: Costs) -> float:
        best = sum(costs[level][position] for level, position in best_basis(costs))
        return float(max(level.sum() for level in costs) - best) or 1.0

    first, second = (1 - supervision) / span(entropy), supervision / span(supervised)
    return [first * a + second * b for a, b in zip(entropy, supervised, strict=True)]
