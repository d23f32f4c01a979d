import base64
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cortiscope
from cortiscope.io.recording import Channel, Event, Recording, Segment
from cortiscope.io.samples import LazySamples, from_array
from cortiscope.web.viewer import heat_maps
from cortiscope.web.viewer.analysis import Analysis
from cortiscope.web.viewer.courses import Columns, course
from features.sleep.hypnogram import Hypnogram
from tests.helpers import NAMES, eeg, tone, write_edf


def filled(heat_map):
    """Return the middle of each column, the middle of each row, and the shades."""
    heat_map.fill()
    described = heat_map.describe()
    shades = np.frombuffer(base64.b64decode(described["shades"]), np.uint8)
    shades = shades.reshape(-1, len(heat_map.bands))
    return (np.arange(len(shades)) + 0.5) * described["width"], heat_map.bands.mean(axis=1), shades


def with_rhythms(rng):
    signal = eeg(rng, 60)
    signal[3, 10 * 256 : 20 * 256] += 40 * tone(11, 10)
    signal[0, 40 * 256 : 50 * 256] += 40 * tone(23, 10)
    return signal


@pytest.mark.parametrize("make", [heat_maps.spectrogram, heat_maps.recording_bafs])
@pytest.mark.parametrize("channel", ["", "O1"])
def test_rhythms_show_at_their_times_and_on_their_channels(rng, make, channel):
    heat_map = make(from_array("a", with_rhythms(rng), 256, NAMES), channel)

    times, freqs, _ = filled(heat_map)

    rise = heat_map.values - np.nanmedian(heat_map.values, axis=0)
    first, second = (rise[abs(times - middle) < 4].mean(axis=0) for middle in (15, 45))
    assert freqs[first.argmax()] == pytest.approx(11, abs=0.5)
    if channel:
        assert second.max() < first.max() / 3
    else:
        assert freqs[second.argmax()] == pytest.approx(23, abs=0.5)


def test_the_spectrogram_of_white_noise_is_its_known_density(rng):
    heat_map = heat_maps.spectrogram(from_array("a", rng.normal(0, 10, (4, 7680)), 128, NAMES))

    heat_map.fill()

    assert np.nanmean(10 ** (heat_map.values[:, 2:] / 10)) == pytest.approx(100 / 64, rel=0.05)


def test_gaps_and_faults_show_as_such_and_leave_the_colour_scale_alone(rng):
    clean = eeg(rng, 120)
    spoilt = clean.copy()
    spoilt[:, 10 * 256 : 20 * 256] = 0
    spoilt[:, 30 * 256 : 50 * 256] *= 300
    recording = from_array("a", spoilt, 256, NAMES)
    segments = [Segment(0, 100 * 256, 0.0), Segment(100 * 256, 120 * 256, 110.0)]
    source, marks = replace(recording.source, segments=segments), [Event(70, 10, "BAD_move")]
    heat_map = heat_maps.spectrogram(replace(recording, source=source, annotations=marks))
    reference = heat_maps.spectrogram(from_array("a", clean, 256, NAMES))

    (times, _, shades), _ = filled(heat_map), filled(reference)

    described, empty = heat_map.describe(), (shades > heat_maps.SHADES).all(axis=1)
    faulty = np.isin(np.arange(len(times)), described["faulty"])
    from_faults = np.minimum(abs(times - 15), abs(times - 75)) - 5
    assert faulty[from_faults < -0.25].all()  # The check's blocks last 0.25 s.
    assert not faulty[from_faults > 0.25].any()
    assert empty[(from_faults < 0) | (abs(times - 105) < 5)].all()
    assert not empty[abs(times - 120) < 8].any()
    for end in ("low", "high"):
        assert described[end] == pytest.approx(reference.describe()[end], abs=2)


@pytest.mark.parametrize("make", [heat_maps.spectrogram, heat_maps.recording_bafs])
@pytest.mark.parametrize("seconds", [5, 0.02])
def test_a_brief_recording_at_a_high_rate_fills_the_heat_map(rng, make, seconds):
    times, _, shades = filled(make(from_array("a", eeg(rng, seconds, 2000), 2000, NAMES)))

    assert (shades[times < seconds] <= heat_maps.SHADES).all()
    assert (times < seconds).sum() == 40


def test_a_heat_map_reads_only_when_asked_and_its_memory_does_not_grow(rng):
    noise, peaks, reads = rng.normal(0, 10, (4, 2**18)), [], []

    def fetch(first, stop, rows):
        reads.append(stop)
        return noise[rows, : stop - first]

    for hours in (1, 10):
        source = LazySamples(fetch, "a", 64.0, [Segment(0, hours * 3600 * 64, 0.0)], range(4))
        channels = tuple(Channel(name, "eeg", "µV") for name in NAMES)
        heat_map = heat_maps.spectrogram(Recording("a", channels, source))
        reads.clear()
        heat_map.fill(0)
        assert len(reads) == 1
        assert not heat_map.describe()["done"]
        tracemalloc.start()
        heat_map.fill()
        heat_map.describe()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()

    assert reads[-1] == 36_000 * 64
    assert peaks[1] < 1.5 * peaks[0]


