"""All signals are simulated, unless a test takes `data`."""

import mne
import numpy as np
import pytest
from scipy import signal
from scipy.io import loadmat

from cortiscope.studies.simulate.signals import background, band_noise, burst, rhythm
from features import detect_cyclic_oscillations
from features.errors import PRESETS
from features.oscillations import boxes, cyclic, periodicity, spectrogram, table
from features.oscillations.cyclic import CyclicMethod
from features.oscillations.merging import merge_overlapping
from simulations.sleep import sleep

SFREQ = 250
TIMES = np.arange(8 * SFREQ) / SFREQ


def pink(rng, rows, seconds=8):
    return background(rng, (rows, seconds * SFREQ), SFREQ, 1.0)


def test_the_map_is_mnes_morlet_power(rng):
    noise = pink(rng, 1, 20)

    tfr = spectrogram.spectrogram(noise, SFREQ, 4, 40)

    mne_power = mne.time_frequency.tfr_array_morlet(
        noise[None], SFREQ, tfr.freqs, 7, output="power"
    )[0, 0]
    places = np.arange(tfr.power.shape[2]) / tfr.rate * SFREQ
    inner = (places > 2 * SFREQ) & (places < 18 * SFREQ)
    for row, mne_row in zip(tfr.power[0], mne_power, strict=True):
        assert (
            np.corrcoef(row[inner], np.interp(places, range(len(mne_row)), mne_row)[inner])[0, 1]
            > 0.999
        )


def test_a_lasting_rhythm_does_not_raise_the_background(rng):
    x = background(rng, (1, 60 * SFREQ), SFREQ, 1.8)
    maps = [
        spectrogram.spectrogram(trace, SFREQ, 1, 40)
        for trace in (x, x + burst(np.arange(x.size) / SFREQ, 0, 60, 10))
    ]

    fit = spectrogram.BackgroundFit()
    plain, raised = (
        spectrogram.background(tfr.power, tfr.power[:, 0] >= 0, fit)[0] for tfr in maps
    )

    np.testing.assert_allclose(raised, plain, rtol=0.15)
    assert np.median(plain / maps[0].power[0].mean(axis=1)) == pytest.approx(1, abs=0.1)


def test_a_sawtooths_fundamental_is_found_and_not_its_harmonics(rng):
    hz = rng.uniform(5, 12, 200)
    x = pink(rng, len(hz)) + 1.5 * np.array(
        [burst(TIMES, 3, 1.5, frequency, rise=1) for frequency in hz]
    )

    events = detect_cyclic_oscillations(x, SFREQ).query("onset < 4.5 and offset > 3")

    true = hz[events["channel"]]
    assert events["channel"][(events["frequency"] - true).abs() < 1].nunique() >= 0.95 * len(hz)
    assert events["channel"][events["frequency"] > 1.5 * true].nunique() <= 0.05 * len(hz)


def test_a_harmonic_is_not_found_in_a_band_that_leaves_its_fundamental_out(rng):
    x = pink(rng, 10) + 5 * burst(TIMES, 2, 4, 6.5, rise=1)

    assert len(detect_cyclic_oscillations(x, SFREQ, band=(11, 16))) <= 1


@pytest.mark.parametrize(("multiple", "size", "band"), [(2, 3, (11, 16)), (3, 2, (4, 30))])
def test_a_harmonic_that_repeats_well_by_itself_is_known_by_its_fundamental(
    rng, multiple, size, band
):
    noise = pink(rng, 1)
    harmonic = size * burst(TIMES, 2, 4, 6 * multiple)

    alone, together = (
        detect_cyclic_oscillations(
            noise + harmonic + gain * burst(TIMES, 2, 4, 6), SFREQ, band=band
        )
        for gain in (0, 3)
    )

    assert (alone["frequency"] > 11).any()
    assert not (together["frequency"] > 11).any()


@pytest.mark.parametrize(
    ("waves", "kept"),
    [({12: 1}, True), ({12.8: 1}, True), ({14: 1}, False), ({12: 1, 6: 2}, False)],
    ids=str,
)
def test_the_signal_must_repeat_best_at_the_frequency_of_its_box(waves, kept):
    x = sum(size * burst(TIMES, 0, 8, hz) for hz, size in waves.items())
    box = np.zeros((1, 9))
    box[0, [boxes.START, boxes.STOP, boxes.CENTRE]] = 3, 5, 12
    tfr = spectrogram.spectrogram(x[None], SFREQ, 2, 40)

    events, _ = CyclicMethod(SFREQ, (2, 40))._periodic_events(
        box, np.array([0]), cyclic._running_sums(tfr), tfr.trace_rate, np.ones(1), np.zeros((1, 1))
    )

    assert len(events) == kept


