"""The page of `cortiscope sources group`: what the subjects share, and where each differs."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.reports.parts.cortex import cortices, source_map
from cortiscope.reports.parts.drawing import MODEL, drawn, figure, short
from cortiscope.reports.parts.page import Fact, Section, configuration, render
from cortiscope.reports.sources.source_notes import (
    MOST_COURSES,
    NO_TEST,
    PLACES,
    peak_cells,
    sphere_caveat,
    window_settings,
)
from cortiscope.sources.power import Activity
from cortiscope.sources.space import SPHERE, Space
from features.arrays import Array, evenly
from features.sources.group import LEAST_EXCESS, GroupEstimate

_MOST_MAPS, _MOST_POINTS = 8, 5000
_FACTS = {
    Fact.METHOD: "The sources of all subjects are estimated together. Subjects lend each other "
    "their priors, so their maps are not independent samples.",
    Fact.VALIDATION: "The method is designed from a published outline of GALA, and measured only "
    f"on simulated groups. {NO_TEST}",
}


def group_report(
    finding: str,
    space: Space,
    group: GroupEstimate,
    activities: Sequence[Activity],
    table: pd.DataFrame,
    each: pd.DataFrame,
    heads: Sequence[str],
    arguments: Namespace,
    notes: Sequence[str],
) -> str:
    peaks, relative = table.source.to_numpy(), group.power / group.power.max()
    names = [f"{number}: {own.name}" for number, own in enumerate(activities, 1)]
    powers = each.pivot(index="subject", columns="peak", values="relative_power").to_numpy()
    sources = each.pivot(index="subject", columns="peak", values="source").to_numpy()
    unlike = np.sort(np.argsort(group.shared)[:_MOST_MAPS])
    sections = [
        Section(
            "What do the subjects share?",
            "A subject has a peak if a source near it reaches a tenth of that subject's strongest, "
            f"and has {LEAST_EXCESS:g} times the power that the subject's background gives there. "
            f"{PLACES} The head is the first subject's.",
            [source_map(space, relative, "The group", "Relative power", peaks)],
            ["Peak", "Side", "x, y, z", "Power", "Subjects"],
            [[*peak_cells(own), f"{own.subjects} of {len(names)}"] for own in table.itertuples()],
        ),
        Section(
            "When is each peak active?",
            "A line for each subject: the size of the moment at their own source near the peak.",
            [_courses(activities, group, sources[:, :MOST_COURSES])],
        ),
        Section(
            "Where does each subject differ?",
            "Rings mark the group's peaks. The table gives each subject's relative power near "
            "them, and how much of the subject's focal prior is the group's."
            + f" The maps are of the {_MOST_MAPS} who share least."
            * (len(names) > _MOST_MAPS),
            [_maps(space, group, names, unlike, peaks)],
            ["Subject", "Shared", *(f"Peak {number}" for number in table.peak)],
            [
                [name, f"{shared:.0%}", *(f"{value:.2f}" for value in own)]
                for name, shared, own in zip(names, group.shared, powers, strict=True)
            ],
        ),
    ]
    settings = {"spread": f"{arguments.spread:g} mm"}
    for path, activity, head in zip(arguments.data, activities, heads, strict=True):
        settings[path] = ", ".join([*window_settings(activity, arguments).values(), head])
    sections.append(configuration(settings))
    notes = [*sphere_caveat(arguments.forward or [SPHERE]), *notes]
    badges = [f"Condition: {arguments.condition}"] if arguments.condition else []
    return render(f"Sources of {len(names)} subjects", finding, badges, notes, sections, _FACTS)


@drawn("The power of each source in each subject")
def _maps(
    space: Space, group: GroupEstimate, names: list[str], shown: Array, peaks: Array
) -> Figure:
    own, rows = cortices(space, [short(f"Subject {names[index]}", 70) for index in shown])
    for cortex, index in zip(rows, shown, strict=True):
        power = group.subjects[index].power
        cortex.values(power / power.max(), "Relative power")
        cortex.marks(peaks)
    return own


@drawn("Each subject's time course at each of the group's peaks")
def _courses(activities: Sequence[Activity], group: GroupEstimate, sources: Array) -> Figure:
    own = figure(2.6)
    panels = own.subplots(1, sources.shape[1], sharey=True, squeeze=False)[0]
    for activity, filters, chosen in zip(activities, group.subjects, sources, strict=True):
        shown = evenly(len(activity.times), _MOST_POINTS)
        courses = 1e9 * np.abs(filters.weights[chosen] @ activity.mean[:, shown])
        marker = "o" if len(shown) < 5 else ""
        for axes, course in zip(panels, courses, strict=True):
            axes.plot(activity.times[shown], course, color=MODEL, alpha=0.5, lw=1, marker=marker)
    for number, axes in enumerate(panels, 1):
        axes.set(title=f"Peak {number}", xlabel="Time (s)")
    panels[0].set_ylabel("Moment (nAm)")
    return own
