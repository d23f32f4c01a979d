"""The figures of a comparison. The ranking follows figure 39 of Ossadtchi's dissertation (2022)."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cortiscope.io.colours import COLOURS, class_colours
from cortiscope.io.wording import SCORE_NAMES, score_heading
from cortiscope.reports.comparisons.findings import MAX_NAME_LENGTH
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    MARKERS,
    MODEL,
    WIDTH,
    as_picture,
    figure,
    grid_figure,
    log_axis,
    shorten,
)
from cortiscope.reports.parts.figure_tables import tabulate
from cortiscope.training.comparison import Confirmation, LearningCurve, ModelPair
from cortiscope.training.entries import ALL, Entry, StudyScores
from features.arrays import Array

MAX_DRAWN = 40
_COLUMNS = 3
_DOT_COLUMNS = 4


@as_picture("Each entry's score with its interval, beside its baseline", "scores")
def score_figure(study: StudyScores, confirmed: Confirmation | None, caveat: str) -> Figure:
    entries = study.entries[:MAX_DRAWN]
    names = _short_labels(entries)
    rows = [[entry.score, entry.baseline, *entry.interval] for entry in entries]
    if confirmed:
        run = confirmed.run
        names.insert(0, "The winner, on the subjects set aside")
        rows.insert(0, np.array([run.score, run.baseline, *run.interval], dtype=float).tolist())
    picture, places = figure(1.3 + 0.3 * len(rows), caveat), np.arange(len(rows))
    (model, baseline, low, high), first = np.transpose(rows), int(bool(confirmed))
    axes = picture.subplots()
    heading = score_heading(study.metric)
    whole_names = [*names[:first], *(entry.model for entry in entries)]
    columns = {heading: model, "95% interval, low": low, "95% interval, high": high}
    tabulate(
        axes,
        {"Model": whole_names, **columns, "Baseline": baseline, "Chance": study.job.run.chance},
    )
    axes.hlines(places, low, high, colors=[COLOURS[1]] * first + [MODEL] * len(entries))
    if confirmed:
        axes.plot(model[0], 0, "D", color=COLOURS[1], label="Set aside", zorder=3)
    axes.plot(model[first:], places[first:], "o", color=MODEL, label="Model", zorder=3)
    seeds = [
        (job.run.score, place)
        for place, entry in enumerate(entries, first)
        for job in entry.jobs
        if len(entry.jobs) > 1
    ]
    if seeds:
        axes.plot(*np.array(seeds, dtype=float).T, "|", color=CHANCE, ms=10, label="One seed")
    axes.plot(baseline, places, "s", color=BASELINE, markerfacecolor="white", label="Baseline")
    axes.axvline(study.job.run.chance, linestyle=":", color=CHANCE, label="Chance")
    axes.set_yticks(places, names)
    axes.set(
        title="How well does each model score?", xlabel=score_heading(study.metric, study.scored_by)
    )
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return picture


@as_picture("A forest plot: each difference between two models, with its interval", "differences")
def forest_figure(panels: Mapping[str, Mapping[str, ModelPair]], unit: str, caveat: str) -> Figure:
    """`panels` has the title of each, and within it the name of each row."""
    names = list(dict.fromkeys(name for rows in panels.values() for name in rows))
    names.sort(key=lambda name: name == ALL)
    columns = min(len(panels), _COLUMNS)
    picture, grid = grid_figure(len(panels), columns, 0.9 + 0.24 * len(names), 0.5, caveat)
    # The interval of two or three people would flatten all the others.
    differences = [pair.difference for rows in panels.values() for pair in rows.values()]
    ends = [end for found in differences for end in found[: 3 if found.units > 3 else 1]]
    reach = 1.15 * np.nanmax(np.abs([0.05, *ends]))
    for number, (axes, (title, rows)) in enumerate(zip(grid, panels.items(), strict=True)):
        for name, pair in rows.items():
            (value, low, high), place = pair.difference[:3], names.index(name)
            who = {"Study": [pair.study], "Model": pair.model, "Other": pair.other}
            interval = {"95% interval, low": low, "95% interval, high": high}
            tabulate(
                picture, {**who, f"Difference in {unit}": value, **interval, "Corrected p": pair.p}
            )
            colour = BASELINE if pair.too_few else MODEL
            axes.hlines(place, low, high, colors=colour)
            face = colour if pair.clear else "white"
            axes.plot(value, place, "D" if name == ALL else "o", color=colour, mfc=face, zorder=3)
        axes.axvline(0, linestyle=":", color=CHANCE)
        shown = [shorten(name, MAX_NAME_LENGTH if columns == 1 else 24) for name in names]
        axes.set_yticks(range(len(names)), shown if number % columns == 0 else [""] * len(names))
        axes.set(title=title, xlim=(-reach, reach), ylim=(len(names) - 0.5, -0.5))
        axes.xaxis.set_major_locator(MaxNLocator(4, symmetric=True))
    picture.supxlabel(f"Difference in {unit}: to the right, the first is ahead", size=10)
    return picture


@as_picture("Each person's score with one model against their score with another", "subject_scores")
def person_figure(study: StudyScores, pairs: Sequence[ModelPair], caveat: str) -> Figure:
    scores = pd.DataFrame({entry.model: entry.person_scores for entry in study.entries})
    names = dict(zip(scores, _short_labels(study.entries, 22), strict=True))
    low, high = np.nanmin(scores.to_numpy(), initial=1), np.nanmax(scores.to_numpy(), initial=0)
    limits = (low - 0.06 * (high - low) - 0.005, high + 0.06 * (high - low) + 0.005)
    rows, side = -(-len(pairs) // _DOT_COLUMNS), WIDTH / _DOT_COLUMNS
    picture = figure(rows * side, caveat, laid_out=False)
    height, lower_wins = picture.get_figheight(), study.job.people.metric == "mae"
    metric = study.job.people.metric
    metric = score_heading(metric) if metric in SCORE_NAMES else metric.replace("_", " ")
    by_model = {f"{model} ({metric})": values.to_numpy() for model, values in scores.items()}
    tabulate(picture, {"Subject": scores.index, **by_model})
    for number, pair in enumerate(pairs):
        row, column = divmod(number, _DOT_COLUMNS)
        corner = (column * side + 0.7) / WIDTH, ((rows - 1 - row) * side + 0.5) / height
        axes = picture.add_axes((*corner, (side - 0.8) / WIDTH, (side - 0.8) / height))
        first, second = scores[[pair.model, pair.other]].dropna().to_numpy().T
        axes.plot(limits, limits, color=BASELINE, linewidth=0.8)
        if not study.pooled:
            axes.axhline(study.job.run.chance, linestyle=":", linewidth=0.8, color=CHANCE)
            axes.axvline(study.job.run.chance, linestyle=":", linewidth=0.8, color=CHANCE)
        axes.plot(second, first, "o", color=MODEL, alpha=0.65, ms=4.5)
        ahead = np.sum(first < second if lower_wins else first > second)
        axes.set_title(f"Ahead in {ahead} of {len(first)}", size=9)
        axes.set(xlim=limits, ylim=limits, xlabel=names[pair.other], ylabel=names[pair.model])
        axes.tick_params(labelsize=8)
        axes.locator_params(nbins=3)
    return picture


@as_picture(
    "The score against the number of people that the model was trained on", "learning_curve"
)
def curve_figure(curves: Sequence[LearningCurve], caveat: str) -> Figure:
    """The curves are of one study."""
    picture, run = figure(3.4, caveat), curves[0].half.job.run
    axes = picture.subplots()
    for number, (curve, colour) in enumerate(zip(curves, class_colours(len(curves)), strict=True)):
        sizes, scores, low, high = np.transpose(
            [[entry.job.training_subjects, entry.score, *entry.interval] for entry in curve.entries]
        )
        axes.fill_between(sizes, low, high, color=colour, alpha=0.12, linewidth=0)
        name = shorten(curve.model, 32).lstrip("_")  # A legend skips a name that begins so.
        axes.plot(sizes, scores, marker=MARKERS[number % len(MARKERS)], color=colour, label=name)
        if curve.half.job.people.pseudo_values is None:
            means = [entry.person_scores.mean() for entry in curve.entries]
            axes.plot(sizes, means, linestyle="--", linewidth=1, color=colour)
    axes.axhline(run.chance, linestyle=":", color=CHANCE, label="Chance")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        xlabel="People that each fold trains on", ylabel=score_heading(run.ranked_by, run.scored_by)
    )
    axes.set(title=f"Is the score in {shorten(curves[0].study, 40)} still rising?", xlim=(0, None))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return picture


@as_picture("The score against each setting", "settings")
def setting_figure(
    study: StudyScores, settings: Mapping[str, Array], importances: Mapping[str, float], caveat: str
) -> Figure:
    keys, columns = list(importances or settings), min(len(settings), _COLUMNS)
    picture, grid = grid_figure(len(keys), columns, 2.6, 0, caveat)
    scores = np.array([entry.score for entry in study.entries])
    tabulate(picture, {**{key: settings[key] for key in keys}, score_heading(study.metric): scores})
    for number, (axes, key) in enumerate(zip(grid, keys, strict=True)):
        places = values = settings[key]
        if values.dtype.kind != "f":
            names, places = np.unique(values, return_inverse=True)
            slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(names) > 3 else {}
            axes.set_xticks(range(len(names)), [shorten(name, 14) for name in names], **slanted)
            axes.set_xlim(-0.5, len(names) - 0.5)
        axes.plot(places, scores, "o", color=MODEL, alpha=0.6)
        axes.plot(places[0], scores[0], "D", color=COLOURS[1], markeredgecolor=CHANCE)
        if values.dtype.kind == "f" and 0 < 20 * values.min() < values.max():
            log_axis(axes, "")
        axes.axhline(study.job.run.chance, linestyle=":", color=CHANCE)
        share = f": {importances[key]:.0%}" if importances else ""
        axes.set_title(shorten(key, 28) + share)
        axes.set_ylabel("" if number % columns else score_heading(study.metric, study.scored_by))
    return picture


def _short_labels(entries: Sequence[Entry], length: int = MAX_NAME_LENGTH) -> list[str]:
    """Long settings lose their keys, which the table has, and are known by their job."""
    if max(len(entry.model) for entry in entries) <= length or "=" not in entries[0].model:
        return [shorten(entry.model, length) for entry in entries]
    values = (re.sub(r"(^| )[+\w.]+=", ", ", entry.model).removeprefix(", ") for entry in entries)
    return [
        shorten(f"{entry.job.folder}: {text}", length)
        for entry, text in zip(entries, values, strict=True)
    ]
