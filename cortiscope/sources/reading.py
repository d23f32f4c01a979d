"""Reading MNE's files, and any recording as `SensorData`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from cortiscope.io.channels import MICROVOLT, ChannelIndex, MissingChannelError
from cortiscope.io.events import states
from cortiscope.io.mne_objects import from_raw, quiet, raw_samples
from cortiscope.io.paths import user_path
from cortiscope.io.readers import read, refuse_if_not_damage
from cortiscope.io.recording import Channel, Event, Recording
from cortiscope.io.triggers import with_triggers
from cortiscope.io.wording import counted, joined, listed
from cortiscope.sources.measured import SENSOR_TYPES, SensorData
from features.arrays import Array
from features.errors import InputError, warn

SI_FACTORS = {MICROVOLT: 1e-6, "fT": 1e-15, "fT/cm": 1e-13}
_DEFAULT_EPOCH_SECONDS = (-0.2, 0.5)

_FIF_CONTENTS = {
    "raw": "a recording",
    "evoked": "evoked responses",
    "epochs": "epochs",
    "cov": "a covariance",
    "forward": "a forward model",
    "inverse": "an inverse operator",
    "src": "a source space",
    "bem solution": "a BEM solution",
}


def read_sensor_data(
    path: str | Path,
    condition: str | None = None,
    epoch: Sequence[float] | None = None,
    rename: Mapping[str, str] | None = None,
    **stated: Any,
) -> SensorData:
    """With a `condition`, a recording is cut into epochs. `stated` is as for `cortiscope.read`."""
    path = user_path(path)
    if is_fif(path):
        remedy = "Give a file of evoked responses, epochs or raw data."
        measured = _from_mne(read_mne_file(_read_fif, path, "data", remedy), str(path), condition)
        if measured.info.get("maxshield"):
            raise InputError(
                f"{path} was recorded with MaxShield, whose coils distort the fields of sources. "
                "Apply MaxFilter or mne.preprocessing.maxwell_filter first."
            )
        _rename(measured, rename or {})
    else:
        measured = _from_recording(read(path, rename=rename, **stated), condition)
    if measured.kind == "raw" and condition is not None:
        return _cut(measured, condition, *(epoch or _DEFAULT_EPOCH_SECONDS))
    if epoch:
        raise InputError(
            "--epoch cuts a continuous recording around the events named by --condition. "
            "To choose a time window, use --start and --stop."
        )
    return measured


def is_fif(path: str | Path) -> bool:
    return str(path).lower().endswith((".fif", ".fif.gz"))


def create_info(channels: Sequence[Channel], sfreq: float) -> Any:
    kinds = [
        channel.type if channel.type in SENSOR_TYPES and channel.unit in SI_FACTORS else "misc"
        for channel in channels
    ]
    with quiet():
        info = mne.create_info([channel.name for channel in channels], sfreq, kinds)
    for channel, entry in zip(channels, info["chs"], strict=True):
        entry["loc"][:3] = channel.position or np.nan
    info["bads"] = [
        name for name, channel in zip(info["ch_names"], channels, strict=True) if channel.bad
    ]
    return info


def rename_channels(info: Any, names: Mapping[str, str]) -> None:
    """Rename channels, in the projectors too."""
    columns = [
        [names.get(name, name) for name in projector["data"]["col_names"]]
        for projector in info["projs"]
    ]
    if changed := {old: new for old, new in names.items() if old != new}:
        mne.rename_channels(info, changed, verbose="error")
    for projector, column_names in zip(info["projs"], columns, strict=True):
        projector["data"]["col_names"] = column_names


def read_mne_file(reader: Callable[[Path], Any], path: Path, wanted: str, remedy: str) -> Any:
    path = user_path(path)
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. {remedy}")
    try:
        with quiet():
            return reader(path)
    except Exception as error:  # MNE meets a damaged file with every kind of exception.
        refuse_if_not_damage(error, path)
        if (held := _FIF_CONTENTS.get(_fif_kind(path))) and wanted not in held:
            raise InputError(f"{path} holds {held}, and no {wanted}. {remedy}") from error
        raise InputError(f"{path} is damaged, or holds no {wanted}. {remedy}") from error


def _read_fif(path: Path) -> Any:
    try:
        return mne.io.read_raw_fif(path, allow_maxshield="yes")
    except ValueError:
        pass
    try:
        return mne.read_epochs(path, proj=False)
    except ValueError:
        responses = mne.read_evokeds(path, proj=False)
    if not (averages := [response for response in responses if response.kind == "average"]):
        raise ValueError("no averages")
    return averages


def _from_mne(instance: Any, name: str, condition: str | None) -> SensorData:
    if isinstance(instance, list):
        names = [response.comment or str(number) for number, response in enumerate(instance)]
        evoked = instance[index := _chosen_condition(names, condition, name)]
        measured = _in_memory(name, "evoked", evoked.info, evoked.data[None], evoked.times[0])
        return replace(measured, condition=names[index], averaged=max(int(evoked.nave), 1))
    if isinstance(instance, mne.BaseEpochs):
        names = list(instance.event_id)
        if condition is not None:
            # MNE takes `left` for both `auditory/left` and `visual/left`.
            tagged = any(set(condition.split("/")) <= set(label.split("/")) for label in names)
            if not tagged:  # A number would be read as a place in the list, and meant as a code.
                condition = names[_chosen_condition(names, condition, name, numbered=False)]
            with quiet():
                instance = instance[condition]
        elif len(names) > 1:
            warn(
                f"{name}: the epochs of {joined(names, most=8)} are pooled. --condition chooses "
                "one."
            )
        if not len(instance):
            raise InputError(f"{name} has no epochs left of {condition or 'any condition'}.")
        measured = _in_memory(
            name, "epochs", instance.info, instance.get_data(copy=False), instance.times[0]
        )
        return replace(measured, condition=condition or "", codes=instance.events[:, 2])
    rows = list(range(len(instance.ch_names)))

    def fetch(first: int, stop: int) -> Array:
        try:
            return raw_samples(instance, first, stop, rows)[None]
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} is cut short or damaged. Copy it again.") from error

    events = _events(from_raw(instance, name), condition)
    return SensorData(
        name, "raw", instance.info, fetch, np.array(rows), instance.n_times, events=events
    )


def _in_memory(name: str, kind: str, info: Any, data: Array, origin: float) -> SensorData:
    rows = np.arange(data.shape[1])
    samples = data.shape[2]
    return SensorData(
        name, kind, info, lambda first, stop: data[..., first:stop], rows, samples, float(origin)
    )


def _from_recording(recording: Recording, condition: str | None) -> SensorData:
    sfreq = recording.sfreq
    rows = np.arange(len(recording.channels))
    scale = np.array([[SI_FACTORS.get(channel.unit, 1.0)] for channel in recording.channels])

    def fetch(first: int, stop: int) -> Array:
        return (recording.get_data(first / sfreq, stop / sfreq) * scale)[None]

    info = create_info(recording.channels, sfreq)
    samples = round(recording.duration * sfreq)
    return SensorData(
        recording.name, "raw", info, fetch, rows, samples, events=_events(recording, condition)
    )


def _events(recording: Recording, condition: str | None) -> list[Event]:
    """Return the annotations. The trigger channels are searched only if epochs are to be cut."""
    if condition is None:
        return list(recording.annotations)
    marks = [event for event in recording.annotations if event.marks_bad_signal]
    return marks + with_triggers(recording, states(recording.annotations))


def _cut(raw: SensorData, condition: str, start: float, stop: float) -> SensorData:
    if not -1e3 < start < stop < 1e3:
        raise InputError(f"--epoch takes two times in seconds, in order, and not {start} {stop}.")
    labels = sorted({event.label for event in raw.events if not event.marks_bad_signal})
    if not labels:
        raise InputError(
            f"{raw.name} has no annotations or triggers to cut epochs around. Leave --condition "
            "out, or cut the epochs with MNE."
        )
    label = labels[_chosen_condition(labels, condition, raw.name, numbered=False)]
    trials, kept = raw.around(
        [event.onset for event in raw.events if event.label == label], start, stop
    )
    if not kept.any():
        raise InputError(f"{raw.name} has no whole, usable epoch of {label}. Shorten --epoch.")
    if not kept.all():
        lost = counted(int((~kept).sum()), "epoch")
        warn(
            f"{raw.name}: {lost} of {label} left out, for bad signal, a gap or the file's end.",
            gravity="minor",
        )
    origin = round(start * raw.sfreq) / raw.sfreq
    epochs = _in_memory(raw.name, "epochs", raw.info, trials, origin)
    if not epochs.spans_zero:  # There is no baseline to take the amplifier's offset off.
        trials -= trials.mean(axis=-1, keepdims=True)
    return replace(epochs, condition=label, codes=np.zeros(len(trials), int))


def _chosen_condition(
    names: list[str], condition: str | None, owner: str, numbered: bool = True
) -> int:
    if condition is None:
        if len(names) == 1:
            return 0
        raise InputError(f"{owner} holds {joined(map(repr, names))}. Choose one with --condition.")
    for key in (str, str.casefold):
        matches = [index for index, name in enumerate(names) if key(name.strip()) == key(condition)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{owner} has several conditions called {condition!r}. Give the number of one: "
                f"{listed(matches)}."
            )
    if numbered and condition.isdecimal() and int(condition) < len(names):
        return int(condition)
    raise InputError(f"{owner} has no condition {condition!r}. It has: {listed(map(repr, names))}.")


def _rename(measured: SensorData, rename: Mapping[str, str]) -> None:
    index = ChannelIndex(measured.names, measured.name)
    names = {}
    for old, new in rename.items():
        if (row := index.find(old)) is None:
            raise MissingChannelError(measured.name, [old], measured.names)
        names[measured.names[row]] = new
    if len({names.get(name, name) for name in measured.names}) < len(measured.names):
        raise InputError(f"--rename would give two channels of {measured.name} the same name.")
    rename_channels(measured.info, names)


def _fif_kind(path: Path) -> str:
    """Return what a FIF file holds, in MNE's word."""
    try:
        with quiet():
            return str(mne.what(path))
    except Exception:
        return "unknown"
