"""From batches of windows to the rows of a table of predictions, alike for a file and a stream.

Format: Predictions
-------------------
`predict` and `stream` write a row for each window. The ending of `--out` decides the format:
`.csv`, `.tsv`, or for `predict` `.xlsx`, which opens rightly in a spreadsheet of any language. With
no `--out`, CSV goes to standard output, and the summary to standard error.

- `onset`, `duration`: The window, in seconds from the start of the recording.
- `prediction`: The likeliest class, if all classes were equally common.
- `p_<class>`: The probability of each class. Where the classes were uneven in training, as sleep
  stages are, it [allows for their shares](methods.md#scaling-of-probabilities). The prediction can
  then be a rare class whose probability is not the highest, and the summary counts such rows.
- `quality`: `ok`, `repaired`, `unfamiliar`, or the fault that makes the window unusable. Only the
  first two have a prediction.

A predictor of continuous targets has no `p_<class>`. Its `prediction`, or with several targets each
`prediction_<target>`, is the estimate at the window's end, in the target's unit. A predictor of
[words](../methods/speech.md) gives a row for each word.

Several predictors share one table in order of time. Its first column is `predictor`, and a row is
empty in the columns of the others. `--calibrate`, `--threshold` and `--hindsight` go to those that
take them. Each gets its own page, episodes and features, with its name added to that of the file,
as in `page-workload.html`.

If every window is faulty, `predict` and `stream --replay` say why, write nothing, and exit with 2.
An LSL stream keeps its files, and exits with 2 at its end.

Names and labels stay text. Pages escape them and allow no script. In CSV and TSV, a cell or header
that a spreadsheet would take for a formula begins with an apostrophe, so `=A1` is written `'=A1`.
So does such text after a comma, semicolon, tab or line break within a cell.

Method: Smoothing with hindsight
--------------------------------
[Smoothing](../methods/smoothing.md) uses only the past, so changes show late. For a file,
`predict --hindsight` (in Python `hindsight=True`) uses the later windows too, by the
forward-backward algorithm. The file is decoded twice.

- It takes the predictor's Markov chain. Without one, each state is taken to last ten windows'
  length, which can erase an episode of one or two.
- The summary and the page say so, and so do the episodes' column `smoothing` and the EDF+ header.
- The predictor's scores and thresholds were found without it, and `stream` never does it. It is
  refused for numbers, words, and predictors that judge whole people.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.predictor.unfamiliar import UnfamiliarCheck, UnfamiliarWindow
from cortiscope.studies.windower import Batch
from decoders.decisions import GAP_IN_HOPS, Spotted, Spotter, SpotterRun
from decoders.decoder import Decoder
from decoders.familiarity import Familiarity
from decoders.inference import DecoderRun
from decoders.preprocessing import Pipeline
from decoders.probabilities import with_prevalence
from decoders.windows import SlidingWindows
from features.arrays import Array
from features.baf.projection import Projection
from features.quality import OK, REPAIRED, UNFAMILIAR, is_usable

Row = dict[str, Any]

_OPENING_SECONDS = 30.0


class Predictions(NamedTuple):
    columns: dict[str, Any]
    """The table's columns. A DataFrame takes too long to build for each update of a stream."""
    outputs: Array
    """(windows, classes or targets), with NaN unless the window is usable."""
    bafs: Array | None
    """(usable windows, channels, nodes), if there are such windows and the decoder has BAFs."""
    decoder: Decoder
    """As it was calibrated to the person."""
    extracted: Sequence[Array]
    """Each member's features of the usable windows, if there are such windows."""
    losses: Array | None = None
    """What each window lacked. See `SlidingWindows.losses`, and `repairs.Repairs` to sum it up."""
    unfamiliar: Sequence[UnfamiliarWindow] = ()
    """These are not usable. A guess for them is never in `outputs`."""
    guesses: Array | None = None
    """Like `outputs`, but for the unfamiliar windows, if they were decoded. Not smoothed."""


