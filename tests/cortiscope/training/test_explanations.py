"""Any chain must be flagged for planted blinks and muscle, and not for planted occipital alpha."""

import html
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from cortiscope.reports.runs import feature_sections
from cortiscope.studies.simulate.signals import band_noise, blinks
from tests.helpers import eeg, metrics_of, raw_of, write_manifest

pytestmark = pytest.mark.usefixtures("unrendered", "unexported")

NAMES = ["Fp1", "Fp2", "T7", "Cz", "O1", "O2"]
SAMPLES = 20 * 256
SOURCES = {
    "eyes": (lambda rng: 8 * blinks(rng, SAMPLES, 256, 60), {"Fp1": 1, "Fp2": 1, "Cz": 0.1}),
    "muscle": (lambda rng: band_noise(rng, SAMPLES, 256, (22, 45)), {"T7": 1.5, "Cz": 0.1}),
    "alpha": (lambda rng: band_noise(rng, SAMPLES, 256, (9, 12)), {"O1": 1.5, "O2": 1}),
}
FLAGS = {"eyes": ["eyes"], "muscle": ["muscle"], "alpha": []}
QUICK = ("split.folds=2", "data.window=2", "data.hop=2", "data.reference=none", "shuffles=0")
ENSEMBLE = """
_target_: decoders.Ensemble
members:
  - {_target_: decoders.BafModel}
  - {_target_: decoders.EnvelopeModel, branches: 3, max_frequency: 50}
"""
MODELS = """
from dataclasses import dataclass

import numpy as np
from torch import nn

import decoders
from decoders.chain import Extractor


class LogPower(nn.Module):
    def forward(self, windows):
        return windows.square().mean(dim=2).log()


@dataclass
class Net(decoders.NetworkModel):
    def network(self, channels, samples, outputs):
        filters = nn.Conv1d(channels, 2 * channels, 5, groups=channels)
        return nn.Sequential(filters, LogPower(), nn.Linear(2 * channels, outputs))


@dataclass
class Variances(Extractor):
    network: str = "default mode"
    branches: int = 3
    axes = ("branch", "time")

    def fit_part(self, examples, seed):
        return self

    def __call__(self, windows):
        return np.log(windows[:].var(axis=2, keepdims=True))
"""


def planted(folder, kind, eog=False):
    rng, lines = np.random.default_rng(0), ["path,subject,label"]
    source, gains = SOURCES[kind]
    for subject, state in np.ndindex(6, 2):
        course = state * 15 * source(rng)
        signal = eeg(rng, channels=len(NAMES)) + np.outer([gains.get(n, 0) for n in NAMES], course)
        raw = raw_of(signal, NAMES)
        if eog:
            signal = np.vstack([signal, 3 * course + eeg(rng, channels=1)])
            raw = raw_of(signal, [*NAMES, "EOG"], types=["eeg"] * len(NAMES) + ["eog"])
        raw.save(folder / f"{subject}{state}_raw.fif", verbose="error")
        lines.append(f"{subject}{state}_raw.fif,s{subject},state{state}")
    return write_manifest(folder, *lines)


def page():
    return html.unescape(Path("run/report.html").read_text(encoding="utf-8"))


def strongest(parts):
    return max(parts, key=lambda name: parts[name]["share"])


@pytest.fixture
def train_yaml(train, monkeypatch):
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder])
    Path("planted_models.py").write_text(MODELS)
    Path("conf/model").mkdir(parents=True)

    def run(study, text, *words):
        Path("conf/model/listed.yaml").write_text(text)
        done = train(study, "--config-dir=conf", "model=listed", *QUICK, *words)
        assert done.status == 0, done.err
        return metrics_of()

    yield run
    sys.modules.pop("planted_models", None)


@pytest.fixture(params=SOURCES)
def kind(request):
    """Every kind gives the same figures, so they are built for one."""
    if request.param != "eyes":
        request.getfixturevalue("undrawn")
    return request.param


