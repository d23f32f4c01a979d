import io
import json
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope.predictor.archive import dumps
from cortiscope.predictor.episode_findings import FoundEpisodes, describe_episodes
from decoders.episodes import Episodes
from decoders.probabilities import ProbabilityMap
from tests.helpers import eeg, metrics_of, write_edf


@pytest.fixture
def predict(cli, trained, rng):
    write_edf(Path("night.edf"), eeg(rng, alpha=15), ["Fp1", "X2", "T7", "O1"])
    return lambda *words: cli("predict", trained / "predictor.zip", "night.edf", *words)


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def test_a_missing_channel_has_a_remedy_that_works(predict):
    refused, mended = predict("--out", "p.csv"), predict("--rename", "X2=Fp2")

    assert refused.status == 2
    assert not Path("p.csv").exists()
    assert refused.err.endswith(
        "error: night.edf has no channel Fp2, which this predictor needs.\n"
        "It has: Fp1, X2, T7, O1. If one of them is Fp2, pass --rename OLD=Fp2.\n"
        "With so few inputs, none can be estimated from the others.\n"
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

    summary = json.loads(cli("inspect", "a.edf", "--json").out)
    pair = json.loads(cli("inspect", "a.edf", "--json", "--channels", "Fp1-Fp2").out)

    assert summary["sfreq"] == 256
    assert summary["duration"] == 20
    assert summary["gaps"] == []
    assert [channel["type"] for channel in summary["channels"]] == ["eeg", "eeg", "unknown", "ecg"]
    assert [channel["sd"] for channel in summary["channels"]] == pytest.approx(
        signal.std(axis=1), rel=1e-3
    )
    assert pair["channels"][0]["sd"] == pytest.approx(np.std(signal[0] - signal[1]), rel=1e-3)
    assert "[bold]x" in cli("inspect", "a.edf").out


@pytest.mark.parametrize("package", ["features", "decoders"])
def test_a_users_module_that_hides_a_package_is_named(tmp_path, package):
    (tmp_path / f"{package}.py").touch()

    done = python("import cortiscope; cortiscope.read", tmp_path)

    assert f"{package}.py hides the package '{package}'" in done.stderr


def test_the_ending_of_out_decides_the_format(predict):
    for name in ("p.csv", "p.tsv", "p.xlsx", "p.xlsx"):
        assert predict("--rename", "X2=Fp2", "--out", name).status == 0
    refused = predict("--rename", "X2=Fp2", "--report", "p.pdf")

    pd.testing.assert_frame_equal(pd.read_csv("p.tsv", sep="\t"), pd.read_csv("p.csv"))
    pd.testing.assert_frame_equal(pd.read_excel("p.xlsx"), pd.read_csv("p.csv"), check_dtype=False)
    assert refused.status == 2
    assert "print that from a browser" in refused.err


def test_a_predictor_says_what_it_is_for_and_how_well_it_did(predict, cli, trained):
    score = metrics_of(trained)["balanced_accuracy"]
    message = (
        f"right for {score:.0%} of windows, with each class counted equally. Guessing gives 50%"
    )

    shown, facts = cli("inspect", trained).out, cli("inspect", trained / "predictor.zip", "--json")

    assert message in predict("--rename", "X2=Fp2", "--out", "p.csv").out
    assert message in shown
    assert "Fp1, Fp2, T7, O1" in shown
    assert json.loads(facts.out)["classes"] == ["closed", "open"]


@pytest.mark.parametrize(
    ("lowest", "verdict", "doubted"),
    [(0.45, "", True), (0.55, "", False), (0.5, "not above chance", True)],
)
def test_a_predictor_that_may_only_guess_is_warned_of(cli, trained, lowest, verdict, doubted):
    predictor = cortiscope.load(trained)
    card = replace(predictor.card, auc_interval=[lowest, 0.9], split_by="time", verdict=verdict)
    Path("p.zip").write_bytes(dumps(replace(predictor, card=card)))

    done = cli("inspect", "p.zip")

    assert ("not score clearly above chance" in done.err) == doubted
    assert "not tested on a new person" in done.out


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"verdict": "above chance"}, None),
        ({"verdict": "too few to tell"}, "was tested on too few subjects"),
        ({"verdict": "too few to tell", "split_by": "time"}, "was tested on too little data"),
        ({"verdict": "not above chance", "auc_interval": []}, "did not score clearly above chance"),
        ({"verdict": "below chance"}, "scored below chance"),
        ({"verdict": "below chance", "adaptation": "Centred."}, "scored below chance before it"),
        ({"verdict": "above chance", "confounds": ["age"]}, "was trained with a confound"),
    ],
)
def test_every_command_warns_of_the_doubts_on_a_card(cli, trained, rng, changes, warning):
    predictor = cortiscope.load(trained)
    Path("p.zip").write_bytes(dumps(replace(predictor, card=replace(predictor.card, **changes))))
    write_edf(Path("a.edf"), eeg(rng, 6, alpha=15), ["Fp1", "Fp2", "T7", "O1"])
    cli("library", "add", "p.zip", "--library=kept")

    with warnings.catch_warnings(record=True, action="always") as caught:
        cortiscope.load("p.zip")
    assert any(f"This predictor {warning or ''}" in str(w.message) for w in caught) == bool(warning)
    for words in (
        ["inspect", "p.zip"],
        ["library", "show", "p", "--library=kept"],
        ["predict", "p.zip", "a.edf"],
        ["stream", "p.zip", "--replay=a.edf", "--speed=0"],
    ):
        done = cli(*words)
        assert done.status == 0, done.err
        assert (f"warning: This predictor {warning or ''}" in done.err) == bool(warning), words


