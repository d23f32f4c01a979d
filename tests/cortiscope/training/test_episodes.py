"""Scores by event, on simulated seizures: a rhythm of 5 Hz in noise."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cortiscope
from cortiscope.cli.main import main
from cortiscope.predictor.options import options_by_predictor
from cortiscope.predictor.summary import describe_performance
from cortiscope.training.episode_marks import MarkedRecording, episodic_classes
from cortiscope.training.episodes import inner_folds
from decoders.episode_choice import choose_rule
from decoders.folds import forward_split, scoring_split
from decoders.statistics.event_scores import match_events
from features.errors import InputError
from tests.helpers import design, eeg, metrics_of, tone, write_edf, write_manifest

SFREQ, SECONDS = 64, 600
SEIZURES = {
    "p0": [(101, 130), (400, 425)],
    "p1": [(150, 171), (420, 450)],
    "p2": [(90, 120), (333, 360)],
    "p3": [],
}
SETTINGS = ["data.unmarked=background", "data.hop=2", "model=bandpower", "smoothing=markov"]


def write_recording(path, rng, seizures, spoil=None):
    """Each also has the seizures' rhythm for 5 s, which is none."""
    signal = eeg(rng, SECONDS, SFREQ, channels=2)
    for onset, end in [*seizures, (260, 265)]:
        signal[:, onset * SFREQ : end * SFREQ] += 40 * tone(5, end - onset, SFREQ)
    if spoil:
        spoil(signal)
    write_edf(path, signal, ["F7-T7", "F8-T8"], SFREQ)


def write_summary(path, seizures):
    lines = []
    for name, events in seizures.items():
        lines += [f"File Name: {name}.edf", f"Number of Seizures in File: {len(events)}"]
        for onset, end in events:
            lines += [f"Seizure Start Time: {onset} seconds", f"Seizure End Time: {end} seconds"]
    path.write_text("\n".join(lines))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A study and its `run`. The electrodes are off throughout the second seizure of p2."""
    folder, rng = tmp_path_factory.mktemp("seizures"), np.random.default_rng(0)

    def disconnect(signal):
        signal[:, 325 * SFREQ : 370 * SFREQ] = 0

    for name, seizures in SEIZURES.items():
        write_recording(folder / f"{name}.edf", rng, seizures, disconnect if name == "p2" else None)
    write_summary(folder / "summary.txt", SEIZURES)
    rows = [f"{name}.edf,{name},summary.txt" for name in SEIZURES]
    manifest = write_manifest(folder, "path,subject,events", *rows)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cortiscope.reports.parts.drawing._svg", lambda draw: draw() and b"")
        words = [f"data.path={manifest}", f"out={folder / 'run'}", "tracking=none"]
        assert main(["train", *SETTINGS, *words]) == 0
    return folder


def test_all_the_time_is_scored_and_a_seizure_in_faulty_signal_is_a_miss(folder):
    metrics, table = metrics_of(folder / "run"), pd.read_csv(folder / "run/scored_episodes.csv")
    scores = metrics["episodes"]["classes"]["seizure"]
    missed = table[table["outcome"] == "missed"]

    assert missed[["subject", "onset", "duration", "faulty"]].to_numpy().tolist() == [
        ["p2", 333, 27, 27]
    ]
    assert (scores["events"], scores["hours"]) == (6, pytest.approx(4 * SECONDS / 3600))
    assert metrics["event_sensitivity"] == pytest.approx(5 / 6)
    assert metrics["false_alarms_per_24h"] < scores["default_rule"]["false_alarms_per_24h"]
    assert metrics["intervals"]["false_alarms_per_24h"][1] > 3 * 24 / scores["hours"]
    assert 2 < metrics["event_delay"] < 20
    assert metrics["subjects"]["p2"]["event_sensitivity"] == 0.5
    assert metrics["subjects"]["p3"]["event_sensitivity"] is None


def test_the_report_the_methods_and_the_card_give_the_scores(folder, cli):
    page = (folder / "run/report.html").read_text("utf-8")

    assert "it found 5 of 6 episodes of seizure" in page
    assert "27 s faulty" in page
    assert "Dan J, Pale U" in (folder / "run/methods.md").read_text("utf-8")
    card = " ".join(cli("inspect", folder / "run/predictor.zip").out.split())
    assert "it found 5 of 6 episodes of seizure" in card
    assert "sensitivity 0.83" in card
    assert re.search(r"episodes of seizure, with \d+ false alarms? in \d+ (min|h)\b", card)
    lowest = int(re.search(r"The share found may be (\d+)% to 100%", card)[1]) / 100
    shares = [1, 1, 0.5]  # Of the three people who have seizures.
    student = stats.t.interval(0.95, 2, np.mean(shares), stats.sem(shares))
    assert lowest == pytest.approx(student[0], abs=0.04)


def test_the_card_tells_of_people_whose_every_seizure_was_missed(folder):
    predictor = cortiscope.load(folder / "run/predictor.zip")
    scores = predictor.card.event_scores["seizure"]
    assert (scores["subjects_with_events"], scores["subjects_with_none_found"]) == ([3], [0])

    scores["subjects_with_none_found"] = [1]

    assert "It found none in 1 of the 3 who had any" in describe_performance(predictor)


def test_a_persons_marks_change_nothing_from_which_their_rule_is_chosen(folder, train, monkeypatch):
    """Not even through the other folds' models, which are trained on them."""
    chosen = []

    def spy(default, recordings, *spacing):
        chosen.append(np.concatenate([recording.probabilities for recording in recordings]))
        return choose_rule(default, recordings, *spacing)

    def chosen_from(marks, out):
        write_summary(folder / f"{out}.txt", SEIZURES | {"p0": marks})
        (manifest := folder / f"{out}.csv").write_text(
            (folder / "manifest.csv").read_text().replace("summary", out)
        )
        chosen.clear()
        words = "refit=false", "episodes=true", "data.subjects=[p0,p1,p2]"
        assert train(manifest, *SETTINGS[:-1], *words, out=out).status == 0
        folds = [fold["subjects"] for fold in metrics_of(out)["folds"]]
        return chosen[folds.index(["p0"])], chosen[folds.index(["p1"])]

    monkeypatch.setattr("cortiscope.training.episodes.choose_rule", spy)
    true, wrong = chosen_from(SEIZURES["p0"], "true"), chosen_from([(20, 60), (500, 530)], "wrong")

    np.testing.assert_allclose(true[0], wrong[0], atol=1e-6)
    assert not np.allclose(true[1], wrong[1], atol=0.01, equal_nan=True)


