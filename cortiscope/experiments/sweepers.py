"""Which jobs a sweep has: each combination of a grid, or the trials that Optuna suggests.

Method: Searching with Optuna
-----------------------------
`tag(log,interval(0.001,0.03))` searches on a log scale. With no choice or interval on the command
line, the model's [own ranges](settings.md#search) are searched. Only `baf`, `envelope`,
`oscillations` and `speech` have some; `auto` tunes itself. The search maximises the leaderboard's
score, and no number of failed trials stops it. There are 20 trials by default, suggested two at a
time (`hydra.sweeper.n_jobs`); the first ten are random. A trial that repeats earlier settings costs
no job.

Trials only cross-validate, and the winner alone is refitted, exported and reported. Any other trial
gets [its report on request](../researchers/sweeps.md#compare-models), and `refit=true` gives all
theirs.

The page plots the score against each setting. With two or more settings and four or more entries,
it also gives each setting's importance: its share in how the scores vary, with its interactions, by
extra trees fitted to them. That holds for the ranges that were tried, and is rough with few trials.

`range(1,5)` includes its end in a search, though not in a grid.

The sampler is seeded with `seed`, so a second start retraces the search through the finished jobs.
It needs no `hydra.sweeper.storage`. That is refused with the Optuna 2 of Hydra's plugin, which
cannot use SQLAlchemy 2.
"""

import logging
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from importlib.metadata import version
from itertools import islice, product
from typing import Any, NamedTuple

from hydra.core.override_parser.types import IntervalSweep, Override, RangeSweep, Transformer
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf, open_dict

from cortiscope.experiments.composition import (
    MAX_JOBS,
    Composer,
    config_folder,
    override_key,
)
from cortiscope.experiments.sweep_folder import Failure
from cortiscope.io.uris import redacted, redacted_yaml
from cortiscope.training.comparison import Kind
from cortiscope.training.config import RunConfig
from features.errors import InputError

RunBatch = Callable[[Sequence[list[str]]], list[float | None]]
"""Runs jobs, each given as its swept values, and returns their scores: None for a failed one."""

_SHARED_KEYS = {"out", "split.set_aside"}
_OPTIMISTIC = "# The best of several scores is optimistic. See leaderboard.html.\n"


class ComposedJob(NamedTuple):
    """A job that has no folder yet."""

    values: list[str]
    """The swept values, which tell it from the others."""
    config: DictConfig | None
    settings: RunConfig | Failure
    """A `Failure` if it cannot start."""
    finished: bool
    """Whether an earlier start of the sweep has finished it."""


class SearchSpace:
    """A sweep's overrides. Of two for one key, the later holds."""

    def __init__(self, composer: Composer, overrides: Sequence[str]) -> None:
        parsed = composer.parse(overrides)
        self._overrides = list({item.get_key_element(): item for item in parsed}.values())
        self.swept = [override for override in self._overrides if override.is_sweep_override()]
        self.swept_keys = sorted(override_key(swept.get_key_element()) for swept in self.swept)
        self.command = [
            str(override.input_line)
            for override in self._overrides
            if not override.is_hydra_override()
        ]
        """The overrides that concern the jobs, and not how they are launched."""
        for key in self.swept_keys:
            if key in _SHARED_KEYS or key.startswith(("hydra.", "hydra/")):
                raise InputError(
                    f"{key} cannot be swept, since all jobs share it. Give it one value, and "
                    "write a list as [a,b]."
                )

    def overrides_of_job(self, values: Sequence[str]) -> list[str]:
        """Return all the overrides, with these in place of the swept ones."""
        chosen = {override_key(value): value for value in values}
        lines = (str(override.input_line) for override in self._overrides)
        return [chosen.get(override_key(line), line) for line in lines]

    def grid(self) -> list[list[str]]:
        """Return the swept values of each job."""
        if not all(override.is_discrete_sweep() for override in self.swept):
            raise InputError(
                "An interval needs a search. Add sweep=optuna, or list the values, as in 1,2,4."
            )
        choices = (
            [f"{override.get_key_element()}={value}" for value in override.sweep_string_iterator()]
            for override in self.swept
        )
        jobs = [list(values) for values in islice(product(*choices), MAX_JOBS + 1)]
        if len(jobs) > MAX_JOBS:
            raise InputError(
                f"The grid has more jobs than the limit of {MAX_JOBS:,}. List fewer values, or "
                "search among them with sweep=optuna."
            )
        return jobs


