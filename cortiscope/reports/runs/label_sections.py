"""How well classes or targets were decoded: overall, in detail, and subject by subject."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.metrics import roc_curve

from cortiscope.io.colours import class_colours
from cortiscope.io.hypnograms import in_stage_order
from cortiscope.io.wording import (
    counted,
    listed,
    number,
    score,
    score_heading,
    score_name,
    unbroken,
)
from cortiscope.predictor.card import HELD_OUT
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    MARKERS,
    MODEL,
    as_picture,
    draw_confusion,
    figure,
    name_subjects,
    shorten,
)
from cortiscope.reports.parts.figure_tables import name_panel, tabulate
from cortiscope.reports.parts.page import Section
from cortiscope.training.class_results import ClassResult, Smoothing
from cortiscope.training.label_results import LabelResult, ScoredUnits
from cortiscope.training.target_results import TargetResult
from features.arrays import Array, evenly

_GUESSES = {"accuracy": " (always the commonest class)", "r2": " (always the mean)"}
_MAX_OPEN_CLASSES = 12
_MAX_TARGET_PANELS = 8
_MAX_WINDOWS_IN_TIME = 600
_MAX_POINTS = 2000


def class_sections(result: ClassResult, caveat: str) -> list[Section]:
    of_classes = class_section(result, caveat)
    if len(result.names) == 2 and not result.positive:
        text = (
            f"{of_classes.text} The names do not tell which class is the control, so the figures "
            f"show {result.names[_positive(result)]}. To choose, pass positive=LABEL."
        )
        of_classes = replace(of_classes, text=text)
    sections = [score_section(result, caveat), of_classes, _error_section(result, caveat)]
    if result.scored_by == "window":
        sections += _subject_sections(result, caveat)
    else:
        sections += _prediction_sections(result, caveat)
    if result.smoothing:
        sections.append(_smoothing_section(result, result.smoothing))
    return sections


def target_sections(result: TargetResult, caveat: str) -> list[Section]:
    sections = [score_section(result, caveat), _target_section(result, caveat)]
    return sections + _subject_sections(result, caveat)


def score_section(
    result: LabelResult, caveat: str, example: str = "window", baseline: str = "Band power"
) -> Section:
    """`example` is the noun for what is scored, and `baseline` the heading of its column."""
    rows = [
        [
            score_heading(key, result.scored_by),
            *(
                score(values[key], intervals[key])
                for values, intervals in (result.model, result.baseline)
            ),
            score(result.chance(key)) + _GUESSES.get(key, ""),
        ]
        for key in sorted(result.model.values, key=lambda key: key != result.headline.ranked_by)
    ]
    text = f"Scores pool {counted(len(result.outputs), example)}"
    if result.scored_by != "window":
        people = counted(len(result.subject_windows), result.scored_by)
        text = f"Scores are of the mean probabilities of {people}"
    if isinstance(result, TargetResult) and len(result.names) > 1:
        text = f"Each score is a mean over the targets. {text}"
    if result.cross_validated:
        folds = counted(len(result.split.folds), "fold")
        text += f", each predicted in one of {folds} by {result.group_name}"
    text += "."
    if isinstance(result, TargetResult) and np.ptp(result.subjects):
        unit = "session" if result.split.by == "session" else "subject"
        text += (
            f" The correlation is taken within each {unit}, and averaged. Over all windows "
            f"together, differences in level included, it is {result.correlation_pooled:z.2f}."
        )
    header = [caveat or "Score", "Model", baseline, "Chance"]
    return Section(
        "How accurate is the model?", text + score_notes(result, "labels"), header=header, rows=rows
    )


def score_notes(result: LabelResult, shuffled: str) -> str:
    """Return sentences, each after a space, on the intervals, lost windows and shuffles."""
    text = ""
    if result.group_count > 1:
        text += f" In brackets are 95% intervals, from resampling {HELD_OUT[result.split.by]}."
        if not (result.verdict.above_chance or result.verdict.below_chance):
            text += " Chance could not be ruled out, so the intervals reach it."
    if faults := [f"{count:,} {fault}" for fault, count in result.cohort.left_out.items() if count]:
        text += f" Windows left out: {listed(faults)}."
    if test := result.permutation:
        text += (
            f" With the {shuffled} shuffled {counted(len(test.null), 'time')}, the "
            f"{score_name(result.headline.score, result.scored_by)} reached at most "
            f"{max(test.null):.2f} (p = {test.p_value:.2g})."
        )
    return text


def class_section(result: ClassResult, caveat: str, example: str = "window") -> Section:
    """`example` is the noun for what is scored."""
    unit = example if result.scored_by == "window" else result.scored_by
    classes = [(name, result.per_class[name]) for name in in_stage_order(result.names)]
    classes.sort(key=lambda pair: pair[0] != result.positive)
    rows = [
        [
            f"{name} (positive)" if name == result.positive else name,
            f"{support:,} ({share:.0%})",
            *(
                score(values[key], intervals[key]).replace(" to ", unbroken(" to "))
                for key in values
            ),
        ]
        for name, ((values, intervals), support, share) in classes
    ]
    text = (
        f"Each class is scored against the others, with each {unit} assigned to its most probable "
        "class. The last three scores depend on how common the class is here, and fall where it is "
        "rarer. A guess gets the class's share as its precision and its average precision."
    )
    keys = classes[0][1].scores.values
    header = [caveat or "Class", f"{unit.capitalize()}s", *map(score_heading, keys)]
    folded = len(rows) > _MAX_OPEN_CLASSES
    return Section("How well is each class found?", text, header=header, rows=rows, folded=folded)


def _error_section(result: ClassResult, caveat: str) -> Section:
    text = (
        "Left: as the threshold moves, how much of a class is found for how many false alarms. The "
        "nearer to the top left corner, the better. Right: each row is a true class."
    )
    return Section("Which errors does the model make?", text, [_errors(result, caveat)])


def _target_section(result: TargetResult, caveat: str) -> Section:
    table = result.cohort.table
    longest = max(table.groupby("row").indices.values(), key=len)
    middle = longest[max(len(longest) - _MAX_WINDOWS_IN_TIME, 0) // 2 :][:_MAX_WINDOWS_IN_TIME]
    file = PurePath(table["path"].iloc[middle[0]]).name
    rows = [
        [
            name,
            *map(score, (target.correlation, target.baseline_correlation, target.r2)),
            number(target.rmse, target.unit),
        ]
        for name, target in result.targets.items()
    ]
    return Section(
        "How closely do the estimates follow the target?",
        f"Left: the middle of the recording {file}. Right: each estimate against the truth.",
        [_time_courses(result, middle, caveat)],
        ["Target", "Correlation", "Band power", "R²", "RMS error"],
        rows,
    )


def _some_have_one_label(result: LabelResult) -> bool:
    subjects = result.subject_scores.values()
    return any(np.isnan(scores.get("auc", 0)) for scores in subjects)


def _subject_sections(result: LabelResult, caveat: str) -> list[Section]:
    if len(result.subject_windows) == 1:
        return []
    headline = "accuracy" if _some_have_one_label(result) else result.headline.ranked_by
    keys = list(result.model.values)

    def cell(scores: dict[str, float], key: str) -> str:
        """With one label, kappa is 0 by construction, and balanced accuracy is the accuracy."""
        has_one_label = np.isnan(scores.get("auc", 0))
        is_defined = not has_one_label or key in ("accuracy", "baseline_accuracy")
        return score(scores[key] if is_defined else None)

    rows = [
        [
            name,
            f"{scores['windows']:,}",
            *(cell(scores, key) for key in (*keys, f"baseline_{headline}")),
        ]
        for name, scores in result.subject_scores.items()
    ]
    text = "Each subject's own windows, scored alone."
    if _some_have_one_label(result):
        text += (
            " A subject with one label has only an accuracy: the share that was classified "
            "correctly."
        )
    elif not result.cohort.examples.continuous:
        text += (
            " That ignores the offsets between subjects, so an AUC by window is often higher than "
            "the pooled one."
        )
    header = [
        "Subject",
        "Windows",
        *map(score_heading, keys),
        f"Band-power {score_name(headline)}",
    ]
    return [
        Section("Does the model work for every subject?", text, [_subject_scores(result, caveat)]),
        Section("Scores of each subject", header=header, rows=rows, folded=True),
    ]


def _prediction_sections(result: ClassResult, caveat: str) -> list[Section]:
    unit, predictions = result.scored_by, result.subject_predictions.set_index("subject")
    rows = [
        [
            name,
            *predictions.loc[name, ["label", "prediction"]],
            f"{scores['windows']:,}",
            f"{scores['accuracy']:.0%}",
        ]
        for name, scores in result.subject_scores.items()
    ]
    text = "Each point is the mean probability over all the windows of one subject."
    header = [unit.capitalize(), "Label", "Decoded", "Windows", "Windows correct"]
    return [
        Section(f"What is predicted for each {unit}?", text, [_mean_probabilities(result, caveat)]),
        Section("The predictions as a table", header=header, rows=rows, folded=True),
    ]


def _smoothing_section(result: LabelResult, smoothing: Smoothing) -> Section:
    text = (
        "A Markov chain carries each window's probabilities on to the next. It is scored as the "
        "predictor runs: forwards through each recording, through unlabelled stretches too, and "
        "never told where a label changes. The baseline is smoothed alike. The recordings hold "
        f"{counted(smoothing.changes, 'change')} of label."
    )
    rows = [
        [score_heading(key, result.scored_by), score(result.model.values[key]), score(unsmoothed)]
        for key, unsmoothed in smoothing.unsmoothed.items()
    ]
    header = ["Score", "Smoothed", "Each window alone"]
    return Section("What does smoothing add?", text, header=header, rows=rows)


@as_picture("ROC curves, and the confusion matrix", "roc_and_confusion")
def _errors(result: ClassResult, caveat: str) -> Figure:
    picture = figure(4.1, caveat)
    left, right = picture.subplots(1, 2)
    classes = [shorten(name, 16) for name in result.names]
    _roc(left, result.units, classes, _positive(result))
    names = in_stage_order(result.names)
    order = [result.names.index(name) for name in names]
    draw_confusion(right, result.confusion[np.ix_(order, order)], names)
    return picture


def _positive(result: LabelResult) -> int:
    return result.names.index(result.positive) if result.positive else 1


def _roc(axes: Axes, units: ScoredUnits, classes: Sequence[str], positive: int) -> None:
    labels, binary = units.labels, len(classes) == 2
    curves = [
        (positive, units.outputs, MODEL, "Model"),
        (positive, units.baseline_outputs, BASELINE, "Band power"),
    ]
    if not binary:
        colours = class_colours(len(classes))
        curves = [(k, units.outputs, colours[k], name) for k, name in enumerate(classes)]
    lines, names = axes.plot([0, 1], [0, 1], ":", color=CHANCE, label="Chance"), ["Chance"]
    for k, probabilities, colour, name in curves:
        if 0 < (labels == k).mean() < 1:
            false, true, _ = roc_curve(labels == k, probabilities[:, k])
            lines += axes.plot(false, true, "--" if colour == BASELINE else "-", color=colour)
            lines[-1].set_label(f" {name}")  # With the space, a name may begin with _.
            names.append(name)
    axes.legend(lines[1:12] + lines[:1], names[1:12] + names[:1], loc="lower right")
    target = classes[positive] if binary else "each class"
    axes.set(title=f"ROC curve for {target}", aspect="equal")
    axes.set(xlabel="False positive rate", ylabel="True positive rate", xlim=(0, 1), ylim=(0, 1.01))


@as_picture("Each subject's score, beside the baseline and chance")
def _subject_scores(result: LabelResult, caveat: str) -> Figure:
    subjects, key = result.subject_scores, result.headline.ranked_by
    chance = result.chance(key)
    if _some_have_one_label(result):
        key = "accuracy"
        chance = 1 / len(result.names)  # A subject with one label has no AUC, and no kappa.
    names = sorted(subjects, key=lambda name: subjects[name][key])
    model, baseline = (np.array([subjects[n][k] for n in names]) for k in (key, f"baseline_{key}"))
    picture = figure(3.2, caveat)
    axes, places = picture.subplots(), np.arange(len(names))
    heading = score_heading(key)
    columns = {f"{heading} of the model": model, f"{heading} of band power": baseline}
    tabulate(axes, {"Subject": names, **columns, "Chance": chance})
    axes.vlines(places, baseline, model, color=BASELINE, linewidth=0.8)
    axes.plot(places, model, "o", color=MODEL, label="Model", zorder=3)
    axes.plot(places, baseline, "s", color=BASELINE, markerfacecolor="white", label="Band power")
    axes.axhline(chance, linestyle=":", color=CHANCE, label="Chance")
    lowest = np.nanmin([0, *model, *baseline])
    name_subjects(axes, names)
    axes.set(
        xlabel="Subject",
        ylabel=score_heading(key),
        xlim=(-0.7, len(names) - 0.3),
        ylim=(lowest - 0.03, 1.04),
    )
    axes.set_title(f"{(model > chance).sum()} of {len(names)} subjects score over {chance:.2g}")
    axes.legend(loc="lower right", ncols=3)
    return picture


@as_picture("Each subject's mean probability")
def _mean_probabilities(result: ClassResult, caveat: str) -> Figure:
    classes, labels, outputs = result.names, result.units.labels, result.units.outputs
    binary, positive = len(classes) == 2, _positive(result)
    shown = outputs[np.arange(len(labels)), positive if binary else labels]
    order, picture = np.argsort(shown), figure(3.4, caveat)
    axes = picture.subplots()
    for k, colour in enumerate(class_colours(len(classes))):
        places = np.flatnonzero(labels[order] == k)
        axes.plot(
            places,
            shown[order][places],
            MARKERS[k % len(MARKERS)],
            color=colour,
            label=f"True class: {shorten(classes[k])}",
        )
    axes.axhline(1 / len(classes), linestyle=":", color=CHANCE, label="Chance")
    subjects = result.subject_predictions["subject"].iloc[order].tolist()
    name_subjects(axes, subjects)
    columns = {"Subject": subjects, "Label": np.take(classes, labels[order])}
    of_what = classes[positive] if binary else "the true class"
    tabulate(axes, columns | {f"Probability of {of_what}": shown[order]})
    right = (outputs.argmax(axis=1) == labels).sum()
    axes.set(
        title=f"{right} of {len(labels)} {result.scored_by}s are classified correctly",
        xlabel=f"{result.scored_by.capitalize()}s, in order of probability",
        ylim=(-0.03, 1.03),
        ylabel=f"Probability of {shorten(classes[positive], 16) if binary else 'the true class'}",
    )
    picture.legend(loc="outside right center")
    return picture


@as_picture("Each target and its estimate, over time and against each other", "targets_over_time")
def _time_courses(result: TargetResult, shown: Array, caveat: str) -> Figure:
    cohort, examples = result.cohort, result.cohort.examples
    names = examples.classes[:_MAX_TARGET_PANELS]
    picture = figure(0.7 + (2.0 if len(names) == 1 else 1.5) * len(names), caveat)
    panels = picture.subplots(len(names), 2, sharey="row", width_ratios=[4, 1], squeeze=False)
    times, sample = examples.metadata.stop[shown], evenly(len(examples.labels), _MAX_POINTS)
    steps = np.diff(times)
    gaps = 1 + np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf))
    for k, (left, right) in enumerate(panels):
        true, estimates = examples.labels[:, k], result.outputs[:, k]
        for values, colour, name in ((true, CHANCE, "True"), (estimates, MODEL, "Estimated")):
            line = (np.insert(series, gaps, np.nan) for series in (times, values[shown]))
            left.plot(*line, color=colour, linewidth=0.9 if colour == CHANCE else 1.4, label=name)
        name, unit = shorten(names[k], 16), shorten(cohort.target_units[k], 8)
        left.set_ylabel(f"{name} ({unit})" if unit else name)
        left.margins(x=0)
        for axes, view, index in ((left, "over time", shown), (right, "all the data", sample)):
            name_panel(axes, view)
            columns = {"Target": names[k], "Unit": cohort.target_units[k]}
            when = {"Time (s)": times} if axes is left else {}
            tabulate(axes, {**columns, **when, "True": true[index], "Estimated": estimates[index]})
        right.plot(
            true[sample], estimates[sample], ".", color=MODEL, alpha=0.3, ms=2.5, rasterized=True
        )
        right.plot(*[[true.min(), true.max()]] * 2, ":", color=CHANCE)
    panels[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    panels[0, 1].set_title("All the data")
    panels[-1, 0].set_xlabel("Time (s)")
    panels[-1, 1].set_xlabel("True")
    return picture
