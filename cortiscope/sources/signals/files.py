"""Reading MNE's forward models and covariances."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np

from cortiscope.io.mne_objects import quiet
from features.errors import InputError

_HOLDS = {
    "raw": "a recording",
    "evoked": "evoked responses",
    "epochs": "epochs",
    "cov": "a covariance",
    "forward": "a forward model",
    "inverse": "an inverse operator",
    "src": "a source space",
    "bem solution": "a BEM solution",
}


def read_forward(path: str | Path) -> Any:
    remedy = "Give a -fwd.fif file from mne.write_forward_solution, or `sphere`."
    forward = read_as(mne.read_forward_solution, Path(path), "forward model", remedy)
    if not np.isfinite(forward["sol"]["data"]).all():
        raise InputError(f"{path} has gains that are not numbers. Compute the model again.")
    if forward["coord_frame"] != mne.io.constants.FIFF.FIFFV_COORD_HEAD:  # Only MNE-C writes such.
        raise InputError(
            f"{path} is in the MRI's frame, and places are given in the head's. Compute the model "
            "again with mne.make_forward_solution."
        )
    return forward


def read_covariance(path: str | Path) -> Any:
    remedy = "Give a -cov.fif file from mne.write_cov."
    covariance = read_as(mne.read_cov, Path(path), "covariance", remedy)
    if not np.isfinite(covariance.data).all():
        raise InputError(f"{path} has values that are not numbers. Compute the covariance again.")
    return covariance


def read_as(reader: Callable[[Path], Any], path: Path, wanted: str, remedy: str) -> Any:
    path = path.expanduser()
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. {remedy}")
    try:
        with quiet():
            return reader(path)
    except Exception as error:  # MNE meets a damaged file with every kind of exception.
        if isinstance(error, PermissionError):
            raise InputError(f"{path} cannot be read: {error.strerror}.") from error
        if (held := _HOLDS.get(kind_of(path))) and wanted not in held:
            raise InputError(f"{path} holds {held}, and no {wanted}. {remedy}") from error
        raise InputError(f"{path} is damaged, or holds no {wanted}. {remedy}") from error


def kind_of(path: Path) -> str:
    """Return what a FIF file holds, in MNE's word."""
    try:
        with quiet():
            return str(mne.what(path))
    except Exception:
        return "unknown"
