from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import cortiscope
from cortiscope.io.samples import from_array
from cortiscope.predictor.lookup import PredictorName
from cortiscope.web.viewer.explanation import Explainer
from cortiscope.web.viewer.predictors import PredictOptions, predict
from decoders.decoder import Decoder, Member
from decoders.windows import SlidingWindows
from features.bandpower import BandPower
from tests.helpers import NAMES, eeg, tone, write_edf

FIXTURES = Path(__file__).parents[2] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")


@pytest.fixture(scope="module")
def predictor(trained):
    return cortiscope.load(trained / "predictor.zip")


def planted(rng, hz=10, row=3, seconds=40, channels=4):
    """The second half has the rhythm."""
    signal = eeg(rng, seconds, channels=channels)
    signal[row, seconds * 128 :] += 15 * tone(hz, seconds / 2)
    return signal


def analysed(predictor, signal, names=NAMES):
    recording = from_array("a.edf", signal, 256, names)
    options = PredictOptions([recording] * (predictor.calibration != "none"))
    return predict(predictor, PredictorName("a", "1"), recording, options)


def effects(parts):
    return {part["name"]: part["effect"] for part in parts}


def fitted(predictor, rng, hz, row, shuffled=False):
    """Return the predictor with a model of band power, in which `closed` has this rhythm."""
    pipeline = predictor.pipeline
    windows = np.array([eeg(rng, pipeline.window, pipeline.sfreq) for _ in range(200)])
    closed = np.arange(200) % 2 == 0
    windows[closed, row] += 15 * tone(hz, pipeline.window, pipeline.sfreq)
    extractor = BandPower(pipeline.sfreq, pipeline.max_frequency)
    features = extractor(SlidingWindows.from_array(windows)).reshape(200, -1)
    labels = np.where(rng.permutation(closed) if shuffled else closed, "closed", "open")
    model = LogisticRegression(C=0.1, max_iter=500).fit(
        features, [*map(predictor.classes.index, labels)]
    )

    class Head:
        def predict(self, features):
            return model.predict_proba(features.reshape(len(features), -1))

    return replace(predictor, decoder=Decoder([Member(extractor, Head())]), familiarity=None)


def test_the_planted_channel_and_band_speak_for_the_class_and_their_absence_against(rng, predictor):
    explainer = Explainer(analysed(predictor, planted(rng)))

    closed, opened = explainer.describe(30), explainer.describe(10, "closed")

    assert (
        closed["summary"] == "What speaks for closed here lies mostly in alpha, and mostly on O1."
    )
    assert opened["summary"] == closed["summary"].replace("for", "against")
    assert (closed["prediction"], opened["prediction"], closed["cautions"]) == (
        "closed",
        "open",
        [],
    )
    for kind, name in (("channels", "O1"), ("bands", "alpha")):
        assert effects(closed[kind])[name] > 0.75 * closed["whole"] > 0
        assert effects(opened[kind])[name] < 0.75 * opened["whole"] < 0
    assert max(closed["scalp"], key=lambda dot: dot["effect"])["y"] < -0.5


def test_a_model_of_shuffled_labels_does_not_credit_the_planted_rhythm(rng, predictor):
    signal = planted(rng)

    real, shuffled = (
        Explainer(analysed(fitted(predictor, rng, 10, 3, shuffle), signal)).describe(30, "closed")
        for shuffle in (False, True)
    )

    assert "mostly in alpha, and mostly on O1" in real["summary"]
    assert shuffled["summary"].startswith("Nothing stands out")
    assert abs(effects(shuffled["channels"])["O1"]) < effects(real["channels"])["O1"] / 5


@pytest.mark.parametrize(("hz", "row", "word"), [(36, 2, "muscles"), (2, 0, "blinks")])
def test_a_window_that_muscle_or_eyes_could_have_driven_says_so(rng, predictor, hz, row, word):
    analysis = analysed(fitted(predictor, rng, hz, row), planted(rng, hz, row))

    (caution,) = Explainer(analysis).describe(30)["cautions"]

    assert word in caution


