"""A researcher's own model: one class and one YAML file, in the folder that they run from."""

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
        last = LogisticRegression() if self.classifies else LinearRegression()
        return make_pipeline(FunctionTransformer(lambda x: np.log(x.var(axis=2))), last)


class Undeclared(Plain):
    size: int = 1


@dataclass
class Empty(NetworkModel):
    pass
"""


@pytest.fixture
def own(train, study, monkeypatch):
    monkeypatch.setattr(sys, "path", [own for own in sys.path if own])
    Path("lab_models.py").write_text(MODELS)
    Path("conf/model").mkdir(parents=True)

    def run(target, *words, keys=""):
        Path("conf/model/mine.yaml").write_text(f"_target_: {target}\n{keys}")
        return train(study, "--config-dir=conf", "model=mine", "split.folds=2", *words)

    yield run
    sys.modules.pop("lab_models", None)


def test_a_network_is_scored_and_exported(own, rng):
    assert own("lab_models.Net", "trainer.max_epochs=3", "trainer.learning_rate=0.05").status == 0

    assert metrics_of()["auc"] > 0.9
    predictor = cortiscope.load("run/predictor.zip")
    assert predictor.card.model == "Net"
    for alpha, state in ((0, "open"), (15, "closed")):
        assert predictor.predict(raw_of(eeg(rng, alpha=alpha)))["prediction"].mode()[0] == state


def test_an_estimator_is_scored_and_leaves_no_older_predictor(own, trained):
    Path("run").mkdir()
    Path("run/predictor.zip").write_bytes((trained / "predictor.zip").read_bytes())

    done = own("lab_models.Plain", keys="name: plain")

    assert done.status == 0
    assert "model=plain is scored, but gives no predictor.zip" in done.err
    assert not Path("run/predictor.zip").exists()
    table = pd.read_csv("run/predictions.csv")
    assert np.mean(table["label"] == table["prediction"]) > 0.9


@pytest.mark.parametrize(
    ("target", "keys", "said"),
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
def test_a_slip_is_named(own, target, keys, said):
    done = own(target, keys=keys)

    assert done.status == 2
    assert said in done.err
