from dataclasses import replace

import numpy as np
import pytest

from decoders import AutoModel, BoostedTrees, Chain, Context, CovarianceModel, Descriptors
from decoders.context import label_duration
from decoders.examples import Examples
from decoders.folds import WindowMetadata, scoring_split
from decoders.inference import decode
from decoders.preprocessing import Sampling
from decoders.statistics.scores import headline, scores
from decoders.validation import cross_validate
from decoders.windows import SlidingWindows
from features.errors import InputError

PEOPLE, TRIALS, SFREQ = 6, 40, 128
PERSON = np.repeat(np.arange(PEOPLE), TRIALS)
LABELS = np.random.default_rng(1).permuted(np.tile([0, 1], (PEOPLE, TRIALS // 2)), axis=1).ravel()


def trials_of(windows, labels=LABELS, rows=PERSON):
    count, _, samples = windows.shape
    onsets = 5.0 * (np.arange(count) % TRIALS)
    metadata = WindowMetadata(
        PERSON, PERSON, PERSON, np.arange(count), onsets, onsets + samples / SFREQ, row=rows
    )
    classes = ("dose",) if labels.ndim == 2 else tuple("abc"[: labels.max() + 1])
    windows = SlidingWindows.from_array(windows.astype(np.float32))
    return Examples(windows, labels, classes, metadata, Sampling(SFREQ, 45.0), False)


def noise(rng, channels=3, seconds=2):
    return rng.standard_normal((len(LABELS), channels, seconds * SFREQ))


def fitted(examples, model=None):
    """Train on four people. Return the score on the other two, and each member's weight."""
    decoder = (model or AutoModel()).fit(examples.subset(np.flatnonzero(PERSON < 4)), 0)
    test = np.flatnonzero(PERSON >= 4)
    score = scores(examples.labels[test], decode(decoder, examples, test).outputs)
    names = [member.name for member in decoder.members]
    return score[headline(examples.labels)], dict(zip(names, decoder.weights, strict=True))


def test_channels_that_vary_together_are_read_by_the_covariances(rng):
    windows = noise(rng)
    windows[:, 1] += (0.4 * LABELS[:, np.newaxis] - 0.2) * windows[:, 0]

    score, weights = fitted(trials_of(windows))

    assert score > 0.97
    assert weights["covariance"] > 0.5
    assert "lines" not in weights


def test_a_flicker_is_read_by_the_lines(rng):
    phases = 2 * np.pi * (12 + 3 * LABELS[:, None, None]) * np.arange(256) / SFREQ
    flicker = np.sin(phases + rng.uniform(0, 7, (len(LABELS), 1, 1)))
    windows = noise(rng) + 0.3 * rng.standard_normal((PEOPLE, 3, 1))[PERSON] * flicker

    score, weights = fitted(trials_of(windows))

    assert score > 0.85
    assert max(weights, key=weights.get) == "lines"


def test_the_sign_of_a_wave_after_the_event_is_read_by_the_evoked_responses(rng):
    wave = np.exp(-(((np.arange(SFREQ) - 40) / 8) ** 2))
    examples = trials_of(noise(rng, seconds=1) + 0.4 * (2 * LABELS[:, None, None] - 1) * wave)

    score, weights = fitted(examples)

    assert score > 0.95
    assert weights["evoked"] > 0.6
    assert fitted(examples, CovarianceModel())[0] < 0.7


def test_the_shape_of_a_wave_is_read_by_the_descriptors_of_one_channel(rng):
    windows = (2 * LABELS[:, None, None] - 1) * rng.exponential(size=(len(LABELS), 1, 256))

    score, weights = fitted(trials_of(windows))

    assert score > 0.97
    assert weights["descriptors"] + weights["trees"] > 0.7


def test_context_takes_away_what_differs_between_people(rng):
    gains = rng.lognormal(0, 1, (PEOPLE, 1, 1))[PERSON] * (1 + 0.15 * LABELS[:, None, None])
    examples = trials_of(gains * noise(rng, channels=1))

    assert fitted(examples)[0] > fitted(examples, AutoModel(context=False))[0] + 0.05


def test_it_regresses(rng):
    dose = rng.uniform(0, 1, (len(LABELS), 1))

    assert fitted(trials_of((1 + dose[..., np.newaxis]) * noise(rng), dose))[0] > 0.9


def test_labels_that_mean_nothing_score_chance(rng):
    examples = trials_of(rng.lognormal(0, 0.5, (PEOPLE, 3, 1))[PERSON] * noise(rng, seconds=1))
    folds = scoring_split(examples.metadata, LABELS, 2, 0).folds

    outputs = cross_validate(AutoModel().fit, examples, folds, 0).outputs

    assert scores(LABELS, outputs)["auc"] == pytest.approx(0.5, abs=0.1)
    assert np.abs(outputs - 0.5).mean() < 0.12


def test_trees_read_no_label_from_the_time_when_every_row_has_one_order(rng):
    labels = (np.arange(len(PERSON)) % TRIALS >= TRIALS // 2).astype(int)
    examples = trials_of(noise(rng), labels)
    with_clock = Chain([], [Descriptors()], [Context()], BoostedTrees())

    assert fitted(examples, with_clock)[0] > 0.7
    assert fitted(examples, AutoModel(["trees"]))[0] == pytest.approx(0.5, abs=0.15)


def test_a_class_of_one_person_does_not_cost_the_inner_folds(rng):
    labels = np.where((PERSON == 0) & (np.arange(len(PERSON)) % 4 == 0), 2, LABELS)
    windows = noise(rng)
    windows[:, 1] += (0.4 * labels[:, np.newaxis] - 0.2) * windows[:, 0]

    weights = fitted(trials_of(windows, labels))[1]

    assert weights["covariance"] > 3 * weights["baf"]


def test_a_person_is_centred_on_all_their_windows_and_not_on_the_balanced_sample(rng, monkeypatch):
    monkeypatch.setattr("decoders.auto.model._ENOUGH_WINDOWS", 40)
    monkeypatch.setattr("decoders.auto.model.ENOUGH_FOR_A_FIT", 40)
    labels = (np.arange(len(PERSON)) % 8 == 0).astype(int)
    examples = trials_of((1 + 0.25 * labels[:, None, None]) * noise(rng), labels)
    examples = replace(examples, calibrated=True)

    decoder = AutoModel(["baf"]).fit(examples.subset(np.flatnonzero(PERSON < 4)), 0)

    right = decode(decoder, examples).outputs.argmax(axis=1) == labels
    assert right[(PERSON >= 4) & (labels == 0)].mean() > 0.9
    assert right[(PERSON >= 4) & (labels == 1)].mean() > 0.7


def test_context_is_for_rows_whose_labels_change(rng):
    windows = noise(rng)

    assert 2 <= label_duration(trials_of(windows)) <= 12
    assert label_duration(trials_of(windows, np.arange(len(PERSON)) // 20 % 2)) == 97
    assert label_duration(trials_of(windows, rows=2 * PERSON + LABELS)) is None


def test_a_rolling_mean_weighs_the_past_by_its_age_and_returns_to_the_training_mean(rng):
    means = Context([10.0]).fit_part(np.full((5, 1), 3.0), trials_of(noise(rng)), 0)

    state, first = means.step(None, 0.0, np.array([7.0]))
    _, second = means.step(state, 10.0, np.array([0.0]))
    _, after_a_gap = means.step(state, 1e4, np.array([0.0]))

    assert first.tolist() == [7, 3]
    assert second[1] == pytest.approx((7 / np.e + 3) / (1 / np.e + 1))
    assert after_a_gap[1] == pytest.approx(3)


@pytest.mark.parametrize("continuous", [False, True])
def test_boosted_trees_learn_what_no_linear_head_can(rng, continuous):
    x = rng.uniform(-1, 1, (len(LABELS), 3))
    product = x[:, :1] * x[:, 1:2]
    examples = trials_of(noise(rng), product if continuous else (product[:, 0] > 0).astype(int))

    head = BoostedTrees().fit_part(x, examples, 0)

    new = rng.uniform(-1, 1, (500, 3))
    truth = new[:, :1] * new[:, 1:2] if continuous else (new[:, 0] * new[:, 1] > 0).astype(int)
    assert scores(truth, head.predict(new))[headline(truth)] > 0.9


def test_covariances_can_take_the_nodes_of_the_best_basis(rng):
    decoder = CovarianceModel(nodes=5).fit(trials_of(noise(rng)), 0)

    edges = np.array(decoder.members[0].extractor.bands)
    assert len(edges) == 5
    assert edges[1:, 0].tolist() == edges[:-1, 1].tolist()


def test_members_that_are_unknown_or_do_not_suit_are_refused(rng):
    with pytest.raises(InputError, match=r"model\.members"):
        AutoModel(members=["forest"])
    with pytest.raises(InputError, match="No class has a narrow spectral line"):
        AutoModel(members=["lines"]).fit(trials_of(noise(rng)), 0)
