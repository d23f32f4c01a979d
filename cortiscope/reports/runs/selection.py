"""What a sweep lets each job claim, in its own report, metrics and card.

The best of many scores is high by luck, so only subjects who had no part in the choice can confirm
it. A job is marked with its selection when it is written, and again once the sweep has ranked it.
"""

from dataclasses import replace
from typing import Any

from cortiscope.io.wording import SCORE_NAMES, by_unit, counted, joined, score
from cortiscope.reports.parts.page import Fact
from cortiscope.reports.runs.finding import confound_warning, counted_people, described_states
from cortiscope.reports.runs.methods.section import with_selection_stated
from cortiscope.reports.runs.run_report import RunReport
from cortiscope.training.summary import SCORING, RunSummary

_SAME_DATA = (
    " A sweep compared several settings on the same data, so the scores below are "
    "optimistic, and their intervals and p-values do not allow for that."
)
MIN_SUBJECTS = 5
"""With fewer set aside, no score can be told from chance."""

Selection = dict[str, Any]
"""What a run may claim after a sweep, as metrics.json stores it."""


def selection_of_job(run: RunSummary) -> Selection:
    """Describe a job that is not known to be the best, or a repeat of a job's config."""
    summary = (
        f"Its settings are one of several that a sweep tried, and are not confirmed on new "
        f"subjects. {_score_of(run)} supports no claim, since some of a sweep's jobs score "
        "well by luck."
    )
    return _selection(run, summary, best_of=None, confirmation=None)


def selection_of_winner(
    run: RunSummary, jobs: int, confirmed: RunSummary | None = None, winners: int = 0
) -> Selection:
    """`confirmed` is its evaluation on the subjects set aside, who have had so many `winners`."""
    best = f"It is the best of {counted(jobs, 'job')} in a sweep"
    chosen = f"{_score_of(run)} is the score that it was chosen by, so it is optimistic"
    if confirmed is None:
        summary = f"{best}, and is not confirmed on new subjects. {chosen} and supports no claim."
        return _selection(run, summary, best_of=jobs, confirmation=None)
    confirmation = {
        "subjects": len(confirmed.subjects),
        confirmed.ranked_by: confirmed.score,
        "interval": confirmed.interval,
        "baseline": confirmed.baseline,
        "winners": winners,
        "above_chance": winners == 1 and bool(confirmed.confirms),
    }
    summary = f"{confirmed_score(confirmed, winners)} {best}. {chosen}."
    return _selection(run, summary, best_of=jobs, confirmation=confirmation)


def selection_of_repeated_confirmation(confirmed: RunSummary, winners: int) -> Selection:
    summary = confirmed_score(confirmed, winners)
    return _selection(confirmed, summary, best_of=None, confirmation=None)


def with_selection(report: RunReport, selection: Selection, before: Selection | None) -> RunReport:
    """Return the report with this selection's claim. `before` is the one that it states now."""
    finding = selection["finding"]
    if before:  # What the run has added after those words stays.
        finding += report.finding.removeprefix(before["finding"])
    validation = report.facts[Fact.VALIDATION].removesuffix(_SAME_DATA) + _SAME_DATA
    sections = []
    for section in report.sections:  # The predictor's card has a row of scores.
        rows = [
            ["Scores", selection["summary"]] if row[0] == "Scores" else row for row in section.rows
        ]
        section = section if section.header else replace(section, rows=rows)
        sections.append(with_selection_stated(section))
    facts = {**report.facts, Fact.VALIDATION: validation}
    return replace(report, finding=finding, sections=sections, facts=facts)


def confirmed_score(confirmed: RunSummary, winners: int) -> str:
    text = (
        f"On {_people(confirmed)} set aside before the sweep, the winner's "
        f"{SCORE_NAMES[confirmed.ranked_by]} is {score(confirmed.score, confirmed.interval)}"
        f"{by_unit(confirmed.ranked_by, confirmed.scored_by)}"
    )
    if winners == 1 and confirmed.confirms is not None:
        text += ", which is above chance" if confirmed.confirms else ", which does not confirm it"
    text += (
        f". Chance is {score(confirmed.chance)}, and the baseline reached "
        f"{score(confirmed.baseline)}."
    )
    if winners > 1:
        text += (
            f" These subjects have now judged {winners} winners, so this score is optimistic too, "
            "and confirms nothing."
        )
    return text


def _selection(run: RunSummary, summary: str, **facts: Any) -> Selection:
    return {**facts, "summary": summary, "finding": " ".join([summary, *_caveats(run)])}


def _score_of(run: RunSummary) -> str:
    calibrated = " with calibration=subject" if run.calibrated else ""
    value = score(run.score) + by_unit(run.ranked_by, run.scored_by)
    return f"Its {SCORE_NAMES[run.ranked_by]} of {value} in {_people(run)}{calibrated}"


def _people(run: RunSummary) -> str:
    return counted_people(len(run.subjects), run.simulated, run.scored_by)


def _caveats(run: RunSummary) -> list[str]:
    if run.states and run.scoring == SCORING:
        return [described_states(run.states, _people(run), run.new_subjects)]
    caveats = [f"The model may rely on artefacts: {joined(run.flags)}."] if run.flags else []
    return [*caveats, confound_warning(run.confounds)] if run.confounds else caveats
