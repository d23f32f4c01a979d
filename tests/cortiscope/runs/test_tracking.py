from pathlib import Path

import pytest
from mlflow import MlflowClient

from cortiscope.runs.config import without_password
from tests.helpers import metrics_of

pytestmark = pytest.mark.usefixtures("undrawn")

SMALL = ("train", "data.subjects=3", "data.seconds=12", "split.folds=2", "out=run")


def test_a_run_is_logged_to_sqlite_by_default(cli):
    done = cli(*SMALL, "model.wavelet=haar")

    client, metrics = MlflowClient(f"sqlite:///{Path('runs/mlflow.db').absolute()}"), metrics_of()
    (run,) = client.search_runs([client.get_experiment_by_name("brain_state").experiment_id])
    assert "warning" not in done.err
    assert run.info.status == "FINISHED"
    assert (run.data.params["model.wavelet"], run.data.params["data.window"]) == ("haar", "4.0")
    assert run.data.metrics["auc"] == metrics["auc"]
    assert (
        run.data.metrics["baseline.intervals.auc.low"] == metrics["baseline"]["intervals"]["auc"][0]
    )
    assert run.data.tags["data_fingerprint"] == metrics["data_fingerprint"]
    assert run.data.tags["version.numpy"] == metrics["versions"]["numpy"]
    kept = {own.path for own in client.list_artifacts(run.info.run_id)}
    assert kept == {path.name for path in Path("run").iterdir()}


def test_a_store_that_fails_costs_no_result(cli, tmp_path):
    (tmp_path / "taken").write_text("a file, not a folder")

    done = cli(*SMALL, f"tracking.uri=sqlite:///{tmp_path}/taken/mlflow.db")

    assert (done.status, len(list(Path("run").iterdir()))) == (0, 5)
    assert "not logged to MLflow" in done.err


def test_a_password_is_not_kept():
    assert without_password("postgresql://me:p@ss@lab/runs") == "postgresql://me@lab/runs"
