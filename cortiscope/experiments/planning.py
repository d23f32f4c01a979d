"""Giving a sweep's jobs their settings and their folders, which are the same at every start."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from omegaconf import DictConfig

from cortiscope.experiments import run_folder, sweep_folder
from cortiscope.experiments.composition import override_key
from cortiscope.experiments.inventory import obstacles, recover, refuse_to_replace
from cortiscope.experiments.resuming import DataHashes, StudyReader
from cortiscope.experiments.run import check_out, differences, input_paths
from cortiscope.experiments.sweep_folder import (
    CONFIRMATION,
    ERROR,
    START_ANEW,
    Failure,
    JobRecord,
    SweepState,
    has_error_file,
)
from cortiscope.experiments.sweepers import ComposedJob, Sweeper
from cortiscope.io.run_files import EPISODES, METRICS, SLEEP, SPOTTED, SUBJECTS, SWEEP_STATE
from cortiscope.io.uris import redacted
from cortiscope.io.wording import joined, listed
from cortiscope.io.yaml_files import escaped
from cortiscope.training.config import RunConfig, TrainConfig
from features.errors import InputError


class PlannedJob(NamedTuple):
    record: JobRecord
    folder: Path
    settings: RunConfig | Failure
    """A `Failure` if the job cannot start."""


class Planner:
    """Keeps `sweep.json`, and refuses a folder in which the sweep would cost the user a file."""

    def __init__(self, sweeper: Sweeper, home: Path, overwrite: bool) -> None:
        self._sweeper = sweeper
        self._overwrite = overwrite
        self.home = home
        command = sorted(map(redacted, sweeper.command))
        self.state = SweepState(home, sweeper.swept_keys, command=command)
        self._old = SweepState(home, [])
        """The sweep that the folder held at this start."""
        self._studies = StudyReader()
        self._job_folders: set[str] = set()
        """The folders in `home` that a job has been given."""
        self._valid_settings: RunConfig | None = None
        """The settings of a job that can start, once the first batch is planned."""

    @property
    def replacing(self) -> bool:
        """Whether the jobs run aside, to take the place of finished runs once they are done."""
        return self.state.home != self.home

    @property
    def compares(self) -> bool:
        """Whether the sweep has several jobs, so that none may claim a finding by itself."""
        return max(len(self.state.jobs), self._sweeper.size) > 1

    def resume(self) -> None:
        """Take up the sweep that the folder holds, if this is the same one."""
        home = self.home
        recover(home)
        names = [SWEEP_STATE, sweep_folder.SETTINGS]
        names += sweep_folder.result_names(self._sweeper.kind)
        if self._sweeper.trials:
            names.append(sweep_folder.SEARCH_RESULT)
        refuse_to_replace(sweep_folder.sweep_inventory(home).in_the_way(names))
        try:
            self._old = SweepState.read(home) or self._old
        except InputError:
            if not self._overwrite:
                raise
        old = self._old
        for record in old.jobs:
            recover(old.folder_of(record))
        self._job_folders = {record.folder for record in old.jobs}
        holds_runs = old.finished or any(
            run_folder.run_inventory(path.parent).intact() for path in home.glob(f"*/{METRICS}")
        )
        if self._overwrite and holds_runs:
            self._begin_replacement()
        elif not self._overwrite and self._can_continue(old):
            self._continue(old)
        elif holds_runs:
            refusal = f"{home} already holds finished runs"
            if old.finished and old.swept != self.state.swept:
                refusal += f", of a sweep over {listed(old.swept) or 'nothing'}"
            raise InputError(f"{refusal}. {START_ANEW}")

    def plan(self, batch: Sequence[list[str]]) -> list[PlannedJob]:
        is_first = self._valid_settings is None
        composed, hashes = zip(*map(self._prepare, batch), strict=True)
        if is_first:
            self._sweeper.check(composed)
        valid = (job.settings for job in composed if isinstance(job.settings, RunConfig))
        self._valid_settings = example = next(valid, self._valid_settings)
        assert example is not None
        if is_first:
            self._check_later_folders(example)
        jobs = [self._assign_folder(*job, example) for job in zip(composed, hashes, strict=True)]
        if is_first and not self.replacing and self.state is not self._old:
            for folder in filter(has_error_file, map(self._old.folder_of, self._old.jobs)):
                (folder / ERROR).unlink()  # of a sweep in which no job finished
        if not self.replacing:
            self._job_folders |= {job.record.folder for job in jobs}
        self.state.save()
        return jobs

    def replace_old(self, whole: bool) -> None:
        """Put the sweep that ran aside in the old one's place: if it is whole, or costs no run."""
        state, old = self.state, self._old
        names = [record.folder for record in (*old.jobs, *state.jobs)]
        if old.set_aside or state.set_aside:
            names.append(CONFIRMATION)
        if not whole and any(run_folder.is_finished(self.home / name) for name in names):
            return
        if set(old.set_aside) & set(state.set_aside):
            state.earlier_winners = sorted(old.winners)
            state.save()
        sweep_folder.replace_sweep(self.home, names)
        state.home = self.home

    def settings_of(self, record: JobRecord) -> RunConfig:
        return self._compose(record.overrides)[1]

    def _can_continue(self, stored: SweepState) -> bool:
        # An evaluation never goes on, since a predictor may have been replaced.
        is_training = self._sweeper.composer.command == "train"
        return is_training and stored.swept == self.state.swept and bool(stored.jobs)

    def _continue(self, stored: SweepState) -> None:
        refusal = f"{self.home} already holds finished runs"
        given = list(map(override_key, self._sweeper.command))
        for record in (job for job in stored.finished if self._sweeper.includes(job.overrides)):
            settings, which = self.settings_of(record), f"(job {record.folder}). {START_ANEW}"
            if keys := differences(stored.folder_of(record), settings, given):
                raise InputError(
                    f"{refusal}, which differ from these in {joined(keys, most=4)} {which}"
                )
            hashes = self._studies.hashes(settings)
            if record.data_hash != hashes.data or record.side_hash not in ("", hashes.side):
                raise InputError(f"{refusal}, but their data has changed since {which}")
        stored.set_aside = self.state.set_aside
        self.state = stored

    def _begin_replacement(self) -> None:
        """Go on with the last attempt to overwrite, if that was this very command."""
        self.state.home = aside = self.home / run_folder.NEW_SWEEP
        with suppress(InputError):
            stored = SweepState.read(aside)
            if stored and stored.command == self.state.command and self._can_continue(stored):
                return self._continue(stored)
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir(mode=0o700, exist_ok=True)  # The files that it replaces may be private.

    def _check_later_folders(self, settings: RunConfig) -> None:
        """Refuse now what would otherwise stop the sweep after some of its jobs."""
        known = {record.folder for record in self.state.jobs}
        for name in sorted({*map(str, range(self._sweeper.trials))} - known):
            self._check_folder(name, settings)
        if self.replacing:
            for record in self._old.finished:
                self._check_folder(record.folder, settings)
        if self.state.set_aside:
            names = [*run_folder.COMMON_FILES, SUBJECTS, SPOTTED, EPISODES, SLEEP]
            overwrite = self._overwrite or bool(self._old.set_aside)
            run_folder.check_free(self.home / CONFIRMATION, overwrite, names, input_paths(settings))

    def _check_folder(self, name: str, settings: RunConfig) -> None:
        folder = self.home / name
        of_a_job = name in self._job_folders
        check_out(folder, settings, self._overwrite or of_a_job)
        if not (of_a_job and has_error_file(folder)):
            refuse_to_replace(obstacles(folder, [ERROR], ()))

    def _prepare(self, values: list[str]) -> tuple[ComposedJob, DataHashes]:
        known = self.state.find(list(map(redacted, values)))
        finished = bool(known and run_folder.is_finished(self.state.folder_of(known)))
        try:
            config, settings = self._compose(values)
            return ComposedJob(values, config, settings, finished), self._studies.hashes(settings)
        except InputError as error:
            return ComposedJob(values, None, Failure.of(error), finished), DataHashes()

    def _assign_folder(
        self, job: ComposedJob, hashes: DataHashes, example: RunConfig
    ) -> PlannedJob:
        """`example` stands in for the settings of a job that has none."""
        state = self.state
        values = list(map(redacted, job.values))
        name = self._sweeper.folder_name
        record = state.find(values) or state.add(name(job, len(state.jobs)), values)
        if not job.finished:
            settings = example if isinstance(job.settings, Failure) else job.settings
            self._check_folder(record.folder, settings)
        record.data_hash, record.side_hash = hashes
        return PlannedJob(record, state.folder_of(record), job.settings)

    def _compose(self, values: Sequence[str]) -> tuple[DictConfig, RunConfig]:
        config = self._sweeper.config(values)
        config.out = escaped(str(self.state.home))
        settings = self._sweeper.composer.settings(config)
        state = self.state
        if isinstance(settings, TrainConfig) and (settings.split.set_aside or state.set_aside):
            # Chosen once, so that no swept setting can bring one of them into a job.
            state.set_aside = state.set_aside or self._studies.set_aside(settings)
            settings.split.set_aside = state.set_aside
        return config, settings
