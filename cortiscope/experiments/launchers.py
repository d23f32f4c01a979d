"""Running a sweep's jobs in this process, in joblib's workers or on Slurm.

A job's outcome is on disk, where it outlives the sweep's own process. A job that dies in another
process takes no other with it.

Method: Launching jobs
----------------------
Hydra composes the settings, and cortiscope starts the jobs itself. Other launchers and sweepers of
Hydra are refused, and its callbacks, logging, `hydra.run.dir` and `hydra.job.env_set` draw a
warning.

With `sweep=joblib`, `hydra.launcher.n_jobs` is the number of jobs at once, by default one for each
core. Lower it if memory is short. Each job's BLAS, OpenMP, torch and ONNX Runtime threads are held
to its share of the cores, even if `OMP_NUM_THREADS` is higher. Networks draw their batches in their
own process, with no DataLoader workers. Jobs share the [cache](formats.md#cache), so a sweep over
heads computes its features once. Short jobs [gain little](../benchmarks.md#sweeps), since each
worker must first import its libraries.

`sweep=slurm` asks for one core, 8 GB and two hours for each job. A job uses as many threads as
`cpus_per_task`. One that is preempted or out of time is requeued, the latter up to three times, and
goes on from its checkpoints. Logs go to `out/.submitit/`.

- The nodes must see the data, the Python environment and `out`, on a file system with working
  locks.
- The command may itself run in a Slurm job, whose `SLURM_*` settings and GPUs are not passed on.
  `SLURM_CONF` and your `SBATCH_*` defaults are.
- The command waits for its jobs. Ctrl-C or SIGTERM cancels them. If its terminal is lost or it is
  killed outright, they go on, and the next start collects them.
- submitit learns of a killed job from `sacct`. On a cluster without accounting it waits for ever;
  interrupt the command, and repeat it.

`make test-slurm` runs sweeps on a real cluster of one node, with a cancelled job, a preempted one
and DDP. It has no accounting database, so a script that asks `squeue` stands in for `sacct`. No
test has run on several nodes.

Method: One network in several processes
----------------------------------------
With `trainer.devices=2`, two GPUs or CPU processes of one machine train each network by Lightning's
DDP, in a lone run or in a sweep's job. They talk over loopback. Each takes a share of the batch
that one process would draw, so `trainer.batch_size` keeps its meaning, and checkpoints serve any
number of devices. The envelope network comes to the same weights, up to rounding. The word decoder
does not, since its correlation, batch normalisation and dropout are computed within each share.

These networks are small, so on CPUs the cores are better spent on jobs side by side. DDP is tested
with two CPU processes, and has not run on GPUs.
"""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from cortiscope.experiments import model_code, run_folder
from cortiscope.experiments.run import differences, refits
from cortiscope.experiments.sweep_folder import ERROR, RUNNING_LOCK, STARTED, Failure
from cortiscope.io.progress import say
from cortiscope.io.wording import counted
from cortiscope.training.config import RunConfig
from decoders.threads import cores, limited_threads
from decoders.training import job_slot
from features.errors import InputError, InputWarning, first_line

_SECONDS_BETWEEN_POLLS = 0.5
_DIED_MESSAGE = "Its process ended without a result. It may have run out of memory or time."
_SUBMITIT_CLUSTERS = {"SlurmLauncher": "slurm", "LocalLauncher": "local"}
# submitit takes any other key of `hydra.launcher` under the name of its cluster.
_SUBMITIT_KEYS = {
    "cpus_per_task",
    "gpus_per_node",
    "mem_gb",
    "name",
    "nodes",
    "stderr_to_stdout",
    "tasks_per_node",
    "timeout_min",
}
# These say how to reach a cluster, or are a user's defaults for sbatch, and describe no job.
_CLUSTER_SETTINGS = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_SACK", "SBATCH_")
_GPUS_OF_A_JOB = ("CUDA_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL", "ROCR_VISIBLE_DEVICES")


class _HangUp(KeyboardInterrupt):
    """The terminal was closed, or its connection lost."""