def test_the_autocorrelations_peaks_are_those_that_scipy_finds():
    lags = np.arange(56) / periodicity.POINTS_PER_CYCLE
    r = np.cos(2 * np.pi * lags**1.1) * np.array([0.5, 0.9, 0.6])[(lags - 0.5).astype(int)]
    places = np.arange(1, 4) ** (1 / 1.1)

    spacing, irregularity, first, highest = periodicity.peak_spacing(r)

    heights = r[signal.find_peaks(r)[0]]
    assert first == heights[0]
    assert highest == heights.max()
    assert spacing == pytest.approx(
        np.average(places / [1, 2, 3], weights=(heights * [1, 2, 3]) ** 2), abs=0.01
    )
    assert irregularity == pytest.approx(
        np.abs(np.diff(places, prepend=0) / spacing - 1).max(), abs=0.01
    )


def test_a_ringing_counts_only_for_the_cycles_that_carry_its_power(rng):
    ringing = burst(TIMES, 3, 5, 10) * np.exp(-np.abs(TIMES - 3) / 0.4)
    x = pink(rng, 1) + 40 * ringing

    few, many = (detect_cyclic_oscillations(x, SFREQ, min_cycles=cycles) for cycles in (3, 6))

    assert few["cycles"].max() > 6
    assert many.empty


def test_asking_for_a_peak_in_frequency_weeds_out_some_bursts_of_noise(rng, monkeypatch):
    x = pink(rng, 8, 30)
    on = np.arange(30 * SFREQ) % (3 * SFREQ) < 0.4 * SFREQ
    x += 3 * on * np.array([band_noise(rng, x.shape[1], SFREQ, (12, 36)) for _ in x])

    events = detect_cyclic_oscillations(x, SFREQ)

    monkeypatch.setattr("features.oscillations.cyclic._MIN_PROMINENCE", 0)
    assert len(events) < 0.9 * len(detect_cyclic_oscillations(x, SFREQ))


@pytest.mark.parametrize("slope", [0, 1, 2])
def test_noise_gives_few_events(rng, slope):
    events = detect_cyclic_oscillations(background(rng, (20, 60 * SFREQ), SFREQ, slope), SFREQ)

    assert len(events) / 20 < 1.5


def test_a_knee_a_filter_or_a_louder_state_is_no_rhythm(rng):
    x = pink(rng, 10, 60)
    hz = np.fft.rfftfreq(60 * SFREQ, 1 / SFREQ)
    knee = np.fft.irfft(np.fft.rfft(rng.standard_normal(x.shape)) / np.sqrt(1000 + hz**3))
    filtered = signal.sosfiltfilt(signal.butter(4, 15, fs=SFREQ, output="sos"), x)
    louder = x * np.where(np.arange(x.shape[1]) < 20 * SFREQ, 2, 1)

    rates = [
        len(detect_cyclic_oscillations(noise, SFREQ)) / 10 for noise in (knee, filtered, louder)
    ]

    assert np.less(rates, [3, 3, 5]).all()


def test_slow_events_are_not_joined_across_a_fault():
    x = burst(np.arange(120 * SFREQ) / SFREQ, 0, 120, 0.3)
    x[60 * SFREQ] = np.nan

    with pytest.warns(UserWarning, match="missing"):
        events = detect_cyclic_oscillations(x, SFREQ, band=(0.2, 4))

    assert events.query("duration > 40")["onset"].tolist() == pytest.approx([0, 60], abs=1 / 0.3)


@pytest.mark.parametrize(("cycles", "least", "most"), [(1, 0, 0.15), (3, 0.9, 1)])
def test_one_cycle_is_no_oscillation(rng, cycles, least, most):
    x = pink(rng, 40) + 10 * burst(TIMES, 3, cycles / 10, 10)

    events = detect_cyclic_oscillations(x, SFREQ).query("onset < 3.1 and offset > 3")

    assert least <= events["channel"].nunique() / 40 <= most


@pytest.mark.parametrize("sfreq", [100, 200])
def test_spindles_are_found_among_large_slow_waves(rng, sfreq):
    x, spindles = sleep(rng, 1800, sfreq)

    events = detect_cyclic_oscillations(x, sfreq, band=(11, 16)).query("duration >= 0.5")

    middles = (spindles @ [1, 0.5])[:, np.newaxis]
    hits = (events["onset"].to_numpy() < middles) & (middles < events["offset"].to_numpy())
    assert hits.any(axis=1).mean() > 0.7
    assert hits.any(axis=0).mean() > 0.9


def test_an_event_across_two_parts_of_a_long_signal_stays_one(rng):
    x = pink(rng, 1, 120)[0] + 3 * burst(np.arange(120 * SFREQ) / SFREQ, 45, 30, 9)

    events = detect_cyclic_oscillations(x, SFREQ, band=(6, 12))

    np.testing.assert_allclose(
        events.query("duration > 2")[["onset", "offset"]], [[45, 75]], atol=0.3
    )


@pytest.mark.parametrize("band", [None, (1, 100)])
def test_mains_hum_does_not_hide_a_rhythm(rng, band):
    x = pink(rng, 1)[0] + 2 * burst(TIMES, 3, 2, 20) + 20 * burst(TIMES, 0, 8, 50)

    events = detect_cyclic_oscillations(x, SFREQ, band=band)

    assert events["frequency"].tolist() == pytest.approx([20], abs=1)


