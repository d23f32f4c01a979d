"""How much oscillation each band and channel has, counted in memory that does not grow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.detection.results import Detection
from cortiscope.detection.store import EventStore
from cortiscope.io.layouts import ChannelLayout, layout_of
from cortiscope.io.wording import number, score
from cortiscope.reports.parts.drawing import as_picture, figure
from cortiscope.reports.parts.maps import LAYOUT_CAPTIONS, draw_map
from cortiscope.reports.parts.page import Section
from features.arrays import Array
from features.oscillations.descriptors import (
    MEASURES,
    OVERALL,
    STATISTICS,
    Bands,
    bands_within,
    describe,
    in_band,
    not_yet_covered,
)

_COLUMNS = {
    "rate": ("Events a minute", ".2f"),
    "occupancy": ("Share of the time", ".1%"),
    "frequency": ("Frequency (Hz)", ".1f"),
    "duration": ("Duration (s)", ".2f"),
    "cycles": ("Cycles", ".1f"),
    "asymmetry": ("Asymmetry", ".2f"),
}
_SAMPLED_EVENTS = 30_000
_SAMPLED_EVENTS_A_CHANNEL = 300


class BandTotals(NamedTuple):
    """What a page needs of any number of events: exact totals, and a sample for medians."""

    counts: Array
    """(channels, bands), like the next two."""
    seconds: Array
    """The time that is covered by one event or more."""
    energy: Array
    sample: pd.DataFrame
    """All the events, or a random choice of them."""
    strongest: pd.DataFrame
    """Events that include the strongest of each band."""


def band_totals(events: EventStore, channels: Sequence[str], bands: Bands) -> BandTotals:
    counts, seconds, energy, ends = np.zeros((4, len(channels), len(bands)))
    size = min(max(_SAMPLED_EVENTS, _SAMPLED_EVENTS_A_CHANNEL * len(channels)), len(events))
    chosen = np.sort(np.random.default_rng(0).choice(len(events), size, replace=False))
    samples, strongest = [], []
    for table in events:
        samples.append(table[table.index.isin(chosen)])
        channel_rows = pd.Index(channels).get_indexer(table["channel"])
        for band_index, name in enumerate(bands):
            inside = in_band(table["frequency"].to_numpy(), bands, name)
            band, rows = table[inside], channel_rows[inside]
            # What earlier tables have covered does not count again.
            onsets = np.maximum(band["onset"].to_numpy(), ends[rows, band_index])
            durations = np.maximum(band["offset"].to_numpy() - onsets, 0)
            np.maximum.at(ends[:, band_index], rows, band["offset"].to_numpy())
            np.add.at(counts[:, band_index], rows, 1)
            np.add.at(seconds[:, band_index], rows, not_yet_covered(onsets, durations, rows))
            np.add.at(energy[:, band_index], rows, (band["rms"] ** 2 * band["duration"]).to_numpy())
            strongest.append(band.nlargest(1, "amplitude_z"))
        strongest = [pd.concat(strongest)]
    return BandTotals(counts, seconds, energy, pd.concat(samples), strongest[0])


def band_sections(detection: Detection, totals: BandTotals) -> list[Section]:
    signals, searched, events = detection.signals, detection.search.seconds, totals.sample
    bands, count = bands_within(detection.details.method.band), len(signals.names)
    rows = pd.Index(signals.names).get_indexer(events["channel"])
    columns = {name: events[name].to_numpy() for name in ("onset", *MEASURES.values())}
    seconds = np.maximum(searched, 1e-9)
    by_channel = describe(columns, rows, seconds, 1, bands).reshape(count, len(bands), -1)
    (pooled,) = describe(columns, rows, seconds, count, bands).reshape(1, len(bands), -1)
    for statistic, amounts in (("rate", 60 * totals.counts), ("occupancy", totals.seconds)):
        by_channel[..., STATISTICS.index(statistic)] = amounts / seconds[:, np.newaxis]
        pooled[:, STATISTICS.index(statistic)] = amounts.sum(axis=0) / seconds.sum()
    header = [heading for heading, _ in _COLUMNS.values()]
    names = [f"{name}, {low:.3g} to {high:.3g} Hz" for name, (low, high) in bands.items()]
    text = "Rates and shares are for each channel, and the rest are medians"
    text += (
        f" of {len(events):,} events, drawn at random."
        if len(events) < len(detection.details.events)
        else "."
    )
    sections = [
        Section(
            "How much oscillation is there in each band?",
            text,
            header=["Band", *header],
            rows=[[name, *_cells(values)] for name, values in zip(names, pooled, strict=True)],
        )
    ]
    if count == 1:
        return sections
    searched_rows = np.flatnonzero(searched)
    maps = {}
    for band_index, name in enumerate(bands):
        if name != OVERALL and totals.counts[:, band_index].any():
            maps[names[band_index]] = (
                by_channel[searched_rows, band_index, 0],
                (totals.energy[:, band_index] / seconds)[searched_rows],
            )
    channels = [
        signals.electrodes.channels[np.abs(signals.matrix[row]).argmax()] for row in searched_rows
    ]
    layout = layout_of(channels, [signals.names[row] for row in searched_rows])
    text = "Power is that of the events alone, averaged over all the time. "
    text += LAYOUT_CAPTIONS[layout.kind]
    return [
        *sections,
        Section(
            "On which channels are the oscillations?",
            text,
            [_band_maps(maps, layout, [channel.unit for channel in channels])],
        ),
        Section(
            "Each channel, over all bands",
            header=["Channel", *header],
            rows=[[signals.names[row], *_cells(by_channel[row, -1])] for row in searched_rows],
            folded=True,
        ),
    ]


def _cells(values: Array) -> list[str]:
    return [score(values[STATISTICS.index(key)], form=form) for key, (_, form) in _COLUMNS.items()]


@as_picture("Each band's rate and power over the electrodes")
def _band_maps(
    maps: dict[str, tuple[Array, Array]], layout: ChannelLayout, units: Sequence[str]
) -> Figure:
    height = 3.2 if 0 < len(layout.rows) < 4 else 5.0
    if layout.kind == "bars":
        height = 2 * min(1.3 + 0.13 * len(layout.names), 3.6)
    fig = figure(height)
    panels = fig.subplots(2, len(maps), squeeze=False)
    unit = " or ".join(
        dict.fromkeys(f"({units[i]})²" if "/" in units[i] else f"{units[i]}²" for i in layout.shown)
    )
    for column, (name, rate_and_power) in zip(panels.T, maps.items(), strict=True):
        column[0].set_title(name.replace(", ", "\n"), loc="center")
        for axes, values, label in zip(
            column, rate_and_power, ("Events a minute", f"Power ({unit})"), strict=True
        ):
            if image := draw_map(axes, values, layout, named=True, signed=False):
                bar = fig.colorbar(
                    image,
                    ax=axes,
                    location="bottom",
                    shrink=min(0.2 * len(maps), 0.85),
                    aspect=12,
                    pad=0.03,
                )
                bar.set_label(label, size=9)
                bar.ax.tick_params(labelsize=8)
                top = image.get_clim()[1]
                bar.set_ticks([0, top], labels=["0", number(top)])
            else:
                axes.set_xlabel(label, size=9)
    return fig
