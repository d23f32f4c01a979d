"""Recordings from MNE's `Epochs`. Each epoch is a segment, and an event with its condition."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from cortiscope.io.mne_files import channels_in, quiet
from cortiscope.io.recording import Event, Recording, Segment
from cortiscope.io.sources import Fetched
from features.arrays import Array
from features.errors import InputError


def from_epochs(epochs: Any, name: str, files: tuple[Path, ...] = ()) -> Recording:
    with quiet():
        if not epochs.preload:  # Loading drops the bad ones, which is not ours to do to the user's.
            epochs = epochs.copy().load_data()
        if not len(epochs):
            raise InputError(f"{name} has no epochs left. Loosen the criteria of rejection.")
        data = epochs.get_data(copy=False)
    sfreq, size = float(epochs.info["sfreq"]), data.shape[2]
    # Events keep counting the samples of the original recording, even after resampling.
    times = epochs.events[:, 0] / float(np.ravel(getattr(epochs, "_raw_sfreq", sfreq))[0])
    onsets = times - times[0]
    if not _are_real(np.round(onsets * sfreq).astype(int), data):
        onsets = np.arange(len(data)) * size / sfreq
    segments = [Segment(i * size, (i + 1) * size, own) for i, own in enumerate(onsets.tolist())]
    conditions = {code: label for label, code in epochs.event_id.items()}
    events = [
        Event(segment.onset, size / sfreq, str(conditions.get(code, code)))
        for segment, code in zip(segments, epochs.events[:, 2].tolist(), strict=True)
    ]
    events = sorted([*events, *_bad_marks(epochs, segments)])

    def fetch(first: int, stop: int, rows: list[int]) -> Array:
        joined = np.hstack(data[first // size : -(-stop // size), rows])
        return joined[:, first % size :][:, : stop - first]

    source = Fetched(fetch, name, sfreq, segments, range(data.shape[1]))
    return Recording(name, channels_in(epochs), source, files, events)


def _bad_marks(epochs: Any, segments: list[Segment]) -> Iterator[Event]:
    """Return the `BAD_` annotations in the epochs that were kept in spite of them."""
    if not epochs.annotations:
        return
    length = len(epochs.times) / epochs.info["sfreq"]
    for segment, notes in zip(segments, epochs.get_annotations_per_epoch(), strict=True):
        for onset, duration, label, *_ in notes:
            begin, end = np.clip(np.array([onset, onset + duration]) - epochs.tmin, 0, length)
            mark = Event(segment.onset + float(begin), float(end - begin), str(label))
            if mark.marks_bad_signal and (end > begin or not duration):
                yield mark


def _are_real(firsts: Array, data: Array) -> bool:
    """Tell whether epochs that overlap by their events do share samples, bar a baseline.

    True times keep shared samples on one side of a split. Epochs made from an array have made-up
    events, and are laid end to end.
    """
    size = data.shape[2]
    for index, (first, second) in enumerate(pairwise(firsts.tolist())):
        if (shift := second - first) <= 0:
            return False
        if shift < size - 8:
            one, other = np.diff(data[index, :, shift:]), np.diff(data[index + 1, :, :-shift])
            likeness = (one * other).sum(axis=1) > 0.25 * (one**2 + other**2).sum(axis=1)
            close = np.abs(one - other).sum(axis=1) < 0.5 * np.abs(one).sum(axis=1)
            return bool((likeness & close).any()) and bool((np.diff(firsts) > 0).all())
    return True
