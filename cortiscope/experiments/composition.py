r"""Composing settings from conf/ and overrides with Hydra, and saying plainly what it rejects.

Hydra only composes: it starts no job, writes no file and leaves logging alone.

Format: Settings on the command line
------------------------------------
[Settings](settings.md) are Hydra overrides, and a misspelt one fails at once. To add a key that a
file does not list, put `+` before it, as in `+model.extractors.0.depth=5`.

`--config-name RUN/config.yaml` repeats a run. Beside it, `model=` or `data=` replaces that whole
section, and a group such as `tracking=none` is laid over its own. A single value needs no quotes
but the shell's, as in `"data.forward=fwd (1).fif"`. `out=runs/${seed}` takes the value of another
setting, unless a folder has that very name; `\${` is plain text, and so is all of `purpose`,
`population` and `amplifier`. Configs have [limits](formats.md#size-limits).

No setting is ignored. One that can have no effect, such as `data.offset` for a study with no
events, is refused with the cause. It only draws a warning if it comes from a config file, goes to
the jobs of a sweep or suite, or is switched off by `tracking=none` or `trainer.max_epochs=0`. So do
`trainer.*` and `shuffles` beside a model with no network. `evaluate` takes the windows and filters
of the predictor's training again, and refuses others.

Results go to standard output, and progress and warnings to standard error. The exit status is 0, 2
for bad input or a full disk, and 1 for anything else, such as a pipe that was closed.
"""

import difflib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.config_store import ConfigNode, ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, RangeSweep
from hydra.core.plugins import Plugins
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException, OverrideParseException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import GrammarParseError, InterpolationResolutionError, OmegaConfBaseException

from cortiscope.experiments.config_files import CachingLoader, check_interpolations, checked_files
from cortiscope.io.installation import import_extra
from cortiscope.io.uris import redacted_yaml, without_secrets
from cortiscope.training.building import typed
from cortiscope.training.config import EvaluateConfig, RunConfig, TrainConfig
from features.errors import InputError, first_line

MAX_JOBS = 10_000
_SCHEMAS: dict[str, type[RunConfig]] = {"train": TrainConfig, "evaluate": EvaluateConfig}
_MAX_BRACKET_DEPTH = 16
_FRAGMENTS = ("labels", "windows")  # Other configs of data include these.
_OPTIONAL_SECTIONS = {"states": "experiment=discover", "words": "experiment=words"}
_PLUGINS = {
    "launcher/joblib": "hydra_joblib_launcher",
    "launcher/submitit": "hydra_submitit_launcher",
    "sweeper/optuna": "hydra_optuna_sweeper",
}
_config_dir: ContextVar[Path | None] = ContextVar("config_dir", default=None)


