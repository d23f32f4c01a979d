"""The arguments of `train`, `evaluate` and `name`."""

from argparse import ArgumentParser
from typing import Any

from cortiscope.cli.arguments.shared import command

_COMMON_SETTINGS = """

common settings:
  experiment=NAME      brain_state, kinematics, words, genotype or discover
  model=NAME           baf, envelope, oscillations, epilepsy or speech
  data.path=FILE       a manifest, or a BIDS folder; with none, the data is simulated
  data.channels=[A,B]  by default the brain channels that all recordings have
  data.window=S data.hop=S
  calibration=subject  centre each person's features on their own unlabelled data
  sweep=NAME           joblib, slurm or optuna, over settings written as KEY=A,B
  out=FOLDER           by default a new one under runs/"""


def add_train(commands: Any) -> None:
    own = command(
        commands,
        "train",
        "Score a model on held-out people, and export it.",
        "data.path=study.csv model=envelope out=runs/first",
        "data.path=study.csv sweep=joblib model.head=logistic,svm",
        module="experiment",
    )
    own.description = f"{own.description}{_COMMON_SETTINGS}"
    _add_hydra(own)


def add_evaluate(commands: Any) -> None:
    example = "predictor=runs/first/predictor.zip data.path=new.csv out=runs/new"
    purpose = "Score a predictor on labelled recordings."
    _add_hydra(command(commands, "evaluate", purpose, example, module="experiment"))


def _add_hydra(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("settings", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    add("-m", "--multirun", action="store_true", help="sweep over KEY=A,B,C")
    add("-c", "--cfg", choices=["job", "hydra", "all"], help="only list the settings")
    add("-cd", "--config-dir", metavar="DIR", help="look for configs here too")
    add("-cp", "--config-path", metavar="DIR", help="look for configs only here")
    add("-cn", "--config-name", metavar="NAME", help="start from one, such as RUN/config.yaml")


def add_name(commands: Any) -> None:
    example = "runs/states state_1=alert state_2=drowsy --out vigilance.zip"
    purpose = "Name the states that a run discovered."
    add = command(commands, "name", purpose, example, module="name").add_argument
    add("predictor", help="a run of experiment=discover, or its predictor.zip")
    add("names", nargs="+", metavar="STATE=NAME", help="the others keep theirs")
    add("--out", required=True, metavar="ZIP", help="the predictor to write")
    add("--purpose", metavar="TEXT", help="a line for its card")
