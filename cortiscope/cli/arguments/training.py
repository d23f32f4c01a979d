"""The arguments of `train`, `evaluate`, `compare` and `cache`."""

from argparse import ArgumentParser
from typing import Any

from cortiscope.cli.arguments.common import add_command

_COMMON_SETTINGS = """

common settings:
  experiment=NAME      brain_state, sleep, kinematics, words, genotype or discover
  model=NAME           auto, baf, covariance, bandpower, envelope, oscillations, epilepsy or speech
  data.path=FILE       a manifest, or a BIDS folder; with none, the data is simulated
  data.channels=[A,B]  by default the brain channels, less those that many recordings lack
  data.window=S        the length of a window, in seconds
  data.hop=S           the seconds between windows; by default a quarter of that length
  calibration=subject  centre each person's features on their own unlabelled data
  sweep=NAME           joblib, slurm or optuna, over settings written as KEY=A,B
  out=FOLDER           by default a new one under runs/"""
_EVALUATION_SETTINGS = """

common settings:
  predictor=FILE       a predictor.zip, the folder of its run, or its name in your library
  data.path=FILE       a manifest, or a BIDS folder; with none, the data is simulated
  subjects=[A,B]       score only these people
  out=FOLDER           by default a new one under runs/"""


def add_train(commands: Any) -> None:
    parser = add_command(
        commands,
        "train",
        "Train a model, score it on held-out people, and export it as a predictor.",
        "data.path=study.csv model=envelope out=runs/first",
        "data.path=study.csv sweep=joblib model=baf model.head=logistic,svm",
        run="experiment.run",
    )
    parser.description = f"{parser.description}{_COMMON_SETTINGS}"
    _add_hydra(parser)


def add_evaluate(commands: Any) -> None:
    example = "predictor=runs/first/predictor.zip data.path=new.csv out=runs/new"
    purpose = "Score a predictor on labelled recordings."
    parser = add_command(commands, "evaluate", purpose, example, run="experiment.run")
    parser.description = f"{purpose}{_EVALUATION_SETTINGS}"
    _add_hydra(parser)


def add_compare(commands: Any) -> None:
    purpose = "Compare models over studies, and test whether their differences are more than noise."
    examples = (
        "suite.yaml --out runs/suite sweep=joblib",
        "runs/first runs/second --out runs/both",
    )
    add = add_command(
        commands, "compare", purpose, *examples, run="experiment.compare"
    ).add_argument
    meaning = (
        "a suite (a YAML file of models and studies), with any KEY=VALUE for all its runs; or the "
        "folders of finished runs"
    )
    add("settings", nargs="+", metavar="SUITE | RUN", help=meaning)
    add("--out", metavar="DIR", help="the folder to write; by default a new one under runs/")
    add("-cd", "--config-dir", metavar="DIR", help="a further folder with configs of models")


def add_cache(commands: Any) -> None:
    purpose = "Show or clear the preprocessed signals and features that training keeps on disk."
    add = add_command(commands, "cache", purpose, run="experiment.cache").add_argument
    meaning = (
        "show its folder and size (the default), or clear all that no running job uses; the "
        "environment's CORTISCOPE_CACHE moves the folder"
    )
    add("action", nargs="?", choices=["show", "clear"], default="show", help=meaning)


def _add_hydra(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "settings",
        nargs="*",
        metavar="KEY=VALUE",
        help="settings, such as seed=1; --cfg job lists them all",
    )
    add(
        "-m",
        "--multirun",
        action="store_true",
        help="run once for each value in KEY=A,B,C, one run at a time",
    )
    add(
        "-c",
        "--cfg",
        choices=["job", "hydra", "all"],
        help="print the run's settings (job), Hydra's own (hydra) or both, and run nothing",
    )
    add("-cd", "--config-dir", metavar="DIR", help="a further folder with your own YAML configs")
    add(
        "-cp",
        "--config-path",
        metavar="DIR",
        help="a folder of YAML configs to use in place of the built-in ones",
    )
    add(
        "-cn",
        "--config-name",
        metavar="NAME",
        help="the config to start from, such as RUN/config.yaml to repeat a run",
    )
