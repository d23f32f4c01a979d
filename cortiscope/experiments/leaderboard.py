"""Comparing a sweep's finished jobs, confirming the winner, and marking each job with its rank.

Method: Ranking the jobs of a sweep
-----------------------------------
Jobs are ranked by their [headline score](methods.md#scores-and-intervals), and the page says
whether the best one's lead is [more than noise](methods.md#paired-comparisons). It also says if the
jobs differ in their calibration, their protocol or what they score.

- **Seeds are never ranked.** Jobs that differ only by `seed` or `split.seed` are one entry, with
  their mean and SD. If that entry wins, its first job is the winner.
- **Only jobs that were scored on the same people are ranked.** One whose settings lose a person is
  listed apart.
- **A sweep over data sets names no winner.** Its page is that of [a
  suite](formats.md#comparison-folder). Data sets differ if their recordings or labels do, whatever
  their people are called.

A sweep over `split.training_subjects` draws a learning curve, and answers from the last doubling of
people. More people are likely to help if it gave a gain with p < 0.05, and unlikely to raise the
score if the gain's interval ends below 0.02. Otherwise they are not known to help, though they
would make the score more certain.

Method: Confirming a winner
---------------------------
The best of many scores is high by luck, so no job of a sweep is called above chance, or better than
the baseline, on the folds that ranked it. Its report, its `metrics.json` (under `selection`) and
its predictor's card say one of these:

- **The winner, confirmed:** Its score on the subjects set aside, and then that it is the best of so
  many. With five or more of them, also whether that score is above chance.
- **The winner, with no one set aside:** That it is the best of so many, and that its score supports
  no claim.
- **Any other, and every job of an interrupted sweep:** That it is one of several, and that its
  score supports no claim.

`predict` and `stream` warn of a predictor from a sweep unless it was confirmed above chance. A
sweep of one job chooses nothing, and is reported as a lone run.

A job's `config.yaml` holds `from_sweep: true`, so a run that repeats it claims nothing either. Pass
`from_sweep=false` when you train those settings on subjects who had no part in the sweep.

The subjects of `split.set_aside` are chosen once, before any job starts, from the names and classes
alone: no `seed` changes the choice. Each class gives its share, and the groups of `split.group`
stay whole, which can add to the number. No job trains, tunes or is scored on them. At the end, the
winner's predictor alone is scored on them, in the process that started the sweep. That is the score
to report.

The same subjects can confirm only one winner. If an extended or overwritten sweep finds another, it
is scored on them too, but gets no verdict, and its pages say how many winners they have judged. A
sweep in another `out` cannot know of this one.

A lone run with `split.set_aside` only leaves the subjects out, and names them in its `config.yaml`.
`cortiscope evaluate 'subjects=[S01,S07]'` scores them.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cortiscope.experiments import run_folder, sweep_folder
from cortiscope.experiments.finished_jobs import JobFolder, read_jobs
from cortiscope.experiments.resuming import source_settings
from cortiscope.experiments.run import record_selection, write_results
from cortiscope.experiments.sweep_folder import CONFIRMATION, Failure, JobRecord, SweepState
from cortiscope.io.outputs import csv_bytes
from cortiscope.io.progress import say
from cortiscope.io.wording import aligned, counted, printable
from cortiscope.predictor import PREDICTOR
from cortiscope.reports.comparisons import findings, tables
from cortiscope.reports.comparisons.page import comparison_page
from cortiscope.reports.runs.selection import (
    MIN_SUBJECTS,
    selection_of_job,
    selection_of_repeated_confirmation,
    selection_of_winner,
)
from cortiscope.training.comparison import Comparison, Confirmation, Kind
from cortiscope.training.config import EvaluateConfig, RunConfig, TrainConfig
from cortiscope.training.entries import Failed, label, studies_of_suite, studies_of_sweep
from cortiscope.training.label_results import LabelResult
from cortiscope.training.results import ScoredRun
from cortiscope.training.summary import SCORING


def compare_jobs(
    state: SweepState, records: Sequence[JobRecord], kind: Kind, unfinished: int = 0
) -> Comparison | None:
    """Return how these jobs compare, unless none has finished."""
    folders = [JobFolder(state.folder_of(job), job.folder, job.settings) for job in records]
    jobs = read_jobs(folder for folder in folders if run_folder.is_finished(folder.path))
    failed = [
        Failed(name, settings, failure.cause)
        for path, name, settings in folders
        if (failure := Failure.read(path))
    ]
    if not jobs:
        return None
    newest = max(job.run.scoring for job in jobs)
    earlier = [job for job in jobs if job.run.scoring != newest]
    earlier.sort(key=lambda job: -(job.run.score or 0))
    studies_of = studies_of_sweep if kind == "sweep" else studies_of_suite
    studies = studies_of([job for job in jobs if job.run.scoring == newest])
    return Comparison(kind, studies, failed, earlier, unfinished, bool(state.set_aside))


def write_comparison(home: Path, comparison: Comparison) -> None:
    makers = {
        sweep_folder.ENTRY_TABLE: tables.entry_table,
        sweep_folder.PERSON_TABLE: tables.person_table,
        sweep_folder.PAIR_TABLE: tables.pair_table,
        sweep_folder.JOB_TABLE: tables.job_table,
    }
    names = sweep_folder.result_names(comparison.kind)
    files = {name: csv_bytes(make(comparison)) for name, make in makers.items() if name in names}
    files[sweep_folder.LATEX_TABLE] = tables.latex(comparison).encode()
    taken = run_folder.users_figures(sweep_folder.sweep_inventory(run_folder.final_path(home)))
    page, figures = comparison_page(comparison, taken)
    files |= figures
    files[sweep_folder.page_name(comparison.kind)] = page.encode(errors="backslashreplace")
    sweep_folder.write_with_figures(home, files)


def show(home: Path, comparison: Comparison) -> None:
    """Print the table and the answer."""
    ranking = comparison.ranking
    by_folder = bool(ranking and not comparison.curves)
    if ranking and by_folder:
        rows = tables.ranking_rows(ranking)
        unranked = [
            job for study in comparison.studies if study is not ranking for job in study.jobs
        ]
        unranked += comparison.earlier
        others = [(job.folder, job.settings, "not ranked") for job in unranked]
        others += [(job.folder, job.settings, tables.FAILED) for job in comparison.failed]
        for folder, settings, outcome in others:
            rows.append([folder, label(settings), outcome, *[""] * (len(rows[0]) - 3)])
    else:
        rows = tables.grid_rows(comparison)
    print(f"\n{aligned(rows)}")
    for line in (findings.finding(comparison, by_folder), *findings.cautions(comparison)):
        print(printable(line))
    if any(job.run.simulated for job in comparison.jobs):
        print("The data is simulated.")
    title = "Leaderboard" if comparison.kind == "sweep" else "Report"
    print(f"{title}: {home / sweep_folder.page_name(comparison.kind)}", flush=True)


def mark_jobs(state: SweepState, comparison: Comparison) -> None:
    """Mark the winner last, so that no two jobs ever claim to be the best."""
    ranking, winner, confirmed = comparison.ranking, comparison.winner, comparison.confirmed
    for record in state.finished:
        folder = state.folder_of(record)
        run = run_folder.read_summary(folder)
        # The files of an earlier version's job stay as they are, unless it has won.
        markable = "selection" in run_folder.read_metrics(folder) or run.scoring == SCORING
        if markable and not (winner and record.folder == winner.job.folder):
            record_selection(folder, selection_of_job(run))
    if ranking and winner:
        confirmation = (confirmed.run, confirmed.winners) if confirmed else ()
        selection = selection_of_winner(winner.job.run, len(ranking.entries), *confirmation)
        record_selection(state.home / winner.job.folder, selection)


def confirm(state: SweepState, winner: JobRecord, settings: RunConfig) -> Confirmation:
    """Score the winner, and no other job, on the subjects that were set aside."""
    folder = state.home / CONFIRMATION
    identity = [winner.folder, state.scores_hash(winner.folder)]
    if state.confirmed[-1:] != [winner.folder]:
        state.confirmed.append(winner.folder)
        state.save()  # first, so that no score is seen without being counted
    winners = len(state.winners)

    def verdict(run: ScoredRun) -> dict[str, Any]:
        scored = run.scored
        above_chance = None
        first_test = winners == 1 and run.novelty and run.novelty.new_subjects
        enough = len(scored.subject_windows) >= MIN_SUBJECTS
        if first_test and enough and isinstance(scored, LabelResult) and not scored.verdict.too_few:
            above_chance = scored.verdict.above_chance
        return {"confirmation": {"winner": identity, "above_chance": above_chance}}

    kept = run_folder.read_metrics(folder) if run_folder.is_finished(folder) else {}
    if kept.get("confirmation", {}).get("winner") != identity:
        say(f"Confirming job {winner.folder} on {counted(len(state.set_aside), 'subject')}.")
        assert isinstance(settings, TrainConfig)
        evaluation = EvaluateConfig(
            data=source_settings(settings),
            tracking=settings.tracking,
            seed=settings.seed,
            out=str(folder),
            overwrite=True,
            from_sweep=winners > 1,
            predictor=str(state.folder_of(winner) / PREDICTOR),
            subjects=state.set_aside,
            covariates=None if settings.words or settings.states else settings.covariates,
            # A predictor that was scored by event carries its rule, so only a refusal is passed on.
            episodes=False if settings.episodes is False else None,
        )
        write_results(evaluation, in_sweep=True, more_metrics=verdict)
    run = run_folder.read_summary(folder)
    if winners > 1:
        record_selection(folder, selection_of_repeated_confirmation(run, winners))
    return Confirmation(CONFIRMATION, state.set_aside, run, winners)
