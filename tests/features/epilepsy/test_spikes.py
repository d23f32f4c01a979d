import numpy as np
import pytest
from scipy import signal

import cortiscope
from cortiscope.studies.simulate.signals import background, bump, rhythm
from features import detect_spikes
from features.epilepsy.aspire import subspace_correlation
from features.epilepsy.deflections import spike_traces
from features.epilepsy.discharges import steep_in_db8
from features.epilepsy.fpcm import spline_filters
from features.epilepsy.rules import PREDICATES
from features.epilepsy.whitening import Whitened
from features.errors import InputError, InputWarning
from features.statistics import robust_sd
from simulations.epilepsy import focal_spikes, resampled, spike_and_wave, spikes_among_artefacts

SFREQ = 256
ONE_CHANNEL = ["fpcm", "topography"]


def planted(rng, times, seconds=12, sfreq=SFREQ, height=12, **shape):
    t = np.arange(round(seconds * sfreq)) / sfreq
    spikes = sum(height * spike_and_wave(t - time, **shape) for time in times)
    return background(rng, (1, len(t)), sfreq, 1.0)[0] + spikes


def trace_of(x):
    return next(spike_traces(x[None], SFREQ, np.ones((1, len(x)), bool), np.array([0])))


@pytest.mark.parametrize("count", [1, 2, 7, 10])
def test_the_robust_sd_is_that_of_the_median(rng, count):
    x = rng.normal(size=(3, count))

    assert robust_sd(x) == pytest.approx(np.median(np.abs(x), axis=1) / 0.6745)


def test_a_triangle_is_fitted_at_its_peak_and_with_its_height(rng):
    x = background(rng, (1, 30 * SFREQ), SFREQ, 1.0)[0]
    x -= 40 * np.interp(np.arange(len(x)), [990, 1000, 1020], [0, 1, 0])

    snr, sds = Whitened(trace_of(x)).triangles(((20, 10), (10, 20), (4, 8)))

    assert np.unravel_index(snr.argmin(), snr.shape) == (1, 1000)
    assert snr[1, 1000] * sds[1] == pytest.approx(-40, rel=0.08)
    assert snr[:, 2000:].std(axis=1) == pytest.approx(1, abs=0.08)


def test_a_channel_gives_the_same_spikes_beside_others(rng):
    x = np.array([gain * planted(rng, [3, 8]) + 100 * gain for gain in (1, -50, 1e4)])
    x[0, 5 * SFREQ : 6 * SFREQ] = np.nan

    with pytest.warns(InputWarning):
        together = detect_spikes(x, SFREQ).query("channel == 1")

    assert together.snr.tolist() == pytest.approx(detect_spikes(x[1], SFREQ).snr.tolist())
    assert len(together) == 2


def test_the_filters_recover_a_spline_and_keep_any_fit_continuous(rng):
    model, filters = spline_filters(4, 6, 40)
    c = np.array([-2.5, -10, 2, -10, -0.01, 6])  # The wave starts at 2, where the line ends.

    assert filters @ (model @ c) == pytest.approx(c)
    _, c2, c3, c4, c5, c6 = filters @ rng.normal(size=len(model))
    assert (c2, 6 * c3 + c4) == pytest.approx((c4, 20**2 * c5 + c6))


@pytest.mark.parametrize(
    ("sfreq", "options"),
    [
        (128, {}),
        (256, {"widths": (0.07, 0.12)}),
        (500, {"slope": 2, "height": 4}),
        (1000, {"alpha": 1.5}),
    ],
)
def test_spikes_are_told_from_artefacts_twice_their_size(rng, sfreq, options):
    x, events = spikes_among_artefacts(rng, 180, sfreq, **options)
    hum = 3 * np.sin(2 * np.pi * 50.05 * np.arange(len(x)) / sfreq)

    detected = detect_spikes(x + hum + 500, sfreq)

    spikes = events[events.kind == "spike"]
    near = np.abs(np.subtract.outer(detected.peak_time.to_numpy(), spikes.time.to_numpy())) < 0.03
    assert near.any(axis=0).sum() >= 0.93 * max(len(spikes), len(detected))
    marks, matches = np.nonzero(near)
    assert (
        (detected.polarity.iloc[marks] == "positive").to_numpy() == (spikes.sign.iloc[matches] > 0)
    ).all()


