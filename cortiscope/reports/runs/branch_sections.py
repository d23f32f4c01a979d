"""The reviewer's part of a report: did the network use the brain, and which parts of it?"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortiscope.io.colours import COLOURS, class_colours
from cortiscope.io.layouts import ChannelLayout
from cortiscope.io.wording import counted, listed, score, score_name
from cortiscope.reports.parts.drawing import (
    BASELINE,
    FLAGGED,
    MODEL,
    as_picture,
    figure,
    grid_figure,
    shorten,
)
from cortiscope.reports.parts.figure_tables import name_panel, tabulate
from cortiscope.reports.parts.maps import LAYOUT_CAPTIONS, draw_map
from cortiscope.reports.parts.page import Section
from decoders.explain.branches import LEADING_BRANCHES, BranchExplanation
from decoders.explain.flags import Sensors, relative
from decoders.explain.patterns import Patterns
from decoders.statistics.scores import headline
from features.arrays import Array, evenly, standardised

_CONTRASTS = {"weights": "Weights", "naive": "Naive pattern", "sensitivity": "Sensitivity"}
_MAX_UNFOLDED = 6
_MAX_TARGETS = 15
_MAX_SHUFFLES = 3
_MAX_POINTS = 1500
_BRANCHES_IN_A_ROW = 4


class BranchView(NamedTuple):
    """A network's branches, with what their figures need."""

    branches: BranchExplanation
    layout: ChannelLayout
    sensors: Sensors
    classes: Sequence[str]
    max_frequency: float
    caveat: str

    @property
    def unit(self) -> str:
        """That of the maps, or nothing if the channels differ in it."""
        units = set(self.sensors.units[self.layout.shown])
        return units.pop() if len(units) == 1 else ""

    @property
    def quantity(self) -> str:
        """The heading of a map's values in a figure's table."""
        return f"Pattern ({self.unit or 'relative'})"

    @property
    def score_name(self) -> str:
        return score_name(headline(self.branches.labels))

    def comparable(self, values: Array, power: int = 1) -> Array:
        """Bring values in the channels' units, to this power, to one scale."""
        factors = relative(np.ones_like(values), self.branches.patterns.channel_sd, self.sensors)
        return values if self.unit else values * factors**power

    def channel(self, index: int) -> str:
        return self.layout.names[self.branches.patterns.strongest[index]]


def branch_sections(view: BranchView, above_chance: bool) -> list[Section]:
    branches, explained = view.branches, LAYOUT_CAPTIONS[view.layout.kind]
    matter = np.flatnonzero(branches.matters).tolist()
    text = f"The map and the spectrum of the source that each leading branch follows. {explained}"
    leading = _side_by_side(view, matter[:_BRANCHES_IN_A_ROW])
    sections = [
        Section(
            "Which channels and frequencies does the model use?", text, [leading], leading=True
        ),
        _overview(view),
    ]
    if branches.shuffled:
        sections.append(_shuffle_section(view, above_chance))
    if branches.by_target.shape[1] > 1:
        text = "For each target, the branch without which its held-out correlation falls most."
        sections.append(Section("Where does each target come from?", text, [_target_maps(view)]))
    text = (
        f"{explained} Red and blue are opposite polarities; which is which is arbitrary. "
        "Interpret only each branch's upper row: its source's topography and spectrum, and how "
        "its envelope follows the labels in the training data. The lower row is for contrast. "
        "Weights must also cancel rival sources, naive patterns ignore the branch's other filter, "
        "and sensitivity to a small change of gain mixes the two."
    )
    sections.append(Section("Which source does each branch follow?", text))
    sections += [_branch_section(view, index) for index in matter]
    if minor := np.flatnonzero(~branches.matters).tolist():
        reasons = {index: _reasons(branches, index) for index in minor}
        text = " ".join(
            f"Branch {index + 1}: {reason}" for index, reason in reasons.items() if reason
        )
        rows = (
            minor[first : first + _BRANCHES_IN_A_ROW]
            for first in range(0, len(minor), _BRANCHES_IN_A_ROW)
        )
        pictures = [_side_by_side(view, row).about(f"from {row[0] + 1}") for row in rows]
        sections.append(Section("The branches that matter little", text, pictures, folded=True))
    return sections


