"""EEGLAB sets, continuous or in epochs, in one file or with an `.fdt`."""

from dataclasses import replace
from pathlib import Path

import mne

from cortiscope.io.channels.units import MICROVOLT
from cortiscope.io.epochs import from_epochs
from cortiscope.io.extras import optional
from cortiscope.io.formats.matlab_variables import is_hdf5
from cortiscope.io.formats.shared import Request, need
from cortiscope.io.mne_files import from_raw, quiet
from cortiscope.io.recording import Recording
from cortiscope.io.scratch import on_disk
from cortiscope.io.sources import warn_cut_short


def read_eeglab(request: Request) -> Recording:
    """EEGLAB stores µV, where MNE hands on volts."""
    recording = _opened(request.path)
    channels = (
        replace(own, stated_unit=MICROVOLT) if own.unit == MICROVOLT else own
        for own in recording.channels
    )
    return replace(recording, channels=tuple(channels))


def _opened(path: Path) -> Recording:
    beside = path.with_suffix(".fdt")
    if is_hdf5(path):
        optional("pymatreader", "formats", path)
    try:
        with quiet():
            try:
                raw = mne.io.read_raw_eeglab(path)
            except TypeError as error:
                if "number of trials" not in str(error):
                    raise
                files = (path, beside) if beside.is_file() else (path,)
                return on_disk(from_epochs(mne.read_epochs_eeglab(path), str(path), files))
    except FileNotFoundError:
        need(beside, path)
        raise
    data, sfreq = Path(raw.filenames[0]), raw.info["sfreq"]
    if data.samefile(path):
        return on_disk(from_raw(raw, str(path), (path,)))
    if (present := data.stat().st_size // (4 * len(raw.ch_names))) < raw.n_times:
        warn_cut_short(data, present / sfreq, raw.n_times / sfreq)
        with quiet():
            raw.crop(0, (present - 1) / sfreq)
    return from_raw(raw, str(path), (path, data))
