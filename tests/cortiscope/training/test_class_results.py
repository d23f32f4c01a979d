"""The scores of each class, the headline, and scores below chance, in whole runs."""

import pandas as pd
import pytest
from sklearn.metrics import average_precision_score, recall_score

import cortiscope
from cortiscope.training.class_results import positive_class
from cortiscope.training.summary import RunSummary, headline_of
from tests.helpers import metrics_of, write_study

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.mark.parametrize(
    ("classes", "sizes", "expected"),
    [
        (["W", "N2"], [10, 90], "auc"),
        (["13Hz", "17Hz", "21Hz", "rest"], [96, 95, 92, 96], "accuracy"),
        (["left", "right", "rest"], [50, 50, 100], "kappa"),
        (["W", "N1", "N2", "N3", "REM"], [20] * 5, "kappa"),
    ],
)
def test_the_headline_fits_the_task(classes, sizes, expected):
    assert headline_of("classes", classes, sizes).ranked_by == expected


@pytest.mark.parametrize(
    ("asked", "classes", "expected"),
    [
        (None, ["adhd", "Control"], "adhd"),
        (None, ["non-target", "target"], "target"),
        (None, ["0", "1"], "1"),
        (None, ["left", "right"], None),
        (None, ["normal", "nodding"], "nodding"),
        (None, ["rest", "left", "right"], None),
        ("Rest", ["arithmetic", "rest"], "rest"),
    ],
)
def test_the_positive_class_is_the_one_asked_for_or_no_control(asked, classes, expected):
    assert positive_class(asked, classes) == expected


@pytest.mark.parametrize(
    "pair",
    [
        *("WT KO", "Wild-Type mutant", "wildtypes het", "+/+ -/-", "Shank3+/+ Shank3+/-", "HC PD"),
        *("wt/wt wt/ko", "HEALTHY unhealthy", "Sham-operated lesion", "veh drug", "Vehicle MK801"),
        *("no_seizure seizure", "NoSeizure Seizure", "nonepileptic epileptic", "non-REM REM"),
        *("seizure-free recurrent", "healthy not_healthy", "Rest motor_control", "baseline post"),
        *("WT_saline KO_saline", "WT_saline WT_drug", "healthy_controls patients", "No Yes"),
        *("0.0 1.0", "0_mg 0.5_mg", "uninjured injured", "Normal Abnormal", "interictal ictal"),
    ],
)
def test_the_control_is_known_in_its_usual_spellings(pair):
    control, other = pair.split()

    assert positive_class(None, [control, other]) == positive_class(None, [other, control]) == other


@pytest.mark.parametrize("pair", ["sham baseline", "WT_drug KO_saline", "rest_open rest_closed"])
def test_no_class_is_positive_if_both_are_named_like_controls(pair):
    assert positive_class(None, pair.split()) is None


def test_sleep_stages_open_with_kappa_in_new_runs_and_old(train, tmp_path):
    manifest = write_study(tmp_path, 3, (("W", 30), ("N1", 8), ("N2", 0)))

    run = train(manifest, "model=bandpower", "positive=n1")

    metrics, table = metrics_of(), pd.read_csv("run/predictions.csv")
    assert metrics["headline"] == "kappa"
    assert f"with a Cohen's kappa of {metrics['kappa']:.2f}" in run.out
    found = table["label"] == "N1", table["prediction"] == "N1"
    assert metrics["positive"] == "N1"
    assert metrics["sensitivity"] == pytest.approx(recall_score(*found))
    assert metrics["per_class"]["N1"]["average_precision"] == pytest.approx(
        average_precision_score(found[0], table["p_N1"]), abs=0.01
    )
    card = cortiscope.load("run").card
    assert (card.positive, card.scores["sensitivity"]) == ("N1", metrics["sensitivity"])
    assert metrics["per_class"]["W"]["support"] == (table["label"] == "W").sum()
    del metrics["headline"]
    assert (RunSummary.of(metrics).ranked_by, RunSummary.of(metrics).chance) == ("kappa", 0)


def test_a_positive_that_is_no_class_is_refused(train, study):
    assert "Choose among: closed, open" in train(study, "model=bandpower", "positive=shut").err


def test_swapped_labels_are_called_below_chance_in_an_evaluation(cli, trained, tmp_path):
    manifest = write_study(tmp_path, 2, (("closed", 0), ("open", 15)), seed=7)
    settings = (f"data.path={manifest}", "positive=open", "out=run", "tracking=none")

    run = cli("evaluate", f"predictor={trained}", *settings)

    metrics = metrics_of()
    assert metrics["chance_test"]["below_chance"]
    assert metrics["specificity"] == metrics["per_class"]["closed"]["sensitivity"] < 0.2
    assert "clearly below chance" in run.out
    assert "Likely causes: swapped labels" in run.out


def test_people_in_whom_the_effect_is_reversed_are_called_below_chance(train, tmp_path):
    manifest = write_study(tmp_path, 2)
    lines = manifest.read_text().splitlines()
    lines[3:] = [lines[3].replace("open", "closed"), lines[4].replace("closed", "open")]
    manifest.write_text("\n".join(lines))

    run = train(manifest, "model=bandpower")

    assert "clearly below chance" in run.out
    assert "too few subjects" in run.out
    with pytest.warns(cortiscope.InputWarning, match="scored below chance"):
        cortiscope.load("run/predictor.zip")


def test_the_positive_class_goes_from_training_to_the_card_and_to_evaluate(cli, train, tmp_path):
    states = (("+/+", 0), ("-/-", 2))
    train(write_study(tmp_path, 2, states), "model=bandpower", "positive=+/+")
    (tmp_path / "new").mkdir()
    new = write_study(tmp_path / "new", 2, states, seed=7)
    new.write_text(new.read_text().replace(".fif,", ".fif,new-"))
    words = "evaluate", "predictor=run", f"data.path={new}", "tracking=none"

    cli(*words, "out=kept")
    cli(*words, "positive=-/-", "out=turned")

    kept, turned = metrics_of("kept"), metrics_of("turned")
    assert (kept["positive"], turned["positive"]) == ("+/+", "-/-")
    assert kept["sensitivity"] == turned["specificity"] != turned["sensitivity"]
    assert kept["auc"] == turned["auc"]
    assert (
        f"+/+, with a sensitivity of {metrics_of()['sensitivity']:.2f}" in cli("inspect", "run").out
    )
