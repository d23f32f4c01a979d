"""`view RUN`: which held-out windows are listed, and opening each in its recording."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from cortiscope.io.outputs import csv_bytes
from cortiscope.web.viewer.finished_run import FinishedRun
from cortiscope.web.viewer.mistakes import class_mistakes, in_turns, mistakes_of, number_mistakes
from features.errors import InputError
from tests.helpers import NAMES, eeg, write_edf, write_manifest

CLASSES = ["NA", "-low"]
HEADER = "path,subject,onset,duration,label,prediction,p_NA,p_-low"
pytestmark = pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")


def windows_of(path, subject, label, probabilities):
    """Windows of 4 s every second, with these probabilities of the first class."""
    first = np.array(probabilities)
    table = {"path": path, "subject": subject, "onset": np.arange(len(first), dtype=float)}
    table |= {"duration": 4.0, "label": label, "prediction": np.where(first > 0.5, *CLASSES)}
    return pd.DataFrame(table | {"p_NA": first, "p_-low": 1 - first, "quality": "ok"})


def write_run(folder, table, data):
    folder.mkdir(exist_ok=True)
    (folder / "predictions.csv").write_bytes(csv_bytes(table))
    (folder / "config.yaml").write_text(yaml.safe_dump({"data": data}))
    (folder / "metrics.json").write_text(json.dumps({"classes": CLASSES, "folds": []}))
    return folder


@pytest.fixture
def run(tmp_path, rng):
    """Its study lies elsewhere, and has an array in mV and a channel that the run renamed."""
    (study := tmp_path / "study").mkdir()
    np.save(study / "a.npy", eeg(rng, seconds=60) / 1000)
    for name in ("b.edf", "private.edf"):
        write_edf(study / name, eeg(rng, seconds=60), ["X1", *NAMES[1:]])
    rows = ["path,subject,label,sfreq,unit", "a.npy,01,NA,256,mV", "b.edf,02,-low,,"]
    manifest = write_manifest(study, *rows, "private.edf,03,NA,,")
    first = windows_of("a.npy", "01", "NA", [0.9] * 30 + [0.3, 0.02, 0.2] + [0.9] * 20)
    second = windows_of("b.edf", "02", "-low", [0.1] * 9 + [0.8] + [0.1] * 30 + [0.7])
    data = {"path": str(manifest), "rename": {"X1": "Fp1"}}
    return write_run(tmp_path / "run", pd.concat([first, second]), data)


def test_overlapping_windows_of_one_mistake_are_one_row(run):
    mistakes = mistakes_of(FinishedRun(run))

    columns = ["subject", "label", "prediction", "onset", "start", "stop", "windows"]
    assert mistakes[columns].to_numpy().tolist() == [
        ["01", "NA", "-low", 31, 30, 36, 3],
        ["02", "-low", "NA", 9, 9, 13, 1],
        ["02", "-low", "NA", 40, 40, 44, 1],
    ]
    assert mistakes["probability"].tolist() == pytest.approx([0.98, 0.8, 0.7])


@pytest.mark.parametrize(("separator", "decimal"), [(";", ","), ("\t", ".")])
def test_predictions_that_a_spreadsheet_has_saved_give_the_same_windows(run, separator, decimal):
    written = FinishedRun(run).windows
    text = (run / "predictions.csv").read_text().replace(",", separator)
    text = re.sub(r"(?<=\d)\.(?=\d)", decimal, text)
    (run / "predictions.csv").write_text(text, "utf-8-sig", newline="\r\n")

    pd.testing.assert_frame_equal(FinishedRun(run).windows, written)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0.05, 0.3, 0.9, 0.9, 0.9, 0.9, 0.9]), min_size=1, max_size=60))
def test_every_wrong_window_lies_in_exactly_one_mistake(probabilities):
    windows = windows_of("a", "01", "NA", probabilities)

    mistakes = class_mistakes(windows, CLASSES)

    wrong = windows[windows["p_NA"] < 0.5]
    assert mistakes["windows"].sum() == len(wrong)
    for onset, probability in zip(wrong["onset"], wrong["p_-low"], strict=True):
        (surest,) = mistakes.query(f"start <= {onset} and {onset} + 4 <= stop")["probability"]
        assert surest >= probability


def test_no_one_subject_fills_the_list():
    many = windows_of("a", "01", "NA", ([0.01] + [0.9] * 9) * 20)
    few = windows_of("b", "02", "NA", [0.4])

    listed = in_turns(class_mistakes(pd.concat([many, few], ignore_index=True), CLASSES))

    assert listed["subject"].tolist()[:5] == ["01", "01", "01", "02", "01"]


def test_numbers_are_ranked_by_their_error_in_standard_deviations():
    true = np.arange(40.0)
    table = windows_of("a", "01", "NA", [1.0] * 40)[["path", "subject", "onset", "duration"]]
    table = table.assign(
        label_x=true, prediction_x=true, label_y=100 * true, prediction_y=100 * true
    )
    table.loc[[5, 6], "prediction_x"] += [10, 20]
    table.loc[30, "prediction_y"] -= 500

    mistakes = number_mistakes(table, ["x", "y"])

    assert mistakes[["target", "onset", "label", "prediction", "windows"]].to_numpy().tolist() == [
        ["x", 6, 6, 26, 2],
        ["y", 30, 3000, 2500, 1],
    ]


@pytest.mark.parametrize(
    "metrics", [{"task": "numbers", "target": "age"}, {"task": "targets", "targets": {"age": {}}}]
)
def test_a_run_of_numbers_opens_at_its_largest_error(serve, run, metrics):
    table = windows_of("b.edf", "02", "NA", [1.0] * 20).drop(columns=["p_NA", "p_-low"])
    table = table.assign(label=30.0, prediction=[30.0] * 19 + [50.0])
    (run / "predictions.csv").write_bytes(csv_bytes(table))
    (run / "metrics.json").write_text(json.dumps(metrics | {"folds": []}))

    reply = serve(run, run=run).post("mistakes/open", mistake=0)

    assert [reply["mistake"][key] for key in ("target", "onset", "prediction")] == ["age", 19, 50]
    assert reply["analysis"]["finding"].startswith(
        "In 20 held-out windows, the model missed age by 1"
    )


def test_of_several_repeats_the_first_is_listed(run):
    table = pd.read_csv(run / "predictions.csv", dtype=str, keep_default_na=False)
    repeats = pd.concat([table.assign(repeat=0), table.assign(repeat=1)])
    repeats.to_csv(run / "predictions.csv", index=False)

    assert mistakes_of(FinishedRun(run))["windows"].tolist() == [3, 1, 1]


def test_a_mistake_opens_as_the_study_read_it_and_nothing_else_becomes_readable(serve, run):
    viewer = serve(run, run=run)

    array, renamed = (viewer.post("mistakes/open", mistake=number) for number in (0, 1))

    assert array["recording"]["options"] == {"sfreq": 256, "unit": "mV"}
    assert [channel["name"] for channel in renamed["recording"]["channels"]] == NAMES
    analysis = viewer.workspace.opened(array["recording"]["id"]).analyses[array["analysis"]["id"]]
    assert analysis.windows["p_NA"].tolist() == [0.9] * 30 + [0.3, 0.02, 0.2] + [0.9] * 20
    assert analysis.events[["onset", "duration", "label"]].to_numpy().tolist() == [[0, 56, "NA"]]
    assert viewer.post("mistakes/open", mistake=2)["analysis"] == renamed["analysis"]
    for name in ("private.edf", "manifest.csv"):
        beside = viewer.try_open(run.parent / "study" / name)
        assert "leads outside" in beside["error"]
    assert "no such mistake" in viewer.post("mistakes/open", mistake=3)["error"]


def test_an_evaluation_of_a_bids_folder_says_who_was_trained_on(serve, run, tmp_path):
    root, name = tmp_path / "bids", "sub-02/eeg/sub-02_task-rest_eeg.edf"
    (root / name).parent.mkdir(parents=True)
    shutil.copy(tmp_path / "study" / "b.edf", root / name)
    outside = "../study/private.edf"
    table = pd.concat([windows_of(name, "02", "NA", [0.1]), windows_of(outside, "02", "NA", [0.2])])
    write_run(run, table, {"path": str(root)})
    (run / "metrics.json").write_text(json.dumps({"classes": CLASSES, "seen_in_training": ["02"]}))
    viewer = serve(run, run=run)

    grave, lacking = viewer.post("mistakes/open", mistake=0)["analysis"]["warnings"][:2]

    assert "does not test it on a new person" in grave["text"]
    assert "cannot explain these windows" in lacking["text"]
    assert "is not a recording of" in viewer.post("mistakes/open", mistake=1)["error"]


def test_what_has_moved_or_was_simulated_is_said(serve, run):
    (run.parent / "study" / "a.npy").unlink()
    assert "a.npy is no longer there" in serve(run=run).post("mistakes/open", mistake=0)["error"]

    shutil.rmtree(run.parent / "study")
    viewer = serve(run=run)
    assert viewer.get("mistakes")["total"] == 3
    assert "manifest.csv is no longer there" in viewer.post("mistakes/open", mistake=1)["error"]

    (run / "config.yaml").write_text("data: {subjects: 2}")
    assert "simulated data" in serve(run=run).post("mistakes/open", mistake=1)["error"]


def test_a_sweep_says_which_job_to_view(cli, run):
    Path("sweep").mkdir()
    Path("sweep/sweep.json").write_text("{}")
    for name in ("10", "2"):
        shutil.copytree(run, f"sweep/{name}")

    refused = cli("view", "sweep", "--no-browser")

    assert "is a sweep. View one of its jobs (2, 10)" in refused.err


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("metrics.json", '{"stability": 1}', "without labels"),
        ("metrics.json", "[", "cannot be read"),
        ("config.yaml", "seed: 1", "config.yaml"),
        (
            "predictions.csv",
            f"{HEADER}\na,01,0,4,na,NA,1,0\n",
            "a class that the run does not know",
        ),
        ("predictions.csv", "path;subject\na;b\n", "not as the run wrote it"),
    ],
)
def test_a_run_without_mistakes_to_read_is_refused(run, name, content, message):
    (run / name).write_text(content)

    with pytest.raises(InputError, match=message):
        mistakes_of(FinishedRun(run))


def test_a_real_run_shows_held_out_outputs_and_owns_up_to_its_refitted_predictor(
    serve, trained, tmp_path
):
    run = shutil.copytree(trained, tmp_path / "run")
    table = pd.read_csv(run / "predictions.csv", dtype={"subject": str})
    table.loc[3, "label"] = {"open": "closed", "closed": "open"}[table.loc[3, "prediction"]]
    table.to_csv(run / "predictions.csv", index=False)
    viewer = serve(run, run=run)

    reply = viewer.post("mistakes/open", mistake=0)

    (analysis,) = viewer.workspace.opened(reply["recording"]["id"]).analyses.values()
    held_out = table[table["path"] == reply["recording"]["name"]]
    assert analysis.windows["p_open"].tolist() == pytest.approx(held_out["p_open"].tolist())
    assert analysis.predictor.classes == analysis.classes
    route = f"recordings/{reply['recording']['id']}/explanation"
    why = viewer.get(route, analysis=analysis.id, time=reply["mistake"]["onset"] + 2)
    assert "refitted on all the data" in why["cautions"][0]


def test_on_the_page_a_key_or_a_click_opens_a_mistake_at_its_window(serve, page, run):
    page.show(serve(run, run=run))
    page.wait_state("state.recording?.name === 'a.npy'")
    assert page.state("[state.view.start, state.window.onset]") == [28, 31]
    assert "01 at 00:31 · wrong for 6 s" in page.text("#mistakes [aria-selected=true]")

    page.press(".")
    page.wait_state("state.window.onset === 9 && state.analysis.title.endsWith('02')")
    page.fill("#mistakes [name=subject]", "02")
    page.wait("document.querySelectorAll('#mistakes tbody tr').length === 2")
    page.click("#mistakes tbody tr", text="0.70")
    page.wait_state("state.window.onset === 40")

    page.reload()
    page.wait_text("#mistakes [aria-selected=true]", "0.70")
    page.wait_state("state.analysis?.heldOut && state.view.start === 37")
    page.fill("#mistakes [name=group]", "NA")
    page.wait_text("#mistakes", "There is no such mistake.")
