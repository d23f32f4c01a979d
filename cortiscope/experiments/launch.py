"""Handing a command line to Hydra, for one run or for a sweep."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from cortiscope.experiments import folder, model_code, tracking
from cortiscope.experiments.hydra_errors import (
    REJECTED,
    SEARCH,
    config_folder,
    explained,
    in_quotes,
)
from cortiscope.experiments.uris import redacted, redacted_yaml, without_secrets
from cortiscope.io.progress import say
from cortiscope.io.wording import listed
from cortiscope.training.building import typed
from cortiscope.training.config import EvaluateConfig, RunConfig, TrainConfig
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
_TABLES = ("csv", "tsv", "xlsx")
_SECTIONS = {"states": "experiment=discover", "words": "experiment=words"}
_SCHEMAS: dict[str, type[RunConfig]] = {"train": TrainConfig, "evaluate": EvaluateConfig}
ConfigStore.instance().store("train_schema", TrainConfig)
ConfigStore.instance().store("evaluate_schema", EvaluateConfig)


def launch(
    command: str,
    overrides: Sequence[str],
    flags: Sequence[str],
    on_written: Callable[[Path], None] = lambda _: None,
) -> int:
    """Return the exit status. `flags` are Hydra's own, each as --name or --name=value.

    `on_written` is given the folder of a lone run's results.
    """
    model_code.forget_edited()
    # Hydra copies its overrides into files and messages, so it never gets the store's secrets.
    public, store = [], ""
    for override in overrides:
        key, _, value = override.partition("=")
        if key.lstrip("+") == "tracking.uri" and "://" in value and "${oc.env:" not in value:
            store = value[1:-1] if value[0] in "'\"" else value
            override = f"{key}={in_quotes(without_secrets(store))}"
        public.append(override)
    try:
        with tracking.with_secrets_of(store):
            return _launch(command, public, flags, on_written)
    except InputError as error:
        if (message := redacted(str(error))) == str(error):
            raise
        raise InputError(message) from None


def _launch(
    command: str, overrides: Sequence[str], flags: Sequence[str], on_written: Callable[[Path], None]
) -> int:
    options = dict(own.partition("=")[::2] for own in flags)
    name = options.get("--config-name", command)
    given = dict(own.partition("=")[::2] for own in overrides)
    many = "--multirun" in options or given.get("sweep", "null") != "null"
    arguments = [*_HYDRA, *_implied(given, options), *(_quoted(own, many) for own in overrides)]
    try:
        with _hydra(command, options) as hydra:
            if "--cfg" in options:
                shown = _first_job(hydra, arguments) if many else arguments
                with redirect_stdout(StringIO()) as text:
                    hydra.show_cfg(name, shown, options["--cfg"], package=None)
                sys.stdout.write(redacted_yaml(text.getvalue()))
            elif many or hydra.get_mode(name, arguments) == RunMode.MULTIRUN:
                return _sweep(hydra, command, name, arguments)
            else:
                on_written(_alone(hydra, command, name, arguments))
    except REJECTED as error:
        raise InputError(explained(error, command)) from error
    except AssertionError as error:  # OmegaConf's answer to a key within a section that is null
        homes = {own.partition(".")[0].lstrip("+") for own in overrides} & _SECTIONS.keys()
        if not homes or "NoneType" not in str(error):
            raise
        home = min(homes)
        raise InputError(f"The settings {home}.* come with {_SECTIONS[home]}. Add that.") from error
    return 0


@contextmanager
def _hydra(command: str, options: dict[str, str]) -> Iterator[Hydra]:
    """Set Hydra up as `hydra.main` does, which would give a sweep no hold on its launcher."""
    version.setbase("1.3")
    paths = create_config_search_path(options.get("--config-path", str(config_folder())))
    if extra := options.get("--config-dir"):
        paths.prepend("command-line", f"file://{extra}", SearchPathQuery(provider="schema"))
    try:
        yield Hydra.create_main_hydra2(command, paths)
    finally:
        GlobalHydra.instance().clear()


def _first_job(hydra: Hydra, arguments: list[str]) -> list[str]:
    """Hydra shows no config for a sweep, so take the first of each setting's values."""
    first = []
    for own in OverridesParser.create(hydra.config_loader).parse_overrides(arguments):
        if own.is_discrete_sweep():
            first.append(f"{own.get_key_element()}={next(own.sweep_string_iterator())}")
        elif not own.is_sweep_override():
            first.append(str(own.input_line))
    return first


def _alone(hydra: Hydra, command: str, name: str, arguments: list[str]) -> Path:
    failures = []

    def job(config: DictConfig) -> Path | None:
        try:
            if OmegaConf.is_missing(config, "out"):
                config.out = str(folder.new_name())
            return _work(_with_names_aside(typed(_SCHEMAS[command], config)))
        except (InputError, *REJECTED) as error:  # Hydra would add which job it was.
            failures.append(error)
            return None

    done = hydra.run(name, job, arguments)
    if failures:
        raise failures[0]
    return Path(done.return_value)


def _sweep(hydra: Hydra, command: str, name: str, arguments: list[str]) -> int:
    from cortiscope.experiments.sweeps.job import Task
    from cortiscope.experiments.sweeps.search import prepare_search
    from cortiscope.experiments.sweeps.sweep import sweep

    home = f"hydra.sweep.dir=${{oc.select:out,{folder.new_name().as_posix()}}}"
    config = hydra.compose_config(name, [home, *arguments, "hydra.mode=MULTIRUN"], RunMode.MULTIRUN)
    prepare_search(config, config_folder() / SEARCH)
    task = Task(command, partial(typed, _SCHEMAS[command]), _work)
    return sweep(config, hydra.config_loader, Callbacks(config), task)


def _work(settings: Any) -> Path:
    from cortiscope.experiments.run import outcome_of, run

    return run(outcome_of, settings)


def _with_names_aside(settings: RunConfig) -> RunConfig:
    """Put the names in place of their number, so that config.yaml tells who they were."""
    if isinstance(settings, TrainConfig) and settings.split.set_aside:
        from cortiscope.experiments.sweeps.studies import Studies

        settings.split.set_aside = Studies().set_aside(settings)
        say(f"Set aside: {listed(settings.split.set_aside)}.")
    return settings


def _implied(given: dict[str, str], options: dict[str, str]) -> list[str]:
    """`data.path` alone says that the data is the user's, unless a config of theirs may differ."""
    theirs = {"--config-name", "--config-path"} & options.keys() or (
        "--config-dir" in options and Path(options["--config-dir"], "experiment").is_dir()
    )
    if theirs or "data.path" not in given or "data" in given:
        return []
    subjects = Path(given["data.path"].strip("'\"")).expanduser().glob("sub-*/")
    return ["data=bids" if any(subjects) else "data=manifest"]


def _quoted(override: str, sweep: bool) -> str:
    """Quote paths and prose: Hydra's grammar rejects accents, brackets and commas in them."""
    key, equals, value = override.partition("=")
    if key == "data" and Path(value).suffix:
        raise InputError(f"data names a kind of data, and no file. Write data.path={value}.")
    if not equals:
        meant = f"data.path={override}" if Path(override).suffix[1:] in _TABLES else "data.window=2"
        raise InputError(f"{override!r} is no setting. Write key=value, such as {meant}.")
    if key not in _TEXT_KEYS or value.startswith(("'", '"')) or (sweep and "," in value):
        return override
    return f"{key}={in_quotes(value)}"