def _overview(view: BranchView) -> Section:
    branches, folds = view.branches, len(view.branches.folds)
    rows = [
        [
            f"{index + 1}" if first == index else f"{index + 1} (duplicate of {first + 1})",
            "Yes" if branches.matters[index] else "Little",
            f"{branches.importance[index]:z.3f}",
            f"{branches.share[index]:z.0%}",
            f"{branches.stability[index]:.2f} (in {branches.found_in[index]} of {folds} folds)",
            _band(branches.patterns, index, " to "),
            view.channel(index),
            listed(branches.flag_kinds(index)) or "None",
        ]
        for index, first in enumerate(branches.twin_of)
    ]
    text = (
        "Each branch of the network follows the strength of one rhythm in one place. Its "
        f"importance is the held-out {view.score_name} that is lost when the matching branch of "
        "each fold's network is held constant, with any weaker duplicates that follow the same "
        "source. Its share is its part of the network's output. Its stability is its similarity "
        "to those matches, from 0 to 1; the folds share most of their data, so even a chance "
        "branch can be stable. A branch matters if it has a tenth of the first one's importance, "
        "or of the output. Only the artefact flags of branches that matter count in the finding."
    )
    if not view.sensors.by_eyes.any():
        text += " No channel is known to lie near the eyes, so eye movements cannot be checked."
    header = ["Branch", "Matters", "Importance", "Share", "Stability", "Band", "Strongest at"]
    return Section("Brain or artefact?", text, header=[*header, "Flags"], rows=rows)


def _shuffle_section(view: BranchView, above_chance: bool) -> Section:
    branches, shuffled = view.branches, view.branches.shuffled
    of_folds, of_shuffles = branches.recurrence(branches.folds), branches.recurrence(shuffled)
    verdict = "With shuffled labels the patterns change, so they depend on the true labels."
    # The folds share labels with this network, so their patterns recur even in pure noise.
    if not above_chance or any(shuffle.score >= branches.score for shuffle in shuffled):
        verdict = (
            "But the true labels' score is not clear of chance, and folds that share data agree "
            "even on noise. Do not attribute these patterns to the labels."
        )
    elif np.mean(of_folds) < max(of_shuffles) + 0.1:
        verdict = (
            "That is not a clear difference: these patterns may only be the strongest rhythms, or "
            "chance. Do not attribute them to the labels."
        )
    reached = listed(score(shuffle.score) for shuffle in shuffled)
    text = (
        f"{counted(len(shuffled), 'further network')} learnt from shuffled labels "
        f"(held-out {view.score_name}, on one fold each: {reached}). The similarity to this "
        f"network's leading branches is {np.mean(of_shuffles):.2f} with shuffled labels, and "
        f"{np.mean(of_folds):.2f} in the folds with true labels, where 1 is identical. {verdict}"
    )
    picture = _beside_shuffles(view, [of_folds, of_shuffles])
    return Section("Do the patterns depend on the labels?", text, [picture])


def _branch_section(view: BranchView, index: int) -> Section:
    branches, band = view.branches, _band(view.branches.patterns, index, " to ")
    title = f"Branch {index + 1}: {band}, strongest at {view.channel(index)}"
    if flags := branches.flag_kinds(index):
        title += f" (flagged: {listed(flags)})"
    text = (
        f"Importance {branches.importance[index]:z.3f}, stability {branches.stability[index]:.2f}. "
        f"{_reasons(branches, index) or 'No flag.'}"
    )
    folded = index >= _MAX_UNFOLDED and not flags
    return Section(title, text, [_readings(view, index).about(index + 1)], folded=folded)


def _reasons(branches: BranchExplanation, index: int) -> str:
    flags = branches.flags_by_branch[index]
    return " ".join(f"Flagged for {flag.kind}: {flag.reason}" for flag in flags)


@as_picture("The map and the spectrum of each of several branches", "branches")
def _side_by_side(view: BranchView, shown: Sequence[int]) -> Figure:
    patterns, fig = view.branches.patterns, figure(3.3, view.caveat, laid_out=False)
    width, indent = 1 / _BRANCHES_IN_A_ROW, 0.05 if view.layout.kind == "bars" else 0
    for place, index in enumerate(shown):
        flagged = listed(view.branches.flag_kinds(index))
        left, colour = place * width + 0.03, FLAGGED if flagged else MODEL
        middle = left + 0.1
        fig.text(middle, 0.9, f"Branch {index + 1}, {_band(patterns, index)}", ha="center")
        verdict = f"Flagged: {flagged}" if flagged else "No flag"
        fig.text(middle, 0.845, verdict, ha="center", color=colour, weight="bold")
        where = fig.add_axes((left + indent, 0.42, 0.2 - indent, 0.4))
        pattern = view.comparable(patterns.spatial[index])
        draw_map(where, pattern, view.layout, named=True, quantity=view.quantity)
        axes = fig.add_axes((left, 0.125, 0.2, 0.22))
        spectrum = patterns.spectral[index] / (patterns.spectral[index].max() or 1.0)
        tabulate(axes, {"Frequency (Hz)": patterns.freqs, "Relative power": spectrum})
        for panel in (where, axes):
            name_panel(panel, f"Branch {index + 1}")
        axes.fill_between(patterns.freqs, spectrum, color=colour, linewidth=0)
        axes.set(xlim=(0, _highest(view, index)), ylim=(0, 1.05), yticks=[])
        axes.set_xlabel("Frequency (Hz)", size=9)
        axes.set_ylabel("Power", size=9)
        axes.tick_params(labelsize=8)
    return fig


