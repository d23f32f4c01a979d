"""What a run repaired, and what lost electrodes would cost its predictor."""

from cortiscope.io.wording import (
    capitalised,
    counted,
    joined,
    listed,
    percent,
    score,
    score_heading,
)
from cortiscope.predictor.electrode_cost import ElectrodeCost
from cortiscope.reports.parts.page import Section
from cortiscope.studies.repairs import StudyRepairs
from cortiscope.training.results import RunResult

_MAX_ROWS = 24


def repair_sections(run: RunResult) -> list[Section]:
    repairs, cost = run.scored.cohort.repairs, run.predictor.card.electrode_cost
    sections = [_repaired(repairs)] if repairs.windows else []
    return [*sections, _cost(cost)] if cost and run.scored.cross_validated else sections


def _repaired(repairs: StudyRepairs) -> Section:
    text = (
        f"In {repairs.windows:,} of the {counted(repairs.total, 'window')} that are scored, an "
        "electrode was faulty or absent, and was estimated from the others. In predictions.csv, "
        'the column "quality" marks those windows as "repaired".'
    )
    if further := max(len(repairs.electrodes) - _MAX_ROWS, 0):
        text += f" metrics.json lists {counted(further, 'further electrode')}."
    rows = [
        [each.name, each.cause, f"{each.windows:,}", listed(each.subjects, 4)]
        for each in repairs.electrodes[:_MAX_ROWS]
    ]
    header = ["Electrode", "Fault", "Windows", "Subjects"]
    return Section("What was repaired?", text, header=header, rows=rows, folded=len(rows) > 6)


def _cost(cost: ElectrodeCost) -> Section:
    text = (
        f"Electrodes were removed from a sample of {counted(cost.windows, 'held-out window')}, "
        "and repaired as the predictor would do it. Each window was then decoded by itself, by "
        "the model that had not been trained on it. So compare the rows with each other, and not "
        "with the scores of all the windows. The electrodes that matter most are those that move "
        "the model's output most, which need not lower its score most."
    )
    if cost.essential:
        text += f" Without {joined(cost.essential, 'or', 8)}, there is no prediction."
    header = [
        "Signal",
        score_heading(cost.key, cost.scored_by),
        "Change",
        "Predictions that change",
    ]
    rows = [["With every electrode", score(cost.intact, form="z.3f"), "", ""]]
    rows += [
        [
            capitalised(loss.description),
            score(loss.score, form="z.3f"),
            score(loss.score - cost.intact, form="+z.3f"),
            "" if loss.changed is None else percent(loss.changed),
        ]
        for loss in cost.losses
    ]
    return Section("What does a lost electrode cost?", text, header=header, rows=rows)
