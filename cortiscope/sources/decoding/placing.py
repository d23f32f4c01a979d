"""The single dipole that best explains each of a network's spatial patterns."""

from dataclasses import dataclass

import numpy as np

from cortiscope.sources.decoding.lead import Lead
from features.arrays import Array

_SILENT, _DRAWS = 0.05, 200


@dataclass(frozen=True, eq=False)
class Placed:
    lead: Lead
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


def placed(lead: Lead, patterns: Array) -> Placed:
    """`patterns` is (patterns, inputs), in the inputs' units."""
    gain = lead.whitened
    axes, sizes, _ = np.linalg.svd(gain.transpose(1, 0, 2), full_matrices=False)
    axes = axes * (sizes > _SILENT * sizes[:, :1])[:, None]

    def fits_of(maps: Array) -> Array:
        explained = np.square(maps @ axes).sum(axis=2).T
        return explained / np.maximum(np.square(maps).sum(axis=1, keepdims=True), 1e-300)

    maps, flat = patterns @ lead.whitener.T, gain.reshape(len(gain), -1)
    fits = fits_of(maps)
    best = fits.argmax(axis=1)
    moments = np.array(
        [np.linalg.lstsq(gain[:, s], own, _SILENT)[0] for s, own in zip(best, maps, strict=True)]
    )
    if moments.shape[1] == 1 and lead.space.normals is not None:
        moments = moments * lead.space.normals[best]
    mixtures = np.random.default_rng(0).standard_normal((_DRAWS, flat.shape[1])) @ flat.T
    return Placed(lead, fits, moments, float(np.quantile(fits_of(mixtures).max(axis=1), 0.95)))