def config_folder() -> Path:
    """Return conf/, which lies inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


@dataclass(frozen=True)
class Composer:
    """Turns the overrides of `train` or `evaluate` into settings, or raises `InputError`."""

    command: str
    config_name: str | None = None
    config_path: Path | None = None
    """The absolute path of a folder that takes the place of conf/."""
    config_dir: Path | None = None
    """The absolute path of a folder that is searched after it."""
    store_uri: str = ""
    """`tracking.uri` with its secrets. Overrides, which files and messages quote, lack those."""
    default_model: str | None = None
    """The config of conf/model that takes the place of the experiment's."""

    def parse(self, overrides: Sequence[str]) -> list[Override]:
        for override in overrides:
            _check_brackets(override)
        with _refusing_malformed(), self._hydra():
            parser = OverridesParser.create(GlobalHydra.instance().config_loader())
            parsed = parser.parse_overrides(list(overrides))
            for swept in parsed:
                _check_range(swept)
        return parsed

    def config(self, overrides: Sequence[str], groups: Sequence[str] = ()) -> DictConfig:
        """Compose one job's config, with the section `hydra`.

        A run's `config.yaml` has no list of defaults, so `groups` such as `tracking` are added.
        """
        for override in overrides:
            _check_brackets(override)
        lines = [f"+{line}" if line.partition("=")[0] in groups else line for line in overrides]
        if self.default_model:
            lines.insert(0, f"model={self.default_model}")
        name = self.config_name or self.command
        with _refusing_malformed(), self._hydra(groups):
            try:
                config = compose(name, lines, return_hydra_config=True)
            except AssertionError as error:  # OmegaConf's answer to a key within a null section
                sections = {override_key(override).partition(".")[0] for override in overrides}
                section = min(sections & _OPTIONAL_SECTIONS.keys(), default=None)
                if section is None or "NoneType" not in str(error):
                    raise
                raise InputError(
                    f"The settings {section}.* come with {_OPTIONAL_SECTIONS[section]}. Add that."
                ) from error
            except HydraException as error:
                lacking = re.search(r"To append to your default list use \+([\w/]+)=", str(error))
                if not (self.config_name and lacking and lacking[1] not in groups):
                    raise
                if lacking[1] == "experiment":
                    raise InputError(
                        f"The config {name} has its settings written out, which an experiment "
                        "cannot replace. Leave out experiment or --config-name."
                    ) from error
                groups = [*groups, lacking[1]]
            else:
                check_interpolations(config)
                return config
        return self.config(overrides, groups)

    def shared_config(self, overrides: Sequence[str]) -> DictConfig:
        """Compose what all the jobs of a sweep have in common."""
        fixed = [
            line
            for line, override in zip(overrides, self.parse(overrides), strict=True)
            if not override.is_sweep_override()
        ]
        try:
            return self.config(fixed)
        except InputError:  # A fixed key may exist only in the configs that are swept.
            return self.config(self.first_job(overrides))

    def first_job(self, overrides: Sequence[str]) -> list[str]:
        """Return the overrides with the first of each swept setting's values."""
        first = []
        for override in self.parse(overrides):
            if override.is_discrete_sweep():
                value = next(override.sweep_string_iterator())
                first.append(f"{override.get_key_element()}={value}")
            elif not override.is_sweep_override():
                first.append(str(override.input_line))
        return first

    def settings(self, config: DictConfig) -> RunConfig:
        """Resolve a job's config, and check its types and values."""
        job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        with self._hydra():
            HydraConfig.instance().set_config(config)  # for ${hydra:...}
            OmegaConf.set_readonly(config.hydra, False)
            settings = typed(_SCHEMAS[self.command], job)
        if self.store_uri and settings.tracking.uri == without_secrets(self.store_uri):
            settings.tracking.uri = self.store_uri
        return settings

    def listing(self, overrides: Sequence[str], part: str) -> str:
        """Return the YAML that `--cfg` shows. `part` is `job`, `hydra` or `all`."""
        config: Any = OmegaConf.to_container(self.config(overrides), enum_to_str=True)
        hydra = {key: value for key, value in config.pop("hydra").items() if "help" not in key}
        parts = {"job": config, "hydra": {"hydra": hydra}, "all": {"hydra": hydra} | config}
        return redacted_yaml(OmegaConf.to_yaml(parts[part]))

    @contextmanager
    def _hydra(self, groups: Sequence[str] = ()) -> Iterator[None]:
        Plugins.instance().register(_ConfigDir)
        folder = self.config_path or config_folder()
        token = _config_dir.set(self.config_dir)
        try:
            with (
                _callers_hydra_set_aside(),
                checked_files(self.config_name or self.command, groups),
            ):
                schema = _schema_node(self.command)
                ConfigStore.instance().repo[schema.name] = schema
                with initialize_config_dir(str(folder), self.command, version_base="1.3"):
                    hydra: Any = GlobalHydra.instance().hydra
                    hydra.config_loader = CachingLoader(hydra.config_loader.get_search_path())
                    yield
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(explain_error(error, self.command)) from error
        finally:
            _config_dir.reset(token)


@cache
def _schema_node(command: str) -> ConfigNode:
    """Return what `ConfigStore.store` would build anew each time. Hydra loads copies of it."""
    schema = OmegaConf.structured(_SCHEMAS[command])
    return ConfigNode(f"{command}_schema.yaml", schema, group=None, package=None, provider=None)


class _ConfigDir(SearchPathPlugin):
    """Adds `--config-dir` to the search path while a `Composer` works, and is idle otherwise."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if folder := _config_dir.get():
            search_path.append("command-line", f"file://{folder}")


@contextmanager
def _callers_hydra_set_aside() -> Iterator[None]:
    """Hydra's state is global, and the caller may be within a `hydra.main` of their own."""
    hydra, version_base = GlobalHydra.instance(), VersionBase.instance()
    config, job_name = HydraConfig.instance().cfg, JobRuntime().get("name")
    stored_configs = ConfigStore.instance().repo
    GlobalHydra.set_instance(copy(hydra))
    GlobalHydra.instance().clear()
    VersionBase.set_instance(copy(version_base))
    ConfigStore.instance().repo = dict(stored_configs)
    try:
        yield
    finally:
        GlobalHydra.set_instance(hydra)
        VersionBase.set_instance(version_base)
        HydraConfig.instance().cfg = config
        JobRuntime().set("name", job_name)
        ConfigStore.instance().repo = stored_configs


@contextmanager
def _refusing_malformed() -> Iterator[None]:
    """Hydra meets some settings, such as `model=0`, with Python's own errors."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, ArithmeticError, AssertionError, OSError) as error:
        cause = first_line(error) if str(error) else "a key or value is malformed"
        raise InputError(
            f"The settings cannot be read: {cause}. Write each as key=value, and choose a group's "
            "config by its name, as in model=baf."
        ) from error


def _check_brackets(override: str) -> None:
    """Hydra's parser takes seconds over deep brackets, and then overflows the stack."""
    steps = (1 if sign in "([{" else -1 for sign in re.findall(r"[][(){}]", override))
    if max(accumulate(steps), default=0) > _MAX_BRACKET_DEPTH:
        raise InputError(
            f"{override_key(override)[:60]} has brackets within brackets, past the limit of "
            f"{_MAX_BRACKET_DEPTH}. Close each one."
        )


