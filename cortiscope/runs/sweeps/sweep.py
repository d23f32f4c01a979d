"""A sweep from its first job to its leaderboard."""

import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import HydraContext
from omegaconf import DictConfig

from cortiscope.outputs import write_atomically
from cortiscope.progress import say
from cortiscope.reports.parts.number_formats import SCORE_NAMES, score
from cortiscope.runs import folder
from cortiscope.runs.config import TrainConfig, without_password
from cortiscope.runs.headline import ranked_key
from cortiscope.runs.sweeps.job import ERROR, Failure, Task, failure_in, has_ended
from cortiscope.runs.sweeps.launchers import run_jobs, runs_apart
from cortiscope.runs.sweeps.ledger import claimed
from cortiscope.runs.sweeps.logbook import Logbook
from cortiscope.runs.sweeps.planning import Job, Planner
from cortiscope.wording import counted, listed
from features.errors import InputError, warn


def sweep(config: DictConfig, loader: ConfigLoader, callbacks: Any, task: Task) -> int:
    """Return the exit status, which is 0 only if no job has failed."""
    home = Path(str(config.hydra.sweep.dir)).expanduser()
    config.hydra.sweep.dir = str(home)
    planner = Planner(config, loader, task, home)
    context, name = HydraContext(loader, callbacks), config.hydra.job.config_name
    sweeper = Plugins.instance().instantiate_sweeper(
        config=config, hydra_context=context, task_function=task
    )
    # Optuna's plugin is a shell around the sweeper proper.
    holder: Any = getattr(sweeper, "sweeper", sweeper)
    with claimed(home):
        planner.resume()  # before Hydra writes its own record over the folder's
        holder.launcher = supervisor = _Supervisor(holder.launcher, planner, task)
        holder.validate_batch_is_legal = lambda _: None  # One bad job would stop them all.
        callbacks.on_multirun_start(config=config, config_name=name)
        try:
            supervisor.follow(sweeper, [str(own) for own in config.hydra.overrides.task])
            callbacks.on_multirun_end(config=config, config_name=name)
            return supervisor.conclude()
        except BaseException as error:
            supervisor.abandon("FAILED" if isinstance(error, Exception) else "KILLED")
            raise


