"""Turning a sweeper's suggestions into jobs: each gets a folder, the same one at every start."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf, open_dict

from cortiscope.runs import folder
from cortiscope.runs.config import RunConfig, TrainConfig, without_password
from cortiscope.runs.explaining import REJECTED, in_quotes
from cortiscope.runs.sweeps.job import Failure, Task, differences
from cortiscope.runs.sweeps.ledger import ANEW, Entry, Ledger
from cortiscope.wording import listed
from features.errors import InputError

_ASIDE = "split.set_aside"


class Job(NamedTuple):
    entry: Entry
    place: Path
    overrides: list[str]
    """All that the launcher is to be given."""
    settings: RunConfig | Failure


class Planner:
    def __init__(self, config: DictConfig, loader: ConfigLoader, task: Task, home: Path) -> None:
        self._config, self._loader, self._task = config, loader, task
        self._studies: Any = None
        self._begun = False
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
        self.ledger = Ledger(home, swept)

    def resume(self) -> None:
        """Take up the sweep that the folder holds, if this is the same one."""
        home = self.ledger.home
        if self._overwrite:
            return
        kept = Ledger.read(home)
        if kept is None or self._task.command != "train":  # A predictor may have been replaced.
            return folder.check_no_sweep(home)
        refusal = f"{home} already holds finished runs"
        if kept.swept != self.ledger.swept:
            if kept.finished:
                raise InputError(
                    f"{refusal}, of a sweep over {listed(kept.swept) or 'nothing'}. {ANEW}"
                )
            return
        for entry in kept.finished:
            settings = self.settings_of(entry)
            if keys := differences(kept.place(entry), settings):
                raise InputError(f"{refusal}, which differ from these in {listed(keys, 4)}. {ANEW}")
            if self._stamp(settings) != entry.data:
                raise InputError(f"{refusal}, but their data has changed since. {ANEW}")
        kept.set_aside = self.ledger.set_aside
        self.ledger = kept

    def plan(self, batch: Sequence[Sequence[str]]) -> list[Job]:
        """A job that cannot start fails alone, unless none can: that is a mistaken command."""
        drafts = [self._draft(list(own)) for own in batch]
        faults = [own for _, own, _ in drafts if isinstance(own, Failure)]
        if len(faults) == len(batch) and not self._begun:
            raise InputError(faults[0].cause)
        self._begun = True
        jobs = [self._placed(list(own), *draft) for own, draft in zip(batch, drafts, strict=True)]
        self.ledger.save()
        return jobs

    def settings_of(self, entry: Entry) -> RunConfig:
        return self._composed([*self._fixed.values(), *entry.overrides])[1]

    def _draft(self, overrides: list[str]) -> tuple[DictConfig | None, RunConfig | Failure, str]:
        try:
            config, settings = self._composed(overrides)
            return config, settings, self._stamp(settings)
        except (InputError, *REJECTED) as error:
            return None, Failure.of(error, self._task.command), ""

    def _placed(
        self,
        overrides: list[str],
        config: DictConfig | None,
        settings: RunConfig | Failure,
        stamp: str,
    ) -> Job:
        ledger = self.ledger
        own = [without_password(own) for own in overrides if key_of(own) not in self._fixed]
        entry = ledger.find(own) or ledger.add(self._next_name(config), own, self._overwrite)
        entry.data = stamp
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

    def _stamp(self, settings: RunConfig) -> str:
        """Simulated data follows from the settings. Only files can change beneath them."""
        if isinstance(settings, TrainConfig) and settings.data.get("path"):
            return str(self._known().stamp(settings))
        return ""

    def _known(self) -> Any:
        from cortiscope.runs.sweeps.studies import Studies

        self._studies = self._studies or Studies()
        return self._studies


def overrides_of(config: DictConfig) -> list[str]:
    """Return the sweeper's parameters, and then the command line's, which take their place."""
    params = config.hydra.sweeper.get("params") or {}
    typed_in: Any = OmegaConf.to_container(config.hydra.overrides.task)
    return [*(f"{key}={value}" for key, value in params.items()), *typed_in]


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")
