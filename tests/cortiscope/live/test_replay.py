import io
import warnings
from dataclasses import replace
from functools import cache
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cortiscope
from cortiscope.io.outputs import csv_bytes
from cortiscope.io.recording import Event, Segment
from cortiscope.io.samples import from_array
from cortiscope.live.blocks import Block
from cortiscope.live.runner import Runner
from cortiscope.predictor.archive import dumps
from cortiscope.predictor.tables import WordPredictor, transcribe
from decoders.decisions import Spotter
from decoders.preprocessing import Resampler
from decoders.smoothing import MarkovSmoother
from tests.helpers import eeg, pipeline_of, raw_of, write_edf
from tests.live_helpers import FIXTURES, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")

EDF = FIXTURES / "simulated.edf"
LOGISTIC = FIXTURES / "logistic.zip"
NAMES = ["Fp1", "Fz", "O1", "O2"]
AT_ONCE = ("--speed", "0")
SPEECH = (FIXTURES / "speech.npy", "--sfreq=1000", "--unit=uV", "--rename", "1=A1,2=A2,3=A3")


@pytest.mark.parametrize(
    "name",
    ["logistic", "svm", "mlp", "ridge-targets", "network", "network-targets", "peaks", "cyclic"],
)
def test_every_model_streams_what_it_predicts(cli, name):
    calibration = ["--calibrate", EDF] if name == "mlp" else []

    done = cli("stream", FIXTURES / f"{name}.zip", "--replay", EDF, "--speed=200", *calibration)

    assert done.status == 0
    assert_same(pd.read_csv(io.StringIO(done.out)), FIXTURES / f"{name}.csv")


@pytest.mark.parametrize("threshold", [[], ["--threshold=0.95"]])
def test_words_stream_as_they_are_predicted(cli, threshold):
    cli("predict", FIXTURES / "words.zip", *SPEECH, *threshold, "--out=file.csv")

    words = (FIXTURES / "words.zip", "--replay", *SPEECH, *threshold)
    done = cli("stream", *words, "--speed=50", "--out=live.csv")

    assert_same("live.csv", "file.csv")
    assert ("Found 4 words" in done.out) == (not threshold)


@cache
def broken():
    """At an odd rate, with two gaps, a break of no length, missing samples and marks; smoothed."""
    signal = eeg(np.random.default_rng(0), 22, 250)
    signal[1, 4200:4203] = np.nan
    whole = from_array("broken", signal, 250.3, NAMES)
    segments = [Segment(0, 1500, 0.0), Segment(1500, 1600, 7.0), Segment(1600, 2700, 9.123)]
    segments.append(Segment(2700, 5500, whole.end_of(segments[-1])))
    marks = [Event(2.5, 0.2, "BAD_blink"), Event(23.2, 0.0, "BAD_pop")]
    recording = replace(whole, source=replace(whole.source, segments=segments), annotations=marks)
    smoother = MarkovSmoother(np.array([[0.9, 0.1], [0.2, 0.8]]), hop=1.0, window=2.0)
    predictor = cortiscope.load(LOGISTIC)
    predictor = replace(predictor, decoder=replace(predictor.decoder, smoother=smoother))
    return predictor, recording, predictor.predict(recording)


@settings(max_examples=6)
@given(st.lists(st.integers(1, 900), min_size=1, max_size=6))
def test_chunking_changes_nothing(sizes):
    predictor, recording, expected = broken()
    runner, rows, lengths = Runner("p", predictor, recording), [], cycle(sizes)

    for first, stop, onset in recording.source.segments:
        at = first
        while at < stop:
            samples = recording.samples(at, min(at + next(lengths), stop))
            block = Block(samples, onset + (at - first) / recording.sfreq, at == first)
            rows += outcome.rows if (outcome := runner.push(block)) else []
            at += samples.shape[1]

    assert set(expected["quality"]) == {"ok", "marked", "missing"}
    assert_same(pd.DataFrame(rows).infer_objects().fillna(np.nan), expected)


