"""Predictors and detectors in the viewer give what the commands give, and ask what they lack."""

import shutil
import threading
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope.io.progress import track
from cortiscope.io.recording import Channel
from cortiscope.predictor.library import Library
from cortiscope.web.viewer import kept
from cortiscope.web.viewer.analysis import Analysis
from cortiscope.web.viewer.channel_suggestions import suggested_names
from tests.helpers import raw_of, write_edf

FIXTURES = Path(__file__).parents[2] / "fixtures"
OLD, NEW = FIXTURES / "format-1", FIXTURES / "format-2"
SIMULATED, SLEEPING = OLD / "simulated.edf", NEW / "sleeping.edf"
SPEECH_OPTIONS = {"sfreq": 1000, "unit": "uV", "rename": {number: f"A{number}" for number in "123"}}
pytestmark = pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")


def started(viewer, recording, route, **values):
    return viewer.finish(viewer.post(f"recordings/{recording}/{route}", **values))


def predicted(viewer, recording, predictor, **values):
    return started(viewer, recording, "predict", source="file", predictor=str(predictor), **values)


def downloaded(viewer, job, title):
    recording, analysis = job["result"]["recording"], job["result"]["analysis"]
    (name,) = [one["name"] for one in analysis["downloads"] if one["title"] == title]
    return viewer.get(f"recordings/{recording['id']}/analyses/{analysis['id']}/download", name=name)


def table_of(viewer, job):
    return pd.read_csv(BytesIO(downloaded(viewer, job, "Table")))


def analysis_of(viewer, job):
    opened = viewer.workspace.opened(job["result"]["recording"]["id"])
    return opened.analyses[job["result"]["analysis"]["id"]]


def suggestions(job):
    return {field["name"]: field["suggestion"] for field in job["question"]["fields"]}


def assert_as_stored(table, name):
    stored = pd.read_csv(OLD / f"{name}.csv")
    pd.testing.assert_frame_equal(table[stored.columns], stored, atol=1e-3)


@pytest.fixture
def spoilt(tmp_path):
    """Saves the simulated recording with other names or numbers, beside two of its predictors."""
    for name in ("logistic.zip", "mlp.zip"):
        shutil.copy(OLD / name, tmp_path)
    recording = cortiscope.read(SIMULATED)

    def save(name, other_names=(), gain=1.0):
        names = recording.renamed(dict(other_names)).channel_names
        return write_edf(tmp_path / name, gain * recording.get_data(), names, recording.sfreq)

    return save


@pytest.mark.parametrize(
    ("predictor", "path", "options", "kind"),
    [
        (NEW / "episodes.zip", NEW / "blinking.edf", {}, "classes"),
        (NEW / "staging.zip", SLEEPING, {}, "stages"),
        (OLD / "ridge-targets.zip", SIMULATED, {}, "numbers"),
        (OLD / "network.zip", SIMULATED, {}, "classes"),
        (NEW / "words.zip", OLD / "speech.npy", SPEECH_OPTIONS, "words"),
    ],
    ids=["classes", "stages", "numbers", "network", "words"],
)
def test_a_predictor_gives_what_predict_gives(serve, cli, predictor, path, options, kind):
    words = ["--sfreq", 1000, "--unit", "uV", "--rename", "1=A1,2=A2,3=A3"] * bool(options)
    words += ["--episodes", "episodes.tsv"] * (kind != "numbers")
    command = cli("predict", predictor, path, "--out", "table.csv", *words)
    viewer = serve(FIXTURES)

    job = predicted(viewer, viewer.open(path, **options), predictor)

    assert "error" not in job, job["error"]
    shown, analysis = job["result"]["analysis"], analysis_of(viewer, job)
    assert downloaded(viewer, job, "Table") == Path("table.csv").read_bytes()
    assert shown["kind"] == kind
    lines = [f"{shown['finding']} {shown['explanation']}".strip(), *shown["grounds"]]
    assert command.out.splitlines()[: len(lines)] == lines
    assert len(shown["warnings"]) == command.err.count("warning:")
    assert (analysis.hypnogram is not None) == (kind == "stages")
    assert shown["window"] == analysis.predictor.pipeline.window
    if kind != "numbers":
        episodes = pd.read_csv("episodes.tsv", sep="\t", dtype={"trial_type": str})
        events = analysis.events
        assert events["label"].tolist() == episodes["trial_type"].tolist()
        assert events["onset"].tolist() == pytest.approx(episodes["onset"].tolist())


