"""The figures of the page of `cortiscope detect`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.detection.search import EventStore
from cortiscope.io.colours import COLOURS
from cortiscope.io.layouts import Layout
from cortiscope.io.wording import number
from cortiscope.reports.parts.drawing import CHANCE, MODEL, drawn, figure, log_axis, short
from cortiscope.reports.parts.maps import draw_map
from features.arrays import Array
from features.oscillations.peak_stream import PERIOD_BINS

_BINS = 36


class Example(NamedTuple):
    times: Array
    signal: Array
    unit: str
    event: pd.Series


@drawn("Example events on the raw signal")
def examples(shown: Sequence[Example]) -> Figure:
    down = -(-len(shown) // 2)
    own = figure(0.3 + 1.75 * down)
    for place, (times, signal, unit, event) in enumerate(shown):
        axes = own.add_subplot(down, min(len(shown), 2), place + 1)
        axes.axvspan(event["onset"], event["offset"], color=COLOURS[1], alpha=0.25, linewidth=0)
        axes.plot(times, signal, color=CHANCE, linewidth=0.7)
        title = (
            f"Channel {short(event['channel'], 16)}: {event['frequency']:.3g} Hz, "
            f"{event['cycles']:.0f} cycles"
        )
        axes.set(title=title, ylabel=short(unit), xlim=(times[0], times[-1]))
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(axis="x", nbins=5)
        axes.set_xlabel("Time (s)" * (place >= len(shown) - 2))
    return own


@drawn("Histograms of the events' frequency and duration")
def histograms(events: EventStore, band: Sequence[float]) -> Figure:
    own = figure(2.9)
    counts, seconds, lengths = own.subplots(1, 3)
    extremes = np.array([table["duration"].agg(["min", "max"]) for table in events])
    bins = np.geomspace(band[0], band[1], _BINS)
    durations = np.geomspace(extremes.min() / 1.2, extremes.max() * 1.2, _BINS)
    heights = np.zeros((3, _BINS - 1))
    for table in events:
        heights[0] += np.histogram(table["frequency"], bins)[0]
        heights[1] += np.histogram(table["frequency"], bins, weights=table["duration"])[0]
        heights[2] += np.histogram(table["duration"], durations)[0]
    counts.stairs(heights[0], bins, fill=True, color=MODEL)
    counts.set(title="How many at each frequency?", ylabel="Events")
    seconds.stairs(heights[1], bins, fill=True, color=MODEL)
    seconds.set(title="How much time do they fill?", ylabel="Seconds")
    lengths.stairs(heights[2], durations, fill=True, color=MODEL)
    lengths.set(title="How long do they last?", ylabel="Events")
    for axes, label in (
        (counts, "Frequency (Hz)"),
        (seconds, "Frequency (Hz)"),
        (lengths, "Duration (s)"),
    ):
        log_axis(axes, label)
    return own


@drawn("The histogram of single peaks' periods, beside the wavelet spectrum")
def single_peaks(counts: Array, freqs: Array, power: Array, band: Sequence[float]) -> Figure:
    own = figure(3.0)
    left, right = own.subplots(1, 2)
    centres = np.sqrt(PERIOD_BINS[1:] * PERIOD_BINS[:-1])
    inside = np.flatnonzero((centres >= band[0]) & (centres <= band[1]))
    seconds = (counts / centres)[inside]
    left.stairs(
        100 * seconds / (seconds.sum() or 1),
        PERIOD_BINS[inside[0] : inside[-1] + 2],
        fill=True,
        color=COLOURS[1],
    )
    left.set(title="Single peaks", ylabel="Share of all peaks' time (%)", xlim=band)
    right.plot(freqs, power / power.max(), color=CHANCE)
    right.set(title="Wavelet spectrum", ylabel="Relative power", xlim=band, ylim=(0, 1.05))
    log_axis(left, "1 / period (Hz)")
    log_axis(right, "Frequency (Hz)")
    return own


@drawn("Each band's rate and power over the electrodes")
def band_maps(maps: dict[str, tuple[Array, Array]], layout: Layout, units: Sequence[str]) -> Figure:
    height = 3.2 if 0 < len(layout.rows) < 4 else 5.0
    if layout.kind == "bars":
        height = 2 * min(1.3 + 0.13 * len(layout.names), 3.6)
    own = figure(height)
    panels = own.subplots(2, len(maps), squeeze=False)
    unit = " or ".join(
        dict.fromkeys(f"({units[i]})²" if "/" in units[i] else f"{units[i]}²" for i in layout.shown)
    )
    for column, (name, both) in zip(panels.T, maps.items(), strict=True):
        column[0].set_title(name.replace(", ", "\n"), loc="center")
        for axes, values, label in zip(
            column, both, ("Events a minute", f"Power ({unit})"), strict=True
        ):
            if image := draw_map(axes, values, layout, named=True, signed=False):
                bar = own.colorbar(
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
    return own


@drawn("The rate at which events begin and end, around each kind of stimulus")
def around(events: EventStore, stimuli: dict[str, Array], searched: Array, end: float) -> Figure:
    across = min(len(stimuli), 3)
    down = -(-len(stimuli) // across)
    own, channels = figure(0.7 + 2.3 * down), np.count_nonzero(searched)
    apart = np.median(np.diff(np.unique(np.concatenate([[0], *stimuli.values()]))))
    edges = np.clip(apart, 0.5, 4) * np.linspace(-0.5, 1, 19)
    for place, (name, times) in enumerate(stimuli.items()):
        axes, limits = (
            own.add_subplot(down, across, place + 1),
            np.clip(times[:, np.newaxis] + edges, 0, end),
        )
        watched = np.diff(limits).sum(axis=0) * channels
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
        axes.axhline(60 * len(events) / searched.sum(), color=CHANCE, linestyle=":")
        axes.axvline(0, color=CHANCE, linewidth=0.8)
        axes.set(
            title=f"{short(name)} ({len(times)} times)", xlabel="Time from it (s)", ylim=(0, None)
        )
        axes.set_ylabel("A minute, in each channel" * (place % across == 0))
    own.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return own
