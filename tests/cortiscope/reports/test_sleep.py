"""Simulated nights, from training to a clinician's page."""

import base64
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope.cli.main import main
from cortiscope.experiments.run_folder import _TABLES
from cortiscope.predictor.sleep import Night, stage_tally
from cortiscope.training.summary import headline_of
from features.sleep.hypnogram import Hypnogram
from tests.helpers import write_edf, write_manifest

RHYTHMS = {"Wake": 10, "N1": 6, "N2": 13, "N3": 2, "REM": 20}
COURSE = np.repeat(
    ["Wake", "N1", "N2", "N3", "Wake", "N2", "REM", "Wake"], [3, 2, 4, 3, 1, 3, 3, 1]
)


def write_night(path, seed, flat=(), annotated=False, marks=()):
    times = np.arange(30 * 64) / 64
    epochs = np.random.default_rng(seed).normal(0, 10, (len(COURSE), len(times)))
    epochs += [30 * np.sin(2 * np.pi * RHYTHMS[stage] * times) for stage in COURSE]
    for epoch in flat:
        epochs[epoch, 5 * 64 : 15 * 64] = 0
    stages = [(30 * place, 30, str(stage)) for place, stage in enumerate(COURSE)]
    annotations = [*stages, *marks] if annotated else None
    return write_edf(path, epochs.reshape(1, -1), ["C3"], 64, annotations=annotations)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sleep")
    (folder / "stages.txt").write_text("\n".join(COURSE))
    for number in range(3):
        write_night(folder / f"night{number}.edf", number, flat=[7] * (number == 0))
    write_night(folder / "night3.edf", 3, annotated=True, marks=[(60, 0, "Lights Off")])
    rows = [f"night{number}.edf,s{number},stages.txt" for number in range(4)]
    manifest = write_manifest(folder, "path,subject,events", *rows)
    settings = ["model=bandpower", "data.window=30", "data.hop=30", "tracking=none"]
    assert main(["train", f"data.path={manifest}", *settings, f"out={folder / 'run'}"]) == 0
    return folder / "run"


def test_a_run_gives_both_statistics_of_each_night(run):
    table = pd.read_csv(run / "sleep_statistics.csv").set_index(["subject", "hypnogram"])
    sleep = json.loads((run / "metrics.json").read_text())["sleep"]
    keys = ["total_sleep_time_min", "wake_after_sleep_onset_min", "REM_latency_min", "unscored_min"]

    assert table.loc[("s0", "scored"), keys].tolist() == [7.5, 0.5, 6.5, 0]
    assert table.loc[("s0", "predicted"), keys].tolist() == [7, 0.5, 6.5, 0.5]
    assert table.loc[("s1", "predicted"), [*keys, "kappa"]].tolist() == [7.5, 0.5, 6.5, 0, 1]
    assert sleep["nights"][0]["predicted"]["total_sleep_time_min"] == 7
    assert sleep["differences"]["total_sleep_time_min"]["bias"] == -0.125
    header = _TABLES["sleep_statistics.csv"][1]
    assert re.match(header, (run / "sleep_statistics.csv").read_text())


def test_train_and_evaluate_count_the_time_in_bed_from_lights_off(run, cli, undrawn):
    write_night("new.edf", 9, annotated=True, marks=[(60, 0, "Lights Off")])
    manifest = write_manifest(Path(), "path,subject,events", f"new.edf,s9,{run.parent}/stages.txt")

    done = cli(
        "evaluate", f"predictor={run}", f"data.path={manifest}", "tracking=none", "out=scored"
    )

    assert done.status == 0, done.err
    table = pd.concat(pd.read_csv(Path(at, "sleep_statistics.csv")) for at in (run, "scored"))
    in_bed = table.groupby("subject")["time_in_bed_min"].agg(list)
    assert in_bed[["s1", "s3", "s9"]].tolist() == [[10, 10], [9, 9], [9, 9]]


