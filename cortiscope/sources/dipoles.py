"""Placing the spatial patterns of a network's branches on the cortex, as one dipole each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cortiscope.sources.head import (
    MIN_CHANNELS,
)
from cortiscope.sources.lead_field import LeadField, lead_of_study
from cortiscope.studies.study import Study
from decoders.preprocessing import Pipeline
from features.arrays import Array
from features.errors import warn

# A dipole fit leaves out orientations with less than this share of the strongest one's gain.
_RCOND = 0.05
_CHANCE_DRAWS = 200


@dataclass(frozen=True, eq=False)
class DipoleFits:
    lead: LeadField
    fits: Array
    """(patterns, sources): the share of a pattern's variance that a dipole there explains."""
    moments: Array
    """(patterns, 3): the best dipole, in nAm."""
    chance: float
    """The fit that one in twenty random mixtures of all the sources reaches."""

    @property
    def sources(self) -> Array:
        return self.fits.argmax(axis=1)

    @property
    def goodness(self) -> Array:
        return self.fits.max(axis=1)

    @property
    def positions(self) -> Array:
        """In mm."""
        return 1e3 * self.lead.space.positions[self.sources]

    def arrays(self) -> dict[str, Array]:
        return {
            "dipole_position": self.positions,
            "dipole_moment": self.moments,
            "goodness_of_fit": self.goodness,
            "source_positions": 1e3 * self.lead.space.positions,
            "source_fit": self.fits.astype(np.float32),
        }


def dipoles_of(
    patterns: Array, study: Study, pipeline: Pipeline, data: dict[str, Any]
) -> DipoleFits | None:
    """Return None unless the settings of `data` name a forward model or sources."""
    if not (data.get("forward") or pipeline.sources):
        return None
    lead = lead_of_study(study, pipeline, data.get("forward"))
    if pipeline.sources:
        lead = lead.through(np.array(pipeline.unmixing))
    if len(lead.whitener) < MIN_CHANNELS - 1:
        warn("The branches are not placed on the cortex: any dipole would fit so few inputs.")
        return None
    return fit_dipoles(lead, patterns)


def fit_dipoles(lead: LeadField, patterns: Array) -> DipoleFits:
    """Fit one dipole to each of the (patterns, inputs) spatial patterns, in the inputs' units."""
    gain = lead.whitened
    axes, sizes, _ = np.linalg.svd(gain.transpose(1, 0, 2), full_matrices=False)
    axes = axes * (sizes > _RCOND * sizes[:, :1])[:, None]

    def goodness_of_fit(maps: Array) -> Array:
        explained = np.square(maps @ axes).sum(axis=2).T
        return explained / np.maximum(np.square(maps).sum(axis=1, keepdims=True), 1e-300)

    maps = patterns @ lead.whitener.T
    flat = gain.reshape(len(gain), -1)
    fits = goodness_of_fit(maps)
    best = fits.argmax(axis=1)
    moments = np.array(
        [
            np.linalg.lstsq(gain[:, source], field, _RCOND)[0]
            for source, field in zip(best, maps, strict=True)
        ]
    )
    if moments.shape[1] == 1 and lead.space.normals is not None:
        moments = moments * lead.space.normals[best]
    mixtures = np.random.default_rng(0).standard_normal((_CHANCE_DRAWS, flat.shape[1])) @ flat.T
    return DipoleFits(
        lead, fits, moments, float(np.quantile(goodness_of_fit(mixtures).max(axis=1), 0.95))
    )
