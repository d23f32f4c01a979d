import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import cohen_kappa_score, roc_auc_score

import cortiscope
from tests.helpers import NAMES, eeg, metrics_of, raw_of, write_edf, write_manifest, write_study

pytestmark = pytest.mark.usefixtures("unrendered")

FILES = "config.yaml figures methods.md metrics.json predictions.csv predictor.zip report.html"
COLUMNS = "path subject onset duration label prediction p_closed p_open quality fold"


def rewritten(study, folder, change):
    """Write a manifest of the same recordings, changed as a table."""
    table = pd.read_csv(study, dtype=str)
    table["path"] = [study.parent / name for name in table["path"]]
    change(table).to_csv(folder / "changed.csv", index=False)
    return folder / "changed.csv"


def test_a_run_writes_its_files_and_scores_its_own_predictions(trained):
    metrics = metrics_of(trained)
    table = pd.read_csv(trained / "predictions.csv", dtype={"subject": str})

    assert " ".join(sorted(path.name for path in trained.glob("[!.]*"))) == FILES
    assert " ".join(table) == COLUMNS
    assert metrics["auc"] == pytest.approx(roc_auc_score(table.label == "open", table.p_open))
    assert metrics["kappa"] == pytest.approx(cohen_kappa_score(table.label, table.prediction))
    assert min(metrics["auc"], metrics["baseline"]["auc"]) > 0.95
    assert metrics["intervals"]["auc"] == [0.5, 1]  # Four people cannot rule chance out.
    assert list(metrics["subjects"]) == ["000", "001", "002", "003"]
    assert (table.groupby("subject").fold.nunique() == 1).all()
    assert table.onset.tolist() == list(range(17)) * 8


@pytest.mark.usefixtures("undrawn")
def test_its_config_repeats_a_run_exactly(cli, trained):
    assert cli("train", "--config-name", trained / "config.yaml", "out=again").status == 0

    assert [path.name for path in Path().iterdir()] == ["again"]
    for name in ("metrics.json", "predictions.csv", "predictor.zip"):
        assert Path("again", name).read_bytes() == (trained / name).read_bytes()


@pytest.mark.usefixtures("undrawn")
def test_the_simulated_cohort_says_so_and_scores_imperfectly(cli):
    done = cli("train", "model=baf", "tracking=none", "data.seconds=40", "data.hop=4")

    (folder,) = Path("runs").iterdir()
    assert 0.62 < metrics_of(folder)["auc"] < 0.92
    assert "simulated" in done.out
    assert str(folder / "report.html") in done.out


@pytest.mark.usefixtures("undrawn")
def test_no_true_difference_scores_at_chance(cli):
    cli(
        "train",
        "tracking=none",
        "data.effect=0",
        "data.seconds=30",
        "model=baf",
        "model.cost=supervised",
        "split.folds=3",
        "refit=false",
        "out=run",
    )

    low, high = metrics_of()["intervals"]["auc"]
    assert low < 0.5
    assert high > 0.42


def test_the_permutation_test_finds_a_true_effect(train, tmp_path):
    study = write_study(tmp_path, subjects=8)

    train(study, "permutations=9", "split.folds=2", "data.channels=[O1]", "data.hop=4")

    test = metrics_of()["permutation"]
    assert test["p_value"] == 0.1
    assert np.mean(test["null_auc"]) < 0.65


@pytest.mark.parametrize(("sessions", "by"), [(["a", "a", "b", "b"] * 2, "session"), ("", "time")])
def test_one_subject(train, study, tmp_path, sessions, by):
    train(rewritten(study, tmp_path, lambda table: table.assign(subject="me", session=sessions)))

    metrics = metrics_of()
    purged = [136 - fold["windows"] - fold["training_windows"] for fold in metrics["folds"]]
    assert metrics["split_by"] == by
    assert any(purged) == (by == "time")
    assert metrics["auc"] > 0.95