def test_a_predictors_heat_map_holds_the_bafs_of_predict(rng, trained):
    predictor, seen = cortiscope.load(trained / "predictor.zip"), []
    recording = from_array("a", eeg(rng, 20, alpha=15), 256, NAMES)
    list(predictor.tables(recording, [], lambda batch: seen.append(batch.bafs)))
    heat_map = heat_maps.predictor_bafs(predictor, recording, "O1")

    heat_map.fill()

    known = heat_map.values[np.isfinite(heat_map.values[:, 0])]
    np.testing.assert_allclose(known, np.concatenate(seen)[:, 3], atol=1e-3)


def analysis_of(recording, kind="classes", **fields):
    return Analysis("a", kind, "a", "", recording, pd.DataFrame(), **fields)


def test_one_window_in_ten_hours_keeps_its_peak_its_quality_and_its_label():
    recording = from_array("a", np.zeros((1, 36_000)), 1, ["Cz"])
    recording = replace(recording, annotations=[Event(9005, 2, "seizure")])
    seizure = np.where(np.arange(35_997) == 9005, 0.99, 0.01)
    windows = pd.DataFrame({"onset": np.arange(35_997.0), "duration": 4.0, "p_seizure": seizure})
    windows = windows.assign(prediction="other", p_other=1 - seizure, quality="ok")
    windows.loc[18_005, "quality"] = "unfamiliar"
    analysis = analysis_of(recording, windows=windows, classes=["other", "seizure"])

    lanes = course(recording, analysis, 1000)

    lane = lanes["classes"][1]
    assert (np.argmax(lane["peak"]), max(lane["peak"]), lane["true"]) == (250, 0.99, [250])
    assert lane["mean"][250] < 0.05
    assert lanes["marks"] == {"repaired": [], "faulty": [], "unfamiliar": [500]}


def test_an_estimate_and_a_hypnogram_stand_beside_the_truth():
    recording = from_array("a", np.arange(60.0)[np.newaxis], 1, ["BIS"], ["misc"])
    stages = [Event(0, 30, "Sleep stage W"), Event(30, 30, "Sleep stage R")]
    recording = replace(recording, annotations=stages)
    windows = pd.DataFrame({"onset": [0.0, 30.0], "duration": 30.0, "prediction": [5.0, 7.0]})
    numbers = analysis_of(recording, "numbers", windows=windows, targets=["BIS"])
    staged = analysis_of(recording, "stages", hypnogram=Hypnogram.from_epochs(["N2", "REM"]))

    (target,), night = course(recording, numbers, 2)["targets"], course(recording, staged, 2)

    assert (target["mean"], target["true"]) == ([5, 7], [15, 45])
    held_out = replace(numbers, windows=windows.assign(label=[1.0, 2.0]))
    assert course(recording, held_out, 2)["targets"][0]["true"] == [1, 2]
    assert night["stages"] == ["W", "REM", "N2"]
    levels = {one["name"]: one["levels"] for one in night["hypnograms"]}
    assert levels == {"Predicted": [2, 1], "Scored": [0, 1]}


@given(st.floats(0, 99.9), st.floats(0, 50), st.integers(1, 300))
def test_a_stretch_touches_the_columns_from_its_start_to_its_end(start, length, size):
    columns = Columns.of(np.array([start]), np.array([start + length]), 100, size).touched()

    assert columns == list(range(columns[0], columns[-1] + 1))
    assert columns[0] - 1e-5 <= start * size / 100 < columns[0] + 1
    assert columns[-1] - 1e-5 <= min(start + length, 100) * size / 100 <= columns[-1] + 1.00001


def test_the_page_fills_in_tells_values_and_goes_where_it_is_clicked(rng, page, serve, tmp_path):
    page.show(serve(recording=write_edf(tmp_path / "a.edf", with_rhythms(rng))))
    page.wait("document.querySelector('#overview').dataset.filled === 'true'")

    page.click("#overview .plot", 0.25, 0.58)
    assert page.state("state.view.start") == pytest.approx(10, abs=0.1)
    assert " Hz: " in page.text("#overview .tip")
    page.drag("#overview .plot", (0.25, 0.5), (0.75, 0.5))
    assert page.state("state.view.start") == pytest.approx(40, abs=0.1)
    assert page.point("#overview .marker")["x"] == pytest.approx(
        page.point("#overview .plot", 0.75)["x"], abs=2
    )

    page.fill("#overview [name=kind]", "bafs")
    page.wait_text("#overview .caption", "BAFs of 4 channels")
    page.fill("#overview [name=channel]", "O1")
    page.wait_text("#overview .caption", "BAFs of O1")

    told = page.run("""import("./viewer/overview_lanes.js").then(({eventLanes}) => {
        const spike = {duration: 0.01, label: "spike", status: "unreviewed"};
        const events = Array.from({length: 100000}, (_, n) => ({...spike, onset: n / 10}));
        events.push({onset: 30006, duration: 0.01, label: "seizure", status: "accepted"});
        const lanes = eventLanes({width: 1000, x: (time) => time / 36}, events);
        return lanes.flatMap((lane) => [lane.tooltip(500), lane.tooltip(833)]);
    })""")
    assert told == ["", "seizure: 1 accepted", "", ""]