class WindowPredictor:
    """Takes the batches of one recording or stream in order, however they are cut."""

    def __init__(
        self,
        decoder: Decoder,
        pipeline: Pipeline,
        classes: Sequence[str],
        targets: Sequence[str],
        familiarity: Familiarity | None,
        guess: bool,
        decodes_unfamiliar: bool,
    ) -> None:
        """With `guess` or `decodes_unfamiliar`, unfamiliar windows are decoded too, though no
        smoother or context remembers them. Only `guess` writes their outputs in the table."""
        self._decodes_unfamiliar = guess or decodes_unfamiliar
        self._hop = pipeline.hop
        self._hindsight: Array | None = None  # The outputs of the usable windows that are to come.
        self._run = DecoderRun(decoder)
        self._window = pipeline.window
        self._guess = guess
        self._new_check = partial(UnfamiliarCheck, familiarity, pipeline)
        self._check = self._new_check()
        self._classes, self._targets = classes, targets
        self._projection = decoder.extractor_of(Projection)

    def preview(self, batches: Callable[[], Iterable[Batch]], hindsight: bool = False) -> None:
        """Read ahead through the whole recording, if the decoder or `hindsight` needs that.

        Each call of `batches` yields all that will be pushed. With `hindsight`, all the windows
        are decoded here, and smoothed from both sides.
        """

        def usable() -> Iterator[tuple[Array, SlidingWindows]]:
            check = self._new_check()
            for batch in batches():
                if (kept := is_usable(check.push(batch)[0])).any():
                    yield batch.onsets[kept], batch.windows.subset(kept)

        self._run.preview(usable)
        if hindsight:
            run = self._run.copy()
            if seen := [(times, run.push(times, part).unsmoothed) for times, part in usable()]:
                times, outputs = map(np.concatenate, zip(*seen, strict=True))
                self._hindsight = run.decoder.with_hindsight(
                    times, outputs, self._hop, self._window
                )

    def push(self, batch: Batch) -> Predictions:
        qualities, unfamiliar = self._check.push(batch)
        usable = is_usable(qualities)
        read = is_usable(batch.quality) if self._decodes_unfamiliar else usable
        bafs = guesses = None
        extracted: Sequence[Array] = ()
        outputs = np.full((len(usable), len(self._classes or self._targets)), np.nan)
        if read.any():
            extracted = self._run.decoder.extract(batch.windows.subset(read))
            familiar = usable[read]
            decoded = self._run.push_extracted(batch.onsets[read], extracted, familiar)
            if not familiar.all():
                guesses = outputs.copy()
                guesses[read & ~usable] = self._run.decoder.mapped(decoded.unsmoothed[~familiar])
                extracted = [features[familiar] for features in extracted if familiar.any()]
            outputs[read] = decoded.outputs
        if self._hindsight is not None:
            outputs[usable], self._hindsight = np.split(self._hindsight, [usable.sum()])
        written, outputs = outputs, np.where(usable[:, np.newaxis], outputs, np.nan)
        if self._projection and extracted:
            bafs = self._run.decoder.features_from(self._projection, extracted)
        columns = {"onset": batch.onsets, "duration": self._window}
        columns |= self.output_columns(written if self._guess else outputs) | {"quality": qualities}
        decoder, losses = self._run.decoder, batch.windows.losses
        return Predictions(columns, outputs, bafs, decoder, extracted, losses, unfamiliar, guesses)

    def output_columns(self, outputs: Array) -> dict[str, Any]:
        if self._targets:
            return target_columns(outputs, self._targets)
        return class_columns(outputs, self._classes, self._run.decoder.prevalence)


def class_columns(
    probabilities: Array, classes: Sequence[str], prevalence: Array | list[float] | None = None
) -> dict[str, Any]:
    """Return the columns `prediction` and `p_<class>`. A row of NaN gets no prediction.

    The `prevalence` does not sway the prediction, or a rare class would seldom be predicted.
    """
    names = np.array(classes, dtype=object)[probabilities.argmax(axis=1)]
    names[np.isnan(probabilities).any(axis=1)] = None
    written = with_prevalence(probabilities, prevalence)
    return {"prediction": names} | _probability_columns(written, classes)


