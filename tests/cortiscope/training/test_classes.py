import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cortiscope
from cortiscope.predictor.summary import describe_performance, doubts_on_card
from cortiscope.studies.data import ManifestData
from cortiscope.studies.splitting import set_aside, sole_sources_of_stages
from cortiscope.training.config import Folds
from decoders.folds import SplitError, scoring_split, sole_sources
from decoders.probabilities import fit_maps
from tests.helpers import design, eeg, metrics_of, raw_of, tone, write_manifest, write_study

pytestmark = pytest.mark.usefixtures("undrawn")


def with_theta(seed):
    return raw_of(eeg(np.random.default_rng(seed)) + 20 * tone(5, 20, 256))


@pytest.fixture
def with_rare_class(study, tmp_path):
    """Of the four people, only 000 has REM sleep, with theta on every channel."""
    with_theta(10).save(tmp_path / "theta_raw.fif", verbose="error")
    header, *rows = study.read_text().splitlines()
    rows = [
        f"{study.parent}/{row}".replace(",open", ",N2").replace(",closed", ",W") for row in rows
    ]
    return write_manifest(tmp_path, header, *rows, "theta_raw.fif,000,REM")


def test_a_stage_of_one_person_is_learnt_and_never_scored(train, cli, with_rare_class, tmp_path):
    done = train(with_rare_class, "model=bandpower", "data.hop=2")

    metrics, predictor = metrics_of(), cortiscope.load("run/predictor.zip")
    assert "No fold holds out 000, as nobody else has 'REM'" in done.err
    assert "told N2 from W" in done.out
    assert "can also give REM, but was never tested on that" in done.out
    assert (metrics["trained_only"], [*metrics["subjects"]]) == (["000"], ["001", "002", "003"])
    assert set(pd.read_csv("run/predictions.csv").label) == {"N2", "W"}
    assert metrics["per_class"]["REM"]["sensitivity"] is None
    assert metrics["per_class"]["REM"]["specificity"] > 0.9
    assert predictor.predict(with_theta(11)).prediction.mode()[0] == "REM"
    assert len(predictor.card.subjects) == 4
    assert "never tested on REM" in " ".join(doubts_on_card(predictor))
    assert "Guessing gives 50%" in describe_performance(predictor)
    assert "That rests on 3 subjects" in describe_performance(predictor)

    (folder := tmp_path / "later").mkdir()
    later = write_study(folder, subjects=2, states=(("N2", 0), ("W", 15)), seed=1)
    later.write_text(later.read_text().replace(",100,", ",000,"))
    evaluated = cli("evaluate", "predictor=run", f"data.path={later}", "out=new", "tracking=none")

    assert metrics_of("new")["seen_in_training"] == ["000"]
    assert evaluated.err.count("Looking for copies") == 1


def test_a_stage_of_one_person_is_no_fault_but_cannot_be_positive(train, cli, with_rare_class):
    inspected = cli("inspect", with_rare_class, "--json")

    assert json.loads(inspected.out)["faults"] == []
    assert "nobody else has 'REM'" in inspected.out
    assert "no fold can hold out 'REM'" in train(with_rare_class, "positive=REM").err


@pytest.mark.parametrize("label", ["clsoed", "Movement"])
def test_any_other_class_of_one_person_is_refused(train, cli, with_rare_class, label):
    with_rare_class.write_text(with_rare_class.read_text().replace(",REM", f",{label}"))

    refused = train(with_rare_class, "model=bandpower")
    (fault,) = json.loads(cli("inspect", with_rare_class, "--json").out)["faults"]

    for message in (refused.err, fault):
        assert f"'{label}' comes only from 000" in message
        assert "check its spelling" in message


@pytest.mark.parametrize(("lone", "marked"), [("REM", [2]), ("N4", [])])
def test_a_stage_that_others_have_under_another_name_is_no_exception(lone, marked):
    subjects, labels = np.array([0, 0, 1, 1, 2, 2]), np.array([0, 1, 0, 1, 0, 2])

    marks = sole_sources_of_stages(subjects, subjects, labels, ["W", "N3", lone])

    assert sorted(set(subjects[marks])) == marked


def test_whoever_alone_has_a_class_is_not_set_aside(with_rare_class):
    study = ManifestData(path=str(with_rare_class)).study()

    assert set_aside(study, Folds(set_aside=2)) in (["001", "002"], ["001", "003"], ["002", "003"])


@given(st.lists(st.sets(st.integers(0, 3), min_size=1), min_size=2, max_size=8), st.booleans())
def test_every_fold_learns_every_class_and_nobody_is_on_both_sides(classes, in_pairs):
    trials = [(subject, 0, label) for subject, labels in enumerate(classes) for label in labels]
    metadata, labels = design(trials, windows=2)
    groups = metadata.subject // 2 if in_pairs and len(classes) > 2 else metadata.subject
    metadata = replace(metadata, group=groups)
    marks = sole_sources(metadata.subject, groups, labels)

    try:
        outer = scoring_split(metadata, labels, 6, 0, trained_only=marks)
    except SplitError:
        return

    np.testing.assert_array_equal(outer.scored, np.flatnonzero(~marks))
    for train, test in outer.folds:
        assert set(labels[train]) == set(labels)
        assert set(groups[train]).isdisjoint(groups[test])


@pytest.mark.parametrize(
    ("classes", "expected"),
    [
        (["ab", "ab", "abc"], [2]),
        (["a", "a", "b", "b", "c"], [4]),
        (["ab", "ab", "ab"], []),
        (["a", "a", "ab"], []),  # The others would have one class.
        (["ab", "abc"], []),  # One person would be left.
    ],
)
def test_who_is_only_trained_on(classes, expected):
    pairs = [(subject, ord(name)) for subject, names in enumerate(classes) for name in names]
    subjects, labels = np.transpose(pairs)

    assert sorted(set(subjects[sole_sources(subjects, subjects, labels)])) == expected


def test_a_class_that_is_never_held_out_keeps_its_share(rng):
    labels = np.tile(np.repeat([0, 1], 10), 30)
    metadata, _ = design([(subject, 0, 0) for subject in range(3)], windows=200)
    outputs = rng.dirichlet(np.ones(3), 600)

    forgotten, kept = (
        fit_maps(outputs, labels, metadata, metadata.subject, counts).final.prevalence
        for counts in (0, np.array([0, 0, 300]))
    )

    assert forgotten[2] < forgotten[0] / 2
    assert kept is None  # The three classes are equally common.
