"""A page of traces: its values, its filters, its montages and its marked stretches."""

import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from cortiscope.io.recording import Channel, Segment
from cortiscope.io.samples import from_array, lazy_recording
from cortiscope.web.viewer import pages
from cortiscope.web.viewer.display_filters import DisplayFilters, kernel
from cortiscope.web.viewer.montages import display_montages, side_of, starting_sensitivities
from cortiscope.web.viewer.pages import Page

SFREQ = 256
TEN_TWENTY = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 Fz Cz Pz".split()  # noqa: SIM905
USUAL = DisplayFilters(0.5, 70, 50)


def recorded(samples, names=None, types=()):
    return from_array("test", samples, SFREQ, names or TEN_TWENTY[: len(samples)], types)


def with_gap(samples, first, seconds):
    recording = recorded(samples)
    segments = [Segment(0, first, 0.0), Segment(first, samples.shape[1], first / SFREQ + seconds)]
    return replace(recording, source=replace(recording.source, segments=segments))


def shown(recording, start, seconds, columns, filters=None, montage="recorded"):
    traces = display_montages(recording)[montage].traces
    page = Page(start, seconds)
    values = pages.envelopes(recording, traces, page, columns, filters or DisplayFilters())
    return values[:, 0], values[:, 1]


def test_each_column_holds_the_extremes_of_the_line_through_the_samples(rng, monkeypatch):
    monkeypatch.setattr(pages, "_MIN_PART_SAMPLES", 700)
    samples = rng.normal(0, 30, (2, 60 * SFREQ))
    times = np.arange(samples.shape[1]) / SFREQ
    for seconds in np.geomspace(0.02, 40, 12):
        start, columns = rng.uniform(0, 19), int(rng.integers(20, 90))
        borders = np.linspace(start, start + seconds, columns + 1)

        lows, highs = shown(recorded(samples), start, seconds, columns)

        for column in range(columns):
            ends = borders[column : column + 2]
            inside = samples[1, (times >= ends[0]) & (times <= ends[1])]
            line = [*inside, *np.interp(ends, times, samples[1])]
            expected = pytest.approx((min(line), max(line)), abs=1e-3)
            assert (lows[1, column], highs[1, column]) == expected


@pytest.mark.parametrize("seconds", [0.1, 1, 10, 30, 333.3, 3600])
def test_a_spike_of_one_sample_survives_at_every_zoom(seconds):
    samples = np.zeros((1, 3600 * SFREQ))
    start = 1800 - 0.3705 * seconds
    samples[0, 1800 * SFREQ : 1800 * SFREQ + 2] = 500, -200

    lows, highs = shown(recorded(samples), start, seconds, 1000)

    assert (np.nanmin(lows), np.nanmax(highs)) == (-200, 500)
    assert np.nanargmax(highs) == 370


def test_a_page_reads_only_its_channels_and_its_margins_in_bounded_memory():
    reads = []

    def fetch(first, stop, rows):
        reads.append((first, stop, rows))
        return np.zeros((len(rows), stop - first))

    timeline = SimpleNamespace(sfreq=SFREQ, segments=[Segment(0, 36000 * SFREQ, 0.0)])
    channels = [Channel(name, "eeg", "µV") for name in TEN_TWENTY]
    recording = lazy_recording("night", channels, fetch, timeline)
    traces = display_montages(recording)["banana"].traces[:1]

    pages.envelopes(recording, traces, Page(20000, 10), 1000, USUAL)
    assert reads == [(19996 * SFREQ, 20014 * SFREQ + 1, [0, 10])]

    peaks = []
    for seconds in (600, 3600):
        tracemalloc.start()
        pages.envelopes(recording, traces, Page(20000, seconds), 1000, USUAL)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize(
    ("filters", "order", "kind"),
    [
        (DisplayFilters(0.5), 2, "high"),
        (DisplayFilters(80), 8, "high"),
        (DisplayFilters(0, 35), 2, "low"),
    ],
)
def test_the_filters_have_a_butterworths_gain_and_no_delay(filters, order, kind):
    taps, frequencies = kernel(filters, 2000), np.geomspace(0.05, 500, 60)
    butterworth = signal.butter(order, max(filters), kind, analog=True)

    gains = np.abs(signal.freqz(taps, worN=frequencies, fs=2000)[1])

    assert gains == pytest.approx(np.abs(signal.freqs(*butterworth, frequencies)[1]), abs=2e-3)
    assert taps == pytest.approx(taps[::-1])


def test_a_trace_is_the_same_whichever_page_shows_it(rng):
    samples = rng.normal(0, 5, (2, 40 * SFREQ)).cumsum(axis=1) + 20_000
    samples[1, 12 * SFREQ : 13 * SFREQ] = np.nan
    recording = with_gap(samples, 21 * SFREQ, 2)
    whole = np.array(shown(recording, 0, 42, 4200, USUAL))

    for start in (0, 7, 14, 19, 24, 37):
        page = np.array(shown(recording, start, 5, 500, USUAL))
        np.testing.assert_allclose(page[..., :-1], whole[..., 100 * start :][..., :499], atol=0.02)
    assert np.isnan(whole[:, :, 2101:2299]).all()
    assert np.isnan(whole[:, 1, 1201:1299]).all()
    assert np.isfinite(whole[:, 0, :2100]).all()


def test_offsets_drift_and_hum_leave_no_transient_at_an_end_or_a_gap():
    times = np.arange(30 * SFREQ) / SFREQ
    samples = 30_000 + 200 * times + 300 * np.sin(2 * np.pi * 50 * times + 1)
    samples[15 * SFREQ :] -= 50_000

    values = shown(with_gap(samples[np.newaxis], 15 * SFREQ, 3), 0, 33, 3300, USUAL)

    assert np.nanmax(np.abs(values)) < 2


