"""Interpretable features of brain signals: arrays in, numbers out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from features.baf.transformer import BrainActivityFeatures

__all__ = ["BrainActivityFeatures"]

# Imported on first use, so that running a predictor does not wait for scikit-learn.
_HOMES = {"BrainActivityFeatures": "features.baf.transformer"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