def target_columns(
    values: Array, targets: Sequence[str], column: str = "prediction"
) -> dict[str, Any]:
    """Return one column, or with several targets one for each, as in `prediction_<target>`."""
    names = [column] if len(targets) == 1 else [f"{column}_{name}" for name in targets]
    return dict(zip(names, values.T, strict=True))


def word_columns(spotted: Spotted, classes: Sequence[str], spotter: Spotter) -> dict[str, Array]:
    return {
        "onset": spotted.onset.round(3),
        "duration": np.array(spotter.durations)[spotted.word],
        "prediction": np.array(classes, dtype=object)[spotted.word],
        **_probability_columns(spotted.probabilities, classes),
        "decided": spotted.decided.round(3),
    }


def columns_to_rows(columns: dict[str, Any]) -> list[Row]:
    """Turn columns, of which some may be single values, into rows."""
    cells = [np.broadcast_to(column, len(columns["onset"])).tolist() for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*cells, strict=True)]


class WordPredictor:
    """Gives a row for each word, and one with no prediction for each stretch of poor signal.

    A word comes one hop after its peak, and a stretch when it is over. Words that are guessed
    within an unfamiliar stretch have the quality `unfamiliar`.
    """

    def __init__(self, spotter: Spotter, classes: Sequence[str], pipeline: Pipeline) -> None:
        self._spotter = spotter
        self._classes = classes
        self._pipeline = pipeline
        self._run = SpotterRun(spotter, len(classes), pipeline.window, pipeline.hop)
        self._guesses = SpotterRun(spotter, len(classes), pipeline.window, pipeline.hop)
        self._guessing = False
        self._quality = OK  # of the current stretch of windows
        self._first_onset = 0.0
        self._last_onset = -np.inf
        self._repaired = deque[float]()  # the onsets of the recent windows that were repaired

    def push(self, onsets: Array, probabilities: Array, qualities: Iterable[str]) -> list[Row]:
        rows: list[Row] = []
        qualities = list(qualities)
        if UNFAMILIAR in qualities or self._guessing:
            unfamiliar = (np.array(qualities, dtype=object) == UNFAMILIAR)[:, np.newaxis]
            guessed = self._guesses.push(onsets, np.where(unfamiliar, probabilities, np.nan))
            rows, self._guessing = self._guessed_rows(guessed), qualities[-1:] == [UNFAMILIAR]
            probabilities = np.where(unfamiliar, np.nan, probabilities)
        while self._repaired and self._repaired[0] < self._last_onset - _OPENING_SECONDS:
            self._repaired.popleft()
        for onset, quality in zip(onsets.tolist(), qualities, strict=True):
            if quality == REPAIRED:
                self._repaired.append(onset)
                quality = OK
            after_gap = onset - self._last_onset > GAP_IN_HOPS * self._pipeline.hop
            if quality != self._quality or after_gap:
                rows += self._end_stretch()
                self._first_onset = onset
            self._quality, self._last_onset = quality, onset
        rows = self._word_rows(self._run.push(onsets, probabilities)) + rows
        return sorted(rows, key=lambda row: row["onset"])

    def end(self) -> list[Row]:
        """Return the rows that were waiting for another window."""
        words = self._word_rows(self._run.end()) + self._guessed_rows(self._guesses.end())
        return words + self._end_stretch()

    def _guessed_rows(self, spotted: Spotted) -> list[Row]:
        return [row | {"quality": UNFAMILIAR} for row in self._word_rows(spotted)]

    def _word_rows(self, spotted: Spotted) -> list[Row]:
        if not len(spotted.word):
            return []
        window, repaired = self._pipeline.window, np.array(self._repaired)[:, np.newaxis]
        near = (repaired + window > spotted.onset) & (repaired + window < spotted.decided)
        qualities = np.where(near.any(axis=0), REPAIRED, OK)
        return columns_to_rows(
            word_columns(spotted, self._classes, self._spotter) | {"quality": qualities}
        )

    def _end_stretch(self) -> list[Row]:
        quality, self._quality = self._quality, OK
        if quality == OK:
            return []
        duration = round(self._last_onset - self._first_onset + self._pipeline.window, 3)
        return [{"onset": self._first_onset, "duration": duration, "quality": quality}]


