"""For a run that is scored by subject: the verdict on each, and what else predicts the label."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cortiscope.io.colours import class_colours
from cortiscope.io.wording import p_value, score
from cortiscope.reports.parts.drawing import CHANCE, MARKERS, drawn, figure, name_subjects, short
from cortiscope.reports.parts.page import Section
from cortiscope.training.results import Results


def subject_sections(results: Results, metrics: dict[str, Any], caveat: str) -> list[Section]:
    unit = metrics["scored_by"]
    rows = [
        [name, own["label"], own["prediction"], f"{own['windows']:,}", f"{own['accuracy']:.0%}"]
        for name, own in metrics["subjects"].items()
    ]
    sections = [
        Section(
            f"What is said of each {unit}?",
            "Each probability is the mean over its windows.",
            [_verdicts(results, unit, caveat)],
        ),
        Section(
            "The same as a table",
            header=[unit.capitalize(), "Label", "Decoded", "Windows", "Of those, right"],
            rows=rows,
            folded=True,
        ),
    ]
    if "covariates" not in metrics:
        return sections
    rows = [
        [
            name,
            score(own["balanced_accuracy"]),
            p_value(own["p_value"]),
            "Yes: it predicts the label" if own["flagged"] else "No",
        ]
        for name, own in metrics["covariates"].items()
    ]
    text = (
        f"How well each further column of the manifest tells the label of a held-out {unit}, with "
        "no signal. One that does could be what the model has learnt. Flags are not corrected for "
        "their number."
    )
    if not rows:
        text = (
            "No covariate that varies was given. Add columns such as age, sex and litter to the "
            "manifest, and each is tested."
        )
    return [
        *sections,
        Section(
            "Could it be something else?",
            text,
            header=["Covariate", "Balanced accuracy", "p", "Flagged"],
            rows=rows,
        ),
    ]


@drawn("Each subject's mean probability")
def _verdicts(results: Results, unit: str, caveat: str) -> Figure:
    classes, labels = results.cohort.examples.classes, results.cohort.examples.labels
    binary = len(classes) == 2
    shown = results.outputs[np.arange(len(labels)), 1 if binary else labels]
    order, own = np.argsort(shown), figure(3.4, caveat)
    axes = own.subplots()
    for k, colour in enumerate(class_colours(len(classes))):
        places = np.flatnonzero(labels[order] == k)
        axes.plot(
            places,
            shown[order][places],
            MARKERS[k % len(MARKERS)],
            color=colour,
            label=f"Truly {short(classes[k])}",
        )
    axes.axhline(1 / len(classes), linestyle=":", color=CHANCE, label="Chance")
    name_subjects(axes, results.cohort.table["subject"].iloc[order].tolist())
    right = (results.outputs.argmax(axis=1) == labels).sum()
    axes.set(
        title=f"{right} of {len(labels)} {unit}s are called rightly",
        ylim=(-0.03, 1.03),
        ylabel=f"Probability of {short(classes[1], 16) if binary else 'the true class'}",
    )
    own.legend(loc="outside right center")
    return own