@settings(max_examples=15)
@given(st.integers(0, 2**16), st.sampled_from([0.05, 0.15, 0.3]), st.integers(1, 40))
def test_words_are_spotted_as_in_a_whole_table(seed, smoothing, size):
    rng, classes, pipeline = np.random.default_rng(seed), ["a", "b", "s"], pipeline_of(hop=0.05)
    spotter = Spotter(0.4, smoothing, 0.3, [0.5, 0.6], "s")
    onsets = np.round(0.05 * np.cumsum(rng.choice([1, 9], 120, p=[0.97, 0.03])), 6)
    quality = np.repeat(rng.choice(["ok", "flat", "marked"], 30, p=[0.8, 0.1, 0.1]), 4)
    shares = np.where((quality == "ok")[:, None], rng.dirichlet([0.4] * 3, 120), np.nan)
    windows = pd.DataFrame(shares, columns=["p_a", "p_b", "p_s"])
    stream, rows = WordPredictor(spotter, classes, pipeline), []

    for first in range(0, 120, size):
        rows += stream.push(*(column[first : first + size] for column in (onsets, shares, quality)))
    rows += stream.end()

    table = windows.assign(onset=onsets, quality=quality)
    expected = transcribe([table], classes, pipeline, spotter).words
    streamed = pd.DataFrame(rows, columns=expected.columns)
    order = ["onset", "quality"]
    pd.testing.assert_frame_equal(
        *(words.sort_values(order, ignore_index=True) for words in (streamed, expected)),
        check_dtype=False,
    )


def test_a_recorded_replay_keeps_its_gaps_and_marks(cli, monkeypatch):
    predictor, recording, expected = broken()
    monkeypatch.setattr("cortiscope.cli.stream.open_recording", lambda *_: recording)
    Path("p.zip").write_bytes(dumps(predictor))

    done = cli("stream", "p.zip", "--replay=x", *AT_ONCE, "--out=live.csv", "--record=raw.xdf")

    assert_same("live.csv", expected)
    assert "At 5.99 s, the signal has a gap of 1.007 s" in done.err
    assert "The stream had 3 gaps." in done.out
    with warnings.catch_warnings(action="error", category=cortiscope.InputWarning):
        recorded = cortiscope.read("raw.xdf")
    assert recorded.channel_names == NAMES
    assert recorded.sfreq == 250.3
    np.testing.assert_array_equal(recorded.samples(0, 5500), recording.samples(0, 5500))
    np.testing.assert_allclose(recorded.gaps, recording.gaps, atol=2e-6)
    assert_same(predictor.predict(recorded), expected)


def test_channels_slower_than_the_rest_are_read_at_their_own_rate(cli, rng):
    signal = [*eeg(rng, 8, 100), eeg(rng, 8, 500)[0]]
    write_edf("mixed.edf", signal, [*NAMES, "EMG"], [100] * 4 + [500])
    cli("predict", LOGISTIC, "mixed.edf", "--out=file.csv")

    cli("stream", LOGISTIC, "--replay=mixed.edf", "--speed=100", "--out=live.csv")

    assert_same("live.csv", "file.csv")


def test_several_predictors_share_one_table(cli):
    names = ["logistic", "mlp", "ridge-targets"]
    files = [FIXTURES / f"{name}.zip" for name in names]

    cli("stream", *files, "--replay", EDF, *AT_ONCE, "--calibrate", EDF, "--out=live.csv")

    table = pd.read_csv("live.csv")
    assert table.columns[0] == "predictor"
    assert table.columns[-1] == "quality"
    for name in names:
        rows = table[table["predictor"] == name].dropna(axis=1, how="all")
        assert_same(rows.drop(columns="predictor"), FIXTURES / f"{name}.csv")


