import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

from cortiscope import InputError
from cortiscope.studies.simulate.cohorts import mixture
from decoders.networks.envelope import fitting
from decoders.networks.envelope.model import EnvelopeModel
from decoders.networks.envelope.network import EnvelopeNet
from decoders.threads import limited_threads
from decoders.training import Schedule, Training
from tests.helpers import examples_of

SHORT = Schedule(max_epochs=4, steps=5, patience=9, batch_size=32)


class Memory(dict):
    """Checkpoints that stop the training after so many have been saved."""

    allowed = np.inf
    load = dict.get

    def save(self, name, content):
        if self.allowed <= 0:
            raise InterruptedError
        self[name], self.allowed = content, self.allowed - 1


@pytest.fixture(scope="module")
def planted():
    return mixture(np.random.default_rng(0), 60, 250, [(62, 100)], side=3)


def fit(examples, schedule=SHORT, checkpoints=None, **settings):
    return EnvelopeModel(branches=3, **settings).train(examples, 0, Training(schedule, checkpoints))


def held_out_correlation(examples, **settings):
    decoder = fit(examples.subset(np.arange(400)), **settings)
    rest = examples.subset(np.arange(420, len(examples.labels)))
    estimates = decoder.predict(decoder(rest.windows))
    return np.corrcoef(estimates[:, 0], rest.labels[:, 0])[0, 1]


@pytest.fixture(scope="module")
def unbroken(planted):
    examples, store = examples_of(planted.signal, planted.envelopes), Memory()
    store.allowed = 100
    return examples, store, fit(examples, checkpoints=store)


@pytest.mark.parametrize("saved", [1, 4, 6], ids=["searching", "searched", "refitting"])
def test_an_interrupted_fit_resumes_to_the_same_weights(unbroken, saved):
    (examples, whole, expected), broken = unbroken, Memory()
    broken.allowed = saved
    with pytest.raises(InterruptedError):
        fit(examples, checkpoints=broken)
    # Only tensors and plain values load like this.
    states = [torch.load(io.BytesIO(file), weights_only=True) for file in broken.values()]

    broken.allowed = 100
    resumed = fit(examples, checkpoints=broken)

    assert all("state_dict" in state for state in states)
    assert expected.epochs > 2
    for name in whole:
        a, b = (torch.load(io.BytesIO(store[name])) for store in (whole, broken))
        assert a["history"] == b["history"]
    assert broken.allowed >= whole.allowed + saved  # It did not start anew.
    torch.testing.assert_close(resumed.network.state_dict(), expected.network.state_dict())


def test_checkpoints_keep_the_keys_of_version_0_1(unbroken):
    (examples, finished, _), broken = unbroken, Memory()
    broken.allowed = 1
    with pytest.raises(InterruptedError):
        fit(examples, checkpoints=broken)

    running, done = (
        torch.load(io.BytesIO(next(iter(store.values())))) for store in (broken, finished)
    )

    assert set(running["start"]) == {"shape", "weights", "directions"}
    assert "network.smoother" in running["state_dict"]
    assert set(done) == {"finished", "shape", "state_dict", "history", "best_epoch", "curve"}
    weights = {"spatial", "temporal", "smoother", "floor", "centre", "head.weight", "head.bias"}
    assert set(done["state_dict"]) == weights


def test_a_damaged_checkpoint_costs_only_time(unbroken):
    examples, store, expected = unbroken

    with pytest.warns(UserWarning, match="damaged"):
        again = fit(examples, checkpoints=Memory({k: v[:99] for k, v in store.items()}))

    torch.testing.assert_close(again.network.state_dict(), expected.network.state_dict())


@pytest.mark.parametrize("subjects", [1, 4])
def test_early_stopping_watches_other_people_or_other_times(planted, monkeypatch, subjects):
    stages, learner = [], fitting.EnvelopeLearner
    monkeypatch.setattr(
        fitting, "EnvelopeLearner", lambda *a, **k: stages.append(k.values()) or learner(*a, **k)
    )
    examples = examples_of(planted.signal, planted.envelopes, subjects=subjects)

    fit(examples)

    (train, validation), (refit, _) = stages
    assert np.abs(train.windows.starts[:, None] - validation.windows.starts).min() >= 250
    assert subjects == 1 or not set(train.metadata.subject) & set(validation.metadata.subject)
    assert len(refit.labels) == len(examples.labels)


