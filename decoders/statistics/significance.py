"""Whether held-out outputs are better than chance, by a permutation test over people.

The outputs stay as they are, so the test costs no training. In cross-validation, each pair of
people then counts twice, once with either of them in the training set. That up to doubles the
variance of the score under the null hypothesis, as for a degenerate U-statistic, and a plain
permutation of fixed outputs would find effects in noise. The p-value allows for the doubling.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import norm, rankdata

from decoders.folds import Layout, has_one_label
from decoders.statistics.permutation import labelings_of, p_value, sign_flips
from decoders.statistics.scores import CHANCE, headline, scores, subject_means
from features.arrays import Array

ALPHA = 0.05
_FEWEST_STRETCHES = 4


class ChanceTest(NamedTuple):
    p_value: float
    least_p_value: float
    """What perfect outputs would get with these people."""

    @property
    def too_few(self) -> bool:
        return self.least_p_value >= ALPHA


def chance_test(
    labels: Array, outputs: Array, subjects: Array, groups: Array, cross_validated: bool, seed: int
) -> ChanceTest:
    """Test within people, or between those who have one label each, whichever can tell more.

    `groups` are the independent units: the subjects, or their families. In a study of one person,
    pass the sessions as both.
    """
    tests = [_within_subjects(labels, outputs, subjects, groups, seed)]
    if labels.ndim == 1:
        single = has_one_label(subjects, labels)
        if len(np.unique(labels[single])) > 1:
            tests.append(
                _between_subjects(
                    labels[single], outputs[single], subjects[single], groups[single], seed
                )
            )
    test = min(tests, key=lambda test: test.least_p_value)
    if cross_validated:
        return ChanceTest(*(float(norm.sf(norm.isf(p) / np.sqrt(2))) for p in test))
    return test


def time_block_test(labels: Array, layout: Layout) -> ChanceTest | None:
    """Blocks of one person's time are not independent, so they have no test.

    But any two stretches of a recording differ. So a class that comes from only a few stretches
    cannot be told from slow drift, whatever its score, and the result is then `too_few`.
    """
    if labels.ndim == 2:
        return None
    order = np.lexsort([layout.start, layout.recording])
    begins = np.diff([labels[order], layout.recording[order]], prepend=-1).any(axis=0)
    stretches = np.unique(labels[order][begins], return_counts=True)[1]
    return ChanceTest(1.0, 1.0) if stretches.min() < _FEWEST_STRETCHES else None


def _within_subjects(
    labels: Array, outputs: Array, subjects: Array, groups: Array, seed: int
) -> ChanceTest:
    """Flip the sign of each group's lead over chance, which is the mean of its subjects' leads."""
    metric, leads = headline(labels), dict[int, list[float]]()
    for subject in np.unique(subjects):
        index = np.flatnonzero(subjects == subject)
        lead = scores(labels[index], outputs[index])[metric] - CHANCE[metric]
        if np.isfinite(lead):
            leads.setdefault(groups[index[0]], []).append(lead)
    if not leads:
        return ChanceTest(1.0, 1.0)
    signs = sign_flips(len(leads), seed)
    sums = signs @ [np.mean(group) for group in leads.values()]
    return ChanceTest(p_value(sums[0], sums[1:]), 1 / len(signs))


def _between_subjects(
    labels: Array, probabilities: Array, subjects: Array, groups: Array, seed: int
) -> ChanceTest:
    """Exchange the subjects' labels, within litters that are mixed and between whole ones."""
    ranks, first = subject_means(rankdata(probabilities, axis=0) / len(labels), subjects)
    ranks -= ranks.mean(axis=0)
    labelings = labelings_of(labels[first], groups[first], seed)
    mean_ranks = np.zeros(len(labelings))
    for label in np.unique(labels):
        members = labelings == label
        mean_ranks += members @ ranks[:, label] / members.sum(axis=1)
    least = 1 / len(np.unique(labelings, axis=0))
    return ChanceTest(max(p_value(mean_ranks[0], mean_ranks[1:]), least), least)