def test_its_report_draws_a_few_nights_and_orders_the_stages(run):
    drawn = pd.read_csv(run / "figures" / "hypnogram_1.csv")
    confusion = pd.read_csv(run / "figures" / "roc_and_confusion.csv").dropna(subset="True")

    assert len([*run.glob("figures/hypnogram_*.svg")]) == 3
    peaks = drawn.filter(like="Hz").groupby(drawn["Scored"]).mean().idxmax(axis=1)
    assert peaks[["N2", "N3"]].tolist() == ["13 Hz (dB)", "2 Hz (dB)"]
    assert confusion["True"].unique().tolist() == list(RHYTHMS)
    assert "Bland JM" in (run / "methods.md").read_text()


def test_predict_gives_the_statistics_beside_the_recordings_own_stages(run, cli):
    write_night("new.edf", 9, flat=[7], annotated=True)

    done = cli("predict", run, "new.edf", "--out", "new.csv", "--report", "new.html")

    assert done.out.startswith(
        "In doubt, as the predictor was not shown to beat chance: "
        "Total sleep time 7.0 min in 10.0 min in bed, a sleep efficiency of 73.7%"
    )
    assert "Cohen's kappa is 1.00" in done.out
    assert re.search(r"Total sleep time \(min\) +7\.0 +7\.5\n", done.out)
    first = re.search(r"svg\+xml;base64,([^\"]+)", Path("new.html").read_text())[1]
    assert all(word in base64.b64decode(first) for word in (b"Scored", b"Spectrogram of C3"))
    for source in ("new.csv", pd.read_csv("new.csv")):
        assert cortiscope.sleep_statistics(source)["total_sleep_time_min"] == 7


def test_predict_counts_the_time_in_bed_from_the_recordings_mark_of_lights_off(run, cli):
    write_night("new.edf", 9, annotated=True, marks=[(60, 0, "Lights Off")])

    done = cli("predict", run, "new.edf", "--out", "new.csv")

    assert "Total sleep time 7.5 min in 9.0 min in bed" in done.out
    assert "the marks of lights off at 0:01:00 into the recording" in done.out
    assert re.search(r"Sleep onset latency \(min\) +0\.5 +0\.5\n", done.out)
    assert cortiscope.sleep_statistics(cortiscope.read("new.edf"))["time_in_bed_min"] == 9
    assert cortiscope.sleep_statistics("new.csv", cortiscope.read("new.edf"))["W_min"] == 1.5


def test_predict_takes_a_partly_scored_night_and_keeps_the_file(run, cli, trained):
    write_night("new.edf", 9)
    Path("part.csv").write_text("\n".join(COURSE[:12]))
    words = ("new.edf", "--hypnogram", "part.csv")

    done = cli("predict", run, *words, "--out", "new.csv")

    assert re.search(r"Total sleep time \(min\) +7\.5 +4\.5 +4\.5\n", done.out)
    assert cli("predict", run, *words, "--out", "part.csv").status == 2
    assert "--hypnogram has no effect" in cli("predict", trained, *words).err


def test_a_guess_is_no_sleep_however_the_table_is_cut():
    table = pd.DataFrame({"onset": np.arange(0, 100, 10), "duration": 30, "quality": "ok"})
    table["prediction"] = ["wake"] * 3 + ["sleep"] * 7
    table.loc[5:6, "quality"] = "unfamiliar"
    tally = stage_tally(["sleep", "wake"])
    for part in (table[:4], table[4:]):
        tally.add(part)

    assert tally.night().predicted.edges.tolist() == [0, 40, 60, 80, 120]
    assert "neither wake nor sleep: 0.3 min" in tally.night().finding()[1]


def test_sleep_stages_alone_open_with_kappa():
    assert headline_of("classes", ["NREM", "REM", "wake"], [5, 5, 5]).ranked_by == "kappa"
    assert headline_of("classes", ["N0", "N1", "N2"], [5, 5, 5]).ranked_by == "accuracy"


def test_agreement_is_in_the_coarser_stages():
    fine = Hypnogram.from_epochs(["W", "N1", "N2", "N3", "REM"])
    coarse = Hypnogram.from_epochs(["W", "light", "light", "N3", "REM"])

    assert Night(fine, fine.present, coarse).agreement["kappa"] == 1
    assert Night(coarse, coarse.present, fine).agreement["kappa"] == 1
    assert Night(coarse, coarse.present, fine).scored_statistics["light_min"] == 1
