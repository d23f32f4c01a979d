import numpy as np
import pandas as pd
import pytest
from scipy.signal import resample_poly

import cortiscope
from cortiscope import InputError, InputWarning
from tests.helpers import eeg, raw_of, write_edf, write_study

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(scope="module")
def predictor(trained):
    return cortiscope.load(trained / "predictor.zip")


@pytest.fixture
def signal(rng):
    """Twenty seconds in which alpha comes up slowly."""
    return np.hstack([eeg(rng, 2, alpha=alpha) for alpha in np.linspace(0, 18, 10)])


@pytest.mark.parametrize("head", ["logistic", "svm", "mlp"])
def test_every_head_goes_through_fit_export_load_and_predict(
    train, rng, tmp_path, monkeypatch, head
):
    monkeypatch.setattr("decoders.heads.tuning.INNER_FOLDS", 2)
    states = [("none", 0), ("some", 12), ("much", 60)]
    train(
        write_study(tmp_path, 4, states),
        f"model.head={head}",
        "data.channels=[O1]",
        "model.select=4",
        "split.folds=2",
        "data.hop=2",
        "shuffles=0",
    )
    predictor = cortiscope.load("run/predictor.zip")

    for label, alpha in states:
        table = predictor.predict(raw_of(eeg(rng, alpha=alpha)))
        assert (table.prediction == label).mean() > 0.7
        np.testing.assert_allclose(table.filter(like="p_").sum(axis=1), 1)


def test_another_amplifiers_file_gives_the_same_predictions(predictor, signal, rng, tmp_path):
    other_amplifier = np.vstack(
        [resample_poly(signal[::-1], 125, 64, axis=1) + 300, eeg(rng, 20, 500)[:1]]
    )
    names = ["EEG O1-REF", "t3", "FP2.", "EEG Fp1", "ECG"]
    path = write_edf(tmp_path / "a.edf", other_amplifier / 1e3, names, 500, unit="mV")

    expected, actual = predictor.predict(raw_of(signal)), predictor.predict(path)

    assert " ".join(actual) == "onset duration prediction p_closed p_open quality"
    assert actual.prediction.iloc[[0, -1]].tolist() == ["open", "closed"]
    np.testing.assert_allclose(actual.p_open[2:], expected.p_open[2:], atol=0.03)


def test_chunks_change_nothing(predictor, signal, monkeypatch):
    whole = predictor.predict(raw_of(signal))
    monkeypatch.setattr("cortiscope.io.recording._CHUNK_VALUES", 999)

    pd.testing.assert_frame_equal(predictor.predict(raw_of(signal)), whole, atol=1e-4)


def test_a_bad_window_has_no_guess(predictor, signal):
    signal[2, 2600] = np.nan

    with pytest.warns(InputWarning, match="4 of 17 windows.*T7"):
        table = predictor.predict(raw_of(signal))

    bad = table.onset.between(7, 10)
    assert (table.quality[bad] == "missing").all()
    assert table.loc[bad, "prediction":"p_open"].isna().all(axis=None)
    assert table[~bad].notna().all(axis=None)


def test_no_window_spans_a_join(predictor, signal):
    raw = raw_of(signal)
    raw.annotations.append(10, 0, "EDGE boundary")

    assert predictor.predict(raw).onset.tolist() == [*range(7), *range(10, 17)]


def test_what_the_recording_marks_as_bad_is_heeded(predictor, signal):
    raw = raw_of(signal)
    raw.annotations.append(10, 1, "BAD_muscle")
    raw.info["bads"] = ["O1"]

    with pytest.warns(InputWarning, match="4 marked"):
        table = predictor.predict(raw, use_bad_channels=True)
    with pytest.raises(InputError, match="marks O1 as bad"):
        predictor.predict(raw)

    assert table.query("quality == 'marked'").onset.tolist() == [7, 8, 9, 10]


def test_a_gain_unlike_the_training_datas_is_flagged(predictor, signal):
    with pytest.warns(InputWarning, match="the training data had"):
        predictor.predict(raw_of(20 * signal))


@pytest.mark.filterwarnings("ignore:.*implausible")
def test_what_cannot_be_predicted_is_named(predictor, signal):
    with pytest.raises(InputError, match=r"only 3 s.*window of 4 s"):
        predictor.predict(raw_of(signal[:, :768]))
    with pytest.raises(InputError, match="O1 is in fT"):
        predictor.predict(raw_of(signal, types=["eeg", "eeg", "eeg", "mag"]))
    with pytest.raises(InputError, match="without calibration"):
        predictor.predict(raw_of(signal), calibrate=raw_of(signal))
