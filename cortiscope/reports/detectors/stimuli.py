"""The section of an oscillation report on when events begin and end around the stimuli."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from cortiscope.detection.results import Detection
from cortiscope.detection.search import Search
from cortiscope.detection.store import EventStore
from cortiscope.io.colours import COLOURS
from cortiscope.io.recording import Event
from cortiscope.reports.parts.drawing import CHANCE, MODEL, as_picture, grid_figure, shorten
from cortiscope.reports.parts.page import Section
from features.arrays import Array

_MAX_KINDS = 6


def stimulus_section(detection: Detection, stimuli: Sequence[Event]) -> Section:
    title = "When do oscillations begin and end, around the stimuli?"
    times = defaultdict(list)
    end = detection.signals.electrodes.duration
    for stimulus in stimuli:
        if 0 <= stimulus.onset < end:
            times[stimulus.label].append(stimulus.onset)
    kinds = sorted(
        (name for name in times if len(times[name]) > 1), key=lambda name: -len(times[name])
    )
    if not kinds:
        text = "The recording marks no repeated stimulus. Give a file of them with --stimuli."
        return Section(title, text, folded=True)
    shown = {name: np.sort(times[name]) for name in sorted(kinds[:_MAX_KINDS])}
    text = (
        "Each panel times the events of all channels from one kind of annotation or trigger. The "
        "dotted line is the mean rate."
    )
    if len(kinds) > len(shown):
        text += f" These are the commonest {len(shown)} of {len(kinds)} kinds."
    return Section(
        title,
        text,
        [_stimulus_figure(detection.details.events, shown, detection.search)],
    )


@as_picture("The rate at which events begin and end, around each kind of stimulus")
def _stimulus_figure(events: EventStore, stimuli: dict[str, Array], search: Search) -> Figure:
    across = min(len(stimuli), 3)
    fig, panels = grid_figure(len(stimuli), across, 2.3, 0.7)
    interval = np.median(np.diff(np.unique(np.concatenate([[0], *stimuli.values()]))))
    edges = np.clip(interval, 0.5, 4) * np.linspace(-0.5, 1, 19)
    for axes, (name, times) in zip(panels, stimuli.items(), strict=True):
        limits = times[:, np.newaxis] + edges
        watched = np.diff(search.seconds_before(limits)).sum(axis=(0, 1))
        for column, colour, style in (("onset", MODEL, "-"), ("offset", COLOURS[5], "--")):
            before = sum(np.searchsorted(np.sort(table[column]), limits) for table in events)
            counts = np.diff(before).sum(axis=0)
            rates = 60 * counts / np.where(watched > 0, watched, np.nan)
            axes.stairs(
                rates,
                edges,
                baseline=None,
                color=colour,
                linestyle=style,
                linewidth=1.4,
                label=f"{column.capitalize()}s",
            )
        axes.axhline(60 * len(events) / search.seconds.sum(), color=CHANCE, linestyle=":")
        axes.axvline(0, color=CHANCE, linewidth=0.8)
        axes.set(
            title=f"{shorten(name)} ({len(times)} times)",
            xlabel="Time from the stimulus (s)",
            ylim=(0, None),
        )
        axes.set_ylabel("Events a minute per channel" if axes in panels[::across] else "")
    fig.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return fig