def test_evaluate_scores_the_very_episodes_that_predict_writes(folder, cli, tmp_path, undrawn):
    def spoil(signal):
        signal[:, 60 * SFREQ : 70 * SFREQ] = 0  # within the first seizure
        signal[:, 400 * SFREQ : 415 * SFREQ] *= 8  # the middle of the second

    seizures = [(41, 90), (380, 430)]
    write_recording(tmp_path / "new.edf", np.random.default_rng(1), seizures, spoil)
    edges = [0, *np.ravel(seizures), SECONDS]
    lines = (f"{a} {b} {['bckg', 'seiz'][n % 2]} 1.0" for n, (a, b) in enumerate(pairwise(edges)))
    (tmp_path / "new.tse_bi").write_text("\n".join(["version = tse_v1.0.0", "", *lines]))
    manifest = write_manifest(tmp_path, "path,subject,events", "new.edf,new,new.tse_bi")
    predictor, mapping = folder / "run/predictor.zip", "data.mapping={bckg:background,seiz:seizure}"

    words = f"predictor={predictor}", f"data.path={manifest}", mapping, "out=new", "tracking=none"
    evaluated = cli("evaluate", *words)
    cli("predict", predictor, "new.edf", "--out", "windows.csv", "--episodes", "episodes.tsv")

    assert cortiscope.load(predictor).episode_rule.thresholds[0] is not None
    assert {"flat", "unfamiliar"} <= set(pd.read_csv("windows.csv")["quality"])
    written = pd.read_csv("episodes.tsv", sep="\t")[["onset", "duration"]].to_numpy().cumsum(axis=1)
    alarms = pd.read_csv("new/scored_episodes.csv").query("outcome.str.endswith('alarm')")
    np.testing.assert_allclose(
        alarms[["onset", "duration"]].to_numpy().cumsum(axis=1),
        match_events(seizures, written).detected,
    )
    assert "it found 2 of 2 episodes of seizure" in evaluated.out


@pytest.mark.filterwarnings("ignore:The predictor was trained on")
def test_a_lower_threshold_gives_longer_episodes_and_no_scores_on_the_card(folder):
    predictor, path = cortiscope.load(folder / "run/predictor.zip"), folder / "p0.edf"

    usual, lower = predictor.episodes(path), predictor.episodes(path, threshold=1e-6)

    assert lower["duration"].sum() > usual["duration"].sum() > 40
    assert not predictor.with_episode_threshold(0.5).card.event_scores


@pytest.mark.filterwarnings("ignore:The predictor was trained on")
def test_a_threshold_goes_with_every_other_way_to_ask_for_episodes(folder, cli, tmp_path, undrawn):
    predictor, path = folder / "run/predictor.zip", folder / "p0.edf"
    lowered = ["--threshold", "1e-6", "--episodes"]
    manifest = write_manifest(tmp_path, "path,subject", f"{path},p0")
    loaded = cortiscope.load(predictor)
    expected = loaded.episodes(path, threshold=1e-6)["duration"].tolist()

    cli("predict", predictor, "--study", manifest, "--jobs=1", "--out=study", *lowered, "all.csv")
    shared = options_by_predictor(
        {"with": loaded, "without": replace(loaded, episode_rule=None)},
        (),
        0.1,
        finds_episodes=True,
    )

    assert pd.read_csv("all.csv")["duration"].tolist() == pytest.approx(expected)
    assert [options.threshold for options in shared.values()] == [0.1, None]
    table = loaded.episodes(path, threshold=0.5, guess=True, hindsight=True)
    assert {"quality", "smoothing"} <= {*table}


