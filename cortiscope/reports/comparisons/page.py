"""The page of a comparison: the answer, the scores, the differences, and each person's part."""

from collections.abc import Collection, Iterator, Sequence
from urllib.parse import quote

import numpy as np
from markupsafe import Markup

from cortiscope.io.run_files import METRICS, REPORT
from cortiscope.io.wording import (
    counted,
    joined,
    listed,
    p_value,
    percent,
    score,
    score_name,
    unbroken,
)
from cortiscope.reports.comparisons import figures, findings, tables
from cortiscope.reports.parts.drawing import shorten
from cortiscope.reports.parts.figure_files import with_figure_files
from cortiscope.reports.parts.page import Fact, Section, caveat_badges, checksums_of, render
from cortiscope.training.comparison import MAX_PAIRED_IN_A_SWEEP, Comparison, ModelPair
from cortiscope.training.entries import (
    ALL,
    Entry,
    FinishedJob,
    StudyScores,
    confounds_of,
    label,
    short_value,
)

_MAX_PAIRS_DRAWN = 36
_MAX_PAIRS_OF_A_WINNER = 4
_MAX_OPEN_ROWS = 12
_MAX_PAIRED_NAME_LENGTH = 23
_SPREAD = "Brackets hold a 95% interval, and ± gives the SD over seeds. Seeds are never ranked."
_COST = (
    "CPU time is that of training and applying the model in all folds. It is less where features "
    "were found in the cache."
)
_METHOD = (
    "The person is the unit. Two models are compared within each person, with a permutation p that "
    "is corrected for the number of pairs in the study. Across studies, each study counts alike, "
    "however many people it has."
)
_PROTOCOLS = {
    "subject": "on people whom the model was not trained on",
    "own": "by a model of each person, on sessions or time that it was not trained on",
    "evaluation": "by a model that was trained on another study",
}


def comparison_page(
    comparison: Comparison, taken: Collection[str] = ()
) -> tuple[str, dict[str, bytes]]:
    """Return the page, and the files of its figures, none of which has a stem that is `taken`."""
    jobs = comparison.jobs
    badges = caveat_badges(
        any(job.run.simulated for job in jobs), any(job.run.calibrated for job in jobs)
    )
    caveat, notes = ", ".join(badges), findings.cautions(comparison)
    if comparison.failed:
        notes.append(f"{counted(len(comparison.failed), 'job')} failed, as listed below.")
    sections = [
        *_confirmation(comparison),
        *_curves(comparison, caveat),
        *_scores(comparison, caveat),
        *_settings(comparison, caveat),
        *_differences(comparison, caveat),
        *_people(comparison, caveat),
        *_other_jobs(comparison),
    ]
    facts = {Fact.VALIDATION: _validation(comparison), Fact.ARTEFACTS: _artefacts(jobs)}
    if not all(job.run.states for job in jobs):
        facts[Fact.CONFOUNDS] = _confounds(comparison)
    if comparison.pairs:
        facts[Fact.METHOD] = _METHOD
    title = "Sweep report" if comparison.kind == "sweep" else "Comparison"
    sections, files = with_figure_files(sections, taken)
    finding, checksums = findings.finding(comparison), checksums_of(files.values())
    return render(title, finding, badges, notes, sections, facts, checksums), files


def _validation(comparison: Comparison) -> str:
    studies: dict[str, list[str]] = {}
    for study in comparison.whole_studies:
        job = study.job
        kind = "subject" if job.shares_training else "own" if job.folds else "evaluation"
        studies.setdefault(_PROTOCOLS[kind], []).append(study.whole)
    if len(studies) == 1:
        return f"Scored {next(iter(studies))}."
    return " ".join(f"Scored {how}: {listed(names)}." for how, names in studies.items())


def _confounds(comparison: Comparison) -> str:
    studies: dict[str, list[str]] = {}
    for study in comparison.studies:
        studies.setdefault(confounds_of(study.jobs).brief, []).append(study.name)
    return " ".join(f"In {joined(names)}: {found}." for found, names in studies.items())