@pytest.mark.parametrize(
    ("highest", "prevalence", "is_borderline"),
    [(0.53, None, True), (0.8, None, False), (0.53, [0.01, 0.99], False)],
)
def test_episodes_near_an_even_guess_are_called_borderline(
    trained, highest, prevalence, is_borderline
):
    predictor = cortiscope.load(trained)
    shares = ProbabilityMap(1.0, prevalence)
    predictor = replace(predictor, decoder=replace(predictor.decoder, probability_map=shares))
    columns = [10, 40], [3, 3], [0, 0], [0.51, highest], [0, 0], [False, False]
    found = FoundEpisodes(Episodes(*map(np.array, columns)), np.ones(2, dtype=bool))

    text = describe_episodes(found, predictor, None)

    assert text.startswith("Found 2 episodes")
    assert ("(borderline, with a probability of up to" in text) == is_borderline


@pytest.mark.parametrize("prevalence", [None, [0.5, 0.5], [1e-9, 1 - 1e-9]])
def test_predictions_against_the_probabilities_are_explained(cli, trained, rng, prevalence):
    predictor = cortiscope.load(trained)
    shares = ProbabilityMap(1.0, prevalence)
    predictor = replace(predictor, decoder=replace(predictor.decoder, probability_map=shares))
    Path("p.zip").write_bytes(dumps(predictor))
    write_edf(Path("a.edf"), eeg(rng, alpha=15), ["Fp1", "Fp2", "T7", "O1"])

    predicted = cli("predict", "p.zip", "a.edf", "--out=p.csv").out
    streamed = cli("stream", "p.zip", "--replay=a.edf", "--speed=0", "--out=s.csv").out
    Path("study.csv").write_text("path,subject\na.edf,P1\n")
    pooled = cli("predict", "p.zip", "--study=study.csv", "--out=study", "--jobs=1").out

    table = pd.read_csv("p.csv")
    against = ("p_" + table.prediction != table.filter(like="p_").idxmax(axis=1)).sum()
    assert bool(against) == (prevalence == [1e-9, 1 - 1e-9])
    for summary in (predicted, streamed, pooled):
        assert ("highest probability" in summary) == bool(against)
        assert (f"In {against} windows, the prediction is not" in summary) == bool(against)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("p.zip", "night", "2.edf"), 'Write "night 2.edf"'),
        (("night 2.edf", "p.zip"), "Put it first"),
        (("x" * 300, "night 2.edf"), "too long"),
        (("sleep", "night 2.edf", "--library=~no-such-user"), "a user who does not exist"),
    ],
)
def test_slips_in_paths_are_explained(cli, words, message):
    Path("night 2.edf").touch()

    done = cli("predict", *words)

    assert done.status == 2, done.err
    assert message in done.err, done.err
