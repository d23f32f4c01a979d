"""What a sweep says of its jobs: side by side on its page, and in each job's own report and card.

The page follows figure 39 of Ossadtchi's dissertation (2022). The best of many scores is high by
luck, so only subjects who had no part in the choice can confirm it. A job is marked with its
selection when it is written, and again once the sweep has ranked it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from cortiscope.io.colours import COLOURS
from cortiscope.io.wording import SCORE_NAMES, counted, listed, score, score_heading, unbroken
from cortiscope.reports.parts.drawing import BASELINE, CHANCE, MODEL, as_picture, figure, shorten
from cortiscope.reports.parts.page import Fact, Section, caveat_badges, render
from cortiscope.reports.runs.run_report import (
    RunReport,
    confound_warning,
    counted_people,
    described_states,
)
from cortiscope.training.summary import SCORING, RunSummary

_OPTIMISTIC = "The best of several scores is optimistic, since it was chosen on the same folds."
_SAME_DATA = (
    " A sweep compared several settings on the same data, so the scores below are "
    "optimistic, and their intervals and p-values do not allow for that."
)
_VALIDATION = (
    "Each job is shown beside chance and a baseline of band power. Its own report, linked below, "
    "says how it was validated, and whether it may have used artefacts."
)
_RESCORE_ADVICE = "To score all as today, repeat the command with another out."
_MAX_DRAWN = 40
_MAX_NAME_LENGTH = 50
MIN_SUBJECTS = 5
"""With fewer set aside, no score can be told from chance."""

Selection = dict[str, Any]
"""What a run may claim after a sweep, as metrics.json stores it."""


class Job(NamedTuple):
    folder: str
    settings: str
    """Those in which the jobs differ."""
    run: RunSummary


class Failed(NamedTuple):
    folder: str
    settings: str
    cause: str


class Confirmation(NamedTuple):
    """The winner's scores on the subjects that were set aside."""

    folder: str
    subjects: list[str]
    run: RunSummary
    winners: int
    """How many different winners were scored on them, as the sweep was extended."""


def table(jobs: Sequence[Job]) -> list[list[str]]:
    """Return the header and the rows."""
    with_sound = any(job.run.sound for job in jobs)
    header = ["Job", "Settings", f"Score: {SCORE_NAMES[jobs[0].run.ranked_by]}", "Baseline"]
    rows = [[*header, "Sound r", "In speech"] if with_sound else header]
    for folder, settings, run in jobs:
        rows.append([folder, settings, score(run.score, run.interval), score(run.baseline)])
        if with_sound:
            rows[-1] += map(score, run.sound or [None, None])
    return rows


def finding(jobs: Sequence[Job], confirmed: Confirmation | None, name: str) -> str:
    """`name` is that of the best job, which comes first."""
    result = f"{SCORE_NAMES[jobs[0].run.ranked_by]} {score(jobs[0].run.score)}"
    text = f"The best of {len(jobs)} jobs is {name} ({result}, which is optimistic)."
    if len(jobs) == 1:
        text = f"Only {name} is ranked ({result})."
    if confirmed:
        return f"{_confirmed_score(confirmed.run, confirmed.winners)} {text}"
    return f"{text} It is not confirmed on new subjects, so its score supports no claim."


def cautions(
    jobs: Sequence[Job], confirmed: Confirmation | None, earlier: Sequence[Job]
) -> list[str]:
    runs, best = [job.run for job in jobs], jobs[0].run
    notes = [_OPTIMISTIC] if len(jobs) > 1 else []
    if notes and confirmed is None and len(best.subjects) > 3:
        notes[0] += " To confirm a winner on subjects that no job sees, use split.set_aside."
    aspects: dict[str, set[object]] = {
        "their data": {run.fingerprint for run in runs},
        "calibration, and so in what a new person must provide": {run.calibrated for run in runs},
        "what they score, windows or subjects": {run.scored_by for run in runs},
    }
    for aspect, values in aspects.items():
        # Words' fingerprints also depend on where their windows lie.
        if len(values) > 1 and best.task != "words":
            notes.append(f"The jobs differ in {aspect}, so their scores are not alike.")
    if flags := [*best.flags, *best.confounds]:
        notes.append(f"The winner's own report flags: {listed(flags)}.")
    if len({len(run.states.shares) for run in runs if run.states}) > 1:
        notes.append("The jobs differ in their number of states, and fewer are more often stable.")
    if best.states and not best.states.distinct:
        notes.append("The winner's states are not distinct, however stable they are.")
    if confirmed and len(confirmed.subjects) < MIN_SUBJECTS:
        notes.append(
            "With fewer than five subjects set aside, their score is rough, and gets no verdict."
        )
    if earlier:
        notes.append(
            f"An earlier version of cortiscope scored {counted(len(earlier), 'job')} in another "
            f"way, so the ranking leaves out: {listed((job.folder for job in earlier), 8)}. "
            f"{_RESCORE_ADVICE}"
        )
    elif best.scoring != SCORING:
        notes.append(
            f"An earlier version of cortiscope scored these jobs in another way. {_RESCORE_ADVICE}"
        )
    return notes


