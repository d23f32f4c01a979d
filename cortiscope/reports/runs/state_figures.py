"""The figures of discovered states."""

from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import dendrogram

from cortiscope.io.colours import class_colours
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    MODEL,
    MOST_COLUMNS,
    class_legend,
    draw_bafs,
    draw_confusion,
    draw_states,
    drawn,
    figure,
    log_axis,
    name_subjects,
    short,
    time_unit,
)
from cortiscope.training.states.results import StateResults
from decoders.states.timing import by_recording
from features.arrays import evenly

_MOST_CHANNEL_NAMES, _MOST_RECORDINGS = 22, 40
_MOST_POINTS, _LEAVES = 3000, 30


@drawn("Each state's mean features, by channel and frequency")
def profile_maps(results: StateResults, caveat: str) -> Figure:
    names, channels, bands = results.names, results.pipeline.inputs, results.projection.bands
    named = min(len(channels), _MOST_CHANNEL_NAMES)
    across = 2 if len(names) in (2, 4) else 3
    down = -(-len(names) // across)
    own = figure(0.3 + down * max(0.9 + 0.14 * named, 1.5), caveat)
    panels = [own.add_subplot(down, across, place + 1) for place in range(len(names))]
    limit = np.abs(results.profiles).max() or 1.0
    for axes, name, profile in zip(panels, names, results.profiles, strict=True):
        shown = draw_bafs(axes, profile, bands, channels, limit, named)
        axes.set_title(short(name))
    own.colorbar(shown, ax=panels, label="Activity (SD)", pad=0.015, aspect=20 * down)
    return own


@drawn("The tree of clusters, the evidence for each number of states, and the windows themselves")
def counts(results: StateResults, caveat: str) -> Figure:
    assert results.found is not None
    assert results.found.candidates is not None
    weighed, count = results.found.candidates, len(results.names)
    own = figure(3.5, caveat)
    tree, gaps, cloud = own.subplots(1, 3)

    drawing = dendrogram(weighed.tree, _LEAVES, "lastp", no_plot=True)
    for xs, ys in zip(drawing["icoord"], drawing["dcoord"], strict=True):
        tree.plot(xs, ys, color=BASELINE, linewidth=1)
    heights = np.r_[0, weighed.tree[:, 2]]
    tree.axhline(heights[-count:][:2].mean(), color=MODEL, linestyle="--", label="The cut")
    tree.set(title="Which clusters lie close?", ylabel="Ward's distance", xticks=[])
    tree.set_ylim(0, 1.18 * heights[-1])
    tree.legend(loc="upper right")

    gaps.plot(weighed.counts, weighed.chance, ":", color=CHANCE, label="Gap by chance")
    gaps.plot(weighed.counts, weighed.gaps, "-o", color=MODEL, label="Gap")
    if (odd := ~weighed.shared).any():
        style: Any = {"color": MODEL, "markerfacecolor": "white", "label": "Tiny or personal"}
        gaps.plot(weighed.counts[odd], weighed.gaps[odd], "o", **style)
    gaps.plot(weighed.counts, weighed.silhouettes, "s--", color=BASELINE, ms=4, label="Silhouette")
    gaps.set(title="Which cut is clearest?", xlabel="States", ylabel="Gap, or silhouette")
    gaps.set_xticks(weighed.counts[:: 1 + len(weighed.counts) // 10])
    gaps.set_ylim(min(gaps.get_ylim()[0], 0), 1.45 * gaps.get_ylim()[1])  # room for the legend
    gaps.legend(fontsize=7.5, loc="upper left", ncols=2, columnspacing=0.8)

    some = evenly(len(results.own.path), _MOST_POINTS)
    points, path = results.found.points[some], results.own.path[some]
    colours = class_colours(count)
    if points.shape[1] > 1:
        cloud.scatter(*points.T[:2], 5, [colours[k] for k in path], lw=0, rasterized=True)
        cloud.set_ylabel("Next slowest direction")
    else:
        cloud.hist([points[path == k, 0] for k in range(count)], 40, stacked=True, color=colours)
        cloud.set_ylabel("Windows")
    cloud.set(title="Do they stand apart?", xlabel="Slowest direction (SDs of noise)")
    class_legend(own, results.names)
    return own


@drawn("The state of each recording over time")
def timelines(results: StateResults, caveat: str) -> Figure:
    table, hop = results.cohort.table, results.pipeline.hop
    every = by_recording(results.cohort.examples.layout)
    shown = [every[index] for index in evenly(len(every), _MOST_RECORDINGS)]
    middles = table["onset"].to_numpy() + results.pipeline.window / 2
    longest = max(middles[index].max() for index in shown) + hop
    width, count = hop * np.ceil(longest / hop / MOST_COLUMNS), len(results.names)
    votes = np.zeros((len(shown), int(longest / width) + 1, count), dtype=int)
    for row, index in zip(votes, shown, strict=True):
        np.add.at(row, ((middles[index] / width + 1e-3).astype(int), results.own.path[index]), 1)
    own, (seconds, unit) = figure(1.3 + 0.2 * len(shown), caveat), time_unit(longest)
    axes, end = own.subplots(), votes.shape[1] * width / seconds
    draw_states(axes, np.where(votes.any(axis=2), votes.argmax(axis=2), np.nan), count, (0, end))
    axes.hlines(range(1, len(shown)), 0, end, color="white", linewidth=1.5)
    names = [short(PurePath(table["path"].iloc[index[0]]).name) for index in shown]
    axes.set_yticks(np.arange(len(shown)) + 0.5, names, size=8)
    some = f"{len(shown)} of {len(every)} recordings. " * (len(shown) < len(every))
    axes.set(xlabel=f"Time ({unit})", title=f"{some}Grey means no usable window")
    class_legend(own, results.names)
    return own


@drawn("How long visits last, and the matrix of transitions")
def dwell_and_transitions(results: StateResults, caveat: str) -> Figure:
    visits, names, own = results.visits, results.names, figure(4.0, caveat)
    left, right = own.subplots(1, 2)
    for k, colour in enumerate(class_colours(len(names))):
        lasts, times = np.unique(visits.windows[visits.state == k], return_counts=True)
        if len(lasts):
            longer = np.r_[1, 1 - times.cumsum() / times.sum()]
            left.step(np.r_[1, lasts] * results.pipeline.hop, longer, where="post", color=colour)
    left.set(title="How many visits last longer than this?", ylabel="Share of visits")
    left.set_ylim(0, 1.02)
    log_axis(left, "Dwell time (s)")
    draw_confusion(right, visits.transitions(len(names)), [short(name, 16) for name in names])
    right.set(title="When a state ends, which follows?", xlabel="To", ylabel="From")
    class_legend(own, names)
    return own


@drawn("Each subject's time in each state, and the states' stability in them")
def subjects(metrics: dict[str, Any], caveat: str) -> Figure:
    people, names, own = metrics["subjects"], metrics["classes"], figure(4.4, caveat)
    upper, lower = own.subplots(2, 1, sharex=True)
    places, shares = np.arange(len(people)), np.array([one["shares"] for one in people.values()])
    for k, colour in enumerate(class_colours(len(names))):
        upper.bar(places, shares[:, k], bottom=shares[:, :k].sum(axis=1), color=colour)
    upper.set(title="Does everyone pass through each?", ylabel="Share of time", ylim=(0, 1))
    stability = [one["stability"] for one in people.values()]
    lower.plot(places, stability, "o", color=MODEL)
    lower.axhline(0, linestyle=":", color=CHANCE)
    lower.set(title="Are they found again in everyone? (dotted: chance)", ylabel="Stability")
    lower.set(xlabel="Subject", ylim=(np.nanmin([0, *stability]) - 0.08, 1.08))
    name_subjects(lower, list(people))
    class_legend(own, names)
    return own
