"""How well a model did: against chance and the baseline, by class, and by subject."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.metrics import roc_curve

from cortiscope.io.colours import class_colours
from cortiscope.io.wording import SCORE_NAMES, counted, listed, score, score_heading
from cortiscope.predictor.card import HELD_OUT
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    MODEL,
    draw_confusion,
    drawn,
    figure,
    name_subjects,
    short,
)
from cortiscope.reports.parts.page import Section, caveat_of
from cortiscope.reports.runs.run_facts import chance_of
from cortiscope.reports.runs.subject_sections import subject_sections
from cortiscope.reports.runs.target_sections import target_sections
from cortiscope.training.headline import headline_of
from cortiscope.training.results import Results, above_chance
from features.arrays import Array

_GUESSES = {"accuracy": " (always the commonest class)", "r2": " (always the mean)"}
_ERRORS = (
    "Left: as the threshold moves, how much of a class is found for how many false alarms. The "
    "nearer to the top left corner, the better. Right: each row is a true class."
)


def score_sections(results: Results, metrics: dict[str, Any]) -> list[Section]:
    caveat = caveat_of(metrics["simulated"], metrics["calibration"] == "subject")
    key, keys = headline_of(metrics), list(metrics["intervals"])
    per_subject = [
        [name, f"{own['windows']:,}", *(score(own[k]) for k in (*keys, f"baseline_{key}"))]
        for name, own in metrics["subjects"].items()
    ]
    results, _ = results.scored()
    if "targets" in metrics:
        details = target_sections(results, metrics, caveat)
    else:
        errors = _errors(results, np.array(metrics["confusion"]), caveat)
        details = [Section("Where does it err?", _ERRORS, [errors])]
    pooled = [overall(metrics, caveat), *details]
    if metrics["scored_by"] != "window":
        return [*pooled, *subject_sections(results, metrics, caveat)]
    if len(per_subject) == 1:
        return pooled
    return [
        *pooled,
        Section(
            "Does it work for everyone?",
            "Each subject's own windows, scored alone. That ignores the offsets between subjects, "
            "so an AUC is often higher than the pooled one.",
            [_subjects(metrics["subjects"], len(metrics.get("classes", [])), caveat)],
        ),
        Section(
            "Scores of each subject",
            header=[
                "Subject",
                "Windows",
                *map(score_heading, keys),
                f"Band-power {SCORE_NAMES[key]}",
            ],
            rows=per_subject,
            folded=True,
        ),
    ]


def overall(metrics: dict[str, Any], caveat: str) -> Section:
    main, noun, rival = headline_of(metrics), metrics["scored_by"], "Band power"
    if "asynchronous" in metrics:
        noun, rival = "utterance", "High-gamma power"
    keys = ("auc", "balanced_accuracy", "accuracy", "kappa") if main == "auc" else (main, "r2")
    rows = [
        [
            score_heading(key),
            *(score(side[key], side["intervals"][key]) for side in (metrics, metrics["baseline"])),
            score(chance_of(metrics, key)) + _GUESSES.get(key, ""),
        ]
        for key in keys
    ]
    text = "Each score is a mean over the targets. " * (len(metrics.get("targets", ())) > 1)
    if (unit := metrics["scored_by"]) == "window":
        text += f"Scores pool {counted(metrics['windows']['used'], noun)}"
    else:
        text += f"Scores are of the mean probabilities of {counted(len(metrics['subjects']), unit)}"
    if "folds" in metrics:
        text += (
            f", each predicted in one of {len(metrics['folds'])} folds by "
            f"{metrics.get('group', metrics['split_by'])}"
        )
    if (resampled := metrics["resampled"])["count"] > 1:
        text += f". In brackets are 95% intervals, from resampling {HELD_OUT[resampled['unit']]}"
    text += "."
    if main == "correlation" and (len(metrics["subjects"]) > 1 or resampled["unit"] == "session"):
        text += (
            " The correlation is taken within each, and averaged. Over all windows together, "
            f"differences in level included, it is {metrics['correlation_pooled']:z.2f}."
        )
    if resampled["count"] > 1 and not above_chance(metrics):
        text += " Chance could not be ruled out, so the intervals reach down to it."
    if left_out := [f"{n:,} {fault}" for fault, n in metrics["windows"]["left_out"].items() if n]:
        text += f" Windows left out: {listed(left_out)}."
    if test := metrics.get("permutation"):
        null = test[f"null_{main}"]
        text += (
            f" With the labels shuffled {counted(len(null), 'time')}, the {SCORE_NAMES[main]} "
            f"reached at most {max(null):.2f} (p = {test['p_value']:.2g})."
        )
    header = [caveat or "Score", "Model", rival, "Chance"]
    return Section("How good is it?", text, header=header, rows=rows)


@drawn("ROC curves, and the confusion matrix")
def _errors(results: Results, confusion: Array, caveat: str) -> Figure:
    own = figure(4.1, caveat)
    left, right = own.subplots(1, 2)
    classes = [short(name, 16) for name in results.cohort.examples.classes]
    _roc(left, results, classes)
    draw_confusion(right, confusion, classes)
    return own


def _roc(axes: Axes, results: Results, classes: Sequence[str]) -> None:
    labels, binary = results.cohort.examples.labels, len(classes) == 2
    curves = [
        (1, results.outputs, MODEL, "Model"),
        (1, results.baseline, BASELINE, "Band power"),
    ]
    if not binary:
        colours = class_colours(len(classes))
        curves = [(k, results.outputs, colours[k], name) for k, name in enumerate(classes)]
    lines, names = axes.plot([0, 1], [0, 1], ":", color=CHANCE), ["Chance"]
    for k, probabilities, colour, name in curves:
        if 0 < (labels == k).mean() < 1:
            false, true, _ = roc_curve(labels == k, probabilities[:, k])
            lines += axes.plot(false, true, "--" if colour == BASELINE else "-", color=colour)
            names.append(name)
    axes.legend(lines[1:12] + lines[:1], names[1:12] + names[:1], loc="lower right")
    target = classes[1] if binary else "each class"
    axes.set(title=f"How many false alarms to find {target}?", aspect="equal")
    axes.set(xlabel="False positive rate", ylabel="True positive rate", xlim=(0, 1), ylim=(0, 1.01))


@drawn("Each subject's score, beside the baseline and chance")
def _subjects(subjects: dict[str, dict[str, float]], classes: int, caveat: str) -> Figure:
    key, chance = ("auc", 0.5) if classes else ("correlation", 0.0)
    if classes and any(np.isnan(own["auc"]) for own in subjects.values()):
        key, chance = "accuracy", 1 / classes  # A subject with one label has no AUC.
    names = sorted(subjects, key=lambda name: subjects[name][key])
    model, rival = (np.array([subjects[n][k] for n in names]) for k in (key, f"baseline_{key}"))
    own = figure(3.2, caveat)
    axes, places = own.subplots(), np.arange(len(names))
    axes.vlines(places, rival, model, color=BASELINE, linewidth=0.8)
    axes.plot(places, model, "o", color=MODEL, label="Model", zorder=3)
    axes.plot(places, rival, "s", color=BASELINE, markerfacecolor="white", label="Band power")
    axes.axhline(chance, linestyle=":", color=CHANCE, label="Chance")
    lowest = np.nanmin([0, *model, *rival])
    name_subjects(axes, names)
    axes.set(
        xlabel="Subject",
        ylabel=score_heading(key),
        xlim=(-0.7, len(names) - 0.3),
        ylim=(lowest - 0.03, 1.04),
    )
    axes.set_title(f"{(model > chance).sum()} of {len(names)} lie above the line of chance")
    axes.legend(loc="lower right", ncols=3)
    return own
