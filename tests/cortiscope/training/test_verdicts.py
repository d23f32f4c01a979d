"""Calibrated probabilities and verdicts on people, from `train` to `predict` and `evaluate`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score, balanced_accuracy_score, roc_auc_score

import cortiscope
from cortiscope.cli.main import main
from cortiscope.predictor.summary import finding_of
from tests.helpers import eeg, metrics_of, write_edf, write_events, write_manifest

pytestmark = pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")


def write_people(folder, seconds, seed):
    """Every other one is a patient, with alpha."""
    rng, lines = np.random.default_rng(seed), ["path,subject,label"]
    for number, length in enumerate(seconds):
        write_edf(folder / f"{number}.edf", eeg(rng, length, alpha=8 * (number % 2)))
        lines.append(f"{number}.edf,{seed}-{number},{['control', 'patient'][number % 2]}")
    return write_manifest(folder, *lines)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    study = write_people(tmp_path_factory.mktemp("people"), [40] * 14, seed=0)
    out = tmp_path_factory.mktemp("run")
    words = [f"data.path={study}", "model=bandpower", "split.folds=3", "tracking=none"]
    assert main(["train", *words, f"out={out}"]) == 0
    return out


@pytest.fixture(scope="module")
def predictor(run):
    return cortiscope.load(run / "predictor.zip")


def windows_at(probability, count=37, quality="ok"):
    columns = {"p_control": probability, "p_patient": 1 - probability}
    return pd.DataFrame({"quality": [quality] * count, **columns})


def test_a_run_scored_by_window_still_judges_each_person(run, cli):
    found, table = metrics_of(run)["verdicts"], pd.read_csv(run / "subject_predictions.csv")

    given = table[table["verdict"] != "inconclusive"]
    assert found["inconclusive"] == pytest.approx(1 - len(given) / 14)
    assert len(given) >= 12
    assert (given["verdict"] == given["label"]).all()
    assert found["sensitivity"] == found["specificity"] == 1
    assert found["intervals"]["sensitivity"][0] < 0.7
    page, card = (run / "report.html").read_text("utf-8"), cli("inspect", run / "predictor.zip").out
    assert "A verdict needs 20 s of usable signal" in page
    assert "patient had a sensitivity of 100%" in card
    assert {"reliability.svg", "verdicts.svg"} <= {path.name for path in run.glob("figures/*")}


def test_only_a_clear_long_and_familiar_recording_gets_a_verdict(predictor):
    clear = predictor.verdict(windows_at(0.03))
    assert clear.label == "patient"
    assert str(clear).startswith("This subject looks like patient")
    assert str(predictor.verdict(windows_at(0.52))).startswith("Inconclusive")
    mostly_faulty = pd.concat([windows_at(0.03, 2), windows_at(np.nan, quality="flat")])
    assert "too short for a verdict" in str(predictor.verdict(mostly_faulty))
    guessed = pd.concat([windows_at(0.03), windows_at(0.03, quality="unfamiliar")])
    assert predictor.verdict(guessed).outcome == "unfamiliar"
    lucky = replace(predictor, card=replace(predictor.card, verdict="not above chance"))
    assert str(lucky.verdict(windows_at(0.03))).startswith("No verdict")


@pytest.mark.parametrize(
    ("verdict", "opening"),
    [
        ("explains the score", "In doubt, as a confound may explain the predictor's score: "),
        ("undecided", "In doubt, as a confound may explain the predictor's score: "),
        (
            "partly explains the score",
            "In doubt, as a confound partly explains the predictor's score: ",
        ),
        ("harmless", ""),
    ],
)
def test_a_verdict_opens_with_the_doubt_of_a_confound(predictor, verdict, opening):
    card = replace(predictor.card, confounds=["day"], confound_verdicts={"day": verdict})
    confounded = replace(predictor, card=card)
    table = windows_at(0.03).assign(onset=2.0 * np.arange(37), prediction="patient")

    for judge in (confounded.verdict, lambda windows: finding_of(windows, confounded)):
        assert judge(table).headline.startswith(f"{opening}This subject looks like patient")
        assert judge(table[:2]).headline.startswith("The recording is too short")
    assert confounded.verdict(table).probabilities == predictor.verdict(table).probabilities


def test_a_verdict_names_the_episode_that_it_averages_away(predictor):
    calm = windows_at(0.99, 300).assign(onset=predictor.pipeline.hop * np.arange(300))
    table = calm.copy()
    table.loc[100:119, ["p_control", "p_patient"]] = 0.01, 0.99

    verdict = predictor.verdict(table)

    assert (verdict.label, predictor.verdict(calm).episodes) == ("control", "")
    assert verdict.episodes.startswith("Found 1 episode of patient")
    assert verdict.episodes in str(verdict)
    assert verdict.episodes in str(finding_of(table.assign(prediction="control"), predictor))
    joined = predictor.verdict(pd.concat([calm, table, calm]))
    assert joined.episodes == f"In recording 2: {verdict.episodes}"


def test_an_older_predictor_is_cautious_and_says_what_would_mend_that(predictor):
    older = replace(predictor, verdict_rule=None, card=replace(predictor.card, scored_by="subject"))

    verdicts = [older.verdict(windows_at(*case)) for case in [(0.52,), (0.97, 2), (0.97,)]]

    assert [verdict.outcome for verdict in verdicts] == ["inconclusive", "too short", "conclusive"]
    assert all("training it again would measure" in str(verdict) for verdict in verdicts)


def test_a_predictor_of_states_judges_nobody(trained):
    with pytest.raises(cortiscope.InputError, match="judges windows"):
        cortiscope.load(trained / "predictor.zip").verdict(windows_at(0.5))


@pytest.mark.usefixtures("undrawn")
def test_evaluate_gives_the_verdicts_that_predict_gives(run, predictor, cli, tmp_path):
    study = write_people(tmp_path, [30, 30, 30, 5], seed=1)

    words = [f"predictor={run}/predictor.zip", f"data.path={study}", "tracking=none", "out=new"]
    assert cli("evaluate", *words).status == 0
    clip = cli("predict", run / "predictor.zip", "3.edf", "--out=clip.csv")

    table = pd.read_csv("new/subject_predictions.csv")
    assert table["verdict"].tolist() == ["control", "patient", "control", "too short"]
    alone = predictor.verdict(predictor.predict("1.edf")).probabilities["patient"]
    assert table["person_p_patient"][1] == pytest.approx(alone, abs=1e-4)
    assert metrics_of("new")["calibration_error"] < 0.1
    assert "too short for a verdict" in clip.out
    assert "like patient" not in clip.out
    assert len(pd.read_csv("clip.csv")) == 2


@pytest.mark.usefixtures("undrawn")
def test_a_rare_class_has_true_probabilities_and_is_still_predicted(train, rng, tmp_path):
    lines = ["path,subject,events"]
    for name in "abcd":
        rare = rng.random(150) < 0.15
        signal = np.hstack([eeg(rng, 1, alpha=6 * each) for each in rare])
        write_edf(tmp_path / f"{name}.edf", signal)
        events = [(onset, 1, "rare" if each else "usual") for onset, each in enumerate(rare)]
        write_events(tmp_path / f"{name}.tsv", events)
        lines.append(f"{name}.edf,{name},{name}.tsv")

    train(write_manifest(tmp_path, *lines), "model=bandpower", "data.window=1", "positive=rare")

    metrics, table = metrics_of(), pd.read_csv("run/predictions.csv")
    rare, stated = table["label"] == "rare", table["p_rare"]
    assert stated.mean() == pytest.approx(rare.mean(), abs=0.04)
    assert ((table["prediction"] == "rare") & (stated < 0.5)).any()
    assert (
        metrics["auc"] == metrics["baseline"]["auc"] == pytest.approx(roc_auc_score(rare, stated))
    )
    assert metrics["average_precision"] == pytest.approx(average_precision_score(rare, stated))
    balanced = balanced_accuracy_score(table["label"], table["prediction"])
    assert 0.6 < metrics["balanced_accuracy"] == pytest.approx(balanced)
    highest, right = np.maximum(stated, 1 - stated), (stated > 0.5) == rare
    gaps = (right - highest).groupby(np.minimum(highest * 10 // 1, 9)).sum()
    assert metrics["calibration_error"] == pytest.approx(gaps.abs().sum() / len(table), abs=1e-5)
    assert metrics["brier"] == pytest.approx(np.square(stated - rare).mean(), abs=1e-5)
    predicted = cortiscope.load(Path("run/predictor.zip")).predict("a.edf")
    assert predicted["p_rare"].mean() == pytest.approx(rare.mean(), abs=0.08)
