"""What a run says of a model of BAFs: its flags, and its parts of the report."""

from collections.abc import Sequence
from typing import Any

from cortiscope.io.layouts import layout_of, sensors_of
from cortiscope.reports.parts.page import caveat_of
from cortiscope.reports.runs.baf_sections import basis_section, feature_sections
from cortiscope.sources.decoding import inputs_of
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.study import Study
from cortiscope.training.results import may_be_above_chance
from cortiscope.training.reviewing import Reviewed
from decoders.decoder import Decoder
from decoders.explain.feature_review import review_features
from decoders.explain.flags import EYE_HZ, NEAR_MUSCLE_HZ
from decoders.folds import Split
from decoders.preprocessing import Pipeline
from features.baf.projection import Projection


def features_reviewed(
    final: Decoder,
    decoders: Sequence[Decoder],
    cohort: Cohort,
    outer: Split,
    pipeline: Pipeline,
    study: Study,
    scored: dict[str, Any],
    auc: float,
) -> Reviewed:
    """Return nothing for a model with no BAFs. `auc` is that of single windows, unsmoothed."""
    if (projection := final.extractor_of(Projection)) is not final.members[
        0
    ].extractor or not projection:
        return Reviewed()
    examples, names, inputs = cohort.examples, pipeline.inputs, inputs_of(study, pipeline)
    caveat = caveat_of(cohort.simulated, examples.calibrated)
    basis = basis_section(projection, caveat)
    if examples.continuous:
        return Reviewed(sections=[basis])
    fitted, *of_folds = (decoder.members[0] for decoder in [final, *decoders])
    found = review_features(fitted, of_folds, outer.folds, examples, sensors_of(inputs, names))
    # What a model follows by chance alone is no cause for a warning on its card.
    flags = [own.kind for own in found.suspects if own.flagged and may_be_above_chance(scored)]
    metrics: dict[str, Any] = {}
    if found.suspects:
        metrics["flags"], metrics["retrain_with"] = (
            flags,
            _overrides(flags, projection.bands.min(), projection.bands.max()),
        )
        metrics["suspects"] = {
            own.kind: {
                "feature": f"{names[own.channel]} {projection.band_names[own.node]}",
                "correlation": own.correlation,
                "auc_without": own.auc_without,
            }
            for own in found.suspects
        }
    sections = feature_sections(found, layout_of(inputs, names), examples, metrics, auc, caveat)
    return Reviewed(metrics, [*sections, basis])


def _overrides(flags: Sequence[str], lowest: float, highest: float) -> list[str]:
    """Return the settings that leave out what is flagged, unless no band would be left."""
    settings = []
    if "eyes" in flags and highest > EYE_HZ:
        settings.append(f"model.min_frequency={EYE_HZ:g}")
    if "muscle" in flags and lowest < NEAR_MUSCLE_HZ:
        settings.append(f"model.max_frequency={NEAR_MUSCLE_HZ:g}")
    return settings