@as_picture(
    "A branch's map, spectrum and envelope, above its weights, naive patterns and sensitivity",
    "branch",
)
def _readings(view: BranchView, index: int) -> Figure:
    patterns, fig = view.branches.patterns, figure(4.4, view.caveat, laid_out=False)
    left = 0.105 if view.layout.kind == "bars" else 0.075  # Bars have long names beside them.
    where = fig.add_axes((left, 0.5, 0.18, 0.38))
    pattern = view.comparable(patterns.spatial[index])
    image = draw_map(where, pattern, view.layout, named=True, quantity=view.quantity)
    name_panel(where, "Spatial pattern")
    fig.text(0.04, 0.905, "Spatial pattern", size=10.5)
    if image:
        bar = fig.colorbar(image, fig.add_axes((0.265, 0.56, 0.008, 0.24)))
        bar.ax.set_title(view.unit, size=8)
        bar.ax.tick_params(labelsize=7)
    else:
        where.set_xlabel(view.unit)
    _spectrum(fig.add_axes((0.41, 0.53, 0.25, 0.355)), view, index)
    against = _envelope_by_target if view.branches.labels.ndim == 2 else _envelope_by_class
    against(fig.add_axes((0.745, 0.53, 0.24, 0.355)), view, index)

    lines = fig.add_axes((0.56, 0.1, 0.27, 0.24), title="Pattern and weights by frequency")
    _curve(lines, patterns, patterns.spectral[index], color=MODEL, linewidth=2, label="Pattern")
    for place, (method, name) in enumerate(_CONTRASTS.items()):
        axes = fig.add_axes((0.04 + 0.16 * place, 0.05, 0.135, 0.29))
        power = {"weights": -1, "naive": 1, "sensitivity": 0}[method]
        draw_map(axes, view.comparable(patterns.in_space(method)[index], power), view.layout)
        name_panel(axes, name)
        fig.text(0.04 + 0.16 * place, 0.358, name, size=10.5)
        style = {"color": COLOURS[1 + place], "linestyle": ("--", ":", "-.")[place], "label": name}
        _curve(lines, patterns, patterns.in_frequency(method)[index], **style)
    lines.set(xlabel="Frequency (Hz)", xlim=(0, _highest(view, index)), ylim=(0, 1.05), yticks=[])
    lines.set_ylabel("Relative power", visible=False)
    lines.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=9)
    return fig


@as_picture(
    "The leading branches with true and with shuffled labels, and how much they are alike",
    "shuffled_labels",
)
def _beside_shuffles(view: BranchView, recurrence: Sequence[list[float]]) -> Figure:
    shuffles = view.branches.shuffled[:_MAX_SHUFFLES]
    shown = {"True labels": view.branches.patterns}
    shown |= {f"Shuffle {i + 1}": shuffle.patterns for i, shuffle in enumerate(shuffles)}
    fig = figure(4.6, view.caveat)
    parts: Any = fig.subfigures(1, len(shown) + 1, width_ratios=[1] * len(shown) + [1.5])
    *columns, right = parts
    for column, (name, patterns) in zip(columns, shown.items(), strict=True):
        column.suptitle(name, size=10.5, weight="bold" if column is columns[0] else "normal")
        for index in range(min(LEADING_BRANCHES, len(patterns.spatial))):
            axes = column.add_subplot(LEADING_BRANCHES, 1, index + 1)
            pattern = view.comparable(patterns.spatial[index])
            draw_map(axes, pattern, view.layout, quantity=view.quantity)
            name_panel(axes, f"{name}, branch {index + 1}, {_band(patterns, index)}")
            axes.set_title(_band(patterns, index), loc="center", size=9)
    axes = right.subplots()
    for place, (values, colour) in enumerate(zip(recurrence, (MODEL, BASELINE), strict=True)):
        axes.plot(place + np.linspace(-0.15, 0.15, len(values)), values, "o", color=colour)
    axes.set_xticks([0, 1], ["Folds, with\ntrue labels", "Shuffled\nlabels"])
    axes.set(ylabel="Similarity to the leading branches", xlim=(-0.6, 1.6), ylim=(-0.02, 1.03))
    return fig