@pytest.mark.parametrize("method", ONE_CHANNEL)
@pytest.mark.parametrize("sfreq", [200, 5000])
def test_a_spike_in_three_seconds_is_measured(rng, method, sfreq):
    x = -10 * planted(rng, [1.4], 3, sfreq, height=20, width=0.06)

    (event,) = detect_spikes(x, sfreq, method=method, channels=["T3"]).itertuples()

    assert event.channel == "T3"
    assert event.trial_type == "spike"
    assert event.polarity == "negative"
    assert event.peak_time == pytest.approx(1.4, abs=0.006)
    assert event.onset < event.peak_time < event.onset + event.duration
    assert (event.duration, event.amplitude) == pytest.approx((0.06, 200), rel=0.3)


@pytest.mark.parametrize("method", ONE_CHANNEL)
@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_scale_does_not_matter(rng, method, scale):
    detected = detect_spikes(scale * planted(rng, [3, 8]), SFREQ, method=method)

    assert detected.peak_time.tolist() == pytest.approx([3, 8], abs=0.01)


@pytest.mark.parametrize("method", [*ONE_CHANNEL, "ica"])
def test_clean_channels_give_an_empty_table(rng, method):
    x = background(rng, (4, 30 * SFREQ), SFREQ, 1.5) + rhythm(rng, 30 * SFREQ, SFREQ, 10, 1)

    detected = detect_spikes(x, SFREQ, method=method)

    assert detected.empty
    assert {"onset", "frequency", "peak_time", "amplitude", "polarity"} < set(detected)


@pytest.mark.filterwarnings("ignore::features.errors.InputWarning")
@pytest.mark.parametrize("method", ONE_CHANNEL)
def test_steps_pops_clipping_and_edges_are_no_spikes(rng, method):
    t = np.arange(20 * SFREQ) / SFREQ
    x = planted(rng, [0.02, 19.97, 17], 20) + 15 * (t > 3) - 15 * (t > 5)
    x += 25 * (t > 7) * np.exp(-np.abs(t - 7) / 0.04) + 25 * (t == 9)
    x = np.minimum(x + 60 * np.exp(-0.5 * ((t - 12) / 0.05) ** 2), 30)

    assert detect_spikes(x, SFREQ, method=method).peak_time.tolist() == pytest.approx(
        [17], abs=0.01
    )


def test_a_gap_and_a_dead_channel_are_passed_over(rng):
    x = np.array([planted(rng, [3, 8]), np.zeros(12 * SFREQ)])
    x[0, 5 * SFREQ : 6 * SFREQ] = np.nan

    with pytest.warns(InputWarning):
        detected = detect_spikes(x, SFREQ)

    assert detected.peak_time.tolist() == pytest.approx([3, 8], abs=0.01)


def test_a_spike_where_two_parts_meet_is_found_once(rng):
    detected = detect_spikes(planted(rng, [60], 120), SFREQ)

    assert detected.peak_time.tolist() == pytest.approx([60], abs=0.01)


def test_each_spike_of_a_run_at_3_hz_is_found(rng):
    times = 10 + np.arange(12) / 3

    detected = detect_spikes(planted(rng, times, 30), SFREQ)

    assert detected.peak_time.tolist() == pytest.approx(times, abs=0.01)


def test_rules_choose_polarity_size_and_whether_a_wave_is_needed(rng):
    t = np.arange(12 * SFREQ) / SFREQ
    x = planted(rng, [2]) - 30 * spike_and_wave(t - 5) + 40 * spike_and_wave(t - 8, share=0)
    usual = {name: text for name, (text, _) in PREDICATES.items()}

    def times(**rules):
        return detect_spikes(x, SFREQ, rules=rules).peak_time.round(1).tolist()

    assert times() == [2, 5]
    assert times(polarity="negative") == [5]
    assert times(predicates=usual | {"large": "amplitude > 20"}) == [5]
    assert times(predicates=usual | {"slow_wave": "snr > 0"}) == [2, 5, 8]
    assert times(threshold=200) == []


