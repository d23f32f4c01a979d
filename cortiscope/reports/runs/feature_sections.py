"""What a model of features by channel and band learnt, and its BAFs' basis and heat map."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from cortiscope.io.layouts import ChannelLayout
from cortiscope.io.wording import UNDEFINED, counted, score, score_name
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts.drawing import (
    CHANCE,
    MODEL,
    SEQUENTIAL_CMAP,
    as_picture,
    draw_bafs,
    figure,
    grid_figure,
    shorten,
)
from cortiscope.reports.parts.figure_tables import name_panel, tabulate
from cortiscope.reports.parts.heat_map import heat_map_sections, join_timelines
from cortiscope.reports.parts.maps import LAYOUT_CAPTIONS, draw_map
from cortiscope.reports.parts.page import Section
from cortiscope.training.explanations import Explanations
from cortiscope.training.label_results import LabelResult
from decoders.explain.features import FeatureExplanation
from decoders.explain.flags import EYE_HZ, MUSCLE_HZ, NEAR_MUSCLE_HZ
from decoders.inference import features_alone, features_of
from decoders.statistics import scores
from features.arrays import Array, evenly
from features.baf.projection import Projection
from features.bandpower import BANDS

EXPOSURE = (
    f"Eye movements contaminate the channels near the eyes up to {EYE_HZ:g} Hz. Muscle "
    f"contaminates the outer scalp channels from {NEAR_MUSCLE_HZ:g} Hz, and all channels from "
    f"{MUSCLE_HZ:g} Hz."
)
_MAX_MAPS = 6
_MAX_CHANNEL_NAMES = 64
_MAX_TILES = 200


def feature_sections(
    features: FeatureExplanation, explanations: Explanations, may_beat_chance: bool, caveat: str
) -> list[Section]:
    """Nothing is flagged unless the model `may_beat_chance`."""
    layout, classes = explanations.layout, explanations.cohort.examples.classes
    # Of two classes, maps show the second in red, and that should be the one to be found.
    step = -1 if len(classes) == 2 and explanations.positive == classes[0] else 1
    mapped, mapped_classes = replace(features, patterns=features.patterns[::step]), classes[::step]
    by_extractor = np.split(np.arange(len(features.edges)), np.cumsum(features.counts)[:-1])
    maps = [
        _pattern_maps(
            mapped.patterns[..., bands], mapped.edges[bands], layout.names, mapped_classes, caveat
        )
        for bands in by_extractor
    ]
    leaders = [
        [
            features.name_of(leader, layout.names),
            classes[leader.label],
            score(leader.correlation),
            f"{sum(leader.subjects)} of {len(leader.subjects)}" if leader.subjects else UNDEFINED,
        ]
        for leader in features.leaders
    ]
    limit = features.max_frequency
    without = {band_label(name, limit): auc for name, auc in features.auc_without.items()}
    return [
        *_overview(mapped, layout, mapped_classes, caveat),
        *_artefact_sections(features, layout.names, may_beat_chance),
        Section(
            "Which features matter?",
            "How closely each feature follows the model's output on its training data. The table "
            "lists the most correlated features.",
            maps,
            ["Feature", "Higher in", "Correlation", "Subjects in whom it is higher"],
            leaders,
        ),
        Section(
            "Which frequency bands does the model rely on?",
            "The held-out AUC by window when one band's features are held at their training mean, "
            "with no retraining. The model compares bands, so one may matter only as the "
            "reference for another.",
            [reliance_figure(without, features.auc, "auc", caveat)],
        ),
    ]


def basis_section(projection: Projection, caveat: str) -> Section:
    kind = "cosine" if projection.decomposition == "cosine" else f"{projection.wavelet} wavelet"
    return Section(
        "How do the features divide the spectrum?",
        f"{counted(len(projection.nodes), 'band')} ({kind}), the same on every channel. Narrow "
        "bands resolve frequency, and wide ones time. Neighbouring bands overlap.",
        [_tiling(projection, caveat)],
        folded=True,
    )


def cohort_heat_map(predictor: Predictor, result: LabelResult, caveat: str) -> list[Section]:
    """Show the subjects in whom the model did worst, middling and best."""
    if (projection := predictor.decoder.extractor_of(Projection)) is None:
        return []
    examples, decoded = result.cohort.examples, result.outputs.argmax(axis=1)
    members = result.subject_windows
    right = {name: (decoded == examples.labels)[rows].mean() for name, rows in members.items()}
    ranked = sorted(right, key=right.__getitem__)
    shown = [ranked[index] for index in evenly(len(ranked), 3)]
    member = predictor.decoder.member_with(projection)
    bafs = features_alone(projection, examples.calibrated)
    bafs = replace(bafs, signal_steps=member.signal_steps, sampling=member.sampling)
    timeline = join_timelines(
        [(f"{shorten(name, 12)}: {right[name]:.0%} right", members[name]) for name in shown],
        predictor.pipeline.hop,
        partial(features_of, bafs, examples),
        {"Label": examples.labels, "Decoded": decoded},
    )
    text = "Shown are the subjects decoded worst, middling and best." if len(ranked) > 3 else ""
    return heat_map_sections(predictor, projection, timeline, text, caveat)


def band_label(name: str, limit: float) -> str:
    low, high = BANDS[name]
    return f"{name}, {int(low)}-{round(min(high, limit), 1):g} Hz"


def _overview(
    features: FeatureExplanation, layout: ChannelLayout, classes: Sequence[str], caveat: str
) -> list[Section]:
    if layout.kind == "bars":
        return []
    text = "How closely the model's output follows each band at each channel. "
    if len(classes) == 2:
        text += f"Red is higher in {classes[1]}, and blue in {classes[0]}. "
    picture = _band_maps(features, layout, caveat)
    return [
        Section(
            "Which channels and frequencies does the model use?",
            text + LAYOUT_CAPTIONS[layout.kind],
            [picture],
            leading=True,
        )
    ]


def _artefact_sections(
    features: FeatureExplanation, channels: Sequence[str], may_beat_chance: bool
) -> list[Section]:
    if not features.artefacts:
        return []
    text = (
        f"{EXPOSURE} A model that beats chance is flagged if a feature exposed to an artefact is "
        "the one of its band that correlates most with the output, and has at least two thirds of "
        f"the highest correlation of all, which is {score(features.leaders[0].correlation)}. For "
        "the last column, the exposed features are fixed at their training mean, with no "
        f"retraining. With all features, the AUC by window is {score(features.auc)}."
    )
    rows = [
        [
            artefact.kind.capitalize(),
            ("Yes" if artefact.flagged else "No") if may_beat_chance else "Not judged",
            features.name_of(artefact, channels),
            score(artefact.correlation),
            score(artefact.auc_without),
        ]
        for artefact in features.artefacts
    ]
    header = [
        "Artefact",
        "Flagged",
        "Most correlated exposed feature",
        "Correlation",
        "AUC by window without the exposed features",
    ]
    return [Section("Brain or artefact?", text, header=header, rows=rows)]


@as_picture("For each classical band, a map of how closely the model's output follows each channel")
def _band_maps(features: FeatureExplanation, layout: ChannelLayout, caveat: str) -> Figure:
    """With more than two classes, a map shows the size of the largest correlation with any."""
    signed, fig = len(features.patterns) == 2, figure(2.1, caveat, laid_out=False)
    maps = {
        name: patterns[1] if signed else np.abs(patterns).max(axis=0)
        for name, patterns in features.by_classical_band().items()
    }
    largest, width = max(np.abs(values).max() for values in maps.values()), 0.9 / max(len(maps), 4)
    for place, (name, values) in enumerate(maps.items()):
        axes = fig.add_axes(((place + 0.12) * width, 0.04, 0.8 * width, 0.72))
        image = draw_map(
            axes, values, layout, named=True, signed=signed, limit=largest, quantity="Correlation"
        )
        name_panel(axes, band_label(name, features.max_frequency))
        fig.text((place + 0.52) * width, 0.8, band_label(name, features.max_frequency), ha="center")
    bar = fig.add_axes((len(maps) * width + 0.015, 0.1, 0.01, 0.62))
    fig.colorbar(image, bar, label="Correlation").ax.tick_params(labelsize=8)
    return fig


@as_picture(
    "Each feature's correlation with the model's output, by channel and frequency",
    "feature_correlations",
)
def _pattern_maps(
    patterns: Array, bands: Array, channels: Sequence[str], classes: Sequence[str], caveat: str
) -> Figure:
    classes = [shorten(name) for name in classes]
    maps = [(k, f"Red is higher in {name}") for k, name in enumerate(classes)][:_MAX_MAPS]
    if len(classes) == 2:
        maps = [(1, f"Red is higher in {classes[1]}, and blue in {classes[0]}")]
    named, across = min(len(channels), _MAX_CHANNEL_NAMES), min(len(maps), 3)
    fig, panels = grid_figure(len(maps), across, max(0.9 + 0.14 * named, 1.3), 0.7, caveat)
    limit = np.abs(patterns).max()
    for axes, (k, title) in zip(panels, maps, strict=True):
        shown = draw_bafs(axes, patterns[k], bands, channels, limit, named, "Correlation")
        axes.set_title(title)
    fig.colorbar(shown, ax=panels, label="Correlation", pad=0.015, aspect=max(named, 12))
    return fig


@as_picture("The held-out score without each frequency band", "band_reliance")
def reliance_figure(by_band: dict[str, float], intact: float, key: str, caveat: str) -> Figure:
    """`key` names the score, such as `auc`."""
    bands, without, chance = list(by_band), list(by_band.values()), scores.CHANCE[key]
    fig = figure(0.9 + 0.32 * len(bands), caveat)
    axes, places = fig.subplots(), np.arange(len(bands))
    heading = f"Held-out {score_name(key)}"
    columns = {f"{heading} without it": without, f"{heading} with all bands": intact}
    tabulate(axes, {"Band": bands, **columns, "Chance": chance})
    axes.hlines(places, without, intact, color=MODEL, linewidth=2)
    axes.plot(without, places, "o", color=MODEL)
    axes.axvline(intact, color=CHANCE, linewidth=1, label=f"With all bands ({intact:.2f})")
    axes.axvline(chance, color=CHANCE, linestyle=":", label="Chance")
    axes.set_yticks(places, [f"Without {band}" for band in bands])
    lowest = np.nanmin([chance, intact, *without])
    axes.set(xlabel=heading, xlim=(lowest - 0.02, 1.01))
    axes.set_ylim(len(bands) - 0.5, -0.5)
    fig.legend(loc="outside right center")
    return fig


@as_picture("The nodes of the basis, as a tiling of time and frequency", "basis")
def _tiling(projection: Projection, caveat: str) -> Figure:
    fig, seconds = figure(3.0, caveat), projection.samples / projection.sfreq
    axes, widths = fig.subplots(), np.diff(projection.bands)[:, 0]
    tabulate(axes, dict(zip(("From (Hz)", "To (Hz)"), projection.bands.T, strict=True)))
    kinds = np.unique(widths)
    shades = mpl.colormaps[SEQUENTIAL_CMAP](np.linspace(0.75, 0.2, len(kinds)))
    for width, shade in zip(kinds, shades, strict=True):
        lows = projection.bands[widths == width, 0]
        label = f"{width:.3g} Hz wide"
        axes.bar(lows, seconds, width, align="edge", color=shade, edgecolor="white", label=label)
        if projection.decomposition != "cosine":  # whose atoms all span the window
            cuts = np.arange(0, seconds, 1 / (2 * width))[1:_MAX_TILES]
            times, starts = (grid.ravel() for grid in np.meshgrid(cuts, lows))
            # One broken line is far quicker to write than a line for each tile.
            across = starts[:, np.newaxis] + [0, width, np.nan]
            axes.plot(across.ravel(), np.repeat(times, 3), color="white", linewidth=0.4)
    axes.set(xlabel="Frequency (Hz)", ylabel="Time in the window (s)", ylim=(0, seconds))
    axes.set(
        xlim=(0, projection.bands.max()),
        title="A column is one feature, and a tile one coefficient",
    )
    fig.legend(loc="outside right center")
    return fig
