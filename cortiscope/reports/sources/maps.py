"""The pages of `cortiscope sources power` and `group`: where the activity is, and when."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.io.colours import COLOURS
from cortiscope.io.wording import counted, joined, number, score
from cortiscope.reports.parts.cortex import cortex_figure, source_map
from cortiscope.reports.parts.drawing import CHANCE, MODEL, as_picture, figure, shorten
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

_MAX_MAPS = 8
_MAX_POINTS = 5000
_MAX_COURSES = 5
_COORDINATES_NOTE = "Places are in mm in the head's frame: x to the right, y to the front, z up."
_NO_TEST_NOTE = (
    "A map has peaks even where there is only noise: they are estimates, not the result of a test."
)
_SPHERE_CAVEAT = "The head is a sphere, with no anatomy, so places may be wrong by centimetres."
_GROUP_FACTS = {
    Fact.METHOD: (
        "The sources of all subjects are estimated together. The subjects share a prior, so "
        "their maps are not independent samples."
    ),
    Fact.VALIDATION: "The method is designed from a published outline of GALA, and measured only "
    f"on simulated groups. {_NO_TEST_NOTE}",
}


def power_report(
    finding: str,
    sensor_data: SensorData,
    head: HeadModel,
    activity: Activity,
    estimates: dict[str, SourceFilters],
    tables: dict[str, pd.DataFrame],
    band: Sequence[float] | None,
    refinements: int | None,
    notes: Sequence[str],
    preset: str = "default",
) -> str:
    method, filters = next(iter(estimates.items()))
    peaks = tables[method].source.to_numpy()[:_MAX_COURSES]
    courses = 1e9 * filters.weights[peaks] @ activity.mean
    rows = [
        [METHODS[peak.Index[0]], *_peak_cells(peak), number(peak.moment), f"{peak.latency:z.3f}"]
        for peak in pd.concat(tables).itertuples()
    ]
    header = ["Method", "Peak", "Side", "x, y, z (mm)", "Relative power"]
    header += ["Largest moment (nAm)", "At (s)"]
    map_text = f"Each map is scaled to its own strongest source. {_COORDINATES_NOTE}"
    if "lcmv" in estimates:
        map_text += " LCMV loses sources that are correlated with each other."
    course_text = f"The moment of each peak of {METHODS[method]}, along its own direction."
    if sensor_data.kind == "epochs":
        course_text += " Trials are averaged here, but not for the map."
    course_text += " Its sign is arbitrary where orientations are free."
    maps = _method_maps(head.space, estimates, tables)
    sections = [
        Section("Where is the power?", map_text, [maps], header, rows),
        Section("When is each peak active?", course_text, [_peak_courses(activity.times, courses)]),
    ]
    if len(peaks) > 1 and courses.std(axis=1).all():
        sections.append(_correlations(courses))
    settings = {"data": Path(sensor_data.name).name, **_window_settings(activity, band)}
    settings["head"] = head.described()
    for name, estimate in estimates.items():
        if isinstance(estimate, Beamformer):
            flipped = f"{estimate.negative_share:.0%} of the eigenvalues flipped"
            settings[METHODS[name]] = f"rank {estimate.rank}, {flipped}"
    settings["preset"] = preset
    if refinements is not None:
        settings["refinements"] = str(refinements)
    sections.append(configuration(settings))
    badges = [f"Condition: {sensor_data.condition}"] if sensor_data.condition else []
    if sensor_data.kind == "evoked":
        badges.append(f"Average of {counted(sensor_data.averaged, 'trial')}")
    methods = joined(METHODS[name] for name in estimates)
    facts = {
        Fact.METHOD: f"The power at each place in the head is estimated by {methods}.",
        Fact.VALIDATION: _NO_TEST_NOTE,
    }
    notes = [*_sphere_caveat([head]), *without_folder(notes, sensor_data.name)]
    return render(f"Sources of {activity.name}", finding, badges, notes, sections, facts)


def _correlations(courses: Array) -> Section:
    rows = [
        [str(peak), *(f"{value:.2f}" for value in values)]
        for peak, values in enumerate(np.abs(np.corrcoef(courses)), 1)
    ]
    return Section(
        "How similar are the peaks' time courses?",
        "Each cell is the absolute correlation of two peaks. Nearby sources also look alike "
        "because their filters overlap; the analysis of networks allows for that.",
        header=["Peak", *(row[0] for row in rows)],
        rows=rows,
    )


@as_picture("The power of each source by each method, with its peaks numbered")
def _method_maps(
    space: SourceSpace, estimates: dict[str, SourceFilters], tables: dict[str, pd.DataFrame]
) -> Figure:
    fig, rows = cortex_figure(space, [f"By {METHODS[method]}" for method in estimates])
    for cortex, (method, filters) in zip(rows, estimates.items(), strict=True):
        cortex.values(filters.power / filters.power.max(), "Relative power")
        cortex.marks(tables[method].source)
    return fig


@as_picture("The time course of each peak")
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


class GroupInputs(NamedTuple):
    """Each subject's file, head model and activity, and how all were filtered and cut."""

    paths: Sequence[str]
    heads: Sequence[HeadModel]
    activities: Sequence[Activity]
    band: Sequence[float] | None
    condition: str | None