def test_a_spike_may_be_required_on_several_channels(rng):
    x = np.array([planted(rng, [3, 8]), planted(rng, [3.02]), planted(rng, [5])])

    detected = detect_spikes(x, SFREQ, min_channels=2)

    assert detected[["channel", "channels"]].to_numpy().tolist() == [[0, 2], [1, 2]]
    assert detected.equals(detect_spikes(x, SFREQ, rules={"min_channels": 2}))


@pytest.mark.parametrize("method", ONE_CHANNEL)
def test_faint_spikes_are_the_same_at_any_rate(rng, method):
    x, _ = spikes_among_artefacts(rng, 120, 1024, height=4.5, kinds=["spike"])
    x = signal.sosfiltfilt(signal.butter(8, 45, fs=1024, output="sos"), x)

    counts = [
        len(detect_spikes(resampled(x, 1024, sfreq), sfreq, method=method))
        for sfreq in (1024, 128, 200, 400)
    ]

    assert 15 < counts[0] < 58  # So some are near the threshold.
    assert counts == pytest.approx([counts[0]] * 4, rel=0.1)


def heartbeats(t):
    return sum(
        7 * bump(t, at, 0.008) - 2 * bump(t, at + 0.25, 0.05) for at in np.arange(2, 30, 0.9)
    )


def saccades(t):
    return sum(
        2 * (t > at + 0.01) * np.exp(-np.abs(t - at) / 1.5) - 5.5 * bump(t, at, 0.004)
        for at in np.arange(2, 30, 2.5)
    )


def quick_blinks(t):
    return sum(
        12 * bump(t, at, 0.028) - 2 * bump(t, at + 0.25, 0.1) for at in np.arange(2, 30, 2.5)
    )


@pytest.mark.filterwarnings("ignore:.*heartbeat")
@pytest.mark.parametrize("artefacts", [heartbeats, saccades, quick_blinks])
def test_the_heart_and_the_eyes_are_told_from_focal_and_widespread_spikes(rng, artefacts):
    t = np.arange(40 * SFREQ) / SFREQ
    x = background(rng, (12, len(t)), SFREQ, 1.0)
    x[:8] += artefacts(t)
    x -= 14 * spike_and_wave(t - 33)
    x[3] -= 8 * spike_and_wave(t - 37)

    detected = detect_spikes(x, SFREQ)

    untested = detect_spikes(x, SFREQ, rules={"widespread": 0})
    assert detected.query("peak_time > 31").peak_time.round().tolist() == [33] * 12 + [37]
    assert (detected.peak_time < 31).sum() < 0.05 * (untested.peak_time < 31).sum()


@pytest.mark.parametrize("height", [-8, -18])
def test_periodic_discharges_are_no_heartbeat(rng, height):
    x = np.array([planted(rng, np.arange(2, 18), 20, height=height) for _ in range(6)])

    assert len(detect_spikes(x, SFREQ)) == 6 * 16


@pytest.mark.filterwarnings("ignore::features.errors.InputWarning")
@pytest.mark.parametrize(
    ("name", "channels"), [("eegmmidb/S00?R08.edf", 64), ("eegmat/Subject*0_2.edf", 19)]
)
def test_healthy_people_have_few_spikes_and_planted_ones_are_found(data, rng, name, channels):
    recordings = list(map(cortiscope.read, sorted(data.glob(name))))
    pieces = [recording.get_data(0, 58)[:channels] for recording in recordings]
    sfreq, x, times = recordings[0].sfreq, pieces[0].copy(), np.arange(3, 57, 3)
    t = np.arange(x.shape[1]) / sfreq
    x[4:7] -= np.outer([3, 6, 3] * x[4:7].std(axis=1), sum(spike_and_wave(t - at) for at in times))

    false_alarms = sum(len(detect_spikes(piece, sfreq)) for piece in pieces)
    detected = detect_spikes(x, sfreq).query("channel == 5").peak_time.to_numpy()

    assert false_alarms / (len(pieces) * channels * 58 / 60) < 0.1
    assert (np.abs(np.subtract.outer(times, detected)).min(axis=1) < 0.03).mean() > 0.9


