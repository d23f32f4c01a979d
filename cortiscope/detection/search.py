"""One search of a recording, in memory that does not grow with its samples.

Format: Detected events
-----------------------
`cortiscope detect` writes a BIDS events table, or CSV if `--out` ends in `.csv`. It begins with
`onset` and `duration` in seconds, `channel`, `trial_type` and `frequency` in Hz, and the detector's
own measures follow. With no event, it still has its columns.

With `--hypnogram`, each event gets the `stage` in which it begins, or `unscored`. A channel's
density in a stage is its events over the minutes that were really searched there. Faulty signal is
left out of those minutes, and unscored time is counted apart. False ripples and muscle count in no
density. With `--marks`, the table gains `matched`.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from cortiscope.detection.signals import Signals
from cortiscope.detection.stages import stage_spans
from cortiscope.io.events import Span, uncovered, union
from cortiscope.io.progress import track
from cortiscope.io.recording import Segment
from cortiscope.io.wording import joined
from features import quality
from features.arrays import Array
from features.detection import Detector, Events, SearchedPart, SignalSearch, Stretch
from features.sleep.hypnogram import Hypnogram
from features.spans import true_runs


class Search:
    """The signals and the stages in which a detector seeks, and the time that it has searched.

    With no `stages`, all the time is wanted, also that which is unscored.
    """

    def __init__(
        self,
        signals: Signals,
        hypnogram: Hypnogram | None = None,
        stages: Sequence[str] | None = None,
    ) -> None:
        self.signals, self.hypnogram, self.stages = signals, hypnogram, stages
        self._unwanted: list[Span] = []
        if hypnogram is not None and stages is not None:
            by_stage = stage_spans(hypnogram)
            self._unwanted = union(
                span for stage, spans in by_stage.items() if stage not in stages for span in spans
            )
        self._unwanted_edges = np.ravel(self._unwanted)
        self._searched: list[list[Span]] = [[] for _ in signals.names]

    def anew(self) -> "Search":
        """Return a search of the same signals and stages, which has not begun."""
        return Search(self.signals, self.hypnogram, self.stages)

    @property
    def during(self) -> str:
        """Such as ` during N2 and N3`, for a sentence. It is empty if all stages are wanted."""
        return f" during {joined(self.stages)}" if self.stages else ""

    def includes(self, times: Array) -> Array:
        """Mark the times that lie in the wanted stages."""
        written = np.round(times, 6).clip(0)
        return np.asarray(np.searchsorted(self._unwanted_edges, written, "right") % 2 == 0)

    def includes_any(self, start: float, end: float) -> bool:
        return bool(uncovered((start, end), self._unwanted))

    def parts(
        self,
        detector: Detector[Events],
        segments: Sequence[Segment] | None = None,
        counted: bool = True,
    ) -> Iterator[tuple[range, SearchedPart[Events]]]:
        """Yield what the detector gives for each part of some rows, in any stage.

        A pass that is not `counted`, such as one for a background, adds no searched time.
        """
        signals = self.signals
        segments = signals.electrodes.source.segments if segments is None else segments
        search = _signal_search(signals, detector, segments)
        description = "Detecting" if counted else "Measuring the background"
        for rows, part in track(search, description, search.count_parts()):
            if counted:
                self._add(rows, part, detector.sfreq)
            yield rows, part
        if counted:
            search.warn_of_faults(f"{signals.electrodes.name}: ")

    def leave_out(self, row: int, span: Span) -> None:
        """Take back time of one signal, which has proved unfit."""
        self._searched[row] = [
            part for searched in self._searched[row] for part in uncovered(searched, [span])
        ]

    @property
    def seconds(self) -> Array:
        """The seconds of each signal that were searched: free of faults, and in a wanted stage."""
        return self.seconds_before(np.array([np.inf]))[:, 0]

    def seconds_before(self, times: Array) -> Array:
        """Return (signals, times): the seconds that were searched up to each time."""
        return np.array([self.row_seconds_before(row, times) for row in range(len(self._searched))])

    def row_seconds_before(self, row: int, times: Array) -> Array:
        if not self._searched[row]:
            return np.zeros(np.shape(times))
        spans = np.array(self._searched[row])
        totals = np.append(0, np.cumsum(spans[:, 1] - spans[:, 0]))
        return np.asarray(np.interp(times, spans.ravel(), np.repeat(totals, 2)[1:-1]))

    def _add(self, rows: range, part: SearchedPart[Any], sfreq: float) -> None:
        block = quality.block_length(sfreq)
        for row, verdicts in zip(rows, part.verdicts, strict=True):
            edges = true_runs(verdicts == quality.VALID)
            times = part.onset + np.minimum(block * edges, part.samples) / sfreq
            searched = self._searched[row]
            for span in map(tuple, times.tolist()):
                for start, end in uncovered(span, self._unwanted):
                    if searched and abs(start - searched[-1][1]) < 0.5 / sfreq:
                        start = searched.pop()[0]
                    searched.append((start, end))


def _signal_search(
    signals: Signals, detector: Detector[Events], segments: Sequence[Segment]
) -> SignalSearch[Events]:
    silences_in = cache(signals.silences)

    def stretch(picked: Signals, rows: range, segment: Segment) -> Stretch:
        def read(first: int, stop: int) -> tuple[Array, Array]:
            if len(rows) == len(signals.names):
                return picked.read(segment, first, stop)
            return picked.read(segment, first, stop, silences_in(segment)[rows.start : rows.stop])

        return Stretch(read, segment.stop - segment.first, segment.onset)

    def stretches_of(rows: range) -> list[Stretch]:
        picked = signals.pick(list(rows))
        return [stretch(picked, rows, segment) for segment in segments]

    return SignalSearch(detector, signals.names, stretches_of)
