"""Samples that had to be parsed or unpacked, kept on disk so that memory stays free.

They share nameless temporary files, which the system removes even after a kill. One file for each
recording would pass the limit on open files in a large study.
"""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.io.sources import Fetched, Sliced
from features.arrays import Array
from features.errors import InputError

_FULL = 2**28
_with_room: dict[int, "_File"] = {}
"""By process, as a fork must not write to its parent's."""


class _File:
    def __init__(self) -> None:
        self.handle = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.handle.close)


class Scratch:
    """A table of (samples, columns), first appended to and then read."""

    def __init__(self, columns: int) -> None:
        self._columns, self._count = columns, 0
        shared = _with_room.pop(os.getpid(), None)
        self._file = _File() if shared is None else shared
        self._offset = self._file.handle.seek(0, os.SEEK_END)

    def append(self, block: Array) -> None:
        try:
            self._file.handle.write(np.ascontiguousarray(block, dtype=float).tobytes())
            self._file.handle.flush()
        except OSError as error:
            raise InputError(
                f"Samples cannot be kept in {tempfile.gettempdir()}: {error.strerror}. "
                "Free some space, or set TMPDIR to another folder."
            ) from error
        self._count += len(block)

    def finish(self) -> None:
        if self._file.handle.tell() < _FULL:
            _with_room[os.getpid()] = self._file

    def __len__(self) -> int:
        return self._count

    def fetch(self, first: int, stop: int, columns: list[int]) -> Array:
        """Return (columns, samples)."""
        if (count := min(stop, self._count) - first) <= 0:
            return np.empty((len(columns), 0))
        offset, shape = self._offset + first * self._columns * 8, (count, self._columns)
        mapped = np.memmap(self._file.handle, float, "r", offset, shape)
        return np.array(mapped.T[columns], order="C")

    def column(self, index: int, scale: float = 1.0) -> Sliced:
        return Sliced(
            self._count, lambda span: self.fetch(span.start, span.stop, [index])[0] * scale
        )


def kept(blocks: Iterable[Array], columns: int) -> Scratch:
    scratch = Scratch(columns)
    for block in blocks:
        scratch.append(block)
    scratch.finish()
    return scratch


@contextmanager
def shortened(path: Path, size: int) -> Iterator[Path]:
    """Lend a copy of a file's first bytes, for a reader that cannot pass over a broken end."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = shutil.copyfile(path, Path(folder) / f"whole{path.suffix.lower()}")
        os.truncate(copy, size)
        yield copy


def on_disk(recording: Recording) -> Recording:
    """Release the memory of a recording that its format's reader can only load whole."""
    source, count = recording.source, len(recording.channels)
    total, step = source.segments[-1].stop, max(2**20 // count, 1)
    blocks = (source.read(first, min(first + step, total)).T for first in range(0, total, step))
    moved = Fetched(
        kept(blocks, count).fetch, recording.name, source.sfreq, source.segments, range(count)
    )
    return replace(recording, source=moved)
