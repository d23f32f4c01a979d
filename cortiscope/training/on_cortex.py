"""What `data.forward` and `data.sources` add to a run."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from cortiscope.io.recording import Channel
from cortiscope.reports.parts.page import Section
from cortiscope.sources.decoding import Lead, Placed, lead_of, placed, with_sources
from cortiscope.sources.head import FEWEST_CHANNELS
from cortiscope.sources.space import SPHERE, Space
from cortiscope.studies.data import Data
from cortiscope.studies.study import Study
from decoders.preprocessing import Pipeline
from features.arrays import Array
from features.errors import warn

# A run asks for its lead when it plans and again when it reports. The lead goes with its study.
_leads: WeakKeyDictionary[Study, dict[tuple[Any, ...], Lead]] = WeakKeyDictionary()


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


def source_space_of(study: Study, pipeline: Pipeline, data: dict[str, Any]) -> Space | None:
    """Return where the sources lie, if the inputs are their time courses."""
    return _lead(study, pipeline, data.get("forward")).space if pipeline.sources else None


def dipoles_of(
    patterns: Array, study: Study, pipeline: Pipeline, data: dict[str, Any]
) -> Placed | None:
    if not (data.get("forward") or pipeline.sources):
        return None
    lead = _lead(study, pipeline, data.get("forward"))
    if pipeline.sources:
        lead = lead.through(np.array(pipeline.unmixing))
    if len(lead.whitener) < FEWEST_CHANNELS - 1:
        warn("The branches are not placed on the cortex: any dipole would fit so few inputs.")
        return None
    return placed(lead, patterns)


def _lead(study: Study, pipeline: Pipeline, forward: str | None) -> Lead:
    name, known = forward or SPHERE, _leads.setdefault(study, {})
    key = (name, tuple(pipeline.channels), tuple(pipeline.referenced))
    if key not in known:
        known[key] = lead_of(study.recordings, pipeline, name)
    return known[key]
