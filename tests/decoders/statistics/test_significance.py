"""Simulated studies with nothing to find score chance, and are rarely called better."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import mannwhitneyu, pearsonr

from decoders.folds import WindowMetadata, scoring_split
from decoders.statistics.scores import scores
from decoders.statistics.significance import chance_test
from features.statistics import ALPHA
from tests.helpers import design


def nearest_mean(features, labels, folds):
    """Return held-out scores for two classes, by the distances to their training means."""
    outputs = np.empty((len(labels), 2))
    for train, test in folds:
        means = [features[train][labels[train] == label].mean(axis=0) for label in (0, 1)]
        distances = np.square(features[test, np.newaxis] - means).sum(axis=2)
        outputs[test] = distances.mean(axis=1, keepdims=True) - distances
    return outputs


def study(seed, people, paired, effect=0.0):
    """Return the AUC and its test. Each recording has an offset of its own, in 30 features."""
    rng = np.random.default_rng(seed)
    subjects = np.repeat(np.arange(people), 1 + paired)
    labels = np.arange(len(subjects)) % 2
    features = rng.standard_normal((len(labels), 30)) + effect * labels[:, np.newaxis]
    recordings, times = np.arange(len(labels)), np.zeros(len(labels))
    metadata = WindowMetadata(subjects, subjects, recordings, recordings, times, times + 1)
    outputs = nearest_mean(features, labels, scoring_split(metadata, labels, 6, seed).folds)
    return scores(labels, outputs)["auc"], chance_test(labels, outputs, subjects, subjects, True, 0)


@pytest.mark.parametrize(("people", "paired"), [(6, False), (7, False), (15, False), (12, True)])
def test_noise_scores_chance_and_is_seldom_significant(people, paired):
    aucs, tests = zip(*(study(seed, people, paired) for seed in range(100)), strict=True)

    assert np.mean(aucs) == pytest.approx(0.5, abs=0.08)
    assert np.mean([test.p_value <= ALPHA for test in tests]) <= 0.08


@pytest.mark.parametrize("paired", [False, True])
def test_a_planted_effect_is_found_in_a_dozen_people_and_four_are_too_few(paired):
    assert all(study(seed, 12, paired, effect=1.2)[1].p_value <= ALPHA for seed in range(10))
    assert study(0, 4, paired, effect=5)[1].too_few


def test_for_a_finished_predictor_it_is_the_rank_sum_test(rng):
    labels, people = np.arange(14) % 2, np.arange(14)
    score = rng.standard_normal(14) + 0.7 * labels

    test = chance_test(labels, np.column_stack([-score, score]), people, people, False, 0)

    exact = mannwhitneyu(score[1::2], score[::2], alternative="greater", method="exact").pvalue
    assert test.p_value == pytest.approx(exact, abs=0.02)


@given(st.lists(st.integers(2, 9), min_size=2, max_size=3), st.integers(2, 8), st.integers(0, 99))
def test_each_fold_trains_on_as_many_people_of_each_class(sizes, count, seed):
    classes = np.repeat(np.arange(len(sizes)), sizes)
    metadata, labels = design([(person, person, label) for person, label in enumerate(classes)], 3)

    folds = scoring_split(metadata, labels, count, seed).folds

    assert len({tuple(np.bincount(labels[train])) for train, _ in folds}) == 1
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(labels)))
    assert not any(
        set(metadata.subject[train]) & set(metadata.subject[test]) for train, test in folds
    )


def test_the_correlation_is_the_mean_of_each_persons(rng):
    people = np.repeat(np.arange(4), [20, 30, 40, 50])
    true = rng.standard_normal(140) + 10 * people
    true[people == 3] = 1  # Nothing can be followed in this person.
    estimates = true - 20 * people + rng.standard_normal(140)

    correlation = scores(true[:, np.newaxis], estimates[:, np.newaxis], people)["correlation"]

    by_person = [
        pearsonr(true[people == person], estimates[people == person])[0] for person in range(3)
    ]
    assert correlation == pytest.approx(np.mean(by_person))
