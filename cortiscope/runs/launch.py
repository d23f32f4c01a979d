"""Handing a command line to Hydra, and putting what it rejects into plain words."""

import difflib
import math
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cortiscope.runs import folder
from cortiscope.runs.config import EvaluateConfig, TrainConfig, typed
from features.errors import InputError

# A run writes its own folder, so Hydra is to write none, and to leave logging alone.
_HYDRA = (
    "hydra.run.dir=.",
    "hydra.output_subdir=null",
    "hydra.job.chdir=false",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
)
_TEXT_KEYS = (
    "data.path",
    "data.sounds",
    "words.silence",
    "out",
    "predictor",
    "purpose",
    "tracking.uri",
    "tracking.experiment",
    "trainer.resume",
)


def config_folder() -> Path:
    """Return conf/, which lies inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def launch(command: str, overrides: Sequence[str], flags: Sequence[str]) -> None:
    settings = dict(own.partition("=")[::2] for own in overrides)
    if settings.get("sweep", "null") != "null" and not any("--cfg" in own for own in flags):
        flags = ["--multirun", *flags]
    sweep = "--multirun" in flags
    if sweep and "out" in settings and settings.get("overwrite", "").lower() != "true":
        folder.check_no_sweep(Path(settings["out"].strip("'\"")))
    sweep_folder = f"hydra.sweep.dir=${{oc.select:out,{folder.new_name().as_posix()}}}"
    arguments = [*flags, *_HYDRA, sweep_folder, *(_quoted(own, sweep) for own in overrides)]
    work = {"train": _train, "evaluate": _evaluate}[command]
    failures, folders = [], []

    def job(config: DictConfig) -> float:
        try:
            score = work(config)
            folders.append(Path(config.out))
            return score
        except (InputError, OmegaConfBaseException) as error:
            if sweep:  # Hydra then says which job it was, which for a lone one is only noise.
                raise
            failures.append(error)
            return math.nan

    # Without this, Hydra prints an error itself and exits with 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    before, sys.argv = sys.argv, [f"cortiscope {command}", *arguments]
    try:
        hydra.main(str(config_folder()), command, version_base="1.3")(job)()
        if failures:
            raise failures[0]
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explained(error, command)) from error
    finally:
        sys.argv = before
    if len(folders) > 1:
        from cortiscope.runs.leaderboard import compare

        compare(folders)


def _train(config: DictConfig) -> float:
    settings = typed(TrainConfig, _with_out(config))
    from cortiscope.runs.run import run
    from cortiscope.runs.training import train
    from cortiscope.runs.words.training import train_words

    return run(train_words if settings.words else train, settings)


def _evaluate(config: DictConfig) -> float:
    settings = typed(EvaluateConfig, _with_out(config))
    from cortiscope.runs.evaluation import evaluate
    from cortiscope.runs.run import run

    return run(evaluate, settings)


def _with_out(config: DictConfig) -> DictConfig:
    state = HydraConfig.get()
    if state.mode == RunMode.MULTIRUN:
        config.out = state.runtime.output_dir
    elif OmegaConf.is_missing(config, "out"):
        config.out = str(folder.new_name())
    return config


def _quoted(override: str, sweep: bool) -> str:
    """Quote paths and prose: Hydra's grammar rejects accents, brackets and commas in them."""
    key, equals, value = override.partition("=")
    if not equals:
        raise InputError(f"{override!r} is no setting. Write key=value, such as data.window=2.")
    if key not in _TEXT_KEYS or value.startswith(("'", '"')) or (sweep and "," in value):
        return override
    escaped = re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + (found[2] and "\\'"), value)
    return f"{key}='{escaped}'"


def _explained(error: Any, command: str) -> str:
    text, see = str(error).strip(), f"`cortiscope {command} --cfg job` lists the settings."
    first = text.partition("\n")[0].rstrip(".")
    if unknown := re.match(r"Could not override '([^']+)'|Key '([^']+)' (is )?not in", text):
        key = unknown[1] or unknown[2]
        return f"There is no setting {key}. {_suggestion(key) or see}"
    if options := getattr(error, "options", None):
        return f"There is no config {error.missing_cfg_file}. Choose one of: {', '.join(options)}."
    if isinstance(error, OverrideParseException):
        return (
            f"{error.override} cannot be parsed. Close each bracket, and quote names that hold "
            """odd characters, as in "data.channels=['A(1)',B2]"."""
        )
    if "Ambiguous value" in text:
        return f"{first}. Write a list as [a,b], or sweep over the values with -m."
    if cause := getattr(error.__cause__, "msg", None):
        first += f": {cause.partition(chr(10))[0].rstrip('.')}"
    elif key := getattr(error, "full_key", None):
        first = f"{key}: {first}"
    return f"{first}. {see}"


def _suggestion(key: str) -> str | None:
    """Name the config that has this key, or else the key that was probably meant."""
    homes: dict[str, tuple[str, str]] = {}
    for path in sorted(config_folder().rglob("*.yaml"), reverse=True):
        group = "" if path.parent == config_folder() else path.parent.name
        homes |= {
            f"{group}.{name!s}".strip("."): (group, path.stem) for name in OmegaConf.load(path)
        }
        homes[group] = ("", "")
    if key in homes:
        group, option = homes[key]
        if option == "windows":  # Every source has these, but a saved config may predate one.
            return f"This config lacks it, so write +{key}."
        return f"It comes with {group}={option}." if group else None
    close = difflib.get_close_matches(key, homes, 1, 0.6)
    return f"Did you mean {close[0]}?" if close else None
