"""The page of `cortiscope sources power`: where the activity is, and when."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.io.colours import COLOURS
from cortiscope.io.wording import counted, number
from cortiscope.reports.parts.cortex import cortices
from cortiscope.reports.parts.drawing import CHANCE, drawn, figure
from cortiscope.reports.parts.page import Fact, Section, configuration, render, without_folder
from cortiscope.reports.sources.source_notes import (
    MOST_COURSES,
    NO_TEST,
    PLACES,
    peak_cells,
    sphere_caveat,
    window_settings,
)
from cortiscope.sources import METHODS
from cortiscope.sources.head import Head
from cortiscope.sources.measured import Measured
from cortiscope.sources.power import Activity
from cortiscope.sources.space import Space
from features.arrays import Array
from features.sources.beamformer import Beamformer
from features.sources.filters import SourceFilters


def power_report(
    finding: str,
    measured: Measured,
    head: Head,
    activity: Activity,
    found: dict[str, SourceFilters],
    tables: dict[str, pd.DataFrame],
    arguments: Namespace,
    notes: Sequence[str],
) -> str:
    method, filters = next(iter(found.items()))
    peaks = tables[method].source.to_numpy()[:MOST_COURSES]
    courses = 1e9 * filters.weights[peaks] @ activity.mean
    rows = [
        [METHODS[own.Index[0]], *peak_cells(own), number(own.moment), f"{own.latency:z.3f}"]
        for own in pd.concat(tables).itertuples()
    ]
    header = ["Method", "Peak", "Side", "x, y, z", "Power", "Largest moment (nAm)", "At (s)"]
    where = f"Each map is scaled to its own strongest source. {PLACES}"
    if "lcmv" in found:
        where += " LCMV loses sources that are correlated with each other."
    when = f"The moment of each peak of {METHODS[method]}, along its own direction."
    when += " Trials are averaged here, but not for the map." * (measured.kind == "epochs")
    when += " Its sign is arbitrary where orientations are free."
    sections = [
        Section("Where is the power?", where, [_maps(head.space, found, tables)], header, rows),
        Section("When is each peak active?", when, [_courses(activity.times, courses)]),
    ]
    if len(peaks) > 1 and courses.std(axis=1).all():
        sections.append(_correlations(courses))
    settings = {"data": measured.name, **window_settings(activity, arguments)}
    settings["head"] = head.described()
    settings |= {
        METHODS[name]: f"rank {own.rank}, {own.negative_share:.0%} of the eigenvalues flipped"
        for name, own in found.items()
        if isinstance(own, Beamformer)
    }
    if arguments.refinements is not None:
        settings["refinements"] = str(arguments.refinements)
    sections.append(configuration(settings))
    badges = [f"Condition: {measured.condition}"] * bool(measured.condition)
    badges += [f"Average of {counted(measured.averaged, 'trial')}"] * (measured.kind == "evoked")
    facts = {
        Fact.METHOD: f"The power at each place in the head is estimated by {METHODS[method]}.",
        Fact.VALIDATION: NO_TEST,
    }
    notes = [*sphere_caveat([head.model]), *without_folder(notes, measured.name)]
    return render(f"Sources of {activity.name}", finding, badges, notes, sections, facts)


def _correlations(courses: Array) -> Section:
    rows = [
        [str(peak), *(f"{value:.2f}" for value in own)]
        for peak, own in enumerate(np.abs(np.corrcoef(courses)), 1)
    ]
    return Section(
        "How alike are their time courses?",
        "The size of the correlation. Near sources also look alike because their filters overlap; "
        "the analysis of networks allows for that.",
        header=["Peak", *(row[0] for row in rows)],
        rows=rows,
    )


@drawn("The power of each source by each method, with its peaks numbered")
def _maps(space: Space, found: dict[str, SourceFilters], tables: dict[str, pd.DataFrame]) -> Figure:
    own, rows = cortices(space, [f"By {METHODS[method]}" for method in found])
    for cortex, (method, filters) in zip(rows, found.items(), strict=True):
        cortex.values(filters.power / filters.power.max(), "Relative power")
        cortex.marks(tables[method].source)
    return own


@drawn("The time course of each peak")
def _courses(times: Array, courses: Array) -> Figure:
    own = figure(3.0)
    axes = own.subplots()
    axes.axhline(0, color=CHANCE, linewidth=0.6)
    style: Any = {"marker": "o" if len(times) < 5 else "", "rasterized": len(times) > 5000}
    for index, course in enumerate(courses):
        dashes = "-" if index < 3 else "--"
        axes.plot(times, course, dashes, c=COLOURS[index], label=f"Peak {index + 1}", **style)
    axes.set(xlabel="Time (s)", ylabel="Moment (nAm)")
    own.legend(loc="outside right center")
    return own