def test_only_overlapping_boxes_of_like_frequency_merge():
    events = np.ones((4, len(table.MEASURED)))
    events[:, :3] = [[0, 2, 10], [1, 2, 11], [1, 1, 20], [5, 1, 10]]

    assert sorted(merge_overlapping(events)[:, :3].tolist()) == [
        [0, 3, 10.5],
        [1, 1, 20],
        [5, 1, 10],
    ]


@pytest.mark.filterwarnings("ignore:The band is narrowed")
@pytest.mark.parametrize(
    ("name", "sfreq", "band"),
    [
        ("example_sinusoidal_data_v1.mat", 400, (5.5, 7.5)),
        ("example_non_sinusoidal_data_v1.mat", 400, (5.5, 7.5)),
        ("data_for_figure8.mat", 500, (6.5, 9.5)),
        ("m1_beta.npy", 1000, (12, 21)),
    ],
)
def test_the_methods_own_examples_give_their_fundamental_alone(data, name, sfreq, band):
    path = data / "cho-examples" / name
    x = np.load(path) if path.suffix == ".npy" else loadmat(path)["raw_data"].ravel()

    events = detect_cyclic_oscillations(x, sfreq)

    assert len(events)
    assert events["frequency"].between(*band).all()


def share_with(events, rows):
    return events["channel"].nunique() / rows


@pytest.mark.parametrize(
    ("size", "beta", "alpha"),
    [(1.5, (2, 4), (2, 4)), (1, (3, 1), (0, 8)), (3, (0, 8), (0, 8))],
    ids=["together", "a burst in lasting alpha", "both lasting"],
)
def test_beta_is_found_beside_an_independent_alpha_of_twice_the_size(rng, size, beta, alpha):
    hz = np.linspace(15, 33, 80)
    x = pink(rng, len(hz)) + 2 * size * burst(TIMES, *alpha, 10)
    x += size * np.array([burst(TIMES, *beta, frequency) for frequency in hz])

    ours, patents = (
        events[(events["frequency"] - hz[events["channel"]]).abs() < 1.5]
        for events in (detect_cyclic_oscillations(x, SFREQ, preset=name) for name in PRESETS)
    )

    assert share_with(ours, len(hz)) >= 0.9
    assert share_with(patents, len(hz)) < 0.3


@pytest.mark.parametrize("multiple", [2, 3])
def test_at_a_multiple_of_alpha_only_the_phase_tells_a_harmonic_from_a_rhythm(rng, multiple):
    phases = np.array([10 + 0.5 * rhythm(rng, len(TIMES), SFREQ, 0, 0.5) for _ in range(41)])
    phases = 2 * np.pi * np.cumsum(phases, axis=1) / SFREQ
    alpha = pink(rng, 40) + 3 * np.sin(phases[1:])

    locked, free = (
        detect_cyclic_oscillations(alpha + 1.5 * np.sin(multiple * phase + 1), SFREQ).query(
            f"abs(frequency - {10 * multiple}) < 3"
        )
        for phase in (phases[1:], phases[:-1])
    )

    assert share_with(locked, 40) < 0.05
    assert share_with(free, 40) >= 0.9


def bursts_of(rng, cycles, size):
    """Return the events that touch 100 bursts of any frequency and phase."""
    hz, phases = rng.uniform([[6], [0]], [[25], [2 * np.pi]], (2, 100))[..., np.newaxis]
    on = (TIMES >= 3) & (3 + cycles / hz > TIMES)
    x = pink(rng, 100) + size * on * np.sin(2 * np.pi * hz * TIMES + phases)
    events = detect_cyclic_oscillations(x, SFREQ)
    return events[
        (events["onset"] < 3 + cycles / hz[events["channel"], 0]) & (events["offset"] > 3)
    ]


@pytest.mark.parametrize("size", [5, 30])
def test_a_cycle_and_a_half_is_no_oscillation(rng, size):
    assert share_with(bursts_of(rng, 1.5, size), 100) < 0.1


@pytest.mark.parametrize(("cycles", "size"), [(2, 5), (2, 30), (3, 5)])
def test_a_short_burst_has_its_cycles_within_a_half(rng, cycles, size):
    events = bursts_of(rng, cycles, size)

    assert share_with(events[(events["cycles"] - cycles).abs() <= 0.5], 100) > 0.85
    assert events["cycles"].min() >= 2


def test_the_patents_method_rejects_harmonics_by_the_raw_autocorrelation_alone(rng):
    x = pink(rng, 20) + 4 * burst(TIMES, 3, 2, 7, rise=1)

    strict, lax = (
        detect_cyclic_oscillations(x, SFREQ, preset="paper", **criteria)
        for criteria in ({}, {"agreement": 100, "regularity": 100})
    )

    assert share_with(strict[(strict["frequency"] - 7).abs() < 1], 20) >= 0.9
    assert share_with(strict[strict["frequency"] > 10], 20) <= 0.05
    assert share_with(lax[lax["frequency"] > 10], 20) > 0.5
