"""What a run says of a network's branches: metrics, `patterns.npz` and parts of the report."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from cortiscope.io.layouts import layout_of, sensors_of
from cortiscope.io.progress import track
from cortiscope.reports.parts.page import Section, caveat_of
from cortiscope.reports.runs.dipole_section import courses_section, dipole_section
from cortiscope.sources.decoding import dipoles_of, inputs_of, lead_of_study
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.study import Study
from cortiscope.training.config import TrainConfig
from cortiscope.training.files import PATTERNS
from decoders.chain import Fit
from decoders.decoder import Decoder
from decoders.explain.flags import Flag, Sensors, flags_of
from decoders.folds import Fold, Split
from decoders.inference import subsample_to_fit_memory
from decoders.preprocessing import Pipeline
from features.arrays import Array, evenly
from features.errors import warn

if TYPE_CHECKING:
    from decoders.explain.branch_review import Review

_SELECTIVE = 0.11
"""The seconds that a filter needs, to part beta from gamma."""


@dataclass(frozen=True, eq=False)
class Reviewed:
    metrics: dict[str, Any] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)


def reviewed(
    final: Decoder,
    decoders: Sequence[Decoder],
    fit: Fit,
    cohort: Cohort,
    outer: Split,
    pipeline: Pipeline,
    study: Study,
    config: TrainConfig,
    scored: dict[str, Any],
) -> Reviewed:
    """A model that has no branches gets no review, and need not wait for torch."""
    caveat = caveat_of(cohort.simulated, cohort.examples.calibrated)
    courses = _input_sections(study, pipeline, config.data, caveat)
    if not has_branches(final):
        if config.data.get("forward") and not pipeline.sources:
            warn("data.forward has no effect: this model has no branches to place on the cortex.")
        return Reviewed(sections=courses)
    from cortiscope.reports.runs.branch_sections import BranchPage
    from decoders.explain.branch_review import branched, review, with_shuffled_labels

    examples, names, inputs = cohort.examples, pipeline.inputs, inputs_of(study, pipeline)
    sample, folds = _sample(final, cohort, outer)
    found = review(final, decoders, folds, sample.examples)
    shuffles = with_shuffled_labels(fit, examples, outer, config.shuffles, config.seed)
    shuffled = list(track(shuffles, "Training on shuffled labels", config.shuffles))
    sensors = sensors_of(inputs, names)
    if pipeline.sources:  # A time course is no electrode that could be bad.
        sensors = sensors._replace(electrodes={})
        warn("With data.sources, no branch can be flagged for the eyes or a bad channel.")
    selective = branched(final).network.temporal.shape[1] >= _SELECTIVE * pipeline.sfreq
    flags = _flags(found, sensors, selective)
    doubted = [flag for branch in np.flatnonzero(found.matters) for flag in flags[branch]]
    metrics = {
        "flags": list(dict.fromkeys(flag.kind for flag in doubted)),
        "retrain_with": _overrides(doubted, config.data),
        "branches": _branches(found, flags, names),
        "recurrence": {
            "folds": [found.recurrence(own) for own in found.folds],
            "shuffled": [found.recurrence(own) for own in shuffled],
        },
        "epochs": [branched(own).epochs for own in (*decoders, final)],
    }
    page = BranchPage(found, flags, shuffled, sample, pipeline, layout_of(inputs, names), sensors)
    sections = courses + page.sections(scored | metrics)
    places = {}
    if dipoles := dipoles_of(found.patterns.spatial, study, pipeline, config.data):
        places, branches = dipoles.arrays(), cast(Any, metrics["branches"])
        for own, at, goodness in zip(branches, dipoles.positions, dipoles.goodness, strict=True):
            own |= {"position": at.round(1).tolist(), "goodness_of_fit": float(goodness)}
        sections.insert(len(courses) + 1, dipole_section(dipoles, branches, caveat))
    return Reviewed(metrics, sections, {PATTERNS: _npz(found, flags, names, cohort, places)})


def has_branches(decoder: Decoder) -> bool:
    first, *others = decoder.members
    if others or first.signal_steps or first.extractor.axes[0] != "branch":
        return False
    return cast(Any, first.extractor).network is not None


def _sample(final: Decoder, cohort: Cohort, outer: Split) -> tuple[Cohort, list[Fold]]:
    """Return as many windows as can be afforded, with each fold giving its share."""
    examples = cohort.examples
    share = len(subsample_to_fit_memory(final.members[0].extract, examples)) / len(examples.labels)
    tests = (fold.test for fold in outer.folds)
    picked = [own[evenly(len(own), ceil(share * len(own)), examples.strata[own])] for own in tests]
    some = np.sort(np.concatenate(picked))
    return cohort.subset(some), [fold.within(some) for fold in outer.folds]


def _flags(found: "Review", sensors: Sensors, selective: bool) -> list[list[Flag]]:
    twins = [np.flatnonzero(found.twin_of == first).tolist() for first in found.twin_of]
    return [flags_of(found.patterns, i, sensors, own, selective) for i, own in enumerate(twins)]


def _branches(found: "Review", flags: list[list[Flag]], names: list[str]) -> list[dict[str, Any]]:
    patterns = found.patterns
    low, high = patterns.quantiles(0.1), patterns.quantiles(0.9)
    return [
        {
            "importance": float(found.importance[i]),
            "share": float(found.share[i]),
            "matters": bool(found.matters[i]),
            "twin_of": int(found.twin_of[i]) if found.twin_of[i] != i else None,
            "stability": float(found.stability[i]),
            "found_in_folds": int(found.found_in[i]),
            "peak": float(patterns.peaks[i]),
            "band": [float(low[i]), float(high[i])],
            "channel": names[np.abs(patterns.spatial[i]).argmax()],
            "flags": [flag.kind for flag in own],
        }
        for i, own in enumerate(flags)
    ]


def _overrides(flags: Sequence[Flag], data: dict[str, Any]) -> list[str]:
    """Return the settings that leave out what is flagged, with what is left out already."""
    settings = []
    if bands := [band for flag in flags for band in flag.bands]:
        before = np.reshape(data.get("bandstop") or [], (-1, 2)).tolist()
        texts = (f"[{low:g},{high:g}]" for low, high in sorted([*map(tuple, before), *bands]))
        settings.append(f"data.bandstop=[{','.join(dict.fromkeys(texts))}]")
    if channels := [name for flag in flags for name in flag.channels]:
        before = np.ravel(data.get("exclude") or []).tolist()
        texts = (own if str(own).isidentifier() else repr(str(own)) for own in [*before, *channels])
        settings.append(f"data.exclude=[{','.join(dict.fromkeys(texts))}]")
    return settings


def _npz(
    found: "Review",
    flags: list[list[Flag]],
    names: list[str],
    cohort: Cohort,
    more: dict[str, Array],
) -> bytes:
    arrays: dict[str, Any] = vars(found.patterns) | {
        "channels": np.array(names),
        "importance": found.importance,
        "stability": found.stability,
        "flags": np.array([", ".join(flag.kind for flag in own) for own in flags]),
        "branch": found.order,
    }
    if cohort.examples.continuous:
        arrays |= {"targets": np.array(cohort.examples.classes), "by_target": found.by_target}
    arrays |= more
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def _input_sections(
    study: Study, pipeline: Pipeline, data: dict[str, Any], caveat: str
) -> list[Section]:
    if not pipeline.sources:
        return []
    lead = lead_of_study(study, pipeline, data.get("forward"))
    return [courses_section(lead.space, pipeline.sources, caveat)]
