"""All signals are simulated, unless a test takes `data`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from cortiscope.studies.simulate.signals import background, burst
from features import PeakDetector, detect_peak_oscillations
from features.oscillations import trains, waves
from features.oscillations.peaks import PRESETS

SFREQ = 1000
TIMES = np.arange(20 * SFREQ) / SFREQ


def nested(rng, channels=1):
    theta = burst(TIMES, 2, 15, 7)
    gamma = 0.3 * burst(TIMES, 0, 20, 60) * (theta > 0)
    return theta + gamma + 0.15 * background(rng, (channels, len(TIMES)), SFREQ, 1.0)


def in_order(tables):
    return pd.concat(tables).sort_values(["onset", "channel", "frequency"], ignore_index=True)


def test_a_slow_rhythm_and_the_fast_one_nested_in_it_are_both_found(rng):
    events = detect_peak_oscillations(nested(rng), SFREQ)

    theta, gamma = (events[(events["frequency"] / hz - 1).abs() < 0.15] for hz in (7, 60))
    assert theta["duration"].sum() == pytest.approx(15, abs=0.5)
    assert len(gamma) > 0.6 * 7 * 15
    middles = gamma["onset"] + gamma["duration"] / 2
    assert (np.sin(2 * np.pi * 7 * (middles - 2)) > 0).mean() > 0.9


@given(hz=st.floats(2, 130))
def test_a_sinusoid_is_measured_alike_at_every_frequency_and_to_its_end(hz):
    (event,) = detect_peak_oscillations(burst(TIMES, 0, 20, hz), SFREQ).itertuples()

    assert (event.amplitude, event.rms) == pytest.approx((1, 0.707), rel=0.06)
    assert event.offset == pytest.approx(20, abs=1.5 / hz)


def test_single_widths_agree_with_scipys():
    x = np.sin(2 * np.pi * np.cumsum(np.linspace(1 / 12, 1 / 13, 2000)))
    peaks = signal.find_peaks(x)[0][5:-5]
    widths = signal.peak_widths(x, peaks, wlen=15)[0]

    detected, _ = waves.find_waves(x, 0.0, 0, len(x), np.ones(1), 0.1, 1, *waves.initial_state(2))

    nearest = detected[np.abs(detected[:, waves.TIME] - peaks[:, np.newaxis]).argmin(axis=1)]
    np.testing.assert_allclose(nearest[:, waves.TIME], peaks, atol=0.6)
    np.testing.assert_allclose(nearest[:, waves.PERIOD], 2 * widths, rtol=0.03)


@pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")
@given(cuts=st.lists(st.integers(0, len(TIMES)), max_size=25), seed=st.integers(0, 99))
def test_the_events_are_the_same_however_the_data_is_cut(cuts, seed):
    x = nested(np.random.default_rng(seed), channels=2)
    x[0, 5100:5400] = np.nan
    x[1, 9000:10100] = 0
    detector = PeakDetector(SFREQ)

    parts = [detector.process(chunk) for chunk in np.split(x, sorted(cuts), axis=1)]

    whole = detect_peak_oscillations(x, SFREQ)
    pd.testing.assert_frame_equal(in_order([*parts, detector.flush()]), whole, check_exact=True)


def test_an_event_is_returned_soon_after_it_ends(rng):
    x = background(rng, (1, len(TIMES)), SFREQ, 1.0)[0] + 4 * burst(TIMES, 5, 2, 10)
    detector = PeakDetector(SFREQ)
    late = []

    for first in range(0, len(x), 50):
        events = detector.process(x[first : first + 50])
        late += list(((first + 50) / SFREQ - events["offset"] - 0.3) * events["frequency"])

    assert len(late) > 5
    assert max(late) < 12


@pytest.mark.parametrize(("jitter", "least", "most"), [(0.0, 0.9, 1.0), (0.15, 0.0, 0.7)])
def test_the_papers_tolerance_needs_steadier_periods_than_the_default(rng, jitter, least, most):
    edges = np.cumsum(np.r_[0, rng.lognormal(np.log(1 / 8), jitter, 200)])
    x = -np.cos(2 * np.pi * np.interp(TIMES, edges, np.arange(len(edges))))

    paper, default = (
        detect_peak_oscillations(x, SFREQ, band=(5, 12), preset=preset)["duration"].sum() / 20
        for preset in ("paper", "default")
    )

    assert least <= paper <= most
    assert default > 0.75


@pytest.mark.parametrize(
    ("times", "heights", "sizes"),
    [
        ([0, 10, 20, 39, 49, 59], 1, [6]),
        ([0, 10, 20, 41, 51, 61], 1, [3, 3]),
        ([0, 10, 20, 25, 30, 40], [1, 1, 1, 0.2, 1, 1], [5]),
    ],
    ids=["a gap under a period", "a gap over a period", "a nested peak"],
)
def test_peaks_are_grouped_as_the_paper_says(times, heights, sizes):
    peaks = np.ones((len(times), 8))
    peaks[:, waves.TIME] = peaks[:, waves.KNOWN] = times
    peaks[:, waves.PERIOD] = 10
    peaks[:, waves.HEIGHT] = heights
    rules = trains.TrainCriteria(**PRESETS["paper"])
    order = np.arange(len(times), dtype=np.int32)

    events = trains.group_waves(peaks, order, np.inf, rules, trains.initial_state(2))

    assert events[:, trains.WAVES].tolist() == sizes


def test_peaks_that_only_shape_a_stronger_wave_are_no_rhythm(rng):
    overtone = 0.6 * burst(TIMES, 5, 10, 24) + 0.05 * background(rng, (1, len(TIMES)), SFREQ, 1.0)

    alone, shaping = (
        detect_peak_oscillations(overtone + gain * burst(TIMES, 2, 16, 8), SFREQ, band=(20, 28))
        for gain in (0, 1)
    )

    assert alone["duration"].sum() > 9
    assert shaping["duration"].sum() < 2


def test_noise_fills_little_of_the_time(rng):
    events = detect_peak_oscillations(background(rng, (4, 60 * SFREQ), SFREQ, 1.0), SFREQ)

    assert len(events) / 4 < 70
    assert events["duration"][events["frequency"].between(4, 12)].sum() / 240 < 0.08


def test_a_band_only_selects_among_the_events(rng):
    x = nested(rng)

    everything, gamma = (
        detect_peak_oscillations(x, SFREQ, band=band) for band in (None, (30, 100))
    )

    expected = everything[everything["frequency"].between(30, 100)].reset_index(drop=True)
    pd.testing.assert_frame_equal(gamma, expected)


def test_a_ripple_is_found_at_20_khz(rng):
    times = np.arange(100_000) / 20_000
    x = background(rng, (1, len(times)), 20_000, 1.0)[0] + 2 * burst(times, 3, 0.08, 180)

    events = detect_peak_oscillations(x, 20_000)

    (hz,) = events["frequency"][
        (events["onset"] < 3.04) & (events["offset"] > 3.04) & (events["frequency"] > 100)
    ]
    assert hz == pytest.approx(180, rel=0.05)


def test_gamma_is_a_second_mode_in_real_hippocampus(data):
    events = detect_peak_oscillations(np.load(data / "rat-lfp" / "ec3.npy"), 1250)

    theta, between, gamma = np.histogram(events["frequency"], [5, 11, 30, 100])[0]
    assert between < theta < gamma
