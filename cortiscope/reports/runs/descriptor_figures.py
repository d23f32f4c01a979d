"""The figures of what differs between the groups."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from cortiscope.io.channels import MICROVOLT
from cortiscope.io.colours import class_colours
from cortiscope.io.wording import p_phrase
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    MARKERS,
    MODEL,
    as_picture,
    figure,
    log_axis,
    shorten,
)
from cortiscope.reports.parts.figure_tables import tabulate
from cortiscope.reports.runs.descriptor_finding import measure_name
from cortiscope.training.descriptor_results import LABEL, DescriptorComparison, DescriptorTests
from cortiscope.training.subject_measures import OscillationWindows
from decoders.statistics import contrasts
from features.arrays import Array, evenly
from features.oscillations import table
from features.oscillations.descriptors import STATISTICS
from features.statistics import ALPHA

_MAX_LOADINGS = 10
_PANELS_ACROSS = 4
_MAX_STATES = 6
_MAX_TRACES = 4
_WINDOWS_FOR_TRACES = 16


@as_picture("Each group's mean spectrum, with its 95% interval")
def group_spectra(comparison: DescriptorComparison, caveat: str) -> Figure:
    spectra, classes = comparison.measures.spectra, comparison.design.classes
    assert spectra is not None
    states, freqs = [*spectra.groupby("state")][:_MAX_STATES], spectra.columns.to_numpy(float)
    unit = comparison.measures.units.get("overall power", "dB") + "/Hz"
    across = min(len(states), 3)
    down = -(-len(states) // across)
    fig = figure(0.5 + 2.9 * down, caveat)
    for place, (state, of_state) in enumerate(states):
        axes = fig.add_subplot(down, across, place + 1, sharey=fig.axes[0] if place else None)
        for name, colour in zip(classes, class_colours(len(classes)), strict=True):
            rows = of_state[of_state.index.get_level_values("label") == name]
            mean, margin = rows.mean(), rows.sem() * stats.t.ppf(0.975, len(rows) - 1)
            axes.fill_between(freqs, mean - margin, mean + margin, color=colour, alpha=0.2, lw=0)
            axes.plot(freqs, mean, color=colour, label=f" {shorten(name)} (n = {len(rows)})")
            numbers = {f"Power ({unit})": mean, "Low": mean - margin, "High": mean + margin}
            about = {"State": state} if state else {}
            tabulate(
                axes, about | {"Group": name, "n": len(rows), "Frequency (Hz)": freqs} | numbers
            )
        axes.set(title=shorten(str(state)), ylabel="" if place % across else f"Power ({unit})")
        axes.set_xlim(freqs[0], freqs[-1])
        log_axis(axes, "Frequency (Hz)")
        axes.legend(loc="lower left")
    return fig


@as_picture("The effect size of the measures that differ most")
def effect_sizes(differences: pd.DataFrame, caveat: str) -> Figure:
    fig = figure(1.1 + 0.24 * len(differences), caveat)
    axes, places = fig.subplots(), np.arange(len(differences))
    clear = (differences["p_corrected"] < ALPHA).to_numpy()
    axes.hlines(
        places, differences["low"], differences["high"], np.where(clear, MODEL, BASELINE).tolist()
    )
    effects = differences["hedges_g"].to_numpy()
    axes.plot(effects[clear], places[clear], "o", color=MODEL, label="Corrected p < 0.05")
    axes.plot(
        effects[~clear], places[~clear], "o", color=BASELINE, mfc="white", label="Could be chance"
    )
    axes.axvline(0, linestyle=":", color=CHANCE)
    others = differences["label"].unique()
    names = [
        measure_name(row)
        + str(row.term).removeprefix(LABEL)
        + (f" ({row.label})" if len(others) > 1 else "")
        for row in differences.itertuples()
    ]
    axes.set_yticks(places, [shorten(name, 48) for name in names], size=9)
    higher = shorten(others[0]) if len(others) == 1 else "the class named"
    label = (
        f"Hedges' g, with its 95% interval:\nabove 0 is higher in {higher} than in "
        f"{shorten(differences['reference'].iloc[0])}"
    )
    axes.set(xlabel=label, ylim=(len(places) - 0.4, -0.6))
    fig.legend(loc="outside right center")
    columns = {"hedges_g": "Hedges' g", "low": "Low", "high": "High", "p_corrected": "Corrected p"}
    tabulate(
        fig, {"Measure": names} | {name: differences[key].tolist() for key, name in columns.items()}
    )
    return fig


@as_picture("Each subject's value of the leading measures")
def measures_by_subject(
    comparison: DescriptorComparison, tests: DescriptorTests, caveat: str
) -> Figure:
    """With an interaction, each category of its covariate has its own side and marker."""
    design, leading = comparison.design, tests.differences.drop_duplicates(["descriptor", "state"])
    down = 2 if len(tests.differing) > _PANELS_ACROSS else 1
    leading, labels = leading.head(down * _PANELS_ACROSS), design.labels[design.known]
    levels = design.levels[design.known]
    names, sides = np.unique(levels, return_inverse=True)
    jitter = np.random.default_rng(0).uniform(0.25, 0.75, len(labels))
    places = labels + 0.7 * ((sides + jitter) / len(names) - 0.5)
    fig, colours = figure(2.8 * down, caveat), np.array(class_colours(len(design.classes)))
    for place, row in enumerate(leading.itertuples(), 1):
        axes = fig.add_subplot(down, _PANELS_ACROSS, place)
        values = tests.values[row.descriptor, row.state]
        for side, name in enumerate(names):
            style: dict[str, Any] = {"marker": MARKERS[side % len(MARKERS)], "s": 20}
            rows = sides == side
            axes.scatter(places[rows], values[rows], c=colours[labels[rows]], **style)
            if name and place == 1:
                axes.scatter([], [], c=BASELINE, label=f" {shorten(name, 12)}", **style)
        means = values.groupby(labels).mean()
        axes.hlines(means, means.index - 0.35, means.index + 0.35, color=CHANCE)
        ticks = [shorten(name, 11) for name in design.classes]
        axes.set_xticks(range(len(ticks)), ticks, rotation=45 * (len(ticks) > 2))
        title = f"{shorten(measure_name(row), 32)}\ncorrected {p_phrase(row.p_corrected)}"
        axes.set_title(
            title if row.term == LABEL else f"{title} (interaction)", size=9, loc="center"
        )
        axes.set(ylabel=row.unit, xlim=(-0.6, len(ticks) - 0.4))
        units = values.index.to_frame(index=False).rename(columns=str.capitalize)
        about = {design.moderator.name: levels} if design.moderator and levels.any() else {}
        tabulate(
            fig, units.assign(**about, Measure=measure_name(row), Value=values.array, Unit=row.unit)
        )
    if names.any():
        fig.legend(loc="outside right center")
    return fig


@as_picture("The first two principal components of the measures, and their loadings")
def principal_components(
    comparison: DescriptorComparison, values: pd.DataFrame, caveat: str
) -> Figure:
    places, loadings, shares = contrasts.principal_components(values.to_numpy())
    fig, units = figure(4.6, caveat), values.index.to_frame(index=False)
    panels = fig.subplot_mosaic([["map", "0"], ["map", "1"]], width_ratios=[3, 2])
    for k, (name, colour, rows) in enumerate(_classes(comparison, units["label"])):
        marker = MARKERS[k % len(MARKERS)]
        panels["map"].plot(*places[rows].T, marker, color=colour, label=f" {shorten(name)}")
    panels["map"].set(
        title="PCA of the measures",
        xlabel=f"Component 1 ({shares[0]:.0%} of the variance)",
        ylabel=f"Component 2 ({shares[1]:.0%})",
    )
    panels["map"].legend(frameon=True)
    scores = {"Component 1": places[:, 0], "Component 2": places[:, 1]}
    tabulate(panels["map"], units.rename(columns=str.capitalize).assign(**scores))
    names = [measure_name(row) for row in values.columns.to_frame(index=False).itertuples()]
    for k, of_component in enumerate(loadings.T):
        axes, top = panels[str(k)], np.argsort(-np.abs(of_component))[:_MAX_LOADINGS]
        axes.barh(range(len(top)), of_component[top], color=BASELINE)
        axes.set_yticks(range(len(top)), [shorten(names[row], 34) for row in top], size=8)
        axes.set(title=f"Loadings on component {k + 1}", xlim=(-1, 1), ylim=(len(top) - 0.4, -0.6))
        tabulate(axes, {"Measure": [names[row] for row in top], "Loading": of_component[top]})
    return fig


@as_picture("A typical window of each class, with its oscillations")
def typical_traces(
    comparison: DescriptorComparison, oscillations: OscillationWindows, caveat: str
) -> Figure:
    """Where there are states, it shows that of the clearest difference."""
    describer, windows, origins, estimated, _ = oscillations
    assert comparison.tests is not None
    state = comparison.tests.differences["state"].iloc[0]
    index = np.flatnonzero((origins["state"] == state) & ~estimated.any(axis=1))
    index = index if len(index) else np.arange(len(origins))
    index = index[evenly(len(index), _WINDOWS_FOR_TRACES, origins["label"].to_numpy()[index])]
    windows, origins, method = windows.subset(index), origins.iloc[index], describer.method
    features = np.nan_to_num(oscillations.described(windows[:]))
    features = features.reshape(*features.shape[:2], len(describer.bands), len(STATISTICS))
    features = features[..., STATISTICS.index("occupancy")]
    channel = int(features[..., -1].mean(axis=0).argmax())
    classes = [*_classes(comparison, origins["label"])][:_MAX_TRACES]
    fig = figure(0.5 + 1.5 * len(classes), caveat)
    reading = comparison.measures.reading
    in_volts = (
        reading and not reading.pipeline.sources and reading.pipeline.units[channel] == MICROVOLT
    )
    panels = fig.subplots(len(classes), 1, sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, (name, colour, members) in zip(panels, classes, strict=True):
        distances = np.square(features[members] - features[members].mean(axis=0)).sum(axis=(1, 2))
        x, row = windows[(window := members[distances.argmin()])][channel], origins.iloc[window]
        axes.plot(np.arange(len(x)) / method.sfreq, x, color=colour, linewidth=0.6)
        events = method.events(x[np.newaxis])[0][0]
        heights = x.max() + np.ptp(x) * 0.06 * np.log2(2 * events[:, table.FREQUENCY])
        onsets = events[:, table.ONSET]
        axes.hlines(heights, onsets, onsets + events[:, table.DURATION], CHANCE, linewidth=2)
        signal = f"Signal ({MICROVOLT})" if in_volts else "Signal"
        tabulate(
            axes, {"Series": "Signal", "Time (s)": np.arange(len(x)) / method.sfreq, signal: x}
        )
        found = {
            "Duration (s)": events[:, table.DURATION],
            "Frequency (Hz)": events[:, table.FREQUENCY],
        }
        tabulate(axes, {"Series": "Oscillation", "Time (s)": onsets, **found})
        about = [row["subject"], row["state"], f"channel {comparison.channels[channel]}"]
        origin = ", ".join(map(shorten, filter(None, about)))
        axes.set(
            title=f"{shorten(name)}: {origin}, from {row['onset']:g} s",
            ylabel=signal,
        )
    axes.set(xlabel="Time (s)", xlim=(0, len(x) / method.sfreq))
    return fig


def _classes(
    comparison: DescriptorComparison, labels: pd.Series
) -> Iterator[tuple[str, str, Array]]:
    """Yield the name, colour and rows of each class that has any."""
    classes = comparison.design.classes
    for name, colour in zip(classes, class_colours(len(classes)), strict=True):
        if len(rows := np.flatnonzero(labels == name)):
            yield name, colour, rows
