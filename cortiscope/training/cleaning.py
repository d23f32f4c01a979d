"""Following a run's cleaning: through the signal, and to the score."""

import copy
import json
from dataclasses import replace
from typing import Any

from cortiscope.io.layouts import layout_of
from cortiscope.io.paths import user_path
from cortiscope.io.progress import say
from cortiscope.io.run_files import METRICS
from cortiscope.sources.decoding import inputs_of
from cortiscope.training.cleaning_results import (
    LOST,
    NO_SCORE,
    RETEST_FOLDER,
    SURVIVED,
    WEAKENED,
    Cleaning,
    Survival,
)
from cortiscope.training.label_results import LabelResult
from cortiscope.training.results import TaskResult
from cortiscope.training.task import Task
from decoders.chain import Fit
from decoders.decoder import Decoder
from decoders.explain.cleaning import removed_by
from features.errors import silenced_warnings

_SURVIVING_SHARE = 0.75
_LEAST_SHARE = 1 / 3
"""Both are of the score's lead over chance. Cleaning leaves a residue, which may give this much."""


def cleaning_of(
    task: Task, decoder: Decoder, scored: TaskResult, uncleaned: Fit, baseline: Fit
) -> Cleaning | None:
    """`decoder` was refitted to all the examples, and `scored` is its cross-validation."""
    if not task.cleaning:
        return None
    examples, pipeline = task.cohort.examples, task.pipeline
    return Cleaning(
        removed=list(removed_by(decoder.members[0], examples)),
        classes=("all",) if examples.continuous else examples.classes,
        layout=layout_of(inputs_of(task.study, pipeline), pipeline.inputs),
        survival=_survival(task, scored, uncleaned, baseline)
        if isinstance(scored, LabelResult)
        else None,
    )


def _survival(task: Task, scored: LabelResult, uncleaned: Fit, baseline: Fit) -> Survival:
    """Cross-validate once more, with a fit that does not clean."""
    say("Scoring the same folds without cleaning.")
    again = copy.copy(task)
    again.config = replace(task.config, permutations=0)
    with silenced_warnings():
        before = again.validate(uncleaned, baseline).scored
    assert isinstance(before, LabelResult)
    key = scored.headline.ranked_by
    old, new = before.model.values[key], scored.model.values[key]
    chance = scored.chance(key)
    outcome = outcome_of(
        old - chance, new - chance, before.may_be_above_chance, scored.may_be_above_chance
    )
    return Survival(key, scored.scored_by, old, new, outcome)


def retest_of(task: Task, scored: TaskResult) -> Survival | None:
    """Compare with the flagged run, if this is the one that its report asks for in its folder."""
    out = user_path(task.config.out).absolute()
    if out.name != RETEST_FOLDER or not isinstance(scored, LabelResult):
        return None
    key = scored.headline.ranked_by
    now = scored.metrics()
    try:
        earlier = json.loads(out.with_name(METRICS).read_bytes())
        old = float(earlier[key])
        asked = bool(earlier["retrain_with"])
        if not asked or _design(earlier) != _design(now):
            return None
    except (OSError, ValueError, LookupError, TypeError):
        return None
    new = scored.model.values[key]
    chance = scored.chance(key)
    outcome = outcome_of(old - chance, new - chance, old > chance, scored.may_be_above_chance)
    return Survival(key, scored.scored_by, old, new, outcome)


def _design(metrics: dict[str, Any]) -> list[object]:
    folds = [(fold["subjects"], fold.get("sessions")) for fold in metrics["folds"]]
    return [metrics["data_fingerprint"], metrics["scored_by"], metrics["protocol"], folds]


def outcome_of(old: float, new: float, was_clear: bool, is_clear: bool) -> str:
    """`old` and `new` are the leads over chance. Each may be clear of chance, or not."""
    if not (was_clear or is_clear):
        return NO_SCORE
    if new >= _SURVIVING_SHARE * old:
        return SURVIVED
    return WEAKENED if is_clear and new > _LEAST_SHARE * old else LOST
