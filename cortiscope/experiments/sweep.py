"""A sweep from its first job to its leaderboard."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from omegaconf import OmegaConf

from cortiscope.experiments import leaderboard, model_code, run, run_folder, sweep_folder
from cortiscope.experiments.composition import Composer
from cortiscope.experiments.launchers import Launcher, Task, launcher_of
from cortiscope.experiments.planning import Job, Planner, sweeper_of
from cortiscope.experiments.sweep_folder import ERROR, Failure, claimed, has_ended
from cortiscope.experiments.tracking import SweepLog
from cortiscope.experiments.uris import redacted_yaml, without_secrets
from cortiscope.io.progress import say
from cortiscope.io.wording import SCORE_NAMES, counted, listed, score
from cortiscope.reports.runs.sweep_report import Failed
from cortiscope.training.config import RunConfig, TrainConfig
from features.errors import InputError, warn


def sweep(composer: Composer, overrides: Sequence[str]) -> int:
    """Return the exit status, which is 0 only if no job has failed."""
    default_home = f"hydra.sweep.dir=${{oc.select:out,{run_folder.new_name().as_posix()}}}"
    config = composer.shared_config([default_home, *overrides])
    home = Path(str(config.hydra.sweep.dir)).expanduser()
    config.hydra.sweep.dir = str(home)
    sweeper, launcher = sweeper_of(composer, config, overrides), launcher_of(config)
    overwrite = OmegaConf.select(config, "overwrite") is True
    planner = Planner(composer, sweeper.space, sweeper.trials, home, overwrite)
    config.hydra.overrides.task = sweeper.space.command
    with claimed(home):
        planner.resume()
        supervisor = _Supervisor(planner, launcher, redacted_yaml(OmegaConf.to_yaml(config)))
        try:
            if best := sweeper.run(supervisor.run_batch):
                sweep_folder.write(planner.ledger.home, {sweep_folder.SEARCH_RESULT: best.encode()})
            return supervisor.conclude()
        except BaseException as error:
            supervisor.log.close("FAILED" if isinstance(error, Exception) else "KILLED")
            raise


class _Supervisor:
    """Hands the launcher the jobs that are yet to do, and tells and logs how each has ended."""

    def __init__(self, planner: Planner, launcher: Launcher, config_yaml: str) -> None:
        self._planner, self._launcher, self._config_yaml = planner, launcher, config_yaml
        self._ledger = planner.ledger
        self._jobs: dict[str, Job] = {}
        """All those of this start, by their folders' names."""
        self._running: list[Job] = []
        self.log = SweepLog(self._ledger)

    def run_batch(self, batch: Sequence[list[str]]) -> list[float | None]:
        jobs = self._planner.plan(batch)
        if not self._jobs:
            self._begin(next(job.settings for job in jobs if isinstance(job.settings, RunConfig)))
        new = {job.entry.folder: job for job in jobs if job.entry.folder not in self._jobs}
        self._jobs |= new
        if repeats := len(jobs) - len(new):
            say(f"Skipping {counted(repeats, 'repeat')} of an earlier job's settings.")
        if finished := [name for name, job in new.items() if run_folder.is_finished(job.folder)]:
            say(f"Skipping {counted(len(finished), 'finished job')}: {listed(finished, 8)}.")
        tasks = []
        for name, job in new.items():
            if name in finished:
                self.log.add(job.entry)
            elif isinstance(job.settings, Failure):
                job.settings.save(job.folder)
                self._announce(job)
            else:
                self._running.append(job)
                tasks.append(self._task(job, job.settings))
        self._launcher.run(tasks, self._poll)
        return [_score(job.folder) for job in jobs]

    def conclude(self) -> int:
        ledger, planner = self._ledger, self._planner
        failures = {
            name: failure
            for name, job in self._jobs.items()
            if (failure := Failure.read(job.folder))
        }
        if planner.replacing:
            # A search goes past failed trials. A grid is whole only with all its jobs.
            planner.replace_old(bool(ledger.finished) and (planner.trials > 0 or not failures))
        board = None
        if not planner.replacing:
            failed = [
                Failed(name, self._jobs[name].entry.label, failure.cause)
                for name, failure in failures.items()
            ]
            board = leaderboard.rank(ledger, failed, planner.settings_of)
            if planner.compares:
                leaderboard.mark_jobs(ledger, board)
        for entry in ledger.finished:
            if entry.folder not in self._jobs:  # of an earlier start alone
                self.log.add(entry)
        status = "FINISHED" if ledger.finished and not planner.replacing else "FAILED"
        self.log.close(status, *((board.jobs[0].folder, board.scores) if board else ()))
        if board and board.refusal:
            raise InputError(f"The winner could not be confirmed. {board.refusal}")
        if not failures:
            return 0
        message = (
            f"error: {len(failures)} of {counted(len(self._jobs), 'job')} failed: "
            f"{listed(failures, 8)}. Each one's cause is in {ledger.home / '*' / ERROR}."
        )
        if planner.replacing:
            message += (
                f" The runs in {planner.home} are therefore not replaced. Repeat the command to "
                "try those jobs again, or leave their values out."
            )
        print(message, file=sys.stderr)
        return 2 if all(failure.bad_input for failure in failures.values()) else 1

    def _begin(self, settings: RunConfig) -> None:
        """`settings` are the first job's, whose store takes the whole sweep."""
        ledger = self._ledger
        sweep_folder.write(ledger.home, {sweep_folder.SETTINGS: self._config_yaml.encode()})
        self.log = SweepLog(ledger, settings.tracking)
        if isinstance(settings, TrainConfig):
            say(f"If the sweep is interrupted, repeat its command with out={self._planner.home}.")
        if ledger.set_aside:
            say(f"Set aside from every job: {listed(ledger.set_aside)}.")
        if self._launcher.in_process:  # Other launchers' jobs need not wait for the store.
            self.log.open()

    def _task(self, job: Job, settings: RunConfig) -> Task:
        settings = replace(
            settings,
            out=str(job.folder),
            overwrite=True,
            from_sweep=settings.from_sweep or self._planner.compares,
            # A job logs nothing, and Slurm's are pickled into the sweep's folder.
            tracking=replace(settings.tracking, uri=without_secrets(settings.tracking.uri)),
        )
        title = f"Job {job.entry.folder}: {job.entry.label}".removesuffix(": ")
        return Task(title, run.run_job, settings, model_code.digest_of(settings))

    def _poll(self) -> None:
        self.log.open()
        for job in [job for job in self._running if has_ended(job.folder)]:
            self._running.remove(job)
            self._announce(job)

    def _announce(self, job: Job) -> None:
        name = f"Job {job.entry.folder} ({job.entry.label})".removesuffix(" ()")
        if failure := Failure.read(job.folder):
            print(f"{name} failed: {failure.cause}\n", end="", file=sys.stderr, flush=True)
        elif not self._launcher.in_process:
            for note in run_folder.metrics_in(job.folder)["warnings"]:
                warn(note)
            run = run_folder.summary_in(job.folder)
            say(f"{name} finished: {SCORE_NAMES[run.ranked_by]} {score(run.score)}.")
        self.log.add(job.entry)


def _score(folder: Path) -> float | None:
    return run_folder.summary_in(folder).score if run_folder.is_finished(folder) else None
