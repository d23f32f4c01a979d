"""Files of like records that each hold some samples of every channel: EDF, BDF, GDF and Intan's."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.recording import Channel, SampleSource, Segment
from cortiscope.io.samples import LazySamples, MixedRates
from features.arrays import Array

_BLOCK_BYTES = 2**23

Decode = Callable[[Any], Any]
"""From a channel's stored numbers to its values."""


class Field(NamedTuple):
    """Where one channel lies in each record."""

    offset: int
    """In bytes."""
    size: int
    """In samples."""
    dtype: str
    """As NumPy spells it, or `<i3` or `<u3` for 24 bits."""
    decode: Decode = np.asarray

    @property
    def width(self) -> int:
        return int(self.dtype[2:])

    @property
    def end(self) -> int:
        return self.offset + self.size * self.width

    def values(self, block: Array, skip: int, count: int) -> Any:
        """Return `count` samples of a block of (records, bytes), after its first `skip`."""
        content = block[:, self.offset : self.end].reshape(-1)[skip * self.width :]
        content = np.ascontiguousarray(content[: count * self.width])
        if self.width != 3:
            return self.decode(content.view(self.dtype))
        padded = np.zeros((count, 4), np.uint8)
        padded[:, 1:] = content.reshape(-1, 3)
        return self.decode(padded.view(f"{self.dtype[:2]}4")[:, 0] >> 8)


def is_trigger(label: str) -> bool:
    """Tell the channel of an EDF, BDF or GDF file that holds codes, whatever unit it states."""
    return label.lower() in ("status", "trigger")


def linear(gain: float, offset: float = 0.0, factor: float = 1.0) -> Decode:
    return lambda numbers: (numbers.astype(float) * gain + offset) * factor


@dataclass(frozen=True)
class Records:
    """The file is open only while it is read, so a study may have any number of them."""

    path: Path
    begin: int
    length: int
    """Of one record, in bytes."""
    count: int

    def blocks(self, first: int, stop: int) -> Iterator[Array]:
        """Yield the records from `first` up to `stop`, in blocks of (records, bytes)."""
        step = max(_BLOCK_BYTES // self.length, 1)
        for start in range(first, stop, step):
            offset, shape = self.begin + start * self.length, (min(step, stop - start), self.length)
            yield np.asarray(np.memmap(self.path, np.uint8, "r", offset, shape))

    def contents(self, fields: Sequence[Field]) -> Iterator[tuple[bytes, ...]]:
        """Yield the bytes of these fields in each record, and touch none of the samples between."""
        for block in self.blocks(0, self.count):
            columns = (np.ascontiguousarray(block[:, one.offset : one.end]) for one in fields)
            cells = (column.view(f"V{column.shape[1]}")[:, 0].tolist() for column in columns)
            yield from zip(*cells, strict=True)

    def read(self, fields: Sequence[Field], first: int, stop: int) -> Array:
        """Return (fields, samples) for fields of one size."""
        size = fields[0].size
        stop = min(stop, self.count * size)
        data = np.empty((len(fields), stop - first))
        done, skip = 0, first % size
        for block in self.blocks(first // size, -(-stop // size)):
            count = min(len(block) * size - skip, stop - first - done)
            for row, field in zip(data, fields, strict=True):
                row[done : done + count] = field.values(block, skip, count)
            done, skip = done + count, 0
        return data

    def source(
        self,
        name: str,
        fields: Sequence[Field],
        channels: Sequence[Channel],
        seconds: float | Fraction,
        segments: Sequence[Segment],
    ) -> SampleSource:
        """`seconds` is a record's length, and `segments` count the fastest channel's samples."""
        sizes = [field.size for field in fields]
        distinct, fastest = list(dict.fromkeys(sizes)), max(sizes)

        def fetch(group: list[Field], first: int, stop: int, rows: list[int]) -> Array:
            return self.read([group[row] for row in rows], first, stop)

        def part(size: int) -> SampleSource:
            group = [field for field in fields if field.size == size]
            scaled = [
                Segment(first * size // fastest, -(-stop * size // fastest), onset)
                for first, stop, onset in segments
            ]
            sfreq = float(size / seconds)
            return LazySamples(partial(fetch, group), name, sfreq, scaled, range(len(group)))

        parts = list(map(part, distinct))
        places = [
            (distinct.index(size), sizes[:row].count(size), channels[row].type == "stim")
            for row, size in enumerate(sizes)
        ]
        return MixedRates(parts, places) if len(parts) > 1 else parts[0]
