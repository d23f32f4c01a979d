"""The blocks in which a signal arrives, the sources that give them, and a file as such a source."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.studies.windower import bad_spans
from features.arrays import Array

_PACED_SECONDS = 0.02
_LOW_LATENCY_SECONDS = 0.016
_READ_SECONDS = 10.0
_READ_VALUES = 2**18
_LONGEST_PAUSE = 5.0
_NAP = 0.1


class Block(NamedTuple):
    """Samples that arrived together."""

    samples: Array
    """(channels, samples) of the stream's `Recording`, in its channels' units. NaN is missing."""
    onset: float
    """When the first was taken, in seconds from the start of the stream, gaps included."""
    after_break: bool
    """Whether it starts an unbroken run, so that whatever filters hold is void."""
    late: float = 0.0
    """The seconds that the last sample had waited when the block was taken up."""
    marked: Array | None = None
    """For each sample, whether a replayed file marks it as bad."""
    stamp: float | None = None
    """When the first sample was taken, on this machine's LSL clock, if it came by LSL."""
    stale: bool = False
    """Whether the work is so far behind that its windows are to go without predictions."""


class Marker(NamedTuple):
    onset: float
    """On the clock of `Block.onset`."""
    rule: str
    label: str
    value: float


class Feedback(NamedTuple):
    """What the live page shows to the person being recorded."""

    block: str
    text: str
    remaining: float
    """Seconds of this block."""
    level: float | None
    """From 0 to 1, with the threshold at a half. None if nothing is to be shown."""
    rewarded: bool


@dataclass
class Stop:
    """A plain flag, since a signal handler must take no lock."""

    asked: bool = False


@dataclass(frozen=True)
class BlockRequest:
    """How a source is to hand over its samples."""

    stop: Stop
    until: float
    """The second of the stream at which to end."""
    low_latency: bool
    """Whether blocks must be short, as for a closed loop."""
    tap: Callable[[Block], None]
    """Is shown every sample as it arrives, however far behind the rest of the work is."""

    @property
    def longest(self) -> float:
        """The seconds of signal that may be joined in one block, so as to catch up."""
        return 0.1 if self.low_latency else 1.0


class Source(Protocol):
    recording: Recording
    """Its channels and rate, with at least some of its samples."""
    live: bool
    """Whether it cannot be made to wait."""

    def blocks(self, request: BlockRequest) -> Generator[Block | str, None, None]:
        """Yield the samples in order. While there are none, keep yielding the reason."""


def end_of(block: Block, sfreq: float) -> float:
    return block.onset + block.samples.shape[1] / sfreq


def part(block: Block, first: int, stop: int, sfreq: float) -> Block:
    length = block.samples.shape[1]
    return block._replace(
        samples=block.samples[:, first:stop],
        onset=block.onset + first / sfreq,
        after_break=block.after_break and not first,
        late=block.late + max(length - stop, 0) / sfreq,
        marked=None if block.marked is None else block.marked[first:stop],
        stamp=None if block.stamp is None else block.stamp + first / sfreq,
    )


def joined(blocks: Sequence[Block]) -> Block:
    """Join unmarked blocks with no break between them."""
    samples = np.hstack([block.samples for block in blocks])
    return blocks[0]._replace(samples=samples, late=blocks[-1].late)


class Replay:
    """A file, played as if it were arriving now."""

    live = False

    def __init__(self, recording: Recording, speed: float) -> None:
        """A `speed` of 0 does not wait."""
        self.recording, self._speed = recording, speed
        self._marks = bad_spans(recording)

    def blocks(self, request: BlockRequest) -> Generator[Block | str, None, None]:
        sfreq, speed, stop = self.recording.sfreq, self._speed, request.stop
        seconds = _PACED_SECONDS * max(speed, 1) if speed else _READ_SECONDS
        size = max(round(sfreq * (_LOW_LATENCY_SECONDS if request.low_latency else seconds)), 1)
        most = max(round(sfreq * request.longest), size)
        due, end = time.monotonic(), 0.0
        for piece in self._pieces(request.until, size):
            first, length = 0, piece.samples.shape[1]
            if speed and piece.after_break:
                due += min((piece.onset - end) / speed, _LONGEST_PAUSE)
                while due - time.monotonic() > _NAP and not stop.asked:
                    yield "The recording has a gap"
                    time.sleep(_NAP)
            while first < length:
                # As from an amplifier, all that is overdue comes at once.
                overdue = int((time.monotonic() - due) * speed * sfreq)
                last = min(first + min(max(overdue, size), most), length)
                late = 0.0
                if speed:
                    due += (last - first) / sfreq / speed
                    while (late := time.monotonic() - due) < 0 and not stop.asked:
                        time.sleep(min(-late, _NAP))
                if stop.asked:
                    return
                request.tap(block := part(piece, first, last, sfreq)._replace(late=late))
                yield block
                first = last
            end = end_of(piece, sfreq)

    def _pieces(self, until: float, size: int) -> Iterator[Block]:
        """The file is read in larger pieces than it is played in."""
        recording, sfreq = self.recording, self.recording.sfreq
        most = max(min(round(_READ_SECONDS * sfreq), _READ_VALUES // len(recording.channels)), 1)
        step = most // size * size or most
        for segment in recording.between(0.0, min(until, recording.duration + 1)):
            for first in range(segment.first, segment.stop, step):
                samples = recording.samples(first, min(first + step, segment.stop))
                onset = segment.onset + (first - segment.first) / sfreq
                marked = self._marked(onset + np.arange(samples.shape[1]) / sfreq)
                yield Block(samples, onset, first == segment.first, marked=marked)

    def _marked(self, times: Array) -> Array | None:
        """A mark of no duration covers the sample in which it falls."""
        if not self._marks.size:
            return None
        period, marked = 1 / self.recording.sfreq, np.zeros(len(times), dtype=bool)
        firsts = np.searchsorted(times + period, self._marks[0] + 1e-9, side="right")
        stops = np.searchsorted(times, np.maximum(self._marks[1] - 1e-9, self._marks[0] + 1e-9))
        for first, stop in zip(firsts[firsts < stops], stops[firsts < stops], strict=True):
            marked[first:stop] = True
        return marked