def test_the_published_fpcm_judges_by_the_spline_alone(rng):
    t = np.arange(12 * SFREQ) / SFREQ
    x = planted(rng, [2], height=20, share=0.35) - 20 * spike_and_wave(t - 5, share=0.35)
    x += 20 * spike_and_wave(t - 8, share=1.2)  # Its peak is less than its wave.
    rules = {"widths": 0.05, "waves": 0.25}

    published = detect_spikes(x, SFREQ, preset="paper", rules=rules)

    assert published.peak_time.tolist() == pytest.approx([2, 5], abs=0.01)
    assert published.polarity.tolist() == ["positive", "negative"]
    assert detect_spikes(x, SFREQ, rules=rules).peak_time.round().tolist() == [2, 5, 8]


def test_the_published_topography_does_not_check_the_trace(rng):
    t = np.arange(12 * SFREQ) / SFREQ
    x = planted(rng, [3]) + 15 * (t > 8) * np.exp(-np.abs(t - 8) / 0.1)

    ours, published = (
        detect_spikes(x, SFREQ, method="topography", preset=name) for name in ("default", "paper")
    )

    assert ours.peak_time.round().tolist() == [3]
    assert published.peak_time.round().tolist() == [3, 8]


def test_aspires_own_limits_need_ten_spikes_of_a_source(rng):
    x, events = focal_spikes(rng, 40, SFREQ, channels=8, height=15)

    detected = detect_spikes(x, SFREQ, method="ica", preset="paper")

    assert events.channel.value_counts().to_dict() == {2: 10, 5: 9}
    # The blinks on channel 0 pass too, as no shape is tested.
    assert detected.query("channel > 0").channel.tolist() == [2] * 10
    assert detected.subspace_correlation.min() >= 0.97


def test_the_db8_stage_passes_a_spike_and_neither_background_nor_fast_noise(rng):
    x = planted(rng, [3])
    x[8 * SFREQ : 9 * SFREQ] += 8 * signal.windows.hann(SFREQ) * np.sin(np.arange(SFREQ) * 1.7)

    steep = steep_in_db8(trace_of(x))

    assert steep[3 * SFREQ]
    assert not steep[4 * SFREQ :].any()
    assert len(detect_spikes(x, SFREQ, method="topography", scalp=True)) == 1


def test_ica_gives_each_spike_once_over_its_focus(rng):
    x, events = focal_spikes(rng, 30, SFREQ, channels=10, height=8)

    detected = detect_spikes(x, SFREQ, method="ica")

    assert detected.peak_time.tolist() == pytest.approx(events.time.tolist(), abs=0.02)
    assert detected.channel.tolist() == events.channel.tolist()


def test_ica_leaves_out_a_heartbeat_and_says_so(rng):
    x, events = focal_spikes(rng, 20, SFREQ, channels=6, height=12)
    beat = spike_and_wave(np.arange(x.shape[1]) / SFREQ % 0.8 - 0.3, share=0.2)

    with pytest.warns(InputWarning, match="heartbeat"):
        detected = detect_spikes(x + np.outer([9, -9, 0, 0, 0, 9], beat), SFREQ, method="ica")

    assert detected.peak_time.tolist() == pytest.approx(events.time.tolist(), abs=0.02)


def test_a_field_that_is_not_the_components_has_a_low_correlation(rng):
    patterns = np.linalg.qr(rng.normal(size=(8, 3)))[0]
    courses = rng.normal(size=(2, 20))
    field = patterns[:, :2] @ courses

    assert subspace_correlation(field, patterns[:, 0], 8) == pytest.approx(1)
    assert subspace_correlation(field, patterns[:, 2], 8) == pytest.approx(0)


@pytest.mark.parametrize(
    ("sfreq", "options", "message"),
    [
        (64, {}, "100 Hz or more"),
        (5000, {}, "1 s or more"),
        (256, {"method": "eye"}, "fpcm, topography, ica"),
        (256, {"method": "ica"}, "4 channels or more"),
        (256, {"method": "topography", "rules": {}}, "for the method fpcm"),
        (256, {"preset": "ours"}, "default, paper"),
        (256, {"preset": "paper", "rules": {"predicates": []}}, "takes no predicates"),
        (256, {"min_channels": 3}, "on 3 of 2 channels"),
        (256, {"min_channels": 1.5}, "whole number"),
        (256, {"threshold": np.nan}, "above 0"),
    ],
)
def test_bad_input_is_refused(rng, sfreq, options, message):
    with pytest.raises(InputError, match=message):
        detect_spikes(rng.normal(size=(2, 1000)), sfreq, **options)
