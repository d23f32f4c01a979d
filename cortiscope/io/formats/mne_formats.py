"""EEGLAB and FIF: MNE reads the samples, and what it misses is checked here."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from cortiscope.io.channels import MICROVOLT
from cortiscope.io.formats.matlab_events import EeglabEvent, eeglab_events, fields_of
from cortiscope.io.formats.matlab_variables import is_hdf5, is_opaque, opaque_error, read_variables
from cortiscope.io.formats.shared import ReadRequest, require_data_file
from cortiscope.io.installation import import_extra
from cortiscope.io.labels import is_break
from cortiscope.io.mne_objects import captured_warnings, from_epochs, from_raw, quiet, raw_samples
from cortiscope.io.paths import check_reachable, file_guard
from cortiscope.io.recording import Recording
from cortiscope.io.samples import move_to_disk, warn_cut_short
from cortiscope.io.wording import counted
from features.errors import InputError, warn

_EMPTY_TYPES = ("", "[]", "None", "nan")
"""What MNE makes of an EEGLAB event with no type, or with one that it cannot read."""


def read_eeglab(request: ReadRequest) -> Recording:
    """Read a set, continuous or in epochs. EEGLAB stores µV, where MNE hands on volts."""
    path = request.path
    if is_hdf5(path):
        import_extra("pymatreader", "formats", path)
    if file_guard.get():
        _check_data_file(path)
    try:
        recording = _open_eeglab(path)
    except FileNotFoundError:
        require_data_file(path.with_suffix(".fdt"), path)
        raise
    channels = (
        replace(channel, stated_unit=MICROVOLT) if channel.unit == MICROVOLT else channel
        for channel in recording.channels
    )
    return replace(recording, channels=tuple(channels))


def _check_data_file(path: Path) -> None:
    """MNE follows this name, which may be in the struct EEG or in one within that."""
    for name, value in read_variables(path).items():
        if name.replace("EEG.", "") == "data" and isinstance(value, str):
            check_reachable(path.parent / value)


def _open_eeglab(path: Path) -> Recording:
    try:
        with quiet():
            raw = mne.io.read_raw_eeglab(path)
    except TypeError as error:
        fields = _set_fields(path)
        if "number of trials" not in str(error):
            raise
        return _read_eeglab_epochs(path, fields)
    if "None" in raw.annotations.description:
        _set_fields(path)  # It refuses types that are strings, which MNE has read as None.
    raw.annotations.delete(np.isin(raw.annotations.description.tolist(), _EMPTY_TYPES))
    data, sfreq = Path(raw.filenames[0]), raw.info["sfreq"]
    if data.samefile(path):
        return move_to_disk(from_raw(raw, str(path), (path,)))
    present = data.stat().st_size // (4 * len(raw.ch_names))
    if present > raw.n_times:
        raise InputError(
            f"{data} holds more than the {raw.n_times:,} samples of {len(raw.ch_names)} channels "
            f"that {path.name} describes, so it may be another set's. Copy both again."
        )
    if present < raw.n_times:
        warn_cut_short(data, present / sfreq, raw.n_times / sfreq)
        with quiet():
            raw.crop(0, (present - 1) / sfreq)
    return from_raw(raw, str(path), (path, data))


def _set_fields(path: Path) -> Any:
    """Return a set's fields, unless its channels or events are named in a way that MNE loses."""
    variables = read_variables(path)
    fields = fields_of(variables, "EEG") or variables
    for name in ("chanlocs.labels", "event.type"):
        if is_opaque(fields.get(name)):
            raise opaque_error(path, name)
    return fields


def _read_eeglab_epochs(path: Path, fields: Any) -> Recording:
    """Label each epoch by the event at its time 0. MNE would join the types of all its events."""
    count, size = int(fields["trials"]), int(fields["pnts"])
    by_epoch = defaultdict[int, list[EeglabEvent]](list)
    for event in eeglab_events(fields, path):
        if not is_break(event.label):
            epoch = event.epoch - 1 if event.epoch else int(event.latency - 1) // size
            by_epoch[epoch].append(event)
    zero = 1 - float(fields["xmin"]) * float(fields["srate"])
    labels = [_locked_label(by_epoch[epoch], epoch * size + zero) for epoch in range(count)]
    if unknown := labels.count(""):
        warn(
            f"{path}: {counted(unknown, 'epoch')} with no event at time 0, left with no label.",
            gravity="minor",
        )
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels), 1)}
    events = np.array([[epoch * size, 0, codes[label]] for epoch, label in enumerate(labels)])
    with quiet():
        epochs = mne.read_epochs_eeglab(path, events, codes)
    files = (path, fdt) if (fdt := path.with_suffix(".fdt")).is_file() else (path,)
    recording = move_to_disk(from_epochs(epochs, str(path), files))
    return replace(recording, annotations=[event for event in recording.annotations if event.label])


def _locked_label(events: list[EeglabEvent], zero: float) -> str:
    """Return the types at the latency `zero`. Some writers put an epoch's only event elsewhere."""
    nearest = min((abs(event.latency - zero) for event in events), default=0.0)
    if nearest > 1 and len(events) > 1:
        return ""
    locked = (event.label for event in events if abs(event.latency - zero) < nearest + 1e-3)
    return "/".join(dict.fromkeys(locked))


def read_fif(request: ReadRequest) -> Recording:
    """Read continuous data or epochs."""
    path = request.path
    if file_guard.get():
        _check_next_parts(path)
    try:
        with captured_warnings() as raised:
            raw = mne.io.read_raw_fif(path, allow_maxshield="yes", on_split_missing="warn")
    except ValueError:
        with quiet():
            if (kind := mne.what(path)) == "epochs":
                return move_to_disk(
                    from_epochs(mne.read_epochs(path, proj=False), str(path), (path,))
                )
        if kind in ("raw", "unknown"):
            raise
        raise InputError(
            f"{path} holds MNE's {kind} data, and no recording. Give a file of raw data or epochs."
        ) from None
    if raw.info.get("maxshield"):
        warn(
            f"{path} was recorded with MaxShield, whose coils distort the MEG channels until "
            "MaxFilter or mne.preprocessing.maxwell_filter has been applied.",
            gravity="grave",
            heading="Some recordings are distorted by MaxShield, and need MaxFilter.",
        )
    messages = " ".join(str(warning.message) for warning in raised)
    readable = _readable_samples(raw)
    if readable < raw.n_times or "Invalid tag" in messages or "Split raw file" in messages:
        with quiet():
            raw.crop(0, (readable - 1) / raw.info["sfreq"])
        warn_cut_short(path, raw.n_times / raw.info["sfreq"])
    return from_raw(raw, str(path), tuple(map(Path, raw.filenames)))


def _check_next_parts(path: Path) -> None:
    """Each part of a split file names the next. MNE tells of them only after it has read them."""
    from mne._fiff.open import _get_next_fname, fiff_open

    seen = set()
    while path.is_file():
        if path.resolve() in seen:
            raise ValueError("its parts name each other in a circle")
        seen.add(path.resolve())
        with quiet():
            file, tree, _ = fiff_open(path)
            with file:
                following = _get_next_fname(file, path, tree)
        if following is None:
            return
        check_reachable(path := following)


def _readable_samples(raw: Any) -> int:
    """Return the number of samples before a last buffer that was not written to its end."""
    good, bad = 0, int(raw.n_times) + 1
    count = bad - 1
    while bad - good > 1:
        try:
            raw_samples(raw, count - 1, count, [0])
            good = count
        except (OSError, ValueError, RuntimeError):
            bad = count
        count = (good + bad) // 2
    return good
