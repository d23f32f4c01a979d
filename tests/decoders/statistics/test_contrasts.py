from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import scale

from decoders.folds import split
from decoders.statistics.contrasts import contrasts, principal_components, terms_of
from decoders.statistics.permutation import shuffled_labels
from tests.helpers import design

LABELS = np.arange(20) % 2
ALONE = np.arange(20)


def compared(values, labels=LABELS, blocks=ALONE, shuffles=999, **covariates):
    terms = terms_of(labels, blocks, 0, **covariates)
    return contrasts(values, labels, blocks, terms, seed=0, permutations=shuffles)


def share_with_a_finding(cohorts, *design, **covariates):
    tests = (compared(values, *design, shuffles=99, **covariates) for values in cohorts)
    return np.mean([np.nanmin(each.corrected) <= 0.05 for each in tests])


def test_a_planted_difference_is_the_only_one_to_survive_correction(rng):
    values = rng.standard_normal((20, 40))
    values[:, 7] += 3 * LABELS

    found = compared(values, shuffles=4999)

    test = stats.ttest_ind(values[LABELS == 1], values[LABELS == 0])
    assert np.flatnonzero(found.corrected < 0.05).tolist() == [7]
    assert (found.corrected >= found.p).all()
    np.testing.assert_allclose(found.p[0], test.pvalue, atol=0.04)
    np.testing.assert_allclose(found.hedges_g[0], test.statistic * np.sqrt(0.2) * 0.9577, rtol=1e-3)


def test_unequal_groups_with_gaps_get_scipys_welch_test_and_no_stand_ins(rng):
    labels = (ALONE > 12).astype(int)
    values = rng.standard_normal((20, 6)) * (1 + labels[:, None]) + labels[:, None]
    values[[0, 3, 15], 1] = values[[4, 19], 2] = values[14:, 5] = np.nan

    found = compared(values, labels)

    for k, column in enumerate(values.T[:5]):
        sides = (column[np.isfinite(column) & (labels == label)] for label in (1, 0))
        test = stats.ttest_ind(*sides, equal_var=False)
        interval = found.difference[0, k] + found.margin[0, k] * np.array([-1, 1])
        assert (found.t[0, k], found.freedom[0, k]) == pytest.approx((test.statistic, test.df))
        assert interval == pytest.approx(test.confidence_interval())
    assert np.isnan(found.corrected[0, 5])  # One class has a single value.


def test_pairs_get_scipys_paired_test(rng):
    values = rng.standard_normal((20, 3)) + 5 * rng.standard_normal((10, 1))[ALONE // 2]

    found = compared(values, blocks=ALONE // 2)

    test = stats.ttest_rel(values[1::2], values[::2])
    np.testing.assert_allclose(found.t[0], test.statistic)
    np.testing.assert_allclose(found.freedom[0], 9)
    np.testing.assert_allclose(found.p[0], test.pvalue, atol=0.06)


@given(seed=st.integers(0, 999))
def test_adjusted_effects_are_those_of_least_squares_in_any_unit(seed):
    rng, litters = np.random.default_rng(seed), ALONE // 4
    age, sex = rng.normal(LABELS, 1)[:, None], (ALONE // 2 % 2.0)[:, None]
    values = rng.standard_normal((20, 3)) + age + sex * LABELS[:, None]

    found, rescaled = (
        compared(y, blocks=litters, shuffles=19, covariates=x, moderators=sex)
        for y, x in ((values, age), (1e-6 * values + 1, 1e7 * age + 1e9))
    )

    model = np.column_stack([np.eye(5)[litters], age, sex, LABELS, sex[:, 0] * LABELS])
    slopes = [LinearRegression().fit(x, values).coef_[:, -1] for x in (model[:, :-1], model)]
    np.testing.assert_allclose(found.difference, slopes, atol=1e-9)
    np.testing.assert_allclose(found.t, rescaled.t, atol=1e-6)


def test_adjusting_removes_what_only_the_covariate_makes_and_keeps_the_rest(rng):
    labels, animals = np.arange(40) % 2, np.arange(40)
    batch = (labels ^ (animals < 6))[:, None] * 1.0
    values = rng.standard_normal((40, 30))
    values[:, :2] += 6 * batch
    values[:, 1:3] += 3 * labels[:, None]

    plain, adjusted = (compared(values, labels, animals, covariates=x) for x in (None, batch))

    assert np.flatnonzero(plain.corrected < 0.05).tolist() == [0, 1, 2]
    assert np.flatnonzero(adjusted.corrected < 0.05).tolist() == [1, 2]
    assert (np.abs(adjusted.difference[0, :3] - [0, 3, 3]) < adjusted.margin[0, :3]).all()


def test_an_interaction_is_told_from_a_difference_that_both_sexes_share(rng):
    sex = (ALONE // 2 % 2.0)[:, None]
    values = rng.standard_normal((20, 10)) + 3 * sex
    values[:, 0] += 5 * LABELS
    values[:, 1] += 8 * LABELS * (sex[:, 0] - 0.5)

    found = compared(values, moderators=sex)

    assert np.argwhere(found.corrected < 0.05).tolist() == [[0, 0], [1, 1]]


def test_a_class_that_only_varies_more_is_not_found_to_differ(rng):
    labels = (np.arange(12) > 7).astype(int)
    cohorts = rng.standard_normal((100, 12, 60)) * (1 + 2 * labels[:, None])

    assert share_with_a_finding(cohorts, labels, np.arange(12)) <= 0.1


def test_littermates_do_not_count_as_independent(rng):
    litters = np.arange(32) // 4
    cohorts = [
        rng.standard_normal((8, 10))[litters] + 0.3 * rng.standard_normal((32, 10))
        for _ in range(40)
    ]

    assert share_with_a_finding(cohorts, litters % 2, litters) <= 0.125
    assert share_with_a_finding(cohorts, litters % 2, np.arange(32)) > 0.5


def test_an_effect_is_measured_within_litters(rng):
    litters, labels = np.arange(24) // 4, np.array([0, 0, 0, 1] * 3 + [0, 1, 1, 1] * 3)
    values = 5.0 * (litters < 3) + labels + 0.1 * rng.standard_normal((2, 24))

    found = compared(values.T, labels, litters)

    assert (found.corrected < 0.01).all()
    assert (found.hedges_g > found.g_margin).all()


def test_intervals_hold_when_genotype_goes_by_litter(rng):
    litters = np.arange(32) // 4
    values = rng.standard_normal((8, 500))[litters] + rng.standard_normal((32, 500))

    found = compared(values, litters % 2, litters, shuffles=19)

    assert (np.abs(found.difference) > found.margin).mean() < 0.08


def test_the_components_are_scikit_learns(rng):
    values = rng.standard_normal((20, 6)) @ rng.standard_normal((6, 6))

    places, loadings, shares = principal_components(values)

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