class _Supervisor:
    """Stands between the sweeper and its launcher, which gets only the jobs that are yet to do."""

    def __init__(self, launcher: Any, planner: Planner, task: Task) -> None:
        self._launcher, self._planner, self._task = launcher, planner, task
        self._ledger = planner.ledger
        task.apart = runs_apart(launcher)
        self._jobs: dict[str, Job] = {}
        self._running: list[Job] = []
        self._logbook: Logbook | None = None
        self._launching = False

    def follow(self, sweeper: Any, overrides: list[str]) -> None:
        try:
            sweeper.sweep(arguments=overrides)
        except ValueError:  # Optuna ends by asking for its best trial.
            if self._launching or not self._jobs or self._scored():
                raise
        finally:
            self._hide_password()

    def launch(self, batch: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        self._launching = True
        self._hide_password()
        jobs = self._planner.plan(batch)
        if not self._jobs:
            self._begin(jobs)
        new = {job.entry.folder: job for job in jobs if job.entry.folder not in self._jobs}
        self._jobs |= new
        if repeats := len(jobs) - len(new):
            say(f"Skipping {counted(repeats, 'repeat')} of an earlier job's settings.")
        done = [job for job in new.values() if folder.is_finished(job.place)]
        if done:
            names = listed((job.entry.folder for job in done), 8)
            say(f"Skipping {counted(len(done), 'finished job')}: {names}.")
        for job in new.values():
            if job in done:
                self._log(job)
            elif isinstance(job.settings, Failure):
                job.settings.save(job.place)
                self._tell(job)
            else:
                self._running.append(job)
        run_jobs(self._launcher, self._task, list(self._running), self._look)
        self._launching = False
        return [JobReturn(status=JobStatus.COMPLETED, _return_value=_score(job)) for job in jobs]

    def conclude(self) -> int:
        from cortiscope.reports.runs.sweep_report import Failed
        from cortiscope.runs import leaderboard

        ledger, finished = self._ledger, self._ledger.finished
        failed = {
            name: (job.entry.label, failure)
            for name, job in self._jobs.items()
            if (failure := failure_in(job.place))
        }
        refused: list[InputError] = []

        def confirm(place: Path) -> Any:
            from cortiscope.runs.sweeps.confirmation import confirm

            winner = next(own for own in finished if ledger.place(own) == place)
            settings = self._planner.settings_of(winner)
            assert isinstance(settings, TrainConfig)
            try:
                return confirm(ledger, winner, settings)
            except InputError as error:
                refused.append(error)
                return None

        standing = leaderboard.compare(
            [ledger.place(own) for own in finished],
            labels=[own.label for own in finished],
            failed=[Failed(name, label, own.cause) for name, (label, own) in failed.items()],
            confirm=confirm if ledger.set_aside else None,
            home=ledger.home,
        )
        if self._logbook:
            for entry in finished:
                if entry.folder not in self._jobs:  # of an earlier start alone
                    self._logbook.add(entry)
            self._logbook.close("FINISHED" if finished else "FAILED", *standing)
            self._logbook = None
        if refused:
            raise InputError(f"The winner could not be confirmed. {refused[0]}")
        if failed:
            print(
                f"error: {len(failed)} of {counted(len(self._jobs), 'job')} failed: "
                f"{listed(failed, 8)}. Each one's cause is in {ledger.home / '*' / ERROR}.",
                file=sys.stderr,
            )
            return 2 if all(own.bad_input for _, own in failed.values()) else 1
        return 0

    def abandon(self, status: str) -> None:
        if self._logbook:
            self._logbook.close(status, {}, "", [])

    def _scored(self) -> bool:
        return any(_score(job) is not None for job in self._jobs.values())

    def _begin(self, jobs: list[Job]) -> None:
        ledger = self._ledger
        sound = (job.settings for job in jobs if not isinstance(job.settings, Failure))
        self._logbook = Logbook(next(sound).tracking, ledger)
        if self._task.command == "train":
            say(f"If the sweep is interrupted, repeat its command with out={ledger.home}.")
        if ledger.set_aside:
            say(f"Set aside from every job: {listed(ledger.set_aside)}.")
        if not self._task.apart:
            self._logbook.open()

    def _look(self) -> None:
        assert self._logbook is not None
        self._logbook.open()
        for job in [own for own in self._running if has_ended(own.place)]:
            self._running.remove(job)
            self._tell(job)

    def _tell(self, job: Job) -> None:
        name = f"Job {job.entry.folder}" + f" ({job.entry.label})" * bool(job.entry.label)
        if failure := failure_in(job.place):
            print(f"{name} failed: {failure.cause}\n", end="", file=sys.stderr, flush=True)
        elif self._task.apart:
            metrics = _metrics(job)
            for note in metrics["warnings"]:
                warn(note)
            key = ranked_key(metrics)
            say(f"{name} finished: {SCORE_NAMES[key]} {score(metrics[key])}.")
        self._log(job)

    def _log(self, job: Job) -> None:
        assert self._logbook is not None
        self._logbook.add(job.entry)

    def _hide_password(self) -> None:
        with suppress(FileNotFoundError):
            record = self._ledger.home / "multirun.yaml"
            text = record.read_text("utf-8")
            if (hidden := without_password(text)) != text:
                write_atomically(record, hidden.encode())


def _metrics(job: Job) -> dict[str, Any]:
    return dict(json.loads((job.place / folder.METRICS).read_bytes()))


def _score(job: Job) -> float | None:
    """Optuna takes None for a failed trial, and goes on. NaN would end it."""
    if not folder.is_finished(job.place):
        return None
    metrics = _metrics(job)
    return metrics[ranked_key(metrics)]
