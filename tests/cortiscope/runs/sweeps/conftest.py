import os
import shutil
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from cortiscope.outputs import json_bytes
from cortiscope.runs import launch
from cortiscope.runs.config import recorded
from tests.helpers import metrics_of


@pytest.fixture
def sweep(train, study, unrendered):
    return lambda *words, out="run": train(study, "-m", *words, out=out)


@pytest.fixture
def mock_jobs(monkeypatch, trained):
    """Put `score(settings)` in place of training, for tests of what happens around the jobs."""
    metrics = metrics_of(trained)

    def install(score):
        def work(settings):
            with Path("calls").open("a") as calls:
                print(Path(settings.out).name, os.getpid(), file=calls)
            own = metrics | {"auc": score(settings)}
            shutil.copy(trained / "report.html", settings.out)
            OmegaConf.save(recorded(settings), Path(settings.out, "config.yaml"))
            Path(settings.out, "metrics.json").write_bytes(json_bytes(own))

        monkeypatch.setattr(launch, "_work", work)

    return install


@pytest.fixture
def calls():
    """Return the folders of the mock jobs that have started since it was last called."""

    def since():
        Path("calls").touch()
        lines = Path("calls").read_text().splitlines()
        Path("calls").unlink()
        return [line.split()[0] for line in lines]

    return since
