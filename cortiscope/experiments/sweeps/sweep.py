"""A sweep from its first job to its leaderboard."""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from cortiscope.experiments import folder, leaderboard, selection
from cortiscope.experiments.sweeps import sweep_folder
from cortiscope.experiments.sweeps.job import ERROR, Failure, Task, failure_in, has_ended
from cortiscope.experiments.sweeps.launchers import run_jobs, runs_apart
from cortiscope.experiments.sweeps.ledger import claimed
from cortiscope.experiments.sweeps.logbook import Logbook
from cortiscope.experiments.sweeps.planning import Job, Planner
from cortiscope.experiments.uris import redacted_yaml
from cortiscope.io.progress import say
from cortiscope.io.wording import SCORE_NAMES, counted, listed, score
from cortiscope.reports.runs.sweep_report import Confirmation, Failed
from cortiscope.training.config import TrainConfig
from cortiscope.training.headline import SCORING, ranked_key, scoring_of
from features.errors import InputError, warn

_OPTIMISTIC = "# The best of several scores is optimistic. See leaderboard.html.\n"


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
        planner.resume()
        holder.launcher = supervisor = _Supervisor(holder.launcher, planner, task, config)
        holder.validate_batch_is_legal = lambda _: None  # One bad job would stop them all.
        callbacks.on_multirun_start(config=config, config_name=name)
        try:
            supervisor.follow(sweeper)
            callbacks.on_multirun_end(config=config, config_name=name)
            return supervisor.conclude()
        except BaseException as error:
            supervisor.abandon("FAILED" if isinstance(error, Exception) else "KILLED")
            raise


class _Supervisor:
    """Stands between the sweeper and its launcher, which gets only the jobs that are yet to do."""

    def __init__(self, launcher: Any, planner: Planner, task: Task, config: DictConfig) -> None:
        self._launcher, self._planner, self._task = launcher, planner, task
        self._config, self._settings = config, redacted_yaml(OmegaConf.to_yaml(config))
        self._ledger = planner.ledger
        task.apart = runs_apart(launcher)
        self._jobs: dict[str, Job] = {}
        self._running: list[Job] = []
        self._logbook: Logbook | None = None
        self._launching = False

    def follow(self, sweeper: Any) -> None:
        # A sweeper writes over whatever has the names of its files, so it gets a private folder.
        with tempfile.TemporaryDirectory(prefix="cortiscope-") as scratch:
            self._config.hydra.sweep.dir = scratch
            try:
                sweeper.sweep(arguments=list(map(str, self._config.hydra.overrides.task)))
            except ValueError:  # Optuna ends by asking for its best trial.
                if self._launching or not self._jobs or self._scored():
                    raise
            finally:
                self._config.hydra.sweep.dir = str(self._planner.home)
            if (result := Path(scratch, sweep_folder.SEARCH_RESULT)).is_file():
                text = _OPTIMISTIC + redacted_yaml(result.read_text("utf-8"))
                sweep_folder.write(self._ledger.home, {result.name: text.encode()})

    def launch(self, batch: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        self._launching = True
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
        ledger, planner = self._ledger, self._planner
        failed = {
            name: (job.entry.label, failure)
            for name, job in self._jobs.items()
            if (failure := failure_in(job.place))
        }
        # A search goes past failed trials. A grid is whole only with all its jobs.
        whole = bool(ledger.finished) and (planner.trials > 0 or not failed)
        old_runs = (planner.home / name for name in planner.replaced_folders())
        if planner.replacing and (whole or not any(map(folder.is_finished, old_runs))):
            planner.replace_old()
        standing, refusal = None, None
        if not planner.replacing:
            causes = [Failed(name, label, own.cause) for name, (label, own) in failed.items()]
            standing, refusal = self._rank(causes)
        if self._logbook:
            for entry in ledger.finished:
                if entry.folder not in self._jobs:  # of an earlier start alone
                    self._logbook.add(entry)
            ended = "FINISHED" if ledger.finished and not planner.replacing else "FAILED"
            self._logbook.close(ended, standing)
            self._logbook = None
        if refusal:
            raise InputError(f"The winner could not be confirmed. {refusal}")
        if not failed:
            return 0
        message = (
            f"error: {len(failed)} of {counted(len(self._jobs), 'job')} failed: "
            f"{listed(failed, 8)}. Each one's cause is in {ledger.home / '*' / ERROR}."
        )
        if planner.replacing:
            message += (
                f" The runs in {planner.home} are therefore not replaced. Repeat the command to "
                "try those jobs again, or leave their values out."
            )
        print(message, file=sys.stderr)
        return 2 if all(own.bad_input for _, own in failed.values()) else 1

    def _rank(self, failed: list[Failed]) -> tuple[leaderboard.Standing | None, InputError | None]:
        """Write the leaderboard, and mark the jobs. Also return why no winner was confirmed."""
        ledger = self._ledger
        entries = {ledger.place(entry): entry for entry in ledger.finished}
        refusal = None

        def confirm(place: Path) -> Confirmation | None:
            from cortiscope.experiments.sweeps.confirmation import confirm

            nonlocal refusal
            settings = self._planner.settings_of(entries[place])
            assert isinstance(settings, TrainConfig)
            try:
                return confirm(ledger, entries[place], settings)
            except InputError as error:
                refusal = error
                return None

        standing = leaderboard.compare(
            list(entries),
            labels=[entry.label for entry in entries.values()],
            failed=failed,
            confirm=confirm if ledger.set_aside else None,
            home=ledger.home,
        )
        if self._task.compared:
            self._mark(list(entries), standing)
        return standing, refusal

    def _mark(self, places: list[Path], standing: leaderboard.Standing | None) -> None:
        """Mark the winner last, so that no two jobs ever claim to be the best."""
        for place in places:
            metrics = folder.metrics_in(place)
            # The files of an earlier version's job stay as they are, unless it has won.
            markable = "selection" in metrics or scoring_of(metrics) == SCORING
            if markable and not (standing and place == standing.winner):
                selection.mark(place, selection.of_job(metrics))
        if standing:
            metrics, confirmed = folder.metrics_in(standing.winner), standing.confirmed
            judged = (confirmed.metrics, confirmed.winners) if confirmed else ()
            selection.mark(standing.winner, selection.of_winner(metrics, standing.ranked, *judged))

    def abandon(self, status: str) -> None:
        if self._logbook:
            self._logbook.close(status)

    def _scored(self) -> bool:
        return any(_score(job) is not None for job in self._jobs.values())

    def _begin(self, jobs: list[Job]) -> None:
        ledger = self._ledger
        sound = (job.settings for job in jobs if not isinstance(job.settings, Failure))
        sweep_folder.write(ledger.home, {sweep_folder.SETTINGS: self._settings.encode()})
        self._logbook = Logbook(next(sound).tracking, ledger)
        if self._task.command == "train":
            say(f"If the sweep is interrupted, repeat its command with out={self._planner.home}.")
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
            metrics = folder.metrics_in(job.place)
            for note in metrics["warnings"]:
                warn(note)
            key = ranked_key(metrics)
            say(f"{name} finished: {SCORE_NAMES[key]} {score(metrics[key])}.")
        self._log(job)

    def _log(self, job: Job) -> None:
        assert self._logbook is not None
        self._logbook.add(job.entry)


def _score(job: Job) -> float | None:
    """Optuna takes None for a failed trial, and goes on. NaN would end it."""
    if not folder.is_finished(job.place):
        return None
    metrics = folder.metrics_in(job.place)
    return metrics[ranked_key(metrics)]