def test_a_joined_chain_is_flagged_and_the_advice_removes_it(train, tmp_path, kind):
    study, model = planted(tmp_path, kind), ("model=oscillations", "model.with_baf=true")

    with mock.patch.object(feature_sections, "draw_map", wraps=feature_sections.draw_map) as drawn:
        train(study, *model, *QUICK, "positive=state0")

    metrics = metrics_of()
    assert "Red is higher in state0, and blue in state1" in page()
    leads = page().index("Brain or artefact?") < page().index("How accurate is the model?")
    assert leads == bool(FLAGS[kind])
    if kind == "eyes":  # The blinks are in state1.
        _, delta, _ = drawn.call_args_list[0].args
        assert delta[NAMES.index("Fp1")] < -0.5
    assert metrics["auc"] > 0.85
    assert metrics["flags"] == FLAGS[kind]
    if kind != "alpha":
        assert f"Flagged for {kind}: it closely follows" in page()
        advice = metrics["retrain_with"]
        assert train(study, *model, *QUICK, *advice, "refit=false", out="clean").status == 0
        assert metrics_of("clean")["auc"] < 0.7


def test_each_member_of_an_ensemble_is_flagged_at_its_own_rate(train_yaml, tmp_path, kind):
    metrics = train_yaml(planted(tmp_path, kind), ENSEMBLE, "trainer.max_epochs=0", "shuffles=1")

    assert [member["flags"] for member in metrics["members"]] == [FLAGS[kind]] * 2
    assert metrics["flags"] == FLAGS[kind]
    assert "Member 1 (256 Hz): Brain or" in page()
    assert "Member 2 (128 Hz): Brain or" in page()
    patterns = np.load("run/patterns.npz")
    assert patterns["member"] == 2
    assert patterns["freqs"][-1] == 64
    assert NAMES[np.abs(patterns["spatial"][0]).argmax()] in SOURCES[kind][1]


@pytest.mark.usefixtures("undrawn")
def test_only_the_member_that_can_see_an_artefact_is_blamed(train_yaml, tmp_path):
    members = "[{_target_: decoders.BafModel, max_frequency: 12}, {_target_: decoders.BafModel}]"

    metrics = train_yaml(
        planted(tmp_path, "muscle"), f"_target_: decoders.Ensemble\nmembers: {members}"
    )

    assert [member["flags"] for member in metrics["members"]] == [[], ["muscle"]]
    assert "Member 2: Not flagged for eyes. Flagged for muscle" in page()


@pytest.mark.parametrize(
    ("kind", "channels", "bands"),
    [
        ("eyes", ["Fp1", "Fp2"], ["delta"]),
        ("muscle", ["T7"], ["beta", "gamma"]),
        ("alpha", ["O1"], ["alpha"]),
    ],
)
def test_a_users_network_is_flagged_by_occlusion(
    train_yaml, tmp_path, monkeypatch, kind, channels, bands
):
    monkeypatch.setattr("decoders.networks.exporting.onnx_of", lambda *_: b"")  # It takes seconds.
    schedule = ("trainer.max_epochs=3", "trainer.steps=15", "trainer.learning_rate=0.03")

    metrics = train_yaml(planted(tmp_path, kind), "_target_: planted_models.Net", *schedule)

    assert metrics["auc"] > 0.85
    assert metrics["flags"] == FLAGS[kind]
    assert strongest(metrics["occlusion"]["channels"]) in channels
    assert strongest(metrics["occlusion"]["bands"]) in bands
    assert "Which channels and bands does the model use?" in page()


@pytest.mark.usefixtures("undrawn")
def test_an_attribute_named_network_makes_no_network(train_yaml, tmp_path):
    steps = (
        "extractors: [{_target_: planted_models.Variances}]\nhead: {_target_: decoders.TunedHead}"
    )

    metrics = train_yaml(planted(tmp_path, "eyes"), f"_target_: decoders.Chain\n{steps}")

    assert metrics["flags"] == ["eyes"]
    assert "branches" not in metrics


def test_patterns_are_of_the_signal_that_the_steps_leave(train_yaml, tmp_path):
    steps = "signal: [{_target_: decoders.EyeRegression}]\n"
    steps += "network: {_target_: decoders.EnvelopeModel, branches: 2}"

    train_yaml(
        planted(tmp_path, "eyes", eog=True),
        f"_target_: decoders.Chain\n{steps}",
        "trainer.max_epochs=0",
    )

    sd = dict(zip(NAMES, np.load("run/patterns.npz")["channel_sd"], strict=True))
    assert sd["Fp1"] == pytest.approx(sd["O1"], rel=0.2)  # The blinks had doubled it.
