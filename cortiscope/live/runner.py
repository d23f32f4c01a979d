"""One predictor on a stream, through the same `Windower` and `WindowPredictor` as on a file."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.recording import Recording
from cortiscope.io.wording import counted
from cortiscope.live.blocks import Block, block_end
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.repairs import Repairs
from cortiscope.predictor.summary import PredictionSummary, describe_rare_classes
from cortiscope.predictor.tables import Row, WordPredictor, columns_to_rows
from cortiscope.predictor.unfamiliar import UnfamiliarStretch, UnfamiliarStretches
from cortiscope.studies.windower import (
    Batch,
    refuse_if_all_faulty,
    sliding_windower,
    to_recording_time,
    warn_of_faults,
)
from features.arrays import Array
from features.errors import InputError
from features.quality import is_usable

LATE = "late"
"""The quality of a window that was passed over, so as to catch up with a live stream."""
_TALLY_BATCH_ROWS = 512


class WindowResults(NamedTuple):
    """The windows that one block completed, and their predictions."""

    columns: dict[str, Any]
    """The columns of the table of predictions. A DataFrame is slow, so is built only if needed."""
    onsets: Array
    quality: Array
    values: Array
    """(windows, classes or targets), and NaN unless the window is usable."""
    bafs: Array | None
    """The BAFs of the usable windows, if the predictor has them."""
    rows: list[Row]
    """What is to be written: those windows, or the words."""
    unfamiliar: UnfamiliarStretch | None = None
    """A stretch that began among them."""
    unread: Sequence[Sequence[int]] = ()
    """For each window, the stream's channels that it does without, as they are repaired."""


class Runner:
    """Gathers blocks into windows, predicts them, and keeps the counts for a summary."""

    def __init__(
        self, name: str, predictor: Predictor, recording: Recording, guess: bool = False
    ) -> None:
        """The `predictor` has been calibrated, if it needs that."""
        if predictor.decoder.looks_ahead:
            raise InputError(
                f"{name} draws on what comes after each window, so it cannot run on a stream. Use "
                "predict, or train it without model.ahead."
            )
        self.name, self.predictor, self._sfreq = name, predictor, recording.sfreq
        self.montage = predictor.reader.checked_montage(recording, name)
        self._windows = predictor.window_predictor(guess)
        spotter = predictor.spotter
        self._words = spotter and WordPredictor(spotter, predictor.classes, predictor.pipeline)

        count = len(predictor.classes or predictor.targets)
        predicted = list(self._windows.output_columns(np.empty((0, count))))
        self.outputs = predicted[-count:]
        """The columns that hold numbers."""
        decided = ["decided"] if spotter else []
        self.columns = ["onset", "duration", *predicted, *decided, "quality"]

        self._segments = iter(self.montage.recording.source.segments)
        self._tally = PredictionSummary(predictor, recording.clock)
        self._untallied: list[tuple[Row, Array]] = []
        """Rows that wait for the tally, each with the decoder's guess if it is unfamiliar."""
        self._word_count = 0
        self._qualities, self._faults = Counter[str](), Counter[str]()
        self.repairs = Repairs(predictor.pipeline)
        self.unfamiliar = UnfamiliarStretches(predictor.pipeline)

    def push(self, block: Block) -> WindowResults | None:
        """Samples are only gathered until they complete a window, which costs next to nothing."""
        pipeline = self.predictor.pipeline
        if block.after_break:
            self._windower = sliding_windower(pipeline, self.montage)
            self._start = block.onset
            self._pending: list[Array] = []
            self._samples_needed = self._windower.lacking
        self._pending.append(chunk := self._predictor_samples(block))
        self._samples_needed -= chunk.shape[1]
        if self._samples_needed > 0:
            return None
        batch = self._windower.push(np.hstack(self._pending))
        self._pending = []
        self._samples_needed = self._windower.lacking
        if block.stale:
            batch.quality[is_usable(batch.quality)] = LATE
        return self._predict(to_recording_time(batch, self._start, pipeline, self.montage))

    def end(self) -> list[Row]:
        """Return the rows that were waiting for the next window."""
        return self._count_words(self._words.end()) if self._words else []

    @property
    def windows(self) -> int:
        return self._qualities.total()

    def summary(self) -> str:
        """Warn of poor signal, and return the predictions in a sentence."""
        qualities = self._qualities.copy()
        late = qualities.pop(LATE, 0)
        warn_of_faults(self.montage.recording.name, qualities, self._faults, "have no prediction")
        self.repairs.warn(self.montage.recording.name)
        self._flush_tally()
        text = f"Found {counted(self._word_count, 'word')}." if self._words else str(self._tally)
        if late:
            text += f" To catch up, {counted(late, 'window')} had to be skipped."
        rare_classes = describe_rare_classes(self._tally.against_probabilities)
        lines = text, self.repairs.brief, str(self.unfamiliar), rare_classes
        return "\n".join(filter(None, lines))

    def refuse_if_all_faulty(self) -> None:
        why = self.predictor.reader.why_no_repair
        refuse_if_all_faulty(self.montage, self._qualities, self._faults, why)

    def _predictor_samples(self, block: Block) -> Array:
        picked = self.montage.recording
        if picked.sfreq == self._sfreq:
            return block.samples[self.montage.picks]
        # In a file of mixed rates, `predict` reads these channels at their own, and so must this.
        if block.after_break:
            self._segment = next(self._segments)
            self._next_sample = self._segment.first
        due = int((block_end(block, self._sfreq) - self._segment.onset) * picked.sfreq + 1e-6)
        first, self._next_sample = (
            self._next_sample,
            min(self._segment.first + due, self._segment.stop),
        )
        return picked.samples(first, self._next_sample)

    def _predict(self, batch: Batch) -> WindowResults:
        stretches = self.unfamiliar.count
        predictions = self._windows.push(batch)
        columns, values, bafs, *_ = predictions
        qualities = columns["quality"]
        self.unfamiliar.add(predictions)
        self._qualities.update(batch.quality)
        self._faults += batch.faults
        self.repairs.add(batch.onsets, batch.quality, batch.windows.losses)
        if self._words:
            written = np.column_stack([columns[name] for name in self.outputs])
            rows = self._count_words(self._words.push(batch.onsets, written, qualities.tolist()))
        else:
            rows = columns_to_rows(columns)
            guesses = values if predictions.guesses is None else predictions.guesses
            pairs = zip(rows, guesses, strict=True)
            self._untallied += [(row, guess) for row, guess in pairs if row["quality"] != LATE]
            if len(self._untallied) >= _TALLY_BATCH_ROWS:
                self._flush_tally()
        begun = self.unfamiliar.latest if self.unfamiliar.count > stretches else None
        losses = [None] * len(qualities) if batch.windows.losses is None else batch.windows.losses
        unread = [self._windower.montage.unread(loss) for loss in losses]
        return WindowResults(columns, batch.onsets, qualities, values, bafs, rows, begun, unread)

    def _count_words(self, words: list[Row]) -> list[Row]:
        self._word_count += int(is_usable([row["quality"] for row in words]).sum())
        return words

    def _flush_tally(self) -> None:
        if self._untallied:
            rows, guesses = zip(*self._untallied, strict=True)
            self._tally.add(pd.DataFrame(rows), np.array(guesses))
            self._untallied = []
