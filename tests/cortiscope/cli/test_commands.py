import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import eeg, write_edf


@pytest.fixture
def predict(cli, trained, rng):
    write_edf(Path("night.edf"), eeg(rng, alpha=15), ["Fp1", "X2", "T7", "O1"])
    return lambda *words: cli("predict", trained / "predictor.zip", "night.edf", *words)


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def test_a_missing_channel_has_a_remedy_that_works(predict):
    refused, mended = predict("--out", "p.csv"), predict("--rename", "X2=Fp2")

    assert (refused.status, Path("p.csv").exists()) == (2, False)
    assert refused.err == (
        "error: night.edf has no channel Fp2, which this predictor needs.\n"
        "It has: Fp1, X2, T7, O1. If one of them is Fp2, pass --rename OLD=Fp2.\n"
    )
    assert set(pd.read_csv(io.StringIO(mended.out)).prediction) == {"closed"}


@pytest.mark.parametrize(
    "out", ["night.edf", "run/predictions.csv", "run/predictor.zip", "run", "night.edf/p.csv"]
)
def test_predict_destroys_nothing(predict, trained, out):
    shutil.copytree(trained, "run")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}

    assert predict("--rename", "X2=Fp2", "--out", out).status == 2
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def test_inspect(cli, rng):
    signal = eeg(rng)
    write_edf(Path("a.edf"), signal / 1e3, ["EEG Fp1", "EEG Fp2", "[bold]x", "ECG"], unit="mV")

    found = json.loads(cli("inspect", "a.edf", "--json").out)
    pair = json.loads(cli("inspect", "a.edf", "--json", "--channels", "Fp1-Fp2").out)

    assert (found["sfreq"], found["duration"], found["gaps"]) == (256, 20, [])
    assert [own["type"] for own in found["channels"]] == ["eeg", "eeg", "unknown", "ecg"]
    assert [own["sd"] for own in found["channels"]] == pytest.approx(signal.std(axis=1), rel=1e-3)
    assert pair["channels"][0]["sd"] == pytest.approx(np.std(signal[0] - signal[1]), rel=1e-3)
    assert "[bold]x" in cli("inspect", "a.edf").out


def test_a_users_own_features_module_is_named(tmp_path):
    (tmp_path / "features.py").touch()

    done = python("import cortiscope; cortiscope.read", tmp_path)

    assert "features.py hides the package 'features'" in done.stderr
