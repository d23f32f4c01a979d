"""FIF, continuous or in epochs."""

from pathlib import Path
from typing import Any

import mne

from cortiscope.io.epochs import from_epochs
from cortiscope.io.formats.shared import Request
from cortiscope.io.mne_files import from_raw, overheard, quiet, samples_of
from cortiscope.io.recording import Recording
from cortiscope.io.scratch import on_disk
from cortiscope.io.sources import warn_cut_short
from features.errors import InputError


def read_fif(request: Request) -> Recording:
    path = request.path
    try:
        with overheard() as raised:
            raw = mne.io.read_raw_fif(path, on_split_missing="warn")
    except ValueError:
        with quiet():
            if (kind := mne.what(path)) == "epochs":
                return on_disk(from_epochs(mne.read_epochs(path, proj=False), str(path), (path,)))
        if kind in ("raw", "unknown"):
            raise
        raise InputError(
            f"{path} holds MNE's {kind} data, and no recording. Give a file of raw data or epochs."
        ) from None
    doubts = " ".join(str(own.message) for own in raised)
    readable = _readable(raw)
    if readable < raw.n_times or "Invalid tag" in doubts or "Split raw file" in doubts:
        with quiet():
            raw.crop(0, (readable - 1) / raw.info["sfreq"])
        warn_cut_short(path, raw.n_times / raw.info["sfreq"])
    return from_raw(raw, str(path), tuple(map(Path, raw.filenames)))


def _readable(raw: Any) -> int:
    """Return the number of samples before a last buffer that was not written to its end."""
    good, bad = 0, int(raw.n_times) + 1
    count = bad - 1
    while bad - good > 1:
        try:
            samples_of(raw, count - 1, count, [0])
            good = count
        except (OSError, ValueError, RuntimeError):
            bad = count
        count = (good + bad) // 2
    return good
