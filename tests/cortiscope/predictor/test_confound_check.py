"""A run's confounds reach the card, the library, the prediction page and comparisons."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import cortiscope
from cortiscope.predictor.confound_check import ConfoundCheck
from cortiscope.reports.parts.page import Fact
from cortiscope.reports.runs.run_report import RunReport
from features.errors import Note
from tests.cortiscope.predictor.test_untrusted import edited
from tests.helpers import metrics_of

pytestmark = pytest.mark.usefixtures("undrawn")

CAP = Path(__file__).parents[2] / "fixtures/format-1/cap.edf"


def with_card(path, **card):
    Path(path).write_bytes(edited("logistic", lambda document: document["card"].update(card)))
    return path


def test_an_old_card_has_its_confounds_apart_from_its_artefacts(cli):
    with_card("old.zip", flags=["muscle", "a confound with age"])

    card = cortiscope.load("old.zip").card

    assert (card.flags, card.confounds) == (["muscle"], ["age"])
    assert "also differed in age" in cli("inspect", "old.zip").out


def test_none_found_differs_from_never_tested(cli):
    cards = {"old": {}, "clean": {"confounds": []}, "tainted": {"confounds": ["day"]}}
    for name, card in cards.items():
        cli("library", "add", with_card(f"{name}.zip", **card), "--library=kept")

    facts = json.loads(cli("library", "list", "--json", "--library=kept").out)
    rows = cli("library", "list", "--library=kept").out.splitlines()

    assert [entry["confounds"] for entry in facts] == [[], None, ["day"]]
    for row, cell in zip(rows[1:], ["none", "not tested", "day"], strict=True):
        assert row[rows[0].index("Confounds") :].startswith(cell)
    assert "None found" in cli("inspect", "clean.zip").out
    assert "Not tested" in cli("inspect", "old.zip").out


def test_a_clinician_reads_of_a_confound_before_any_lesser_warning(cli):
    with_card("p.zip", confounds=["mains"], confound_verdicts={"mains": "explains the score"})

    done = cli("predict", "p.zip", CAP, "--out=p.csv", "--report=p.html")

    page = Path("p.html").read_text(encoding="utf-8")
    assert "mains hum (electrical noise" in done.err
    assert "says nothing of the brain" in done.err
    assert "Trained with a confound</span>" in page
    assert page.index('"grave">This predictor was trained with a confound') < page.index("<dl>")


def test_tainted_runs_can_be_filtered_out_of_a_comparison(cli, trained):
    found = {"clean": {}, "tainted": {"day": "inseparable", "sex": "harmless"}}
    for name, verdicts in found.items():
        changes = {"confounds": [*verdicts], "confound_verdicts": verdicts}
        shutil.copytree(trained, name)
        Path(name, "metrics.json").write_text(json.dumps(metrics_of(trained) | changes))

    done = cli("compare", "clean", "tainted", "--out=both")

    table, page = pd.read_csv("both/table.csv"), Path("both/report.html").read_text("utf-8")
    assert table["confounds"].tolist() == ["none", "day, sex"]
    assert table["confound_verdict"][1] == "inseparable"
    assert set(pd.read_csv("both/pairs.csv")["confounds"]) == {"day, sex"}
    assert "day (inseparable), sex (harmless)" in done.out
    assert '"grave">Beware: the label can also be told from the day or sex alone' in page


@pytest.mark.parametrize(
    ("metrics", "cell"),
    [
        ({"task": "classes"}, "not tested"),
        ({"task": "classes", "confounds": [], "covariates": {}}, "not tested"),
        ({"task": "classes", "confounds": [], "covariates": {"age": {}}}, "none"),
        ({"task": "states", "states": {}, "confounds": [], "confound_verdicts": {}}, "not tested"),
        (
            {"task": "words", "confounds": [], "checks": {"silences": {"tested": False}}},
            "not tested",
        ),
    ],
)
def test_a_run_is_clean_only_if_something_was_sought(metrics, cell):
    check, clean = ConfoundCheck.of(metrics), ConfoundCheck([], {}, [])

    assert check.cell == ConfoundCheck.joined([clean, check]).cell == cell


def test_a_stored_report_keeps_its_gravities_and_opens_without_them():
    notes = ["Slight", Note("Severe", "grave")]
    stored = json.loads(RunReport("T", "F", [], notes, [], {Fact.METHOD: "M"}).to_json())
    older = {key: value for key, value in stored.items() if key != "grades"}

    new, old = (RunReport.from_json(json.dumps(form).encode()).html() for form in (stored, older))

    assert new.index("Severe") < new.index("Slight")
    assert old.index("Slight") < old.index("Severe")


def test_predict_gives_each_caveat_as_a_warning_and_at_most_once_more(cli):
    with_card("p.zip", flags=["muscle"], confounds=["day"])

    done = cli("predict", "p.zip", CAP, "--out=p.csv")

    assert "a confound may explain" in done.out.partition(":")[0]
    for caveat in ("may rely on artefacts (muscle activity)", "also differed in day"):
        assert caveat not in done.out
        assert done.err.count(caveat) in (1, 2)


def test_a_study_opens_with_the_doubt_of_a_confound(cli):
    Path("study.csv").write_text(f"path,subject\n{CAP},P1\n")

    done = cli("predict", with_card("p.zip", confounds=["day"]), "--study=study.csv", "--out=out")

    assert re.search(r"In doubt, as [^.]*a confound may explain [^.]*: In 1 person", done.out)