def test_a_recording_of_one_class_is_said_to_hide_what_its_windows_share(rng, predictor):
    reply = Explainer(analysed(predictor, eeg(rng, 30, alpha=15))).describe(15)

    assert "gave closed to (nearly) all" in " ".join(reply["method"])
    assert "What speaks for" not in reply["summary"]


def test_little_is_read_and_the_window_is_that_of_predict(rng, predictor):
    analysis, reads = analysed(predictor, planted(rng, seconds=600)), []
    source = analysis.recording.source

    def fetch(first, stop, rows):
        reads.append(stop - first)
        return source.fetch(first, stop, rows)

    recording = replace(analysis.recording, source=replace(source, fetch=fetch))
    explainer = Explainer(replace(analysis, recording=recording))
    onset = explainer.describe(450.3)["window"]["onset"]
    read = sum(reads) / 256

    (batch,) = explainer._batches(np.array([onset]))
    alone = predictor.window_predictor().push(batch).columns["p_open"][0]
    assert read < 130
    expected = analysis.windows.set_index("onset")["p_open"][onset]
    assert np.log(alone) == pytest.approx(np.log(expected), abs=0.01)


def test_faulty_unfamiliar_and_repaired_windows_say_so(rng, predictor):
    signal, repairing = planted(rng), cortiscope.load(FIXTURES / "format-2/repair.zip")
    signal[2, 5 * 256 : 10 * 256] = 0
    signal[:, 30 * 256 :] *= 12
    cap, names = planted(rng, seconds=16, channels=19), repairing.pipeline.channels
    cap[names.index("Cz"), 8 * 256 :] = 0
    explainer = Explainer(analysed(predictor, signal))

    flat, large = explainer.describe(7), explainer.describe(36)
    repaired = Explainer(analysed(replace(repairing, familiarity=None), cap, names)).describe(12)

    assert flat["cautions"] == ["This window has no prediction, since the signal is flat on T7."]
    assert "times larger than usual" in large["cautions"][0]
    assert flat["outputs"] == large["outputs"] == []
    assert "bands" not in flat | large
    assert "repaired: Cz (flat)" in repaired["cautions"][0]
    assert len(repaired["channels"]) == 19


@pytest.mark.parametrize(
    ("name", "said"),
    [("2/auto", "neighbouring"), ("2/ensemble", "smoothing"), ("1/network-targets", "estimate")],
)
def test_ensembles_networks_and_calibrated_predictors_are_explained(rng, name, said):
    predictor = cortiscope.load(FIXTURES / f"format-{name}.zip")
    names = [*predictor.pipeline.recorded, *predictor.pipeline.auxiliary]
    signal = planted(rng, row=names.index("O1"), seconds=20, channels=len(names))
    predictor = replace(predictor, familiarity=None, spread=None)

    reply = Explainer(analysed(predictor, signal, names)).describe(16)

    for kind, leading in (("channels", "O1"), ("bands", "alpha")):
        assert max(reply[kind], key=lambda part: abs(part["effect"]))["name"] == leading
    assert said in " ".join(reply["method"])


def test_the_tab_follows_the_page_and_a_click_on_the_traces(rng, page, serve, tmp_path, trained):
    path = write_edf(tmp_path / "a.edf", planted(rng))
    page.show(serve(recording=path, predictor=str(trained / "predictor.zip")))
    page.wait_state("state.analysis")

    page.click("[data-tab=explanation]")
    page.wait_text("#explanation .summary", "speaks for open")
    page.state("[5, 12, 25].forEach((start) => setView({start}))")
    page.wait_text(
        "#explanation .summary", "speaks for closed here lies mostly in alpha, and mostly on O1"
    )
    assert page.state("state.window.onset + state.window.duration / 2") == 30
    page.wait("document.querySelector('#traces').dataset.drawn === '25 10'")
    page.click("#traces", 0.75, 0.5)
    page.wait_state("state.window.onset + state.window.duration / 2 > 31")
    page.click("#explanation .output", text="open")
    page.wait_text("#explanation .summary", "speaks against open")
    page.click("[data-tab=events]")
    assert page.state("state.window") is None
