"""Through the commands: simulated studies in which there is nothing, or little, to find."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from tests.helpers import NAMES, eeg, metrics_of, raw_of, tone, write_edf, write_manifest

pytestmark = pytest.mark.usefixtures("undrawn")

QUICK = ("data.window=2", "data.hop=2")
SCORED = (*QUICK, "split.folds=3", "refit=false")


def person(rng, seconds=12):
    """Each has gains and an alpha rhythm of their own, by which a model can know them."""
    return eeg(rng, seconds, alpha=rng.uniform(0, 20)) * rng.lognormal(0, 0.3, (4, 1))


def write_people(folder, signals):
    for number, signal in enumerate(signals):
        write_edf(folder / f"{number}.edf", signal)


def labelled(folder, labels, columns="", cells=None):
    cells = cells or [""] * len(labels)
    rows = [f"{n}.edf,P{n},{label}{cells[n]}" for n, label in enumerate(labels)]
    return write_manifest(folder, f"path,subject,label{columns}", *rows)


def test_labels_dealt_to_six_people_score_chance_and_claim_nothing(train, tmp_path, rng):
    write_people(tmp_path, [person(rng) for _ in range(6)])
    aucs = []
    for second in range(1, 5):
        for third in range(second + 1, 6):  # every way to deal them
            labels = ["a" if n in (0, second, third) else "b" for n in range(6)]
            done = train(labelled(tmp_path, labels), *QUICK, out=f"run{second}{third}")
            aucs.append(metrics_of(f"run{second}{third}")["auc"])
            assert "too few subjects to tell" in done.out
            assert "above chance" not in done.out
            assert "better than" not in done.out

    assert np.mean(aucs) == pytest.approx(0.5, abs=0.12)


def test_a_planted_effect_is_found_in_a_dozen_people(train, cli, tmp_path, rng):
    write_people(tmp_path, [eeg(rng, 12, alpha=15 * (n % 2)) for n in range(12)])

    done = train(labelled(tmp_path, "ab" * 6), *QUICK)

    assert ": above chance" in done.out
    assert metrics_of()["intervals"]["auc"][0] > 0.5
    assert "chance" not in cli("inspect", "run").err


def test_with_four_people_the_interval_and_the_card_leave_chance_open(cli, trained):
    metrics = metrics_of(trained)

    assert metrics["auc"] > 0.95
    assert metrics["intervals"]["auc"][0] == 0.5
    assert "too few subjects to tell" in (trained / "report.html").read_text("utf-8")
    assert "4 subjects, too few to tell it from chance" in cli("inspect", trained).out


@pytest.mark.parametrize("unit", ["subject", "session"])
@pytest.mark.parametrize(("effect", "least", "most"), [(0, -0.15, 0.15), (10, 0.25, 0.8)])
def test_resting_levels_do_not_enter_the_correlation(
    train, tmp_path, rng, unit, effect, least, most
):
    rows = []
    for number in range(6):
        course = lfilter([0.005], [1, -0.995], rng.standard_normal(60 * 256))
        course = (course - course.mean()) / course.std()
        signal = eeg(rng, 60)
        signal[-1] += (30 + effect * course) * tone(10, 60)
        target = 1e6 * (course + 2 * number)
        raw = raw_of(np.vstack([signal, target]), [*NAMES, "force"], types=["eeg"] * 4 + ["misc"])
        raw.save(tmp_path / f"{number}_raw.fif", verbose="error")
        rows.append(f"{number}_raw.fif,{number if unit == 'subject' else 'me'},force,day{number}")
    study = write_manifest(tmp_path, "path,subject,target,session", *rows)

    settings = ("model=baf", "data.hop=0.5", "data.channels=[O1]", "refit=false")
    train(study, "experiment=kinematics", *settings)

    table, metrics = pd.read_csv("run/predictions.csv"), metrics_of()
    by_recording = [part["label"].corr(part["prediction"]) for _, part in table.groupby("path")]
    assert metrics["correlation"] == pytest.approx(np.mean(by_recording))
    assert least < metrics["correlation"] < most
    assert metrics["correlation_pooled"] == pytest.approx(table["label"].corr(table["prediction"]))


@pytest.fixture
def siblings(tmp_path, rng):
    """Twelve people in pairs, who share their gains and their label."""
    gains = np.repeat(rng.lognormal(0, 0.5, (6, 4, 1)), 2, axis=0)
    write_people(tmp_path, [eeg(rng, 8) * gain for gain in gains])

    def manifest(column, values):
        return labelled(tmp_path, "aabb" * 3, f",{column}", [f",{value}" for value in values])

    return manifest


def folds_of_pairs():
    folds = pd.read_csv("run/predictions.csv").groupby("subject", sort=False)["fold"].first()
    return folds.to_numpy().reshape(-1, 2)


@pytest.mark.parametrize("column", ["litter", "Family", "family id", "Litter_No"])
def test_relatives_share_a_fold_by_default(train, siblings, column):
    spellings = [name.format(n) for n in range(6) for name in ("L{}", "l_0{}")]

    assert train(siblings(column, spellings), *SCORED).status == 0

    assert not np.ptp(folds_of_pairs(), axis=1).any()
    assert metrics_of()["resampled"] == {"unit": "group", "count": 6}


def test_people_with_no_family_are_each_alone(train, siblings):
    train(
        siblings("family", ["A", "A", "B", "B", "", "n/a", "none", "none", "", "", "", ""]), *QUICK
    )

    assert metrics_of()["resampled"] == {"unit": "group", "count": 10}


@pytest.mark.parametrize(
    ("values", "settings"),
    [(["yes", "No"] * 6, ()), ([0, 1] * 6, ()), ("AABBCCDDEEFF", ("split.group=null",))],
)
def test_yes_and_no_name_no_families_and_the_user_may_opt_out(train, siblings, values, settings):
    train(siblings("family", values), *SCORED, *settings)

    assert metrics_of()["resampled"] == {"unit": "subject", "count": 12}


def test_a_class_from_one_litter_is_refused(train, siblings):
    done = train(siblings("litter", "AABBAACCAADD"), *QUICK)

    assert done.status == 2
    assert "all of 'a' come from one litter" in done.err
    assert not Path("run").exists()


def test_one_recording_of_each_class_cannot_be_told_from_drift(train, tmp_path, rng):
    write_people(tmp_path, [eeg(rng, 40), 1.5 * eeg(rng, 40)])
    study = write_manifest(tmp_path, "path,subject,label", "0.edf,me,a", "1.edf,me,b")

    done = train(study, *QUICK)

    assert metrics_of()["auc"] > 0.95
    assert not metrics_of()["chance_test"]["above_chance"]
    assert "too few stretches of time to tell it from slow drift" in done.out


def test_calibration_leaves_out_a_person_with_one_state(train, tmp_path, rng):
    write_people(tmp_path, [eeg(rng, 12, alpha=15 * (n % 2)) for n in range(7)])
    rows = [f"{n}.edf,P{n // 2},{'ab'[n % 2]}" for n in range(7)]

    done = train(
        write_manifest(tmp_path, "path,subject,label", *rows), *QUICK, "calibration=subject"
    )

    assert "calibration would erase the only state that they have: P3" in done.err
    assert list(metrics_of()["subjects"]) == ["P0", "P1", "P2"]
