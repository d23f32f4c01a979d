"""`experiment=genotype`, on simulated animals."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import cortiscope
from cortiscope.predictor.confound_check import ConfoundCheck
from cortiscope.studies.simulate.cohorts import simulate_animals
from tests.cortiscope.reports.test_reports import aucs_with_no_unit
from tests.helpers import metrics_of, write_manifest

pytestmark = pytest.mark.usefixtures("unrendered")

GENOTYPE = ("experiment=genotype", "permutations=0")


@pytest.fixture(scope="module")
def animals(tmp_path_factory):
    """Twelve files of plainly different genotypes, which alternate."""
    folder = tmp_path_factory.mktemp("animals")
    for number, row in enumerate(simulate_animals(12, 40, effect=3, seed=0).rows):
        np.save(folder / f"{number}.npy", row.recording.get_data()[:2])
    return folder


def manifest_of(animals, **columns):
    """Each further column is a function of the animal's number."""
    columns = {"subject": "m{}".format, "label": lambda n: ["WT", "KO"][n % 2]} | columns
    rows = [
        [animals / f"{n}.npy", 500, "uV", *(cell(n) for cell in columns.values())]
        for n in range(12)
    ]
    return write_manifest(
        Path(), *(";".join(map(str, row)) for row in [["path", "sfreq", "unit", *columns], *rows])
    )


@pytest.mark.rendered
def test_the_default_cohort_is_told_apart_by_what_was_planted(cli):
    done = cli("train", "experiment=genotype", "permutations=19", "tracking=none", "out=run")

    metrics, tests = metrics_of(), pd.read_csv("run/descriptor_tests.csv", index_col=0)
    assert "24 simulated animals, held out litter by litter" in done.out
    assert metrics["auc"] > 0.85
    assert metrics["permutation"]["p_value"] == 1 / 20
    assert metrics["confounds"] == []
    assert np.sum(metrics["confusion"]) == 24
    assert tests.loc["theta occupancy", "hedges_g"] > 0 > tests.loc["beta occupancy", "hedges_g"]
    assert metrics["descriptors"]["differing"][0]["descriptor"].startswith(("theta", "beta"))
    assert "principal components" in Path("run/report.html").read_text()
    assert f"AUC of {metrics['auc']:.2f} by animal" in done.out
    assert aucs_with_no_unit(Path("run/report.html").read_text()) == []

    new = ("data=simulated_animals", "data.seed=1", "data.subjects=12", "tracking=none")
    assert cli("evaluate", "predictor=run/predictor.zip", *new, "out=new").status == 0
    assert metrics_of("new")["scored_by"] == "animal"
    assert metrics_of("new")["auc"] > 0.8


@pytest.mark.usefixtures("undrawn", "briefly_occluded")
def test_a_cohort_with_no_true_difference_scores_at_chance(cli):
    runs = []
    for seed in range(3):
        cohort = ("data.effect=0", "data.seconds=30", f"data.seed={seed}")
        cli("train", *GENOTYPE, *cohort, "split.folds=3", "tracking=none", f"out={seed}")
        runs.append(metrics_of(str(seed)))

    assert np.mean([run["auc"] for run in runs]) == pytest.approx(0.5, abs=0.15)
    assert sum(bool(run["descriptors"]["differing"]) for run in runs) <= 1


@pytest.mark.usefixtures("briefly_occluded")
@pytest.mark.parametrize("model", ["model.detector=cyclic", "model.with_baf=true", "model=baf"])
def test_scores_are_by_animal_and_the_predictor_judges_one(train, cli, animals, model):
    assert train(manifest_of(animals), *GENOTYPE, "split.folds=3", model).status == 0

    windows = pd.read_csv("run/predictions.csv").groupby(["subject", "label"])["p_KO"].mean()
    auc = roc_auc_score(windows.index.get_level_values(1) == "KO", windows)
    assert metrics_of()["auc"] == pytest.approx(auc)
    assert len(pd.read_csv("run/subject_predictions.csv")) == 12
    done = cli(
        "predict",
        "run/predictor.zip",
        animals / "1.npy",
        "--sfreq=500",
        "--out=p.csv",
        "--report=p.html",
    )
    beats_chance = metrics_of()["chance_test"]["above_chance"]
    assert beats_chance or model == "model=baf"
    assert done.out.startswith("This animal looks like KO" if beats_chance else "No verdict")


@pytest.mark.usefixtures("undrawn")
def test_littermates_stay_in_one_fold(train, animals):
    study = manifest_of(animals, Litter=lambda n: "AaBbCcDd"[n // 3 * 2 + n % 2])

    train(study, *GENOTYPE, "refit=false")

    folds = sorted(
        sorted(int(name[1:]) for name in fold["subjects"]) for fold in metrics_of()["folds"]
    )
    assert folds == [[0, 1, 2], [3, 4, 5], [6, 7, 8], [9, 10, 11]]


def test_covariates_that_predict_the_label_are_flagged(train, animals):
    columns = {
        "age": lambda n: f"P{9 + 4 * (n % 2) + n // 4}",
        "weight": lambda n: f"5,{n // 2}",
        "rig": lambda n: ["old", "new"][n % 2],
        "sex": lambda n: "FM"[n // 6],
        "cage": lambda n: f"C{[1, 2, 4, 3][n % 4]}",
        "date": lambda n: f"2025-0{1 + 5 * (n % 2)}-{n + 10}",
        "note": lambda n: "x" * (n + 1),
    }

    done = train(manifest_of(animals, **columns), *GENOTYPE, "split.folds=3")

    assert metrics_of()["confounds"] == ["age", "rig", "date", "cage"]  # Cages can be held out.
    assert list(metrics_of()["covariates"]) == ["age", "weight", "rig", "sex", "cage", "date"]
    assert "Not tested as a confound: note." in done.err
    assert "cannot be told apart from the age, rig and date" in done.out
    card = cortiscope.load("run/predictor.zip").card
    assert "age" in card.confounds
    assert card.confound_check == ConfoundCheck.of(metrics_of())


@pytest.mark.parametrize(
    ("columns", "words", "cause"),
    [
        ({"subject": lambda n: f"m{n // 2}"}, (), "m0 has the labels KO and WT"),
        ({"litter": lambda n: "a" if n else ""}, (), "m0 has none"),
        ({"cage": lambda n: n % 2}, ("split.group=cage",), "come from one cage"),
        ({}, ("split.group=cage",), "no such column"),
        ({}, ("covariates=[age]",), "no such column"),
        ({}, ("model.max_frequency=200",), "Lower it to 125"),
        ({}, ("model.min_frequency=0.1",), "10 s hold"),
    ],
)
def test_a_design_that_cannot_work_is_refused(train, animals, columns, words, cause):
    done = train(manifest_of(animals, **columns), *GENOTYPE, *words)

    assert done.status == 2
    assert cause in done.err
