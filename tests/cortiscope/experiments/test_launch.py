import logging
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import hydra
import pytest
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from omegaconf import OmegaConf

import cortiscope
from cortiscope.experiments.composition import config_folder
from cortiscope.studies.data import Data
from decoders.networks.envelope.model import EnvelopeModel
from decoders.presets import BafModel
from decoders.training import Schedule
from tests.helpers import metrics_of

pytestmark = pytest.mark.usefixtures("undrawn")

SMALL = ("data.subjects=2", "data.seconds=12")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["model.wavlet=db2"], "Did you mean model.wavelet?"),
        (["data.windw=2"], "Did you mean data.window?"),
        (["calibraton=subject"], "Did you mean calibration?"),
        (["+model.wavlet=db2"], "wavlet"),
        (["+sede=1"], "sede"),
        (["data.path=a.csv"], "a.csv does not exist"),
        (["data=manifest"], "data.path is not set"),
        (["model=forest"], "baf"),
        (["model=baf", "model.depth=deep"], "depth"),
        (["model=baf", "model.head=tree"], "logistic, svm, mlp"),
        (["model=baf", "model.wavelet=db99"], "db38"),
        (["model.wavelet=db4"], "It comes with model=baf"),
        (["+model.wavelet=db4"], "It comes with model=baf."),
        (["model=baf", "model.members=[trees]"], "It comes with model=auto"),
        (["model=envelope", "model.head=svm"], "model=baf or model=bandpower or model=covariance"),
        (["sweep=optuna"], "settings to search: model=baf"),
        (["calibration=yes"], "none, subject"),
        (["data.window=-1"], "above 0"),
        (["data.channels=Fp1,Fp2"], "[a,b]"),
        (["data.channels=[Fp1"], "data.channels"),
        (["data.channels=[[Fp1]]"], "must name channels"),
        (["model.max_frequency=0.4"], "4 Hz or more"),
        (["study.csv"], "key=value"),
    ],
)
def test_a_mistyped_setting_fails_at_once(cli, words, cause):
    done = cli("train", *words)

    assert done.status == 2
    assert list(Path().iterdir()) == []
    assert cause in done.err
    assert len(done.err.splitlines()) == 1


def test_only_a_config_that_lacks_a_setting_of_its_command_is_told_to_add_it(cli):
    Path("old.yaml").write_text("seed: 0")

    assert "write +clean" in cli("train", "--config-name=old.yaml", "clean=[eyes]").err
    assert "+" not in cli("evaluate", "adjust=[age]").err
    assert "model" not in cli("evaluate", "modle.head=svm").err


@pytest.mark.parametrize(
    ("name", "schema"),
    [
        ("model/baf", BafModel),
        ("model/envelope", EnvelopeModel),
        ("trainer/default", Schedule),
        ("data/windows", Data),
    ],
)
def test_yaml_and_dataclass_agree(name, schema):
    keys = OmegaConf.to_container(OmegaConf.load(config_folder() / f"{name}.yaml"))

    assert {key: value for key, value in keys.items() if key not in ("_target_", "name")} == asdict(
        schema()
    )


def test_a_path_needs_no_quoting(cli):
    out = "Zoë's runs (2), a=b"

    assert cli("train", "model=baf", *SMALL, "tracking=none", f"out={out}").status == 0
    assert Path(out, "report.html").exists()


def test_each_job_of_a_sweep_has_its_folder(cli):
    cli("train", "model=baf", *SMALL, "-m", "model.wavelet=haar,db4", "tracking=none", "out=sweep")

    wavelets = [OmegaConf.load(f"sweep/{job}/config.yaml").model.wavelet for job in (0, 1)]
    assert wavelets == ["haar", "db4"]
    assert "already holds" in cli("train", "-m", "seed=1,2,3", "out=sweep").err
    assert not Path("sweep/2").exists()


def test_the_scripts_are_the_commands(tmp_path):
    root = Path(__file__).parents[3]
    for script, *words in (
        ("train.py", "model=bandpower", "out=a"),
        ("evaluate.py", "predictor=a/predictor.zip", "out=b"),
    ):
        command = [sys.executable, root / script, *SMALL, "tracking=none", *words]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    assert metrics_of(tmp_path / "b")["seen_in_training"] == []


@pytest.mark.parametrize(("path", "kind"), [("study.csv", "ManifestData"), ("ds", "BidsData")])
def test_a_path_alone_says_what_kind_of_data_it_is(cli, path, kind):
    Path("ds/sub-01").mkdir(parents=True)

    assert kind in cli("train", f"data.path={path}", "--cfg=job").out


@pytest.mark.parametrize("slip", ["study.csv", "data=study.csv"])
def test_a_manifest_in_the_wrong_place_is_put_right(cli, slip):
    assert "data.path=study.csv" in cli("train", slip).err


def test_a_copy_of_a_config_of_the_first_release_still_builds(cli):
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/mine.yaml").write_text(
        "_target_: decoders.feature_models.BafModel\ndepth: 4\n"
    )

    done = cli("train", *SMALL, "--config-dir=conf", "model=mine", "tracking=none", "out=run")

    assert done.status == 0
    assert OmegaConf.load("run/config.yaml").model._target_ == "decoders.BafModel"


def test_a_config_can_ask_for_a_sweep(cli, mock_jobs, calls):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/seeds.yaml").write_text(
        "# @package _global_\nhydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n      seed: 1,2\n"
    )
    mock_jobs(lambda settings: 0.5)

    cli("train", "--config-dir=conf", "experiment=seeds", "tracking=none", "out=run")

    assert calls() == ["0", "1"]


def test_training_within_a_users_hydra_main_leaves_its_state(study, tmp_path, monkeypatch):
    def state():
        return (
            GlobalHydra.instance().hydra,
            OmegaConf.to_yaml(HydraConfig.get()),
            hydra.version.getbase(),
            hydra.compose("train_schema"),
            hydra.compose("train", return_hydra_config=True).hydra.job.name,
            list(logging.getLogger().handlers),
        )

    @hydra.main(str(tmp_path), "train", version_base="1.2")
    def main(config):
        before = state()
        metrics = cortiscope.train(
            study, "model=baf", f"split.folds={config.folds}", "tracking=none", out="run"
        )
        with pytest.raises(cortiscope.InputError):
            cortiscope.train(study, "model.wavlet=db2")
        assert state() == before
        folds.append(len(metrics["folds"]))

    folds = []
    store = ConfigStore.instance()
    (tmp_path / "train.yaml").write_text("folds: 2\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(sys, "argv", ["app", "hydra/job_logging=none", "hydra/hydra_logging=none"])
    Plugins.instance()  # They store their configs once.
    monkeypatch.setattr(store, "repo", dict(store.repo))
    store.store("train_schema", {"mine": True})

    main()

    assert folds == [2]
