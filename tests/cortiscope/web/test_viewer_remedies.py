"""Where the command line names an option, the page asks, or gives a remedy of its own."""

import pytest

from cortiscope.io.channels import MissingChannelError
from cortiscope.studies.repair_limits import TooLittleLeftError
from cortiscope.web.viewer.endpoints import error_reply
from tests.helpers import eeg, write_edf


@pytest.fixture
def night(serve, tmp_path, rng):
    """A viewer, and the route of a recording of three minutes with one channel."""
    viewer = serve()
    path = write_edf(tmp_path / "a.edf", eeg(rng, 180, 128, channels=1), ["C3"], 128)
    return viewer, f"recordings/{viewer.open(path)}"


def suggested(reply):
    assert "--" not in reply["error"]
    assert "data." not in reply["error"]
    return {field["name"]: field["suggestion"] for field in reply["question"]["fields"]}


@pytest.mark.parametrize(
    ("text", "answers", "last"),
    [
        ("W\n" * 18 + "N2\n" * 18, {"stageSeconds": 5, "offset": None}, [175, 5, "N2"]),
        (
            "onset,duration,stage_hum,stage_ai\n0,150,W,W\n150,30,N2,N3\n",
            {"column": "stage_ai"},
            [150, 30, "N3"],
        ),
        (
            "onset,duration,label\n22:00:00,1,spike\n22:01:00,2,spike\n",
            {"offset": -79200},
            [60, 2, "spike"],
        ),
        ("onset,duration,label\n1,2,réveil\n", {"encoding": "cp1252"}, [1, 2, "réveil"]),
    ],
)
def test_a_file_of_events_is_asked_about(night, tmp_path, text, answers, last):
    viewer, route = night
    (tmp_path / "events.csv").write_text(text, "cp1252")

    assert suggested(viewer.post(f"{route}/review/events", path="events.csv")) == answers

    file = viewer.post(f"{route}/review/events", path="events.csv", **answers)
    events = viewer.post(f"{route}/review/sync", tab="a", events=file["id"])["changed"]
    assert events[-1][1:4] == last


def test_a_detector_asks_about_its_hypnogram_and_words_its_remedies_for_the_form(night, tmp_path):
    viewer, route = night
    (tmp_path / "stages.txt").write_text("W\n" * 18 + "N2\n" * 18)

    def detect(**values):
        return viewer.finish(viewer.post(f"{route}/detect", kind="spindles", **values))

    stages = {"hypnogram": "file", "hypnogramFile": "stages.txt", "stages": ["REM"]}
    answers = suggested(detect(**stages))
    (warning,) = detect(**stages, **answers)["result"]["analysis"]["warnings"]
    assert warning["text"].endswith("so nothing is searched. Choose other stages.")
    assert detect(montage="bipolar")["error"].endswith("Choose the montage As recorded.")


@pytest.mark.parametrize("error", [MissingChannelError, TooLittleLeftError])
def test_a_recording_to_calibrate_on_that_lacks_a_channel_names_no_option(error):
    reply = error_reply(error("b.edf", ["C3"], ["X1"]))

    assert reply["error"].strip().endswith("It has: X1. Choose a recording that has it.")
