import itertools

import numpy as np
import pytest
from decoders.states.chain import Chain
from decoders.states.smoothing import Smoothing, fit_chain
from hypothesis import given
from hypothesis import strategies as st

from decoders.examples import Examples, Sampling
from decoders.folds import Fold
from decoders.validation import cross_validate
from decoders.windows import SlidingWindows
from features.rhythm.estimators import Filter
from tests.helpers import design

ONWARD = np.array([[0.9, 0.08, 0.02], [0.05, 0.8, 0.15], [0.1, 0.1, 0.8]])


def examples_with(labels, layout):
    windows = SlidingWindows(np.arange(len(labels) + 4.0)[None], np.arange(len(labels)), 4)
    return Examples(windows, np.asarray(labels), ("a", "b"), layout, Sampling(1, 0.5), False)


def test_the_filter_sums_over_every_path_and_steps_through_a_gap(rng):
    times, said = np.array([0.0, 1, 2, 5]), rng.dirichlet(np.ones(3), 4)
    expected = np.zeros(3)
    for path in itertools.product(range(3), repeat=6):
        seen = np.prod([said[i, path[int(time)]] for i, time in enumerate(times)])
        expected[path[-1]] += seen * np.prod(ONWARD[path[:-1], path[1:]])

    found = Filter(Chain(ONWARD, hop=1.0, window=1.0))(times, said)

    np.testing.assert_allclose(found[-1], expected / expected.sum())


@given(st.lists(st.integers(1, 9), min_size=2, max_size=30), st.sets(st.integers(1, 29)))
def test_the_filter_needs_no_future_however_the_windows_are_cut(steps, cuts):
    times, chain = np.cumsum(steps, dtype=float), Chain(ONWARD, 1.0, 4.0)
    said, own = np.random.default_rng(0).dirichlet(np.ones(3), len(times)), Filter(chain)

    parts = [own(times[i], said[i]) for i in np.split(np.arange(len(times)), sorted(cuts))]

    np.testing.assert_array_equal(np.concatenate(parts), Filter(chain)(times, said))


@pytest.mark.parametrize("time", [-5.0, 1e4, 1e15])
def test_the_past_is_forgotten_after_a_long_gap_or_a_clock_that_was_set_back(time):
    chain = Chain(np.array([[0.99, 0.01], [0.01, 0.99]]), 1.0, 4.0)
    said = np.array([[1.0, 0], [np.nan, np.nan], [0.3, 0.7]])

    assert Filter(chain)(np.array([0, 1, time]), said)[-1] == pytest.approx([0.3, 0.7])


def test_dwell_is_learnt_from_changes_and_assumed_where_there_are_none():
    layout, labels = design([(0, 0, 0), (0, 0, 1)], windows=600)
    assert fit_chain(examples_with(labels, layout), 1.0).dwell == pytest.approx([40, 40])
    assert fit_chain(examples_with(labels, layout), 1.0, 7.0).dwell == pytest.approx([7, 7])

    labels[:600] = np.arange(600) % 30 >= 10

    assert fit_chain(examples_with(labels, layout), 1.0).dwell == pytest.approx([10, 20], rel=0.06)


def test_overlapping_windows_give_their_evidence_only_once():
    chain, said = Chain(np.eye(2), hop=1.0, window=4.0), np.array([[0.5, 0.5], *[[0.8, 0.2]] * 4])

    assert Filter(chain)(np.arange(5.0), said)[-1] == pytest.approx([0.8, 0.2])


class Sure:
    """It is sure of the windows that begin at these seconds, and knows nothing of the others."""

    def __init__(self, seconds):
        self.seconds = seconds

    def features(self, windows):
        return windows[:][:, 0, 0]

    def probabilities(self, first):
        return np.where(np.isin(first, self.seconds)[:, None], [0.999, 0.001], 0.5)


def test_neither_what_a_fold_trained_on_nor_the_future_is_part_of_the_past():
    layout, labels = design([(0, 0, 0)], windows=40)
    examples, fold = examples_with(labels, layout), Fold(np.arange(20), np.arange(24, 40))
    smoothing = Smoothing(examples.windows, layout, 1.0, dwell=100.0)

    def smoothed(decoder):
        return cross_validate(lambda *_: decoder, examples, [fold], 0, smoothing).outputs[24:, 0]

    np.testing.assert_allclose(smoothed(Sure(range(23))), 0.5)
    assert (smoothed(Sure([30])) > 0.51).tolist() == [False] * 6 + [True] * 10


def test_the_chain_is_fitted_without_the_held_out_labels():
    layout, labels = design([(0, 0, 0), (1, 0, 0)], windows=40)
    labels[20:40], fold = 1, Fold(np.arange(40), np.arange(40, 80))

    def smoothed(held_out):
        examples = examples_with(np.r_[labels[:40], held_out], layout)
        smoothing = Smoothing(examples.windows, layout, 1.0)
        return cross_validate(lambda *_: Sure([50]), examples, [fold], 0, smoothing).outputs

    np.testing.assert_array_equal(smoothed(labels[40:]), smoothed(np.arange(40) % 2))
