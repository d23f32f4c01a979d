"""Opening a recording, whatever its format."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from cortiscope.recordings.amplitude import with_unit
from cortiscope.recordings.arrays import read_npy
from cortiscope.recordings.edf import read_edf
from cortiscope.recordings.mne_files import from_raw, read_brainvision, read_fif
from cortiscope.recordings.recording import Recording
from cortiscope.recordings.units import parse_unit
from features.errors import InputError

READERS: dict[str, Callable[[Path, float | None], Recording]] = {
    ".edf": read_edf,
    ".bdf": read_edf,
    ".vhdr": read_brainvision,
    ".fif": read_fif,
    ".fif.gz": read_fif,
    ".npy": read_npy,
}
BRAINVISION_PARTS = (".eeg", ".vmrk")


def read(
    path: Any,
    *,
    sfreq: float | None = None,
    unit: str | None = None,
    rename: Mapping[str, str] | None = None,
    channels: Sequence[str] | None = None,
) -> Recording:
    """Open an EDF, BDF, BrainVision, FIF or `.npy` file, or an MNE `Raw`.

    `sfreq` and `unit` are for files that state neither. `rename` maps old channel names to new
    ones. `channels` then keeps some, and derives pairs such as `Fp1-Fp2`.
    """
    if unit is not None:
        parse_unit(unit)
    if sfreq is not None and not 1 <= sfreq <= 1e6:
        raise InputError(f"A sampling rate must lie between 1 Hz and 1 MHz, not {sfreq}.")
    if isinstance(path, Recording):
        recording = path if unit is None else with_unit(path, unit)
    elif isinstance(path, str | os.PathLike):
        recording = with_unit(_read_file(Path(path).expanduser(), sfreq), unit)
    elif hasattr(path, "n_times") and hasattr(path, "annotations"):
        recording = with_unit(from_raw(path, "The Raw object"), unit)
    else:
        raise InputError(f"A {type(path).__name__} is no recording. Give a path or an MNE Raw.")
    if sfreq is not None and not math.isclose(sfreq, recording.sfreq, rel_tol=1e-3):
        raise InputError(
            f"{recording.name} states a rate of {recording.sfreq:g} Hz, not {sfreq:g} Hz. "
            "Leave sfreq out for this file."
        )
    recording = recording.renamed(rename or {})
    if channels:
        return recording.derived([channels] if isinstance(channels, str) else channels)
    return recording


def _read_file(path: Path, sfreq: float | None) -> Recording:
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Give the path of a recording.")
    if path.suffix.lower() in BRAINVISION_PARTS and path.with_suffix(".vhdr").is_file():
        path = path.with_suffix(".vhdr")
    reader = next((own for end, own in READERS.items() if path.name.lower().endswith(end)), None)
    if reader is None:
        raise InputError(
            f"{path} is in no format that cortiscope reads. Convert it to one of: "
            f"{', '.join(READERS)}."
        )
    try:
        recording = reader(path, sfreq)
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error}. Check that all of its files are there and readable."
        ) from error
    except Exception as error:  # Readers meet a damaged file with every kind of exception.
        cause = str(error).strip().partition("\n")[0][:120] or type(error).__name__
        raise InputError(
            f"{path} is damaged, or is no {path.suffix} file ({cause}). Copy or export it again."
        ) from error
    if not recording.source.segments:
        raise InputError(f"{path} has a header but no samples. Copy or export it again.")
    return recording
