"""Figures of what a model of BAFs learnt."""

from collections.abc import Mapping, Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from cortiscope.io.layouts import Layout
from cortiscope.reports.parts.drawing import AMOUNTS, CHANCE, MODEL, draw_bafs, drawn, figure, short
from cortiscope.reports.parts.maps import draw_map
from decoders.explain.feature_review import FeatureReview
from features.baf.projection import Projection
from features.bandpower import BANDS

_MOST_MAPS, _MOST_CHANNEL_NAMES, _MOST_TILES = 6, 64, 200


@drawn("For each classical band, a map of how closely the model's output follows each channel")
def band_maps(review: FeatureReview, layout: Layout, limit: float, caveat: str) -> Figure:
    """With more than two classes, a map shows the size of the largest correlation with any."""
    signed, own = len(review.patterns) == 2, figure(2.1, caveat, laid_out=False)
    maps = {
        name: patterns[1] if signed else np.abs(patterns).max(axis=0)
        for name, patterns in review.by_band().items()
    }
    largest, width = max(np.abs(values).max() for values in maps.values()), 0.9 / max(len(maps), 4)
    for place, (name, values) in enumerate(maps.items()):
        axes = own.add_axes(((place + 0.12) * width, 0.04, 0.8 * width, 0.72))
        image = draw_map(axes, values, layout, named=True, signed=signed, limit=largest)
        own.text((place + 0.52) * width, 0.8, _band_name(name, limit), ha="center")
    bar = own.add_axes((len(maps) * width + 0.015, 0.1, 0.01, 0.62))
    own.colorbar(image, bar, label="Correlation").ax.tick_params(labelsize=8)
    return own


@drawn("Each feature's correlation with the model's output, by channel and frequency")
def pattern_maps(
    review: FeatureReview, channels: Sequence[str], classes: Sequence[str], caveat: str
) -> Figure:
    classes = [short(name) for name in classes]
    maps = [(k, f"Red is higher in {name}") for k, name in enumerate(classes)][:_MOST_MAPS]
    if len(classes) == 2:
        maps = [(1, f"Red is higher in {classes[1]}, and blue in {classes[0]}")]
    named, across = min(len(channels), _MOST_CHANNEL_NAMES), min(len(maps), 3)
    down = -(-len(maps) // across)
    own = figure(0.7 + down * max(0.9 + 0.14 * named, 1.3), caveat)
    panels = [own.add_subplot(down, across, place + 1) for place in range(len(maps))]
    bands, limit = review.projection.bands, np.abs(review.patterns).max()
    for axes, (k, title) in zip(panels, maps, strict=True):
        shown = draw_bafs(axes, review.patterns[k], bands, channels, limit, named)
        axes.set_title(title)
    own.colorbar(shown, ax=panels, label="Correlation", pad=0.015, aspect=max(named, 12))
    return own


@drawn("The held-out AUC without each frequency band")
def reliance(auc_without: Mapping[str, float], auc: float, limit: float, caveat: str) -> Figure:
    bands, without = list(auc_without), list(auc_without.values())
    own = figure(0.9 + 0.32 * len(bands), caveat)
    axes, places = own.subplots(), np.arange(len(bands))
    axes.hlines(places, without, auc, color=MODEL, linewidth=2)
    axes.plot(without, places, "o", color=MODEL)
    axes.axvline(auc, color=CHANCE, linewidth=1, label=f"With all bands ({auc:.2f})")
    axes.axvline(0.5, color=CHANCE, linestyle=":", label="Chance")
    axes.set_yticks(places, [f"Without {_band_name(name, limit)}" for name in bands])
    axes.set(xlabel="Held-out AUC", xlim=(min(0.48, auc - 0.02, min(without) - 0.02), 1.01))
    axes.set_ylim(len(bands) - 0.5, -0.5)
    own.legend(loc="outside right center")
    return own


@drawn("The nodes of the basis, as a tiling of time and frequency")
def tiling(projection: Projection, caveat: str) -> Figure:
    own, seconds = figure(3.0, caveat), projection.samples / projection.sfreq
    axes, widths = own.subplots(), np.diff(projection.bands)[:, 0]
    kinds = np.unique(widths)
    shades = mpl.colormaps[AMOUNTS](np.linspace(0.75, 0.2, len(kinds)))
    for width, shade in zip(kinds, shades, strict=True):
        lows = projection.bands[widths == width, 0]
        label = f"{width:.3g} Hz wide"
        axes.bar(lows, seconds, width, align="edge", color=shade, edgecolor="white", label=label)
        if projection.decomposition != "cosine":  # whose atoms all span the window
            cuts = np.arange(0, seconds, 1 / (2 * width))[1:_MOST_TILES]
            times, starts = (grid.ravel() for grid in np.meshgrid(cuts, lows))
            # One broken line is far quicker to write than a line for each tile.
            across = starts[:, np.newaxis] + [0, width, np.nan]
            axes.plot(across.ravel(), np.repeat(times, 3), color="white", linewidth=0.4)
    axes.set(xlabel="Frequency (Hz)", ylabel="Time in the window (s)", ylim=(0, seconds))
    axes.set(
        xlim=(0, projection.bands.max()),
        title="A column is one feature, and a tile one coefficient",
    )
    own.legend(loc="outside right center")
    return own


def _band_name(name: str, limit: float) -> str:
    low, high = BANDS[name]
    return f"{name}, {int(low)}-{min(high, limit):g} Hz"