def _artefacts(jobs: Sequence[FinishedJob]) -> str:
    flagged = [f"{job.folder} ({listed(job.run.flags)})" for job in jobs if job.run.flags]
    text = "A job's own report says whether it may have used artefacts."
    if flagged:
        text += f" Flagged: {listed(flagged, 8)}."
    if unreported := [job for job in jobs if not job.has_report]:
        text += (
            f" Only cross-validated, and so not checked: {counted(len(unreported), 'job')}. For "
            "the report and predictor of one, run cortiscope train --config-name FOLDER/"
            "config.yaml with its folder. For all, repeat the command with refit=true."
        )
    return text


def _scores(comparison: Comparison, caveat: str) -> Iterator[Section]:
    ranking, studies = comparison.ranking, comparison.studies
    pictures = []
    alone = ranking or (studies[0] if len(studies) == 1 else None)
    if alone and (len(alone.entries) > 1 or not comparison.curves):
        pictures.append(figures.score_figure(alone, comparison.confirmed, caveat))
    if ranking and len(studies) == len(comparison.whole_studies):
        text = f"{_SPREAD} {_COST}"
        if len(ranking.entries) > figures.MAX_DRAWN:
            text += f" The figure shows the best {figures.MAX_DRAWN}."
        header, *rows = _ranking_rows(ranking, list(comparison.searched))
        yield Section("How do the settings compare?", text, pictures, header, rows)
        for study in (study for study in studies if study is not ranking):
            header, *rows = _ranking_rows(study, [])
            people = joined(study.job.run.subjects, most=24)
            text = f"These jobs were scored on {people}, and so are not ranked above."
            yield Section("Which jobs were scored on other people?", text, (), header, rows)
        return
    rows = [
        tables.study_cells(study) + [_cell(comparison, study, name) for name in comparison.models]
        for study in studies
    ]
    text = (
        f"Each score links to its job. {_SPREAD} Below a score is the mean of each person's own, "
        f"where that differs: the differences are of those means. {_COST}"
    )
    header = [*tables.STUDY_HEADER, *comparison.models]
    header, *rows = tables.with_confounds([header, *rows], [study.jobs for study in studies])
    yield Section("How well does each model do in each study?", text, pictures, header, rows)


def _ranking_rows(study: StudyScores, keys: Sequence[str]) -> list[list[str]]:
    """Each of the `keys` gets a column, in place of the one column of settings."""
    (first, name, *header), *rows = tables.ranking_rows(study)
    table = [[first, *(keys or [name]), *header]]
    for entry, (_, model, *cells) in zip(study.entries, rows, strict=True):
        links = Markup(" ").join(_job_link(job, job.folder) for job in entry.jobs)
        values = [short_value(entry.job.settings[key]) for key in keys] or [model]
        numbers = header.index("Confounds") if "Confounds" in header else len(cells)
        table.append([links, *values, *map(unbroken, cells[:numbers]), *cells[numbers:]])
    return table


def _cell(comparison: Comparison, study: StudyScores, model: str) -> str:
    if not (entry := study.entry(model)):
        return tables.missing_cell(comparison, study, model)
    value, _, spread = tables.with_spread(entry, study).partition(" ")
    lines = [unbroken(f"CPU {tables.cost(entry)}")]
    if not study.pooled and (mean := score(entry.person_scores.mean())) != value:
        lines.insert(0, unbroken(f"per person {mean}"))
    return Markup("{} <small>{}<br>{}</small>").format(
        _job_link(entry.job, value), unbroken(spread), Markup("<br>").join(lines)
    )