def _check_range(override: Override) -> None:
    if isinstance(sweep := override.value(), RangeSweep):
        start, stop, step = map(float, (sweep.start, sweep.stop, sweep.step))  # type: ignore[arg-type]
        if not (step and 0 < (stop - start) / step <= MAX_JOBS):
            raise InputError(
                f"{override.input_line} must give from 1 to {MAX_JOBS:,} values. Correct its "
                "ends or its step, or search an interval with sweep=optuna."
            )


def override_key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def in_quotes(text: str) -> str:
    """Quote a value in the grammar of Hydra's overrides."""
    inner = re.sub(r"(\\*)('|$)", lambda match: match[1] * 2 + (match[2] and "\\'"), text)
    return f"'{inner}'"


def explain_error(error: Any, command: str) -> str:
    """Turn an error of Hydra or OmegaConf into one line with a remedy."""
    text = str(error).strip()
    remedy = f"`cortiscope {command} --cfg job` lists the settings."
    first = text.partition("\n")[0].rstrip(".")
    if unknown := re.match(r"Could not override '([^']+)'|Key '([^']+)' (is )?not in", text):
        key = unknown[1] or unknown[2]
        if key.startswith("hydra."):
            return f"There is no setting {key}. `--cfg hydra` lists those of Hydra."
        if key.startswith("model.") and key.count(".") > 1:
            return f"The model's YAML file lacks {key}. To add a step's setting, write +{key}."
        return f"There is no setting {key}. {_suggestion(key, command) or remedy}"
    missing = str(getattr(error, "missing_cfg_file", None))
    if plugin := _PLUGINS.get(missing.removeprefix("hydra/").partition("_")[0]):
        try:
            import_extra(f"hydra_plugins.{plugin}", "sweeps", missing)
        except InputError:
            return (
                f"This sweep needs Hydra's plugin {plugin}, which is not installed. Install it "
                'with: pip install "cortiscope[sweeps]"'
            )
    if options := getattr(error, "options", None):
        choices = ", ".join(option for option in options if option not in _FRAGMENTS)
        return f"There is no config {error.missing_cfg_file}. Choose one of: {choices}."
    if isinstance(error, OverrideParseException):
        return (
            f"{error.override} cannot be parsed. Close each bracket, and quote names that hold "
            """odd characters, as in "data.channels=['A(1)',B2]"."""
        )
    if isinstance(error, InterpolationResolutionError | GrammarParseError):
        return (
            f"{error.full_key or 'A setting'} holds a ${{...}} that cannot be filled in: {first}. "
            "Correct it, or if it is plain text, write \\${ for ${."
        )
    if "Ambiguous value" in text:
        return f"{first}. Write a list as [a,b], or sweep over the values with -m."
    if cause := getattr(error.__cause__, "msg", None):
        first += f": {cause.partition(chr(10))[0].rstrip('.')}"
    elif key := getattr(error, "full_key", None):
        first = f"{key}: {first}"
    return f"{first}. {remedy}"


def _suggestion(key: str, command: str) -> str | None:
    """Name the config that has this key, or else the key that was probably meant."""
    folder = config_folder()
    configs_with: dict[str, list[str]] = {}
    defaults = OmegaConf.load(folder / f"{command}.yaml").defaults
    groups = [group for default in defaults if not isinstance(default, str) for group in default]
    for group in (group for group in groups if group not in ("experiment", "sweep")):
        for path in sorted(folder.glob(f"{group}/*.yaml")):
            for name in _keys_in(path):
                configs_with.setdefault(f"{group}.{name}", []).append(f"{group}={path.stem}")
    of_command = _keys_in(folder / f"{command}.yaml")
    configs = configs_with.get(key, [])
    # Every run has these, but a saved config may predate one.
    in_every_run = key.startswith(("split.", "trainer.", "tracking.")) or "data=windows" in configs
    if key in of_command or (configs and in_every_run):
        return f"This config lacks it, so write +{key}."
    if "data=labels" in configs:
        return (
            f"It is for your own data, so add data.path. If a saved config lacks it, write +{key}."
        )
    if configs:
        return f"It comes with {' or '.join(configs)}, so add that."
    close = difflib.get_close_matches(key, [*of_command, *configs_with, *groups], 1, 0.6)
    return f"Did you mean {close[0]}?" if close and close[0] != key else None


def _keys_in(path: Path) -> list[str]:
    return [str(key) for key in OmegaConf.load(path) if key != "defaults"]
