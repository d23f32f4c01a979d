"""Figures of a network's branches."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cortiscope.io.colours import COLOURS, class_colours
from cortiscope.io.layouts import Layout
from cortiscope.reports.parts.drawing import BASELINE, FLAGGED, MODEL, drawn, figure, short
from cortiscope.reports.parts.maps import draw_map
from decoders.examples import Examples
from decoders.explain.branch_review import LEADING, Leaders, Review
from decoders.explain.flags import Sensors, relative
from decoders.explain.patterns import Patterns
from decoders.preprocessing import Pipeline
from features.arrays import Array, evenly, standardised

_CONTRASTS = {"weights": "Weights", "naive": "Naive pattern", "sensitivity": "Sensitivity"}
_MOST_TARGETS, _MOST_SHUFFLES, _MOST_POINTS = 15, 3, 1500
IN_A_ROW = 4


class Canvas(NamedTuple):
    review: Review
    layout: Layout
    sensors: Sensors
    pipeline: Pipeline
    examples: Examples
    caveat: str

    @property
    def unit(self) -> str:
        """That of the maps, or nothing if the channels differ in it."""
        units = set(self.sensors.units[self.layout.shown])
        return units.pop() if len(units) == 1 else ""

    def comparable(self, values: Array, power: int = 1) -> Array:
        """Bring values in the channels' units, to this power, to one scale."""
        factors = relative(np.ones_like(values), self.review.patterns, self.sensors)
        return values if self.unit else values * factors**power


@drawn("The map and the spectrum of each of several branches")
def side_by_side(canvas: Canvas, flags: Mapping[int, str]) -> Figure:
    """`flags` has those of each branch that is to be shown, up to `IN_A_ROW` of them."""
    patterns, own = canvas.review.patterns, figure(3.3, canvas.caveat, laid_out=False)
    width, indent = 1 / IN_A_ROW, 0.05 * (canvas.layout.kind == "bars")
    for place, (index, flagged) in enumerate(flags.items()):
        left, colour = place * width + 0.03, FLAGGED if flagged else MODEL
        middle = left + 0.1
        own.text(middle, 0.9, f"Branch {index + 1}, {_band(patterns, index)}", ha="center")
        verdict = f"Flagged: {flagged}" if flagged else "No flag"
        own.text(middle, 0.845, verdict, ha="center", color=colour, weight="bold")
        where = own.add_axes((left + indent, 0.42, 0.2 - indent, 0.4))
        draw_map(where, canvas.comparable(patterns.spatial[index]), canvas.layout, named=True)
        axes = own.add_axes((left, 0.125, 0.2, 0.22))
        spectrum = patterns.spectral[index] / (patterns.spectral[index].max() or 1.0)
        axes.fill_between(patterns.freqs, spectrum, color=colour, linewidth=0)
        axes.set(xlim=(0, _highest(canvas, index)), ylim=(0, 1.05), yticks=[])
        axes.set_xlabel("Frequency (Hz)", size=9)
        axes.set_ylabel("Power", size=9)
        axes.tick_params(labelsize=8)
    return own


@drawn("A branch's map, spectrum and envelope, above its weights, naive patterns and sensitivity")
def branch(canvas: Canvas, index: int) -> Figure:
    patterns, own = canvas.review.patterns, figure(4.4, canvas.caveat, laid_out=False)
    left = 0.105 if canvas.layout.kind == "bars" else 0.075  # Bars have long names beside them.
    where = own.add_axes((left, 0.5, 0.18, 0.38))
    image = draw_map(where, canvas.comparable(patterns.spatial[index]), canvas.layout, named=True)
    own.text(0.04, 0.905, "Spatial pattern", size=10.5)
    if image:
        bar = own.colorbar(image, own.add_axes((0.265, 0.56, 0.008, 0.24)))
        bar.ax.set_title(canvas.unit, size=8)
        bar.ax.tick_params(labelsize=7)
    else:
        where.set_xlabel(canvas.unit)
    _spectrum(own.add_axes((0.41, 0.53, 0.25, 0.355)), canvas, index)
    against = _by_target if canvas.examples.continuous else _by_class
    against(own.add_axes((0.745, 0.53, 0.24, 0.355)), canvas, index)

    lines = own.add_axes((0.56, 0.1, 0.27, 0.24), title="The same readings in frequency")
    _curve(lines, patterns, patterns.spectral[index], color=MODEL, linewidth=2, label="Pattern")
    for place, (method, name) in enumerate(_CONTRASTS.items()):
        axes = own.add_axes((0.04 + 0.16 * place, 0.05, 0.135, 0.29))
        power = {"weights": -1, "naive": 1, "sensitivity": 0}[method]
        draw_map(axes, canvas.comparable(patterns.in_space(method)[index], power), canvas.layout)
        own.text(0.04 + 0.16 * place, 0.358, name, size=10.5)
        style = {"color": COLOURS[1 + place], "linestyle": ("--", ":", "-.")[place], "label": name}
        _curve(lines, patterns, patterns.in_frequency(method)[index], **style)
    lines.set(xlabel="Frequency (Hz)", xlim=(0, _highest(canvas, index)), ylim=(0, 1.05), yticks=[])
    lines.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=9)
    return own