def test_training_stops_early_on_a_target_that_is_noise(planted, rng):
    store = Memory()
    store.allowed = 100

    noise = examples_of(planted.signal, rng.standard_normal((1, 15000)))

    decoder = fit(noise, Schedule(steps=5), store)

    # Each of the two stages saves once an epoch, and once more when it ends.
    assert 100 - store.allowed == 2 * decoder.epochs + Schedule().patience + 2


def test_training_that_does_not_beat_the_start_gets_half_the_patience(planted):
    examples = examples_of(planted.signal, planted.envelopes)

    search, _ = fit(examples, Schedule(steps=1, patience=6, learning_rate=1e-9)).record.curves

    assert (search.kept, list(search.series("val_loss"))) == (0, [0, 1, 2, 3])


def test_a_rare_class_is_not_outvoted_at_the_start_or_in_the_batches(rng, monkeypatch):
    rare = np.arange(60000) // 500 % 5 == 0
    signal = rng.standard_normal((2, 60000)) * (1 + 0.15 * rare)
    examples, drawn = examples_of(signal, rare.astype(int), hop=1.0), []
    loss = fitting.EnvelopeLearner.loss
    monkeypatch.setattr(
        fitting.EnvelopeLearner, "loss", lambda self, *a: drawn.append(a[1]) or loss(self, *a)
    )

    decoder = fit(examples, Schedule(max_epochs=0))
    fit(examples, replace(SHORT, max_epochs=1))

    decoded = decoder.predict(decoder(examples.windows)).argmax(axis=1)
    recalls = [np.mean(decoded[examples.labels == label] == label) for label in (0, 1)]
    assert recalls[0] == pytest.approx(recalls[1], abs=0.1)
    assert torch.cat(drawn).float().mean().item() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x - x.mean(axis=0),
        lambda x: np.vstack([x, x[:1]]),
        lambda x: np.vstack([x, 0 * x[:1]]),
        lambda x: x * 1e-6,
        lambda x: x * np.geomspace(1e-3, 1e4, len(x))[:, None],
    ],
    ids=["average reference", "doubled", "dead", "volts", "mixed units"],
)
def test_rank_deficient_and_oddly_scaled_data_train_normally(planted, change):
    assert held_out_correlation(examples_of(change(planted.signal), planted.envelopes)) > 0.8


def test_each_further_branch_goes_to_what_is_still_unexplained(rng):
    two = mixture(rng, 60, 250, [(62, 100), (16, 30)], side=3, rivals=1)
    examples = examples_of(two.signal, two.envelopes)

    decoder = EnvelopeModel(branches=2).train(examples, 0, Training(Schedule(max_epochs=0), None))

    estimates = decoder.predict(decoder(examples.windows))
    assert np.corrcoef(estimates.T, examples.labels.T).diagonal(2).min() > 0.7


def test_centred_filters_decode_too(planted):
    assert held_out_correlation(examples_of(planted.signal, planted.envelopes), causal=False) > 0.6


def test_estimates_are_in_the_units_of_the_target(planted):
    examples = examples_of(planted.signal, 5000 + 100 * planted.envelopes)

    decoder = fit(examples)

    errors = decoder.predict(decoder(examples.windows)) - examples.labels
    assert np.sqrt(np.square(errors).mean()) < 0.7 * examples.labels.std()


@pytest.mark.parametrize("rate", [1e6, 1e30, 1e40])
def test_a_loss_that_turns_nan_or_huge_stops_with_its_cause(planted, rate):
    examples = examples_of(planted.signal, planted.envelopes)

    with pytest.raises(InputError, match=r"NaN.*learning_rate"):
        fit(examples, replace(SHORT, learning_rate=rate))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_a_gpu_decodes_as_well(planted):
    examples = examples_of(planted.signal, planted.envelopes)

    assert held_out_correlation(examples, schedule=replace(SHORT, accelerator="gpu")) > 0.8


def test_the_papers_network_learns_from_random_weights(planted):
    examples = examples_of(planted.signal, planted.envelopes)
    schedule = replace(SHORT, max_epochs=3, steps=30)

    assert held_out_correlation(examples, schedule=schedule, preset="paper") > 0.5
    with pytest.raises(InputError, match="random weights"):
        fit(examples, replace(SHORT, max_epochs=0), preset="paper")


