"""A file, played as if it were arriving now."""

import time
from collections.abc import Generator, Iterator

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.live.blocks import Delivery, end_of, part
from cortiscope.live.contract import Block
from cortiscope.studies.windower import bad_spans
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
        sfreq, speed, stop = self.recording.sfreq, self._speed, delivery.stop
        seconds = _PACED_SECONDS * max(speed, 1) if speed else _READ_SECONDS
        size = max(round(sfreq * (_PROMPT_SECONDS if delivery.prompt else seconds)), 1)
        most = max(round(sfreq * delivery.longest), size)
        due, end = time.monotonic(), 0.0
        for piece in self._pieces(delivery.until, size):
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
                delivery.tap(block := part(piece, first, last, sfreq)._replace(late=late))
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
