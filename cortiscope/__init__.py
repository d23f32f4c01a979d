"""Learned, interpretable brain-state decoding from EEG, ECoG, sEEG, MEG and LFP."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cortiscope.shadowing import check_not_shadowed

if TYPE_CHECKING:
    from cortiscope.experiments.launch import train
    from cortiscope.io.mne_objects import to_annotations
    from cortiscope.io.readers import read
    from cortiscope.predictor.library import load
    from features.errors import InputError, InputWarning

__version__ = "0.2.0"
__all__ = ["InputError", "InputWarning", "load", "read", "to_annotations", "train"]

_HOMES = {
    "InputError": "features.errors",
    "InputWarning": "features.errors",
    "load": "cortiscope.predictor.library",
    "read": "cortiscope.io.readers",
    "to_annotations": "cortiscope.io.mne_objects",
    "train": "cortiscope.experiments.launch",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    check_not_shadowed()
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
