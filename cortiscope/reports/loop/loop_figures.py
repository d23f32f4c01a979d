"""The figures of a closed-loop experiment."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cortiscope.io.colours import COLOURS
from cortiscope.live.loop.protocol import Stage
from cortiscope.live.loop.review import Estimate
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    FLAGGED,
    MARKERS,
    MODEL,
    UNUSABLE,
    drawn,
    figure,
    short,
    time_unit,
)
from features.arrays import Array, evenly

_COLUMNS, _MOST_MARKERS, _MOST_NAMED = 600, 1500, 16
_SHADE = "#EEF4F9"


class Track(NamedTuple):
    """What one rule followed, and when it fired."""

    title: str
    unit: str
    times: Array
    values: Array
    """NaN on bad signal."""
    threshold: float | None
    onsets: Sequence[Array]
    """Of one kind of marker, or two."""


class Curve(NamedTuple):
    title: str
    unit: str
    points: Sequence[Estimate]


@drawn("What each rule followed over time, with its markers")
def session(tracks: Sequence[Track], stages: Sequence[Stage], caveat: str) -> Figure:
    own, start, stop = figure(0.7 + 1.7 * len(tracks), caveat), stages[0].start, stages[-1].stop
    seconds, unit = time_unit(stop)
    panels = own.subplots(len(tracks), 1, sharex=True, squeeze=False)[:, 0]
    edges = np.linspace(start, stop, int(np.clip((stop - start) / 0.2, 1, _COLUMNS)) + 1)
    for axes, track in zip(panels, tracks, strict=True):
        whole = axes.get_xaxis_transform()
        for stage in (stage for stage in stages if stage.rules):
            axes.axvspan(stage.start / seconds, stage.stop / seconds, color=_SHADE, linewidth=0)
        known = np.isfinite(track.values)
        counts = np.histogram(track.times[known], edges)[0]
        sums = np.histogram(track.times[known], edges, weights=track.values[known].astype(float))[0]
        poor = np.repeat(np.histogram(track.times[~known], edges)[0] > counts, 2)
        sides = np.repeat(edges, 2)[1:-1] / seconds
        axes.fill_between(sides, 0, 1, poor, color=UNUSABLE, linewidth=0, transform=whole)
        means = sums / np.where(counts, counts, np.nan)
        axes.plot((edges[1:] + edges[:-1]) / 2 / seconds, means, color=MODEL, linewidth=1)
        if track.threshold is not None:
            axes.axhline(track.threshold, linestyle=":", color=CHANCE)
        for row, onsets in enumerate(track.onsets):
            shown = onsets[evenly(len(onsets), _MOST_MARKERS)] / seconds
            style: dict[str, Any] = {"color": (FLAGGED, COLOURS[2])[row], "transform": whole}
            axes.plot(shown, np.full(len(shown), 0.95 - 0.1 * row), "|", **style)
        top = max(np.nan_to_num(means).max(), track.threshold or 0) or 1
        axes.set(title=short(track.title, 100), ylabel=short(track.unit), ylim=(0, 1.2 * top))
    panels[-1].set(xlabel=f"Time ({unit})", xlim=(start / seconds, stop / seconds))
    return own


@drawn("Each measure from block to block, with 95% intervals")
def curves(
    panels: Sequence[Curve], stages: Sequence[Stage], rule: str | None, caveat: str
) -> Figure:
    """The blocks that run this `rule`, or with none any rule, are joined by a line."""
    own, places = figure(3.2, caveat), np.arange(1, len(stages) + 1)
    running = np.array([rule in stage.rules if rule else bool(stage.rules) for stage in stages])
    for axes, curve in zip(own.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        value, low, high = np.array(curve.points, dtype=float).T
        for chosen, colour, style in ((running, MODEL, "o-"), (~running, BASELINE, MARKERS[1])):
            axes.vlines(places[chosen], np.maximum(low[chosen], 0), high[chosen], color=colour)
            axes.plot(places[chosen], value[chosen], style, color=colour, markersize=5)
        before = value[np.array([stage.baseline for stage in stages]) & np.isfinite(value)]
        if len(before):
            axes.axhline(before.mean(), linestyle=":", color=CHANCE)
        if len(stages) <= _MOST_NAMED:
            names = [short(stage.name, 12) for stage in stages]
            axes.set_xticks(places, names, rotation=55, ha="right", rotation_mode="anchor")
        else:
            axes.set_xlabel("Block")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(title=curve.title, ylabel=short(curve.unit), xlim=(0.4, len(stages) + 0.6))
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    return own


@drawn("How often each phase of the rhythm was hit")
def phases(hit: Mapping[str, Array], target: float, caveat: str) -> Figure:
    own, edges = figure(2.8, caveat), target + np.linspace(-180, 180, 25)
    axes = own.subplots()
    for (name, degrees), colour in zip(hit.items(), (MODEL, FLAGGED), strict=False):
        counts = np.histogram((degrees - edges[0]) % 360 + edges[0], edges)[0]
        shares = 100 * counts / max(counts.sum(), 1)
        axes.stairs(shares, edges, fill=colour == MODEL, color=colour, linewidth=2, label=name)
    top, fine = axes.get_ylim()[1], np.linspace(edges[0], edges[-1], 200)
    wave = top * (0.5 + 0.45 * np.cos(np.radians(fine)))
    axes.plot(fine, wave, color=BASELINE, linewidth=1, label="One cycle")
    axes.axvline(target, linestyle="--", color=CHANCE, label="Aim")
    axes.axhline(100 / (len(edges) - 1), linestyle=":", color=CHANCE, label="Chance")
    ticks = 90 * np.arange(np.ceil(edges[0] / 90), edges[-1] // 90 + 1).astype(int)
    words = ("peak", "falling", "trough", "rising")
    axes.set_xticks(ticks, [f"{tick % 360}°\n{words[tick // 90 % 4]}" for tick in ticks])
    axes.set(xlim=edges[[0, -1]], ylabel="Triggers (%)", title="The true phase at the stimulus")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return own
