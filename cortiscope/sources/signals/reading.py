"""Opening evoked responses, epochs and recordings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from cortiscope.io.channels import MICROVOLT, ChannelIndex, MissingChannelError
from cortiscope.io.mne_objects import events_of, quiet, samples_of
from cortiscope.io.readers import read
from cortiscope.io.recording import Channel, Recording
from cortiscope.io.wording import counted, listed
from cortiscope.sources.signals.files import read_as
from cortiscope.sources.signals.measured import Measured
from features.arrays import Array
from features.errors import InputError, warn

SI = {MICROVOLT: 1e-6, "fT": 1e-15, "fT/cm": 1e-13}
SENSOR_TYPES = ("mag", "grad", "eeg", "ecog", "seeg", "dbs")
EPOCH = (-0.2, 0.5)


def read_measured(
    path: str | Path,
    condition: str | None = None,
    epoch: Sequence[float] | None = None,
    rename: Mapping[str, str] | None = None,
    **stated: Any,
) -> Measured:
    """With a `condition`, a recording is cut into epochs. `stated` is as for `cortiscope.read`."""
    path = Path(path).expanduser()
    if path.name.lower().endswith((".fif", ".fif.gz")):
        remedy = "Give a file of evoked responses, epochs or raw data."
        measured = _from_mne(read_as(_read_fif, path, "data", remedy), str(path), condition)
        _rename(measured, rename or {})
    else:
        measured = _from_recording(read(path, rename=rename, **stated))
    if measured.kind == "raw" and condition is not None:
        return _cut(measured, condition, *(epoch or EPOCH))
    if epoch:
        raise InputError(
            "--epoch cuts a continuous recording around the events named by --condition. "
            "To choose a time window, use --start and --stop."
        )
    return measured


def info_of(channels: Sequence[Channel], sfreq: float) -> Any:
    kinds = [
        own.type if own.type in SENSOR_TYPES and own.unit in SI else "misc" for own in channels
    ]
    with quiet():
        info = mne.create_info([own.name for own in channels], sfreq, kinds)
    for own, entry in zip(channels, info["chs"], strict=True):
        entry["loc"][:3] = own.position or np.nan
    info["bads"] = [name for name, own in zip(info["ch_names"], channels, strict=True) if own.bad]
    return info


def rename_in(info: Any, names: Mapping[str, str]) -> None:
    """Rename channels, in the projectors too."""
    columns = [[names.get(n, n) for n in own["data"]["col_names"]] for own in info["projs"]]
    if changed := {old: new for old, new in names.items() if old != new}:
        mne.rename_channels(info, changed, verbose="error")
    for projector, own in zip(info["projs"], columns, strict=True):
        projector["data"]["col_names"] = own


def _read_fif(path: Path) -> Any:
    try:
        return mne.io.read_raw_fif(path)
    except ValueError:
        pass
    try:
        return mne.read_epochs(path, proj=False)
    except ValueError:
        responses = mne.read_evokeds(path, proj=False)
    if not (averages := [own for own in responses if own.kind == "average"]):
        raise ValueError("no averages")
    return averages


def _from_mne(held: Any, name: str, condition: str | None) -> Measured:
    if isinstance(held, list):
        names = [own.comment or str(number) for number, own in enumerate(held)]
        evoked = held[index := _chosen(names, condition, name)]
        measured = _in_memory(name, "evoked", evoked.info, evoked.data[None], evoked.times[0])
        return replace(measured, condition=names[index], averaged=max(int(evoked.nave), 1))
    if hasattr(held, "event_id"):
        names = list(held.event_id)
        if condition is not None:
            # MNE takes `left` for both `auditory/left` and `visual/left`.
            tagged = any(set(condition.split("/")) <= set(own.split("/")) for own in names)
            if not tagged:  # A number would be read as a place in the list, and meant as a code.
                condition = names[_chosen(names, condition, name, numbered=False)]
            with quiet():
                held = held[condition]
        elif len(names) > 1:
            warn(f"{name}: the epochs of {listed(names, 8)} are pooled. --condition chooses one.")
        if not len(held):
            raise InputError(f"{name} has no epochs left of {condition or 'any condition'}.")
        measured = _in_memory(name, "epochs", held.info, held.get_data(copy=False), held.times[0])
        return replace(measured, condition=condition or "", codes=held.events[:, 2])
    rows = list(range(len(held.ch_names)))

    def fetch(first: int, stop: int) -> Array:
        try:
            return samples_of(held, first, stop, rows)[None]
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} is cut short or damaged. Copy it again.") from error

    events = events_of(held.annotations, held.first_time)
    return Measured(name, "raw", held.info, fetch, np.array(rows), held.n_times, events=events)


def _in_memory(name: str, kind: str, info: Any, data: Array, origin: float) -> Measured:
    rows, samples = np.arange(data.shape[1]), data.shape[2]
    return Measured(name, kind, info, lambda a, b: data[..., a:b], rows, samples, float(origin))


def _from_recording(recording: Recording) -> Measured:
    sfreq, rows = recording.sfreq, np.arange(len(recording.channels))
    scale = np.array([[SI.get(own.unit, 1.0)] for own in recording.channels])

    def fetch(first: int, stop: int) -> Array:
        return (recording.get_data(first / sfreq, stop / sfreq) * scale)[None]

    info, samples = info_of(recording.channels, sfreq), round(recording.duration * sfreq)
    return Measured(recording.name, "raw", info, fetch, rows, samples, events=recording.annotations)


def _cut(raw: Measured, condition: str, start: float, stop: float) -> Measured:
    if not -1e3 < start < stop < 1e3:
        raise InputError(f"--epoch takes two times in seconds, in order, and not {start} {stop}.")
    labels = sorted({own.label for own in raw.events if not own.marks_bad_signal})
    if not labels:
        raise InputError(
            f"{raw.name} has no annotations to cut epochs around. Leave --condition out, or cut "
            "the epochs with MNE."
        )
    label = labels[_chosen(labels, condition, raw.name, numbered=False)]
    trials, kept = raw.around([own.onset for own in raw.events if own.label == label], start, stop)
    if not kept.any():
        raise InputError(f"{raw.name} has no whole, sound epoch of {label}. Shorten --epoch.")
    if not kept.all():
        lost = counted(int((~kept).sum()), "epoch")
        warn(f"{raw.name}: {lost} of {label} left out, for bad signal, a gap or the file's end.")
    origin = round(start * raw.sfreq) / raw.sfreq
    epochs = _in_memory(raw.name, "epochs", raw.info, trials, origin)
    if not epochs.spans_zero:  # There is no baseline to take the amplifier's offset off.
        trials -= trials.mean(axis=-1, keepdims=True)
    return replace(epochs, condition=label, codes=np.zeros(len(trials), int))


def _chosen(names: list[str], condition: str | None, owner: str, numbered: bool = True) -> int:
    if condition is None:
        if len(names) == 1:
            return 0
        raise InputError(f"{owner} holds {listed(map(repr, names))}. Choose one with --condition.")
    for key in (str, str.casefold):
        found = [index for index, own in enumerate(names) if key(own.strip()) == key(condition)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{owner} has several conditions called {condition!r}. Give the number of one: "
                f"{listed(found)}."
            )
    if numbered and condition.isdecimal() and int(condition) < len(names):
        return int(condition)
    raise InputError(f"{owner} has no condition {condition!r}. It has: {listed(map(repr, names))}.")


def _rename(measured: Measured, rename: Mapping[str, str]) -> None:
    index, names = ChannelIndex(measured.names, measured.name), {}
    for old, new in rename.items():
        if (found := index.find(old)) is None:
            raise MissingChannelError(measured.name, [old], measured.names)
        names[measured.names[found]] = new
    if len({names.get(own, own) for own in measured.names}) < len(measured.names):
        raise InputError(f"--rename would give two channels of {measured.name} the same name.")
    rename_in(measured.info, names)
