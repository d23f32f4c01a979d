"""What a BAF model learnt: its basis, the features that matter, and their course over time."""

from collections.abc import Sequence
from typing import cast

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from cortiscope.predictor.predictor import Predictor
from cortiscope.reports import heat_map
from cortiscope.reports.drawing import CHANCE, MODEL, caveats, drawn, figure, short
from cortiscope.reports.heat_map import projection_of
from cortiscope.reports.page import Section
from cortiscope.runs.results import Results
from cortiscope.wording import counted
from decoders import importance
from decoders.contract import Decoder, Examples
from decoders.feature_decoder import FeatureDecoder
from decoders.folds import Fold
from decoders.streaming import affordable
from decoders.validation import features_of
from features.arrays import Array, evenly
from features.baf.projection import Projection
from features.bandpower import BANDS

_MOST_MAPS, _MOST_FEATURES, _MOST_CHANNEL_NAMES = 6, 10, 64


def basis_sections(
    predictor: Predictor,
    examples: Examples,
    decoders: Sequence[Decoder],
    folds: Sequence[Fold],
    auc: float,
) -> list[Section]:
    """Return nothing for a model that has no BAFs."""
    if (projection := projection_of(predictor.decoder)) is None:
        return []
    caveat = _caveat(predictor.card.simulated, examples)
    kind = "cosine" if projection.decomposition == "cosine" else projection.wavelet
    tiling = Section(
        "How does the basis divide the spectrum?",
        f"{counted(len(projection.nodes), 'band')} ({kind}), the same on every channel. Narrow "
        "bands resolve frequency, and wide ones time. Neighbouring bands overlap.",
        [_tiling(projection, caveat)],
    )
    if examples.continuous:
        return [tiling]
    some = affordable(predictor.decoder.features, examples)
    features = features_of(predictor.decoder, examples, some)
    patterns = importance.patterns(features, predictor.decoder.probabilities(features))
    bands = [name for name, (lo, _) in BANDS.items() if lo < examples.sampling.max_frequency]
    without = importance.auc_without(
        lambda decoder: [_in_band(decoder, name, name == bands[-1]) for name in bands],
        cast(Sequence[FeatureDecoder], decoders),
        folds,
        examples,
    )
    return [
        Section(
            "Which features matter?",
            "How closely each feature follows the exported model's output on its training data. "
            "Effects that are broad above 20 Hz, above all at the temples and forehead, suggest "
            "muscle; slow ones at the forehead suggest the eyes.",
            [_pattern_maps(patterns, projection, predictor, caveat)],
            ["Feature", "Higher in", "Correlation", "Subjects in whom it is higher"],
            _leading(patterns, features, projection, predictor, examples.subset(some)),
        ),
        Section(
            "Which rhythms does it rely on?",
            "The held-out AUC when one band's features are held at their training mean, with no "
            "retraining. The model compares bands, so one may matter as the yardstick for another.",
            [_reliance(bands, without, auc, examples.sampling.max_frequency, caveat)],
        ),
        tiling,
    ]


