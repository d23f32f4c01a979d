import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import soundfile

import cortiscope
from cortiscope.cli.main import main
from cortiscope.predictor.confound_check import ConfoundCheck
from cortiscope.reports.runs.word_sections import timing_sentence
from tests.helpers import metrics_of, write_events, write_manifest, write_speech

pytestmark = pytest.mark.usefixtures("undrawn")

WORDS = ("experiment=words", "split.folds=3", "shuffles=0")
SMALL = ("model.branches=8", "model.step=0.04", "model.smoothing=0.04")
NETWORK = (*WORDS, *SMALL, "trainer.max_epochs=4", "trainer.steps=15")
# The checks and the reading of files are the same with a model that needs no training.
PLAIN = (*WORDS, "model=baf")


def table_of(path):
    return pd.read_csv(path, dtype={"label": str, "prediction": str}, keep_default_na=False)


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    folder = tmp_path_factory.mktemp("patient")
    manifest, planted = write_speech(folder, repetitions=18)
    where = ("data=manifest", f"data.path={manifest}", f"out={folder}/run", "tracking=none")
    assert main(["train", *NETWORK, *where, "shuffles=1", "permutations=1"]) == 0
    return folder / "run", planted


def test_each_marked_word_is_decoded_and_stays_as_written(patient):
    run, planted = patient
    table, metrics = table_of(run / "predictions.csv"), metrics_of(run)

    assert table["label"].tolist() == [event.label for event in planted.events]
    np.testing.assert_allclose(
        table[["onset", "duration"]], [event[:2] for event in planted.events], atol=1e-5
    )
    np.testing.assert_allclose(table[["p_007", "p_да", "p_NA"]].sum(axis=1), 1)
    assert metrics["accuracy"] == pytest.approx((table["label"] == table["prediction"]).mean())
    assert metrics["accuracy"] > 0.85
    assert table["fold"].is_monotonic_increasing
    assert metrics["with_silence"]["balanced_accuracy"] > 0.7
    assert metrics["sound"]["correlation"] > max(0.7, metrics["sound"]["correlation_in_speech"])


def test_shuffled_words_score_at_chance(patient):
    metrics = metrics_of(patient[0])
    assert np.mean(metrics["permutation"]["null_auc"]) == pytest.approx(0.5, abs=0.13)
    assert metrics["recurrence"]["shuffled"][0] < min(metrics["recurrence"]["folds"])


def test_the_sliding_scores_are_those_of_the_words_in_the_file(patient):
    run, planted = patient
    spotted, scores = table_of(run / "words.csv"), metrics_of(run)["asynchronous"]

    right = {
        index
        for index, (onset, _, word) in enumerate(planted.events)
        if ((spotted["prediction"] == word) & ((spotted["onset"] - onset).abs() <= 0.5)).any()
    }
    minutes = planted.signal.shape[1] / 60_000
    assert scores["recall"] == pytest.approx(len(right) / len(planted.events))
    assert scores["precision"] == pytest.approx(len(right) / len(spotted))
    assert scores["false_per_minute"] == pytest.approx(
        (len(spotted) - len(right)) / minutes, rel=0.02
    )
    assert scores["f1"] > 0.7
    assert 0.6 < scores["delay"] < 1


def test_a_clean_recording_passes_the_checks(patient):
    metrics = metrics_of(patient[0])
    best = max(metrics["checks"]["information"].values(), key=lambda electrode: electrode["bits"])

    assert metrics["flags"] == []
    assert metrics["confounds"] == []
    card = cortiscope.load(patient[0] / "predictor.zip").card
    assert card.confound_check == ConfoundCheck.of(metrics)
    assert [metrics["checks"][check]["flagged"] for check in ("microphone", "silences")] == [
        False
    ] * 2
    assert best["bits"] > 3 * best["reversed"]
    assert 0.05 <= best["lead"] <= 0.25


