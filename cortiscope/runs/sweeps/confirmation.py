"""Scoring a sweep's winner, and no other job, on the subjects that were set aside."""

import json
from contextlib import redirect_stdout
from io import StringIO

from cortiscope.progress import say
from cortiscope.reports.runs.sweep_report import Confirmation
from cortiscope.runs import folder, tracking
from cortiscope.runs.config import EvaluateConfig, TrainConfig
from cortiscope.runs.sweeps.ledger import Entry, Ledger
from cortiscope.runs.sweeps.studies import source_of
from cortiscope.wording import counted

FOLDER = "confirmation"


def confirm(ledger: Ledger, winner: Entry, settings: TrainConfig) -> Confirmation:
    place = ledger.home / FOLDER
    if ledger.confirmed[-1:] != [winner.folder] or not folder.is_finished(place):
        from cortiscope.runs.evaluation import evaluate
        from cortiscope.runs.run import run

        say(f"Confirming job {winner.folder} on {counted(len(ledger.set_aside), 'subject')}.")
        own = EvaluateConfig(
            data=source_of(settings),
            tracking=settings.tracking,
            seed=settings.seed,
            out=str(place),
            overwrite=True,
            predictor=str(ledger.place(winner) / "predictor.zip"),
            subjects=ledger.set_aside,
        )
        # The leaderboard tells the score, beside the one that it checks.
        with tracking.left_to_the_sweep(), redirect_stdout(StringIO()):
            run(evaluate, own)
        ledger.confirmed.append(winner.folder)
        ledger.save()
    metrics = json.loads((place / folder.METRICS).read_bytes())
    return Confirmation(FOLDER, ledger.set_aside, metrics, len(set(ledger.confirmed)))
