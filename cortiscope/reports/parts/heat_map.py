"""The patent's picture: BAFs over time, histogram-equalised, with the states beneath."""

from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import rankdata

from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts.drawing import UNUSABLE, drawn, figure, short
from cortiscope.reports.parts.page import Section
from cortiscope.reports.parts.panels import class_legend, draw_states
from cortiscope.reports.parts.timeline import Timeline
from features.arrays import Array, evenly
from features.baf.projection import Projection

_MOST_ROW_NAMES = 36


def projection_of(decoder: object) -> Projection | None:
    extractor = getattr(decoder, "extractor", None)
    return extractor if isinstance(extractor, Projection) else None


def equalised(image: Array) -> Array:
    """Replace each value by its percentile, so that every colour is used equally often."""
    known = np.isfinite(image)
    ranks = np.full(image.shape, np.nan)
    ranks[known] = 100 * (rankdata(image[known]) - 0.5) / max(known.sum(), 1)
    return ranks


def heat_map_sections(
    predictor: Predictor, projection: Projection, timeline: Timeline, text: str, caveat: str
) -> list[Section]:
    channels, classes = predictor.pipeline.inputs, predictor.classes
    several = len(channels) > 1
    text = (
        f"Each row is one brain activity feature{', averaged over the channels' * several}, "
        "against its mean and spread in training. Bright is more active. The rows are in the "
        f"predictor's own order, which by default puts bands that behave alike together. {text}"
    )
    rows = [(index + 0.5, name) for index, name in enumerate(projection.band_names)]
    mean = _heat_map(timeline.features.mean(axis=1), rows, timeline, classes, caveat)
    sections = [Section("What does the activity look like over time?", text, [mean])]
    if several:
        nodes = len(projection.nodes)
        rows = [((index + 0.5) * nodes, name) for index, name in enumerate(channels)]
        flat = timeline.features.reshape(len(timeline.features), -1)
        every = _heat_map(flat, rows, timeline, classes, caveat)
        text = "Within each channel, the rows are in the order above."
        sections.append(Section("The same, channel by channel", text, [every], folded=True))
    return sections


@drawn("A heat map of brain activity features over time, with the states beneath it")
def _heat_map(
    image: Array,
    rows: Sequence[tuple[float, str]],
    timeline: Timeline,
    classes: Sequence[str],
    caveat: str,
) -> Figure:
    own, strips = figure(6.2, caveat), len(timeline.states)
    axes, beneath = own.subplots(2, 1, sharex=True, height_ratios=[20, strips])
    shown = axes.imshow(
        equalised(image.T),
        cmap=mpl.colormaps["inferno"].with_extremes(bad=UNUSABLE),
        vmin=0,
        vmax=100,
        aspect="auto",
        origin="lower",
        interpolation="none",
        extent=(*timeline.span, 0, image.shape[1]),
    )
    named = [rows[index] for index in evenly(len(rows), _MOST_ROW_NAMES)]
    axes.set_yticks([place for place, _ in named], [short(name) for _, name in named], size=8)
    own.colorbar(
        shown, ax=axes, label="Activity (percentile in this picture)", pad=0.015, aspect=35
    )
    _states(beneath, timeline, classes)
    for start, _, _ in timeline.parts[1:]:
        for panel in (axes, beneath):
            panel.axvline(start, color="white", linewidth=2.5)
    for start, stop, name in timeline.parts:
        where = axes.get_xaxis_transform()
        axes.text((start + stop) / 2, 1.01, name, ha="center", va="bottom", size=9, transform=where)
    class_legend(own, classes, bool(np.isnan(image).any()))
    return own


def _states(axes: Axes, timeline: Timeline, classes: Sequence[str]) -> None:
    count = len(timeline.states)
    draw_states(axes, np.array([*timeline.states.values()], float), len(classes), timeline.span)
    axes.hlines(range(1, count), *timeline.span, color="white", linewidth=1.5)
    axes.set_yticks(np.arange(count) + 0.5, list(timeline.states), size=9)
    axes.set_xlabel(timeline.axis)