@pytest.mark.rendered
def test_predict_writes_the_words_of_a_plain_recording_without_torch(patient, cli, tmp_path):
    _, planted = write_speech(tmp_path, repetitions=18, seed=1)
    signal = planted.signal[:, :40_000].copy()
    signal[2, 20_000:23_000] = np.nan
    np.save("new.npy", signal)
    words = ["predict", f"{patient[0]}/predictor.zip", "new.npy", "--sfreq=1000", "--unit=uV"]

    code = f"import sys; from cortiscope.cli.main import main; main({[*words, '--out=w.csv']}); "
    code += "assert not {'torch', 'lightning', 'hydra', 'mlflow', 'sklearn'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)

    table = table_of("w.csv")
    (poor,) = table[table["quality"] != "ok"].itertuples()
    assert poor.prediction == ""
    assert poor.quality == "missing"
    assert (poor.onset, poor.duration) == pytest.approx((19, 5), abs=0.11)
    due = [event for event in planted.events if event.onset < 19 or 23.5 < event.onset < 39]
    near = [table["prediction"][(table["onset"] - event.onset).abs() < 0.2] for event in due]
    assert (
        np.mean([event.label in set(nearby) for event, nearby in zip(due, near, strict=True)])
        > 0.75
    )
    assert len(table) < 1.3 * len(due)
    assert cli(*words, "--out=few.csv", "--threshold=0.999", "--report=page.html").status == 0
    assert len(table_of("few.csv")) < len(table) / 2
    assert "Which words, and when?" in Path("page.html").read_text()
    same = cortiscope.load(words[1]).predict("new.npy", sfreq=1000, unit="uV")
    assert same["prediction"].fillna("").tolist() == table["prediction"].tolist()


def test_evaluate_scores_a_new_session(patient, cli, tmp_path):
    manifest, _ = write_speech(tmp_path, repetitions=18, seed=1)
    source = ("data=manifest", f"data.path={manifest}", "tracking=none", "out=new")

    assert cli("evaluate", f"predictor={patient[0]}/predictor.zip", *source).status == 0

    metrics = metrics_of("new")
    assert min(metrics["accuracy"], metrics["asynchronous"]["f1"]) > 0.75
    assert metrics["sound"]["correlation"] > 0.7


@pytest.mark.usefixtures("unexported")
def test_with_no_audio_it_trains_end_to_end(train, tmp_path):
    write_speech(tmp_path)
    manifest = write_manifest(tmp_path, "path,subject,events,sfreq,unit", "p.npy,P,p.tsv,1000,uV")

    assert train(manifest, *NETWORK, "split.folds=2").status == 0

    assert metrics_of()["accuracy"] > 0.75
    assert "sound" not in metrics_of()
    assert not metrics_of()["checks"]["microphone"]["tested"]


def test_the_silences_of_emg_words_give_the_words_away(train, data, tmp_path):
    rows = []
    for path in sorted((data / "emg-words").glob("*.csv.gz")):
        table, name = pd.read_csv(path), path.name.partition(".")[0]
        np.save(tmp_path / f"{name}.npy", table.iloc[:, 1:5].to_numpy().T)
        runs = table.groupby((table["WORD"] != table["WORD"].shift()).cumsum())["WORD"]
        events = [(word.index[0] / 250, len(word) / 250, word.iloc[0]) for _, word in runs]
        write_events(tmp_path / f"{name}.tsv", events)
        rows.append(f"{name}.npy,P,{name}.tsv,250,uV")

    done = train(write_manifest(tmp_path, "path,subject,events,sfreq,unit", *rows), *PLAIN)

    assert metrics_of()["classes"] == ["não", "sim", "talvez"]
    assert metrics_of()["checks"]["silences"]["balanced_accuracy"] > 0.5
    assert "can also be told from the silences" in done.out


def test_short_audio_and_a_rare_word_are_named_together(train, tmp_path):
    manifest, planted = write_speech(tmp_path, repetitions=4)
    soundfile.write(tmp_path / "p.wav", planted.audio[:40_000], 8000)
    write_events(tmp_path / "p.tsv", [*planted.events, (1, 0.2, "1.50")])

    done = train(manifest, *PLAIN)

    assert done.status == 2
    assert "p.wav lasts 5.0 s" in done.err
    assert "Too few repetitions for 3 folds: '1.50' (1 time)" in done.err


def test_events_outside_the_recording_are_named_and_left_out(train, tmp_path):
    manifest, planted = write_speech(tmp_path, repetitions=6)
    soundfile.write(tmp_path / "p.wav", np.r_[np.zeros(1600), planted.audio], 8000)  # 0.2 s late
    outside = [(-3, 0.5, "NA"), (0.1, 0.5, "007"), (900, 0.5, "да")]
    write_events(tmp_path / "p.tsv", [*planted.events, *outside])

    done = train(manifest, *PLAIN, "split.folds=2", "refit=false")

    assert all(f"{word!r} at {onset:g} s" in done.err for onset, _, word in outside)
    assert len(table_of("run/predictions.csv")) == len(planted.events)
    assert "start together" not in done.err


