"""What `data.forward` and `data.sources` add to a run."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from cortiscope.io.recording import Channel
from cortiscope.reports.parts.page import Section
from cortiscope.reports.runs.dipole_section import courses_section
from cortiscope.sources.decoding import (
    DipoleFits,
    LeadField,
    fit_dipoles,
    input_lead_field,
    with_sources,
)
from cortiscope.sources.head import MIN_CHANNELS
from cortiscope.sources.space import SPHERE
from cortiscope.studies.data import Data
from cortiscope.studies.study import Study
from decoders.preprocessing import Pipeline
from features.arrays import Array
from features.errors import warn

# A run asks for its lead when it plans and again when it reports. The lead goes with its study.
_leads: WeakKeyDictionary[Study, dict[tuple[Any, ...], LeadField]] = WeakKeyDictionary()


def with_model(study: Study, data: Data, pipeline: Pipeline) -> Pipeline:
    """Refuse a model that does not fit before any training, and add the source filters."""
    if data.forward is None and data.sources is None:
        return pipeline
    lead = _lead(study, pipeline, data.forward)
    return pipeline if data.sources is None else with_sources(pipeline, lead, data.sources)


def inputs_of(study: Study, pipeline: Pipeline) -> Sequence[Channel]:
    if pipeline.sources:
        return [Channel(name, "source", "nAm") for name in pipeline.sources]
    return study.recordings[0].derived(pipeline.channels).channels


def input_sections(
    study: Study, pipeline: Pipeline, data: dict[str, Any], caveat: str
) -> list[Section]:
    if not pipeline.sources:
        return []
    lead = _lead(study, pipeline, data.get("forward"))
    return [courses_section(lead.space, pipeline.sources, caveat)]


def dipoles_of(
    patterns: Array, study: Study, pipeline: Pipeline, data: dict[str, Any]
) -> DipoleFits | None:
    if not (data.get("forward") or pipeline.sources):
        return None
    lead = _lead(study, pipeline, data.get("forward"))
    if pipeline.sources:
        lead = lead.through(np.array(pipeline.unmixing))
    if len(lead.whitener) < MIN_CHANNELS - 1:
        warn("The branches are not placed on the cortex: any dipole would fit so few inputs.")
        return None
    return fit_dipoles(lead, patterns)


def _lead(study: Study, pipeline: Pipeline, forward: str | None) -> LeadField:
    name, known = forward or SPHERE, _leads.setdefault(study, {})
    key = (name, tuple(pipeline.channels), tuple(pipeline.referenced))
    if key not in known:
        known[key] = input_lead_field(study.recordings, pipeline, name)
    return known[key]
