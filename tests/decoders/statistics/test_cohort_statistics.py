from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal, stats

from decoders.statistics.change import Bins, slope
from decoders.statistics.cohorts import agreement, departure
from features.errors import InputError
from features.statistics import holm


def sticky(rng, people=12, moments=120, odds=(0.6, 0.3, 0.1)):
    draws = rng.choice(3, (people, moments), p=odds)
    since = np.maximum.accumulate((rng.random(draws.shape) < 0.15) * np.arange(moments), axis=1)
    return np.take_along_axis(draws, since, axis=1)


def test_a_planted_scene_stands_out_and_little_else(rng):
    states = sticky(rng)
    states[:9, 50:60] = 2
    states[0, 55] = -1

    result = agreement(states, 3, seed=0, shifts=199)

    assert np.flatnonzero(result.corrected <= 0.05).tolist() == list(range(50, 60))
    assert result.state[55] == 2
    assert result.people[55] == 11
    assert result.share[55] == np.sum(states[:, 55] == 2) / 11
    assert result.overall_p < 0.05


def test_people_out_of_step_seldom_seem_to_agree(rng):
    results = [agreement(sticky(rng, 8, 80), 3, seed, shifts=59) for seed in range(80)]

    assert np.mean([result.corrected.min() <= 0.05 for result in results]) < 0.1
    assert 0.35 < np.mean([result.overall_p for result in results]) < 0.65


def test_chance_is_that_of_all_shifts():
    states = np.array([[0, 0, 1, 2], [0, 1, 1, 1], [2, 0, 0, 1]])
    exact = np.mean([max(map(moment.count, moment)) / 3 for moment in product(*states.tolist())])

    assert agreement(states, 3, seed=0).chance == pytest.approx([exact] * 4, abs=0.02)


def test_a_state_held_throughout_is_no_agreement():
    result = agreement(np.ones((9, 30), int), 2, seed=0, shifts=19)

    assert result.share.min() == 1
    assert result.corrected.min() == 1
    assert result.overall_p == 1


@given(arrays(int, (4, 7), elements=st.integers(-1, 2)))
def test_any_states_give_ordered_p_values_wherever_two_are_usable(states):
    result = agreement(states, 3, seed=0, shifts=19)

    tested = (states >= 0).sum(axis=0) >= 2
    assert np.array_equal(np.isfinite(result.share), tested)
    assert np.all(result.p[tested] <= result.corrected[tested] + 1e-12)
    assert np.all(result.p[tested] >= 1 / 20)


def test_one_against_many_is_a_t_test_with_a_group_of_one(rng):
    values = rng.standard_normal((12, 5))

    result = departure(values, np.empty((12, 0)))

    assert result.p == pytest.approx(stats.ttest_ind(values[:1], values[1:]).pvalue)
    assert result.z == pytest.approx((values[0] - values[1:].mean(0)) / values[1:].std(0, ddof=1))
    reach = stats.t.ppf(0.975, 10) * values[1:].std(0, ddof=1) * np.sqrt(1 + 1 / 11)
    assert result.reach == pytest.approx(reach)


def test_holm_by_hand_and_without_the_tests_that_could_not_be_made():
    corrected = holm(np.array([0.04, 0.01, np.nan, 0.03, 0.9]))

    np.testing.assert_allclose(corrected, [0.09, 0.04, np.nan, 0.09, 0.9])


def test_a_departure_hidden_by_age_is_found_once_age_is_allowed_for(rng):
    age = np.r_[-1.5, rng.standard_normal(29)][:, None]
    values = 4 * age + rng.standard_normal((30, 20))
    values[0, 3] += 8

    assert departure(values, age[:, :0]).corrected.min() > 0.05
    assert np.flatnonzero(departure(values, age).corrected <= 0.05).tolist() == [3]


def test_skewed_measures_mislead_holm_but_not_the_correction(rng):
    values = rng.standard_exponential((40, 100))

    departures = [departure(np.roll(values, shift, axis=0), values[:, :0]) for shift in range(40)]

    assert sum(holm(person.p).min() <= 0.05 for person in departures) > 6
    assert sum(person.corrected.min() <= 0.05 for person in departures) <= 2


def series(rng, design, offsets=0.0, measures=400):
    """Give each (occasion, x for each minute) a recording of noise and a drift of 10 s."""
    parts, shared = [], offsets * rng.standard_normal((len(design), measures))
    for number, (occasion, steps) in enumerate(design):
        x = np.repeat(steps, 60) * 1.0
        shocks = rng.standard_normal((2, 60 * len(steps) + 50, measures))
        y = (0.4 * signal.lfilter([1], [1, -0.9], shocks[0], axis=0) + shocks[1])[50:]
        one = np.ones(len(x), int)
        y += shared[occasion] + 2 * x[:, None]
        parts.append((y, x, one, np.arange(len(x)), number * one, occasion * one))
    return Bins(*map(np.concatenate, zip(*parts, strict=True)))


@pytest.mark.parametrize(
    ("design", "offsets", "unit"),
    [
        ([(0, [0, 0]), (1, [1, 1])], 0, "blocks"),
        ([(0, [0, 0.5, 1, 0])], 9, "blocks"),
        ([(0, [0, 1]), (1, [1, 1, 0])], 9, "blocks"),
        ([(i, [i % 2]) for i in range(8)], 0.5, "occasions"),
        ([(i // 2, [i % 2]) for i in range(12)], 9, "pairs"),
    ],
)
def test_intervals_cover_a_planted_slope_and_exclude_none(rng, design, offsets, unit):
    fit = slope(series(rng, design, offsets), 4, 1, np.zeros(400, bool))

    value, low, high, p = fit.estimate
    assert fit.unit == unit
    assert value.mean() == pytest.approx(2, abs=0.1)
    assert 0.92 < np.mean((low < 2) & (high > 2)) < 1
    assert np.mean(low > 0) > 0.6
    assert np.mean((low > 0) == (p < 0.05)) > 0.99


def test_merging_keeps_a_shared_x_exactly(rng):
    bins = series(rng, [(i, [0.7]) for i in range(9)], measures=1)
    bins.windows[:] = rng.integers(1, 9, len(bins.x))

    merged = bins.merged(bins.occasion)

    assert set(merged.x) == {0.7}
    assert merged.values[0] == pytest.approx(np.average(bins.values[:60], 0, bins.windows[:60]))


def test_a_state_that_never_came_is_not_certain_never_to(rng):
    bins = series(rng, [(0, [0]), (1, [1])], measures=1)
    bins.values[:] = 0

    value, _, high, p = slope(bins, 4, 1, np.ones(1, bool)).estimate

    assert value == 0
    assert p == pytest.approx(1)
    assert 0.1 < high < 1


def test_a_few_seconds_give_no_interval(rng):
    bins = series(rng, [(0, [0]), (1, [1])], measures=1)

    with pytest.raises(InputError, match="too little"):
        slope(bins.subset(bins.time < 10), 4, 1, np.zeros(1, bool))
