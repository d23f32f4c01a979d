from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cortiscope.studies.simulate.signals import background
from decoders.calibration import Centring
from decoders.decoder import Decoder, Member
from decoders.familiarity import (
    FamiliarityRun,
    calibration_removes_gain,
    departures,
    fit_familiarity,
    judge,
    measures_for,
    widened,
)
from decoders.windows import SlidingWindows
from features.signal_measures import MEASURES, WHITE_FLATNESS, SignalMeasures
from tests.helpers import design, pipeline_of, tone

SFREQ, WINDOWS = 128, 40
MEASURE = measures_for(pipeline_of(sfreq=128.0))
TIMES = np.arange(WINDOWS, dtype=float)
SECONDS = WINDOWS + 3


def windows_of(signal):
    view = np.lib.stride_tricks.sliding_window_view(signal.astype(np.float32), 4 * SFREQ, axis=1)
    return view[:, ::SFREQ].swapaxes(0, 1)


def person(rng, channels=6, gain=1.0):
    sources = background(rng, (channels + 1, SECONDS * SFREQ), SFREQ, slope=1.5)
    return 10 * gain * (sources[1:] + 0.7 * sources[0])


def fitted(signals, trials, labels=None):
    metadata, classes = design(trials, WINDOWS)
    measured = MEASURE(np.concatenate([windows_of(signal) for signal in signals]))
    return fit_familiarity(measured, metadata, classes if labels is None else labels)


def cohort(channels=6, gains=(0.75, 0.9, 1.1, 1.3)):
    rng = np.random.default_rng(1)
    signals = [person(rng, channels, gain) for gain in gains]
    return signals, [(number, number, 0) for number in range(len(gains))]


def flagged(familiarity, signal, repaired=None):
    return FamiliarityRun(familiarity).push(TIMES, MEASURE(windows_of(signal)), repaired)


def share(familiarity, signal, repaired=None):
    return flagged(familiarity, signal, repaired).any(axis=(1, 2)).mean()


def told(familiarity, signal):
    excess = flagged(familiarity, signal)[-1:]
    (found,) = departures(familiarity, MEASURE, windows_of(signal)[-1:], excess)
    return {departure.way: departure for departure in found}


def heartbeat():
    phase = np.arange(SECONDS * SFREQ) / SFREQ * 1.2 % 1
    return 150 * np.exp(-(((phase - 0.3) / 0.015) ** 2)) + 30 * np.exp(
        -(((phase - 0.6) / 0.06) ** 2)
    )


@pytest.fixture(scope="module")
def familiarity():
    return fitted(*cohort())


@pytest.mark.parametrize("channels", [1, 2, 6, 70])
def test_noise_a_tone_and_a_heartbeat_are_unfamiliar_and_a_new_person_is_not(rng, channels):
    familiarity, new = fitted(*cohort(channels)), person(rng, channels, gain=1.5)
    gains, noise = rng.uniform(0.5, 1.5, (channels, 1)), rng.normal(size=new.shape)
    planted = {
        "noise": 14 * noise,
        "tone": 20 * gains * tone(10.1, SECONDS, SFREQ) + 0.1 * noise,
        "spiky": gains * heartbeat() + noise,
    }

    assert share(familiarity, new) == 0
    for way, signal in planted.items():
        assert share(familiarity, signal) >= 0.95
        assert way in told(familiarity, signal)


@pytest.mark.parametrize(("usual", "gain", "way"), [(0.7, 4, "large"), (1.4, 0.25, "small")])
def test_a_wrong_gain_shows_in_a_person_whose_amplitude_hides_it(rng, usual, gain, way):
    familiarity = fitted(*cohort(gains=np.geomspace(0.75, 1.3, 12)))
    signal = person(rng, gain=usual)

    assert share(familiarity, signal) == 0
    assert share(familiarity, gain * signal) == 1
    assert told(familiarity, gain * signal)[way].factor == pytest.approx(usual * gain, rel=0.25)
    personal = familiarity.for_person(MEASURE(windows_of(gain * signal)))
    assert (share(personal, gain * signal), share(personal, signal)) == (0, 1)


