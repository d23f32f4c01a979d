"""Opening a recording, whatever its format."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from cortiscope.io.amplitude import with_unit
from cortiscope.io.bids import is_bids, with_sidecars
from cortiscope.io.channels import check_channel_count, parse_unit
from cortiscope.io.formats.choice import main_file, reader_for
from cortiscope.io.formats.shared import ReadRequest, no_samples_error
from cortiscope.io.installation import lacking_module
from cortiscope.io.labels import is_break
from cortiscope.io.mne_objects import from_epochs, from_raw
from cortiscope.io.paths import user_path
from cortiscope.io.recording import Recording
from cortiscope.io.samples import SplitSamples
from cortiscope.io.text import check_encoding
from features.errors import InputError, first_line

# A file that states a rate outside these is damaged.
_MIN_SFREQ = 1e-3
_MAX_SFREQ = 1e7


def read(
    path: Any,
    *,
    sfreq: float | None = None,
    unit: str | None = None,
    rename: Mapping[str, str] | None = None,
    channels: Sequence[str] | None = None,
    series: str | None = None,
    encoding: str | None = None,
) -> Recording:
    """Open a recording, whose samples stay on disk until they are asked for.

    Parameters
    ----------
    path : str, path, mne.io.Raw or mne.Epochs
        A file in any of the [formats](formats.md#recordings), one of its parts, or its folder.
    sfreq
        The sampling rate in Hz, for a file that states none.
    unit
        `V`, `mV`, `uV`, `µV` or `nV`, or a factor such as `x0.001`, for a file that states no
        [unit](formats.md#units) or a wrong one.
    rename
        From old channel names to new ones. It is applied before `channels`.
    channels
        The channels to keep, by default all. A pair such as `Fp1-Fp2` is derived where no channel
        has that name.
    series
        Which signal of an NWB, XDF, Open Ephys or MATLAB file, if it has several.
    encoding
        That of a text table, or of BIDS sidecars, with no byte-order mark. By default UTF-8.

    Returns
    -------
    Recording
        Its `get_data` gives (channels, samples), with voltages in µV.

    Examples
    --------
    >>> import numpy as np
    >>> import cortiscope
    >>> np.save("two.npy", np.random.default_rng(0).normal(0, 20, (2, 1000)))
    >>> names = {"1": "Fp1", "2": "Fp2"}
    >>> recording = cortiscope.read(
    ...     "two.npy", sfreq=250, unit="uV", rename=names, channels=["Fp1-Fp2"]
    ... )
    >>> recording.channel_names, recording.duration, recording.get_data(0, 2).shape
    (['Fp1-Fp2'], 4.0, (1, 500))
    """
    recording = read_whole(path, sfreq, unit, series, encoding).renamed(rename or {})
    if channels:
        return recording.derived([channels] if isinstance(channels, str) else channels)
    return recording


def read_whole(
    path: Any,
    sfreq: float | None,
    unit: str | None,
    series: str | None,
    encoding: str | None,
    find_targets: Callable[[Recording], Sequence[int]] = lambda recording: (),
) -> Recording:
    """Open all of a recording, as `read` does. `unit` does not scale a target that states none."""
    check_encoding(encoding)
    if unit is not None:
        parse_unit(unit)
    if sfreq is not None and not 1 <= sfreq <= 1e6:
        raise InputError(f"A sampling rate must lie between 1 Hz and 1 MHz, not {sfreq}.")
    if isinstance(path, Recording):
        recording = path if unit is None else with_unit(path, unit, find_targets(path))
    else:
        recording = _split_at_breaks(_open(path, sfreq, series, encoding))
        check_channel_count(len(recording.channels), recording.name)
        with _refusing_damage(recording.name):
            recording = with_unit(recording, unit, find_targets(recording))
    if sfreq is not None and not math.isclose(sfreq, recording.sfreq, rel_tol=1e-3):
        raise InputError(
            f"{recording.name} states a rate of {recording.sfreq:g} Hz, not {sfreq:g} Hz. "
            "Leave sfreq out for this file."
        )
    return recording


def _open(given: Any, sfreq: float | None, series: str | None, encoding: str | None) -> Recording:
    if isinstance(given, str | os.PathLike):
        return _read_file(ReadRequest(user_path(given), sfreq, series, encoding))
    if hasattr(given, "n_times") and hasattr(given, "annotations"):
        return from_raw(given, "The Raw object")
    if hasattr(given, "event_id") and hasattr(given, "drop_log"):
        return from_epochs(given, "The Epochs object")
    raise InputError(
        f"A {type(given).__name__} is not a recording. Give a path, or an MNE Raw or Epochs."
    )


def _split_at_breaks(recording: Recording) -> Recording:
    """Break the signal where an annotation marks a join, in whatever format it has come to be."""
    times = sorted(event.onset for event in recording.annotations if is_break(event.label))
    return replace(recording, source=SplitSamples(recording.source, times)) if times else recording


def _read_file(request: ReadRequest) -> Recording:
    with _refusing_damage(request.path):
        path = main_file(request.path)
    if (reader := reader_for(path)) is None:
        raise InputError(
            f"{path} is in no format that cortiscope reads. Convert it to EDF, BrainVision, FIF or "
            "CSV, or give it the ending of its format."
        )
    with _refusing_damage(path):
        recording = reader(request._replace(path=path))
        if not recording.source.segments:
            raise no_samples_error(path)
        if not _MIN_SFREQ <= recording.sfreq <= _MAX_SFREQ:
            raise ValueError(f"its sampling rate is {recording.sfreq:g} Hz")
        if not all(math.isfinite(event.onset) for event in recording.annotations):
            raise ValueError("an event has no time")
    try:
        return with_sidecars(recording, path, request.encoding) if is_bids(path) else recording
    except InputError as error:
        raise InputError(
            f"The BIDS tables that mark the bad signal of {path.name} cannot be used. {error}"
        ) from error


def refuse_if_not_damage(error: Exception, path: Path | str) -> None:
    """Raise an `InputError` if a reader has failed for a cause that lies outside the file."""
    if module := lacking_module(error):
        raise InputError(
            f"{path} needs {module}, which is not installed. Install it with: pip install {module}"
        ) from error
    if isinstance(error, OSError) and error.errno:
        raise InputError(
            f"{path} cannot be read: {error}. Check that all of its files are there and readable."
        ) from error


@contextmanager
def _refusing_damage(path: Path | str) -> Iterator[None]:
    """Turn whatever a format's library raises into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Readers meet a damaged file with every kind of exception.
        refuse_if_not_damage(error, path)
        cause = first_line(error)
        raise InputError(
            f"{path} is damaged, or is not a valid {Path(path).suffix} file ({cause}). Copy or "
            "export it again."
        ) from error
