"""A sweep or a suite, from its first job to the page that compares them all."""

import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from cortiscope.experiments import leaderboard, model_code, run, run_folder, sweep_folder
from cortiscope.experiments.composition import Composer, override_key
from cortiscope.experiments.launchers import JobCall, Launcher, interruptible, make_launcher
from cortiscope.experiments.planning import PlannedJob, Planner
from cortiscope.experiments.sweep_folder import ERROR, Failure, JobRecord, exclusive
from cortiscope.experiments.sweep_log import SweepLog
from cortiscope.experiments.sweepers import Sweeper
from cortiscope.io.paths import user_path
from cortiscope.io.progress import say
from cortiscope.io.uris import redacted_yaml, without_secrets
from cortiscope.io.wording import counted, listed
from cortiscope.io.yaml_files import escaped
from cortiscope.training.comparison import Comparison
from cortiscope.training.config import RunConfig, TrainConfig
from cortiscope.training.summary import RunSummary
from features.errors import InputError, warn

_MIN_SECONDS_BETWEEN_PAGES = 60
_WORK_FOR_EACH_PAGE = 30
"""The time between two pages of results so far, in multiples of the time that one takes."""


def shared_config(composer: Composer, overrides: Sequence[str]) -> DictConfig:
    """Compose what the jobs have in common: their folder, their launcher and their sweeper."""
    default_home = f"hydra.sweep.dir=${{oc.select:out,{run_folder.new_name().as_posix()}}}"
    return composer.shared_config([default_home, *overrides])


def with_model_of_first_start(composer: Composer, overrides: Sequence[str]) -> Composer:
    """Let a sweep that began when BAFs were the default model go on with them."""
    if composer.config_name or "model" in map(override_key, overrides):
        return composer
    if any(
        override.key_or_group == "experiment" and override.is_sweep_override()
        for override in composer.parse(overrides)
    ):
        return composer
    others = [line for line in overrides if not override_key(line).startswith("model.")]
    config = shared_config(composer, others)
    home = user_path(str(config.hydra.sweep.dir))
    if OmegaConf.select(config, "overwrite") is True:
        home /= run_folder.NEW_SWEEP
    if config.hydra.runtime.choices.get("model") != "auto" or not sweep_folder.took_bafs(home):
        return composer
    say("This sweep began with model=baf as the default, and goes on with it.")
    return replace(composer, default_model="baf")


def sweep(sweeper: Sweeper, config: DictConfig) -> int:
    """Run the jobs, and return the exit status, which is 0 only if none has failed."""
    home = user_path(str(config.hydra.sweep.dir))
    config.hydra.sweep.dir = escaped(str(home))
    launcher = make_launcher(config)
    planner = Planner(sweeper, home, overwrite=OmegaConf.select(config, "overwrite") is True)
    config.hydra.overrides.task = sweeper.command
    with interruptible(), exclusive(home):
        planner.resume()
        runner = _JobRunner(sweeper, planner, launcher, redacted_yaml(OmegaConf.to_yaml(config)))
        try:
            try:
                sweeper.run(runner.run_batch)
                return runner.conclude()
            except KeyboardInterrupt:
                runner.leave_results_so_far()
                raise
        except BaseException as error:
            runner.log.close("FAILED" if isinstance(error, Exception) else "KILLED")
            raise


