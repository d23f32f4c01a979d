"""The manual's classes for braindecode, run as they are printed. The weights are saved here."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import cortiscope
from cortiscope.training.weights import read_weights
from tests.helpers import NAMES, eeg, metrics_of, raw_of
from tests.installed.manual import ROOT, steps_of

pytestmark = pytest.mark.usefixtures("undrawn")

QUICK = (
    "--config-dir=conf",
    "split.folds=2",
    "data.window=1",
    "data.hop=1",
    "trainer.batch_size=16",
)


@pytest.fixture
def models(cli, monkeypatch):
    # braindecode imports torchaudio, whose compiled part on PyPI needs CUDA. It is optional.
    plain = SimpleNamespace(_IS_TORCHAUDIO_EXT_AVAILABLE=False, fail_if_no_align=lambda f: f)
    monkeypatch.setitem(sys.modules, "torchaudio._extension", plain)
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder])
    from braindecode import models

    for step in steps_of(ROOT / "docs/researchers/own-models.md"):
        if "file" in step:
            Path(step["file"]).parent.mkdir(parents=True, exist_ok=True)
            Path(step["file"]).write_text(step["text"], "utf-8")
    yield models
    sys.modules.pop("my_braindecode", None)


def test_eegnet_is_told_the_channels_and_gives_a_predictor(models, train, study, rng, monkeypatch):
    told, build = [], models.EEGNet
    monkeypatch.setattr(models, "EEGNet", lambda **keys: told.append(keys) or build(**keys))
    flip = "trainer.augmentation={_target_:braindecode.augmentation.SignFlip,probability:0.5}"

    done = train(
        study, *QUICK, "model=braindecode", "trainer.max_epochs=2", "trainer.steps=30", flip
    )

    assert done.status == 0, done.err
    assert metrics_of()["auc"] > 0.9
    placed = raw_of(np.zeros((4, 9))).set_montage("colin27_1005").info["chs"]
    assert [channel["ch_name"] for channel in told[0]["chs_info"]] == NAMES
    for given, expected in zip(told[0]["chs_info"], placed, strict=True):
        np.testing.assert_allclose(given["loc"][:3], expected["loc"][:3])
    predictor = cortiscope.load("run/predictor.zip")
    for alpha, state in ((0, "open"), (15, "closed")):
        assert predictor.predict(raw_of(eeg(rng, alpha=alpha)))["prediction"].mode()[0] == state


def test_a_foundation_model_gets_a_new_head_and_stays_frozen(models, train, study, monkeypatch):
    monkeypatch.setattr("decoders.networks.exporting.onnx_of", lambda *_: b"")
    saved = models.CBraMod(n_chans=4, n_times=200, n_outputs=7, n_layer=1, dim_feedforward=8)
    saved.save_pretrained("hub")
    brief = ("trainer.max_epochs=1", "trainer.steps=2", "trainer.freeze=true")

    done = train(study, *QUICK, "model=pretrained", "model.weights=hub", *brief)

    assert done.status == 0, done.err
    (tuned,) = read_weights(Path("run/weights.safetensors")).networks
    changed = {
        name: tuned.arrays[name].shape[0]
        for name, tensor in saved.state_dict().items()
        if not torch.equal(tensor, torch.tensor(tuned.arrays[name]))
    }
    assert changed == {"final_layer.1.weight": 2, "final_layer.1.bias": 2}
