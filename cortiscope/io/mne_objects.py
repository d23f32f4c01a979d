"""From MNE's `Raw` and `Epochs` to recordings, and from event tables to its `Annotations`."""

import io
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from datetime import datetime
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from cortiscope.io.channel_types import infer_types
from cortiscope.io.channels import MICROVOLT, ChannelIndex
from cortiscope.io.recording import Channel, Event, Recording, Segment
from cortiscope.io.samples import LazySamples
from cortiscope.io.wording import joined
from features.arrays import Array
from features.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


# MNE holds every signal in SI units.
_VOLTAGES = ("eeg", "ecog", "seeg", "dbs", "eog", "ecg", "emg", "bio")
_MAGNETIC = {"mag": ("fT", 1e15), "ref_meg": ("fT", 1e15), "grad": ("fT/cm", 1e13)}
_EVENT_COLUMNS = ("onset", "duration", "trial_type")


@contextmanager
def quiet() -> Iterator[None]:
    """Keep MNE's log off standard output, which is for results."""
    with mne.use_log_level("error"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextmanager
def captured_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Silence MNE, and collect the warnings that it would have shown."""
    with (
        warnings.catch_warnings(record=True) as raised,
        mne.use_log_level("warning"),
        redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("always")
        yield raised


def raw_samples(raw: Any, first: int, stop: int, rows: list[int]) -> Array:
    # `quiet` sets the log's level, which visits every logger and takes as long as a short read.
    log = logging.getLogger("mne")
    was_disabled, log.disabled = log.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            return raw.get_data(rows, first, stop)
    finally:
        log.disabled = was_disabled


def from_raw(raw: Any, name: str, files: tuple[Path, ...] = ()) -> Recording:
    sfreq = float(raw.info["sfreq"])
    events = events_of(raw.annotations, raw.first_time)
    segments = [Segment(0, int(raw.n_times), 0.0)]
    source = LazySamples(partial(raw_samples, raw), name, sfreq, segments, range(len(raw.ch_names)))
    clock = (
        seconds_after_midnight(date) + raw.first_time if (date := raw.info["meas_date"]) else None
    )
    device = raw.info["device_info"] or {}
    equipment = " ".join(device[key] for key in ("type", "model") if device.get(key))
    day = date and date.date()
    return Recording(
        name, _channels_in(raw), source, files, events, clock, date=day, equipment=equipment
    )


def seconds_after_midnight(date: datetime) -> float:
    return 3600 * date.hour + 60 * date.minute + date.second + date.microsecond / 1e6


def events_of(annotations: Any, origin: float = 0.0) -> list[Event]:
    return [
        Event(
            float(annotation["onset"] - origin),
            float(annotation["duration"]),
            _unescaped(str(annotation["description"])),
        )
        for annotation in annotations
    ]


def _unescaped(label: str) -> str:
    """A FIF file keeps letters beyond Latin-1 as references, such as `&#1076;`."""
    return re.sub(
        r"&#(\d{3,6});",
        lambda match: chr(int(match[1])) if int(match[1]) > 255 else match[0],
        label,
    )


def _channels_in(raw: Any) -> tuple[Channel, ...]:
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    # "eeg" is also what MNE calls every channel that it knows nothing of.
    typed_eeg = [name for name, kind in kinds.items() if kind == "eeg"]
    guessed = dict(zip(typed_eeg, infer_types(typed_eeg), strict=True))
    channels = []
    for (name, kind), info in zip(kinds.items(), raw.info["chs"], strict=True):
        volts = info["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V and kind != "stim"
        unit, gain, stated = "", 1.0, ""
        if kind in _VOLTAGES or volts:
            unit, gain, stated = MICROVOLT, 1e6, "V"
        elif kind in _MAGNETIC:
            unit, gain = _MAGNETIC[kind]
            stated = "T/m" if kind == "grad" else "T"
        bad = name in raw.info["bads"]
        place = info["loc"][:3]
        position = tuple(place.tolist()) if np.isfinite(place).all() and place.any() else None
        kind = str(guessed.get(name, kind))
        channels.append(Channel(name, kind, unit, stated, gain, bad, position))
    return tuple(channels)


def from_epochs(epochs: Any, name: str, files: tuple[Path, ...] = ()) -> Recording:
    """Each epoch becomes a segment, and an event with its condition."""
    with quiet():
        if not epochs.preload:  # Loading drops bad epochs, so the user's object is copied first.
            epochs = epochs.copy().load_data()
        if not len(epochs):
            raise InputError(f"{name} has no epochs left. Loosen the criteria of rejection.")
        data = epochs.get_data(copy=False)
    sfreq, size = float(epochs.info["sfreq"]), data.shape[2]
    # Events keep counting the samples of the original recording, even after resampling.
    times = epochs.events[:, 0] / float(np.ravel(getattr(epochs, "_raw_sfreq", sfreq))[0])
    onsets = times - times[0]
    if not _are_true_onsets(np.round(onsets * sfreq).astype(int), data):
        onsets = np.arange(len(data)) * size / sfreq
    segments = [Segment(i * size, (i + 1) * size, onset) for i, onset in enumerate(onsets.tolist())]
    conditions = {code: label for label, code in epochs.event_id.items()}
    events = [
        Event(segment.onset, size / sfreq, str(conditions.get(code, code)))
        for segment, code in zip(segments, epochs.events[:, 2].tolist(), strict=True)
    ]
    events = sorted([*events, *_bad_marks(epochs, segments)])

    def fetch(first: int, stop: int, rows: list[int]) -> Array:
        joined = np.hstack(data[first // size : -(-stop // size), rows])
        return joined[:, first % size :][:, : stop - first]

    source = LazySamples(fetch, name, sfreq, segments, range(data.shape[1]))
    return Recording(name, _channels_in(epochs), source, files, events)


def _bad_marks(epochs: Any, segments: list[Segment]) -> Iterator[Event]:
    """Yield the `BAD_` annotations that lie within the epochs that were not dropped."""
    if not epochs.annotations:
        return
    length = len(epochs.times) / epochs.info["sfreq"]
    for segment, annotations in zip(segments, epochs.get_annotations_per_epoch(), strict=True):
        for onset, duration, label, *_ in annotations:
            begin, end = np.clip(np.array([onset, onset + duration]) - epochs.tmin, 0, length)
            mark = Event(segment.onset + float(begin), float(end - begin), str(label))
            if mark.marks_bad_signal and (end > begin or not duration):
                yield mark


def _are_true_onsets(firsts: Array, data: Array) -> bool:
    """Tell whether epochs that overlap by their events do share samples, bar a baseline.

    True times keep shared samples on one side of a split. Epochs made from an array have made-up
    events, and are laid end to end.
    """
    size = data.shape[2]
    for index, (first, second) in enumerate(pairwise(firsts.tolist())):
        if (shift := second - first) <= 0:
            return False
        if shift < size - 8:
            earlier, later = np.diff(data[index, :, shift:]), np.diff(data[index + 1, :, :-shift])
            correlated = (earlier * later).sum(axis=1) > 0.25 * (earlier**2 + later**2).sum(axis=1)
            close = np.abs(earlier - later).sum(axis=1) < 0.5 * np.abs(earlier).sum(axis=1)
            return bool((correlated & close).any()) and bool((np.diff(firsts) > 0).all())
    return True


def to_annotations(events: "pd.DataFrame", raw: Any = None) -> mne.Annotations:
    """Return a detector's events as MNE `Annotations`, with their measures as `extras`.

    Parameters
    ----------
    events
        A row for each event, with `onset` and `duration` in seconds, and `trial_type`.
    raw : mne.io.Raw
        If given, each event is tied to its `channel`, or to both electrodes of its pair.

    Returns
    -------
    mne.Annotations
        To be given to `raw.set_annotations`.

    Examples
    --------
    >>> import pandas as pd
    >>> import cortiscope
    >>> spindle = {"onset": 2.0, "duration": 0.8, "trial_type": "spindle", "frequency": 13.0}
    >>> annotations = cortiscope.to_annotations(pd.DataFrame([spindle]))
    >>> print(annotations.description[0], annotations.extras[0]["frequency"])
    spindle 13.0
    """
    if absent := [name for name in _EVENT_COLUMNS if name not in getattr(events, "columns", ())]:
        raise InputError(
            f"The events have no column {joined(absent, 'or')}. Give a detector's table."
        )
    ch_names = None
    if raw is not None and "channel" in events:
        index = ChannelIndex(raw.ch_names, "The Raw object")
        # Numbers are rows only if the table is known to come from an array of all these channels.
        by_row = list(events.attrs.get("searched", ())) == list(range(len(raw.ch_names)))
        names = events["channel"].unique()
        if not by_row and (unknown := [name for name in names if not index.terms(str(name))]):
            raise InputError(
                f"The Raw object has no channel {joined(unknown, 'or', 6)}. Give the detector "
                "channels=, or leave raw out."
            )
        electrodes = {
            name: [raw.ch_names[i] for i in ([name] if by_row else index.derive([str(name)]).picks)]
            for name in names
        }
        ch_names = [electrodes[name] for name in events["channel"]]
    extras = events.drop(columns=list(_EVENT_COLUMNS)).to_dict("records")
    return mne.Annotations(
        *(events[name].tolist() for name in _EVENT_COLUMNS),
        ch_names=ch_names,
        extras=extras or None,
    )
