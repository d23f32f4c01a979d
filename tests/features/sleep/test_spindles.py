import numpy as np
import pandas as pd
import pytest
from scipy import signal

from cortiscope.studies.simulate.signals import background
from features import detect_spindles, spindle_summary
from features.errors import InputError, InputWarning
from features.sleep.hypnogram import Hypnogram
from features.sleep.spindle_scores import SpindleMethod
from features.sleep.spindles import search_array
from simulations.sleep import IMPOSTORS, impostors, sleep, spindle

SFREQ = 100
MIDDLES = np.arange(5.0, 120, 10)


def planted(middles=MIDDLES, seconds=120, sfreq=SFREQ, noise=10, seed=0, **shape):
    """Return times and signal. Each of `shape` is one value, or one for each spindle."""
    times = np.arange(round(seconds * sfreq)) / sfreq
    x = noise * background(np.random.default_rng(seed), (1, len(times)), sfreq, 1.5)[0]
    for values in zip(*np.broadcast_arrays(middles, *shape.values()), strict=True):
        x += spindle(times, values[0], **dict(zip(shape, values[1:], strict=True)))
    return times, x


def apart(phases, others):
    return np.abs((np.asarray(phases) - others + 180) % 360 - 180)


@pytest.fixture(scope="module")
def night():
    return sleep(np.random.default_rng(1), 400, 200, 22)[0]


@pytest.mark.parametrize("sfreq", [50, 100, 173.61, 256, 1000])
def test_each_spindle_has_its_planted_measures(sfreq):
    hz, size = np.linspace(11.4, 15.6, 12), np.tile([40, 60, 90], 4)
    duration = np.tile([0.7, 1.0, 1.4, 2.0], 3)
    x = planted(sfreq=sfreq, noise=4, hz=hz, size=size, duration=duration)[1]

    found = detect_spindles(x, sfreq)

    assert found["peak_time"].tolist() == pytest.approx(MIDDLES, abs=0.15)
    assert found["frequency"].tolist() == pytest.approx(hz, abs=0.1)
    assert found["amplitude"].tolist() == pytest.approx(size, rel=0.1)
    assert found["duration"].tolist() == pytest.approx(duration, abs=0.17)
    assert found["onset"].tolist() == pytest.approx(MIDDLES - duration / 2, abs=0.13)


@pytest.mark.parametrize("slow_hz", [0.6, 0.8, 1.2])
def test_phase_is_that_of_the_slow_wave_at_the_peak(slow_hz):
    phases = np.arange(0, 360, 30)
    times, x = planted((np.round(MIDDLES * slow_hz) + phases / 360) / slow_hz, noise=3, size=60)
    x += 60 * np.cos(2 * np.pi * slow_hz * times)

    found, reversed_ = detect_spindles(x, SFREQ), detect_spindles(-x, SFREQ)

    assert apart(found["slow_phase"], phases).max() < 20
    assert apart(reversed_["slow_phase"], found["slow_phase"] + 180).max() < 0.01
    assert found["slow_amplitude"].tolist() == pytest.approx([120] * 12, rel=0.1)
    assert np.ptp(found["score"]) < 4, "Favouring some phases would make up a coupling."


def test_each_has_a_phase_but_only_those_on_a_slow_wave_are_coupled():
    times, x = planted(noise=4)
    x += 5000 + (times > 60) * 50 * np.sin(2 * np.pi * 0.8 * times)

    found = detect_spindles(x, SFREQ)

    assert found["slow_phase"].between(0, 360).all()
    assert (found["slow_amplitude"] > 40).tolist() == (MIDDLES > 60).tolist()
    assert spindle_summary(found)["coupled"].item() == (MIDDLES > 60).sum()
    assert spindle_summary(found, min_slow_amplitude=0)["coupled"].item() == len(MIDDLES)