def test_names_are_written_as_in_any_table(cli):
    odd = replace(cortiscope.load(LOGISTIC), classes=['=1+1,"é"', "NA\r007"])
    Path("odd.zip").write_bytes(dumps(odd))

    cli("stream", "odd.zip", "--replay", EDF, *AT_ONCE, "--out=live.csv")

    live, whole = (
        pd.read_csv(io.BytesIO(content), keep_default_na=False).iloc[:, :3].to_dict("list")
        for content in (Path("live.csv").read_bytes(), csv_bytes(odd.predict(EDF)))
    )
    assert live == whole
    assert '\'=1+1,"é"' in live["prediction"]


def test_a_replay_keeps_its_pace_and_ends_when_told(cli, monkeypatch):
    clock = [0.0]
    time = type("time", (), {"perf_counter": lambda: clock[0]})
    time.sleep = lambda seconds: clock.append(clock.pop() + seconds)
    monkeypatch.setattr("cortiscope.live.blocks.time", time)

    done = cli("stream", LOGISTIC, "--replay", EDF, "--speed=2", "--duration=5")

    assert clock[0] == pytest.approx(2.5)
    assert pd.read_csv(io.StringIO(done.out))["onset"].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "nothing to do"),
        ([LOGISTIC, "--channels", "Fp1,Fz,O1"], "no channel O2, which logistic needs"),
        ([FIXTURES / "mlp.zip"], "Pass --calibrate"),
        ([LOGISTIC, "--calibrate", EDF], "Leave out --calibrate"),
        ([LOGISTIC, "--threshold=0.5"], "for predictors of words"),
        ([LOGISTIC, "--speed=-1"], "--speed must be 0 or more"),
        ([LOGISTIC, "--duration=nan"], "--duration must be above 0"),
        ([LOGISTIC, "--markers=m.tsv"], "there is no --protocol"),
        ([LOGISTIC, "--record=raw.edf"], "must end in .xdf"),
        ([LOGISTIC, "--record=old.xdf"], "never replaced"),
        ([LOGISTIC, "--out", EDF], "already in use"),
        ([LOGISTIC, "--replay=volts_raw.fif"], "They would fit in V"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(cli, rng, words, cause):
    Path("old.xdf").write_text("old")
    Path("old.csv").write_text(earlier := "onset,duration,prediction,quality\n")
    raw_of(1e-6 * eeg(rng, 5), NAMES).save("volts_raw.fif", verbose="error")

    done = cli("stream", "--replay", EDF, "--out=old.csv", *words)

    assert done.status == 2
    assert done.out == ""
    assert cause in done.err
    assert Path("old.xdf").read_text() == "old"
    assert Path("old.csv").read_text() == earlier


def test_files_go_where_a_tilde_says_in_the_format_of_their_ending(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(home := tmp_path / "home"))
    monkeypatch.setenv("USERPROFILE", str(home))
    home.mkdir()
    (home / "p.yaml").write_text("rules: {any: {type: alert, state: task, hold: 0}}")
    files = ["--out=~/p.csv", "--markers=~/m.csv", "--record=~/raw.xdf", "--protocol=~/p.yaml"]

    done = cli("stream", LOGISTIC, "--replay", EDF, *AT_ONCE, "--duration=6", *files)

    assert done.status == 0, done.err
    assert {path.name for path in home.iterdir()} == {"p.yaml", "p.csv", "m.csv", "raw.xdf"}
    assert not Path("~").exists()
    assert list(pd.read_csv(home / "m.csv")) == ["onset", "duration", "trial_type", "rule", "value"]


@pytest.mark.parametrize(("old", "minimum_phase"), [(160, False), (1017.25, False), (2048, True)])
def test_short_and_long_chunks_are_resampled_alike(rng, old, minimum_phase):
    signal, resampler = rng.normal(size=(2, 9000)), Resampler(old, 256, minimum_phase)

    parts = [resampler.push(chunk) for chunk in np.split(signal, [1, 2, 90, 4001, 4100], axis=1)]

    whole = Resampler(old, 256, minimum_phase).push(signal)
    np.testing.assert_allclose(np.hstack(parts), whole, atol=1e-12)