def test_the_card_and_the_report_are_those_of_the_commands(serve, cli, tmp_path, undrawn):
    content = (OLD / "logistic.zip").read_bytes()
    library = Library(tmp_path / "library")
    for person, ending in (("", b" "), ("", b""), ("P7", b"")):
        library.add("eyes", content + ending, person, purpose="Eyes.", model="baf")
    viewer = serve(FIXTURES, library=str(library.home))
    recording, chosen = viewer.open(SIMULATED), {"source": "library", "predictor": "eyes@2"}

    assert [one["name"] for one in viewer.get("predictors")["library"]] == ["eyes@2", "eyes@3"]
    card = viewer.get(f"recordings/{recording}/card", **chosen)
    assert dict(card["leading"])["How well"] in cli("inspect", OLD / "logistic.zip").out
    assert "simulated data" in card["doubts"][0]["text"]
    cli("predict", "eyes@2", SIMULATED, "--library", library.home, "--report", "page.html")
    job = started(viewer, recording, "predict", **chosen)
    assert downloaded(viewer, job, "Report") == Path("page.html").read_bytes()


def test_a_missing_channel_is_asked_for_with_a_suggestion(serve, spoilt):
    other_names = {"Fp1": "ch1_Fp1", "Fz": "X9"}
    viewer = serve()
    recording = viewer.open(spoilt("renamed.edf", other_names))

    asked = predicted(viewer, recording, "logistic.zip")

    assert suggestions(asked) == {f"rename.{new}": old for new, old in other_names.items()}
    twice = predicted(viewer, recording, "logistic.zip", rename=dict.fromkeys(other_names, "X9"))
    assert "X9 can be only one of them" in twice["question"]["text"]
    job = predicted(viewer, recording, "logistic.zip", rename=other_names)
    assert_as_stored(table_of(viewer, job), "logistic")
    assert "X9 as Fz" in job["result"]["analysis"]["settings"][1]


@pytest.mark.parametrize(
    ("missing", "spare", "expected"),
    [
        (["O1", "O2"], ["02", "01"], {"O1": "01", "O2": "02"}),
        (["T7", "C3"], ["C3 left", "ch4_T3", "X"], {"T7": "ch4_T3", "C3": "C3 left"}),
        (["EOG", "EMG"], ["Chin1", "LOC", "ECG"], {"EOG": "LOC", "EMG": "Chin1"}),
        (["F3"], ["F4"], {}),
        (["F3"], ["EKG"], {}),
        (["F3", "F4"], ["Ch1", "Ch2"], {}),
        (["A1"], ["A10", "A11"], {}),
    ],
)
def test_a_channel_is_suggested_only_if_its_name_singles_it_out(missing, spare, expected):
    assert suggested_names(missing, [Channel(name, "eeg", "µV") for name in spare]) == expected


def test_another_unit_is_asked_for_and_mends_the_traces_too(serve, spoilt):
    path = spoilt("small.edf", gain=1e-3)
    viewer = serve()
    recording = viewer.open(path, unit="uV")

    asked = predicted(viewer, recording, "logistic.zip")

    assert suggestions(asked) == {"trueUnit": "mV"}
    job = predicted(viewer, recording, "logistic.zip", trueUnit="mV")
    assert_as_stored(table_of(viewer, job), "logistic")
    assert job["result"]["recording"]["options"] == {"unit": "mV"}


def test_bad_channels_are_used_only_if_the_user_says_so(serve, spoilt, tmp_path):
    original = cortiscope.read(SIMULATED)
    raw = raw_of(original.get_data(), original.channel_names, original.sfreq)
    raw.info["bads"] = original.channel_names[:3]
    raw.save(tmp_path / "bad_raw.fif", verbose="error")
    viewer = serve()
    recording = viewer.open("bad_raw.fif")

    assert suggestions(predicted(viewer, recording, "logistic.zip")) == {"useBadChannels": True}
    assert "question" not in predicted(viewer, recording, "logistic.zip", useBadChannels=False)
    job = predicted(viewer, recording, "logistic.zip", useBadChannels=True)
    assert_as_stored(table_of(viewer, job), "logistic")


