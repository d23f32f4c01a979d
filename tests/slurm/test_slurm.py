"""Sweeps on real Slurm. `make test-slurm` starts the cluster, and nothing else is ever used."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from mlflow import MlflowClient

from tests.helpers import metrics_of

pytestmark = pytest.mark.skipif("CORTISCOPE_SLURM" not in os.environ, reason="make test-slurm")

NETWORK = ("model=envelope", "model.branches=4", "shuffles=0", "trainer.max_epochs=6")


@pytest.fixture
def start(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def started(*words):
        command = [Path(sys.executable).with_name("cortiscope"), "train", "sweep=slurm", "out=run"]
        command += ["data=manifest", f"data.path={study}", *words]
        return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)

    return started


def await_checkpoint(sweep, job):
    while not any(Path("run", job, "checkpoints").glob("*.ckpt")):
        assert sweep.poll() is None, sweep.stderr.read()
        time.sleep(0.1)


def slurm_id(job):
    (folder,) = Path("run/.submitit").glob(f"*_{job}")
    return folder.name


def test_a_sweep_is_logged_ranked_and_confirmed(start):
    sweep = start("data.channels=[Fp1],[Cz],[O1]", "split.set_aside=1")

    assert "Job 1 (data.channels=[Cz]) failed" in sweep.communicate()[1]
    assert pd.read_csv("run/leaderboard.csv").job.tolist() == [2, 0, 1]
    assert metrics_of("run/confirmation")["auc"] > 0.9
    client = MlflowClient(f"sqlite:///{Path('runs/mlflow.db').absolute()}")
    runs = client.search_runs([client.get_experiment_by_name("brain_state").experiment_id])
    assert sorted(run.info.status for run in runs) == ["FAILED", *["FINISHED"] * 3]


def test_a_cancelled_job_stops_no_other_and_goes_on_at_the_next_start(start):
    words = (*NETWORK, "purpose=a,b,c", "tracking=none")
    sweep = start(*words)
    await_checkpoint(sweep, "0")
    subprocess.run(["scancel", "--signal=KILL", slurm_id("0")], check=True)

    assert "1 of 3 jobs failed: 0." in sweep.communicate()[1]
    assert "Submitting 1 job " in start(*words).communicate()[1]
    assert Path("run/0/predictions.csv").read_text() == Path("run/2/predictions.csv").read_text()


def test_a_preempted_job_is_requeued_and_goes_on(start):
    sweep = start(*NETWORK, "purpose=a,b", "tracking=none")
    await_checkpoint(sweep, "0")
    subprocess.run(["scancel", "--signal=USR2", job := slurm_id("0")], check=True)
    while sweep.poll() is None:  # Slurm would hold a requeued job back for two minutes.
        subprocess.run(["scontrol", "update", f"JobId={job}", "StartTime=now"], capture_output=True)
        time.sleep(2)

    assert sweep.returncode == 0, sweep.stderr.read()
    assert "Requeued" in Path(f"run/.submitit/{job}/{job}_0_log.out").read_text()
    assert Path("run/0/predictions.csv").read_text() == Path("run/1/predictions.csv").read_text()


def test_a_job_trains_with_two_ranks(start):
    sweep = start(*NETWORK, "trainer.devices=2", "hydra.launcher.cpus_per_task=2", "tracking=none")

    assert "Job 0 finished" in sweep.communicate()[1]
    assert metrics_of("run/0")["auc"] > 0.9


def test_a_partition_that_does_not_exist_is_named(start):
    sweep = start("seed=0,1", "hydra.launcher.partition=absent", "tracking=none")

    assert "invalid partition" in sweep.communicate()[1].lower()
    assert sweep.returncode == 2
