"""The statistics, denoising and ordering, each against an independent answer."""

from itertools import permutations

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.stats import entropy, zscore

from features.baf import ordering, statistics
from features.baf.statistics import STATISTICS

SIZES = np.array([4, 16, 8])
PLAIN = {
    "energy": lambda c: np.mean(c**2),
    "max": lambda c: np.abs(c).max(),
    "mean": lambda c: np.abs(c).mean(),
    "sd": np.std,
    "negentropy": lambda c: np.log(len(c)) - entropy(c**2),
}


@pytest.mark.parametrize("name", STATISTICS)
def test_statistics_and_how_they_grow_with_gain(rng, name):
    c = rng.standard_normal(SIZES.sum())
    measure, degree = STATISTICS[name]

    assert measure(c, SIZES) == pytest.approx([PLAIN[name](node) for node in np.split(c, [4, 20])])
    assert measure(3 * c, SIZES) == pytest.approx(3**degree * measure(c, SIZES))


@pytest.mark.parametrize(
    ("method", "mode", "threshold"),
    [("donoho", "soft", 3.7233), ("hard", "hard", 3.7233), ("l1", "soft", 1.0)],
)
def test_thresholds_are_pywavelets_own(rng, method, mode, threshold):
    c = 8 * rng.standard_normal((5, 1, SIZES.sum()))

    shrunk = statistics.shrink(c, SIZES, np.array([2.0]), method, samples=1024)

    np.testing.assert_allclose(shrunk, pywt.threshold(c, 2 * threshold, mode), atol=1e-3)


@pytest.mark.parametrize("method", statistics.SHRINKAGES[1:])
def test_denoising_comes_closer_to_a_planted_signal(rng, method):
    truth = np.zeros((20, 1, 256))
    sizes = np.full(16, 16)
    truth[..., :16] = 20 * rng.standard_normal((20, 1, 16))
    noisy = truth + 2 * rng.standard_normal(truth.shape)

    sigma = statistics.noise_level(noisy[..., 128:])
    denoised = statistics.shrink(noisy, sizes, sigma, method, 256)

    assert sigma == pytest.approx([2], rel=0.1)
    assert np.square(denoised - truth).mean() < 0.7 * np.square(noisy - truth).mean()
    assert statistics.survivors(noisy, denoised, sizes).tolist() == [True] + [False] * 15


@given(st.integers(0, 999), st.integers(1, 6))
def test_the_wire_is_near_the_shortest(seed, count):
    points = np.random.default_rng(seed).random((count, 2))
    distance = cdist(points, points)

    path = ordering.shortest_wire(distance)

    shortest = min(ordering.wire_length(distance, np.array(p)) for p in permutations(range(count)))
    assert sorted(path) == list(range(count))
    assert ordering.wire_length(distance, path) <= 1.05 * shortest


@pytest.mark.parametrize("order", ["correlation", "difference"])
def test_a_shuffled_chain_is_put_back_in_order(rng, order):
    chain = rng.standard_normal((5000, 20)).cumsum(axis=1)
    shuffle = rng.permutation(20)
    activity = ((chain - chain.mean(axis=0)) / chain.std(axis=0))[:, shuffle]

    path = shuffle[ordering.shortest_wire(ordering.distances(activity, order))]

    assert (np.abs(np.diff(path)) == 1).all()


def test_the_wire_is_one_less_the_correlation_or_the_mean_absolute_difference(rng):
    z = zscore(rng.standard_normal((50, 2)) @ [[1, -1], [0, 1]])

    lengths = [ordering.distances(z, order)[0, 1] for order in ("correlation", "difference")]

    assert lengths == pytest.approx([1 - np.corrcoef(z.T)[0, 1], np.abs(z[:, 0] - z[:, 1]).mean()])


def test_the_odd_one_out_has_the_largest_share_of_the_wire():
    places = np.array([[0.0], [9.0], [0.1], [0.2]])

    shares = ordering.wire_shares(cdist(places, places), np.array([0, 2, 3, 1]))

    assert shares.argmax() == 1
    assert shares.sum() == pytest.approx(1)
