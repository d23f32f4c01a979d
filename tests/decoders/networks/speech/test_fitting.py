from dataclasses import replace

import numpy as np
import pytest
import torch

from cortiscope.studies import planning
from cortiscope.studies.data import Data
from cortiscope.studies.simulate import speech
from cortiscope.training.word_study import cut_words
from decoders.continuous_speech import Sound
from decoders.decisions import Spotter
from decoders.explain.patterns import patterns_of
from decoders.folds import split
from decoders.networks.speech.learners import SoundLearner
from decoders.networks.speech.model import SpeechModel
from decoders.training import Schedule, Training

QUICK = Schedule(max_epochs=3, steps=12, batch_size=16)


@pytest.fixture(scope="module")
def planted():
    rng = np.random.default_rng(0)
    return speech.session(rng, speech.synthesised(rng, 3, 15), noise=0.3)


@pytest.fixture(scope="module")
def examples(planted):
    study = speech.study_of(planted, 0)
    pipeline = planning.plan_pipeline(study, Data(window=1, hop=0.05), SpeechModel())
    words = sorted({event.label for event in planted.events})
    spotter = Spotter(0.5, 0.1, 0.3, [], "-")
    return cut_words(study, pipeline, words, spotter, 8000).cohort.examples


@pytest.fixture(scope="module")
def fold(examples):
    return split(examples.metadata, examples.labels, 3, 0).folds[1]


def fitted(examples, schedule=QUICK, checkpoints=None, **settings):
    return SpeechModel(**{"step": 0.02} | settings).train(
        examples, 0, Training(schedule, checkpoints)
    )


@pytest.fixture(scope="module")
def decoder(examples, fold):
    return fitted(examples.subset(fold.train))


def assert_same(a, b):
    torch.testing.assert_close(a.network.state_dict(), b.network.state_dict(), atol=1e-5, rtol=0)


def test_neither_stage_sees_the_signal_sound_or_labels_of_a_test_fold(examples, fold, decoder, rng):
    signal = np.array(list(examples.windows.signal))
    sound = examples.speech.sound.samples.copy()
    held, labels = examples.subset(fold.test), examples.labels.copy()
    for start in (*held.windows.starts, *held.speech_windows.starts):
        signal[:, start : start + 1000] = rng.standard_normal((8, 1000))
        sound[8 * start : 8 * start + 8000] = 0.5
    labels[fold.test] = 0
    spoilt_speech = replace(examples.speech, sound=Sound(sound, 8000))
    windows = replace(examples.windows, signal=signal)
    spoilt = replace(examples, windows=windows, labels=labels, speech=spoilt_speech)

    assert_same(fitted(spoilt.subset(fold.train)), decoder)


def test_stage_one_stops_on_windows_that_it_does_not_train_on(examples, monkeypatch):
    def look(stage):
        assert np.abs(stage.starts[:, np.newaxis] - stage.validation).min() >= 1000
        raise InterruptedError

    monkeypatch.setattr(SoundLearner, "configure_optimizers", look)

    with pytest.raises(InterruptedError):
        fitted(examples, front_end="resnet")


def test_stage_one_is_frozen_while_stage_two_learns_the_words(examples, fold, decoder):
    train = examples.subset(fold.train)
    relabelled = fitted(
        replace(train, labels=np.where(train.labels < 3, (train.labels + 1) % 3, 3))
    )

    features = decoder(train.windows)
    np.testing.assert_array_equal(
        relabelled.sound(relabelled(train.windows)), decoder.sound(features)
    )
    assert np.abs(relabelled.predict(features) - decoder.predict(features)).max() > 0.3


def test_the_branches_find_the_planted_sources(planted, examples, decoder):
    patterns = patterns_of(decoder.branches, examples.windows, sensitivity=False)

    alike = np.abs(np.corrcoef(planted.topographies, patterns.spatial)[:6, 6:])
    assert alike.max(axis=1).min() > 0.95
    assert ((patterns.peaks[:4] > 65) & (patterns.peaks[:4] < 155)).all()


def test_held_out_sound_is_decoded_in_its_own_unit(examples, fold, decoder):
    starts = examples.subset(fold.test).speech_windows.starts
    true = decoder.target.true(examples, starts, decoder.target.anchor)

    decoded = decoder.sound(decoder(replace(examples.windows, starts=starts)))

    assert np.square(decoded - true).mean() < 0.5 * true.var(axis=0).mean()


@pytest.mark.parametrize(
    ("context", "second"), [("causal", 1), ("centred", 0.5), ("anticausal", 0)]
)
def test_the_decoded_moment_lies_where_the_context_says(examples, decoder, context, second):
    target = replace(decoder.target, context=context)
    assert target.times(examples, np.array([0]), target.anchor) == pytest.approx(second, abs=0.021)


@pytest.mark.parametrize(
    "settings", [{"representation": "lsf"}, {"representation": "none", "front_end": "resnet"}]
)
def test_the_export_gives_what_torch_gives(examples, fold, settings):
    held_out = examples.subset(fold.test)
    decoder = fitted(held_out, replace(QUICK, max_epochs=1, steps=2), step=0.2, **settings)
    extractor = decoder.exported_extractor(held_out.windows[:2])
    exported = decoder.exported_head(decoder(held_out.windows[:2]))

    onnx_features, torch_features = extractor(held_out.windows), decoder(held_out.windows)

    for count in (1, len(torch_features)):  # A stream brings one window at a time.
        probabilities = exported.predict(onnx_features[:count])
        np.testing.assert_allclose(
            probabilities, decoder.predict(torch_features[:count]), atol=1e-3
        )
    if decoder.target:
        np.testing.assert_allclose(
            exported.sound(onnx_features), decoder.sound(torch_features), rtol=1e-3, atol=0.01
        )


def test_a_fit_that_is_interrupted_in_each_stage_goes_on_to_the_same_weights(
    examples, fold, decoder
):
    class Memory(dict):
        saves = 0
        load = dict.get

        def save(self, name, content):
            self[name], self.saves = content, self.saves + 1
            if self.saves in (2, 7):
                raise InterruptedError

    memory = Memory()
    for stages in (1, 2):
        with pytest.raises(InterruptedError):
            fitted(examples.subset(fold.train), checkpoints=memory)
        assert len(memory) == stages

    assert_same(fitted(examples.subset(fold.train), checkpoints=memory), decoder)


def test_a_sliding_window_never_belongs_to_another_subjects_example(planted):
    study = speech.study_of(planted, 0)
    (row,) = study.rows
    spans = (("P", 0, 40), ("Q", 40, 42), ("Q", 42, row.stop))
    rows = [
        replace(
            row,
            subject=name,
            start=a,
            stop=b,
            events=[e for e in row.events if a + 1 < e.onset < b - 1],
        )
        for name, a, b in spans
    ]
    study, words = replace(study, rows=rows), sorted({event.label for event in row.events})
    pipeline = planning.plan_pipeline(study, Data(window=1, hop=0.05), SpeechModel())

    cut = cut_words(study, pipeline, words, Spotter(0.5, 0, 0.3, [], "-"), None)

    assert cut.sliding["segment"].nunique() == 3
    assert (
        cut.cohort.table["subject"][cut.speech.nearest_example].tolist()
        == cut.sliding["subject"].tolist()
    )