def test_the_double_banana_has_its_chains_under_old_and_new_names(rng):
    levels = rng.normal(0, 50, (20, 1))
    recording = recorded(levels + np.zeros(SFREQ), [*TEN_TWENTY, "EKG"], ["eeg"] * 19 + ["ecg"])
    traces = display_montages(recording)["banana"].traces

    assert [trace.name for trace in traces[:5]] == ["Fp1-F7", "F7-T3", "T3-T5", "T5-O1", "Fp2-F8"]
    sides = [side_of(trace, recording) for trace in traces]
    assert sides == 2 * (4 * ["left"] + 4 * ["right"]) + 3 * [""]
    assert len({trace.group for trace in traces}) == 6
    level = dict(zip(TEN_TWENTY, levels[:, 0], strict=False))
    pairs = [trace.name.split("-") for trace in traces[:-1]]
    expected = [level[first] - level[second] for first, second in pairs] + [levels[-1, 0]]
    assert shown(recording, 0, 0.5, 1, montage="banana")[0][:, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("names", "montage", "expected"),
    [
        ("EEG FP1-REF,EEG F7-REF,T7..", "banana", {"Fp1-F7": -1, "F7-T7": -2}),
        ("F7-FP1,F7-T7", "banana", {"Fp1-F7": -1, "F7-T7": 2}),
        ("F3-A1,C3-A1,P3-A2", "banana", {"F3-C3": -1}),
        ("F3-A1,C3-A1,P3-A2", "average", {}),
        ("Fp1-F7,F7-T7,T7-P7", "average", {}),
        ("C3-A2", "banana", {}),
        ("F3,F4,C3,C4,Cz", "neighbours", {}),
        ("LA1,LA2,LA4,LB1,LB2", "neighbours", {"LA1-LA2": -1, "LB1-LB2": -8}),
        ("F1,F2,F3,F4,F5,F6,C3", "banana", {}),
    ],
)
def test_a_montage_has_only_what_the_file_can_give(names, montage, expected):
    names = names.split(",")
    recording = recorded(2.0 ** np.arange(len(names))[:, np.newaxis] + np.zeros(SFREQ), names)
    chosen = display_montages(recording)[montage]

    values = shown(recording, 0, 0.5, 1, montage=montage)[0][:, 0]

    assert dict(zip([trace.name for trace in chosen.traces], values, strict=True)) == expected
    assert bool(chosen.reason) == (not expected)


def test_the_average_is_of_the_good_brain_channels_alone():
    levels = np.array([[1.0], [2], [6], [900], [5000]]) + np.zeros(SFREQ)
    recording = recorded(levels, ["Fz", "Cz", "Pz", "O1", "ECG"], ["eeg"] * 4 + ["ecg"])
    channels = [replace(channel, bad=channel.name == "O1") for channel in recording.channels]

    lows, _ = shown(replace(recording, channels=tuple(channels)), 0, 0.5, 1, montage="average")

    assert lows[:, 0].tolist() == [-2, -1, 3, 897, 5000]


def test_each_kind_of_channel_starts_at_its_standard_scale_unless_that_is_far_off(rng):
    types = ["eeg", "seeg", "ecg", "eog", "misc"]
    samples = rng.normal(size=(5, 20 * SFREQ)) * np.array([[15], [80], [200], [30_000], [1]])
    recording = recorded(samples, ["Cz", "A1", "ECG", "EOG", "SpO2"], types)

    expected = {"EEG": 70, "Intracranial": 500, "ECG": 2000, "EOG": 150_000}
    assert starting_sensitivities(recording) == expected
    _, highs = shown(recording, 0, 10, 10, USUAL)
    assert highs[4].max() == pytest.approx(samples[4, : 10 * SFREQ + 1].max())


def test_faults_are_named_on_their_channel_and_on_its_pairs(rng):
    samples = rng.normal(0, 20, (19, 30 * SFREQ))
    samples[TEN_TWENTY.index("F7"), 4 * SFREQ : 12 * SFREQ] = 3
    samples[TEN_TWENTY.index("Pz"), 2 * SFREQ : 3 * SFREQ] = np.nan
    samples[TEN_TWENTY.index("Fz"), 6 * SFREQ : 7 * SFREQ] *= 100
    recording = recorded(samples.clip(-300, 300))

    def found(montage):
        traces = display_montages(recording)[montage].traces
        faults = pages.faults(recording, traces, Page(1, 13))
        return {traces[row].name: (onset, stop, name) for row, onset, stop, name in faults}

    flat, missing, clipped = (4, 12, "flat"), (2, 3, "missing"), (6, 7, "clipped")
    assert found("recorded") == {"F7": flat, "Pz": missing, "Fz": clipped}
    assert found("average") == {"F7-Avg": flat, "Pz-Avg": missing, "Fz-Avg": clipped}
    assert found("banana") == {"Fp1-F7": flat, "F7-T3": flat, "Cz-Pz": missing, "Fz-Cz": clipped}


def test_windows_of_one_quality_join_into_stretches():
    qualities = ["ok", "repaired", "repaired", "ok", "ok", "repaired", "unfamiliar", "flat"]
    windows = pd.DataFrame({"onset": np.arange(8.0), "duration": 2.0, "quality": qualities})

    stretches = [tuple(stretch.values()) for stretch in pages.qualities(windows, Page(0, 7))]

    assert stretches == [(1, 4, "repaired"), (5, 7, "repaired"), (6, 8, "unfamiliar")]