class Sweeper(ABC):
    """Names a sweep's jobs by their swept values, and gives the config of each."""

    kind: Kind = "sweep"
    refits = False
    """Whether a job goes on from its scores to a predictor and a report, unless `refit` says."""
    trials = 0
    """How many jobs a search may start. A grid is no search."""
    modules: str | None = None
    """A folder in which the user's modules may lie, besides the working folder."""
    size: int
    """How many jobs there may be."""
    swept_keys: list[str]
    command: list[str]
    """The overrides that concern the jobs, and not how they are launched."""

    def __init__(self, composer: Composer) -> None:
        self.composer = composer

    @abstractmethod
    def run(self, run_batch: RunBatch) -> None: ...

    @abstractmethod
    def config(self, values: Sequence[str]) -> DictConfig: ...

    def includes(self, values: Sequence[str]) -> bool:
        """Whether a job of an earlier start still belongs to the sweep."""
        return True

    def folder_name(self, job: ComposedJob, number: int) -> str:
        if job.config is None:
            return str(number)
        with open_dict(job.config):
            job.config.hydra.job.num = job.config.hydra.job.id = number
        return str(job.config.hydra.sweep.subdir)

    def check(self, jobs: Sequence[ComposedJob]) -> None:
        """Refuse the first batch. A job that cannot start fails alone, unless none can."""
        failures = [job.settings for job in jobs if isinstance(job.settings, Failure)]
        if len(failures) == len(jobs):
            raise InputError(failures[0].cause)

    def result(self, winner: Sequence[str]) -> str | None:
        """Return what a search writes of the job with these values, as YAML."""
        return None


class _OverrideSweeper(Sweeper):
    """Sweeps over the overrides of `hydra.sweeper.params`, and then the command line's."""

    def __init__(self, composer: Composer, config: DictConfig, overrides: Sequence[str]) -> None:
        super().__init__(composer)
        self._settings = config.hydra.sweeper
        self._read_space(overrides)

    def config(self, values: Sequence[str]) -> DictConfig:
        return self.composer.config(self._space.overrides_of_job(values))

    def _read_space(self, overrides: Sequence[str]) -> None:
        params = [f"{key}={value}" for key, value in (self._settings.get("params") or {}).items()]
        self._space = SearchSpace(self.composer, [*params, *overrides])
        self.swept_keys, self.command = self._space.swept_keys, self._space.command


class GridSweeper(_OverrideSweeper):
    refits = True

    def __init__(self, composer: Composer, config: DictConfig, overrides: Sequence[str]) -> None:
        super().__init__(composer, config, overrides)
        self._jobs = self._space.grid()
        self.size = len(set(map(tuple, self._jobs)))

    def run(self, run_batch: RunBatch) -> None:
        jobs, limit = self._jobs, self._settings.max_batch_size
        size = limit if (limit or 0) > 0 else max(len(jobs), 1)
        for start in range(0, len(jobs), size):
            run_batch(jobs[start : start + size])


