"""The section of an oscillation report on fast events' phases in slower rhythms."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.io.wording import p_value
from cortiscope.reports.parts.drawing import CHANCE, MODEL, as_picture, figure, shorten
from cortiscope.reports.parts.page import Section
from features.arrays import Array
from features.epilepsy.coupling import rayleigh
from features.oscillations.descriptors import OVERALL, Bands, in_band
from features.statistics import ALPHA

_MIN_EVENTS = 20
_MAX_ROWS = 24
_MAX_PANELS = 3
_PHASE_BINS = 12


class _Nesting(NamedTuple):
    """One channel's events of one band that have a phase."""

    name: str
    phases: Array
    slow_frequency: float

    @property
    def mean(self) -> complex:
        return complex(np.exp(1j * np.radians(self.phases)).mean())

    @property
    def p(self) -> float:
        return rayleigh(self.phases)


def nested_events(events: pd.DataFrame, bands: Bands) -> list[Section]:
    """Channels are kept apart, since a slow rhythm's phase differs between them."""
    nested = events.dropna(subset="phase")
    groups = [
        _Nesting(f"{channel}, {band}", group["phase"].to_numpy(), group["slow_frequency"].median())
        for band in bands
        if band != OVERALL
        for channel, group in nested[in_band(nested["frequency"].to_numpy(), bands, band)].groupby(
            "channel"
        )
        if len(group) >= _MIN_EVENTS
    ]
    if not groups:
        return []
    groups.sort(key=lambda group: group.p)
    corrected = [min(group.p * len(groups), 1) for group in groups]
    text = (
        f"Fast events are phase-locked in {sum(p < ALPHA for p in corrected)} of the "
        f"{len(groups)} channels and bands with {_MIN_EVENTS} or more nested events. A phase is "
        "in degrees from the slower rhythm's peak. Clustering runs from 0, for an even spread, to "
        "1. Its p is Rayleigh's, corrected for the number of rows. A slow wave with a sharp edge "
        "gives clustering too, so look at the raw signal."
    )
    rows = [
        (
            group.name,
            f"{len(group.phases):,}",
            f"{group.slow_frequency:.3g}",
            f"{round(np.angle(group.mean, deg=True)) % 360}",
            f"{abs(group.mean):.2f}",
            p_value(p),
        )
        for group, p in zip(groups[:_MAX_ROWS], corrected, strict=False)
    ]
    header = ("Channel and band", "Events", "Slower rhythm (Hz)", "Phase (°)", "Clustering", "p")
    title = "Are fast events phase-locked to a slower rhythm?"
    return [Section(title, text, [_phase_figure(groups[:_MAX_PANELS])], header=header, rows=rows)]


@as_picture("Histograms of fast events' phases in a slower rhythm")
def _phase_figure(groups: list[_Nesting]) -> Figure:
    fig = figure(2.7)
    for axes, group in zip(fig.subplots(1, len(groups), squeeze=False)[0], groups, strict=True):
        counts, edges = np.histogram(group.phases, _PHASE_BINS, (0, 360))
        axes.stairs(counts, edges, fill=True, color=MODEL)
        axes.axhline(counts.mean(), color=CHANCE, linestyle=":", label="An even spread")
        axes.set_xticks([0, 90, 180, 270, 360], ["0\npeak", "90", "180\ntrough", "270", "360"])
        axes.set(
            title=shorten(group.name, 30),
            xlabel=f"Phase in {group.slow_frequency:.3g} Hz (degrees)",
            ylabel="Events",
            xlim=(0, 360),
        )
    fig.legend(*axes.get_legend_handles_labels(), loc="outside lower center")
    return fig
