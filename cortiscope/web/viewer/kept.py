"""The finished analyses of all open recordings, within a bound on memory, and those that run."""

import threading
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import Any

from cortiscope.web.viewer.analysis import Analysis
from cortiscope.web.viewer.jobs import Job
from cortiscope.web.viewer.workspace import Opened, Workspace
from features.errors import InputError

MAX_KEPT = 12
MAX_BYTES = 2**28
_MAX_RUNNING = 3


class KeptAnalyses:
    """The oldest make room for a new one, which is kept whatever its size. A run's held-out
    outputs go first, since they come back whenever one of its mistakes is opened."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._kept: list[tuple[Opened, Analysis]] = []
        self._running: list[tuple[Opened, Job]] = []
        self._lock = threading.RLock()

    def start(self, opened: Opened, title: str, analyse: Callable[[], Analysis]) -> Job:
        """The job's result has the `recording`, the `analysis` and the titles of the `dropped`."""

        def keep(analysis: Analysis) -> dict[str, Any]:
            kept, dropped = self.add(opened, analysis)
            return {"recording": opened.describe(), "analysis": kept.summary(), "dropped": dropped}

        with self._lock:
            self._running = [pair for pair in self._running if pair[1].state == "running"]
            if len(self._running) >= _MAX_RUNNING:
                raise InputError(
                    f"{_MAX_RUNNING} analyses are running. Wait for one, or cancel it."
                )
            job = self._workspace.jobs.start(title, analyse, keep)
            self._running.append((opened, job))
        return job

    def running(self, opened: Opened) -> list[Job]:
        return [job for owner, job in self._running if owner is opened and job.state == "running"]

    def add(self, opened: Opened, analysis: Analysis) -> tuple[Analysis, list[str]]:
        """Return it with a title that is new to its recording, and the titles of those dropped."""
        with self._lock:
            taken = {other.title for other in opened.analyses.values()}
            if analysis.title in taken:
                titles = (f"{analysis.title} ({number})" for number in count(2))
                analysis = replace(analysis, title=next(one for one in titles if one not in taken))
            self._kept.append((opened, analysis))
            # Requests in other threads may be reading the old dictionary.
            opened.analyses = opened.analyses | {analysis.id: analysis}
            dropped = []
            while len(self._kept) > 1 and self._is_full():
                owner, oldest = min(self._kept[:-1], key=lambda pair: not pair[1].held_out)
                self.remove(owner, oldest.id)
                if not oldest.held_out:
                    dropped.append(f"{oldest.title} of {owner.path.name}")
        return analysis, dropped

    def remove(self, opened: Opened, id: str) -> None:
        with self._lock:
            self._kept = [
                (owner, one) for owner, one in self._kept if (owner, one.id) != (opened, id)
            ]
            opened.analyses = {key: one for key, one in opened.analyses.items() if key != id}

    def _is_full(self) -> bool:
        size = sum(analysis.nbytes for _, analysis in self._kept)
        return len(self._kept) > MAX_KEPT or size > MAX_BYTES
