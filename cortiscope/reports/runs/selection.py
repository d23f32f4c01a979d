"""What a run may claim if a sweep compared it with others, in its metrics, report and card.

The best of many scores is high by luck, so only subjects who had no part in the choice can confirm
it. A job is marked when it is written, and marked again once the sweep has ranked it.
"""

import math
from dataclasses import replace
from typing import Any

from cortiscope.io.wording import SCORE_NAMES, counted, listed, score
from cortiscope.reports.parts.page import Fact
from cortiscope.reports.runs.run_facts import chance_of
from cortiscope.reports.runs.run_report import RunReport
from cortiscope.reports.runs.state_finding import state_finding
from cortiscope.training.headline import SCORING, ranked_key, scoring_of

Metrics = dict[str, Any]
_SAME_DATA = (
    " A sweep compared several settings on the same data, so the scores below are "
    "optimistic, and their intervals and p-values do not allow for that."
)


def selection_of_job(metrics: Metrics) -> dict[str, Any]:
    """Describe a job that is not known to be the best, or a repeat of a job's config."""
    summary = (
        f"Its settings are one of several that a sweep tried, and are not confirmed on new "
        f"subjects. {_score_of(metrics)} supports no claim, since some of a sweep's jobs score "
        "well by luck."
    )
    return _selection(metrics, summary, best_of=None, confirmation=None)


def selection_of_winner(
    metrics: Metrics, jobs: int, confirmed: Metrics | None = None, winners: int = 0
) -> dict[str, Any]:
    """`confirmed` are its metrics on the subjects set aside, who have had so many `winners`."""
    best = f"It is the best of {counted(jobs, 'job')} in a sweep"
    chosen = f"{_score_of(metrics)} is the score that it was chosen by, so it is optimistic"
    if confirmed is None:
        summary = f"{best}, and is not confirmed on new subjects. {chosen} and supports no claim."
        return _selection(metrics, summary, best_of=jobs, confirmation=None)
    key = ranked_key(confirmed)
    confirmation = {
        "subjects": len(confirmed["subjects"]),
        key: confirmed[key],
        "interval": confirmed["intervals"][key],
        "baseline": confirmed["baseline"][key],
        "winners": winners,
        "above_chance": winners == 1 and bool(confirmed["confirmation"]["above_chance"]),
    }
    summary = f"{confirmed_score(confirmed, winners)} {best}. {chosen}."
    return _selection(metrics, summary, best_of=jobs, confirmation=confirmation)


def confirmed_score(confirmed: Metrics, winners: int) -> str:
    key = ranked_key(confirmed)
    text = (
        f"On {_people(confirmed)} set aside before the sweep, the winner's {SCORE_NAMES[key]} is "
        f"{score(confirmed[key], confirmed['intervals'][key])}"
    )
    if winners == 1 and (verdict := confirmed["confirmation"]["above_chance"]) is not None:
        text += ", which is above chance" if verdict else ", which does not confirm it"
    text += (
        f". Chance is {score(chance_of(confirmed, key))}, and the baseline reached "
        f"{score(confirmed['baseline'][key])}."
    )
    if winners > 1:
        text += (
            f" These subjects have now judged {winners} winners, so this score is optimistic too, "
            "and confirms nothing."
        )
    return text


def selection_of_repeated_confirmation(confirmed: Metrics, winners: int) -> dict[str, Any]:
    summary = confirmed_score(confirmed, winners)
    return _selection(confirmed, summary, best_of=None, confirmation=None)


def with_selection(report: RunReport, selection: Metrics, before: Metrics | None) -> RunReport:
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
        sections.append(section if section.header else replace(section, rows=rows))
    facts = {**report.facts, Fact.VALIDATION: validation}
    return replace(report, finding=finding, sections=sections, facts=facts)


def _selection(metrics: Metrics, summary: str, **facts: Any) -> dict[str, Any]:
    return {**facts, "summary": summary, "finding": " ".join([summary, *_doubts(metrics)])}


def _score_of(metrics: Metrics) -> str:
    key = ranked_key(metrics)
    calibrated = " with calibration=subject" if metrics["calibration"] == "subject" else ""
    return f"Its {SCORE_NAMES[key]} of {score(metrics[key])} in {_people(metrics)}{calibrated}"


def _people(metrics: Metrics) -> str:
    noun = "animal" if metrics["scored_by"] == "animal" else "subject"
    return counted(len(metrics["subjects"]), f"simulated {noun}" if metrics["simulated"] else noun)


def _doubts(metrics: Metrics) -> list[str]:
    if "states" in metrics and scoring_of(metrics) == SCORING:
        unscored = {key: value for key, value in metrics.items() if key != "agreement"}
        return [state_finding(unscored | {"stability": math.nan})]  # described, with no scores
    doubts = []
    if flags := metrics.get("flags"):
        doubts.append(f"It may rely on artefacts: {listed(flags)}.")
    if confounds := metrics.get("confounds"):
        doubts.append(f"Beware: the label can also be told from the {listed(confounds)} alone.")
    return doubts