class OptunaSweeper(_OverrideSweeper):
    """Optuna's search for the highest score. It is seeded, so that a second start retraces it."""

    def __init__(self, composer: Composer, config: DictConfig, overrides: Sequence[str]) -> None:
        super().__init__(composer, config, overrides)
        _check_search(settings := self._settings)
        self.size = self.trials = int(settings.n_trials)
        self._results: dict[frozenset[str], dict[str, Any]] = {}
        if settings.sampler.get("seed", 0) is None:
            settings.sampler.seed = OmegaConf.select(config, "seed", default=0)
        if not self._space.swept:
            name = OmegaConf.select(config, "model.name")
            if not (default := config_folder() / "search" / f"{name}.yaml").is_file():
                models = sorted(path.stem for path in default.parent.glob("*.yaml"))
                raise InputError(
                    "Optuna has nothing to search for this model. Give choices or a range, as in "
                    "'data.window=interval(1.0,4.0)', or choose a model that has settings to "
                    f"search: model={' or '.join(models)}."
                )
            settings.params = OmegaConf.merge(OmegaConf.load(default), settings.params or {})
            self._read_space(overrides)

    def run(self, run_batch: RunBatch) -> None:
        with warnings.catch_warnings(action="ignore"):  # of its own use of SQLAlchemy
            import optuna

        optuna.logging.set_verbosity(logging.ERROR)
        settings = self._settings
        states = optuna.trial.TrialState
        study = optuna.create_study(
            storage=settings.storage,
            sampler=instantiate(settings.sampler),
            study_name=settings.study_name,
            direction="maximize",
            load_if_exists=True,
        )
        for done in range(0, self.trials, settings.n_jobs):
            trials = [study.ask() for _ in range(min(settings.n_jobs, self.trials - done))]
            batch = [[_suggest(trial, swept) for swept in self._space.swept] for trial in trials]
            for trial, values, score in zip(trials, batch, run_batch(batch), strict=True):
                study.tell(trial, score, states.FAIL if score is None else states.COMPLETE)
                result = {"name": "optuna", "best_params": trial.params, "best_value": score}
                self._results[frozenset(map(redacted, values))] = result

    def result(self, winner: Sequence[str]) -> str | None:
        result = self._results.get(frozenset(winner))
        return _OPTIMISTIC + redacted_yaml(OmegaConf.to_yaml(result)) if result else None


def make_sweeper(composer: Composer, config: DictConfig, overrides: Sequence[str]) -> Sweeper:
    """Return what `hydra/sweeper` asks for."""
    name = config.hydra.sweeper._target_.rpartition(".")[2]
    if name not in ("BasicSweeper", "OptunaSweeper"):
        raise InputError(f"cortiscope cannot sweep with {name}. Use -m, or sweep=optuna.")
    return (GridSweeper if name == "BasicSweeper" else OptunaSweeper)(composer, config, overrides)


def _check_search(settings: DictConfig) -> None:
    # The plugin's own default, to minimise, is an enum. A user's choice is text.
    if isinstance(settings.direction, str) and settings.direction != "maximize":
        raise InputError("A higher score is better, so hydra.sweeper.direction must be maximize.")
    if min(settings.n_trials, settings.n_jobs) < 1:
        raise InputError("hydra.sweeper.n_trials and hydra.sweeper.n_jobs must be 1 or more.")
    if settings.storage and version("optuna").startswith("2."):
        raise InputError(
            f"Optuna {version('optuna')} cannot keep a study with SQLAlchemy 2. Leave "
            "hydra.sweeper.storage out: a search goes on from its out folder alone."
        )
    if settings.search_space or settings.custom_search_space:
        raise InputError("Give what to search on the command line, or in hydra.sweeper.params.")
    if settings.sampler._target_.endswith("GridSampler"):
        raise InputError("A grid needs no Optuna. List the values, and pass -m.")


def _suggest(trial: Any, override: Override) -> str:
    """Ask for a value as Hydra's Optuna plugin does, whose searches a later start must retrace."""
    key, sweep = override.get_key_element(), override.value()
    if isinstance(sweep, IntervalSweep):
        whole = isinstance(sweep.start, int) and isinstance(sweep.end, int)
        suggest = trial.suggest_int if whole else trial.suggest_float
        value = suggest(key, sweep.start, sweep.end, log="log" in sweep.tags)
    elif isinstance(sweep, RangeSweep) and not sweep.shuffle:
        whole = all(isinstance(number, int) for number in (sweep.start, sweep.stop, sweep.step))
        suggest = trial.suggest_int if whole else trial.suggest_float
        value = suggest(key, sweep.start, sweep.stop, step=sweep.step)
    else:
        value = trial.suggest_categorical(key, list(override.sweep_iterator(Transformer.encode)))
    return f"{key}={value}"