def group_report(
    finding: str,
    inputs: GroupInputs,
    group: GroupEstimate,
    table: pd.DataFrame,
    by_subject: pd.DataFrame,
    spread_mm: float,
    notes: Sequence[str],
) -> str:
    paths, heads, activities, band, condition = inputs
    space = heads[0].space
    peaks = table.source.to_numpy()
    relative = group.power / group.power.max()
    names = [f"{place}: {activity.name}" for place, activity in enumerate(activities, 1)]
    powers = by_subject.pivot(index="subject", columns="peak", values="relative_power").to_numpy()
    sources = by_subject.pivot(index="subject", columns="peak", values="source").to_numpy()
    least_shared = np.sort(np.argsort(group.shared)[:_MAX_MAPS])
    differences = (
        "Rings mark the group's peaks. The table gives each subject's relative power near them, "
        "and how much of the subject's focal prior is the group's."
    )
    if len(names) > _MAX_MAPS:
        differences += f" The maps are of the {_MAX_MAPS} who share least."
    sections = [
        Section(
            "What do the subjects share?",
            "A subject has a peak if a source near it reaches a tenth of that subject's strongest, "
            f"and has {MIN_EXCESS:g} times the power that the subject's background gives there. "
            f"{_COORDINATES_NOTE} The head is the first subject's.",
            [source_map(space, relative, "The group", "Relative power", peaks)],
            ["Peak", "Side", "x, y, z (mm)", "Relative power", "Subjects"],
            [
                [*_peak_cells(peak), f"{peak.subjects} of {len(names)}"]
                for peak in table.itertuples()
            ],
        ),
        Section(
            "When is each peak active?",
            "A line for each subject: the size of the moment at their own source near the peak.",
            [_subject_courses(activities, group, sources[:, :_MAX_COURSES])],
        ),
        Section(
            "Where does each subject differ?",
            differences,
            [_subject_maps(space, group, names, least_shared, peaks)],
            ["Subject", "Shared", *(f"Peak {peak}" for peak in table.peak)],
            [
                [name, f"{shared:.0%}", *(f"{value:.2f}" for value in row)]
                for name, shared, row in zip(names, group.shared, powers, strict=True)
            ],
        ),
    ]
    settings = {"spread": f"{spread_mm:g} mm"}
    for path, activity, head in zip(paths, activities, heads, strict=True):
        settings[path] = ", ".join([*_window_settings(activity, band).values(), head.described()])
    sections.append(configuration(settings))
    notes = [*_sphere_caveat(heads), *notes]
    badges = [f"Condition: {condition}"] if condition else []
    title = f"Sources of {len(names)} subjects"
    return render(title, finding, badges, notes, sections, _GROUP_FACTS)


@as_picture("The power of each source in each subject")
def _subject_maps(
    space: SourceSpace, group: GroupEstimate, names: list[str], shown: Array, peaks: Array
) -> Figure:
    fig, rows = cortex_figure(space, [shorten(f"Subject {names[index]}", 70) for index in shown])
    for cortex, index in zip(rows, shown, strict=True):
        power = group.subjects[index].power
        cortex.values(power / power.max(), "Relative power")
        cortex.marks(peaks)
    return fig


@as_picture("Each subject's time course at each of the group's peaks")
def _subject_courses(
    activities: Sequence[Activity], group: GroupEstimate, sources: Array
) -> Figure:
    fig = figure(2.6)
    panels = fig.subplots(1, sources.shape[1], sharey=True, squeeze=False)[0]
    for activity, filters, chosen in zip(activities, group.subjects, sources, strict=True):
        shown = evenly(len(activity.times), _MAX_POINTS)
        courses = 1e9 * np.abs(filters.weights[chosen] @ activity.mean[:, shown])
        marker = "o" if len(shown) < 5 else ""
        for axes, course in zip(panels, courses, strict=True):
            axes.plot(activity.times[shown], course, color=MODEL, alpha=0.5, lw=1, marker=marker)
    for peak, axes in enumerate(panels, 1):
        axes.set(title=f"Peak {peak}", xlabel="Time (s)")
    panels[0].set_ylabel("Moment (nAm)")
    return fig


def _sphere_caveat(heads: Sequence[HeadModel]) -> list[str]:
    return [_SPHERE_CAVEAT] if any(head.model == SPHERE for head in heads) else []


def _window_settings(activity: Activity, band: Sequence[float] | None) -> dict[str, str]:
    passband = f"{band[0]:g} to {band[1]:g} Hz" if band else "unfiltered"
    return {"window": f"{activity.times[0]:z.4g} to {activity.times[-1]:z.4g} s", "band": passband}


def _peak_cells(row: pd.Series) -> list[str]:
    place = f"{row.x:z.0f}, {row.y:z.0f}, {row.z:z.0f}"
    return [str(row.peak), row.hemisphere, place, score(row.relative_power)]