def test_summary_takes_means_round_the_circle():
    spindles = pd.DataFrame(
        {
            "channel": ["C3", "C3", "C3", "Fz"],
            "frequency": [12, 13, 14, 11],
            "amplitude": 30,
            "duration": 1,
            "slow_phase": [320, 20, 170, np.nan],
            "slow_amplitude": [80, 40, 39, np.nan],
        }
    )
    spindles.attrs["searched"] = {"C3": 90, "Fz": 120}

    central, frontal = spindle_summary(spindles).to_dict("records")

    expected = {"spindles": 3, "density": 2, "frequency": 13, "coupled": 2, "slow_phase": 350}
    expected |= {"coupling": np.cos(np.radians(30)), "consistency": np.cos(np.radians(60))}
    assert {name: central[name] for name in expected} == pytest.approx(expected)
    assert frontal["density"] == 0.5
    assert np.isnan([frontal["slow_phase"], frontal["coupling"], frontal["consistency"]]).all()


@pytest.mark.parametrize("kind", IMPOSTORS)
def test_signal_without_spindles_gives_hardly_any(kind, rng):
    assert len(detect_spindles(impostors(rng, kind, 600, SFREQ), SFREQ)) <= 3


@pytest.mark.parametrize("count", [1, 10, 70])
def test_the_density_is_the_planted_one(count):
    x = planted(np.linspace(4, 296, count), 300, size=40)[1]
    assert len(detect_spindles(x, SFREQ)) == count