def test_calibration_suggests_the_same_persons_recordings(serve, spoilt):
    rest, task, _ = (spoilt(f"{name}.edf") for name in ("S01_rest", "S01_task", "S02_rest"))
    viewer = serve()
    recording = viewer.open(rest)

    asked = predicted(viewer, recording, "mlp.zip")

    assert "span the states" in asked["question"]["text"]
    ticked = [name for name, suggestion in suggestions(asked).items() if suggestion]
    assert ticked == [f"calibrate.{rest}", f"calibrate.{task}"]
    job = predicted(viewer, recording, "mlp.zip", calibrate={str(rest): False, str(task): True})
    assert_as_stored(table_of(viewer, job), "mlp")
    assert [Path(one.name) for one in analysis_of(viewer, job).calibrate] == [task]


def test_no_file_outside_the_folders_is_a_predictor_calibration_or_hypnogram(serve, spoilt):
    viewer = serve()
    recording, outside = viewer.open(spoilt("a.edf")), str(OLD / "logistic.zip")
    from_file = {"kind": "peaks", "hypnogram": "file", "hypnogramFile": str(SLEEPING)}

    replies = [
        viewer.get(f"recordings/{recording}/card", source="file", predictor=outside),
        viewer.post(f"recordings/{recording}/predict", source="launch", predictor=outside),
        predicted(viewer, recording, "mlp.zip", calibrateFiles={"0": str(SIMULATED)}),
        started(viewer, recording, "detect", **from_file),
    ]

    assert all("leads outside" in reply["error"] for reply in replies)
    as_name = viewer.get(f"recordings/{recording}/card", source="library", predictor=outside)
    assert "has no predictor" in as_name["error"]


def test_a_detector_gives_what_detect_gives_with_a_predicted_hypnogram(serve, cli):
    viewer = serve(FIXTURES)
    recording = viewer.open(SLEEPING)
    staged = predicted(viewer, recording, NEW / "staging.zip")
    Path("stages.csv").write_bytes(downloaded(viewer, staged, "Table"))
    channel = cortiscope.read(SLEEPING).channel_names[0]
    options = ["--channels", channel, "--band", 10, 15, "--threshold", 3, "--stages", "NREM"]
    command = cli(
        "detect", "spindles", SLEEPING, "--hypnogram", "stages.csv", "--out", "a.tsv", *options
    )

    form = {"channels": [channel], "low": "10", "high": "15", "threshold": "3", "stages": ["NREM"]}
    hypnogram = staged["result"]["analysis"]["id"]
    job = started(viewer, recording, "detect", kind="spindles", hypnogram=hypnogram, **form)

    assert downloaded(viewer, job, "Table") == Path("a.tsv").read_bytes()
    assert command.out.startswith(job["result"]["analysis"]["finding"])
    assert "predicted by staging" in job["result"]["analysis"]["settings"][-1]
    written, events = pd.read_csv("a.tsv", sep="\t"), analysis_of(viewer, job).events
    assert len(written) > 0
    np.testing.assert_allclose(events[["onset", "score"]], written[["onset", "score"]])


def test_each_detector_offers_its_defaults_or_says_why_it_cannot_work(serve):
    viewer = serve(FIXTURES)
    recording = viewer.open(SLEEPING)

    offer = {
        one["kind"]: one for one in viewer.get(f"recordings/{recording}/detectors")["detectors"]
    }

    assert (offer["spindles"]["band"], offer["spindles"]["problem"]) == ([11, 16], "")
    assert offer["hfo"]["problem"].startswith("Ripples cannot be sought")
    assert offer["hfo"]["problem"] in started(viewer, recording, "detect", kind="hfo")["error"]
    half = viewer.post(f"recordings/{recording}/detect", kind="peaks", low=4)
    assert "both of its ends" in half["error"]


def with_events(opened, count):
    onsets = np.linspace(0, opened.recording.duration - 1, count)
    events = pd.DataFrame(
        {"onset": onsets, "duration": 0.1, "label": "spike", "channel": "", "score": onsets}
    )
    return Analysis("Spikes", "detector", "detect spikes", "Found some.", opened.recording, events)