class Transcript(NamedTuple):
    words: pd.DataFrame
    opening: pd.DataFrame
    """The windows within half a minute of the first word, or if there is none, of the start."""


def transcribe(
    tables: Iterable[pd.DataFrame], classes: Sequence[str], pipeline: Pipeline, spotter: Spotter
) -> Transcript:
    """Find the words in the tables of a recording's windows, of which few are held at a time."""
    words = WordPredictor(spotter, classes, pipeline)
    probabilities = [f"p_{name}" for name in classes]
    rows: list[Row] = []
    start = recent = first_word = None
    for table in tables:
        onsets = table["onset"].to_numpy()
        new_rows = words.push(onsets, table[probabilities].to_numpy(), table["quality"])
        rows += new_rows
        start, recent = pd.concat([start, table]), pd.concat([recent, table])
        start = _around(start, start["onset"].iloc[0], _OPENING_SECONDS)
        if first_word is None:
            first_word = _first_word(new_rows)
        # A word is decided some windows after its onset, so more is kept while none is known.
        centre = onsets[-1] if first_word is None else first_word
        recent = _around(recent, centre, 2 * _OPENING_SECONDS)
    rows += words.end()
    first_word = _first_word(rows) if first_word is None else first_word
    columns = ["onset", "duration", "prediction", *probabilities, "decided", "quality"]
    table = pd.DataFrame(rows, columns=columns).astype(
        {name: float for name in columns if name not in ("prediction", "quality")}
    )
    opening = start if first_word is None else _around(recent, first_word, _OPENING_SECONDS)
    return Transcript(table.sort_values("onset", kind="stable", ignore_index=True), opening)


def shared_columns(tables: Iterable[Iterable[str]]) -> list[str]:
    """Return the columns of the table that several predictors share, from those of each."""
    union = dict.fromkeys(column for columns in tables for column in columns if column != "quality")
    return ["predictor", *union, "quality"]


def merge_by_onset(tables: Mapping[str, Iterator[pd.DataFrame]]) -> Iterator[pd.DataFrame]:
    """Merge the predictors' rows by onset. The one furthest behind reads on, to bound memory."""
    held = {name: next(parts).assign(predictor=name) for name, parts in tables.items()}
    columns = shared_columns(table.columns[:-1] for table in held.values())
    waiting = pd.concat(held.values(), ignore_index=True)
    reached = {name: table["onset"].max() if len(table) else 0.0 for name, table in held.items()}
    ranks = {name: rank for rank, name in enumerate(tables)}
    while reached:
        last = min(reached, key=reached.__getitem__)
        if (table := next(tables[last], None)) is None:
            del reached[last]
        else:
            reached[last] = table["onset"].max()
            waiting = pd.concat([waiting, table.assign(predictor=last)], ignore_index=True)
        due = waiting["onset"] < min(reached.values(), default=float("inf"))
        rows = waiting[due].assign(rank=waiting.loc[due, "predictor"].map(ranks))
        yield rows.sort_values(["onset", "rank"], kind="stable")[columns]
        waiting = waiting[~due]


def _first_word(rows: Iterable[Row]) -> float | None:
    return min((row["onset"] for row in rows if is_usable(row["quality"])), default=None)


def _around(windows: pd.DataFrame, time: float, seconds: float) -> pd.DataFrame:
    return windows[(windows["onset"] - time).abs() <= seconds]


def _probability_columns(probabilities: Array, classes: Sequence[str]) -> dict[str, Array]:
    return {f"p_{name}": column for name, column in zip(classes, probabilities.T, strict=True)}
