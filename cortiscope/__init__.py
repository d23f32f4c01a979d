"""Learned, interpretable brain-state decoding from EEG, ECoG, sEEG, MEG and LFP."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cortiscope.io.installation import __version__ as __version__
from cortiscope.shadowing import check_not_shadowed

if TYPE_CHECKING:
    from cortiscope.experiments.launch import train as train
    from cortiscope.experiments.launch import windows as windows
    from cortiscope.io.mne_objects import to_annotations as to_annotations
    from cortiscope.io.readers import read as read
    from cortiscope.predictor.lookup import load as load
    from cortiscope.predictor.sleep_statistics import sleep_statistics as sleep_statistics
    from features.errors import InputError as InputError
    from features.errors import InputWarning as InputWarning

# Not lazy_loader, as in the other packages: `--help` must need no library, and a module that hides
# `features` or `decoders` must be named before either is imported.
_MODULES = {
    "InputError": "features.errors",
    "InputWarning": "features.errors",
    "load": "cortiscope.predictor.lookup",
    "read": "cortiscope.io.readers",
    "sleep_statistics": "cortiscope.predictor.sleep_statistics",
    "to_annotations": "cortiscope.io.mne_objects",
    "train": "cortiscope.experiments.launch",
    "windows": "cortiscope.experiments.launch",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    check_not_shadowed()
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