def test_the_oldest_analyses_make_room(serve, monkeypatch):
    viewer = serve(FIXTURES)
    opened = viewer.workspace.opened(viewer.open(SIMULATED))
    analyses, small = viewer.workspace.part(kept.KeptAnalyses), with_events(opened, 1000)
    monkeypatch.setattr(kept, "MAX_BYTES", 2.5 * small.nbytes)

    dropped = [analyses.add(opened, replace(small, id=str(number)))[1] for number in range(3)]

    assert dropped == [[], [], ["Spikes of simulated.edf"]]
    assert [one.title for one in opened.analyses.values()] == ["Spikes (2)", "Spikes (3)"]
    analyses.add(opened, large := with_events(opened, 10_000))
    assert list(opened.analyses) == [large.id]
    gone = viewer.get(f"recordings/{opened.id}/analyses/1/download", name="a")
    assert "no longer kept" in gone["error"]


def test_on_the_page_a_predictor_asks_runs_and_is_kept_beside_a_detector(serve, page, spoilt):
    path = spoilt("a.edf", {"Fp1": "<b>Fp1</b>", "Fz": "X9"})
    viewer = serve(recording=path, predictor=str(OLD / "logistic.zip"))

    page.show(viewer)
    assert page.wait("document.getElementsByName('rename.Fp1')[0]?.value") == "<b>Fp1</b>"
    page.click("dialog .primary")
    finding = page.wait_text("#analyse .finding")
    assert "trained on simulated data" in page.text("#analyse .note.bad")

    page.click("#run")
    page.click(".chooser nav button", text="logistic")
    page.wait_text(".card", "held out from training")
    page.click(".chooser nav button", text="Ripples")
    page.wait_text(".detector .note.bad", "cannot be sought")
    assert page.value("document.querySelector('dialog footer .primary').disabled")
    page.click(".chooser nav button", text="Sleep spindles")
    page.fill("[name=threshold]", "4")
    page.click("dialog footer .primary")
    page.wait_text("#analyse .settings", "Threshold: 4 dB")
    page.click("#analyse button", text="Review")
    page.wait_state("state.events[0]?.label === 'spindle' && state.selected === state.events[0].id")
    page.drag("#traces", (0.2, 0.5), (0.3, 0.5))
    page.wait_state("state.events.some((one) => one.source === 'marks' && one.label === 'spindle')")
    page.press("z")  # The mark has its label, so the keys do not go into that field.
    page.wait_state("state.events.every((event) => event.source !== 'marks')")
    page.click("[data-tab=analyse]")

    page.click(".kept button", text="logistic")
    page.wait("new URLSearchParams(location.hash).get('analysis')?.length")
    page.reload()
    page.click("[data-tab=analyse]")
    page.wait_text("#analyse .finding", finding)
    page.click("[aria-label='Discard Sleep spindles']")
    page.wait("document.querySelectorAll('.kept li').length === 1")
    assert len(viewer.workspace.opened(page.state("state.recording.id")).analyses) == 1


def test_a_dropped_predictor_shows_its_card_and_then_asks_for_calibration(serve, page, spoilt):
    page.show(serve(recording=spoilt("a.edf")))

    page.drop(OLD / "mlp.zip")
    page.wait_text(".card", "unlabelled data of each person")
    page.click("dialog footer .primary")
    page.wait_text("dialog", "Calibrate on which recordings?")
    page.click("dialog footer .primary")

    page.wait_text("#analyse .settings", "Calibrated on a.edf")


def test_a_running_analysis_survives_a_reload_and_can_be_cancelled(serve, page):
    viewer = serve(FIXTURES, recording=SIMULATED)
    opened, may_go_on = viewer.workspace.opened(viewer.open(SIMULATED)), threading.Event()

    def analyse():
        for _ in track(range(2), "Detecting", 2):
            may_go_on.wait(30)
        return with_events(opened, 1)

    job = viewer.workspace.part(kept.KeptAnalyses).start(opened, "Slow", analyse)
    page.show(viewer)
    page.wait_text("#jobs", "Slow: Detecting")
    page.click(".job:has([title^=Slow]) button")
    job.ended.wait(30)
    may_go_on.set()

    assert (job.state, opened.analyses) == ("cancelled", {})
