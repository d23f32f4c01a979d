"""Turning a sweeper's suggestions into jobs: each gets a folder, the same one at every start."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf, open_dict

from cortiscope.experiments import folder, model_code
from cortiscope.experiments.hydra_errors import REJECTED, in_quotes
from cortiscope.experiments.inventory import obstacles, refuse_to_replace
from cortiscope.experiments.settings import inputs_of
from cortiscope.experiments.swapping import recover
from cortiscope.experiments.sweeps.job import ERROR, Failure, Task, differences, has_error_file
from cortiscope.experiments.sweeps.ledger import ANEW, Entry, Ledger
from cortiscope.experiments.sweeps.sweep_folder import (
    CONFIRMATION,
    LEDGER,
    PAGE,
    SEARCH_RESULT,
    SETTINGS,
    TABLE,
    inventory_of,
    replace_sweep,
)
from cortiscope.experiments.uris import redacted
from cortiscope.io.wording import listed
from cortiscope.training.config import RunConfig, TrainConfig
from features.errors import InputError

_ASIDE = "split.set_aside"


class Job(NamedTuple):
    entry: Entry
    place: Path
    overrides: list[str]
    """All that the launcher is to be given."""
    settings: RunConfig | Failure


class Stamps(NamedTuple):
    data: str = ""
    side_data: str = ""


class Planner:
    def __init__(self, config: DictConfig, loader: ConfigLoader, task: Task, home: Path) -> None:
        self._config, self._loader, self._task = config, loader, task
        self._studies: Any = None
        self._begun = False
        self._job_folders: set[str] = set()
        """Those in `home` that a job has been given."""
        self._sound: RunConfig
        """The settings of some job that can start."""
        given = {key_of(own): own for own in overrides_of(config)}
        parsed = OverridesParser.create().parse_overrides(list(given.values()))
        swept = sorted(
            key for key, own in zip(given, parsed, strict=True) if own.is_sweep_override()
        )
        if shared := {"out", _ASIDE}.intersection(swept):
            raise InputError(
                f"{min(shared)} cannot be swept, since all jobs share it. Give it one value, and "
                "write a list as [a,b]."
            )
        self._fixed = {key: own for key, own in given.items() if key not in swept}
        self._overwrite = OmegaConf.select(config, "overwrite") is True
        self.home = home
        self.trials = int(config.hydra.sweeper.get("n_trials", 0))
        """How many jobs a search may start. A grid has none."""
        self.ledger = Ledger(home, swept, command=sorted(map(redacted, given.values())))
        self.old = Ledger(home, [])
        """The sweep that the folder held at this start."""

    @property
    def replacing(self) -> bool:
        """Whether the jobs run aside, to take the place of finished runs once they are done."""
        return self.ledger.home != self.home

    def resume(self) -> None:
        """Take up the sweep that the folder holds, if this is the same one."""
        home = self.home
        recover(home)
        names = [LEDGER, SETTINGS, PAGE, TABLE]
        inventory_of(home).check([*names, SEARCH_RESULT] if self.trials else names)
        try:
            self.old = Ledger.read(home) or self.old
        except InputError:
            if not self._overwrite:
                raise
        for entry in self.old.jobs:
            recover(self.old.place(entry))
        self._job_folders = {entry.folder for entry in self.old.jobs}
        holds_runs = self.old.finished or any(
            folder.inventory_of(path.parent).intact() for path in home.glob(f"*/{folder.METRICS}")
        )
        if self._overwrite and holds_runs:
            self._begin_aside()
        elif not self._overwrite and self._is_continued_by_this(self.old):
            self._take_up(self.old)
        elif holds_runs:
            swept = f", of a sweep over {listed(self.old.swept) or 'nothing'}"
            other = self.old.finished and self.old.swept != self.ledger.swept
            raise InputError(f"{home} already holds finished runs{swept if other else ''}. {ANEW}")

    def plan(self, batch: Sequence[Sequence[str]]) -> list[Job]:
        """A job that cannot start fails alone, unless none can: that is a mistaken command."""
        drafts = [self._draft(list(own)) for own in batch]
        sound = [settings for _, settings, _ in drafts if isinstance(settings, RunConfig)]
        if not sound and not self._begun:
            raise InputError(
                next(fault.cause for _, fault, _ in drafts if isinstance(fault, Failure))
            )
        self._task.code |= set(map(model_code.digest_of, sound))
        self._sound = sound[0] if sound else self._sound
        if not self._begun:
            self._check_later_folders(self._sound)
        jobs = [self._placed(list(own), *draft) for own, draft in zip(batch, drafts, strict=True)]
        if not (self._begun or self.replacing or self.ledger is self.old):
            for place in filter(has_error_file, map(self.old.place, self.old.jobs)):
                (place / ERROR).unlink()  # of a sweep in which no job finished
        self._begun = True
        if not self.replacing:
            self._job_folders |= {job.entry.folder for job in jobs}
        self._task.compared = max(len(self.ledger.jobs), self.trials) > 1
        self.ledger.save()
        return jobs

    def replace_old(self) -> None:
        """Put the sweep that ran aside in the place of the old one."""
        ledger, old = self.ledger, self.old
        if set(old.set_aside) & set(ledger.set_aside):
            ledger.judged_before = sorted(old.judged)
            ledger.save()
        replace_sweep(self.home, self.replaced_folders())
        ledger.home = self.home

    def replaced_folders(self) -> list[str]:
        names = [entry.folder for entry in (*self.old.jobs, *self.ledger.jobs)]
        return [*names, CONFIRMATION] if self.old.set_aside or self.ledger.set_aside else names

    def settings_of(self, entry: Entry) -> RunConfig:
        return self._composed([*self._fixed.values(), *entry.overrides])[1]

    def _is_continued_by_this(self, kept: Ledger) -> bool:
        # An evaluation never goes on, since a predictor may have been replaced.
        return self._task.command == "train" and kept.swept == self.ledger.swept and bool(kept.jobs)

    def _take_up(self, kept: Ledger) -> None:
        refusal = f"{self.home} already holds finished runs"
        for entry in kept.finished:
            settings, given = self.settings_of(entry), [*self._fixed, *kept.swept]
            if keys := differences(kept.place(entry), settings, given):
                raise InputError(f"{refusal}, which differ from these in {listed(keys, 4)}. {ANEW}")
            data, side_data = self._stamps(settings)
            if data != entry.data or entry.side_data not in ("", side_data):
                raise InputError(f"{refusal}, but their data has changed since. {ANEW}")
        kept.set_aside = self.ledger.set_aside
        self.ledger = kept

    def _begin_aside(self) -> None:
        """Go on with the last attempt to overwrite, if that was this very command."""
        self.ledger.home = aside = self.home / folder.NEW_SWEEP
        with suppress(InputError):
            kept = Ledger.read(aside)
            if kept and kept.command == self.ledger.command and self._is_continued_by_this(kept):
                return self._take_up(kept)
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir(mode=0o700, exist_ok=True)  # The files that it replaces may be private.

    def _check_later_folders(self, settings: RunConfig) -> None:
        """Refuse now what would otherwise stop the sweep after some of its jobs."""
        known = {entry.folder for entry in self.ledger.jobs}
        for name in sorted({*map(str, range(self.trials))} - known):
            self._check_folder(name, settings)
        if self.replacing:
            for entry in self.old.finished:
                self._check_folder(entry.folder, settings)
        if self.ledger.set_aside:
            names = [*folder.COMMON_FILES, folder.SUBJECTS, folder.SPOTTED]
            replaceable = self._overwrite or bool(self.old.set_aside)
            folder.check_free(self.home / CONFIRMATION, replaceable, names, inputs_of(settings))

    def _check_folder(self, name: str, settings: RunConfig) -> None:
        from cortiscope.experiments.run import check_out

        place, of_a_job = self.home / name, name in self._job_folders
        check_out(place, settings, self._overwrite or of_a_job)
        ours = of_a_job and has_error_file(place)
        refuse_to_replace([] if ours else obstacles(place, [ERROR], ()))

    def _draft(self, overrides: list[str]) -> tuple[DictConfig | None, RunConfig | Failure, Stamps]:
        try:
            config, settings = self._composed(overrides)
            return config, settings, self._stamps(settings)
        except (InputError, *REJECTED) as error:
            return None, Failure.of(error, self._task.command), Stamps()

    def _placed(
        self,
        overrides: list[str],
        config: DictConfig | None,
        settings: RunConfig | Failure,
        stamps: Stamps,
    ) -> Job:
        ledger = self.ledger
        own = [redacted(own) for own in overrides if key_of(own) not in self._fixed]
        entry = (known := ledger.find(own)) or ledger.add(self._next_name(config), own)
        if not (known and folder.is_finished(ledger.place(entry))):
            self._check_folder(
                entry.folder, self._sound if isinstance(settings, Failure) else settings
            )
        entry.data, entry.side_data = stamps
        where = (
            f"hydra.sweep.dir={in_quotes(str(ledger.home.absolute()))}",
            f"hydra.sweep.subdir={in_quotes(entry.folder)}",
        )
        return Job(entry, ledger.place(entry), [*overrides, *self._aside(), *where], settings)

    def _next_name(self, config: DictConfig | None) -> str:
        number = len(self.ledger.jobs)
        if config is None:
            return str(number)
        with open_dict(config):
            config.hydra.job.num = config.hydra.job.id = number
        return str(config.hydra.sweep.subdir)

    def _composed(self, overrides: list[str]) -> tuple[DictConfig, RunConfig]:
        config = self._loader.load_sweep_config(self._config, overrides)
        own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        own.out = str(self.ledger.home)
        settings = self._task.settings_of(own)
        if isinstance(settings, TrainConfig) and (settings.split.set_aside or self._aside()):
            # Chosen once, so that no swept setting can bring one of them into a job.
            self.ledger.set_aside = self.ledger.set_aside or self._known().set_aside(settings)
            settings.split.set_aside = self.ledger.set_aside
        return config, settings

    def _aside(self) -> list[str]:
        names = ",".join(map(in_quotes, self.ledger.set_aside))
        return [f"++{_ASIDE}=[{names}]"] if names else []

    def _stamps(self, settings: RunConfig) -> Stamps:
        """Simulated data follows from the settings. Only files can change beneath them."""
        if not (isinstance(settings, TrainConfig) and inputs_of(settings)):
            return Stamps()
        data = self._known().stamp(settings) if settings.data.get("path") else ""
        return Stamps(data, self._known().side_stamp(settings))

    def _known(self) -> Any:
        from cortiscope.experiments.sweeps.studies import Studies

        self._studies = self._studies or Studies()
        return self._studies


def overrides_of(config: DictConfig) -> list[str]:
    """Return the sweeper's parameters, and then the command line's, which take their place."""
    params = config.hydra.sweeper.get("params") or {}
    typed_in: Any = OmegaConf.to_container(config.hydra.overrides.task)
    return [*(f"{key}={value}" for key, value in params.items()), *typed_in]


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")
