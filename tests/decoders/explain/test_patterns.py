from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from cortiscope.studies.simulate.cohorts import BANDS, mixture
from decoders import EnvelopeNet
from decoders.explain.branches import branches_of_shuffle, explain_branches
from decoders.explain.flags import Sensors
from decoders.explain.patterns import matched, patterns_of, similarities
from decoders.folds import split
from decoders.networks.envelope.model import EnvelopeModel
from decoders.training import Schedule, Training
from decoders.validation import cross_validate
from tests.helpers import examples_of

UNTRAINED = Training(Schedule(max_epochs=0))
FIT = partial(EnvelopeModel(branches=8).fit, training=UNTRAINED)
TRAINED = partial(
    EnvelopeModel(branches=8).fit, training=Training(Schedule(max_epochs=2, steps=10))
)


def review(final, decoders, folds, examples):
    nowhere = np.zeros(examples.windows.shape[1], dtype=bool)
    sensors = Sensors(False, np.full(len(nowhere), "µV"), nowhere, nowhere, {})
    members = [decoder.members[0] for decoder in decoders]
    return explain_branches(final.members[0], members, folds, examples, sensors)


def with_shuffled_labels(fit, examples, outer, count):
    rng = np.random.default_rng(0)
    return [branches_of_shuffle(fit, examples, outer, number, rng, 0)[0] for number in range(count)]


@pytest.fixture(scope="module")
def planted():
    return mixture(np.random.default_rng(0), 300)


@pytest.fixture(scope="module")
def examples(planted):
    return examples_of(planted.signal, planted.envelopes.sum(axis=0, keepdims=True))


@pytest.fixture(scope="module")
def outer(examples):
    return split(examples.metadata, examples.strata, 3, 0)


@pytest.fixture(scope="module")
def decoders(examples, outer):
    return cross_validate(FIT, examples, outer.folds, 0).decoders


@pytest.fixture(scope="module")
def explanation(examples, outer, decoders):
    return review(TRAINED(examples, 0), decoders, outer.folds, examples)


@pytest.fixture(scope="module")
def untrained():
    torch.manual_seed(0)
    return EnvelopeNet(16, 1, 250, branches=5).requires_grad_(False)


def likeness(truth, maps):
    return np.abs(np.corrcoef(truth, maps)[: len(truth), len(truth) :])


def test_equations_27_and_28_as_the_dissertation_writes_them(planted, examples, untrained):
    patterns = patterns_of(untrained, examples.windows)

    for branch in (2, 3, 4):
        w, h = untrained.spatial[branch].numpy(), untrained.temporal[branch].numpy()
        z = signal.lfilter(h, 1, planted.signal)
        scaled = w / (w @ z).std()
        spatial = np.cov(z) @ scaled / (scaled @ z).var()
        spatial *= np.sign(spatial @ patterns.spatial[branch])
        freqs, power = signal.welch(w @ planted.signal, 250, nperseg=250)
        spectral = power * np.abs(signal.freqz(h, worN=freqs, fs=250)[1])
        np.testing.assert_allclose(patterns.spatial[branch], spatial, atol=0.03 * spatial.max())
        assert np.corrcoef(patterns.spectral[branch], spectral)[0, 1] > 0.995
        assert likeness([np.cov(planted.signal) @ w], patterns.spatial_naive)[0, branch] > 0.995
        assert likeness([w], patterns.spatial_weights)[0, branch] > 0.999999


def test_sensitivity_is_what_a_small_change_of_gain_does(examples, untrained):
    windows = examples.windows.subset(np.arange(0, 2000, 40))
    x, gains = torch.tensor(windows[:]), torch.ones(16, 1)
    gains[5] = 1.002

    moved = (untrained.latest(gains * x) - untrained.latest(x)).mean(dim=2) / 0.002

    sensitivity = patterns_of(untrained, windows).spatial_sensitivity[:, 5]
    np.testing.assert_allclose(sensitivity, moved.square().mean(dim=0).sqrt(), rtol=0.05, atol=1e-3)


def test_sensitivity_in_frequency_is_what_a_change_of_one_frequencys_gain_does(examples, untrained):
    windows = examples.windows.subset(np.arange(0, 2000, 40))
    x, gains = torch.tensor(windows[:]), torch.ones(126)
    gains[10] = 1.01

    changed = torch.fft.irfft(torch.fft.rfft(x) * gains)
    moved = (untrained.latest(changed) - untrained.latest(x)).mean(dim=2) / 0.01

    sensitivity = patterns_of(untrained, windows).spectral_sensitivity[:, 10]
    np.testing.assert_allclose(sensitivity, moved.square().mean(dim=0).sqrt(), rtol=0.05, atol=2e-3)


