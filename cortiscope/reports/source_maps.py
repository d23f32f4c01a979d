"""The pages of `cortiscope sources power` and `group`: where the activity is, and when."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.io.colours import COLOURS
from cortiscope.io.wording import counted, number, score
from cortiscope.reports.parts.cortex import cortices, source_map
from cortiscope.reports.parts.drawing import CHANCE, MODEL, drawn, figure, short
from cortiscope.reports.parts.page import Fact, Section, configuration, render, without_folder
from cortiscope.sources import METHODS
from cortiscope.sources.head import HeadModel
from cortiscope.sources.measured import SensorData
from cortiscope.sources.power import Activity
from cortiscope.sources.space import SPHERE, SourceSpace
from features.arrays import Array, evenly
from features.sources.beamformer import Beamformer
from features.sources.filters import SourceFilters
from features.sources.group import MIN_EXCESS, GroupEstimate

_MOST_MAPS = 8
_MOST_POINTS = 5000
_MOST_COURSES = 5
_PLACES = "Places are in mm in the head's frame: x to the right, y to the front, z up."
_NO_TEST = "A map has peaks even where there is only noise: they are estimates, and no test."
_PLAIN_SPHERE = "The head is a sphere, with no anatomy, so places may be wrong by centimetres."
_GROUP_FACTS = {
    Fact.METHOD: "The sources of all subjects are estimated together. Subjects lend each other "
    "their priors, so their maps are not independent samples.",
    Fact.VALIDATION: "The method is designed from a published outline of GALA, and measured only "
    f"on simulated groups. {_NO_TEST}",
}


def power_report(
    finding: str,
    measured: SensorData,
    head: HeadModel,
    activity: Activity,
    estimates: dict[str, SourceFilters],
    tables: dict[str, pd.DataFrame],
    arguments: Namespace,
    notes: Sequence[str],
) -> str:
    method, filters = next(iter(estimates.items()))
    peaks = tables[method].source.to_numpy()[:_MOST_COURSES]
    courses = 1e9 * filters.weights[peaks] @ activity.mean
    rows = [
        [METHODS[peak.Index[0]], *_peak_cells(peak), number(peak.moment), f"{peak.latency:z.3f}"]
        for peak in pd.concat(tables).itertuples()
    ]
    header = ["Method", "Peak", "Side", "x, y, z", "Power", "Largest moment (nAm)", "At (s)"]
    where = f"Each map is scaled to its own strongest source. {_PLACES}"
    if "lcmv" in estimates:
        where += " LCMV loses sources that are correlated with each other."
    when = f"The moment of each peak of {METHODS[method]}, along its own direction."
    if measured.kind == "epochs":
        when += " Trials are averaged here, but not for the map."
    when += " Its sign is arbitrary where orientations are free."
    maps = _method_maps(head.space, estimates, tables)
    sections = [
        Section("Where is the power?", where, [maps], header, rows),
        Section("When is each peak active?", when, [_peak_courses(activity.times, courses)]),
    ]
    if len(peaks) > 1 and courses.std(axis=1).all():
        sections.append(_correlations(courses))
    settings = {"data": measured.name, **_window_settings(activity, arguments)}
    settings["head"] = head.described()
    for name, estimate in estimates.items():
        if isinstance(estimate, Beamformer):
            flipped = f"{estimate.negative_share:.0%} of the eigenvalues flipped"
            settings[METHODS[name]] = f"rank {estimate.rank}, {flipped}"
    if arguments.refinements is not None:
        settings["refinements"] = str(arguments.refinements)
    sections.append(configuration(settings))
    badges = [f"Condition: {measured.condition}"] if measured.condition else []
    if measured.kind == "evoked":
        badges.append(f"Average of {counted(measured.averaged, 'trial')}")
    facts = {
        Fact.METHOD: f"The power at each place in the head is estimated by {METHODS[method]}.",
        Fact.VALIDATION: _NO_TEST,
    }
    notes = [*_sphere_caveat([head.model]), *without_folder(notes, measured.name)]
    return render(f"Sources of {activity.name}", finding, badges, notes, sections, facts)


def _correlations(courses: Array) -> Section:
    rows = [
        [str(peak), *(f"{value:.2f}" for value in values)]
        for peak, values in enumerate(np.abs(np.corrcoef(courses)), 1)
    ]
    return Section(
        "How alike are their time courses?",
        "The size of the correlation. Near sources also look alike because their filters overlap; "
        "the analysis of networks allows for that.",
        header=["Peak", *(row[0] for row in rows)],
        rows=rows,
    )


@drawn("The power of each source by each method, with its peaks numbered")
def _method_maps(
    space: SourceSpace, estimates: dict[str, SourceFilters], tables: dict[str, pd.DataFrame]
) -> Figure:
    fig, rows = cortices(space, [f"By {METHODS[method]}" for method in estimates])
    for cortex, (method, filters) in zip(rows, estimates.items(), strict=True):
        cortex.values(filters.power / filters.power.max(), "Relative power")
        cortex.marks(tables[method].source)
    return fig


@drawn("The time course of each peak")
def _peak_courses(times: Array, courses: Array) -> Figure:
    fig = figure(3.0)
    axes = fig.subplots()
    axes.axhline(0, color=CHANCE, linewidth=0.6)
    style: Any = {"marker": "o" if len(times) < 5 else "", "rasterized": len(times) > 5000}
    for index, course in enumerate(courses):
        dashes = "-" if index < 3 else "--"
        axes.plot(times, course, dashes, c=COLOURS[index], label=f"Peak {index + 1}", **style)
    axes.set(xlabel="Time (s)", ylabel="Moment (nAm)")
    fig.legend(loc="outside right center")
    return fig


def group_report(
    finding: str,
    space: SourceSpace,
    group: GroupEstimate,
    activities: Sequence[Activity],
    table: pd.DataFrame,
    by_subject: pd.DataFrame,
    heads: Sequence[str],
    arguments: Namespace,
    notes: Sequence[str],
) -> str:
    peaks, relative = table.source.to_numpy(), group.power / group.power.max()
    names = [f"{place}: {activity.name}" for place, activity in enumerate(activities, 1)]
    powers = by_subject.pivot(index="subject", columns="peak", values="relative_power").to_numpy()
    sources = by_subject.pivot(index="subject", columns="peak", values="source").to_numpy()
    unlike = np.sort(np.argsort(group.shared)[:_MOST_MAPS])
    differences = (
        "Rings mark the group's peaks. The table gives each subject's relative power near them, "
        "and how much of the subject's focal prior is the group's."
    )
    if len(names) > _MOST_MAPS:
        differences += f" The maps are of the {_MOST_MAPS} who share least."
    sections = [
        Section(
            "What do the subjects share?",
            "A subject has a peak if a source near it reaches a tenth of that subject's strongest, "
            f"and has {MIN_EXCESS:g} times the power that the subject's background gives there. "
            f"{_PLACES} The head is the first subject's.",
            [source_map(space, relative, "The group", "Relative power", peaks)],
            ["Peak", "Side", "x, y, z", "Power", "Subjects"],
            [
                [*_peak_cells(peak), f"{peak.subjects} of {len(names)}"]
                for peak in table.itertuples()
            ],
        ),
        Section(
            "When is each peak active?",
            "A line for each subject: the size of the moment at their own source near the peak.",
            [_subject_courses(activities, group, sources[:, :_MOST_COURSES])],
        ),
        Section(
            "Where does each subject differ?",
            differences,
            [_subject_maps(space, group, names, unlike, peaks)],
            ["Subject", "Shared", *(f"Peak {peak}" for peak in table.peak)],
            [
                [name, f"{shared:.0%}", *(f"{value:.2f}" for value in row)]
                for name, shared, row in zip(names, group.shared, powers, strict=True)
            ],
        ),
    ]
    settings = {"spread": f"{arguments.spread:g} mm"}
    for path, activity, head in zip(arguments.data, activities, heads, strict=True):
        settings[path] = ", ".join([*_window_settings(activity, arguments).values(), head])
    sections.append(configuration(settings))
    notes = [*_sphere_caveat(arguments.forward or [SPHERE]), *notes]
    badges = [f"Condition: {arguments.condition}"] if arguments.condition else []
    title = f"Sources of {len(names)} subjects"
    return render(title, finding, badges, notes, sections, _GROUP_FACTS)


@drawn("The power of each source in each subject")
def _subject_maps(
    space: SourceSpace, group: GroupEstimate, names: list[str], shown: Array, peaks: Array
) -> Figure:
    fig, rows = cortices(space, [short(f"Subject {names[index]}", 70) for index in shown])
    for cortex, index in zip(rows, shown, strict=True):
        power = group.subjects[index].power
        cortex.values(power / power.max(), "Relative power")
        cortex.marks(peaks)
    return fig


@drawn("Each subject's time course at each of the group's peaks")
def _subject_courses(
    activities: Sequence[Activity], group: GroupEstimate, sources: Array
) -> Figure:
    fig = figure(2.6)
    panels = fig.subplots(1, sources.shape[1], sharey=True, squeeze=False)[0]
    for activity, filters, chosen in zip(activities, group.subjects, sources, strict=True):
        shown = evenly(len(activity.times), _MOST_POINTS)
        courses = 1e9 * np.abs(filters.weights[chosen] @ activity.mean[:, shown])
        marker = "o" if len(shown) < 5 else ""
        for axes, course in zip(panels, courses, strict=True):
            axes.plot(activity.times[shown], course, color=MODEL, alpha=0.5, lw=1, marker=marker)
    for peak, axes in enumerate(panels, 1):
        axes.set(title=f"Peak {peak}", xlabel="Time (s)")
    panels[0].set_ylabel("Moment (nAm)")
    return fig


def _sphere_caveat(models: Sequence[str]) -> list[str]:
    return [_PLAIN_SPHERE] if SPHERE in models else []


def _window_settings(activity: Activity, arguments: Namespace) -> dict[str, str]:
    band = "{:g} to {:g} Hz".format(*arguments.band) if arguments.band else "unfiltered"
    return {"window": f"{activity.times[0]:z.4g} to {activity.times[-1]:z.4g} s", "band": band}


def _peak_cells(row: pd.Series) -> list[str]:
    place = f"{row.x:z.0f}, {row.y:z.0f}, {row.z:z.0f}"
    return [str(row.peak), row.hemisphere, place, score(row.relative_power)]