def test_a_focal_seizure_is_found_on_its_channels_and_only_while_it_lasts(familiarity, rng):
    signal = person(rng)
    signal[[1, 2], 20 * SFREQ : 30 * SFREQ] += 200 * tone(4, 10, SFREQ)

    marks = flagged(familiarity, signal).any(axis=(1, 2))

    assert marks[20:27].all()
    assert not marks[:17].any()
    assert not marks[30:].any()
    found = told(familiarity, np.roll(signal, 15 * SFREQ, axis=1))
    assert found["large"].channels == (1, 2)


def test_a_seizure_shows_by_its_rhythm_where_training_held_larger_artefacts(rng):
    def with_pops(signal):
        since = np.arange(SECONDS * SFREQ) / SFREQ % 5
        return signal + np.eye(6)[:, :1] * 3000 * np.exp(-since / 0.1)

    signals, trials = cohort()
    familiarity, signal = fitted([*map(with_pops, signals)], trials), person(rng)
    moved = with_pops(signal)
    signal[0, 20 * SFREQ : 30 * SFREQ] += 150 * tone(3, 10, SFREQ)

    assert flagged(familiarity, signal).any(axis=(1, 2))[20:27].all()
    assert told(familiarity, np.roll(signal, 15 * SFREQ, axis=1))["rhythm"].channels == (0,)
    assert not flagged(familiarity, moved)[..., MEASURES.index("rhythm")].any()


def test_noise_is_unfamiliar_where_the_training_data_was_nearly_as_flat(rng):
    def nearly_white(rng):
        return person(rng) + 16 * rng.normal(size=(6, SECONDS * SFREQ))

    familiarity = fitted([nearly_white(rng) for _ in range(4)], cohort()[1])

    assert share(familiarity, nearly_white(rng)) == 0
    assert "noise" in told(familiarity, 16 * rng.normal(size=(6, SECONDS * SFREQ)))


@pytest.mark.parametrize("continuous", [False, True])
def test_an_extreme_that_is_rare_in_training_is_familiar_if_it_has_a_label(rng, continuous):
    def seizure(size):
        return person(rng) + size * tone(3, SECONDS, SFREQ)

    signals, trials = cohort(gains=np.linspace(0.8, 1.2, 12))
    metadata, _ = design([*trials, (0, 0, 1)], WINDOWS)
    windows = np.concatenate([windows_of(signal) for signal in [*signals, seizure(300)]])
    kept = np.arange(12 * WINDOWS + 4)  # under 1% of the windows
    labels = (kept >= 12 * WINDOWS).astype(int)
    labels = labels[:, np.newaxis] + rng.normal(0, 0.02, (len(kept), 1)) if continuous else labels

    familiarity = fit_familiarity(MEASURE(windows[kept]), metadata.subset(kept), labels)

    assert share(familiarity, seizure(400)) <= 0.05
    assert share(fitted(signals, trials), seizure(400)) == 1
    assert share(familiarity, 14 * rng.normal(size=signals[0].shape)) == 1


def test_the_margin_is_what_held_out_people_need():
    alike, varied = (fitted(*cohort(gains=gains)) for gains in ([1] * 8, [1] * 7 + [3]))
    signal = person(np.random.default_rng(5), gain=5)

    assert (share(alike, signal), share(varied, signal)) == (1, 0)


def test_one_person_leaves_room_for_others(rng):
    assert share(fitted(*cohort(gains=[1])), person(rng, gain=2.2)) == 0


