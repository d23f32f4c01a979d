"""A comparison's tables: as rows for a terminal, and as files of CSV and LaTeX."""

import math
import re
from collections.abc import Sequence

import pandas as pd

from cortiscope.io.wording import UNDEFINED, by_unit, number, printable, score
from cortiscope.training.comparison import Comparison
from cortiscope.training.entries import (
    MODEL,
    STUDY,
    Entry,
    FinishedJob,
    StudyScores,
    confounds_of,
    label,
)

FAILED = "failed"
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # A row that began with one of these would be read as part of the line break before it.
    "[": "{[}",
    "*": "{*}",
    UNDEFINED: "--",
    "±": r"$\pm$",
}


def with_spread(entry: Entry, study: StudyScores) -> str:
    """The mean and SD of several seeds, or one job's score and interval.

    Where some of a study's AUCs are by window and some by person, each says which.
    """
    scored_by = entry.job.run.scored_by
    unit = "" if scored_by == study.scored_by else by_unit(study.metric, scored_by)
    if len(entry.jobs) > 1:
        return f"{score(entry.score)} ± {score(entry.sd)}{unit}"
    return score(entry.score, entry.interval) + unit


def cost(entry: Entry) -> str:
    return number(float(f"{entry.cpu_seconds:.2g}"), "s")


def ranking_rows(study: StudyScores) -> list[list[str]]:
    """Return the header, and a row for each entry. The settings are in the second column."""
    with_sound = any(job.run.sound for job in study.jobs)
    header = ["Job", "Settings", f"Score: {study.score_name}", "Baseline", "CPU time"]
    rows = [[*header, "Sound r", "In speech"] if with_sound else header]
    for entry in study.entries:
        folders = ",".join(job.folder for job in entry.jobs)
        scores = with_spread(entry, study), score(entry.baseline)
        rows.append([folders, entry.model, *scores, cost(entry)])
        if with_sound:
            rows[-1] += map(score, entry.job.run.sound or [None, None])
    return with_confounds(rows, [entry.jobs for entry in study.entries])


def with_confounds(rows: list[list[str]], jobs: Sequence[Sequence[FinishedJob]]) -> list[list[str]]:
    """Add a last column if any job has a confound. `jobs` are of each row below the header."""
    checks = list(map(confounds_of, jobs))
    if not any(check.flagged for check in checks):
        return rows
    cells = ["Confounds", *(check.brief if check.flagged else check.cell for check in checks)]
    return [[*row, cell] for row, cell in zip(rows, cells, strict=True)]


def study_cells(study: StudyScores) -> list[str]:
    """What a row of the table of models by studies begins with."""
    run = study.job.run
    return [study.name, str(len(run.subjects)), study.score_name, score(run.chance)]


STUDY_HEADER = ["Study", "People", "Score", "Chance"]


def missing_cell(comparison: Comparison, study: StudyScores, model: str) -> str:
    wanted = {STUDY: study.whole, MODEL: model}.items()
    return FAILED if any(wanted <= job.settings.items() for job in comparison.failed) else UNDEFINED


def grid_rows(comparison: Comparison, costs: bool = False) -> list[list[str]]:
    """Return the header, and a row for each study with a column for each model."""
    rows = [[*STUDY_HEADER, *comparison.models]]
    for study in comparison.studies:
        rows.append(study_cells(study))
        for model in comparison.models:
            if entry := study.entry(model):
                rows[-1].append(with_spread(entry, study) + (f", {cost(entry)}" if costs else ""))
            else:
                rows[-1].append(missing_cell(comparison, study, model))
    return with_confounds(rows, [study.jobs for study in comparison.studies])


