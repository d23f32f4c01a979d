"""DDP, with two CPU processes on loopback."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import distributed

from cortiscope import InputError
from cortiscope.studies import planning
from cortiscope.studies.data import Data
from cortiscope.studies.simulate import speech
from cortiscope.studies.simulate.cohorts import mixture
from cortiscope.training.word_study import cut_words
from decoders.decisions import Spotter
from decoders.networks import ranks
from decoders.networks.envelope.model import EnvelopeModel
from decoders.networks.learner import Learner
from decoders.networks.models import NetworkModel
from decoders.networks.speech.model import SpeechModel
from decoders.training import Schedule, Training
from tests.helpers import examples_of

ALONE = Schedule(max_epochs=3, steps=5, patience=9, batch_size=32, accelerator="cpu")
PAIR = replace(ALONE, devices=2)


class Memory(dict):
    load, save = dict.get, dict.__setitem__


@pytest.fixture(scope="module", autouse=True)
def no_process_is_left():
    yield
    ranks.stop_workers()


@pytest.fixture(scope="module")
def examples():
    planted = mixture(np.random.default_rng(0), 60, 250, [(62, 100)], side=3)
    return examples_of(planted.signal, planted.envelopes)


def fit(examples, schedule, checkpoints=None):
    return EnvelopeModel(branches=3).train(examples, 0, Training(schedule, checkpoints))


def assert_same(a, b):
    torch.testing.assert_close(a.network.state_dict(), b.network.state_dict(), atol=1e-4, rtol=1e-3)


def test_two_ranks_with_half_of_each_batch_learn_what_one_does(examples, monkeypatch):
    expected, sizes, step = fit(examples, ALONE), set(), Learner.training_step
    monkeypatch.setattr(
        Learner, "training_step", lambda self, batch: sizes.add(len(batch[0])) or step(self, batch)
    )

    decoder = fit(examples, PAIR)

    assert sizes == {16}
    assert decoder.epochs == 3
    assert_same(decoder, expected)
    assert not distributed.is_initialized()


def test_training_leaves_sigterm_to_end_the_process(examples, monkeypatch):
    handlers = set()
    monkeypatch.setattr(
        Learner, "on_train_batch_end", lambda *_: handlers.add(signal.getsignal(signal.SIGTERM))
    )

    fit(examples, replace(ALONE, max_epochs=1))

    assert handlers == {signal.getsignal(signal.SIGTERM)}


def test_two_ranks_go_on_from_the_checkpoint_of_one(examples):
    class Broken(Memory):
        def save(self, name, content):
            if name.endswith("refit") and name in self:
                raise InterruptedError
            self[name] = content

    with pytest.raises(InterruptedError):
        fit(examples, ALONE, saved := Broken())

    assert_same(fit(examples, PAIR, Memory(saved)), fit(examples, ALONE))


@pytest.mark.parametrize("representation", ["mel", "none"])
def test_both_stages_of_the_word_decoder_train_in_two_ranks(rng, representation, capfd):
    study = speech.study_of(speech.session(rng, speech.synthesised(rng, 2, 8), noise=0.3), 0)
    pipeline = planning.plan_pipeline(study, Data(window=1, hop=0.05), SpeechModel())
    words = sorted({event.label for event in study.rows[0].events})
    spotter = Spotter(0.5, 0.1, 0.3, [], "-")
    examples = cut_words(study, pipeline, words, spotter, 8000).cohort.examples
    schedule = replace(PAIR, max_epochs=2, batch_size=16)
    model = SpeechModel(representation=representation, branches=6, units=10)

    decoder = model.train(examples, 0, Training(schedule, None))

    decoded = decoder.predict(decoder(examples.windows)).argmax(axis=1)
    assert np.mean(decoded == examples.labels) > 0.8
    assert capfd.readouterr() == ("", "")


def test_the_error_of_another_rank_is_told_and_not_awaited():
    def diverge(rank):
        raise InputError(f"Rank {rank} diverged.")

    with pytest.raises(InputError, match="Rank 1 diverged"):
        ranks.run_in_ranks(distributed.barrier, diverge, 2, gpu=False)


def test_a_rank_that_dies_is_told_and_not_awaited():
    with pytest.raises(ChildProcessError, match="out of memory"):
        ranks.run_in_ranks(distributed.barrier, os._exit, 2, gpu=False)


@pytest.mark.parametrize("devices", [0, 17])
def test_each_rank_needs_a_share_of_the_batch(devices):
    with pytest.raises(InputError, match="between 1 and 16"):
        Schedule(batch_size=16, devices=devices)


def test_a_network_with_an_unused_layer_has_the_same_curves_in_two_ranks(examples):
    class Spare(torch.nn.Linear):
        def forward(self, windows):
            return super().forward(windows.square().mean(dim=2).log())

    class Model(NetworkModel):
        def network(self, channels, samples, outputs):
            network = Spare(channels, outputs)
            network.unused = torch.nn.Linear(2, 2)
            return network

    alone, pair = (
        Model().train(examples, 0, Training(replace(schedule, scheduler="plateau"))).record.curves
        for schedule in (ALONE, PAIR)
    )

    assert len(pair[0].epochs) == 4
    for expected, curve in zip(alone, pair, strict=True):
        for name in ("train_loss", "val_loss"):
            assert curve.series(name) == pytest.approx(expected.series(name), rel=1e-4)
