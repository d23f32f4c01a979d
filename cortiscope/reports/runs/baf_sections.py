"""What a model of BAFs learnt: the features that matter, its basis, and their course over time."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from cortiscope.io.layouts import Layout
from cortiscope.io.wording import UNDEFINED, counted, score
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts.drawing import short
from cortiscope.reports.parts.heat_map import heat_map_sections, joined
from cortiscope.reports.parts.maps import EXPLAINED
from cortiscope.reports.parts.page import Section, caveat_of
from cortiscope.reports.runs import baf_figures as figures
from cortiscope.reports.runs.remedy_section import remedy_section
from cortiscope.training.results import Results
from decoders.examples import Examples
from decoders.explain.feature_review import FeatureReview
from decoders.explain.flags import EYE_HZ, MUSCLE_HZ, NEAR_MUSCLE_HZ
from decoders.inference import features_alone, features_of
from features.arrays import evenly
from features.baf.projection import Projection


def feature_sections(
    review: FeatureReview,
    layout: Layout,
    examples: Examples,
    metrics: dict[str, Any],
    auc: float,
    caveat: str,
) -> list[Section]:
    classes, limit = examples.classes, examples.sampling.max_frequency
    return [
        *_overview(review, layout, classes, limit, caveat),
        *_suspects(review, metrics, auc),
        Section(
            "Which features matter?",
            "How closely each feature follows the predictor's output on its training data. The "
            "table has the closest.",
            [figures.pattern_maps(review, layout.names, classes, caveat)],
            ["Feature", "Higher in", "Correlation", "Subjects in whom it is higher"],
            [
                [
                    f"{layout.names[own.channel]} {review.projection.band_names[own.node]}",
                    classes[own.label],
                    score(own.correlation),
                    f"{sum(own.subjects)} of {len(own.subjects)}" if own.subjects else UNDEFINED,
                ]
                for own in review.leaders
            ],
        ),
        Section(
            "Which rhythms does it rely on?",
            "The held-out AUC when one band's features are held at their training mean, with no "
            "retraining. The model compares bands, so one may matter as the yardstick for another.",
            [figures.reliance(review.auc_without, auc, limit, caveat)],
        ),
    ]


def basis_section(projection: Projection, caveat: str) -> Section:
    kind = "cosine" if projection.decomposition == "cosine" else f"{projection.wavelet} wavelet"
    return Section(
        "How do the features divide the spectrum?",
        f"{counted(len(projection.nodes), 'band')} ({kind}), the same on every channel. Narrow "
        "bands resolve frequency, and wide ones time. Neighbouring bands overlap.",
        [figures.tiling(projection, caveat)],
        folded=True,
    )


def cohort_heat_map(predictor: Predictor, results: Results) -> list[Section]:
    """Show the subjects in whom the model did worst, middling and best."""
    if (projection := predictor.decoder.extractor_of(Projection)) is None or predictor.targets:
        return []
    examples, decoded = results.cohort.examples, results.outputs.argmax(axis=1)
    members = results.cohort.table.groupby("subject").indices
    right = {name: (decoded == examples.labels)[own].mean() for name, own in members.items()}
    ranked = sorted(right, key=right.__getitem__)
    shown = [ranked[index] for index in evenly(len(ranked), 3)]
    timeline = joined(
        [(f"{short(name, 12)}: {right[name]:.0%} right", members[name]) for name in shown],
        predictor.pipeline.hop,
        partial(features_of, features_alone(projection, examples.calibrated), examples),
        {"Label": examples.labels, "Decoded": decoded},
    )
    text = "Shown are the subjects decoded worst, middling and best." * (len(ranked) > 3)
    caveat = caveat_of(results.cohort.simulated, examples.calibrated)
    return heat_map_sections(predictor, projection, timeline, text, caveat)


def _overview(
    review: FeatureReview, layout: Layout, classes: Sequence[str], limit: float, caveat: str
) -> list[Section]:
    if layout.kind == "bars":
        return []
    text = "How closely the predictor's output follows each band at each channel. "
    if len(classes) == 2:
        text += f"Red is higher in {classes[1]}, and blue in {classes[0]}. "
    picture = figures.band_maps(review, layout, limit, caveat)
    return [
        Section("What does it listen to?", text + EXPLAINED[layout.kind], [picture], leading=True)
    ]


def _suspects(review: FeatureReview, metrics: dict[str, Any], auc: float) -> list[Section]:
    if not review.suspects:
        return []
    highest = score(review.leaders[0].correlation)
    text = (
        f"The eyes move the channels beside them up to {EYE_HZ:g} Hz. Muscle moves the rim of the "
        f"scalp from {NEAR_MUSCLE_HZ:g} Hz, and all of it from {MUSCLE_HZ:g} Hz. A model that "
        "beats chance is flagged if such a feature is the closest of its band to the output, and "
        f"has at least two thirds of the highest correlation of all, which is {highest}. The last "
        "column holds all such features at their training mean, with no retraining; with them, the "
        f"AUC is {score(auc)}."
    )
    rows = [
        [
            kind.capitalize(),
            "Yes" if kind in metrics["flags"] else "No",
            own["feature"],
            score(own["correlation"]),
            score(own["auc_without"]),
        ]
        for kind, own in metrics["suspects"].items()
    ]
    header = ["Artefact", "Flagged", "Closest such feature", "Correlation", "Held-out AUC without"]
    table = Section("Brain or artefact?", text, header=header, rows=rows)
    return [table, *remedy_section(metrics["retrain_with"])]