def cohort_heat_map(predictor: Predictor, results: Results) -> list[Section]:
    """Show the subjects in whom the model did worst, middling and best."""
    if (projection := projection_of(predictor.decoder)) is None or predictor.targets:
        return []
    examples, hop = results.cohort.examples, predictor.pipeline.hop
    decoded = results.outputs.argmax(axis=1)
    members = results.cohort.table.groupby("subject").indices
    right = {name: (decoded == examples.labels)[own].mean() for name, own in members.items()}
    ranked = sorted(right, key=right.__getitem__)
    shown = [ranked[index] for index in evenly(len(ranked), 3)]
    total = sum(len(members[name]) for name in shown)
    step = -(-total // heat_map.MOST_COLUMNS)
    columns = [members[name][::step] for name in shown]
    seconds, unit = heat_map.time_unit(total * hop)
    edges = np.cumsum([0, *map(len, columns)]) * step * hop / seconds
    index = np.concatenate(columns)
    timeline = heat_map.Timeline(
        features=np.concatenate([features_of(predictor.decoder, examples, own) for own in columns]),
        states={"Label": examples.labels[index], "Decoded": decoded[index]},
        span=(0, edges[-1]),
        axis=f"Time ({unit}), with the usable windows joined end to end",
        parts=[
            (edges[i], edges[i + 1], f"{short(name, 12)}: {right[name]:.0%} right")
            for i, name in enumerate(shown)
        ],
    )
    text = "Shown are the subjects decoded worst, middling and best." * (len(ranked) > 3)
    caveat = _caveat(results.cohort.simulated, examples)
    return heat_map.heat_map_sections(predictor, projection, timeline, text, caveat)


def _caveat(simulated: bool, examples: Examples) -> str:
    return ", ".join(caveats(simulated, examples.calibrated))


def _in_band(decoder: FeatureDecoder, name: str, topmost: bool) -> Array:
    centres = cast(Projection, decoder.extractor).bands.mean(axis=1)
    lo, hi = BANDS[name]
    return (np.maximum(centres, BANDS["delta"][0]) >= lo) & ((centres < hi) | topmost)


def _leading(
    patterns: Array,
    features: Array,
    projection: Projection,
    predictor: Predictor,
    examples: Examples,
) -> list[list[str]]:
    strongest, subjects = patterns.max(axis=0), examples.layout.subject
    members = [subjects == subject for subject in np.unique(subjects)]
    rows = []
    for flat in np.argsort(-strongest, axis=None, kind="stable")[:_MOST_FEATURES]:
        channel, node = np.unravel_index(flat, strongest.shape)
        label, values = patterns[:, channel, node].argmax(), features[:, channel, node]
        inside = examples.labels == label
        higher = [
            values[own & inside].mean() > values[own & ~inside].mean()
            for own in members
            if 0 < inside[own].mean() < 1
        ]
        rows.append(
            [
                f"{predictor.pipeline.inputs[channel]} {projection.band_names[node]}",
                predictor.classes[label],
                f"{strongest[channel, node]:.2f}",
                f"{sum(higher)} of {len(higher)}" if higher else "–",
            ]
        )
    return rows


@drawn("Each feature's correlation with the model's output, by channel and frequency")
def _pattern_maps(
    patterns: Array, projection: Projection, predictor: Predictor, caveat: str
) -> Figure:
    classes, channels = [short(name) for name in predictor.classes], predictor.pipeline.inputs
    maps = [(k, f"Red is higher in {name}") for k, name in enumerate(classes)][:_MOST_MAPS]
    if len(classes) == 2:
        maps = [(1, f"Red is higher in {classes[1]}, and blue in {classes[0]}")]
    named, across = evenly(len(channels), _MOST_CHANNEL_NAMES), min(len(maps), 3)
    down = -(-len(maps) // across)
    own = figure(0.7 + down * max(0.9 + 0.14 * len(named), 1.3), caveat)
    panels = [own.add_subplot(down, across, place + 1) for place in range(len(maps))]
    edges, limit = np.unique(projection.bands), np.abs(patterns).max()
    for axes, (k, title) in zip(panels, maps, strict=True):
        image = np.full((len(channels), len(edges) - 1), np.nan)
        image[:, np.searchsorted(edges, projection.bands[:, 0])] = patterns[k]
        rows = np.arange(len(channels) + 1)
        shown = axes.pcolormesh(
            edges, rows, image, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
        )
        axes.set_yticks(named + 0.5, [short(channels[index]) for index in named], size=8)
        axes.set(title=title, ylim=(len(channels), 0), xlabel="Frequency (Hz)")
    own.colorbar(shown, ax=panels, label="Correlation", pad=0.015, aspect=max(len(named), 12))
    return own


@drawn("The held-out AUC without each frequency band")
def _reliance(
    bands: Sequence[str], without: Sequence[float], auc: float, limit: float, caveat: str
) -> Figure:
    own = figure(0.9 + 0.32 * len(bands), caveat)
    axes, places = own.subplots(), np.arange(len(bands))
    axes.hlines(places, without, auc, color=MODEL, linewidth=2)
    axes.plot(without, places, "o", color=MODEL)
    axes.axvline(auc, color=CHANCE, linewidth=1, label=f"With all bands ({auc:.2f})")
    axes.axvline(0.5, color=CHANCE, linestyle=":", label="Chance")
    names = [
        f"Without {name}, {int(BANDS[name][0])}-{min(BANDS[name][1], limit):g} Hz" for name in bands
    ]
    axes.set_yticks(places, names)
    axes.set(xlabel="Held-out AUC", xlim=(min(0.48, auc - 0.02, min(without) - 0.02), 1.01))
    axes.set_ylim(len(bands) - 0.5, -0.5)
    own.legend(loc="outside right center")
    return own


@drawn("The nodes of the basis, as a tiling of time and frequency")
def _tiling(projection: Projection, caveat: str) -> Figure:
    own, seconds = figure(3.0, caveat), projection.samples / projection.sfreq
    axes, widths = own.subplots(), np.diff(projection.bands)[:, 0]
    kinds = np.unique(widths)
    shades = mpl.colormaps["Blues"](np.linspace(0.75, 0.2, len(kinds)))
    for width, shade in zip(kinds, shades, strict=True):
        lows = projection.bands[widths == width, 0]
        label = f"{width:.3g} Hz wide"
        axes.bar(lows, seconds, width, align="edge", color=shade, edgecolor="white", label=label)
        if projection.decomposition != "cosine":  # whose atoms all span the window
            cuts = np.arange(0, seconds, 1 / (2 * width))[1:200]
            times, starts = (grid.ravel() for grid in np.meshgrid(cuts, lows))
            axes.hlines(times, starts, starts + width, color="white", linewidth=0.4)
    axes.set(xlabel="Frequency (Hz)", ylabel="Time in the window (s)", ylim=(0, seconds))
    axes.set(
        xlim=(0, projection.bands.max()),
        title="A column is one feature, and a tile one coefficient",
    )
    own.legend(loc="outside right center")
    return own