def two_types_of_sensor(rng, subjects, informative):
    """Simulate 8 EEG and 40 MEG channels. A source of one type is stronger in class 1, and every
    source's strength differs between people."""
    labels, subject = np.arange(240) // 5 % 2, np.arange(240) * subjects // 240

    def sensors(count, sources, effect):
        levels = (
            rng.normal(0, 0.3, (240, sources)) + rng.normal(0, 0.3, (subjects, sources))[subject]
        )
        levels[:, 0] += effect * labels
        signals = np.exp(levels).repeat(128, axis=0).T * rng.standard_normal((sources, 240 * 128))
        return rng.standard_normal((count, sources)) @ signals + rng.normal(
            0, 0.5, (count, 240 * 128)
        )

    eeg, meg = sensors(8, 8, informative == "eeg"), 30 * sensors(40, 20, informative == "mag")
    examples = examples_of(np.vstack([eeg, meg]), labels.repeat(128), 64, 2, 2, subjects)
    return replace(examples, channel_types=("eeg",) * 8 + ("mag",) * 40)


@pytest.mark.parametrize(("subjects", "informative"), [(1, "eeg"), (12, "eeg"), (12, "mag")])
def test_sensors_of_a_type_that_tells_nothing_are_left_out(rng, subjects, informative):
    examples = two_types_of_sensor(rng, subjects, informative)
    train, test = examples.subset(np.arange(160)), examples.subset(np.arange(160, 240))

    decoder = EnvelopeModel(branches=8).train(train, 0, Training(replace(SHORT, max_epochs=1)))

    assert roc_auc_score(test.labels, decoder.predict(decoder(test.windows))[:, 1]) > 0.88
    assert not decoder.network.filters()[0][:, np.array(train.channel_types) != informative].any()


@pytest.mark.parametrize(("period", "history"), [(8, 1), (200, 4)], ids=["quick", "slow"])
def test_a_slow_target_is_read_from_the_whole_window(rng, period, history):
    target = np.sin(2 * np.pi * np.arange(40000) / 100 / period)[np.newaxis]
    signal = np.exp(0.2 * target) * rng.standard_normal(target.shape)

    network = fit(examples_of(signal, target, 100, 4, 1), Schedule(max_epochs=0)).network

    assert (network.lags + 3) * network.stride == history * 100


def test_a_fit_keeps_to_one_thread_and_gives_the_others_back(planted, monkeypatch):
    seen, loss = set(), fitting.EnvelopeLearner.loss
    monkeypatch.setattr(
        fitting.EnvelopeLearner, "loss", lambda *a: seen.add(torch.get_num_threads()) or loss(*a)
    )
    monkeypatch.delenv("OMP_NUM_THREADS")

    with limited_threads(2):
        fit(examples_of(planted.signal, planted.envelopes), replace(SHORT, max_epochs=1))

        assert (seen, torch.get_num_threads()) == ({1}, 2)


@pytest.mark.parametrize(
    ("subjects", "augmentation", "dropped"), [(4, None, 2), (1, None, 0), (4, ["noise"], 0)]
)
def test_across_people_channels_are_dropped_without_biasing_the_estimates(
    planted, monkeypatch, subjects, augmentation, dropped
):
    examples = examples_of(planted.signal, planted.envelopes, subjects=subjects)
    counts, latest = set(), EnvelopeNet.latest

    def watched(network, windows):
        if torch.is_grad_enabled():
            counts.update((windows == 0).all(dim=2).sum(dim=1).tolist())
        return latest(network, windows)

    monkeypatch.setattr(EnvelopeNet, "latest", watched)
    monkeypatch.setattr(fitting.EnvelopeLearner, "best_epoch", 2)

    decoder = fit(examples, Schedule(max_epochs=2, batch_size=32, augmentation=augmentation))

    errors = decoder.predict(decoder(examples.windows)) - examples.labels
    assert counts == {dropped}
    assert abs(errors.mean()) < 0.15 * examples.labels.std()


@pytest.mark.parametrize(
    ("subjects", "loss", "kept"), [(10, 0.95, 0), (10, 0.8, 1), (30, 0.95, 1), (1, 0.95, 1)]
)
def test_a_small_gain_on_a_few_people_does_not_replace_the_start(
    planted, monkeypatch, subjects, loss, kept
):
    def validate(learner):
        return [loss if learner.history else 1.0, 1.0] if learner.validates else None

    monkeypatch.setattr(fitting.EnvelopeLearner, "validate", validate)
    examples = examples_of(planted.signal, planted.envelopes, subjects=subjects)

    assert fit(examples, Schedule(max_epochs=1, steps=1)).epochs == kept
