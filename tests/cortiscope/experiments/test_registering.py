import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pandas as pd
import pytest

import cortiscope
from tests.cortiscope.predictor.test_library import EDF, LOGISTIC, OLD


@contextmanager
def served(model, store):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    server = subprocess.Popen(
        ["mlflow", "models", "serve", "-m", model, "--env-manager=local", f"--port={port}"],
        env=os.environ | {"PATH": path, "MLFLOW_TRACKING_URI": store},
        start_new_session=True,
    )

    def post(body, kind):
        request = Request(f"http://127.0.0.1:{port}/invocations", body.encode())
        request.add_header("Content-Type", kind)
        with build_opener(ProxyHandler({})).open(request, timeout=100) as answer:
            return pd.DataFrame(json.load(answer)["predictions"])

    try:
        while server.poll() is None:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.2)
        yield post
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def test_mlflow_serves_what_predict_gives(cli, tmp_path):
    store, recording = f"sqlite:///{tmp_path}/mlflow.db", cortiscope.read(EDF)
    samples = pd.DataFrame(recording.get_data().T, columns=recording.channel_names)
    where = ("--library=lib", f"--tracking-uri={store}")
    cli("library", "add", LOGISTIC, "--name=eyes", "--library=lib")

    outputs = [cli("library", "register", "eyes", *where).out for _ in range(2)]

    assert all("is models:/eyes/1." in output for output in outputs)
    with served("models:/eyes/1", store) as post:
        request = {"inputs": samples.to_dict("list"), "params": {"sfreq": recording.sfreq}}
        timed = samples.assign(time=samples.index / recording.sfreq)
        answers = (
            post(json.dumps(request), "application/json"),
            post(timed.to_csv(index=False), "text/csv"),
        )
        with pytest.raises(HTTPError) as refusal:
            post(timed.iloc[:, 1:].to_csv(index=False), "text/csv")
        assert b"The request has no channel Fp1" in refusal.value.read()
    expected = pd.read_csv(OLD / "logistic.csv")
    for answer in answers:
        pd.testing.assert_frame_equal(answer[expected.columns], expected, atol=1e-3)


def test_a_model_that_the_first_release_registered_still_loads(tmp_path, monkeypatch):
    from mlflow import pyfunc

    model, recording = tmp_path / "model", cortiscope.read(EDF)
    shutil.copytree(OLD.with_name("mlflow-1"), model)
    for folder in ("code", "data"):
        (model / folder).mkdir()
    shutil.copy(LOGISTIC, model / "data" / "predictor.zip")
    monkeypatch.setattr(sys, "path", list(sys.path))  # MLflow adds the model's code to it.
    samples = pd.DataFrame(recording.get_data().T, columns=recording.channel_names)

    table = pyfunc.load_model(str(model)).predict(samples, params={"sfreq": recording.sfreq})

    expected = pd.read_csv(OLD / "logistic.csv")
    pd.testing.assert_frame_equal(table[expected.columns].infer_objects(), expected, atol=1e-3)


def test_one_that_needs_calibration_is_not_registered(cli):
    cli("library", "add", OLD / "mlp.zip", "--library=lib")

    assert "library adapt" in cli("library", "register", "mlp", "--library=lib").err
