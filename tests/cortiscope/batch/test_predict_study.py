"""`cortiscope predict --study`, on simulated recordings."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope.predictor import archive
from tests.helpers import eeg, write_edf, write_manifest

pytestmark = pytest.mark.usefixtures("undrawn")
FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.fixture
def predict(cli):
    def run(predictor, *lines, options=()):
        write_manifest(Path(), *lines)
        done = cli("predict", predictor, "--study=manifest.csv", "--out=out", "--jobs=1", *options)
        return done, pd.read_csv("out/people.csv", dtype={"subject": str})

    return run


def predictions(row):
    return Path("out", pd.read_csv("out/recordings.csv")["file"][row])


def test_groups_are_compared_on_people_whom_the_predictor_does_not_know(
    predict, cli, trained, study
):
    rng = np.random.default_rng(26)  # The seed of the fixture would repeat the training signal.
    lines = ["path,subject,group"]
    for number in range(4):
        group, alpha = (("control", 0), ("drowsy", 15))[number % 2]
        signal = eeg(rng, alpha=alpha)
        signal[:, 10 * 256 : (10 + 5 * (number == 0)) * 256] = 0
        write_edf(f"{number}.edf", signal)
        lines.append(f"{number}.edf,N{number},{group}")
    write_edf("named.edf", eeg(rng, alpha=15))
    lines += ["named.edf,sub-001,control", f"{study.parent / 's0_1_raw.fif'},X,control"]

    done, people = predict(trained, *lines, options=["--episodes=all.csv", "--report=all.html"])

    assert done.status == 0, done.err
    assert people["share_closed"].tolist() == pytest.approx([0, 1, 0, 1, 1, 1], abs=0.15)
    assert people["trained_on"].fillna("").tolist() == [""] * 4 + ["name", "signal"]
    assert "trained on sub-001, X, whom the tests omit" in done.out
    assert "this very recording" not in done.err
    test = pd.read_csv("out/group_tests.csv").set_index("measure").filter(like="closed", axis=0)
    assert (test["baseline_people"] == 2).all()
    assert 5 <= 60 * people["unusable_minutes"][0] <= 9
    found = pd.read_csv(str(predictions(1)).replace("predictions.csv", "episodes.tsv"), sep="\t")
    hours = people["minutes"][1] / 60
    rate = (found["trial_type"] == "closed").sum() / hours
    assert people["episodes_per_hour_closed"][1] == pytest.approx(rate, rel=1e-4)
    together = pd.read_csv("all.csv").query("path == '1.edf' and subject == 'N1'")
    assert together[[*found]].to_numpy().tolist() == found.to_numpy().tolist()
    assert Path("all.html").read_bytes() == Path("out/report.html").read_bytes()
    cli("predict", trained, "0.edf", "--out=alone.csv")
    assert predictions(0).read_bytes() == Path("alone.csv").read_bytes()


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--episodes=all.edf", "End it in .tsv or .csv"),
        ("--episodes=out/people.csv", "already in use"),
        ("--episodes=mine.tsv", "did not write it"),
        ("--report=manifest.csv", "already in use"),
    ],
)
def test_further_outputs_are_checked_before_the_work(cli, trained, option, cause):
    write_manifest(Path(), "path,subject", "a.edf,P")
    Path("mine.tsv").write_text("onset\tduration\n1\t2\n")

    done = cli("predict", trained, "--study=manifest.csv", "--out=out", option)

    assert done.status == 2
    assert cause in done.err


def test_a_calibrated_predictor_takes_each_persons_own_rows(predict, cli, rng):
    predictor = FIXTURES / "format-1/mlp.zip"
    raw = cortiscope.read(FIXTURES / "format-1/simulated.edf")
    for name, gain in (("a", 1), ("b", 1.5), ("c", 0.7)):
        write_edf(f"{name}.edf", gain * raw.get_data(), raw.channel_names, raw.sfreq)
    rows = ("path,subject", "a.edf,P", "c.edf,Q", "gone.edf,P")
    predict(predictor, *rows)
    on_itself = predictions(0).read_bytes()

    done, people = predict(predictor, *rows, "b.edf,P")

    assert "1 had a result already" in done.err
    assert people["recordings"].tolist() == [2, 1]
    cli("predict", predictor, "a.edf", "--out=alone.csv", "--calibrate", "a.edf", "b.edf")
    assert predictions(0).read_bytes() == Path("alone.csv").read_bytes() != on_itself


def test_a_verdict_rests_on_all_of_a_persons_rows(predict):
    predictor = cortiscope.load(FIXTURES / "format-2/verdicts.zip")
    predictor = replace(predictor, card=replace(predictor.card, verdict="above chance"))
    Path("people.zip").write_bytes(archive.dumps(predictor))
    shutil.copy(FIXTURES / "format-2/blinking.edf", "a.edf")

    _, people = predict("people.zip", "path,subject,start,stop", "a.edf,P,0,12", "a.edf,P,12,24")

    table = pd.concat(pd.read_csv(predictions(row)) for row in range(2))
    verdict = predictor.verdict(table)
    assert pd.read_csv("out/recordings.csv")["finding"].str.contains("too short").all()
    assert table["onset"].is_monotonic_increasing
    assert people["verdict"].tolist() == [verdict.label or verdict.outcome]
    np.testing.assert_allclose(
        people.filter(regex="^p_").iloc[0], [*verdict.probabilities.values()], atol=1e-5
    )


def test_a_sleep_predictor_gives_the_mean_of_a_persons_nights(predict, trained, rng):
    predictor = cortiscope.load(trained)
    stages = [{"open": "Sleep stage W", "closed": "Sleep stage 2"}[c] for c in predictor.classes]
    Path("sleep.zip").write_bytes(archive.dumps(replace(predictor, classes=stages)))
    for name, asleep in (("a", 12), ("b", 36)):
        write_edf(f"{name}.edf", np.hstack([eeg(rng, 12), eeg(rng, asleep, alpha=15)]))

    Path("a.tsv").write_text("onset\tduration\ttrial_type\n0\t12\tWake\n12\t12\tN2\n")
    rows = ("path,subject,events", "a.edf,P,a.tsv", "b.edf,P,")

    _, people = predict("sleep.zip", *rows, options=["--pages"])

    assert 60 * people["total_sleep_time_min"][0] == pytest.approx(24, abs=3)
    assert people["sleep_efficiency_percent"][0] == pytest.approx(62.5, abs=8)
    assert people["kappa"][0] > 0.8
    assert "Total sleep time (min)" in Path("out/report.html").read_text("utf-8")


def test_a_person_whose_signal_is_mostly_unfamiliar_has_no_result(predict, trained, rng):
    write_edf("a.edf", np.hstack([eeg(rng, 8), 12 * eeg(rng, 30)]))

    _, people = predict(trained, "path,subject", "a.edf,P")

    assert 0 < people["minutes"][0] < people["unfamiliar_minutes"][0]
    assert people.filter(like="share_").isna().all(axis=None)
