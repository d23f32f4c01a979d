"""Running jobs with one of Hydra's launchers, so that a job that dies takes no other with it."""

import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from pathlib import Path
from typing import Any

from cortiscope.experiments.sweeps.job import ERROR, STARTED, Failure, Task, has_ended
from cortiscope.experiments.sweeps.planning import Job
from cortiscope.io.progress import say
from cortiscope.io.wording import counted
from features.errors import InputError

_SECONDS_BETWEEN_LOOKS, _SECONDS_BETWEEN_QUERIES = 0.5, 5.0
_DIED = "Its process ended without a result. It may have run out of memory or time."


def runs_apart(launcher: Any) -> bool:
    return _workers(launcher) != 0


def run_jobs(launcher: Any, task: Task, jobs: Sequence[Job], look: Callable[[], None]) -> None:
    """`look` is called whenever a job may have ended, but never while one runs in this process."""
    for job in jobs:
        for name in (ERROR, STARTED):
            (job.place / name).unlink(missing_ok=True)
    on_slurm, workers = getattr(launcher, "_EXECUTOR", None) == "slurm", _workers(launcher)
    task.side_by_side = None if on_slurm else max(min(workers or len(jobs), len(jobs)), 1)
    if not task.apart:
        for job in jobs:
            say(f"Job {job.entry.folder}: {job.entry.label}".rstrip(": "))
            launcher.launch([job.overrides], initial_job_idx=0)
            look()
    elif jobs:
        with _repeating(look):
            (_on_slurm if on_slurm else _in_workers)(launcher, jobs)


def _workers(launcher: Any) -> int | None:
    """Return how many processes run jobs: 0 if this one does, and None if each job has its own."""
    if hasattr(launcher, "joblib"):
        from joblib import effective_n_jobs

        if launcher.joblib["n_jobs"] == 0:
            raise InputError("hydra.launcher.n_jobs must be 1 or more, or -1 for all cores.")
        count = effective_n_jobs(launcher.joblib["n_jobs"])
        return 0 if count == 1 else count
    return 0 if type(launcher).__name__ == "BasicLauncher" else None


def _in_workers(launcher: Any, jobs: Sequence[Job]) -> None:
    """When one of joblib's workers dies, it ends them all. Each suspect is then tried alone."""
    batches = [list(jobs)]
    while batches:
        batch = batches.pop(0)
        try:
            launcher.launch([job.overrides for job in batch], initial_job_idx=0)
        except Exception as error:
            left = [job for job in batch if not has_ended(job.place)]
            suspects = [job for job in left if (job.place / STARTED).exists()]
            if len(left) == len(batch) and not suspects:
                raise _refusal(error) from error
            if len(batch) == 1:
                _record_death(left, error)
                continue
            say(f"A worker died. Going on with the {counted(len(left), 'job')} left.")
            waiting = [job for job in left if job not in suspects]
            batches += [waiting] * bool(waiting) + [[job] for job in suspects]


def _on_slurm(launcher: Any, jobs: Sequence[Job]) -> None:
    """The plugin gives up at the first job that died, while the others are still in the queue."""
    logs = Path(launcher.params["submitit_folder"].partition("%")[0])
    say(f"Submitting {counted(len(jobs), 'job')} to Slurm. Their logs go to {logs}.")
    earlier = _submitted(logs)
    try:
        launcher.launch([job.overrides for job in jobs], initial_job_idx=0)
    except KeyboardInterrupt:
        if ids := _submitted(logs) - earlier:
            say(f"The jobs go on without this process. To end them: scancel {' '.join(ids)}")
        raise
    except Exception as error:
        if not (ids := _submitted(logs) - earlier):
            raise _refusal(error) from error
        while _queued(ids):
            time.sleep(_SECONDS_BETWEEN_QUERIES)
        _record_death([job for job in jobs if not has_ended(job.place)], f"Its log is in {logs}.")


def _submitted(logs: Path) -> set[str]:
    """Return Slurm's ids of the jobs, or of their arrays, which begin the names of their files."""
    ids = {path.name.partition("_")[0] for path in logs.rglob("*_submitted.pkl")}
    return {own for own in ids if own.isdigit()}


def _queued(ids: set[str]) -> bool:
    command = ["squeue", "--noheader", "--format=%i", f"--jobs={','.join(ids)}"]
    said = subprocess.run(command, capture_output=True, text=True)
    unanswered = said.returncode != 0 and "Invalid job id" not in said.stderr
    return unanswered or bool(said.stdout.strip())


def _record_death(jobs: Sequence[Job], details: object) -> None:
    for job in jobs:
        Failure(_DIED, details=str(details)).save(job.place)


def _refusal(error: Exception) -> InputError:
    cause = str(error).strip().partition("\n")[0].rstrip(".")
    return InputError(f"The launcher could start no job: {cause}. Check hydra.launcher.")


@contextmanager
def _repeating(look: Callable[[], None]) -> Iterator[None]:
    over = threading.Event()

    def watch() -> None:
        while not over.wait(_SECONDS_BETWEEN_LOOKS):
            look()

    watcher = threading.Thread(target=copy_context().run, args=[watch], daemon=True)
    watcher.start()
    try:
        yield
    finally:
        over.set()
        watcher.join()
    look()
