"""Inverse methods on arrays. `gain` is always (channels, sources, orientations)."""

from typing import TYPE_CHECKING

from features.lazy import lazy_names

if TYPE_CHECKING:
    from features.sources.beamformer import recipsiicos, recipsiicos_filters
    from features.sources.group import group_inverse
    from features.sources.networks import psiicos
    from features.sources.waves import travelling_waves

__all__ = ["group_inverse", "psiicos", "recipsiicos", "recipsiicos_filters", "travelling_waves"]

# No module may share a function's name: importing it would hide the function.
__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "group_inverse": "features.sources.group",
        "psiicos": "features.sources.networks",
        "recipsiicos": "features.sources.beamformer",
        "recipsiicos_filters": "features.sources.beamformer",
        "travelling_waves": "features.sources.waves",
    },
)
