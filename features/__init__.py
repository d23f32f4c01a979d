"""Interpretable features of brain signals: arrays in, numbers out."""

from typing import TYPE_CHECKING

from features.lazy import lazy_names

if TYPE_CHECKING:
    from features.baf.transformer import BrainActivityFeatures

__all__ = ["BrainActivityFeatures"]

__getattr__, __dir__ = lazy_names(__name__, {"BrainActivityFeatures": "features.baf.transformer"})
