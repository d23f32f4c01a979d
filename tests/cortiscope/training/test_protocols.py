"""`split.protocol`, `split.seed`, `split.repeats` and `split.training_subjects`, in whole runs."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import cortiscope
from decoders.folds import has_one_label
from decoders.statistics.permutation import shuffled_within_subjects
from tests.helpers import (
    design,
    eeg,
    metrics_of,
    tone,
    write_events,
    write_manifest,
    write_movement,
    write_speech,
)

pytestmark = pytest.mark.usefixtures("undrawn")

QUICK = ("model=bandpower", "data.window=2", "data.hop=1")
WITHIN, LATER = "split.protocol=within_subject", "split.protocol=new_sessions"
TRIALS, SECONDS, SFREQ = 8, 4, 128


def write_sessions(folder, people, sessions, alpha_in):
    """Each session alternates trials of `a` and `b`. `alpha_in(person, session)` names the class
    that has alpha, or none."""
    rng, lines = np.random.default_rng(0), ["path,subject,session,events,sfreq,unit"]
    events = [(SECONDS * trial, SECONDS, "ab"[trial % 2]) for trial in range(TRIALS)]
    write_events(folder / "events.tsv", events)
    labels = np.repeat([label for *_, label in events], SECONDS * SFREQ)
    for person in range(people):
        for session in sessions:
            signal = eeg(rng, TRIALS * SECONDS, SFREQ, channels=2)
            signal += 25 * tone(10, TRIALS * SECONDS, SFREQ) * (labels == alpha_in(person, session))
            np.save(folder / f"{person}_{session}.npy", signal * [[1], [0.5]])
            lines.append(f"{person}_{session}.npy,0{person},{session},events.tsv,{SFREQ},uV")
    return write_manifest(folder, *lines)


@pytest.fixture(scope="module")
def personal(tmp_path_factory):
    """Alpha marks `a` in half of the people, and `b` in the others."""
    folder = tmp_path_factory.mktemp("personal")
    return write_sessions(folder, 6, ["day1"], lambda person, _: "ab"[person % 2])


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    """On the last day, which the rows list first, alpha marks the other class."""
    folder = tmp_path_factory.mktemp("days")
    return write_sessions(folder, 2, ["day10", "day1", "day2"], lambda _, day: "ab"[day == "day10"])


@pytest.fixture(scope="module")
def patients(tmp_path_factory):
    """Twelve people with one label each, and a faint difference."""
    folder, rng = tmp_path_factory.mktemp("patients"), np.random.default_rng(1)
    lines = ["path,subject,label,age,sfreq,unit"]
    for person in range(12):
        alpha = rng.uniform(0, 10) + 4 * (person % 2)
        np.save(folder / f"{person}.npy", eeg(rng, 10, SFREQ, alpha, channels=2))
        label = ("control", "patient")[person % 2]
        lines.append(f"{person}.npy,P{person},{label},{20 + 3 * alpha:.0f},{SFREQ},uV")
    return write_manifest(folder, *lines)


def test_a_model_for_each_person_finds_what_differs_from_person_to_person(train, personal):
    run = train(personal, *QUICK, WITHIN, "split.folds=2")

    metrics = metrics_of()
    assert metrics["auc"] > 0.95
    assert (metrics["protocol"], metrics["split_by"]) == ("within_subject", "time")
    assert metrics["resampled"] == {"unit": "subject", "count": 6}
    assert metrics["chance_test"]["p_value"] == pytest.approx(2**-6, abs=0.001)
    assert metrics["chance_test"]["above_chance"]
    assert [len(fold["subjects"]) for fold in metrics["folds"]] == [1] * 12
    assert "blocks of time" in run.err
    assert "each with a model of their own (split.protocol=within_subject)" in run.out
    assert "one model of all these people together, which was not scored" in run.out
    with pytest.warns(cortiscope.InputWarning, match="was never scored"):
        cortiscope.load("run/predictor.zip")


def test_a_persons_folds_keep_trials_whole_and_share_no_time(personal):
    windows = cortiscope.windows(personal, *QUICK, WITHIN)

    trials = windows.onsets // SECONDS
    for train, test in windows.folds:
        assert len({*windows.subjects[train], *windows.subjects[test]}) == 1
        assert not {*trials[train]} & {*trials[test]}
        assert np.abs(windows.onsets[train, None] - windows.onsets[test]).min() >= 2
    held_out = np.concatenate([test for _, test in windows.folds])
    assert sorted(held_out) == list(range(len(windows.labels)))


def test_a_person_with_sessions_has_them_held_out_whole(days):
    windows = cortiscope.windows(days, *QUICK, WITHIN)

    assert len(windows.folds) == 6
    for train, test in windows.folds:
        assert len({*windows.sessions[test]}) == 1
        assert {*windows.sessions[train]} == {"day1", "day2", "day10"} - {*windows.sessions[test]}


@pytest.mark.parametrize(
    "more", [(), ("calibration=subject", "smoothing=markov", "permutations=1")]
)
def test_a_later_session_is_scored_by_the_earlier_ones_alone(train, days, more):
    assert train(days, *QUICK, LATER, *more).status == 0

    metrics, table = metrics_of(), pd.read_csv("run/predictions.csv")
    assert metrics["session_order"]["00"] == ["day1", "day2", "day10"]
    assert [fold["sessions"] for fold in metrics["folds"]] == [["day2"], ["day10"]] * 2
    assert [fold["training_windows"] for fold in metrics["folds"]] == [24, 48] * 2
    assert [round(fold["auc"]) for fold in metrics["folds"]] == [1, 0] * 2
    assert len(table) == metrics["windows"]["used"] == 96
    assert not table["path"].str.endswith("day1.npy").any()
    assert metrics["auc"] == pytest.approx(roc_auc_score(table["label"] == "b", table["p_b"]))


def test_one_person_of_a_manifest_can_be_chosen_by_number(train, days):
    train(days, *QUICK, LATER, "data.subjects=[1]", "split.folds=1")

    metrics = metrics_of()
    assert list(metrics["subjects"]) == ["01"]
    assert [fold["sessions"] for fold in metrics["folds"]] == [["day10"]]
    assert not cortiscope.load("run/predictor.zip").card.scores_personal_models


@pytest.mark.parametrize("protocol", [WITHIN, LATER])
@pytest.mark.usefixtures("unexported")
def test_a_network_follows_each_persons_target(train, tmp_path, protocol):
    lines = ["path,subject,session,target"]
    for person in range(2):
        for day in range(2):
            path, _ = write_movement(tmp_path, 20, subject=f"{person}{day}", seed=2 * person + day)
            lines.append(f"{path.name},{person},{day},force")
    settings = ("experiment=kinematics", "trainer.max_epochs=0", "shuffles=1", "data.hop=0.25")

    assert train(write_manifest(tmp_path, *lines), *settings, protocol).status == 0

    metrics, table = metrics_of(), pd.read_csv("run/predictions.csv")
    within = table.groupby("subject").apply(lambda rows: rows["label"].corr(rows["prediction"]))
    assert metrics["correlation"] == pytest.approx(within.mean(), abs=1e-4)
    assert len(metrics["folds"]) == (4 if protocol == WITHIN else 2)
    assert all(np.isfinite(branch["importance"]) for branch in metrics["branches"])


@pytest.mark.usefixtures("unexported")
def test_the_words_of_a_first_session_count_as_neither_found_nor_missed(train, tmp_path):
    _, planted = write_speech(tmp_path, repetitions=18)
    middle = planted.events[27].onset - 0.4
    lines = ["path,subject,session,events,sfreq,unit,start,stop"]
    lines += [f"p.npy,P,2,p.tsv,1000,uV,{middle},", f"p.npy,P,1,p.tsv,1000,uV,0,{middle}"]
    settings = ("experiment=words", "permutations=1", "shuffles=0", "trainer.max_epochs=0", LATER)
    settings += ("model.branches=8", "model.step=0.04", "model.smoothing=0.04")

    assert train(write_manifest(tmp_path, *lines), *settings).status == 0

    metrics, table = metrics_of(), pd.read_csv("run/predictions.csv", keep_default_na=False)
    later = [event for event in planted.events if event.onset >= table["onset"].min() - 1e-3]
    assert table["onset"].min() > middle
    assert table["label"].tolist() == [event.label for event in later]
    assert metrics["accuracy"] > 0.7
    assert metrics["asynchronous"]["recall"] > 0.55
    assert pd.read_csv("run/words.csv")["onset"].min() > middle - 0.5


def test_a_dose_for_each_row_is_estimated_within_each_person(train, tmp_path, rng):
    lines = ["path,subject,dose,sfreq,unit"]
    for person in range(2):
        for dose in range(5):
            alpha = 6 * 1.6 ** (dose if person else 4 - dose)
            np.save(tmp_path / f"{person}{dose}.npy", eeg(rng, 10, SFREQ, alpha, channels=2))
            lines.append(f"{person}{dose}.npy,{person},{dose},{SFREQ},uV")

    train(write_manifest(tmp_path, *lines), *QUICK, WITHIN, "data.target=dose", "permutations=2")

    metrics = metrics_of()
    assert metrics["correlation"] > max(0.8, *metrics["permutation"]["null_correlation"])
    assert len(metrics["folds"]) == 10


def test_states_that_each_fill_one_recording_get_no_verdict(train, study):
    run = train(
        study, "model=bandpower", WITHIN, "split.folds=2", "data.window=1", "data.subjects=[0,1]"
    )

    assert metrics_of()["auc"] > 0.9
    assert metrics_of()["chance_test"]["p_value"] == 1
    assert "In 2 subjects, a class has too few stretches" in run.out


def test_a_shuffle_for_personal_models_keeps_each_sessions_classes(rng):
    trials = [(n // 12, n // 6, n % 6 < 2 + n // 12) for n in range(24)]
    metadata, labels = design(trials, windows=3)

    shuffled = shuffled_within_subjects(metadata, labels, rng)

    assert (shuffled != labels).any()
    assert has_one_label(metadata.trial, shuffled).all()
    assert np.bincount(metadata.session, shuffled).tolist() == [6, 6, 9, 9]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ([WITHIN], "has only one label"),
        ([LATER], "has only one label"),
        ([WITHIN, "data.target=age"], "has only one age"),
        ([WITHIN, "split.training_subjects=2"], "asks about new people"),
        (["split.protocol=within"], "within_subject"),
        (["split.session_order=[a,b]"], "has no effect"),
        (["split.training_subjects=11"], "to 10 or less"),
        (["split.training_subjects=1"], "no example of some class"),
        (["split.repeats=0"], "between 1 and 100"),
        (["split.seed=-1"], "split.seed must"),
        (["data.subjects=[P1,Q]"], "no subject Q for data.subjects"),
        (["experiment=discover", "split.repeats=2"], "discovered once"),
    ],
)
def test_a_split_that_makes_no_sense_is_refused(train, patients, settings, message):
    run = train(patients, *QUICK, *settings)

    assert run.status == 2
    assert message in run.err


def test_new_sessions_needs_sessions(train, personal):
    assert "nobody in" in train(personal, *QUICK, LATER).err


def test_the_split_seed_alone_deals_the_folds(patients):
    def held_out(*settings):
        return [test.tolist() for _, test in cortiscope.windows(patients, *QUICK, *settings).folds]

    assert held_out("seed=3") == held_out("split.seed=3") == held_out("split.seed=3", "seed=1")
    assert held_out("seed=3") != held_out("seed=3", "split.seed=0")
    assert held_out("split.repeats=2") == held_out() + held_out("split.seed=1")


@pytest.mark.parametrize(
    ("task", "folds", "key"),
    [("score_by=subject", 2, "auc"), ("data.target=age", 6, "correlation")],
)
def test_scores_are_means_over_the_repeats(train, patients, task, folds, key):
    settings = (*QUICK, task, f"split.folds={folds}")
    train(patients, *settings, "split.repeats=2", "split.seed=4")
    for seed in (4, 5):
        train(patients, *settings, f"split.seed={seed}", "refit=false", out=str(seed))

    metrics, alone = metrics_of(), [metrics_of("4"), metrics_of("5")]
    scores = [run[key] for run in alone]
    assert scores[0] != scores[1]
    assert metrics["repeats"]["scores"][key] == pytest.approx(scores)
    assert metrics[key] == pytest.approx(np.mean(scores))
    assert metrics["repeats"]["sd"][key] == pytest.approx(np.std(scores, ddof=1))
    assert metrics["baseline"][key] == pytest.approx(np.mean([r["baseline"][key] for r in alone]))
    p_values = [run["chance_test"]["p_value"] for run in alone]
    assert min(p_values) <= metrics["chance_test"]["p_value"] <= max(p_values)
    table = pd.read_csv("run/predictions.csv")
    second = table[table.pop("repeat") == 1].reset_index(drop=True)
    pd.testing.assert_frame_equal(second, pd.read_csv("5/predictions.csv"))


def test_repeats_of_the_same_folds_make_no_interval_narrower(train, patients):
    settings = (*QUICK, "data.subjects=[P0,P1,P2,P3]")
    run = train(patients, *settings, "split.repeats=2")
    train(patients, *settings, "refit=false", out="once")

    assert "every repeat has the same folds" in run.err
    assert metrics_of()["intervals"]["auc"] == pytest.approx(metrics_of("once")["intervals"]["auc"])
    assert metrics_of()["chance_test"] == pytest.approx(metrics_of("once")["chance_test"])


def test_fewer_training_subjects_are_nested_balanced_and_tested_on_the_same_people(patients):
    runs = [
        cortiscope.windows(patients, *QUICK, f"split.training_subjects={count}")
        for count in (2, 6, "null")
    ]

    subjects, labels = runs[0].subjects, runs[0].labels
    for (two, test), (six, same), (ten, ever) in zip(*(run.folds for run in runs), strict=True):
        assert test.tolist() == same.tolist() == ever.tolist()
        assert {*two} < {*six} < {*ten}
        for train, each in ((two, 1), (six, 3)):
            assert [len({*subjects[train][labels[train] == k]}) for k in (0, 1)] == [each] * 2
