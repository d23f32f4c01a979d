"""A file, played as if it were arriving now."""

import time
from collections.abc import Generator, Iterator

import numpy as np

from cortiscope.live.blocks import Delivery
from cortiscope.live.contract import Block
from cortiscope.recordings.pipeline import bad_spans
from cortiscope.recordings.recording import Recording, Segment
from features.arrays import Array

_PACED_SECONDS, _PROMPT_SECONDS, _READ_SECONDS = 0.02, 0.016, 10.0
_READ_VALUES = 2**18
_LONGEST_PAUSE, _NAP = 5.0, 0.1


class Replay:
    live = False

    def __init__(self, recording: Recording, speed: float) -> None:
        """A `speed` of 0 does not wait."""
        self.recording, self._speed = recording, speed
        self._marks = bad_spans(recording)

    def blocks(self, delivery: Delivery) -> Generator[Block | str, None, None]:
        sfreq, speed = self.recording.sfreq, self._speed
        seconds = _PACED_SECONDS * max(speed, 1) if speed else _READ_SECONDS
        size = max(round(sfreq * (_PROMPT_SECONDS if delivery.prompt else seconds)), 1)
        due, end = time.monotonic(), 0.0
        for segment in self.recording.between(
            0.0, min(delivery.until, self.recording.duration + 1)
        ):
            if speed:
                due += min((segment.onset - end) / speed, _LONGEST_PAUSE)
            for block in self._cut(segment, size):
                if speed:
                    due += block.samples.shape[1] / sfreq / speed
                    while (left := due - time.monotonic()) > 0 and not delivery.stop.asked:
                        time.sleep(min(left, _NAP))
                        if left > 2 * _NAP and block.after_break:
                            yield "The recording has a gap"
                    block = block._replace(late=max(-left, 0.0))
                if delivery.stop.asked:
                    return
                delivery.tap(block)
                yield block
            end = self.recording.end_of(segment)

    def _cut(self, segment: Segment, size: int) -> Iterator[Block]:
        """The file is read in larger pieces than it is played in."""
        recording, sfreq = self.recording, self.recording.sfreq
        most = max(min(round(_READ_SECONDS * sfreq), _READ_VALUES // len(recording.channels)), 1)
        step = most // size * size or most
        for first in range(segment.first, segment.stop, step):
            samples = recording.samples(first, min(first + step, segment.stop))
            times = segment.onset + (first - segment.first + np.arange(samples.shape[1])) / sfreq
            marked = self._marked(times)
            for start in range(0, len(times), size):
                own = slice(start, start + size)
                yield Block(
                    samples[:, own],
                    float(times[start]),
                    first + start == segment.first,
                    marked=None if marked is None else marked[own],
                )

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
