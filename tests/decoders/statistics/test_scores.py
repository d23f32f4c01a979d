import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from decoders.heads.fitted import softmax
from decoders.statistics import scores
from decoders.statistics.agreement import bootstrap_counts


@given(st.integers(0, 999), st.integers(2, 4))
def test_scores_are_scikit_learns_with_ties_too(seed, classes):
    rng = np.random.default_rng(seed)
    labels = np.r_[np.arange(classes), rng.integers(classes, size=60)]
    p = softmax(np.eye(classes)[labels] + rng.integers(3, size=(len(labels), classes)))
    predicted = p.argmax(axis=1)

    assert scores.scores(labels, p) == pytest.approx(
        {
            "auc": metrics.roc_auc_score(np.eye(classes)[labels], p),
            "balanced_accuracy": metrics.balanced_accuracy_score(labels, predicted),
            "accuracy": metrics.accuracy_score(labels, predicted),
            "kappa": metrics.cohen_kappa_score(labels, predicted),
        }
    )


def test_each_bootstrap_sample_scores_as_its_subjects_would_if_repeated(rng):
    subjects, labels = np.repeat(np.arange(12), 40), np.arange(480) % 2
    score = labels * rng.normal(1, 1, 12)[subjects] + rng.standard_normal(480)
    draws = bootstrap_counts(12, seed=0)

    aucs = scores.resampled(labels, softmax(score[:, None]), subjects, seed=0)["auc"]

    plain = [
        metrics.roc_auc_score(labels, score, sample_weight=draw[subjects]) for draw in draws[:9]
    ]
    assert aucs[:9] == pytest.approx(plain)
    assert (draws.sum(axis=1) == 12).all()
    assert np.mean(draws == 0) == pytest.approx((11 / 12) ** 12, abs=0.01)


def test_the_interval_holds_95_percent_of_the_samples_that_have_every_class():
    labels = np.array([0, 0, 1, 1, 2, 2])

    samples = scores.resampled(labels, np.eye(3)[labels.clip(0, 1)], np.arange(6), seed=0)

    assert samples["accuracy"].max() < 1  # Only a sample with none of the third class is all right.
    assert scores.interval(np.r_[np.arange(1001.0), np.nan]) == pytest.approx([25, 975])


def test_one_class_has_an_accuracy_but_no_auc():
    values = scores.scores(np.array([1, 1]), np.array([[0.2, 0.8], [0.7, 0.3]]))

    assert np.isnan(values["auc"])
    assert values["accuracy"] == 0.5


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e6]))
def test_continuous_scores_agree_with_numpy_and_scikit_learn(seed, scale):
    rng = np.random.default_rng(seed)
    true = scale * (100 + rng.standard_normal((40, 2)))
    estimates = true + scale * rng.standard_normal((40, 2))

    values = scores.scores(true, estimates)

    assert values["correlation"] == pytest.approx(
        np.corrcoef(true.T, estimates.T).diagonal(2).mean()
    )
    assert values["r2"] == pytest.approx(metrics.r2_score(true, estimates))


def test_a_constant_estimate_scores_0_and_a_constant_target_nothing(rng):
    varying, constant = rng.standard_normal((30, 1)), np.full((30, 1), 0.1)

    assert scores.scores(varying, constant)["correlation"] == 0
    assert np.isnan(scores.scores(constant, varying)["correlation"])


@pytest.mark.parametrize("people", [2, 3, 4])
def test_the_interval_of_few_people_holds_the_truth_95_times_in_100(people, rng):
    draws = bootstrap_counts(people, 0) / people
    studies = rng.normal(0.7, 0.05, (500, people)) @ draws.T

    widened = [scores.score_interval(samples, people, (0, 1)) for samples in studies]

    assert 0.92 < np.mean([low <= 0.7 <= high for low, high in widened]) < 0.98
    assert 0 <= np.min(widened) < np.max(widened) <= 1
    assert np.mean((studies.min(axis=1) <= 0.7) & (studies.max(axis=1) >= 0.7)) < 0.92