@dataclass(frozen=True)
class JobCall:
    """All that a process needs to do one job."""

    title: str
    work: Callable[[RunConfig], None]
    settings: RunConfig
    code_digest: str
    """The hash of the user's code, as it was when the job was planned."""
    threads: int | None = None
    """A worker's threads. None is as many as Slurm has granted, though a job may see more cores."""
    slots: str | None = None
    """A folder of locks, by which the jobs that run at one time get different numbers."""
    modules: str | None = None
    """A folder in which the user's modules may lie."""

    @property
    def folder(self) -> Path:
        return Path(self.settings.out)

    @property
    def is_done(self) -> bool:
        has_results = run_folder.is_complete if refits(self.settings) else run_folder.is_finished
        return has_results(self.folder)

    @property
    def has_ended(self) -> bool:
        return self.is_done or (self.folder / ERROR).is_file()

    def run(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / STARTED).touch()
        # A job of an interrupted sweep may still be at work here, in a process that outlived it.
        with FileLock(self.folder / RUNNING_LOCK):
            try:
                if model_code.source_digest(self.settings) != self.code_digest:
                    raise InputError(
                        "The code of the model was edited while the sweep ran. Undo that and "
                        "repeat the command, or start anew with overwrite=true."
                    )
                if not self.is_done or differences(self.folder, self.settings):
                    self.work(self.settings)
                (self.folder / ERROR).unlink(missing_ok=True)
            except Exception as error:
                Failure.of(error).save(self.folder)

    def __call__(self) -> None:
        """Run in a worker process of joblib or submitit."""
        threads = self.threads or int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
        if self.slots:
            _end_with_parent()
        if self.modules and self.modules not in sys.path:
            sys.path.append(self.modules)
        model_code.unload_if_edited()  # A worker may have served an earlier sweep.
        with limited_threads(threads), _free_slot(self.slots), warnings.catch_warnings():
            warnings.showwarning = _without_input_warnings(warnings.showwarning)
            self.run()

    def checkpoint(self) -> Any:
        """Have submitit requeue a job that is preempted or out of time."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


class Launcher:
    """Runs jobs one after another, in the sweep's own process."""

    in_process = True

    def run(self, jobs: Sequence[JobCall], poll: Callable[[], None]) -> None:
        """`poll` is called whenever a job may have ended, but never while one runs here."""
        for job in jobs:
            for name in (ERROR, STARTED):
                (job.folder / name).unlink(missing_ok=True)
        if self.in_process:
            for job in jobs:
                say(job.title)
                job.run()
                poll()
        elif jobs:
            with _polling(poll):
                self._run_elsewhere(jobs)

    def _run_elsewhere(self, jobs: Sequence[JobCall]) -> None:
        raise NotImplementedError


