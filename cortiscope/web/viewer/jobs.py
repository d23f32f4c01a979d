"""Long work, each piece in a thread of its own, with progress that can be cancelled."""

import secrets
import threading
import time
from collections.abc import Callable
from typing import Any

from starlette.routing import Route

from cortiscope.io import progress
from cortiscope.web.viewer.endpoints import Call, error_reply, get, post
from features.errors import InputError, diverted_warnings

_MAX_FINISHED = 64
_WAIT_SECONDS = 0.25
_STOP_SECONDS = 2.0


class _Cancelled(BaseException):
    """It is no `Exception`, which a reader would take for damage to its file."""


class Job:
    """Its `state` is running, and then done, failed or cancelled."""

    def __init__(
        self, title: str, function: Callable[[], Any], keep: Callable[[Any], Any] | None
    ) -> None:
        self.id = secrets.token_hex(8)
        self.title = title
        self.state = "running"
        self.ended = threading.Event()
        self._progress: tuple[str, float | None] = "", None
        self._outcome: dict[str, Any] = {}
        self._lock = threading.Lock()
        self.thread = threading.Thread(target=self._run, args=(function, keep), daemon=True)

    def describe(self) -> dict[str, Any]:
        with self._lock:
            step, share = self._progress
            facts = {"id": self.id, "title": self.title, "state": self.state}
            return facts | {"step": step, "share": share} | self._outcome

    def cancel(self) -> None:
        """The thread stops at its next step of progress, and its result is never kept."""
        self._end("cancelled", dict)

    def _run(self, function: Callable[[], Any], keep: Callable[[Any], Any] | None) -> None:
        progress.listener.set(self._report)
        try:
            with diverted_warnings():
                result = function()
                self._end("done", lambda: {"result": keep(result) if keep else result})
        except _Cancelled:
            pass
        except Exception as error:
            reply = error_reply(error)
            self._end("failed", lambda: reply)

    def _report(self, step: str, done: int, total: int) -> None:
        if self.state != "running":
            raise _Cancelled
        self._progress = step, min(done / total, 1.0) if total else None

    def _end(self, state: str, outcome: Callable[[], dict[str, Any]]) -> None:
        with self._lock:
            if self.state == "running":
                self._outcome = outcome()
                self.state = state
        self.ended.set()


class Jobs:
    def __init__(self) -> None:
        self._jobs: dict[str, Job] = {}
        self._lock = threading.Lock()

    def start(
        self, title: str, function: Callable[[], Any], keep: Callable[[Any], Any] | None = None
    ) -> Job:
        """Run `function`, whose `io.progress.track` loops show as progress.

        `keep` stores its result, unless the job was cancelled, and returns what the page gets.
        With no `keep`, the page gets the result itself.
        """
        job = Job(title, function, keep)
        with self._lock:
            finished = [other.id for other in self._jobs.values() if other.ended.is_set()]
            for job_id in finished[:-_MAX_FINISHED]:
                del self._jobs[job_id]
            self._jobs[job.id] = job
            job.thread.start()
        return job

    def find(self, job_id: str) -> Job:
        if (job := self._jobs.get(job_id)) is None:
            raise InputError("This job is no longer known. Start it again.")
        return job

    def cancel_all(self) -> None:
        """Give the threads a moment to end, since one cut off in a library can crash the exit."""
        with self._lock:
            jobs = list(self._jobs.values())
        deadline = time.monotonic() + _STOP_SECONDS
        for job in jobs:
            job.cancel()
        for job in jobs:
            job.thread.join(max(deadline - time.monotonic(), 0))

    def routes(self) -> list[Route]:
        def follow(call: Call) -> dict[str, Any]:
            (job := self.find(call.text("job"))).ended.wait(_WAIT_SECONDS)
            return job.describe()

        def cancel(call: Call) -> dict[str, Any]:
            (job := self.find(call.text("job"))).cancel()
            return job.describe()

        return [get("/api/jobs/{job}", follow), post("/api/jobs/{job}/cancel", cancel)]
