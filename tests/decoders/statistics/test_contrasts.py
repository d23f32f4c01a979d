from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from decoders.folds import split
from decoders.statistics import permutation, significance
from decoders.statistics.permutation import shuffled_labels
from tests.helpers import design

LABELS = np.arange(20) % 2
ALONE = np.arange(20)


def test_a_planted_difference_is_the_only_one_to_survive_correction(rng):
    values = rng.standard_normal((20, 40))
    values[:, 7] += 3 * LABELS

    contrasts = significance.contrasts(values, LABELS, ALONE, reference=0, seed=0)

    test = stats.ttest_ind(values[LABELS == 1], values[LABELS == 0])
    assert np.flatnonzero(contrasts.corrected < 0.05).tolist() == [7]
    assert (contrasts.corrected >= contrasts.p).all()
    np.testing.assert_allclose(contrasts.p, test.pvalue, atol=0.04)
    np.testing.assert_allclose(contrasts.effect, test.statistic * np.sqrt(0.2) * 0.9577, rtol=1e-3)


def test_littermates_do_not_count_as_independent(rng, monkeypatch):
    monkeypatch.setattr(permutation, "PERMUTATIONS", 99)
    litters = np.arange(32) // 4
    cohorts = [
        rng.standard_normal((8, 10))[litters] + 0.3 * rng.standard_normal((32, 10))
        for _ in range(40)
    ]

    by_litter, by_animal = (
        np.mean(
            [
                significance.contrasts(cohort, litters % 2, blocks, 0, 0).corrected.min() <= 0.05
                for cohort in cohorts
            ]
        )
        for blocks in (litters, np.arange(32))
    )

    assert by_litter <= 0.125
    assert by_animal > 0.5


def test_an_effect_is_measured_within_litters(rng):
    litters, labels = np.arange(24) // 4, np.array([0, 0, 0, 1] * 3 + [0, 1, 1, 1] * 3)
    values = 5.0 * (litters < 3) + labels + 0.1 * rng.standard_normal((2, 24))

    contrasts = significance.contrasts(values.T, labels, litters, reference=0, seed=0)

    assert (contrasts.corrected < 0.01).all()
    assert (contrasts.interval[:, 0] > 0).all()


def test_intervals_hold_when_genotype_goes_by_litter(rng):
    litters = np.arange(32) // 4
    values = rng.standard_normal((8, 500))[litters] + rng.standard_normal((32, 500))

    g, reach = significance.hedges_g(values, litters % 2 == 1, litters)

    assert (np.abs(g) > reach).mean() < 0.08


def test_the_components_are_scikit_learns(rng):
    values = rng.standard_normal((20, 6)) @ rng.standard_normal((6, 6))

    places, loadings, shares = significance.principal_components(values)

    pca = PCA(2)
    np.testing.assert_allclose(np.abs(places), np.abs(pca.fit_transform(scale(values))))
    np.testing.assert_allclose(shares, pca.explained_variance_ratio_)
    np.testing.assert_allclose(loadings, np.corrcoef(values.T, places.T)[:6, 6:])


@pytest.mark.parametrize("nested", [False, True])
@given(seed=st.integers(0, 999))
def test_folds_keep_litters_whole_and_shuffles_keep_animals_whole(nested, seed):
    animals = [(a, session, (a // 3 if nested else a) % 2) for a in range(18) for session in (0, 1)]
    metadata, labels = design(animals, windows=2)
    metadata = replace(metadata, group=metadata.subject // 3)

    outer = split(metadata, labels, 4, seed)
    shuffled = shuffled_labels(
        metadata, labels, outer.exchangeable(metadata), np.random.default_rng(seed)
    )

    assert all(
        not set(metadata.group[train]) & set(metadata.group[test]) for train, test in outer.folds
    )
    assert np.ptp(shuffled.reshape(18, -1), axis=1).max() == 0
    before, after = (np.bincount(metadata.group, labelling) for labelling in (labels, shuffled))
    assert sorted(before) == sorted(after) if nested else before.tolist() == after.tolist()