class JoblibLauncher(Launcher):
    """Runs jobs side by side on this machine, each on an equal share of its cores."""

    def __init__(self, settings: dict[str, Any]) -> None:
        from joblib import effective_n_jobs

        if settings["n_jobs"] == 0:
            raise InputError("hydra.launcher.n_jobs must be 1 or more, or -1 for all cores.")
        self._workers = effective_n_jobs(settings["n_jobs"])
        self.in_process = self._workers == 1
        self._settings = settings | {"backend": "loky"}
        for key in ("pre_dispatch", "batch_size", "max_nbytes"):  # Hydra holds these as text.
            if str(settings[key]).isdigit():
                self._settings[key] = int(settings[key])

    def _run_elsewhere(self, jobs: Sequence[JobCall]) -> None:
        with TemporaryDirectory(ignore_cleanup_errors=True) as slots:
            self._run_in_workers([replace(job, slots=slots) for job in jobs])

    def _run_in_workers(self, jobs: Sequence[JobCall]) -> None:
        """When one of joblib's workers dies, it ends them all. Each suspect is then tried alone."""
        from joblib import Parallel, delayed

        threads = max(cores() // min(self._workers, len(jobs)), 1)
        batches = [[replace(job, threads=threads) for job in jobs]]
        while batches:
            batch = batches.pop(0)
            try:
                Parallel(**self._settings)(delayed(job.__call__)() for job in batch)
            except Exception as error:
                left = [job for job in batch if not job.has_ended]
                suspects = [job for job in left if (job.folder / STARTED).exists()]
                if len(left) == len(batch) and not suspects:
                    raise _launch_error(error) from error
                if len(batch) == 1:
                    _record_deaths(left, str(error))
                    continue
                say(f"A worker died. Going on with the {counted(len(left), 'job')} left.")
                if waiting := [job for job in left if job not in suspects]:
                    batches.append(waiting)
                batches += [[job] for job in suspects]


class SubmititLauncher(Launcher):
    """Submits jobs as an array to Slurm, or to submitit's stand-in for it on this machine."""

    in_process = False

    def __init__(self, cluster: str, settings: dict[str, Any]) -> None:
        self._cluster = cluster
        self._log_folder = settings.pop("submitit_folder")
        self._settings = {
            key if key in _SUBMITIT_KEYS else f"{cluster}_{key}": value
            for key, value in settings.items()
        }

    def _run_elsewhere(self, jobs: Sequence[JobCall]) -> None:
        logs = Path(self._log_folder.partition("%")[0])
        on_slurm = self._cluster == "slurm"
        where = "Slurm" if on_slurm else "this machine"
        say(f"Submitting {counted(len(jobs), 'job')} to {where}. Their logs go to {logs}.")
        threads = None if on_slurm else max(cores() // len(jobs), 1)
        calls = [replace(job, threads=threads) for job in jobs]
        try:
            with _outside_slurm_job() if on_slurm else nullcontext():
                submitted = self._executor().submit_array(calls)
        except Exception as error:
            raise _launch_error(error) from error
        try:
            for job, submission in zip(jobs, submitted, strict=True):
                if submission.exception():  # This waits for the job to end.
                    _record_deaths([job], f"Its log is in {logs}.")
        except KeyboardInterrupt as interrupt:
            if on_slurm and isinstance(interrupt, _HangUp):
                array = submitted[0].job_id.partition("_")[0]
                say(f"The jobs go on without this process. To end them: scancel {array}")
                raise
            for job, submission in zip(jobs, submitted, strict=True):
                if not job.has_ended:
                    submission.cancel(check=False)
            raise

    def _executor(self) -> Any:
        from submitit import AutoExecutor

        requeues = {key: value for key, value in self._settings.items() if "max_num_timeout" in key}
        executor = AutoExecutor(self._log_folder, self._cluster, **requeues)
        executor.update_parameters(
            **{key: value for key, value in self._settings.items() if key not in requeues}
        )
        return executor


def make_launcher(config: DictConfig) -> Launcher:
    """Return what `hydra/launcher` asks for, with the settings of `hydra.launcher`."""
    settings: Any = OmegaConf.to_container(config.hydra.launcher, resolve=True)
    name = settings.pop("_target_").rpartition(".")[2]
    if name == "BasicLauncher":
        return Launcher()
    if name == "JoblibLauncher":
        return JoblibLauncher(settings)
    if name in _SUBMITIT_CLUSTERS:
        return SubmititLauncher(_SUBMITIT_CLUSTERS[name], settings)
    raise InputError(f"cortiscope cannot start jobs with {name}. Use sweep=joblib or sweep=slurm.")


@contextmanager
def interruptible() -> Iterator[None]:
    """Take a request to terminate as Ctrl-C, so that the workers are ended and the logs closed."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:  # `timeout` signals a process, and then its whole group.
            raise KeyboardInterrupt if number == signal.SIGTERM else _HangUp

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    with ExitStack() as handlers:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) == signal.SIG_DFL:
                handlers.callback(signal.signal, number, signal.signal(number, interrupt))
        yield


@cache
def _end_with_parent() -> None:
    """Have this worker end if the sweep's process is killed outright."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_POLLS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _free_slot(slots: str | None) -> Iterator[None]:
    """Hold the lowest number that no other running job has. It decides which GPU this one takes."""
    if slots is None:
        yield
        return
    for number in count():
        try:
            lock = FileLock(Path(slots, str(number))).acquire(blocking=False)
        except Timeout:
            continue
        with lock:
            job_slot.set(number)
            yield
        return


@contextmanager
def _outside_slurm_job() -> Iterator[None]:
    """Hide this process's Slurm job, since sbatch would pass its memory, cores and GPUs on."""
    from submitit.helpers import clean_env

    kept = {name: text for name, text in os.environ.items() if name.startswith(_CLUSTER_SETTINGS)}
    with clean_env(_GPUS_OF_A_JOB) if "SLURM_JOB_ID" in os.environ else nullcontext():
        os.environ.update(kept)
        yield


def _record_deaths(jobs: Sequence[JobCall], details: str) -> None:
    for job in jobs:
        if not job.has_ended:
            Failure(_DIED_MESSAGE, details=details).save(job.folder)


def _launch_error(error: Exception) -> InputError:
    cause = first_line(error)
    return InputError(f"The launcher could start no job: {cause}. Check hydra.launcher.")


def _without_input_warnings(show: Callable[..., None]) -> Callable[..., None]:
    """The sweep's own process warns of the input, once for all jobs."""

    def filtered(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, InputWarning):
            show(message, category, *args, **kwargs)

    return filtered


@contextmanager
def _polling(poll: Callable[[], None]) -> Iterator[None]:
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_SECONDS_BETWEEN_POLLS):
            poll()

    watcher = threading.Thread(target=copy_context().run, args=[watch], daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    poll()