@pytest.mark.usefixtures("undrawn")
def test_windows_lie_within_their_events(train, rng, tmp_path):
    marks = [(1, 5.5, "open"), (10, 6, "closed"), (17, 1, "open"), (20, 1 / 256, "open")]
    for subject in "AB":
        signal = np.hstack([eeg(rng, 10, alpha=alpha) for alpha in (0, 20, 0)])
        write_edf(tmp_path / f"{subject}.edf", signal, annotations=marks)

    done = train(
        write_manifest(
            tmp_path, "path,subject,events", "A.edf,A,annotations", "B.edf,B,annotations"
        )
    )

    table = pd.read_csv("run/predictions.csv").query("subject == 'A'")
    assert table.groupby("label").onset.agg(list).to_dict() == {
        "open": [1, 2, 20],
        "closed": [10, 11, 12],
    }
    assert "1 event too short" in done.err


def test_arrays_at_different_rates_and_units_train_together(train, rng, tmp_path):
    lines = ["path,subject,label,sfreq,unit"]
    for subject, (sfreq, unit, factor) in enumerate(
        [(250, "uV", 1), (500, "mV", 1e3), (1000, "V", 1e6)]
    ):
        for alpha in (0, 15):
            np.save(tmp_path / f"{subject}-{alpha}.npy", eeg(rng, 20, sfreq, alpha)[-1] / factor)
            lines.append(f"{subject}-{alpha}.npy,{subject},{alpha},{sfreq},{unit}")

    done = train(write_manifest(tmp_path, *lines))

    assert "warning" not in done.err
    assert metrics_of()["auc"] > 0.95


def test_bad_signal_is_left_out_and_counted(train, tmp_path):
    def spoil(signal, subject, state):
        if subject < 2 and state == 0:
            signal[2, 5:] = 500
        if (subject, state) == (2, 0):
            signal[0, 2600] = np.nan
            signal[1, :256] = 0
            signal[3, -256:] = np.clip(signal[3, -256:] * 50, -300, 300)
        if (subject, state) == (3, 1):
            signal[:] = 0

    done = train(write_study(tmp_path, spoil=spoil), "split.folds=2")

    assert "T7 is dropped, as it is dead throughout" in done.err
    assert cortiscope.load("run/predictor.zip").pipeline.channels == ["Fp1", "Fp2", "O1"]
    left_out = {"missing": 4, "flat": 1 + 17, "clipped": 1, "marked": 0, "artefact": 0}
    assert metrics_of()["windows"] == {"used": 136 - 23, "left_out": left_out}


@pytest.mark.usefixtures("undrawn")
def test_a_channel_that_one_recording_lacks_is_named_and_can_be_renamed(train, rng, tmp_path):
    study = write_study(tmp_path, subjects=2)
    for state in range(2):
        raw_of(eeg(rng, 21), ["X1", *NAMES[1:]]).save(
            tmp_path / f"s1_{state}_raw.fif", overwrite=True, verbose="error"
        )

    assert "Fp1 is left out" in train(study, "data.hop=4").err
    assert "warning" not in train(study, "data.hop=4", "data.rename={X1:Fp1}", out="other").err


@pytest.mark.parametrize(
    ("change", "words", "cause"),
    [
        (lambda t: t.assign(label="rest"), [], "only one class, 'rest'"),
        (lambda t: t.iloc[[0, 3]], [], "comes only from"),
        (lambda t: t, ["split.folds=5"], "too few subjects for split.folds=5"),
        (lambda t: t, ["data.window=30"], "shorter than a window of 30 s"),
        (lambda t: t, ["data.channels=[Fp1-Cz]"], "has no channel Cz"),
        (lambda t: t.iloc[[0, 2, 5, 7]], ["calibration=subject"], "would erase the signal"),
        (lambda t: pd.concat([t, t[:1]]), [], "twice"),
        (lambda t: pd.concat([t, t[:1].assign(label="closed")]), [], "two labels"),
        (lambda t: t, ["data.channels=[T3,T7]"], "twice"),
        (lambda t: t, ["data.reference=avg"], "none, average"),
        (lambda t: t, ["model.max_frequency=200"], "400 Hz or more"),
    ],
)
def test_a_study_that_cannot_be_scored_is_refused(train, study, tmp_path, change, words, cause):
    done = train(rewritten(study, tmp_path, change), *words)

    assert done.status == 2
    assert done.out == ""
    assert not Path("run").exists()
    assert cause in done.err


