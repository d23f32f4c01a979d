import html
import json
import re
from dataclasses import replace
from pathlib import Path

import pytest

import cortiscope
from cortiscope.reports.parts.page import Section
from cortiscope.reports.runs.methods.model import member_phrase, model_sentences
from cortiscope.reports.runs.methods.section import methods_files
from cortiscope.reports.runs.methods.sources import REFERENCES
from cortiscope.reports.runs.run_report import RunReport
from decoders.cleaning import AuxiliaryRegression
from tests.helpers import metrics_of

PREDICTORS = sorted(Path(__file__).parents[2].glob("fixtures/format-2/*.zip"))
CITATION = r"[A-Z][a-z]+(?: et al\.| and [A-Z][a-z]+)? (?:19|20)\d\d(?=[;)])"


def test_the_page_and_the_file_say_the_same_and_list_what_they_cite(trained):
    text, references = (trained / "methods.md").read_text("utf-8").split("## References")
    page = html.unescape((trained / "report.html").read_text("utf-8"))

    assert "8 recordings of 4 subjects" in text
    assert all(paragraph in page for paragraph in re.findall(r"\.\*\* (.*)", text))
    cited = {REFERENCES[citation] for citation in re.findall(CITATION, text)}
    assert cited == set(re.findall("^- (.*)", references, re.M))
    assert "Intrator" in references
    assert "Barachant" not in references


@pytest.mark.usefixtures("undrawn")
def test_the_methods_follow_the_settings(train, study):
    signal = ("data.window=2", "data.hop=2", "data.highpass=1.5", "data.notch=[60]")
    model = ("model=covariance", "model.head=svm", "calibration=subject", "data.reference=average")
    typed = ("data.mapping={open:awake,closed:calm}", "data.exclude=Fp2")
    train(study, *signal, *model, *typed, "split.folds=2", "seed=7")

    text = Path("run/methods.md").read_text("utf-8")
    for words in (
        "windows of 2 s every 2 s",
        "high-pass filtered at 1.5 Hz",
        "notch filtered at 60 Hz",
        "the common average",
        "Zanini et al. 2018",
        "support vector machine",
        "calibrated to each subject",
        "in 2 folds held out whole subjects",
        "seed was 7",
        "open as awake, closed as calm",
        "excluded: Fp2.",
    ):
        assert words in text
    assert "Intrator" not in text
    assert "Tort" not in text


@pytest.mark.usefixtures("undrawn")
@pytest.mark.filterwarnings("default:A paragraph of the methods")
def test_a_fault_in_one_paragraph_costs_no_result(train, study, monkeypatch):
    monkeypatch.setattr("cortiscope.reports.runs.methods.data.conditions", None)

    done = train(study, "split.folds=2", "data.hop=4", "data.where={label:[open,closed]}")

    text = Path("run/methods.md").read_text("utf-8")
    assert done.status == 0
    assert Path("run/predictor.zip").is_file()
    assert "could not be written: Data" in done.err
    assert text.count("could not be written") == 1
    assert "held out whole subjects" in text


@pytest.mark.usefixtures("undrawn")
def test_a_study_of_groups_states_its_measures_and_tests(cli):
    cohort = ("data.subjects=12", "data.seconds=10", "split.folds=2", "permutations=0")
    cli("train", "experiment=genotype", *cohort, "adjust=[sex]", "tracking=none", "out=run")

    text, references = Path("run/methods.md").read_text("utf-8").split("## References")
    assert "all animals of a litter together" in text
    assert "allowed for sex (2 categories)" in text
    assert re.search(r"Confounds\.\*\* .*\bage\b", text)
    assert f"all {metrics_of()['descriptors']['tested']} tests" in text
    assert all(REFERENCES[citation] in references for citation in re.findall(CITATION, text))
    assert "Tort ABL" in references


def test_a_report_that_was_stored_without_files_or_methods_still_opens():
    section = {"title": "Errors", "text": "", "pictures": [["data:,", "ROC"]], "facts": {}}
    section |= {"header": [], "rows": [], "code": "", "folded": False, "leading": False}
    top = {"title": "Report", "finding": "Found", "badges": [], "notes": [], "facts": {}}

    report = RunReport.from_json(json.dumps(top | {"sections": [section]}).encode())

    assert '<img src="data:," alt="ROC"></figure>' in report.html()
    assert report.files() == {}


@pytest.mark.parametrize("path", PREDICTORS, ids=lambda path: path.stem)
def test_every_stored_part_has_words_and_every_citation_a_reference(path):
    text = " ".join(model_sentences(cortiscope.load(path), None))

    assert "the step " not in text
    assert set(re.findall(CITATION, text)) <= REFERENCES.keys()


def test_a_users_step_goes_by_its_class_and_the_settings_are_spelt_out(trained):
    class Despiking:
        pass

    predictor = cortiscope.load(trained / "predictor.zip")
    steps = [Despiking(), AuxiliaryRegression(None)]
    member = replace(predictor.decoder.members[0], signal_steps=steps)
    predictor = replace(predictor, decoder=replace(predictor.decoder, members=[member]))
    step = {"_target_": "lab.Despiking", "limit": 5, "table": "/home/me/limits.csv", "band": None}

    sentences = list(model_sentences(predictor, {"_target_": "decoders.Chain", "signal": [step]}))

    assert "after the step Despiking and then regression of the eye" in member_phrase(member)
    assert (
        sentences[1] == "It was specified as Chain(signal=[Despiking(limit=5, table=limits.csv)])."
    )


def test_a_users_label_stays_text_in_markdown():
    label = "*a* $b$ <img src=x> [c](d) _e_ f_g p < 1\n# h"

    (content,) = methods_files([Section("Methods, for a paper", rows=[["Data", label]])]).values()

    assert r"\*a\* \$b\$ \<img src=x> [c\](d) \_e\_ f_g p < 1 # h" in content.decode()
