"""All signals are simulated, unless a test takes `data`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from cortiscope.studies.simulate.signals import background, burst, rhythm
from features import PeakDetector, detect_peak_oscillations
from features.errors import PRESETS
from features.oscillations import raw_peaks, waves
from features.oscillations.peaks import PeakMethod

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

    detected, _ = waves.find_waves(
        np.float32(x), 0, np.array([len(x)]), np.ones(1), 0.1, 1, False, *waves.initial_state(2)
    )

    nearest = detected[np.abs(detected[:, waves.TIME] - peaks[:, np.newaxis]).argmin(axis=1)]
    np.testing.assert_allclose(nearest[:, waves.TIME], peaks, atol=0.6)
    np.testing.assert_allclose(nearest[:, waves.PERIOD], 2 * widths, rtol=0.03)


@pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")
@pytest.mark.parametrize("preset", PRESETS)
@given(cuts=st.lists(st.integers(0, len(TIMES)), max_size=25), seed=st.integers(0, 99))
def test_the_events_are_the_same_however_the_data_is_cut(preset, cuts, seed):
    x = nested(np.random.default_rng(seed), channels=2)
    x[0, 5100:5400] = np.nan
    x[1, 9000:10100] = 0
    x[1, 13000:17000] /= 20
    detector = PeakDetector(SFREQ, preset=preset)

    parts = [detector.process(chunk) for chunk in np.split(x, sorted(cuts), axis=1)]

    whole = detect_peak_oscillations(x, SFREQ, preset=preset)
    pd.testing.assert_frame_equal(in_order([*parts, detector.flush()]), whole, check_exact=True)


def test_an_event_is_returned_soon_after_it_ends(rng):
    x = background(rng, (1, len(TIMES)), SFREQ, 1.0)[0]
    x += sum(4 * burst(TIMES, 2 * n + 2, 1, hz) for n, hz in enumerate(np.geomspace(5, 130, 8)))
    detector = PeakDetector(SFREQ)
    late = []

    for first in range(0, len(x), 50):
        events = detector.process(x[first : first + 50])
        late += list(((first + 50) / SFREQ - events["offset"] - 0.3) * events["frequency"])

    assert len(late) >= 8
    assert max(late) < 10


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


def test_the_papers_peaks_are_scipys_on_the_raw_signal(rng):
    x = background(rng, (1, 3000), SFREQ, 2.0)[0]
    tops, expected = signal.find_peaks(x, prominence=0.1, width=0, wlen=201)

    peaks = raw_peaks.find_peaks(x, 0, 0, len(x), 100, np.ones(1), len(x), 0.1)

    assert len(tops) > 50
    np.testing.assert_allclose(
        peaks[:, :3].T, [tops, 2 * expected["widths"], expected["prominences"]]
    )


@pytest.mark.parametrize(
    ("times", "periods", "sizes"),
    [
        ([0, 10, 20, 39, 49, 59], 10, [6]),
        ([0, 10, 20, 41, 51, 61], 10, [3, 3]),
        ([0, 10, 20, 30, 40], [10, 10.4, 10.8, 11.5, 11.5], [3, 2]),
        ([0, 10, 12, 14, 20, 30], [10, 10, 2, 2, 10, 10], [4, 2]),
    ],
    ids=["a gap under a period", "a gap over a period", "a change of over 5%", "nested peaks"],
)
def test_peaks_are_grouped_as_the_paper_says(times, periods, sizes):
    peaks = np.ones((len(times), 6))
    peaks[:, 0], peaks[:, 1] = times, periods

    events, _ = raw_peaks.group_peaks(peaks, np.empty((0, 12)), np.inf, 0.05)

    assert events[:, 6].tolist() == sizes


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


def clustering(events):
    """Return Rayleigh's Z of the gamma events' phases, which chance exceeds 5 once in 150."""
    phases = np.radians(events["phase"][events["frequency"].between(30, 100)].dropna())
    return np.abs(np.exp(1j * phases).sum()) ** 2 / len(phases)


def gamma_rate(events, seconds):
    return 60 * events["frequency"].between(30, 100).sum() / seconds


def theta_with_gamma(rng, size, locked):
    """Return a minute in which every third cycle of theta has four cycles of gamma."""
    times = np.arange(60 * SFREQ) / SFREQ
    cycles = np.cumsum(7.5 + 0.5 * rhythm(rng, len(times), SFREQ, 0, 0.5)) / SFREQ
    phases = np.full(500, 1 / 3) if locked else rng.uniform(size=500)
    away = cycles - (cycles // 3 * 3 + 1 + phases[(cycles // 3).astype(int)])
    gamma = size * burst(times, 0, 60, 60) * (np.abs(away) < 0.25)
    return background(rng, (1, len(times)), SFREQ, 1.0)[0] + 4 * np.cos(2 * np.pi * cycles) + gamma


def test_gamma_clusters_at_a_phase_of_theta_only_if_it_is_planted_there(rng):
    locked, scattered = (
        detect_peak_oscillations(theta_with_gamma(rng, 1.5, locked), SFREQ) for locked in (1, 0)
    )

    assert min(gamma_rate(locked, 60), gamma_rate(scattered, 60)) > 130
    assert clustering(scattered) < 5 < 50 < clustering(locked)
    mean = np.angle(np.exp(1j * np.radians(locked["phase"].dropna())).sum(), deg=True)
    assert mean == pytest.approx(120, abs=15)


def test_nesting_finds_weak_gamma_and_adds_none_to_theta_alone(rng):
    def rates(x):
        methods = (PeakMethod(SFREQ, (1, 100), nesting=nesting) for nesting in (True, False))
        return [gamma_rate(method.table(x[np.newaxis], [0]), 60) for method in methods]

    weak, without_nesting = rates(theta_with_gamma(rng, 0.7, locked=True))

    assert weak > 2 * without_nesting
    assert max(rates(theta_with_gamma(rng, 0, locked=True))) < 20


@pytest.mark.parametrize(("name", "sfreq"), [("ca1", 1250), ("ec3", 1250), ("hc2_theta", 1000)])
def test_real_gamma_is_more_frequent_than_in_noise_and_clusters_in_theta(data, rng, name, sfreq):
    x = np.load(data / "rat-lfp" / f"{name}.npy")
    noise = background(rng, (1, len(x)), sfreq, 1.0)

    events, by_chance = (detect_peak_oscillations(trace, sfreq) for trace in (x, noise))

    assert gamma_rate(events, 1) > 3 * gamma_rate(by_chance, 1)
    assert clustering(events) > 5
    assert events[events["frequency"] > 30]["slow_frequency"].between(5, 11).mean() > 0.8


def test_a_low_pass_filter_does_not_turn_noise_into_events(rng):
    x = background(rng, (4, 60 * 500), 500, 1.0)
    filtered = signal.sosfiltfilt(signal.butter(8, 35, fs=500, output="sos"), x)

    plain, low_passed = (detect_peak_oscillations(y, 500, band=(4, 16)) for y in (x, filtered))

    assert len(low_passed) < 2 * len(plain)


@pytest.mark.parametrize(("cycles", "least", "most"), [(1, 0, 0.1), (2, 0, 0.1), (3, 0.9, 1)])
def test_the_filters_ringing_adds_no_cycle(rng, cycles, least, most):
    times = np.arange(8 * 250) / 250
    x = background(rng, (50, len(times)), 250, 1.0)
    x += 30 * np.array([burst(times, 6, cycles / hz, hz) for hz in np.linspace(5, 25, 50)])

    events = detect_peak_oscillations(x, 250, band=(4, 30)).query("onset < 6.1 and offset > 6")

    assert least <= events["channel"].nunique() / 50 <= most
