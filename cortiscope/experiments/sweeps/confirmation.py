"""Scoring a sweep's winner, and no other job, on the subjects that were set aside."""

from contextlib import redirect_stdout
from dataclasses import replace
from io import StringIO

from cortiscope.experiments import folder, selection, tracking
from cortiscope.experiments.run import outcome_of, run
from cortiscope.experiments.sweeps.ledger import Entry, Ledger
from cortiscope.experiments.sweeps.studies import source_of
from cortiscope.experiments.sweeps.sweep_folder import CONFIRMATION
from cortiscope.io.progress import say
from cortiscope.io.wording import counted
from cortiscope.reports.runs.sweep_report import FEWEST_SUBJECTS, Confirmation
from cortiscope.training.config import EvaluateConfig, TrainConfig
from cortiscope.training.outcome import Outcome
from cortiscope.training.results import above_chance


def confirm(ledger: Ledger, winner: Entry, settings: TrainConfig) -> Confirmation:
    place, identity = ledger.home / CONFIRMATION, ledger.identity_of(winner.folder)
    kept = folder.metrics_in(place) if folder.is_finished(place) else {}
    if ledger.confirmed[-1:] != [winner.folder]:
        ledger.confirmed.append(winner.folder)
        ledger.save()  # first, so that no score is seen without being counted
    winners = len(ledger.judged)
    if kept.get("confirmation", {}).get("winner") != [winner.folder, identity]:

        def judged(config: EvaluateConfig) -> Outcome:
            outcome = outcome_of(config)
            metrics = outcome.metrics
            enough = len(metrics["subjects"]) >= FEWEST_SUBJECTS and "states" not in metrics
            enough &= metrics["new_subjects"] and not metrics.get("chance_test", {}).get("too_few")
            verdict = {
                "winner": [winner.folder, identity],
                "above_chance": above_chance(metrics) if enough and winners == 1 else None,
            }
            return replace(outcome, metrics=metrics | {"confirmation": verdict})

        say(f"Confirming job {winner.folder} on {counted(len(ledger.set_aside), 'subject')}.")
        config = EvaluateConfig(
            data=source_of(settings),
            tracking=settings.tracking,
            seed=settings.seed,
            out=str(place),
            overwrite=True,
            from_sweep=winners > 1,
            predictor=str(ledger.place(winner) / folder.PREDICTOR),
            subjects=ledger.set_aside,
        )
        # The leaderboard tells the score, beside the one that it checks.
        with tracking.left_to_the_sweep(), redirect_stdout(StringIO()):
            run(judged, config)
    metrics = folder.metrics_in(place)
    if winners > 1:
        selection.mark(place, selection.of_repeated_confirmation(metrics, winners))
    return Confirmation(CONFIRMATION, ledger.set_aside, metrics, winners)
