"""Planning a sweep's jobs: their values, from a grid or from Optuna, and then their folders.

A job gets the same folder at every start of the sweep.
"""

import logging
import shutil
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.override_parser.types import IntervalSweep, Override, RangeSweep, Transformer
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf, open_dict

from cortiscope.experiments import run_folder, sweep_folder
from cortiscope.experiments.composition import SEARCH_SPACES, Composer, config_folder, key_of
from cortiscope.experiments.inventory import obstacles, recover, refuse_to_replace
from cortiscope.experiments.run import check_out, differences, input_paths
from cortiscope.experiments.stamps import Stamps, Studies
from cortiscope.experiments.sweep_folder import (
    CONFIRMATION,
    ERROR,
    START_ANEW,
    Entry,
    Failure,
    Ledger,
    has_error_file,
)
from cortiscope.experiments.uris import redacted, redacted_yaml
from cortiscope.io.wording import listed
from cortiscope.training.config import RunConfig, TrainConfig
from cortiscope.training.summary import METRICS, SPOTTED, SUBJECTS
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


class Job(NamedTuple):
    entry: Entry
    folder: Path
    settings: RunConfig | Failure
    """A failure if the job cannot start."""


class _Draft(NamedTuple):
    """A job that has no folder yet."""

    values: list[str]
    config: DictConfig | None
    settings: RunConfig | Failure
    stamps: Stamps