@drawn("The leading branches with true and with shuffled labels, and how much they are alike")
def shuffled(
    canvas: Canvas, others: Sequence[Leaders], recurrence: dict[str, list[float]]
) -> Figure:
    shown = {"True labels": canvas.review.patterns}
    shown |= {f"Shuffle {i + 1}": own.patterns for i, own in enumerate(others[:_MOST_SHUFFLES])}
    own = figure(4.6, canvas.caveat)
    parts: Any = own.subfigures(1, len(shown) + 1, width_ratios=[1] * len(shown) + [1.5])
    *columns, right = parts
    for column, (name, patterns) in zip(columns, shown.items(), strict=True):
        column.suptitle(name, size=10.5, weight="bold" if column is columns[0] else "normal")
        for index in range(min(LEADING, len(patterns.spatial))):
            axes = column.add_subplot(LEADING, 1, index + 1)
            draw_map(axes, canvas.comparable(patterns.spatial[index]), canvas.layout)
            axes.set_title(_band(patterns, index), loc="center", size=9)
    axes = right.subplots()
    for place, (values, colour) in enumerate(
        zip(recurrence.values(), (MODEL, BASELINE), strict=True)
    ):
        axes.plot(place + np.linspace(-0.15, 0.15, len(values)), values, "o", color=colour)
    axes.set_xticks([0, 1], ["Folds, with\ntrue labels", "Shuffled\nlabels"])
    axes.set(ylabel="Likeness to the leading branches", xlim=(-0.6, 1.6), ylim=(-0.02, 1.03))
    return own


@drawn("For each target, the map of the branch that matters most to it")
def by_target(canvas: Canvas) -> Figure:
    review, names = canvas.review, canvas.examples.classes[:_MOST_TARGETS]
    columns = min(len(names), 5)
    rows = -(-len(names) // columns)
    own = figure(2.5 * rows, canvas.caveat)
    for target, name in enumerate(names):
        index = int(review.by_target[:, target].argmax())
        axes = own.add_subplot(rows, columns, target + 1)
        draw_map(axes, canvas.comparable(review.patterns.spatial[index]), canvas.layout, named=True)
        about = f"Branch {index + 1}, {_band(review.patterns, index)}"
        lost = f"Importance {review.by_target[index, target]:.2f}"
        axes.set_title(f"{short(name, 20)}\n{about}\n{lost}", loc="center", size=9)
    return own


def _band(patterns: Patterns, index: int) -> str:
    return f"{patterns.quantiles(0.1)[index]:.0f}–{patterns.quantiles(0.9)[index]:.0f} Hz"


def _highest(canvas: Canvas, index: int) -> float:
    """End the axis where it still shows this branch in some detail."""
    own = 2 * canvas.review.patterns.quantiles(0.99)[index]
    return float(min(canvas.pipeline.max_frequency, max(own, 110.0)))


def _curve(axes: Axes, patterns: Patterns, values: Array, **style: Any) -> None:
    axes.plot(patterns.freqs, values / (values.max() or 1.0), **style)


def _spectrum(axes: Axes, canvas: Canvas, index: int) -> None:
    patterns = canvas.review.patterns
    _curve(axes, patterns, patterns.input_spectrum, color=BASELINE, linestyle="--", label="Input")
    _curve(axes, patterns, patterns.spectral[index], color=MODEL, linewidth=2, label="Branch")
    axes.set(
        yscale="log", ylim=(1e-4, 8), xlim=(0, _highest(canvas, index)), title="Spectral pattern"
    )
    axes.set(xlabel="Frequency (Hz)", ylabel="Relative power")
    axes.set_yticks([1e-4, 1e-2, 1], ["0.0001", "0.01", "1"], size=8)
    axes.minorticks_off()
    axes.legend(loc="upper right", fontsize=8, ncols=2, borderaxespad=0, columnspacing=1)


def _by_class(axes: Axes, canvas: Canvas, index: int) -> None:
    examples, envelope = canvas.examples, canvas.review.envelopes[:, index]
    groups = [
        np.exp(envelope[examples.labels == k] - np.median(envelope))
        for k in range(len(examples.classes))
    ]
    names = [short(name, 12) for name in examples.classes]
    style: Any = {"patch_artist": True, "showfliers": False, "medianprops": {"color": "black"}}
    boxes = axes.boxplot(groups, whis=(5, 95), widths=0.55, tick_labels=names, **style)
    for box, colour in zip(boxes["boxes"], class_colours(len(names)), strict=True):
        box.set_facecolor(colour)
    if sum(map(len, names)) > 26:
        axes.tick_params(axis="x", labelsize=7, rotation=45)
    axes.set(title="Envelope in each class", ylabel="Relative to its median")


def _by_target(axes: Axes, canvas: Canvas, index: int) -> None:
    examples, envelope = canvas.examples, canvas.review.envelopes[:, index]
    target = int(canvas.review.by_target[index].argmax())
    values, some = examples.labels[:, target], evenly(len(envelope), _MOST_POINTS)
    correlation = (standardised(values) * standardised(envelope)).mean()
    relative_envelope = np.exp(envelope - np.median(envelope))
    axes.plot(
        values[some], relative_envelope[some], ".", color=MODEL, alpha=0.35, ms=3, rasterized=True
    )
    axes.set(title=f"Envelope (r = {correlation:z.2f})", ylabel="Relative to its median")
    axes.set_xlabel(short(examples.classes[target]))
    axes.locator_params(nbins=4)