def test_importance_is_the_held_out_score_that_each_folds_network_loses(
    examples, outer, decoders, explanation
):
    estimates = np.empty((2, len(examples.labels)))
    for decoder, (train, test) in zip(decoders, outer.folds, strict=True):
        network = decoder.members[0].extractor
        patterns = patterns_of(network.branches, examples.windows.subset(train), sensitivity=False)
        features = network(examples.windows)
        held, partner = features[test], matched(explanation.patterns, patterns)[0][0]
        held[:, partner] = features[train, partner].mean(axis=0)
        estimates[:, test] = [network.predict(values)[:, 0] for values in (features[test], held)]

    whole, without = np.corrcoef(examples.labels[:, 0], estimates)[0, 1:]

    assert (explanation.twin_of == 0).sum() == 1
    assert explanation.importance[0] == pytest.approx(whole - without, abs=0.003)


def test_the_most_important_branches_are_the_planted_sources(planted, explanation):
    alike = likeness(planted.topographies, explanation.patterns.spatial[:3])

    assert alike.max(axis=1).min() > 0.95
    for (low, high), peak in zip(
        BANDS, explanation.patterns.peaks[alike.argmax(axis=1)], strict=True
    ):
        assert low <= peak <= high
    assert explanation.importance[2] > 0.05
    assert explanation.stability[:3].min() > 0.9


def test_weights_and_naive_patterns_are_worse_pictures(planted, explanation):
    true, *others = (
        likeness(planted.topographies, explanation.patterns.in_space(method)[:3]).max(axis=1).mean()
        for method in ("pattern", "weights", "naive", "sensitivity")
    )

    assert true > max(others) + 0.03


def test_patterns_fall_apart_with_shuffled_labels(examples, outer, explanation):
    shuffled = with_shuffled_labels(FIT, examples, outer, 2)

    assert min(explanation.recurrence(explanation.folds)) > 0.9
    assert np.mean(explanation.recurrence(shuffled)) < 0.6
    assert max(abs(shuffle.score) for shuffle in shuffled) < 0.2


def test_shuffles_of_a_few_long_blocks_can_still_be_scored(planted):
    examples = examples_of(planted.signal[:, :20000], np.arange(20000) // 2500 % 2, hop=0.5)
    outer = split(examples.metadata, examples.strata, 4, 0)
    fit = partial(EnvelopeModel(branches=2).fit, training=UNTRAINED)

    assert np.isfinite(
        [shuffle.score for shuffle in with_shuffled_labels(fit, examples, outer, 4)]
    ).all()


def test_twins_do_not_hide_their_source():
    wide = mixture(np.random.default_rng(1), 120, 250, [(32, 100)], side=3, rivals=1)
    examples = examples_of(wide.signal, wide.envelopes)
    folds = split(examples.metadata, examples.strata, 2, 0).folds

    explanation = review(
        FIT(examples, 0), cross_validate(FIT, examples, folds, 0).decoders, folds, examples
    )

    assert (explanation.twin_of == 0).sum() > 1
    assert explanation.importance[0] > 0.5


@given(st.permutations(range(3)), st.lists(st.sampled_from([-2, 0.5]), min_size=3, max_size=3))
def test_matching_ignores_order_sign_and_scale(explanation, order, factors):
    patterns = explanation.patterns.ordered(np.arange(3))
    reordered = replace(patterns, spatial=patterns.spatial * np.c_[factors]).ordered(
        np.array(order)
    )

    partners, alike = matched(patterns, reordered)

    assert partners.tolist() == np.argsort(order).tolist()
    np.testing.assert_allclose(alike, 1)


def test_one_map_in_another_band_is_another_branch(explanation):
    patterns = explanation.patterns.ordered(np.arange(3))
    moved = replace(patterns.ordered(np.array([1, 2, 0])), spatial=patterns.spatial)

    assert similarities(patterns, moved).diagonal().max() < 0.3


def test_the_scores_of_branches_ignore_each_persons_level_of_a_target(planted):
    target = planted.envelopes.sum(axis=0, keepdims=True)
    examples = examples_of(planted.signal[:, :10_000], target[:, :10_000], subjects=4)
    folds = split(examples.metadata, examples.strata, 2, 0).folds
    decoders = cross_validate(FIT, examples, folds, 0).decoders
    levels = 10 * target.std() * examples.metadata.subject[:, np.newaxis]

    plain, shifted = (
        review(decoders[0], decoders, folds, replace(examples, labels=examples.labels + offset))
        for offset in (0, levels)
    )

    assert plain.importance.any()
    assert shifted.by_target == pytest.approx(plain.by_target, abs=1e-4)
    assert shifted.score == pytest.approx(plain.score, abs=1e-4)
