import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mlflow import MlflowClient
from omegaconf import OmegaConf

from cortiscope import InputWarning
from cortiscope.experiments.tracking import MlflowStore, log_run
from cortiscope.io.mlflow_client import absolute_uri, connect
from cortiscope.io.uris import is_local, without_secrets
from cortiscope.training.config import Tracking
from tests.helpers import metrics_of

pytestmark = pytest.mark.usefixtures("undrawn")

SMALL = ("train", "model=baf", "data.subjects=3", "data.seconds=12", "split.folds=2", "out=run")
PATIENTS = ("Okafor", "Moreau", "Tanaka", "Lindqvist")


@pytest.mark.rendered
def test_a_run_and_its_repeat_from_elsewhere_are_logged_to_one_store(cli, monkeypatch, tmp_path):
    home = tmp_path / "my%20study? ${x}"
    home.mkdir()
    monkeypatch.chdir(home)

    done = cli(*SMALL, "model.wavelet=haar")

    client, metrics = connect("sqlite:///runs/mlflow.db", create=False), metrics_of()
    (run,) = client.search_runs([client.get_experiment_by_name("brain_state").experiment_id])
    assert "warning" not in done.err
    assert "Logged to: MLflow at sqlite:///runs/mlflow.db\n" in done.out
    assert run.info.status == "FINISHED"
    assert run.data.params["model.wavelet"] == "haar"
    assert run.data.params["data.window"] == "4.0"
    assert run.data.metrics["auc"] == metrics["auc"]
    assert (
        run.data.metrics["baseline.intervals.auc.low"] == metrics["baseline"]["intervals"]["auc"][0]
    )
    assert run.data.tags["data_fingerprint"] == metrics["data_fingerprint"]
    assert run.data.tags["version.numpy"] == metrics["versions"]["numpy"]
    kept = {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert kept == {path.name for path in Path("run").glob("[!.]*")}
    figures = {artifact.path for artifact in client.list_artifacts(run.info.run_id, "figures")}
    assert {"figures/roc_and_confusion.svg", "figures/roc_and_confusion.csv"} <= figures

    monkeypatch.chdir(tmp_path)
    assert "warning" not in cli("train", f"--config-name={home}/run/config.yaml", "out=again").err
    assert len(client.search_runs([run.info.experiment_id])) == 2
    assert {path.name for path in tmp_path.iterdir()} == {home.name, "again"}


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("sqlite:///~/m.db?timeout=5", "sqlite:///{}/home/m.db?timeout=5"),
        ("sqlite:///a%20b/m.db", "sqlite:///{}/a b/m.db"),
        ("sqlite:///c%20d/m.db", "sqlite:///{}/c%2520d/m.db"),
        ("~/mlruns", "file://{}/home/mlruns"),
        ("file:mlruns", "file://{}/mlruns"),
        *((uri, uri) for uri in ("", "databricks", "http://127.0.0.1:9", "postgresql:///runs")),
    ],
)
def test_a_store_in_files_is_named_by_its_whole_path(typed, meant, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    Path("c%20d").mkdir()

    assert absolute_uri(typed) == absolute_uri(absolute_uri(typed)) == meant.format(tmp_path)


@pytest.fixture
def logged(store, trained, tmp_path, request):
    """Log a copy of a run with more settings and metrics, and return it as MLflow has it."""

    starts = iter(range(1, 10))

    def log(settings=(), **metrics):
        folder = shutil.copytree(trained, tmp_path / "run", dirs_exist_ok=True)
        OmegaConf.save(
            OmegaConf.merge(OmegaConf.load(trained / "config.yaml"), dict(settings)),
            folder / "config.yaml",
        )
        (folder / "metrics.json").write_text(json.dumps(metrics_of(trained) | metrics))
        log_run(Tracking(uri=store, experiment=request.node.name), folder, next(starts))
        client = MlflowClient(store)
        experiment = client.get_experiment_by_name(request.node.name)
        return client.search_runs([experiment.experiment_id])[0]  # the one that began last

    return log


def test_flags_and_confounds_are_tags(logged):
    tags = logged(flags=["eyes", "muscle"], confounds=[]).data.tags

    assert (tags["flags"], tags["confounds"]) == ("eyes, muscle", "none")
    assert {key for key in tags if key.startswith(("flag.", "confound."))} == {
        "flag.eyes",
        "flag.muscle",
    }


def test_clean_runs_can_be_told_from_tainted_and_untested_ones(logged, store):
    verdicts = {"day": "harmless", "mains": "explains the score"}
    clean = logged(confounds=[], confound_verdicts={})
    untested = logged(confounds=None)
    tainted = logged(confounds=["mains", "day"], confound_verdicts=verdicts)

    def found(wanted):
        runs = MlflowClient(store).search_runs([clean.info.experiment_id], wanted)
        return [run.info.run_id for run in runs]

    assert found("tags.confounds = 'none'") == [clean.info.run_id]
    assert found("tags.confounds = 'not tested'") == [untested.info.run_id]
    assert found("tags.`confound.day` = 'true'") == [tainted.info.run_id]
    assert found("tags.confound_verdict = 'explains the score'") == [tainted.info.run_id]


def test_no_name_costs_the_batch(logged):
    settings = {"data": {"mapping": {"नींद": "sleep"}, "rename": {"x" * 300: "a", "x" * 301: "b"}}}

    run = logged(settings, confounds=["आयु", "आयू", "dose (mg)"])

    assert run.info.status == "FINISHED"
    assert run.data.params["data.mapping"] == "{'नींद': 'sleep'}"
    assert sum(key.startswith("data.rename.") for key in run.data.params) == 2
    assert sum(key.startswith("confound.") for key in run.data.tags) == 3


def test_a_run_that_cannot_be_logged_is_not_left_running(logged, monkeypatch):
    monkeypatch.setattr(MlflowStore, "attach", mock.Mock(side_effect=OSError("disk full")))

    with pytest.warns(InputWarning, match="disk full"):
        assert logged().info.status == "FAILED"


def test_a_store_may_be_a_folder(trained, tmp_path):
    log_run(Tracking(uri=str(tmp_path / "mlruns")), trained, 0)

    client = MlflowClient(str(tmp_path / "mlruns"))
    (run,) = client.search_runs([client.get_experiment_by_name("cortiscope").experiment_id])
    assert run.data.metrics["auc"] == metrics_of(trained)["auc"]


def test_a_deleted_experiment_is_named(store, trained):
    client = MlflowClient(store)
    client.delete_experiment(number := client.create_experiment("gone"))

    with pytest.warns(InputWarning, match=f"gone is deleted.*restore -x {number}"):
        log_run(Tracking(uri=store, experiment="gone"), trained, 0)


@pytest.mark.parametrize(
    ("status", "body", "said"),
    [
        (401, "Who are you?", "valid login, HTTP 401.*MLFLOW_TRACKING_TOKEN"),
        (401, '{"detail": "Unauthorized"}', "HTTP 401"),
        (403, "No.", "denies access, HTTP 403"),
        (403, '{"error_code": "PERMISSION_DENIED", "message": "No."}', "HTTP 403"),
        (404, "<html>", "other than MLflow"),
        (200, "<html>Log in", "a web page"),
        (503, "Busy", "HTTP 503"),
    ],
)
def test_a_servers_refusal_is_told_as_such(status, body, said, trained, monkeypatch):
    class Refusing(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body.encode())

    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        with pytest.warns(InputWarning, match=said):
            log_run(Tracking(uri=f"http://127.0.0.1:{server.server_port}"), trained, 0)


@pytest.mark.parametrize("folder", ["taken", "~nosuchuser"])
def test_a_store_that_fails_costs_no_result(cli, tmp_path, folder):
    (tmp_path / "taken").write_text("a file, not a folder")

    done = cli(*SMALL, f"tracking.uri=sqlite:///{folder}/mlflow.db")

    assert done.status == 0
    assert len(list(Path("run").glob("[!.]*"))) == 6
    assert "not logged to MLflow" in done.err


@pytest.fixture
def server(monkeypatch):
    """A stand-in for MLflow's client, which keeps the text of all that it is sent."""
    sent = []

    class Client:
        def __init__(self, uri):
            sent.append(uri)

        def __getattr__(self, method):
            def call(*arguments, **keywords):
                for value in (*arguments, *keywords.values()):
                    for item in value if isinstance(value, list) else [value]:
                        sent.append(f"{method} {getattr(item, '__dict__', item)}")
                return mock.MagicMock(artifact_location="mlflow-artifacts:/1")

            return call

    monkeypatch.setattr("mlflow.MlflowClient", Client)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:9")
    return sent


@pytest.fixture
def patients(study, tmp_path):
    table = pd.read_csv(study, dtype=str)
    table["path"] = [study.parent / name for name in table["path"]]
    table["subject"] = [name for name in PATIENTS for _ in range(2)]
    table.to_csv(tmp_path / "ward.csv", index=False)
    return (
        "train",
        "model=baf",
        f"data.path={tmp_path / 'ward.csv'}",
        "split.folds=2",
        "data.hop=4",
    )


@pytest.mark.parametrize(
    "words",
    [[], ["-m", "data.channels=[O1],[Cz]", "purpose=Okafor's follow-up"]],
    ids=["run", "sweep"],
)
def test_a_server_gets_scores_and_settings_alone(cli, server, patients, words):
    done = cli(*patients, "split.set_aside=[Lindqvist]", "out=for-moreau", *words)

    sent = "\n".join(server)
    assert "Logged to: MLflow at http://127.0.0.1:9 (scores and settings only" in done.out
    assert "'auc'" in sent
    assert "model.wavelet" in sent
    for private in (*PATIENTS, "ward.csv", ".fif", "log_artifact", "fold.auc"):
        assert private.lower() not in sent.lower()


@pytest.mark.parametrize(
    "key", ["data.where", "data.where.site", "split.session_order", "test.data.sessions"]
)
def test_a_server_is_not_told_which_rows_or_visits_were_chosen(server, key):
    assert MlflowStore(Tracking()).setting(key, ["2024-03-01"], PATIENTS) == "(withheld)"


def test_a_server_gets_no_name_from_a_sweep_in_which_no_job_finishes(cli, server, patients):
    done = cli(*patients, "-m", "positive=Okafor,Moreau")

    assert "2 of 2 jobs failed" in done.err
    assert "create_run 0: failed" in server
    assert not any(name in line for name in PATIENTS for line in server)


def test_a_server_gets_the_files_when_asked(cli, server, patients):
    cli(*patients, "out=run", "tracking.subject_data=true")

    assert "log_artifact run/predictions.csv" in server


def test_a_predictor_goes_to_a_server_only_when_asked(cli, server, trained):
    cli("library", "add", trained, "--name=eyes", "--library=lib")

    done = cli("library", "register", "eyes", "--library=lib")

    assert done.status == 2
    assert server == []
    assert "--subject-data" in done.err


@pytest.mark.parametrize("source", ["typed", "inherited", "config"])
def test_a_secret_reaches_the_store_and_nothing_else(cli, server, monkeypatch, source):
    uri = "postgresql://me:s3c/r@e, t's3c@127.0.0.1:9/runs?sslmode=require&sslpassword=s3c"
    Path("conf/tracking").mkdir(parents=True)
    OmegaConf.save({"enabled": True, "uri": uri}, "conf/tracking/lab.yaml")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri if source == "inherited" else "")
    words = {
        "typed": [f"tracking.uri={uri}"],
        "inherited": [],
        "config": ["--config-dir=conf", "tracking=lab"],
    }[source]

    results = [cli(*SMALL, "-m", "seed=1", *words), cli(*SMALL, *words, "--cfg=all")]

    files = [path.read_bytes() for path in Path("run").rglob("*") if path.is_file()]
    assert server[0] == uri
    assert "s3c" not in f"{results} {files} {server[1:]}"
    kept = OmegaConf.load("run/0/config.yaml").tracking.uri
    assert kept == "postgresql://me@127.0.0.1:9/runs?sslmode=require"