class Planner:
    """Keeps the ledger, and refuses a folder in which the sweep would cost the user a file."""

    def __init__(
        self, composer: Composer, space: Space, trials: int, home: Path, overwrite: bool
    ) -> None:
        """`trials` is how many jobs a search may start, and 0 for a grid."""
        self._composer, self._space, self._overwrite = composer, space, overwrite
        self.home, self.trials = home, trials
        self.ledger = Ledger(home, space.swept_keys, command=sorted(map(redacted, space.command)))
        self._old = Ledger(home, [])
        """The sweep that the folder held at this start."""
        self._studies = Studies()
        self._job_folders: set[str] = set()
        """Those in `home` that a job has been given."""
        self._valid_settings: RunConfig | None = None
        """Those of some job that can start, once the first batch is planned."""

    @property
    def replacing(self) -> bool:
        """Whether the jobs run aside, to take the place of finished runs once they are done."""
        return self.ledger.home != self.home

    @property
    def compares(self) -> bool:
        """Whether the sweep has several jobs, so that none may claim a finding by itself."""
        return max(len(self.ledger.jobs), self.trials) > 1

    def resume(self) -> None:
        """Take up the sweep that the folder holds, if this is the same one."""
        home = self.home
        recover(home)
        names = [sweep_folder.LEDGER, sweep_folder.SETTINGS, sweep_folder.PAGE, sweep_folder.TABLE]
        if self.trials:
            names.append(sweep_folder.SEARCH_RESULT)
        sweep_folder.inventory_of(home).check(names)
        try:
            self._old = Ledger.read(home) or self._old
        except InputError:
            if not self._overwrite:
                raise
        old = self._old
        for entry in old.jobs:
            recover(old.folder_of(entry))
        self._job_folders = {entry.folder for entry in old.jobs}
        holds_runs = old.finished or any(
            run_folder.inventory_of(path.parent).intact() for path in home.glob(f"*/{METRICS}")
        )
        if self._overwrite and holds_runs:
            self._begin_aside()
        elif not self._overwrite and self._continues(old):
            self._take_up(old)
        elif holds_runs:
            other = ""
            if old.finished and old.swept != self.ledger.swept:
                other = f", of a sweep over {listed(old.swept) or 'nothing'}"
            raise InputError(f"{home} already holds finished runs{other}. {START_ANEW}")

    def plan(self, batch: Sequence[list[str]]) -> list[Job]:
        """A job that cannot start fails alone, unless none can: that is a mistaken command."""
        drafts, is_first = list(map(self._draft, batch)), self._valid_settings is None
        valid = (draft.settings for draft in drafts if isinstance(draft.settings, RunConfig))
        self._valid_settings = example = next(valid, self._valid_settings)
        if example is None:
            assert isinstance(drafts[0].settings, Failure)
            raise InputError(drafts[0].settings.cause)
        if is_first:
            self._check_later_folders(example)
        jobs = [self._job(draft, example) for draft in drafts]
        if is_first and not self.replacing and self.ledger is not self._old:
            for folder in filter(has_error_file, map(self._old.folder_of, self._old.jobs)):
                (folder / ERROR).unlink()  # of a sweep in which no job finished
        if not self.replacing:
            self._job_folders |= {job.entry.folder for job in jobs}
        self.ledger.save()
        return jobs

    def replace_old(self, whole: bool) -> None:
        """Put the sweep that ran aside in the old one's place: if it is whole, or costs no run."""
        ledger, old = self.ledger, self._old
        names = [entry.folder for entry in (*old.jobs, *ledger.jobs)]
        if old.set_aside or ledger.set_aside:
            names.append(CONFIRMATION)
        if not whole and any(run_folder.is_finished(self.home / name) for name in names):
            return
        if set(old.set_aside) & set(ledger.set_aside):
            ledger.earlier_winners = sorted(old.winners)
            ledger.save()
        sweep_folder.replace_sweep(self.home, names)
        ledger.home = self.home

    def settings_of(self, entry: Entry) -> RunConfig:
        return self._composed(entry.overrides)[1]

    def _continues(self, kept: Ledger) -> bool:
        # An evaluation never goes on, since a predictor may have been replaced.
        is_training = self._composer.command == "train"
        return is_training and kept.swept == self.ledger.swept and bool(kept.jobs)

    def _take_up(self, kept: Ledger) -> None:
        refusal, given = f"{self.home} already holds finished runs", self._space.command
        for entry in kept.finished:
            settings = self.settings_of(entry)
            if keys := differences(kept.folder_of(entry), settings, [*map(key_of, given)]):
                raise InputError(
                    f"{refusal}, which differ from these in {listed(keys, 4)}. {START_ANEW}"
                )
            stamps = self._studies.stamps(settings)
            if entry.data_stamp != stamps.data or entry.side_stamp not in ("", stamps.side):
                raise InputError(f"{refusal}, but their data has changed since. {START_ANEW}")
        kept.set_aside = self.ledger.set_aside
        self.ledger = kept

    def _begin_aside(self) -> None:
        """Go on with the last attempt to overwrite, if that was this very command."""
        self.ledger.home = aside = self.home / run_folder.NEW_SWEEP
        with suppress(InputError):
            kept = Ledger.read(aside)
            if kept and kept.command == self.ledger.command and self._continues(kept):
                return self._take_up(kept)
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir(mode=0o700, exist_ok=True)  # The files that it replaces may be private.

    def _check_later_folders(self, settings: RunConfig) -> None:
        """Refuse now what would otherwise stop the sweep after some of its jobs."""
        known = {entry.folder for entry in self.ledger.jobs}
        for name in sorted({*map(str, range(self.trials))} - known):
            self._check_folder(name, settings)
        if self.replacing:
            for entry in self._old.finished:
                self._check_folder(entry.folder, settings)
        if self.ledger.set_aside:
            names = [*run_folder.COMMON_FILES, SUBJECTS, SPOTTED]
            overwrite = self._overwrite or bool(self._old.set_aside)
            run_folder.check_free(self.home / CONFIRMATION, overwrite, names, input_paths(settings))

    def _check_folder(self, name: str, settings: RunConfig) -> None:
        folder, of_a_job = self.home / name, name in self._job_folders
        check_out(folder, settings, self._overwrite or of_a_job)
        if not (of_a_job and has_error_file(folder)):
            refuse_to_replace(obstacles(folder, [ERROR], ()))

    def _draft(self, values: list[str]) -> _Draft:
        try:
            config, settings = self._composed(values)
            return _Draft(values, config, settings, self._studies.stamps(settings))
        except InputError as error:
            return _Draft(values, None, Failure.of(error), Stamps())

    def _job(self, draft: _Draft, example: RunConfig) -> Job:
        """`example` stands in for the settings of a job that has none."""
        ledger, values = self.ledger, list(map(redacted, draft.values))
        known = ledger.find(values)
        entry = known or ledger.add(self._next_name(draft.config), values)
        if not (known and run_folder.is_finished(ledger.folder_of(entry))):
            settings = example if isinstance(draft.settings, Failure) else draft.settings
            self._check_folder(entry.folder, settings)
        entry.data_stamp, entry.side_stamp = draft.stamps
        return Job(entry, ledger.folder_of(entry), draft.settings)

    def _next_name(self, config: DictConfig | None) -> str:
        number = len(self.ledger.jobs)
        if config is None:
            return str(number)
        with open_dict(config):
            config.hydra.job.num = config.hydra.job.id = number
        return str(config.hydra.sweep.subdir)

    def _composed(self, values: Sequence[str]) -> tuple[DictConfig, RunConfig]:
        config = self._composer.config(self._space.overrides_of_job(values))
        config.out = str(self.ledger.home)
        settings, ledger = self._composer.settings(config), self.ledger
        if isinstance(settings, TrainConfig) and (settings.split.set_aside or ledger.set_aside):
            # Chosen once, so that no swept setting can bring one of them into a job.
            ledger.set_aside = ledger.set_aside or self._studies.set_aside(settings)
            settings.split.set_aside = ledger.set_aside
        return config, settings
