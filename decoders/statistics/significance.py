"""Tests with the person as the unit: of outputs against chance.

Method: Test against chance
---------------------------
An AUC or a correlation is called above chance if its interval and a permutation test over people
both say so. The test keeps the held-out predictions as they are, so it costs no training.

- **Several labels in each person, or a target:** it flips the sign of each person's or family's
  lead over chance. A verdict needs 7 of them.
- **One label for each person:** it shuffles the labels, within mixed litters and between whole
  ones. A verdict on two classes needs 9 people.
- **One person's sessions:** as above, with sessions in place of people.
- **A model for each person:** it flips the sign of each person's lead, and needs 5 people.
- **One person's blocks of time:** there is no verdict, as slow drift can pass for a state.

In cross-validation each pair of people counts twice, once with either in training, which up to
doubles the variance of a score on noise. The p-value allows for that. `evaluate` trains nothing,
and needs 5 and 7 people. With fewer, the report says that there are too few to tell. Where people
have one label each, 19 or more `permutations` take the place of this test.

A model is called better than band power only if it is above chance. In `metrics.json`,
`chance_test` has `above_chance`, `below_chance`, `p_value`, `too_few`, and `suggestive`: whether
the bootstrap alone would have excluded chance. [Benchmarks](../benchmarks.md#false-findings) shows
how often noise passes.

A score is called **below chance** if its interval does not reach chance, and either the same test
bears that out, or the AUC is at most 0.35 or the correlation at most −0.3. The finding then names
the likely causes: swapped labels, a confound that differs between the folds, or so few people that
what holds in some is reversed in the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import norm, rankdata

from decoders.folds import WindowMetadata, has_one_label
from decoders.statistics.permutation import PERMUTATIONS, labelings_of, shuffled_numbers, sign_flips
from decoders.statistics.scores import CHANCE, headline, scores, subject_means
from features.arrays import Array, grouped, standardised
from features.statistics import ALPHA, p_value

_MIN_STRETCHES = 4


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

    The outputs stay as they are, so the test costs no training. In cross-validation, each pair of
    people then counts twice, once with either of them in the training set. That up to doubles the
    variance of the score under the null hypothesis, as for a degenerate U-statistic, and a plain
    permutation of fixed outputs would find effects in noise. The p-value allows for the doubling.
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
    return _with_doubled_variance(test) if cross_validated else test


def number_test(
    numbers: Array, estimates: Array, groups: Array, cross_validated: bool, seed: int
) -> ChanceTest:
    """Test the correlation of (units, 1) numbers with their estimates, as `chance_test` does."""
    rng = np.random.default_rng(seed)
    directions = standardised(np.hstack([estimates, numbers]))
    shuffles = (shuffled_numbers(numbers, groups, 100, rng) for _ in range(PERMUTATIONS // 100))
    null = np.vstack([standardised(shuffled[..., 0].T).T @ directions for shuffled in shuffles])
    found, perfect = p_value(directions[:, 1] @ directions, null).tolist()
    test = ChanceTest(max(found, perfect), perfect)
    return _with_doubled_variance(test) if cross_validated else test


def mean_test(tests: Sequence[ChanceTest]) -> ChanceTest:
    """Combine the tests of repeated cross-validations by the mean of their normal scores.

    The repeats share their people, so they add no evidence. Such a mean varies no more than one
    of its terms, and is judged as if it were one.
    """
    if len(tests) == 1:
        return tests[0]
    return ChanceTest(*norm.sf(norm.isf(tests).mean(axis=0)).tolist())


def _with_doubled_variance(test: ChanceTest) -> ChanceTest:
    return ChanceTest(*(float(norm.sf(norm.isf(p) / np.sqrt(2))) for p in test))


def time_block_test(labels: Array, metadata: WindowMetadata) -> ChanceTest | None:
    """Blocks of one person's time are not independent, so they have no test.

    But any two stretches of a recording differ. So a class that comes from only a few stretches
    cannot be told from slow drift, whatever its score, and the result is then `too_few`.
    """
    if labels.ndim == 2:
        return None
    order = np.lexsort([metadata.start, metadata.recording])
    begins = np.diff([labels[order], metadata.recording[order]], prepend=-1).any(axis=0)
    stretches = np.unique(labels[order][begins], return_counts=True)[1]
    return ChanceTest(1.0, 1.0) if stretches.min() < _MIN_STRETCHES else None


def _within_subjects(
    labels: Array, outputs: Array, subjects: Array, groups: Array, seed: int
) -> ChanceTest:
    """Flip the sign of each group's lead over chance, which is the mean of its subjects' leads."""
    metric = headline(labels)
    leads = dict[int, list[float]]()
    for index in grouped(subjects):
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
