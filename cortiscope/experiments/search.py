"""Which jobs a sweep runs: every combination of the swept values, or Optuna's suggestions."""

import logging
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from itertools import product
from typing import Any

from hydra.core.override_parser.types import IntervalSweep, Override, RangeSweep, Transformer
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from cortiscope.experiments.composition import SEARCH_SPACES, Composer, config_folder, key_of
from cortiscope.experiments.uris import redacted_yaml
from features.errors import InputError

RunBatch = Callable[[Sequence[list[str]]], list[float | None]]
"""Runs jobs, each given as its swept values, and returns their scores: None for a failed one."""

_SHARED_KEYS = {"out", "split.set_aside"}
_OPTIMISTIC = "# The best of several scores is optimistic. See leaderboard.html.\n"


class Space:
    """A sweep's overrides: those of `hydra.sweeper.params`, and then the command line's."""

    def __init__(self, composer: Composer, config: DictConfig, overrides: Sequence[str]) -> None:
        params = config.hydra.sweeper.get("params") or {}
        parsed = composer.parse([*(f"{key}={value}" for key, value in params.items()), *overrides])
        self._overrides = list({item.get_key_element(): item for item in parsed}.values())
        self.swept = [override for override in self._overrides if override.is_sweep_override()]
        self.swept_keys = sorted(key_of(override.get_key_element()) for override in self.swept)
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
        chosen = {key_of(value): value for value in values}
        lines = (str(override.input_line) for override in self._overrides)
        return [chosen.get(key_of(line), line) for line in lines]


class Grid:
    trials = 0
    """How many jobs a search may start. A grid is no search."""

    def __init__(self, composer: Composer, config: DictConfig, overrides: Sequence[str]) -> None:
        self.space = Space(composer, config, overrides)
        self._batch_size = config.hydra.sweeper.max_batch_size
        if not all(override.is_discrete_sweep() for override in self.space.swept):
            raise InputError(
                "An interval needs a search. Add sweep=optuna, or list the values, as in 1,2,4."
            )

    def run(self, run_batch: RunBatch) -> str | None:
        choices = (
            [f"{override.get_key_element()}={value}" for value in override.sweep_string_iterator()]
            for override in self.space.swept
        )
        jobs = [list(values) for values in product(*choices)]
        size = self._batch_size if (self._batch_size or 0) > 0 else max(len(jobs), 1)
        for start in range(0, len(jobs), size):
            run_batch(jobs[start : start + size])
        return None


class Search:
    """Optuna's search for the highest score. It is seeded, so that a second start retraces it."""

    def __init__(self, composer: Composer, config: DictConfig, overrides: Sequence[str]) -> None:
        self._settings = settings = config.hydra.sweeper
        _check_search(settings)
        self.trials = int(settings.n_trials)
        if settings.sampler.get("seed", 0) is None:
            settings.sampler.seed = OmegaConf.select(config, "seed", default=0)
        self.space = Space(composer, config, overrides)
        if not self.space.swept:
            name = OmegaConf.select(config, "model.name")
            if not (default := config_folder() / SEARCH_SPACES / f"{name}.yaml").is_file():
                raise InputError(
                    "Optuna has nothing to search. Give choices or a range, as in "
                    "model.head=logistic,svm or 'data.window=interval(1.0,4.0)'."
                )
            settings.params = OmegaConf.merge(OmegaConf.load(default), settings.params or {})
            self.space = Space(composer, config, overrides)

    def run(self, run_batch: RunBatch) -> str | None:
        """Return the best trial as YAML, unless all have failed."""
        with warnings.catch_warnings(action="ignore"):  # of its own use of SQLAlchemy
            import optuna

        optuna.logging.set_verbosity(logging.ERROR)
        settings, states = self._settings, optuna.trial.TrialState
        study = optuna.create_study(
            storage=settings.storage,
            sampler=instantiate(settings.sampler),
            study_name=settings.study_name,
            direction="maximize",
            load_if_exists=True,
        )
        for done in range(0, self.trials, settings.n_jobs):
            trials = [study.ask() for _ in range(min(settings.n_jobs, self.trials - done))]
            batch = [[_suggested(trial, swept) for swept in self.space.swept] for trial in trials]
            for trial, score in zip(trials, run_batch(batch), strict=True):
                study.tell(trial, score, states.FAIL if score is None else states.COMPLETE)
        if not study.get_trials(states=(states.COMPLETE,)):
            return None
        best = {"name": "optuna", "best_params": study.best_params, "best_value": study.best_value}
        return _OPTIMISTIC + redacted_yaml(OmegaConf.to_yaml(best))


def sweeper_of(composer: Composer, config: DictConfig, overrides: Sequence[str]) -> Grid | Search:
    """Return what `hydra/sweeper` asks for."""
    name = config.hydra.sweeper._target_.rpartition(".")[2]
    if name not in ("BasicSweeper", "OptunaSweeper"):
        raise InputError(f"cortiscope cannot sweep with {name}. Use -m, or sweep=optuna.")
    return (Grid if name == "BasicSweeper" else Search)(composer, config, overrides)


def _check_search(settings: DictConfig) -> None:
    # The plugin's own default, to minimise, is an enum. A user's choice is text.
    if isinstance(settings.direction, str) and settings.direction != "maximize":
        raise InputError("A higher score is better, so hydra.sweeper.direction must be maximize.")
    if min(settings.n_trials, settings.n_jobs) < 1:
        raise InputError("hydra.sweeper.n_trials and hydra.sweeper.n_jobs must be 1 or more.")
    if settings.storage and version("optuna").startswith("2.") and version("sqlalchemy") >= "2":
        raise InputError(
            f"Optuna {version('optuna')} cannot keep a study with this SQLAlchemy. Leave "
            "hydra.sweeper.storage out: a search goes on from its out folder alone."
        )
    if settings.search_space or settings.custom_search_space:
        raise InputError("Give what to search on the command line, or in hydra.sweeper.params.")
    if settings.sampler._target_.endswith("GridSampler"):
        raise InputError("A grid needs no Optuna. List the values, and pass -m.")


def _suggested(trial: Any, override: Override) -> str:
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
