"""The sections of a detector's page on sleep stages: when the events come, and how densely."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from cortiscope.detection.results import Detection
from cortiscope.io.wording import joined, number, score
from cortiscope.reports.parts.drawing import (
    CHANCE,
    MODEL,
    SEQUENTIAL_CMAP,
    UNUSABLE,
    as_picture,
    figure,
    name_rows,
    time_unit,
)
from cortiscope.reports.parts.figure_tables import tabulate
from cortiscope.reports.parts.hypnogram import draw_hypnogram
from cortiscope.reports.parts.page import Section
from features.sleep.hypnogram import Hypnogram

_COLUMNS = 240
_MAX_CHANNELS_NAMED = 20
_MAX_UNFOLDED_ROWS = 24


def stage_sections(detection: Detection) -> list[Section]:
    if (hypnogram := detection.hypnogram) is None:
        return []
    nouns, densities = f"{detection.noun}s", detection.densities
    text = (
        "An event belongs to the stage in which it begins. A density is the count over the minutes "
        "of that stage that were searched on that channel, so faulty signal lowers none. Below the "
        "hypnogram, grey time was not searched."
    )
    if detection.stages:
        text += f" The search was restricted to {joined(detection.stages)}."
    pictures = [_events_under_hypnogram(detection, hypnogram)]
    title = f"In which stages are the {nouns}?"
    header = ["Channel", "Stage", "Minutes searched", nouns.capitalize(), "Events a minute"]
    if len(densities) <= _MAX_UNFOLDED_ROWS:
        return [Section(title, text, pictures, header, _rows(densities))]
    pooled = _pooled(detection).assign(channel="All, summed").rename_axis("stage").reset_index()
    return [
        Section(title, text, pictures, header, _rows(pooled)),
        Section("Each channel in each stage", header=header, rows=_rows(densities), folded=True),
    ]


def _pooled(detection: Detection) -> pd.DataFrame:
    """Return each stage's `events`, `minutes` and `density`, over all channels."""
    sums = detection.densities.groupby("stage")[["events", "minutes"]].sum()
    return sums.assign(density=sums["events"] / sums["minutes"]).loc[detection.seconds.columns]


def _rows(densities: pd.DataFrame) -> list[list[str]]:
    columns = densities[["channel", "stage", "minutes", "events", "density"]]
    return [
        [channel, stage, number(minutes), f"{events:,}", score(density)]
        for channel, stage, minutes, events, density in columns.itertuples(index=False)
    ]


@as_picture("The events of each channel under the hypnogram, and their density in each stage")
def _events_under_hypnogram(detection: Detection, hypnogram: Hypnogram) -> Figure:
    names, duration = detection.signals.names, detection.signals.electrodes.duration
    unit, unit_name = time_unit(duration)
    edges = np.linspace(0, duration, _COLUMNS + 1)
    counts = np.zeros((len(names), _COLUMNS))
    for events in detection.findings.events:
        events = events[detection.counted(events)]
        columns = np.searchsorted(edges[1:-1], events["onset"], "right")
        np.add.at(counts, (pd.Index(names).get_indexer(events["channel"]), columns), 1)
    counts[np.diff(detection.search.seconds_before(edges)) < 1e-6] = np.nan

    height = min(0.5 + 0.16 * len(names), 3.2)
    fig = figure(2.5 + height)
    panels = fig.subplot_mosaic("HD\nED", height_ratios=[1.4, height], width_ratios=[3.4, 1])
    above, below, beside = (panels[name] for name in "HED")
    above.sharex(below)
    draw_hypnogram(above, hypnogram, unit)
    above.set_title("When do the events occur?")
    above.tick_params(labelbottom=False)
    most = max(np.nan_to_num(counts).max(), 1)
    image = below.imshow(
        counts,
        cmap=colormaps[SEQUENTIAL_CMAP].with_extremes(bad=UNUSABLE),
        norm=PowerNorm(0.6, 0, most),
        aspect="auto",
        interpolation="none",
        extent=(0, duration / unit, len(names), 0),
    )
    name_rows(below, names, _MAX_CHANNELS_NAMED, 0.5)
    below.set(xlabel=f"Time ({unit_name})", ylabel="Channel")
    label = f"Events in {duration / _COLUMNS:.3g} s"
    bar = fig.colorbar(image, ax=below, location="bottom", shrink=0.3, aspect=16, label=label)
    bar.set_ticks([0, most])

    densities, stages = detection.densities, detection.seconds.columns
    beside.barh(range(len(stages)), _pooled(detection)["density"], 0.6, color=MODEL)
    if len(names) > 1:
        places = stages.get_indexer(densities["stage"])
        beside.plot(densities["density"], places, ".", color=CHANCE, label="Each channel")
        beside.legend(loc="upper right", fontsize=8, handletextpad=0)
    beside.set_yticks(range(len(stages)), stages)
    beside.set(title="Density", xlabel="Events a minute", ylim=(len(stages) - 0.3, -1))
    tabulate(beside, densities)
    return fig
