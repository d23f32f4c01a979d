"""Ranking a sweep's finished jobs, confirming the winner, and marking each job with its rank."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from cortiscope.experiments import run_folder, sweep_folder
from cortiscope.experiments.run import mark, write_results
from cortiscope.experiments.stamps import source_of
from cortiscope.experiments.sweep_folder import CONFIRMATION, PAGE, TABLE, Entry, Ledger
from cortiscope.io.outputs import csv_bytes
from cortiscope.io.progress import say
from cortiscope.io.wording import counted
from cortiscope.reports.runs import sweep_report as report
from cortiscope.reports.runs.sweep_report import (
    FEWEST_SUBJECTS,
    Confirmation,
    Failed,
    Job,
    selection_of_job,
    selection_of_repeated_confirmation,
    selection_of_winner,
)
from cortiscope.training.config import EvaluateConfig, RunConfig
from cortiscope.training.label_results import LabelResult
from cortiscope.training.results import RunResult
from cortiscope.training.summary import PREDICTOR, SCORING
from features.errors import InputError, warn


class Leaderboard(NamedTuple):
    jobs: list[Job]
    """The best comes first."""
    earlier: list[Job]
    """Jobs that an earlier version scored in another way, which are not ranked with the rest."""
    failed: Sequence[Failed]
    confirmed: Confirmation | None = None
    refusal: InputError | None = None
    """Why the winner could not be scored on the subjects set aside."""

    @property
    def key(self) -> str:
        """The score by which the jobs are ranked."""
        return self.jobs[0].run.ranked_by

    @property
    def scores(self) -> dict[str, float]:
        scores = {f"best.{self.key}": self.jobs[0].run.score}
        if self.confirmed:
            scores[f"confirmed.{self.key}"] = self.confirmed.run.score
        return {name: score for name, score in scores.items() if score is not None}


def rank(
    ledger: Ledger, failed: Sequence[Failed], settings_of: Callable[[Entry], RunConfig]
) -> Leaderboard | None:
    """Print the jobs, the best first, and write a page and a table beside their folders."""
    entries = {entry.folder: entry for entry in ledger.finished}
    if not entries or (len(entries) + len(failed) < 2 and not ledger.set_aside):
        return None
    jobs = [
        Job(name, entry.label, run_folder.summary_in(ledger.folder_of(entry)))
        for name, entry in entries.items()
    ]
    if len({job.run.ranked_by for job in jobs}) > 1:
        warn("The jobs have different kinds of score, so they are not ranked. See their reports.")
        return None
    jobs.sort(key=lambda job: math.inf if job.run.score is None else -job.run.score)
    newest = max(job.run.scoring for job in jobs)
    earlier = [job for job in jobs if job.run.scoring != newest]
    jobs = [job for job in jobs if job.run.scoring == newest]
    confirmed, refusal = None, None
    if ledger.set_aside:
        winner = entries[jobs[0].folder]
        try:
            confirmed = _confirm(ledger, winner, settings_of(winner))
        except InputError as error:
            refusal = error

    board = Leaderboard(jobs, earlier, failed, confirmed, refusal)
    page = report.sweep_report(jobs, failed, confirmed, earlier)
    sweep_folder.write(ledger.home, {PAGE: page.encode(), TABLE: csv_bytes(_table(board))})
    _show(board)
    print(f"Leaderboard: {ledger.home / PAGE}", flush=True)
    return board


def mark_jobs(ledger: Ledger, board: Leaderboard | None) -> None:
    """Mark the winner last, so that no two jobs ever claim to be the best."""
    for entry in ledger.finished:
        folder = ledger.folder_of(entry)
        run = run_folder.summary_in(folder)
        # The files of an earlier version's job stay as they are, unless it has won.
        markable = "selection" in run_folder.metrics_in(folder) or run.scoring == SCORING
        if markable and not (board and entry.folder == board.jobs[0].folder):
            mark(folder, selection_of_job(run))
    if board:
        winner, confirmed = board.jobs[0], board.confirmed
        confirmation = (confirmed.run, confirmed.winners) if confirmed else ()
        selection = selection_of_winner(winner.run, len(board.jobs), *confirmation)
        mark(ledger.home / winner.folder, selection)


def _confirm(ledger: Ledger, winner: Entry, settings: RunConfig) -> Confirmation:
    """Score the winner, and no other job, on the subjects that were set aside."""
    folder = ledger.home / CONFIRMATION
    identity = [winner.folder, ledger.identity_of(winner.folder)]
    if ledger.confirmed[-1:] != [winner.folder]:
        ledger.confirmed.append(winner.folder)
        ledger.save()  # first, so that no score is seen without being counted
    winners = len(ledger.winners)

    def verdict(run: RunResult) -> dict[str, Any]:
        scored, above_chance = run.scored, None
        first_test = winners == 1 and run.novelty and run.novelty.new_subjects
        enough = len(scored.subject_windows) >= FEWEST_SUBJECTS
        if first_test and enough and isinstance(scored, LabelResult) and not scored.verdict.too_few:
            above_chance = scored.verdict.above_chance
        return {"confirmation": {"winner": identity, "above_chance": above_chance}}

    kept = run_folder.metrics_in(folder) if run_folder.is_finished(folder) else {}
    if kept.get("confirmation", {}).get("winner") != identity:
        say(f"Confirming job {winner.folder} on {counted(len(ledger.set_aside), 'subject')}.")
        evaluation = EvaluateConfig(
            data=source_of(settings),
            tracking=settings.tracking,
            seed=settings.seed,
            out=str(folder),
            overwrite=True,
            from_sweep=winners > 1,
            predictor=str(ledger.folder_of(winner) / PREDICTOR),
            subjects=ledger.set_aside,
        )
        write_results(evaluation, in_sweep=True, more_metrics=verdict)
    run = run_folder.summary_in(folder)
    if winners > 1:
        mark(folder, selection_of_repeated_confirmation(run, winners))
    return Confirmation(CONFIRMATION, ledger.set_aside, run, winners)


def _show(board: Leaderboard) -> None:
    rows = report.table(board.jobs)
    blanks = [""] * (len(rows[0]) - 3)
    rows += [[job.folder, job.settings, "not ranked", *blanks] for job in board.earlier]
    rows += [[job.folder, job.settings, "failed", *blanks] for job in board.failed]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    print(report.finding(board.jobs, board.confirmed, f"job {board.jobs[0].folder}"))
    for line in report.cautions(board.jobs, board.confirmed, board.earlier):
        print(line)
    if any(job.run.simulated for job in board.jobs):
        print("The data is simulated.")


def _table(board: Leaderboard) -> pd.DataFrame:
    key, rows = board.key, []
    for folder, settings, run in (*board.jobs, *board.earlier):
        scores = [run.score, *run.interval, run.baseline]
        rows.append([folder, settings, *scores, None, run.scoring])
    for folder, settings, cause in board.failed:
        rows.append([folder, settings, None, None, None, None, cause, None])
    numbers = [key, "low", "high", "baseline"]
    table = pd.DataFrame(rows, columns=["job", "settings", *numbers, "error", "scoring"])
    return table.astype(dict.fromkeys(numbers, float) | {"scoring": "Int64"})
