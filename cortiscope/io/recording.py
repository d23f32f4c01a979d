"""A recording: named channels whose samples stay on disk until they are asked for."""

import datetime
import hashlib
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, Protocol, Self

import numpy as np

from cortiscope.io.channels import (
    BRAIN_TYPES,
    MICROVOLT,
    ChannelIndex,
    Derivation,
    MissingChannelError,
    on_scalp,
)
from cortiscope.io.paths import file_checksum
from cortiscope.io.wording import joined
from features.arrays import Array
from features.errors import InputError, advise

_CHUNK_VALUES = 2**20


class Segment(NamedTuple):
    """Samples `first` up to `stop`, recorded without a break from `onset` seconds on."""

    first: int
    stop: int
    onset: float


class Event(NamedTuple):
    onset: float
    duration: float
    label: str

    @property
    def marks_bad_signal(self) -> bool:
        """As in MNE, but `bad` and `badger` can still be classes. BrainVision adds `Comment/`."""
        return self.label.upper().removeprefix("COMMENT/").startswith(("BAD_", "BAD "))


@dataclass(frozen=True)
class Channel:
    name: str
    type: str
    unit: str
    """The unit of the samples as they are read: µV for every voltage."""
    stated_unit: str = ""
    """The unit that the file stores them in, if it or the user says."""
    gain: float = field(default=1.0, repr=False)
    """From the source's numbers to `unit`."""
    bad: bool = False
    position: tuple[float, ...] | None = field(default=None, repr=False)
    """In metres, if the file says."""

    @property
    def known_unit(self) -> str:
        """Its `unit`, or none if µV is only assumed. A target such as an index is no voltage."""
        return "" if self.unit == MICROVOLT and not self.stated_unit else self.unit


