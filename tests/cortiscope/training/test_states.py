import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.metrics import adjusted_rand_score

import cortiscope
from cortiscope.cli.main import main
from cortiscope.io.channels import display_name
from cortiscope.studies.simulate.cohorts import simulate_chain
from decoders.heads.scorers import HEADS
from tests.helpers import eeg, metrics_of, raw_of, write_events, write_manifest

pytestmark = pytest.mark.usefixtures("undrawn")

QUICK = ("experiment=discover", "split.folds=2", "states.most=4", "data.hop=2", "tracking=none")
FEW = ("data.channels=[Fz,C4,O1]", "model.decomposition=cosine", "model.depth=6")


@pytest.fixture(scope="module", autouse=True)
def little_tuning():
    """The heads have their own tests, and tuning them is half of a run."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("decoders.heads.tuning.INNER_FOLDS", 2)
        patch.setitem(
            HEADS, "logistic", HEADS["logistic"]._replace(grid=HEADS["logistic"].grid[:2])
        )
        yield


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """Five simulated people, of whom the manifest has four."""
    folder, rows = tmp_path_factory.mktemp("chain"), []
    for k, row in enumerate(simulate_chain(5, 160, 3, 15, effect=1.4, seed=2).rows):
        recording = row.recording
        names = list(map(display_name, recording.channel_names))
        raw_of(recording.samples(0, 160 * 256), names).save(
            folder / f"{k}_raw.fif", verbose="error"
        )
        write_events(folder / f"{k}.tsv", row.events)
        rows.append(f"{k}_raw.fif,p{k},{k}.tsv")
    (folder / "new.csv").write_text(f"path,subject,events\n{rows[4]}\n")
    return write_manifest(folder, "path,subject,events", *rows[:4])


@pytest.fixture(scope="module")
def discovery_run(chain):
    out = chain.parent / "run"
    assert main(["train", *QUICK, *FEW, "data=manifest", f"data.path={chain}", f"out={out}"]) == 0
    return out


def test_a_planted_chain_is_found(discovery_run):
    metrics, table = metrics_of(discovery_run), pd.read_csv(discovery_run / "predictions.csv")
    known = table.dropna(subset="label")

    assert len(metrics["states"]) == 3
    assert metrics["distinct"]
    assert metrics["flags"] == []
    assert metrics["agreement"] == pytest.approx(adjusted_rand_score(known.label, known.prediction))
    assert metrics["agreement"] > 0.9
    assert metrics["stability"] > 0.8
    assert adjusted_rand_score(table.subject, table.prediction) < 0.1
    np.testing.assert_allclose(table.filter(regex="^p_state").sum(axis=1), 1)
    for label, state in (
        known.groupby("label").prediction.agg(lambda states: states.mode()[0]).items()
    ):
        assert metrics["states"][state]["profile"][0].startswith(f"more {label}")
        assert 10 < metrics["states"][state]["mean_dwell"] < 35
    assert "cortiscope name predictor.zip state_1=" in (discovery_run / "report.html").read_text()


def test_labels_play_no_part_even_in_where_the_rows_are_cut(train, chain, discovery_run, tmp_path):
    rows = [f"{chain.parent}/{k}_raw.fif,p{k},{span}" for k in range(4) for span in (",61", "61,")]

    assert (
        train(write_manifest(tmp_path, "path,subject,start,stop", *rows), *QUICK, *FEW).status == 0
    )

    assert "agreement" not in metrics_of()
    tables = (pd.read_csv(Path(folder, "predictions.csv")) for folder in ("run", discovery_run))
    pd.testing.assert_frame_equal(*(table.drop(columns=["path", "label"]) for table in tables))


def test_names_land_on_the_states_of_the_report(cli, chain, discovery_run):
    table = pd.read_csv(discovery_run / "predictions.csv")
    names = table.groupby("prediction").label.agg(lambda labels: labels.mode()[0]).to_dict()
    new = ("data=manifest", f"data.path={chain.with_name('new.csv')}", "tracking=none")

    assert (
        cli("name", discovery_run, *map("=".join, names.items()), "--out", "named.zip").status == 0
    )

    predicted = cortiscope.load("named.zip").predict(chain.with_name("0_raw.fif"))
    assert (
        predicted.prediction.tolist() == table.exported[table.subject == "p0"].map(names).tolist()
    )
    assert cli("predict", "named.zip", chain.with_name("4_raw.fif"), "--report=p.html").status == 0
    assert "found without labels" in Path("p.html").read_text()
    assert cli("evaluate", "predictor=named.zip", *new, "out=named").status == 0
    assert metrics_of("named")["accuracy"] > 0.85
    assert (
        cli("evaluate", f"predictor={discovery_run / 'predictor.zip'}", *new, "out=plain").status
        == 0
    )
    assert min(metrics_of("plain")[key] for key in ("agreement", "stability")) > 0.6


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["state_9=a"], "no state 'state_9'"),
        (["state_1=a", "state_2=A"], "Two states"),
        (["state_1=state_2"], "Two states"),
        (["state_1="], "not a valid name"),
        (["state_1=a", "state_1=b"], "each state once"),
    ],
)
def test_bad_names_are_refused(cli, discovery_run, words, cause):
    done = cli("name", discovery_run, *words, "--out=named.zip")

    assert done.status == 2
    assert cause in done.err
    assert not Path("named.zip").exists()


def test_the_states_of_a_predictor_in_the_library_can_be_named(cli, discovery_run, monkeypatch):
    monkeypatch.setenv("CORTISCOPE_LIBRARY", "library")
    assert cli("library", "add", discovery_run, "--name", "found").status == 0

    done = cli("name", "found@1", "state_1=alert", "--out=named.zip")

    assert "States: alert, state_2" in done.out


def test_naming_replaces_no_file(cli, discovery_run):
    done = cli("name", discovery_run, "state_1=a", "--out", discovery_run / "predictor.zip")

    assert done.status == 2
    assert "already exists" in done.err


def test_no_structure_is_told_in_a_sweep_and_by_the_predictor(cli):
    people = ("data.states=1", "data.subjects=4", "data.seconds=60", "split.set_aside=1")

    done = cli("train", "-m", *QUICK, *FEW, *people, "states.count=null,3", "out=sweep")

    assert done.status == 0
    assert "no clearly distinct states" in done.out
    assert "3 states as asked. They are not clearly distinct" in done.out
    assert "stability" in pd.read_csv("sweep/leaderboard.csv")
    assert json.loads(Path("sweep/confirmation/metrics.json").read_text())["stability"] is not None
    assert not cortiscope.load("sweep/0/predictor.zip").card.distinct


@pytest.mark.parametrize("cause", ["electrodes", "drift"])
def test_drift_and_changed_electrodes_are_not_called_states(train, tmp_path, rng, cause):
    signal, gains = eeg(rng, 240), np.repeat([1.0, 2.0], 120 * 256)
    if cause == "drift":
        gains = 1 + special.expit(np.linspace(-12, 12, len(gains)))
    signal[-1] *= gains
    parts = np.split(signal, 1 if cause == "drift" else 2, axis=1)
    for number, part in enumerate(parts):
        raw_of(part).save(tmp_path / f"{number}_raw.fif", verbose="error")
    rows = (f"{number}_raw.fif,P" for number in range(len(parts)))

    done = train(write_manifest(tmp_path, "path,subject", *rows), *QUICK, *FEW[1:])

    assert "not shown to be states: recordings seldom return" in done.out
    assert not metrics_of()["distinct"]
    assert not cortiscope.load("run/predictor.zip").card.distinct


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("states.count=1", "between 2 and 16"),
        ("states.dynamics=lstm", "hmm, markov"),
        ("permutations=5", "without labels"),
        ("data.states=9", "data.states"),
        ("data.seconds=6", "too little signal"),
    ],
)
def test_bad_settings_are_refused(cli, setting, cause):
    done = cli("train", *QUICK, "data.subjects=2", setting)

    assert done.status == 2
    assert cause in done.err
