"""One predictor on a stream, through the same `Windower` and `WindowPredictor` as on a file."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.channels import MissingChannelError
from cortiscope.io.recording import Recording
from cortiscope.io.wording import counted
from cortiscope.live.blocks import Block, end_of
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.summary import Tally
from cortiscope.predictor.tables import Row, WordPredictor, rows_of
from cortiscope.studies.windower import (
    Batch,
    Montage,
    placed,
    refuse_if_all_faulty,
    sliding,
    warn_of_faults,
)
from features.arrays import Array
from features.errors import InputError
from features.quality import OK

LATE = "late"
"""The quality of a window that was passed over, so as to catch up with a live stream."""
_TALLIED_AT_ONCE = 512


class Outcome(NamedTuple):
    """What a block completed."""

    columns: dict[str, Any]
    """Of the table of its windows, which takes too long to build unless it is needed."""
    onsets: Array
    quality: Array
    values: Array
    """(windows, classes or targets), and NaN unless the quality is `ok`."""
    bafs: Array | None
    """Of the windows whose quality is `ok`, if the predictor has them."""
    rows: list[Row]
    """What is to be written: those windows, or the words."""


class Runner:
    def __init__(self, name: str, predictor: Predictor, recording: Recording) -> None:
        """The `predictor` has been calibrated, if it needs that."""
        self.name, self.predictor, self._sfreq = name, predictor, recording.sfreq
        try:
            amplitudes = predictor.expected_amplitudes(recording)
            self.montage = Montage(predictor.pipeline, recording, amplitudes)
        except MissingChannelError as error:
            raise InputError(error.explained(f", which {name} needs")) from error
        self._windows, spotter = predictor.window_predictor(), predictor.spotter
        self._words = spotter and WordPredictor(spotter, predictor.classes, predictor.pipeline)

        count = len(predictor.classes or predictor.targets)
        predicted = list(self._windows.named(np.empty((0, count))))
        self.outputs = predicted[-count:]
        """The columns that hold numbers."""
        decided = ["decided"] if spotter else []
        self.columns = ["onset", "duration", *predicted, *decided, "quality"]

        self._segments = iter(self.montage.recording.source.segments)
        self._tally, self._untallied, self._spoken = Tally(predictor), list[Row](), 0
        self._qualities, self._faults = Counter[str](), Counter[str]()

    def push(self, block: Block) -> Outcome | None:
        """Samples are only gathered until they complete a window, which costs next to nothing."""
        pipeline = self.predictor.pipeline
        if block.after_break:
            self._windower, self._start = sliding(pipeline, self.montage), block.onset
            self._gathered, self._lacking = list[Array](), self._windower.lacking
        self._gathered.append(chunk := self._samples_of(block))
        self._lacking -= chunk.shape[1]
        if self._lacking > 0:
            return None
        batch = self._windower.push(np.hstack(self._gathered))
        self._gathered, self._lacking = [], self._windower.lacking
        if block.stale:
            batch.quality[batch.quality == OK] = LATE
        return self._predicted(placed(batch, self._start, pipeline, self.montage))

    def end(self) -> list[Row]:
        """Return the rows that were waiting for the next window."""
        return self._counted(self._words.end()) if self._words else []

    @property
    def windows(self) -> int:
        return self._qualities.total()

    def summary(self) -> str:
        """Warn of poor signal, and return the predictions in a sentence."""
        name, qualities = self.montage.recording.name, self._qualities.copy()
        late = qualities.pop(LATE, 0)
        warn_of_faults(name, qualities, self._faults, "have no prediction")
        self._add_up()
        text = f"Found {counted(self._spoken, 'word')}." if self._words else str(self._tally)
        if late:
            text += f" To catch up, {counted(late, 'window')} had to be passed over."
        return text

    def refuse_if_all_faulty(self) -> None:
        refuse_if_all_faulty(self.montage.recording.name, self._qualities, self._faults)

    def _samples_of(self, block: Block) -> Array:
        narrow = self.montage.recording
        if narrow.sfreq == self._sfreq:
            return block.samples[self.montage.picks]
        # In a file of mixed rates, `predict` reads these channels at their own, and so must this.
        if block.after_break:
            self._segment = next(self._segments)
            self._read = self._segment.first
        due = int((end_of(block, self._sfreq) - self._segment.onset) * narrow.sfreq + 1e-6)
        first, self._read = self._read, min(self._segment.first + due, self._segment.stop)
        return narrow.samples(first, self._read)

    def _predicted(self, batch: Batch) -> Outcome:
        columns, values, bafs = self._windows.push(batch)
        self._qualities.update(batch.quality)
        self._faults += batch.faults
        if self._words:
            rows = self._counted(self._words.push(batch.onsets, values, batch.quality.tolist()))
        else:
            rows = rows_of(columns)
            self._untallied += [row for row in rows if row["quality"] != LATE]
            if len(self._untallied) >= _TALLIED_AT_ONCE:
                self._add_up()
        return Outcome(columns, batch.onsets, batch.quality, values, bafs, rows)

    def _counted(self, words: list[Row]) -> list[Row]:
        self._spoken += sum(row["quality"] == OK for row in words)
        return words

    def _add_up(self) -> None:
        if self._untallied:
            self._tally.add(pd.DataFrame(self._untallied))
            self._untallied = []
