"""A researcher's own model: one class and one YAML file, in the folder that they run from."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cortiscope
from tests.helpers import eeg, metrics_of, raw_of

pytestmark = pytest.mark.usefixtures("undrawn")

MODELS = """
from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from torch import nn

from decoders import EstimatorModel, NetworkModel
from decoders import BafModel
from features.arrays import cached


class Power(nn.Module):
    def forward(self, windows):
        return windows.square().mean(dim=2).log()


@dataclass
class Net(NetworkModel):
    spare: int = 0

    def network(self, channels, samples, outputs):
        return nn.Sequential(Power(), nn.Linear(channels, outputs + self.spare))


@dataclass
class Plain(EstimatorModel):
    classifies: bool = True

    def estimator(self):
        from lab_parts.scaling import POWER

        last = LogisticRegression() if self.classifies else LinearRegression()
        return make_pipeline(FunctionTransformer(lambda x: POWER * np.log(x.var(axis=2))), last)


@dataclass
class Cached(BafModel):
    def fit(self, examples, seed):
        level = cached(lambda part: np.full((part.shape[0], 1), 1.0), "", examples.windows)
        print("level", level.max())
        return super().fit(examples, seed)


class Undeclared(Plain):
    size: int = 1


@dataclass
class Empty(NetworkModel):
    pass
"""


@pytest.fixture
def train_custom(train, study, monkeypatch):
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder])
    Path("lab_models.py").write_text(MODELS)
    Path("lab_parts").mkdir()
    Path("lab_parts/scaling.py").write_text("from .constants import POWER\n")
    Path("lab_parts/constants.py").write_text("POWER = 1\n")
    Path("conf/model").mkdir(parents=True)

    def run(target, *words, keys=""):
        Path("conf/model/mine.yaml").write_text(f"_target_: {target}\n{keys}")
        return train(study, "--config-dir=conf", "model=mine", "split.folds=2", *words)

    yield run
    for name in [name for name in sys.modules if name.startswith("lab_")]:
        del sys.modules[name]


def test_a_network_is_scored_and_exported(train_custom, rng):
    assert (
        train_custom("lab_models.Net", "trainer.max_epochs=3", "trainer.learning_rate=0.05").status
        == 0
    )

    assert metrics_of()["auc"] > 0.9
    predictor = cortiscope.load("run/predictor.zip")
    assert predictor.card.model == "Net"
    for alpha, state in ((0, "open"), (15, "closed")):
        assert predictor.predict(raw_of(eeg(rng, alpha=alpha)))["prediction"].mode()[0] == state


def test_an_estimator_is_scored_and_leaves_no_older_predictor(train_custom, trained):
    shutil.copytree(trained, "run")

    done = train_custom("lab_models.Plain", "overwrite=true", keys="name: plain")

    assert done.status == 0
    assert "model=plain is scored, but gives no predictor.zip" in done.err
    assert not Path("run/predictor.zip").exists()
    table = pd.read_csv("run/predictions.csv")
    assert np.mean(table["label"] == table["prediction"]) > 0.9


@pytest.mark.parametrize(
    ("target", "keys", "cause"),
    [
        ("lab_model.Net", "", "Run from the folder that holds lab_model.py"),
        ("lab_models.Nett", "", "lab_models has no class Nett"),
        ("lab_models.Undeclared", "", "Put @dataclass above it"),
        ("lab_models.Empty", "", "has no method `network`"),
        ("lab_models.Net", "spare: 1", "gives (2, 3) for two windows, and must give (2, 2)"),
        ("lab_models.Net", "spar: 1", "no setting spar"),
        ("lab_models.Plain", "classifies: false", "has no predict_proba"),
    ],
)
def test_a_slip_is_named(train_custom, target, keys, cause):
    done = train_custom(target, keys=keys)

    assert done.status == 2
    assert cause in done.err


def test_a_sweep_is_extended_only_with_the_code_that_began_it(train_custom):
    assert train_custom("lab_models.Plain", "-m", "seed=1,2").status == 0
    Path("analysis.py").write_text("import lab_models\n")
    assert "Skipping 2" in train_custom("lab_models.Plain", "-m", "seed=1,2").err
    Path("lab_parts/constants.py").write_text("POWER = 0.0\n")

    done = train_custom("lab_models.Plain", "-m", "seed=1,2,3")

    assert done.status == 2
    assert not Path("run/2").exists()
    assert "the code of the model" in done.err
    assert Path("run/0/model_code/lab_models.py").read_text() == MODELS
    assert Path("run/0/model_code/lab_parts/constants.py").read_text() == "POWER = 1\n"
    assert train_custom("lab_models.Plain", "-m", "seed=1", "overwrite=true").status == 0
    assert metrics_of("run/0")["auc"] < 0.7


def test_checkpoints_serve_only_the_code_that_made_them(train_custom, monkeypatch):
    monkeypatch.setattr("decoders.networks.exporting.onnx_of", lambda *_: b"")
    brief = ("lab_models.Net", "trainer.max_epochs=1", "trainer.steps=1")
    resumed = (*brief, "trainer.resume=run", "overwrite=true")
    train_custom(*brief)
    checkpoints = {path: path.read_bytes() for path in Path("run/checkpoints").iterdir()}
    assert train_custom(*resumed).status == 0
    assert {path: path.read_bytes() for path in Path("run/checkpoints").iterdir()} == checkpoints
    Path("lab_models.py").write_text(MODELS.replace(".log()", ".sqrt()"))

    done = train_custom(*resumed)

    assert done.status == 2
    assert "this model's code" in done.err


def test_cached_features_serve_only_the_code_that_made_them(train_custom):
    assert "level 1.0" in train_custom("lab_models.Cached").out
    Path("lab_models.py").write_text(MODELS.replace("1), 1.0)", "1), 22.0)"))

    assert "level 22.0" in train_custom("lab_models.Cached", "overwrite=true").out