@pytest.mark.parametrize("sweep", ["representations", "causality", "electrodes", "front_ends"])
def test_each_sweep_runs_jobs_that_differ(cli, monkeypatch, sweep):
    from cortiscope.experiments import run
    from cortiscope.training.building import build

    jobs = []

    def note(config):
        jobs.append(repr((build(config.model), build(config.data))))

    monkeypatch.setattr(run, "run_job", note)

    assert cli("train", "experiment=words", f"sweep={sweep}", "tracking=none").status == 0
    assert len(set(jobs)) == len(jobs) > 1


@pytest.mark.rendered
def test_a_leak_reaches_the_finding_and_the_card_though_the_audio_is_late(train, tmp_path):
    manifest, planted = write_speech(tmp_path, microphone=2)
    soundfile.write(tmp_path / "p.wav", np.r_[np.zeros(4000), planted.audio], 8000)

    done = train(manifest, *PLAIN, "model.max_frequency=400", "split.folds=2")

    assert done.out.startswith("This study is no evidence")
    assert "sound leaks into 1 and 2" in done.out
    assert cortiscope.load("run/predictor.zip").card.flags == ["a microphone effect"]
    assert "0.5 s after their events" in done.err


def test_two_words_at_one_time_are_refused(train, tmp_path):
    manifest, planted = write_speech(tmp_path, repetitions=4)
    onset, duration, word = planted.events[0]
    other = next(label for _, _, label in planted.events if label != word)
    write_events(tmp_path / "p.tsv", [*planted.events, (onset, duration, other)])

    assert "Two words begin at 2 s" in train(manifest, *PLAIN).err


def test_a_row_for_each_word_needs_no_events(train, tmp_path):
    rows = [
        f"p.npy,P,{word},{onset - 0.3},{onset + 0.8},1000,uV"
        for onset, _, word in write_speech(tmp_path)[1].events
    ]

    manifest = write_manifest(tmp_path, "path,subject,label,start,stop,sfreq,unit", *rows)

    done = train(manifest, *PLAIN, "split.folds=2", "refit=false")

    assert metrics_of()["baseline"]["accuracy"] > 0.7
    assert "confound check cannot be made" in done.err
    assert metrics_of()["confounds"] == []


def test_a_file_for_each_word_is_no_evidence_even_with_no_pauses_to_test(train, tmp_path, rng):
    rows = []
    for word in ("yes", "no"):
        np.save(tmp_path / f"{word}.npy", rng.normal(0, rng.uniform(10, 30, (4, 1)), (4, 15_000)))
        rows += [f"{word}.npy,P,{word},{at},{at + 1.1},500,uV" for at in np.arange(24) * 1.2]
    manifest = write_manifest(tmp_path, "path,subject,label,start,stop,sfreq,unit", *rows)

    done = train(manifest, *PLAIN, "split.folds=2")

    assert done.out.startswith("This study is no evidence")
    assert metrics_of()["confounds"] == ["order of the words"]
    assert cortiscope.load("run/predictor.zip").card.confounds == ["order of the words"]


@pytest.mark.parametrize("fault", ["late", "unrelated"])
def test_audio_that_is_out_of_step_is_refused(train, tmp_path, rng, fault):
    manifest, planted = write_speech(tmp_path)
    late, unrelated = np.r_[np.zeros(6400), planted.audio], rng.permutation(planted.audio)
    soundfile.write(tmp_path / "p.wav", late if fault == "late" else unrelated, 8000)

    done = train(manifest, *PLAIN)

    assert done.status == 2
    assert ("0.8 s after their events" if fault == "late" else "hardly louder") in done.err


def test_events_that_far_outlast_their_words_are_not_out_of_step(train, tmp_path):
    manifest, planted = write_speech(tmp_path, repetitions=8)
    audio = np.zeros_like(planted.audio)
    for onset, _, _ in planted.events[::2]:
        word = slice(round(onset * 8000), round((onset + 0.4) * 8000))
        audio[word] = planted.audio[word]
    soundfile.write(tmp_path / "p.wav", audio, 8000)
    write_events(tmp_path / "p.tsv", [(at, 1.3, word) for at, _, word in planted.events[::2]])

    assert train(manifest, *PLAIN, "split.folds=2", "refit=false").status == 0


def test_a_sweep_ends_with_its_jobs_ranked(train, tmp_path):
    manifest, _ = write_speech(tmp_path, repetitions=6)

    done = train(manifest, *PLAIN, "split.folds=2", "data.subset=all,odd", "-m")

    ranked = [line.split()[:2] for line in done.out.splitlines() if "data.subset=" in line]
    assert sorted(ranked) == [["0", "data.subset=all"], ["1", "data.subset=odd"]]
    assert (
        metrics_of(f"run/{ranked[0][0]}")["accuracy"]
        >= metrics_of(f"run/{ranked[1][0]}")["accuracy"]
    )
    assert cortiscope.load("run/1/predictor.zip").pipeline.channels == ["1", "3", "5", "7"]
    assert "optimistic" in Path("run/leaderboard.html").read_text()