@pytest.mark.usefixtures("undrawn")
def test_the_default_model_finds_seizures_at_a_new_place_and_of_another_type(train, tmp_path, rng):
    """Each person's lie at a channel of their own. The two types are alike, and so get mixed up."""
    channels, rows = ["F7-T7", "F8-T8", "C3-P3"], []
    for person in range(3):
        signal, lines = eeg(rng, 400, SFREQ, channels=3), ["onset\tduration\ttrial_type"]
        for onset, kind in zip((100, 280), np.roll(["fnsz", "gnsz"], person), strict=True):
            signal[person, onset * SFREQ : (onset + 24) * SFREQ] += 25 * tone(5, 24, SFREQ)
            lines.append(f"{onset}\t24\t{kind}")
        write_edf(tmp_path / f"{person}.edf", signal, channels, SFREQ)
        (tmp_path / f"{person}.tsv").write_text("\n".join(lines))
        rows.append(f"{person}.edf,p{person},{person}.tsv")
    manifest = write_manifest(tmp_path, "path,subject,events", *rows)

    finished = train(manifest, *SETTINGS[:2], "model=auto", out="types")

    scores = metrics_of("types")["episodes"]
    assert sum(each["false_alarms"] for each in scores["classes"].values()) > 0
    assert (scores["any_class"]["events_found"], scores["any_class"]["false_alarms"]) == (6, 0)
    assert "found 6 of 6 episodes of any class" in finished.out
    assert "any class" in cortiscope.load("types/predictor.zip").card.event_scores


def test_a_stored_rule_and_its_scores_are_read_as_they_were_written():
    predictor = cortiscope.load(Path(__file__).parents[2] / "fixtures/format-2/seizures.zip")

    assert predictor.episode_rule.labels == [predictor.classes.index("seizure")]
    assert predictor.episode_rule.max_gaps == [4]
    assert predictor.card.event_scores["seizure"]["event_sensitivity"][0] == pytest.approx(5 / 6)


def test_blocks_of_time_give_no_scores_by_event(folder, train):
    finished = train(folder / "manifest.csv", *SETTINGS, "data.subjects=p0", "episodes=true")

    assert finished.status == 2
    assert "Give each recording a session of its own" in finished.err


def recording_of(*stretches):
    """Each stretch is a label and its seconds. An empty label is none."""
    edges, marks = np.cumsum([0, *(seconds for _, seconds in stretches)]), {}
    for (label, _), span in zip(stretches, pairwise(edges), strict=True):
        marks.setdefault(label, []).append(span)
    marks = {label: np.array(spans, dtype=float) for label, spans in marks.items() if label}
    return MarkedRecording("a.edf", "a", [0], np.array([[0, edges[-1]]]), marks)


DESIGNS = {
    "seizures": ([[("bckg", 900), ("fnsz", 40), ("bckg", 900)], [("bckg", 900)]], ["fnsz"]),
    "beside a common state": ([[("a", 900), ("sz", 40), ("a", 900), ("b", 800), ("a", 9)]], ["sz"]),
    "trials of 3 s": ([[("rest", 120), ("cue", 3)] * 9], []),
    "blocks that would be merged": ([[("rest", 60), ("task", 10)] * 9], []),
    "sleep stages": ([[("N2", 3000), ("W", 60), ("N2", 3000), ("R", 300), ("N2", 90)]], []),
    "one label for each person": ([[("control", 900)]] * 5 + [[("patient", 300)]], []),
    "a task after a long rest": ([[("rest", 900), ("task", 60)]] * 3, []),
    "excerpts": ([[("bckg", 900), ("", 5000), ("seiz", 40), ("bckg", 900)]], []),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_only_a_rare_class_that_interrupts_a_background_comes_as_episodes(name):
    stretches, expected = DESIGNS[name]

    assert episodic_classes([recording_of(*each) for each in stretches], None) == expected


def test_the_key_forces_or_forbids_episodes_where_there_can_be_any():
    def classes(name, asked):
        return episodic_classes([recording_of(*each) for each in DESIGNS[name][0]], asked)

    assert (classes("trials of 3 s", True), classes("seizures", False)) == (["cue"], [])
    with pytest.raises(InputError, match="none lies within 'control'"):
        classes("one label for each person", True)


@pytest.mark.parametrize("count", [3, 6, 12, "later sessions"])
def test_inner_folds_lie_within_the_training_data_and_keep_people_apart(count):
    metadata, labels = design([(person, person, label) for person in range(12) for label in (0, 1)])
    if count == "later sessions":
        split = forward_split(metadata, labels, metadata.subject, 4)
    else:
        split = scoring_split(metadata, labels, count, 0)

    outer = split.folds[-1]
    folds = list(inner_folds(split, outer, labels))

    assert 2 <= len(folds) <= 5
    for train, test in folds:
        assert {*train, *test} <= {*outer.train}
        assert {*metadata.subject[train]}.isdisjoint(metadata.subject[test])