def test_a_store_that_cannot_read_its_uri_quotes_no_secret(cli):
    done = cli(*SMALL, "tracking.uri=nosuchstore://me:s3c/s3c@127.0.0.1:9/runs?token=s3c")

    assert "not logged to MLflow at nosuchstore://me@127.0.0.1:9/runs " in done.err
    assert "s3c" not in done.err + done.out


@settings(max_examples=500)
@given(
    st.sampled_from(["postgresql://me:{}@lab:5432/db", "https://lab/api?a=1&token={}"]),
    st.sampled_from(["", "?password=Z", "?user=me@lab&pwd=Z"]),
    st.text("Z/@:?#&=;%[] ", min_size=1),
)
def test_no_piece_of_a_secret_is_kept(form, query, secret):
    public = without_secrets(form.format(secret) + query)

    assert "Z" not in public
    assert without_secrets(public) == public


@pytest.mark.parametrize(
    ("uri", "local"),
    [
        *((uri, True) for uri in ("sqlite:///a@b/m.db", "file:///m", "mlruns", "C:\\mlruns")),
        *((uri, False) for uri in ("http://localhost:5000", "databricks", "file://nas/m")),
        *((uri, False) for uri in ("postgresql:///runs", "databricks-uc", "arn:aws:sagemaker:x")),
    ],
)
def test_only_files_count_as_this_machine(uri, local):
    assert is_local(uri) == local
    assert without_secrets(uri) == uri