class _JobRunner:
    """Hands the launcher the jobs that are yet to do, and prints and logs how each has ended."""

    def __init__(
        self, sweeper: Sweeper, planner: Planner, launcher: Launcher, config_yaml: str
    ) -> None:
        self._sweeper = sweeper
        self._planner = planner
        self._launcher = launcher
        self._config_yaml = config_yaml
        self._state = planner.state
        self._jobs: dict[str, PlannedJob] = {}
        """All the jobs of this start, by their folders' names."""
        self._running: list[tuple[JobRecord, JobCall]] = []
        self._to_do = sweeper.size
        self._published = False
        self._next_page = time.monotonic() + _MIN_SECONDS_BETWEEN_PAGES
        self.log = SweepLog(self._state)

    def run_batch(self, batch: Sequence[list[str]]) -> list[float | None]:
        jobs = self._planner.plan(batch)
        if not self._jobs:
            self._begin(next(job.settings for job in jobs if isinstance(job.settings, RunConfig)))
        new = {job.record.folder: job for job in jobs if job.record.folder not in self._jobs}
        self._jobs |= new
        if repeats := len(jobs) - len(new):
            say(f"Skipping {counted(repeats, 'repeat')} of an earlier job's settings.")
            self._to_do -= repeats if self._sweeper.trials else 0
        skipped = []
        for record, folder, settings in new.values():
            if isinstance(settings, Failure):
                settings.save(folder)
                self._announce(record)
            elif (call := self._job_call(record, settings)).is_done:
                (folder / ERROR).unlink(missing_ok=True)  # of a refit that is not asked for now
                skipped.append(record.folder)
                self._to_do -= 1
                self.log.add(record)
            else:
                self._running.append((record, call))
        if skipped:
            say(f"Skipping {counted(len(skipped), 'finished job')}: {listed(skipped, 8)}.")
        self._launcher.run([call for _, call in self._running], self._poll)
        return [_score(job.folder) for job in jobs]

    def conclude(self) -> int:
        state, planner = self._state, self._planner
        comparison = self._compare()
        if comparison and self._refit_winners(comparison):
            comparison = self._compare()
        winner = comparison.winner if comparison else None
        if winner and (result := self._sweeper.result(state.job_in(winner.job.folder).overrides)):
            sweep_folder.write(state.home, {sweep_folder.SEARCH_RESULT: result.encode()})
        failures = {
            record.folder: failure
            for record in self._records
            if (failure := Failure.read(state.folder_of(record)))
        }
        if planner.replacing:
            # A search goes past failed trials. A grid is whole only with all its jobs.
            needed = {record.folder for record in state.finished} & failures.keys()
            lacking = needed if self._sweeper.trials else failures
            planner.replace_old(bool(state.finished) and not lacking)
        for record in self._records:
            if record.folder not in self._jobs:  # of an earlier start alone
                self.log.add(record)
        if comparison and not planner.replacing:
            self._publish(comparison)
        else:
            self.log.close("FAILED")
        return self._report_failures(failures) if failures else 0

    def _report_failures(self, failures: dict[str, Failure]) -> int:
        """Name the failed jobs, and return the exit status."""
        planner = self._planner
        message = (
            f"error: {len(failures)} of {counted(len(self._jobs), 'job')} failed: "
            f"{listed(failures, 8)}. Each one's cause is in {self._state.home / '*' / ERROR}."
        )
        if planner.replacing:
            message += (
                f" The runs in {planner.home} are therefore not replaced. Repeat the command to "
                "try those jobs again, or leave their values out."
            )
        print(message, file=sys.stderr)
        return 2 if all(failure.bad_input for failure in failures.values()) else 1

    def leave_results_so_far(self) -> None:
        """Write the page of an interrupted sweep. It confirms no winner, and marks none."""
        if self._jobs and not self._published:
            self._announce_ended()
            if comparison := self._compare(self._to_do):
                leaderboard.write_comparison(self._state.home, comparison)
                leaderboard.show(self._state.home, comparison)

    @property
    def _records(self) -> list[JobRecord]:
        """The jobs of this start, and those that an earlier one finished and that still belong."""
        records = {name: job.record for name, job in self._jobs.items()}
        earlier = [job for job in self._state.finished if job.folder not in records]
        return [
            *(job for job in earlier if self._sweeper.includes(job.overrides)),
            *records.values(),
        ]

    def _compare(self, unfinished: int = 0) -> Comparison | None:
        records = self._records
        if self._sweeper.kind == "sweep":  # The first seed is the same at every start.
            records.sort(key=self._state.jobs.index)
        return leaderboard.compare_jobs(self._state, records, self._sweeper.kind, unfinished)

    def _refit_winners(self, comparison: Comparison) -> bool:
        """Give a sweep's winner its predictor and report. A search has one in each data set."""
        if not (comparison.winner or self._sweeper.trials):
            return False
        for study in [comparison.ranking] if comparison.ranking else comparison.whole_studies:
            record = self._state.job_in(study.job.folder)
            if run_folder.is_only_scored(self._state.folder_of(record)):
                settings = self._planner.settings_of(record)
                assert isinstance(settings, TrainConfig)
                say(f"Refitting job {record.folder} on all the data.")
                self._running.append(
                    (record, self._job_call(record, replace(settings, refit=True)))
                )
        calls = [call for _, call in self._running]
        self._to_do = len(calls)
        self._launcher.run(calls, self._poll)
        return bool(calls)

    def _publish(self, comparison: Comparison) -> None:
        """Confirm the winner, write the page, mark each job with its rank, and end the log."""
        state, winner = self._state, comparison.winner
        refusal = None
        if winner and state.set_aside:
            record = state.job_in(winner.job.folder)
            try:
                confirmed = leaderboard.confirm(state, record, self._planner.settings_of(record))
                comparison = replace(comparison, confirmed=confirmed)
            except InputError as error:
                refusal = error
        if self._planner.compares or state.set_aside or comparison.kind != "sweep":
            leaderboard.write_comparison(state.home, comparison)
            leaderboard.show(state.home, comparison)
        self._published = True
        if self._planner.compares:
            leaderboard.mark_jobs(state, comparison)
        if not winner:
            return self.log.close("FINISHED")
        metric = winner.job.run.ranked_by
        scores = {f"best.{metric}": winner.score}
        if comparison.confirmed and comparison.confirmed.run.score is not None:
            scores[f"confirmed.{metric}"] = comparison.confirmed.run.score
        self.log.close("FINISHED", winner.job.folder, scores)
        if refusal:
            raise InputError(f"The winner could not be confirmed. {refusal}")

    def _begin(self, settings: RunConfig) -> None:
        """`settings` are the first job's, whose MLflow store takes the whole sweep."""
        state, home = self._state, self._planner.home
        sweep_folder.write(state.home, {sweep_folder.SETTINGS: self._config_yaml.encode()})
        self.log = SweepLog(state, settings.tracking)
        if isinstance(settings, TrainConfig):
            out = f"out={home}" if self._sweeper.kind == "sweep" else f"--out {home}"
            say(f"If the {self._sweeper.kind} is interrupted, repeat its command with {out}.")
        if state.set_aside:
            say(f"Set aside from every job: {listed(state.set_aside)}.")
        if self._launcher.in_process:  # Other launchers' jobs need not wait for the store.
            self.log.open()

    def _job_call(self, record: JobRecord, settings: RunConfig) -> JobCall:
        settings = replace(
            settings,
            out=str(self._state.folder_of(record)),
            overwrite=True,
            from_sweep=settings.from_sweep or self._planner.compares,
            # A job logs nothing, and Slurm's jobs are pickled into the sweep's folder.
            tracking=replace(settings.tracking, uri=without_secrets(settings.tracking.uri)),
        )
        if isinstance(settings, TrainConfig) and settings.refit is None:
            settings.refit = self._sweeper.refits
        title = f"Job {record.folder}: {record.label}".removesuffix(": ")
        digest = model_code.source_digest(settings)
        return JobCall(title, run.run_job, settings, digest, modules=self._sweeper.modules)

    def _poll(self) -> None:
        """Keep a page of the results so far, which outlasts even a kill."""
        self.log.open()
        if self._announce_ended() and self._to_do and (began := time.monotonic()) > self._next_page:
            if comparison := self._compare(self._to_do):
                leaderboard.write_comparison(self._state.home, comparison)
            pause = _WORK_FOR_EACH_PAGE * (time.monotonic() - began)
            self._next_page = began + max(pause, _MIN_SECONDS_BETWEEN_PAGES)

    def _announce_ended(self) -> bool:
        ended = [(record, call) for record, call in self._running if call.has_ended]
        for record, call in ended:
            self._running.remove((record, call))
            self._announce(record)
        return bool(ended)

    def _announce(self, record: JobRecord) -> None:
        folder = self._state.folder_of(record)
        name = f"Job {record.folder} ({record.label})".removesuffix(" ()")
        self._to_do -= 1
        if failure := Failure.read(folder):
            print(f"{name} failed: {failure.cause}\n", end="", file=sys.stderr, flush=True)
        else:
            metrics = run_folder.read_metrics(folder)
            for message in metrics["warnings"]:  # A worker shows none.
                grave = message in metrics.get("grave_warnings", ())
                warn(message, gravity="grave" if grave else "caution")
            summary = RunSummary.of(metrics)
            result = summary.named_score
            if summary.confounds:
                result += f". Confounds: {summary.confound_check.brief}"
            size = self._sweeper.size
            say(f"{name} finished: {result}. Done: {size - self._to_do} of {size}.")
        self.log.add(record)


def _score(folder: Path) -> float | None:
    return run_folder.read_summary(folder).score if run_folder.is_finished(folder) else None