def _curves(comparison: Comparison, caveat: str) -> Iterator[Section]:
    if not (curves := comparison.curves):
        return
    pictures = [
        figures.curve_figure([curve for curve in curves if curve.study == name], caveat).about(name)
        for name in dict.fromkeys(curve.study for curve in curves)
    ]
    text = (
        "Each fold was trained on fewer people, while the people who were scored stayed the same. "
        "The bands are 95% intervals, and a dashed line is the mean of each person's own score. "
        "The answer rests on the last doubling: more people are likely to help if it gave a clear "
        f"gain, and unlikely to if it gave under {findings.NEGLIGIBLE_GAIN} at most. A model that "
        "is still at chance may yet need far more."
    )
    rows = [[f"{c.model} in {c.study}", findings.curve_answer(c, named=False)] for c in curves]
    yield Section("Should I record more?", text, pictures, rows=rows if len(rows) > 1 else ())


def _settings(comparison: Comparison, caveat: str) -> Iterator[Section]:
    ranking, shares = comparison.ranking, comparison.importances
    if not (ranking and comparison.searched and len(ranking.entries) > 2):
        return
    text = "Each dot is an entry of the table, the diamond is the best, and the dotted line chance."
    if shares:
        text += (
            " A setting's importance is its share in how the scores of these jobs vary, by trees "
            "that were fitted to them. It holds for the ranges that were tried, and is rough with "
            "few jobs."
        )
    if np.ptp([entry.score for entry in ranking.entries]) < findings.NEGLIGIBLE_GAIN:
        text += f" All the scores lie within {findings.NEGLIGIBLE_GAIN}, so none mattered much."
    yield Section(
        "Which settings mattered?",
        text,
        [figures.setting_figure(ranking, comparison.searched, shares, caveat)],
        ["Setting", "Importance", "In the best"],
        [
            [key, percent(share), short_value(ranking.entries[0].job.settings[key])]
            for key, share in shares.items()
        ],
    )


def _differences(comparison: Comparison, caveat: str) -> Iterator[Section]:
    studies = [comparison.ranking] if comparison.ranking else comparison.whole_studies
    studies = [study for study in studies if len(study.entries) > 1]
    if not studies:
        return
    by_study = [pair for study in studies for pair in _shown_pairs(comparison, study)]
    together = comparison.pairs_in(ALL) if len(studies) > 1 else []
    if comparison.ranking and max(map(len, comparison.models)) > _MAX_PAIRED_NAME_LENGTH:
        jobs = {(s.name, e.model): f"job {e.job.folder}" for s in studies for e in s.entries}
        by_study = [
            pair._replace(model=jobs[pair.study, pair.model], other=jobs[pair.study, pair.other])
            for pair in by_study
        ]
    metrics = {study.job.compared_name for study in studies}
    text = (
        "Lines are 95% intervals, each for one pair alone. A filled mark is clear after the "
        "correction, and a grey one has too few people to tell."
    )
    if any(study.job.shares_training for study in studies):
        text += " Both interval and p allow for people who share their training data."
    if len(metrics) > 1:
        text += " Across studies, differences in different kinds of score are averaged as they are."
    if comparison.kind == "sweep" and len(comparison.models) > MAX_PAIRED_IN_A_SWEEP:
        text += f" Only the best {MAX_PAIRED_IN_A_SWEEP} are paired."
    panels: dict[str, dict[str, ModelPair]] = {}
    for lead in together[:_MAX_PAIRS_DRAWN]:
        names = {lead.model, lead.other}
        same = (p.seen_from(lead.model) for p in (*by_study, lead) if {p.model, p.other} == names)
        panels[_title(lead, 16, panels)] = {pair.study: pair for pair in same}
    if not together:
        rows: dict[str, ModelPair] = {}
        for pair in by_study:
            rows[_title(pair, _MAX_PAIRED_NAME_LENGTH, rows)] = pair
        panels = {"Which differences are more than noise?": rows}
    unit = metrics.pop() if len(metrics) == 1 else "each study's score"
    picture = figures.forest_figure(panels, unit, caveat)
    header = ["Study", "Model", "Other", "Difference", "Corrected p", "Verdict"]
    shown = together or by_study
    yield Section(
        "Are the differences more than noise?", text, [picture], header, list(map(_row, shown))
    )
    if together:
        title, folded = "The differences in each study", len(by_study) > _MAX_OPEN_ROWS
        yield Section(title, header=header, rows=list(map(_row, by_study)), folded=folded)


