"""The figures of the page on ripples or spikes: rates, phases, examples and spread."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import NullFormatter
from scipy import stats

from cortiscope.detection.epilepsy_findings import EpilepsyFindings
from cortiscope.io.colours import COLOURS
from cortiscope.io.wording import listed
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    FLAGGED,
    MODEL,
    SEQUENTIAL_CMAP,
    UNUSABLE,
    as_picture,
    figure,
    shorten,
    time_unit,
)
from cortiscope.reports.parts.page import Picture
from features import quality
from features.arrays import Array
from features.epilepsy.candidates import Candidate, Wavelets, analytic
from features.epilepsy.contours import contour_levels
from features.epilepsy.coupling import PEAK_TROUGH, TROUGH_PEAK, transitions
from features.epilepsy.hfo import HfoMethod
from features.epilepsy.rates import Census
from features.epilepsy.spread import SpikeSpread
from features.epilepsy.topography import CandidateClassifier, TimeFrequencyMap

_MAX_CHANNELS = 12
_CONTEXT_SECONDS = 10.0
_SPIKE_BAND_HZ = (10.0, 70.0)


def leaders(census: Census, limit: int = _MAX_CHANNELS) -> list[int]:
    rates = census.rates()
    order = np.argsort(-rates.rate, kind="stable").tolist()
    return [row for row in order if rates.count[row]][:limit]


@as_picture("For each kind of event, the channels with the highest rates, with 95% intervals")
def ranking(kinds: Mapping[str, Census], zone: Array | None) -> Figure:
    columns = 2 if len(kinds) == 4 else min(len(kinds), 3)
    sizes = [len(leaders(census)) for census in kinds.values()]
    longest = [max(*sizes[first : first + columns], 3) for first in range(0, len(sizes), columns)]
    fig = figure(1.1 * len(longest) + 0.2 * sum(longest))
    grid = fig.add_gridspec(len(longest), columns, height_ratios=longest)
    for index, (kind, census) in enumerate(kinds.items()):
        axes, rates, top = fig.add_subplot(grid[index]), census.rates(), leaders(census)
        for place, row in enumerate(top):
            inside = zone is not None and zone[row]
            colour, marker = (FLAGGED, "s") if inside else (MODEL, "o")
            axes.plot([rates.low[row], rates.high[row]], [place, place], color=colour)
            axes.plot(rates.rate[row], place, marker, color=colour)
        axes.axvline(np.nanmedian(rates.rate), color=CHANCE, ls=":", lw=1, clip_on=False)
        axes.set_yticks(range(len(top)), [shorten(census.names[row], 16) for row in top])
        axes.set(title=f"{kind.capitalize()} ({len(census.events):,})", xlabel="Events a minute")
        axes.set(xlim=(0, None), ylim=(longest[index // columns] - 0.5, -0.7))
    return fig


@as_picture("The channels with the most activity in the ripple band, beside the median channel")
def ripple_band(band: pd.DataFrame) -> Figure:
    top = band[:_MAX_CHANNELS].sort_values("rms", ascending=False)
    fig = figure(1.1 + 0.2 * len(top))
    axes = fig.add_subplot()
    colours = [FLAGGED if continuous else MODEL for continuous in top["continuous"]]
    axes.barh(range(len(top)), top["rms"], color=colours)
    axes.axvline(band["rms"].median(), color=CHANCE, ls=":", lw=1)
    axes.set_yticks(range(len(top)), [shorten(name, 16) for name in top["channel"]])
    axes.set(xlabel="RMS at 80 to 250 Hz (µV)", ylim=(len(top) - 0.5, -0.5))
    axes.set_title("Orange: continuous ripple-band activity. Dotted: the median channel")
    return fig


@as_picture("The rate of the leading channels in each period of the recording")
def over_time(census: Census, title: str) -> Figure:
    top, (scale, unit) = leaders(census), time_unit(census.edges[-1])
    fig = figure(1.2 + 0.22 * len(top))
    axes = fig.add_subplot()
    colours = mpl.colormaps[SEQUENTIAL_CMAP].with_extremes(bad=UNUSABLE)
    places = np.arange(len(top) + 1) - 0.5
    rates = census.over_time[top]
    mesh = axes.pcolormesh(
        census.edges / scale, places, rates, cmap=colours, vmin=0, rasterized=True
    )
    axes.set_yticks(range(len(top)), [shorten(census.names[row], 16) for row in top])
    axes.set(title=title, xlabel=f"Time ({unit})", ylim=(len(top) - 0.5, -0.5))
    fig.colorbar(mesh, label="Events a minute", pad=0.02)
    return fig


@as_picture("For each slower wave, how many ripples fall at each phase")
def phases(waves: Mapping[str, Array]) -> Figure:
    fig = figure(2.9)
    edges = np.linspace(0, 360, 19)
    colours = {PEAK_TROUGH: COLOURS[4], TROUGH_PEAK: COLOURS[5]}
    for index, (wave, degrees) in enumerate(waves.items()):
        axes, names = fig.add_subplot(1, len(waves), index + 1), transitions(degrees)
        parts = [degrees[names == name] for name in colours]
        axes.hist(parts, edges.tolist(), stacked=True, color=list(colours.values()))
        axes.axhline(len(degrees) / 18, color=CHANCE, ls=":", lw=1)
        axes.set_xticks([0, 180, 360], ["0\npeak", "180\ntrough", "360\npeak"])
        axes.locator_params("y", integer=True)
        axes.set(title=f"On {wave} waves ({len(degrees):,})", xlabel="Phase (°)", xlim=(0, 360))
        axes.set_ylabel("Ripples" if index == 0 else "")
    handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    fig.legend(handles=handles, loc="outside lower center", ncols=2)
    return fig


@as_picture(
    "How well each kind's rate picks out the onset zone, and the events' frequency and power"
)
def zone_curves(kinds: Mapping[str, Census], zone: Array, true_ripples: Census | None) -> Figure:
    fig = figure(3.9)
    axes = fig.add_subplot(1, 2, 1)
    styles: Sequence[str] = ("-", "--", "-.", ":", "-")
    for (kind, census), colour, style in zip(kinds.items(), COLOURS, styles, strict=False):
        rates = census.rates().rate
        searched = np.isfinite(rates)
        ranks = stats.rankdata(-rates[searched], "dense")
        x, y = (
            np.bincount(ranks, side).cumsum() / side.sum()
            for side in (~zone[searched], zone[searched])
        )
        axes.plot(x, y, style, color=colour, label=kind)
    axes.plot([0, 1], [0, 1], color=CHANCE, lw=0.8, label="chance")
    axes.set(xlabel="Share of other channels", ylabel="Share of the zone's channels")
    axes.set_title("ROC curve: does the rate find the onset zone?")
    axes.legend(loc="lower right", fontsize=9)
    if true_ripples is not None and len(true_ripples.events):
        axes, inside = fig.add_subplot(1, 2, 2), zone[true_ripples.rows]
        for side, colour, mark, name in (
            (~inside, MODEL, "o", "outside"),
            (inside, FLAGGED, "s", "inside"),
        ):
            x, y = (true_ripples.events[column][side] for column in ("frequency", "power"))
            axes.plot(x, y, mark, ms=3, alpha=0.5, color=colour, label=name, rasterized=True)
        axes.set(yscale="log", xlabel="Frequency (Hz)", ylabel="Power (µV²)")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.set_title("Are ripples in the zone faster or stronger?")
        axes.legend(fontsize=9)
    return fig


class _EventExample(NamedTuple):
    title: str
    times: Array
    """In ms from the event's peak, as are `span` and the times of the time-frequency map."""
    raw: Array
    filtered: Array
    band: tuple[float, float]
    span: tuple[float, float]
    look: TimeFrequencyMap
    exponent: int
    unit: str


