"""The last seconds of every channel, and how they look."""

import threading
from typing import Any

import numpy as np

from cortiscope.io.quality import FAULTS, OK, channel_faults
from cortiscope.io.recording import Recording
from cortiscope.live.contract import Block
from features.arrays import Array

ROWS = 8
_SECONDS, _JUDGED_SECONDS, _MOST_VALUES, _COLUMNS = 8.0, 1.0, 2**23, 400


class Trace:
    def __init__(self, recording: Recording, order: list[int]) -> None:
        """`order` is that in which the channels are shown."""
        self._sfreq, self._order = recording.sfreq, order
        self._channels = [recording.channels[row] for row in order]
        length = max(min(round(_SECONDS * self._sfreq), _MOST_VALUES // len(order)), 2)
        self._step = -(-length // _COLUMNS)
        self._ring = np.full((len(order), length // self._step * self._step), np.nan, np.float32)
        self._end, self._lock = 0, threading.Lock()
        self._judged: tuple[int, list[str] | None] = 0, None

    def add(self, block: Block) -> None:
        first = round(block.onset * self._sfreq)
        with self._lock:
            if first > self._end:
                self._put(np.broadcast_to(np.nan, (len(self._ring), first - self._end)), first)
            self._put(block.samples, first + block.samples.shape[1])

    def _put(self, samples: Array, stop: int) -> None:
        size = self._ring.shape[1]
        samples, self._end = samples[:, -size:], stop
        place = (stop - samples.shape[1]) % size
        head, tail = samples[:, : size - place], samples[:, size - place :]
        self._ring[:, place : place + head.shape[1]] = head
        self._ring[:, : tail.shape[1]] = tail

    def picture(self, page: int) -> dict[str, Any]:
        """Return for some channels the least and greatest value of each column, in hundredths of
        a row's height. Channels of one unit share a scale."""
        page = min(max(page, 0), (len(self._channels) - 1) // ROWS)
        rows = slice(page * ROWS, (page + 1) * ROWS)
        # Columns stay with their samples, or the picture would shimmer as it moves.
        samples = self._last(rows, self._ring.shape[1], self._step)
        columns = samples.reshape(len(samples), -1, self._step)
        ends = np.stack([columns.min(axis=2), columns.max(axis=2)], axis=2).reshape(
            len(samples), -1
        )
        known = np.isfinite(ends)
        centres = [
            np.median(own[use]) if use.any() else 0 for own, use in zip(ends, known, strict=True)
        ]
        ends = ends - np.array(centres)[:, np.newaxis]
        units = np.array([own.unit for own in self._channels[rows]])
        heights = {unit: _height(ends[units == unit]) for unit in units.tolist()}
        ends = 100 * ends / np.array([[heights[unit]] for unit in units])
        values = np.where(known, ends, 0).clip(-100, 100).round().astype(int).astype(object)
        values[~known] = None
        return {
            "names": [own.name for own in self._channels[rows]],
            "values": values.tolist(),
            "seconds": self._ring.shape[1] / self._sfreq,
            "scale": " or ".join(f"{size:g} {unit}".strip() for unit, size in heights.items()),
        }

    def qualities(self) -> list[str] | None:
        """Judge the last second of each channel as a window would be."""
        count = min(round(_JUDGED_SECONDS * self._sfreq) + 1, self._ring.shape[1])
        end, (judged_at, _) = self._end, self._judged
        if end >= count and end - judged_at > count / 2:
            units = [own.unit for own in self._channels]
            found = channel_faults(self._last(slice(None), count, 1), self._sfreq, units)
            self._judged = end, [(*FAULTS, OK)[own] for own in found]
        return self._judged[1]

    def _last(self, rows: slice, count: int, multiple: int) -> Array:
        with self._lock:
            stop = self._end // multiple * multiple
            places = np.arange(stop - count, stop) % self._ring.shape[1]
            samples = self._ring[np.ix_(np.array(self._order[rows]), places)]
            samples[:, : max(count + self._end - stop - self._ring.shape[1], 0)] = np.nan
        return samples


def _height(values: Array) -> float:
    """Return a round number that holds most of the signal."""
    sizes = [np.abs(row[np.isfinite(row)]) for row in values]
    spans = [2.5 * np.percentile(own, 95) for own in sizes if own.any()]
    if not spans or not (span := float(np.median(spans))):
        return 1.0
    power = 10.0 ** np.floor(np.log10(span))
    return float(next(step * power for step in (1, 2, 5, 10, 20) if step * power >= span))
