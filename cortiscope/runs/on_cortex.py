"""What `data.forward` and `data.sources` add to a run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cortiscope.recordings.manifest import Study
from cortiscope.recordings.pipeline import Pipeline
from cortiscope.recordings.recording import Channel
from cortiscope.reports.dipole_section import courses_section
from cortiscope.reports.page import Section
from cortiscope.runs.data import Data
from cortiscope.sources.courses import with_sources
from cortiscope.sources.head import FEWEST_CHANNELS
from cortiscope.sources.lead import lead_of
from cortiscope.sources.placing import Placed, placed
from cortiscope.sources.sphere import SPHERE
from features.arrays import Array
from features.errors import warn


def with_model(study: Study, data: Data, pipeline: Pipeline) -> Pipeline:
    """Refuse a model that does not fit before any training, and add the source filters."""
    if data.forward is None and data.sources is None:
        return pipeline
    lead = lead_of(study.recordings, pipeline, data.forward or SPHERE)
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
    lead = lead_of(study.recordings, pipeline, data.get("forward") or SPHERE)
    return [courses_section(lead.space, pipeline.sources, caveat)]


def dipoles_of(
    patterns: Array, study: Study, pipeline: Pipeline, data: dict[str, Any]
) -> Placed | None:
    if not (data.get("forward") or pipeline.sources):
        return None
    lead = lead_of(study.recordings, pipeline, data.get("forward") or SPHERE)
    if pipeline.sources:
        lead = lead.through(np.array(pipeline.unmixing))
    if len(lead.whitener) < FEWEST_CHANNELS - 1:
        warn("The branches are not placed on the cortex: any dipole would fit so few inputs.")
        return None
    return placed(lead, patterns)
