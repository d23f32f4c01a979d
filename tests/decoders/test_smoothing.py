import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from decoders.decoder import Decoder, Member
from decoders.examples import Grid
from decoders.folds import Fold
from decoders.inference import DecoderRun, features_alone
from decoders.smoothing import MarkovSmoother, MarkovSmoothing
from decoders.validation import cross_validate, with_smoothing
from tests.helpers import design, examples_for

ONWARD = np.array([[0.9, 0.08, 0.02], [0.05, 0.8, 0.15], [0.1, 0.1, 0.8]])


def following(smoother):
    """Return what smooths the probabilities of one recording, any number at a time."""
    run = DecoderRun(Decoder([features_alone(None)], smoother=smoother))
    return lambda times, probabilities: run.push_extracted(times, [probabilities]).outputs


def dwell_of(labels, metadata, dwell=None):
    return MarkovSmoothing(1.0, dwell).fit_part(examples_for(labels, metadata)).dwell


def smoothed_out_of_fold(step, labels, metadata, fold, dwell=None):
    examples, every = examples_for(labels, metadata), np.ones(len(labels), dtype=bool)
    examples = replace(examples, grid=Grid(examples.windows, metadata, every, every, every, 1.0))
    fit = with_smoothing(lambda *_: Decoder([Member(step, step)]), MarkovSmoothing(1.0, dwell))
    return cross_validate(fit, examples, [fold], 0).outputs


@pytest.mark.parametrize("window", [1.0, 2.0])
def test_hindsight_sums_over_every_path_through_all_the_windows(rng, window):
    times, probabilities = np.array([0.0, 1, 2, 3, 5]), rng.dirichlet(np.ones(3), 5)
    probabilities[2] = np.nan
    new_shares = {0: 1, 1: 1 / window, 3: 1, 4: 1}
    expected = np.where(np.isnan(probabilities), np.nan, 0.0)
    for path in itertools.product(range(3), repeat=6):
        states = np.array(path)[times.astype(int)]
        seen = np.prod([probabilities[row, states[row]] ** new for row, new in new_shares.items()])
        expected[range(5), states] += seen * np.prod(ONWARD[path[:-1], path[1:]])

    smoothed = MarkovSmoother(ONWARD, 1.0, window).with_hindsight(times, probabilities)

    np.testing.assert_allclose(smoothed, expected / expected.sum(axis=1, keepdims=True))


def test_hindsight_puts_a_change_where_it_is_and_the_filter_is_late():
    times, evidence = np.arange(400.0), np.repeat([[0.7, 0.3], [0.3, 0.7]], 200, axis=0)
    smoother = MarkovSmoother.assumed(2, hop=1.0, window=4.0)

    assert following(smoother)(times, evidence).argmax(axis=1).argmax() > 203
    assert smoother.with_hindsight(times, evidence).argmax(axis=1).argmax() == 200


def test_the_filter_sums_over_every_path_and_steps_through_a_gap(rng):
    times, probabilities = np.array([0.0, 1, 2, 5]), rng.dirichlet(np.ones(3), 4)
    expected = np.zeros(3)
    for path in itertools.product(range(3), repeat=6):
        seen = np.prod(
            [probabilities[window, path[int(time)]] for window, time in enumerate(times)]
        )
        expected[path[-1]] += seen * np.prod(ONWARD[path[:-1], path[1:]])

    smoothed = following(MarkovSmoother(ONWARD, hop=1.0, window=1.0))(times, probabilities)

    np.testing.assert_allclose(smoothed[-1], expected / expected.sum())


@given(st.lists(st.integers(1, 9), min_size=2, max_size=30), st.sets(st.integers(1, 29)))
def test_the_filter_needs_no_future_however_the_windows_are_cut(steps, cuts):
    times, smoother = np.cumsum(steps, dtype=float), MarkovSmoother(ONWARD, 1.0, 4.0)
    probabilities, run = (
        np.random.default_rng(0).dirichlet(np.ones(3), len(times)),
        following(smoother),
    )

    pieces = np.split(np.arange(len(times)), sorted(cuts))
    parts = [run(times[rows], probabilities[rows]) for rows in pieces if len(rows)]

    np.testing.assert_array_equal(np.concatenate(parts), following(smoother)(times, probabilities))


@pytest.mark.parametrize("time", [-5.0, 1e4, 1e15])
def test_the_past_is_forgotten_after_a_long_gap_or_a_clock_that_was_set_back(time):
    smoother = MarkovSmoother(np.array([[0.99, 0.01], [0.01, 0.99]]), 1.0, 4.0)
    probabilities = np.array([[1.0, 0], [np.nan, np.nan], [0.3, 0.7]])

    assert following(smoother)(np.array([0, 1, time]), probabilities)[-1] == pytest.approx(
        [0.3, 0.7]
    )


def test_dwell_is_learnt_from_changes_and_assumed_where_there_are_none():
    metadata, labels = design([(0, 0, 0), (0, 0, 1)], windows=600)
    assert dwell_of(labels, metadata) == pytest.approx([40, 40])
    assert dwell_of(labels, metadata, 7.0) == pytest.approx([7, 7])

    labels[:600] = np.arange(600) % 30 >= 10

    assert dwell_of(labels, metadata) == pytest.approx([10, 20], rel=0.06)


def test_overlapping_windows_give_their_evidence_only_once():
    smoother, probabilities = (
        MarkovSmoother(np.eye(2), hop=1.0, window=4.0),
        np.array([[0.5, 0.5], *[[0.8, 0.2]] * 4]),
    )

    assert following(smoother)(np.arange(5.0), probabilities)[-1] == pytest.approx([0.8, 0.2])


class Sure:
    """It is sure of the windows that begin at these seconds, and knows nothing of the others."""

    def __init__(self, seconds):
        self.seconds = seconds

    def __call__(self, windows):
        return windows[:][:, 0, 0]

    def predict(self, first):
        return np.where(np.isin(first, self.seconds)[:, None], [0.999, 0.001], 0.5)


def test_neither_what_a_fold_trained_on_nor_the_future_is_part_of_the_past():
    metadata, labels = design([(0, 0, 0)], windows=40)
    fold = Fold(np.arange(20), np.arange(24, 40))

    def smoothed(step):
        return smoothed_out_of_fold(step, labels, metadata, fold, dwell=100.0)[24:, 0]

    np.testing.assert_allclose(smoothed(Sure(range(23))), 0.5)
    assert (smoothed(Sure([30])) > 0.51).tolist() == [False] * 6 + [True] * 10


def test_the_chain_is_fitted_without_the_held_out_labels():
    metadata, labels = design([(0, 0, 0), (1, 0, 0)], windows=40)
    labels[20:40] = 1
    fold = Fold(np.arange(40), np.arange(40, 80))

    def smoothed(held_out):
        return smoothed_out_of_fold(Sure([50]), np.r_[labels[:40], held_out], metadata, fold)

    np.testing.assert_array_equal(smoothed(labels[40:]), smoothed(np.arange(40) % 2))
