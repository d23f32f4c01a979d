"""Recordings from arrays, in memory or in `.npy` files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from cortiscope.recordings.recording import Channel, Recording, Segment
from cortiscope.recordings.units import MICROVOLT
from features.arrays import Array
from features.errors import InputError


def from_array(
    name: str, microvolts: Array, sfreq: float, names: Sequence[str], types: Sequence[str] = ()
) -> Recording:
    """By default every channel is EEG. One of the type `misc` has no unit."""
    channels = tuple(
        Channel(own, kind, "") if kind == "misc" else Channel(own, kind, MICROVOLT, MICROVOLT)
        for own, kind in zip(names, types or ["eeg"] * len(names), strict=True)
    )
    return Recording(name, channels, _ArraySource(lambda: microvolts, sfreq, range(len(names))))


def read_npy(path: Path, sfreq: float | None) -> Recording:
    def mapped() -> Array:
        # Mapped anew for each chunk, so that pages already read do not stay resident.
        return np.atleast_2d(np.load(path, mmap_mode="r", allow_pickle=False))

    with path.open("rb") as file:
        np.lib.format.read_magic(file)
    data = mapped()
    if data.ndim != 2 or data.dtype.kind not in "iuf" or not data.size:
        raise InputError(
            f"{path} holds {data.dtype} of shape {data.shape}. "
            "Save real numbers, in one dimension or as (channels, samples)."
        )
    if data.shape[0] > data.shape[1]:
        raise InputError(
            f"{path} has the shape {data.shape}, which would be more channels than samples. "
            "Save it transposed, as (channels, samples)."
        )
    if sfreq is None:
        raise InputError(
            f"{path} does not state its sampling rate. "
            "Give it with --sfreq, or in the manifest's sfreq column."
        )
    channels = tuple(Channel(str(row + 1), "eeg", MICROVOLT) for row in range(len(data)))
    return Recording(str(path), channels, _ArraySource(mapped, sfreq, range(len(data))), (path,))


@dataclass(frozen=True, eq=False)
class _ArraySource:
    data: Callable[[], Array]
    sfreq: float
    rows: Sequence[int]

    @property
    def segments(self) -> list[Segment]:
        return [Segment(0, self.data().shape[1], 0.0)]

    def read(self, first: int, stop: int) -> Array:
        return np.asarray(self.data()[list(self.rows), first:stop], dtype=float)

    def pick(self, channels: Sequence[int]) -> Self:
        return replace(self, rows=[self.rows[channel] for channel in channels])