def test_neighbours_stay_apart():
    x = planted([20, 21.6, 23.2, 24.8], 60, noise=5)[1]
    found = detect_spindles(x, SFREQ)
    assert found["peak_time"].tolist() == pytest.approx([20, 21.6, 23.2, 24.8], abs=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_crowded_bursts_give_spindles_that_keep_their_limits(seed):
    rng = np.random.default_rng(seed)
    middles, hz, duration, size = rng.uniform([0, 9, 0.2, 10], [120, 18, 3, 90], (50, 4)).T
    x = planted(middles, seed=seed, hz=hz, duration=duration, size=size)[1]

    found = detect_spindles(x, SFREQ, threshold=seed)

    ends = found["onset"] + found["duration"]
    assert len(found) > 10
    assert (found["onset"] >= ends.shift(fill_value=0) - 1e-9).all()
    assert found["peak_time"].between(found["onset"], ends).all()
    assert found["duration"].between(0.5, 3).all()
    assert found["frequency"].between(11, 16).all()
    assert found["score"].min() >= seed


def test_the_usual_frequency_scores_higher():
    def lead_of_slow_over_fast(usual):
        x = planted(hz=[12, 14.5, *[usual] * 10])[1]
        return -np.diff(detect_spindles(x, SFREQ)["score"][:2])[0]

    assert lead_of_slow_over_fast(12) - lead_of_slow_over_fast(14.5) > 2.5


@pytest.mark.parametrize(("band", "lost"), [((11, 16), 1.25), ((10, 12.5), 0)])
def test_more_is_asked_near_alpha_unless_slow_spindles_alone_are_sought(band, lost):
    x = planted(hz=11.5, noise=4)[1][np.newaxis]
    usual = search_array(SpindleMethod(SFREQ, band), x, [0])
    without = search_array(SpindleMethod(SFREQ, band, alpha_weight=0), x, [0])
    assert (without["score"] - usual["score"]).tolist() == pytest.approx([lost] * 12)


@pytest.mark.parametrize("gain", [-1, 1e-6, 300])
def test_gain_and_polarity_change_nothing(night, gain):
    usual, scaled = (detect_spindles(factor * night, 200) for factor in (1, gain))
    assert scaled["onset"].tolist() == pytest.approx(usual["onset"].tolist(), abs=0.01)
    assert scaled["score"].tolist() == pytest.approx(usual["score"].tolist(), abs=0.05)


@pytest.mark.parametrize("sfreq", [50, 128, 1000])
def test_the_rate_hardly_matters(night, sfreq):
    usual = detect_spindles(night, 200).query("score > 7.5")
    other = detect_spindles(signal.resample_poly(night, sfreq, 200), sfreq)
    paired = pd.merge_asof(usual, other, on="onset", direction="nearest", tolerance=0.1)
    assert len(paired) > 20
    assert paired["score_y"].tolist() == pytest.approx(paired["score_x"].tolist(), abs=0.4)


@pytest.mark.parametrize("sfreq", [200, 173.61])
def test_parts_and_other_channels_change_nothing(night, sfreq, monkeypatch):
    signals, method = np.array([night[::-1], night]), SpindleMethod(sfreq, (9, 16))
    whole = search_array(method, signals[1:], ["b"])

    monkeypatch.setattr("features.sleep.spindles._PART_SECONDS", 17)
    cut = search_array(method, signals, ["a", "b"])

    assert len(whole) > 20
    pd.testing.assert_frame_equal(cut[cut["channel"] == "b"].reset_index(drop=True), whole)


def test_only_the_wanted_stages_are_searched_and_give_the_background():
    x = planted()[1]
    stages = ["W", "N2", "N3", "REM"]
    noisy = x + (np.arange(len(x)) < 25 * SFREQ) * 30 * np.random.default_rng(0).normal(size=len(x))

    found = detect_spindles(x, SFREQ, hypnogram=stages)

    assert found["stage"].tolist() == ["N2"] * 3 + ["N3"] * 3
    assert found.attrs["searched"] == {0: 60}
    pd.testing.assert_frame_equal(detect_spindles(noisy, SFREQ, hypnogram=stages), found)
    coarse = Hypnogram.from_epochs(["W", "NREM"], 60)
    assert len(detect_spindles(x, SFREQ, hypnogram=coarse)) == 6
    assert len(detect_spindles(x, SFREQ, hypnogram=stages, stages="sleep")) == 9


def test_faults_are_left_out():
    x = np.array([planted()[1]] * 2)
    x[0, 1490:1510], x[0, 4000:7000], x[1] = np.nan, 0, 0

    with pytest.warns(InputWarning, match="missing|flat"):
        found = detect_spindles(x, SFREQ, channels=["C3", "C4"])

    assert found["peak_time"].round().tolist() == [5, 25, 35, 75, 85, 95, 105, 115]
    assert found.attrs["searched"] == {"C3": 89.5, "C4": 0}


def test_no_spindle_gives_the_same_columns():
    some, none = (detect_spindles(planted(size=size)[1], SFREQ) for size in (50, 0))
    assert none.empty
    assert none.dtypes.equals(some.dtypes)
    assert spindle_summary(none).empty


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sfreq": 32}, "too low"),
        ({"sfreq": 5000}, "too short to estimate the background"),
        ({"band": (4, 8)}, "within 9 to 18 Hz"),
        ({"threshold": np.nan}, "threshold must be"),
        ({"min_duration": 4}, "at most 3 s"),
        ({"stages": ["N2"]}, "Give a hypnogram"),
        ({"hypnogram": ["N2"] * 24}, "holds 4 epochs"),
        ({"hypnogram": ["N2"] * 4, "stages": ["N5"]}, "not a sleep stage"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        detect_spindles(planted()[1], **{"sfreq": SFREQ} | options)


def test_agreement_with_two_experts(data):
    import edfio

    stem = data / "dreams" / "excerpt3"
    x = edfio.read_edf(f"{stem}.edf").signals[0].data
    # Each of the first expert's marks is also one of the second's.
    marks = pd.read_csv(f"{stem}_spindles.tsv", sep="\t").query("expert == 2")["onset"] + 0.5

    found = detect_spindles(x, 50, hypnogram=np.loadtxt(f"{stem}_hypnogram.txt", str))

    middles = (found["onset"] + found["duration"] / 2).to_numpy()
    hits = (np.abs(np.subtract.outer(middles, marks.to_numpy())) < 0.5).any(axis=0).sum()
    assert 2 * hits / (len(found) + len(marks)) > 0.62
