"""Where a recording's samples come from: a function, a file on disk, or parts of several rates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from cortiscope.io.recording import Segment, Source
from features.arrays import Array
from features.errors import InputError, warn

_LOBES = 16


@dataclass(frozen=True, eq=False)
class Fetched:
    fetch: Callable[[int, int, list[int]], Any]
    """From `first`, `stop` and `rows` to (rows, samples)."""
    name: str
    sfreq: float
    segments: Sequence[Segment]
    rows: Sequence[int]

    def read(self, first: int, stop: int) -> Array:
        if stop <= first:
            return np.empty((len(self.rows), 0))
        try:
            return np.asarray(self.fetch(first, stop, list(self.rows)), dtype=float)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{self.name} cannot be read beyond {first / self.sfreq:g} s ({error}). "
                "It may be damaged: copy or export it again."
            ) from error

    def pick(self, channels: Sequence[int]) -> Self:
        return replace(self, rows=[self.rows[channel] for channel in channels])


class Frames:
    """A binary file of like frames, such as one sample of each channel. It is read by slices."""

    def __init__(self, path: Path, dtype: Any, offset: int = 0) -> None:
        self.path, self._dtype, self._offset = path, np.dtype(dtype), offset
        self._count, rest = divmod(max(path.stat().st_size - offset, 0), self._dtype.itemsize)
        self.cut_short = rest > 0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, span: slice) -> Any:
        first, stop, _ = span.indices(self._count)
        offset = self._offset + first * self._dtype.itemsize
        return np.fromfile(self.path, self._dtype, max(stop - first, 0), offset=offset)


@dataclass(frozen=True)
class Sliced:
    """Looks like a 1-D array to code that only slices."""

    count: int
    fetch: Callable[[slice], Any]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, span: slice) -> Any:
        return self.fetch(slice(*span.indices(self.count)[:2]))


def warn_cut_short(path: object, seconds: float, promised: float | None = None) -> None:
    of = f" of {promised:g}" if promised else ""
    warn(f"{path} is cut short: it holds {seconds:g}{of} s.")


@dataclass(frozen=True, eq=False)
class MixedRates:
    """Parts with the same breaks, brought to the rate of the fastest that is picked.

    Slower ones are interpolated with a windowed sinc, within each segment, so that a sample is the
    same in whatever chunk it is read.
    """

    parts: Sequence[Source]
    places: Sequence[tuple[int, int, bool]]
    """For each channel: its part, its row there, and whether it holds codes, which are repeated."""

    @property
    def sfreq(self) -> float:
        return self._fastest.sfreq

    @property
    def segments(self) -> Sequence[Segment]:
        return self._fastest.segments

    def read(self, first: int, stop: int) -> Array:
        data = np.empty((len(self.places), stop - first))
        for part, codes in {(part, codes) for part, _, codes in self.places}:
            own = [i for i, place in enumerate(self.places) if place[::2] == (part, codes)]
            source = self.parts[part].pick([self.places[i][1] for i in own])
            if source.sfreq == self.sfreq:
                data[own] = source.read(first, stop)
                continue
            ratio = Fraction(self.sfreq / source.sfreq).limit_denominator(100_000)
            for fast, slow in zip(self.segments, source.segments, strict=True):
                begin, end = max(first, fast.first), min(stop, fast.stop)
                if begin < end:
                    span = range(begin - fast.first, end - fast.first)
                    data[own, begin - first : end - first] = _upsampled(
                        source, slow, span, ratio, codes
                    )
        return data

    def pick(self, channels: Sequence[int]) -> Self:
        return replace(self, places=[self.places[channel] for channel in channels])

    @property
    def _fastest(self) -> Source:
        return max((self.parts[part] for part, _, _ in self.places), key=lambda own: own.sfreq)


def _upsampled(
    source: Source, segment: Segment, span: range, ratio: Fraction, codes: bool
) -> Array:
    """Return the samples `span` of a segment, counted at `ratio` times its rate."""
    from scipy import signal

    up, down = ratio.numerator, ratio.denominator
    # Begin where a sample of both rates coincides.
    first = max(span.start * down // up - _LOBES - 1, 0) // down * down
    stop = min(span.stop * down // up + _LOBES + 2, segment.stop - segment.first)
    slow = source.read(segment.first + first, segment.first + stop)
    if codes:
        fast = slow[:, np.arange(-(-slow.shape[1] * up // down)) * down // up]
    else:
        fast = signal.resample_poly(slow, up, down, axis=1, window=_sinc(up), padtype="edge")
    return fast[:, np.minimum(np.asarray(span) - first * up // down, fast.shape[1] - 1)]


@cache
def _sinc(up: int) -> Array:
    places = np.arange(-_LOBES * up, _LOBES * up + 1)
    taps = np.sinc(places / up) * np.kaiser(len(places), 8.0)
    # Each phase passes a constant exactly, or an electrode's offset would become a tone.
    return taps / np.bincount(places % up, weights=taps)[places % up] / up