@pytest.mark.usefixtures("undrawn")
def test_slight_losses_share_a_warning_and_a_grave_one_has_its_own(train, tmp_path):
    def padded(signal, subject, state):
        signal[:, -256 * (10 if (subject, state) == (3, 1) else 1) :] = 0

    settings = ("split.folds=2", "data.window=0.5", "data.hop=0.5")

    done = train(write_study(tmp_path, spoil=padded), *settings)

    grave, slight = (line for line in done.err.splitlines() if "left out" in line)
    assert "s3_1_raw.fif: 20 of 40 windows" in grave
    assert "and 4 more: 14 of 280 windows" in slight


def test_a_fault_that_names_each_rows_file_is_told_once(train, study):
    done = train(study, "data.window=30")

    assert done.err.count("shorter than a window") == 1
    assert "The same holds for line 3, line 4," in done.err


def test_a_fault_of_many_rows_is_told_once(train, study):
    done = train(study, "data.channels=[Oz]")

    assert done.err.count("has no channel Oz") == 1
    assert "has 8 faults" in done.err
    assert "The same holds for line 3, line 4, line 5, line 6, line 7, line 8, line 9." in done.err


def test_faults_of_every_kind_come_together(train, study, tmp_path):
    for name in ("a_raw.fif", "copy_raw.fif"):
        shutil.copy(study.parent / "s0_0_raw.fif", tmp_path / name)
    rows = ["gone.edf,A,x,", "a_raw.fif,A,x,", "copy_raw.fif,B,x,2"]

    done = train(write_manifest(tmp_path, "path,subject,label,stop", *rows), "data.channels=[Cz]")

    for cause in ("gone.edf", "no channel Cz", "shorter than", "to two subjects", "one class"):
        assert cause in done.err


@pytest.mark.usefixtures("undrawn")
def test_a_finished_run_is_replaced_only_when_asked(train, study, trained):
    shutil.copytree(trained, "run")

    refused = train(study, "data.channels=[Fp1]")
    assert refused.status == 2
    assert metrics_of() == metrics_of(trained)
    assert "finished run" in refused.err

    assert train(study, "data.channels=[Fp1]", "split.folds=2", "overwrite=true").status == 0
    assert metrics_of()["auc"] < 0.8
    assert "overwrite: false" in Path("run/config.yaml").read_text()


@pytest.mark.usefixtures("undrawn")
def test_a_pair_takes_no_reference(train, study):
    train(study, "data.channels=[O1-Fp1,Fp2]", "data.reference=T3", "data.hop=4", "split.folds=2")

    pipeline = cortiscope.load("run/predictor.zip").pipeline
    assert pipeline.reference == ["T3"]
    assert pipeline.referenced == ["Fp2"]


def test_events_that_contradict_each_other_are_refused(train, rng, tmp_path):
    write_edf(tmp_path / "a.edf", eeg(rng), annotations=[(0, 15, "open"), (10, 10, "closed")])

    done = train(write_manifest(tmp_path, "path,subject,events", "a.edf,A,annotations"))

    assert "From 10 s on, the events give whole windows two labels" in done.err


def test_a_design_too_small_to_shuffle_says_so(train, tmp_path):
    done = train(write_study(tmp_path, subjects=1), "permutations=2", "split.folds=2")

    assert "2 of 2 shuffles left the classes as they were" in done.err
    assert "drift" in done.err


@pytest.mark.usefixtures("undrawn")
def test_real_arithmetic_is_decoded_in_new_people(train, cli, data):
    train(data / "eegmat/manifest.csv", "data.hop=3")
    cli("predict", "run/predictor.zip", data / "eegmat/Subject00_2.edf", "--out", "p.csv")

    assert metrics_of()["auc"] > 0.79
    assert len(cortiscope.load("run/predictor.zip").pipeline.channels) == 19
    assert pd.read_csv("p.csv").quality.tolist() == ["ok"] * 19 + ["flat"]  # the padding