def latex(comparison: Comparison) -> str:
    """Return a `tabular` for booktabs."""
    ranked = comparison.ranking if len(comparison.studies) == 1 else None
    header, *rows = ranking_rows(ranked) if ranked else grid_rows(comparison, costs=True)

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(latex_text, cells)) + r" \\"

    lines = [
        r"% Made with cortiscope. It needs \usepackage{booktabs}.",
        "% A score comes with its 95% interval, or with its SD over seeds, and its CPU time.",
        rf"\begin{{tabular}}{{{'l' * len(header)}}}",
        *(r"\toprule", line(header), r"\midrule", *map(line, rows), r"\bottomrule"),
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def latex_text(text: str) -> str:
    unjoined = re.split(r"(?<=-)(?=-)", printable(text))  # Two hyphens would become a dash.
    return "{}".join("".join(_LATEX.get(sign, sign) for sign in part) for part in unjoined)


def _qualifiers(jobs: Sequence[FinishedJob]) -> dict[str, str]:
    """Return the columns that say what a score is of, and whether it may be trusted."""
    check = confounds_of(jobs)
    return {
        "scored_by": jobs[0].run.scored_by,
        "confounds": check.cell,
        "confound_verdict": check.verdict,
        "confounds_not_excluded": ", ".join(check.not_excluded),
    }


def entry_table(comparison: Comparison) -> pd.DataFrame:
    rows = [
        {
            "study": study.name,
            "model": entry.model,
            "metric": study.metric,
            "score": entry.score,
            "low": entry.interval[0],
            "high": entry.interval[1],
            "sd": entry.sd,
            "seeds": len(entry.jobs),
            "person_mean": math.nan if study.pooled else entry.person_scores.mean(),
            "chance": entry.job.run.chance,
            "baseline": entry.baseline,
            "people": len(entry.job.run.subjects),
            **_qualifiers(entry.jobs),
            "cpu_seconds": entry.cpu_seconds,
            "jobs": " ".join(job.folder for job in entry.jobs),
        }
        for study in comparison.studies
        for entry in study.entries
    ]
    return pd.DataFrame(rows)


def person_table(comparison: Comparison) -> pd.DataFrame:
    rows = [
        (study.name, entry.model, subject, entry.job.people.metric, value)
        for study in comparison.studies
        for entry in study.entries
        for subject, value in entry.person_scores.items()
    ]
    return pd.DataFrame(rows, columns=["study", "model", "subject", "metric", "score"])


def pair_table(comparison: Comparison) -> pd.DataFrame:
    columns = ["study", "model", "other", "difference", "low", "high", "p"]
    rows = [
        (*pair[:3], *pair.difference[:3], pair.p, pair.difference.p, pair.difference.units)
        for pair in comparison.pairs
    ]
    table = pd.DataFrame(rows, columns=[*columns, "p_uncorrected", "units"])
    return table.assign(
        confounds=[confounds_of(comparison.jobs_of(pair)).cell for pair in comparison.pairs],
        too_few=[pair.too_few for pair in comparison.pairs],
    )


def job_table(comparison: Comparison) -> pd.DataFrame:
    """Return a sweep's jobs, the best entry's first. Each setting has a column, at the end."""

    def of_job(job: FinishedJob) -> dict[str, object]:
        run = job.run
        scores = {run.ranked_by: run.score, "low": run.interval[0], "high": run.interval[1]}
        known = {"baseline": run.baseline, "scoring": run.scoring, **_qualifiers([job])}
        return {"job": job.folder, "settings": label(job.settings), **scores, **known}

    rows = []
    for study in sorted(comparison.studies, key=lambda study: study is not comparison.ranking):
        for rank, entry in enumerate(study.entries, 1):
            place = {"study": study.name, "rank": rank if len(study.entries) > 1 else None}
            spread = {"mean": entry.score, "sd": entry.sd, "seeds": len(entry.jobs)}
            rows += [{**of_job(job), **place, **spread, **job.settings} for job in entry.jobs]
    rows += [of_job(job) | dict(job.settings) for job in comparison.earlier]
    for folder, settings, cause in comparison.failed:
        rows.append({"job": folder, "settings": label(settings), "error": cause, **settings})
    metrics = dict.fromkeys(job.run.ranked_by for job in (*comparison.jobs, *comparison.earlier))
    numbers = [*metrics, "low", "high", "baseline"]
    columns = ["job", "settings", *numbers, "error", "scoring", "study", "rank", "mean", "sd"]
    columns += ["seeds", *_qualifiers(comparison.jobs)]
    table = pd.DataFrame(rows, columns=[*columns, *comparison.jobs[0].settings])
    whole = dict.fromkeys(["scoring", "rank", "seeds"], "Int64")
    return table.astype(dict.fromkeys(numbers, float) | whole)
