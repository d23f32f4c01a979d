"""How well a number for each person or row was estimated."""

import math
from pathlib import PurePath

import numpy as np
from matplotlib.figure import Figure

from cortiscope.io.wording import counted, number, score, score_heading
from cortiscope.reports.parts.drawing import BASELINE, CHANCE, MODEL, as_picture, figure, shorten
from cortiscope.reports.parts.figure_tables import tabulate
from cortiscope.reports.parts.page import Section
from cortiscope.reports.runs.label_sections import score_notes
from cortiscope.training.number_results import NumberResult
from cortiscope.training.results import Scores

_MAX_JOINED_SUBJECTS = 60


def number_sections(result: NumberResult, caveat: str) -> list[Section]:
    return [_estimate_section(result, caveat), _score_section(result, caveat), _table(result)]


def error_sentence(result: NumberResult) -> str:
    """Return the finding's sentence on the mean absolute error."""
    error, guess = (number(s.values["mae"], result.unit) for s in (result.model, result.guess))
    text = f"The model is off by {error} on average, and guessing the training mean by {guess}"
    if result.verdict.above_chance and not result.error_saved_interval[0] > 0:
        text += ", which is not clearly worse"
    if result.scored_by == "row" and not math.isnan(within := result.correlation_within):
        text += f". Within subjects, the correlation is {within:z.2f}"
    return f"{text}."


def _estimate_section(result: NumberResult, caveat: str) -> Section:
    text = (
        f"Each point is one {result.scored_by}: the mean of the estimates for its windows. On the "
        "dashed line, estimates would be exact; on the dotted one, they would be the training mean."
    )
    if result.scored_by == "row":
        text += " Thin lines join the rows of one subject."
    title = f"How close is the estimated {shorten(result.names[0], 40)}?"
    return Section(title, text, [_estimates(result, caveat)], leading=True)


def _score_section(result: NumberResult, caveat: str) -> Section:
    def error(scores: Scores) -> str:
        low, high = map(number, scores.intervals["mae"])
        text = number(scores.values["mae"], result.unit)
        return f"{text} ({low} to {high})" if result.group_count > 1 else text

    both = (result.model, result.baseline)
    rows = [
        [score_heading(key), *(score(s.values[key], s.intervals[key]) for s in both), score(0.0)]
        for key in ("correlation", "r2")
    ]
    rows.insert(1, [score_heading("mae"), *map(error, (*both, result.guess))])
    text = f"Scores are of {counted(len(result.units.labels), result.scored_by)}"
    if result.cross_validated:
        text += (
            f", each estimated in one of {len(result.split.folds)} folds by {result.group_name}. "
            "The folds are stratified, so that their means are similar. Truth and estimate are "
            "measured from their fold's training mean, or a model that only guessed that mean "
            "would correlate negatively. Without this, the correlation is "
            f"{score(result.correlation_pooled)}"
        )
    text += "." + score_notes(result, "numbers")
    header = [caveat or "Score", "Model", "Band power", "Guessing the mean"]
    return Section("How accurate is the model?", text, header=header, rows=rows)


def _table(result: NumberResult) -> Section:
    by_row = result.scored_by == "row"
    rows = [
        [
            row["subject"],
            *([f"{PurePath(row['path']).name}, from {row['start']:g} s"] if by_row else []),
            *map(number, (row["label"], row["prediction"], row["prediction"] - row["label"])),
            f"{row['windows']:,}",
        ]
        for row in result.subject_predictions.to_dict("records")
    ]
    header = [
        "Subject",
        *(["Recording"] if by_row else []),
        "True",
        "Estimated",
        "Error",
        "Windows",
    ]
    title = f"The estimate for each {result.scored_by}"
    return Section(title, header=header, rows=rows, folded=True)


@as_picture(
    "Each estimate against the truth, for the model and for band power", "estimates_against_truth"
)
def _estimates(result: NumberResult, caveat: str) -> Figure:
    units, picture = result.units, figure(4.5, caveat)
    true, guess = units.labels[:, 0], result.guesses[units.windows].mean()
    name = shorten(result.names[0]) + (f" ({shorten(result.unit, 12)})" if result.unit else "")
    shown = np.r_[true, units.outputs[:, 0], units.baseline_outputs[:, 0], guess]
    limits = shown.min() - 0.05 * np.ptp(shown), shown.max() + 0.05 * np.ptp(shown)
    subjects = np.unique(units.subjects)
    joined = subjects if len(subjects) <= _MAX_JOINED_SUBJECTS else subjects[:0]
    panels = [
        ("Model", units.outputs[:, 0], result.model, MODEL),
        ("Band power", units.baseline_outputs[:, 0], result.baseline, BASELINE),
    ]
    quantity = result.names[0] + (f" ({result.unit})" if result.unit else "")
    columns = {f"{quantity}, estimated by {title.lower()}": values for title, values, *_ in panels}
    people = result.subject_predictions["subject"].to_numpy()
    tabulate(picture, {"Subject": people, f"{quantity}, true": true, **columns})
    for axes, (title, estimates, scores, colour) in zip(
        picture.subplots(1, 2), panels, strict=True
    ):
        axes.plot(limits, limits, "--", color=CHANCE, linewidth=0.9, label="Exact")
        axes.axhline(guess, linestyle=":", color=CHANCE, label="Guessing the mean")
        for subject in joined:
            rows = np.flatnonzero(units.subjects == subject)
            rows = rows[np.argsort(true[rows])]
            axes.plot(true[rows], estimates[rows], color=colour, linewidth=0.6, alpha=0.5)
        axes.plot(true, estimates, "o", color=colour, alpha=0.8, ms=6 if len(true) < 100 else 3)
        correlation, error = scores.values["correlation"], scores.values["mae"]
        axes.set(
            title=f"{title}: r = {score(correlation)}, off by {number(error)} on average",
            xlabel=f"True {name}",
            ylabel=f"Estimated {name}",
            xlim=limits,
            ylim=limits,
            aspect="equal",
        )
    picture.axes[0].legend(loc="upper left")
    return picture