class SampleSource(Protocol):
    """What a reader supplies."""

    @property
    def sfreq(self) -> float: ...

    @property
    def segments(self) -> Sequence[Segment]: ...

    def read(self, first: int, stop: int) -> Array: ...

    def pick(self, channels: Sequence[int]) -> "SampleSource":
        """Keep some channels, in ascending order. If rates are mixed, take their fastest."""


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """What `cortiscope.read` returns. Its samples are read by `get_data`, or chunk by chunk.

    Parameters
    ----------
    name
        Its file's name, for messages.
    channels
        Each has a `name`, a `type` such as `eeg`, the `unit` in which it is read, whether it is
        marked `bad`, and its `position` in metres if the file says.
    source, files
        Where its samples come from.
    annotations
        The file's own events, each with an `onset` and a `duration` in seconds, and a `label`.
    clock
        When it began, in seconds after midnight, if the file says.
    series
        Which of its file's signals it is, in a format that holds several.
    date
        The day on which it began, if the file says. It may have been made up for privacy.
    equipment
        The amplifier or program that made it, if the file says.

    Attributes
    ----------
    sfreq : float
        The sampling rate in Hz.
    channel_names : list of str
        In the order of the rows of `get_data`.
    duration : float
        The seconds from the first sample to the last, gaps included.
    gaps : list of (float, float)
        The onset and duration of each break. The duration is 0 if the file does not keep it.

    Examples
    --------
    >>> import numpy as np
    >>> import cortiscope
    >>> times = np.r_[0:200, 300:500] / 100
    >>> samples = np.c_[times, np.random.default_rng(0).normal(0, 20, 400)]
    >>> np.savetxt("paused.csv", samples, "%.2f", ",", header="time,Cz (uV)", comments="")
    >>> recording = cortiscope.read("paused.csv")
    >>> np.round(recording.gaps, 3).tolist(), int(np.isnan(recording.get_data()).sum())
    ([[2.0, 1.0]], 100)
    """

    name: str
    channels: tuple[Channel, ...]
    source: SampleSource
    files: tuple[Path, ...] = ()
    annotations: Sequence[Event] = ()
    clock: float | None = None
    series: str = ""
    date: datetime.date | None = None
    equipment: str = ""

    @property
    def sfreq(self) -> float:
        return self.source.sfreq

    @property
    def channel_names(self) -> list[str]:
        return [channel.name for channel in self.channels]

    @property
    def duration(self) -> float:
        """The seconds from the first sample to the last, gaps included."""
        return self.end_of(self.source.segments[-1])

    @property
    def gaps(self) -> list[tuple[float, float]]:
        """The onset and duration of each break. The duration is 0 if the file does not keep it."""
        pairs = pairwise(self.source.segments)
        return [
            (self.end_of(before), max(after.onset - self.end_of(before), 0.0))
            for before, after in pairs
        ]

    def get_data(self, start: float = 0.0, stop: float | None = None) -> Array:
        """Return the samples between two times, with NaN in gaps.

        Parameters
        ----------
        start, stop
            In seconds. By default it reads to the end.

        Returns
        -------
        array of shape (channels, samples)
            Voltages are in µV, and MEG in fT or fT/cm.
        """
        stop = self.duration if stop is None else min(stop, self.duration)
        data = np.full((len(self.channels), max(round((stop - start) * self.sfreq), 0)), np.nan)
        for part in self.between(start, stop):
            place = data[:, round((part.onset - start) * self.sfreq) :][:, : part.stop - part.first]
            place[:] = self.samples(part.first, part.first + place.shape[1])
        return data

    def __repr__(self) -> str:
        size = f"{len(self.channels)} channels, {self.sfreq:g} Hz, {self.duration:g} s"
        return f"<Recording {self.name}: {size}>"

    def brain_channels(self) -> list[int]:
        usable = (channel.type in BRAIN_TYPES and not channel.bad for channel in self.channels)
        return [index for index, is_usable in enumerate(usable) if is_usable]

    def rates(self) -> list[float]:
        """Return the rate at which each channel was recorded."""
        return [self.source.pick([index]).sfreq for index in range(len(self.channels))]

    def samples(self, first: int, stop: int) -> Array:
        gains = np.array([[channel.gain] for channel in self.channels])
        return self.source.read(first, stop) * gains

    def between(self, start: float = 0.0, stop: float | None = None) -> list[Segment]:
        """Return the unbroken parts that lie between two times."""
        return _between(self.source, start, stop)

    def time_of(self, sample: int) -> float:
        segments = self.source.segments
        segment = segments[bisect_right(segments, sample, key=lambda segment: segment.first) - 1]
        return segment.onset + (sample - segment.first) / self.sfreq

    def chunks(self, segment: Segment) -> Iterator[Array]:
        firsts = self._chunk_firsts(segment)
        for first in firsts:
            yield self.samples(first, min(first + firsts.step, segment.stop))

    def count_chunks(self, segment: Segment) -> int:
        return len(self._chunk_firsts(segment))

    def pick(self, indices: Sequence[int]) -> Self:
        channels = tuple(self.channels[index] for index in indices)
        return replace(self, channels=channels, source=self.source.pick(indices))

    def cropped(self, start: float, stop: float) -> Self:
        """Keep the signal between two times. They still count from the start of the file."""
        return replace(self, source=_CroppedSamples(self.source, start, stop))

    def derivation(self, wanted: Sequence[str]) -> Derivation:
        return ChannelIndex(self.channel_names, self.name).derive(wanted)

    def derivable(self, wanted: Sequence[str]) -> list[str]:
        """Return those of the channels and pairs that it has, or whose two ends it has."""
        index = ChannelIndex(self.channel_names, self.name)
        return [name for name in wanted if index.terms(name)]

    def derived(self, wanted: Sequence[str], *, missing_ok: bool = False) -> Self:
        """Return just these channels and pairs, in this order.

        With `missing_ok`, one that it lacks is all zeros, has no unit, and is marked bad.
        """
        present = self.derivable(wanted) if missing_ok else wanted
        picks, terms = self.derivation(present)
        # With none of them, the brain channels still give the rate and the times.
        picked = self.pick(picks or self.brain_channels()[:1] or [0])
        matrix = np.zeros((len(wanted), len(picked.channels)))
        matrix[np.isin(wanted, present), : len(picks)] = terms
        channels = []
        for name, row in zip(wanted, matrix, strict=True):
            if not row.any():
                channels.append(Channel(name, "unknown", "", bad=True))
                continue
            bad = any(picked.channels[index].bad for index in np.flatnonzero(row))
            channel = replace(picked.channels[np.abs(row).argmax()], gain=1.0, bad=bad)
            channels.append(channel if row.sum() == 1 else replace(channel, name=name))
        return replace(self, channels=tuple(channels), source=_DerivedSamples(picked, matrix))

    def renamed(self, names: Mapping[str, str], *, missing_ok: bool = False) -> Self:
        index, channels = ChannelIndex(self.channel_names, self.name), list(self.channels)
        for old, new in names.items():
            if (row := index.find(old)) is not None:
                kind = channels[row].type
                if on_scalp(new) and kind not in BRAIN_TYPES and channels[row].unit == MICROVOLT:
                    kind = "eeg"
                channels[row] = replace(channels[row], name=new, type=kind)
            elif not missing_ok:
                raise MissingChannelError(self.name, [old], self.channel_names)
        return replace(self, channels=tuple(channels))

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the content, whatever the files are called."""
        total = hashlib.sha256(self.series.encode())
        for path in self.files:
            total.update(bytes.fromhex(file_checksum(path)))
        if not self.files:
            for segment in self.source.segments:
                for chunk in self.chunks(segment):
                    total.update(chunk.tobytes())
        return total.hexdigest()

    def _chunk_firsts(self, segment: Segment) -> range:
        return range(segment.first, segment.stop, max(_CHUNK_VALUES // len(self.channels), 1))

    def end_of(self, segment: Segment) -> float:
        return segment.onset + (segment.stop - segment.first) / self.sfreq


def combine(matrix: Array, samples: Array) -> Array:
    """Return `matrix @ samples`, but with a NaN confined to the rows that use its channel."""
    return np.array([row[row != 0] @ samples[row != 0] for row in matrix])


def refuse_bad_channels(recording: Recording, needed_by: str) -> None:
    """`recording` holds just the channels that `needed_by`, such as "the model", needs."""
    if bad := [channel.name for channel in recording.channels if channel.bad]:
        cause = f"{recording.name} marks {joined(bad, most=6)} as bad, which {needed_by} needs."
        remedy = (
            "To use bad channels all the same, pass --use-bad-channels (for train and evaluate "
            "data.use_bad_channels=true, in Python use_bad_channels=True)."
        )
        on_page = "Choose another recording."
        raise InputError(advise(cause, remedy, "use_bad_channels", on_page=on_page))


def for_predictor(
    recording: Recording, channels: Sequence[str], use_bad_channels: bool
) -> Recording:
    """Keep the electrodes of any `channels`. A predictor derives its pairs itself."""
    if channels:
        recording = recording.pick(recording.derivation(channels).picks)
    return without_bad_marks(recording) if use_bad_channels else recording


def without_bad_marks(recording: Recording) -> Recording:
    channels = tuple(replace(channel, bad=False) for channel in recording.channels)
    return replace(recording, channels=channels)


def _between(source: SampleSource, start: float, stop: float | None) -> list[Segment]:
    parts = []
    for segment in source.segments:
        begin = max(start, segment.onset)
        first = segment.first + round((begin - segment.onset) * source.sfreq)
        last = segment.stop
        if stop is not None:
            last = min(last, first + round((stop - begin) * source.sfreq))
        if last > first:
            parts.append(Segment(first, last, begin))
    return parts


@dataclass(frozen=True, eq=False)
class _CroppedSamples:
    whole: SampleSource
    start: float
    stop: float

    @property
    def sfreq(self) -> float:
        return self.whole.sfreq

    @cached_property
    def segments(self) -> Sequence[Segment]:
        return _between(self.whole, self.start, self.stop)

    def read(self, first: int, stop: int) -> Array:
        return self.whole.read(first, stop)

    def pick(self, channels: Sequence[int]) -> Self:
        return replace(self, whole=self.whole.pick(channels))


@dataclass(frozen=True, eq=False)
class _DerivedSamples:
    parent: Recording
    matrix: Array

    @property
    def sfreq(self) -> float:
        return self.parent.sfreq

    @property
    def segments(self) -> Sequence[Segment]:
        return self.parent.source.segments

    def read(self, first: int, stop: int) -> Array:
        return combine(self.matrix, self.parent.samples(first, stop))

    def pick(self, channels: Sequence[int]) -> Self:
        return replace(self, matrix=self.matrix[list(channels)])