def sweep_report(
    jobs: Sequence[Job],
    failed: Sequence[Failed] = (),
    confirmed: Confirmation | None = None,
    earlier: Sequence[Job] = (),
) -> str:
    """The best of the `jobs` comes first. The `earlier` ones were scored in another way."""
    badges = caveat_badges(
        any(job.run.simulated for job in jobs),
        any(job.run.calibrated for job in jobs),
    )
    (header, *rows), best = table(jobs), jobs[0]
    text = "Lines are 95% intervals, each for one job alone."
    if len(jobs) > _MAX_DRAWN:
        text += f" The figure shows the best {_MAX_DRAWN}."
    picture = _scores(jobs, confirmed, ", ".join(badges))
    sections = [Section("How do the settings compare?", text, [picture], header, _linked(rows))]
    notes = cautions(jobs, confirmed, earlier)
    if earlier:
        header, *rows = table(earlier)
        text = "Their scores cannot be compared with those above, only with each other."
        title = "Which jobs did an earlier version score?"
        sections.append(Section(title, text, header=header, rows=_linked(rows)))
    if confirmed:
        sections.insert(0, _confirmation(best, confirmed))
    if failed:
        notes.append(f"{counted(len(failed), 'job')} failed, as listed below.")
        sections.append(
            Section(
                "Which jobs failed?",
                "The same command, with this folder as its out, tries them again.",
                header=["Job", "Settings", "Cause"],
                rows=[[_link(folder, "error.txt"), *rest] for folder, *rest in failed],
            )
        )
    facts = {Fact.VALIDATION: _VALIDATION}
    name = best.settings if 0 < len(best.settings) <= _MAX_NAME_LENGTH else f"job {best.folder}"
    return render("Sweep report", finding(jobs, confirmed, name), badges, notes, sections, facts)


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
    summary = f"{_confirmed_score(confirmed, winners)} {best}. {chosen}."
    return _selection(run, summary, best_of=jobs, confirmation=confirmation)


def selection_of_repeated_confirmation(confirmed: RunSummary, winners: int) -> Selection:
    summary = _confirmed_score(confirmed, winners)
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
        sections.append(section if section.header else replace(section, rows=rows))
    facts = {**report.facts, Fact.VALIDATION: validation}
    return replace(report, finding=finding, sections=sections, facts=facts)


def _confirmed_score(confirmed: RunSummary, winners: int) -> str:
    text = (
        f"On {_people(confirmed)} set aside before the sweep, the winner's "
        f"{SCORE_NAMES[confirmed.ranked_by]} is {score(confirmed.score, confirmed.interval)}"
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
    return f"Its {SCORE_NAMES[run.ranked_by]} of {score(run.score)} in {_people(run)}{calibrated}"


def _people(run: RunSummary) -> str:
    return counted_people(len(run.subjects), run.simulated, run.scored_by)


def _caveats(run: RunSummary) -> list[str]:
    if run.states and run.scoring == SCORING:
        return [described_states(run.states, _people(run), run.new_subjects)]
    caveats = [f"It may rely on artefacts: {listed(run.flags)}."] if run.flags else []
    return [*caveats, confound_warning(run.confounds)] if run.confounds else caveats


def _linked(rows: list[list[str]]) -> list[list[str]]:
    return [
        [_link(folder, "report.html"), settings, *map(unbroken, scores)]
        for folder, settings, *scores in rows
    ]


def _confirmation(best: Job, confirmed: Confirmation) -> Section:
    text = f"No job saw {listed(confirmed.subjects)}. "
    if confirmed.winners == 1:
        text += "Only the winner's predictor was scored on them, so theirs is the score to report."
    else:
        text += "Earlier winners were scored on them too. To confirm this one, record new subjects."
    rows = [
        [
            _link(folder, "report.html"),
            subjects,
            score(run.score, run.interval),
            score(run.baseline),
        ]
        for folder, subjects, run in (
            (best.folder, f"{len(best.run.subjects)}, which chose it", best.run),
            (confirmed.folder, f"{len(confirmed.subjects)}, set aside", confirmed.run),
        )
    ]
    header = ["Report", "Subjects", f"Score: {SCORE_NAMES[best.run.ranked_by]}", "Baseline"]
    return Section("Does the winner hold in new subjects?", text, header=header, rows=rows)


def _link(folder: str, file: str) -> str:
    return Markup('<a href="{}/{}">{}</a>').format(quote(folder), file, folder)


@as_picture("Each job's score with its interval, beside its baseline")
def _scores(jobs: Sequence[Job], confirmed: Confirmation | None, caveat: str) -> Figure:
    jobs = jobs[:_MAX_DRAWN]
    labels = [job.settings for job in jobs]
    if max(map(len, labels)) > _MAX_NAME_LENGTH:  # The table has the keys.
        labels = [re.sub(r"(^| )[+\w.]+=", ", ", label).removeprefix(", ") for label in labels]
    shown = [
        (f"{shorten(job.folder)}: {shorten(label, _MAX_NAME_LENGTH)}".rstrip(": "), job.run, MODEL)
        for job, label in zip(jobs, labels, strict=True)
    ]
    if confirmed:
        shown.insert(0, ("The winner, on the subjects set aside", confirmed.run, COLOURS[1]))
    names, runs, colours = zip(*shown, strict=True)
    picture, places = figure(1.3 + 0.3 * len(shown), caveat), np.arange(len(shown))
    model, baseline, low, high = np.array(
        [[run.score, run.baseline, *run.interval] for run in runs], dtype=float
    ).T
    axes = picture.subplots()
    chance = jobs[0].run.chance
    first = int(bool(confirmed))
    axes.hlines(places, low, high, colors=list(colours))
    if confirmed:
        axes.plot(model[0], 0, "D", color=colours[0], label="Set aside", zorder=3)
    axes.plot(model[first:], places[first:], "o", color=MODEL, label="Model", zorder=3)
    axes.plot(baseline, places, "s", color=BASELINE, markerfacecolor="white", label="Baseline")
    axes.axvline(chance, linestyle=":", color=CHANCE, label="Chance")
    axes.set_yticks(places, names)
    heading = score_heading(jobs[0].run.ranked_by)
    axes.set(title="Which does best?", xlabel=heading, ylim=(len(shown) - 0.5, -0.5))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return picture