def _title(pair: ModelPair, length: int, taken: Collection[str]) -> str:
    title = f"{shorten(pair.model, length)} − {shorten(pair.other, length)}"
    return f"{title} ({len(taken) + 1})" if title in taken else title


def _row(pair: ModelPair) -> list[str]:
    value, low, high = pair.difference[:3]
    difference = unbroken(score(value, [low, high], "+z.3f"))
    return [*pair[:3], difference, p_value(pair.p), findings.verdict(pair)]


def _shown_pairs(comparison: Comparison, study: StudyScores) -> list[ModelPair]:
    """Of a sweep's many pairs, those of the best entry with the next few."""
    pairs = comparison.pairs_in(study.name)
    if study is comparison.ranking and len(study.entries) > _MAX_PAIRS_OF_A_WINNER:
        return pairs[:_MAX_PAIRS_OF_A_WINNER]
    return pairs


def _people(comparison: Comparison, caveat: str) -> Iterator[Section]:
    for study in comparison.whole_studies:
        if not (pairs := _shown_pairs(comparison, study)[:_MAX_PAIRS_DRAWN]):
            continue
        metric, side = study.score_name, "Above"
        text = f"Each dot is one person's {metric}, and the dotted lines are chance."
        if study.pooled:
            shown = "the mean probability that the model gave to their true class"
            if study.job.people.metric == "mae":
                shown, side = "their mean absolute error", "Below"
            text = (
                f"One person has no score here, so each dot, as in scores.csv, is {shown}. The "
                f"differences are of the {metric} of all people together, by leaving out each "
                "person in turn."
            )
        text += f" {side} the diagonal, the model on the left is ahead."
        picture = figures.person_figure(study, pairs, caveat).about(study.name)
        yield Section(f"How did each person in {study.name} fare?", text, [picture])


def _confirmation(comparison: Comparison) -> Iterator[Section]:
    if not ((confirmed := comparison.confirmed) and (winner := comparison.winner)):
        return
    text = f"No job saw {joined(confirmed.subjects, 'or', 24)}. "
    if confirmed.winners == 1:
        text += "Only the winner's predictor was scored on them, so theirs is the score to report."
    else:
        text += "Earlier winners were scored on them too. To confirm this one, record new subjects."
    best = winner.job
    rows = [
        [_link(folder, REPORT), people, score(run.score, run.interval), score(run.baseline)]
        for folder, people, run in (
            (best.folder, f"{len(best.run.subjects)}, which chose it", best.run),
            (confirmed.folder, f"{len(confirmed.subjects)}, set aside", confirmed.run),
        )
    ]
    header = [
        "Report",
        "Subjects",
        f"Score: {score_name(best.run.ranked_by, best.run.scored_by)}",
        "Baseline",
    ]
    yield Section("Does the winner hold in new subjects?", text, header=header, rows=rows)


def _other_jobs(comparison: Comparison) -> Iterator[Section]:
    if earlier := comparison.earlier:
        entries = [Entry(label(job.settings), [job]) for job in earlier]
        header, *rows = _ranking_rows(StudyScores("", entries, ""), [])
        text = "Their scores cannot be compared with those above, only with each other."
        yield Section("Which jobs did an earlier version score?", text, header=header, rows=rows)
    if comparison.failed:
        yield Section(
            "Which jobs failed?",
            "To retry the failed jobs, repeat the command with out= set to this folder.",
            header=["Job", "Settings", "Cause"],
            rows=[
                [_link(folder, "error.txt"), label(settings), cause]
                for folder, settings, cause in comparison.failed
            ],
        )


def _job_link(job: FinishedJob, text: str) -> Markup:
    return _link(job.folder, REPORT if job.has_report else METRICS, text)


def _link(folder: str, file: str, text: str = "") -> Markup:
    place = quote(folder, errors="surrogateescape")
    return Markup('<a href="{}/{}">{}</a>').format(place, file, text or folder)
