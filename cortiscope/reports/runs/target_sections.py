"""How closely the estimates follow continuous targets."""

from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cortiscope.io.wording import number, score
from cortiscope.reports.parts.drawing import CHANCE, MODEL, drawn, figure, short
from cortiscope.reports.parts.page import Section
from cortiscope.training.results import Results
from features.arrays import Array, evenly

_MOST_PANELS, _MOST_WINDOWS, _MOST_POINTS = 8, 600, 2000


def target_sections(results: Results, metrics: dict[str, Any], caveat: str) -> list[Section]:
    table = results.cohort.table
    longest = max(table.groupby("row").indices.values(), key=len)
    middle = longest[max(len(longest) - _MOST_WINDOWS, 0) // 2 :][:_MOST_WINDOWS]
    name = PurePath(table["path"].iloc[middle[0]]).name
    rows = [
        [
            name,
            *(score(own[key]) for key in ("correlation", "baseline_correlation", "r2")),
            number(own["rmse"], own["unit"]),
        ]
        for name, own in metrics["targets"].items()
    ]
    return [
        Section(
            "How closely does it follow?",
            f"Left: the middle of {name}. Right: each estimate against the truth.",
            [_courses(results, middle, caveat)],
            ["Target", "Correlation", "Band power", "R²", "RMS error"],
            rows,
        )
    ]


@drawn("Each target and its estimate, over time and against each other")
def _courses(results: Results, shown: Array, caveat: str) -> Figure:
    cohort, examples = results.cohort, results.cohort.examples
    names = examples.classes[:_MOST_PANELS]
    own = figure(0.7 + (2.0 if len(names) == 1 else 1.5) * len(names), caveat)
    panels = own.subplots(len(names), 2, sharey="row", width_ratios=[4, 1], squeeze=False)
    times, some = examples.layout.stop[shown], evenly(len(examples.labels), _MOST_POINTS)
    steps = np.diff(times)
    gaps = 1 + np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf))
    for k, (left, right) in enumerate(panels):
        true, said = examples.labels[:, k], results.outputs[:, k]
        for values, colour, name in ((true, CHANCE, "True"), (said, MODEL, "Estimated")):
            line = (np.insert(own, gaps, np.nan) for own in (times, values[shown]))
            left.plot(*line, color=colour, linewidth=0.9 if colour == CHANCE else 1.4, label=name)
        unit = cohort.target_units[k]
        left.set_ylabel(short(names[k], 16) + f" ({short(unit, 8)})" * bool(unit))
        left.margins(x=0)
        right.plot(true[some], said[some], ".", color=MODEL, alpha=0.3, ms=2.5, rasterized=True)
        right.plot(*[[true.min(), true.max()]] * 2, ":", color=CHANCE)
    panels[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    panels[0, 1].set_title("All the data")
    panels[-1, 0].set_xlabel("Time (s)")
    panels[-1, 1].set_xlabel("True")
    return own