def test_a_repaired_window_may_be_of_lower_rank_but_not_noise(familiarity, rng):
    signal, repaired = person(rng), np.ones(WINDOWS, dtype=bool)
    signal[1:] = 0.9 * signal[0] + 0.1 * signal[1:]
    noise = np.tile(14 * rng.normal(size=signal.shape[1]), (len(signal), 1))

    assert set(told(familiarity, signal)) == {"alike"}
    assert share(familiarity, signal, repaired) == 0
    assert share(familiarity, noise, repaired) == 1


@pytest.mark.parametrize(("statistic", "removed"), [(np.log, True), (np.square, False)])
def test_centring_removes_a_gain_only_from_logarithms(rng, statistic, removed):
    head = SimpleNamespace(predict=lambda features: features)
    member = Member(
        lambda windows: statistic(windows[:].std(axis=2)), head, transforms=[Centring()]
    )
    windows = SlidingWindows.from_array(
        windows_of(person(rng) * np.linspace(1, 3, SECONDS * SFREQ))
    )

    assert calibration_removes_gain(Decoder([member]), windows) == removed


def test_a_persons_further_windows_become_familiar(familiarity, rng):
    signal = person(rng, gain=5)
    measured, (metadata, labels) = MEASURE(windows_of(signal)), design([(0, 0, 0)], WINDOWS)

    wider = widened(familiarity, measured, metadata, labels)

    assert set(judge(familiarity, measured, metadata)) == {"large"}
    assert share(wider, signal) == share(wider, person(rng)) == 0


@given(cuts=st.sets(st.integers(1, WINDOWS - 1)), gain=st.floats(1.8, 3))
def test_how_the_windows_are_grouped_changes_nothing(familiarity, cuts, gain):
    signal = person(np.random.default_rng(2))
    signal[:, 8 * SFREQ : 36 * SFREQ] *= gain
    measured, run = MEASURE(windows_of(signal)), FamiliarityRun(familiarity)

    parts = np.split(np.arange(WINDOWS), sorted(cuts))
    excess = np.concatenate([run.push(TIMES[part], measured.subset(part)) for part in parts])

    assert np.array_equal(excess, FamiliarityRun(familiarity).push(TIMES, measured))


@given(samples=st.integers(2, 600), high=st.floats(0.5, 64), gain=st.sampled_from([0, 1e-6, 1e9]))
def test_the_measures_are_finite_and_only_the_amplitude_has_the_gain(samples, high, gain):
    measures = SignalMeasures(128.0, samples, 0.3, high, [(20.0, 25.0)])
    if not measures.possible:
        assert samples < 16
        return
    windows = np.random.default_rng(0).standard_normal((2, 3, samples), dtype=np.float32)

    plain, scaled = measures(windows).values, measures(gain * windows).values

    assert np.isfinite(scaled).all()
    if gain:
        assert scaled - plain == pytest.approx(
            np.eye(len(MEASURES))[[0, 0]] * np.log(gain), abs=0.01
        )


def test_a_rhythm_is_the_power_of_its_line_against_the_windows_amplitude(rng):
    signal = person(rng)
    signal[2] += 500 * tone(5, SECONDS, SFREQ)

    amplitudes, rhythms = MEASURE(windows_of(signal)).values.T[[0, MEASURES.index("rhythm")]]

    # A Hann taper leaves a quarter of the samples times the amplitude, and half that on each side.
    line = 500 * np.ptp(tone(5, 1, SFREQ)) / 2 * SFREQ * np.sqrt(1.5)
    assert rhythms + amplitudes == pytest.approx(np.full(WINDOWS, np.log(line)), abs=0.03)


def test_white_noise_has_the_flatness_and_kurtosis_of_theory(rng):
    means = MEASURE(windows_of(rng.normal(size=(20, SECONDS * SFREQ)))).values.mean(axis=0)
    by_name = dict(zip(MEASURES, means, strict=True))

    assert by_name["flatness"] == pytest.approx(WHITE_FLATNESS, abs=0.05)
    assert np.exp(by_name["kurtosis"]) == pytest.approx(3, abs=0.3)