def later_day(name, seed, gains, repetitions=6):
    """Save new words of the same patient, with each contact's gain changed."""
    Path(name).mkdir()
    manifest, planted = write_speech(Path(name), repetitions=repetitions, seed=seed)
    np.save(f"{name}/p.npy", np.reshape(gains, (-1, 1)) * planted.signal)
    return manifest


def scores_on(cli, predictor, manifest):
    words = (f"predictor={predictor}", f"data.path={manifest}", "tracking=none", "overwrite=true")
    done = cli("evaluate", *words, "out=scored")
    assert done.status == 0, done.err
    return metrics_of("scored")["accuracy"], metrics_of("scored")["asynchronous"]["f1"]


def test_a_decoder_is_adapted_to_a_later_day(patient, cli, monkeypatch):
    monkeypatch.setenv("CORTISCOPE_LIBRARY", "library")
    gains = 3 * np.array([1, 1.2, 0.8, 1, 1.3, 1, 0.8, 1.1])
    minutes, test = later_day("minutes", 1, gains), later_day("test", 2, gains)
    cli("library", "add", patient[0], "--name=words")
    unlabelled = ("--calibrate=minutes/p.npy", "--sfreq=1000", "--unit=uV")

    assert cli("library", "adapt", "words", "--person=A", *unlabelled).status == 0
    assert cli("library", "adapt", "words", "--person=P", "--manifest", minutes).status == 0

    before, centred, corrected = (scores_on(cli, f"words{v}", test) for v in ("", "@A", "@P"))
    assert min(centred[1], corrected[1]) > max(before[1] + 0.2, 0.7)
    assert metrics_of("scored")["unfamiliar"]["share"] < 0.05


@pytest.mark.usefixtures("unexported")
def test_a_later_day_trains_on_from_the_earlier_days_network(patient, train):
    minutes = later_day("minutes", 1, 2)
    start = (f"trainer.init_from={patient[0]}", "trainer.keep_head=true")
    steered = ("trainer.loss=focal", "trainer.augmentation=noise", "trainer.scheduler=constant")
    brief = (*NETWORK, *steered, "trainer.max_epochs=1", "trainer.steps=1", "split.folds=2")

    done = train(minutes, *brief, *start)

    assert done.status == 0, done.err
    metrics = metrics_of()
    assert metrics["accuracy"] > 0.85
    assert metrics["init_from"]["seen"] == ["P"]
    assert {fit["stage"] for fit in metrics["training"]} == {"sound", "words"}


def test_calibration_centres_each_session_of_words(train, cli):
    later_day("one", 1, 1, 12), later_day("two", 2, 3, 12)
    rows = (f"{day}/p.npy,P,{day},{day}/p.tsv,1000,uV" for day in ("one", "two"))
    manifest = write_manifest(Path(), "path,subject,session,events,sfreq,unit", *rows)
    words = (*WORDS, "model=bandpower", "data.hop=0.1", "split.folds=2")

    train(manifest, *words, "refit=false", out="plain")
    done = train(manifest, *words, "calibration=subject")

    assert done.status == 0, done.err
    plain, calibrated = (metrics_of(run)["baseline"]["accuracy"] for run in ("plain", "run"))
    assert calibrated > max(plain + 0.1, 0.8)
    assert metrics_of()["calibration"] == "subject"
    predict = (
        "predict",
        "run/predictor.zip",
        "two/p.npy",
        "--sfreq=1000",
        "--unit=uV",
        "--out=w.csv",
    )
    assert "same day" in cli(*predict).err
    assert cli(*predict, "--calibrate=two/p.npy").status == 0


def test_a_run_says_that_its_windows_reach_into_the_words(patient):
    metrics = metrics_of(patient[0])

    assert metrics["causal"] is False
    assert f"ends {metrics['seconds_after_onset']:g} s after its onset" in (
        (patient[0] / "report.html").read_text()
    )


@pytest.mark.parametrize(("after", "end"), [(0.0, "at its onset"), (-0.2, "0.2 s before")])
def test_a_window_that_ends_by_the_onset_is_called_causal(after, end):
    decoding = SimpleNamespace(pipeline=SimpleNamespace(window=1.0))

    sentence = timing_sentence(SimpleNamespace(decoding=decoding, seconds_after_onset=after))

    assert "is causal" in sentence
    assert end in sentence