@as_picture("For each target, the map of the branch that matters most to it")
def _target_maps(view: BranchView) -> Figure:
    branches, names = view.branches, view.classes[:_MAX_TARGETS]
    fig, panels = grid_figure(len(names), min(len(names), 5), 2.5, 0, view.caveat)
    for target, (axes, name) in enumerate(zip(panels, names, strict=True)):
        index = int(branches.by_target[:, target].argmax())
        pattern = view.comparable(branches.patterns.spatial[index])
        draw_map(axes, pattern, view.layout, named=True, quantity=view.quantity)
        about = f"Branch {index + 1}, {_band(branches.patterns, index)}"
        lost = f"Importance {branches.by_target[index, target]:.2f}"
        axes.set_title(f"{shorten(name, 20)}\n{about}\n{lost}", loc="center", size=9)
    return fig


def _band(patterns: Patterns, index: int, between: str = "–") -> str:
    low, high = patterns.bands[index]
    return f"{low:.0f}{between}{high:.0f} Hz"


def _highest(view: BranchView, index: int) -> float:
    """End the axis where it still shows this branch in some detail."""
    reach = 2 * view.branches.patterns.quantiles(0.99)[index]
    return float(min(view.max_frequency, max(reach, 110.0)))


def _curve(axes: Axes, patterns: Patterns, values: Array, **style: Any) -> None:
    axes.plot(patterns.freqs, values / (values.max() or 1.0), **style)


def _spectrum(axes: Axes, view: BranchView, index: int) -> None:
    patterns = view.branches.patterns
    _curve(axes, patterns, patterns.input_spectrum, color=BASELINE, linestyle="--", label="Input")
    _curve(axes, patterns, patterns.spectral[index], color=MODEL, linewidth=2, label="Branch")
    axes.set(
        yscale="log", ylim=(1e-4, 8), xlim=(0, _highest(view, index)), title="Spectral pattern"
    )
    axes.set(xlabel="Frequency (Hz)", ylabel="Relative power")
    axes.set_yticks([1e-4, 1e-2, 1], ["0.0001", "0.01", "1"], size=8)
    axes.minorticks_off()
    axes.legend(loc="upper right", fontsize=8, ncols=2, borderaxespad=0, columnspacing=1)


def _envelope_by_class(axes: Axes, view: BranchView, index: int) -> None:
    labels, envelope = view.branches.labels, view.branches.envelopes[:, index]
    groups = [np.exp(envelope[labels == k] - np.median(envelope)) for k in range(len(view.classes))]
    names = [shorten(name, 12) for name in view.classes]
    style: Any = {"patch_artist": True, "showfliers": False, "medianprops": {"color": "black"}}
    boxes = axes.boxplot(groups, whis=(5, 95), widths=0.55, tick_labels=names, **style)
    percents = (5, 25, 50, 75, 95)
    for name, group in zip(view.classes, groups, strict=True):
        values = np.percentile(group, percents) if len(group) else np.nan
        tabulate(axes, {"Series": name, "Percentile": percents, "Envelope over its median": values})
    for box, colour in zip(boxes["boxes"], class_colours(len(names)), strict=True):
        box.set_facecolor(colour)
    if sum(map(len, names)) > 26:
        axes.tick_params(axis="x", labelsize=7, rotation=45)
    axes.set(title="Envelope in each class", ylabel="Relative to its median")


def _envelope_by_target(axes: Axes, view: BranchView, index: int) -> None:
    labels, envelope = view.branches.labels, view.branches.envelopes[:, index]
    target = int(view.branches.by_target[index].argmax())
    values, sample = labels[:, target], evenly(len(envelope), _MAX_POINTS)
    correlation = (standardised(values) * standardised(envelope)).mean()
    relative_envelope = np.exp(envelope - np.median(envelope))
    axes.plot(
        values[sample],
        relative_envelope[sample],
        ".",
        color=MODEL,
        alpha=0.35,
        ms=3,
        rasterized=True,
    )
    axes.set(title=f"Envelope (r = {correlation:z.2f})", ylabel="Relative to its median")
    axes.set_xlabel(shorten(view.classes[target]))
    axes.locator_params(nbins=4)