def gallery(findings: EpilepsyFindings) -> list[Picture]:
    """Draw the strongest, the middle and the weakest event of each kind, so as to hide none."""
    pictures = []
    for kind, census in findings.by_kind.items():
        if len(events := census.events):
            size = events["excess" if "excess" in events else "amplitude"].abs()
            ranked = size.sort_values(ascending=False).index
            places = {0: "strongest", len(ranked) // 2: "middle", len(ranked) - 1: "weakest"}
            places |= {0: "strongest" if len(ranked) > 1 else "only one"}
            examples = [
                _example(findings, events.loc[ranked[place]], f"{kind.capitalize()}: the {word}")
                for place, word in places.items()
            ]
            pictures.append(_example_figure(examples))
    return pictures


def _example(findings: EpilepsyFindings, event: Any, title: str) -> _EventExample:
    method = findings.method
    signal = findings.signals.pick([findings.signals.names.index(event["channel"])])
    recording, peak, sfreq = signal.electrodes, event["peak_time"], method.sfreq
    segment = [run for run in recording.source.segments if run.onset <= peak][-1]
    centre, reach = round((peak - segment.onset) * sfreq), round(_CONTEXT_SECONDS * sfreq)
    first, stop = max(centre - reach, 0), min(centre + reach, segment.stop - segment.first)
    (x,), given = signal.read(segment, first, stop)
    block = quality.block_length(sfreq)
    verdicts = quality.block_faults(x[np.newaxis], sfreq, given)[0][0]
    valid = np.repeat(verdicts == quality.VALID, block)[: len(x)] | (
        np.arange(len(x)) == centre - first
    )
    x, centre = np.nan_to_num(x, nan=np.nanmedian(x)), centre - first
    span = (event["onset"] - peak, event["onset"] + event["duration"] - peak)

    if isinstance(method, HfoMethod):
        band = method.bands[-1 if event["frequency"] > method.bands[0].limits[1] else 0]
        band = next(
            (sought for sought in method.bands if sought.trial_type == event["trial_type"]), band
        )
        x, valid, _ = method.prepared(x, valid)
        sfreq, centre = method.rate, round(centre * method.rate / sfreq)
        valid = next((level for level in method.levels(x, valid) if level[centre]), valid)
        candidate = Candidate(
            centre + round(span[0] * sfreq), centre + round(span[1] * sfreq), centre
        )
        look = CandidateClassifier(x, valid, band, method.threshold).event_map(
            candidate, event["unmasked"]
        )
        look = look._replace(group=look.group if event["loops"] else None)
        limits, exponent = band.limits, band.exponent
    else:
        limits, exponent = (_SPIKE_BAND_HZ[0], min(_SPIKE_BAND_HZ[1], 0.4 * sfreq)), 1
        wavelets = Wavelets(sfreq, 5.0, limits[1], 4, 4)
        centres = centre + np.arange(-round(0.4 * sfreq), round(0.6 * sfreq), wavelets.step)
        look = TimeFrequencyMap(
            wavelets.freqs, centres, wavelets.amplitude(x, centres), None, wavelets.freqs
        )
    near = np.arange(max(look.centres[0], 0), min(look.centres[-1], len(x)))
    unit = signal.unit_of(0)
    caption = f"{shorten(event['channel'], 16)} at {peak:.2f} s"
    if isinstance(method, HfoMethod):
        caption += f", {event['frequency']:.0f} Hz" + (" *" if event["unmasked"] else "")
    return _EventExample(
        f"{title}\n{caption}",
        (near - centre) / sfreq * 1e3,
        x[near] - np.median(x[near]),
        analytic(x, sfreq, limits).real[near],
        limits,
        (span[0] * 1e3, span[1] * 1e3),
        look._replace(centres=(look.centres - centre) / sfreq * 1e3),
        exponent,
        unit,
    )


@as_picture("Events, each with its raw trace, its filtered trace and the contours of its map")
def _example_figure(examples: Sequence[_EventExample]) -> Figure:
    fig = figure(4.3)
    grid = fig.subplots(3, 3, sharex="col", height_ratios=[1, 0.8, 1.6])
    for axes in grid[:, len(examples) :].ravel():
        axes.remove()
    for example, (raw, filtered, contours) in zip(examples, grid.T, strict=False):
        for axes, trace in ((raw, example.raw), (filtered, example.filtered)):
            axes.plot(example.times, trace, color=CHANCE, lw=0.8)
            axes.axvspan(*example.span, color=COLOURS[1], alpha=0.2, lw=0)
        look, height = example.look, example.look.amplitude**example.exponent
        lines = contours.contour(
            look.centres,
            look.freqs,
            height,
            contour_levels(height)[::2],
            colors=MODEL,
            linewidths=0.5,
        )
        lines.set_rasterized(True)
        if look.group:
            contours.contour(look.centres, look.freqs, look.group.inside, [0.5], colors=COLOURS[5])
        ticks = [
            hz for hz in (5, 10, 20, 40, 80, 150, 250, 400) if look.freqs[0] <= hz <= look.freqs[-1]
        ]
        contours.set(yscale="log", xlabel="Time (ms)")
        contours.set_yticks(ticks, map(str, ticks))
        contours.yaxis.set_minor_formatter(NullFormatter())
        raw.set_title(example.title, fontsize=9.5)
        raw.set_ylabel(f"Raw ({example.unit})", fontsize=9)
        filtered.set_ylabel(f"{example.band[0]:g}–{example.band[1]:g} Hz", fontsize=9)
        contours.set_ylabel("Hz", fontsize=9)
    return fig


@as_picture("How often each cluster starts a volley, and the probability that each follows another")
def transitions_figure(spread: SpikeSpread) -> Figure:
    count = len(spread.clusters)
    fig = figure(1.5 + 0.35 * count, "" if spread.ordered else "No better than chance")
    left, right = fig.subplots(1, 2, sharey=True)
    names = [
        f"{row.cluster}: {shorten(listed(row.channels))}" for row in spread.clusters.itertuples()
    ]
    left.barh(range(count), spread.clusters["starts"], color=MODEL if spread.ordered else BASELINE)
    left.axvline(1 / count, color=CHANCE, linestyle=":", label="Equal shares")
    left.set_yticks(range(count), names)
    left.set(title="Which cluster starts a volley?", xlabel="Share of volleys", xlim=(0, 1))
    left.legend(loc="lower right")

    moves = np.zeros((count, count))
    for row in spread.transitions.itertuples():
        moves[row.source - 1, row.target - 1] = row.probability
    right.imshow(
        moves, cmap=SEQUENTIAL_CMAP if spread.ordered else "Greys", vmin=0, vmax=1, aspect="auto"
    )
    for i, j in np.argwhere(moves >= 0.05):
        colour = "white" if moves[i, j] > 0.5 else CHANCE
        right.text(j, i, f"{moves[i, j]:.2f}", ha="center", va="center", color=colour)
    right.set_xticks(range(count), spread.clusters["cluster"].astype(str))
    right.set(title="Which cluster spikes next, and how probably?", xlabel="Next cluster")
    return fig
